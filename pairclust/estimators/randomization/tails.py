"""The share of all assignments whose sum reaches a bar, without listing them."""

from dataclasses import dataclass

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.randomization.terms import Terms, all_sums

_NODES = np.arange(400) + 0.5


def exact_tail(terms: Terms, mix: Floats, bars: Floats) -> Floats:
    """Return the share of sums of ``terms.values @ mix`` at or above each bar.

    See "Randomization test" in docs/methods.md.
    """
    first, second = (np.sort(half[:, 0]) for half in terms.mixed(mix).halves())
    below = np.array([np.searchsorted(first, bar - second[::-1]).sum() for bar in bars])
    total = len(first) * len(second)
    return (total - below) / total


def smooth_tail(terms: Terms, mix: Floats, bars: Floats) -> Floats:
    """Approximate `exact_tail` by inverting the characteristic function (Davies 1973).

    The result is NaN where the sums lie on a lattice, or are otherwise too lumpy for it.

    See "Randomization test" in docs/methods.md.
    """
    mixed = terms.mixed(mix)
    u = _NODES * np.pi / (max(mixed.magnitude[0], np.abs(bars).max()) or 1.0) / 1.01
    waves = np.exp(1j * np.outer(mixed.values, u))
    function = (np.add.reduceat(waves, terms.starts) / terms.options[:, None]).prod(axis=0)
    if np.abs(function[len(u) // 8 :]).max() > 0.02:
        return np.full(len(bars), np.nan)
    return 0.5 + (function * np.exp(-1j * np.outer(bars, u))).imag @ (1 / (np.pi * _NODES))


def _mask(n: int) -> int:
    return 2 ** (n - 1).bit_length() - 1


def _sorted_with_positions(sums: Floats) -> Floats:
    """Sort sums with each one's position in its last bits, which costs far less than argsort."""
    bits = sums.view(np.int64) & ~_mask(len(sums)) | np.arange(len(sums))
    return np.sort(bits.view(float))


def _pick(parts: list[Floats], keys: Floats) -> Floats:
    """Return the rows of ``all_sums(parts)`` whose positions the keys carry."""
    zero = [np.zeros_like(parts[0][:1])]
    low, high = all_sums(zero + parts[: len(parts) // 2]), all_sums(parts[len(parts) // 2 :])
    i, j = np.divmod(keys.view(np.int64) & _mask(len(low) * len(high)), len(low))
    return high.take(i, axis=0) + low.take(j, axis=0)


@dataclass(frozen=True)
class Window:
    """The assignments whose sums lie near some bars, and the number safely above each bar.

    See "Randomization test" in docs/methods.md.
    """

    near: list[Floats]
    above: list[int]
    total: int

    @classmethod
    def of(cls, terms: Terms, mix: Floats, bars: Floats, margin: float) -> "Window | None":
        """List the sums within `margin` of each bar; None if there are too many."""
        first, second = (_sorted_with_positions(half[:, 0]) for half in terms.mixed(mix).halves())
        margin += (
            8
            * max(len(first), len(second))
            * np.finfo(float).eps
            * float(terms.magnitude @ np.abs(mix))
        )
        total = len(first) * len(second)
        near = []
        above = []
        for bar in bars:
            start, stop = (
                np.searchsorted(first, edge - second[::-1]) for edge in (bar - margin, bar + margin)
            )
            own = np.flatnonzero(stop > start)
            counts = stop[own] - start[own]
            if counts.sum() > 4 * (len(first) + len(second)):
                return None
            i = np.arange(counts.sum()) + np.repeat(stop[own] - np.cumsum(counts), counts)
            chosen = (first[i], np.repeat(second[::-1][own], counts))
            near.append(np.add(*map(_pick, terms.groups(), chosen)))
            above.append(total - int(stop.sum()))
        return cls(near, above, total)

    def tail(self, terms: Terms, mix: Floats, bars: Floats) -> Floats:
        """Return `exact_tail`, for a mix and bars that have moved by less than the margin."""
        hits = [np.count_nonzero(n @ mix >= bar) for n, bar in zip(self.near, bars, strict=True)]
        return (np.array(self.above) + hits) / self.total
