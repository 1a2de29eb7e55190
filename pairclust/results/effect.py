"""The result of one effect fitted to a trial, and where each of its methods lives."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.ate import Estimate
from pairclust.estimators.sets import Sets
from pairclust.exceptions import InferenceWarning, Note, named, warn
from pairclust.fitting.inference import no_spread
from pairclust.fitting.pair_effects import PairEffects, pair_effects
from pairclust.report import facts
from pairclust.report.arm_counts import both_arms
from pairclust.report.facts import Method
from pairclust.report.summary import Report, degrees, number
from pairclust.results.advice import Alternative, recommended
from pairclust.results.attrition import attrition, attrition_notes
from pairclust.results.balance import balance, plot_balance
from pairclust.results.base import PairResults
from pairclust.results.compare import compare
from pairclust.results.describe import describe
from pairclust.results.forest import plot_forest
from pairclust.results.icc import icc, icc_or_nan
from pairclust.results.meta_analysis import meta_analysis, plot_dependence
from pairclust.results.model import RowModel
from pairclust.results.moderators import moderators
from pairclust.results.randomization import Reassignment, randomization_test
from pairclust.results.stacking import Part, Shown
from pairclust.results.subgroups import subgroups


@tagged("RowResults", "RandomizedResults", "PairEffectResults")
class RowResults(PairResults):
    """The result of a model of individual rows.

    Attributes
    ----------
    n_pairs, n_clusters : int
        Matched sets and clusters analysed.
    control_mean, treated_mean : float
        The arms' mean outcomes, weighted as the estimand is.
    scores : ndarray, shape (n_pairs, 1)
        Each pair's part in the error of the estimate: the covariance is ``scores.T @ scores``.
    effect_scale : str
        ``"difference"``, or the kind of ratio whose log is in `params`.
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
    balance = balance
    plot_forest = plot_forest
    plot_balance = plot_balance
    plot_dependence = plot_dependence

    _by_population = False

    def __init__(
        self,
        model: RowModel,
        estimate: Estimate,
        sets: Sets,
        weights: Floats,
        options: dict[str, Any],
        notes: list[Note],
    ) -> None:
        """`options` are the arguments of ``fit``, with which a subgroup is fitted alike."""
        trial = model.trial
        scores = estimate.scores
        notes = [*trial.notes, *notes]
        if estimate.is_exact(trial.outcome.resolution):
            scores = np.zeros_like(scores)
            notes.append(
                no_spread(f"The effect on {trial.names.outcome!r} is the same in every pair")
            )
        if estimate.failed is not None and estimate.failed.any():
            text = (
                f"Without {named('pair', trial.roster.pair_labels[estimate.failed])} there is no "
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
            options["use_t"],
            notes,
        )
        self.scores = scores[:, None]
        self.effect_scale = options.get("scale", "difference")
        self.control_mean = float(estimate.control_mean)
        self.treated_mean = float(estimate.treated_mean)
        self.n_pairs = trial.roster.n_pairs
        self.n_clusters = len(trial.roster)
        self._sets = sets
        self._weights = weights
        self._options = options

    def _method(self) -> Method:
        """Say what the model did. Every model writes this."""
        raise NotImplementedError

    def _pair_effects(self) -> list[PairEffects]:
        """Return the crude pair effects, and after them any that the model has adjusted."""
        return [PairEffects.crude(self.model.trial, self._sets, self.effect_scale)]

    def _reassignment(self) -> Reassignment | None:
        """Return what a randomization test needs, if the model has one."""
        return None

    def _has_recommended(self) -> bool:
        """Tell whether the summary shows the recommended interval beside this one."""
        return False

    @cached_property
    def _recommended(self) -> Alternative:
        return recommended(self.model, self._options)

    def _recommended_line(self, alpha: float) -> list[tuple[str, str]]:
        if not self._has_recommended() or np.isnan(self._recommended.estimate):
            return []
        return [("Recommended", f"{self._recommended.call} gives {self._recommended.found(alpha)}")]

    def remove_data(self) -> None:
        """Drop the individual rows from this result, and keep the table of clusters.

        The model that it was fitted from, and other results of that model, keep theirs.
        """
        # The line may need the rows, so it is worked out while they are here.
        self._recommended_line(0.05)
        super().remove_data()

    def _covariate_gaps(self) -> Floats:
        """Return the differences within pairs that the estimate is adjusted for."""
        return np.empty((self.n_pairs, 0))

    @property
    def _scales(self) -> list[str]:
        return [self.effect_scale]

    def _parts(self) -> list[Part]:
        trial, method = self.model.trial, self._method()
        return [
            Part(
                name=self.model.exog_names[0],
                outcome=self.model.endog_names,
                estimate=float(self.params[0]),
                scores=self.scores[:, 0],
                # Row numbers of a table of clusters would not line up with other fits.
                roster=trial.roster if trial.names.clusters else replace(trial.roster, label=None),
                df=float(self.df_resid),
                nobs=self.nobs,
                scale=self.effect_scale,
                flips=self._reassignment(),
                shown=Shown(
                    *both_arms(trial), icc_or_nan(trial), bool(method.covariates), method.estimator
                ),
                method=f"{method.estimand}; {method.estimator}; {method.regression}",
                labels=tuple(
                    map(str, (trial.names.treatment, trial.names.control, trial.names.treated))
                ),
            )
        ]

    def _headline(self) -> str:
        return facts.headline(self.model.trial, self._method())

    def _report(self, alpha: float) -> Report:
        trial, method = self.model.trial, self._method()
        names = trial.names
        difference = self.effect_scale == "difference" and names.take_up is None
        spread = float(self.bse[0]) if difference and self.bse[0] else None
        return Report(
            method.title,
            left=[
                ("Dep. Variable", self.model.endog_names),
                ("Treated", f"{names.treatment} = {names.treated}"),
                ("Control", f"{names.treatment} = {names.control}"),
                ("Estimator", method.estimator),
                *[("Model", method.regression)] * bool(method.regression),
                ("Variance", method.variance),
            ],
            right=[
                ("No. Pairs", f"{self.n_pairs:,}"),
                ("No. Clusters", f"{self.n_clusters:,}"),
                ("No. Observations", f"{self.nobs:,}"),
                ("Treated mean", number(self.treated_mean, spread)),
                ("Control mean", number(self.control_mean, spread)),
                ("Df", degrees(self.df_resid) if self.use_t else "normal"),
            ],
            wide=[
                ("Estimand", f"{method.estimand}, {method.meaning}"),
                *method.more,
                ("By arm", facts.by_arm(trial)),
                ("Arm means", method.means),
                *facts.design_facts(trial),
                *self._recommended_line(alpha),
            ],
            tables=self._effect_tables(alpha),
            notes=method.notes + attrition_notes(trial),
        )
