"""Pair effects calibrated to the covariates of the whole pair."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.columns.formula import capture
from pairclust.estimators.ate import jackknife_of_arms
from pairclust.estimators.calibration import EffectCovariance
from pairclust.estimators.randomization.statistics import Rule, Statistic
from pairclust.estimators.ratios import flipped_values
from pairclust.exceptions import silenced
from pairclust.fitting.calibration import Calibrated, calibrate
from pairclust.fitting.families import describe_family, read_family
from pairclust.fitting.pair_effects import PairEffects, pair_index
from pairclust.fitting.reassignment import Reassignment
from pairclust.methods import (
    ESTIMATORS,
    BaselineAsCovariate,
    Method,
    Options,
    Setup,
    without_baseline,
)
from pairclust.models.base import RowModel, Traits, for_each_arm, is_labelled
from pairclust.models.meta import PairedClusterMeta
from pairclust.porting.idioms import explaining_arrays, explaining_fit, explaining_formula
from pairclust.records import Effect
from pairclust.results.cautions.coverage import too_few_for_t
from pairclust.results.describing.summary import SAME_WEIGHTS, Wording
from pairclust.results.effect import RowResults
from pairclust.results.fit import Fit
from pairclust.results.wrapper import finished
from pairclust.scales import ScaleName, scale_of
from pairclust.trial import Trial
from pairclust.trial.reading import inputs
from pairclust.trial.reading.keywords import Keywords, with_shared_keywords

PairWeights = Literal["equal", "size"]
MissingOutcomes = Literal["drop", "raise", "standardize"]


def _keywords(pairs: Any, missing: MissingOutcomes, family: Any, given: dict[str, Any]) -> Keywords:
    check_option("missing", missing, MissingOutcomes)
    if missing == "standardize":
        return Keywords.of(given, pairs=pairs, unobserved="rows", family=family)
    return Keywords.of(given, pairs=pairs, missing=missing, family=family)


@tagged("CalibratedPairedCluster")
class CalibratedPairedCluster(RowModel):
    """The average effect, adjusted for the covariate imbalance left inside pairs.

    A regression with one intercept for each cluster predicts what each cluster's mean would be
    with the people of its whole pair. The effect is the mean difference of those calibrated
    means (Wu, Frangakis, Louis and Scharfstein 2014), so it stays a population average under
    any link. Most users call `from_formula`.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The outcome.
    exog : array_like, shape (n,) or (n, k)
        The first column that is not constant is the treatment; the rest are covariates.
    pairs : array_like, shape (n,)
        The matched set of each row.
    family, missing, cluster_covariates, **keywords
        As in `from_formula`.

    References
    ----------
    Wu, Z., Frangakis, C. E., Louis, T. A. and Scharfstein, D. O. (2014). Estimation of treatment
    effects in matched-pair cluster randomized trials by calibrating covariate imbalance between
    clusters. *Biometrics* 70, 1014-1022.
    """

    family: Any

    _traits = Traits(averages_covariates=False, compares=True, missing="standardize")

    @explaining_arrays
    @with_shared_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        pairs: Any = None,
        family: Any = None,
        missing: MissingOutcomes = "drop",
        cluster_covariates: Any = None,
        **keywords: Any,
    ) -> None:
        self.family = family
        extra = {"cluster_covariates": cluster_covariates}
        trial = inputs.from_arrays(
            endog, exog, _keywords(pairs, missing, family, keywords), extra=extra
        )
        self._take(trial, is_labelled(endog, exog))

    def _take(self, trial: Trial, labelled: bool = True) -> None:
        read_family(self.family)

        others = [c for c in trial.covariates if c.name in trial.names.other_factors]
        if others:
            # The clusters' intercepts would absorb the other factors of a factorial trial.
            sides = {
                "covariates": tuple(
                    c for c in trial.covariates if c.name not in trial.names.other_factors
                ),
                "cluster_covariates": (*others, *trial.columns.get("cluster_covariates", ())),
            }
            trial = replace(trial, columns=trial.columns | sides)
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
        missing: MissingOutcomes = "drop",
        eval_env: Any = None,
        cluster_covariates: str | list[str] | None = None,
        **keywords: Any,
    ) -> "CalibratedPairedCluster":
        """Make the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"y ~ treat + covariates"``, with baseline covariates of the person.
        family : statsmodels family, optional
            Such as ``sm.families.Binomial()``; linear by default. Only its link and variance
            function are used.
        missing : {"drop", "raise", "standardize"}
            With ``"standardize"``, rows that lack only the outcome stay among the people that
            predictions are averaged over.
        cluster_covariates : str or list of str, optional
            A right-hand side, or names, of covariates of the cluster. The calibrated pair effects
            are regressed on their differences, and each costs a degree of freedom or more.
        population : column, optional
            The number of people in the whole cluster, by which it counts in the average over its
            pair.
        **keywords

        Returns
        -------
        CalibratedPairedCluster
        """
        keys = _keywords(pairs, missing, family, keywords | {"subset": subset})
        extra = {"cluster_covariates": cluster_covariates}
        trial = inputs.from_formula(formula, data, keys, capture(eval_env, 1), extra=extra)
        return cls._of(trial, formula, family=family)

    @classmethod
    def _resolve(cls, setup: Setup, options: Options) -> Method:
        check_option("pair_weights", options["pair_weights"], PairWeights)

        by_size = options["pair_weights"] == "size"
        baseline = setup.baseline_use(options.get("baseline"), BaselineAsCovariate)
        return Method(
            options=options,
            estimator=ESTIMATORS["calibrated"],
            variance="jackknife",
            estimand="person average" if by_size else "pair average",
            quantity=setup.quantity,
            scale=scale_of(options["scale"]),
            lacks={},
            baseline=baseline,
            crude=without_baseline(baseline),
            adjusting=("cluster_covariates",),
            by_population=setup.population,
        )

    @explaining_fit
    @for_each_arm
    def fit(
        self,
        pair_weights: PairWeights = "equal",
        scale: ScaleName = "difference",
        use_t: bool = True,
        baseline: BaselineAsCovariate | None = None,
    ) -> "CalibratedResults":
        """Estimate the effect, with a jackknife that refits without each pair.

        Parameters
        ----------
        pair_weights : {"equal", "size"}
            Count each pair once, or by its people (its population, if that is given).
        scale : {"difference", "ratio", "odds_ratio"}
            How the two calibrated arm means are contrasted. A ratio is held as its log.
        use_t : bool
            Use the t distribution and not the normal.
        baseline : {"ancova", "none"}, optional
            With ``time=``: adjust for each cluster's baseline mean (the default), or leave it
            aside.

        Returns
        -------
        CalibratedResults
        """
        method = self._method(
            {"pair_weights": pair_weights, "scale": scale, "use_t": use_t, "baseline": baseline}
        )
        calibrated = self._first_stage(
            method, "cluster_covariates", lambda trial: calibrate(trial, self.family)
        )
        result = CalibratedResults(self, method, calibrated)
        return finished(result, too_few_for_t(Fit(result)))


@tagged("CalibratedResults")
class CalibratedResults(RowResults):
    """The fitted calibrated effect.

    `control_mean`, `treated_mean` and `pair_effects` are calibrated; `pair_effects` has the
    crude values beside them, in the columns that start with ``crude_``.

    Attributes
    ----------
    pair_weights : str
        The option of the fit.
    """

    model: CalibratedPairedCluster
    _meta_model = PairedClusterMeta

    def __init__(
        self, model: CalibratedPairedCluster, method: Method, calibrated: Calibrated
    ) -> None:
        pair_weights, scale = method.options["pair_weights"], method.scale
        sets, fit, offset = calibrated.sets, calibrated.fit, calibrated.offset
        by_size = pair_weights == "size"
        weights = sets.pair_weights() if by_size else np.full(sets.m, 1 / sets.m)
        observed = model.trial.outcome
        scale.check_crude(np.array(sets.arm_means(observed.centred)) @ weights, observed.offset)
        levels = weights @ np.column_stack(sets.arm_means(fit.means))
        estimate = jackknife_of_arms(
            sets.units, levels, fit.left_out[:, int(by_size)], offset, scale, sets.m - 1
        )
        if calibrated.of_clusters is not None:
            regression = calibrated.of_clusters.regressions[by_size]
            levels = regression.loadings[0] @ np.column_stack(sets.arm_means(fit.means))
            df = regression.df(np.ones((1, 1)))
            adjusted = jackknife_of_arms(
                sets.units, levels, fit.left_out[:, 2 + by_size], offset, scale, df
            )
            estimate = replace(
                adjusted, control_mean=estimate.control_mean, treated_mean=estimate.treated_mean
            )
        super().__init__(model, method, estimate, sets, calibrated.notes, weights=weights)
        self._calibrated = calibrated

        self.pair_weights = pair_weights
        self._regression = describe_family(model.family)

    @property
    def slopes(self) -> pd.Series:
        """The covariates' coefficients, on the scale of the link."""
        return pd.Series(self._calibrated.fit.slopes, self._calibrated.covariates, float, copy=True)

    def cov_pair_effects(self) -> pd.DataFrame:
        """Return the covariance of the calibrated pair effects, given the clusters.

        Returns
        -------
        DataFrame, shape (n_pairs, n_pairs)
            By the delta method from the HC0 sandwich of the regression. On a ratio scale, it is of
            the logs.
        """
        index = pair_index(self.model.trial)
        return pd.DataFrame(self._pair_contrasts()[-1].cov.dense(), index, index)

    def _reassignment(self) -> Reassignment:
        """Return what the randomization test needs."""
        calibrated = self._calibrated
        resolution = self.model.trial.outcome.resolution
        values = flipped_values(
            self._sets, calibrated.fit.means, calibrated.offset, self._method.scale
        )
        rule: Rule = "equal" if self.pair_weights == "equal" else "size"
        statistic = Statistic(self._sets, values, rule, resolution)
        if calibrated.of_clusters is not None:
            statistic = statistic.adjusted(calibrated.of_clusters.means)
        return Reassignment.of(statistic, self._method.scale, not calibrated.linear)

    def _covariate_differences(self) -> Floats:
        """Return the differences within pairs that the estimate is adjusted for."""
        second = self._calibrated.of_clusters
        return (
            super()._covariate_differences()
            if second is None
            else self._sets.difference(second.means)
        )

    def _pair_contrasts(self) -> list[PairEffects]:
        """Return the pair effects, with those of this model last."""
        trial = self.model.trial
        fit = self._calibrated.fit
        sets = self._sets
        observed = replace(
            sets, weight=trial.size if trial.population is None else trial.population
        )
        scale = self._method.scale
        offset = self._calibrated.offset
        cov = fit.of_means or EffectCovariance.independent(np.full(len(fit.means), np.nan))
        if fit.of_means is None and scale.is_ratio and trial.rows is not None:
            with silenced():
                cov = calibrate(trial, self.model.family).fit.of_means or cov
        own = PairEffects.of("calibrated", trial, sets, fit.means, offset, cov, scale)
        if not scale.is_ratio:
            refits = np.diff(fit.left_out[:, 0])[:, 0]
            se = float(np.linalg.norm(sets.units.scores(refits, own.effect.mean())))
            own = replace(own, cov=fit.covariance, mean_se=se)
        return [PairEffects.crude(trial, observed, scale), own]

    def _adjusted_for(self) -> list[str]:
        second = self._calibrated.of_clusters
        return self._calibrated.covariates + (second.names if second else [])

    def _with_own_facts(self, effect: Effect) -> Effect:
        # Older files do not name the family.
        return replace(effect, regression=self._regression or describe_family(self.model.family))

    def _wording(self, alpha: float) -> Wording:
        notes = []
        if self._record.counts_the_lost:
            notes.append(
                say(
                    "Rows that lack only the outcome are left out of the regression, and stay "
                    "among the people that predictions are averaged over."
                )
            )
        return Wording(
            "Covariate-Calibrated Matched-Pair Effect",
            f"calibrated, {SAME_WEIGHTS}",
            [("Calibrated on", ", ".join(self._calibrated.covariates) or "nothing")],
            notes,
        )
