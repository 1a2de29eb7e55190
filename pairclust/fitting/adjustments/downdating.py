"""Least squares with an intercept for each set, refitted by subtraction and not from the rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.linalg import cross_product, independent_columns, solve_dropping
from pairclust.estimators.refits.row_slopes import (
    between_clusters,
    moved_means,
    solve_each,
    unit_products,
)
from pairclust.estimators.refits.woodbury import refits_of_rows
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, counted, named, plural, warn
from pairclust.fitting.adjustments.base import AdjustmentInput
from pairclust.fitting.adjustments.cross_products import WithinClusters, batches
from pairclust.fitting.adjustments.refitting import check_degrees_of_freedom, cost_in_df
from pairclust.fitting.adjustments.set_levels import spans_the_sets
from pairclust.trial import Trial
from pairclust.trial.rows import Moments

# From so many columns, and up to so many values, the rows are held if each unit has only a few.
_MANY_COLUMNS, _MOST_HELD = 64, 2**25
# Downdating loses too many digits where less than this share of a sum of squares is left.
_LITTLE_LEFT = 1e-5


class CrossProducts:
    """The cross-products of the treatment, the covariates and the responses, about the sets' means.

    `values` holds the cluster means of those columns. The first covariates are the trial's own,
    and any others are of the cluster. With many columns and small units, the rows are `held`.
    """

    def __init__(
        self,
        trial: Trial | None,
        sets: Sets,
        values: Floats,
        n_arms: int,
        n_regressors: int,
        of_rows: Floats | None = None,
    ) -> None:
        self.sets, self.units, self.values = sets, sets.units, values
        self.scaled = between_clusters(sets, values)
        self.between = self.scaled.T @ self.scaled
        self.width = k = values.shape[1]
        own = 0 if trial is None else len(trial.covariates)
        further = None if of_rows is None else (of_rows, values[:, n_regressors:])
        self.of_rows = WithinClusters(trial, sets, further) if trial is not None and own else None
        self.places = np.r_[n_arms : n_arms + own, n_regressors:k]
        self.within = np.zeros((k, k))
        self.within_treated = np.zeros((k, k - n_regressors))
        self.within_squares = np.zeros((self.units.n, k))
        self.held: Floats | None = None
        if self.of_rows is not None and k >= _MANY_COLUMNS:
            n = len(self.of_rows.rows)
            if n < k * self.units.n and n * k <= _MOST_HELD:
                self._hold(self.of_rows, n_regressors)
                return
        for run, products, of_treated in self.of_rows or ():
            self.within[np.ix_(self.places, self.places)] += products.sum(axis=0)
            self.within_treated[self.places] += of_treated
            self.within_squares[run, self.places] = products.diagonal(axis1=1, axis2=2)
        self.total = self.between + self.within

    def _hold(self, of_rows: WithinClusters, n_regressors: int) -> None:
        self.held = of_rows.block(0, self.units.n)
        cluster = np.sort(of_rows.rows.cluster)
        self.cluster_of_rows = np.append(cluster, np.arange(len(self.sets.pair)))
        self.within[np.ix_(self.places, self.places)] = self.held @ self.held.T
        responses = self.held[n_regressors - self.width :] * self.sets.treated[cluster]
        self.within_treated[self.places] = self.held @ responses.T
        self.total = self.between + self.within

    def rows(self, columns: Ints) -> Floats:
        """Return some columns of the held rows about their clusters, and then of the clusters."""
        held = np.asarray(self.held)
        found = np.zeros((len(self.cluster_of_rows), len(columns)))
        for j, column in enumerate(columns):
            if column in self.places:
                found[: held.shape[1], j] = held[np.searchsorted(self.places, column)]
        found[held.shape[1] :] = self.scaled[:, columns]
        return found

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
        if self.held is not None:
            weight = factors[self.units.of_cluster][self.cluster_of_rows[: self.held.shape[1]]]
            total[np.ix_(self.places, self.places)] += cross_product(self.held, weight)
            return total, floor
        for run, products, _ in self.of_rows or ():
            total[np.ix_(self.places, self.places)] += np.tensordot(factors[run], products, 1)
        return total, floor


def _downdated(regression: CrossProducts, regressors: Ints, responses: Ints) -> Floats:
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


def slopes_of_clusters(sets: Sets, values: Floats) -> Floats:
    """Regress the clusters' second column on their first: whole, and then without each unit."""
    return _downdated(CrossProducts(None, sets, values, 1, 1), np.array([0]), np.array([1]))


