"""Draw survival curves above their numbers at risk."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust._typing import Floats
from pairclust.report.plots import BLUE, RED, axes, literal

_COLOURS = ["#555555", BLUE, RED, "#2a8a5c", "#c98a12", "#7a4fa3", "#2a9bb0"]
_DASHES = ["--", "-", "-.", ":"]
_FONT, _LINE = 9, 13


@dataclass(frozen=True)
class Curve:
    """An arm's name, its part of ``curves``, and its numbers at risk at any times."""

    name: str
    frame: pd.DataFrame
    at_risk: Callable[[Floats], Floats]


def _write_at_risk(ax: Any, curves: list[Curve], ticks: Floats) -> None:
    """Write a row of numbers for each arm under the axis, one at each tick."""

    def write(text: str, x: float, row: int, shift: float, **style: Any) -> None:
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        offset = (shift, -42 - _LINE * row)
        ax.annotate(text, (x, 0), offset, fontsize=_FONT, annotation_clip=False, **place, **style)

    counts = [[f"{n:,.0f}" for n in curve.at_risk(ticks)] for curve in curves]
    indent = -10 - 3 * max(len(row[0]) for row in counts)
    write("Number at risk", 0, 0, indent, ha="right", weight="bold")
    for row, (curve, texts) in enumerate(zip(curves, counts, strict=True), 1):
        colour = _COLOURS[(row - 1) % len(_COLOURS)]
        write(literal(curve.name), 0, row, indent, ha="right", color=colour)
        for tick, text in zip(ticks, texts, strict=True):
            write(text, tick, row, 0, ha="center")


def draw(curves: list[Curve], as_risk: bool, xlabel: str, ylabel: str, ax: Any) -> Any:
    """Draw each arm's steps inside its band, the control first."""
    ax = axes(ax, 7.0, 4.2 + 0.18 * len(curves))
    lines = []
    for j, curve in enumerate(curves):
        values = curve.frame[["risk", "lower", "upper"]].to_numpy().T
        centre, *band = values if as_risk else 1 - values
        colour = _COLOURS[j % len(_COLOURS)]
        time = curve.frame["time"]
        ax.fill_between(time, *band, step="post", color=colour, alpha=0.3 / len(curves), lw=0)
        dashes = _DASHES[j % len(_DASHES)]
        lines += ax.step(time, centre, where="post", color=colour, linestyle=dashes, lw=1.4)

    ticker = require("matplotlib.ticker", "plot")
    end = max(curve.frame["time"].max() for curve in curves) or 1.0
    ticks = ticker.MaxNLocator(6, steps=[1, 2, 3, 5, 6, 10]).tick_values(0, end)
    ticks = ticks[(ticks >= 0) & (ticks <= end * (1 + 1e-9))]
    ax.set(xlim=(0, end), xticks=ticks, xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.set_ylim((0, None) if as_risk else (0, 1.02))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    # A legend would skip a name that starts with an underscore.
    names = [f" {literal(curve.name)}" for curve in curves]
    ax.legend(lines, names, loc="upper left" if as_risk else "lower left", frameon=False)
    if ax.figure.get_layout_engine() is None:
        box = ax.get_position()
        room = (30 + _LINE * len(curves)) / 72 / ax.figure.bbox_inches.height
        ax.set_position([box.x0 + 0.08, box.y0 + room, box.width - 0.08, box.height - room])
    _write_at_risk(ax, curves, np.minimum(ticks, end))
    return ax.figure
