"""The randomization test of several effects, with step-down max-t adjusted p-values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pairclust._options import check_count, check_number, check_option
from pairclust._tags import tagged
from pairclust._typing import Array, Floats, Seed
from pairclust.estimators.assignments import AssignmentCount, Statistic
from pairclust.estimators.draws import ALWAYS_LISTED, Draws, drawn_contrasts
from pairclust.estimators.randomization import (
    Alternative,
    extreme,
    over_spread,
    step_down,
    studentized,
)
from pairclust.estimators.relabelling import Rule, orders, set_terms
from pairclust.estimators.sets import Sets
from pairclust.estimators.terms import Terms
from pairclust.exceptions import DesignError, listing
from pairclust.fitting.reassignment import StatisticName
from pairclust.results.randomization import choose_exact, count_of, how_counted
from pairclust.results.stacking import Member, clusters_of, identified

if TYPE_CHECKING:
    from pairclust.results.joint import JointResults


@tagged("MaxTTest")
@dataclass(frozen=True, repr=False)
class MaxTTest:
    """Randomization p-values for several effects, adjusted by the step-down max-t method.

    Attributes
    ----------
    pvalue : Series
        Adjusted p-values. Rejecting where they are at most alpha keeps the chance of any false
        rejection at most alpha.
    pvalue_unadjusted : Series
        The p-value of each effect alone.
    statistic : Series
        The observed t statistics.
    exact : bool
        Whether every assignment was counted.
    n_assignments : int
        The assignments counted, or the draws made.
    """

    statistic: pd.Series
    pvalue: pd.Series
    pvalue_unadjusted: pd.Series
    exact: bool
    n_assignments: int
    _log_rank: tuple[str, ...] = ()

    def summary_frame(self) -> pd.DataFrame:
        """Return the statistics and both p-values, with the Monte Carlo error of the adjusted."""
        error = 0.0 if self.exact else np.sqrt(self.pvalue * (1 - self.pvalue) / self.n_assignments)
        columns = {"statistic": self.statistic, "unadjusted": self.pvalue_unadjusted}
        return pd.DataFrame(columns | {"adjusted": self.pvalue, "mc_error": error})

    def __repr__(self) -> str:
        table = self.summary_frame().iloc[:, : 3 if self.exact else 4]
        table = table.to_string(float_format="{:.3g}".format)
        if self._log_rank:
            table += f"\nThe test of {listing(self._log_rank, 20)} is the log-rank test."
        return f"Step-down max-t test; {how_counted(self.n_assignments, self.exact)}\n{table}"


class _Together:
    """The clusters of all effects, so that one assignment serves them all."""

    def __init__(self, parts: list[Member], pairs: Array, statistic: StatisticName | None) -> None:
        self.parts, self.pairs, self.reassignments = parts, pairs, []
        for part in parts:
            if part.reassignment is None:
                why = part.why_untested or (
                    "It comes from TMLE or moderators(), or its arms cannot be fitted as one."
                )
                raise DesignError(f"{part.effect.name!r} has no randomization test. {why}")
            self.reassignments.append(part.reassignment.using(statistic, part.effect.estimator))
        self.several = parts[0].among is not None
        clusters = clusters_of(parts, pairs)
        self._check_one_assignment(clusters)
        self.clusters = identified(clusters)
        distinct = self.clusters.drop_duplicates("cluster").sort_values("cluster")
        self.pair = distinct["pair"].to_numpy()
        self.arm = distinct["arm"].to_numpy()
        self.members = np.split(np.arange(len(distinct)), np.flatnonzero(np.diff(self.pair)) + 1)
        self.large_strata = any(t.statistic.sets.strata is not None for t in self.reassignments)

    def count(self) -> AssignmentCount:
        """Count the assignments, without listing any."""
        pair, arm = self.pair, self.arm
        if not (self.several or self.large_strata) and self._inverse:
            sets = Sets(pair, arm == 1, np.ones(len(arm))).with_lost_arms()[0]
            pair, arm = sets.pair, 1 * sets.treated
        return AssignmentCount.of(pair, arm)

    @property
    def _inverse(self) -> bool:
        return any(test.statistic.inverse for test in self.reassignments)

    def _check_one_assignment(self, clusters: pd.DataFrame) -> None:
        """Refuse separate fits of different arms, which cannot be flipped together."""
        every = [part.effect.names for part in self.parts if part.effect.names]
        labels = {(names.treatment, str(names.control), str(names.treated)) for names in every}
        separate = len({both[:2] for both in labels}) < len(labels)
        if self.several:
            labelled = clusters[clusters["label"] != ""]
            separate = (labelled.groupby(["pair", "label"])["arm"].nunique() > 1).any()
        if separate or len({part.among is None for part in self.parts}) > 1:
            raise DesignError(
                "These effects are of different arms that share a control, so flipping them "
                "together is no possible assignment. Fit all arms at once, with control=."
            )

    def _spread(self, j: int) -> tuple[Floats, Floats]:
        """Return an effect's weights and values for all clusters; one that it lacks weighs zero."""
        own = self.reassignments[j].statistic
        where = self.clusters["cluster"][self.clusters["part"] == j]
        weight, values = np.zeros(len(self.arm)), np.zeros((len(self.arm), 2))
        weight[where] = own.sets.weight
        values[where] = own.values
        return weight, values

    def _flipped(self, j: int, null: float) -> Terms:
        own = self.reassignments[j].statistic
        weight, values = self._spread(j)
        pair_weights = None
        if own.weights is not None:
            pair_weights = np.zeros(len(self.pairs))
            pair_weights[pd.Index(self.pairs).get_indexer(self.parts[j].pair_keys)] = own.weights
        sets = Sets(self.pair, self.arm == 1, weight)
        if self._inverse:
            # Every effect needs the same assignments, also of a cluster without a partner.
            sets, places = sets.with_lost_arms()
            values = np.insert(values, places, 0, axis=0)
        terms = Statistic(sets, values, pair_weights, own.resolution, own.inverse).terms()
        column = terms.values @ self.reassignments[j].mix(null)
        noise = (
            own.resolution / len(self.pairs)
            + 1e-13 * abs(null)
            + 1e-14 * np.abs(terms.values).max()
        )
        if np.abs(column).max() <= noise:
            column = np.zeros_like(column)
        return Terms(column, terms.options)

    def _under_null(self, j: int, null: float) -> tuple[Floats, Floats]:
        """Return the weights, and what each cluster would show in either arm."""
        test = self.reassignments[j]
        weight, values = self._spread(j)
        values = values @ test.mix(null)
        if np.ptp(values[weight > 0]) <= test.statistic.resolution:
            values = np.zeros_like(values)
        return weight, values

    def _rule(self, j: int) -> Rule:
        test = self.reassignments[j]
        if test.equal:
            return "equal"
        if test.statistic.inverse:
            return "inverse"
        return "harmonic" if test.statistic.weights is None else "size"

    def _relabelled(self, nulls: list[float], draws: Draws | None) -> Terms:
        """Permute the arms' labels. With `draws`, those of large strata are drawn directly."""
        each = [self._under_null(j, null) for j, null in enumerate(nulls)]
        most = ALWAYS_LISTED if draws and self.large_strata else len(self.arm)
        by_set = [np.empty((0, len(each)))]
        for g in (g for g in self.members if len(g) <= most):
            listed = orders(self.arm[g], draws.rng if draws else None)
            columns = [
                set_terms(listed, self.parts[j].arm, values[g], weight[g], self._rule(j))
                for j, (weight, values) in enumerate(each)
            ]
            by_set.append(np.column_stack(columns))
        terms = Terms(np.vstack(by_set), np.array(list(map(len, by_set[1:])), dtype=int))
        large = [g for g in self.members if len(g) > most]
        if not large or draws is None:
            return terms
        totals = np.column_stack([weight * values for weight, values in each])
        arms = np.array([part.arm for part in self.parts])
        return terms.with_drawn(drawn_contrasts(large, self.arm, totals, arms, draws))

    def terms(self, nulls: list[float], draws: Draws | None) -> Terms:
        """Return each effect's terms, and then their squares; `draws` may sample large sets."""
        if self.several and any(nulls):
            raise ValueError("With several arms the test takes only null=0. Use one arm's result.")
        for test, null in zip(self.reassignments, nulls, strict=True):
            if null:
                test.check_shift()
        if self.several or self.large_strata:
            terms = self._relabelled(nulls, draws)
        else:
            each = [self._flipped(j, null) for j, null in enumerate(nulls)]
            terms = Terms(np.column_stack([own.values for own in each]), each[0].options)
        return replace(terms, values=np.hstack([terms.values, terms.values**2]))


