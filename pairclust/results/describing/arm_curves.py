"""Each arm's distribution, and its mean in each round, with the jackknife's standard errors."""

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.quantiles import WeightedDistribution
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError
from pairclust.trial import Trial
from pairclust.trial.rows import Rows, ratio

_POINTS = 300


def _means(sets: Sets, totals: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Divide the clusters' totals by their weights in each arm; also return the errors."""
    found = []
    for arm in (0, 1):
        own = (sets.treated == arm)[:, None]
        mass = sets.units.replicate_totals(weights * own)
        means = ratio(sets.units.replicate_totals(totals * own), mass * (mass > 1e-12 * mass[0]))
        found.append([means[0], np.linalg.norm(sets.units.scores(means[1:], means[0]), axis=0)])
    means, errors = np.transpose(found, (1, 0, 2))
    return means, errors


def _weights(trial: Trial, rows: Rows, of_clusters: Floats) -> Floats:
    weight = np.nan_to_num(ratio(of_clusters, trial.size))[rows.cluster]
    return weight if rows.weight is None else weight * rows.weight


def _own_values(trial: Trial) -> Rows:
    if trial.names.endpoint:
        raise DesignError("The distribution of a time to an event is that of plot_survival().")
    if trial.names.summarized or trial.names.exposure:
        raise DesignError(
            "plot_distribution() needs each person's own value, and these rows are rates or means."
        )
    return trial.require_rows("plot_distribution()").with_outcome()


def grid_of(trial: Trial, evenly: bool) -> tuple[Floats, float]:
    """Return where to draw the distributions of all arms, and Silverman's bandwidth."""
    values = _own_values(trial).outcome
    pooled = WeightedDistribution.of(values, np.ones(len(values)))
    low, first, third, high = pooled.quantile(np.array([0, 0.25, 0.75, 1]))
    spread = min(values.std(), (third - first) / 1.34) or values.std() or 1.0
    bandwidth = 0.9 * spread * len(values) ** -0.2
    if evenly:
        low, high = pooled.quantile(np.array([0.005, 0.995]))
        return np.linspace(low - 2 * bandwidth, high + 2 * bandwidth, _POINTS), bandwidth
    return np.unique(pooled.quantile(np.linspace(0, 1, _POINTS))), bandwidth


def distributions(
    trial: Trial, sets: Sets, of_clusters: Floats, grid: Floats, bandwidth: float | None
) -> tuple[Floats, Floats]:
    """Return each arm's distribution function on a grid, or with a `bandwidth` its density."""
    rows, n = _own_values(trial), len(sets.pair)
    weight = _weights(trial, rows, of_clusters)
    mass = np.bincount(rows.cluster, weight, n)[:, None]
    step = 0.0 if bandwidth is None else grid[1] - grid[0]
    # The last bin takes what lies above the grid, and for a density what lies below it too.
    bins = np.searchsorted(grid + step / 2, rows.outcome)
    if bandwidth is not None:
        bins[rows.outcome < grid[0] - step / 2] = len(grid)
    width = len(grid) + 1
    totals = np.bincount(rows.cluster * width + bins, weight, n * width).reshape(n, width)[:, :-1]
    if bandwidth is None:
        return _means(sets, totals.cumsum(axis=1), mass)
    bandwidth = max(bandwidth, step)
    kernel = np.exp(-0.5 * ((grid[:, None] - grid) / bandwidth) ** 2)
    return _means(sets, totals @ kernel / (bandwidth * np.sqrt(2 * np.pi)), mass)


def round_means(
    trial: Trial, sets: Sets, of_clusters: Floats, by_people: bool
) -> tuple[Floats, Floats]:
    """Return each arm's mean in each round. Unless `by_people`, a cluster keeps its weight."""
    names = trial.names
    if not names.time:
        raise DesignError(
            "plot_rounds() needs rounds. Pass time= and before= to the model; with no baseline "
            "round, before=[]."
        )
    parts = [trial.require_rows("plot_rounds()").with_outcome()]
    if trial.baseline is not None and trial.baseline.rows is not None:
        parts.append(trial.baseline.rows.selected())
    n, k = len(sets.pair), len(names.before) + len(names.after)
    totals, weights = np.zeros((2, n, k))
    for rows in parts:
        if rows.round is None:
            raise DesignError("This result was saved without its rows' rounds. Fit the data again.")
        cell, weight = rows.cluster * k + rows.round, _weights(trial, rows, of_clusters)
        totals += np.bincount(cell, weight * rows.outcome, n * k).reshape(n, k)
        weights += np.bincount(cell, weight, n * k).reshape(n, k)
    if not by_people:
        factor = np.nan_to_num(ratio(of_clusters[:, None], weights))
        totals, weights = totals * factor, weights * factor
    return _means(sets, totals, weights)
