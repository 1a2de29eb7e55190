"""The levels of the large strata, in the whole trial and in each refit.

A level is its strata's weighted mean of a residual. A refit reweights the clusters of one level
only, so the other levels move only through the slopes. See "The strata's levels" in
docs/methods.md.
"""

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.estimators.sets import Sets


def _by_level(level: Ints, values: Floats) -> Floats:
    totals = np.zeros((level.max() + 1, values.shape[1]))
    np.add.at(totals, level, values)
    return totals


def about_levels(level: Ints, weight: Floats, values: Floats) -> Floats:
    """Measure columns of cluster values from the weighted mean of their level.

    See "The strata's levels" in docs/methods.md.
    """
    means = _by_level(level, values * weight[:, None]) / np.bincount(level, weight)[:, None]
    return values - means[level]


def totals_of_levels(
    sets: Sets, level: Ints, columns: Floats, coefficients: Floats, loadings: Floats
) -> Floats:
    """Sum the clusters' `loadings` times their levels: whole, and then without each unit.

    The residual of replicate r is ``columns @ coefficients[r]``, for the clusters' `columns`.

    See "The strata's levels" in docs/methods.md.
    """
    units = sets.units
    weighted = np.column_stack([sets.weight, columns * sets.weight[:, None]])
    sums, loads = _by_level(level, weighted), _by_level(level, loadings)
    means = sums[:, 1:] / sums[:, :1]
    totals = coefficients @ (means.T @ loads)

    # A unit without clusters still moves the level of its group, which it weights up.
    of_group = np.zeros(len(units.sizes), dtype=int)
    of_group[units.group[units.of_cluster]] = level
    own = of_group[units.group]
    moved = [units.replicate_totals(values) for values in (weighted, loadings)]
    new_sums = sums[own] + moved[0][1:] - moved[0][0]
    new_loads = loads[own] + moved[1][1:] - moved[1][0]
    left = np.where(new_sums[:, 0] > 1e-9 * sums[own, 0], new_sums[:, 0], np.inf)
    old = np.sum(means[own] * coefficients[1:], axis=1)
    new = np.sum(new_sums[:, 1:] * coefficients[1:], axis=1) / left
    totals[1:] += new[:, None] * new_loads - old[:, None] * loads[own]
    return totals


def imbalance_in_levels(sets: Sets, level: Ints, columns: Floats, coefficients: Floats) -> Floats:
    """Return each arm's mean level less the whole trial's: whole, and then without each unit.

    See "The strata's levels" in docs/methods.md.
    """
    inverse = sets.inverse_weight()
    loadings = np.column_stack([inverse * ~sets.treated, inverse * sets.treated, sets.weight])
    mass = sets.units.replicate_totals(loadings)
    totals = totals_of_levels(sets, level, columns - columns.mean(axis=0), coefficients, loadings)
    means = totals / np.where(mass > 1e-12 * mass[0], mass, np.nan)
    return means[:, :2] - means[:, 2:]
