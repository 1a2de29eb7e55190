"""What a randomization test needs to know of a fit."""

import math
from dataclasses import dataclass

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.assignments import Statistic
from pairclust.exceptions import InferenceWarning, warn
from pairclust.scales import DIFFERENCE, Scale


@tagged("Reassignment", "Flips")
@dataclass(frozen=True)
class Reassignment:
    """A fit's statistic A - t B, and what t is.

    Effects are on the `scale` of ``params``. The statistic is linear in the effect, or if it is
    `multiplicative` in the ratio itself. It is `nonlinear` where a shift is only approximate.
    Its pairs count alike if `equal`, or else by the weights of their clusters.
    """

    statistic: Statistic
    scale: Scale = DIFFERENCE
    multiplicative: bool = False
    nonlinear: bool = False
    null_only: bool = False
    equal: bool = False
    log_rank: bool = False

    @classmethod
    def of(
        cls, statistic: Statistic, scale: Scale, nonlinear: bool = False, equal: bool = False
    ) -> "Reassignment":
        """Describe the statistic of a difference, or of a ratio of means."""
        ratio = scale.is_ratio
        return cls(statistic, scale, ratio, nonlinear and not ratio, equal=equal)

    def mix(self, null: float) -> Floats:
        """Return the multiples of A and B that make the statistic under an effect."""
        return np.array([1, -(math.exp(min(null, 700)) if self.multiplicative else null)])

    def check_shift(self) -> None:
        """Refuse, or warn of, a test that shifts the treated outcomes."""
        if self.log_rank:
            raise ValueError(
                "The log-rank test is of no effect, and has no other null and no interval. Use the "
                "fit's conf_int() or t_test()."
            )
        if self.null_only:
            raise ValueError("A joint ratio saved by 0.1 can test only null=0. Fit it again.")
        if self.nonlinear:
            warn(
                "Under this family the randomization test is exact only for null=0. Other nulls, "
                "and the interval, shift the calibrated differences and are approximate.",
                InferenceWarning,
            )
