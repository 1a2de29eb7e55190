"""Covariate calibration within pairs (Wu, Frangakis, Louis and Scharfstein, section 4)."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.glm import (
    Family,
    GLMFit,
    Grouped,
    NoConvergenceError,
    fit_glm,
    predict,
    refit_nearby,
    working,
)
from pairclust.estimators.linalg import cross_product, independent_columns, solve_dropping
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError

# A set with less of the leverage than this cannot hold all the information on any slope.
_REGULAR = 0.99
MAX_DENSE = 5000


class OutOfRangeError(ArithmeticError):
    """The link takes a prediction for the partner's people out of the family's range."""


@tagged("EffectCovariance")
@dataclass(frozen=True)
class EffectCovariance:
    """The covariance of the pair effects (eq. 14): a diagonal plus ``Z + Z'``, Z = left right'."""

    diagonal: Floats
    left: Floats
    right: Floats

    @classmethod
    def independent(cls, variances: Floats) -> "EffectCovariance":
        """Hold the covariance of effects that share nothing."""
        return cls(variances, np.empty((len(variances), 0)), np.empty((len(variances), 0)))

    def contrast(self, sets: Sets, slope: Floats | float = 1.0) -> "EffectCovariance":
        """Go from the covariance of cluster values to that of differences of `slope` times them."""
        left, right = (sets.difference((side.T * slope).T) for side in (self.left, self.right))
        return EffectCovariance(sets.difference_variance(slope**2 * self.diagonal), left, right)

    def variances(self) -> Floats:
        """Return the diagonal of the whole."""
        return np.maximum(self.diagonal + 2 * np.einsum("ij,ij->i", self.left, self.right), 0)

    def dense(self) -> Floats:
        """Return the whole matrix."""
        if len(self.diagonal) > MAX_DENSE:
            raise DesignError(
                f"The full covariance is formed for at most {MAX_DENSE:,} pairs. Use "
                "covariance='diagonal', or the se column of pair_effects."
            )
        cross = self.left @ self.right.T
        return np.diag(self.diagonal) + cross + cross.T


@tagged("Calibration")
@dataclass(frozen=True)
class Calibration:
    """Calibrated cluster means, and what the jackknife needs.

    Attributes
    ----------
    left_out : ndarray, shape (m, 2, 2)
        The arm means without each set, by weighting (equal, size) and arm (control, treated).
    unsettled : ndarray of bool, shape (m,)
        The sets without which a covariate separates the outcome.
    covariance, of_means : EffectCovariance
        Of the pair differences, and of the cluster means; format 1 files lack the second.
    """

    means: Floats
    slopes: Floats
    covariance: EffectCovariance
    left_out: Floats
    unsettled: Bools
    of_means: EffectCovariance | None = None


@dataclass(frozen=True)
class Standard:
    """The rows over which predictions are averaged, sorted by cluster, with their masses."""

    x: Floats
    mass: Floats
    sizes: Ints


def _weightings(sets: Sets) -> Floats:
    return np.stack([np.full(sets.m, 1 / sets.m), sets.pair_weights()])


def _edges(sets: Sets, sizes: Ints) -> list[int]:
    """Return where each set's rows begin, and where the last ones end."""
    return [0, *np.cumsum(np.bincount(sets.pair, sizes, sets.m).astype(int)).tolist()]


@dataclass(frozen=True, kw_only=True)
class Sandwich:
    """The pieces of a fit's HC0 sandwich, over the clusters whose intercept is finite.

    Attributes
    ----------
    free : ndarray of bool, shape (clusters,)
        Which those are; `data` holds their rows.
    score : ndarray, shape (rows,)
        Each row's weighted residual.
    mass : ndarray, shape (free clusters,)
        The information on each cluster's level.
    centred : ndarray, shape (slopes, rows)
        The covariates, about their cluster's mean.
    bread : ndarray, shape (slopes, slopes)
        The inverse of the information on the slopes.
    """

    free: Bools
    data: Grouped
    score: Floats
    mass: Floats
    centred: Floats
    bread: Floats

    def of_means(self, *, by_level: Floats, by_slope: Floats) -> EffectCovariance:
        """Return the covariance of the calibrated cluster means, by the delta method.

        `by_level` and `by_slope` are the derivatives of each cluster's calibrated mean by its
        predictor at its own mean covariates, and by the slopes.
        """
        squares = np.square(self.score) / self.data.copies
        of_level = np.zeros(len(self.free))
        of_level[self.free] = self.data.total(squares) / self.mass**2
        between = np.zeros((len(self.free), len(self.bread)))
        between[self.free] = (
            self.data.weighted_totals(self.centred, squares) / self.mass
        ).T @ self.bread
        of_slopes = self.bread @ cross_product(self.centred, squares) @ self.bread
        right = between * by_level[:, None] + by_slope @ of_slopes / 2
        return EffectCovariance(by_level**2 * of_level, by_slope, right)


