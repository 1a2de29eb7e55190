"""What a result hands to a joint result or a randomization test."""

from dataclasses import dataclass

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.assignments import Statistic
from pairclust.exceptions import InferenceWarning, warn
from pairclust.trial.layout import Roster


@tagged("Flips")
@dataclass(frozen=True)
class Flips:
    """A fit's statistic, and how far it supports a null other than zero."""

    statistic: Statistic
    ratio: bool = False
    nonlinear: bool = False

    def check_shift(self) -> None:
        """Refuse, or warn of, a test that shifts the treated outcomes."""
        if self.ratio:
            raise ValueError(
                "On a ratio scale the randomization test takes only null=0, and gives no "
                "interval: it shifts differences. Fit with scale='difference' for those."
            )
        if self.nonlinear:
            warn(
                "Under this family the randomization test is exact only for null=0. Other nulls, "
                "and the interval, shift the calibrated differences and are approximate.",
                InferenceWarning,
            )


@tagged("Part")
@dataclass(frozen=True)
class Part:
    """One effect, with a score for each pair of its roster."""

    name: str
    outcome: str
    estimate: float
    scores: Floats
    roster: Roster
    df: float
    nobs: int
    scale: str
    flips: Flips | None
