"""The adjustment of the published methods, whose slopes are fitted to the differences in sets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, RewritableError
from pairclust.fitting.adjustments.base import Adjustment, AdjustmentInput, Crude
from pairclust.fitting.adjustments.set_levels import note_needless_dummies
from pairclust.fitting.pair_regression import covariate_design
from pairclust.methods import ESTIMATORS
from pairclust.trial import Trial
from pairclust.trial.rows import Moments

if TYPE_CHECKING:
    from pairclust.fitting.design_based import DesignBasedFit


@tagged("OnPairs")
@dataclass(frozen=True)
class PairAdjustment(Adjustment):
    """Least squares of the sets' differences in the outcome on those in the covariates."""

    through = ESTIMATORS["arithmetic"].adjusts_by
    of_rows = False

    @classmethod
    def fit(cls, given: AdjustmentInput) -> Adjustment:
        """Keep the covariates whose differences in the complete sets can be regressed on."""
        if given.set_dummies:
            note_needless_dummies(given.trial)
        every, means = given.covariates()
        if not every:
            return Crude.of(given.sets)
        roster = given.trial.roster
        complete = roster.complete[roster.pair]
        paired = roster.take(complete)
        both_arms = Sets(paired.pair, paired.treated, given.sets.weight[complete])
        try:
            names = covariate_design(both_arms, every, means[complete])[0]
        except DesignError as error:
            remedy = "Or use the default fit, in which a covariate of the person costs far less."
            options = {"method": None, "cov_type": None}
            raise RewritableError(f"{error} {remedy}", fit=options) from None
        if not names:
            return Crude.of(given.sets)
        return cls(names, means[:, [name in names for name in every]])

    def levels(self, design: DesignBasedFit, outcome: Moments) -> tuple[Floats, float]:
        """Lower the arms' means by the slopes of the complete sets."""
        effects = design.sets.difference(outcome.centred)[design.complete]
        paired = design.of_complete_sets
        slopes = np.tile((paired.loadings @ effects)[1:], (1 + design.sets.m, 1))
        slopes[1:][design.complete] = paired.without_each(effects)[:, 1:]
        return self._lowered(design, outcome, slopes)

    def statistic(
        self, design: DesignBasedFit, trial: Trial, crude: Statistic, of_arms: bool
    ) -> Statistic:
        """Take out the slopes that are fitted over all the assignments of each set."""
        adjusted = crude.adjusted(self.means)
        return adjusted.of_hajek() if of_arms else adjusted
