"""The table of baseline characteristics by arm."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pairclust._options import check_flag, check_option
from pairclust._typing import Floats, Ints
from pairclust.columns.covariates import Variable, read_variable
from pairclust.columns.factor import Factor
from pairclust.columns.labels import reading_order
from pairclust.columns.source import Source, as_names
from pairclust.exceptions import noting
from pairclust.report.digits import decimals, fixed, for_each, p_value
from pairclust.report.grid import Row
from pairclust.report.table import ReportTable
from pairclust.trial.assigned import AssignedRows, read_assigned
from pairclust.trial.trial import constant_within

Kind = Literal["mean", "median", "categories"]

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

_SIZE = "People per cluster"
_CAPTIONS = {"mean": "mean (SD)", "median": "median (IQR)", "categories": "n (%)"}


@dataclass(frozen=True)
class _Units:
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


def _paired_pvalue(values: Floats, units: _Units, arm: int) -> float:
    """Test the sets' differences between an arm and the control, in the sets that have both."""
    known, means = ~np.isnan(values), []
    weight = np.ones(len(values)) if units.weight is None else units.weight
    for code in (arm, 0):
        own = known & (units.arm == code)
        total, mass = (
            np.bincount(units.pair[own], w[own], units.pair.max() + 1)
            for w in (weight * values, weight)
        )
        means.append(total / np.where(mass > 0, mass, np.nan))
    gaps = (means[0] - means[1])[~np.isnan(means[0] - means[1])]
    if len(gaps) < 2 or np.ptp(gaps) <= 1e-12 * np.nanmax(np.abs(values)):
        return np.nan
    return float(
        2 * special.stdtr(len(gaps) - 1, -abs(gaps.mean()) / gaps.std(ddof=1) * len(gaps) ** 0.5)
    )


def _describe(
    values: Floats, units: _Units, n_arms: int, indicator: bool, tests: bool
) -> pd.DataFrame:
    """Describe one number, or one category's indicator, with a row for each arm."""
    table = pd.DataFrame(np.nan, range(n_arms), _FIGURES)
    for arm in range(n_arms):
        own = (units.arm == arm) & ~np.isnan(values)
        y, weight = values[own], None if units.weight is None else units.weight[own]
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
    gap, spread = (
        table["mean"] - table["mean"][0],
        np.sqrt((table["sd"] ** 2 + table["sd"][0] ** 2) / 2),
    )
    table["std_diff"] = (gap / spread).mask(gap == 0, 0.0).mask(table.index == 0)
    return table


def _kind(variable: Variable) -> Kind:
    known = variable.values[~variable.missing]
    if variable.levels is not None or np.isin(known, (0, 1)).all():
        return "categories"
    gaps = known - known.mean()
    return "median" if abs(np.mean(gaps**3)) > np.mean(gaps**2) ** 1.5 else "mean"


def _columns(variable: Variable, kind: Kind, declared: bool) -> Iterator[tuple[str, Floats]]:
    """Yield a number, or the indicator of each category; NaN where the variable is missing."""
    if variable.levels is None or kind != "categories":
        yield "", variable.values
        return
    levels = variable.levels.tolist()
    if variable.levels.dtype == bool:
        yield "", np.where(variable.missing, np.nan, np.array([*levels, False])[variable.values])
        return
    for code in range(len(levels)) if declared else reading_order(levels):
        yield str(levels[code]), np.where(variable.missing, np.nan, variable.values == code)


def _control_last(cells: list[str]) -> list[str]:
    return [*cells[1:], cells[0]]


def _cells(table: pd.DataFrame, kind: Kind, places: int | None, tests: bool) -> list[str]:
    if places is None:
        # The SD of a skewed variable is mostly that of its tail.
        spread = (table["q3"] - table["q1"]).max() if kind == "median" else 0
        digits = 2 if spread else 3
        places = 1 if kind == "categories" else decimals(float(spread or table["sd"].max()), digits)
    shapes = {
        "mean": "{mean} ({sd})",
        "median": "{median} ({q1} to {q3})",
        "categories": "{count} ({percent}%)",
    }
    cells = []
    for figures in table.to_dict("records"):
        texts = {
            name: fixed(value, 0 if name == "count" else places) for name, value in figures.items()
        }
        cells.append(shapes[kind].format(**texts).removesuffix(" ()") if figures["n"] else "")
    cells = _control_last(cells) + [fixed(value, 2) for value in table["std_diff"][1:]]
    return cells + [p_value(value) for value in table["pvalue"][1:] if tests]


def _of_clusters(variable: Variable, placed: AssignedRows) -> Variable | None:
    """Return one value for each cluster, if no cluster has two."""
    known, n = ~variable.missing, len(placed.roster)
    if not known.any():
        return None
    values, varies = constant_within(variable.values[known], placed.cluster[known], n)
    seen = np.bincount(placed.cluster[known], minlength=n) > 0
    nothing = np.nan if variable.levels is None else -1
    return (
        None
        if varies.any()
        else Variable(variable.name, np.where(seen, values, nothing), variable.levels)
    )


