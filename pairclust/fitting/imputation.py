"""The trial of all who have a row, with values in place of the missing outcomes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairclust._nouns import say
from pairclust._typing import Bools, Floats
from pairclust.columns.covariates import Column, Variable
from pairclust.exceptions import DesignError, counted, noting, silenced, warn
from pairclust.fitting.design_method import ON_THE_ROWS
from pairclust.fitting.learners import with_prediction
from pairclust.trial import Trial
from pairclust.trial.assemble import assemble
from pairclust.trial.later_rows import LaterRows
from pairclust.trial.ledger import ExclusionReason, Ledger
from pairclust.trial.rounds import has_own_baselines
from pairclust.trial.rows import Rows, moments, ratio


def _misses_visits(trial: Trial) -> bool:
    return ExclusionReason("missing", trial.names.outcome) in trial.flow.rows_left_out


def warn_nobody_lost(trial: Trial) -> None:
    """Say that the data show no loss, and what would."""
    if trial.names.summarized:
        warn(say("Who was lost is not known from a table of clusters. Fit the rows of people."))
    elif _misses_visits(trial):
        warn("Everyone has an outcome in at least one row, so no one counts as lost.")
    else:
        warn(
            say(
                "No outcome is missing. If people were lost, give each of them a row with a "
                "missing outcome."
            )
        )


@dataclass(frozen=True)
class FullSample:
    """All who have a row. `observed` is their outcome, with NaN for the lost."""

    trial: Trial
    rows: Rows
    observed: Floats

    @property
    def lost(self) -> Bools:
        """Which rows have no outcome."""
        return np.isnan(self.observed)

    def cluster_means(self, values: Floats) -> Floats:
        """Average values of the rows by cluster."""
        weighted = values if self.rows.weight is None else values * self.rows.weight
        return np.bincount(self.rows.cluster, weighted) / self.trial.size

    def with_outcomes(self, values: Floats, shifts: tuple[float, float]) -> Trial:
        """Return the trial in which the rows have these outcomes."""
        rows = replace(self.rows, outcome=values)
        outcome = moments(rows, values, self.trial.count, self.trial.size)
        if self.lost.any() or self.trial.names.exposure:
            outcome = replace(outcome, proportion=False, binary=False, events=None)
        return replace(self.trial, rows=rows, outcome=outcome, shifts=shifts)

    def shifted(self, treated: float, control: float) -> Trial:
        """Put each missing outcome at its cluster's observed mean plus its arm's shift."""
        shift = np.where(self.trial.roster.treated, treated, control)[self.rows.cluster]
        return self.with_outcomes(self.rows.outcome + shift * self.lost, (treated, control))


def nothing_left_out(trial: Trial, what: str) -> bool:
    """Tell, with a warning, whether the fit itself is already of all the rows."""
    if trial.require_ledger(what).losses:
        return False
    warn_nobody_lost(trial)
    return True


def _later_rows(trial: Trial, what: str) -> tuple[Ledger, LaterRows]:
    """Return all the rows, or say why they cannot be used together."""
    ledger = trial.require_ledger(what)
    if not ledger.lost.any() and not _misses_visits(trial):
        warn_nobody_lost(trial)
    if ledger.later_rows is None:
        raise DesignError(f"{what} needs a fit of PairedClusterATE that was made from the data.")
    if n := ledger.later_rows.unweighted:
        raise DesignError(
            f"{what} must count everyone, but {counted(n, 'row')} have a weight, time or "
            "population size that is missing, or is zero because they were lost. Give them the "
            "weight or time that they would have had, or fit without it."
        )
    return ledger, ledger.later_rows


def _without_empty_clusters(
    ledger: Ledger, rows: Rows, empty: Bools, what: str
) -> tuple[Rows, Ledger]:
    """Leave out the clusters that have no outcome to shift."""
    roster = ledger.roster
    warn(
        f"There is no outcome to shift in {roster.describe(empty)}. {what} leaves it out as the "
        "fit does, and bounds() keeps it."
    )
    losses = np.array([np.bincount(rows.cluster, None, len(roster)), ledger.people]) * empty
    ledger = replace(
        ledger,
        lost=ledger.people * empty,
        measured=ledger.people * ~empty,
        losses={say("no outcome in their cluster"): losses},
    )
    return rows.take(~empty[rows.cluster]), ledger


def _at_cluster_means(later_rows: LaterRows, covariates: Floats) -> tuple[Rows, Bools]:
    """Fill in the outcomes, and mark the clusters that have none; `inputs` keeps the observed."""
    rows = later_rows.rows.selected()
    n = later_rows.n_clusters
    seen = rows.with_outcome()
    weight = np.ones(len(seen)) if seen.weight is None else seen.weight
    totals = np.bincount(seen.cluster, weight * seen.outcome, n)
    means = ratio(totals, np.bincount(seen.cluster, weight, n))
    empty = np.isnan(means)
    means[empty] = np.nanmean(means)
    both = zip(later_rows.columns, covariates, strict=True)
    filled = replace(
        rows,
        outcome=np.where(np.isnan(rows.outcome), means[rows.cluster], rows.outcome),
        variables={column.name: Variable(column.name, values) for column, values in both},
        inputs={"observed": rows.outcome},
    )
    return filled, empty


def full_sample(
    trial: Trial, what: str, options: dict[str, Any], learner: Any, keep_empty: bool
) -> FullSample:
    """Reduce every row, with each missing outcome at its cluster's observed mean.

    A cluster with no outcome at all is left out, unless `keep_empty`. A learner's prediction is
    made once, from the respondents, so that every fit is linear in what is filled in.
    """
    ledger, later_rows = _later_rows(trial, what)
    if options["method"] in ON_THE_ROWS and (trial.covariates or has_own_baselines(trial)):
        trial.require_rows(f"{what} with covariates")
    roster = ledger.roster
    means, matrix = later_rows.covariates()
    rows, empty = _at_cluster_means(later_rows, matrix)
    ledger = replace(Ledger.of_rows(roster, rows), set_aside=ledger.set_aside)
    if empty.any() and not keep_empty:
        rows, ledger = _without_empty_clusters(ledger, rows, empty, what)
    incomplete = trial.incomplete if trial.incomplete == "keep" else "drop"
    with silenced(), noting():
        whole = assemble(trial.names, ledger, rows, incomplete, "none", later_rows.baseline)
    unknown = np.isnan(means).any(axis=1) & whole.require_ledger(what).analysed
    if unknown.any():
        raise DesignError(
            f"{what} needs the covariates of {roster.describe(unknown)}, where no row has them. "
            "Leave out missing_covariates='drop', or fit without covariates."
        )

    rows = whole.require_rows(what)
    outcomes = rows.inputs["observed"]
    columns = tuple(Column.of(c.name) for c in later_rows.columns)
    respondents = replace(
        whole,
        rows=replace(rows, outcome=outcomes, inputs={}),
        columns={"covariates": columns},
        outcome=replace(whole.outcome, binary=trial.outcome.binary),
    )
    whole = with_prediction(respondents, learner).with_means()
    rows = replace(whole.require_rows(what), outcome=rows.outcome)
    return FullSample(whole, rows, outcomes)
