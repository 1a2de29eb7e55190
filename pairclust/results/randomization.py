"""The randomization test of one effect, and its confidence set."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pairclust._options import check_alpha, check_count, check_flag, check_number, check_option
from pairclust._typing import Floats, Seed
from pairclust.estimators.intervals import ConfidenceSet
from pairclust.estimators.randomization.assignments import AssignmentCount, Assignments, Draws
from pairclust.estimators.randomization.distribution import Alternative, Distribution, extreme
from pairclust.estimators.randomization.restrictions import least_pvalue
from pairclust.estimators.randomization.studentized import Studentized
from pairclust.exceptions import DesignError, InferenceWarning, counted, warn
from pairclust.fitting.inference import log_label
from pairclust.fitting.reassignment import Reassignment, StatisticName
from pairclust.report.plots import diagnostics
from pairclust.trial.roster import Roster
from pairclust.trial.same_clusters import SameClusters


def choose_exact(exact: bool | None, count: AssignmentCount, usual: int, most: int) -> bool:
    """Enumerate up to 2^usual assignments unasked, and refuse to go past 2^most."""
    if count.large:
        # Large strata do not split into two even halves, so fewer assignments can be counted.
        usual, most = min(usual, 30), min(most, 36)
    if exact is None:
        return not count.why_unlisted and count.log2 <= usual + 1e-9
    if check_flag("exact", exact) and (count.log2 > most + 1e-9 or count.why_unlisted):
        many = f"2^{count.log2:.4g}" if count.log2 else "all"
        limit = count.why_unlisted or f"the limit is 2^{most}"
        raise DesignError(
            f"An exact test would count {many} assignments, and {limit}. "
            "Leave exact=None for a Monte Carlo test, and raise n_draws for more digits."
        )
    return bool(exact)


def is_studentized(statistic: StatisticName | None, assignments: Assignments) -> bool:
    """Tell whether to studentize, as unequal arms need for a test of the average effect."""
    if statistic is None:
        return not assignments.equal_arms
    check_option("statistic", statistic, StatisticName)
    return statistic == "studentized"


def how_counted(n_assignments: int, exact: bool, restricted: bool) -> str:
    """Say how a p-value was obtained."""
    if exact:
        return f"exact, over {n_assignments:,}{' allowed' if restricted else ''} assignments"
    how = ", each restricted as the trial's was" if restricted else ""
    return f"Monte Carlo, over {n_assignments:,} draws{how}"


def too_few_allowed(assignments: Assignments, alternative: Alternative = "two-sided") -> str:
    """Say why there is no test at 5%, if a restricted draw leaves too few assignments for one."""
    restriction = assignments.restriction
    if restriction is None or restriction.why_unlisted:
        return ""
    allowed = restriction.every(assignments.arm)
    least = least_pvalue(allowed, alternative == "two-sided")
    return (least > 0.05) * (
        f"The draw allowed {counted(len(allowed), 'assignment')} of these arms, so the "
        f"p-value cannot be under {least:.3g}. That is too few for a test at 5%."
    )


def warn_of_few_allowed(assignments: Assignments, alternative: Alternative) -> None:
    """Warn where a restricted draw leaves too few assignments for a test at 5%."""
    if why := too_few_allowed(assignments, alternative):
        warn(why, InferenceWarning)


@dataclass(frozen=True, repr=False)
class PermutationTest:
    """A p-value from reassigning the treatment within pairs.

    Attributes
    ----------
    statistic : float
        The observed statistic.
    pvalue : float
        The share of assignments at least as extreme; ties count.
    exact : bool
        Whether every assignment was counted.
    n_assignments : int
        The assignments counted, or the draws made.
    """

    statistic: float
    pvalue: float
    exact: bool
    n_assignments: int
    null: float
    alternative: Alternative
    _values: Floats | None
    _restricted: bool = field(default=False, kw_only=True)

    @property
    def mc_error(self) -> float:
        """The Monte Carlo standard error of the p-value; 0 for an exact test."""
        return (
            0.0 if self.exact else math.sqrt(self.pvalue * (1 - self.pvalue) / self.n_assignments)
        )

    def _reassigned(self) -> Floats:
        return np.asarray(self._values)

    def _hypothesis(self) -> str:
        return f"an effect of {self.null:g}"

    def __repr__(self) -> str:
        error = "" if self.exact else f" (standard error {self.mc_error:.2g})"
        counts = how_counted(self.n_assignments, self.exact, self._restricted)
        return (
            f"Randomization test of {self._hypothesis()}, {self.alternative}\n"
            f"p = {self.pvalue:.4g}{error}; {counts}"
        )

    def plot(self, ax: Any = None) -> Any:
        """Plot the statistic under reassignment, with the observed one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        values = self._reassigned()
        bar = extreme(np.array(self.statistic), self.alternative) - 1e-9 * np.abs(values).max()
        title = f"p = {self.pvalue:.3g}, {'exact' if self.exact else 'Monte Carlo'}"
        beyond = extreme(values, self.alternative) >= bar
        return diagnostics.randomization(values, self.statistic, beyond, title, ax)


