"""Fit the effect on some quantiles: each arm's level, its scores, and the exact test."""

from dataclasses import dataclass

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.ate import inverse_probability_levels
from pairclust.estimators.intervals import critical_value
from pairclust.estimators.quantiles import WeightedDistribution
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.estimators.refits.levels import about_levels
from pairclust.estimators.refits.row_slopes import about_set_means, solve_scaled
from pairclust.exceptions import DesignError
from pairclust.fitting.adjustments.base import AdjustmentInput
from pairclust.fitting.adjustments.on_rows import RowAdjustment
from pairclust.fitting.design_based import adjustment_input
from pairclust.fitting.reassignment import Reassignment
from pairclust.fitting.weights import row_weights
from pairclust.methods import Method
from pairclust.trial import Trial

# A quantile is doubted where so many rows share it, and they fill half the reach of its interval.
_MANY_TIES = 5


class _Indicators:
    """Regresses indicators of the rows on the covariates, with an intercept for each set."""

    def __init__(self, given: AdjustmentInput) -> None:
        self.given, self.sets = given, given.sets
        self.rows = given.trial.require_rows("A quantile")
        self.weight = row_weights(given.trial, given.sets.weight)
        # The outcome's own regression says which covariates can be used, and what they cost.
        self.adjustment = RowAdjustment.fit(given)

    def means(self, indicators: Floats) -> Floats:
        """Average each row of `indicators` by cluster, into a column."""
        totals = [np.bincount(self.rows.cluster, own * self.weight) for own in indicators]
        return np.column_stack(totals) / self.sets.weight[:, None]

    def fitted(self, indicators: Floats, with_treatment: bool) -> Floats:
        """Return each cluster's part of each indicator that the covariates and levels explain."""
        adjustment, sets, rows = self.adjustment, self.sets, self.rows
        means = self.means(indicators)
        if not isinstance(adjustment, RowAdjustment):
            return np.zeros_like(means)
        covariates = adjustment.means - adjustment.means.mean(axis=0)
        regressors = covariates
        if with_treatment:
            regressors = np.column_stack([covariates, sets.treated])
        gaps, p = about_set_means(sets, regressors), covariates.shape[1]
        gram, right = gaps.T * sets.weight @ gaps, gaps.T * sets.weight @ means
        gram[:p, :p] = adjustment.row_slopes[0].gram
        within = (indicators - means.T[:, rows.cluster]) * self.weight
        of_rows = {column.name: column for column in self.given.trial.covariates}
        for j, name in enumerate(adjustment.names):
            if name in of_rows:
                values = of_rows[name].values(rows.variables, len(rows))
                right[j] += within @ (values - adjustment.means[rows.cluster, j])
        slopes = solve_scaled(gram, right) if len(gram) else right
        fitted = covariates @ slopes[:p]
        if adjustment.level is None:
            return fitted
        left = means - regressors @ slopes
        return fitted + left - about_levels(adjustment.level, sets.weight, left)


@dataclass(frozen=True)
class QuantileFit:
    """Both arms' quantiles. Arrays have a row for each quantile, and the control in column 0.

    Attributes
    ----------
    crude, levels
        The quantiles, without and with the adjustment.
    share_scores : ndarray, shape (units, quantiles, 2)
        The jackknife scores of each arm's share at or under its quantile.
    sparsity
        What turns those into the scores of the `levels`.
    tied
        Whether so many rows share the quantile that its interval may be too narrow.
    """

    crude: Floats
    levels: Floats
    share_scores: Floats
    sparsity: Floats
    tied: Floats
    df: float
    covariates: list[str]
    _indicators: _Indicators

    def tests(self, q: Floats) -> list[Reassignment]:
        """Test who lies above each quantile of the whole trial, which no assignment moves."""
        own = self._indicators
        outcome, sets = own.rows.outcome, own.sets
        above = 1.0 * (outcome > WeightedDistribution.of(outcome, own.weight).quantile(q)[:, None])
        tests = []
        for residuals in (own.means(above) - own.fitted(above, with_treatment=False)).T:
            crude = Statistic(sets, np.column_stack([residuals, sets.treated]), "size", 1e-14)
            tests.append(Reassignment(crude.of_hajek(), null_only=True))
        return tests


def fit_quantiles(trial: Trial, method: Method, q: Floats) -> QuantileFit:
    """Estimate each arm's quantiles, moved for its imbalance in the covariates."""
    own = _Indicators(adjustment_input(trial, method))
    sets, rows = own.sets, own.rows
    treated = sets.treated[rows.cluster]
    weight = own.weight * (sets.inverse_weight() / sets.weight)[rows.cluster]
    arms = [WeightedDistribution.of(rows.outcome, weight * (treated == a)) for a in (0, 1)]
    crude = np.column_stack([arm.quantile(q) for arm in arms])
    at_most = 1.0 * (rows.outcome <= crude[:, treated.astype(np.intp)])
    means, fitted = own.means(at_most), own.fitted(at_most, with_treatment=True)

    # The slopes are held fixed, so the fitted values enter each refit with a slope of 1.
    ones = np.ones((1 + sets.units.n, 1))
    shares = np.stack(
        [
            inverse_probability_levels(sets, means[:, j], True, fitted[:, [j]], ones)
            for j in range(len(q))
        ],
        axis=1,
    )
    if np.isnan(shares).any():
        raise DesignError("An arm has rows in only one matched set, so there is no standard error.")
    by_arm = sets.share_of_arm()[:, None] * (sets.treated[:, None] == [0, 1])
    shifted = q[:, None] + means.T @ by_arm - shares[0]
    scores = sets.units.scores(shares[1:], shares[0])
    df = sets.units.df(sets.share_of_arm(), own.adjustment.df_used)
    half_width = critical_value(0.05, df, True) * np.linalg.norm(scores, axis=0)

    levels, sparsity, tied = np.empty((3, len(q), 2))
    for a, arm in enumerate(arms):
        levels[:, a] = arm.quantile(shifted[:, a])
        sparsity[:, a] = arm.sparsity(shifted[:, a], half_width[:, a])
        n_tied, share = arm.ties(levels[:, a])
        if rows.count is not None:
            n_tied = (rows.outcome == levels[:, [a]]) @ (rows.count * (treated == a))
        tied[:, a] = (n_tied >= _MANY_TIES) & (share > half_width[:, a] / 2)
    return QuantileFit(crude, levels, scores, sparsity, tied, df, own.adjustment.adjusted_for, own)
