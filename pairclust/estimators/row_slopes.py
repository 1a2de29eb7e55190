"""Least squares on the rows with an intercept for each set, and its refits without each set."""

from dataclasses import dataclass

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.linalg import COLLINEAR, solve_dropping
from pairclust.estimators.sets import Sets


def about_set_means(sets: Sets, values: Floats) -> Floats:
    """Measure columns of cluster values from the weighted mean of their set."""
    share = sets.weight / sets.total(sets.weight)[sets.pair]
    return values - sets.total(values * share[:, None])[sets.pair]


def between_clusters(sets: Sets, values: Floats) -> Floats:
    """Return each set's weighted cross-products of cluster values, about the set's mean."""
    gaps = about_set_means(sets, values) * np.sqrt(sets.weight)[:, None]
    sizes = np.bincount(sets.pair)
    place = np.arange(len(gaps)) - (np.cumsum(sizes) - sizes)[sets.pair]
    by_set = np.zeros((sets.m, sizes.max(), values.shape[1]))
    by_set[sets.pair, place] = gaps
    return by_set.transpose(0, 2, 1) @ by_set


def solve_without_each(products: Floats, n_regressors: int) -> Floats:
    """Solve the normal equations of the whole trial, and then without each set.

    Parameters
    ----------
    products : ndarray, shape (m, k, k)
        Each set's cross-products. The first `n_regressors` columns are independent in the whole
        trial, and the others are responses.

    Returns
    -------
    ndarray, shape (1 + m, n_regressors, responses)
        A slope that only the omitted set identifies is zero.
    """
    p = n_regressors
    total = products.sum(axis=0)
    scale = np.append(np.sqrt(np.diag(total)[:p]), np.ones(len(total) - p))
    systems = np.concatenate([total[None, :p], total[:p] - products[:, :p]])
    systems /= np.outer(scale[:p], scale)
    grams, rights = systems[:, :, :p], systems[:, :, p:]
    # The ridge lets a singular system be factored, and a small pivot then shows its rank.
    pivots = np.linalg.cholesky(grams + COLLINEAR * np.eye(p)).diagonal(axis1=1, axis2=2) ** 2
    full_rank = pivots.min(axis=1) > 1e-6
    slopes = np.empty(rights.shape)
    slopes[full_rank] = np.linalg.solve(grams[full_rank], rights[full_rank])
    for k in np.flatnonzero(~full_rank):
        slopes[k] = solve_dropping(grams[k], rights[k], COLLINEAR)
    return slopes / scale[:p, None]


def solve_scaled(gram: Floats, right: Floats) -> Floats:
    """Solve normal equations of full rank, whatever the units of their columns."""
    scale = np.sqrt(np.diag(gram))[:, None]
    return np.linalg.solve(gram / (scale * scale.T), right / scale) / scale


@tagged("RowSlopes")
@dataclass(frozen=True)
class RowSlopes:
    """The least-squares slopes of one response on the covariates, with their cross-products.

    Attributes
    ----------
    slopes : ndarray, shape (1 + m, p)
        With the treatment in the regression: in the whole trial, and then without each set.
    gram : ndarray, shape (p, p)
        The covariates' cross-products about the means of their sets.
    within_clusters : ndarray, shape (p, 2)
        Their cross-products with the response within the control and the treated clusters.
    """

    slopes: Floats
    gram: Floats
    within_clusters: Floats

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
