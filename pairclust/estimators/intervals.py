"""Critical values, and confidence sets that need not be intervals."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pairclust._typing import Floats

# A first stage with a smaller F statistic is weak.
WEAK_F = 10


def critical_value(alpha: float, df: Floats | float, two_sided: bool) -> Any:
    """Return the value that t, or z at infinite df, must exceed.

    It is the c with F(c) = 1 - alpha / 2, or for one side with F(c) = 1 - alpha.
    """
    level = alpha / (1 + two_sided)
    value = -(special.ndtri(level) if np.isinf(df).all() else special.stdtrit(df, level))
    return value if np.ndim(value) else float(value)


@dataclass(frozen=True)
class ConfidenceSet:
    """The values that a test does not reject.

    See "Randomization test" in docs/methods.md.

    Attributes
    ----------
    intervals : list of (float, float)
        Disjoint closed intervals in increasing order. An end may be infinite.
    alpha : float
        The level of the test.
    unit : str
        Such as "log ratio", if the values are no differences.

    Examples
    --------
    ``0 in confidence_set`` tells whether no effect is compatible with the data.
    """

    intervals: list[tuple[float, float]]
    alpha: float
    unit: str = ""

    @property
    def bounded(self) -> bool:
        """Whether both ends are finite."""
        return math.isfinite(self.intervals[0][0]) and math.isfinite(self.intervals[-1][1])

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.intervals)

    def __str__(self) -> str:
        return " and ".join(
            f"{'(' if math.isinf(a) else '['}{a:.6g}, {b:.6g}{')' if math.isinf(b) else ']'}"
            for a, b in self.intervals
        )

    def __repr__(self) -> str:
        unit = f" of the {self.unit}" if self.unit else ""
        return f"<{100 * (1 - self.alpha):g}% confidence set{unit}: {self}>"


def anderson_rubin(
    effect: float, variance: float, covariance: float, first_variance: float, critical: float
) -> list[tuple[float, float]]:
    """Solve for the Anderson-Rubin set around a complier effect.

    The arguments are the variances and covariance of the effect's scores and of the first
    stage's scores over the first stage. With d = c - effect, the set is
    d^2 <= critical^2 (variance - 2 d covariance + d^2 first_variance).

    See "Complier effect" in docs/methods.md.
    """
    square = critical**2
    a = 1 - square * first_variance
    half_b = square * covariance
    c = -square * variance
    discriminant = half_b**2 - a * c
    if a <= 0 and discriminant <= 0:
        return [(-math.inf, math.inf)]
    if discriminant == 0:
        return [(effect, effect)]
    # This form of the roots keeps its digits when a is near zero.
    q = -(half_b + math.copysign(math.sqrt(discriminant), half_b))
    far = q / a if a else math.copysign(math.inf, q)
    lower, upper = sorted((effect + far, effect + c / q))
    return [(lower, upper)] if a >= 0 else [(-math.inf, lower), (upper, math.inf)]
