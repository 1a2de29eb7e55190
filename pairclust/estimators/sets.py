"""Matched sets of weighted clusters, and the contrast within each."""

from dataclasses import dataclass

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.jackknife import JackknifeUnits


@tagged("Sets")
@dataclass(frozen=True)
class Sets:
    """Clusters sorted by matched set, with their arms and weights u_g."""

    pair: Ints
    treated: Bools
    weight: Floats

    @property
    def m(self) -> int:
        """The number of sets."""
        return int(self.pair[-1]) + 1

    @property
    def units(self) -> JackknifeUnits:
        """What the jackknife leaves out."""
        return JackknifeUnits(self.pair)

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
        control, treated = np.maximum(self.arm_totals(np.ones(len(self.pair))), 1)
        return (treated / (control + treated))[self.pair]

    def inverse_weight(self) -> Floats:
        """Return each cluster's weight over the chance of the arm that it got."""
        chance = self.chance()
        return self.weight / np.where(self.treated, chance, 1 - chance)

    def with_lost_arms(self) -> tuple["Sets", Ints]:
        """Give each set that lacks an arm a cluster of weight zero in it, as `chance` does.

        Also return where those were put in, as ``np.insert`` takes it.
        """
        control, treated = self.arm_totals(np.ones(len(self.pair)))
        lacking = np.flatnonzero((control == 0) | (treated == 0))
        places = np.searchsorted(self.pair, lacking)
        whole = Sets(
            np.insert(self.pair, places, lacking),
            np.insert(self.treated, places, treated[lacking] == 0),
            np.insert(self.weight, places, 0),
        )
        return whole, places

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
