"""Draw boxes of text as a CONSORT diagram."""

from typing import Any

import numpy as np

from pairclust.report.formats.markup import one_line, wrap
from pairclust.report.plots.diagnostics import axes, literal

Box = list[str]

_INK = "#444444"
# More arms than this would not fit across a page, so each takes a row.
_ACROSS = 3
_STYLE = {"boxstyle": "square,pad=0.6", "facecolor": "#f3f6fa", "edgecolor": _INK}


def _wrapped(box: Box, width: int) -> Box:
    return [literal(part) for line in box for part in wrap(one_line(line), width)]


def _arrow(font: float) -> dict[str, Any]:
    """Return the style of an arrow, which aims at a box's text and stops short by the padding."""
    return {"arrowstyle": "-|>", "color": _INK, "shrinkA": 0, "shrinkB": 0.6 * font}


def _down(ax: Any, start: tuple[float, float], end: Any, font: float) -> None:
    ax.annotate("", end.get_position(), start, arrowprops=_arrow(font), zorder=1)


def _across(ax: Any, x: float, end: Any, font: float) -> None:
    """Draw an arrow from some place on the left to the middle of a box's side."""
    ax.annotate("", (0, 0.5), (x, 0.5), end, ("data", end), arrowprops=_arrow(font), zorder=1)


def _join_columns(ax: Any, stages: list[list[Any]], start: float, fork: float, font: float) -> None:
    """Join the arms where each has a column."""
    left, right = (box.get_position()[0] for box in (stages[0][0], stages[0][-1]))
    heights = [start, fork, np.nan, fork, fork]
    ax.plot([0.5, 0.5, np.nan, left, right], heights, color=_INK, linewidth=1, zorder=1)
    for first, second, third in zip(*stages, strict=True):
        _down(ax, (first.get_position()[0], fork), first, font)
        _down(ax, first.get_position(), second, font)
        _down(ax, second.get_position(), third, font)


def _join_rows(ax: Any, arms: list[list[Any]], start: float, fork: float, font: float) -> None:
    """Join the arms where each has a row."""
    end = arms[-1][0].get_position()[1]
    ax.plot([0.5, 0.5, 0.005, 0.005], [start, fork, fork, end], color=_INK, linewidth=1, zorder=1)
    for boxes in arms:
        starts = [0.005, *(box.get_position()[0] for box in boxes)]
        for x, box in zip(starts, boxes, strict=False):
            _across(ax, x, box, font)


def draw(enrolment: list[Box], randomized: Box, arms: list[list[Box]], ax: Any) -> Any:
    """Draw any two boxes of `enrolment`, then that of all `randomized`, then three for each arm."""
    in_rows = len(arms) > _ACROSS
    letters, font = (40, 9.0) if len(arms) == 2 else (34, 7.5 if in_rows else 8.0)
    # Each level is a list of boxes, as (x, lines). Heights are counted in lines of text.
    levels = [[(x, _wrapped(box, 38))] for x, box in zip((0.5, 0.78), enrolment, strict=False)]
    levels.append([(0.5, _wrapped(randomized, 40))])
    shared = len(levels)
    places = (0.18, 0.51, 0.84) if in_rows else (np.arange(len(arms)) + 0.5) / len(arms)
    for boxes in arms if in_rows else zip(*arms, strict=True):
        levels.append([(x, _wrapped(box, letters)) for x, box in zip(places, boxes, strict=True)])
    n_lines = np.array([max(len(lines) for _, lines in level) for level in levels])
    heights = n_lines + 3.6
    heights[shared - 1] += 1.5
    heights[shared:] -= 1.6 * in_rows
    tops = heights - np.cumsum(heights)
    ax = axes(ax, 7.2, heights.sum() * font * 1.25 / 72)
    ax.set_axis_off()
    drawn = []
    for j, level in enumerate(levels):
        y, side = (
            (tops[j] - n_lines[j] / 2, "center") if in_rows and j >= shared else (tops[j], "top")
        )
        style = {"ha": "center", "va": side, "fontsize": font, "bbox": _STYLE}
        drawn.append([ax.text(x, y, "\n".join(lines), **style) for x, lines in level])
    if enrolment:
        (assessed,), (left_out,), (whole,) = drawn[:shared]
        _down(ax, assessed.get_position(), whole, font)
        _across(ax, 0.5, left_out, font)
    join = _join_rows if in_rows else _join_columns
    join(ax, drawn[shared:], tops[shared - 1], tops[shared] + 2.2, font)
    ax.set(xlim=(0, 1), ylim=(2 - 1.6 * in_rows - heights.sum(), 1))
    return ax.figure
