"""The set-up of a design-based fit, which the ATE, IV and survival models share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.refits.levels import StrataLevels
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.sets import Sets
from pairclust.fitting.adjustments.base import Adjustment, AdjustmentInput, AllArms
from pairclust.fitting.adjustments.on_pairs import check_variances, pair_differences
from pairclust.fitting.learners import with_prediction
from pairclust.fitting.weights import weighted_sets
from pairclust.methods import Method
from pairclust.trial import Trial
from pairclust.trial.rounds import with_baseline


def adjustment_input(
    trial: Trial,
    method: Method,
    learner: Any = None,
    family: Any = None,
    all_arms: AllArms | None = None,
) -> AdjustmentInput:
    """Weight the clusters, and add the covariates that a learner or a baseline gives."""
    sets = weighted_sets(trial, method.estimand)
    whole = with_prediction(trial, learner)
    trial = whole.without_pair_dummies()
    set_dummies = trial is not whole
    trial = with_baseline(trial, method.baseline, "cluster_covariates", method.adjustment.of_rows)
    return AdjustmentInput(trial, sets, method, set_dummies, family, all_arms)


@dataclass(frozen=True)
class DesignBasedFit:
    """A method with the weights and the covariates that a trial gives it, for any outcome."""

    method: Method
    sets: Sets
    adjustment: Adjustment

    @classmethod
    def of(
        cls,
        trial: Trial,
        method: Method,
        learner: Any = None,
        family: Any = None,
        all_arms: AllArms | None = None,
    ) -> "DesignBasedFit":
        """Weight a trial's clusters, and fit the method's adjustment."""
        given = adjustment_input(trial, method, learner, family, all_arms)
        adjustment = method.adjustment.fit(given)
        if not adjustment.of_rows:
            method = method.with_pair_slopes()
        design = cls(method, given.sets, adjustment)
        if design.regresses_pairs:
            paired = trial.roster.take(design.complete[design.sets.pair])
            check_variances(design.of_complete_sets, 1, paired)
        return design

    def of_take_up(self) -> "DesignBasedFit":
        """Return the same fit with take-up as its outcome, of which no change is taken."""
        method = self.method
        if method.baseline == "change":
            method = replace(method, baseline="none")
        return DesignBasedFit(method, self.sets, self.adjustment.of_response(1))

    @cached_property
    def strata_levels(self) -> StrataLevels | None:
        """The strata's levels, if they are removed."""
        own = self.adjustment.own_level
        return None if own is None else StrataLevels(self.sets, own)

    @property
    def units(self) -> JackknifeUnits:
        """What turns the refits of the effect into scores."""
        return (self.strata_levels or self.sets).units

    @property
    def loadings(self) -> Floats:
        """What each cluster counts for in its arm's level."""
        levels = self.strata_levels
        return (
            self.adjustment.weighted(self.sets).share_of_arm()
            if levels is None
            else levels.loadings()
        )

    @cached_property
    def set_weights(self) -> Floats:
        """The weights a_k of the sets, which sum to 1."""
        return self.adjustment.weighted(self.sets).pair_weights(harmonic=self.method.harmonic)

    @cached_property
    def complete(self) -> Bools:
        """Which sets have both arms."""
        return np.min(self.sets.arm_totals(self.sets.weight), axis=0) > 0

    @property
    def regresses_pairs(self) -> bool:
        """Whether slopes are fitted to the differences within sets."""
        return not self.adjustment.of_rows

    def _regressors(self) -> Floats:
        """Return a constant and the differences of covariates, which only complete sets have."""
        constant = np.ones((self.sets.m, 1))
        if not self.regresses_pairs:
            return constant
        gaps = pair_differences(self.sets, self.adjustment.means)
        return np.hstack([constant, gaps * self.complete[:, None]])

    @cached_property
    def regression(self) -> PairRegression:
        """The regression of the pair differences, which CR2 and the jackknife use."""
        return PairRegression.of(self._regressors(), self.set_weights)

    @cached_property
    def of_complete_sets(self) -> PairRegression:
        """The same regression on the sets that have both arms, which gives the slopes."""
        return PairRegression.of(self._regressors()[self.complete], self.set_weights[self.complete])
