"""Effects stacked with their scores, from which their covariance follows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust._tags import tagged
from pairclust._typing import Floats, Seed
from pairclust.estimators.hotelling import hotelling_df
from pairclust.estimators.randomization.distribution import Alternative
from pairclust.exceptions import DesignError, Note, listing, named, plural
from pairclust.fitting.reassignment import StatisticName
from pairclust.records import Effect
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.text import paragraph, words
from pairclust.report.text.facts import Facts
from pairclust.report.text.summary import Report
from pairclust.results.contrast_df import contrast_df
from pairclust.results.covariance import JointScores
from pairclust.results.max_t import MaxTTest, max_t_test
from pairclust.results.model import PairModel
from pairclust.results.several import SeveralEffects
from pairclust.results.stacking import ScoredEffect, fitted
from pairclust.trial.same_clusters import set_keys


@tagged("StackedResults")
class StackedResults(SeveralEffects):
    """Several effects, with their covariance from the pairs that they share.

    Each standard error, p-value and interval is that of the effect's own fit.

    Attributes
    ----------
    n_pairs : int
        Pairs in at least one effect.
    """

    # Of subgroups, the record of the fit that they divide.
    _whole: Effect | None = None

    def __init__(
        self,
        members: list[ScoredEffect],
        use_t: bool,
        notes: list[Note],
        title: str,
        facts: Facts,
        nobs: int | None = None,
        overall: tuple[Effect, ...] = (),
        whole: Effect | None = None,
    ) -> None:
        effects = [member.effect for member in members]
        names = [effect.name for effect in effects]
        if len(set(names)) < len(names):
            raise ValueError(f"The effects need distinct names; got {listing(names, 20)}.")
        self._members, self._title, self._facts = members, title, facts
        self._overall, self._whole = overall, whole
        self.n_pairs = len(set_keys([part.roster for part in fitted(members)]))
        model = PairModel(", ".join(dict.fromkeys(effect.outcome for effect in effects)), names)
        params = np.array([effect.estimate for effect in effects])
        nobs = nobs or max(effect.nobs for effect in effects)
        cov = self.scores.T @ self.scores
        if unshared := self._joint_scores.unshared:
            text = (
                f"In {named('stratum', unshared)}, the jackknife leaves out {say('clusters')} for "
                "some effects and the whole stratum for others, which have no scores of single "
                f"{say('clusters')}. Each standard error is as in its own fit, but the covariance "
                "of two such effects takes too little from there. Fit them all again with strata=."
            )
            notes = [*notes, Note(text)]
        super().__init__(model, params, cov, self._df_resid(), nobs, use_t, notes)

    def _df_resid(self) -> float:
        return float(self._dfs.min()) if self._has_large_strata else self.n_pairs - 1

    @property
    def _has_large_strata(self) -> bool:
        return any(member.scored.strata is not None for member in fitted(self._members))

    @cached_property
    def _joint_scores(self) -> JointScores:
        return JointScores.of(self._members)

    @property
    def scores(self) -> Floats:
        """Each unit's score for each effect, or zero. The covariance is ``scores.T @ scores``."""
        return self._joint_scores.scores

    def _scored_effects(self) -> list[ScoredEffect]:
        """Return the effects with their scores."""
        return self._members

    def _bare_records(self) -> list[Effect]:
        return [member.effect for member in self._members]

    def _headline(self) -> str:
        """Say in a line what was estimated."""
        return f"{self._title.lower()} on {self.model.endog_names}"

    @property
    def _dfs(self) -> Floats:
        """The degrees of freedom of each effect."""
        return np.array([effect.df for effect in self._bare_records()])

    def _contrast_df(self, contrasts: Floats) -> float:
        involved = (contrasts != 0).any(axis=0)
        if involved.sum() == 1:
            return float(self._dfs[involved][0])
        own = contrast_df(contrasts[0], self._members) if len(contrasts) == 1 else None
        if self._has_large_strata:
            return own or float(self._dfs[involved].min())
        cov = self.normalized_cov_params[np.ix_(involved, involved)]
        present = self._joint_scores.present[:, involved]
        df = hotelling_df(contrasts[:, involved], cov, present, self._dfs[involved])
        return min(df, own or df)

    def randomization_test(
        self,
        null: Any = 0,
        alternative: Alternative = "two-sided",
        exact: bool | None = None,
        n_draws: int = 100_000,
        rng: Seed = 0,
        statistic: StatisticName | None = None,
    ) -> MaxTTest:
        """Reassign all effects together, for step-down max-t adjusted p-values.

        With several arms, the arm labels are permuted within each set. In a factorial trial each
        factor is reassigned with the others held fixed, and Bonferroni's method then allows for the
        factors.

        Parameters
        ----------
        null : float or array_like
            The effect under the null hypothesis: one for all, or one for each.
        alternative : {"two-sided", "greater", "less"}
            The direction of the tests.
        exact : bool, optional
            By default, up to 2^20 assignments are enumerated; at most 2^26 can be.
        n_draws : int
            Draws of a Monte Carlo test.
        rng : int or numpy.random.Generator
            The seed of a Monte Carlo test.
        statistic : {"estimate", "studentized"}, optional
            As in the test of one effect.

        Returns
        -------
        MaxTTest
        """
        return max_t_test(self._members, null, alternative, exact, n_draws, rng, statistic)

    def describe(self, *, labels: ColumnLabels = None, value_labels: ValueLabels = None) -> str:
        """Write a paragraph for a methods section, on the fit and on its subgroups.

        Parameters
        ----------
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        str
        """
        if self._whole is None:
            raise DesignError(
                "describe() is of one fit, or of its subgroups. Call it on each fit that these "
                "effects come from."
            )
        shown = DisplayLabels(labels, value_labels)
        whole, *overall = shown.effects([self._whole, *self._overall])
        effects = shown.effects(self._records())
        repeated = paragraph.subgroups_defined(effects)
        return " ".join(paragraph.sentences_of(whole, overall, self.version, (repeated, effects)))

    def _max_t(self, n_draws: int, rng: Seed, statistic: StatisticName | None) -> Floats:
        test = self.randomization_test(n_draws=n_draws, rng=rng, statistic=statistic)
        return test.pvalue.to_numpy()

    def _report(self, alpha: float) -> Report:
        effects = self._bare_records()
        sizes = pd.DataFrame(
            [[*member.sets_and_clusters, member.effect.nobs] for member in self._members],
            index=self.model.exog_names,
            columns=[plural(words.set_noun(effects)), "clusters", "rows"],
        )
        tables = self._effect_tables(alpha, df=True)
        right = [words.count_of_sets(effects, self.n_pairs)]
        if len(sizes.drop_duplicates()) > 1:
            tables.append(sizes)
        else:
            right.append(("No. Observations", f"{self.nobs:,}"))
        left = [("Dep. Variable", self.model.endog_names), ("Effects", str(len(self.params)))]
        note = (
            "The p-values are not adjusted for testing several effects. For that, see "
            "adjusted_pvalues() and conf_int(simultaneous=True). wald_test() tests them jointly."
        )
        title = words.in_design(self._title, effects[0].names)
        report = Report(title, left, right, list(self._facts), tables)
        if len(self.params) > 1 and all(member.reassignment for member in self._members):
            report.notes.append(note)
        return report
