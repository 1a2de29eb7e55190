"""The balance of a fit's covariates between the arms."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.plots import diagnostics
from pairclust.report.table import balance as tables
from pairclust.trial.rounds import with_baseline
from pairclust.trial.trial import Trial

if TYPE_CHECKING:
    from pairclust.results.effect import RowResults


def _as_adjusted(result: RowResults) -> Trial:
    """Return the trial with the baseline mean among its covariates, if the fit adjusts for it."""
    trial = result.model.trial
    trial.require_rows("A balance table")
    return with_baseline(replace(trial, means={}), result._method.baseline, "covariates")


def balance(self: RowResults, overall: bool = False) -> pd.DataFrame:
    """Compare the covariates of the formula between the arms.

    Parameters
    ----------
    overall : bool
        Compare the whole arms, and not each pair.

    Returns
    -------
    DataFrame
        By default one column for each pair: the standardised difference and t statistic of
        a number, and the odds ratio of a category with 0.5 added to each cell. With
        `overall`, both means, the standardised difference and a t test on the pairs.
    """
    rows, roster = tables.rows_and_roster(_as_adjusted(self))
    if overall:
        return tables.overall(rows, roster)
    return tables.by_pair(rows, roster, self.model.trial.names.pairs)


def plot_balance(
    self: RowResults,
    ax: Any = None,
    *,
    labels: ColumnLabels = None,
    value_labels: ValueLabels = None,
) -> Any:
    """Plot each pair's difference in each covariate, in standard deviations of the trial.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    labels, value_labels : dict, optional
        What to print for columns and for their values, as in `outcomes_table`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    rows, roster = tables.rows_and_roster(_as_adjusted(self))
    names = DisplayLabels(labels, value_labels)
    gaps = tables.standardized_differences(rows, roster)
    design = self.model.trial.names
    for arm in (design.control, design.treated):
        names.arm(design.treatment, arm)
    gaps.index = pd.Index(tables.line_labels(rows.variables.values(), names), dtype=object)
    return diagnostics.balance(gaps, tables.overall(rows, roster)["std_diff"], ax)
