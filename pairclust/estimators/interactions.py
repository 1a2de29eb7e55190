"""The best linear approximation to the effect as a function of some moderators Z."""

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.estimators.linalg import COLLINEAR
from pairclust.estimators.sets import Sets


def replicate_products(sets: Sets, products: Floats) -> Floats:
    """Sum the clusters' cross-products with Z, whole and without each unit.

    `products` has the shape (clusters, q, k). The result's second axis has the control arm and the
    treated arm, each weighted by the inverse of its chance, and then the whole trial.
    """
    inverse = sets.inverse_weight() / sets.weight
    factors = np.column_stack(
        [inverse * ~sets.treated, inverse * sets.treated, np.ones(len(inverse))]
    )
    return np.stack(
        [sets.units.replicate_totals(products * f[:, None, None]) for f in factors.T], axis=1
    )


def is_singular(sums: Floats) -> Bools:
    """Mark, by replicate and arm, where Z does not have full rank."""
    q = sums.shape[2]
    scale = np.sqrt(np.diag(sums[0, 2, :, :q]))
    return np.linalg.eigvalsh(sums[:, :2, :, :q] / np.outer(scale, scale))[..., 0] <= COLLINEAR


def arm_coefficients(sums: Floats, slopes: Floats) -> Floats:
    """Regress the adjusted outcome on Z in each arm; the result has the shape (replicates, 2, q).

    The columns of `sums` are Z, the covariates and the outcome. The outcome is adjusted by the
    `slopes` times the covariates less their fit on Z in the whole trial.
    """
    q = sums.shape[2]
    fits = np.linalg.solve(sums[..., :q], sums[..., q:])
    imbalance = fits[:, :2, :, :-1] - fits[:, 2:, :, :-1]
    return fits[:, :2, :, -1] - np.einsum("raqp,rp->raq", imbalance, slopes)
