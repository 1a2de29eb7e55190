"""Matched sets of weighted clusters, and the contrast within each."""

from dataclasses import dataclass

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Floats, Ints
from pairclust.estimators.refits.jackknife import JackknifeUnits


@tagged("Strata")
@dataclass(frozen=True)
class Strata:
    """In a trial with a large stratum: each cluster's unit of the jackknife, and each unit's group.

    In a subgroup, both are as in the whole trial.

    See "Strata" in docs/methods.md.
    """

    unit: Ints
    group: Ints

    @classmethod
    def of(cls, stratum: Ints, arm: Array, by_cluster: bool = False) -> "Strata | None":
        """Divide each stratum that has two clusters in all its arms, or `by_cluster` in any.

        Return None if there is no such stratum.
        """
        k = max(2, int(arm.max(initial=0)) + 1)
        cell = k * stratum + arm
        counts = np.bincount(cell, minlength=k * stratum.max(initial=0) + k).reshape(-1, k)
        several = (counts >= 2).sum(axis=1)
        large = (several > 0 if by_cluster else (several >= 2) & (counts != 1).all(axis=1))[stratum]
        if not large.any():
            return None
        starts = large | (np.diff(stratum, prepend=-1) > 0)
        group = np.where(large, cell, -1)[starts]
        return cls(np.cumsum(starts) - 1, np.unique(group, return_inverse=True)[1])

    def take(self, places: Ints) -> "Strata":
        """Keep some clusters, and all the units."""
        return Strata(self.unit[places], self.group)


@tagged("Sets")
@dataclass(frozen=True)
class Sets:
    """Clusters sorted by matched set or stratum, with their arms and weights u_g.

    `chances` are those of treatment, where the sets had more clusters than these.

    See "Average effect" in docs/methods.md.
    """

    pair: Ints
    treated: Bools
    weight: Floats
    strata: Strata | None = None
    chances: Floats | None = None

    @property
    def m(self) -> int:
        """The number of sets."""
        return int(self.pair[-1]) + 1

    @property
    def units(self) -> JackknifeUnits:
        """What the jackknife leaves out."""
        if self.strata is None:
            return JackknifeUnits.of_sets(self.pair)
        return JackknifeUnits(self.strata.unit, self.strata.group)

    def total(self, values: Floats) -> Floats:
        """Sum cluster values, with any trailing axes, by set."""
        if values.ndim == 1:
            return np.bincount(self.pair, values)
        return np.add.reduceat(values, np.searchsorted(self.pair, np.arange(self.m)), axis=0)

    def share(self) -> Floats:
        """Return each cluster's share of the weight of its arm in its set."""
        cell = 2 * self.pair + self.treated
        return self.weight / np.bincount(cell, self.weight)[cell]

    def signed_share(self) -> Floats:
        """Return each cluster's coefficient in the difference of its set."""
        return np.where(self.treated, 1.0, -1.0) * self.share()

    def chance(self) -> Floats:
        """Return each cluster's chance of being treated; a lost arm counts as one cluster."""
        if self.chances is not None:
            return self.chances
        control, treated = np.maximum(self.arm_totals(np.ones(len(self.pair))), 1)
        return (treated / (control + treated))[self.pair]

    def inverse_weight(self) -> Floats:
        """Return each cluster's weight over the chance of the arm that it got."""
        chance = self.chance()
        return self.weight / np.where(self.treated, chance, 1 - chance)

    def share_of_arm(self) -> Floats:
        """Return each cluster's share of its whole arm's inverse-probability weight."""
        weight = self.inverse_weight()
        return weight / np.bincount(self.treated, weight)[self.treated.astype(int)]

    def arm_totals(self, values: Floats) -> tuple[Floats, Floats]:
        """Sum cluster values over the control and the treated arm of each set."""
        totals = np.bincount(2 * self.pair + self.treated, values, 2 * self.m)
        return totals[0::2], totals[1::2]

    def arm_means(self, values: Floats) -> tuple[Floats, Floats]:
        """Average cluster values over the control and the treated arm of each set."""
        return self.arm_totals(self.share() * values)

    def difference(self, values: Floats) -> Floats:
        """Return D_k, treated minus control, for cluster values with any trailing axes."""
        return self.total((values.T * self.signed_share()).T)

    def difference_variance(self, variances: Floats) -> Floats:
        """Return the sampling variance of D_k from those of the cluster means."""
        return self.total(self.share() ** 2 * variances)

    def pair_weights(self, harmonic: bool = False) -> Floats:
        """Return a_k, the weights of the sets, which sum to one."""
        control, treated = self.arm_totals(self.weight)
        weight = control * treated / (control + treated) if harmonic else control + treated
        return weight / weight.sum()
