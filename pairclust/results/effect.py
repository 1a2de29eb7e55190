"""The result of one effect fitted to a trial, and where each of its methods lives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.ate import Estimate
from pairclust.estimators.sets import Sets
from pairclust.exceptions import InferenceWarning, Note, warn
from pairclust.fitting.adjustments.base import Adjustment
from pairclust.fitting.degrees_of_freedom import degrees_of
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.inference import few_large_sets, no_spread
from pairclust.fitting.learners import learner_name
from pairclust.fitting.pair_effects import PairEffects
from pairclust.fitting.reassignment import Reassignment
from pairclust.fitting.record import kind_of_units, quantity_of, record_of, terms_of, with_levels
from pairclust.methods import Method, Options
from pairclust.records import Effect
from pairclust.report.text.facts import headline, method_notes
from pairclust.results.base import PairResults
from pairclust.results.comparison.methods import compare
from pairclust.results.comparison.table import plot_comparison
from pairclust.results.describing.arm_figures import plot_distribution, plot_rounds
from pairclust.results.describing.attrition import attrition, attrition_notes
from pairclust.results.describing.balance import balance, plot_balance
from pairclust.results.describing.describe import describe, icc
from pairclust.results.describing.forest import plot_forest
from pairclust.results.describing.pair_table import pair_effects
from pairclust.results.describing.summary import Wording, report_of
from pairclust.results.meta_analysis import meta_analysis, plot_dependence
from pairclust.results.moderators import moderators
from pairclust.results.randomization import randomization_test
from pairclust.results.stacking import ScoredEffect, scores_by_cluster
from pairclust.results.subgroups import subgroups
from pairclust.results.wrapper import unwrapped
from pairclust.scales import Scale
from pairclust.trial.roster import Roster
from pairclust.trial.trial import Trial

if TYPE_CHECKING:
    from pairclust.models.base import RowModel
    from pairclust.models.meta import PairedClusterMeta


F = TypeVar("F", bound="RowResults")
_OTHER_MODEL = "If the sets are strata, PairedClusterATE with strata= can be far more precise."


@tagged("RowResults")
class RowResults(PairResults):
    """The result of a model of individual rows: one effect, with a score for each pair.

    Attributes
    ----------
    n_pairs, n_clusters : int
        Matched sets and clusters analysed.
    control_mean, treated_mean : float
        The arms' mean outcomes, with the same weights as the effect.
    scores : ndarray, shape (n_pairs, 1)
        Each pair's part in the error of the estimate: the covariance is ``scores.T @ scores``.

    """

    pair_effects = property(pair_effects)
    randomization_test = randomization_test
    subgroups = subgroups
    moderators = moderators
    meta_analysis = meta_analysis
    compare = compare
    attrition = attrition
    icc = icc
    describe = describe
    plot_distribution = plot_distribution
    plot_rounds = plot_rounds
    balance = balance
    plot_forest = plot_forest
    plot_balance = plot_balance
    plot_dependence = plot_dependence
    plot_comparison = plot_comparison
    _report = report_of

    model: RowModel

    _method: Method

    # Unless the method lacks "meta_analysis", the class of the two-level model.
    _meta_model: type[PairedClusterMeta]
    # The covariates of a design-based fit.
    _adjustment: Adjustment | None = None
    _cluster_scores: Floats | None = None
    # The learner or the family as it was at the fit. The model's may be changed afterwards.
    _regression = ""

    def __init__(
        self,
        model: RowModel,
        method: Method,
        estimate: Estimate,
        sets: Sets,
        notes: Sequence[Note] = (),
        adjustment: Adjustment | None = None,
        weights: Floats | None = None,
    ) -> None:
        self._method = method
        trial = model.trial
        scores = estimate.scores
        notes = [*trial.notes, *notes]
        scored = (adjustment and adjustment.scored) or trial.roster
        if not model._takes_strata:
            notes += [Note(f"{text} {_OTHER_MODEL}") for text in few_large_sets(trial.roster)]
        if estimate.is_exact(trial.outcome.resolution):
            scores = np.zeros_like(scores)
            notes.append(
                no_spread(
                    f"The effect on {trial.names.outcome!r} is the same in every "
                    f"{trial.roster.noun}"
                )
            )
        if estimate.failed is not None and estimate.failed.any():
            text = (
                f"Without {scored.describe_units(estimate.failed)} there is no "
                "estimate: an arm is left with no events or no outcome, or a regression fails. The "
                "jackknife uses a linear approximation there, and its interval may be too narrow."
            )
            notes.append(warn(text, InferenceWarning))
        cov = np.array([[scores @ scores]])
        super().__init__(
            model,
            np.array([estimate.effect]),
            cov,
            estimate.df,
            trial.nobs,
            method.options["use_t"],
            notes,
        )
        self.scores = scores[:, None]
        self._adjustment = adjustment
        self.control_mean = float(estimate.control_mean)
        self.treated_mean = float(estimate.treated_mean)
        self.n_pairs = trial.roster.n_pairs
        self.n_clusters = len(trial.roster)
        self._sets = sets
        if weights is None:
            weights = sets.pair_weights(harmonic=method.harmonic)
        self._set_weights = weights
        self._regression = learner_name(model.learner)

    @property
    def effect_scale(self) -> str:
        """``"difference"``, or the kind of ratio whose log is in `params`."""
        return self._method.scale.key

    @property
    def estimand(self) -> str:
        """Whose effect it is."""
        return self._method.estimand

    @property
    def method(self) -> str:
        """The estimator, as ``fit`` names it where there is a choice."""
        return self._method.weighting or self._method.estimator.key

    @property
    def cov_type(self) -> str:
        """The variance."""
        return self._method.variance

    def _refitted(self: F, trial: Trial, **changed: Any) -> F:
        """Fit another trial alike, but for any `changed` options."""
        return unwrapped(self.model._of_trial(trial).fit(**self._options | changed))

    @property
    def _options(self) -> Options:
        return self._method.options

    @cached_property
    def _design(self) -> DesignBasedFit:
        """The set-up of a fit by one of the methods of `PairedClusterATE.fit`."""
        if self._adjustment is None:
            raise TypeError(f"{type(self).__name__} is not of a design-based fit.")
        return DesignBasedFit(self._method, self._sets, self._adjustment)

    def _adjusted_for(self) -> list[str]:
        """Return the columns that the estimate is adjusted for."""
        return [] if self._adjustment is None else self._adjustment.adjusted_for

    def _wording(self, alpha: float) -> Wording:
        """Return what the model adds to the summary."""
        return Wording()

    def _method_remarks(self) -> list[str]:
        return method_notes(self._record) + self._wording(0.05).notes + attrition_notes(self)

    def _remarks(self) -> list[str]:
        return [*self._method_remarks(), *self.notes]

    def _with_own_facts(self, effect: Effect) -> Effect:
        """Add to the record what only this model knows."""
        return effect

    @cached_property
    def _record(self) -> Effect:
        """The facts of the effect, without its interval."""
        trial = self.model.trial
        covariates = tuple(self._adjusted_for())
        effect = replace(
            record_of(trial, self._method),
            estimate=float(self.params[0]),
            se=float(self.bse[0]),
            df=float(self.df_resid),
            covariates=covariates,
            terms=terms_of(trial, covariates),
            regression=self._regression,
        )
        effect = with_levels(effect, self.control_mean, self.treated_mean, quantity_of(trial))
        if self._scored is not None:
            effect = replace(effect, units=kind_of_units(self._scored))
        if self._adjustment is not None:
            design_df = degrees_of(self._design).design
            if design_df - self.df_resid > 0.01:
                effect = replace(effect, design_df=design_df)
        return self._with_own_facts(effect)

    def _bare_records(self) -> list[Effect]:
        return [replace(self._record, notes=self.notes)]

    @property
    def _scales(self) -> list[Scale]:
        """The scale of the effect."""
        return [self._method.scale]

    def _headline(self) -> str:
        """Say in a line what was estimated."""
        return headline(self._record)

    def _comparisons(self) -> list[Any]:
        """Return the fit of each arm against the control."""
        return [self]

    def _pair_contrasts(self) -> list[PairEffects]:
        """Return the crude pair effects, and after them any that the model has adjusted."""
        return [PairEffects.crude(self.model.trial, self._sets, self._method.scale)]

    def _reassignment(self) -> Reassignment:
        """Return what the randomization test needs. A model that has the test writes this."""
        raise NotImplementedError

    def _covariate_differences(self) -> Floats:
        """Return the differences within pairs that the estimate is adjusted for."""
        if self._adjustment is None:
            return np.empty((self.n_pairs, 0))
        return self._sets.difference(self._adjustment.means)

    def _scored_effects(self) -> list[ScoredEffect]:
        """Return the effect with its scores, for a joint result."""
        why = self._method.lacks.get("randomization_test", "")
        test = None if why else self._reassignment()
        finer = self._scores_by_cluster()
        effect, scores = self._bare_records()[0], self.scores[:, 0]
        return [ScoredEffect.of(self.model.trial, effect, scores, test, why, finer, self._scored)]

    @property
    def _scored(self) -> Roster | None:
        """The clusters whose units have the `scores`, if they are more than the fit's own."""
        return None if self._adjustment is None else self._adjustment.scored

    def _scores_by_cluster(self) -> Floats | None:
        """Return the scores that a covariance may need, made when they are first asked for."""
        if self._cluster_scores is None and self._scored is None:
            found = scores_by_cluster(self.model.trial, lambda trial: self._refitted(trial).scores)
            self._cluster_scores = None if found is None else found[:, 0]
        return self._cluster_scores

    def _work_out_from_rows(self) -> None:
        """Work out what may need the rows and be asked for once they are gone."""
        self._scores_by_cluster()

    def remove_data(self) -> None:
        """Drop the individual rows from this result, and keep the table of clusters."""
        self._work_out_from_rows()
        super().remove_data()