def _by_rows(regression: CrossProducts, regressors: Ints, responses: Ints) -> Floats:
    """Return what `_downdated` does, by taking each unit's few rows out of the fit."""
    sets, units = regression.sets, regression.units
    moved = np.zeros((units.n, regression.width))
    if units.grouped:
        moved = moved_means(sets, regression.scaled)
    unit = units.of_cluster[regression.cluster_of_rows]
    slopes, failed = refits_of_rows(
        regression.rows(regressors),
        regression.rows(responses),
        unit,
        units,
        moved[:, np.r_[regressors, responses]],
        regression.total[np.ix_(regressors, regressors)],
    )
    for k in np.flatnonzero(failed).tolist():
        left, floor = regression.afresh_without(k)
        gram, right = left[np.ix_(regressors, regressors)], left[np.ix_(regressors, responses)]
        slopes[1 + k] = solve_dropping(gram, right, floor[regressors])
    return slopes


@dataclass(frozen=True)
class LeastSquares:
    """The regression of some responses on terms of the treatment, covariates and set intercepts.

    Attributes
    ----------
    products : CrossProducts
    terms, covariates, responses : ndarray
        Their places among its columns, without the covariates that could not be used.
    names : list of str
        Those of the `covariates`.
    spans_sets : bool
        Whether the formula holds the sets' dummies.
    own_terms : ndarray
        The places among the `terms` of the first arm, and of its products.
    """

    products: CrossProducts
    terms: Ints
    covariates: Ints
    responses: Ints
    names: list[str]
    df_used: float
    spans_sets: bool
    own_terms: Ints

    @classmethod
    def of(
        cls,
        given: AdjustmentInput,
        treatment: Floats,
        responses: list[Moments],
        n_products: int = 0,
        moderators: tuple[str, ...] = (),
        of_rows: Floats | None = None,
    ) -> "LeastSquares":
        """Find which covariates can be used, and what they cost.

        `treatment` has a column for each arm. The first `n_products` covariates are further terms
        of the treatment. `moderators` may be constant within sets. `of_rows` has the rows of the
        responses, unless they are the trial's own.
        """
        trial, sets = given.trial, given.sets
        names, means = given.covariates()
        n_terms = treatment.shape[1] + n_products
        names = names[n_products:]
        p = n_terms + len(names)
        values = np.column_stack([treatment, means, *(r.centred for r in responses)])
        products = CrossProducts(trial, sets, values, treatment.shape[1], p, of_rows)
        floor = sets.weight.sum() * (1e-12 * np.abs(values[:, :p]).max(axis=0)) ** 2
        keep: Bools = independent_columns(products.total[:p, :p], floor)
        if trial.nobs > len(sets.pair) and trial.nobs - sets.m - 1 <= keep[1:].sum():
            raise DesignError(
                f"There are more covariates than the rows can support: {trial.nobs} rows in "
                f"{counted(sets.m, trial.roster.noun)} cannot fit {p - 1} slopes. Use fewer "
                "covariates."
            )
        keep[0] = True
        terms, used = np.flatnonzero(keep[:n_terms]), n_terms + np.flatnonzero(keep[n_terms:])
        block = np.ix_(used, used)
        df_used = cost_in_df(products.total[block], products.between[block])
        check_degrees_of_freedom(trial, sets, names, df_used)
        every = slice(n_terms, p)
        dropped = [name for name, kept in zip(names, keep[every], strict=True) if not kept]
        spans = len(dropped) >= sets.m - 1 and spans_the_sets(
            sets, values[:, every], products.total[every, every], floor[every]
        )
        unexplained = [name for name in dropped if name not in moderators]
        if unexplained and not (spans and len(dropped) == sets.m - 1):
            why = f"constant within {plural(trial.roster.noun)} or collinear with the other terms"
            warn(f"Dropped {named('covariate', unexplained, 20)}: {why}.")
        kept = [names[j - n_terms] for j in used]
        responses_at = np.arange(p, values.shape[1])
        n_arms = treatment.shape[1]
        own = np.flatnonzero(np.isin(terms, np.r_[0, n_arms : n_arms + n_products // n_arms]))
        spans = spans or given.set_dummies
        return cls(products, terms, used, responses_at, kept, df_used, spans, own)

    def refits(self) -> Floats:
        """Return the terms' and the covariates' slopes: whole, and then without each unit."""
        regressors = np.r_[self.terms, self.covariates]
        gram = self.products.total[np.ix_(regressors, regressors)]
        if self.products.held is not None and np.diag(gram).all():
            return _by_rows(self.products, regressors, self.responses)
        return _downdated(self.products, regressors, self.responses)
