"""A validated trial: the table of clusters, the rows behind it, and what was left out."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Floats, Ints
from pairclust.columns.covariates import Column, Variable
from pairclust.exceptions import DesignError, Note
from pairclust.trial.ledger import Flow, Ledger
from pairclust.trial.reading.keywords import Design, Incomplete, Unobserved
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Baseline, Moments, Rows


@tagged("Endpoint")
@dataclass(frozen=True)
class Endpoint:
    """The `status` column of a time to an event, and which of its values mean what.

    Times are `in_days` if they were given as durations.
    """

    status: str
    event: tuple[str, ...]
    censored: tuple[str, ...]
    competing: tuple[str, ...]
    entry: str | None = None
    in_days: bool = False


@tagged("Names")
@dataclass(frozen=True)
class Names:
    """The user's names for the parts of a trial.

    With several `arms` it holds the label and the parameter of each but the control. `before` and
    `after` are the rounds of `time`.
    """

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
    trials: str | None = None
    exposure: str | None = None
    arms: tuple[tuple[Any, str], ...] = ()
    time: str | None = None
    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()
    # Whether a row is the summary of a cluster, which does not tell who was lost.
    summarized: bool = False
    person: str | None = None
    # What is counted. A row is known to be no more than an observation, unless the call says so.
    unit: Literal["person", "observation"] = "observation"
    endpoint: Endpoint | None = None
    # With strata, `pairs` names their column.
    design: Design = "pairs"
    # The columns that make the sets, where there are several.
    set_columns: tuple[str, ...] = ()
    # The columns of 0 and 1 that make the arms. Where they overlap: each arm's label with the
    # dummies that it has, and the terms of the factorial trial.
    dummies: tuple[str, ...] = ()
    cells: tuple[tuple[str, tuple[str, ...]], ...] = ()
    factorial: tuple[tuple[str, ...], ...] = ()
    # In the trial of one factor of a factorial trial, the others, which are among its covariates.
    other_factors: tuple[str, ...] = ()

    @property
    def at_margins(self) -> bool:
        """Whether it is a factorial trial without products, whose factors are each fitted alone."""
        return bool(self.factorial) and all(len(term) == 1 for term in self.factorial)


@tagged("Trial")
@dataclass(frozen=True)
class Trial:
    """A matched-pair trial that has passed every check.

    Attributes
    ----------
    roster : Roster
        The set and arm of each cluster.
    count, size : ndarray
        The observations with an outcome in each cluster, and the sum of their weights or time.
    population : ndarray or None
        The population size of each cluster.
    outcome, take_up : Moments
        Cluster means and their variances.
    columns : dict
        Recipes for the covariates, and for any other right-hand side of the model.
    rows : Rows or None
        None once the data are removed.
    means : dict
        The cluster means of `columns`, for the models that work on those.
    ledger : Ledger or None
        Also the clusters that are not analysed. Results of format 1 have only its `flow`.
    shifts : (float, float) or None
        Where missing outcomes are filled in: what the treated and the controls lie above their
        cluster's mean. They are NaN in a fit for bounds.
    moderators : tuple of Column
        Where the treatment interacts, the columns that multiply it, with any constant.
    enrolled : ndarray or None
        Where the lost are weighted for, each cluster's `size` with them.
    margins : tuple of Trial
        In a factorial trial without products, the two-arm trial of each factor. A model takes them
        over.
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
    notes: tuple[Note, ...]
    incomplete: Incomplete
    unobserved: Unobserved
    means: dict[str, Floats] = field(default_factory=dict)
    ledger: Ledger | None = None
    baseline: Baseline | None = None
    shifts: tuple[float, float] | None = None
    moderators: tuple[Column, ...] = ()
    enrolled: Floats | None = None
    margins: tuple["Trial", ...] = ()

    @property
    def has_lost(self) -> bool:
        """Whether it has rows without an outcome, which the others are to be weighted for."""
        return self.enrolled is not None and bool((self.enrolled > self.size * (1 + 1e-12)).any())

    @property
    def people(self) -> Floats:
        """Each cluster's people with an outcome; without ``person=``, its observations."""
        if self.ledger is None or not self.names.person:
            return self.count
        return self.ledger.measured[self.ledger.analysed]

    @property
    def nobs(self) -> int:
        """The number of rows with an outcome."""
        return round(float(self.count.sum()))

    @property
    def nobs_before(self) -> int | None:
        """The number of baseline rows with an outcome, if there is a baseline."""
        return None if self.baseline is None else round(float(self.baseline.count.sum()))

    @property
    def counts_events(self) -> bool:
        """Whether the outcome is events, among people or over time."""
        return self.outcome.binary or self.names.exposure is not None

    @property
    def covariates(self) -> tuple[Column, ...]:
        """The covariate columns of the formula."""
        return self.columns.get("covariates", ())

    def require_rows(self, purpose: str) -> Rows:
        """Return the rows, or say that they were removed."""
        if self.rows is None and self.shifts is not None:
            raise DesignError(
                f"{purpose} needs the individual rows, and this result keeps none, because its "
                "missing outcomes are filled in. Use the fit that it was made from."
            )
        if self.rows is None:
            raise DesignError(
                f"{purpose} needs the individual rows, which this result no longer has. Fit the "
                "model again on the data. A file keeps them with save(remove_data=False)."
            )
        return self.rows.selected()

    def require_ledger(self, purpose: str) -> Ledger:
        """Return the ledger, or say that this result lacks it."""
        if self.ledger is None or self.shifts is not None:
            raise DesignError(
                f"{purpose} needs counts that this result lacks: it was saved by pairclust 0.1, or "
                "its missing outcomes are filled in. Fit the data again."
            )
        return self.ledger

    def without_rows(self) -> "Trial":
        """Keep only what is known of whole clusters."""
        baseline = self.baseline and replace(self.baseline, rows=None)
        ledger = self.ledger
        if ledger is not None and ledger.later_rows is not None and self.rows is not None:
            ledger = replace(ledger, later_rows=ledger.later_rows.without_rows())
        ledger = ledger and replace(ledger, placed=None)
        return replace(self, rows=None, baseline=baseline, ledger=ledger)

    def take(self, keep: Bools) -> "Trial":
        """Keep some clusters. Their rows are picked out only if they are asked for."""
        return replace(
            self,
            roster=self.roster.take(keep),
            count=self.count[keep],
            size=self.size[keep],
            enrolled=None if self.enrolled is None else self.enrolled[keep],
            population=None if self.population is None else self.population[keep],
            outcome=self.outcome.take(keep),
            take_up=self.take_up and self.take_up.take(keep),
            means={role: means[keep] for role, means in self.means.items()},
            rows=None if self.rows is None else self.rows.lazily_of_clusters(keep),
            baseline=self.baseline and self.baseline.take(keep),
        )

    def as_strata(self) -> "Trial":
        """Return the trial as it is read with ``strata=`` in place of ``pairs=``."""
        names = replace(self.names, design="strata")
        return replace(self, names=names, roster=replace(self.roster, stratified=True))

    def with_means(self) -> "Trial":
        """Average every right-hand side by cluster, so that a fit needs no rows."""
        if self.means:
            return self
        if not any(self.columns.values()):
            return replace(self, means={"covariates": np.empty((len(self.roster), 0))})
        rows = self.require_rows("Averaging covariates")
        sides = {"covariates": (), **self.columns}
        means = {
            role: rows.column_means(columns, len(self.roster)) for role, columns in sides.items()
        }
        return replace(self, means=means)

    def without_pair_dummies(self) -> "Trial":
        """Leave out the term ``C(pair)``, which the sets' intercepts make needless."""
        pairs = self.names.pairs
        forms = (f"C({pairs})", f"C(Q({pairs!r}))", f'C(Q("{pairs}"))', pairs)
        keep = [c.term not in forms or c.name == pairs for c in self.covariates]
        if all(keep):
            return self
        columns = tuple(column for column, kept in zip(self.covariates, keep, strict=True) if kept)
        means = self.means and self.means | {"covariates": self.means["covariates"][:, keep]}
        return replace(self, columns=self.columns | {"covariates": columns}, means=means)

    def with_covariates(self, variables: list[Variable], role: str = "covariates") -> "Trial":
        """Add numbers of the rows to a right-hand side, in place of any of the same name."""
        rows = self.require_rows("Adding a covariate")
        added = {v.name: v for v in variables}
        others = [column for column in self.columns.get(role, ()) if column.name not in added]
        columns = self.columns | {role: (*others, *map(Column.of, added))}
        rows = replace(rows, variables=rows.variables | added)
        return replace(self, rows=rows, columns=columns, means={})


def constant_within(values: Array, group: Ints, n_groups: int) -> tuple[Array, Bools]:
    """Return one value of each group, and which groups hold more than one."""
    first = np.zeros((n_groups, *values.shape[1:]), dtype=values.dtype)
    first[group] = values
    differs = (first[group] != values).reshape(len(group), -1).any(axis=1)
    return first, np.bincount(group[differs], minlength=n_groups) > 0


def require_complete(trial: Trial, what: str) -> None:
    """Refuse a trial in which a cluster is kept without its partner."""
    if not trial.roster.complete.all():
        raise DesignError(f"{what} needs both arms in every pair. Fit with incomplete='drop'.")
