"""Each arm's curve of the risk over time, with pointwise intervals that allow for the design."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._options import check_option
from pairclust._typing import Floats
from pairclust.estimators.sets import Sets
from pairclust.fitting.degrees_of_freedom import degrees_of
from pairclust.fitting.inference import critical
from pairclust.models.survival import plot
from pairclust.models.survival.fit import as_in_the_data, spells_of
from pairclust.models.survival.plot import Curve
from pairclust.models.survival.risk_sets import risk_curves
from pairclust.report.labels import DisplayLabels
from pairclust.report.plots.arm_plots import arm_names
from pairclust.report.text import words
from pairclust.results.fit import Fit
from pairclust.trial import Trial
from pairclust.trial.rows import Rows


def _of_arm(trial: Trial, treated: bool) -> Rows:
    rows = trial.require_rows("A survival curve")
    return rows.take(trial.roster.treated[rows.cluster] == treated)


def _before(values: Floats, count: Floats, times: Floats, side: Any = "left") -> Floats:
    """Count the values that lie before each time; on the right `side`, also those at it."""
    order = np.argsort(values)
    return np.append(0, np.cumsum(count[order]))[np.searchsorted(values[order], times, side)]


def _numbers_at_risk(trial: Trial, treated: bool, times: Floats) -> Floats:
    """Count, without weights, those of an arm who have entered before each time and not left."""
    rows = _of_arm(trial, treated)
    times = as_in_the_data(trial, times)
    count = np.ones(len(rows)) if rows.count is None else rows.count
    entry = np.zeros(len(rows)) if rows.entry is None else rows.entry
    entered = _before(np.where(entry > 0, entry, -1.0), count, times)
    return entered - _before(np.asarray(rows.exit), count, times)


def _limits(risk: Floats, se: Floats, critical_value: float) -> list[Floats]:
    """Return limits on the scale of log(-log(1 - risk)), which keeps them between 0 and 1."""
    inside = (risk > 0) & (risk < 1 - 1e-12)
    free = np.where(inside, 1 - risk, 0.5)
    factor = np.exp(np.minimum(critical_value * se / (free * -np.log(free)), 700))
    return [np.where(inside, 1 - free**power, risk) for power in (1 / factor, factor)]


def _of_both_arms(trial: Trial, sets: Sets, critical_value: float) -> list[pd.DataFrame]:
    """Return the control's and the treated curve, with intervals of a `critical_value`."""
    trial.require_rows("A survival curve")
    spells = spells_of(trial, sets, sets.inverse_weight(), np.inf, competing=True)
    risks, errors = (np.pad(values, ((0, 0), (1, 0))) for values in risk_curves(spells))
    frames = []
    for arm, label in enumerate((trial.names.control, trial.names.treated)):
        rows = _of_arm(trial, bool(arm))
        exit = np.asarray(rows.exit)
        event = rows.outcome == 1
        times = np.unique(np.concatenate([[0, exit.max()], exit[event]]))
        places = np.searchsorted(spells.times, times, "right")
        risk = np.minimum(risks[arm, places], 1)
        se = errors[arm, places]
        lower, upper = _limits(risk, se, critical_value)
        events = _before(exit, event * (1 if rows.count is None else rows.count), times, "right")
        columns = {
            "arm": label,
            "time": times,
            "at_risk": _numbers_at_risk(trial, bool(arm), times).astype(int),
            "events": np.diff(events, prepend=0).astype(int),
            "risk": risk,
            "se": se,
            "lower": lower,
            "upper": upper,
            "survival": 1 - risk,
        }
        frames.append(pd.DataFrame(columns))
    return frames


CurveKind = Literal["survival", "risk"]


def _curves(fits: list[Fit], alpha: float) -> list[Curve]:
    """Return the control's curve, from the comparison that has the most sets, and each arm's."""
    controls, treated = [], []
    for fit in fits:
        trial = fit.trial
        # The curves are not adjusted, so they keep the degrees of freedom that covariates took.
        crude = replace(fit.design, adjustment=replace(fit.design.adjustment, df_used=0.0))
        df = degrees_of(crude).design
        frames = _of_both_arms(trial, fit.sets, critical(alpha, df, fit.result.use_t))
        controls.append(Curve("Control", frames[0], partial(_numbers_at_risk, trial, False)))
        treated.append(Curve("Treated", frames[1], partial(_numbers_at_risk, trial, True)))
    return [controls[max(range(len(fits)), key=lambda j: fits[j].result.n_pairs)], *treated]


def curves_frame(fit: Fit) -> pd.DataFrame:
    """Each arm's curve, with the effect's weights and not adjusted for covariates."""
    frames = [curve.frame for curve in _curves(fit.comparisons(), 0.05)]
    return pd.concat(frames, ignore_index=True)


def plot_survival(
    fit: Fit, ax: Any, kind: CurveKind | None, alpha: float, labels: DisplayLabels
) -> Any:
    """Plot each arm's curve with its pointwise band, above the numbers at risk."""
    fits = fit.comparisons()
    effects = labels.effects([own.record for own in fits])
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
