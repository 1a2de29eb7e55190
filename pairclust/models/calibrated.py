"""Pair effects calibrated to the covariates of the whole pair."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust._typing import Floats, Seed
from pairclust.columns.formula import capture
from pairclust.estimators.assignments import Statistic
from pairclust.estimators.ate import Estimate, Scale, on_scale
from pairclust.estimators.calibration import jackknife_scores
from pairclust.estimators.sets import Sets
from pairclust.exceptions import about, show
from pairclust.report.summary import Report
from pairclust.results import cautions, compare
from pairclust.results.calibration import Calibrated, calibrate
from pairclust.results.effect import RowModel, RowResults, is_labelled, shared_keywords
from pairclust.results.families import describe_family, pack_family, read_family, unpack_family
from pairclust.results.followups import Covariance, PairEffectResults
from pairclust.results.parts import Flips
from pairclust.trial import Trial, inputs
from pairclust.trial.read import Keywords

PairWeights = Literal["equal", "size"]
MissingOutcomes = Literal["drop", "raise", "standardize"]


def _keywords(pairs: Any, missing: MissingOutcomes, given: dict[str, Any]) -> Keywords:
    check_option("missing", missing, MissingOutcomes)
    if missing == "standardize":
        return shared_keywords(pairs, given, unobserved="rows")
    return shared_keywords(pairs, given, missing=missing)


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
    family, missing, **keywords
        As in `from_formula`.
    """

    family: Any
    _calibrated: Calibrated | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        pairs: Any,
        family: Any = None,
        missing: MissingOutcomes = "drop",
        **keywords: Any,
    ) -> None:
        self.family = family
        trial = inputs.from_arrays(endog, exog, _keywords(pairs, missing, keywords))
        self._take(trial, is_labelled(endog, exog))

    def _take(self, trial: Trial, labelled: bool = True) -> None:
        super()._take(trial, labelled)
        read_family(self.family)

    def _to_saved(self) -> dict[str, Any]:
        return self.__dict__ | {"family": pack_family(self.family)}

    def _from_saved(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, family=unpack_family(state["family"]))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        pairs: Any,
        family: Any = None,
        missing: MissingOutcomes = "drop",
        eval_env: Any = None,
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
        data, subset, pairs, eval_env, **keywords
            As in `PairedClusterATE.from_formula`. With ``population``, each cluster counts by
            its population in the average over its pair.

        Returns
        -------
        CalibratedPairedCluster
        """
        keys = _keywords(pairs, missing, keywords | {"subset": subset})
        trial = inputs.from_formula(formula, data, keys, capture(eval_env, 1))
        return cls._of(trial, formula, family=family)

    def fit(
        self, pair_weights: PairWeights = "equal", scale: Scale = "difference", use_t: bool = True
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

        Returns
        -------
        CalibratedResults
        """
        check_option("pair_weights", pair_weights, PairWeights)
        check_option("scale", scale, Scale)
        if self._calibrated is None:
            self._calibrated = calibrate(self.trial, self.family)
        return CalibratedResults(self, self._calibrated, pair_weights, scale, use_t)._wrapped()


