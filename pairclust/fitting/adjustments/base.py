"""What every adjustment of a design-based fit does, and the one that has no covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.ate import inverse_probability_levels
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.estimators.sets import Sets
from pairclust.methods import Method
from pairclust.trial import Trial
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Moments

if TYPE_CHECKING:
    from pairclust.fitting.design_based import DesignBasedFit


AllArms = tuple[Trial | None, int]


@dataclass(frozen=True)
class AdjustmentInput:
    """What an adjustment is fitted to.

    The `trial` has any baseline and any learner's prediction among its covariates. Its sets'
    dummies are taken out, and `set_dummies` says whether it had them. For one of several arms,
    `all_arms` is the whole trial, if that is at hand, and the arm's number in it.
    """

    trial: Trial
    sets: Sets
    method: Method
    set_dummies: bool = False
    family: Any = None
    all_arms: AllArms | None = None

    def covariates(self) -> tuple[list[str], Floats]:
        """Return the names and cluster means: first of the rows' covariates, then the clusters'."""
        trial = self.trial
        roles = [role for role in ("covariates", "cluster_covariates") if role in trial.means]
        names = [column.name for role in roles for column in trial.columns.get(role, ())]
        return names, np.hstack([trial.means[role] for role in roles])


@tagged("AnyAdjustment")
@dataclass(frozen=True)
class Adjustment:
    """A way to allow for covariates, once it is fitted. It holds nothing of single rows.

    A kind of adjustment writes `fit`, `levels`, `statistic` and `through`. None has a default, so
    that no kind gets the estimate or the exact test of another. `RefitAdjustment` writes the first
    three from two functions of the rows.

    Attributes
    ----------
    names, means
        The covariates that could be used, and their cluster means.
    df_used : float
        The degrees of freedom that they take from the jackknife's units.
    """

    names: list[str]
    means: Floats
    df_used: float = 0.0

    # What the covariates enter through, in a sentence of the methods.
    through: ClassVar[str]
    # Whether it is fitted to the rows, and so can use each person's own baseline.
    of_rows: ClassVar[bool] = True

    @classmethod
    def fit(cls, given: AdjustmentInput) -> Adjustment:
        """Fit it to the whole trial, and without each unit."""
        raise NotImplementedError(f"{cls.__name__} does not say how it is fitted.")

    @classmethod
    def without_covariates(cls, sets: Sets, values: Floats) -> Adjustment:
        """Return what it comes to for some values of the clusters, with nothing to adjust for."""
        return Crude.of(sets)

    def levels(self, design: DesignBasedFit, outcome: Moments) -> tuple[Floats, float]:
        """Return the arms' levels, whole and then without each unit, and what they start from."""
        raise NotImplementedError(f"{type(self).__name__} does not give the arms' levels.")

    def statistic(
        self, design: DesignBasedFit, trial: Trial, crude: Statistic, of_arms: bool
    ) -> Statistic:
        """Turn the exact test's `crude` values into residuals that no assignment changes.

        The statistic compares whole arms if `of_arms`, and else the arms within each set.
        """
        raise NotImplementedError(f"{type(self).__name__} has no residuals for the exact test.")

    @property
    def only_null(self) -> bool:
        """Whether its exact test is of no effect alone, and so has no interval."""
        return False

    @property
    def scored(self) -> Roster | None:
        """The clusters whose units its refits leave out, if they are more than the fit's own."""
        return None

    @property
    def adjusted_for(self) -> list[str]:
        """What a report says that the estimate is adjusted for."""
        return self.names

    def crude_levels(self, design: DesignBasedFit, outcome: Moments) -> tuple[Floats, float]:
        """Return the arms' levels without the adjustment, and what they start from."""
        levels, offset = Crude.of(design.sets).levels(design, outcome)
        return levels[0], offset

    def of_take_up(self) -> Adjustment:
        """Return the same adjustment with take-up as the outcome."""
        return self

    def _lowered(
        self, design: DesignBasedFit, outcome: Moments, slopes: Floats
    ) -> tuple[Floats, float]:
        """Lower each arm's mean by the slopes times its covariates less the whole trial's."""
        hajek = design.method.weighting != "horvitz-thompson"
        # Horvitz-Thompson is not shift-invariant, so it needs the means as they are.
        values, offset = (outcome.centred, outcome.offset) if hajek else (outcome.mean, 0.0)
        return inverse_probability_levels(design.sets, values, hajek, self.means, slopes), offset


@tagged("Crude")
@dataclass(frozen=True)
class Crude(Adjustment):
    """No adjustment."""

    through = ""

    @classmethod
    def of(cls, sets: Sets) -> Crude:
        """Make it for some clusters."""
        return cls([], np.empty((len(sets.pair), 0)))

    def levels(self, design: DesignBasedFit, outcome: Moments) -> tuple[Floats, float]:
        """Return the arms' weighted means."""
        return self._lowered(design, outcome, np.empty((1 + design.sets.units.n, 0)))

    def statistic(
        self, design: DesignBasedFit, trial: Trial, crude: Statistic, of_arms: bool
    ) -> Statistic:
        """Return the values as they are."""
        return crude.of_hajek() if of_arms else crude
