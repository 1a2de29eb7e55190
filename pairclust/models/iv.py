"""The effect on those who take up what their cluster was offered."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust.columns.formula import capture
from pairclust.estimators.ate import CovType, Estimate, MethodName
from pairclust.estimators.intervals import WEAK_F, ConfidenceSet
from pairclust.exceptions import (
    DesignError,
    InferenceWarning,
    Note,
    RewritableError,
    noting,
    silenced,
    warn,
)
from pairclust.fitting.degrees_of_freedom import allowing_for_skewness, degrees_of
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.design_method import design_based_method, setup_of
from pairclust.fitting.inference import critical
from pairclust.fitting.reassignment import Reassignment, reassignment_of
from pairclust.fitting.variances import effect_of, estimate_of
from pairclust.methods import BaselineUse, Estimand, Method, Options, Setup
from pairclust.models.ate import ATEResults, model_of_assignment
from pairclust.models.base import RowModel, Traits, is_labelled
from pairclust.porting.idioms import explaining_arrays, explaining_fit, explaining_formula
from pairclust.records import Effect, TakeUpEffect
from pairclust.report.digits import percent
from pairclust.report.labels import ColumnLabels, ValueLabels
from pairclust.report.text.words import AVERAGES_OVER
from pairclust.results.cautions.of_design import design_cautions
from pairclust.results.describing.summary import Wording
from pairclust.results.effect import RowResults
from pairclust.results.estimands import by_estimand, estimand_table
from pairclust.results.fit import Fit
from pairclust.results.wrapper import finished
from pairclust.trial import Trial
from pairclust.trial.reading import inputs
from pairclust.trial.reading.keywords import Keywords, with_shared_keywords
from pairclust.trial.rows import Moments


@tagged("PairedClusterIV")
class PairedClusterIV(RowModel):
    """The complier average effect, with the cluster's assignment as the instrument.

    It assumes that assignment acts on the outcome only through a person's own take-up, and
    that nobody does the opposite of their assignment. Most users call `from_formula`.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The outcome.
    exog : array_like, shape (n,) or (n, k)
        The first column that is not constant is take-up; the rest are covariates.
    instrument : array_like, shape (n,)
        The assignment.
    pairs : array_like, shape (n,)
        The matched set of each row.
    learner, **keywords
        Those of `PairedClusterATE.from_formula`.

    References
    ----------
    Imai, K., King, G. and Nall, C. (2009). The essential role of pair matching in
    cluster-randomized experiments, with application to the Mexican universal health insurance
    evaluation. *Statistical Science* 24, 29-53.

    Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters of a single equation in a
    complete system of stochastic equations. *Annals of Mathematical Statistics* 20, 46-63.
    """

    _traits = Traits(instrumented=True, keeps_lone_clusters=True, takes_strata=True)

    @explaining_arrays
    @with_shared_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        instrument: Any,
        *,
        pairs: Any = None,
        learner: Any = None,
        **keywords: Any,
    ) -> None:
        self.learner = learner
        if instrument is None:
            raise TypeError("instrument is required: the arm that each row was assigned to.")
        trial = inputs.from_arrays(endog, exog, Keywords.of(keywords, pairs=pairs), instrument)
        self._take(trial, is_labelled(endog, exog))

    @classmethod
    @explaining_formula
    @with_shared_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        pairs: Any = None,
        eval_env: Any = None,
        learner: Any = None,
        **keywords: Any,
    ) -> "PairedClusterIV":
        """Make the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"y ~ [took_up ~ assigned] + covariates"``. Take-up has two values, or is a dose.
        learner : scikit-learn estimator, optional
            As in `PairedClusterATE.from_formula`.
        **keywords

        Returns
        -------
        PairedClusterIV
        """
        keys = Keywords.of(keywords, pairs=pairs, subset=subset)
        env = capture(eval_env, 1)
        trial = inputs.from_formula(formula, data, keys, env, instrumented=True)
        return cls._of(trial, formula, learner=learner)

    @classmethod
    @with_shared_keywords
    def from_summary(
        cls,
        table: Any,
        *,
        pairs: Any = None,
        treatment: Any,
        take_up: str,
        mean: Any,
        size: Any,
        sd: Any = None,
        covariates: str | list[str] | None = None,
        **keywords: Any,
    ) -> "PairedClusterIV":
        """Make the model from a table with one row for each cluster.

        Parameters
        ----------
        take_up : str
            The column of each cluster's share who took up, or of its mean dose.
        table, treatment, mean, size, sd, covariates, exposure, weights, trials, freq_weights
            As in `PairedClusterATE.from_summary`.
        **keywords

        Returns
        -------
        PairedClusterIV
        """
        keys = Keywords.of(keywords, pairs=pairs, treatment=treatment, count=size, sd=sd)
        return cls._of(inputs.from_summary(table, mean, covariates, keys, take_up))

    @classmethod
    def _resolve(cls, setup: Setup, options: Options) -> Method:
        why = (
            "It works on pair effects, and a complier effect is no average of them. Use it on the "
            "fit's reduced_form."
        )
        if options["method"] == "mixed":
            raise RewritableError("A complier effect has no mixed model.", fit={"method": None})
        method = design_based_method(setup, options)
        return replace(method, lacks={"meta_analysis": why, **method.lacks}, anderson_rubin=True)

    @explaining_fit
    def fit(
        self,
        estimand: Estimand | None = None,
        cov_type: CovType | None = None,
        use_t: bool = True,
        baseline: BaselineUse | None = None,
        method: MethodName | None = None,
    ) -> "IVResults":
        """Estimate the effect on the outcome over the effect on take-up.

        Parameters
        ----------
        estimand, cov_type, use_t, baseline, method
            As in `PairedClusterATE.fit`; they apply to both effects, but a change is taken of the
            outcome alone.

        Returns
        -------
        IVResults
        """
        options = {
            "estimand": estimand,
            "cov_type": cov_type,
            "use_t": use_t,
            "method": method,
            "baseline": baseline,
        }
        with noting() as notes:
            design = DesignBasedFit.of(self.trial, self._method(options), self.learner)
        result = IVResults(self, design, notes)
        return finished(result, design_cautions(Fit(result)))


def _take_up(trial: Trial) -> Moments:
    if trial.take_up is None:
        raise DesignError("The trial has no take-up column.")
    return trial.take_up


def _first_stage(trial: Trial, design: DesignBasedFit) -> Estimate:
    take_up = _take_up(trial)
    first = estimate_of(design.of_take_up(), take_up)
    # As under perfect compliance. Eq. 11 would count the unequal pair weights as noise.
    identical = np.ptp(design.sets.difference(take_up.centred)) <= take_up.resolution
    rounding = np.linalg.norm(first.scores) <= take_up.resolution * first.derivative
    if rounding or (identical and design.method.weighting in ("arithmetic", "harmonic")):
        first = replace(first, scores=np.zeros_like(first.scores))
    return first


def _warn_of_first_stage(first: Estimate, take_up: str | None) -> list[Note]:
    """Warn of a first stage that is negative."""
    if first.effect >= 0:
        return []
    text = (
        f"The first stage is negative ({first.effect:.3g}): assignment lowers {take_up!r}. "
        "Check how both columns are coded."
    )
    return [warn(text, InferenceWarning)]


@tagged("IVResults")
class IVResults(RowResults):
    """The fitted complier average effect.

    Its interval, t statistic and p-value are those of Anderson and Rubin, which hold however weak
    the first stage is. `bse` is the delta method's, and `t_test` gives Wald's test with it.

    Attributes
    ----------
    first_stage_f : float
        The squared t statistic of the first stage.
    """

    def __init__(self, model: PairedClusterIV, design: DesignBasedFit, notes: list[Note]) -> None:
        trial = model.trial
        names = trial.names
        itt = effect_of(design, trial)
        first = _first_stage(trial, design)
        if abs(first.effect) <= _take_up(trial).resolution:
            raise DesignError(
                f"The first stage is exactly zero: {names.treatment!r} does not change "
                f"{names.take_up!r}, so there are no compliers and no complier effect. Check the "
                "take-up column; PairedClusterATE gives the effect of assignment."
            )
        effect = itt.effect / first.effect  # eq. 20
        scores = (itt.scores - effect * first.scores) / first.effect  # eq. 21
        self._linear_scores = scores
        self._first_scores = first.scores / first.effect
        self._sign = float(np.sign(first.effect))
        noise = float(self._first_scores @ self._first_scores)
        self.first_stage_f = 1 / noise if noise else np.inf
        self._adjustment_notes = notes
        notes = notes + _warn_of_first_stage(first, names.take_up)
        estimate = replace(itt, effect=effect, scores=scores, derivative=1 / abs(first.effect))
        if itt.refits is not None and first.refits is not None:
            stage = np.where(
                np.abs(first.refits) > _take_up(trial).resolution, first.refits, np.nan
            )
            linear = effect + (itt.refits - effect * first.refits) / first.effect
            estimate = estimate.jackknifed(design.units, itt.refits / stage, linear)
            estimate = allowing_for_skewness(estimate, degrees_of(design), trial.outcome.resolution)
        super().__init__(model, design.method, estimate, design.sets, notes, design.adjustment)

    @cached_property
    def _take_up_effect(self) -> TakeUpEffect:
        own, first = self._linear_scores, self._first_scores
        if not self.scores.any():
            # The fit found its spread to be only rounding.
            own = np.zeros_like(own)
        estimate = estimate_of(self._design.of_take_up(), _take_up(self.model.trial)).effect
        moments = float(own @ own), float(own @ first)
        return TakeUpEffect(
            float(estimate), self.first_stage_f, *moments, self._method.anderson_rubin
        )

    def _first_stages(self) -> dict[int, TakeUpEffect]:
        return {0: self._take_up_effect} if self._method.anderson_rubin else {}

    def _with_own_facts(self, effect: Effect) -> Effect:
        return replace(effect, first_stage=self._take_up_effect)

    def _reassignment(self) -> Reassignment:
        """Return what the randomization test needs."""
        return reassignment_of(self._design, self.model.trial, self._sign)

    def _effect_of_assignment(
        self, trial: Trial, design: DesignBasedFit, estimate: Estimate
    ) -> ATEResults:
        model = model_of_assignment(trial, self.model)
        options = {"scale": "difference", "baseline": None} | self._options
        if design.method.baseline == "none":
            options["baseline"] = "none"
        method = design_based_method(replace(setup_of(model), learner=False), options)
        method = replace(method, variance=design.method.variance)
        return finished(
            ATEResults(model, replace(design, method=method), estimate, self._adjustment_notes)
        )

    @property
    def reduced_form(self) -> ATEResults:
        """The effect of assignment on the outcome (intention to treat), as a full result."""
        trial = self.model.trial
        return self._effect_of_assignment(trial, self._design, effect_of(self._design, trial))

    @property
    def first_stage(self) -> ATEResults:
        """The effect of assignment on take-up, as a full result."""
        trial = self.model.trial
        rows = trial.rows
        if rows is not None and rows.take_up is not None:
            rows = replace(rows, outcome=rows.take_up)
        names = replace(trial.names, outcome=str(trial.names.take_up))
        on_take_up = replace(trial, names=names, outcome=_take_up(trial), rows=rows)
        first = _first_stage(trial, self._design)
        return self._effect_of_assignment(on_take_up, self._design.of_take_up(), first)

    @property
    def compliance(self) -> pd.Series:
        """The shares of compliers, always-takers and never-takers; empty for a dose.

        With covariates, compliers are the adjusted first stage, and the other two shares are
        scaled to fill the rest.
        """
        if self.model.trial.names.take_up_labels is None:
            return pd.Series(dtype=float, name="share")
        first = _first_stage(self.model.trial, self._design)
        others = np.maximum([first.control_mean, 1 - first.treated_mean], 0)
        others *= (1 - first.effect) / (others.sum() or 1)
        index = ["compliers", "always_takers", "never_takers"]
        return pd.Series([first.effect, *others], index, name="share")

    def anderson_rubin(self, alpha: float = 0.05) -> ConfidenceSet:
        """Return the confidence set that `conf_int` spans.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% set.

        Returns
        -------
        ConfidenceSet
            Its ``intervals`` are one interval, two rays or the whole line.
        """
        threshold = critical(alpha, self.df_resid, self.use_t)
        return ConfidenceSet(self._take_up_effect.accepted(self.params[0], threshold), alpha)

    def estimands(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effect of assignment and the complier effect under every estimand.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            By estimand, the columns of `ATEResults.estimands` under ``ITT`` and ``CACE``.
        """
        fits = by_estimand(Fit(self))
        itt = estimand_table({name: fit.reduced_form for name, fit in fits.items()}, alpha)
        table = pd.concat({"ITT": itt, "CACE": estimand_table(fits, alpha)}, axis=1)
        table["averages_over", ""] = [AVERAGES_OVER[name] for name in fits]
        return table

    def plot_forest(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot the pairs' effects of assignment: the forest plot of `reduced_form`."""
        return self.reduced_form.plot_forest(ax, alpha, labels=labels, value_labels=value_labels)

    def _wording(self, alpha: float) -> Wording:
        """Describe take-up and the first stage."""
        names = self.model.trial.names
        take_up = f"{names.take_up}, a dose; the effect is per unit"
        if names.take_up_labels is not None:
            shares = ", ".join(
                f"{percent(share)} {kind.replace('_', '-')}"
                for kind, share in self.compliance.items()
            )
            take_up = f"{names.take_up} = {names.take_up_labels[1]}; {shares}"
        facts = [
            ("Take-up", take_up),
            ("First-stage F", f"{self.first_stage_f:.4g}"),
            ("Anderson-Rubin", f"{self.anderson_rubin(alpha)} at {100 * (1 - alpha):g}%"),
        ]

        notes = []
        if self.first_stage_f < WEAK_F:
            notes.append(
                f"The first stage is weak (F under {WEAK_F}), so the estimate and its standard "
                "error say little."
            )
        if np.isinf(self.first_stage_f):
            noun = self.model.trial.roster.noun
            notes.append(f"The first stage is the same in every {noun}, so it has no test.")
        with silenced():
            stages = {"first stage": self.first_stage, "ITT": self.reduced_form}
        table = pd.concat([stage._effect_tables(alpha)[0] for stage in stages.values()])
        return Wording(
            "Matched-Pair Complier Average Effect",
            facts=facts,
            notes=notes,
            tables=[table.set_axis(list(stages)).rename_axis("assignment")],
            heading="complier effect",
        )
