"""The jackknife that leaves out one matched set at a time."""

import numpy as np

from pairclust._typing import Floats


def jackknife_scores(refits: Floats) -> Floats:
    """Return scores whose sum of squares is the jackknife variance."""
    m = len(refits)
    return np.sqrt((m - 1) / m) * (refits.mean() - refits)
