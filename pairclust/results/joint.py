"""Several effects on the same pairs: outcomes, subgroups and moderators."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pairclust._tags import TAGGED, tagged
from pairclust._typing import Floats, Seed
from pairclust.estimators.hotelling import hotelling_df
from pairclust.exceptions import DesignError, Note, listing, named, plural
from pairclust.fitting.reassignment import StatisticName
from pairclust.records import Effect
from pairclust.report.text import captions, words
from pairclust.report.text.facts import Facts
from pairclust.report.text.summary import Report
from pairclust.results import max_t
from pairclust.results.base import PairResults
from pairclust.results.covariance import JointScores
from pairclust.results.model import PairModel
from pairclust.results.several import SeveralEffects
from pairclust.results.stacking import ScoredEffect, fitted
from pairclust.results.wrapper import unwrapped
from pairclust.trial.same_clusters import SameClusters, set_keys


@tagged("JointResults")
class JointResults(SeveralEffects):
    """Several effects, with their covariance from the pairs that they share.

    Each standard error, p-value and interval is that of the effect's own fit.

    Attributes
    ----------
    n_pairs : int
        Pairs in at least one effect.
    """

    def __init__(
        self,
        members: list[ScoredEffect],
        use_t: bool,
        notes: list[Note],
        title: str,
        facts: Facts,
        nobs: int | None = None,
    ) -> None:
        effects = [member.effect for member in members]
        names = [effect.name for effect in effects]
        if len(set(names)) < len(names):
            raise ValueError(f"The effects need distinct names; got {listing(names, 20)}.")
        self._members, self._title, self._facts = members, title, facts
        self.n_pairs = len(set_keys([part.roster for part in fitted(members)]))
        model = PairModel(", ".join(dict.fromkeys(effect.outcome for effect in effects)), names)
        params = np.array([effect.estimate for effect in effects])
        nobs = nobs or max(effect.nobs for effect in effects)
        cov = self.scores.T @ self.scores
        if unshared := self._joint_scores.unshared:
            text = (
                f"In {named('stratum', unshared)}, the jackknife leaves out clusters for some "
                "effects and the whole stratum for others, which have no scores of single "
                "clusters. Each standard error is as in its own fit, but the covariance of two "
                "such effects takes too little from there. Fit them all again with strata=."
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
        if involved.sum() == 1 or self._has_large_strata:
            return float(self._dfs[involved].min())
        cov = self.normalized_cov_params[np.ix_(involved, involved)]
        return hotelling_df(
            contrasts[:, involved],
            cov,
            self._joint_scores.present[:, involved],
            self._dfs[involved],
        )

    def contrasts(self, definitions: Mapping[str, Any]) -> "JointResults":
        """Combine the effects into others, such as the mean of two arms or their difference.

        Parameters
        ----------
        definitions : dict
            By name, a sum of effects as `t_test` takes it, such as
            ``{"Either": "0.5 * arm[T.cash] + 0.5 * arm[T.food]"}``, or a weight for each effect.
            The effects of one contrast must be on one scale. Ratios are combined as their logs.

        Returns
        -------
        ContrastResults
            An ordinary result, which prints, stands in tables, joins, splits and saves.
        """
        # That class extends this one, so it is found by its tag and not imported.
        kind: Any = TAGGED["ContrastResults"]
        return kind._of(self, definitions)._wrapped()

    randomization_test = max_t.randomization_test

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


def _key(key: Any, effect: Effect, n_effects: int) -> str:
    """Name an effect for the result that it came from, and if need be for itself."""
    if n_effects == 1 or (captions.own_caption(effect) and not effect.key):
        return str(key)
    return f"{key}: {effect.key or effect.name}"


def _overall(results: Mapping[str, PairResults]) -> tuple[Effect, ...]:
    """Return, once each, the effects that the subgroups among some results divide."""
    every = [effect for result in results.values() for effect in result._overall]
    return tuple({(e.outcome, e.name, e.estimate, e.se): e for e in every}.values())


def _check_one_assignment(members: list[ScoredEffect]) -> None:
    rosters = [member.roster for member in fitted(members) if member.roster.label is not None]
    if not rosters:
        return
    pairs = SameClusters.of(rosters).disagreements(of_treatment=True)
    if len(pairs):
        raise DesignError(
            f"The results disagree on which cluster is treated in {named('pair', pairs)}. joint "
            "needs results from one assignment, with the same arm as the control."
        )


def joint(results: Mapping[str, Any]) -> JointResults:
    """Stack results on the same pairs into one, for tests across outcomes or models.

    Parameters
    ----------
    results : dict
        Fitted row-level, subgroup or joint results, by name. The names become those of the
        parameters; one that does not start with a letter becomes ``effect[name]``, so that
        string constraints can refer to it.

    Returns
    -------
    JointResults

    Examples
    --------
    >>> both = pc.joint({"income": income_result, "health": health_result})  # doctest: +SKIP
    >>> both.wald_test("income = 0, health = 0")  # doctest: +SKIP
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("joint takes a dict of fitted results, such as {'income': res1, ...}.")
    members: list[ScoredEffect] = []
    notes: list[Note] = []
    facts: Facts = []
    for key, result in results.items():
        own = result._scored_effects() if isinstance(unwrapped(result), PairResults) else []
        if not own:
            raise TypeError(
                f"{key!r} is a {type(result).__name__} without pair scores. joint takes fitted "
                "results of the row-level models, and not meta-analyses. With imputations, join "
                "first and then pool."
            )
        name = str(key).strip()
        name = name if name[:1].isalpha() else f"effect[{name}]"
        for member in own:
            if member.roster.strata is not None and member.roster.label is None:
                raise DesignError(
                    f"With strata, joint needs clusters= in every fit; {key!r} has none."
                )
            full = name if len(own) == 1 else f"{name}:{member.effect.name}"
            members.append(member.renamed(name=full, key=_key(key, member.effect, len(own))))
        notes += [note.about(name) for note in result.notes]
        facts.append((name if len(name) <= 20 else f"Effect {len(facts) + 1}", result._headline()))
    if len({result.use_t for result in results.values()}) > 1:
        raise ValueError("The results differ in use_t. Fit them all with the same.")
    use_t = next(iter(results.values())).use_t
    _check_one_assignment(members)
    stacked = JointResults(members, use_t, notes, "Joint Matched-Pair Effects", facts)
    stacked._overall = _overall(results)
    return stacked._wrapped()
