"""The place of every row in its cluster, by which the flow counts any further column."""

from dataclasses import dataclass

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.source import Source


@dataclass(frozen=True)
class PlacedRows:
    """All the rows that a model was given, whatever they lack. They are never saved.

    Attributes
    ----------
    cluster : ndarray
        The place of each row's cluster among the `clusters`, which are places in the randomization.
    after, lost : ndarray of bool
        The rows after treatment that are in a cluster, and one row of each person who is not
        usable.
    count, person : ndarray or None
        The people that a row stands for, and whose it is.
    """

    source: Source
    cluster: Ints
    clusters: Ints
    after: Bools
    lost: Bools | None
    count: Floats | None
    person: Ints | None

    def people(self, which: Bools, places: Ints) -> Floats:
        """Count the people who have any of some rows, in the clusters at some places."""
        rows = np.flatnonzero(which & self.after)
        if self.person is not None:
            rows = rows[np.unique(self.person[rows], return_index=True)[1]]
        count = None if self.count is None else np.nan_to_num(self.count[rows])
        totals = np.bincount(self.cluster[rows], count, len(self.clusters))
        return totals[np.searchsorted(self.clusters, places)].astype(float)
