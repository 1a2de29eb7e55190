"""The forest plot of a fit's pairs."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pairclust._nouns import say
from pairclust._typing import Floats
from pairclust.exceptions import DesignError, readable, silenced
from pairclust.fitting.arm_counts import counts_of
from pairclust.fitting.inference import critical
from pairclust.records import Effect
from pairclust.report.labels import DisplayLabels
from pairclust.report.plots.forest import draw
from pairclust.report.plots.forest_rows import MOST_LISTED, PAIRS_REMARK, Forest, axis_label
from pairclust.results.fit import Fit


def pair_lines(
    whole: Effect, labels: Any, effects: Floats, se: Floats, alpha: float
) -> list[Effect]:
    """Return a line for each pair, with a normal interval; none where there is no error."""
    half = critical(alpha, np.inf, False) * np.where(se > 0, se, np.nan)
    bare = Effect(whole.name, whole.outcome, whole.scale)
    return [
        replace(bare, key=readable(label), estimate=effect, lower=effect - h, upper=effect + h)
        for label, effect, h in zip(labels, effects, half, strict=True)
    ]


def plot_forest(fit: Fit, ax: Any, alpha: float, labels: DisplayLabels) -> Any:
    """Plot the pair effects, sized by their weight, with their counts and the overall effect."""
    fit.method.require("pair_effects", "plot_forest()")
    (whole,) = labels.effects(fit.records(alpha))
    trial = fit.trial
    roster = trial.roster
    series = []
    keys = [labels.declared(trial.names.pairs, label) or label for label in roster.pair_labels]
    for effects in fit.pair_contrasts():
        se, rough = effects.se, effects.corrected
        if rough is None:
            rough = se <= trial.outcome.resolution
            se = np.where(rough, 0, se)
            with silenced(), suppress(DesignError):
                se = effects.with_positive_variances(trial).se
        series.append(pair_lines(whole, keys, effects.effect, se, alpha))
    *behind, lines = series
    if roster.n_pairs <= MOST_LISTED:
        for k, line in enumerate(lines):
            control = counts_of(trial, (roster.pair == k) & ~roster.treated)
            treated = counts_of(trial, (roster.pair == k) & roster.treated)
            lines[k] = replace(line, control=control, treated=treated)
    forest = Forest(
        lines,
        fit.set_weights,
        labels.column(trial.names.pairs),
        axis_label([whole]),
        alpha,
        series=effects.kind if behind else "pair effect",
        overall=[replace(whole, key="Overall")],
        behind=behind[0] if behind else [],
        rough=rough,
        remarks=[say(PAIRS_REMARK)],
    )
    return draw(forest, ax)
