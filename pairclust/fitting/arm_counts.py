"""The people, events and spread of each arm."""

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.records import ArmCounts
from pairclust.trial import Trial


def spread_of(trial: Trial) -> Floats:
    """Return the mean squared deviation inside each cluster."""
    outcome = trial.outcome
    if outcome.spread is not None:
        return outcome.spread
    return np.where(trial.count > 1, outcome.variance * (trial.count - 1), 0)


def _events(trial: Trial) -> Floats:
    """Return each cluster's events; NaN where they are weighted, filled in or not known."""
    outcome = trial.outcome
    unknown = np.full(len(trial.roster), np.nan)
    if not trial.counts_events or trial.shifts is not None:
        return unknown
    if trial.names.weights is None:
        events = outcome.mean * trial.size
    elif outcome.events is None or trial.names.summarized or trial.names.exposure:
        return unknown
    else:
        events = outcome.events
    # A table of rounded rates does not give its events back.
    whole = np.rint(events)
    return np.where(np.abs(events - whole) <= 1e-6 * (1 + whole), whole, np.nan)


def counts_of(trial: Trial, clusters: Bools) -> ArmCounts:
    """Describe the observations with an outcome in some clusters."""
    chosen = clusters & (trial.count > 0)
    n = trial.count[chosen].sum()
    size = trial.size[chosen]
    means = trial.outcome.centred[chosen]
    if not n:
        return ArmCounts(0, 0, np.nan, np.nan, np.nan, np.nan)
    mean = np.average(means, weights=size)
    events = _events(trial)[chosen].sum()
    time = sd = people = np.nan
    if trial.names.exposure and np.isfinite(events):
        time = size.sum()
    if not trial.names.exposure and n > 1 and trial.shifts is None:
        squares = np.average(spread_of(trial)[chosen] + (means - mean) ** 2, weights=size)
        sd = np.sqrt(squares * n / (n - 1))
    if trial.names.person:
        people = trial.people[chosen].sum()
    figures = (n, events, time, mean + trial.outcome.offset, sd, people)
    return ArmCounts(int(chosen.sum()), *map(float, figures))
