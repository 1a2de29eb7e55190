"""Draw boxes of text as a CONSORT diagram."""

from typing import Any

import numpy as np

from pairclust.report.markup import one_line, wrap
from pairclust.report.plots import axes, literal

Box = list[str]

_INK = "#444444"
_STYLE = {"boxstyle": "square,pad=0.6", "facecolor": "#f3f6fa", "edgecolor": _INK}


def _wrapped(box: Box, width: int) -> Box:
    return [literal(part) for line in box for part in wrap(one_line(line), width)]


def _join(ax: Any, drawn: list[list[Any]], fork: float, font: float) -> None:
    """Draw the arrows. Each aims at a box's text, and stops short by the padding."""
    arrow = {"arrowstyle": "-|>", "color": _INK, "shrinkA": 0, "shrinkB": 0.6 * font}

    def link(start: tuple[float, float], end: Any) -> None:
        ax.annotate("", end.get_position(), start, arrowprops=arrow, zorder=1)

    *enrolment, (randomized,), allocated, lost, analysed = drawn
    if enrolment:
        (assessed,), (side,) = enrolment
        link(assessed.get_position(), randomized)
        ax.annotate("", (0, 0.5), (0.5, 0.5), side, ("data", side), arrowprops=arrow)
    left, right = (box.get_position()[0] for box in (allocated[0], allocated[-1]))
    heights = [randomized.get_position()[1], fork, np.nan, fork, fork]
    ax.plot([0.5, 0.5, np.nan, left, right], heights, color=_INK, linewidth=1, zorder=1)
    for first, second, third in zip(allocated, lost, analysed, strict=True):
        link((first.get_position()[0], fork), first)
        link(first.get_position(), second)
        link(second.get_position(), third)


def draw(enrolment: list[Box], randomized: Box, arms: list[list[Box]], ax: Any) -> Any:
    """Draw any two boxes of `enrolment`, then that of all `randomized`, then three for each arm."""
    letters, font = (40, 9.0) if len(arms) == 2 else (34, 8.0)
    # Each level is a list of boxes, as (x, lines). Heights are counted in lines of text.
    levels = [[(x, _wrapped(box, 38))] for x, box in zip((0.5, 0.78), enrolment, strict=False)]
    levels.append([(0.5, _wrapped(randomized, 40))])
    places = (np.arange(len(arms)) + 0.5) / len(arms)
    for boxes in zip(*arms, strict=True):
        levels.append([(x, _wrapped(box, letters)) for x, box in zip(places, boxes, strict=True)])
    heights = np.array([max(len(lines) for _, lines in level) for level in levels]) + 3.6
    heights[-4] += 1.5
    tops = heights - np.cumsum(heights)

    ax = axes(ax, max(7.2, 2.4 * len(arms)), heights.sum() * font * 1.25 / 72)
    ax.set_axis_off()
    drawn = [
        [
            ax.text(x, top, "\n".join(lines), ha="center", va="top", fontsize=font, bbox=_STYLE)
            for x, lines in level
        ]
        for level, top in zip(levels, tops, strict=True)
    ]
    _join(ax, drawn, tops[-3] + 2.2, font)
    ax.set(xlim=(0, 1), ylim=(2 - heights.sum(), 1))
    return ax.figure
