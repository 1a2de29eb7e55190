"""The randomization test of several effects, with step-down max-t adjusted p-values."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_count, check_number, check_option
from pairclust._typing import Floats, Ints, Seed
from pairclust.estimators.randomization.assignments import Assignments, Draws
from pairclust.estimators.randomization.distribution import (
    Alternative,
    extreme,
    over_spread,
    over_standard_error,
    paired_t,
    step_down,
)
from pairclust.estimators.randomization.statistics import Contrast, Statistic
from pairclust.estimators.randomization.terms import Terms
from pairclust.estimators.refits.row_slopes import about_set_means
from pairclust.exceptions import DesignError, listing
from pairclust.fitting.reassignment import Reassignment, StatisticName
from pairclust.results.randomization import (
    choose_exact,
    how_counted,
    is_studentized,
    warn_of_few_allowed,
)
from pairclust.results.stacking import ScoredEffect
from pairclust.trial.same_clusters import SameClusters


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
    _restricted: bool = False
    _studentized: bool = False
    _n_factors: int = 1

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
        if self._n_factors > 1:
            table += (
                "\nEach factor is reassigned with the others held fixed. Bonferroni's method "
                f"allows for the {self._n_factors} factors."
            )
        counts = how_counted(self.n_assignments, self.exact, self._restricted)
        kind = ", studentized" if self._studentized else ""
        return f"Step-down max-t test{kind}; {counts}\n{table}"


def _tests(parts: list[ScoredEffect]) -> list[Reassignment]:
    tests = []
    for part in parts:
        if part.reassignment is None:
            why = part.why_untested or (
                "It comes from TMLE or moderators(), or its arms cannot be fitted as one."
            )
            raise DesignError(f"{part.effect.name!r} has no randomization test. {why}")
        tests.append(part.reassignment)
    return tests


def _assignments(
    parts: list[ScoredEffect], tests: list[Reassignment]
) -> tuple[Assignments, list[Ints]]:
    """Return the assignments that serve all the effects, and the places of each one's clusters."""
    several = parts[0].among is not None
    same = SameClusters.of([part.among or part.roster for part in parts])
    every = [part.effect.names for part in parts if part.effect.names]
    labels = {(names.treatment, str(names.control), str(names.treated)) for names in every}
    separate = len({both[:2] for both in labels}) < len(labels)
    if several:
        separate = len(same.disagreements()) > 0
    if separate or len({part.among is None for part in parts}) > 1:
        raise DesignError(
            "These effects are of different arms that share a control, so flipping them "
            "together is no possible assignment. Fit all arms at once, with control=."
        )
    assignments, places = same.assignments()
    if not several and any(test.statistic.rule == "inverse" for test in tests):
        assignments = assignments.with_lost_arms()
    return assignments, places


def _under_null(test: Reassignment, null: float) -> Statistic:
    """Return the statistic of what each cluster would show in either arm."""
    if null:
        test.check_shift()
    statistic, mix = test.statistic, test.mix(null)
    values = statistic.values @ mix
    gaps = values
    if statistic.rule != "inverse":
        gaps = about_set_means(statistic.sets, values[:, None])
    rounding = statistic.resolution + 1e-13 * np.abs(statistic.values * mix).max()
    if np.abs(gaps).max() <= rounding:
        values = np.zeros_like(values)
    return replace(statistic, values=values[:, None])


def _terms(assignments: Assignments, contrasts: list[Contrast], draws: Draws | None) -> Terms:
    """Return each effect's terms, and then their variances. Like effects are summed at once."""
    kinds: dict[tuple[Any, ...], list[int]] = {}
    for j, contrast in enumerate(contrasts):
        kinds.setdefault((contrast.rule, contrast.arm, contrast.stratified), []).append(j)
    weight = np.hstack([contrast.weight for contrast in contrasts])
    totals = np.hstack([contrast.totals for contrast in contrasts])

    def columns(members: Ints, orders: Ints) -> Floats:
        found = np.empty((len(members), len(orders), 2 * len(contrasts)))
        for own in kinds.values():
            together = replace(contrasts[own[0]], weight=weight[:, own], totals=totals[:, own])
            squares = np.tile(np.arange(len(own)), (2, 1))
            where = np.append(own, np.add(own, len(contrasts)))
            found[..., where] = together.terms(members, orders, squares)
        return found

    return assignments.terms(columns, totals, draws)