def within_cluster_rank(data: Grouped, magnitude: Floats) -> tuple[Bools, Bools]:
    """Mark the covariates that vary within clusters, and those that are also not collinear."""
    mass, _, centred = data.centre(data.weight)
    gram = cross_product(centred, data.weight)
    floor = (1e-12 * magnitude) ** 2 * mass.sum()
    return np.diag(gram) > floor, independent_columns(gram, floor)


def calibrate_linear(sets: Sets, data: Grouped, standard: Standard) -> Calibration:
    """Calibrate under the linear model, downdating the cross-products for the jackknife."""
    mass, x_means, centred = data.centre(data.weight)
    y_means = data.total(data.weight * data.y) / mass
    y = data.y - data.spread(y_means)
    gram = cross_product(centred, data.weight)
    moments = sets.total(data.weighted_totals(centred, data.weight * y).T)
    moment = moments.sum(axis=0)
    slopes, bread = solve_dropping(gram, moment), solve_dropping(gram, np.eye(len(gram)))

    target = Grouped(standard.mass, standard.x, standard.mass, standard.sizes)
    pooled = sets.total(target.weighted_totals(standard.x, standard.mass).T)
    pooled /= sets.total(target.total(standard.mass))[:, None]
    gap = pooled[sets.pair] - x_means.T
    everyone = np.ones(len(mass), dtype=bool)
    y -= slopes @ centred
    y *= data.weight
    sandwich = Sandwich(free=everyone, data=data, score=y, mass=mass, centred=centred, bread=bread)
    covariance = sandwich.of_means(by_level=np.ones(len(mass)), by_slope=gap)

    refitted = np.empty((sets.m, len(gram)))
    edges = _edges(sets, data.sizes)
    step = max(1, 2**20 // max(1, gram.size))
    for at in range(0, sets.m, step):
        batch = slice(at, at + step)
        grams = np.array(
            [
                (centred[:, a:b] * data.weight[a:b]) @ centred[:, a:b].T
                for a, b in pairwise(edges[at : at + step + 1])
            ]
        )
        refitted[batch] = _downdate(gram, bread, moment, grams, moments[batch])

    left_out = np.empty((sets.m, 2, 2))
    share = sets.share()
    for arm in (0, 1):
        member = share * (sets.treated == arm)
        levels, gaps = sets.total(member * y_means), sets.total(member[:, None] * gap)
        for j, a in enumerate(_weightings(sets)):
            others = a @ gaps - a[:, None] * gaps
            total = a @ levels - a * levels + np.einsum("kp,kp->k", others, refitted)
            left_out[:, j, arm] = total / (1 - a)
    settled = np.zeros(sets.m, dtype=bool)
    return Calibration(
        y_means + gap @ slopes, slopes, covariance.contrast(sets), left_out, settled, covariance
    )


def _downdate(
    gram: Floats, bread: Floats, moment: Floats, grams: Floats, moments: Floats
) -> Floats:
    """Return the slopes without each of some sets."""
    leverage = np.einsum("ij,kij->k", bread, grams)
    regular = leverage < _REGULAR
    scale = np.sqrt(np.diag(gram))
    slopes = np.empty(moments.shape)
    systems = (gram - grams[regular]) / np.outer(scale, scale)
    sides = (moment - moments[regular]) / scale
    slopes[regular] = np.linalg.solve(systems, sides[..., None])[..., 0] / scale
    for k in np.flatnonzero(~regular):
        slopes[k] = solve_dropping(gram - grams[k], moment - moments[k], 1e-11 * scale**2)
    return slopes


@dataclass(frozen=True)
class _Crossing:
    """Every cluster beside every row of its set, with the row's share of the set's mass."""

    rows: Ints
    share: Floats
    sizes: Ints

    @classmethod
    def of(cls, sets: Sets, standard: Standard) -> "_Crossing":
        in_set = np.bincount(sets.pair, standard.sizes).astype(int)
        sizes = in_set[sets.pair]
        first = (np.cumsum(in_set) - in_set)[sets.pair]
        rows = np.arange(sizes.sum()) + np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
        mass = np.add.reduceat(standard.mass, np.cumsum(in_set) - in_set)
        return cls(rows, standard.mass[rows] / np.repeat(mass[sets.pair], sizes), sizes)

    def predictor(self, standard: Standard, fit: GLMFit) -> Floats:
        return np.repeat(fit.intercepts, self.sizes) + (fit.slopes @ standard.x)[self.rows]

    def average(self, values: Floats) -> Floats:
        return np.add.reduceat(values * self.share, np.cumsum(self.sizes) - self.sizes)

    def means(self, standard: Standard, family: Family, fit: GLMFit) -> Floats:
        """Return eq. 12 for each cluster."""
        means = self.average(predict(family, self.predictor(standard, fit)))
        return np.where(np.isposinf(fit.intercepts), 1.0, means)


class _Solution:
    """The information at a fit, over the clusters whose intercept is finite."""

    def __init__(self, sets: Sets, data: Grouped, family: Family, fit: GLMFit) -> None:
        self.sets, self.all_data, self.family, self.fit = sets, data, family, fit
        self.free = np.isfinite(fit.intercepts)
        self.data = data.take(self.free)
        self.edges = _edges(sets, data.sizes * self.free)
        self.eta = self.data.spread(fit.intercepts[self.free]) + fit.slopes @ self.data.x
        state = working(self.data, family, self.eta)
        if state is None:
            raise NoConvergenceError
        self.weight, self.score = state
        self.mass, self.x_means, self.centred = self.data.centre(self.weight)
        self.gram = cross_product(self.centred, self.weight)
        self.bread = solve_dropping(self.gram, np.eye(len(self.gram)))

    def without(self, k: int) -> GLMFit:
        """Refit without set k, whose intercepts are then of no meaning."""
        fit, intercepts = self.fit, self.fit.intercepts.copy()
        rows = slice(self.edges[k], self.edges[k + 1])
        own = cross_product(self.centred[:, rows], self.weight[rows])
        settled = not fit.runaway.any()
        if settled and np.sum(self.bread * own) < _REGULAR:
            weight = np.array(self.data.weight)
            weight[rows] = 0
            bread = solve_dropping(self.gram - own, np.eye(len(own)))
            data = replace(self.data, weight=weight)
            change = refit_nearby(data, self.family, self.eta, self.mass, self.centred, bread)
            if change is not None:
                intercepts[self.free] += change[0] - change[1] @ self.x_means
                return replace(fit, intercepts=intercepts, slopes=fit.slopes + change[1])
        others = self.sets.pair != k
        # Afresh, so that a slope which only this set identifies is dropped, and not inherited.
        refit = fit_glm(self.all_data.take(others), self.family)
        intercepts[others] = refit.intercepts
        return replace(refit, intercepts=intercepts)

    def covariance(self, standard: Standard, crossing: _Crossing) -> EffectCovariance:
        """Return the covariance of the calibrated means."""
        eta = crossing.predictor(standard, self.fit)
        finite = np.isfinite(eta)
        slope = np.zeros(len(eta))
        with np.errstate(all="ignore"):
            slope[finite] = np.nan_to_num(self.family.slope(eta[finite]))
        by_level = crossing.average(slope)
        by_slope = np.column_stack([crossing.average(slope * x[crossing.rows]) for x in standard.x])
        by_slope[self.free] -= by_level[self.free, None] * self.x_means.T
        sandwich = Sandwich(
            free=self.free,
            data=self.data,
            score=self.score,
            mass=self.mass,
            centred=self.centred,
            bread=self.bread,
        )
        return sandwich.of_means(by_level=by_level, by_slope=by_slope)


def calibrate_glm(
    sets: Sets, data: Grouped, standard: Standard, family: Family, fit: GLMFit
) -> Calibration:
    """Calibrate from a fitted model, and refit it without each set."""
    crossing, solution = _Crossing.of(sets, standard), _Solution(sets, data, family, fit)
    predictions = predict(family, crossing.predictor(standard, fit))
    if not (predictions.min() >= family.low and predictions.max() <= family.high):
        raise OutOfRangeError
    left_out = np.empty((sets.m, 2, 2))
    unsettled = np.zeros(sets.m, dtype=bool)
    weightings = _weightings(sets)
    for k in range(sets.m):
        refit = solution.without(k)
        unsettled[k] = (refit.runaway & ~fit.runaway).any()
        means = np.where(sets.pair == k, 0, crossing.means(standard, family, refit))
        rest = weightings * (np.arange(sets.m) != k)
        left_out[k] = rest @ np.column_stack(sets.arm_means(means)) / rest.sum(axis=1)[:, None]
    means = crossing.means(standard, family, fit)
    covariance = solution.covariance(standard, crossing)
    return Calibration(
        means, fit.slopes, covariance.contrast(sets), left_out, unsettled, covariance
    )
