"""The design-based fit that PairedClusterATE and PairedClusterIV share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats
from pairclust.estimators.assignments import Statistic
from pairclust.estimators.ate import (
    Estimate,
    inverse_probability_effect,
    inverse_probability_levels,
    jackknife_of_arms,
    weighted_effect,
)
from pairclust.estimators.ratios import flipped_values
from pairclust.estimators.regression import PairRegression, df_of_mean
from pairclust.estimators.row_slopes import RowSlopes
from pairclust.estimators.sets import Sets
from pairclust.estimators.skewness import DegreesOfFreedom
from pairclust.exceptions import DesignError, Note, noting
from pairclust.fitting.learners import with_prediction
from pairclust.fitting.pair_regression import check_variances, covariate_design, gaps_of
from pairclust.fitting.row_adjustment import adjust_on_rows
from pairclust.methods import Estimand, Method
from pairclust.scales import DIFFERENCE, Scale
from pairclust.trial import Trial
from pairclust.trial.rounds import baseline_of, with_baseline
from pairclust.trial.rows import Moments

_INVERSE = ("hajek", "horvitz-thompson", "aipw")
_HAJEK = ("hajek", "aipw")
_ALLOW_FOR_SLOPES = ("CR2", "jackknife")


def compared(trial: Trial, baseline: str | None) -> Moments:
    """Return the cluster means of the outcome, or their change from the baseline."""
    after = trial.outcome
    if baseline != "change":
        return after
    before = baseline_of(trial)
    return Moments(
        centred=after.centred - before.centred,
        offset=after.offset - before.offset,
        variance=after.variance + before.variance,
        resolution=after.resolution + before.resolution,
        proportion=False,
        binary=False,
    )


@tagged("Weighting")
@dataclass(frozen=True)
class Weighting:
    """The weights, covariates and variance of one fit, which serve any outcome."""

    estimand: str
    method: str
    cov_type: str
    sets: Sets
    weights: Floats
    covariates: Floats
    covariate_names: list[str]
    notes: list[Note]
    baseline: str | None = None
    # For "aipw": the slopes of the outcome and of any take-up, and the df that they cost.
    on_rows: tuple[RowSlopes, ...] = ()
    cost: float = 0.0

    def of_take_up(self) -> "Weighting":
        """Return the same fit with take-up as its outcome, of which no change is taken."""
        baseline = "none" if self.baseline == "change" else self.baseline
        return replace(self, baseline=baseline, on_rows=self.on_rows[1:])

    def outcome(self, trial: Trial) -> Moments:
        """Return what is compared: the cluster means, or their change from the baseline."""
        return compared(trial, self.baseline)

    def effect(self, trial: Trial, scale: Scale = DIFFERENCE) -> Estimate:
        """Estimate the effect on a trial's outcome."""
        if self.baseline != "change":
            return self.estimate(trial.outcome, scale)
        later = self.estimate(trial.outcome)
        change = self.estimate(self.outcome(trial))
        return replace(change, control_mean=later.control_mean, treated_mean=later.treated_mean)

    @cached_property
    def complete(self) -> Bools:
        """Which sets have both arms."""
        return np.min(self.sets.arm_totals(self.sets.weight), axis=0) > 0

    @property
    def _regresses_pairs(self) -> bool:
        """Whether slopes are fitted to the differences within sets."""
        return bool(self.covariate_names) and self.method != "aipw"

    def _design(self) -> Floats:
        """Return a constant and the differences of covariates, which only complete sets have."""
        design = np.ones((self.sets.m, 1))
        if not self._regresses_pairs:
            return design
        return np.hstack([design, gaps_of(self.sets, self.covariates) * self.complete[:, None]])

    @cached_property
    def regression(self) -> PairRegression:
        """The regression of the pair differences, which CR2 and the jackknife use."""
        return PairRegression.of(self._design(), self.weights)

    @cached_property
    def of_complete_sets(self) -> PairRegression:
        """The same regression on the sets that have both arms, which gives the slopes."""
        return PairRegression.of(self._design()[self.complete], self.weights[self.complete])

    @cached_property
    def degrees(self) -> DegreesOfFreedom:
        """The degrees of freedom, which for Hajek's jackknife depend on the scores."""
        if self.cov_type not in _ALLOW_FOR_SLOPES:
            return DegreesOfFreedom(self.sets.m - 1.0)
        if self._regresses_pairs:
            df = self.regression.df(np.ones((1, 1)))
        else:
            df = df_of_mean(self.weights)
        df *= 1 - self.cost / (self.sets.m - 1)
        if self.method in _HAJEK:
            return DegreesOfFreedom.of(df, self.weights)
        return DegreesOfFreedom(df)

    def allowing_for_skewness(self, estimate: Estimate, resolution: float) -> Estimate:
        """Give an estimate the degrees of freedom that its own scores call for."""
        if self.degrees.weights is None:
            return estimate
        scores = 0 * estimate.scores if estimate.is_exact(resolution) else estimate.scores
        return replace(estimate, df=float(self.degrees(scores)))

    def estimate(self, moments: Moments, scale: Scale = DIFFERENCE) -> Estimate:
        """Estimate the effect on one outcome."""
        values = (self.sets, moments.centred, moments.offset)
        if self.method in _INVERSE and self.cov_type == "jackknife":
            return self._inverse_jackknife(moments, scale)
        if self.method in _INVERSE:
            return inverse_probability_effect(*values, self.method == "hajek", scale)
        regression = self.regression if self.cov_type in _ALLOW_FOR_SLOPES else None
        df = self.degrees.design
        return weighted_effect(*values, self.weights, self.cov_type, scale, regression, df)

    def _slopes(self, moments: Moments) -> Floats:
        """Return the covariates' slopes in the whole trial, and then without each set."""
        if self.on_rows:
            return self.on_rows[0].slopes
        if not self.covariate_names:
            return np.empty((self.sets.m + 1, 0))
        effects = self.sets.difference(moments.centred)[self.complete]
        paired = self.of_complete_sets
        slopes = np.tile((paired.loadings @ effects)[1:], (self.sets.m + 1, 1))
        slopes[1:][self.complete] = paired.without_each(effects)[:, 1:]
        return slopes

    def _levels(self, moments: Moments) -> tuple[Floats, float]:
        """Return the adjusted arm means, whole and without each set, and what they are less."""
        hajek = self.method in _HAJEK
        # Horvitz-Thompson is not shift-invariant, so it needs the means as they are.
        values, offset = (moments.centred, moments.offset) if hajek else (moments.mean, 0.0)
        slopes = self._slopes(moments)
        return inverse_probability_levels(self.sets, values, hajek, self.covariates, slopes), offset

    def _inverse_jackknife(self, moments: Moments, scale: Scale) -> Estimate:
        levels, offset = self._levels(moments)
        estimate = jackknife_of_arms(levels[0], levels[1:], offset, scale, self.degrees.design)
        estimate = self.allowing_for_skewness(estimate, moments.resolution)
        if not self.covariate_names:
            return estimate
        crude = inverse_probability_effect(
            self.sets, moments.centred, moments.offset, self.method in _HAJEK, DIFFERENCE
        )
        return replace(estimate, control_mean=crude.control_mean, treated_mean=crude.treated_mean)

    def check_risks(self, trial: Trial) -> None:
        """Refuse where slopes fitted to the rows take an arm's risk or rate out of its range."""
        if not self.on_rows or not trial.counts_events or self.baseline == "change":
            return
        levels, offset = self._levels(trial.outcome)
        kind, top = ("rate", np.inf) if trial.names.exposure else ("risk", 1.0)
        for treated, arm in enumerate(("control", "treated")):
            level = levels[0, treated] + offset
            means = trial.outcome.mean[self.sets.treated == treated]
            # An arm with no events, as under one-sided take-up, leaves a difference sound.
            at_limit = (means == 0).all() or (means == top).all()
            if not at_limit and not -1e-12 <= level <= top + 1e-12:
                raise DesignError(
                    f"The adjusted {kind} of the {arm} arm is {level:.3g}, which no {kind} can be: "
                    "the linear adjustment extrapolates. Use fewer covariates, or "
                    "CalibratedPairedCluster with family=sm.families."
                    f"{'Poisson' if trial.names.exposure else 'Binomial'}(), which stays in range."
                )

    def statistic(self, trial: Trial, scale: Scale, sign: float = 1.0) -> Statistic:
        """Set up the randomization test of the effect on the outcome, or of the complier effect."""
        outcome = self.outcome(trial)
        if trial.take_up is None:
            values = flipped_values(self.sets, outcome.centred, outcome.offset, scale)
        else:
            values = np.column_stack([outcome.centred, trial.take_up.centred])
        if self.on_rows:
            # Inside clusters, the two columns vary as these mixes of the responses do.
            control, treated = self.on_rows[0].inside.T
            if trial.take_up is not None:
                inside = [control + treated, self.on_rows[1].inside.sum(axis=1)]
            elif not scale.is_ratio:
                inside = [control + treated, 0 * control]
            else:
                inside = [treated, -control]
            values = self.on_rows[0].residuals(
                self.sets, self.covariates, values, np.column_stack(inside)
            )
        weights = None if self.method == "harmonic" else self.weights
        statistic = Statistic(self.sets, sign * values, weights, outcome.resolution)
        if self.covariate_names and not self.on_rows:
            return statistic.adjusted(self.covariates)
        return statistic


