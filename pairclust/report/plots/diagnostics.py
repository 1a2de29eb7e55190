"""Plots of results. matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust._typing import Floats
from pairclust.report.formats.markup import one_line

BLUE, GREY, RED = "#1f5fa8", "#8a8a8a", "#b5372a"


# The control comes first.
ARM_COLOURS = ["#555555", BLUE, RED, "#2a8a5c", "#c98a12", "#7a4fa3", "#2a9bb0"]
ARM_DASHES = ["--", "-", "-.", ":"]


def literal(text: Any) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return one_line(str(text)).replace("$", r"\$")


def axes(ax: Any, width: float = 6.4, height: float = 4.2) -> Any:
    """Return the user's axes, or new ones."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: Any) -> None:
    """Set the legend in a line above the axes."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        borderaxespad=0.2,
        fontsize=9,
        columnspacing=1.2,
    )


def name_rows(ax: Any, names: Sequence[Any], extra: dict[float, str] | None = None) -> None:
    """Label as many rows as the height of the axes can hold."""
    inches = ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    points = 72 * inches / np.ptp(ax.get_ylim())
    step = int(np.ceil(7 / points))
    ticks = {float(i): literal(names[i]) for i in range(0, len(names), step)} | (extra or {})
    ax.set_yticks(list(ticks), list(ticks.values()), fontsize=float(np.clip(points * step, 7, 10)))


def balance(pair_gaps: pd.DataFrame, overall: pd.Series, ax: Any) -> Any:
    """Draw each pair's standardised difference by covariate, with the overall one."""
    n, m = pair_gaps.shape
    ax = axes(ax, height=float(np.clip(1.5 + 0.4 * n, 2.4, 14)))
    ax.axvline(0, color="black", linewidth=0.7)
    y = np.arange(n)[:, None] + np.linspace(-0.25, 0.25, m)
    size = 4.5 if m <= 30 else 2.5
    ax.plot(pair_gaps.to_numpy().ravel(), y.ravel(), "o", color=GREY, ms=size, label="one pair")
    ax.plot(overall.to_numpy(), np.arange(n), "D", color=RED, ms=6, label="whole trial")
    ax.set(ylim=(n - 0.4, -0.6), xlabel="Standardised difference, treated minus control")
    name_rows(ax, list(pair_gaps.index))
    legend_above(ax)
    return ax.figure


def dependence(
    series: dict[str, tuple[Floats, Floats, float]], outcome: str, logs: str | None, ax: Any
) -> Any:
    """Draw standard errors against effects; each entry holds both and their R-squared."""
    ax = axes(ax)
    for j, (label, (effects, errors, r2)) in enumerate(series.items(), 1):
        colour = BLUE if j == len(series) else GREY
        size = 6 if len(effects) <= 40 else 3.5
        ax.plot(effects, errors, "o", color=colour, ms=size, label=f"{label}, $R^2$ = {r2:.2f}")
        gap = effects - effects.mean()
        if gap.any():
            ends = np.array([gap.min(), gap.max()])
            line = errors.mean() + ends * (gap @ errors) / (gap @ gap)
            ax.plot(ends + effects.mean(), line, color=colour, linewidth=1)
    xlabel = f"Pair effect ({logs})" if logs else "Pair effect"
    ax.set(xlabel=literal(f"{xlabel} on {outcome}"), ylabel="Standard error of the pair effect")
    legend_above(ax)
    return ax.figure


def randomization(values: Floats, observed: float, beyond: Any, title: str, ax: Any) -> Any:
    """Draw a randomization distribution, with the assignments `beyond` the observed in colour."""
    ax = axes(ax, height=3.6)
    low = min(values.min(), observed)
    high = max(values.max(), observed)
    ax.hist(
        [values[~beyond], values[beyond]],
        bins=int(np.clip(2 * np.sqrt(len(values)), 15, 80)),
        range=(low, high),
        weights=[np.full(k, 1 / len(values)) for k in ((~beyond).sum(), beyond.sum())],
        stacked=True,
        color=["#bdbdbd", RED],
        label=["less extreme", "at least as extreme"],
    )
    ax.axvline(observed, color="black", linewidth=1.2, label="observed")
    ax.set(xlabel=f"Statistic under reassignment ({title})", ylabel="Share of assignments")
    ax.locator_params(axis="x", nbins=5)
    ax.ticklabel_format(axis="x", scilimits=(-3, 4), useOffset=False)
    legend_above(ax)
    return ax.figure


def tipping(
    grid: Floats,
    estimate: Floats,
    pvalue: Floats,
    alpha: float,
    points: list[tuple[float, float]],
    outcome: str,
    ax: Any,
) -> Any:
    """Draw where, over the shifts of the two arms, the effect is significant and where it is 0."""
    ax = axes(ax, 6.6, 5.6)
    colours = {
        "significant, below 0": "#f0c9c4",
        f"p > {alpha:g}": "#f4f4f4",
        "significant, above 0": "#c5d8ee",
    }
    verdict = np.sign(estimate) * (pvalue <= alpha)
    ax.contourf(grid, grid, verdict, [-1.5, -0.5, 0.5, 1.5], colors=list(colours.values()))
    for label, colour in colours.items():
        ax.fill([], [], facecolor=colour, edgecolor=GREY, label=label)
    if np.nanmin(pvalue) < alpha < np.nanmax(pvalue):
        ax.contour(grid, grid, pvalue, [alpha], colors="black", linewidths=0.9)
    if estimate.min() < 0 < estimate.max():
        ax.contour(grid, grid, estimate, [0], colors=GREY, linewidths=0.9, linestyles="--")
        ax.plot([], [], "--", color=GREY, label="estimate of 0")
    ax.plot(0, 0, "+", color="black", ms=11, label="no shift")
    ax.plot(*np.transpose(points), "o", color=RED, label="tipping point")
    ax.set(xlim=grid[[0, -1]], ylim=grid[[0, -1]])
    ax.set_xlabel(literal(f"Missing less observed {outcome}, treated arm"))
    ax.set_ylabel(literal(f"Missing less observed {outcome}, control arm"))
    legend_above(ax)
    return ax.figure
