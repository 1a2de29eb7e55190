"""Describe one baseline variable by arm."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from pairclust._typing import Floats
from pairclust.columns.covariates import Variable
from pairclust.columns.labels import reading_order
from pairclust.report.table.balance import difference, of_arms, paired_t, standardized
from pairclust.report.table.baseline_rows import Kind
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Rows

_FIGURES = [
    "n",
    "missing",
    "count",
    "percent",
    "mean",
    "sd",
    "median",
    "q1",
    "q3",
    "std_diff",
    "pvalue",
]


def _quartiles(values: Floats, weight: Floats | None) -> Floats:
    if weight is None or not np.ptp(weight):
        return np.quantile(values, [0.5, 0.25, 0.75])
    order = np.argsort(values)
    reached = np.cumsum(weight[order]) / weight.sum()
    return values[order][np.searchsorted(reached, np.array([0.5, 0.25, 0.75]) - 1e-12)]


def by_arm(
    values: Floats,
    rows: Rows,
    roster: Roster,
    n_arms: int,
    indicator: bool,
    tests: bool,
    differences: bool,
) -> pd.DataFrame:
    """Describe one number, or one category's indicator, with a row for each arm."""
    table = pd.DataFrame(np.nan, range(n_arms), [*_FIGURES, *["difference", "se"] * differences])
    arms = roster.arms[rows.cluster]
    known = ~np.isnan(values)
    count, means, variances = of_arms(values, rows, roster, n_arms, indicator)
    table["n"], table["mean"], table["sd"] = count, means, np.sqrt(variances)
    table["missing"] = np.bincount(arms, 1.0 * ~known, n_arms)
    if indicator:
        table["count"] = np.where(
            count > 0, np.bincount(arms, np.nan_to_num(values), n_arms), np.nan
        )
        table["percent"] = 100 * means
    for arm in np.flatnonzero(count).tolist():
        if not indicator:
            own = known & (arms == arm)
            weight = None if rows.weight is None else rows.weight[own]
            table.loc[arm, ["median", "q1", "q3"]] = _quartiles(values[own], weight)
        if arm:
            table.loc[arm, "std_diff"] = float(standardized(means[[0, arm]], variances[[0, arm]]))
        if arm and differences:
            gap, se, df = difference(values, rows, roster, arm)
            pvalue = float(2 * special.stdtr(df, -abs(gap / (se or np.nan))))
            table.loc[arm, ["difference", "se", "pvalue"]] = gap, se, pvalue
        elif arm and tests:
            _, pvalue, varies = paired_t(values, rows, roster, arm)
            table.loc[arm, "pvalue"] = pvalue if varies else np.nan
    return table


def kind_of(variable: Variable) -> Kind:
    """Choose how to describe a variable."""
    known = variable.values[~variable.missing]
    if variable.levels is not None or np.isin(known, (0, 1)).all():
        return "categories"
    gaps = known - known.mean()
    return "median" if abs(np.mean(gaps**3)) > np.mean(gaps**2) ** 1.5 else "mean"


def columns_of(variable: Variable, kind: Kind, declared: bool) -> Iterator[tuple[str, Floats]]:
    """Yield a number, or the indicator of each category; NaN where the variable is missing."""
    if variable.levels is None or kind != "categories":
        yield "", variable.values
        return
    levels = variable.levels.tolist()
    if variable.levels.dtype == bool:
        yield "", np.where(variable.missing, np.nan, np.array([*levels, False])[variable.values])
        return
    order = range(len(levels)) if declared else reading_order(levels)
    for code in order:
        yield str(levels[code]), np.where(variable.missing, np.nan, variable.values == code)
