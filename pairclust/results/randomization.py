"""The randomization test of one effect, and its confidence set."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pairclust._options import check_alpha, check_count, check_flag, check_number, check_option
from pairclust._tags import tagged
from pairclust._typing import Floats, Seed
from pairclust.estimators.assignments import AssignmentCount
from pairclust.estimators.draws import Draws
from pairclust.estimators.intervals import ConfidenceSet
from pairclust.estimators.randomization import Alternative, Distribution, extreme
from pairclust.estimators.terms import Terms
from pairclust.exceptions import DesignError, InferenceWarning, warn
from pairclust.fitting.inference import log_label
from pairclust.fitting.reassignment import Reassignment, StatisticName
from pairclust.report import plots

if TYPE_CHECKING:
    from pairclust.results.effect import RowResults


def choose_exact(exact: bool | None, count: AssignmentCount, usual: int, most: int) -> bool:
    """Enumerate up to 2^usual assignments unasked, and refuse to go past 2^most."""
    if count.large:
        # Large strata do not split into two even halves, so fewer assignments can be counted.
        usual, most = min(usual, 30), min(most, 36)
    if exact is None:
        return count.listable and count.log2 <= usual + 1e-9
    if check_flag("exact", exact) and (count.log2 > most + 1e-9 or not count.listable):
        limit = f"the limit is 2^{most}" if count.listable else "one stratum has too many to list"
        raise DesignError(
            f"An exact test would count 2^{count.log2:.4g} assignments, and {limit}. "
            "Leave exact=None for a Monte Carlo test, and raise n_draws for more digits."
        )
    return bool(exact)


def how_counted(n_assignments: int, exact: bool) -> str:
    """Say how a p-value was obtained."""
    if exact:
        return f"exact, over {n_assignments:,} assignments"
    return f"Monte Carlo, over {n_assignments:,} draws"


@tagged("PermutationTest")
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
        return (
            f"Randomization test of {self._hypothesis()}, {self.alternative}\n"
            f"p = {self.pvalue:.4g}{error}; {how_counted(self.n_assignments, self.exact)}"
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
        return plots.randomization(values, self.statistic, beyond, title, ax)


@tagged("RandomizationTest")
@dataclass(frozen=True, repr=False)
class RandomizationTest(PermutationTest):
    """The test that every person's effect equals `null`, which can be inverted.

    It has the attributes of `PermutationTest`.
    """

    _distribution: Distribution
    _reassignment: Reassignment

    def _reassigned(self) -> Floats:
        sums = self._distribution.sums()
        terms = self._distribution.terms
        if sums is None:
            # Too many to list: a fixed sample draws the same picture.
            sums = terms.sample(100_000, np.random.default_rng(0), terms.values)
        return sums @ self._reassignment.mix(self.null)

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
    null: float,
    alternative: Alternative,
    exact: bool | None,
    n_draws: int,
    rng: Seed,
) -> RandomizationTest:
    """Run the test of a single effect."""
    check_option("alternative", alternative, Alternative)
    null = check_number("null", null)
    n_draws = check_count("n_draws", n_draws)
    if null:
        reassignment.check_shift()
    mix = reassignment.mix(null)
    exact = choose_exact(exact, reassignment.statistic.count(), 40, 46)
    generator = np.random.default_rng(rng)
    terms = reassignment.statistic.terms(None if exact else Draws(n_draws, generator))
    draws = None
    if not exact:
        draws = terms.sample(n_draws, generator, terms.values @ [[1, 0], [mix[1], 1]])
    distribution = Distribution(terms, reassignment.statistic.resolution, alternative, draws)
    return RandomizationTest(
        statistic=float(terms.observed @ mix),
        pvalue=distribution.pvalue(-mix[1]),
        exact=exact,
        n_assignments=count_of(terms) if exact else n_draws,
        null=null,
        alternative=alternative,
        _values=None,
        _distribution=distribution,
        _reassignment=reassignment,
    )


def count_of(terms: Terms) -> int:
    """Return the number of assignments of a trial."""
    return math.prod(terms.options.tolist())


def randomization_test(
    self: RowResults,
    null: float = 0,
    alternative: Alternative = "two-sided",
    exact: bool | None = None,
    n_draws: int = 100_000,
    rng: Seed = None,
    statistic: StatisticName | None = None,
) -> RandomizationTest:
    """Test a constant effect by reassigning the treatment within pairs.

    Parameters
    ----------
    null : float
        The effect on every person under the null hypothesis; for a ratio, its log. The test of a
        ratio is exact only at no effect.
    alternative : {"two-sided", "greater", "less"}
        The direction of the test.
    exact : bool, optional
        By default, up to 2^40 assignments (40 pairs) are counted; at most 2^46 can be.
    n_draws : int
        Draws of a Monte Carlo test.
    rng : int or numpy.random.Generator, optional
        The seed of a Monte Carlo test.
    statistic : {"estimate", "pairs"}, optional
        The fit's own estimate, which is the default, or the weighted mean of the pair differences.
        They differ for ``method="aipw"`` and ``"hajek"``. Horvitz-Thompson has only the second.

    Returns
    -------
    RandomizationTest
        With ``pvalue``, ``exact``, ``conf_int()``, ``conf_set()`` and ``plot()``.
    """
    self._method.require("randomization_test", "randomization_test()")
    test = self._reassignment().using(statistic, self._method.estimator)
    if not test.statistic.inverse and not self.model.trial.roster.complete.all():
        warn("The randomization test uses only the complete pairs.", InferenceWarning)
    return run_test(test, null, alternative, exact, n_draws, rng)