@dataclass(frozen=True, repr=False)
class RandomizationTest(PermutationTest):
    """The test that every person's effect equals `null`, which can be inverted.

    It has the attributes of `PermutationTest`.
    """

    _distribution: Distribution | Studentized
    _reassignment: Reassignment

    def _reassigned(self) -> Floats:
        return self._distribution.statistics(self._reassignment.mix(self.null))

    @property
    def _studentized(self) -> bool:
        return self._distribution.studentized

    def __repr__(self) -> str:
        text = super().__repr__()
        return f"Studentized r{text[1:]}" if self._studentized else text

    def _hypothesis(self) -> str:
        if self._reassignment.log_rank:
            return "no effect on events or censoring, by log-rank scores"
        if not self._reassignment.scale.is_ratio:
            return super()._hypothesis()
        name = self._reassignment.scale.name
        return f"the {name} {math.exp(self.null):g} (log {name} {self.null:g})"

    def conf_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """Return every effect that the test does not reject.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% set.

        Returns
        -------
        ConfidenceSet
            With a weak first stage, or covariates and few pairs, it may have several pieces.
        """
        self._reassignment.check_shift()
        found = self._distribution.accepted(check_alpha(alpha))
        if self._reassignment.multiplicative:
            found = [(math.log(a) if a > 0 else -math.inf, math.log(b)) for a, b in found if b > 0]
        if not found:
            raise DesignError(f"The test rejects every effect at alpha={alpha:g}; lower alpha.")
        two_sided = self.alternative == "two-sided"
        open_ends = [math.isinf(found[0][0]), math.isinf(found[-1][1])]
        # A one-sided set is always open at one end.
        if all(open_ends) or (two_sided and any(open_ends)):
            least = 1 / self.n_assignments
            if two_sided and self._distribution.symmetric:
                least *= 2
            if least > alpha:
                why = (
                    f"with {self.n_assignments:,} assignments the smallest p-value is {least:.4g}, "
                    f"so no effect can be rejected at {alpha:g}. There are too few clusters or "
                    "draws"
                )
            else:
                why = (
                    "even very large effects are not rejected, because events are few, the first "
                    "stage is weak, or the covariates nearly reproduce the assignment"
                )
            warn(f"The confidence set is unbounded: {why}.", InferenceWarning)
        return ConfidenceSet(found, alpha, log_label([self._reassignment.scale]) or "")

    def conf_int(self, alpha: float = 0.05, exponentiate: bool = False) -> Floats:
        """Return the lowest and highest effect that the test does not reject.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% interval.
        exponentiate : bool
            Give ratios. By default the limits are on the scale of ``params``, and so logs.

        Returns
        -------
        ndarray, shape (2,)
            It is the whole line with five pairs or fewer at 5%.
        """
        if self._reassignment.log_rank:
            self._reassignment.check_shift()
        if check_flag("exponentiate", exponentiate) and not self._reassignment.scale.is_ratio:
            raise ValueError("exponentiate applies to ratios, and this effect is a difference.")
        found = self.conf_set(alpha)
        if len(found.intervals) > 1:
            warn(
                f"The effects not rejected are {found}. conf_int spans them; conf_set keeps them "
                "apart.",
                InferenceWarning,
            )
        limits = np.array([found.intervals[0][0], found.intervals[-1][1]])
        return np.exp(limits) if exponentiate else limits


def run_test(
    reassignment: Reassignment,
    roster: Roster,
    null: float = 0,
    alternative: Alternative = "two-sided",
    exact: bool | None = None,
    n_draws: int = 100_000,
    rng: Seed = 0,
    statistic: StatisticName | None = None,
) -> RandomizationTest:
    """Run the test of a single effect."""
    check_option("alternative", alternative, Alternative)
    null = check_number("null", null)
    n_draws = check_count("n_draws", n_draws)
    if null:
        reassignment.check_shift()
    mix = reassignment.mix(null)
    tested = reassignment.statistic
    assignments, (places,) = SameClusters.of([roster]).assignments()
    studentized = is_studentized(statistic, assignments)
    if tested.rule == "inverse":
        assignments = assignments.with_lost_arms()
    warn_of_few_allowed(assignments, alternative)
    contrast = tested.contrast(places, len(assignments.pair))
    # With pairs alone every assignment has the same variance.
    linear = not studentized or assignments.only_pairs
    usual, most = (40, 46) if linear else (20, 24)
    exact = choose_exact(exact, assignments.count(), usual, most)
    draws = None if exact else Draws(n_draws, np.random.default_rng(rng))
    distribution: Distribution | Studentized
    if linear:
        terms = assignments.terms(contrast.terms, contrast.totals, draws)
        sums = None
        if draws is not None:
            sums = terms.sample(n_draws, draws.rng, terms.values @ [[1, 0], [mix[1], 1]])
        distribution = Distribution(terms, tested.resolution, alternative, sums, studentized)
        n_assignments = terms.size if sums is None else len(sums)
    else:
        contrast = replace(contrast, stratified=roster.stratified)
        distribution = Studentized.of(assignments, contrast, tested.resolution, alternative, draws)
        n_assignments = len(distribution.sums) - (not exact)
    return RandomizationTest(
        statistic=distribution.observed(mix),
        pvalue=distribution.pvalue(-mix[1]),
        exact=exact,
        n_assignments=n_assignments,
        null=null,
        alternative=alternative,
        _values=None,
        _restricted=assignments.restriction is not None,
        _distribution=distribution,
        _reassignment=reassignment,
    )
