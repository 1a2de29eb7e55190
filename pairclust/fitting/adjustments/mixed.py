"""The adjustment of ``method="mixed"``: MixedLM's coefficient, with the design's standard error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pairclust._nouns import say
from pairclust._tags import tagged
from pairclust._typing import Floats, Ints
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.mixed import RandomIntercepts
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.estimators.refits.levels import about_levels
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, RewritableError, named, plural, warn
from pairclust.fitting.adjustments.base import Adjustment, AdjustmentInput
from pairclust.fitting.adjustments.cross_products import WithinClusters
from pairclust.fitting.adjustments.on_rows import responses_of
from pairclust.fitting.adjustments.refitting import check_degrees_of_freedom, cost_in_df
from pairclust.fitting.adjustments.set_levels import dummies_of, spans_the_sets
from pairclust.fitting.adjustments.set_regression import (
    Coefficients,
    SetRegression,
    check_compared_within,
    of_all_arms,
)
from pairclust.fitting.arm_counts import spread_of
from pairclust.trial.rows import Moments
from pairclust.trial.trial import Trial

if TYPE_CHECKING:
    from pairclust.fitting.design_based import DesignBasedFit


def _within_clusters(given: AdjustmentInput, n_arms: int, width: int) -> Floats:
    """Return each unit's cross-products of the arms, the covariates and the outcome."""
    trial, units = given.trial, given.sets.units
    within = np.zeros((units.n, width, width))
    if trial.covariates:
        places = np.r_[n_arms : n_arms + len(trial.covariates), width - 1]
        for run, products, _ in WithinClusters(trial, given.sets, None):
            within[run, places[:, None], places] = products
    # A table of clusters has the outcome's spread, and not its rows.
    within[:, -1, -1] = units.total(spread_of(trial) * trial.count)
    if np.isnan(within[:, -1, -1]).any():
        raise RewritableError(
            "A mixed model needs the spread inside the clusters. Give from_summary the column sd=, "
            "or use the default fit.",
            fit={"method": None},
        )
    return within


def _sums(given: AdjustmentInput, arms: Floats) -> tuple[RandomIntercepts, bool]:
    """Reduce a trial to the model's sums. Also tell whether the formula has the sets' dummies."""
    sets, (outcome,) = given.sets, responses_of(given)
    means = np.column_stack([arms, given.covariates()[1], outcome.centred])
    within = _within_clusters(given, arms.shape[1], means.shape[1])
    by_set = RandomIntercepts(means, given.trial.count, within, sets.pair)
    own = slice(arms.shape[1], -1)
    about_sets = (within.sum(axis=0) + by_set.between(0))[own, own]
    dummies = given.set_dummies or spans_the_sets(
        sets, means[:, own], about_sets, _floor(by_set)[own]
    )
    return by_set if dummies else replace(by_set, absorbed=0 * sets.pair), dummies


def _floor(sums: RandomIntercepts) -> Floats:
    return sums.sizes.sum() * (1e-12 * np.abs(sums.means).max(axis=0)) ** 2


def _usable(sums: RandomIntercepts) -> Ints:
    """Return the places of the columns that earlier ones do not explain, and the outcome's."""
    total = sums.within.sum(axis=0) + sums.between(0)
    keep = independent_columns(total[:-1, :-1], _floor(sums)[:-1])
    return np.flatnonzero(np.append(keep, True))


def _check_shares(trial: Trial) -> None:
    """Refuse sets that treat unequal shares, whose levels would pass for an effect."""
    record = trial.roster.randomization
    used = np.isin(record.pair, record.pair[trial.roster.places]) & (record.arm >= 0)
    counts = np.zeros((len(record.pair_labels), record.arm.max() + 1))
    np.add.at(counts, (record.pair[used], record.arm[used]), 1)
    counts = counts[counts.any(axis=1)]
    if np.ptp(counts / counts.sum(axis=1, keepdims=True), axis=0).max() < 1e-9:
        return
    term = ":".join(map(dummies_of, trial.names.set_columns or (trial.names.pairs,)))

    def with_dummies(call: Any) -> Any:
        return replace(call, formula=call.formula and f"{call.formula} + {term}")

    raise RewritableError(
        f"The {plural(trial.roster.noun)} treat unequal shares of their clusters, so a mixed model "
        f"would take their levels for an effect. It needs their dummies, the term {term}.",
        change=with_dummies,
    )


