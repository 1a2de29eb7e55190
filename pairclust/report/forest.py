"""The forest plot."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pairclust._options import require
from pairclust.records import Effect
from pairclust.report.digits import interval, p_value, places_for
from pairclust.report.plots import BLUE, GREY, RED, axes, literal, name_rows
from pairclust.report.words import caption, fraction, in_reading_order, scale_name

# Beyond this many rows there is no room for text, so they are sorted by their effect.
MOST_LISTED = 40
_FONT, _CHARACTER = 8.5, 5.3


@dataclass(frozen=True)
class Forest:
    """What a forest plot shows. Each line is named by its `key`.

    Markers are sized by `weights`. `rough` marks the lines whose interval rests on a correction
    for zeros. `behind` is a second series on the same rows, such as the crude effects.
    """

    lines: list[Effect]
    weights: Any
    rows_are: str
    xlabel: str
    alpha: float
    series: str = "effect"
    overall: list[Effect] = field(default_factory=list)
    behind: list[Effect] = field(default_factory=list)
    rough: Any = False
    interaction: float = np.nan


def axis_label(effects: list[Effect]) -> str:
    """Say what the horizontal axis shows."""
    outcome = ", ".join(dict.fromkeys(effect.outcome for effect in effects))
    outcome = outcome if len(outcome) < 30 else "Effect"
    scales = list(dict.fromkeys(effect.scale for effect in effects))
    if scales == ["difference"]:
        return f"{outcome}: treated minus control"
    label = f"{outcome}: {' or '.join(map(scale_name, scales))}, treated to control"
    return label if "difference" in scales else f"{label} (log scale)"


def forest_of_effects(effects: list[Effect], overall: list[Effect], alpha: float) -> Forest:
    """Set out subgroups, arms or outcomes, above any overall effects."""
    lines, first = [], effects[0]
    for effect in in_reading_order(effects):
        line = replace(effect, key=caption(effect) or effect.name)
        if line.scale != "difference" and any(e.scale == "difference" for e in effects):
            # Differences need a linear axis, on which ratios can stand only as logs.
            line = replace(
                line, key=f"{line.key} (log {scale_name(line.scale)})", scale="difference"
            )
        lines.append(line)
    # Effects on different outcomes have no common precision to be sized by.
    weights = np.array([line.se**-2 if first.compared and line.se else 1.0 for line in lines])
    overall = [replace(e, key=f"{e.arm}, overall" if e.arm else "Overall") for e in overall]
    label = axis_label(effects)
    return Forest(
        lines, weights, first.compared, label, alpha, overall=overall, interaction=first.interaction
    )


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


def _text_columns(forest: Forest, lines: list[Effect], ratio: bool) -> dict[str, list[str]]:
    """Return the columns beside the plot, by their headings."""
    columns = {}
    if any(line.treated for line in lines):
        events = all(
            np.isfinite(line.treated.events)
            for line in lines
            if line.treated and line.treated.people
        )
        rate = any(np.isfinite(line.treated.time) for line in lines if line.treated)
        unit = "events/time" if rate else "n/N" if events else "N"
        for name in ("treated", "control"):
            arms = [getattr(line, name) for line in lines]
            columns[f"{name.title()}\n{unit}"] = [fraction(arm) if arm else "" for arm in arms]
    # Effects of one outcome share their decimals.
    cells = [
        interval(*line.figures, places_for(lines if forest.rows_are else [line])) for line in lines
    ]
    return columns | {
        f"{'Ratio' if ratio else 'Effect'}\n({100 * (1 - forest.alpha):g}% CI)": cells
    }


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
            head, (1, 1), (right, 2), xycoords="axes fraction", va="bottom", weight="bold", **style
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


def draw(forest: Forest, ax: Any) -> Any:
    """Draw the lines as squares with their intervals, and the overall ones as diamonds."""
    n, listed = len(forest.lines), len(forest.lines) <= MOST_LISTED
    ratio = all(line.scale != "difference" for line in forest.lines)
    figures = np.array([line.figures for line in forest.lines])
    order = np.arange(n) if listed else np.argsort(figures[:, 0])
    y = np.argsort(order).astype(float)
    gap = max(1.0, n / 30)
    below = n - 1 + gap * (1.3 + np.arange(len(forest.overall)))
    columns = _text_columns(forest, forest.lines + forest.overall, ratio) if listed else {}
    if ax is None:
        names = max(len(line.key) for line in forest.lines + forest.overall)
        width = (4 if listed else 6) + (sum(_widths(columns)) + _CHARACTER * min(names, 50)) / 72
        ax = axes(None, width, min(9.0, 1.7 + (0.3 if forest.behind else 0.24) * (n + len(below))))
    ax = axes(ax)
    box = ax.get_position()
    wide, high = box.size * ax.figure.bbox.size * 72 / ax.figure.dpi
    while columns and (wide - sum(_widths(columns)) < 110 or high < 7.5 * (n + len(below))):
        columns.pop(next(iter(columns)))

    ax.axvline(1 if ratio else 0, color="black", linewidth=0.7)
    thick = 1.2 if listed else 0.5
    if forest.behind and listed:
        crude = np.array([line.figures for line in forest.behind])
        ax.hlines(y - 0.2, crude[:, 1], crude[:, 2], color=GREY, linewidth=0.8)
        ax.plot(crude[:, 0], y - 0.2, "o", color=GREY, mfc="white", ms=4, label="crude")
        y += 0.1
    ax.hlines(y, figures[:, 1], figures[:, 2], color=BLUE if listed else "#9db8d9", linewidth=thick)
    ax.plot(figures[:, 0], y, "s", color=BLUE, ms=2 if listed else 0.8, label=forest.series)
    hollow = np.broadcast_to(forest.rough, n) | np.isnan(figures[:, 1])
    sizes = (70 if listed else 14) * np.nan_to_num(forest.weights / np.nanmax(forest.weights))
    fills = np.where(hollow, "white", BLUE)
    ax.scatter(
        figures[:, 0],
        y,
        np.maximum(sizes, 6 if listed else 6 * hollow),
        fills,
        marker="s",
        edgecolors=BLUE,
        linewidths=0.7,
        zorder=3,
    )
    for line, at in zip(forest.overall, below, strict=True):
        centre, lower, upper = line.figures
        ax.fill(
            [lower, centre, upper, centre],
            at + 0.35 * gap * np.array([0, -1, 0, 1]),
            color=RED,
            zorder=3,
        )
    if len(below) == 1:
        ax.axvline(forest.overall[0].figures[0], color=RED, linewidth=0.7, linestyle="--")
    if ratio:
        _ratio_axis(ax)
    else:
        ax.locator_params(axis="x", nbins=5)

    ax.set_ylim(max([n - 1, *below]) + 0.7 * gap, -0.7 * gap)
    name_rows(
        ax,
        [forest.lines[i].key for i in order],
        {at: literal(line.key) for line, at in zip(forest.overall, below, strict=True)},
    )
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_title(
        literal(forest.rows_are) + ", sorted by effect" * (not listed),
        loc="left",
        fontsize=_FONT,
        weight="bold",
    )
    if columns:
        _write(ax, columns, [*range(n), *below], n)
    test = "equal effects" if forest.rows_are == "arms" else "interaction"
    pvalue = p_value(forest.interaction)
    remarks = [
        f"p for {test}: {pvalue}" * bool(pvalue),
        *(
            f"{line.key}: {interval(*line.figures, places_for([line]))}"
            for line in forest.overall
            if not columns
        ),
        f"Grey: crude. Blue: {forest.series}." * bool(forest.behind and listed),
        "Open: corrected for a zero, or no interval." * bool(hollow.any()),
    ]
    ax.set_xlabel("\n".join(filter(None, [literal(forest.xlabel), *remarks])), fontsize=9)
    return ax.figure
