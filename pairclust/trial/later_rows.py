"""Every row after treatment, with an outcome or without, for bounds and shifts."""

from dataclasses import dataclass, replace

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats
from pairclust.columns.covariates import Column, Variable
from pairclust.columns.source import Source
from pairclust.trial.rows import Baseline, Rows, moments, ratio


@tagged("FollowUp")
@dataclass(frozen=True)
class LaterRows:
    """The rows of a ledger's clusters. Their outcomes and covariates may have gaps.

    `unweighted` counts the further rows that lack a weight, a time or a population size, and so
    cannot be averaged with these.
    """

    rows: Rows
    n_clusters: int
    columns: tuple[Column, ...]
    baseline: Baseline | None
    unweighted: int = 0

    @classmethod
    def of(cls, rows: Rows, n_clusters: int, baseline: Baseline | None) -> "LaterRows":
        """Keep the rows that stand for someone, with the population size of their cluster."""
        unweighted, weightless = np.zeros((2, len(rows)), dtype=bool)
        if rows.weight is not None:
            weightless = rows.weight == 0
            unweighted = np.isnan(rows.weight) | (weightless & np.isnan(rows.outcome))
        if rows.population is not None:
            known = np.full(n_clusters, np.nan)
            np.fmax.at(known, rows.cluster, rows.population)
            rows = replace(rows, population=known[rows.cluster])
            unweighted |= np.isnan(known)[rows.cluster]
        if rows.count is not None:
            unweighted &= rows.count != 0
        rows = rows.take(~unweighted & ~weightless)
        rows = replace(rows, source=Source(None, len(rows), None), inputs={})
        return cls(rows, n_clusters, (), baseline, int(unweighted.sum()))

    def take(self, keep: Bools) -> "LaterRows":
        """Keep some clusters."""
        return replace(
            self,
            rows=self.rows.lazily_of_clusters(keep),
            n_clusters=int(keep.sum()),
            baseline=self.baseline and self.baseline.take(keep),
        )

    def covariates(self) -> tuple[Floats, Floats]:
        """Return the columns' cluster means over the rows that have them all, and their values.

        A row that lacks one gets its cluster's means.
        """
        rows = self.rows.selected()
        known = np.ones(len(rows), dtype=bool)
        for variable in rows.variables.values():
            known &= ~variable.missing
        with np.errstate(invalid="ignore"):
            means = rows.take(known).column_means(self.columns, self.n_clusters)
        return means, np.where(known, rows.matrix(self.columns), means[rows.cluster].T)

    def without_rows(self) -> "LaterRows":
        """Reduce each cluster to two rows: one for its respondents, and one for the lost."""
        rows = self.rows.selected()
        n = self.n_clusters
        lost = np.isnan(rows.outcome)
        cell = rows.cluster + n * lost
        count = np.bincount(cell, rows.count, 2 * n).astype(float)
        weight = count if rows.weight is None else np.bincount(cell, rows.weight, 2 * n)
        seen = moments(rows.take(~lost), rows.outcome[~lost], count[:n], weight[:n])
        cluster = np.tile(np.arange(n), 2)
        population = None
        if rows.population is not None:
            population = np.zeros(n)
            population[rows.cluster] = rows.population
        names = [column.name for column in self.columns]
        means = self.covariates()[0][cluster]
        reduced = Rows(
            Source(None, 2 * n, None),
            cluster,
            outcome=np.append(seen.mean, np.full(n, np.nan)),
            variables={name: Variable(name, means[:, j]) for j, name in enumerate(names)},
            weight=weight,
            population=None if population is None else population[cluster],
            count=count,
            variance=np.append(ratio(np.asarray(seen.spread), count[:n] - 1), np.zeros(n)),
        )
        return replace(
            self,
            rows=reduced.take(count > 0),
            columns=tuple(map(Column.of, names)),
            baseline=self.baseline and replace(self.baseline, rows=None),
        )
