"""Draw assignments of strata that have too many to list."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pairclust._typing import Floats, Ints

# Sets of up to so many clusters are always listed, which keeps released seeds' draws.
ALWAYS_LISTED = 12
_BLOCK = 2**20


@dataclass(frozen=True)
class Draws:
    """How many assignments to draw, and with what."""

    n: int
    rng: np.random.Generator


def _in_canonical_order(strata: Sequence[Ints], values: Floats) -> list[Ints]:
    """Sort clusters and strata by their values, so that labels and units change no draw."""
    key = np.round(values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny), 7)
    strata = [members[np.lexsort(key[members].T[::-1])] for members in strata]
    return sorted(strata, key=lambda members: (len(members), *key[members[0]]))


def drawn_contrasts(
    strata: Sequence[Ints], labels: Ints, totals: Floats, arms: Ints, draws: Draws
) -> Floats:
    """Sum, over some strata, an arm's total less the control's, each over the chance of its arm.

    `strata` lists the clusters of each, `labels` has their arms, and column j of `totals` is
    compared in ``arms[j]``. Row 0 of the result is the observed assignment, and the rest are draws.
    """
    sums = np.zeros((1 + draws.n, totals.shape[1]))
    for members in _in_canonical_order(strata, totals):
        own, values = labels[members], totals[members]
        counts = np.bincount(own, minlength=arms.max() + 1)
        step = max(1, _BLOCK // len(own))
        for start in range(0, 1 + draws.n, step):
            rows = slice(start, min(start + step, 1 + draws.n))
            orders = np.tile(np.sort(own), (rows.stop - start, 1))
            draws.rng.permuted(orders, axis=1, out=orders)
            if start == 0:
                orders[0] = own
            for arm in np.unique(arms).tolist():
                if counts[arm] and counts[0]:
                    coefficient = np.zeros(len(counts))
                    coefficient[[arm, 0]] = counts[[arm, 0]].sum() / counts[[arm, 0]] * [1, -1]
                    sums[rows, arms == arm] += coefficient[orders] @ values[:, arms == arm]
    return sums
