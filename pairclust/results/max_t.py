"""The randomization test of several effects, with step-down max-t adjusted p-values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_count, check_number, check_option
from pairclust._tags import tagged
from pairclust._typing import Array, Floats, Seed
from pairclust.estimators.assignments import Statistic, Terms
from pairclust.estimators.randomization import Alternative, extreme, step_down, studentized
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, listing
from pairclust.results.randomization import choose_exact, count_of, how_counted
from pairclust.results.stacking import Part, clusters_of, identified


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

    def summary_frame(self) -> pd.DataFrame:
        """Return the statistics and both p-values, with the Monte Carlo error of the adjusted."""
        error = np.sqrt(self.pvalue * (1 - self.pvalue) / self.n_assignments) * (not self.exact)
        columns = {"statistic": self.statistic, "unadjusted": self.pvalue_unadjusted}
        return pd.DataFrame(columns | {"adjusted": self.pvalue, "mc_error": error})

    def __repr__(self) -> str:
        table = self.summary_frame().iloc[:, : 3 if self.exact else 4]
        table = table.to_string(float_format="{:.3g}".format)
        return f"Step-down max-t test; {how_counted(self.n_assignments, self.exact)}\n{table}"


def _terms(parts: list[Part], pairs: Array, nulls: Floats) -> Terms:
    """Return each effect's terms, and their squares, under the assignments of all clusters."""
    clusters = identified(clusters_of(parts, pairs))
    everyone = clusters.drop_duplicates("cluster").sort_values("cluster")
    pair, treated = everyone["pair"].to_numpy(), everyone["arm"].to_numpy() == 1
    columns = []
    for j, (part, null) in enumerate(zip(parts, nulls, strict=True)):
        if part.flips is None:
            raise DesignError(
                f"{part.name!r} has no randomization test: it comes from TMLE or moderators()."
            )
        if null:
            part.flips.check_shift()
        # A cluster that this effect lacks gets a weight of zero.
        own, where = part.flips.statistic, clusters["cluster"][clusters["part"] == j].to_numpy()
        weight, values = np.zeros(len(everyone)), np.zeros((len(everyone), 2))
        weight[where], values[where] = own.sets.weight, own.values
        pair_weights = None
        if own.weights is not None:
            pair_weights = np.zeros(len(pairs))
            pair_weights[pd.Index(pairs).get_indexer(part.pair_keys)] = own.weights
        terms = Statistic(Sets(pair, treated, weight), values, pair_weights, own.resolution).terms()
        column = terms.values @ part.flips.mix(null)
        noise = own.resolution / len(pairs) + 1e-13 * abs(null) + 1e-14 * np.abs(terms.values).max()
        columns.append(column * (np.abs(column).max() > noise))
    stacked = np.column_stack(columns)
    return Terms(np.hstack([stacked, stacked**2]), terms.options)


def randomization_test(
    self: Any,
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
    terms = _terms(self._members, self._pairs, np.array(nulls))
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
