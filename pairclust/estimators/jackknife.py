"""The jackknife that leaves out one matched set at a time."""

import numpy as np

from pairclust._typing import Floats


def jackknife_scores(refits: Floats) -> Floats:
    """Return scores whose sum of squares is the jackknife variance."""
    m = len(refits)
    return np.sqrt((m - 1) / m) * (refits.mean() - refits)


def mean_without_each(totals: Floats, mass: Floats) -> Floats:
    """Return sum(totals) / sum(mass) without each set; `totals` may have further axes."""
    rest = mass.sum() - mass
    return ((totals.sum(axis=0) - totals).T / np.where(rest > 1e-12 * mass.sum(), rest, np.nan)).T
