"""Find the same cluster in several fits, and the assignments that they could all have had."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from pairclust._typing import Array, Ints
from pairclust.columns.labels import natural_order
from pairclust.estimators.randomization.assignments import Assignments
from pairclust.estimators.randomization.restrictions import AllowedAssignments, Restriction
from pairclust.exceptions import DesignError
from pairclust.trial.roster import Roster


def set_keys(rosters: Sequence[Roster]) -> pd.Index:
    """List the sets of some fits in order, as text, so that labels of any dtype line up."""
    labels = pd.unique(np.concatenate([r.pair_labels.astype(str).astype(object) for r in rosters]))
    return pd.Index(labels[natural_order(labels)], dtype=object)


def _of_one_record(rosters: Sequence[Roster]) -> bool:
    first = rosters[0].randomization
    if all(roster.randomization is first for roster in rosters):
        return True
    labelled = all(roster.label is not None for roster in rosters)
    return labelled and all(first.has_clusters_of(roster.randomization) for roster in rosters)


def _clusters(rosters: Sequence[Roster]) -> pd.DataFrame:
    """List the clusters of each fit's record, with their sets and labels as text."""
    tables = []
    for j, roster in enumerate(rosters):
        record = roster.randomization
        labelled = roster.label is not None
        columns = {
            "fit": j,
            "pair": record.pair_labels.astype(str)[record.pair],
            "arm": roster.arms_in_record,
            "label": np.asarray(record.label).astype(str) if labelled else "",
            "used": np.isin(np.arange(len(record)), roster.randomized),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def _labels_agree(rosters: Sequence[Roster], clusters: pd.DataFrame) -> bool:
    """Tell whether the fits give a cluster one label. They may be read from different files."""
    if any(roster.label is None for roster in rosters):
        return False
    shared = clusters.duplicated(["pair", "label"], keep=False)
    if shared.groupby(clusters["fit"]).any().all():
        return True
    # Labels of one column that two fits do not share are of different clusters, if a set has room.
    one_column = len({roster.randomization.labelled_by for roster in rosters}) == 1
    crowded = clusters.duplicated(["fit", "pair", "arm"]).any()
    return one_column and (crowded or any(roster.stratified for roster in rosters))


@dataclass(frozen=True)
class SameClusters:
    """One numbering of the clusters that give several fits their designs.

    Attributes
    ----------
    numbers : list of ndarray
        For each fit, the number of each cluster of its record; it is -1 for one that it lacks.
    ambiguous : bool
        Whether some clusters cannot be told apart, as the fits lack labels in common.
    """

    rosters: Sequence[Roster]
    numbers: list[Ints]
    ambiguous: bool = False

    @classmethod
    def of(cls, rosters: Sequence[Roster]) -> "SameClusters":
        """Match clusters by their labels, or where those differ, by their sets and arms."""
        if _of_one_record(rosters):
            return cls(rosters, [np.arange(len(rosters[0].randomization))] * len(rosters))
        every = _clusters(rosters)
        clusters = every[every["used"]]
        keys, ambiguous = [clusters["pair"], clusters["label"]], False
        if not _labels_agree(rosters, every):
            cell = [clusters["pair"], clusters["arm"]]
            alike = clusters.groupby(["fit", *cell])["label"].transform("size")
            needs_label = alike.groupby(cell).transform("max") > 1
            others = clusters.groupby(cell)["fit"].transform("nunique") > 1
            unmatched = others & ~clusters.duplicated(["pair", "label"], keep=False)
            ambiguous = bool((needs_label & ((clusters["label"] == "") | unmatched)).any())
            keys = [*cell, clusters["label"].where(needs_label, "")]
        found = clusters.groupby(keys).ngroup().to_numpy()
        numbers = []
        for j, roster in enumerate(rosters):
            numbers.append(np.full(len(roster.randomization), -1))
            numbers[-1][roster.randomized] = found[clusters["fit"] == j]
        return cls(rosters, numbers, ambiguous)

    @property
    def n(self) -> int:
        """One more than the highest number."""
        return int(max(numbers.max() for numbers in self.numbers)) + 1

    def disagreements(self, of_treatment: bool = False) -> Array:
        """List the sets in which the fits put a cluster in different arms.

        With `of_treatment`, all treated arms count as one.
        """
        known = np.full(self.n, -1)
        sets: list[str] = []
        for roster, numbers in zip(self.rosters, self.numbers, strict=True):
            arms = 1 * roster.treated if of_treatment else roster.arms
            own = numbers[roster.places]
            differs = (known[own] >= 0) & (known[own] != arms)
            sets += roster.pair_labels[roster.pair[differs]].astype(str).tolist()
            known[own] = arms
        return pd.unique(np.array(sets, dtype=object))

    def _restriction(self) -> Restriction | None:
        """Return the restriction that all the fits have."""
        first, *others = (roster.randomization.restriction for roster in self.rosters)
        if all(other is first for other in others):
            return first
        for other in others:
            alike = first is not None and type(other) is type(first)
            if not alike or not all(
                np.array_equal(getattr(first, field.name), getattr(other, field.name))
                for field in fields(first)  # type: ignore[arg-type]
            ):
                raise DesignError(
                    "These fits differ in which assignments could have been drawn. Pass the same "
                    "assignment= to each."
                )
        return first

    def assignments(self) -> tuple[Assignments, list[Ints]]:
        """Return the assignments of all the clusters that any fit uses, and each fit's places.

        A fit uses the clusters of its design, in the sets where it has data. Under a restriction
        no set is assigned on its own, so all the clusters count.
        """
        if self.ambiguous:
            raise DesignError(
                "With sets larger than two, give clusters= in every fit, with the same labels."
            )
        if (restriction := self._restriction()) is not None:
            first = self.rosters[0]
            others = first.randomization.held
            if others is not None and isinstance(restriction, AllowedAssignments):
                restriction = restriction.holding(others)
            whole = Assignments(first.randomization.pair, first.arms_in_record, restriction)
            return whole, [roster.places for roster in self.rosters]
        keys = set_keys(self.rosters)
        pair, arm, held = np.full((3, self.n), -1)
        for roster, numbers in zip(self.rosters, self.numbers, strict=True):
            record = roster.randomization
            in_common = np.full(len(record.pair_labels), -1)
            own_sets = keys.get_indexer(pd.Index(roster.pair_labels.astype(str), dtype=object))
            in_common[record.pair[roster.places]] = own_sets[roster.pair]
            used = roster.randomized[in_common[record.pair[roster.randomized]] >= 0]
            pair[numbers[used]] = in_common[record.pair[used]]
            arm[numbers[used]] = roster.arms_in_record[used]
            if record.held is not None:
                held[numbers[used]] = record.held[used]
        kept = pair >= 0
        place = np.cumsum(kept) - 1
        places = [place[n[r.places]] for r, n in zip(self.rosters, self.numbers, strict=True)]
        if (held < 0).all():
            return Assignments(pair[kept], arm[kept]), places
        parts = np.unique((pair * (held.max() + 2) + held)[kept], return_inverse=True)[1]
        return Assignments(parts, arm[kept], divided=True), places
