"""The assignments that a matched design could have had, and sums over them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from pairclust._tags import tagged
from pairclust._typing import Floats, Ints
from pairclust.estimators.draws import ALWAYS_LISTED, Draws, drawn_contrasts
from pairclust.estimators.sets import Sets

_BLOCK = 4096


@dataclass(frozen=True)
class Terms:
    """What each set adds to a statistic under each of its assignments.

    Attributes
    ----------
    values : ndarray, shape (total options, d)
        The options of the first set, then of the second, and so on. The observed one leads.
    options : ndarray, shape (m,)
        The number of assignments of each set.
    drawn : bool
        Whether the last set stands for all the large strata, with one option for each draw.
    """

    values: Floats
    options: Ints
    drawn: bool = False

    @property
    def starts(self) -> Ints:
        """Where each set's options begin."""
        return np.cumsum(self.options) - self.options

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
    """Add one row of each part, in every way."""
    sums = parts[0]
    for part in parts[1:]:
        sums = (part[:, None] + sums).reshape(-1, sums.shape[1])
    return sums


@dataclass(frozen=True)
class AssignmentCount:
    """The base-2 logarithm of the number of assignments, and whether a large stratum adds to it.

    They are `listable` unless one stratum's own are too many to hold.
    """

    log2: float
    large: bool = False
    listable: bool = True

    @classmethod
    def of(cls, sets: Ints, arms: Ints) -> "AssignmentCount":
        """Count the orders of the arms within the sets."""
        width = arms.max() + 1
        counts = np.bincount(sets * width + arms, minlength=(sets.max() + 1) * width)
        counts = counts.reshape(-1, width)
        sizes = counts.sum(axis=1)
        each = (special.gammaln(sizes + 1) - special.gammaln(counts + 1).sum(axis=1)) / np.log(2)
        large = sizes > ALWAYS_LISTED
        listable = (each[large] + np.log2(sizes[large]) <= 22).all()
        return cls(float(each.sum()), bool(large.any()), bool(listable))


def reassigned_differences(
    sets: Sets, values: Floats, inverse: bool = False
) -> tuple[Terms, Floats]:
    """Return each set's difference of cluster `values` under each assignment.

    The number treated in a set stays as observed. The second result is each option's harmonic
    weight. Clusters of weight zero are absent, and an option that leaves an arm empty adds zero.
    With `inverse`, the difference is of the arms' totals, each over the chance of its arm.
    """
    size = np.bincount(sets.pair)
    n_treated = np.bincount(sets.pair[sets.treated], minlength=sets.m)
    # Treated clusters first, so that the first combination is the observed one.
    order = np.lexsort((~sets.treated, sets.pair))
    first = np.cumsum(size) - size
    kinds, kind = np.unique(size * (size.max() + 1) + n_treated, return_inverse=True)
    shapes = [divmod(int(code), int(size.max()) + 1) for code in kinds]
    options = np.array([math.comb(n, t) for n, t in shapes])[kind]
    starts = np.cumsum(options) - options
    differences = np.empty((options.sum(), values.shape[1]))
    harmonic = np.empty(options.sum())
    for j, (n, t) in enumerate(shapes):
        members = order[first[kind == j, None] + np.arange(n)]
        chosen = np.array(list(combinations(range(n), t)), dtype=np.intp)
        arm = np.zeros((len(chosen), n), dtype=bool)
        np.put_along_axis(arm, chosen, True, axis=1)
        weight = sets.weight[members][:, None, :]
        treated, control = weight * arm, weight * ~arm
        u1 = treated.sum(axis=2, keepdims=True)
        u0 = control.sum(axis=2, keepdims=True)
        both = (u1 > 0) & (u0 > 0)
        if inverse:
            signed = treated * n / t - control * n / (n - t)
        else:
            signed = both * (treated / np.where(both, u1, 1) - control / np.where(both, u0, 1))
        where = starts[kind == j, None] + np.arange(len(arm))
        differences[where] = signed @ values[members]
        harmonic[where] = (u1 * u0 / np.where(both, u1 + u0, 1))[..., 0]
    return Terms(differences, options), harmonic


@tagged("Statistic")
@dataclass(frozen=True)
class Statistic:
    """A weighted mean of pair differences, ready to be reassigned.

    Under an effect t, the first column of `values` less t times the second is what each cluster
    would show in either arm. `weights` is None for harmonic weights, which move with the
    assignment. `resolution` is the rounding error of a cluster's value. With `inverse`, the
    clusters count by the inverse chance of their arm, in place of the sets by their `weights`.
    """

    sets: Sets
    values: Floats
    weights: Floats | None
    resolution: float
    inverse: bool = False

    def _differences(self, values: Floats) -> tuple[Terms, Floats]:
        terms, harmonic = reassigned_differences(self.sets, values)
        if self.weights is None:
            return terms, harmonic / harmonic[terms.starts].sum()
        return terms, np.repeat(self.weights, terms.options)

    def count(self) -> AssignmentCount:
        """Count the assignments, without listing any."""
        sets = self.sets.with_lost_arms()[0] if self.inverse else self.sets
        return AssignmentCount.of(sets.pair, sets.treated.astype(np.intp))

    def terms(self, draws: Draws | None = None) -> Terms:
        """Return A_k and B_k for each assignment of each set, or for `draws` of large strata."""
        if not self.inverse:
            terms, weights = self._differences(self.values)
            return Terms(terms.values * weights[:, None], terms.options)
        sets, places = self.sets.with_lost_arms()
        values = np.insert(self.values, places, 0, axis=0) / sets.weight.sum()
        sizes = np.bincount(sets.pair)
        small = (sizes <= ALWAYS_LISTED)[sets.pair]
        if draws is None or small.all():
            return reassigned_differences(sets, values, inverse=True)[0]
        terms = Terms(values[:0], sizes[:0])
        if small.any():
            pair = np.unique(sets.pair[small], return_inverse=True)[1]
            listed = Sets(pair, sets.treated[small], sets.weight[small])
            terms = reassigned_differences(listed, values[small], inverse=True)[0]
        members = np.split(np.arange(len(small)), np.cumsum(sizes))
        large = [own for own in members if len(own) > ALWAYS_LISTED]
        totals, arms = values * sets.weight[:, None], np.ones(values.shape[1], dtype=int)
        return terms.with_drawn(drawn_contrasts(large, 1 * sets.treated, totals, arms, draws))

    def adjusted(self, covariates: Floats) -> "Statistic":
        """Take out what differences in covariates explain, without an intercept.

        The slopes are fitted over all assignments of each set, so they do not depend on the one
        that happened and the test stays exact. For pairs this is the fit to the observed ones.
        """
        covariates = covariates - covariates.mean(axis=0)
        terms, weights = self._differences(np.column_stack([self.values, covariates]))
        rows = terms.values * np.sqrt(weights / np.repeat(terms.options, terms.options))[:, None]
        scale = np.abs(rows[:, 2:]).max(axis=0)
        slopes = np.linalg.lstsq(rows[:, 2:] / scale, rows[:, :2], rcond=None)[0]
        residuals = self.values - (covariates / scale) @ slopes
        return Statistic(self.sets, residuals, self.weights, self.resolution)

    def of_hajek(self) -> "Statistic":
        """Return the statistic of Hajek's estimate, with the values centred on the whole trial."""
        centred = self.values - np.average(self.values, axis=0, weights=self.sets.weight)
        return Statistic(self.sets, centred, self.weights, self.resolution, inverse=True)
