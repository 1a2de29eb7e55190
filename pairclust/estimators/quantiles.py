"""An arm's quantiles, and Woodruff's slope for their errors. See "Quantiles" in docs/methods.md."""

from dataclasses import dataclass

import numpy as np

from pairclust._typing import Floats

# A share that is reached but for rounding counts as reached.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class WeightedDistribution:
    """Sorted values, with the share of the weight that is `reached` at each.

    See "Quantiles" in docs/methods.md.
    """

    values: Floats
    reached: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats) -> "WeightedDistribution":
        """Sort the values that have any weight."""
        values, weight = values[weight > 0], weight[weight > 0]
        order = np.argsort(values, kind="stable")
        total = np.cumsum(weight[order])
        return cls(values[order], total / total[-1])

    def quantile(self, p: Floats) -> Floats:
        """Return Q(p), the least value at which the distribution function reaches p."""
        return self.values[np.searchsorted(self.reached, np.clip(p, 0, 1) - _ROUNDING)]

    def sparsity(self, p: Floats, half_width: Floats) -> Floats:
        """Return (Q(p + h) - Q(p - h)) / 2h, with both ends kept between 0 and 1."""
        low, high = np.clip([p - half_width, p + half_width], 0, 1)
        rise = self.quantile(high) - self.quantile(low)
        return rise / np.where(high > low, high - low, 1)

    def largest_tie(self, low: float, high: float, several: Floats) -> float:
        """Return the largest share of the weight that one value of a range holds.

        Only the values that `several` people have count.
        """
        values = several[(several >= low) & (several <= high)]
        reached = np.append(0, self.reached)
        first, last = (
            self.values.searchsorted(values, "left"),
            self.values.searchsorted(values, "right"),
        )
        return float(np.max(reached[last] - reached[first], initial=0))
