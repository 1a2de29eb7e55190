"""The clusters that a fit has, with their sets and arms."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Floats, Ints
from pairclust.estimators.sets import Sets, Strata
from pairclust.exceptions import named, show


@tagged("Roster")
@dataclass(frozen=True)
class Roster:
    """The clusters of a trial, sorted by matched set.

    `label` is None where no cluster column was given, and each arm of a pair is a cluster. With
    several arms, `arm` numbers them from 0 for the control, and all the others are `treated`.
    The sets may be strata. A subgroup of those has the `whole` trial, and its `places` in it.
    """

    pair: Ints
    treated: Bools
    label: Array | None
    pair_labels: Array
    arm: Ints | None = None
    stratified: bool = False
    whole: "Roster | None" = None
    places: Ints | None = None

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

    @property
    def strata(self) -> Strata | None:
        """The jackknife's units and the chances of treatment, if any stratum is large."""
        if self.whole is None or self.places is None:
            return Strata.of(self.pair, self.treated) if self.stratified else None
        strata = self.whole.strata
        return strata and strata.take(self.places)

    @property
    def has_variance(self) -> bool:
        """Whether the jackknife can leave out any unit, and still have both arms."""
        if self.complete.sum() >= 2:
            return True
        return self.strata is not None and np.bincount(self.treated, minlength=2).min() >= 2

    def weighted(self, weight: Floats) -> Sets:
        """Return the sets, with a weight for each cluster."""
        return Sets(self.pair, self.treated, weight, self.strata)

    def unit_labels(self) -> tuple[Array, Array]:
        """Return the set of each of the jackknife's units, and its cluster or else None."""
        if self.strata is None:
            return self.pair_labels, np.full(self.n_pairs, None)
        whole = self if self.whole is None else self.whole
        unit = whole.weighted(np.ones(len(whole))).units.of_cluster
        first = np.flatnonzero(np.diff(unit, prepend=-1))
        sets = whole.pair[first]
        clusters = first if whole.label is None else whole.label[first]
        divided = np.bincount(sets)[sets] > 1
        return whole.pair_labels[sets], np.where(divided, clusters.astype(object), np.array(None))

    def describe_units(self, which: Bools) -> str:
        """Name some of the jackknife's units for a message."""
        sets, clusters = (labels[which] for labels in self.unit_labels())
        whole = pd.isna(clusters)
        parts = [(self.noun, sets[whole]), ("cluster", clusters[~whole])]
        return " or ".join(named(noun, labels) for noun, labels in parts if len(labels))

    def by_arm(self, values: Array) -> Array:
        """Sum a value of each cluster by set and arm, with the control arm in column 0."""
        cell = 2 * self.pair + self.treated
        return np.bincount(cell, values, 2 * self.n_pairs).reshape(-1, 2)

    def _name(self, g: int) -> str:
        if self.stratified and self.n_pairs == 1 and self.label is not None:
            return f"cluster {show(self.label[g])}"
        pair = f"{self.noun} {show(self.pair_labels[self.pair[g]])}"
        if self.label is None:
            return f"the {'treated' if self.treated[g] else 'control'} arm of {pair}"
        return f"cluster {show(self.label[g])} of {pair}"

    def describe(self, which: Bools) -> str:
        """Name some clusters for a message."""
        chosen = np.flatnonzero(which)
        text = ", ".join(self._name(int(g)) for g in chosen[:5])
        return text if len(chosen) <= 5 else f"{text} and {len(chosen) - 5:,} more"

    def take(self, keep: Bools) -> "Roster":
        """Keep some clusters, and the sets that still have one."""
        present = np.bincount(self.pair[keep], minlength=self.n_pairs) > 0
        return Roster(
            (np.cumsum(present) - 1)[self.pair[keep]],
            self.treated[keep],
            None if self.label is None else self.label[keep],
            self.pair_labels[present],
            None if self.arm is None else self.arm[keep],
            self.stratified,
            self.whole,
            None if self.places is None else self.places[keep],
        )

    def subgroup(self, present: Bools) -> "Roster":
        """Keep the clusters that a subgroup has. With large strata, it keeps all the units."""
        if self.whole is not None or self.strata is None:
            return self.take(present)
        return replace(self.take(present), whole=self, places=np.flatnonzero(present))

    def as_two_arms(self, arm: int) -> "Roster":
        """Forget the other arms, in a roster that has only one of several and the control."""
        whole = self.whole
        if whole is None or self.places is None:
            return replace(self, arm=None)
        keep = np.isin(whole.arms, (0, arm))
        keep &= (whole.by_arm(keep).min(axis=1) > 0)[whole.pair]
        keep[self.places] = True
        places = (np.cumsum(keep) - 1)[self.places]
        return replace(self, arm=None, whole=replace(whole.take(keep), arm=None), places=places)
