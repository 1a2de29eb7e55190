"""The design-based average treatment effect."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust._typing import Floats, Seed
from pairclust.columns.formula import capture
from pairclust.estimators import ate
from pairclust.estimators.ate import CovType, Estimate, Method, Scale
from pairclust.exceptions import DesignError, InferenceWarning, warn
from pairclust.report.summary import Report, number
from pairclust.results import compare
from pairclust.results.effect import RowResults, is_labelled, shared_keywords
from pairclust.results.followups import PairEffectResults
from pairclust.results.parts import Flips
from pairclust.results.weighting import AVERAGES_OVER, DesignBasedModel, Estimand, Weighting
from pairclust.trial import Trial, inputs
from pairclust.trial.read import Keywords, Missing
from pairclust.trial.trial import Incomplete


@tagged("PairedClusterATE")
class PairedClusterATE(DesignBasedModel):
    """The average treatment effect in a matched-pair cluster-randomized trial.

    The estimate is a weighted mean of the differences within pairs, and its variance comes from
    how those differences vary (Imai, King and Nall 2009). Most users call `from_formula`.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The outcome.
    exog : array_like, shape (n,) or (n, k)
        The first column that is not constant is the treatment; the rest are covariates.
    pairs : array_like, shape (n,)
        The matched set of each row.
    **keywords
        ``clusters``, ``population``, ``weights`` and the others of `from_formula`.

    Examples
    --------
    >>> import pairclust as pc
    >>> data = pc.datasets.simulate_trial(n_pairs=12, rng=1)
    >>> pc.PairedClusterATE.from_formula("y ~ treat", data, pairs="pair").fit().df_resid
    11
    """

    def __init__(self, endog: Any, exog: Any, *, pairs: Any, **keywords: Any) -> None:
        trial = inputs.from_arrays(endog, exog, shared_keywords(pairs, keywords))
        self._take(trial, is_labelled(endog, exog))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        pairs: Any,
        clusters: Any = None,
        groups: Any = None,
        population: Any = None,
        weights: Any = None,
        treatment: Any = None,
        missing: Missing = "drop",
        incomplete: Incomplete = "drop",
        eval_env: Any = None,
        control: Any = None,
    ) -> "PairedClusterATE":
        """Make the model from a formula and a frame.

        A column is given as a name, a Series (aligned by index) or an array.

        Parameters
        ----------
        formula : str
            ``"y ~ treat + covariates"``, in patsy's language. It is run as code.
        data : DataFrame or dict
            One row for each person; pandas or polars. It is never changed.
        subset : array_like, optional
            A boolean mask, or labels of the index.
        pairs : column
            The matched set, of 2 to 12 clusters.
        clusters, groups : column, optional
            The unit of assignment, under either name. Without it, each arm of a pair is one
            cluster.
        population : column, optional
            The number of people in the whole cluster.
        weights : column, optional
            The sampling weight of the row.
        treatment : column, optional
            Which term is the treatment. By default the first, or else the only one that can be.
        missing : {"drop", "raise"}
            What to do with rows that lack a value.
        incomplete : {"drop", "raise"}
            What to do with a pair that lost a cluster. Dropping it warns.
        eval_env : int or patsy.EvalEnvironment, optional
            Where other names in the formula are looked up, as in statsmodels.

        Returns
        -------
        PairedClusterATE

        Raises
        ------
        DesignError
            If the data are not those of a matched-pair design.
        """
        keys = Keywords(
            pairs,
            clusters,
            groups,
            population,
            weights,
            treatment,
            subset,
            missing,
            incomplete,
            control,
        )
        return cls._of(inputs.from_formula(formula, data, keys, capture(eval_env, 1)), formula)

    @classmethod
    def from_summary(
        cls,
        table: Any,
        *,
        pairs: Any,
        treatment: Any,
        mean: Any,
        size: Any,
        sd: Any = None,
        population: Any = None,
        **keywords: Any,
    ) -> "PairedClusterATE":
        """Make the model from a table with one row for each cluster.

        Parameters
        ----------
        table : DataFrame or dict
            From a publication, or from `summarize_clusters`.
        pairs, treatment : column
            The matched set and the arm of each cluster.
        mean, size : column
            The mean outcome, and the number of people that it is taken over.
        sd : column, optional
            The standard deviation among them. Only the pairs' own standard errors, the
            meta-analysis and `bse_lower` need it.
        population : column, optional
            The number of people in the whole cluster.
        **keywords
            ``clusters`` (labels for messages), ``weights`` (each cluster's total sampling
            weight), ``subset``, ``missing`` and ``incomplete``.

        Returns
        -------
        PairedClusterATE
        """
        fixed = {"treatment": treatment, "population": population, "count": size, "sd": sd}
        return cls._of(inputs.from_summary(table, mean, shared_keywords(pairs, keywords, **fixed)))

    def fit(
        self,
        estimand: Estimand | None = None,
        method: Method = "arithmetic",
        cov_type: CovType | None = None,
        scale: Scale = "difference",
        use_t: bool = True,
    ) -> "ATEResults":
        """Estimate the effect.

        Parameters
        ----------
        estimand : {"SATE", "CATE", "UATE", "PATE", "cluster"}, optional
            Whom the effect is averaged over: the sample; everyone in the trial's clusters (CATE
            is the cluster average effect, not a conditional one); the people who would be
            sampled in the population of clusters; everyone in that population; or clusters. The
            default is PATE with population sizes, and else UATE.
        method : {"arithmetic", "harmonic", "horvitz-thompson", "hajek"}
            Weight pair differences by the sum of the cluster sizes or by their harmonic mean,
            or weight clusters by the inverse chance of their arm.
        cov_type : {"design", "CR2", "donner-klar"}, optional
            The default is ``"design"`` without covariates, and ``"CR2"`` with them.
        scale : {"difference", "ratio", "odds_ratio"}
            How the two arm means are contrasted. A ratio is held as its log.
        use_t : bool
            Use the t distribution and not the normal.

        Returns
        -------
        ATEResults
        """
        check_option("scale", scale, Scale)
        weighting = self._weighting(estimand, method, cov_type)
        estimate = weighting.estimate(self.trial.outcome, scale)
        return ATEResults(self, estimate, weighting, scale, use_t)._wrapped()


def estimand_table(fits: dict[Estimand, Any], alpha: float) -> pd.DataFrame:
    """Tabulate fits by estimand."""
    table = pd.concat([fit.summary_frame(alpha) for fit in fits.values()])
    table.index = pd.Index(list(fits), name="estimand")
    table = table[["estimate", "se", "lower", "upper", "pvalue"]]
    return table.assign(se_is_bound=[fit._weighting.bounded for fit in fits.values()])


@tagged("ATEResults")
class ATEResults(PairEffectResults):
    """The fitted average treatment effect.

    Attributes
    ----------
    estimand, method, cov_type : str
        The options of the fit.
    """

    def __init__(
        self,
        model: PairedClusterATE,
        estimate: Estimate,
        weighting: Weighting,
        scale: Scale,
        use_t: bool,
    ) -> None:
        notes = weighting.notes + weighting.cautions(model.trial.outcome, scale != "difference")
        super().__init__(model, estimate, weighting.sets, weighting.weights, scale, use_t, notes)
        self._weighting = weighting
        self._by_population = weighting.estimand in ("CATE", "PATE")
        self.estimand, self.method = weighting.estimand, weighting.method
        self.cov_type = weighting.cov_type

    def _fit(self, model: PairedClusterATE, estimand: Estimand) -> Any:
        return model.fit(
            estimand, self.method, self._weighting.asked, self.effect_scale, self.use_t
        )

    def _refit(self, trial: Trial) -> RowResults:
        return self._fit(PairedClusterATE._of(trial), self.estimand)

    def _flips(self) -> Flips:
        statistic = self._weighting.statistic(self._trial.outcome, 1.0 * self._sets.treated)
        return Flips(statistic, ratio=self.effect_scale != "difference")

    def _analysed_effects(self) -> tuple[Floats, Floats]:
        gaps = self._sets.difference(self._weighting.covariates)
        return self._sets.difference(self._trial.outcome.centred), gaps

    def _comparison(self, alpha: float, rng: Seed) -> dict[Any, dict[str, Any]]:
        crude = self._block(self._trial.outcome.centred, None, "crude", alpha, rng)
        return {"design": compare.result_row(self, alpha)} | crude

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
        fits = {name: self._fit(self.model, name) for name in self.model._estimands()}
        return estimand_table(fits, alpha).assign(averages_over=[AVERAGES_OVER[n] for n in fits])

    @property
    def relative_efficiency(self) -> float:
        """The variance that an unmatched design would have had, over this design's.

        This is the ratio of section 5.2 of Imai, King and Nall, without covariates. Their
        unmatched estimator compares weighted totals, so with unequal clusters the ratio grows
        with the level of the outcome, and can far exceed the gain over a difference in means.
        """
        outcome = self._trial.outcome
        ratio = ate.relative_efficiency(self._sets, outcome.centred, outcome.offset)
        if not np.isfinite(ratio):
            warn("The pair effects do not vary: no relative efficiency.", InferenceWarning)
        return ratio

    @property
    def bse_lower(self) -> Floats:
        """The lower bound on the standard error of the CATE (the cluster average effect)."""
        trial, weighting = self._trial, self._weighting
        if trial.population is None or not self._by_population:
            raise DesignError(
                "bse_lower bounds the standard error of the CATE (the cluster average effect). "
                "Pass population= and fit with estimand='CATE'."
            )
        plain = self.method == "arithmetic" and self.effect_scale == "difference"
        if not plain or weighting.covariate_names:
            raise DesignError("bse_lower needs the default method and scale, and no covariates.")
        if np.isnan(trial.outcome.variance).all():
            raise DesignError("bse_lower needs the spread inside clusters: several rows, or sd=.")
        sampled = trial.count / trial.population
        return np.sqrt([ate.lower_bound_variance(self._sets, trial.outcome.variance, sampled)])

    def _report(self, alpha: float) -> Report:
        estimand, method, wide, notes = self._weighting.describe("the effect")
        if self.estimand == "CATE":
            with suppress(DesignError):
                notes[0] += f" Its lower bound is {number(float(self.bse_lower[0]))}."
        title = "Matched-Pair Average Treatment Effect"
        report = self._trial_report(title, estimand, method, alpha, wide)
        report.notes = notes
        return report
