"""The covariates of a design-based fit."""

from dataclasses import dataclass, replace

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.row_slopes import RowSlopes
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, RewritableError
from pairclust.fitting.pair_regression import covariate_design
from pairclust.trial import Trial


@tagged("CovariateAdjustment")
@dataclass(frozen=True)
class Adjustment:
    """The covariates that can be used, with their cluster means.

    For ``method="aipw"``, `row_slopes` are those of the outcome and of any take-up, and `df_used`
    is the degrees of freedom that they take from the sets.
    """

    names: list[str]
    means: Floats
    row_slopes: tuple[RowSlopes, ...] = ()
    df_used: float = 0.0

    def of_take_up(self) -> "Adjustment":
        """Return the same adjustment with take-up as the outcome."""
        return replace(self, row_slopes=self.row_slopes[1:])


def covariates_of(trial: Trial) -> Adjustment:
    """Return all covariates, first those of the rows and then those of whole clusters."""
    roles = [role for role in ("covariates", "cluster_covariates") if role in trial.means]
    names = [column.name for role in roles for column in trial.columns.get(role, ())]
    return Adjustment(names, np.hstack([trial.means[role] for role in roles]))


def adjust_on_pairs(trial: Trial, sets: Sets, every: Adjustment) -> Adjustment:
    """Keep the covariates whose differences in the complete sets can be regressed on."""
    roster = trial.roster
    complete = roster.complete[roster.pair]
    paired = roster.take(complete)
    both_arms = Sets(paired.pair, paired.treated, sets.weight[complete])
    try:
        names = covariate_design(both_arms, every.names, every.means[complete])[0]
    except DesignError as error:
        remedy = "Or use the recommended fit, in which a covariate of the person costs far less."
        options = {"method": "aipw", "cov_type": None}
        raise RewritableError(f"{error} {remedy}", fit=options) from None
    return Adjustment(names, every.means[:, [name in names for name in every.names]])
