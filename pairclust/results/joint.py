"""Several effects on the same pairs: outcomes, subgroups and moderators."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.columns.labels import natural_order
from pairclust.estimators.hotelling import hotelling_df
from pairclust.exceptions import DesignError, Note, listing, named
from pairclust.report.summary import Facts, Report
from pairclust.results import forest, max_t, simultaneous
from pairclust.results.base import PairResults
from pairclust.results.model import PairModel
from pairclust.results.stacking import Part, clusters_of


@tagged("JointResults")
class JointResults(PairResults):
    """Several effects, with their covariance from the pairs that they share.

    Each standard error, p-value and interval is that of the effect's own fit.

    Attributes
    ----------
    scores : ndarray, shape (n_pairs, number of effects)
        Zero where an effect lacks the pair. The covariance is ``scores.T @ scores``.
    n_pairs : int
        Pairs in at least one effect.
    """

    # What the effects are of, if they are to be compared, and the effects that they divide.
    _compared = ""
    _overall: tuple[Part, ...] = ()

    def __init__(
        self,
        parts: list[Part],
        use_t: bool,
        notes: list[Note],
        title: str,
        facts: Facts,
        nobs: int | None = None,
    ) -> None:
        names = [part.name for part in parts]
        if len(set(names)) < len(names):
            raise ValueError(f"The effects need distinct names; got {listing(names, 20)}.")
        labels = pd.unique(np.concatenate([part.pair_keys for part in parts]))
        self._pairs = labels[natural_order(labels)]
        index = pd.Index(self._pairs)
        self.n_pairs = len(index)
        self.scores = np.zeros((len(index), len(parts)))
        self._present = np.zeros(self.scores.shape, dtype=bool)
        for j, part in enumerate(parts):
            where = index.get_indexer(part.pair_keys)
            self.scores[where, j], self._present[where, j] = part.scores, True
        self._members, self._title, self._facts = parts, title, facts
        model = PairModel(", ".join(dict.fromkeys(part.outcome for part in parts)), names)
        params = np.array([part.estimate for part in parts])
        nobs = nobs or max(part.nobs for part in parts)
        super().__init__(
            model, params, self.scores.T @ self.scores, len(index) - 1, nobs, use_t, notes
        )

    def _parts(self) -> list[Part]:
        return self._members

    def _headline(self) -> str:
        return f"{self._title.lower()} on {self.model.endog_names}"

    @property
    def _dfs(self) -> Floats:
        return np.array([part.df for part in self._members])

    @property
    def _scales(self) -> list[str]:
        return [part.scale for part in self._members]

    @property
    def _families(self) -> list[str]:
        return [part.family for part in self._members]

    def _contrast_df(self, contrasts: Floats) -> float:
        involved = (contrasts != 0).any(axis=0)
        if involved.sum() == 1:
            return float(self._dfs[involved][0])
        cov = self.normalized_cov_params[np.ix_(involved, involved)]
        return hotelling_df(
            contrasts[:, involved], cov, self._present[:, involved], self._dfs[involved]
        )

    def test_homogeneity(self: Any) -> Any:
        """Test that all the effects are equal, by `wald_test`.

        For subgroups of several arms, the test is that each arm's effect is the same in all.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        families, unit = np.array(self._families), np.eye(len(self.params))
        contrasts = np.vstack(
            [np.diff(unit[families == f], axis=0) for f in dict.fromkeys(families)]
        )
        if not len(contrasts) or len(set(self._scales)) > 1:
            raise ValueError("A test of homogeneity needs two or more effects on one scale.")
        return self.wald_test(contrasts)

    conf_int = simultaneous.conf_int
    pvalues_simultaneous = property(simultaneous.pvalues_simultaneous)
    randomization_test = max_t.randomization_test

    plot_forest = forest.plot_effects

    def _report(self, alpha: float) -> Report:
        sizes = pd.DataFrame(
            [[p.roster.n_pairs, len(p.roster), p.nobs] for p in self._members],
            index=self.model.exog_names,
            columns=["pairs", "clusters", "rows"],
        )
        tables = self._effect_tables(alpha, df=True)
        right = [("No. Pairs", f"{self.n_pairs:,}")]
        if len(sizes.drop_duplicates()) > 1:
            tables.append(sizes)
        else:
            right.append(("No. Observations", f"{self.nobs:,}"))
        left = [("Dep. Variable", self.model.endog_names), ("Effects", str(len(self.params)))]
        note = (
            "The p-values are not adjusted for testing several effects. pvalues_simultaneous and "
            "conf_int(simultaneous=True) are, and so is randomization_test(); wald_test() tests "
            "them jointly."
        )
        adjustable = len(self.params) > 1 and all(part.flips for part in self._members)
        return Report(self._title, left, right, self._facts, tables, [note] * adjustable)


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
    parts: list[Part] = []
    notes: list[Note] = []
    facts: Facts = []
    for key, result in results.items():
        if not hasattr(result, "_parts"):
            raise TypeError(
                f"{key!r} is a {type(result).__name__} without pair scores. joint takes fitted "
                "results of the row-level models, and not meta-analyses. With imputations, join "
                "first and then pool."
            )
        name = str(key).strip()
        name = name if name[:1].isalpha() else f"effect[{name}]"
        own = result._parts()
        parts += [
            replace(
                p,
                name=name if len(own) == 1 else f"{name}:{p.name}",
                family="",
                place=0,
                caption=str(key) if len(own) == 1 else f"{key}: {p.caption or p.name}",
            )
            for p in own
        ]
        notes += [note.about(name) for note in result.notes]
        facts.append((name if len(name) <= 20 else f"Effect {len(facts) + 1}", result._headline()))
    if len({result.use_t for result in results.values()}) > 1:
        raise ValueError("The results differ in use_t. Fit them all with the same.")
    use_t = next(iter(results.values())).use_t
    stacked = JointResults(parts, use_t, notes, "Joint Matched-Pair Effects", facts)

    clusters = clusters_of(parts, stacked._pairs)
    labelled = clusters[(clusters["label"] != "") & (clusters["pair"] >= 0)]
    arms = (labelled["arm"] > 0).groupby([labelled["pair"], labelled["label"]]).nunique()
    if (arms > 1).any():
        pairs = stacked._pairs[arms[arms > 1].index.get_level_values("pair").unique()]
        raise DesignError(
            f"The results disagree on which cluster is treated in {named('pair', pairs)}. joint "
            "needs results from one assignment, with the same arm as the control."
        )
    return stacked._wrapped()
