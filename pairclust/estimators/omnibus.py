"""The test of Hansen and Bowers that all covariates are balanced at once."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.estimators.randomization.assignments import Assignments, Draws
from pairclust.estimators.randomization.statistics import Contrast, reassigned_differences
from pairclust.estimators.randomization.terms import Terms
from pairclust.estimators.sets import Sets

_MOST_COUNTED = 2**17
_DRAWS = 20_000
_BLOCK = 2**20


@dataclass(frozen=True)
class Omnibus:
    """The statistic, and its p-value over so many assignments; NaN if they all give the same.

    See "Several effects" in docs/methods.md.
    """

    statistic: float
    pvalue: float
    exact: bool
    n_assignments: int


def _statistics(terms: Terms, choices: Ints) -> Floats:
    """Return s' (sum d d')^+ s under each row of choices, one for each set."""
    if (terms.options == 2).all():
        # A pair's two differences are opposite, so the matrix is the same in every assignment.
        observed = terms.values[terms.starts]
        sums = (1.0 - 2 * choices) @ observed
        return np.sum(sums @ np.linalg.pinv(observed.T @ observed, 1e-10, True) * sums, axis=1)
    differences = terms.values[terms.starts + choices]
    sums = differences.sum(axis=1)
    inverse = np.linalg.pinv(differences.transpose(0, 2, 1) @ differences, 1e-10, True)
    return np.einsum("bi,bij,bj->b", sums, inverse, sums)


def _choices(terms: Terms, n: int, rng: np.random.Generator | None) -> Iterator[Ints]:
    """Yield `n` assignments in batches: random ones, or without an `rng` all that there are."""
    step = max(1, _BLOCK // (len(terms.options) * terms.values.shape[1]))
    for start in range(0, n, step):
        numbers = np.arange(start, min(start + step, n))
        if rng is None:
            yield np.column_stack(np.unravel_index(numbers, terms.options.tolist()))
        else:
            yield rng.integers(terms.options, size=(len(numbers), len(terms.options)))


def _of_strata(sets: Sets, means: Floats, rng: np.random.Generator) -> Omnibus:
    """Test the arms' totals against their covariance under reassignment, by drawing."""
    known = ~np.isnan(means) * sets.weight[:, None]
    centres = sets.total(known * np.nan_to_num(means)) / np.maximum(sets.total(known), 1e-300)
    gaps = np.nan_to_num(means - centres[sets.pair])
    totals = known * gaps * (np.abs(gaps) > 1e-12 * np.abs(np.nan_to_num(means)).max(axis=0))
    assignments = Assignments(sets.pair, 1 * sets.treated)
    contrast = Contrast(known, totals, "inverse")
    sums = assignments.shuffled(contrast.terms, assignments.members(), Draws(_DRAWS, rng), totals)
    spread = sums.std(axis=0)
    sums /= np.where(spread > 0, spread, 1)
    inverse = np.linalg.pinv(sums.T @ sums / len(sums), 1e-10, True)
    statistics = np.sum(sums @ inverse * sums, axis=1)
    # With as many columns as the clusters allow, every assignment gives the same statistic.
    if np.linalg.matrix_rank(inverse) in (0, len(known) - sets.m):
        return Omnibus(float(statistics[0]), np.nan, False, _DRAWS)
    pvalue = np.mean(statistics >= statistics[0] * (1 - 1e-9))
    return Omnibus(float(statistics[0]), float(pvalue), False, _DRAWS)


def omnibus(sets: Sets, means: Floats, rng: np.random.Generator) -> Omnibus:
    """Test the cluster `means` of covariates. One that a cluster lacks is left out of its set.

    See "Several effects" in docs/methods.md.
    """
    if sets.strata is not None:
        return _of_strata(sets, means, rng)
    usable = sets.total(1.0 * np.isnan(means))[sets.pair] == 0
    size = np.abs(np.nan_to_num(means)).max(axis=0)
    differences = reassigned_differences(sets, np.where(usable, means, 0))
    values = np.where(np.abs(differences.values) > 1e-12 * size, differences.values, 0)
    values = values * np.repeat(sets.pair_weights(), differences.options)[:, None]
    spread = np.linalg.norm(values, axis=0)
    terms = Terms(values / np.where(spread > 0, spread, 1), differences.options)

    observed = float(_statistics(terms, np.zeros((1, sets.m), dtype=int))[0])
    total = math.prod(terms.options.tolist())
    exact = total <= _MOST_COUNTED
    n = total if exact else _DRAWS
    batches = _choices(terms, n, None if exact else rng)
    others = np.concatenate([_statistics(terms, choices) for choices in batches])
    if np.ptp(others) <= 1e-7 * sets.m:
        return Omnibus(observed, np.nan, exact, n)
    extreme = np.count_nonzero(others >= observed - 1e-9 * sets.m)
    return Omnibus(observed, extreme / n if exact else (extreme + 1) / (n + 1), exact, n)
