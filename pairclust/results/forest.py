"""The forest plots of a fit's pairs, and of a joint result's effects."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pairclust._typing import Floats
from pairclust.exceptions import DesignError, readable, silenced
from pairclust.fitting.inference import critical
from pairclust.report.arm_counts import counts_of
from pairclust.report.effects import Line, interaction, line_of, lines_of
from pairclust.report.forest import MOST_LISTED, Forest, draw


def pair_lines(labels: Any, effects: Floats, se: Floats, scale: str, alpha: float) -> list[Line]:
    """Return a line for each pair, with a normal interval; none where there is no error."""
    half = critical(alpha, np.inf, False) * np.where(se > 0, se, np.nan)
    return [
        line_of(readable(label), scale, [effect, effect - h, effect + h])
        for label, effect, h in zip(labels, effects, half, strict=True)
    ]


def axis_label(outcome: str, scales: list[str]) -> str:
    """Say what the horizontal axis shows."""
    if set(scales) == {"difference"}:
        return f"{outcome}: treated minus control"
    kinds = " or ".join(scale.replace("_", " ") for scale in dict.fromkeys(scales))
    return f"{outcome}: {kinds}, treated to control" + " (log scale)" * ("difference" not in scales)


def plot_forest(self: Any, ax: Any = None, alpha: float = 0.05) -> Any:
    """Plot the pair effects, sized by their weight, with their counts and the overall effect.

    Past 40 pairs they are sorted by effect, and the text is left out.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw. In narrow axes the columns of text are left out.
    alpha : float
        0.05 gives 95% intervals.

    Returns
    -------
    matplotlib.figure.Figure
    """
    trial, roster, series = self.model.trial, self.model.trial.roster, []
    for effects in self._pair_effects():
        rough = (
            effects.se <= trial.outcome.resolution
            if effects.corrected is None
            else effects.corrected
        )
        se = effects.se
        if effects.corrected is None and rough.any():
            se = np.where(rough, 0, se)
            with silenced(), suppress(DesignError):
                se = effects.weighable(trial).se
        series.append(pair_lines(roster.pair_labels, effects.effect, se, self.effect_scale, alpha))
    *behind, lines = series
    for k in range(roster.n_pairs if roster.n_pairs <= MOST_LISTED else 0):
        control, treated = (
            counts_of(trial, (roster.pair == k) & (roster.treated == arm)) for arm in (0, 1)
        )
        lines[k] = replace(lines[k], control=control, treated=treated)
    forest = Forest(
        lines,
        self._weights,
        trial.names.pairs,
        axis_label(self.model.endog_names, self._scales),
        alpha,
        series=effects.kind if behind else "pair effect",
        overall=[replace(lines_of(self, alpha)[0], caption="Overall")],
        behind=behind[0] if behind else [],
        rough=rough,
    )
    return draw(forest, ax)


def plot_effects(self: Any, ax: Any = None, alpha: float = 0.05) -> Any:
    """Plot the effects with their counts; subgroups also get the overall effect and their test.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw. In narrow axes the columns of text are left out.
    alpha : float
        0.05 gives 95% intervals, each for one effect alone.

    Returns
    -------
    matplotlib.figure.Figure
    """
    lines, overall = lines_of(self, alpha), []
    lines = [replace(line, caption=line.caption or self.model.exog_names[0]) for line in lines]
    if "difference" in self._scales:
        # Differences need a linear axis, on which ratios can stand only as logs.
        for j, line in enumerate(lines):
            if line.scale != "difference":
                caption = f"{line.caption} (log {line.scale.replace('_', ' ')})"
                lines[j] = line_of(
                    caption, "difference", np.log(line.figures), line.se, part=line.part
                )
    for part in self._overall:
        half = critical(alpha, part.df, self.use_t) * np.linalg.norm(part.scores)
        caption = f"{part.caption}, overall" if part.caption else "Overall"
        overall.append(
            line_of(caption, part.scale, part.estimate + half * np.array([0, -1, 1]), part=part)
        )
    # Effects on different outcomes have no common precision to be sized by.
    weights = np.array([(line.se or np.nan) ** -2 if self._compared else 1.0 for line in lines])
    outcome = self.model.endog_names if len(self.model.endog_names) < 30 else "Effect"
    forest = Forest(
        lines,
        np.nan_to_num(weights, nan=1.0),
        self._compared,
        axis_label(outcome, self._scales),
        alpha,
        overall=overall,
        interaction=interaction(self),
    )
    return draw(forest, ax)