def randomization_test(
    self: JointResults,
    null: Any = 0,
    alternative: Alternative = "two-sided",
    exact: bool | None = None,
    n_draws: int = 100_000,
    rng: Seed = None,
    statistic: StatisticName | None = None,
) -> MaxTTest:
    """Reassign all effects together, for step-down max-t adjusted p-values.

    With several arms, the arm labels are permuted within each set.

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
    statistic : {"estimate", "pairs"}, optional
        As in the test of one effect.

    Returns
    -------
    MaxTTest
    """
    check_option("alternative", alternative, Alternative)
    n_draws = check_count("n_draws", n_draws)
    names = [m.effect.name for m in self._as_members()]
    if isinstance(null, pd.Series | Mapping):
        null = [null[name] for name in names]
    if np.ndim(null) and len(null) != len(names):
        raise ValueError(f"null must be one number, or one for each of {listing(names)}.")
    nulls = [check_number("null", value) for value in np.broadcast_to(null, len(names))]
    together = _Together(self._as_members(), self._pair_keys, statistic)
    generator = np.random.default_rng(rng)
    exact = choose_exact(exact, together.count(), 20, 26)
    terms = together.terms(nulls, None if exact else Draws(n_draws, generator))
    sums = terms.enumerate() if exact else iter([terms.sample(n_draws, generator, terms.values)])
    standardized = partial(studentized, n_sets=self._present.sum(axis=0))
    if together.large_strata:
        # There may be too few strata to give a variance, so that of reassignment stands in.
        standardized = partial(over_spread, spread=terms.spread())
    observed = standardized(terms.observed)
    batches = (extreme(standardized(batch), alternative) for batch in sums)
    single, adjusted = step_down(extreme(observed, alternative), batches, not exact)
    return MaxTTest(
        pd.Series(observed, names),
        pd.Series(adjusted, names),
        pd.Series(single, names),
        exact,
        count_of(terms) if exact else n_draws,
        tuple(
            name for name, test in zip(names, together.reassignments, strict=True) if test.log_rank
        ),
    )
