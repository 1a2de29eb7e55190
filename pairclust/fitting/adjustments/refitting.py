"""The general way to adjust: a function of the rows, which is run again without each unit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.linalg import cross_product, independent_columns
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.refits.row_slopes import between_clusters, solve_scaled
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, counted, listing, plural
from pairclust.fitting.adjustments.base import Adjustment, AdjustmentInput
from pairclust.trial import Trial
from pairclust.trial.rounds import baseline_of
from pairclust.trial.rows import Moments

if TYPE_CHECKING:
    from pairclust.fitting.design_based import DesignBasedFit


@dataclass(frozen=True)
class People:
    """A trial's rows, sorted by cluster.

    Attributes
    ----------
    y : ndarray
        The outcome as it is compared, from any offset; NaN for the lost, where those stay.
    x : ndarray, shape (covariates, rows)
    weight : ndarray
        The weights v, which sum to each cluster's weight under the estimand.
    chance : ndarray
        The chance of the arm that the row's cluster got.
    """

    y: Floats
    x: Floats
    weight: Floats
    chance: Floats
    treated: Bools
    cluster: Ints
    pair: Ints

    @classmethod
    def of(cls, given: AdjustmentInput, offset: float = 0.0) -> People:
        """Sort the rows, and work out their covariates."""
        trial, sets = given.trial, given.sets
        rows = trial.require_rows("An adjustment on the rows")
        order = rows.order(len(sets.pair))
        cluster = rows.cluster[order]
        means = given.covariates()[1]
        x = np.empty((means.shape[1], len(rows)))
        for j, column in enumerate(trial.covariates):
            # With its default mode, take would write to a buffer first.
            np.take(column.values(rows.variables, len(rows)), order, out=x[j], mode="clip")
        x[len(trial.covariates) :] = means.T[len(trial.covariates) :, cluster]
        # From the value nearest zero: large levels lose no digits, and indicators stay 0 and 1.
        x -= np.clip(0, x.min(axis=1), x.max(axis=1))[:, None]
        y = rows.outcome[order] - offset
        if given.method.baseline == "change":
            y -= baseline_of(trial).mean[cluster]
        weight = np.ones(len(y)) if rows.weight is None else rows.weight[order]
        weight = weight * (sets.weight / np.bincount(cluster, weight))[cluster]
        chance = (sets.weight / sets.inverse_weight())[cluster]
        return cls(y, x, weight, chance, sets.treated[cluster], cluster, sets.pair[cluster])

    def take(self, keep: Bools) -> People:
        """Keep some rows."""
        if keep.all():
            return self
        return People(*(values.compress(keep, axis=-1) for values in vars(self).values()))

    def without(self, units: JackknifeUnits, unit: int) -> People:
        """Leave out a unit, and weight up the rest of its group."""
        factor = units.factors(unit)[units.of_cluster][self.cluster]
        return replace(self, weight=self.weight * factor).take(factor > 0)

    def cluster_means(self, values: Floats) -> Floats:
        """Average values of the rows, with any leading axis, by cluster."""
        starts = np.flatnonzero(np.diff(self.cluster, prepend=-1))
        # One covariate at a time stays in the cache.
        each = [np.add.reduceat(own * self.weight, starts) for own in np.atleast_2d(values)]
        totals = np.reshape(each, (*values.shape[:-1], len(starts)))
        return totals / np.add.reduceat(self.weight, starts)

    def within_sets(self, sets: Sets) -> tuple[Floats, Floats]:
        """Return the covariates' cross-products about their sets' means, and the clusters' part."""
        means = self.cluster_means(self.x)
        scaled = between_clusters(sets, means.T)
        gaps = np.repeat(means, np.bincount(self.cluster), axis=1)
        np.subtract(self.x, gaps, out=gaps)
        return cross_product(gaps, self.weight) + scaled.T @ scaled, scaled.T @ scaled

    @property
    def floor(self) -> Floats:
        """For each covariate, the sum of squares that is only rounding."""
        largest = np.maximum(self.x.max(axis=1), -self.x.min(axis=1))
        return self.weight.sum() * (1e-12 * largest) ** 2


