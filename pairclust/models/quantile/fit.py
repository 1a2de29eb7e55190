"""Fit the effect on some quantiles: each arm's level, its scores, and the exact test."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.estimators.intervals import critical_value
from pairclust.estimators.quantiles import WeightedDistribution
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.exceptions import DesignError
from pairclust.fitting.adjustments.base import AdjustmentInput
from pairclust.fitting.adjustments.on_rows import RowAdjustment
from pairclust.fitting.design_based import DesignBasedFit, adjustment_input
from pairclust.fitting.reassignment import Reassignment
from pairclust.fitting.weights import row_weights
from pairclust.methods import Method
from pairclust.scales import DIFFERENCE, Scale
from pairclust.trial import Trial
from pairclust.trial.rows import Moments, Rows


@dataclass(frozen=True)
class QuantileFit:
    """Both arms' quantiles. Arrays have a row for each quantile, and the control in column 0.

    Attributes
    ----------
    crude, levels
        The quantiles, without and with the adjustment.
    share_scores : ndarray, shape (2, units, quantiles, 2)
        The jackknife scores of each arm's share at or under its quantile, and then of that under
        it.
    sparsity
        What turns the first of those into the scores of the `levels`.
    lower, upper
        How far each level may lie, by the larger error of the two shares.
    tied : ndarray of bool, shape (quantiles,)
        Whether a value in that range holds so much of an arm that the sparsity cannot be trusted.
    tests : list
        Of who lies above each quantile of the whole trial, which no assignment moves.
    """

    crude: Floats
    levels: Floats
    share_scores: Floats
    sparsity: Floats
    lower: Floats
    upper: Floats
    tied: Bools
    df: float
    design: DesignBasedFit
    tests: list[Reassignment]

    def factors(self, scale: Scale) -> Floats:
        """Return, in the shape of the `share_scores` of a unit, what each adds to its effect."""
        # A larger share under a value means a lower quantile, so the treated arm's sign is minus.
        signs = np.array([1, -1])
        factors = np.zeros((2, *self.levels.shape))
        factors[0] = self.sparsity * np.array([scale.slope(own) for own in self.levels]) * signs
        for j in np.flatnonzero(self.tied).tolist():
            if not (se := self._error_for_ties(j, scale)):
                continue
            # Where the sparsity is 0 in both arms, the shares themselves give the correlations.
            for own in (factors[:, j].copy(), np.outer([1, 0], signs), np.outer([0, 1], signs)):
                scores = (self.share_scores[:, :, j] * own[:, None]).sum(axis=(0, 2))
                if (norm := np.linalg.norm(scores)) > 1e-12 * np.abs(own).max():
                    least = norm if factors[:, j].any() else 0.0
                    factors[:, j] = own * max(se, float(least)) / norm
                    break
        return factors

    def _error_for_ties(self, j: int, scale: Scale) -> float:
        """Return the standard error whose 95% interval holds the reach of both arms."""
        level = scale.link(self.levels[j])
        down, up = level - scale.link(self.lower[j]), scale.link(self.upper[j]) - level
        return float(np.hypot(down, up[::-1]).max()) / critical_value(0.05, self.df, True)

    def scores(self, factors: Floats) -> Floats:
        """Return the scores of the effects."""
        return (self.share_scores * factors[:, None]).sum(axis=(0, 3))


def _shared_values(rows: Rows, in_arm: Bools) -> Floats:
    """List the values that several people of an arm have."""
    values, times = np.unique(rows.outcome[in_arm], return_counts=True)
    counted = values[:0] if rows.count is None else rows.outcome[in_arm & (rows.count > 1)]
    return np.union1d(values[times > 1], counted)


def _designs(
    given: AdjustmentInput, indicators: Floats, weight: Floats
) -> Iterator[tuple[Moments, DesignBasedFit]]:
    """Yield the cluster means of each indicator of the rows, with its adjusted fit."""
    cluster, sets = given.trial.require_rows("A quantile").cluster, given.sets
    each = [np.bincount(cluster, own * weight) / sets.weight for own in indicators]
    means = [Moments(own, 0.0, np.nan * own, 1e-14, False, False) for own in each]
    adjustment = RowAdjustment.of_responses(given, means, indicators)
    method = replace(given.method, scale=DIFFERENCE)
    for j, own in enumerate(means):
        yield own, DesignBasedFit(method, sets, adjustment.of_response(j))


def _test(trial: Trial, above: Moments, design: DesignBasedFit) -> Reassignment:
    values = np.column_stack([above.centred, design.sets.treated])
    crude = Statistic(design.sets, values, "size", 1e-14)
    return Reassignment(design.adjustment.statistic(design, trial, crude, True), null_only=True)


def fit_quantiles(trial: Trial, method: Method, q: Floats) -> QuantileFit:
    """Estimate each arm's quantiles, moved for its imbalance in the covariates."""
    given = adjustment_input(trial, method)
    sets, rows = given.sets, given.trial.require_rows("A quantile")
    y, treated = rows.outcome, sets.treated[rows.cluster]
    weight = row_weights(given.trial, sets.weight)
    inverse = weight * (sets.inverse_weight() / sets.weight)[rows.cluster]
    arms = [WeightedDistribution.of(y, inverse * (treated == a)) for a in (0, 1)]
    crude = np.column_stack([arm.quantile(q) for arm in arms])
    of_arm = crude[:, treated.astype(np.intp)]
    of_trial = WeightedDistribution.of(y, weight).quantile(q)[:, None]
    fits = list(_designs(given, np.vstack([y <= of_arm, y < of_arm, y > of_trial]) * 1.0, weight))
    n, design = len(q), fits[0][1]
    shares = np.stack([own.adjustment.levels(own, z)[0] for z, own in fits[: 2 * n]], axis=1)
    if np.isnan(shares).any():
        raise DesignError("An arm has rows in only one matched set, so there is no standard error.")
    by_arm = sets.share_of_arm()[:, None] * (sets.treated[:, None] == [0, 1])
    shifted = q[:, None] + np.array([z.centred for z, _ in fits[:n]]) @ by_arm - shares[0, :n]
    scores = np.stack(np.split(design.units.scores(shares[1:], shares[0]), 2, axis=1))
    df = sets.units.df(design.loadings, design.adjustment.df_used)
    t, errors = critical_value(0.05, df, True), np.linalg.norm(scores, axis=1)
    larger = errors.max(axis=0)
    levels, sparsity, lower, upper, ties = np.empty((5, n, 2))
    for a, arm in enumerate(arms):
        p = shifted[:, a]
        levels[:, a], sparsity[:, a] = arm.quantile(p), arm.sparsity(p, t * errors[0, :, a])
        lower[:, a], upper[:, a] = (arm.quantile(p + s * t * larger[:, a]) for s in (-1, 1))
        several = _shared_values(rows, treated == a)
        ties[:, a] = [arm.largest_tie(lower[j, a], upper[j, a], several) for j in range(n)]
    return QuantileFit(
        crude,
        levels,
        scores,
        sparsity,
        lower,
        upper,
        (ties > larger).any(axis=1),
        df,
        design,
        [_test(given.trial, *own) for own in fits[2 * n :]],
    )
