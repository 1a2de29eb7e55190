"""Covariate calibration within pairs (Wu, Frangakis, Louis and Scharfstein, section 4)."""

from dataclasses import dataclass, replace

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.glm import (
    Family,
    GLMFit,
    Grouped,
    NoConvergenceError,
    fit_glm,
    predict,
    working,
)
from pairclust.estimators.linalg import independent_columns, solve_dropping
from pairclust.estimators.sets import Sets


@dataclass(frozen=True)
class EffectCovariance:
    """The covariance of the pair effects (eq. 14): a diagonal plus ``Z + Z'``, Z = left right'."""

    diagonal: Floats
    left: Floats
    right: Floats

    def variances(self) -> Floats:
        """Return the diagonal of the whole."""
        return np.maximum(self.diagonal + 2 * np.einsum("ij,ij->i", self.left, self.right), 0)

    def dense(self) -> Floats:
        """Return the whole matrix."""
        cross = self.left @ self.right.T
        return np.diag(self.diagonal) + cross + cross.T


@dataclass(frozen=True)
class Calibration:
    """Calibrated cluster means, and what the jackknife needs.

    Attributes
    ----------
    left_out : ndarray, shape (m, 2, 2)
        The arm means without each set, by weighting (equal, size) and arm (control, treated).
    unsettled : ndarray of bool, shape (m,)
        The sets without which a covariate separates the outcome.
    """

    means: Floats
    slopes: Floats
    covariance: EffectCovariance
    left_out: Floats
    unsettled: Bools


@dataclass(frozen=True)
class Standard:
    """The rows over which predictions are averaged, sorted by cluster, with their masses."""

    x: Floats
    mass: Floats
    sizes: Ints


def _weightings(sets: Sets) -> Floats:
    return np.stack([np.full(sets.m, 1 / sets.m), sets.pair_weights()])


def _covariance(
    sets: Sets,
    data: Grouped,
    score: Floats,
    mass: Floats,
    centred: Floats,
    gram: Floats,
    free: Bools,
    by_level: Floats,
    by_slope: Floats,
) -> EffectCovariance:
    """Apply the delta method to the HC0 sandwich.

    `by_level` and `by_slope` are the derivatives of each cluster's calibrated mean by its
    predictor at its own mean covariates, and by the slopes. `data` holds the `free` clusters.
    """
    weighted = centred * score
    bread = solve_dropping(gram, np.eye(len(gram)))
    own, cross = np.zeros(len(free)), np.zeros((len(free), len(gram)))
    own[free] = data.total(score**2) / mass**2
    cov_slopes = bread @ (weighted @ weighted.T) @ bread
    weighted *= score
    cross[free] = (data.total(weighted) / mass).T @ bread
    gradient = sets.difference(by_slope)
    right = sets.difference(cross * by_level[:, None]) + gradient @ cov_slopes / 2
    return EffectCovariance(sets.difference_variance(by_level**2 * own), gradient, right)


def within_cluster_rank(data: Grouped, magnitude: Floats) -> tuple[Bools, Bools]:
    """Mark the covariates that vary within clusters, and those that are also not collinear."""
    mass, _, centred = data.centre(data.weight)
    centred *= np.sqrt(data.weight)
    gram = centred @ centred.T
    floor = (1e-12 * magnitude) ** 2 * mass.sum()
    return np.diag(gram) > floor, independent_columns(gram, floor)


