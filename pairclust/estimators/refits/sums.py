"""Weighted sums of powers of the covariates over the rows of every refit, without a pass for each.

A refit's sum is the whole trial's, with more of one group and without one unit. They are what a
Taylor expansion of an estimating equation needs. See "Refits of a GLM" in docs/methods.md.
"""

from itertools import pairwise

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.refits.jackknife import JackknifeUnits

_BLOCK = 4096


def _third_moments(x: Floats, weight: Floats, rows: Ints) -> Floats:
    """Sum w x_i x_j x_k over some rows. Only those with i <= j <= k are worked out."""
    q = len(x)
    moments = np.zeros((q, q, q))
    for at in range(0, len(rows), _BLOCK):
        places = rows[at : at + _BLOCK]
        block, own = x[:, places[0] : places[-1] + 1], weight[places]
        if block.shape[1] > len(places):
            block = x.take(places, axis=1)
        weighted = block * own
        for j in range(q):
            # The middle factor multiplies the side that has fewer columns.
            if 2 * j < q:
                moments[: j + 1, j, j:] += (weighted[: j + 1] * block[j]) @ block[j:].T
            else:
                moments[: j + 1, j, j:] += weighted[: j + 1] @ (block[j:] * block[j]).T
    return moments[tuple(np.sort(np.indices(moments.shape), axis=0))]


class RefitSums:
    """Sums over the rows, which are sorted by `unit`. The first row of `x` is the constant.

    With `sets`, the set of each row, every set has an intercept of its own. The constant is then
    that of the set which a refit takes a cluster from, and is 0 in all other rows.

    See "Refits of a GLM" in docs/methods.md.
    """

    def __init__(
        self, units: JackknifeUnits, unit: Ints, x: Floats, sets: Ints | None = None
    ) -> None:
        self.units, self.x = units, x
        edges = np.searchsorted(unit, np.arange(units.n + 1)).tolist()
        self.spans = [slice(start, stop) for start, stop in pairwise(edges)]
        self.group = units.group[unit]
        self.raised = 1 / units.shrinkage if units.grouped else np.ones(1)
        # For each group, the set that its units divide, or -1.
        self.divides: Ints | None = None
        if sets is not None:
            self.divides = np.full(len(units.sizes), -1)
            shared = np.flatnonzero((np.diff(sets) == 0) & (np.diff(unit) > 0))
            divided = np.isin(sets, sets[shared])
            self.divides[self.group[divided]] = sets[divided]

    @property
    def without_constant(self) -> Bools:
        """Which refits move no intercept, since they leave out a whole set."""
        if self.divides is None:
            return np.zeros(self.units.n, dtype=bool)
        return self.divides[self.units.group] < 0

    def _before_removal(self, of_groups: Floats) -> Floats:
        """Return, for each group, the sums of its refits before their own unit is taken out."""
        whole = of_groups.sum(axis=0)
        sums = whole + (of_groups.T * (self.raised - 1)).T
        if self.divides is None:
            return sums
        of_sets = np.zeros((self.divides.max() + 2, *whole.shape))
        np.add.at(of_sets, self.divides, of_groups)
        has_constant = (np.indices(whole.shape) == 0).any(axis=0)
        return sums - (whole - of_sets[self.divides]) * has_constant

    def _refits(self, of_units: Floats) -> Floats:
        group = self.units.group
        sums = self._before_removal(self.units.by_group(of_units))[group]
        sums -= (of_units.T * self.raised[group]).T
        has_constant = (np.indices(sums.shape[1:]) == 0).any(axis=0)
        sums[self.without_constant] *= ~has_constant
        return sums

    def first(self, weight: Floats) -> Floats:
        """Return each refit's sum of w x."""
        return self._refits(np.array([self.x[:, own] @ weight[own] for own in self.spans]))

    def second(self, weight: Floats) -> Floats:
        """Return each refit's sum of w x x'."""
        x = self.x
        return self._refits(np.array([(x[:, s] * weight[s]) @ x[:, s].T for s in self.spans]))

    def third(self, weight: Floats, a: Floats, b: Floats) -> Floats:
        """Return each refit's sum of w x (x'a) (x'b), with its own row of `a` and of `b`."""
        used = np.flatnonzero(weight != 0)
        if len(self.raised) > 1:
            used = used[np.argsort(self.group[used], kind="stable")]
        ends = np.searchsorted(self.group[used], np.arange(1, len(self.raised)))
        of_groups = [_third_moments(self.x, weight, own) for own in np.split(used, ends)]
        moments = self._before_removal(np.array(of_groups))
        sums = np.empty(a.shape)
        for k, (own, h) in enumerate(zip(self.spans, self.units.group.tolist(), strict=True)):
            x = self.x[:, own]
            removed = x @ (weight[own] * (a[k] @ x) * (b[k] @ x))
            sums[k] = moments[h] @ a[k] @ b[k] - self.raised[h] * removed
        sums[self.without_constant, 0] = 0
        return sums
