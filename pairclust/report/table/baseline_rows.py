"""Lay out the table of baseline characteristics."""

from dataclasses import dataclass, replace
from itertools import chain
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
_DIFFERENCE = "Difference (SE)"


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


@dataclass(frozen=True)
class Described:
    """Some `arms`, the control first, under their `headings`. With tests, it has `overall` ones.

    A factorial trial has one of these for each factor.
    """

    blocks: list[Block]
    arms: list[Any]
    headings: list[str]
    overall: list[float] | None


def frame_of(each: list[Described]) -> pd.DataFrame:
    """Return the numbers of the table."""
    parts: dict[tuple[str, str, str], list[pd.DataFrame]] = {}
    for own in each:
        index = pd.Index(own.arms, dtype=object)
        for block in own.blocks:
            for variable in block.variables:
                for level, table in variable.figures.items():
                    key = block.name, variable.name, level
                    parts.setdefault(key, []).append(table.set_axis(index))
        if own.overall is not None:
            pvalues = pd.DataFrame({"pvalue": [np.nan, *own.overall]}, index)
            parts.setdefault(("All", _AT_ONCE, ""), []).append(pvalues)
    frames = {key: pd.concat(tables) for key, tables in parts.items()}
    frame = pd.concat(frames, names=["block", "variable", "category", "arm"])
    # Levels in order of appearance let pandas look rows up without sorting them.
    codes, levels = zip(
        *(frame.index.get_level_values(j).factorize() for j in range(4)), strict=True
    )
    frame.index = pd.MultiIndex(levels, codes, names=frame.index.names)
    return frame.drop(columns="pvalue") if each[0].overall is None else frame


def _in_order(cells: list[str]) -> list[str]:
    """Put the control where the outcomes table has it: second of two arms, and first of more."""
    return cells[::-1] if len(cells) == 2 else cells


def _counts(name: str, counts: Array, **style: bool) -> Row:
    return Row([name, *_in_order([f"{n:,.0f}" for n in counts])], **style)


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
    cells = [name, *_in_order([_cell(row, kind, places) for row in table.to_dict("records")])]
    pvalues = [p_value(value) for value in table["pvalue"][1:]] if tests else []
    differences = "difference" in table
    if differences:
        times = 100 if kind == "categories" else 1
        gaps = [
            f"{fixed(times * gap, places)} ({fixed(times * se, places)})".removesuffix(" ()")
            for gap, se in table[["difference", "se"]][1:].to_numpy()
        ]
    else:
        gaps = [fixed(gap, 2) for gap in table["std_diff"][1:]]
    if len(table) <= _FEW_ARMS:
        return [Row([*cells, *gaps, *pvalues], under=bool(level))]
    if differences:
        rows = [Row(cells, under=bool(level)), Row([_DIFFERENCE, "", *gaps], under=True)]
    else:
        largest = max(table["std_diff"][1:].dropna(), key=abs, default=np.nan)
        rows = [Row([*cells, fixed(largest, 2)], under=bool(level))]
    return rows + [Row(["p", "", *pvalues], under=True)] * tests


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


def _header(arms: list[str], tests: bool, differences: bool) -> list[str]:
    if len(arms) > _FEW_ARMS:
        return [*_in_order(arms), *["Largest std. diff."] * (not differences)]
    against = [f", {arm}" for arm in arms[1:]] if len(arms) > 2 else [""]
    gap = _DIFFERENCE if differences else "Std. diff."
    return [*_in_order(arms), *(gap + arm for arm in against), *(f"p{a}" for a in against if tests)]


def arm_headings(placed: AssignedRows, labels: DisplayLabels) -> list[str]:
    """Name the arms, and say of what a code is."""
    arms = [labels.arm(placed.treatment, arm) for arm in placed.labels]
    return [f"{labels.column(placed.treatment)} = {arm}" if is_code(arm) else arm for arm in arms]


def _body(own: Described, labels: DisplayLabels) -> list[Row]:
    rows, tests, n = [], own.overall is not None, len(own.arms)
    for block in own.blocks:
        rows.append(_counts(say(block.name), block.counts, heading=True))
        rows += [row for variable in block.variables for row in _rows(variable, labels, tests)]
    if own.overall is None:
        return rows
    pvalues = list(map(p_value, own.overall))
    if n > _FEW_ARMS:
        return [*rows, Row([f"{_AT_ONCE}, p", "", *pvalues])]
    return [*rows, Row([_AT_ONCE, *[""] * (2 * n - 1), *pvalues])]


def _note(each: list[Described], placed: AssignedRows, differences: bool) -> str:
    what = f"the arm's mean minus that of {each[0].headings[0]}"
    if len(each) > 1:
        what = "the mean with a factor minus that without it"
    note = f"Std. diff.: {what}, divided by the square root of their average variance."
    if differences:
        note = (
            f"Difference: {what}, in percentage points for a category. "
            + say("It weights each cluster by the inverse of its chance of assignment, ")
            + "and its standard error allows for the design."
        )
    if each[0].overall is not None and differences:
        note += " p: t test of that difference."
    elif each[0].overall is not None and placed.roster.stratified:
        note += say(" p: t test of the clusters' means, within any strata.")
    elif each[0].overall is not None:
        note += " p: paired t test on the matched sets."
    if placed.weight is not None:
        note += say(" Means, percentages and quartiles of people are weighted.")
    return note


def layout(
    each: list[Described], placed: AssignedRows, labels: DisplayLabels, differences: bool
) -> tuple[list[str], list[Row], list[str]]:
    """Return the header, the rows and the notes. A factorial trial's factors stand side by side."""
    headers = [_header(own.headings, own.overall is not None, differences) for own in each]
    rows = []
    for parts in zip(*(_body(own, labels) for own in each), strict=True):
        cells = parts[0].cells[:1]
        for part, header in zip(parts[:-1], headers, strict=False):
            cells += part.cells[1:] + [""] * (1 + len(header) - len(part.cells))
        rows.append(replace(parts[0], cells=cells + parts[-1].cells[1:]))
    return ["", *chain(*headers)], rows, [_note(each, placed, differences)]
