"""Count the censored of each arm, and notice where the arms differ."""

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.sets import Sets
from pairclust.exceptions import note
from pairclust.fitting.inference import critical
from pairclust.fitting.variances import crude_effect
from pairclust.methods import Method
from pairclust.records import ArmCounts
from pairclust.trial import Trial

_PERIODS = 50
_LEVEL = 0.01


def censored_early(trial: Trial, end: float) -> Bools:
    """Mark the rows that are censored before `end`, or before follow-up ends if that is sooner."""
    rows = trial.require_rows("A survival fit")
    exit = np.asarray(rows.exit)
    return (rows.outcome == 0) & ~np.asarray(rows.competing) & (exit < min(end, exit.max()))


def _log_rank_scores(trial: Trial, censored: Bools, end: float) -> Floats:
    """Return each cluster's censored less those expected, by person, over periods of time."""
    rows = trial.require_rows("A survival fit")
    exit = np.asarray(rows.exit)
    end = min(end, exit.max())
    weight = np.ones(len(rows)) if rows.weight is None else rows.weight

    def period(times: Floats) -> Ints:
        return np.minimum(times * (_PERIODS / end), _PERIODS).astype(np.intp)

    last = period(exit)
    first = np.zeros_like(last) if rows.entry is None else period(rows.entry)
    entering, leaving, events = (
        np.bincount(place, own, _PERIODS + 1)
        for place, own in ((first, weight), (last, weight), (last, weight * censored))
    )
    at_risk = np.cumsum(entering - leaving) + leaving
    hazard = np.append(0, np.cumsum(events / np.where(events > 0, at_risk, 1)))
    residuals = censored - (hazard[last + 1] - hazard[first])
    return np.bincount(rows.cluster, weight * residuals) / trial.size


def note_unequal_censoring(
    trial: Trial, sets: Sets, method: Method, arms: list[ArmCounts], end: float
) -> None:
    """Note where one arm is censored sooner than the other, by a log-rank test of the clusters."""
    if not any(arm.censored for arm in arms):
        return
    found = crude_effect(method, sets, _log_rank_scores(trial, censored_early(trial, end), end))
    if abs(found.effect) <= max(
        critical(_LEVEL, found.df, True) * np.linalg.norm(found.scores), 0.01
    ):
        return
    control, treated = (f"{arm.censored:,.0f} of {arm.n:,.0f}" for arm in arms)
    note(
        f"Censoring differs between the arms: {treated} treated and {control} controls are "
        "censored before the end. The estimate assumes that the censored are like those who stay."
    )
