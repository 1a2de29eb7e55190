"""A validated trial: the table of clusters, the rows behind it, and what was left out."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Floats, Ints
from pairclust.columns.covariates import Column
from pairclust.exceptions import DesignError, counted, listing, named, warn
from pairclust.trial.layout import Roster, renumber
from pairclust.trial.rows import Moments, Rows, moments

Incomplete = Literal["drop", "raise"]
# Which rows without an outcome stay: none, all, or those of clusters that have no outcome.
Unobserved = Literal["none", "rows", "clusters"]


@tagged("Names")
@dataclass(frozen=True)
class Names:
    """The user's names for the parts of a trial."""

    outcome: str
    treatment: str
    parameter: str
    control: Any
    treated: Any
    pairs: str
    clusters: str | None = None
    population: str | None = None
    weights: str | None = None
    take_up: str | None = None
    take_up_parameter: str | None = None
    take_up_labels: tuple[Any, Any] | None = None


@tagged("Flow")
@dataclass(frozen=True)
class Flow:
    """Clusters and rows from allocation to analysis, as (control, treated) counts."""

    clusters_allocated: Ints
    clusters_lost: Ints
    clusters_excluded: Ints
    rows_allocated: Ints
    rows_lost: Ints
    rows_excluded: Ints
    rows_unplaced: int
    pairs_dropped: int
    reasons: dict[str, int]


@tagged("Trial")
@dataclass(frozen=True)
class Trial:
    """A matched-pair trial that has passed every check.

    Attributes
    ----------
    roster : Roster
        The set and arm of each cluster.
    count, size : ndarray
        The rows with an outcome in each cluster, and the sum of their weights.
    population : ndarray or None
        The population size of each cluster.
    outcome, take_up : Moments
        Cluster means and their variances.
    columns : dict
        Recipes for the covariates, and for any other right-hand side of the model.
    rows : Rows or None
        None once the data are removed.
    """

    names: Names
    roster: Roster
    count: Floats
    size: Floats
    population: Floats | None
    outcome: Moments
    take_up: Moments | None
    columns: dict[str, tuple[Column, ...]]
    rows: Rows | None
    flow: Flow
    notes: tuple[str, ...]
    incomplete: Incomplete
    unobserved: Unobserved

    @property
    def nobs(self) -> int:
        """The number of rows with an outcome."""
        return round(float(self.count.sum()))

    @property
    def covariates(self) -> tuple[Column, ...]:
        """The covariate columns of the formula."""
        return self.columns.get("covariates", ())

    def require_rows(self, purpose: str) -> Rows:
        """Return the rows, or say that they were removed."""
        if self.rows is None:
            raise DesignError(
                f"{purpose} needs the individual rows, which remove_data has removed from this "
                "result. Fit the model again on the data."
            )
        return self.rows

    def cluster_means(self, role: str = "covariates") -> Floats:
        """Average the columns of a right-hand side by cluster."""
        columns = self.columns.get(role, ())
        return self.require_rows("Averaging covariates").column_means(columns, len(self.roster))

    def restrict(self, keep: Bools, population: Floats | None = None) -> "Trial":
        """Return the trial of a subgroup, as if it had been read with ``subset=``."""
        rows = self.require_rows("A subgroup")
        if population is not None:
            rows = replace(rows, population=population)
        rows = rows.take(keep)
        allocated = np.bincount(rows.cluster, rows.count, len(self.roster))
        trial = assemble(
            self.names, self.roster, rows, allocated, {}, 0, self.incomplete, self.unobserved
        )
        return replace(trial, columns=self.columns)


def constant_within(values: Array, group: Ints, n_groups: int) -> tuple[Array, Bools]:
    """Return one value of each group, and which groups hold more than one."""
    first = np.zeros((n_groups, *values.shape[1:]), dtype=values.dtype)
    first[group] = values
    differs = (first[group] != values).reshape(len(group), -1).any(axis=1)
    return first, np.bincount(group[differs], minlength=n_groups) > 0


def _population(names: Names, roster: Roster, rows: Rows) -> Floats | None:
    if rows.population is None:
        return None
    population, varies = constant_within(rows.population, rows.cluster, len(roster))
    if varies.any():
        raise DesignError(
            f"The population size {names.population!r} varies within {roster.describe(varies)}. "
            "It is one number for each cluster; weights of single rows go in weights=."
        )
    sample = np.bincount(rows.cluster, rows.count, len(roster))
    small = population < sample
    if small.any():
        raise DesignError(
            f"The population size {names.population!r} is smaller than the sample in "
            f"{roster.describe(small)} ({population[small][0]:g} against {sample[small][0]:g} "
            "rows). Give the number of people in the whole cluster."
        )
    return population


