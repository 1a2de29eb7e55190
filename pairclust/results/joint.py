"""Several effects on the same pairs: outcomes, subgroups and moderators."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_count, check_number, check_option
from pairclust._tags import tagged
from pairclust._typing import Array, Floats, Seed
from pairclust.columns.labels import natural_order
from pairclust.estimators.assignments import Statistic, Terms
from pairclust.estimators.randomization import Alternative, extreme, step_down, studentized
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, InferenceWarning, listing, named, warn
from pairclust.report import plots
from pairclust.report.summary import Facts, Report
from pairclust.results.base import PairModel, PairResults
from pairclust.results.parts import Part
from pairclust.results.randomization import MaxTTest, choose_exact, count_of


def _keys(part: Part) -> Array:
    """Return pair labels as text, so that results read from different dtypes line up."""
    return part.roster.pair_labels.astype(str).astype(object)


def _cluster_table(parts: list[Part], pairs: pd.Index) -> pd.DataFrame:
    """List the clusters of all parts, with an identity that holds across them."""
    table = pd.concat(
        pd.DataFrame(
            {
                "part": j,
                "pair": pairs.get_indexer(_keys(part))[part.roster.pair],
                "treated": part.roster.treated,
                "label": "" if part.roster.label is None else part.roster.label.astype(str),
            }
        )
        for j, part in enumerate(parts)
    )
    return table.reset_index(drop=True)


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

    def __init__(
        self,
        parts: list[Part],
        use_t: bool,
        notes: list[str],
        title: str,
        facts: Facts,
        nobs: int | None = None,
    ) -> None:
        names = [part.name for part in parts]
        if len(set(names)) < len(names):
            raise ValueError(f"The effects need distinct names; got {listing(names, 20)}.")
        labels = pd.unique(np.concatenate([_keys(part) for part in parts]))
        self._pairs = labels[natural_order(labels)]
        index = pd.Index(self._pairs)
        self.n_pairs = len(index)
        self.scores = np.zeros((len(index), len(parts)))
        self._present = np.zeros(self.scores.shape, dtype=bool)
        for j, part in enumerate(parts):
            where = index.get_indexer(_keys(part))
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

    def _in_brief(self) -> str:
        return f"{self._title.lower()} on {self.model.endog_names}"

    @property
    def _dfs(self) -> Floats:
        return np.array([part.df for part in self._members])

    @property
    def _scales(self) -> list[str]:
        return [part.scale for part in self._members]

    def _contrast_df(self, contrasts: Floats) -> float:
        involved = (contrasts != 0).any(axis=0)
        least = float(self._dfs[involved].min())
        if involved.sum() == 1:
            return least
        df = self._present[:, involved].any(axis=1).sum() - 1.0
        if len(contrasts) <= df and least < min(df / 3, 10):
            warn(
                f"The test counts {df + 1:.0f} pairs, but one of its effects has only {least:.3g} "
                "degrees of freedom, so it may reject too often. For groups of whole pairs, "
                "moderators('C(group)').test_homogeneity() allows for that.",
                InferenceWarning,
            )
        return float(df)

    def test_homogeneity(self) -> Any:
        """Test that all the effects are equal, by `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        q = len(self.params)
        if q < 2 or len(set(self._scales)) > 1:
            raise ValueError("A test of homogeneity needs two or more effects on one scale.")
        return self.wald_test(np.diff(np.eye(q), axis=0))

    def _terms(self, nulls: Floats) -> Terms:
        """Return each effect's terms under the assignments of all the clusters together."""
        table = _cluster_table(self._members, pd.Index(self._pairs))
        # A cluster alone in its arm is known by that; only others need their labels.
        crowd = table.groupby(["part", "pair", "treated"])["label"].transform("size")
        shared = crowd.groupby([table["pair"], table["treated"]]).transform("max") > 1
        if (shared & (table["label"] == "")).any():
            raise DesignError("With sets larger than two, give clusters= in every fit.")
        table["label"] = table["label"].where(shared, "")
        table["cluster"] = table.groupby(["pair", "treated", "label"]).ngroup()
        union = table.drop_duplicates("cluster").sort_values("cluster")
        columns = []
        for j, (part, null) in enumerate(zip(self._members, nulls, strict=True)):
            if part.flips is None:
                raise DesignError(
                    f"{part.name!r} has no randomization test: it comes from TMLE or moderators()."
                )
            if null:
                part.flips.check_shift()
            own, where = part.flips.statistic, table["cluster"][table["part"] == j].to_numpy()
            weight, values = np.zeros(len(union)), np.zeros((len(union), 2))
            weight[where], values[where] = own.sets.weight, own.values
            pair_weights = None
            if own.weights is not None:
                pair_weights = np.zeros(self.n_pairs)
                pair_weights[pd.Index(self._pairs).get_indexer(_keys(part))] = own.weights
            sets = Sets(union["pair"].to_numpy(), union["treated"].to_numpy(), weight)
            terms = Statistic(sets, values, pair_weights, own.resolution).terms()
            column = terms.values @ [1, -null]
            noise = own.resolution / self.n_pairs + 1e-13 * abs(null)
            columns.append(column * (np.abs(column).max() > noise))
        stacked = np.column_stack(columns)
        return Terms(np.hstack([stacked, stacked**2]), terms.options)

    def randomization_test(
        self,
        null: Any = 0,
        alternative: Alternative = "two-sided",
        exact: bool | None = None,
        n_draws: int = 100_000,
        rng: Seed = None,
    ) -> MaxTTest:
        """Reassign all effects together, for step-down max-t adjusted p-values.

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
        rng : int or numpy.random.Generator, optional
            The seed of a Monte Carlo test.

        Returns
        -------
        MaxTTest
        """
        check_option("alternative", alternative, Alternative)
        n_draws, names = check_count("n_draws", n_draws), self.model.exog_names
        if isinstance(null, pd.Series | Mapping):
            null = [null[name] for name in names]
        if np.ndim(null) and len(null) != len(names):
            raise ValueError(f"null must be one number, or one for each of {listing(names)}.")
        nulls = [check_number("null", value) for value in np.broadcast_to(null, len(names))]
        terms = self._terms(np.array(nulls))
        exact = choose_exact(exact, terms.log2_size, 20, 26)
        sums = (
            terms.enumerate()
            if exact
            else iter([terms.sample(n_draws, np.random.default_rng(rng), terms.values)])
        )
        n_sets = self._present.sum(axis=0)
        observed = studentized(terms.observed, n_sets)
        batches = (extreme(studentized(batch, n_sets), alternative) for batch in sums)
        single, adjusted = step_down(extreme(observed, alternative), batches, not exact)
        return MaxTTest(
            pd.Series(observed, names),
            pd.Series(adjusted, names),
            pd.Series(single, names),
            exact,
            count_of(terms) if exact else n_draws,
        )

    def plot_forest(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Plot the effects with their intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha : float
            0.05 gives 95% intervals, each for one effect alone.

        Returns
        -------
        matplotlib.figure.Figure
        """
        points = plots.Points("effect", self.params, *self.conf_int(alpha).T)
        names = [
            name if scale == "difference" else f"{name} (log {scale.replace('_', ' ')})"
            for name, scale in zip(self.model.exog_names, self._scales, strict=True)
        ]
        xlabel = f"Effect, with {100 * (1 - alpha):g}% interval"
        return plots.forest(names, [points], None, xlabel, "", ax)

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
            "The p-values are not adjusted for testing several effects. randomization_test() "
            "adjusts them, and wald_test() tests them jointly."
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
    notes: list[str] = []
    facts: Facts = []
    for key, result in results.items():
        if not hasattr(result, "_parts"):
            raise TypeError(
                f"{key!r} is a {type(result).__name__} without pair scores. joint takes fitted "
                "results of the row-level models, and not meta-analyses."
            )
        name = str(key).strip()
        name = name if name[:1].isalpha() else f"effect[{name}]"
        own = result._parts()
        parts += [replace(p, name=name if len(own) == 1 else f"{name}:{p.name}") for p in own]
        notes += [f"{name}: {note}" for note in result.notes]
        facts.append((name if len(name) <= 20 else f"Effect {len(facts) + 1}", result._in_brief()))
    if len({result.use_t for result in results.values()}) > 1:
        raise ValueError("The results differ in use_t. Fit them all with the same.")
    use_t = next(iter(results.values())).use_t
    stacked = JointResults(parts, use_t, notes, "Joint Matched-Pair Effects", facts)

    table = _cluster_table(parts, pd.Index(stacked._pairs))
    arms = table[table["label"] != ""].groupby(["pair", "label"])["treated"].nunique()
    if (arms > 1).any():
        pairs = stacked._pairs[arms[arms > 1].index.get_level_values("pair").unique()]
        raise DesignError(
            f"The results disagree on which cluster is treated in {named('pair', pairs)}. joint "
            "needs results from one assignment, with the same arm as the control."
        )
    return stacked._wrapped()
