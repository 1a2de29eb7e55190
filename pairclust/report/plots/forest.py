"""Draw a forest plot."""

from typing import Any

import numpy as np

from pairclust._options import require
from pairclust._typing import Floats
from pairclust.report.digits import interval, places_for
from pairclust.report.plots.diagnostics import BLUE, GREY, RED, axes, literal, name_rows
from pairclust.report.plots.forest_rows import Forest, text_columns

_FONT, _CHARACTER = 8.5, 5.3


def _ratio_axis(ax: Any) -> None:
    """Use a log axis, with round ratios as its labels."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    choices = [
        np.outer(powers, steps).ravel() for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1])
    ]
    choices += [powers[np.rint(np.log10(powers)) % step == 0] for step in (2, 4, 8)]
    if high / low < 3:
        choices.insert(
            0, require("matplotlib.ticker", "plot").MaxNLocator(4).tick_values(low, high)
        )
    inside = [ticks[(ticks >= low) & (ticks <= high)] for ticks in choices]
    ticks = next((ticks for ticks in inside if len(ticks) <= 6), inside[-1])
    ax.set_xticks(ticks, [f"{tick:.6g}" for tick in ticks])
    ax.minorticks_off()


def _widths(columns: dict[str, list[str]]) -> list[float]:
    """Return the width of each column, in points."""
    return [
        12 + _CHARACTER * max(map(len, [*head.split("\n"), *cells]))
        for head, cells in columns.items()
    ]


def _write(ax: Any, columns: dict[str, list[str]], heights: Any, n_plain: int) -> None:
    """Write columns to the right of the axes, making room for them if no layout engine will."""
    widths = _widths(columns)
    if ax.figure.get_layout_engine() is None:
        box = ax.get_position()
        ax.set_position(
            [
                box.x0,
                box.y0,
                box.width - sum(widths) / (ax.figure.bbox.width * 72 / ax.figure.dpi),
                box.height,
            ]
        )
    for right, (head, cells) in zip(np.cumsum(widths), columns.items(), strict=True):
        style = {
            "textcoords": "offset points",
            "ha": "right",
            "fontsize": _FONT,
            "annotation_clip": False,
        }
        ax.annotate(
            "\n".join(map(literal, head.split("\n"))),
            (1, 1),
            (right, 2),
            xycoords="axes fraction",
            va="bottom",
            weight="bold",
            **style,
        )
        for j, (y, cell) in enumerate(zip(heights, cells, strict=True)):
            weight = "normal" if j < n_plain else "bold"
            ax.annotate(
                cell,
                (1, y),
                (right, 0),
                xycoords=("axes fraction", "data"),
                va="center",
                weight=weight,
                **style,
            )


def _draw_lines(ax: Any, forest: Forest, figures: Floats, y: Floats) -> None:
    """Draw each effect as a square, sized by its weight, on its interval."""
    if forest.behind and forest.listed:
        crude = np.array([line.figures for line in forest.behind])
        ax.hlines(y - 0.2, crude[:, 1], crude[:, 2], color=GREY, linewidth=0.8)
        ax.plot(crude[:, 0], y - 0.2, "o", color=GREY, mfc="white", ms=4, label="crude")
        y = y + 0.1
    shares = np.nan_to_num(forest.weights / np.nanmax(forest.weights))
    if forest.listed:
        colour = BLUE
        thick = 1.2
        dot = 2.0
        sizes = np.maximum(70 * shares, 6)
    else:
        colour = "#9db8d9"
        thick = 0.5
        dot = 0.8
        sizes = np.maximum(14 * shares, 6 * forest.hollow)
    ax.hlines(y, figures[:, 1], figures[:, 2], color=colour, linewidth=thick)
    ax.plot(figures[:, 0], y, "s", color=BLUE, ms=dot, label=forest.series)
    fills = np.where(forest.hollow, "white", BLUE)
    ax.scatter(
        figures[:, 0], y, sizes, fills, marker="s", edgecolors=BLUE, linewidths=0.7, zorder=3
    )


def _draw_overall(ax: Any, forest: Forest, heights: Floats, gap: float) -> None:
    """Draw each overall effect as a diamond."""
    for line, at in zip(forest.overall, heights, strict=True):
        centre, lower, upper = line.figures
        if not np.isfinite(upper - lower):
            ax.plot(centre, at, "D", color=RED, ms=5, zorder=3)
            continue
        corners = at + 0.35 * gap * np.array([0, -1, 0, 1])
        ax.fill([lower, centre, upper, centre], corners, color=RED, zorder=3)
    if len(heights) == 1:
        ax.axvline(forest.overall[0].figures[0], color=RED, linewidth=0.7, linestyle="--")


def _draw_open_ends(ax: Any, figures: Floats, y: Floats, colour: str) -> None:
    """Draw each unbounded interval to the edges of the axes, with an arrow at each open end."""
    edges = ax.get_xlim()
    for at, limits in zip(y, figures[:, 1:], strict=True):
        if np.isinf(limits).any():
            ends = np.clip(limits, *edges)
            ax.plot(ends, [at, at], color=colour, linewidth=1.2)
            for end, limit, arrow in zip(ends, limits, "<>", strict=True):
                if np.isinf(limit):
                    ax.plot(end, at, arrow, color=colour, ms=5, clip_on=False)
    ax.set_xlim(edges)


def _remarks(forest: Forest, has_columns: bool) -> list[str]:
    """Return the lines under the axis."""
    remarks = [forest.xlabel, *forest.remarks]
    if not has_columns:
        remarks += [f"{e.key}: {interval(e, places_for([e]))}" for e in forest.overall]
    if forest.behind and forest.listed:
        remarks.append(f"Grey: crude. Blue: {forest.series}.")
    if any(np.isinf([e.lower, e.upper]).any() for e in forest.lines + forest.overall):
        remarks.append("An arrow marks an interval that has no end.")
    if forest.hollow.any():
        remarks.append("An open marker is corrected for a zero, or has no interval.")
    return remarks


def _axes_for(forest: Forest, columns: dict[str, list[str]], ax: Any) -> Any:
    """Return axes, and drop the `columns` that they have no room for."""
    n = len(forest.lines) + len(forest.overall)
    if ax is None:
        names = min(50, max(len(line.key) for line in forest.lines + forest.overall))
        width = (4 if forest.listed else 6) + (sum(_widths(columns)) + _CHARACTER * names) / 72
        ax = axes(None, width, min(9.0, 1.8 + (0.3 if forest.behind else 0.24) * n))
    ax = axes(ax)
    wide, high = ax.get_position().size * ax.figure.bbox.size * 72 / ax.figure.dpi
    while columns and (wide - sum(_widths(columns)) < 110 or high < 7.5 * n):
        columns.pop(next(iter(columns)))
    return ax


def draw(forest: Forest, ax: Any) -> Any:
    """Draw the lines as squares with their intervals, and the overall ones as diamonds."""
    n = len(forest.lines)
    figures = np.array([line.figures for line in forest.lines])
    order = np.arange(n) if forest.listed else np.argsort(figures[:, 0])
    gap = max(1.0, n / 30)
    below = n - 1 + gap * (1.3 + np.arange(len(forest.overall)))
    columns = text_columns(forest) if forest.listed else {}
    ax = _axes_for(forest, columns, ax)

    ax.axvline(1 if forest.ratio else 0, color="black", linewidth=0.7)
    heights = np.argsort(order).astype(float)
    _draw_lines(ax, forest, np.where(np.isinf(figures), np.nan, figures), heights)
    _draw_overall(ax, forest, below, gap)
    if forest.ratio:
        _ratio_axis(ax)
    else:
        ax.locator_params(axis="x", nbins=5)

    _draw_open_ends(ax, figures, heights, BLUE)
    _draw_open_ends(ax, np.reshape([e.figures for e in forest.overall], (-1, 3)), below, RED)
    ax.set_ylim(max([n - 1, *below]) + 0.7 * gap, -0.7 * gap)
    overall = {at: literal(line.key) for line, at in zip(forest.overall, below, strict=True)}
    name_rows(ax, [forest.lines[i].key for i in order], overall)
    for label in ax.get_yticklabels():
        if label.get_position()[1] in forest.headings:
            label.set_weight("bold")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    title = forest.rows_are if forest.listed else f"{forest.rows_are}, sorted by effect"
    ax.set_title(literal(title), loc="left", fontsize=_FONT, weight="bold")
    if columns:
        _write(ax, columns, [*range(n), *below], n)
    ax.set_xlabel("\n".join(map(literal, _remarks(forest, bool(columns)))), fontsize=9)
    return ax.figure
