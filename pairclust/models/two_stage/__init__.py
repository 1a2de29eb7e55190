"""The cluster-level analysis of Hayes and Moulton."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from pairclust._nouns import say
from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust._typing import Bools, Floats
from pairclust.columns.formula import capture
from pairclust.estimators.ate import Estimate
from pairclust.estimators.ate import design_scores as design_scores
from pairclust.estimators.randomization.statistics import Rule, Statistic
from pairclust.estimators.refits.row_slopes import about_set_means as about_set_means
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, Note, RewritableError, counted, noting, warn
from pairclust.fitting.adjustments.downdating import slopes_of_clusters as slopes_of_clusters
from pairclust.fitting.adjustments.on_pairs import pair_differences
from pairclust.fitting.design_method import LACKS_WITH_STRATA
from pairclust.fitting.families import (
    describe_family,
    read_family,
)
from pairclust.fitting.inference import few_large_sets
from pairclust.fitting.learners import check_learner
from pairclust.fitting.pair_effects import PairEffects
from pairclust.fitting.reassignment import Reassignment
from pairclust.methods import (
    ESTIMATORS,
    BaselineAsCovariate,
    Method,
    Options,
    Setup,
    without_baseline,
)
from pairclust.models.ate import PairedClusterATE as PairedClusterATE
from pairclust.models.base import RowModel, Traits, for_each_arm, is_labelled
from pairclust.models.meta import PairedClusterMeta
from pairclust.models.two_stage.stage_one import FirstStage, learn, regress
from pairclust.models.two_stage.stage_two import second_stage
from pairclust.models.two_stage.summaries import residuals
from pairclust.porting.idioms import explaining_arrays, explaining_fit, explaining_formula
from pairclust.records import Effect
from pairclust.results.cautions import coverage
from pairclust.results.describing.summary import Wording
from pairclust.results.effect import RowResults
from pairclust.results.fit import Fit
from pairclust.results.wrapper import finished
from pairclust.scales import ODDS_RATIO, Scale, ScaleName, scale_of
from pairclust.trial import Trial
from pairclust.trial.reading import inputs
from pairclust.trial.reading.keywords import Keywords, with_shared_keywords

TwoStageMethod = Literal["clan"]


def _empty(trial: Trial, scale: Scale) -> Bools:
    """Mark the clusters without events, or for an odds ratio with nothing but events."""
    mean, rounding = trial.outcome.mean, trial.outcome.resolution
    return (mean <= rounding) | (mean >= scale.top - rounding)


def _set_weights(sets: Sets, stratified: bool) -> Floats:
    """Weight strata as the regression on the clusters does, and pairs equally."""
    return sets.pair_weights(harmonic=True) if stratified else np.full(sets.m, 1 / sets.m)


def _better_as_strata(trial: Trial) -> list[Note]:
    remedy = "If the sets are strata, pass strata= in place of pairs=."
    return [Note(f"{text} {remedy}") for text in few_large_sets(trial.roster)]


@tagged("PairedClusterTwoStage")
class PairedClusterTwoStage(RowModel):
    """The paired t test on cluster summaries, adjusted for covariates in a first stage.

    Stage 1 predicts the outcome from the covariates of the person, without the treatment. Stage 2
    compares, within pairs, each cluster's observed less expected mean, or the log of their ratio,
    beside any covariates of the cluster. With ``strata=``, it regresses those summaries on the
    treatment and the strata. This is the analysis of Hayes and Moulton, and ``fit(method="clan")``
    is that of Stata's ``clan``. Most users call `from_formula`.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The outcome.
    exog : array_like, shape (n,) or (n, k)
        The first column that is not constant is the treatment; the rest are covariates.
    pairs : array_like, shape (n,)
        The matched set of each row.
    family, learner, **keywords
        As in `from_formula`.

    References
    ----------
    Hayes, R. J. and Moulton, L. H. (2017). *Cluster Randomised Trials*, 2nd edition. Chapman and
    Hall/CRC.

    Examples
    --------
    >>> import pairclust as pc
    >>> model = pc.PairedClusterTwoStage.from_formula(
    ...     "events ~ arm", pc.datasets.mwanza(), pairs="pair", trials="n"
    ... )
    >>> model.fit(scale="ratio").summary_frame(exponentiate=True)["estimate"].round(3).tolist()
    [0.565]
    """

    family: Any
    learner: Any
    _traits = Traits(averages_covariates=False, takes_strata=True, compares=True)

    @explaining_arrays
    @with_shared_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        pairs: Any = None,
        family: Any = None,
        learner: Any = None,
        **keywords: Any,
    ) -> None:
        self.family, self.learner = family, learner
        trial = inputs.from_arrays(endog, exog, Keywords.of(keywords, pairs=pairs, family=family))
        self._take(trial, is_labelled(endog, exog))

    def _take(self, trial: Trial, labelled: bool = True) -> None:
        read_family(self.family)
        if self.learner is not None:
            check_learner(self.learner)
            if self.family is not None:
                raise TypeError("Pass family= for a regression or learner=, and not both.")

        super()._take(trial, labelled)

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
        family: Any = None,
        learner: Any = None,
        eval_env: Any = None,
        **keywords: Any,
    ) -> "PairedClusterTwoStage":
        """Make the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"y ~ treat + covariates"``, with covariates of the person and of the cluster.
        family : statsmodels family, optional
            That of stage 1, which has an intercept for each set; linear by default.
        learner : scikit-learn estimator, optional
            Stage 1 in place of the regression. Clones of it predict each set from the others. Fix
            its ``random_state`` to repeat a result. It needs the ``learn`` extra.
        **keywords

        Returns
        -------
        PairedClusterTwoStage
        """
        keys = Keywords.of(keywords, pairs=pairs, subset=subset, family=family)
        trial = inputs.from_formula(formula, data, keys, capture(eval_env, 1))
        return cls._of(trial, formula, family=family, learner=learner)

    def _expected(self, trial: Trial, clan: bool) -> FirstStage:
        if self.learner is None:
            return regress(trial, self.family, clan)
        return learn(trial, self.learner)

    def _residuals(self, stage: FirstStage, scale: Scale, clan: bool) -> Floats:
        """Return each cluster's summary, c_g."""
        trial = self.trial
        outcome = trial.outcome
        if not scale.is_ratio:
            return outcome.centred + (outcome.offset - stage.offset) - stage.expected
        expected = stage.expected + stage.offset
        top = scale.top
        if len(stage.covariates) == (0 if clan else stage.of_clusters.shape[1]):
            # It is then the same throughout a set, also in one without events.
            expected = np.full(len(expected), 0.5)
        if (wrong := (outcome.mean < 0) | (outcome.mean > top)).any():
            raise DesignError(
                f"scale={scale.key!r} does not suit the mean outcome of "
                f"{trial.roster.describe(wrong)}. Use scale='difference'."
            )
        if (wrong := (expected <= 0) | (expected >= top)).any():
            raise DesignError(
                f"Stage 1 expects a mean out of range in {trial.roster.describe(wrong)}, so there "
                "is no ratio. Use family=sm.families.Binomial() or Poisson(), or a learner that "
                "cannot."
            )
        if (empty := _empty(trial, scale)).any():
            only = ", or only events," if scale == ODDS_RATIO else ""
            problem = f"There are no events{only} in {trial.roster.describe(empty)}"
            if not clan:
                raise RewritableError(
                    f"{problem}, which then has no log {scale.name}. PairedClusterATE gives the "
                    f"{scale.name} of the whole arms, and needs no correction. Stata's clan adds "
                    "0.5 to the events of every cluster, which pulls a ratio towards 1.",
                    fit={"method": "clan"},
                )
            warn(f"{problem}, so 0.5 is added to the events of every {say('cluster')}.")
        # Risks count people, so that the scale of sampling weights does not matter.
        size = trial.size if trial.names.exposure else trial.count
        return residuals(outcome.mean, expected, size, scale, 0.5 if empty.any() else 0.0)

    @classmethod
    def _resolve(cls, setup: Setup, options: Options) -> Method:

        baseline = setup.baseline_use(options.get("baseline"), BaselineAsCovariate)
        if (name := options["method"]) is not None:
            check_option("method", name, TwoStageMethod)
        estimator = ESTIMATORS[name or "two-stage"]
        if setup.learner:
            # A learner takes every covariate, and never sees the set that it predicts.
            estimator = replace(estimator, adjusts_by=ESTIMATORS["clan"].adjusts_by)
        return Method(
            options=options,
            estimator=replace(estimator, by_precision=setup.strata and not setup.one_set),
            variance="least squares" if setup.strata else "paired t",
            estimand="cluster" if setup.strata else "pair average",
            quantity=setup.quantity,
            scale=scale_of(options["scale"]),
            lacks=LACKS_WITH_STRATA if setup.strata else {},
            baseline=baseline,
            crude=without_baseline(baseline),
            adjusting=("learner",),
        )

    @explaining_fit
    @for_each_arm
    def fit(
        self,
        scale: ScaleName = "difference",
        use_t: bool = True,
        baseline: BaselineAsCovariate | None = None,
        method: TwoStageMethod | None = None,
    ) -> "TwoStageResults":
        """Estimate the effect.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}
            A ratio is that of the clusters' geometric means within the sets, and is held as its
            log.
        use_t : bool
            Use the t distribution and not the normal.
        baseline : {"ancova", "none"}, optional
            With ``time=``: adjust for each cluster's baseline mean (the default), or leave it
            aside.
        method : {"clan"}, optional
            Stata's analysis, exactly. It has the covariates of the cluster in stage 1, and where a
            cluster has no events it adds 0.5 to the events of all. By default a ratio is refused
            there.

        Returns
        -------
        TwoStageResults
        """
        options = {"scale": scale, "use_t": use_t, "baseline": baseline, "method": method}
        resolved, clan = self._method(options), method == "clan"
        trial = self.trial
        roster = trial.roster
        sets = roster.weighted(np.ones(len(roster)))
        weights = _set_weights(sets, roster.stratified)
        control, treated = (float(weights @ arm) for arm in sets.arm_means(trial.outcome.mean))
        derivative = max(resolved.scale.linearized(np.array([control, treated]))[1])
        stage = self._first_stage(resolved, "covariates", partial(self._expected, clan=clan))
        covariates = stage.of_clusters
        if not (clan or roster.stratified):
            # One that is balanced within every set, as another factor may be, takes nothing.
            covariates = covariates[:, pair_differences(sets, covariates).any(axis=0)]
        noun, n = ("cluster", len(roster)) if roster.stratified else ("pair", sets.m)
        df = n - 1 - sets.m * roster.stratified - covariates.shape[1]
        if df < 1:
            raise DesignError(
                f"There are more covariates than the {noun}s can support: {n} {noun}s leave no "
                f"degrees of freedom for {counted(covariates.shape[1], 'column')} of the "
                "cluster."
            )
        with noting() as notes:
            values = self._residuals(stage, resolved.scale, clan)
        covariates = covariates[:, :0] if clan else covariates
        second = second_stage(sets, values, covariates, roster.stratified)
        effect = float(weights @ sets.difference(second.adjusted))
        estimate = Estimate(effect, second.scores, df, control, treated, derivative)
        result = TwoStageResults(
            self, resolved, estimate, sets, second.adjusted, stage.covariates, stage.notes + notes
        )
        if covariates.size:
            result._stage_two = values, covariates
        fit = Fit(result)
        cautions = coverage.too_few_for_t(fit) + _better_as_strata(trial) + coverage.few_events(fit)
        return finished(result, cautions)


