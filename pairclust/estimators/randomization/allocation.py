"""Random assignments that a seed fixes for good.

NumPy promises the raw stream of PCG64 across versions, and not its distributions, so only that
stream is used. Any change here changes users' assignments, which a test pins.
"""

from dataclasses import dataclass

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.intervals import critical_value
from pairclust.exceptions import DesignError

_BATCH = 100


def draw(stream: np.random.PCG64, stratum: Ints, n_draws: int) -> Bools:
    """Treat half of each stratum, in each of `n_draws` rows.

    The clusters left over in odd strata are split in half among themselves, so every cluster's
    chance is one half and the arms differ by at most one.

    See "Assignment" in docs/methods.md.
    """
    n = len(stratum)
    keys = stream.random_raw((n_draws, 2 * n + 1))
    sizes = np.bincount(stratum)
    order = np.lexsort((keys[:, :n], np.broadcast_to(stratum, (n_draws, n))))
    size = np.repeat(sizes, sizes)
    place = np.arange(n) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    arms = np.tile(place < size // 2, (n_draws, 1))
    odd_ones = np.flatnonzero((size % 2 == 1) & (place == size - 1))
    ranks = np.argsort(np.argsort(keys[:, n + odd_ones], axis=1, kind="stable"), axis=1)
    coin = (keys[:, -1:] >> np.uint64(63)).astype(int)
    arms[:, odd_ones] = (ranks + coin) % 2 == 1
    treated = np.empty_like(arms)
    np.put_along_axis(treated, order, arms, axis=1)
    return treated


def t_statistics(treated: Bools, x: Floats) -> Floats:
    """Return the pooled two-sample t of each column of `x`, for each row of assignments.

    t = (m_1 - m_0) / (s sqrt(1/n_1 + 1/n_0)), for the arms' means m and their pooled SD s. See
    "Assignment" in docs/methods.md.
    """
    n = len(x)
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    n1 = treated.sum(axis=1, keepdims=True)
    r = (treated @ z) / np.sqrt(n1 * (n - n1))
    return r * np.sqrt((n - 2) / np.maximum(1 - r**2, 1e-300))


@dataclass(frozen=True)
class ChosenDraw:
    """An assignment, the number of its draw, and its largest t in absolute value.

    See "Assignment" in docs/methods.md.
    """

    treated: Bools
    number: int
    largest_t: float


def redraw(
    stream: np.random.PCG64, stratum: Ints, x: Floats, alpha: float, most: int
) -> ChosenDraw:
    """Draw until no column differs at level `alpha`.

    See "Assignment" in docs/methods.md.
    """
    bar = critical_value(alpha, len(x) - 2, two_sided=True)
    for done in range(0, most, _BATCH):
        treated = draw(stream, stratum, min(_BATCH, most - done))
        largest = np.abs(t_statistics(treated, x)).max(axis=1)
        if (largest < bar).any():
            i = int(np.argmax(largest < bar))
            return ChosenDraw(treated[i], done + i + 1, float(largest[i]))
    raise DesignError(
        f"None of {most:,} draws left every variable with p above {alpha:g}. Lower alpha, balance "
        "on fewer variables, raise n_draws, or use method='minmax'."
    )


def minmax(stream: np.random.PCG64, stratum: Ints, x: Floats, n_draws: int) -> ChosenDraw:
    """Keep the draw whose largest t is smallest.

    See "Assignment" in docs/methods.md.
    """
    best = ChosenDraw(np.empty(0, dtype=bool), 0, np.inf)
    for done in range(0, n_draws, _BATCH):
        treated = draw(stream, stratum, min(_BATCH, n_draws - done))
        # Rounded, so that the first of equal draws wins on every machine.
        largest = np.round(np.abs(t_statistics(treated, x)).max(axis=1), 9)
        i = int(np.argmin(largest))
        if largest[i] < best.largest_t:
            best = ChosenDraw(treated[i], done + i + 1, float(largest[i]))
    return best


def deal(stream: np.random.PCG64, stratum: Ints, n_places: int) -> Ints:
    """Shuffle each stratum, and deal its clusters to the places 0, 1, 2 and so on in turn.

    See "Assignment" in docs/methods.md.
    """
    order = np.lexsort((stream.random_raw(len(stratum)), stratum))
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) % n_places
    return place


def deal_unevenly(stream: np.random.PCG64, stratum: Ints, n_places: int) -> Ints:
    """Deal as `deal` does, to places in a random order, so that any may get those left over.

    See "Assignment" in docs/methods.md.
    """
    places = deal(stream, stratum, n_places)
    return np.argsort(stream.random_raw(n_places), kind="stable")[places]
