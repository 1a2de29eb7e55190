"""What a randomization test needs to know of a fit."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.contrasts import Rule, Statistic
from pairclust.estimators.ratios import flipped_values
from pairclust.exceptions import InferenceWarning, warn
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.methods import Estimator
from pairclust.scales import DIFFERENCE, ODDS_RATIO, Scale
from pairclust.trial import Trial
from pairclust.trial.rounds import compared

StatisticName = Literal["estimate", "pairs", "studentized"]


@tagged("Reassignment", "Flips")
@dataclass(frozen=True)
class Reassignment:
    """A fit's statistic A - t B, and what t is.

    Effects are on the `scale` of ``params``. The statistic is linear in the effect, or if it is
    `multiplicative` in the ratio itself. It is `nonlinear` where a shift is only approximate.
    Where the estimate compares whole arms, `of_pairs` is the statistic of the pair differences.
    """

    statistic: Statistic
    scale: Scale = DIFFERENCE
    multiplicative: bool = False
    nonlinear: bool = False
    null_only: bool = False
    log_rank: bool = False
    of_pairs: Statistic | None = None

    @classmethod
    def of(cls, statistic: Statistic, scale: Scale, nonlinear: bool = False) -> "Reassignment":
        """Describe the statistic of a difference, or of a ratio of means."""
        ratio = scale.is_ratio
        return cls(statistic, scale, ratio, nonlinear and not ratio)

    def using(self, statistic: StatisticName | None, estimator: Estimator | None) -> "Reassignment":
        """Choose between the statistic of the estimate and that of the pair differences."""
        if statistic is not None:
            check_option("statistic", statistic, StatisticName)
        key = "" if estimator is None else estimator.key
        if statistic == "pairs" and key == "regression":
            raise ValueError(
                "The regression's exact test always uses its residuals. Leave statistic out."
            )
        if statistic == "pairs" and self.statistic.sets.strata is not None:
            raise ValueError("Large strata have no pair differences. Leave statistic out.")
        if statistic == "pairs":
            return replace(self, statistic=self.of_pairs or self.statistic)
        if statistic == "estimate" and (self.log_rank or key == "horvitz-thompson"):
            tested = "log-rank scores" if self.log_rank else "pair differences"
            raise ValueError(f"This fit has only the test of its {tested}. Leave statistic out.")
        if self.of_pairs is None and key in ("hajek", "aipw"):
            warn(
                "An effect was saved with only the test of its pair differences, which is "
                "not of its estimate. Join the fits again, or pass statistic='pairs'.",
                InferenceWarning,
            )
        return self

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
    """Return the test of a design-based fit, which for Hajek's weights has two statistics."""
    scale = design.method.scale
    test = Reassignment.of(statistic_of(design, trial, scale, sign), scale)
    test = replace(test, null_only=design.adjustment.only_null)
    if design.method.weighting not in ("hajek", "aipw"):
        return test
    of_arms = statistic_of(design, trial, scale, sign, of_arms=True)
    return replace(test, statistic=of_arms, of_pairs=test.statistic)
