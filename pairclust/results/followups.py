"""The analyses that follow a fit: reassignment, subgroups, moderators and meta-analysis."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust._typing import Floats, Seed
from pairclust.columns.formula import capture
from pairclust.estimators.assignments import Statistic
from pairclust.estimators.randomization import Alternative
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, about, named, noting, silenced, warn
from pairclust.models.meta import MetaMethod, MetaResults, PairedClusterMeta
from pairclust.report import plots
from pairclust.results import compare, moderators
from pairclust.results.cautions import dependence_r2
from pairclust.results.effect import RowResults
from pairclust.results.joint import JointResults
from pairclust.results.parts import Flips
from pairclust.results.randomization import RandomizationTest, randomization_test
from pairclust.trial import Trial
from pairclust.trial.moderators import pair_matrix
from pairclust.trial.subgroups import split

Covariance = Literal["full", "diagonal"]


@tagged("RandomizedResults")
class RandomizedResults(RowResults):
    """A result whose statistic is a weighted mean of pair differences."""

    _by_population: bool

    def _refit(self, trial: Trial) -> RowResults:
        """Fit the same model, with the same options, to another trial."""
        raise NotImplementedError

    def _flips(self) -> Flips:
        raise NotImplementedError

    def randomization_test(
        self,
        null: float = 0,
        alternative: Alternative = "two-sided",
        exact: bool | None = None,
        n_draws: int = 100_000,
        rng: Seed = None,
    ) -> RandomizationTest:
        """Test a constant effect by reassigning the treatment within pairs.

        Parameters
        ----------
        null : float
            The effect on every person under the null hypothesis.
        alternative : {"two-sided", "greater", "less"}
            The direction of the test.
        exact : bool, optional
            By default, up to 2^40 assignments (40 pairs) are counted; at most 2^46 can be.
        n_draws : int
            Draws of a Monte Carlo test.
        rng : int or numpy.random.Generator, optional
            The seed of a Monte Carlo test.

        Returns
        -------
        RandomizationTest
            With ``pvalue``, ``exact``, ``conf_int()``, ``conf_set()`` and ``plot()``.
        """
        return randomization_test(self._flips(), null, alternative, exact, n_draws, rng)

    def subgroups(self, by: Any, *, population: Any = None, data: Any = None) -> JointResults:
        """Refit in each subgroup, and stack the fits so that they can be compared.

        Parameters
        ----------
        by : str, list of str, Series or array_like
            A baseline variable of the row, the cluster or the pair, with at most 50 levels.
        population : str, Series or array_like, optional
            For each row, the population of its subgroup in its cluster. Needed where the fit is
            weighted by population and `by` varies within clusters.
        data : DataFrame, optional
            The frame that the model was made from, if names cannot be looked up otherwise: after
            loading, or for a column added since.

        Returns
        -------
        JointResults
            One effect for each level, named ``by[level]``, and ``test_homogeneity()``.
        """
        with noting() as notes:
            name, trials = split(self._trial, by, population, data, self._by_population)
        notes, parts = [*self._trial.notes, *notes], []
        for label, trial in trials:
            with about(f"Subgroup {label}"):
                fit = self._refit(trial)
            label = label if label[:1].isalpha() else f"effect:{label}"
            parts.append(replace(fit._parts()[0], name=label))
            notes += [f"Subgroup {label}: {note}" for note in fit.notes]
        facts = [("Subgroups", name), ("Each fit", self._in_brief())]
        nobs = sum(part.nobs for part in parts)
        return JointResults(parts, self.use_t, notes, "Subgroup Effects", facts, nobs)._wrapped()


@tagged("PairEffectResults")
class PairEffectResults(RandomizedResults):
    """A result whose pair effects can be pooled in other ways."""

    def _analysed_effects(self) -> tuple[Floats, Floats]:
        """Return the pair effects, and the columns that a regression of them adjusts for."""
        raise NotImplementedError

    def _meta_input(self, covariance: Covariance) -> tuple[str, Floats, Floats, list[str]]:
        """Return the kind of the effects, the effects, their covariance, and notes."""
        return "crude", *self._crude_input()

    def _crude_sets(self) -> Sets:
        return self._sets

    def _crude_input(self) -> tuple[Floats, Floats, list[str]]:
        crude = self._contrasts(self._trial.outcome, self._crude_sets())
        added, notes = self._variance_repair(crude["se"] ** 2)
        return crude["effect"], crude["se"] ** 2 + added, notes

    def _variance_repair(self, variances: Floats) -> tuple[Floats, list[str]]:
        """Refuse pairs without a variance, or return what a binary outcome adds to them."""
        trial, sets = self._trial, self._crude_sets()
        outcome, labels = trial.outcome, trial.roster.pair_labels
        unknown = np.isnan(outcome.variance)
        if unknown.any():
            raise DesignError(
                f"A meta-analysis needs each pair's variance, which is unknown in "
                f"{trial.roster.describe(unknown)}: a cluster needs two rows, or an sd."
            )
        zero = np.sqrt(variances) <= outcome.resolution
        if not zero.any():
            return np.zeros(sets.m), []
        if not outcome.binary:
            raise DesignError(
                f"The variance of the effect is zero in {named('pair', labels[zero])}: the outcome "
                "does not vary inside their clusters, and they would get infinite weight."
            )
        risk = (outcome.mean * trial.count + 0.5) / (trial.count + 1)
        note = warn(
            f"The outcome does not vary inside the clusters of {named('pair', labels[zero])}. As "
            "a continuity correction, their variances use p = (events + 0.5) / (n + 1)."
        )
        return zero * sets.difference_variance(risk * (1 - risk) / trial.count), [note]

    def _require_difference(self, what: str) -> None:
        if self.effect_scale != "difference":
            raise ValueError(f"{what} works on pair differences. Fit with scale='difference'.")

    def _meta_model(
        self, kind: str, effects: Floats, cov: Floats, notes: list[str], exog: Any = None
    ) -> PairedClusterMeta:
        trial = self._trial
        model = PairedClusterMeta(
            pd.Series(effects, self._pair_index, name=self.model.endog_names), cov, exog
        )
        if exog is None:
            model.data.xnames = list(self.model.exog_names)
        model.trial, model.kind, model.notes = trial, kind, [*trial.notes, *model.notes, *notes]
        return model

    def meta_analysis(
        self,
        method: MetaMethod = "ml",
        knapp_hartung: bool = False,
        covariance: Covariance = "full",
        *,
        moderators: str | None = None,
        data: Any = None,
    ) -> MetaResults:
        """Pool the pair effects in the two-level model of Thompson, Pyke and Hardy.

        Parameters
        ----------
        method : {"ml", "reml", "dl", "fixed", "bayes"}
            How the between-pair variance is handled; see `PairedClusterMeta.fit`.
        knapp_hartung : bool
            Rescale the standard error by the residuals, and use t.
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
        self._require_difference("meta_analysis()")
        exog = None
        if moderators is not None:
            names, design = pair_matrix(self._trial, moderators, data, capture(None, 1))
            exog = pd.DataFrame(design, self._pair_index, names)
        kind, effects, cov, notes = self._meta_input(covariance)
        if kind == "crude" and self._trial.covariates:
            notes.append(
                "The pair effects are not adjusted for the covariates of the formula; "
                "CalibratedPairedCluster adjusts them."
            )
        return self._meta_model(kind, effects, cov, notes, exog).fit(method, knapp_hartung)

    def moderators(self, formula: str, *, data: Any = None, eval_env: Any = None) -> JointResults:
        """Regress the pair effects on properties of the pairs.

        The pairs keep their weights, and the fit's adjustment for covariates stays in.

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
        self._require_difference("moderators()")
        names, design = pair_matrix(self._trial, formula, data, capture(eval_env, 1))
        effects, controls = self._analysed_effects()
        return moderators.regress(self, effects, names, design, controls)._wrapped()

    def _block(
        self, values: Floats, se: float | None, kind: str, alpha: float, rng: Seed
    ) -> compare.Rows:
        """Compare the ways of pooling one set of cluster means; `se` is that of their mean."""
        sets = self._crude_sets() if kind == "crude" else self._sets
        both = np.column_stack([values, sets.treated])
        equal = Statistic(sets, both, np.full(sets.m, 1 / sets.m), self._trial.outcome.resolution)
        rows = compare.mean_rows(sets.difference(values), se, equal, self.use_t, alpha, rng)
        try:
            pieces = self._crude_input() if kind == "crude" else self._meta_input("full")[1:]
            return rows | compare.two_level_rows(self._meta_model(kind, *pieces), alpha, rng)
        except DesignError as error:
            return rows | compare.unavailable(error)

    def _comparison(self, alpha: float, rng: Seed) -> dict[Any, dict[str, Any]]:
        raise NotImplementedError

    def compare(self, mixedlm: bool = False, alpha: float = 0.05, rng: Seed = 0) -> pd.DataFrame:
        """Set this fit beside the plain mean of the pair effects and the two-level answers.

        Parameters
        ----------
        mixedlm : bool
            Add statsmodels' MixedLM with a random intercept for each cluster.
        alpha : float
            0.05 gives 95% intervals.
        rng : int or numpy.random.Generator
            The seed of the permutation tests, where there are too many pairs to be exact.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, ``tau2`` and ``pvalue`` by method; NaN
            where a method has no such figure. A calibrated fit has a ``crude`` and a
            ``calibrated`` block. With `mixedlm`, or where a method cannot be used, a ``note``
            column says what happened.
        """
        self._require_difference("compare()")
        rows = self._comparison(alpha, rng)
        if mixedlm:
            nested = isinstance(next(iter(rows)), tuple)
            rows[("mixedlm",) * 2 if nested else "mixedlm"] = compare.mixed_row(self._trial, alpha)
        return compare.table(rows)

    def plot_dependence(self, ax: Any = None) -> Any:
        """Plot each pair's standard error against its effect.

        The two-level model is biased where the two are related.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        with silenced():
            inputs = [("crude", *self._crude_input()), self._meta_input("diagonal")]
        series = {
            kind: (effects, np.sqrt(variances), dependence_r2(effects, variances))
            for kind, effects, variances, _ in inputs
        }
        return plots.dependence(series, ax)
