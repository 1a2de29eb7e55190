"""Keep count of the rows that cannot be used."""

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, counted, listing, warn
from pairclust.trial.keywords import Missing


class LeftOut:
    """The rows to leave out, each under the first reason that applies."""

    def __init__(self, source: Source, missing: Missing) -> None:
        self.source, self.missing = source, missing
        self.keep = np.ones(len(source), dtype=bool)
        self.rows: dict[str, Bools] = {}

    def by_cluster(
        self, cluster: Ints, people: Floats | None, n_clusters: int, among: Bools
    ) -> dict[str, Floats]:
        """Count each cluster's rows, and the people in them, that are left out for each reason."""
        losses = {}
        for reason, rows in self.rows.items():
            if (rows := rows & among).any():
                weights = (None, None if people is None else np.nan_to_num(people[rows]))
                losses[reason] = np.array(
                    [np.bincount(cluster[rows], w, n_clusters) for w in weights], float
                )
        return losses

    @property
    def reasons(self) -> dict[str, int]:
        """The number of rows for each reason."""
        return {reason: int(np.count_nonzero(rows)) for reason, rows in self.rows.items()}

    def add(self, reason: str, rows: Bools, drop: bool = True) -> int:
        """Record some rows, and return how many had no reason yet."""
        rows = rows & self.keep
        if rows.any():
            self.rows[reason] = self.rows.get(reason, False) | rows
            if drop:
                self.keep &= ~rows
        return int(np.count_nonzero(rows))

    def lacking(self, name: str, rows: Bools, role: str = "", drop: bool = True) -> None:
        """Record the rows that lack a value; one that has a `role` in the design warns."""
        if not rows.any():
            return
        where = listing(self.source.row_names(rows))
        if self.missing == "raise":
            raise DesignError(
                f"{name!r} is missing in {counted(rows.sum(), 'row')} ({where}). Fill them in, or "
                "pass missing='drop'."
            )
        n = self.add(f"missing {name}", rows, drop)
        if n and role:
            warn(f"Dropped {counted(n, 'row')} whose {role} {name!r} is missing (index {where}).")
