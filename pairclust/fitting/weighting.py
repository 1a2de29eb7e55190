"""The design-based fit that PairedClusterATE and PairedClusterIV share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.assignments import Statistic
from pairclust.estimators.ate import (
    CovType,
    Estimate,
    Method,
    Scale,
    inverse_probability_effect,
    inverse_probability_levels,
    jackknife_of_arms,
    weighted_effect,
)
from pairclust.estimators.ratios import flipped_values
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.row_slopes import RowSlopes
from pairclust.estimators.sets import Sets
from pairclust.estimators.skewness import DegreesOfFreedom
from pairclust.exceptions import DesignError, Note, noting
from pairclust.fitting.learners import with_prediction
from pairclust.fitting.pair_regression import covariate_design, project
from pairclust.fitting.row_adjustment import adjust_on_rows
from pairclust.report import facts
from pairclust.trial import Trial
from pairclust.trial.rounds import baseline_name, baseline_of
from pairclust.trial.rows import Moments

Estimand = Literal["SATE", "CATE", "UATE", "PATE", "cluster"]
BaselineUse = Literal["ancova", "change", "none"]

AVERAGES_OVER = {
    "SATE": "the people in the sample",
    "CATE": "everyone in the trial's clusters (a cluster average, not a conditional effect)",
    "UATE": "the people who would be sampled in the population of clusters",
    "PATE": "everyone in the population of clusters",
    "cluster": "clusters, each counting once",
}
_INVERSE = ("hajek", "horvitz-thompson", "aipw")
_HAJEK = ("hajek", "aipw")
_METHODS = {
    "arithmetic": "pairs weighted by size",
    "harmonic": "harmonic pair weights",
    "horvitz-thompson": "Horvitz-Thompson",
    "hajek": "Hajek",
    "aipw": "AIPW",
}
_BY = {
    "arithmetic": "comparing the arms within matched sets, each weighted by its size",
    "harmonic": "comparing the arms within matched sets, with harmonic (Mantel-Haenszel) weights",
    "horvitz-thompson": "the Horvitz-Thompson estimator",
    "hajek": "Hajek's estimator, which weights each cluster by its size over the chance of its arm",
    "aipw": "augmented inverse probability weighting",
}
_VARIANCES = {
    "design": "design-based",
    "CR2": "CR2, Satterthwaite df",
    "donner-klar": "Donner-Klar",
    "jackknife": "jackknife over pairs",
}


def compared(trial: Trial, baseline: BaselineUse | None) -> Moments:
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

    estimand: Estimand
    method: Method
    cov_type: CovType
    sets: Sets
    weights: Floats
    covariates: Floats
    covariate_names: list[str]
    regression: PairRegression | None
    notes: list[Note]
    baseline: BaselineUse | None = None
    # Where some sets lack an arm, the regression on the others.
    slopes: PairRegression | None = None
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

    def effect(self, trial: Trial, scale: Scale = "difference") -> Estimate:
        """Estimate the effect on a trial's outcome."""
        if self.baseline != "change":
            return self.estimate(trial.outcome, scale)
        if scale != "difference":
            raise ValueError("A change has no ratio. Use baseline='ancova' or scale='difference'.")
        later = self.estimate(trial.outcome)
        change = self.estimate(self.outcome(trial))
        return replace(change, control_mean=later.control_mean, treated_mean=later.treated_mean)

    @property
    def is_recommended(self) -> bool:
        """Whether this is "aipw", or Hajek's jackknife without covariates, which equals it."""
        if self.method == "hajek":
            return self.cov_type == "jackknife" and not self.covariate_names
        return self.method == "aipw"

    @property
    def bounded(self) -> bool:
        """Whether the standard error is only an upper bound."""
        return self.estimand in ("SATE", "CATE")

    @cached_property
    def degrees(self) -> DegreesOfFreedom:
        """The degrees of freedom, which for Hajek's jackknife depend on the scores."""
        if self.regression is None:
            return DegreesOfFreedom(self.sets.m - 1.0)
        df = self.regression.df(np.ones((1, 1)))
        df *= 1 - self.cost / (self.sets.m - 1)
        if self.method in _HAJEK:
            return DegreesOfFreedom.of(df, self.weights)
        return DegreesOfFreedom(df)

    def allowing_for_skewness(self, estimate: Estimate, resolution: float) -> Estimate:
        """Give an estimate the degrees of freedom that its own scores call for."""
        if self.degrees.weights is None:
            return estimate
        scores = estimate.scores * (not estimate.is_exact(resolution))
        return replace(estimate, df=float(self.degrees(scores)))

    def estimate(self, moments: Moments, scale: Scale = "difference") -> Estimate:
        """Estimate the effect on one outcome."""
        values = (self.sets, moments.centred, moments.offset)
        if self.method in _INVERSE and self.regression is not None:
            return self._inverse_jackknife(moments, scale)
        if self.method in _INVERSE:
            return inverse_probability_effect(*values, self.method == "hajek", scale)
        return weighted_effect(*values, self.weights, self.cov_type, scale, self.regression)

    def _slopes(self, moments: Moments) -> Floats:
        """Return the covariates' slopes in the whole trial, and then without each set."""
        sets, paired = self.sets, self.slopes or self.regression
        if self.on_rows:
            return self.on_rows[0].slopes
        if not self.covariate_names or paired is None:
            return np.empty((sets.m + 1, 0))
        complete = np.min(sets.arm_totals(sets.weight), axis=0) > 0
        effects = sets.difference(moments.centred)[complete]
        slopes = np.tile((paired.loadings @ effects)[1:], (sets.m + 1, 1))
        slopes[1:][complete] = paired.without_each(effects)[:, 1:]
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
            self.sets, moments.centred, moments.offset, self.method in _HAJEK, "difference"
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
            elif scale == "difference":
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

    def describe(self, title: str, effect: str) -> facts.Method:
        """Say what was done."""
        estimator = _METHODS[self.method]
        if self.method == "arithmetic" and self.estimand == "cluster":
            estimator = "mean of pair differences"
        variance = _VARIANCES[self.cov_type] + " (upper bound)" * self.bounded
        wide = [("Adjusted for", ", ".join(self.covariate_names))] * bool(self.covariate_names)
        notes = []
        if self.bounded:
            notes.append(
                f"The variance of the {self.estimand} cannot be identified. The standard error is "
                "an upper bound, so the test and the interval are conservative."
            )
        if self.covariate_names:
            notes.append("The effect is adjusted for the covariates; the two means are not.")
        if self.baseline == "change":
            wide.append(
                (
                    "Baseline",
                    "subtracted from each cluster's mean; the two means are of the later rounds",
                )
            )
        if self.baseline == "none":
            wide.append(("Baseline", "not used"))
        if self.method == "harmonic":
            notes.append("Harmonic weights are biased where effects vary; use them to compare.")
        if self.method == "horvitz-thompson":
            notes.append("Horvitz-Thompson changes when a constant is added to the outcome.")
        if self.cov_type == "donner-klar":
            notes.append("The Donner-Klar variance is biased, either way; use it to compare.")
        meaning = f"{effect} averaged over {AVERAGES_OVER[self.estimand]}"
        by = (
            _BY[self.method]
            if estimator in _METHODS.values()
            else "the mean of the differences within sets"
        )
        by += ", of the change from each cluster's baseline mean" * (self.baseline == "change")
        return facts.Method(
            title,
            self.estimand,
            meaning,
            estimator,
            variance,
            more=wide,
            notes=notes,
            by=by,
            covariates=self.covariate_names,
            source="Imai, King and Nall (Statistical Science, 2009)",
        )


