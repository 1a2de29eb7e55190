"""What a randomization test needs to know of a fit."""

import math
from dataclasses import dataclass

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.assignments import Statistic
from pairclust.estimators.ratios import flipped_values
from pairclust.exceptions import InferenceWarning, warn
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.scales import DIFFERENCE, Scale
from pairclust.trial import Trial
from pairclust.trial.rounds import compared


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


def statistic_of(
    design: DesignBasedFit, trial: Trial, scale: Scale, sign: float = 1.0
) -> Statistic:
    """Set up the randomization test of the effect on the outcome, or of the complier effect."""
    sets, adjustment = design.sets, design.adjustment
    outcome = compared(trial, design.method.baseline)
    if trial.take_up is None:
        values = flipped_values(sets, outcome.centred, outcome.offset, scale)
    else:
        values = np.column_stack([outcome.centred, trial.take_up.centred])
    if slopes := adjustment.row_slopes:
        # Within clusters, the two columns vary as these mixes of the responses do.
        control, treated = slopes[0].within_clusters.T
        if trial.take_up is not None:
            within = [control + treated, slopes[1].within_clusters.sum(axis=1)]
        elif scale.is_ratio:
            within = [treated, -control]
        else:
            within = [control + treated, 0 * control]
        values = slopes[0].residuals(sets, adjustment.means, values, np.column_stack(within))
    weights = None if design.method.weighting == "harmonic" else design.set_weights
    statistic = Statistic(sets, sign * values, weights, outcome.resolution)
    return statistic.adjusted(adjustment.means) if design.regresses_pairs else statistic
