"""Each arm's curve of the risk over time, with pointwise intervals that allow for the design."""

from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Floats
from pairclust.estimators.sets import Sets
from pairclust.models.survival.fit import as_in_the_data, spells_of
from pairclust.models.survival.risk_sets import risk_curves
from pairclust.trial import Trial
from pairclust.trial.rows import Rows


def _of_arm(trial: Trial, treated: bool) -> Rows:
    rows = trial.require_rows("A survival curve")
    return rows.take(trial.roster.treated[rows.cluster] == treated)


def _before(values: Floats, count: Floats, times: Floats, side: Any = "left") -> Floats:
    """Count the values that lie before each time; on the right `side`, also those at it."""
    order = np.argsort(values)
    return np.append(0, np.cumsum(count[order]))[np.searchsorted(values[order], times, side)]


def numbers_at_risk(trial: Trial, treated: bool, times: Floats) -> Floats:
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


def curves_of(trial: Trial, sets: Sets, critical_value: float) -> list[pd.DataFrame]:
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
            "at_risk": numbers_at_risk(trial, bool(arm), times).astype(int),
            "events": np.diff(events, prepend=0).astype(int),
            "risk": risk,
            "se": se,
            "lower": lower,
            "upper": upper,
            "survival": 1 - risk,
        }
        frames.append(pd.DataFrame(columns))
    return frames
