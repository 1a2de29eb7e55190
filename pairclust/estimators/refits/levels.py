"""The strata's levels, each taken from the other clusters of its stratum.

An arm's level is then a weighted sum of the clusters' mean residuals, and this gives the weights,
in the whole trial and in each refit. See "The strata's levels" in docs/methods.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.sets import Sets


def _by_level(level: Ints, values: Floats) -> Floats:
    totals = np.zeros((level.max() + 1, values.shape[1]))
    np.add.at(totals, level, values)
    return totals


def about_levels(level: Ints, weight: Floats, values: Floats) -> Floats:
    """Measure columns of cluster values from the weighted mean of their level.

    See "The strata's levels" in docs/methods.md.
    """
    means = _by_level(level, values * weight[:, None]) / np.bincount(level, weight)[:, None]
    return values - means[level]


@dataclass(frozen=True)
class StrataLevels:
    """Some clusters, of which those in a stratum with its `own` level are marked.

    Weights have three columns. The first two are each arm's, for the clusters' mean residuals. The
    last is for their mean predictions.

    See "The strata's levels" in docs/methods.md.
    """

    sets: Sets
    own: Bools

    @cached_property
    def level(self) -> Ints:
        """The number of each cluster's level. The strata without their own share one."""
        return np.unique(np.where(self.own, self.sets.pair, -1), return_inverse=True)[1]

    @cached_property
    def units(self) -> JackknifeUnits:
        """The jackknife's units. Those with their own level are scored about the estimate."""
        units = self.sets.units
        return replace(units, about_estimate=units.by_group(units.total(1.0 * self.own)) > 0)

    @cached_property
    def cluster_of(self) -> Ints:
        """For each unit, its cluster if that has its own level, and else -1."""
        found = np.full(self.units.n, -1)
        found[self.units.of_cluster[self.own]] = np.flatnonzero(self.own)
        return found

    @cached_property
    def _cell(self) -> Ints:
        return 2 * self.sets.pair + self.sets.treated

    @cached_property
    def _n_others(self) -> Floats:
        """How many other clusters each has in its arm of its stratum."""
        return np.maximum(np.bincount(self._cell)[self._cell] - 1.0, 1)

    def _reweighted(self, factor: Floats | float) -> Floats:
        """Return the weights, where the clusters count by some factor."""
        sets, cell, own = self.sets, self._cell, self.own
        arms = sets.treated[:, None] == [False, True]
        inverse = arms * (sets.inverse_weight() * factor)[:, None]
        of_arms = inverse / inverse.sum(axis=0)
        of_trial = sets.weight * factor / np.sum(sets.weight * factor)
        # Each cluster hands what its arm's weight lacks of the trial's to those that give its
        # level.
        lacking = of_trial - of_arms.sum(axis=1)
        of_others = (np.bincount(cell, lacking)[cell] - lacking) / self._n_others
        of_other_arm = np.bincount(cell, of_trial, 2 * sets.m)[cell ^ 1] / (self._n_others + 1)
        weights = of_arms + arms * (own * (of_others + of_other_arm))[:, None]
        if (shared := of_trial * ~own).any():
            weights += np.outer(shared / shared.sum(), shared.sum() - ~own @ of_arms)
        return np.column_stack([weights, of_trial])

    @cached_property
    def weights(self) -> Floats:
        """The weights in the whole trial."""
        return self._reweighted(1.0)

    def without(self, unit: int) -> Floats:
        """Return the weights in the refit without a unit."""
        if (g := self.cluster_of[unit]) < 0:
            return self._reweighted(self.units.factors(unit)[self.units.of_cluster])
        return self.without_cluster(np.array(g), np.arange(len(self.own)))[1]

    def without_cluster(self, left_out: Ints, clusters: Ints) -> tuple[Floats, Floats]:
        """Return the factors and the weights of clusters, each in the refit without another.

        The one left out has its own level. The rest of its arm there stand in for its residual.
        """
        stays = clusters != left_out
        more = (self._cell[clusters] == self._cell[left_out]) / self._n_others[left_out]
        weights = self.weights[clusters]
        weights[:, :2] += more[:, None] * self.weights[left_out, :2]
        weights[~stays, :2] = 0
        return stays * (1 + more), weights

    def totals(self, columns: Floats) -> Floats:
        """Sum columns of cluster values by the weights: whole, and then without each unit."""
        totals = np.tile(self.weights.T @ columns, (1 + self.units.n, 1, 1))
        others = (_by_level(self._cell, columns)[self._cell] - columns) / self._n_others[:, None]
        moved = self.weights[:, :2, None] * (others - columns)[:, None]
        totals[1 + self.units.of_cluster[self.own], :2] += moved[self.own]
        for unit in np.flatnonzero(self.cluster_of < 0).tolist():
            totals[1 + unit] = self.without(unit).T @ columns
        return totals

    def change_in_means(self, values: Floats) -> Floats:
        """Return what the levels add to each arm's mean of some columns, in each refit too."""
        by_arm = (self.sets.treated[:, None] == [False, True]) * self.sets.inverse_weight()[:, None]
        sums = self.units.replicate_totals(by_arm[:, :, None] * values[:, None])
        return self.totals(values)[:, :2] - sums / self.units.replicate_totals(by_arm)[:, :, None]

    def loadings(self) -> Floats:
        """Return what each cluster counts for in the degrees of freedom."""
        return np.where(self.own, np.abs(self.weights[:, :2].sum(axis=1)), self.sets.share_of_arm())
