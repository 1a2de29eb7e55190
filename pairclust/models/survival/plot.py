"""Draw survival curves above their numbers at risk."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust._typing import Floats
from pairclust.report.plots.diagnostics import ARM_COLOURS, ARM_DASHES, axes, literal

_FONT, _LINE = 9, 13


@dataclass(frozen=True)
class Curve:
    """An arm's name, its part of ``curves``, and its numbers at risk at any times."""

    name: str
    frame: pd.DataFrame
    at_risk: Callable[[Floats], Floats]


class _AtRisk:
    """Stands in for the ``draw`` of some axes, to write each arm's numbers at risk under them.

    matplotlib has no event for a change of ticks. A closure could not be pickled with its figure.
    """

    def __init__(self, ax: Any, curves: list[Curve]) -> None:
        self.ax, self.curves = ax, curves
        self.written: list[Any] = []
        self.rewrite()

    def write(self, label: str, x: float, row: int, shift: float, along: str, **style: Any) -> None:
        offset = (shift, -42 - _LINE * row)
        place = {"xycoords": (along, "axes fraction"), "textcoords": "offset points"}
        self.written.append(
            self.ax.annotate(
                label, (x, 0), offset, fontsize=_FONT, annotation_clip=False, **place, **style
            )
        )

    def rewrite(self) -> None:
        while self.written:
            self.written.pop().remove()
        low, high = sorted(self.ax.get_xlim())
        ticks = np.array(
            [t for t in self.ax.get_xticks() if low - 1e-9 * high <= t <= high * (1 + 1e-9)]
        )
        counts = [[f"{n:,.0f}" for n in curve.at_risk(ticks)] for curve in self.curves]
        indent = -10 - 3 * max((len(row[0]) for row in counts if row), default=0)
        self.write("Number at risk", 0, 0, indent, "axes fraction", ha="right", weight="bold")
        for row, (curve, texts) in enumerate(zip(self.curves, counts, strict=True), 1):
            colour = ARM_COLOURS[(row - 1) % len(ARM_COLOURS)]
            self.write(
                literal(curve.name), 0, row, indent, "axes fraction", ha="right", color=colour
            )
            for tick, label in zip(ticks, texts, strict=True):
                self.write(label, tick, row, 0, "data", ha="center")

    def __call__(self, renderer: Any) -> None:
        self.rewrite()
        type(self.ax).draw(self.ax, renderer)


def draw(curves: list[Curve], as_risk: bool, xlabel: str, ylabel: str, ax: Any) -> Any:
    """Draw each arm's steps inside its band, the control first."""
    ax = axes(ax, 7.0, 4.2 + 0.18 * len(curves))
    ticker = require("matplotlib.ticker", "plot")
    lines = []
    for j, curve in enumerate(curves):
        values = curve.frame[["risk", "lower", "upper"]].to_numpy().T
        centre, *band = values if as_risk else 1 - values
        colour = ARM_COLOURS[j % len(ARM_COLOURS)]
        time = curve.frame["time"]
        ax.fill_between(time, *band, step="post", color=colour, alpha=0.3 / len(curves), lw=0)
        dashes = ARM_DASHES[j % len(ARM_DASHES)]
        lines += ax.step(time, centre, where="post", color=colour, linestyle=dashes, lw=1.4)

    # Limits and ticks that the user has set stay, and shared axes make room for all their curves.
    if ax.get_autoscalex_on():
        ax.margins(x=0)
    if type(ax.xaxis.get_major_locator()) is ticker.AutoLocator:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 3, 5, 6, 10]))
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    if ax.get_autoscaley_on() and as_risk:
        lines[0].sticky_edges.y.append(0)
    elif ax.get_autoscaley_on():
        ax.set_ylim(0, 1.02)
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    # A legend would skip a name that starts with an underscore.
    names = [f" {literal(curve.name)}" for curve in curves]
    ax.legend(lines, names, loc="upper left" if as_risk else "lower left", frameon=False)
    figure = ax.figure.figure
    if figure.get_layout_engine() is None:
        box = ax.get_position()
        room = (30 + _LINE * len(curves)) / 72 * figure.dpi / ax.figure.bbox.height
        ax.set_position([box.x0 + 0.08, box.y0 + room, box.width - 0.08, box.height - room])
    ax.draw = _AtRisk(ax, curves)
    return figure
