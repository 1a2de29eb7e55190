"""The intracluster correlation from the mean squares of an analysis of variance."""

import numpy as np
from scipy import special

from pairclust._typing import Floats


def icc_with_limits(
    between: float, within: float, n0: float, dfs: tuple[float, float], alpha: float
) -> Floats:
    """Return the ICC and its F interval, where E[between] = within + `n0` times a variance.

    ICC = (between - within) / (between + (n0 - 1) within). See "Intracluster correlation" in
    docs/methods.md.
    """
    scaled = between / np.append(1, special.fdtri(*dfs, [1 - alpha / 2, alpha / 2]))
    with np.errstate(invalid="ignore"):
        return (scaled - within) / (scaled + (n0 - 1) * within)