def _complete_sets(
    names: Names, roster: Roster, allocated: Bools, present: Bools, incomplete: Incomplete
) -> tuple[Bools, int, list[str]]:
    """Find the sets that still have both arms, and report those that lost a cluster."""
    complete = roster.by_arm(present).min(axis=1) > 0
    broken = ~complete & (roster.by_arm(allocated).sum(axis=1) > 0)
    shrunk = allocated & ~present & complete[roster.pair]
    problems = []
    if broken.any():
        problems.append(
            f"In {named('pair', roster.pair_labels[broken])} of {names.pairs!r}, an arm has no "
            "cluster with usable rows."
        )
    if shrunk.any():
        problems.append(f"There are no usable rows in {roster.describe(shrunk)}.")
    if problems and incomplete == "raise":
        raise DesignError(f"{' '.join(problems)} Pass incomplete='drop' to go on without.")
    if complete.sum() < 2:
        raise DesignError(
            f"At least two usable pairs are needed, each with a treated and a control cluster; "
            f"{names.pairs!r} gives {complete.sum()}. {' '.join(problems)} Check pairs=, the "
            "subset and the missing values."
        )
    notes = []
    if broken.any():
        notes.append(
            warn(f"{problems[0]} Dropped {counted(broken.sum(), 'pair')}, partners included.")
        )
    if shrunk.any():
        notes.append(warn(f"{problems[-1]} The rest of the matched set is kept."))
    return complete, int(broken.sum()), notes


def assemble(
    names: Names,
    roster: Roster,
    rows: Rows,
    allocated: Array,
    reasons: dict[str, int],
    unplaced: int,
    incomplete: Incomplete,
    unobserved: Unobserved,
) -> Trial:
    """Drop the pairs that lost a cluster, and reduce the usable rows to clusters."""

    def measured(rows: Rows) -> Rows:
        return rows if unobserved == "none" else rows.take(~np.isnan(rows.outcome))

    def by_arm(values: Array) -> Ints:
        return np.rint(np.bincount(roster.treated, values, 2)).astype(np.int64)

    seen = measured(rows)
    count = allocated.astype(float)
    if seen.count is not None or len(seen) < count.sum():
        count = np.bincount(seen.cluster, seen.count, len(roster)).astype(float)
    present = count > 0
    if unobserved == "clusters":
        rows = rows.take(~np.isnan(rows.outcome) | ~present[rows.cluster])
        present = np.bincount(rows.cluster, minlength=len(roster)) > 0
    try:
        complete, dropped, notes = _complete_sets(names, roster, allocated > 0, present, incomplete)
    except DesignError as error:
        gaps = listing([f"{reason} ({n:,} rows)" for reason, n in reasons.items()], quote=False)
        raise DesignError(f"{error} Left out: {gaps}." if reasons else str(error)) from None
    keep = present & complete[roster.pair]
    flow = Flow(
        clusters_allocated=by_arm(allocated > 0),
        clusters_lost=by_arm((allocated > 0) & (count == 0)),
        clusters_excluded=by_arm((count > 0) & ~keep),
        rows_allocated=by_arm(allocated),
        rows_lost=by_arm(allocated - count),
        rows_excluded=by_arm(count * ~keep),
        rows_unplaced=unplaced,
        pairs_dropped=dropped,
        reasons=reasons,
    )
    if not keep.all():
        rows = rows.take(keep[rows.cluster])
        rows = replace(rows, cluster=renumber(rows.cluster, keep))
        roster, count = roster.take(keep), count[keep]
    seen = measured(rows)
    if not len(seen):
        raise DesignError(f"The outcome {names.outcome!r} is missing in every usable row.")
    size = count if seen.weight is None else np.bincount(seen.cluster, seen.weight, len(roster))
    return Trial(
        names=names,
        roster=roster,
        count=count,
        size=size,
        population=_population(names, roster, rows),
        outcome=moments(seen, seen.outcome, count, size),
        take_up=None if seen.take_up is None else moments(seen, seen.take_up, count, size),
        columns={},
        rows=rows,
        flow=flow,
        notes=tuple(notes),
        incomplete=incomplete,
        unobserved=unobserved,
    )