def calibrate_linear(sets: Sets, data: Grouped, standard: Standard) -> Calibration:
    """Calibrate under the linear model, downdating the cross-products for the jackknife."""
    mass, x_means, centred = data.centre(data.weight)
    y_means = data.total(data.weight * data.y) / mass
    y = data.y - data.spread(y_means)
    weighted = centred * data.weight
    ends = np.cumsum(np.bincount(sets.pair, data.sizes).astype(int))
    spans = [slice(a, b) for a, b in zip(np.append(0, ends[:-1]), ends, strict=True)]
    gram, moment = weighted @ centred.T, weighted @ y
    slopes = solve_dropping(gram, moment)

    target = Grouped(standard.mass, standard.x, standard.mass, standard.sizes)
    pooled = sets.total(target.total(standard.x * standard.mass).T)
    pooled /= sets.total(target.total(standard.mass))[:, None]
    gap = pooled[sets.pair] - x_means.T
    everyone = np.ones(len(mass), dtype=bool)
    score = data.weight * (y - slopes @ centred)
    covariance = _covariance(
        sets, data, score, mass, centred, gram, everyone, np.ones(len(mass)), gap
    )

    refitted = np.empty((sets.m, len(gram)))
    step = max(1, 2**22 // max(1, gram.size))
    for at in range(0, sets.m, step):
        batch = spans[at : at + step]
        grams = np.array([weighted[:, rows] @ centred[:, rows].T for rows in batch])
        moments = np.array([weighted[:, rows] @ y[rows] for rows in batch])
        refitted[at : at + step] = _downdate(gram, moment, grams, moments)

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
    return Calibration(y_means + gap @ slopes, slopes, covariance, left_out, settled)


def _downdate(gram: Floats, moment: Floats, grams: Floats, moments: Floats) -> Floats:
    """Return the slopes without each of some sets."""
    # The leverages sum to p, so few sets can hold all the information on a slope.
    leverage = np.einsum("ij,kij->k", solve_dropping(gram, np.eye(len(gram))), grams)
    regular = leverage < 0.99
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


def calibrate_glm(
    sets: Sets, data: Grouped, standard: Standard, family: Family, fit: GLMFit
) -> Calibration:
    """Calibrate from a fitted model, and refit it without each set."""
    crossing = _Crossing.of(sets, standard)
    left_out = np.empty((sets.m, 2, 2))
    unsettled = np.zeros(sets.m, dtype=bool)
    weightings = _weightings(sets)
    for k in range(sets.m):
        others = sets.pair != k
        # From a fit at infinity there is no way back, so those refits start afresh.
        start = None if fit.runaway.any() else replace(fit, intercepts=fit.intercepts[others])
        refit = fit_glm(data.take(others), family, start)
        unsettled[k] = (refit.runaway & ~fit.runaway).any()
        intercepts = fit.intercepts.copy()
        intercepts[others] = refit.intercepts
        means = crossing.means(standard, family, replace(refit, intercepts=intercepts))
        rest = weightings * (np.arange(sets.m) != k)
        arms = np.column_stack(sets.arm_means(np.where(others, means, 0)))
        left_out[k] = rest @ arms / rest.sum(axis=1, keepdims=True)
    covariance = _glm_covariance(sets, data, standard, family, fit, crossing)
    means = crossing.means(standard, family, fit)
    return Calibration(means, fit.slopes, covariance, left_out, unsettled)


def _glm_covariance(
    sets: Sets, data: Grouped, standard: Standard, family: Family, fit: GLMFit, crossing: _Crossing
) -> EffectCovariance:
    free = np.isfinite(fit.intercepts)
    if not free.any():
        return EffectCovariance(np.zeros(sets.m), *np.zeros((2, sets.m, 1)))
    data = data.take(free)
    state = working(data, family, data.spread(fit.intercepts[free]) + fit.slopes @ data.x)
    if state is None:
        raise NoConvergenceError
    weight, score = state
    mass, x_means, centred = data.centre(weight)

    eta = crossing.predictor(standard, fit)
    finite = np.isfinite(eta)
    slope = np.zeros(len(eta))
    with np.errstate(all="ignore"):
        slope[finite] = np.nan_to_num(family.slope(eta[finite]))
    by_level = crossing.average(slope)
    by_slope = np.zeros((len(free), len(data.x)))
    for j, column in enumerate(standard.x):
        by_slope[:, j] = crossing.average(slope * column[crossing.rows])
    by_slope[free] -= by_level[free, None] * x_means.T
    gram = (centred * weight) @ centred.T
    return _covariance(sets, data, score, mass, centred, gram, free, by_level, by_slope)


def jackknife_scores(left_out: Floats) -> Floats:
    """Return scores whose sum of squares is the jackknife variance."""
    m = len(left_out)
    return np.sqrt((m - 1) / m) * (left_out.mean() - left_out)
