"""What each set adds to a statistic under its assignments, and the sums of those terms."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pairclust._typing import Floats, Ints

_BLOCK = 4096


@dataclass(frozen=True)
class Terms:
    """What each set adds to a statistic under each of its assignments.

    See "Randomization test" in docs/methods.md.

    Attributes
    ----------
    values : ndarray, shape (total options, d)
        The options of the first set, then of the second, and so on. The observed one leads.
    options : ndarray, shape (m,)
        The number of assignments of each set.
    drawn : bool
        Whether the last set stands for all that are not listed, with one option for each draw.
    """

    values: Floats
    options: Ints
    drawn: bool = False

    @property
    def starts(self) -> Ints:
        """Where each set's options begin."""
        return np.cumsum(self.options) - self.options

    @property
    def size(self) -> int:
        """The number of assignments of the trial."""
        return math.prod(self.options.tolist())

    @property
    def log2_size(self) -> float:
        """The base-2 logarithm of the number of assignments of the trial."""
        return float(np.log2(self.options).sum())

    @property
    def observed(self) -> Floats:
        """The sum under the assignment that happened."""
        return self.values[self.starts].sum(axis=0)

    @property
    def magnitude(self) -> Floats:
        """The largest that a sum could be, which sets the scale of its rounding."""
        return np.maximum.reduceat(np.abs(self.values), self.starts).sum(axis=0)

    def mixed(self, mix: Floats) -> "Terms":
        """Return the terms of the one statistic that weights the columns by `mix`."""
        return Terms((self.values @ mix)[:, None], self.options, self.drawn)

    def with_drawn(self, sums: Floats) -> "Terms":
        """Add the large strata's sums: the observed one, and then one for each draw."""
        return Terms(np.vstack([self.values, sums]), np.append(self.options, len(sums)), True)

    def spread(self) -> Floats:
        """Return the standard deviation of the sum under reassignment."""
        return np.sqrt(sum(part.var(axis=0) for part in self.by_set()))

    def by_set(self) -> list[Floats]:
        """Split the values by set."""
        return np.split(self.values, self.starts[1:])

    def groups(self) -> tuple[list[Floats], list[Floats]]:
        """Split the sets into two groups with about as many assignments."""
        groups: tuple[list[Floats], list[Floats]] = ([], [])
        sizes = [1, 1]
        for part in sorted(self.by_set(), key=len, reverse=True):
            side = int(sizes[1] < sizes[0])
            groups[side].append(part)
            sizes[side] *= len(part)
        # A trial of one stratum leaves the second group with only a zero to add.
        return groups[0], groups[1] or [np.zeros_like(self.values[:1])]

    def halves(self) -> tuple[Floats, Floats]:
        """Enumerate the sums of each group."""
        first, second = self.groups()
        return all_sums(first), all_sums(second)

    def enumerate(self) -> Iterator[Floats]:
        """Yield the sum under every assignment, in batches."""
        first, second = self.halves()
        for part in np.array_split(first, math.ceil(len(first) * len(second) / 2**16)):
            yield all_sums([part, second])

    def sample(self, n_draws: int, rng: np.random.Generator, key: Floats) -> Floats:
        """Return the sums under random assignments.

        Sets and options are drawn in the order of `key`, the values under the null hypothesis,
        so that neither labels nor units can change a draw.
        """
        if self.drawn:
            last = self.starts[-1]
            listed = Terms(self.values[:last], self.options[:-1])
            return self.values[last + 1 :] + (
                listed.sample(n_draws, rng, key[:last]) if last else 0
            )
        owner = np.repeat(np.arange(len(self.options)), self.options)
        key = np.round(key / np.maximum(np.abs(key).max(axis=0), np.finfo(float).tiny), 7)
        order = np.lexsort((*key.T[::-1], owner))
        parts = np.split(self.values[order], self.starts[1:])
        rank = np.lexsort((*key[order][self.starts].T[::-1], self.options))
        total = np.zeros((n_draws, self.values.shape[1]))
        block: list[Floats] = []
        size = 1
        for position, k in enumerate(rank, 1):
            block.append(parts[k])
            size *= len(parts[k])
            # One draw from a table of sums stands for a dozen coin flips.
            if position == len(rank) or size * len(parts[rank[position]]) > _BLOCK:
                total += all_sums(block).take(rng.integers(size, size=n_draws), axis=0)
                block, size = [], 1
        return total


def all_sums(parts: list[Floats]) -> Floats:
    """Add one row of each part, in every way.

    See "Randomization test" in docs/methods.md.
    """
    sums = parts[0]
    for part in parts[1:]:
        sums = (part[:, None] + sums).reshape(-1, sums.shape[1])
    return sums