def refits(people: People, units: JackknifeUnits, estimate: Callable[[People], Floats]) -> Floats:
    """Run an estimator on the whole trial, and then without each unit."""
    each = (people.without(units, unit) for unit in range(units.n))
    return np.array([estimate(people), *map(estimate, each)])


def cost_in_df(within: Floats, between: Floats, floor: Floats | float = 0.0) -> float:
    """Return h: of each covariate's variation within sets, the share between clusters, summed."""
    keep = np.ix_(*[independent_columns(within, floor)] * 2)
    return float(np.trace(solve_scaled(within[keep], between[keep])))


def check_degrees_of_freedom(trial: Trial, sets: Sets, names: list[str], df_used: float) -> None:
    """Refuse covariates that leave less than one degree of freedom."""
    most = sets.units.most_df
    if most - df_used < 1 - 1e-9:
        noun, n = (trial.roster.noun, sets.m)
        if sets.strata is not None:
            noun, n = "cluster", len(sets.pair)
        raise DesignError(
            f"There are more covariates than the {plural(noun)} can support: {counted(n, noun)} "
            f"have {most} degrees of freedom, and {listing(names)} take {df_used:.3g} of them. A "
            "covariate of the cluster takes one, and a covariate of the person less. Use fewer "
            "covariates."
        )


@tagged("ByRefitting")
@dataclass(frozen=True, kw_only=True)
class RefitAdjustment(Adjustment):
    """An adjustment that a subclass defines by `arm_levels` and `predicted`, and its `through`.

    Attributes
    ----------
    refits : ndarray, shape (1 + units, 2)
        The arms' levels, whole and then without each unit, from `offset`.
    residuals : ndarray or None
        The clusters' means of the outcome less what is `predicted`.
    """

    refits: Floats = field(default_factory=lambda: np.empty((0, 2)))
    residuals: Floats | None = None
    offset: float = 0.0

    @classmethod
    def arm_levels(cls, people: People) -> Any:
        """Return the adjusted means of the control and the treated arm."""
        raise NotImplementedError(f"{cls.__name__} does not give the arms' levels.")

    @classmethod
    def predicted(cls, x: Floats, y: Floats, weight: Floats, pair: Ints) -> Floats:
        """Predict the outcomes, for the exact test. It is not given the arms, on purpose."""
        raise NotImplementedError(f"{cls.__name__} has no residuals for the exact test.")

    @classmethod
    def fit(cls, given: AdjustmentInput) -> Adjustment:
        """Work out the levels without each unit in turn, and the residuals."""
        sets, people = given.sets, People.of(given)
        names, means = given.covariates()
        df_used = cost_in_df(*people.within_sets(sets), people.floor)
        check_degrees_of_freedom(given.trial, sets, names, df_used)
        predicted = cls.predicted(people.x, people.y, people.weight, people.pair)
        return cls(
            names,
            means,
            df_used,
            refits=refits(people, sets.units, cls.arm_levels),
            residuals=people.cluster_means(people.y - predicted),
        )

    def levels(self, design: DesignBasedFit, outcome: Moments) -> tuple[Floats, float]:
        """Return the levels that were worked out."""
        return self.refits, self.offset

    @property
    def only_null(self) -> bool:
        """True: a shift of the treated outcomes would change the predictions."""
        return True

    def statistic(
        self, design: DesignBasedFit, trial: Trial, crude: Statistic, of_arms: bool
    ) -> Statistic:
        """Reassign the residuals."""
        values = np.column_stack([np.asarray(self.residuals), np.zeros(len(self.means))])
        statistic = replace(crude, values=values)
        return statistic.of_hajek() if of_arms else statistic
