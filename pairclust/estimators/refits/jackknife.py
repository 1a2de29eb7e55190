"""The units that the jackknife leaves out, one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.regression import df_of_mean


def _sum_by(index: Ints, values: Floats, n: int) -> Floats:
    """Sum values, with any trailing axes, into `n` places."""
    if values.ndim == 1:
        return np.bincount(index, values, n)
    if values.size < 3000:
        # In a small trial, making the sparse matrix would take longer than the sum.
        totals = np.zeros((n, *values.shape[1:]))
        np.add.at(totals, index, values)
        return totals
    rows = len(index)
    members = sparse.csc_matrix((np.ones(rows), index, np.arange(rows + 1)), (n, rows))
    return np.reshape(members @ values.reshape(rows, -1), (n, *values.shape[1:]))


def _along_rows(factors: Floats, values: Floats) -> Floats:
    return factors.reshape(-1, *[1] * (values.ndim - 1))


@dataclass(frozen=True)
class JackknifeUnits:
    """Each cluster's unit, numbered in the order of the clusters, and each unit's group.

    A unit is a matched set, or a cluster of a large stratum. A refit without a unit weights up the
    others of its group. A subgroup keeps the whole trial's units, so a unit may have no cluster.
    The refits of the groups `about_estimate` are measured from that, and not from their mean.

    See "Strata" in docs/methods.md.
    """

    of_cluster: Ints
    group: Ints
    about_estimate: Bools | None = None

    @classmethod
    def of_sets(cls, sets: Ints) -> "JackknifeUnits":
        """Make each matched set a unit, and all of them one group."""
        return cls(sets, np.zeros(sets[-1] + 1, dtype=int))

    @property
    def n(self) -> int:
        """The number of units."""
        return len(self.group)

    @cached_property
    def sizes(self) -> Ints:
        """The number of units in each group."""
        return np.bincount(self.group)

    @property
    def grouped(self) -> bool:
        """Whether there are several groups. To weight up the only one would change no estimate."""
        return len(self.sizes) > 1

    @property
    def most_df(self) -> int:
        """The degrees of freedom if all units weighed the same."""
        return int(np.maximum(self.sizes - 1, 1).sum())

    @cached_property
    def shrinkage(self) -> Floats:
        """For each group, (n - 1) / n; it is 1 for a group of one unit."""
        return np.maximum(self.sizes - 1, 1) / self.sizes

    def total(self, values: Floats) -> Floats:
        """Sum cluster values, with any trailing axes, by unit."""
        return _sum_by(self.of_cluster, values, self.n)

    def by_group(self, totals: Floats, run: slice = slice(None)) -> Floats:
        """Sum the totals of a run of units by group."""
        return _sum_by(self.group[run], totals, len(self.sizes))

    def removed(self, own: Floats, of_group: Floats, run: slice = slice(None)) -> Floats:
        """Return what each refit in a run takes from a total, from its unit's and group's parts."""
        factor = _along_rows(1 / self.shrinkage[self.group[run]], own)
        return factor * own - (factor - 1) * of_group

    def replicate_totals(self, values: Floats) -> Floats:
        """Sum cluster values: in row 0 over the whole trial, and then without each unit."""
        removed = totals = self.total(values)
        if self.grouped:
            removed = self.removed(totals, self.by_group(totals)[self.group])
        return totals.sum(axis=0) - np.concatenate([np.zeros_like(totals[:1]), removed])

    def factors(self, unit: int) -> Floats:
        """Return the factor on each unit's weight in the refit without one of them."""
        factors = np.ones(self.n)
        if self.grouped:
            factors[self.group == self.group[unit]] = 1 / self.shrinkage[self.group[unit]]
        factors[unit] = 0
        return factors

    def replicate_weights(self) -> Iterator[Floats]:
        """Yield, without each unit in turn, the factor on each cluster's weight."""
        for unit in range(self.n):
            yield self.factors(unit)[self.of_cluster]

    def scores(self, refits: Floats, estimate: Floats | float) -> Floats:
        """Turn the refits without each unit into scores, whose sum of squares is the variance."""
        gaps = refits - estimate
        means = self.by_group(gaps) / _along_rows(self.sizes * 1.0, gaps)
        means[self.sizes == 1] = 0
        if self.about_estimate is not None:
            means[self.about_estimate] = 0
        return _along_rows(np.sqrt(self.shrinkage[self.group]), gaps) * (means[self.group] - gaps)

    def variance(self, batches: Iterator[Floats], estimate: Floats) -> Floats:
        """Return the sum of the squared scores, from refits that come a few at a time."""
        last = np.zeros(len(self.sizes), dtype=int)
        last[self.group] = np.arange(self.n)
        variance = np.zeros_like(estimate)
        unfinished: dict[int, Floats] = {}
        seen = 0
        for refits in batches:
            groups = self.group[seen : seen + len(refits)]
            seen += len(refits)
            for h in np.unique(groups).tolist():
                gaps = refits[groups == h] - estimate
                variance += self.shrinkage[h] * np.square(gaps).sum(axis=0)
                total = unfinished.pop(h, 0) + gaps.sum(axis=0)
                if last[h] >= seen:
                    unfinished[h] = total
                elif self.sizes[h] > 1:
                    variance -= self.shrinkage[h] * total**2 / self.sizes[h]
        return np.maximum(variance, 0)

    def df(self, loadings: Floats, df_used: float = 0.0) -> float:
        """Return the df of an estimate to which the clusters add with these weights."""
        weights = self.total(loadings)
        if not self.grouped:
            return df_of_mean(weights / weights.sum()) * (1 - df_used / self.most_df)
        variances = self.by_group(self.total(loadings**2))
        dfs = np.ones(len(self.sizes))
        members = np.split(weights[np.argsort(self.group, kind="stable")], self.sizes.cumsum())
        for h in np.flatnonzero(self.by_group(1.0 * (weights > 0)) > 2):
            own = members[h][members[h] > 0]
            dfs[h] = df_of_mean(own / own.sum())
        # Satterthwaite's approximation, over the groups.
        df = variances.sum() ** 2 / np.sum(variances**2 / dfs)
        return float(df * (1 - df_used / self.most_df))