@tagged("MixedModel")
@dataclass(frozen=True, kw_only=True)
class MixedModel(SetRegression):
    """Generalized least squares with a random intercept for each cluster.

    Attributes
    ----------
    components : (float, float)
        The variance between clusters, and that within them.
    precisions : ndarray
        What each cluster counts for.
    null_precisions : ndarray
        The same in the model without the treatment, whose `residuals` the exact test reassigns.
    """

    components: tuple[float, float] = (np.nan, np.nan)
    precisions: Floats | None = None
    null_precisions: Floats | None = None

    through = "that same model, as fixed effects"

    @classmethod
    def regress(
        cls,
        whole: AdjustmentInput,
        arms: Floats,
        n_products: int = 0,
        moderators: tuple[str, ...] = (),
    ) -> Coefficients:
        """Find the variances, and refit the coefficients with their ratio held fixed."""
        trial, sets, n_arms = whole.trial, whole.sets, arms.shape[1]
        sums, dummies = _sums(whole, arms)
        if not dummies:
            _check_shares(trial)
        n_terms, used = n_arms + n_products, _usable(sums)
        every = dict(enumerate(whole.covariates()[0], n_arms))
        names = [every[j] for j in used[:-1] if j >= n_terms]
        dropped = [n for j, n in every.items() if j >= n_terms and n not in (*names, *moderators)]
        if dropped and not (dummies and len(dropped) == sets.m - 1):
            warn(
                f"Dropped {named('covariate', dropped, 20)}: constant, or collinear with the other "
                "terms."
            )
        sums = sums.of_columns(used)
        if used[0] or sums.residual_df < 1:
            raise DesignError("The mixed model has too few observations for these terms.")
        of_clusters = np.diag(sums.within.sum(axis=0))[:-1] <= _floor(sums)[:-1]
        if sums.sizes.max() > 1 and len(sums.sizes) <= sums.absorbed.max() + 1 + of_clusters.sum():
            raise DesignError(
                f"There are more covariates than the {say('clusters')} can support: the terms fit "
                "the mean of each, which leaves no variance between them to estimate."
            )
        ratio = sums.best_ratio()
        own = slice(len(used) - len(names) - 1, -1)
        between = sums.between(ratio)[own, own]
        df_used = cost_in_df(sums.within.sum(axis=0)[own, own] + between, between)
        check_degrees_of_freedom(trial, sets, names, df_used)
        of_arm = np.r_[0, n_arms : n_arms + n_products // n_arms]
        scale = sums.solved(ratio)[1]
        return Coefficients(
            sums.refits(ratio, sets.units),
            names,
            np.flatnonzero(np.isin(used[:-1], of_arm)),
            df_used,
            weights=sums.weights(ratio),
            within_sets=dummies,
            components=(ratio * scale, scale),
        )

    @classmethod
    def of(cls, given: AdjustmentInput, whole: AdjustmentInput, found: Coefficients) -> MixedModel:
        """Take one arm's coefficient, and the variances."""
        fitted = cast(MixedModel, super().of(given, whole, found))
        precisions = found.weighted(given, whole).weight
        return replace(fitted, components=cast(Any, found.components), precisions=precisions)

    @classmethod
    def fit(cls, given: AdjustmentInput) -> Adjustment:
        """Fit all the arms at once. The exact test takes a model without any treatment."""
        whole, arms = of_all_arms(given)
        found = cls.regress(whole, arms)
        if found.within_sets:
            check_compared_within(given, whole)
        sums = _sums(given, np.empty((len(given.sets.pair), 0)))[0]
        sums = sums.of_columns(_usable(sums))
        ratio = sums.best_ratio()
        residuals = sums.means @ np.append(-sums.solved(ratio)[0], 1)
        weights = sums.weights(ratio)
        residuals = about_levels(sums.absorbed, weights, residuals[:, None])
        return replace(cls.of(given, whole, found), residuals=residuals, null_precisions=weights)

    def weighted(self, sets: Sets) -> Sets:
        """Return the clusters with their precisions as weights."""
        return replace(sets, weight=np.asarray(self.precisions))

    def arm_means(self, sets: Sets, outcome: Moments) -> Floats:
        """Return the arms' means, with the clusters weighted by their precision."""
        return np.bincount(sets.treated, self.weighted(sets).share_of_arm() * outcome.centred)

    def statistic(
        self, design: DesignBasedFit, trial: Trial, crude: Statistic, of_arms: bool
    ) -> Statistic:
        """Reassign the residuals of the model without the treatment, by that model's weights."""
        sets = replace(design.sets, weight=np.asarray(self.null_precisions))
        values = np.column_stack([self.residuals, 0 * self.residuals])
        return replace(crude, sets=sets, values=values).of_hajek()

    @property
    def only_null(self) -> bool:
        """True: a shift of the treated outcomes would change the variances."""
        return True

    @property
    def variance_components(self) -> tuple[float, float]:
        """The variance between clusters, and that within them."""
        return self.components