def estimands_of(trial: Trial) -> list[Estimand]:
    """List the estimands that the data allow."""
    if trial.population is None:
        return ["SATE", "UATE", "cluster"]
    return ["SATE", "CATE", "UATE", "PATE", "cluster"]


def cluster_weights(trial: Trial, estimand: Estimand) -> Floats:
    """Return u_g, by which each cluster counts under an estimand."""
    check_option("estimand", estimand, Estimand)
    if estimand in ("SATE", "UATE"):
        return trial.size
    if estimand == "cluster":
        return np.ones(len(trial.size))
    if trial.population is None:
        raise DesignError(
            f"estimand={estimand!r} averages over {AVERAGES_OVER[estimand]}, and needs each "
            "cluster's population size. Pass population=, or use 'UATE' or 'SATE'."
        )
    return trial.population


def _on_rows(crude: Weighting, trial: Trial, names: list[str]) -> Weighting:
    """Add slopes that are fitted to the rows."""
    responses = [crude.outcome(trial)]
    if trial.take_up is not None:
        responses.append(trial.take_up)
    with noting() as notes:
        found = adjust_on_rows(trial, crude.sets, names, crude.covariates, responses)
    return replace(
        crude,
        covariates=found.means,
        covariate_names=found.names,
        notes=notes,
        on_rows=tuple(found.slopes) if found.names else (),
        cost=found.cost,
    )


