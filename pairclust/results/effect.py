"""The result of one effect fitted to a trial."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust._typing import Floats, Seed
from pairclust.columns.formula import capture
from pairclust.estimators.ate import Estimate
from pairclust.estimators.randomization.distribution import Alternative
from pairclust.estimators.randomization.statistics import BY_TOTALS
from pairclust.estimators.sets import Sets
from pairclust.exceptions import InferenceWarning, Note, warn
from pairclust.fitting.adjustments.base import Adjustment
from pairclust.fitting.degrees_of_freedom import degrees_of
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.inference import few_large_sets, no_spread
from pairclust.fitting.learners import learner_name
from pairclust.fitting.pair_effects import PairEffects
from pairclust.fitting.reassignment import Reassignment, StatisticName
from pairclust.fitting.record import (
    kind_of_units,
    quantity_of,
    record_of,
    with_covariates,
    with_levels,
)
from pairclust.methods import Method
from pairclust.records import Effect
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.text.facts import headline, method_notes
from pairclust.report.text.summary import Report
from pairclust.results.cautions.coverage import unequal_chances
from pairclust.results.comparison.methods import compared_methods, plot_comparison
from pairclust.results.describing.attrition import attrition_notes, attrition_table
from pairclust.results.describing.balance import balance_table, plot_balance
from pairclust.results.describing.forest import plot_forest
from pairclust.results.describing.pair_table import pair_table
from pairclust.results.describing.summary import report_of
from pairclust.results.fit import Fit
from pairclust.results.joint import JointResults
from pairclust.results.meta_analysis import Covariance, MetaMethod, meta_model, plot_dependence
from pairclust.results.moderators import regress_pair_effects
from pairclust.results.of_trial import TrialResults
from pairclust.results.randomization import RandomizationTest, run_test
from pairclust.results.stacking import ScoredEffect, scores_by_cluster
from pairclust.scales import Scale
from pairclust.trial.roster import Roster

if TYPE_CHECKING:
    from pairclust.models.base import RowModel
    from pairclust.models.meta import MetaResults, PairedClusterMeta


_OTHER_MODEL = "If the sets are strata, PairedClusterATE with strata= can be far more precise."


@tagged("RowResults")
class RowResults(TrialResults):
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
        if not model._traits.takes_strata:
            notes += [Note(f"{text} {_OTHER_MODEL}") for text in few_large_sets(trial.roster)]
        notes += unequal_chances(trial, method)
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
    def cov_type(self) -> str:
        """The variance."""
        return self._method.variance

    @property
    def pair_effects(self) -> pd.DataFrame:
        """The contrast within each pair.

        The columns are ``n_control``, ``n_treated``, ``mean_control``, ``mean_treated``,
        ``effect``, ``se`` (from the spread inside the clusters) and ``weight``. On a ratio scale
        ``effect`` is the log ratio, with 0.5 added to the cells of a pair that has a zero.
        """
        return pair_table(Fit(self))

    def randomization_test(
        self,
        null: float = 0,
        alternative: Alternative = "two-sided",
        exact: bool | None = None,
        n_draws: int = 100_000,
        rng: Seed = 0,
        statistic: StatisticName | None = None,
    ) -> RandomizationTest:
        """Test a constant effect by reassigning the treatment within the sets.

        With ``assignment=``, only the assignments that the draw could have given are counted.

        Parameters
        ----------
        null : float
            The effect on every person under the null hypothesis; for a ratio, its log. The test of
            a ratio is exact only at no effect.
        alternative : {"two-sided", "greater", "less"}
            The direction of the test.
        exact : bool, optional
            By default, up to 2^40 assignments (40 pairs) are counted; at most 2^46 can be.
        n_draws : int
            Draws of a Monte Carlo test. After ``"minmax"`` each draw repeats that rule, so a
            hundredth as many are made, and at least 1,000. ``n_assignments`` says how many.
        rng : int or numpy.random.Generator
            The seed of a Monte Carlo test.
        statistic : {"estimate", "studentized"}, optional
            ``"estimate"`` is the fit's own estimate; for Horvitz-Thompson, the pair differences,
            and for a time to an event, the log-rank scores. ``"studentized"`` divides that by a
            standard error that is worked out for each assignment. It is the default unless every
            set has equal arms, since only then does the other also hold for the average effect.
            Unless all sets are pairs, it counts up to 2^20 assignments.

        Returns
        -------
        RandomizationTest
            With ``pvalue``, ``exact``, ``conf_int()``, ``conf_set()`` and ``plot()``.

        References
        ----------
        Gail, M. H., Mark, S. D., Carroll, R. J., Green, S. B. and Pee, D. (1996). On design
        considerations and randomization-based inference for community intervention trials.
        *Statistics in Medicine* 15, 1069-1092.
        """
        self._method.require("randomization_test", "randomization_test()")
        roster, test = self.model.trial.roster, self._reassignment()
        if test.statistic.rule not in BY_TOTALS and not roster.complete.all():
            warn("The randomization test uses only the complete pairs.", InferenceWarning)
        return run_test(test, roster, null, alternative, exact, n_draws, rng, statistic)

    def moderators(self, formula: str, *, data: Any = None, eval_env: Any = None) -> JointResults:
        """Regress the pair effects on properties of the pairs.

        The pairs keep their weights, and the fit's adjustment for covariates stays in. On a ratio
        scale the effects are log ratios, so a slope is the log of a ratio of ratios.

        Parameters
        ----------
        formula : str
            A right-hand side of variables that are constant within pairs.
        data : DataFrame, optional
            As in `subgroups`.
        eval_env : int or patsy.EvalEnvironment, optional
            Where other names in the formula are looked up.

        Returns
        -------
        ModeratorResults
        """
        return regress_pair_effects(Fit(self), formula, data, capture(eval_env, 1))

    def meta_analysis(
        self,
        method: MetaMethod | None = None,
        knapp_hartung: bool | None = None,
        covariance: Covariance = "full",
        *,
        moderators: str | None = None,
        data: Any = None,
    ) -> MetaResults:
        """Pool the pair effects in the two-level model of Thompson, Pyke and Hardy.

        Parameters
        ----------
        method, knapp_hartung : optional
            As in `PairedClusterMeta.fit`. The default is REML with Knapp and Hartung's interval.
        covariance : {"full", "diagonal"}
            Whether calibrated effects keep the covariances that their shared slopes give them.
        moderators : str, optional
            A right-hand side of pair-level regressors.
        data : DataFrame, optional
            As in `subgroups`.

        Returns
        -------
        MetaResults
        """
        check_option("covariance", covariance, Covariance)
        model = meta_model(Fit(self), covariance, moderators, data, capture(None, 1))
        return model.fit(method, knapp_hartung)

    def compare(
        self,
        mixedlm: bool = False,
        alpha: float = 0.05,
        rng: Seed = 0,
        regression: bool = False,
    ) -> pd.DataFrame:
        """Set this fit beside the plain mean of the pair effects and the two-level answers.

        `comparison_table` sets the same figures out for readers.

        Parameters
        ----------
        mixedlm : bool
            Add statsmodels' MixedLM with a random intercept for each cluster. Powell's method
            replaces its default optimizers where they fail or stop at a lower likelihood.
        alpha : float
            0.05 gives 95% intervals.
        rng : int or numpy.random.Generator
            The seed of the permutation tests, where there are too many pairs to be exact.
        regression : bool
            Add the regression on the treatment, the same covariates and a dummy for each pair, with
            statsmodels' errors clustered by cluster and by pair. It is Poisson for a ratio, and
            logistic for an odds ratio. Each row's note then says whether its test is valid.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, ``tau2`` and ``pvalue`` by method; NaN
            where a method has no such figure. A calibrated fit has a ``crude`` and a
            ``calibrated`` block. With `mixedlm`, or where a method cannot be used, a ``note``
            column says what happened. Ratios are shown as logs.
        """
        return compared_methods(Fit(self), mixedlm, alpha, rng, regression)

    def attrition(self, alpha: float = 0.05) -> pd.DataFrame:
        """Count the people and clusters without an outcome, and test whether the arms differ.

        Everyone who has a row counts, also in the pairs that the fit dropped. With ``person=``, a
        person is lost who has no outcome in any row; without it, each row counts as a person.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% interval.

        Returns
        -------
        DataFrame
            For ``control`` and ``treated``: ``clusters``, ``clusters_lost``, ``people``,
            ``people_lost`` and their ``share``. The row ``difference`` has the effect on being
            lost, by the fit's own estimator and estimand without covariates, with ``se``,
            ``lower``, ``upper`` and ``pvalue``. The other cells do not apply, and are empty.
        """
        return attrition_table(self.model.trial, self._method, alpha)

    def balance(self, overall: bool = False) -> pd.DataFrame:
        """Compare the covariates of the formula between the arms.

        Parameters
        ----------
        overall : bool
            Compare the whole arms, and not each pair.

        Returns
        -------
        DataFrame
            By default one column for each pair: the standardised difference and t statistic of
            a number, and the odds ratio of a category with 0.5 added to each cell. With
            `overall`, both means, the standardised difference and a t test on the pairs.
        """
        return balance_table(self.model.trial, self._method.baseline, overall)

    def plot_forest(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot the pair effects, sized by their weight, with their counts and the overall effect.

        Past 40 pairs they are sorted by effect, and the text is left out.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. In narrow axes the columns of text are left out.
        alpha : float
            0.05 gives 95% intervals.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_forest(Fit(self), ax, alpha, DisplayLabels(labels, value_labels))

    def plot_balance(
        self,
        ax: Any = None,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot each pair's difference in each covariate, in standard deviations of the trial.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shown = DisplayLabels(labels, value_labels)
        return plot_balance(self.model.trial, self._method.baseline, ax, shown)

    def plot_dependence(
        self,
        ax: Any = None,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot each pair's standard error against its effect.

        The two-level model is biased where the two are related.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_dependence(Fit(self), ax, DisplayLabels(labels, value_labels))

    def plot_comparison(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        mixedlm: bool = False,
        regression: bool = False,
        labels: ColumnLabels = None,
    ) -> Any:
        """Plot the estimates and intervals of `comparison_table` as a forest.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha, mixedlm, regression, labels
            As in `comparison_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_comparison(self, ax, alpha, mixedlm, regression, labels)

    def _report(self, alpha: float) -> Report:
        return report_of(Fit(self), self._wording(alpha), self._effect_tables(alpha))

    @cached_property
    def _design(self) -> DesignBasedFit:
        """The set-up of a fit by one of the methods of `PairedClusterATE.fit`."""
        if self._adjustment is None:
            raise TypeError(f"{type(self).__name__} is not of a design-based fit.")
        return DesignBasedFit(self._method, self._sets, self._adjustment)

    def _adjusted_for(self) -> list[str]:
        """Return the columns that the estimate is adjusted for."""
        return [] if self._adjustment is None else self._adjustment.adjusted_for

    def _method_remarks(self) -> list[str]:
        return [
            *method_notes(self._record),
            *self._wording(0.05).notes,
            *attrition_notes(self.model.trial, self._method),
        ]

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
            with_covariates(record_of(trial, self._method), trial, covariates),
            estimate=float(self.params[0]),
            se=float(self.bse[0]),
            df=float(self.df_resid),
            regression=self._regression,
        )
        effect = with_levels(effect, self.control_mean, self.treated_mean, quantity_of(trial))
        if self._scored is not None:
            effect = replace(effect, units=kind_of_units(self._scored))
        if self._adjustment is not None:
            effect = replace(effect, components=self._adjustment.variance_components)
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
        member = ScoredEffect.of(self.model.trial, effect, scores, test, why, finer, self._scored)
        return [member if self._adjustment is None else member.loaded_as(self._design)]

    @property
    def _scored(self) -> Roster | None:
        """The clusters whose units have the `scores`, if they are more than the fit's own."""
        return None if self._adjustment is None else self._adjustment.scored

    def _scores_by_cluster(self) -> Floats | None:
        """Return the scores that a covariance may need, made when they are first asked for."""
        if self._cluster_scores is None and self._scored is None:
            found = scores_by_cluster(
                self.model.trial, lambda trial: Fit(self).refitted(trial).result.scores
            )
            self._cluster_scores = None if found is None else found[:, 0]
        return self._cluster_scores

    def _work_out_from_rows(self) -> None:
        """Work out what may need the rows and be asked for once they are gone."""
        self._scores_by_cluster()

    def remove_data(self) -> None:
        """Drop the individual rows from this result, and keep the table of clusters."""
        self._work_out_from_rows()
        super().remove_data()
