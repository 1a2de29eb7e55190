"""Every cluster that was assigned, and what became of its people."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Floats, Ints
from pairclust.trial.layout import Roster


@tagged("Flow")
@dataclass(frozen=True)
class Flow:
    """Clusters and rows from allocation to analysis, counted by arm, the control first.

    `reasons` counts the rows left out, and `people_lost` the people in them.
    """

    clusters_allocated: Ints
    clusters_lost: Ints
    clusters_excluded: Ints
    rows_allocated: Ints
    rows_lost: Ints
    rows_excluded: Ints
    rows_unplaced: int
    pairs_dropped: int
    reasons: dict[str, int]
    people_lost: dict[str, Ints] = field(default_factory=dict)


@tagged("Enrolment")
@dataclass(frozen=True)
class Enrolment:
    """The clusters that were assigned, usable or not, with one entry for each.

    Attributes
    ----------
    people : ndarray
        Those who have a row.
    losses : dict of ndarray, shape (2, clusters)
        For each reason, the rows that cannot be used, and the people in them.
    unplaced : dict of int
        The rows that have no pair, cluster, arm or round, and so are in no cluster here.
    response : ndarray, shape (3, clusters), or None
        Where any outcome is missing: the people who lack it, their weight, and everyone's weight.
    measured : ndarray
        The people in usable rows who have an outcome.
    usable, analysed : ndarray of bool
        Whether a cluster could be analysed, and whether its set lets it be.
    """

    roster: Roster
    people: Array
    losses: dict[str, Floats] = field(default_factory=dict)
    unplaced: dict[str, int] = field(default_factory=dict)
    response: Floats | None = None
    measured: Floats = field(default_factory=lambda: np.empty(0))
    usable: Bools = field(default_factory=lambda: np.empty(0, dtype=bool))
    analysed: Bools = field(default_factory=lambda: np.empty(0, dtype=bool))

    @property
    def reasons(self) -> dict[str, int]:
        """The number of rows left out for each reason."""
        placed = {reason: round(lost[0].sum()) for reason, lost in self.losses.items()}
        return self.unplaced | {reason: n for reason, n in placed.items() if n}

    def of_arm(self, code: int, every_control: bool) -> tuple["Enrolment", Bools]:
        """Keep one arm and the control, in the sets that have that arm; mark their clusters."""
        arms, pair = self.roster.arms, self.roster.pair
        keep = np.isin(arms, (0, code))
        if not every_control:
            keep &= (np.bincount(pair, arms == code) > 0)[pair]
        arrays: dict[str, Any] = {
            n: v[..., keep] for n, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        losses = {reason: lost[:, keep] for reason, lost in self.losses.items()}
        roster = replace(self.roster.take(keep), arm=None)
        return replace(self, roster=roster, losses=losses, **arrays), keep

    def flow(self) -> Flow:
        """Count by arm."""
        roster, measured, analysed = self.roster, self.measured, self.analysed

        def by_arm(values: Array) -> Ints:
            return np.rint(np.bincount(roster.arms, values, 2)).astype(np.int64)

        return Flow(
            clusters_allocated=by_arm(np.ones(len(roster))),
            clusters_lost=by_arm(measured == 0),
            clusters_excluded=by_arm((measured > 0) & ~analysed),
            rows_allocated=by_arm(self.people),
            rows_lost=by_arm(self.people - measured),
            rows_excluded=by_arm(measured * ~analysed),
            rows_unplaced=sum(self.unplaced.values()),
            pairs_dropped=int(np.count_nonzero(np.bincount(roster.pair, analysed) == 0)),
            reasons=self.reasons,
            people_lost={reason: by_arm(lost[1]) for reason, lost in self.losses.items()},
        )
