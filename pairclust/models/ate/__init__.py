"""The design-based average treatment effect."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.columns.formula import capture
from pairclust.estimators import ate
from pairclust.estimators.ate import CovType, Estimate, MethodName
from pairclust.exceptions import DesignError, InferenceWarning, Note, RewritableError, noting, warn
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.design_method import LACKS_WITH_STRATA, design_based_method
from pairclust.fitting.families import canonical_family, describe_family, read_family
from pairclust.fitting.pair_effects import PairEffects
from pairclust.fitting.reassignment import Reassignment, reassignment_of
from pairclust.fitting.variances import check_risks, effect_of
from pairclust.methods import BaselineUse, Estimand, Method, Options, Setup
from pairclust.models.ate.terms import interaction_results
from pairclust.models.base import RowModel, Traits, for_each_arm, is_labelled
from pairclust.models.meta import PairedClusterMeta
from pairclust.porting.idioms import explaining_arrays, explaining_fit, explaining_formula
from pairclust.records import Effect
from pairclust.report.digits import number
from pairclust.report.text.words import AVERAGES_OVER
from pairclust.results.bounds import Bounds, BoundsMethod, bounds_of
from pairclust.results.calls import call_of
from pairclust.results.cautions.of_design import design_cautions
from pairclust.results.describing.slopes import slopes_frame
from pairclust.results.describing.summary import SAME_WEIGHTS, Wording
from pairclust.results.effect import RowResults
from pairclust.results.estimands import by_estimand, estimand_table
from pairclust.results.fit import Fit
from pairclust.results.sensitivity import TippingPoint, find_tipping_point, shifted_fit
from pairclust.results.wrapper import finished
from pairclust.scales import DIFFERENCE, ScaleName
from pairclust.trial import Trial
from pairclust.trial.reading import inputs
from pairclust.trial.reading.keywords import Keywords, MissingOrWeighted, with_shared_keywords
from pairclust.trial.rounds import compared
from pairclust.trial.trial import require_complete


@tagged("PairedClusterATE")
class PairedClusterATE(RowModel):
    """The average treatment effect in a matched-pair cluster-randomized trial.

    The variance comes from how much the differences within pairs vary. Most users call
    `from_formula`, and then ``fit()``.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The outcome.
    exog : array_like, shape (n,) or (n, k)
        The first column that is not constant is the treatment; the rest are covariates.
    pairs : array_like, shape (n,)
        The matched set of each row.
    learner, family, **keywords
        As in `from_formula`.

    References
    ----------
    Imai, K., King, G. and Nall, C. (2009). The essential role of pair matching in
    cluster-randomized experiments, with application to the Mexican universal health insurance
    evaluation. *Statistical Science* 24, 29-53.

    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). Estimation of regression coefficients when
    some regressors are not always observed. *Journal of the American Statistical Association* 89,
    846-866.

    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. *Survey Methodology* 28, 169-181.

    de Chaisemartin, C. and Ramirez-Cuellar, J. (2024). At what level should one cluster standard
    errors in paired and small-strata experiments? *American Economic Journal: Applied Economics*
    16, 193-212.

    Wang, X. and Hansen, B. B. (2024). Robust design-based estimation and inference for stratified
    randomized trials with varying cluster sizes. arXiv:2406.10473.

    Examples
    --------
    >>> import pairclust as pc
    >>> data = pc.datasets.simulate_trial(n_pairs=12, rng=1)
    >>> model = pc.PairedClusterATE.from_formula(
    ...     "y ~ treat + x", data, pairs="pair", clusters="cluster"
    ... )
    >>> model.fit().n_pairs
    12
    """

    _traits = Traits(keeps_lone_clusters=True, takes_strata=True, compares=True, missing="weight")

    @explaining_arrays
    @with_shared_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        pairs: Any = None,
        learner: Any = None,
        family: Any = None,
        **keywords: Any,
    ) -> None:
        self.learner, self.family = learner, family
        keys = Keywords.weighting(keywords, pairs=pairs, for_bounds=True, family=family)
        trial = inputs.from_arrays(endog, exog, keys)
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
        family: Any = None,
        missing: MissingOrWeighted = "drop",
        **keywords: Any,
    ) -> PairedClusterATE:
        """Make the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"y ~ treat + covariates"``, in patsy's language. It is run as code. The treatment may
            interact with covariates, as in ``"y ~ treat * female"``.
        learner : scikit-learn estimator, optional
            Its prediction of the outcome, for each set from the others, is one more covariate. Fix
            its ``random_state`` to repeat a result.
        family : statsmodels family, optional
            ``sm.families.Binomial()`` or ``Poisson()``. The covariates then enter through a
            logistic or a Poisson regression, whose predictions are averaged. The effect is
            marginal, on any scale.
        missing : {"drop", "raise", "weight"}
            What to do with rows that lack a value. With ``"weight"``, those that lack only the
            outcome stay, and the others are weighted for them. That assumes that loss is random
            given the arm and the covariates.
        **keywords

        Returns
        -------
        PairedClusterATE

        Raises
        ------
        DesignError
            If the data are not those of a matched-pair design.
        """
        fixed = {"pairs": pairs, "subset": subset, "for_bounds": True, "interactions": True}
        keys = Keywords.weighting(keywords | {"missing": missing}, **fixed, family=family)
        trial = inputs.from_formula(formula, data, keys, capture(eval_env, 1))
        return cls._of(trial, formula, learner=learner, family=family)

    @classmethod
    @with_shared_keywords
    def from_summary(
        cls,
        table: Any,
        *,
        pairs: Any = None,
        treatment: Any,
        mean: Any,
        size: Any,
        sd: Any = None,
        population: Any = None,
        covariates: str | list[str] | None = None,
        **keywords: Any,
    ) -> PairedClusterATE:
        """Make the model from a table with one row for each cluster.

        Parameters
        ----------
        table : DataFrame or dict
            From a publication, or from `summarize_clusters`.
        treatment : column
            The arm of each cluster.
        mean : column
            The mean outcome.
        size : column
            The number of people that the mean is taken over.
        sd : column, optional
            The standard deviation among them. Only the pairs' own standard errors, the
            meta-analysis and `bse_lower` need it. For counts of events, `from_formula` with
            ``trials=`` gives those.
        exposure : column, optional
            Each cluster's total time, where `mean` is a rate.
        covariates : str or list of str, optional
            Columns of cluster means to adjust for.
        weights : column, optional
            Each cluster's total sampling weight.
        trials, freq_weights : None
            They do not apply.
        **keywords

        Returns
        -------
        PairedClusterATE
        """
        fixed = {
            "treatment": treatment,
            "population": population,
            "count": size,
            "sd": sd,
            "for_bounds": True,
        }
        return cls._of(
            inputs.from_summary(
                table, mean, covariates, Keywords.of(keywords, pairs=pairs, **fixed)
            )
        )

    @classmethod
    def _resolve(cls, setup: Setup, options: Options) -> Method:
        return design_based_method(setup, options)

    @classmethod
    def _check_family(cls, family: Any) -> None:
        """Refuse a link whose residuals do not sum to 0 in each arm, as consistency needs."""
        if canonical_family(family) is not None:
            return
        binomial = read_family(family).high == 1
        link = type(family.link).__name__.lower()
        scale = {"identity": "difference", "log": "ratio"}.get(link)
        other = f"sm.families.{'Binomial' if binomial else 'Poisson'}()"
        raise RewritableError(
            "family= takes the binomial with the logit, Poisson with the log, or the Gaussian; "
            f"got {describe_family(family)}. With those the effect is consistent whatever the true "
            "model, and it can be had on any scale.",
            fit={"scale": scale},
            change=methodcaller("given", family=other),
        )

    def _method(self, options: Options) -> Method:
        """Where the weights for the lost rule something out, name the call without them."""
        method = super()._method(options)
        if not self.trial.has_lost:
            return method
        call = call_of(self, method.options).given("missing")
        remedy = f" For the fit of those who have the outcome, write: {call}"
        own = {
            k: why + remedy
            for k, why in method.lacks.items()
            if why not in LACKS_WITH_STRATA.values()
        }
        return replace(method, lacks={**method.lacks, **own})

    @explaining_fit
    @for_each_arm
    def fit(
        self,
        estimand: Estimand | None = None,
        method: MethodName | None = None,
        cov_type: CovType | None = None,
        scale: ScaleName | None = None,
        use_t: bool = True,
        baseline: BaselineUse | None = None,
    ) -> Any:
        """Estimate the effect.

        Parameters
        ----------
        estimand : {"SATE", "CATE", "UATE", "PATE", "cluster"}, optional
            Whose effect it is. The default is the effect on the average person, and
            ``"cluster"`` gives that on the average cluster. The acronyms say which people are
            meant: those in the sample (SATE); everyone in the trial's clusters (CATE, which is
            not a conditional effect); people like those sampled, in clusters like these (UATE,
            the default); or everyone in such clusters (PATE, the default with population sizes).
        method : str, optional
            The default, ``"aipw"``, weights clusters by the inverse chance of their arm, estimates
            any covariates' coefficients from the people, and uses the jackknife. ``"regression"``
            is the coefficient that a paper with a dummy for each set prints: by least squares, or
            for a ratio by Poisson and for an odds ratio by logistic regression. ``"mixed"`` is the
            coefficient of MixedLM with a random intercept for each cluster, with our standard
            error. The other estimators need pairs, and estimate the covariates' coefficients from
            them. ``"arithmetic"``, that of Imai, King and Nall, weights the pair differences by the
            sum of the cluster sizes, and ``"harmonic"`` by their harmonic mean. ``"hajek"`` and
            ``"horvitz-thompson"`` weight clusters by the inverse chance of their arm.
        cov_type : {"design", "jackknife", "CR2", "donner-klar"}, optional
            For those other estimators; it never chooses one. Hajek has the jackknife. The rest have
            ``"design"``, and with covariates ``"CR2"`` or for Horvitz-Thompson the jackknife.
        scale : {"difference", "ratio", "odds_ratio"}, optional
            How the two arm means are contrasted. A ratio is held as its log. The default is the
            difference, or with a family the scale of its link.
        use_t : bool
            Use the t distribution and not the normal.
        baseline : {"ancova", "change", "none"}, optional
            With ``time=``: adjust for each cluster's baseline mean (the default), subtract it, or
            leave it aside.

        Returns
        -------
        ATEResults
            With interactions, InteractionResults.
        """
        options = {
            "estimand": estimand,
            "method": method,
            "cov_type": cov_type,
            "scale": scale,
            "use_t": use_t,
            "baseline": baseline,
        }
        resolved = self._method(options)
        if self.trial.moderators:
            return finished(interaction_results(self, resolved, self._all_arms))
        with noting() as notes:
            design = DesignBasedFit.of(
                self.trial, resolved, self.learner, self.family, self._all_arms
            )
        check_risks(design, self.trial)
        estimate = effect_of(design, self.trial)
        result = ATEResults(self, design, estimate, notes)
        return finished(result, design_cautions(Fit(result)))


def model_of_assignment(trial: Trial, complier_model: RowModel) -> PairedClusterATE:
    """Make the model of the effect of assignment that lies behind a complier effect."""
    names = replace(trial.names, take_up=None, take_up_parameter=None, take_up_labels=None)
    model = PairedClusterATE._of(
        replace(trial, names=names, take_up=None), learner=complier_model.learner
    )
    model.data.labelled = complier_model.data.labelled
    return model


@tagged("ATEResults")
class ATEResults(RowResults):
    """The fitted average treatment effect."""

    _meta_model = PairedClusterMeta

    def __init__(
        self, model: RowModel, design: DesignBasedFit, estimate: Estimate, notes: list[Note]
    ) -> None:
        adjustment, weights = design.adjustment, design.set_weights
        super().__init__(model, design.method, estimate, design.sets, notes, adjustment, weights)

    @property
    def slopes(self) -> pd.Series:
        """The covariates' coefficients in the default fit; see `slopes_frame`."""
        return self.slopes_frame()["estimate"].rename(None)

    def slopes_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the covariates' coefficients, with their errors from the jackknife's refits.

        They are those of least squares with an intercept for each set, on the scale of the outcome.
        They are associations, and not effects.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            By covariate, the columns of `summary_frame`.
        """
        return slopes_frame(self._design, alpha, self.use_t)

    def sensitivity(self, treated: float = 0, control: float = 0) -> ATEResults:
        """Fit again, with each missing outcome at its cluster's observed mean plus a shift.

        Everyone who has a row then counts in the weights, so that even with no shift the estimate
        can differ a little from the fit's. A cluster with no outcome at all is left out, with a
        warning.

        With ``missing="weight"``, each lies that far above its prediction instead. No shift then
        gives the fit itself.

        Parameters
        ----------
        treated, control : float
            What the missing outcomes of each arm lie above the observed ones, in the outcome's
            units.

        Returns
        -------
        ATEResults
        """
        return shifted_fit(Fit(self), treated, control)

    def tipping_point(self, alpha: float = 0.05) -> TippingPoint:
        """Find the shifts of `sensitivity` at which significance, or the sign, changes.

        Parameters
        ----------
        alpha : float
            The level of the test.

        Returns
        -------
        TippingPoint
            It prints, and has ``treated``, ``control``, ``frame`` and ``plot()``.
        """
        return find_tipping_point(Fit(self), alpha)

    def bounds(self, method: BoundsMethod, limits: tuple[float, float] | None = None) -> Bounds:
        """Bound the effect, whatever the missing outcomes are.

        Everyone who has a row counts, also in a cluster with no outcome at all. The fit's estimand
        and covariates are kept. Lee's bounds compare whole arms, as the default fit does, with the
        jackknife.

        Parameters
        ----------
        method : {"manski", "lee"}
            Fill in the worst and the best value; or trim the arm that responded more, which assumes
            that treatment moves response only one way.
        limits : (float, float), optional
            For ``"manski"``, the range of the outcome; 0 and 1 if it is binary.

        Returns
        -------
        Bounds
            With ``lower``, ``upper`` and ``conf_int()``. It prints its assumption.

        References
        ----------
        Lee, D. S. (2009). Training, wages, and sample selection: estimating sharp bounds on
        treatment effects. *Review of Economic Studies* 76, 1071-1102.

        Manski, C. F. (1990). Nonparametric bounds on treatment effects. *American Economic Review*
        80, 319-323.

        Imbens, G. W. and Manski, C. F. (2004). Confidence intervals for partially identified
        parameters. *Econometrica* 72, 1845-1857.
        """
        return bounds_of(Fit(self), method, limits)

    def _reassignment(self) -> Reassignment:
        """Return what the randomization test needs."""
        return reassignment_of(self._design, self.model.trial)

    def _pair_contrasts(self) -> list[PairEffects]:
        """Return the pair effects, with those of this model last."""
        (crude,) = super()._pair_contrasts()
        trial = self.model.trial
        if self._method.baseline != "change":
            return [crude]
        change = PairEffects.crude(
            replace(trial, outcome=compared(trial, "change")), self._sets, DIFFERENCE
        )
        return [replace(change, kind="change", control=crude.control, treated=crude.treated)]

    def estimands(self, alpha: float = 0.05) -> pd.DataFrame:
        """Refit under every estimand that the data allow.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            By estimand: ``estimate``, ``se``, ``lower``, ``upper``, ``pvalue``, whether the
            standard error is only an upper bound, and whom the effect is averaged over. CATE
            (the cluster average effect) and PATE need population sizes.
        """
        fits = by_estimand(Fit(self))
        return estimand_table(fits, alpha).assign(averages_over=[AVERAGES_OVER[n] for n in fits])

    @property
    def relative_efficiency(self) -> float:
        """The variance that an unmatched design would have had, over this design's.

        This is the ratio of section 5.2 of Imai, King and Nall, without covariates, of each arm's
        terms in Hajek's estimator about that arm's mean. With ``method="arithmetic"`` it is their
        own ratio, which compares weighted totals. With unequal clusters that grows with the level
        of the outcome, and then warns.
        """
        self._method.require("pair_effects", "relative_efficiency")
        outcome = compared(self.model.trial, self._method.baseline)
        require_complete(self.model.trial, "relative_efficiency")
        published = self.method == "arithmetic"
        if published:
            ratio = ate.relative_efficiency(self._sets, outcome.centred, outcome.offset)
        else:
            ratio = ate.efficiency_of_hajek(self._sets, outcome.centred)
        if not np.isfinite(ratio):
            warn(
                "The pair effects do not vary, so the relative efficiency is undefined.",
                InferenceWarning,
            )
        elif published and not np.allclose(
            weights := self._sets.pair_weights(), weights[0], atol=0
        ):
            warn(
                "The pairs differ in size, so this ratio depends on the level of the outcome: a "
                "constant added to it changes the ratio. It can far exceed the gain over a "
                "difference in means. That of the default fit has no such fault.",
                InferenceWarning,
            )
        return ratio

    @property
    def bse_lower(self) -> Floats:
        """The lower bound on the standard error of the CATE (the cluster average effect)."""
        trial = self.model.trial

        if trial.population is None or not self._method.by_population:
            raise DesignError(
                "bse_lower bounds the standard error of the CATE (the cluster average effect). "
                "Pass population= and fit with estimand='CATE'."
            )
        plain = self.method == "arithmetic" and not self._method.scale.is_ratio
        if not plain or self._adjusted_for() or trial.names.time:
            raise DesignError(
                "bse_lower is that of Imai, King and Nall. It needs fit('CATE', "
                "method='arithmetic'), and no covariates or rounds."
            )
        if np.isnan(trial.outcome.variance).all():
            raise DesignError("bse_lower needs the spread inside clusters: several rows, or sd=.")
        sampled = trial.count / trial.population
        return np.sqrt([ate.lower_bound_variance(self._sets, trial.outcome.variance, sampled)])

    def _with_own_facts(self, effect: Effect) -> Effect:
        if effect.weights_for_loss:
            effect = replace(effect, largest_weight=self._design.adjustment.weight_for_loss)
        if self.estimand == "CATE":
            with suppress(DesignError):
                return replace(effect, se_lower=float(self.bse_lower[0]))
        return effect

    def _wording(self, alpha: float) -> Wording:
        facts = []
        if (standardized := self._design.adjustment.standardized_levels) is not None:
            control, treated = map(number, standardized)
            of = "changes" if self._method.baseline == "change" else "levels"
            facts.append(("Standardized", f"the effect contrasts the {of} {treated} and {control}"))
        levels = "of those who have the outcome" if self.model.trial.has_lost else SAME_WEIGHTS
        return Wording("Matched-Pair Average Treatment Effect", levels, facts)
