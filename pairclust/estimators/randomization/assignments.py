"""The assignments that a trial could have had, and a statistic's terms under them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import special

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.randomization.restrictions import Restriction
from pairclust.estimators.randomization.terms import Terms

# A Monte Carlo test lists a set's orders up to so many clusters and orders, and else shuffles it.
_MOST_CLUSTERS, _MOST_ORDERS = 12, 5040
_BLOCK = 2**20

# From the clusters of k sets, shape (k, n), and some orders of their arms, shape (o, n), this gives
# what each set adds to each column of a statistic under each order, shape (k, o, columns).
Columns = Callable[[Ints, Ints], Floats]


@dataclass(frozen=True)
class Draws:
    """How many assignments to draw, and with what.

    See "Randomization test" in docs/methods.md.
    """

    n: int
    rng: np.random.Generator


@dataclass(frozen=True)
class AssignmentCount:
    """The base-2 logarithm of the number of assignments, and whether a large set adds to it.

    See "Randomization test" in docs/methods.md.
    """

    log2: float
    large: bool = False
    why_unlisted: str = ""


def orders(arms: Ints) -> Ints:
    """List the distinct orders of a set's arms. The first has them in descending order.

    There are n! / (n_0! n_1! ...) of them, for n_a clusters in arm a and n = sum of n_a.
    """
    listed = np.full((1, len(arms)), -1, dtype=np.int8)
    for arm in np.unique(arms)[::-1]:
        n = int(np.count_nonzero(arms == arm))
        free = np.nonzero(listed < 0)[1].reshape(len(listed), -1)
        places = free[:, list(combinations(range(free.shape[1]), n))]
        listed = np.repeat(listed, places.shape[1], axis=0)
        np.put_along_axis(listed, places.reshape(-1, n), arm, axis=1)
    return listed


def _in_canonical_order(sets: Iterable[Ints], values: Floats) -> list[Ints]:
    """Sort clusters and sets by their values, so that labels and units change no draw."""
    key = np.round(values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny), 7)
    in_order = [members[np.lexsort(key[members].T[::-1])] for members in sets]
    return sorted(in_order, key=lambda members: (len(members), *key[members[0]]))


@dataclass(frozen=True)
class Assignments:
    """The set and the arm of each cluster that was randomized, in any order.

    The possible assignments are every order of the arms within each set, or else those of the
    `restriction`. The control is arm 0. Under a restriction, arm -1 is one that is not compared.
    The sets are `divided` where each is the part of a set that agrees in the other factors.

    See "Randomization test" in docs/methods.md.
    """

    pair: Ints
    arm: Ints
    restriction: Restriction | None = None
    divided: bool = False

    @cached_property
    def _counts(self) -> Ints:
        """The clusters of each arm in each set."""
        width = max(2, self.arm.max() + 1)
        cells = np.bincount(self.pair * width + self.arm, minlength=(self.pair.max() + 1) * width)
        return cells.reshape(-1, width)

    @cached_property
    def _log2_orders(self) -> Floats:
        counts = self._counts
        logs = special.gammaln(counts.sum(axis=1) + 1) - special.gammaln(counts + 1).sum(axis=1)
        return logs / np.log(2)

    @property
    def only_pairs(self) -> bool:
        """Whether every set has two clusters, which were assigned freely."""
        return self.restriction is None and bool((self._counts.sum(axis=1) == 2).all())

    @property
    def equal_arms(self) -> bool:
        """Whether, in every set, the arms that it has are of as many clusters."""
        compared = self.arm >= 0
        counts = Assignments(self.pair[compared], self.arm[compared])._counts
        return bool(((counts == 0) | (counts == counts.max(axis=1, keepdims=True))).all())

    def members(self) -> list[Ints]:
        """List the clusters of each set."""
        order = np.argsort(self.pair, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.pair))[:-1])

    def with_lost_arms(self) -> "Assignments":
        """Give each set that lacks one of two arms a last cluster, which stands for the lost."""
        if self.restriction is not None or self.divided:
            return self
        sets, arms = np.nonzero(self._counts == 0)
        return Assignments(np.append(self.pair, sets), np.append(self.arm, arms))

    def count(self) -> AssignmentCount:
        """Count the assignments, without listing any."""
        if self.restriction is not None:
            return AssignmentCount(self.restriction.log2_size, False, self.restriction.why_unlisted)
        sizes = self._counts.sum(axis=1)
        large = sizes > _MOST_CLUSTERS
        too_many = (self._log2_orders[large] + np.log2(sizes[large]) > 22).any()
        why = "one stratum has too many to list" if too_many else ""
        return AssignmentCount(float(self._log2_orders.sum()), bool(large.any()), why)

    def _listed(self, columns: Columns, chosen: Bools) -> Terms:
        """List the terms of the `chosen` sets. Those with the same arms share their orders."""
        sizes = self._counts.sum(axis=1)
        first = (np.cumsum(sizes) - sizes)[chosen]
        # With the arms in descending order, the first order is the observed one.
        clusters = np.lexsort((-self.arm, self.pair))
        counts = self._counts[chosen]
        kinds: dict[tuple[int, ...], list[int]] = {}
        for k, kind in enumerate(counts.tolist()):
            kinds.setdefault(tuple(kind), []).append(k)
        options = np.zeros(len(counts), dtype=int)
        found = []
        for kind, sets in kinds.items():
            members = clusters[first[sets, None] + np.arange(sum(kind))]
            found.append(columns(members, orders(self.arm[members[0]])))
            options[sets] = found[-1].shape[1]
        starts = np.cumsum(options) - options
        values = np.empty((options.sum(), found[0].shape[2]))
        for sets, terms in zip(kinds.values(), found, strict=True):
            values[starts[sets, None] + np.arange(terms.shape[1])] = terms
        return Terms(values, options)

    def shuffled(self, columns: Columns, sets: Iterable[Ints], draws: Draws, key: Floats) -> Floats:
        """Sum the terms of some sets: in row 0 as observed, and then under each of the `draws`.

        `key` has values of the clusters, in whose order they are shuffled.
        """
        sums: Floats | float = 0.0
        for members in _in_canonical_order(sets, key):
            own = self.arm[members]
            step = max(1, _BLOCK // len(own))
            blocks = []
            for start in range(0, 1 + draws.n, step):
                block = np.tile(np.sort(own), (min(step, 1 + draws.n - start), 1))
                draws.rng.permuted(block, axis=1, out=block)
                if start == 0:
                    block[0] = own
                blocks.append(columns(members[None], block)[0])
            sums = sums + np.vstack(blocks)
        return np.asarray(sums)

    def _under(self, columns: Columns, assignments: Ints) -> Floats:
        """Sum the terms of all sets, under each row of whole assignments."""
        sets = self.members()
        n_blocks = math.ceil(assignments.size / _BLOCK)
        return np.vstack(
            [
                sum(columns(members[None], block[:, members])[0] for members in sets)
                for block in np.array_split(assignments, min(n_blocks, len(assignments)))
            ]
        )

    def terms(self, columns: Columns, key: Floats, draws: Draws | None = None) -> Terms:
        """Return each set's terms under each of its assignments.

        With `draws`, the sets that have too many are `shuffled`. Under a restriction the sets are
        not assigned independently, so the whole trial is one.
        """
        if self.restriction is not None:
            if draws is None:
                sums = self._under(columns, self.restriction.every(self.arm))
            else:
                others = self.restriction.drawn(self.arm, draws.n, draws.rng)
                sums = self._under(columns, np.vstack([self.arm.astype(np.int8), others]))
            return Terms(sums, np.array([len(sums)]), draws is not None)
        small = self._counts.sum(axis=1) <= _MOST_CLUSTERS
        small &= self._log2_orders <= math.log2(_MOST_ORDERS) + 1e-9
        if draws is None or small.all():
            return self._listed(columns, np.ones_like(small))
        large = [members for k, members in enumerate(self.members()) if not small[k]]
        sums = self.shuffled(columns, large, draws, key)
        if not small.any():
            return Terms(sums, np.array([len(sums)]), True)
        return self._listed(columns, small).with_drawn(sums)