def estimands_of(trial: Trial) -> list[Estimand]:
    """List the estimands that the data allow."""
    if trial.population is None:
        return ["SATE", "UATE", "cluster"]
    return ["SATE", "CATE", "UATE", "PATE", "cluster"]


def cluster_weights(trial: Trial, estimand: str) -> Floats:
    """Return u_g, by which each cluster counts under an estimand."""
    if estimand in ("SATE", "UATE"):
        return trial.size
    if estimand in ("CATE", "PATE") and trial.population is not None:
        return trial.population
    return np.ones(len(trial.size))


def weighted_sets(trial: Trial, estimand: str) -> Sets:
    """Return the sets, with each cluster weighted for an estimand."""
    return Sets(trial.roster.pair, trial.roster.treated, cluster_weights(trial, estimand))


def _on_rows(crude: Weighting, trial: Trial, names: list[str]) -> Weighting:
    """Add slopes that are fitted to the rows."""
    if not names:
        return crude
    responses = [crude.outcome(trial)]
    if trial.take_up is not None:
        responses.append(trial.take_up)
    found = adjust_on_rows(trial, crude.sets, names, crude.covariates, responses)
    return replace(
        crude,
        covariates=found.means,
        covariate_names=found.names,
        on_rows=tuple(found.slopes) if found.names else (),
        cost=found.cost,
    )