def weigh(
    trial: Trial,
    estimand: Estimand | None,
    method: Method,
    cov_type: CovType | None,
    baseline: BaselineUse | None = None,
    learner: Any = None,
) -> Weighting:
    """Check the options of a fit against a trial, and set the fit up."""
    roster = trial.roster
    if estimand is None:
        estimand = "UATE" if trial.population is None else "PATE"
    check_option("method", method, Method)
    if learner is not None and method != "aipw":
        raise ValueError("A learner adjusts on the rows. Fit with method='aipw'.")
    notes_before = len(trial.notes)
    trial = with_prediction(trial, learner)
    sets = Sets(roster.pair, roster.treated, cluster_weights(trial, estimand))
    weights = sets.pair_weights(harmonic=method == "harmonic")

    every, means = [column.name for column in trial.covariates], trial.means["covariates"]
    if baseline is None and trial.baseline is not None:
        baseline = "ancova"
    if baseline is not None:
        check_option("baseline", baseline, BaselineUse)
    if baseline == "ancova":
        every, means = (
            [*every, baseline_name(trial)],
            np.column_stack([means, baseline_of(trial).mean]),
        )
    if method == "aipw":
        if cov_type not in (None, "jackknife"):
            raise ValueError("method='aipw' always uses the jackknife. Leave cov_type out.")
        mean = project(np.ones((sets.m, 1)), weights, 1, roster)
        crude = Weighting(
            estimand, method, "jackknife", sets, weights, means, [], mean, [], baseline
        )
        if not every:
            return crude
        adjusted = _on_rows(crude, trial, every)
        return replace(adjusted, notes=[*trial.notes[notes_before:], *adjusted.notes])

    complete = roster.complete
    if not complete.all() and method != "hajek":
        raise DesignError(
            "incomplete='keep' leaves clusters without a partner, which only method='aipw' "
            "and method='hajek' can use. Fit with method='aipw'."
        )
    # Slopes come from the complete sets. The others have no differences to adjust.
    kept, paired = complete[roster.pair], roster.take(complete[roster.pair])
    names, _, rows, notes = covariate_design(
        Sets(paired.pair, paired.treated, sets.weight[kept]), every, means[kept]
    )
    design = np.eye(1, rows.shape[1]).repeat(sets.m, axis=0)
    means = means[:, [name in names for name in every]]
    design[complete] = rows
    if cov_type is None:
        cov_type = "design" if not names else "jackknife" if method in _INVERSE else "CR2"
    check_option("cov_type", cov_type, CovType)
    if method in _INVERSE and cov_type not in ("design", "jackknife"):
        raise ValueError(f"method={method!r} takes cov_type='jackknife' or 'design'.")
    if names and cov_type not in ("CR2", "jackknife"):
        raise ValueError(
            f"cov_type={cov_type!r} does not allow for the fitted slopes of covariates. Use "
            "cov_type='jackknife' or 'CR2', or leave the covariates out."
        )
    regression = project(design, weights, 1, roster) if cov_type in ("CR2", "jackknife") else None
    slopes = None
    if names and not complete.all():
        slopes = project(rows, weights[complete] / weights[complete].sum(), 1, paired)
    return Weighting(
        estimand, method, cov_type, sets, weights, means, names, regression, notes, baseline, slopes
    )
