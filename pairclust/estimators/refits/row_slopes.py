"""Least squares on the rows with an intercept for each set, and its refits without each set."""

from dataclasses import dataclass

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.linalg import COLLINEAR, solve_dropping
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.sets import Sets


def about_set_means(sets: Sets, values: Floats) -> Floats:
    """Measure columns of cluster values from the weighted mean of their set.

    The result is x_g less the weighted mean m = sum(u_j x_j) / sum(u_j) of the clusters j in g's
    set. See "Adjusting on the rows" in docs/methods.md.
    """
    share = sets.weight / sets.total(sets.weight)[sets.pair]
    return values - sets.total(values * share[:, None])[sets.pair]


def between_clusters(sets: Sets, values: Floats) -> Floats:
    """Return cluster values about their set's mean, scaled so that their products are weighted.

    See "Adjusting on the rows" in docs/methods.md.
    """
    return about_set_means(sets, values) * np.sqrt(sets.weight)[:, None]


def unit_products(units: JackknifeUnits, scaled: Floats, first: int, last: int) -> Floats:
    """Return the cross-products of cluster values in each unit from `first` up to `last`.

    See "Adjusting on the rows" in docs/methods.md.
    """
    own = slice(*np.searchsorted(units.of_cluster, [first, last]))
    unit = units.of_cluster[own] - first
    sizes = np.bincount(unit, minlength=1)
    place = np.arange(len(unit)) - (np.cumsum(sizes) - sizes)[unit]
    by_unit = np.zeros((last - first, sizes.max(), scaled.shape[1]))
    by_unit[unit, place] = scaled[own]
    return by_unit.transpose(0, 2, 1) @ by_unit


def moved_means(sets: Sets, scaled: Floats) -> Floats:
    """Return how far each refit moves its stratum's mean, times the root of the weight there.

    Cross-products about the old mean exceed those about the new one by the square of this.

    See "Strata" in docs/methods.md.
    """
    units = sets.units
    sums = units.replicate_totals(scaled * np.sqrt(sets.weight)[:, None])
    weights = units.replicate_totals(sets.weight)
    stratum = np.zeros(len(units.sizes))
    stratum[units.group[units.of_cluster]] = sets.total(sets.weight)[sets.pair]
    left = stratum[units.group] + weights[1:] - weights[0]
    # A refit that drops or reweights whole strata moves no mean.
    usable = left > 1e-9 * weights[0]
    return (sums[1:] - sums[0]) / np.sqrt(np.where(usable, left, np.inf))[:, None]


def solve_each(products: Floats, squares: Floats) -> Floats:
    """Solve several sets of normal equations.

    See "Adjusting on the rows" in docs/methods.md.

    Parameters
    ----------
    products : ndarray, shape (n, k, k)
        Cross-products of the regressors, and then of the responses.
    squares : ndarray, shape (p,)
        The regressors' sums of squares in the fit that these refit, which set the rounding error.

    Returns
    -------
    ndarray, shape (n, p, k - p)
        The slope of a regressor that the others explain is zero.
    """
    p = len(squares)
    scale = np.append(np.sqrt(squares), np.ones(products.shape[1] - p))
    systems = products[:, :p] / np.outer(scale[:p], scale)
    grams, rights = systems[:, :, :p], systems[:, :, p:]
    if p == 1 and (grams > 1e-6).all():
        return rights / grams / scale[0]
    # The ridge lets a singular system be factored, and a small pivot then shows its rank.
    pivots = np.linalg.cholesky(grams + COLLINEAR * np.eye(p)).diagonal(axis1=1, axis2=2) ** 2
    full_rank = pivots.min(axis=1) > 1e-6
    slopes = np.empty(rights.shape)
    slopes[full_rank] = np.linalg.solve(grams[full_rank], rights[full_rank])
    for k in np.flatnonzero(~full_rank):
        slopes[k] = solve_dropping(grams[k], rights[k], COLLINEAR)
    return slopes / scale[:p, None]


def solve_scaled(gram: Floats, right: Floats) -> Floats:
    """Solve normal equations of full rank, whatever the units of their columns.

    b = D (D G D)^-1 D r, with D = diag(G)^(-1/2).
    """
    scale = np.sqrt(np.diag(gram))[:, None]
    return np.linalg.solve(gram / (scale * scale.T), right / scale) / scale


@tagged("RowSlopes")
@dataclass(frozen=True)
class RowSlopes:
    """The least-squares slopes of one response on the covariates, with their cross-products.

    See "Adjusting on the rows" in docs/methods.md.

    Attributes
    ----------
    slopes : ndarray, shape (1 + m, p)
        With the treatment in the regression: in the whole trial, and then without each set.
    gram : ndarray, shape (p, p)
        The covariates' cross-products about the means of their sets.
    within_clusters : ndarray, shape (p, 2)
        Their cross-products with the response within the control and the treated clusters.
    imbalance : ndarray, shape (1 + m, 2), or None
        Where the strata's levels are removed, what that takes from each arm's mean.
    """

    slopes: Floats
    gram: Floats
    within_clusters: Floats
    imbalance: Floats | None = None

    def without_treatment(
        self, sets: Sets, covariates: Floats, values: Floats, within_clusters: Floats
    ) -> Floats:
        """Return the slopes of some columns on the covariates and the sets, without the treatment.

        `values` are the columns' cluster means, and `within_clusters` their within-cluster
        cross-products with the covariates.
        """
        gaps = about_set_means(sets, covariates)
        between = (gaps.T * sets.weight) @ about_set_means(sets, values)
        return solve_scaled(self.gram, within_clusters + between)
