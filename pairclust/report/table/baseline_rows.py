"""Lay out the table of baseline characteristics."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust._typing import Array
from pairclust.report.digits import decimals, fixed, p_value, percent
from pairclust.report.formats.grid import Row
from pairclust.report.labels import DisplayLabels, is_code
from pairclust.trial.reading.assigned import AssignedRows

Kind = Literal["mean", "median", "categories"]

_CAPTIONS = {"mean": "mean (SD)", "median": "median (IQR)", "categories": "n (%)"}
# With more arms than this, a column of differences for each would not fit a page.
_FEW_ARMS = 3
_AT_ONCE = "All variables at once"


@dataclass(frozen=True)
class BaselineVariable:
    """A variable's `figures` by arm: under "" those of a number, or else those of each category."""

    name: str
    kind: Kind
    places: int | None
    figures: dict[str, pd.DataFrame]
    missing: Array


@dataclass(frozen=True)
class Block:
    """The clusters or the people: how many each arm has, and their variables."""

    name: str
    counts: Array
    variables: list[BaselineVariable]


def frame_of(blocks: list[Block], arms: list[Any], overall: list[float] | None) -> pd.DataFrame:
    """Return the numbers of the table. With the `overall` p-values, it has tests."""
    frames = {
        (block.name, variable.name, level): table.set_axis(pd.Index(arms, dtype=object))
        for block in blocks
        for variable in block.variables
        for level, table in variable.figures.items()
    }
    if overall is not None:
        index = pd.Index(arms, dtype=object)
        frames["All", _AT_ONCE, ""] = pd.DataFrame({"pvalue": [np.nan, *overall]}, index)
    frame = pd.concat(frames, names=["block", "variable", "category", "arm"])
    # Levels in order of appearance let pandas look rows up without sorting them.
    codes, levels = zip(
        *(frame.index.get_level_values(j).factorize() for j in range(4)), strict=True
    )
    frame.index = pd.MultiIndex(levels, codes, names=frame.index.names)
    return frame.drop(columns="pvalue") if overall is None else frame


def _control_last(cells: list[str]) -> list[str]:
    return [*cells[1:], cells[0]]


def _counts(name: str, counts: Array, **style: bool) -> Row:
    return Row([name, *_control_last([f"{n:,.0f}" for n in counts])], **style)


def _places(table: pd.DataFrame, kind: Kind) -> int:
    if kind == "categories":
        return 1
    # The SD of a skewed variable is mostly that of its tail.
    if kind == "median" and (spread := (table["q3"] - table["q1"]).max()):
        return decimals(float(spread), 2)
    return decimals(float(table["sd"].max()), 3)


def _cell(figures: dict[Any, float], kind: Kind, places: int) -> str:
    if not figures["n"]:
        return ""
    if kind == "categories":
        return f"{figures['count']:,.0f} ({percent(figures['mean'], places)})"
    texts = {name: fixed(value, places) for name, value in figures.items()}
    shape = "{mean} ({sd})" if kind == "mean" else "{median} ({q1} to {q3})"
    return shape.format(**texts).removesuffix(" ()")


def _figure_rows(name: str, level: str, variable: BaselineVariable, tests: bool) -> list[Row]:
    """Return the row of a number or a category, and with many arms that of its p-values."""
    table = variable.figures[level]
    kind = variable.kind
    places = _places(table, kind) if variable.places is None else variable.places
    cells = [name, *_control_last([_cell(row, kind, places) for row in table.to_dict("records")])]
    gaps = table["std_diff"][1:]
    pvalues = [p_value(value) for value in table["pvalue"][1:]] if tests else []
    if len(table) <= _FEW_ARMS:
        return [Row([*cells, *(fixed(gap, 2) for gap in gaps), *pvalues], under=bool(level))]
    largest = max(gaps.dropna(), key=abs, default=np.nan)
    rows = [Row([*cells, fixed(largest, 2)], under=bool(level))]
    if tests:
        rows.append(Row(["p", *pvalues], under=True))
    return rows


def _rows(variable: BaselineVariable, labels: DisplayLabels, tests: bool) -> list[Row]:
    caption = f"{labels.column(variable.name)}, {_CAPTIONS[variable.kind]}"
    # The share of zeros adds nothing to that of ones.
    binary = set(variable.figures) in ({"0", "1"}, {"0.0", "1.0"})
    if "" in variable.figures or binary:
        if variable.kind == "categories" and (counted := labels.declared(variable.name, 1)):
            caption = f"{labels.column(variable.name)}: {counted}, n (%)"
        rows = _figure_rows(caption, max(variable.figures), variable, tests)
        rows[0] = replace(rows[0], under=False)
    else:
        rows = [Row([caption])]
        for level in variable.figures:
            rows += _figure_rows(labels.value(variable.name, level), level, variable, tests)
    if variable.missing.any():
        rows.append(_counts("Missing", variable.missing, under=True))
    return rows


def _header(arms: list[str], tests: bool) -> list[str]:
    if len(arms) > _FEW_ARMS:
        return ["", *_control_last(arms), "Largest std. diff."]
    against = [f", {arm}" for arm in arms[1:]] if len(arms) > 2 else [""]
    header = ["", *_control_last(arms), *(f"Std. diff.{arm}" for arm in against)]
    if tests:
        header += [f"p{arm}" for arm in against]
    return header


def layout(
    blocks: list[Block], placed: AssignedRows, labels: DisplayLabels, overall: list[float] | None
) -> tuple[list[str], list[Row], list[str]]:
    """Return the header, the rows and the notes. With the `overall` p-values, there are tests."""
    tests = overall is not None
    arms = [labels.arm(placed.treatment, arm) for arm in placed.labels]
    arms = [f"{labels.column(placed.treatment)} = {arm}" if is_code(arm) else arm for arm in arms]
    rows = []
    for block in blocks:
        rows.append(_counts(say(block.name), block.counts, heading=True))
        rows += [row for variable in block.variables for row in _rows(variable, labels, tests)]
    if overall is not None:
        pvalues = list(map(p_value, overall))
        if len(arms) > _FEW_ARMS:
            rows.append(Row([f"{_AT_ONCE}, p", *pvalues]))
        else:
            rows.append(Row([_AT_ONCE, *[""] * (2 * len(arms) - 1), *pvalues]))
    note = (
        f"Std. diff.: the arm's mean minus that of {arms[0]}, divided by the square root of their "
        "average variance."
    )
    if tests and placed.roster.stratified:
        note += say(" p: t test of the clusters' means, within any strata.")
    elif tests:
        note += " p: paired t test on the matched sets."
    if placed.weight is not None:
        note += say(" Means, percentages and quartiles of people are weighted.")
    return _header(arms, tests), rows, [note]
