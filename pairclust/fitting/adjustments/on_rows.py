"""The adjustment of ``method="aipw"``, whose slopes are fitted to the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats, Ints
from pairclust.estimators.ate import inverse_probability_levels
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.refits.levels import StrataLevels, about_levels
from pairclust.estimators.refits.row_slopes import RowSlopes, about_set_means
from pairclust.fitting.adjustments.base import Adjustment, AdjustmentInput, Crude
from pairclust.fitting.adjustments.downdating import LeastSquares
from pairclust.fitting.adjustments.set_levels import LEVELS, levels_to_remove, note_needless_dummies
from pairclust.methods import ESTIMATORS
from pairclust.trial import Trial
from pairclust.trial.rounds import compared
from pairclust.trial.rows import Moments

if TYPE_CHECKING:
    from pairclust.fitting.design_based import DesignBasedFit


def responses_of(given: AdjustmentInput) -> list[Moments]:
    """Return the outcome, or its change, and any take-up."""
    outcome = compared(given.trial, given.method.baseline)
    return [outcome] if given.trial.take_up is None else [outcome, given.trial.take_up]


def _imbalance(levels: StrataLevels, y: Floats, covariates: Floats, refits: Floats) -> Floats:
    """Return what the strata's levels take from each arm's adjusted mean, in each refit too.

    The `refits` are the coefficients of the treatment, and then of the covariates.
    """
    sets = levels.sets
    totals = levels.totals(np.column_stack([y, sets.treated, covariates - covariates.mean(axis=0)]))
    # The columns' means as if everyone were in one arm, less those that the residuals have.
    gaps = totals[:, 2:, 1:] - totals[:, :2, 1:]
    gaps[:, :, 0] = [0, 1] - totals[:, :2, 1]
    removed = totals[:, :2, 0] + np.einsum("kj,kaj->ka", refits, gaps)
    return inverse_probability_levels(sets, y, True, covariates, refits[:, 1:]) - removed


@tagged("OnRows")
@dataclass(frozen=True)
class RowAdjustment(Adjustment):
    """Least squares of the outcome on the treatment, the covariates and an intercept for each set.

    It gives what `RefitAdjustment` would, and far sooner, by subtracting each unit's cross-
    products.

    Attributes
    ----------
    row_slopes : tuple of RowSlopes
        Those of the outcome, and of any take-up.
    level : ndarray or None
        Where the strata's levels are removed, each cluster's level.
    """

    row_slopes: tuple[RowSlopes, ...] = ()
    level: Ints | None = None

    through = ESTIMATORS["aipw"].adjusts_by
    extrapolates = True

    @classmethod
    def fit(cls, given: AdjustmentInput) -> Adjustment:
        """Fit the slopes, and any levels."""
        return cls.of_responses(given, responses_of(given))

    @classmethod
    def of_responses(
        cls, given: AdjustmentInput, responses: list[Moments], of_rows: Floats | None = None
    ) -> Adjustment:
        """Fit some responses. `of_rows` has their rows, unless they are the trial's own."""
        if not given.covariates()[0] and not (given.set_dummies and given.sets.strata):
            if given.set_dummies:
                note_needless_dummies(given.trial)
            return Crude.of(given.sets)
        treated = 1.0 * given.sets.treated[:, None]
        return cls.of(given, LeastSquares.of(given, treated, responses, of_rows=of_rows))

    @classmethod
    def of(cls, given: AdjustmentInput, regression: LeastSquares) -> Adjustment:
        """Take the slopes from a regression."""
        sets, products, used = given.sets, regression.products, regression.covariates
        levels = levels_to_remove(given.trial, sets) if regression.spans_sets else None
        if not len(used) and levels is None:
            return Crude.of(sets)
        refits = regression.refits()
        treated = products.within_treated[used]
        by_arm = np.stack(
            [products.within[np.ix_(used, regression.responses)] - treated, treated], 2
        )
        gram, means = products.total[np.ix_(used, used)], products.values[:, used]
        each = []
        for j, response in enumerate(regression.responses):
            imbalance = None
            # Interactions take the levels from their own influence values.
            if levels is not None and len(regression.terms) == 1:
                imbalance = _imbalance(levels, products.values[:, response], means, refits[:, :, j])
            slopes = refits[:, len(regression.terms) :, j]
            each.append(RowSlopes(slopes, gram, by_arm[:, j], imbalance))
        fitted = cls(regression.names, means, regression.df_used, tuple(each))
        return (
            fitted if levels is None else replace(fitted, level=levels.level, own_level=levels.own)
        )

    @property
    def adjusted_for(self) -> list[str]:
        """The covariates, and the strata's levels if those are removed."""
        return self.names if self.level is None else [*self.names, LEVELS]

    def refitted_slopes(self, design: DesignBasedFit) -> tuple[JackknifeUnits, Floats]:
        """Return those of the outcome."""
        return design.sets.units, self.row_slopes[0].slopes

    def of_response(self, j: int) -> Adjustment:
        """Return the same adjustment with a further response as the outcome."""
        return replace(self, row_slopes=self.row_slopes[j:])

    def levels(self, design: DesignBasedFit, outcome: Moments) -> tuple[Floats, float]:
        """Lower each arm's mean by its imbalance in the fitted values."""
        fitted = self.row_slopes[0]
        levels, offset = self._lowered(design, outcome, fitted.slopes)
        return levels if fitted.imbalance is None else levels - fitted.imbalance, offset

    def statistic(
        self, design: DesignBasedFit, trial: Trial, crude: Statistic, of_arms: bool
    ) -> Statistic:
        """Take out the slopes of a regression without the treatment, and then any levels."""
        sets, fitted = design.sets, self.row_slopes
        # Within clusters, the two columns vary as these mixes of the responses do.
        control, treated = fitted[0].within_clusters.T
        if trial.take_up is not None:
            within = [control + treated, fitted[1].within_clusters.sum(axis=1)]
        elif design.method.scale.is_ratio and trial.names.endpoint is None:
            within = [treated, -control]
        else:
            within = [control + treated, 0 * control]
        covariates = self.means - self.means.mean(axis=0)
        if not of_arms:
            covariates = about_set_means(sets, covariates)
        slopes = fitted[0].without_treatment(
            sets, covariates, crude.values, np.column_stack(within)
        )
        residuals = crude.values - covariates @ slopes
        if self.level is not None:
            residuals = about_levels(self.level, sets.weight, residuals)
        statistic = replace(crude, values=residuals)
        return statistic.of_hajek() if of_arms else statistic
