"""The randomization distribution of a statistic over its standard error, and its intervals."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.estimators.randomization.assignments import Assignments, Draws
from pairclust.estimators.randomization.distribution import Alternative, extreme
from pairclust.estimators.randomization.statistics import Contrast
from pairclust.estimators.randomization.terms import all_sums

# The variance of A, its covariance with B, and the variance of B.
_PRODUCTS = np.array([[0, 0, 1], [0, 1, 1]])


@dataclass(frozen=True)
class Studentized:
    """The distribution of A - t B over the root of a variance that each assignment has of its own.

    See "Randomization test" in docs/methods.md.

    Attributes
    ----------
    sums : ndarray, shape (assignments, 5)
        A less `centre` times B, then B, then their variances and covariance. The first row is the
        observed assignment, and the rest are all the others, or draws.
    """

    sums: Floats
    centre: float
    resolution: float
    alternative: Alternative

    symmetric = False
    studentized = True

    @classmethod
    def of(
        cls,
        assignments: Assignments,
        contrast: Contrast,
        resolution: float,
        alternative: Alternative,
        draws: Draws | None,
    ) -> "Studentized":
        """Sum the five columns under every assignment, or under the `draws`."""
        a, b = contrast.totals.T
        # Measured from about the estimate, the variances keep their digits.
        centre = float(a @ b / (b @ b)) if b.any() else 0.0
        centred = replace(contrast, totals=np.column_stack([a - centre * b, b]))
        terms = assignments.terms(
            lambda members, orders: centred.terms(members, orders, _PRODUCTS),
            contrast.totals,
            draws,
        )
        if draws is None:
            return cls(all_sums(terms.by_set()), centre, resolution, alternative)
        others = terms.sample(draws.n, draws.rng, terms.values)
        return cls(np.vstack([terms.observed, others]), centre, resolution, alternative)

    @cached_property
    def _columns(self) -> Floats:
        """The sums with each column in one piece, since an interval reads them many times."""
        return np.ascontiguousarray(self.sums.T)

    def statistics(self, mix: Floats) -> Floats:
        """Return the statistic that mixes A and B, under each assignment."""
        a, b = mix[0], mix[1] + mix[0] * self.centre
        total = np.array([a, b]) @ self._columns[:2]
        variance = np.array([a * a, 2 * a * b, b * b]) @ self._columns[2:]
        size = max(total.max(), -total.min())
        rounding = abs(a) * self.resolution + 1e-12 * size
        # The floor gives terms that do not vary a large finite statistic, the same wherever so.
        floor = max(1e-6 * size, rounding, 1e-150) ** 2
        total[(total <= rounding) & (total >= -rounding)] = 0
        total /= np.sqrt(np.maximum(variance, floor, out=variance), out=variance)
        return total

    def observed(self, mix: Floats) -> float:
        """Return the statistic under the assignment that happened."""
        return float(self.statistics(mix)[0])

    def _as_extreme(self, mix: Floats) -> Bools:
        values = extreme(self.statistics(mix), self.alternative)
        return values >= values[0] - 1e-9 * (1 + abs(values[0]))

    def pvalue(self, null: float) -> float:
        """Return the share of assignments at least as extreme as the observed one."""
        return float(self._as_extreme(np.array([1.0, -null])).mean())

    def accepted(self, alpha: float) -> list[tuple[float, float]]:
        """Return the effects whose p-value is above `alpha`.

        They are scanned along an angle that reaches both infinities, and each limit is bisected.
        """
        a0, b0 = self.sums[0, :2]
        estimate = self.centre + a0 / b0
        spread = float(np.std(self.sums[:, :2] @ [1, -a0 / b0]) / abs(b0)) or 1e-300

        def mix(angle: float) -> Floats:
            near = 1 - abs(angle)
            return np.array([near, -(estimate * near + spread * angle)])

        def accepts(angle: float, some: Studentized = self, others: int = 0) -> bool:
            count = others + np.count_nonzero(some._as_extreme(mix(angle)))
            return bool(count / len(self.sums) > alpha)

        def limit(inside: float, outside: float) -> float:
            some, others = self, 0
            for step in range(40):
                if step == 8:
                    # In so narrow a bracket, only those that differ at its ends change sides.
                    first, last = (self._as_extreme(mix(end)) for end in (inside, outside))
                    changing = np.append(True, (first != last)[1:])
                    some = replace(self, sums=self.sums[changing])
                    others = int(np.count_nonzero(first & ~changing))
                middle = (inside + outside) / 2
                if accepts(middle, some, others):
                    inside = middle
                else:
                    outside = middle
            return float(estimate + spread * inside / max(1 - abs(inside), 1e-300))

        grid = np.linspace(-1, 1, 81).tolist()
        inside = [accepts(angle) for angle in grid]
        ends = [-math.inf] if inside[0] else []
        for (left, was), (right, now) in pairwise(zip(grid, inside, strict=True)):
            if was != now:
                ends.append(limit(left, right) if was else limit(right, left))
        if inside[-1]:
            ends.append(math.inf)
        return list(zip(ends[0::2], ends[1::2], strict=True))
