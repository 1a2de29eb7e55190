"""The one account of what became of every cluster, row and person.

It is made once, in reading. The summary, attrition, CONSORT, the paragraph and the bounds all count
from it.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Floats, Ints
from pairclust.trial.later_rows import LaterRows
from pairclust.trial.places import PlacedRows
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Rows

# The reason of those who are lost without a row to say so.
NO_LATER_ROW = "a baseline and no later round"


class ExclusionReason(str):
    """A reason to leave rows out, such as "missing y", which knows its `column`."""

    problem: Literal["missing", "zero"]
    column: str

    def __new__(cls, problem: Literal["missing", "zero"], column: str) -> "ExclusionReason":
        """Make the text from its parts."""
        made = super().__new__(cls, f"{problem} {column}")
        made.problem, made.column = problem, column
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return ExclusionReason, (self.problem, self.column)


@tagged("Flow")
@dataclass(frozen=True)
class Flow:
    """The ledger's totals by arm, the control first.

    Attributes
    ----------
    allocated, lost, unusable, excluded : ndarray, shape (2, arms)
        Clusters in row 0 and people in row 1. The lost have no outcome. The unusable have one, but
        lack something else. The excluded went out with their set.
    rows_left_out : dict of int
        The rows by their reason, among them the `rows_unplaced`, which are in no arm.
    people_left_out : dict of ndarray
        The people of each arm by their reason.
    set_aside : dict of int
        The rows that are no part of these counts, such as those outside ``subset=``.
    """

    allocated: Ints
    lost: Ints
    unusable: Ints
    excluded: Ints
    pairs_dropped: int
    rows_unplaced: int
    rows_left_out: dict[str, int]
    people_left_out: dict[str, Ints] = field(default_factory=dict)
    set_aside: dict[str, int] = field(default_factory=dict)

    @property
    def analysed(self) -> Ints:
        """The clusters and the people whose outcomes are analysed."""
        return self.allocated - self.lost - self.unusable - self.excluded

    @property
    def share_lost(self) -> Floats:
        """The share of each arm's people who have no outcome."""
        return self.lost[1] / np.maximum(self.allocated[1], 1)


@tagged("Ledger")
@dataclass(frozen=True)
class Ledger:
    """The clusters that were assigned, usable or not, with one entry for each.

    Attributes
    ----------
    people, lost, measured : ndarray
        Those who have a row after treatment; those of them with no outcome; and those with an
        outcome in a usable row. Without ``person=``, each observation counts as one.
    losses : dict of ndarray, shape (2, clusters)
        For each reason, the rows that cannot be used, and the people who are lost with them.
    unplaced : dict of int
        The rows that have no pair, cluster, arm or round, and so are in no cluster here.
    weights : ndarray, shape (2, clusters), or None
        The sampling weight of the lost and of all, where every one of them has a weight.
    usable, analysed : ndarray of bool
        Whether a cluster could be analysed, and whether its set lets it be.
    compared : ndarray of bool, shape (arms - 1, clusters), or None
        With several arms, the clusters that belong to each arm's comparison with the control.
    later_rows : LaterRows or None
        Where rows are left out of a model that has bounds, all the rows.
    placed : PlacedRows or None
        Each row's cluster, while the user's frame is at hand.
    """

    roster: Roster
    people: Array
    lost: Array
    measured: Array
    losses: dict[str, Floats] = field(default_factory=dict)
    unplaced: dict[str, int] = field(default_factory=dict)
    set_aside: dict[str, int] = field(default_factory=dict)
    weights: Floats | None = None
    usable: Bools = field(default_factory=lambda: np.empty(0, dtype=bool))
    analysed: Bools = field(default_factory=lambda: np.empty(0, dtype=bool))
    compared: Bools | None = None
    later_rows: LaterRows | None = None
    placed: PlacedRows | None = None

    def _to_saved(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "placed"}

    @classmethod
    def of_rows(cls, roster: Roster, rows: Rows) -> "Ledger":
        """Count rows that lack nothing, unless it is the outcome."""
        people = rows.people(len(roster))
        measured = rows.with_outcome().people(len(roster))
        return cls(roster, people, people - measured, measured)

    @property
    def rows_left_out(self) -> dict[str, int]:
        """The number of rows left out for each reason."""
        placed = {reason: round(lost[0].sum()) for reason, lost in self.losses.items()}
        return self.unplaced | {reason: n for reason, n in placed.items() if n}

    def of_two_arms(self, keep: Bools, arm: int) -> "Ledger":
        """Keep the clusters of one arm and the control."""
        arrays: dict[str, Any] = {
            name: value[..., keep]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        arrays["compared"] = None
        return replace(
            self,
            roster=self.roster.take(keep).as_two_arms(arm),
            losses={reason: lost[:, keep] for reason, lost in self.losses.items()},
            later_rows=self.later_rows and self.later_rows.take(keep),
            **arrays,
        )

    def flow(self) -> Flow:
        """Count by arm."""
        arms = self.roster.arms
        responded = self.people - self.lost
        has_data = self.measured > 0

        def by_arm(*each: Array) -> Ints:
            return np.rint([np.bincount(arms, values, 2) for values in each]).astype(np.int64)

        return Flow(
            allocated=by_arm(np.ones(len(arms)), self.people),
            lost=by_arm(responded == 0, self.lost),
            unusable=by_arm((responded > 0) & ~has_data, responded - self.measured),
            excluded=by_arm(has_data & ~self.analysed, self.measured * ~self.analysed),
            pairs_dropped=int(np.count_nonzero(np.bincount(self.roster.pair, self.analysed) == 0)),
            rows_unplaced=sum(self.unplaced.values()),
            rows_left_out=self.rows_left_out,
            people_left_out={reason: by_arm(lost[1])[0] for reason, lost in self.losses.items()},
            set_aside=self.set_aside,
        )


def comparisons(roster: Roster, n_arms: int, every_control: bool) -> Bools | None:
    """Mark, for each of several arms, its clusters and the controls that it is compared with."""
    if roster.arm is None:
        return None
    own = roster.arm == np.arange(1, n_arms + 1)[:, None]
    shares_a_set = np.array([np.bincount(roster.pair, arm) > 0 for arm in own])[:, roster.pair]
    return own | ((roster.arm == 0) & (shares_a_set | every_control))
