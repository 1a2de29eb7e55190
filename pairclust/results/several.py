"""What results of several effects share: simultaneous intervals, and tests that effects differ."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_alpha, check_flag
from pairclust._typing import Floats, Seed
from pairclust.estimators.simultaneous import LargestT
from pairclust.exceptions import silenced
from pairclust.fitting.inference import critical
from pairclust.fitting.multiplicity import adjusted, usual_name
from pairclust.fitting.reassignment import StatisticName
from pairclust.records import Effect, TakeUpEffect
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.plots.forest import draw
from pairclust.report.plots.forest_rows import forest_of_effects
from pairclust.results.base import PairResults
from pairclust.scales import Scale


class SeveralEffects(PairResults):
    """Effects with a covariance. `overall` holds the effects that subgroups divide."""

    @property
    def _scales(self) -> list[Scale]:
        """The scale of each effect."""
        return [effect.scale for effect in self._bare_records()]

    @property
    def bse(self) -> Floats:
        """Standard errors; NaN for a quantile that ties leave without one."""
        lacking = [e.estimated_by("quantile") and np.isnan(e.se) for e in self._bare_records()]
        return np.where(lacking, np.nan, super().bse)

    def _first_stages(self) -> dict[int, TakeUpEffect]:
        return {j: e.tested_stage for j, e in enumerate(self._bare_records()) if e.tested_stage}

    def _differences(self, own: list[bool]) -> Floats:
        return np.diff(np.eye(len(own))[own], axis=0)

    def _variation(self, own: list[bool]) -> Floats:
        """Return contrasts of some terms of interactions: 0 where no arm's effect varies."""
        effects = self._bare_records()
        unit = np.eye(len(effects))
        contrasts = []
        for block in dict.fromkeys(
            e.block for e, chosen in zip(effects, own, strict=True) if chosen
        ):
            places = [j for j, effect in enumerate(effects) if effect.block == block]
            first = max(places, key=lambda j: abs(effects[j].constant))
            level = unit[first] / effects[first].constant
            contrasts += [unit[j] - effects[j].constant * level for j in places if j != first]
        return np.array(contrasts)

    def test_homogeneity(self) -> Any:
        """Test that all the effects are equal, by `wald_test`.

        For subgroups of several arms, the test is that each arm's effect is the same in all. For
        interactions, it is that the effect does not vary with the moderators.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        effects = self._bare_records()
        if all(effect.moderated for effect in effects):
            return self.wald_test(self._variation([True] * len(effects)))
        families = ["" if effect.key else effect.family for effect in self._bare_records()]
        contrasts = np.vstack(
            [self._differences([own == f for own in families]) for f in dict.fromkeys(families)]
        )
        if not len(contrasts) or len(set(self._scales)) > 1:
            raise ValueError("A test of homogeneity needs two or more effects on one scale.")
        return self.wald_test(contrasts)

    def _interaction(self, effect: Effect) -> float:
        every = self._bare_records()
        block = [other.block == effect.block for other in every]
        contrasts = self._variation(block) if effect.moderated else self._differences(block)
        if not len(contrasts):
            return np.nan
        try:
            with silenced():
                return float(self.wald_test(contrasts).pvalue)
        except ValueError:
            return np.nan

    def _records(self, alpha: float = 0.05) -> list[Effect]:
        """Return each effect's facts; those of subgroups or arms have the test that they differ."""
        effects = super()._records(alpha)
        blocks = {effect.block: effect for effect in effects if effect.compared or effect.factors}
        tests = {block: self._interaction(effect) for block, effect in blocks.items()}
        return [replace(e, interaction=tests.get(e.block, np.nan)) for e in effects]

    def _largest(self) -> LargestT:
        varies = self.bse > 0
        se = self.bse[varies]
        correlation = self.normalized_cov_params[np.ix_(varies, varies)] / np.outer(se, se)
        df = float(self._dfs.min()) if self.use_t else np.inf
        return LargestT.of(correlation if varies.any() else np.ones((1, 1)), df)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> Floats:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        simultaneous : bool
            Make all of them cover together, by the multivariate t with the effects' correlations
            and their smallest degrees of freedom.

        Returns
        -------
        DataFrame
            The lower and upper limit of each effect, in columns 0 and 1.
        """
        threshold = critical(alpha, self._dfs, self.use_t)
        if check_flag("simultaneous", simultaneous):
            threshold = np.maximum(threshold, self._largest().quantile(check_alpha(alpha)))
        return self._limits(threshold)

    @property
    def pvalues_simultaneous(self) -> Floats:
        """P-values adjusted for all the effects, which agree with the simultaneous intervals."""
        largest = self._largest()
        return np.maximum([largest.tail(abs(t)) for t in self.tvalues], self.pvalues)

    def _max_t(self, n_draws: int, rng: Seed, statistic: StatisticName | None) -> Floats:
        raise NotImplementedError(
            "Pooled imputations have no randomization test. Use another method, such as 'holm'."
        )

    def adjusted_pvalues(
        self,
        method: str = "holm",
        *,
        n_draws: int = 100_000,
        rng: Seed = 0,
        alpha: float = 0.05,
        statistic: StatisticName | None = None,
    ) -> pd.Series:
        """Adjust the p-values for testing all these effects.

        Parameters
        ----------
        method : str
            ``"max-t"`` is the step-down randomization test, which gains from correlation. It is
            also called ``"romano-wolf"`` and ``"westfall-young"``.
            ``"sharpened"`` gives Anderson's q-values. Any other name goes to statsmodels'
            ``multipletests``: ``"holm"``, ``"bonferroni"``, ``"fdr_bh"`` and so on.
        n_draws, rng
            For ``"max-t"``, where there are too many assignments to count.
        alpha : float
            The level of ``"fdr_tsbh"`` and ``"fdr_tsbky"``, whose p-values hold for it alone.
        statistic : {"estimate", "studentized"}, optional
            For ``"max-t"``, as in ``randomization_test``.

        Returns
        -------
        Series
        """
        pvalues = (
            self._max_t(n_draws, rng, statistic)
            if usual_name(method) == "max-t"
            else adjusted(self.pvalues, method, check_alpha(alpha))
        )
        return pd.Series(pvalues, self.model.exog_names, name=method)

    def plot_forest(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot the effects with their counts; subgroups also get the overall effect and their test.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. In narrow axes the columns of text are left out.
        alpha : float
            0.05 gives 95% intervals, each for one effect alone.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names = DisplayLabels(labels, value_labels)
        effects = names.effects(self._records(alpha))
        overall = names.effects(self._overall_records(alpha))
        return draw(forest_of_effects(effects, overall, alpha), ax)
