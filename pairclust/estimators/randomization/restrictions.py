"""The assignments that a restricted draw could have given."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats, Ints
from pairclust.estimators.intervals import critical_value
from pairclust.estimators.randomization import allocation

_BATCH = 10_000
# A rule that is slow to repeat is repeated at least so often, where as many draws are asked for.
_LEAST_REPEATS = 1000
_MOST_TRIED = 5_000_000


def _with_observed_first(assignments: Ints, observed: Ints) -> Ints:
    return assignments[np.argsort((assignments != observed).any(axis=1), kind="stable")]


@tagged("Listed")
@dataclass(frozen=True)
class AllowedAssignments:
    """The `allowed` assignments, one in each row. The first is the one that was drawn.

    See "Randomization test" in docs/methods.md.
    """

    allowed: Ints

    # They are listed already, so there is no cost in counting them all.
    log2_size = 0.0
    why_unlisted = ""

    def numbered(self, observed: Ints) -> Ints:
        """Return them all, with the arms numbered as in `observed`."""
        numbers = np.empty(self.allowed.max() + 1, dtype=np.int8)
        numbers[self.allowed[0]] = observed
        return numbers[self.allowed]

    def holding(self, held: Ints) -> "AllowedAssignments":
        """Keep those that leave each cluster with its number in `held`."""
        return AllowedAssignments(self.allowed[(self.numbered(held) == held).all(axis=1)])

    def every(self, observed: Ints) -> Ints:
        """List those that leave in place the clusters of any arm that `observed` numbers -1."""
        allowed = self.numbered(observed)
        return allowed[((allowed < 0) == (observed < 0)).all(axis=1)]

    def drawn(self, observed: Ints, n_draws: int, rng: np.random.Generator) -> Ints:
        """Draw from the list."""
        return rng.choice(self.every(observed), n_draws)


@tagged("Redraw")
@dataclass(frozen=True)
class Redraw:
    """Half of each `stratum` is treated, until no column of `x` differs at the level `alpha`.

    See "Randomization test" in docs/methods.md.
    """

    stratum: Ints
    x: Floats
    alpha: float

    @property
    def log2_size(self) -> float:
        """The base-2 logarithm of the number of assignments that the rule chooses among."""
        sizes = np.bincount(self.stratum).tolist()
        return sum(math.log2(math.comb(n, n // 2)) + n % 2 for n in sizes)

    @property
    def why_unlisted(self) -> str:
        """Why they cannot all be counted, if they cannot."""
        return "" if self.log2_size <= 20 else "at most 2^20 can be tried against the draw's rule"

    def _balanced(self, treated: Ints) -> Ints:
        bar = critical_value(self.alpha, len(self.x) - 2, two_sided=True)
        largest = np.abs(allocation.t_statistics(treated == 1, self.x)).max(axis=1)
        return treated[largest < bar]

    def every(self, observed: Ints) -> Ints:
        """List the assignments that pass the rule."""
        n = len(self.stratum)
        listed = np.zeros((1, n), dtype=np.int8)
        for stratum in np.unique(self.stratum):
            members = np.flatnonzero(self.stratum == stratum)
            halves = sorted({len(members) // 2, (len(members) + 1) // 2})
            options = []
            for half in halves:
                chosen = np.array(list(combinations(members.tolist(), half)), dtype=np.intp)
                option = np.zeros((len(chosen), n), dtype=np.int8)
                np.put_along_axis(option, chosen, 1, axis=1)
                options.append(option)
            listed = (listed[:, None] + np.vstack(options)).reshape(-1, n)
        listed = listed[np.abs(2 * listed.sum(axis=1) - n) <= 1]
        batches = np.array_split(listed, math.ceil(len(listed) / _BATCH))
        return _with_observed_first(np.vstack(list(map(self._balanced, batches))), observed)

    def drawn(self, observed: Ints, n_draws: int, rng: np.random.Generator) -> Ints:
        """Draw as the trial did. Where few draws pass the rule, fewer than asked are returned."""
        stream = np.random.PCG64(rng.integers(2**63))
        found: list[Ints] = []
        passed = tried = 0
        while passed < n_draws and (tried < _MOST_TRIED or passed < _LEAST_REPEATS):
            treated = allocation.draw(stream, self.stratum, _BATCH).astype(np.int8)
            found.append(self._balanced(treated))
            passed += len(found[-1])
            tried += _BATCH
        return np.vstack(found)[:n_draws]


@tagged("MinMax")
@dataclass(frozen=True)
class MinMax:
    """Of `n_compared` draws that treat half of each `stratum`, the best balanced in `x` is kept.

    See "Randomization test" in docs/methods.md.
    """

    stratum: Ints
    x: Floats
    n_compared: int

    log2_size = 0.0
    why_unlisted = "the rule 'minmax' gives the assignments unequal chances, which no list has"

    @cached_property
    def _last(self) -> dict[tuple[int, int], Ints]:
        """The last draws by their seed and number, which the next outcome of a table asks for."""
        return {}

    def every(self, observed: Ints) -> Ints:
        """Refuse: see `why_unlisted`."""
        raise ValueError(self.why_unlisted)

    def drawn(self, observed: Ints, n_draws: int, rng: np.random.Generator) -> Ints:
        """Repeat the rule for each draw. That is slow, so a hundredth of `n_draws` are made."""
        repeats = min(n_draws, max(_LEAST_REPEATS, n_draws // 100))
        seed = int(rng.integers(2**63))
        found = self._last.get((seed, repeats))
        if found is None:
            stream = np.random.PCG64(seed)
            kept = [
                allocation.minmax(stream, self.stratum, self.x, self.n_compared).treated
                for _ in range(repeats)
            ]
            found = np.array(kept, dtype=np.int8)
            self._last.clear()
            self._last[seed, repeats] = found
        return found


Restriction = AllowedAssignments | Redraw | MinMax


def least_pvalue(assignments: Ints, two_sided: bool = True) -> float:
    """Return the least p-value that any outcomes could give the first of some assignments.

    See "Randomization test" in docs/methods.md.
    """
    observed = assignments[0]
    ties = (assignments == observed).all(axis=1)
    if two_sided and observed.max() == 1:
        ties |= (assignments == np.where(observed < 0, observed, 1 - observed)).all(axis=1)
    return float(ties.sum() / len(ties))
