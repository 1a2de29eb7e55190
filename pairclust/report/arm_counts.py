"""The people, events and spread of each arm, and the intracluster correlation."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats
from pairclust.exceptions import DesignError
from pairclust.trial import Trial


@tagged("ArmCounts")
@dataclass(frozen=True)
class ArmCounts:
    """One arm of an analysis. The mean and SD use any sampling weights; the counts do not.

    `events` is NaN unless the outcome is events, and `time` unless it is a rate.
    """

    clusters: int
    people: float
    events: float
    time: float
    mean: float
    sd: float

    def fraction(self) -> str:
        """Write the events over the people or the time, or else the people."""
        if np.isnan(self.events):
            return f"{self.people:,.0f}"
        time = f"{self.time:,.0f}" if self.time >= 100 else f"{self.time:.3g}"
        return f"{self.events:,.0f}/{f'{self.people:,.0f}' if np.isnan(self.time) else time}"


def _spread(trial: Trial) -> Floats:
    outcome = trial.outcome
    if outcome.spread is not None:
        return outcome.spread
    return np.where(trial.count > 1, outcome.variance * (trial.count - 1), 0)


def _events(trial: Trial) -> Floats:
    if trial.counts_events and trial.names.weights is None:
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
    squares = np.average(_spread(trial)[chosen] + (means - mean) ** 2, weights=size)
    rate = trial.names.exposure is not None
    sd = np.nan if rate or people < 2 or trial.filled else np.sqrt(squares * people / (people - 1))
    time = size.sum() if rate and np.isfinite(events) else np.nan
    return ArmCounts(
        len(chosen), *map(float, (people, events, time, mean + trial.outcome.offset, sd))
    )


def both_arms(trial: Trial) -> tuple[ArmCounts, ArmCounts]:
    """Describe the control and the treated arm."""
    return counts_of(trial, ~trial.roster.treated), counts_of(trial, trial.roster.treated)


def intracluster(trial: Trial, alpha: float = 0.05) -> dict[str, float]:
    """Return the ICC within arms with its F interval, and that within arms and pairs."""
    seen = trial.count > 0
    n, means, roster = trial.count[seen], trial.outcome.centred[seen], trial.roster.take(seen)
    inside = n.sum() - len(n)
    within = float(n @ _spread(trial)[seen] / inside) if inside else np.nan
    if trial.names.exposure or trial.filled or not (within > 0 or (within == 0 and np.ptp(means))):
        raise DesignError(
            "The ICC needs an outcome that varies, and its spread inside clusters: several rows, "
            "trials= or sd=. For a rate, see pairclust.design.estimate_k."
        )

    def correlation(block: Floats, bars: Floats) -> Floats:
        """Take out the arms and the blocks by weighted least squares; E[MS] = MSW + n0 s^2."""
        mass = np.bincount(block, n)
        columns = np.column_stack([means, roster.arms[:, None] == np.unique(roster.arms)[1:]])
        columns -= np.column_stack([np.bincount(block, n * c) / mass for c in columns.T])[block]
        y, x = np.sqrt(n) * columns[:, 0], np.sqrt(n)[:, None] * columns[:, 1:]
        basis, values, _ = np.linalg.svd(x, full_matrices=False)
        basis = basis[:, values > 1e-9 * values[0]]
        df = len(n) - len(mass) - basis.shape[1]
        if df < 1:
            return np.full(1 + len(bars), np.nan)
        typical = n @ (1 - n / mass[block] - np.square(basis).sum(axis=1)) / df
        between = (
            np.sum((y - basis @ (basis.T @ y)) ** 2)
            / df
            / np.append(1, special.fdtri(df, inside, bars))
        )
        with np.errstate(invalid="ignore"):
            return (between - within) / (between + (typical - 1) * within)

    figures = [
        *correlation(0 * roster.pair, np.array([1 - alpha / 2, alpha / 2])),
        *correlation(roster.pair, np.empty(0)),
    ]
    return dict(zip(("icc", "lower", "upper", "within_pairs"), map(float, figures), strict=True))


def icc_or_nan(trial: Trial) -> float:
    """Return the ICC for a table, whose cell stays empty where there is none."""
    try:
        return intracluster(trial)["icc"]
    except DesignError:
        return np.nan
