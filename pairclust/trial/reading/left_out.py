"""Keep count of the rows that cannot be used."""

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, counted, listing, row_labels, warn
from pairclust.trial.ledger import NO_LATER_ROW, ExclusionReason, Ledger
from pairclust.trial.persons import one_row_each
from pairclust.trial.places import PlacedRows
from pairclust.trial.reading.keywords import Missing
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Rows
from pairclust.trial.trial import Names


class LeftOut:
    """The rows to leave out, each under the first reason that applies."""

    def __init__(self, source: Source, missing: Missing) -> None:
        self.source, self.missing = source, missing
        self.keep = np.ones(len(source), dtype=bool)
        self.unexplained = self.keep.copy()
        self.rows: dict[str, Bools] = {}

    def ledger(
        self, roster: Roster, rows: Rows, names: Names, after: Bools, counts: Ints
    ) -> Ledger:
        """Count the rows `after` treatment by cluster. `counts` has all rows of each cluster."""
        n = len(roster)

        def total(which: Bools, weights: Floats | None = None) -> Floats:
            chosen = None if weights is None else np.nan_to_num(weights[which])
            return np.bincount(rows.cluster[which], chosen, n).astype(float)

        # A person is counted by their best row: one that is usable, or else has an outcome.
        heads = after
        if rows.person is not None:
            rank = 2 * np.isnan(rows.outcome) + ~self.unexplained
            heads = one_row_each(rows.person, after, rank)
        # One who has no later row counts once, as their baseline does.
        counted_rows = after if rows.absent is None else after & (heads | ~rows.absent)
        people = counts
        if rows.count is not None or names.time or names.person:
            people = total(heads, rows.count)
        losses = {
            reason: np.array([total(marked & counted_rows), total(marked & heads, rows.count)])
            for reason, marked in self.rows.items()
            if (marked & after).any()
        }
        unusable = heads & ~self.unexplained if losses else None
        placed = PlacedRows(
            self.source, rows.cluster, roster.places, after, unusable, rows.count, rows.person
        )
        if not losses:
            return Ledger(roster, people, np.zeros(n), people, placed=placed)

        lost = heads & np.isnan(rows.outcome)
        weights = None
        # Time is no weight of a person, and the weights of lost people may be lost with them.
        if names.weights and not names.exposure and (np.asarray(rows.weight)[lost] > 0).all():
            weights = np.array([total(lost, rows.weight), total(heads, rows.weight)])
        measured = total(heads & self.unexplained, rows.count)
        return Ledger(
            roster,
            people,
            total(lost, rows.count),
            measured,
            losses,
            weights=weights,
            placed=placed,
        )

    @property
    def reasons(self) -> dict[str, int]:
        """The number of rows for each reason."""
        return {reason: int(np.count_nonzero(rows)) for reason, rows in self.rows.items()}

    def add(self, reason: str, rows: Bools, drop: bool = True) -> int:
        """Record some rows, and return how many had no reason yet."""
        new = rows & self.unexplained
        if new.any():
            self.rows[reason] = self.rows.get(reason, False) | new
            self.unexplained &= ~new
        if drop:
            self.keep &= ~rows
        return int(np.count_nonzero(new))

    def add_absent(self, source: Source, kept: Bools) -> None:
        """Take on rows that stand for those without a later one; some may be `kept` in the fit."""
        none = np.zeros(len(kept), dtype=bool)
        self.rows = {reason: np.append(rows, none) for reason, rows in self.rows.items()}
        self.rows[NO_LATER_ROW] = np.append(np.zeros_like(self.keep), ~none)
        self.keep, self.unexplained = np.append(self.keep, kept), np.append(self.unexplained, none)
        self.source = source

    def amounts(self, name: str, values: Floats) -> None:
        """Record the rows whose weight, time or count is missing, or stands for nothing."""
        self.lacking(name, np.isnan(values))
        self.add(ExclusionReason("zero", name), values == 0)

    def lacking(self, name: str, rows: Bools, role: str = "", drop: bool = True) -> None:
        """Record the rows that lack a value; one that has a `role` in the design warns."""
        if not rows.any():
            return
        where = self.source.row_names(rows)
        if self.missing == "raise":
            raise DesignError(
                f"{name!r} is missing in {counted(rows.sum(), 'row')} ({listing(where)}). Fill "
                "them in, or pass missing='drop'."
            )
        n = self.add(ExclusionReason("missing", name), rows, drop)
        if n and role:
            warn(
                f"Dropped {counted(n, 'row')} whose {role} {name!r} is missing{row_labels(where)}."
            )
