"""A result's effects as the lines of a table or a forest plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pairclust.exceptions import DesignError, silenced
from pairclust.report.arm_counts import ArmCounts
from pairclust.report.digits import decimals


@dataclass(frozen=True)
class Line:
    """One effect. `figures` are its estimate and limits, a ratio as a ratio."""

    caption: str
    scale: str
    figures: tuple[float, float, float]
    se: float = np.nan
    pvalue: float = np.nan
    control: ArmCounts | None = None
    treated: ArmCounts | None = None
    part: Any = None


def line_of(
    caption: str,
    scale: str,
    figures: Any,
    se: float = np.nan,
    pvalue: float = np.nan,
    part: Any = None,
) -> Line:
    """Make a line from figures on the scale of ``params``."""
    estimate, lower, upper = map(float, figures if scale == "difference" else np.exp(figures))
    shown = getattr(part, "shown", None)
    control, treated = (shown.control, shown.treated) if shown else (None, None)
    return Line(
        caption, scale, (estimate, lower, upper), float(se), float(pvalue), control, treated, part
    )


def lines_of(result: Any, alpha: float) -> list[Line]:
    """Return a line for each effect of a result, in reading order."""
    table = result.summary_frame(alpha)
    parts = getattr(result, "_members", None) or (
        result._parts() if hasattr(result, "_parts") else None
    )
    lines = []
    for j, (name, row) in enumerate(table.iterrows()):
        part = parts[j] if parts else None
        caption = getattr(part, "caption", "") or str(name) * (len(table) > 1)
        figures = row[["estimate", "lower", "upper"]].to_numpy()
        lines.append(line_of(caption, result._scales[j], figures, row["se"], row["pvalue"], part))
    if getattr(result, "_compared", ""):
        lines.sort(key=lambda line: (line.part.arm, line.part.place))
    return lines


def interaction(result: Any) -> float:
    """Return the p-value that subgroups or arms differ; NaN where there is no such test."""
    if not getattr(result, "_compared", ""):
        return np.nan
    try:
        with silenced():
            return float(result.test_homogeneity().pvalue)
    except (DesignError, ValueError):
        return np.nan


def places_for(lines: list[Line], given: int | None = None) -> int:
    """Return the decimals that some effects share: those that their typical interval deserves."""
    if given is not None:
        return given
    halves = [
        (line.figures[2] - line.figures[1]) / 2
        for line in lines
        if line.figures[2] > line.figures[1]
    ]
    places = decimals(float(np.median(halves))) if halves else 2
    return places if lines[0].scale == "difference" else max(2, places - 1)