@tagged("TwoStageResults")
class TwoStageResults(RowResults):
    """The fitted two-stage effect.

    `control_mean` and `treated_mean` are crude means of the cluster means. In `pair_effects`,
    ``effect`` is adjusted and ``se`` is that of the crude contrast.
    """

    _meta_model = PairedClusterMeta
    # Where stage 2 has covariates, the summaries before that adjustment, and those covariates.
    _stage_two: tuple[Floats, Floats] | None = None

    def __init__(
        self,
        model: PairedClusterTwoStage,
        method: Method,
        estimate: Estimate,
        sets: Sets,
        values: Floats,
        covariates: list[str],
        notes: list[Note],
    ) -> None:
        weights = _set_weights(sets, model.trial.roster.stratified)
        super().__init__(model, method, estimate, sets, notes, weights=weights)
        self._values, self._covariates = values, covariates
        self._regression = self._regression or describe_family(model.family)

    def _pair_contrasts(self) -> list[PairEffects]:
        """Return the pair effects, with those of this model last."""
        (crude,) = super()._pair_contrasts()
        own = replace(crude, kind="two-stage", values=self._values)
        if self._stage_two is not None:
            own = replace(own, mean_se=float(self.bse[0]))
        return [crude, own] if self._covariates else [own]

    def _reassignment(self) -> Reassignment:
        """Return what the randomization test needs."""
        summaries, covariates = self._stage_two or (self._values, None)
        values = np.column_stack([summaries, self._sets.treated])
        trial = self.model.trial
        rule: Rule = "within" if trial.roster.stratified else "equal"
        statistic = Statistic(self._sets, values, rule, trial.outcome.resolution)
        if covariates is not None:
            statistic = statistic.adjusted(covariates)
        return Reassignment(statistic, self._method.scale)

    def _adjusted_for(self) -> list[str]:
        return self._covariates

    def _with_own_facts(self, effect: Effect) -> Effect:
        added = effect.scale.is_ratio and bool(_empty(self.model.trial, effect.scale).any())
        regression = effect.regression if self._covariates else ""
        return replace(effect, regression=regression, half_added=added)

    def _wording(self, alpha: float) -> Wording:
        """Say what a learner changes, and that population sizes do not."""
        notes = []
        if self.model.learner is not None:
            notes.append("With a learner, the randomization test is approximate.")
        if self.model.trial.population is not None:
            notes.append(say("Population sizes are not used: each cluster counts once."))
        return Wording(
            "Two-Stage Cluster-Level Analysis",
            say("of the cluster means, ")
            + (
                "with the strata weighted as in the effect"
                if self._method.estimator.by_precision
                else "weighted equally"
            ),
            notes=notes,
        )
