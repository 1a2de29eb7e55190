"""Degrees of freedom for contrasts of effects that rest on different pairs."""

import numpy as np

from pairclust._typing import Bools, Floats


def _matched_df(contrasts: Floats, cov: Floats, present: Bools, dfs: Floats) -> float:
    """Match the total variance of the contrasts' estimated covariance to a Wishart's.

    Each pair adds an equal part of the covariances of the effects that have it.
    """
    values, vectors = np.linalg.eigh(contrasts @ cov @ contrasts.T)
    if values[0] <= 1e-14 * values[-1]:
        return np.inf
    white = (vectors / np.sqrt(values)).T @ contrasts
    shared = present.T.astype(float) @ present
    total = 0.0
    for pattern, n in zip(*np.unique(present, axis=0, return_counts=True), strict=True):
        part = (white * pattern) @ (cov / np.maximum(shared, 1)) @ (white * pattern).T
        # An effect on m pairs has fewer than m degrees of freedom.
        loss = np.max(np.diag(shared)[pattern] / dfs[pattern])
        total += n * loss * (np.sum(part**2) + np.trace(part) ** 2)
    return len(contrasts) * (len(contrasts) + 1) / total


def hotelling_df(contrasts: Floats, cov: Floats, present: Bools, dfs: Floats) -> float:
    """Return the df of some contrasts; `present` marks the pairs of each effect.

    Where the effects have mostly the same m pairs it is m - 1. Otherwise it is the smaller of two
    approximations. Welch's, from the estimated variances, is too large when a small group happens
    to vary little. That of the HTZ test takes every pair to vary alike, and is too large when not.

    See "Several effects" in docs/methods.md.
    """
    present = present[present.any(axis=1)]
    pairs = present.sum(axis=0)
    if pairs.min() >= 0.75 * len(present):
        return len(present) - 1.0
    scale = 1 / np.sqrt(np.maximum(np.diag(cov), np.finfo(float).tiny) * pairs)
    alike = cov * np.outer(scale, scale)
    df = min(len(present) - 1.0, *(_matched_df(contrasts, v, present, dfs) for v in (cov, alike)))
    # With groups of two pairs the approximation can leave no df at all; then nothing is rejected.
    return max(df, min(len(contrasts) - 0.5, len(present) - 1.0))
