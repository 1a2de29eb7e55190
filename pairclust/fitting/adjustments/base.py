"""What every adjustment of a design-based fit does, and the one that has no covariates."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats
from pairclust.estimators.ate import Estimate, inverse_probability_levels
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError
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
    own_level : ndarray of bool or None
        Where the strata's levels are removed, the clusters of the strata that have their own.
    """

    names: list[str]
    means: Floats
    df_used: float = 0.0
    own_level: Bools | None = field(default=None, kw_only=True)

    # What the covariates enter through, in a sentence of the methods.
    through: ClassVar[str]
    # Whether it is fitted to the rows, and so can use each person's own baseline.
    of_rows: ClassVar[bool] = True
    # Whether it changes the estimate at all, and whether a risk that it gives must be checked.
    adjusts: ClassVar[bool] = True
    extrapolates: ClassVar[bool] = False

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

    def own_estimate(self, design: DesignBasedFit, outcome: Moments) -> Estimate | None:
        """Return the estimate, if it is a coefficient and no contrast of the arms' `levels`."""
        return None

    @property
    def own_df(self) -> float | None:
        """The degrees of freedom, if they do not follow from the clusters' weights."""
        return None

    @property
    def variance_components(self) -> tuple[float, float] | None:
        """The variance between clusters and that within them, if it is a mixed model."""
        return None

    def weighted(self, sets: Sets) -> Sets:
        """Return the clusters with the weights that the estimate gives them."""
        return sets

    def refitted_slopes(self, design: DesignBasedFit) -> tuple[JackknifeUnits, Floats]:
        """Return some units, and the covariates' coefficients: whole, and then without each."""
        raise DesignError(
            "Only least squares on the rows gives the covariates' coefficients: the default fit "
            "without a family or weights for missing outcomes, or a difference by "
            "fit(method='regression')."
        )

    @property
    def standardized_levels(self) -> Floats | None:
        """The arms' mean predictions, where those are what the effect contrasts."""
        return None

    @property
    def weight_for_loss(self) -> float:
        """The most people that one respondent stands for."""
        return 1.0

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

    def of_response(self, j: int) -> Adjustment:
        """Return the same adjustment with a further response, such as take-up, as the outcome."""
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
    adjusts = False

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

    def refitted_slopes(self, design: DesignBasedFit) -> tuple[JackknifeUnits, Floats]:
        """Return none, in a fit that would have had them."""
        if design.method.weighting != "aipw":
            return super().refitted_slopes(design)
        return design.sets.units, np.empty((1 + design.sets.units.n, 0))
