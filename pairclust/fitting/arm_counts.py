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
    if trial.counts_events and trial.names.weights is None and trial.shifts is None:
        return np.rint(trial.outcome.mean * trial.size)
    known = trial.outcome.binary and trial.outcome.events is not None
    return np.asarray(trial.outcome.events) if known else np.full(len(trial.roster), np.nan)


def counts_of(trial: Trial, clusters: Bools | Floats) -> ArmCounts:
    """Describe the people with an outcome in some clusters, marked or given by their places."""
    chosen = np.arange(len(trial.roster))[clusters]
    chosen = chosen[trial.count[chosen] > 0]
    people, size, means = (
        trial.count[chosen].sum(),
        trial.size[chosen],
        trial.outcome.centred[chosen],
    )
    if not people:
        return ArmCounts(0, 0, *[np.nan] * 4)
    mean, events = np.average(means, weights=size), _events(trial)[chosen].sum()
    squares = np.average(spread_of(trial)[chosen] + (means - mean) ** 2, weights=size)
    rate = trial.names.exposure is not None
    sd = np.nan if rate or people < 2 or trial.shifts else np.sqrt(squares * people / (people - 1))
    time = size.sum() if rate and np.isfinite(events) else np.nan
    return ArmCounts(
        len(chosen), *map(float, (people, events, time, mean + trial.outcome.offset, sd))
    )