def _on_pairs(crude: Weighting, trial: Trial, every: list[str]) -> Weighting:
    """Add slopes that are fitted to the differences in the complete sets."""
    roster = trial.roster
    method = crude.method
    means = crude.covariates
    complete = roster.complete[roster.pair]
    if not complete.all() and method != "hajek":
        raise DesignError(
            "incomplete='keep' leaves clusters without a partner, which only method='aipw' "
            "and method='hajek' can use. Fit with method='aipw'."
        )
    names: list[str] = []
    if every:
        paired = roster.take(complete)
        sets = Sets(paired.pair, paired.treated, crude.sets.weight[complete])
        names = covariate_design(sets, every, means[complete])[0]
    means = means[:, [name in names for name in every]]
    weighting = replace(crude, covariates=means, covariate_names=names)
    if names:
        check_variances(weighting.of_complete_sets, 1, paired)
    return weighting


def weigh(trial: Trial, method: Method, learner: Any = None) -> Weighting:
    """Set up a fit of a trial."""
    sets = weighted_sets(trial, method.estimand)
    weights = sets.pair_weights(harmonic=method.weighting == "harmonic")
    on_rows = method.weighting == "aipw"
    with noting() as notes:
        trial = with_prediction(trial, learner)
        trial = with_baseline(trial, method.baseline, "cluster_covariates", own=on_rows)
        roles = [role for role in ("covariates", "cluster_covariates") if role in trial.means]
        names = [column.name for role in roles for column in trial.columns.get(role, ())]
        means = np.hstack([trial.means[role] for role in roles])
        # The list of notes is shared, and fills as the covariates are checked.
        crude = Weighting(
            method.estimand,
            method.weighting,
            method.variance,
            sets,
            weights,
            means,
            [],
            notes,
            method.baseline,
        )
        return (_on_rows if on_rows else _on_pairs)(crude, trial, names)
