"""Describe one baseline variable by arm."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pairclust._typing import Floats, Ints
from pairclust.columns.covariates import Variable
from pairclust.columns.labels import reading_order
from pairclust.report.balance import standardized
from pairclust.report.baseline_rows import Kind
from pairclust.trial.rows import ratio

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


@dataclass(frozen=True)
class Units:
    """The clusters, or the people: each one's arm, set and weight."""

    name: str
    arm: Ints
    pair: Ints
    weight: Floats | None


def _quartiles(values: Floats, weight: Floats | None) -> Floats:
    if weight is None or not np.ptp(weight):
        return np.quantile(values, [0.5, 0.25, 0.75])
    order = np.argsort(values)
    reached = np.cumsum(weight[order]) / weight.sum()
    return values[order][np.searchsorted(reached, np.array([0.5, 0.25, 0.75]) - 1e-12)]


def _paired_pvalue(values: Floats, units: Units, arm: int) -> float:
    """Test the sets' differences between an arm and the control, in the sets that have both."""
    known = ~np.isnan(values)
    means = []
    weight = np.ones(len(values)) if units.weight is None else units.weight
    for code in (arm, 0):
        own = known & (units.arm == code)
        total, mass = (
            np.bincount(units.pair[own], w[own], units.pair.max() + 1)
            for w in (weight * values, weight)
        )
        means.append(ratio(total, mass))
    gaps = (means[0] - means[1])[~np.isnan(means[0] - means[1])]
    if len(gaps) < 2 or np.ptp(gaps) <= 1e-12 * np.nanmax(np.abs(values)):
        return np.nan
    return float(
        2 * special.stdtr(len(gaps) - 1, -abs(gaps.mean()) / gaps.std(ddof=1) * len(gaps) ** 0.5)
    )


def by_arm(values: Floats, units: Units, n_arms: int, indicator: bool, tests: bool) -> pd.DataFrame:
    """Describe one number, or one category's indicator, with a row for each arm."""
    table = pd.DataFrame(np.nan, range(n_arms), _FIGURES)
    for arm in range(n_arms):
        own = (units.arm == arm) & ~np.isnan(values)
        y = values[own]
        weight = None if units.weight is None else units.weight[own]
        figures: dict[str, Any] = {"n": len(y), "missing": np.sum(units.arm == arm) - len(y)}
        if len(y):
            figures["mean"] = mean = np.average(y, weights=weight)
            squares = np.average((y - mean) ** 2, weights=weight)
            if indicator:
                figures |= {"count": y.sum(), "percent": 100 * mean, "sd": squares**0.5}
            else:
                figures["sd"] = (squares * len(y) / (len(y) - 1)) ** 0.5 if len(y) > 1 else np.nan
                figures |= dict(zip(("median", "q1", "q3"), _quartiles(y, weight), strict=True))
        if arm and tests:
            figures["pvalue"] = _paired_pvalue(values, units, arm)
        table.loc[arm, list(figures)] = list(figures.values())
    means = table["mean"].to_numpy()
    variances = table["sd"].to_numpy() ** 2
    both = np.column_stack([variances, np.full(n_arms, variances[0])])
    table.loc[1:, "std_diff"] = standardized(means - means[0], both)[1:]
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
