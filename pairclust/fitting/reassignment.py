"""What a randomization test needs to know of a fit."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.randomization.statistics import Rule, Statistic
from pairclust.estimators.ratios import flipped_values
from pairclust.exceptions import InferenceWarning, warn
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.scales import DIFFERENCE, ODDS_RATIO, Scale
from pairclust.trial import Trial
from pairclust.trial.rounds import compared

StatisticName = Literal["estimate", "studentized"]


@tagged("Reassignment", "Flips")
@dataclass(frozen=True)
class Reassignment:
    """A fit's statistic A - t B, and what t is.

    Effects are on the `scale` of ``params``. The statistic is linear in the effect, or if it is
    `multiplicative` in the ratio itself. It is `nonlinear` where a shift is only approximate.
    """

    statistic: Statistic
    scale: Scale = DIFFERENCE
    multiplicative: bool = False
    nonlinear: bool = False
    null_only: bool = False
    log_rank: bool = False

    @classmethod
    def of(cls, statistic: Statistic, scale: Scale, nonlinear: bool = False) -> "Reassignment":
        """Describe the statistic of a difference, or of a ratio of means."""
        ratio = scale.is_ratio
        return cls(statistic, scale, ratio, nonlinear and not ratio)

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
            raise ValueError(
                "This test is of no effect, and has no other null and no interval: its residuals "
                "are those of a model without one. Use the fit's conf_int() or t_test(). A joint "
                "ratio that 0.1 saved has to be fitted again."
            )
        if self.nonlinear:
            warn(
                "Under this family the randomization test is exact only for null=0. Other nulls, "
                "and the interval, shift the calibrated differences and are approximate.",
                InferenceWarning,
            )


def statistic_of(
    design: DesignBasedFit, trial: Trial, scale: Scale, sign: float = 1.0, of_arms: bool = False
) -> Statistic:
    """Set up the test of the effect on the outcome, or of the complier effect.

    The statistic is the mean of the pair differences, or with `of_arms` Hajek's estimate.
    """
    sets, adjustment = design.sets, design.adjustment
    outcome = compared(trial, design.method.baseline)
    arms = None
    if of_arms and scale == ODDS_RATIO:
        means, offset = adjustment.levels(design, outcome)
        arms = means[0] + offset
    if trial.take_up is None:
        values = flipped_values(sets, outcome.centred, outcome.offset, scale, arms)
    else:
        values = np.column_stack([outcome.centred, trial.take_up.centred])
    rule: Rule = "harmonic" if design.method.weighting == "harmonic" else "size"
    crude = Statistic(sets, values, rule, outcome.resolution)
    statistic = adjustment.statistic(design, trial, crude, of_arms)
    return replace(statistic, values=sign * statistic.values)


def reassignment_of(design: DesignBasedFit, trial: Trial, sign: float = 1.0) -> Reassignment:
    """Return the test of a design-based fit."""
    scale, of_arms = design.method.scale, design.method.weighting in ("hajek", "aipw")
    test = Reassignment.of(statistic_of(design, trial, scale, sign, of_arms), scale)
    return replace(test, null_only=design.adjustment.only_null)
