"""Fewer degrees of freedom where a few large sets skew an average over people.

If the effect changes with size, the largest sets both weigh most and lie furthest out. A sample
that lacks them has its estimate off and its standard error too small at once. See docs/methods.md.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.intervals import critical_value

# The least SD of the log weights. Among like sizes, one odd set would pass for a trend.
_UNEQUAL = 0.5


def skewness_from_size(scores: Floats, weights: Floats) -> Any:
    """Return the skewness that a trend of the effects with log weight gives their weighted mean.

    The last axis of `scores` is the set. The trend is shrunk to nothing at the 5% level of its
    test, so that the result is continuous in the scores, and 0 for most constant effects.

    See "Average effect" in docs/methods.md.
    """
    df = len(weights) - 2
    size = np.log(weights)
    precision = np.sqrt(weights)
    precision /= precision.sum()
    effects = scores / weights
    centred = size - precision @ size
    spread = precision @ centred**2
    slope = effects @ (precision * centred) / spread
    squares = (effects - (effects @ precision)[..., None] - slope[..., None] * centred) ** 2
    threshold = critical_value(0.05, df, True) ** 2 * (squares @ precision) / (df * spread)
    squared_trend = np.maximum(slope**2 - threshold, 0)

    # Set k adds a term with mean sqrt(squared_trend) * loading[k] and variance noise * weights[k]
    # ** 2.
    loading = weights * (size - weights @ size)
    noise = squares @ weights
    second = squared_trend * (loading @ loading) + noise * (weights @ weights)
    third = np.sqrt(squared_trend) * (
        squared_trend * np.sum(loading**3) + 3 * noise * (loading @ weights**2)
    )
    return np.sign(slope) * third / np.where(second > 0, second, 1) ** 1.5


@dataclass(frozen=True)
class DegreesOfFreedom:
    """The df of a fit as a function of its scores: those of the `design`, lowered for skewness.

    Without the sets' `weights`, which sum to 1, they are never lowered.

    See "Average effect" in docs/methods.md.
    """

    design: float
    weights: Floats | None = None

    @classmethod
    def of(cls, design: float, weights: Floats) -> "DegreesOfFreedom":
        """Allow for skewness, if the weights are unequal and there are df to give up."""
        m = len(weights)
        size = np.log(weights / weights[0])
        unequal = size @ size - size.sum() ** 2 / m > (m - 1) * _UNEQUAL**2
        return cls(design, weights if unequal and m > 2 and design > 1 else None)

    def __call__(self, scores: Floats) -> Any:
        """Return the df of some scores, whose last axis is the set."""
        if self.weights is None:
            return self.design
        largest = np.abs(scores).max(axis=-1, keepdims=True)
        skewness = skewness_from_size(scores / np.where(largest > 0, largest, 1), self.weights)
        # The squared skewness is added to 1 / (df - 1).
        loss = (self.design - 1) * skewness**2
        return self.design - (self.design - 1) * loss / (1 + loss)
