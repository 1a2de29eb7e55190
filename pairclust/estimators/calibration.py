"""Covariate calibration within pairs (Wu, Frangakis, Louis and Scharfstein, section 4)."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.glm import (
    Grouped,
)
from pairclust.estimators.linalg import cross_product, independent_columns, solve_dropping
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError

# A set with less of the leverage than this cannot hold all the information on any slope.
MAX_LEVERAGE = 0.99
MAX_DENSE = 5000


@tagged("EffectCovariance")
@dataclass(frozen=True)
class EffectCovariance:
    """The covariance of the pair effects (eq. 14): a diagonal plus ``Z + Z'``, Z = left right'.

    See "Calibration" in docs/methods.md.
    """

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

    See "Calibration" in docs/methods.md.

    Attributes
    ----------
    left_out : ndarray, shape (m, averages, 2)
        The arm means without each set, by the regression that averages the pairs, and arm (control,
        treated).
    separated_without : ndarray of bool, shape (m,)
        The sets without which a covariate separates the outcome.
    covariance, of_means : EffectCovariance
        Of the pair differences, and of the cluster means; format 1 files lack the second.
    """

    means: Floats
    slopes: Floats
    covariance: EffectCovariance
    left_out: Floats
    separated_without: Bools
    of_means: EffectCovariance | None = None


@dataclass(frozen=True)
class StandardPopulation:
    """The rows over which predictions are averaged, sorted by cluster, with their masses.

    See "Calibration" in docs/methods.md.
    """

    x: Floats
    mass: Floats
    sizes: Ints


def arms_without_each(
    sets: Sets, averages: list[PairRegression], features: Floats, coefficients: Floats
) -> Floats:
    """Return `left_out`, where the cluster means without set k are features @ coefficients[k].

    See "Calibration" in docs/methods.md.
    """
    left_out = np.empty((sets.m, len(averages), 2))
    for arm in (0, 1):
        by_set = sets.total((sets.share() * (sets.treated == arm))[:, None] * features)
        for j, average in enumerate(averages):
            left_out[:, j, arm] = np.einsum(
                "kf,kf->k", average.first_without_each(by_set), coefficients
            )
    return left_out


def set_edges(sets: Sets, sizes: Ints) -> list[int]:
    """Return where each set's rows begin, and where the last ones end.

    See "Calibration" in docs/methods.md.
    """
    return [0, *np.cumsum(np.bincount(sets.pair, sizes, sets.m).astype(int)).tolist()]


@dataclass(frozen=True, kw_only=True)
class Sandwich:
    """The pieces of a fit's HC0 sandwich, over the clusters whose intercept is finite.

    See "Calibration" in docs/methods.md.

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
    """Mark the covariates that vary within clusters, and those that are also not collinear.

    See "Calibration" in docs/methods.md.
    """
    mass, _, centred = data.centre(data.weight)
    gram = cross_product(centred, data.weight)
    floor = (1e-12 * magnitude) ** 2 * mass.sum()
    return np.diag(gram) > floor, independent_columns(gram, floor)


def calibrate_linear(
    sets: Sets, data: Grouped, standard: StandardPopulation, averages: list[PairRegression]
) -> Calibration:
    """Calibrate under the linear model, downdating the cross-products for the jackknife.

    See "Calibration" in docs/methods.md.
    """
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
    every_cluster = np.ones(len(mass), dtype=bool)
    y -= slopes @ centred
    y *= data.weight
    sandwich = Sandwich(
        free=every_cluster, data=data, score=y, mass=mass, centred=centred, bread=bread
    )
    covariance = sandwich.of_means(by_level=np.ones(len(mass)), by_slope=gap)

    refitted = np.empty((sets.m, len(gram)))
    edges = set_edges(sets, data.sizes)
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

    for k in _dominating(centred, data.weight, edges):
        # Downdating would lose the slope, so the other sets are summed afresh.
        weight = np.array(data.weight)
        weight[edges[k] : edges[k + 1]] = 0
        others = np.delete(moments, k, axis=0).sum(axis=0)
        refitted[k] = solve_dropping(
            cross_product(centred, weight), others, _rounding(data, weight)
        )
    features = np.column_stack([y_means, gap])
    left_out = arms_without_each(
        sets, averages, features, np.column_stack([np.ones(sets.m), refitted])
    )
    none_separated = np.zeros(sets.m, dtype=bool)
    return Calibration(
        y_means + gap @ slopes,
        slopes,
        covariance.contrast(sets),
        left_out,
        none_separated,
        covariance,
    )


def _rounding(data: Grouped, weight: Floats) -> Floats:
    """Return the sums of squares that are only the rounding of the rows with some weight."""
    return weight.sum() * (1e-12 * np.abs(data.x[:, weight > 0]).max(axis=1)) ** 2


def _dominating(centred: Floats, weight: Floats, edges: list[int]) -> set[int]:
    """Find the sets that hold nearly all of a covariate's sum of squares, but not all of it."""
    found = set()
    for column in centred:
        squares = np.add.reduceat(weight * column**2, edges[:-1])
        largest = int(np.argmax(squares))
        if 0 < np.delete(squares, largest).sum() < 1e-5 * squares[largest]:
            found.add(largest)
    return found


def _downdate(
    gram: Floats, bread: Floats, moment: Floats, grams: Floats, moments: Floats
) -> Floats:
    """Return the slopes without each of some sets."""
    leverage = np.einsum("ij,kij->k", bread, grams)
    low_leverage = leverage < MAX_LEVERAGE
    scale = np.sqrt(np.diag(gram))
    slopes = np.empty(moments.shape)
    systems = (gram - grams[low_leverage]) / np.outer(scale, scale)
    sides = (moment - moments[low_leverage]) / scale
    slopes[low_leverage] = np.linalg.solve(systems, sides[..., None])[..., 0] / scale
    for k in np.flatnonzero(~low_leverage):
        slopes[k] = solve_dropping(gram - grams[k], moment - moments[k], 1e-11 * scale**2)
    return slopes