def _of_all_factors(each: list[MaxTTest], names: list[str]) -> MaxTTest:
    """Join the tests of a factorial trial's factors, which no one assignment moves together."""
    statistic, adjusted, single = (
        pd.concat([getattr(test, figure) for test in each])[names]
        for figure in ("statistic", "pvalue", "pvalue_unadjusted")
    )
    return MaxTTest(
        statistic,
        (len(each) * adjusted).clip(upper=1),
        single,
        all(test.exact for test in each),
        min(test.n_assignments for test in each),
        tuple(name for test in each for name in test._log_rank),
        any(test._restricted for test in each),
        any(test._studentized for test in each),
        len(each),
    )


def max_t_test(
    parts: list[ScoredEffect],
    null: Any,
    alternative: Alternative,
    exact: bool | None,
    n_draws: int,
    rng: Seed,
    statistic: StatisticName | None,
) -> MaxTTest:
    """Reassign all effects together, for step-down max-t adjusted p-values."""
    check_option("alternative", alternative, Alternative)
    n_draws = check_count("n_draws", n_draws)
    names = [part.effect.name for part in parts]
    if isinstance(null, pd.Series | Mapping):
        null = [null[name] for name in names]
    if np.ndim(null) and len(null) != len(names):
        raise ValueError(f"null must be one number, or one for each of {listing(names)}.")
    nulls = [check_number("null", value) for value in np.broadcast_to(null, len(names))]
    if len(factors := dict.fromkeys(part.factor for part in parts)) > 1:
        each = []
        for factor in factors:
            own, values = zip(
                *((p, x) for p, x in zip(parts, nulls, strict=True) if p.factor == factor),
                strict=True,
            )
            each.append(max_t_test(list(own), values, alternative, exact, n_draws, rng, statistic))
        return _of_all_factors(each, names)
    tests = _tests(parts)
    assignments, places = _assignments(parts, tests)
    if parts[0].among is not None and any(nulls):
        raise ValueError("With several arms the test takes only null=0. Use one arm's result.")
    warn_of_few_allowed(assignments, alternative)
    studentized = is_studentized(statistic, assignments)
    contrasts = []
    for part, test, value, where in zip(parts, tests, nulls, places, strict=True):
        contrast = _under_null(test, value).contrast(where, len(assignments.pair))
        stratified = studentized and part.roster.stratified
        contrasts.append(replace(contrast, arm=part.arm, stratified=stratified))
    exact = choose_exact(exact, assignments.count(), 20, 26)
    draws = None if exact else Draws(n_draws, np.random.default_rng(rng))
    terms = _terms(assignments, contrasts, draws)
    sums: Iterable[Floats] = terms.enumerate()
    n_assignments = terms.size
    if draws is not None:
        sums = [sample := terms.sample(n_draws, draws.rng, terms.values)]
        n_assignments = len(sample)
    standardized: Callable[[Floats], Floats]
    if studentized:
        standardized = over_standard_error
    elif any(test.statistic.sets.strata is not None for test in tests):
        # There may be too few strata to give a variance, so that of reassignment stands in.
        standardized = partial(over_spread, spread=terms.spread())
    else:
        standardized = partial(paired_t, n_sets=np.array([part.roster.n_pairs for part in parts]))
    observed = standardized(terms.observed)
    batches = (extreme(standardized(batch), alternative) for batch in sums)
    single, adjusted = step_down(extreme(observed, alternative), batches, not exact)
    return MaxTTest(
        pd.Series(observed, names),
        pd.Series(adjusted, names),
        pd.Series(single, names),
        exact,
        n_assignments,
        tuple(name for name, test in zip(names, tests, strict=True) if test.log_rank),
        assignments.restriction is not None,
        studentized,
    )