@tagged("CalibratedResults")
class CalibratedResults(PairEffectResults):
    """The fitted calibrated effect.

    `control_mean`, `treated_mean` and `pair_effects` are calibrated; `pair_effects` has the
    crude values beside them, in the columns that start with ``crude_``.

    Attributes
    ----------
    pair_weights : str
        The option of the fit.
    """

    cov_type = "jackknife"

    def __init__(
        self,
        model: CalibratedPairedCluster,
        calibrated: Calibrated,
        pair_weights: PairWeights,
        scale: Scale,
        use_t: bool,
    ) -> None:
        sets, fit, offset = calibrated.sets, calibrated.fit, calibrated.offset
        by_size = pair_weights == "size"
        weights = sets.pair_weights() if by_size else np.full(sets.m, 1 / sets.m)
        control, treated = (float(weights @ arm) for arm in sets.arm_means(fit.means))
        effect, *slopes = on_scale(control + offset, treated + offset, scale)
        arms = fit.left_out[:, int(by_size)]
        left_out = arms[:, 1] - arms[:, 0]
        if scale == "difference":
            effect = treated - control
        else:
            for k, label in enumerate(model.trial.roster.pair_labels):
                with about(f"In the jackknife, without pair {show(label)}"):
                    left_out[k] = on_scale(arms[k, 0] + offset, arms[k, 1] + offset, scale)[0]
        scores = jackknife_scores(left_out)
        # The jackknife multiplies the rounding of the refits by the number of pairs.
        gain = sets.m * max(slopes)
        estimate = Estimate(effect, scores, sets.m - 1, control + offset, treated + offset, gain)
        notes = list(calibrated.notes)
        if by_size:
            notes += cautions.uneven_sizes(sets, fit.means, "pair_weights='equal'")
        super().__init__(model, estimate, sets, weights, scale, use_t, notes)
        self._calibrated = calibrated
        self._by_population = model.trial.population is not None
        self.pair_weights = pair_weights

    @property
    def slopes(self) -> pd.Series:
        """The covariates' coefficients, on the scale of the link."""
        return pd.Series(self._calibrated.fit.slopes, self._calibrated.covariates, float, copy=True)

    def cov_pair_effects(self) -> pd.DataFrame:
        """Return the covariance of the calibrated pair effects, given the clusters.

        Returns
        -------
        DataFrame, shape (n_pairs, n_pairs)
            By the delta method from the HC0 sandwich of the regression.
        """
        index = self._pair_index
        return pd.DataFrame(self._calibrated.fit.covariance.dense(), index, index)

    def _refit(self, trial: Trial) -> RowResults:
        model = CalibratedPairedCluster._of(trial, family=self.model.family)
        return model.fit(self.pair_weights, self.effect_scale, self.use_t)

    def _flips(self) -> Flips:
        values = np.column_stack([self._calibrated.fit.means, self._sets.treated])
        statistic = Statistic(self._sets, values, self._weights, self._trial.outcome.resolution)
        return Flips(statistic, self.effect_scale != "difference", not self._calibrated.linear)

    def _crude_sets(self) -> Sets:
        trial = self._trial
        return replace(
            self._sets, weight=trial.size if trial.population is None else trial.population
        )

    def _pair_columns(self) -> dict[str, Floats]:
        fit, outcome = self._calibrated.fit, self._trial.outcome
        columns = self._contrasts(
            replace(outcome, centred=fit.means, offset=self._calibrated.offset)
        )
        columns |= {"se": np.sqrt(fit.covariance.variances()), "weight": self._weights}
        crude = self._contrasts(outcome, self._crude_sets())
        return columns | {f"crude_{name}": values for name, values in crude.items()}

    def _forest_series(self) -> dict[str, str]:
        return {"crude": "crude_", "calibrated": ""}

    def _analysed_effects(self) -> tuple[Floats, Floats]:
        return self._sets.difference(self._calibrated.fit.means), np.empty((self.n_pairs, 0))

    def _meta_input(self, covariance: Covariance) -> tuple[str, Floats, Floats, list[str]]:
        cov = self._calibrated.fit.covariance
        added, notes = self._variance_repair(cov.variances())
        cov = replace(cov, diagonal=cov.diagonal + added)
        matrix = cov.dense() if covariance == "full" else cov.variances()
        return "calibrated", self._analysed_effects()[0], matrix, notes

    def _comparison(self, alpha: float, rng: Seed) -> dict[Any, dict[str, Any]]:
        fit = self._calibrated.fit
        se = float(np.linalg.norm(jackknife_scores(np.diff(fit.left_out[:, 0])[:, 0])))
        own = {"design": compare.result_row(self, alpha)} if self.pair_weights == "size" else {}
        blocks = {
            "crude": self._block(self._trial.outcome.centred, None, "crude", alpha, rng),
            "calibrated": own | self._block(fit.means, se, "calibrated", alpha, rng),
        }
        return {(kind, name): row for kind, rows in blocks.items() for name, row in rows.items()}

    def _report(self, alpha: float) -> Report:
        if self.pair_weights == "equal":
            estimand = "pair average, the effect on a pair's people with each pair counting once"
        else:
            people = "population" if self._by_population else "sample"
            estimand = f"person average, the effect with pairs weighted by their {people} size"
        method = [
            ("Estimator", "calibrated pair differences"),
            ("Model", describe_family(self.model.family)),
            ("Variance", "jackknife over pairs"),
        ]
        wide = [("Calibrated on", ", ".join(self._calibrated.covariates) or "nothing")]
        report = self._trial_report(
            "Covariate-Calibrated Matched-Pair Effect", estimand, method, alpha, wide
        )
        if self._trial.unobserved == "rows":
            report.notes.append(
                "Rows that lack only the outcome are left out of the regression, and stay among "
                "the people that predictions are averaged over."
            )
        return report
