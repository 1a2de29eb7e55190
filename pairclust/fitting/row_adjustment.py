"""Fit the slopes of ``method="aipw"`` to a trial's rows, and word what makes that impossible."""

from collections.abc import Iterable, Iterator

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.estimators.linalg import independent_columns, solve_dropping
from pairclust.estimators.row_slopes import (
    RowSlopes,
    between_clusters,
    moved_means,
    solve_each,
    solve_scaled,
    unit_products,
)
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, counted, listing, named, plural, warn
from pairclust.fitting.adjustment import Adjustment
from pairclust.fitting.cross_products import WithinClusters, batches
from pairclust.trial import Trial
from pairclust.trial.rows import Moments

# Downdating loses too many digits where less than this share of a sum of squares is left.
_LITTLE_LEFT = 1e-5


class _Regression:
    """The cross-products of the treatment, the covariates and the responses, about the sets' means.

    `values` holds the cluster means of those columns. The first covariates are the trial's own,
    and any others are of the cluster.
    """

    def __init__(self, trial: Trial, sets: Sets, values: Floats, n_regressors: int) -> None:
        self.sets, self.units, self.values = sets, sets.units, values
        self.scaled = between_clusters(sets, values)
        self.between = self.scaled.T @ self.scaled
        self.width = k = values.shape[1]
        own = len(trial.covariates)
        self.of_rows = WithinClusters(trial, sets) if own else None
        self.places = np.r_[1 : 1 + own, n_regressors:k]
        self.within = np.zeros((k, k))
        self.within_treated = np.zeros((k, k - n_regressors))
        self.within_squares = np.zeros((self.units.n, k))
        for run, products, of_treated in self.of_rows or ():
            self.within[np.ix_(self.places, self.places)] += products.sum(axis=0)
            self.within_treated[self.places] += of_treated
            self.within_squares[run, self.places] = products.diagonal(axis1=1, axis2=2)
        self.total = self.between + self.within

    def by_unit(self) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of units with their cross-products."""
        runs = self.of_rows or ((run, None, None) for run in batches(0, self.units.n, self.width))
        for run, within, _ in runs:
            products = unit_products(self.units, self.scaled, run.start, run.stop)
            if within is not None:
                products[:, self.places[:, None], self.places] += within
            yield run, products

    def without_each_unit(self) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of units with the cross-products of their refits."""
        units = self.units
        if not units.grouped:
            for run, products in self.by_unit():
                yield run, np.subtract(self.total, products, out=products)
            return
        of_groups = np.zeros((len(units.sizes), self.width, self.width))
        for run, products in self.by_unit():
            np.add.at(of_groups, units.group[run], products)
        moved = moved_means(self.sets, self.scaled)
        for run, products in self.by_unit():
            removed = units.removed(products, of_groups[units.group[run]], run)
            yield run, self.total - removed - moved[run, :, None] * moved[run, None]

    def _between_without(self, unit: int, columns: Ints) -> tuple[Floats, Floats]:
        """Return some columns' scaled cluster values without a unit, and their rounding errors."""
        sets = self.sets
        weight = sets.weight * self.units.factors(unit)[self.units.of_cluster]
        kept = weight > 0
        others = Sets(
            np.unique(sets.pair[kept], return_inverse=True)[1], sets.treated[kept], weight[kept]
        )
        values = self.values[np.ix_(kept, columns)]
        return between_clusters(others, values), weight.sum() * (
            1e-12 * np.abs(values).max(axis=0)
        ) ** 2

    def hides(self, unit: int, columns: Ints) -> bool:
        """Tell whether any of the columns that a unit dominates still varies without it."""
        scaled, floor = self._between_without(unit, columns)
        within = self.units.factors(unit) @ self.within_squares[:, columns]
        return bool((np.square(scaled).sum(axis=0) + within > floor).any())

    def afresh_without(self, unit: int) -> tuple[Floats, Floats]:
        """Sum the cross-products without a unit, with no subtraction; also return their floor."""
        scaled, floor = self._between_without(unit, np.arange(self.width))
        total = scaled.T @ scaled
        factors = self.units.factors(unit)
        for run, products, _ in self.of_rows or ():
            total[np.ix_(self.places, self.places)] += np.tensordot(factors[run], products, 1)
        return total, floor