def baseline_table(
    data: Any,
    on: str | list[str],
    *,
    treatment: Any,
    pairs: Any,
    clusters: Any = None,
    control: Any = None,
    weights: Any = None,
    tests: bool = False,
    kinds: Mapping[str, Kind] | None = None,
    labels: Mapping[Any, str] | None = None,
    digits: int | Mapping[str, int] | None = None,
    title: str = "Baseline characteristics",
) -> ReportTable:
    """Describe the clusters and the people of each arm.

    A variable that is constant within clusters is described over clusters, and any other over
    people. Each uses all the rows that have it, and its missing count is shown.

    Parameters
    ----------
    data : DataFrame
        One row for each person, or for each cluster.
    on : str or list of str
        The variables.
    treatment, pairs, clusters, control, weights
        As in `PairedClusterATE.from_formula`; there may be several arms. Weights apply to the
        means, percentages and quartiles of people, and not to counts.
    tests : bool
        Add the p-value of a paired t test on the sets' differences. Randomized arms differ only
        by chance, so CONSORT advises against it.
    kinds : dict, optional
        ``"mean"``, ``"median"`` or ``"categories"`` for some variables. By default a number gets
        its mean (SD), or its median (IQR) if its skewness passes 1.
    labels : dict, optional
        What to print for variables, categories and arms.
    digits : int or dict, optional
        Decimals, for all variables or for some.
    title : str
        The title.

    Returns
    -------
    ReportTable
        Its ``frame`` has a row for each block, variable, category and arm.
    """
    names, labels, tests = as_names(on), dict(labels or {}), check_flag("tests", tests)
    if not names:
        raise ValueError("on must name at least one variable.")
    kinds, places = for_each(kinds, names, "kinds"), for_each(digits, names, "digits")
    places.setdefault(_SIZE, None if isinstance(digits, Mapping) else digits)
    with noting() as warned:
        placed = read_assigned(Source.of(data), treatment, pairs, clusters, control, weights)
        columns = {name: placed.source.column(name, "in on") for name in names}
        variables = {
            name: read_variable(Factor(name, column, categorical=kinds[name] == "categories"))
            for name, column in columns.items()
        }
    roster, arms = placed.roster, placed.labels
    sizes = np.bincount(placed.cluster).astype(float)
    blocks: dict[str, list[Variable]] = {"Clusters": [], "People": []}
    if sizes.max() > 1:
        blocks["Clusters"].append(Variable(_SIZE, sizes))
    for variable in variables.values():
        whole = _of_clusters(variable, placed)
        blocks["People" if whole is None else "Clusters"].append(whole or variable)

    def said(label: Any) -> str:
        return str(labels.get(label, {str(k): v for k, v in labels.items()}.get(str(label), label)))

    rows, frames = [], {}
    for units in (
        _Units("Clusters", roster.arms, roster.pair, None),
        _Units("People", roster.arms[placed.cluster], roster.pair[placed.cluster], placed.weight),
    )[: 1 + int(sizes.max() > 1)]:
        rows.append(
            Row(
                [units.name, *_control_last([f"{n:,}" for n in np.bincount(units.arm)])],
                heading=True,
            )
        )
        for variable in blocks[units.name]:
            name = variable.name
            kind: Kind = kinds.get(name) or (_kind(variable) if name in columns else "mean")
            check_option("kinds", kind, Kind)
            if variable.levels is not None and kind != "categories":
                raise ValueError(f"{name!r} holds categories, which have no {kind}.")
            caption = f"{said(name)}, {_CAPTIONS[kind]}"
            parts = list(
                _columns(variable, kind, name in columns and columns[name].dtype == "category")
            )
            rows += [Row([caption])] * (not parts or parts[0][0] != "")
            for level, values in parts:
                table = _describe(values, units, len(arms), kind == "categories", tests)
                frames[units.name, name, level] = table.set_axis(pd.Index(arms, dtype=object))
                rows.append(
                    Row(
                        [
                            said(level) if level else caption,
                            *_cells(table, kind, places[name], tests),
                        ],
                        under=bool(level),
                    )
                )
            if variable.missing.any():
                lacking = np.bincount(units.arm, variable.missing, len(arms))
                rows.append(
                    Row(["Missing", *_control_last([f"{n:,.0f}" for n in lacking])], under=True)
                )

    named = [
        said(arm) if arm in labels or isinstance(arm, str) else f"{said(placed.treatment)} = {arm}"
        for arm in arms
    ]
    against = [f", {name}" * (len(arms) > 2) for name in named[1:]]
    header = [
        "",
        *_control_last(named),
        *(f"Std. diff.{a}" for a in against),
        *(f"p{a}" for a in against if tests),
    ]
    notes: list[str] = list(warned)
    notes.insert(
        0,
        f"Std. diff.: the mean less that of {named[0]}, over the root mean of the two variances."
        + " p: paired t test on the matched sets." * tests
        + " Means, percentages and quartiles of people are weighted." * (weights is not None),
    )
    frame = pd.concat(frames, names=["block", "variable", "category", "arm"])
    # Levels in order of appearance let pandas look rows up without sorting them.
    codes, levels = zip(
        *(frame.index.get_level_values(j).factorize() for j in range(4)), strict=True
    )
    frame.index = pd.MultiIndex(levels, codes, names=frame.index.names)
    return ReportTable(frame if tests else frame.drop(columns="pvalue"), title, header, rows, notes)
