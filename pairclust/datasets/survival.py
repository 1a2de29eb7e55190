"""Times to an event for the simulator, and their true marginal effects.

Follow-up ends at time 1. A person's standard normal score is turned into a time by its quantile,
so that over all people the hazards are exactly those that were asked for.
"""

import numpy as np
from scipy import optimize, special

from pairclust._typing import Floats


def event_times(score: Floats, log_hazard: Floats | float, shape: float = 1.0) -> Floats:
    """Return times whose cumulative hazard is ``exp(log_hazard) * t ** shape``."""
    return (-special.log_ndtr(score) / np.exp(log_hazard)) ** (1 / shape)


def censoring_times(n: int, chance: float, random: np.random.Generator) -> Floats:
    """Draw when follow-up ends: at a steady rate with this `chance`, and else at time 1."""
    if not chance:
        return np.ones(n)
    return np.minimum(random.exponential(-1 / np.log1p(-chance), n), 1)


def true_effects(
    control: float, treated: Floats, shares: Floats, shape: float, censoring: float
) -> dict[str, float]:
    """Return the limits of the three measures, where the `treated` log hazards have these shares.

    Unless the hazards are proportional, Cox's ratio depends on the censoring.
    """
    edges = np.linspace(0, 1, 401) ** 2
    middle = (edges[1:] + edges[:-1]) / 2
    hazards, mix = np.unique(np.exp(treated), return_inverse=True)
    shares = np.bincount(mix, shares) / shares.sum()

    def free(t: Floats) -> Floats:
        return np.array(
            [np.exp(-np.exp(control) * t), shares @ np.exp(-np.outer(hazards, t**shape))]
        )

    at_risk = free(middle)
    events = -np.diff(free(edges)) * (1 - censoring) ** middle

    def score(beta: float) -> float:
        share = special.expit(beta + np.log(at_risk[1] / at_risk[0]))
        return float(np.sum(events[1] - events.sum(axis=0) * share))

    proportional = len(hazards) == 1 and shape == 1
    return {
        "hazard": float(treated[0] - control) if proportional else optimize.brentq(score, -20, 20),
        "risk": float(-np.diff(free(edges[-1:])[:, 0])[0]),
        "rmst": float((at_risk[1] - at_risk[0]) @ np.diff(edges)),
    }
