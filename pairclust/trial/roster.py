"""The clusters that a fit has, with their sets and arms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pairclust._nouns import say
from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Floats, Ints
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.sets import Sets, Strata
from pairclust.exceptions import named, show
from pairclust.trial.randomization import Randomization


@tagged("Roster")
@dataclass(frozen=True)
class Roster:
    """The clusters that a fit has, sorted by matched set or stratum.

    Attributes
    ----------
    label : ndarray or None
        None where no cluster column was given, and each arm of a pair is a cluster.
    arm : ndarray or None
        With several arms, their numbers from 0 for the control. All the others are `treated`.
    randomization, places
        The trial's record, and where these clusters stand in it.
    compared_arm : int or None
        Where one of several arms is set against the control, its number in the record.
    whole : tuple of ndarray
        For a subgroup, the places of the whole fit's clusters. With several arms, those of each
        arm's comparison follow.
    by_cluster : bool
        Whether the jackknife divides every stratum that has two clusters in one arm.
    arms_apart : bool
        Whether the jackknife tells several treated arms apart, for a fit of them all at once.
    """

    pair: Ints
    treated: Bools
    label: Array | None
    pair_labels: Array
    arm: Ints | None
    stratified: bool
    randomization: Randomization
    places: Ints
    compared_arm: int | None = None
    whole: tuple[Ints, ...] = ()
    by_cluster: bool = False
    arms_apart: bool = False

    @classmethod
    def of(
        cls,
        pair: Ints,
        treated: Bools,
        label: Array | None,
        pair_labels: Array,
        arm: Ints | None = None,
        stratified: bool = False,
        labelled_by: str = "",
    ) -> "Roster":
        """Make the roster of all the clusters that are known, and with it the record."""
        arms = 1 * treated if arm is None else arm
        record = Randomization(pair, arms, label, pair_labels, labelled_by)
        return cls(pair, treated, label, pair_labels, arm, stratified, record, np.arange(len(pair)))

    def __len__(self) -> int:
        return len(self.pair)

    @property
    def n_pairs(self) -> int:
        """The number of matched sets."""
        return len(self.pair_labels)

    @property
    def arms(self) -> Ints:
        """The number of each cluster's arm, however many there are."""
        return self.treated.astype(np.intp) if self.arm is None else self.arm

    @property
    def complete(self) -> Bools:
        """Which sets have both a control and a treated cluster."""
        return np.asarray(self.by_arm(np.ones(len(self))).min(axis=1) > 0)

    @property
    def noun(self) -> str:
        """What a message calls a set."""
        return "stratum" if self.stratified else "pair"

    @cached_property
    def arms_in_record(self) -> Ints:
        """The arms of the record's clusters as this fit numbers them; -1 for one that it lacks."""
        arm = self.randomization.arm
        if self.compared_arm is None:
            return arm
        return np.select([arm == 0, arm == self.compared_arm], [0, 1], -1)

    @cached_property
    def randomized(self) -> Ints:
        """The places of the clusters that give this fit its chances, units and assignments.

        A subgroup has those of the whole fit. A fit whose sets all have both arms has its own
        clusters. One that keeps a set without both has every cluster of its sets.
        """
        fitted = self.whole[0] if self.whole else self.places
        pair, arm = self.randomization.pair, self.arms_in_record
        n = len(self.randomization.pair_labels)
        counts = np.bincount(2 * pair[fitted] + (arm[fitted] > 0), minlength=2 * n)
        control, treated = counts[0::2] > 0, counts[1::2] > 0
        if (control == treated).all():
            return fitted
        return np.flatnonzero((control | treated)[pair] & (arm >= 0))

    @property
    def _design(self) -> tuple[Ints, Bools, Ints]:
        """The sets and arms of the `randomized`, and this fit's places among them."""
        used = self.randomized
        own = np.searchsorted(used, self.places)
        return self.randomization.pair[used], self.arms_in_record[used] > 0, own

    @cached_property
    def strata(self) -> Strata | None:
        """The jackknife's units, if any stratum is large."""
        strata = self._strata_of_design()
        return strata and strata.take(self._design[2])

    def _strata_of_design(self) -> Strata | None:
        if not self.stratified:
            return None
        pair, treated, _ = self._design
        arms = self.arms_in_record[self.randomized] if self.arms_apart else treated
        return Strata.of(pair, arms, self.by_cluster)

    @property
    def least_of_an_arm(self) -> Ints:
        """For each cluster, the fewest clusters that were randomized to an arm of its set."""
        pair, treated, own = self._design
        counts = np.bincount(2 * pair + treated, minlength=2 * pair.max() + 2)
        return np.minimum(counts[0::2], counts[1::2])[pair[own]]

    @property
    def in_whole_set(self) -> Bools:
        """For each cluster, whether the fit has all that were randomized with it."""
        pair, _, own = self._design
        return np.bincount(pair)[pair[own]] == np.bincount(self.pair)[self.pair]

    @property
    def has_variance(self) -> bool:
        """Whether the jackknife can leave out any unit, and still have both arms."""
        if self.complete.sum() >= 2:
            return True
        return self.strata is not None and np.bincount(self.treated, minlength=2).min() >= 2

    @property
    def units(self) -> JackknifeUnits:
        """What the jackknife leaves out."""
        return Sets(self.pair, self.treated, np.ones(len(self)), self.strata).units

    def _of_own_arm(self, listed: Floats) -> Floats:
        """Return chances of treatment that give each cluster the listed chance of its own arm."""
        listed = listed[self.places]
        arms = slice(1, None) if self.compared_arm is None else [self.compared_arm]
        return np.where(self.treated, listed[:, arms].sum(axis=1), 1 - listed[:, 0])

    def weighted(self, weight: Floats) -> Sets:
        """Return the sets, with a weight for each cluster."""
        if (listed := self.randomization.chances) is not None:
            return Sets(self.pair, self.treated, weight, self.strata, self._of_own_arm(listed))
        if len(self.randomized) == len(self):
            return Sets(self.pair, self.treated, weight, self.strata)
        pair, treated, own = self._design
        chances = Sets(pair, treated, np.ones(len(pair))).chance()[own]
        return Sets(self.pair, self.treated, weight, self.strata, chances)

    def units_in_record(self) -> tuple[Ints, Bools]:
        """Return the place of each jackknife unit's first cluster, and if it is a unit alone."""
        pair, strata = self._design[0], self._strata_of_design()
        if strata is None:
            first = self.places[np.flatnonzero(np.diff(self.pair, prepend=-1))]
            return first, np.zeros(len(first), dtype=bool)
        first = np.flatnonzero(np.diff(strata.unit, prepend=-1))
        return self.randomized[first], np.bincount(pair[first])[pair[first]] > 1

    def describe_units(self, which: Bools) -> str:
        """Name some of the jackknife's units for a message."""
        record = self.randomization
        first, alone = (values[which] for values in self.units_in_record())
        clusters = first if record.label is None else record.label[first]
        sets = record.pair_labels[record.pair[first]]
        parts = [(self.noun, sets[~alone]), ("cluster", clusters[alone])]
        return " or ".join(named(noun, labels) for noun, labels in parts if len(labels))

    def by_arm(self, values: Array) -> Array:
        """Sum a value of each cluster by set and arm, with the control arm in column 0."""
        cell = 2 * self.pair + self.treated
        return np.bincount(cell, values, 2 * self.n_pairs).reshape(-1, 2)

    def _name(self, g: int) -> str:
        if self.stratified and self.n_pairs == 1 and self.label is not None:
            return f"{say('cluster')} {show(self.label[g])}"
        pair = f"{self.noun} {show(self.pair_labels[self.pair[g]])}"
        if self.label is None:
            return f"the {'treated' if self.treated[g] else 'control'} arm of {pair}"
        return f"{say('cluster')} {show(self.label[g])} of {pair}"

    def describe(self, which: Bools) -> str:
        """Name some clusters for a message."""
        chosen = np.flatnonzero(which)
        text = ", ".join(self._name(int(g)) for g in chosen[:5])
        return text if len(chosen) <= 5 else f"{text} and {len(chosen) - 5:,} more"

    def take(self, keep: Bools) -> "Roster":
        """Keep some clusters, and the sets that still have one."""
        present = np.bincount(self.pair[keep], minlength=self.n_pairs) > 0
        return replace(
            self,
            pair=(np.cumsum(present) - 1)[self.pair[keep]],
            treated=self.treated[keep],
            label=None if self.label is None else self.label[keep],
            pair_labels=self.pair_labels[present],
            arm=None if self.arm is None else self.arm[keep],
            places=self.places[keep],
        )

    def subgroup(self, present: Bools, compared: Bools | None) -> "Roster":
        """Keep the clusters that a subgroup has, and the design of them all.

        With several arms, `compared` marks the clusters of each arm's comparison.
        """
        of_arms = () if compared is None else tuple(self.places[own] for own in compared)
        return replace(self.take(present), whole=(self.places, *of_arms))

    def as_two_arms(self, arm: int) -> "Roster":
        """Forget the other arms, in a roster that has only one of several and the control."""
        return replace(self, arm=None, compared_arm=arm, whole=self.whole[arm : arm + 1])
