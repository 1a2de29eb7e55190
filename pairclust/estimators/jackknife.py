"""The units that the jackknife leaves out, one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pairclust._typing import Floats, Ints


@dataclass(frozen=True)
class JackknifeUnits:
    """Each cluster's unit, numbered in the order of the clusters. A unit is a matched set."""

    of_cluster: Ints

    @property
    def n(self) -> int:
        """The number of units."""
        return int(self.of_cluster[-1]) + 1

    def total(self, values: Floats) -> Floats:
        """Sum cluster values, with any trailing axes, by unit."""
        firsts = np.searchsorted(self.of_cluster, np.arange(self.n))
        return np.add.reduceat(values, firsts, axis=0)

    def replicate_totals(self, values: Floats) -> Floats:
        """Sum cluster values: in row 0 over the whole trial, and then without each unit."""
        totals = self.total(values)
        return totals.sum(axis=0) - np.concatenate([np.zeros_like(totals[:1]), totals])

    def factors(self, unit: int) -> Floats:
        """Return the factor on each unit's weight in the refit without one of them."""
        return 1.0 * (np.arange(self.n) != unit)

    def replicate_weights(self) -> Iterator[Floats]:
        """Yield, without each unit in turn, the factor on each cluster's weight."""
        for unit in range(self.n):
            yield self.factors(unit)[self.of_cluster]

    def scores(self, refits: Floats, estimate: Floats | float) -> Floats:
        """Turn the refits without each unit into scores, whose sum of squares is the variance."""
        return np.sqrt((self.n - 1) / self.n) * (refits.mean(axis=0) - refits)
