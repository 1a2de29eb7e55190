"""The survival curves of a fit, as a frame and as a plot."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pairclust._options import check_option
from pairclust.fitting.degrees_of_freedom import degrees_of
from pairclust.fitting.inference import critical
from pairclust.models.survival import plot
from pairclust.models.survival.curves import curves_of, numbers_at_risk
from pairclust.models.survival.plot import Curve
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.plots.arm_plots import arm_names
from pairclust.report.text import words

if TYPE_CHECKING:
    from pairclust.models.survival import SurvivalArmsResults, SurvivalResults
    from pairclust.results.effect import RowResults


CurveKind = Literal["survival", "risk"]


def _curves(fits: list[RowResults], alpha: float) -> list[Curve]:
    """Return the control's curve, from the comparison that has the most sets, and each arm's."""
    controls, treated = [], []
    for fit in fits:
        trial = fit.model.trial
        # The curves are not adjusted, so they keep the degrees of freedom that covariates took.
        crude = replace(fit._design, adjustment=replace(fit._design.adjustment, df_used=0.0))
        df = degrees_of(crude).design
        frames = curves_of(trial, fit._sets, critical(alpha, df, fit.use_t))
        controls.append(Curve("Control", frames[0], partial(numbers_at_risk, trial, False)))
        treated.append(Curve("Treated", frames[1], partial(numbers_at_risk, trial, True)))
    return [controls[max(range(len(fits)), key=lambda j: fits[j].n_pairs)], *treated]


def curves(self: SurvivalResults | SurvivalArmsResults) -> pd.DataFrame:
    """Each arm's curve, with the effect's weights and not adjusted for covariates.

    There is a row for time 0, for each time of an event, and for the end of follow-up. The columns
    are ``arm``, ``time``, the counts ``at_risk`` and ``events``, the ``risk`` by that time with its
    jackknife ``se`` and pointwise 95% ``lower`` and ``upper``, and ``survival``, 1 less the risk.
    """
    frames = [curve.frame for curve in _curves(self._comparisons(), 0.05)]
    return pd.concat(frames, ignore_index=True)


def plot_survival(
    self: SurvivalResults | SurvivalArmsResults,
    ax: Any = None,
    kind: CurveKind | None = None,
    alpha: float = 0.05,
    *,
    labels: ColumnLabels = None,
    value_labels: ValueLabels = None,
) -> Any:
    """Plot each arm's curve with its pointwise band, above the numbers at risk.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    kind : {"survival", "risk"}, optional
        The share without the event, or the cumulative risk. The default is survival, and with
        competing events the risk.
    alpha : float
        0.05 gives 95% bands.
    labels, value_labels : dict, optional
        What to print for columns and for their values, as in `outcomes_table`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fits = self._comparisons()
    effects = DisplayLabels(labels, value_labels).effects([fit._record for fit in fits])
    endpoint = effects[0].require_endpoint()
    if kind is None:
        kind = "risk" if endpoint.competing else "survival"
    check_option("kind", kind, CurveKind)
    named = [
        replace(curve, name=name)
        for curve, name in zip(_curves(fits, alpha), arm_names(effects), strict=True)
    ]
    xlabel = f"{effects[0].outcome} (days)" if endpoint.in_days else effects[0].outcome
    ylabel = "Cumulative risk" if kind == "risk" else "Event-free"
    # A column such as "died" is no noun, so it stands in brackets.
    if event := words.event_name(endpoint, nameless=""):
        ylabel += f" ({event})"
    return plot.draw(named, kind == "risk", xlabel, ylabel, ax)