def _refits(regression: _Regression, regressors: Ints, responses: Ints) -> Floats:
    """Return the slopes in the whole trial, and then without each unit."""
    used = np.r_[regressors, responses]
    total, p = regression.total, len(regressors)
    squares = np.diag(total)[regressors]
    slopes = np.empty((1 + regression.units.n, p, len(responses)))
    slopes[0] = solve_each(total[np.ix_(used, used)][None], squares)[0]
    afresh = []
    for run, left in regression.without_each_unit():
        if len(used) < len(total):
            left = left[:, used[:, None], used]
        slopes[1:][run] = solve_each(left, squares)
        dominated = left.diagonal(axis1=1, axis2=2)[:, :p] < _LITTLE_LEFT * squares
        for k in np.flatnonzero(dominated.any(axis=1)).tolist():
            if regression.hides(run.start + k, regressors[dominated[k]]):
                afresh.append(run.start + k)
    for unit in afresh:
        left, floor = regression.afresh_without(unit)
        gram, right = left[np.ix_(regressors, regressors)], left[np.ix_(regressors, responses)]
        slopes[1 + unit] = solve_dropping(gram, right, floor[regressors])
    return slopes


def _check_degrees_of_freedom(trial: Trial, sets: Sets, names: list[str], df_used: float) -> None:
    most = sets.units.most_df
    if most - df_used < 1 - 1e-9:
        noun, n = (trial.roster.noun, sets.m)
        if sets.strata is not None:
            noun, n = "cluster", len(sets.pair)
        raise DesignError(
            f"There are more covariates than the {plural(noun)} can carry: {counted(n, noun)} "
            f"have {most} degrees of freedom, and {listing(names)} take {df_used:.3g} of them. A "
            "covariate of the cluster takes one, and a covariate of the person less. Use fewer "
            "covariates."
        )


def adjust_on_rows(
    trial: Trial,
    sets: Sets,
    every: Adjustment,
    responses: list[Moments],
    n_products: int = 0,
    moderators: Iterable[str] = (),
) -> Adjustment:
    """Regress each response on the treatment, the covariates and an intercept for each set.

    `every` starts with the trial's own covariates; any others are of the cluster. `responses` are
    the outcome, or its change, and any take-up. The first `n_products` covariates are
    products with the treatment, and are no part of the result. `moderators` may be constant within
    sets.
    """
    names = every.names
    p = 1 + len(names)
    values = np.column_stack([sets.treated, every.means, *(r.centred for r in responses)])
    regression = _Regression(trial, sets, values, p)
    floor = sets.weight.sum() * (1e-12 * np.abs(values[:, :p]).max(axis=0)) ** 2
    keep = independent_columns(regression.total[:p, :p], floor)[1:]
    kept = [name for name, usable in zip(names, keep, strict=True) if usable]
    if trial.nobs > len(sets.pair) and trial.nobs - sets.m - 1 <= len(kept):
        raise DesignError(
            f"There are more covariates than the rows can carry: {trial.nobs} rows in "
            f"{counted(sets.m, trial.roster.noun)} cannot fit {len(names)} slopes. Use fewer "
            "covariates."
        )
    regressors = np.r_[0, 1 + np.flatnonzero(keep)]
    dropped = [n for n in names[n_products:] if n not in kept and n not in moderators]
    keep[:n_products] = False
    kept = [name for name, usable in zip(names, keep, strict=True) if usable]
    used = 1 + np.flatnonzero(keep)
    gram = regression.total[np.ix_(used, used)]
    df_used = float(np.trace(solve_scaled(gram, regression.between[np.ix_(used, used)])))
    _check_degrees_of_freedom(trial, sets, names[n_products:], df_used)
    if dropped:
        why = f"constant within {plural(trial.roster.noun)} or collinear with the other terms"
        warn(f"Dropped {named('covariate', dropped, 20)}: {why}.")
    if not kept:
        return Adjustment([], every.means[:, keep])
    slopes = _refits(regression, regressors, np.arange(p, values.shape[1]))[:, -len(kept) :]
    treated = regression.within_treated[used]
    by_arm = np.stack([regression.within[used, p:] - treated, treated], axis=2)
    each = tuple(RowSlopes(slopes[:, :, j], gram, by_arm[:, j]) for j in range(len(responses)))
    return Adjustment(kept, every.means[:, keep], each, df_used)
