"""The balance of a fit's covariates between the arms."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from pairclust.report.labels import DisplayLabels
from pairclust.report.plots import diagnostics
from pairclust.report.table import balance as tables
from pairclust.trial.rounds import with_baseline
from pairclust.trial.trial import Trial


def _as_adjusted(trial: Trial, baseline: str | None) -> Trial:
    """Return the trial with the baseline mean among its covariates, if the fit adjusts for it."""
    trial.require_rows("A balance table")
    return with_baseline(replace(trial, means={}), baseline, "covariates")


def balance_table(trial: Trial, baseline: str | None, overall: bool) -> pd.DataFrame:
    """Compare the covariates of the formula between the arms."""
    rows, roster = tables.rows_and_roster(_as_adjusted(trial, baseline))
    if overall:
        return tables.overall(rows, roster)
    return tables.by_pair(rows, roster, trial.names.pairs)


def plot_balance(trial: Trial, baseline: str | None, ax: Any, labels: DisplayLabels) -> Any:
    """Plot each pair's difference in each covariate, in standard deviations of the trial."""
    rows, roster = tables.rows_and_roster(_as_adjusted(trial, baseline))
    gaps = tables.standardized_differences(rows, roster)
    design = trial.names
    for arm in (design.control, design.treated):
        labels.arm(design.treatment, arm)
    gaps.index = pd.Index(tables.line_labels(rows.variables.values(), labels), dtype=object)
    return diagnostics.balance(gaps, tables.overall(rows, roster)["std_diff"], ax)
