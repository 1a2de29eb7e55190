"""Draw each arm's distribution, its means by round, and its effects by quantile."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pairclust._options import require
from pairclust._typing import Floats
from pairclust.records import Effect
from pairclust.report.labels import is_code
from pairclust.report.plots.diagnostics import ARM_COLOURS, ARM_DASHES, axes, literal
from pairclust.report.text import words

_MARKERS = "osD^vPX"


@dataclass(frozen=True)
class ArmLine:
    """An arm's name, and its values with their limits."""

    name: str
    values: Floats
    lower: Floats
    upper: Floats


def arm_names(effects: list[Effect]) -> list[str]:
    """Name the control, and then the treated arm of each effect."""
    control = effects[0].require_names().control
    names = ["Control" if is_code(control) else str(control)]
    for arm in (effect.require_names().treated for effect in effects):
        coded = f"Arm {arm}" if len(effects) > 1 else "Treated"
        names.append(coded if is_code(arm) else str(arm))
    return names


def _style(j: int) -> dict[str, Any]:
    return {
        "color": ARM_COLOURS[j % len(ARM_COLOURS)],
        "linestyle": ARM_DASHES[j % len(ARM_DASHES)],
    }


def _finished(ax: Any, drawn: list[Any], names: list[str], intervals: str) -> Any:
    """Name the lines above the axes, and say what the intervals are."""
    ax.legend(
        drawn,
        # A legend would skip a name that starts with an underscore.
        [f" {literal(name)}" for name in names],
        title=intervals,
        title_fontsize=8,
        alignment="left",
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        borderaxespad=0.2,
        fontsize=9,
    )
    return ax.figure


def _points(ax: Any, x: Floats, lines: list[ArmLine], first_style: int) -> list[Any]:
    """Draw values with their intervals, each arm a little to the side of the last."""
    step = 0.25 * (np.diff(np.sort(x)).min() if len(x) > 1 else 1) / len(lines)
    order = np.argsort(x)
    drawn = []
    for j, line in enumerate(lines):
        place = x + step * (j - (len(lines) - 1) / 2)
        style = _style(j + first_style)
        ax.vlines(place, line.lower, line.upper, color=style["color"], lw=1.1)
        marker = _MARKERS[(j + first_style) % len(_MARKERS)]
        drawn += ax.plot(place[order], line.values[order], marker=marker, ms=4.5, lw=1, **style)
    return drawn


def distributions(
    grid: Floats, lines: list[ArmLine], density: bool, outcome: str, intervals: str, ax: Any
) -> Any:
    """Draw each arm's distribution inside its band."""
    ax = axes(ax)
    drawn = []
    for j, line in enumerate(lines):
        style = _style(j)
        band = {"color": style["color"], "alpha": 0.3 / len(lines), "lw": 0}
        ax.fill_between(grid, line.lower, line.upper, step=None if density else "post", **band)
        shape = "default" if density else "steps-post"
        drawn += ax.plot(grid, line.values, drawstyle=shape, lw=1.4, **style)
    ax.set(xlabel=literal(outcome), ylabel="Density" if density else "Share at or under the value")
    ax.set_ylim(0, None if density else 1.02)
    if not density:
        ax.yaxis.set_major_formatter(require("matplotlib.ticker", "plot").PercentFormatter(1))
    return _finished(ax, drawn, [line.name for line in lines], intervals)


def rounds(
    x: Floats, ticks: list[str], lines: list[ArmLine], effect: Effect, intervals: str, ax: Any
) -> Any:
    """Draw each arm's mean in each round, with a line where the treatment began."""
    ax = axes(ax)
    names = effect.require_names()
    drawn = _points(ax, x, lines, 0)
    if (n := len(names.before)) and x[:n].max() < x[n:].min():
        ax.axvline((x[:n].max() + x[n:].min()) / 2, color="#bbbbbb", lw=0.8, zorder=0)
    every = int(np.ceil(len(x) / 16))
    shown = [literal(tick) for tick in ticks[::every]]
    slanted = {"rotation": 30, "ha": "right"} if sum(map(len, shown)) > 60 else {}
    ax.set_xticks(x[::every], shown, **slanted)
    what = effect.quantity if effect.quantity in ("risk", "rate") else "mean"
    ax.set(xlabel=literal(names.time), ylabel=literal(f"{effect.outcome} ({what})"))
    return _finished(ax, drawn, [line.name for line in lines], intervals)


def quantile_effects(q: Floats, effects: list[Effect], intervals: str, ax: Any) -> Any:
    """Draw each treated arm's effect against the quantile."""
    ax = axes(ax)
    first = effects[0]
    n_arms = len({effect.arm for effect in effects})
    control, *names = arm_names(effects[:n_arms])
    lines = [
        ArmLine(f"{name} vs {control}", *np.transpose([e.figures for e in effects[j::n_arms]]))
        for j, name in enumerate(names)
    ]
    ax.axhline(first.scale.null, color="black", lw=0.7)
    x = 100 * q[::n_arms]
    drawn = _points(ax, x, lines, 1)
    if len(x) <= 12:
        ax.set_xticks(x, [f"{value:.10g}" for value in x])
    ylabel = f"{first.outcome}: {words.contrast(first)} of quantiles"
    ax.set(xlabel="Percentile", ylabel=literal(ylabel))
    return _finished(ax, drawn, [line.name for line in lines], intervals)
