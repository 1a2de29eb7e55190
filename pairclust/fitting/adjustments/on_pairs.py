"""Regressions on the differences within sets, by which the published methods adjust."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, Note, RewritableError, listing, named, warn
from pairclust.fitting.adjustments.base import Adjustment, AdjustmentInput, Crude
from pairclust.fitting.adjustments.set_levels import note_needless_dummies
from pairclust.methods import ESTIMATORS
from pairclust.trial import Trial
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Moments

if TYPE_CHECKING:
    from pairclust.fitting.design_based import DesignBasedFit


def full_rank(names: list[str], design: Floats, what: str) -> tuple[list[str], Floats, list[Note]]:
    """Drop the columns of a pair-level design that earlier ones explain, with a warning."""
    shifted = design.copy()
    if (design[:, 0] == 1).all():
        shifted[:, 1:] -= design[:, 1:].mean(axis=0)
    floor = len(design) * (1e-12 * np.abs(design).max(axis=0)) ** 2
    keep = independent_columns(shifted.T @ shifted, floor)
    if keep.sum() >= len(design):
        raise DesignError(
            f"There are more {what}s than the pairs can support: {len(design)} pairs leave no "
            f"degrees of freedom for {len(names)} coefficients ({listing(names)}). Keep at most "
            f"{len(design) - 2} {what} columns."
        )
    dropped = [name for name, kept in zip(names, keep, strict=True) if not kept]
    notes = []
    if dropped:
        why = "constant within pairs or collinear" if what == "covariate" else "collinear"
        notes.append(warn(f"Dropped {named(what, dropped, 20)}: {why} with the other terms."))
    return [name for name in names if name not in dropped], design[:, keep], notes


def pair_differences(sets: Sets, means: Floats) -> Floats:
    """Return the differences of cluster means within sets, with rounding errors as zeros."""
    gaps = sets.difference(means)
    gaps[np.abs(gaps) <= 1e-13 * np.abs(means).max(axis=0)] = 0
    return gaps


def covariate_design(
    sets: Sets, names: list[str], means: Floats
) -> tuple[list[str], Floats, Floats, list[Note]]:
    """Return the usable covariates, their means, the design of their differences, and notes."""
    design = np.ones((sets.m, 1))
    if not names:
        return [], means, design, []
    design = np.hstack([design, pair_differences(sets, means)])
    kept, design, notes = full_rank(["(effect)", *names], design, "covariate")
    return kept[1:], means[:, np.isin(names, kept[1:])], design, notes


def check_variances(regression: PairRegression, n_params: int, roster: Roster) -> PairRegression:
    """Refuse a regression of pair effects unless its first coefficients all have a variance."""
    alone = regression.with_leverage_one(n_params)
    if alone.any():
        raise DesignError(
            f"An effect rests on {named('pair', roster.pair_labels[alone])} alone, so it has no "
            "standard error. Leave out, or merge, the term that singles it out."
        )
    return regression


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
        # A factor that is balanced within every set needs no adjustment.
        used = pair_differences(both_arms, means[complete]).any(axis=0)
        used |= ~np.isin(every, given.trial.names.other_factors)
        every, means = list(compress(every, used)), means[:, used]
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
