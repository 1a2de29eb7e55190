"""The adjustment of ``family=`` and of ``missing="weight"``: predictions averaged over everyone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pairclust._nouns import say
from pairclust._tags import tagged
from pairclust._typing import Bools, Floats
from pairclust.estimators import glm
from pairclust.estimators.linalg import cross_product, independent_columns
from pairclust.estimators.refits.glm_refits import fit_quickly
from pairclust.estimators.refits.levels import StrataLevels, about_levels
from pairclust.estimators.standardization import FLOOR, Standardization, by_level
from pairclust.exceptions import (
    DesignError,
    InferenceWarning,
    RewritableError,
    counted,
    listing,
    named,
    note,
    warn,
)
from pairclust.fitting.adjustments.base import Adjustment, AdjustmentInput, Crude
from pairclust.fitting.adjustments.refitting import (
    People,
    RefitAdjustment,
    check_degrees_of_freedom,
    cost_in_df,
)
from pairclust.fitting.adjustments.set_levels import (
    LEVELS,
    check_both_arms,
    levels_to_remove,
    spans_the_sets,
)
from pairclust.fitting.families import canonical_family, without_family
from pairclust.trial.rounds import compared
from pairclust.trial.rows import Moments

if TYPE_CHECKING:
    from pairclust.fitting.design_based import DesignBasedFit

# The share of the rows that lie at one end of a count, or of a dose.
_PILED = 0.1


@dataclass(frozen=True)
class _Regressors:
    """The treatment and the covariates that are `used`, beside any levels of the `strata`."""

    x: Floats
    names: list[str]
    used: Bools
    strata: StrataLevels | None
    df_used: float

    @classmethod
    def of(cls, given: AdjustmentInput, people: People) -> _Regressors:
        trial, sets = given.trial, given.sets
        names, means = given.covariates()
        within, between = people.within_sets(sets)
        floor = people.floor
        df_used = cost_in_df(within, between, floor)
        check_degrees_of_freedom(trial, sets, names, df_used)
        wanted, has_dummies = np.ones(len(names), dtype=bool), given.set_dummies
        of_sets = np.flatnonzero(np.diag(within) <= floor)
        if spans_the_sets(
            sets, means[:, of_sets], within[np.ix_(of_sets, of_sets)], floor[of_sets]
        ):
            wanted[of_sets], has_dummies = False, True
        strata = levels_to_remove(trial, sets) if has_dummies else None
        level = np.zeros(len(means), dtype=int)
        if strata is not None:
            level = strata.level
            check_both_arms(sets, level, trial.count > 0)
        x = np.vstack([people.treated, people.x if wanted.all() else people.x[wanted]])
        of_clusters = np.column_stack([sets.treated, means[:, wanted]])
        of_clusters = about_levels(level, sets.weight, of_clusters).T
        gram = cross_product(of_clusters, sets.weight)
        gram[1:, 1:] += (within - between)[np.ix_(wanted, wanted)]
        keep = independent_columns(gram, np.append(0.0, floor[wanted]))
        keep[0] = True
        used = wanted.copy()
        used[wanted] = keep[1:]
        if (wanted & ~used).any():
            dropped = named("covariate", np.array(names)[wanted & ~used], 20)
            warn(f"Dropped {dropped}: constant, or collinear with the other terms.")
        kept = [name for name, own in zip(names, used, strict=True) if own]
        return cls(x if keep.all() else x[keep], kept, used, strata, df_used)

    def named(self, slopes: Bools) -> str:
        """Name the covariates among some slopes."""
        return named("covariate", np.array(self.names, dtype=object)[slopes[1:]])

    def are_categories(self, slopes: Bools) -> bool:
        """Tell whether some slopes are all of columns with two values."""
        return all(((x == x.min()) | (x == x.max())).all() for x in self.x[slopes])

    def have_limits(self, slopes: Bools) -> bool:
        """Tell whether some slopes are all of categories, or of counts that many have none of."""
        ends = ([np.mean(x == x.min()), np.mean(x == x.max())] for x in self.x[slopes])
        return all(max(shares) >= _PILED for shares in ends)


def _check_outcome(given: AdjustmentInput, people: People, family: glm.Family) -> None:
    """Refuse an outcome that the family cannot have, or that an arm lacks altogether."""
    name, y = given.trial.names.outcome, people.y
    if (outside := (y < family.low) | (y > family.high)).any():
        wanted = "between 0 and 1" if family.high == 1 else "at least 0"
        raise RewritableError(
            f"With this family the outcome must be {wanted}, and {name!r} holds "
            f"{listing(np.unique(y[outside]))}. Recode it, or do without the family.",
            change=without_family,
        )
    for treated, arm in enumerate(("control", "treated")):
        if np.isnan(y[people.treated == treated]).all():
            raise DesignError(f"The outcome {name!r} is missing in the whole {arm} arm.")


def _check_separation(
    given: AdjustmentInput, regressors: _Regressors, fit: glm.GLMFit, in_refits: Bools
) -> None:
    """Take the limit where some rows have no events, and refuse where a number parts them all."""
    outcome = given.trial.names.outcome
    has_limit = not fit.perfect and regressors.have_limits(fit.separating)
    if not (has_limit or regressors.are_categories(fit.separating)):
        raise RewritableError(
            f"The outcome {outcome!r} is separated by {regressors.named(fit.separating)}: it is "
            "predicted perfectly, so the slope is infinite. Leave the covariate out, or adjust "
            "linearly.",
            fit={"scale": given.method.scale.key},
            change=without_family,
        )
    if fit.separating[1:].any():
        note(
            f"Some values of {regressors.named(fit.separating)} go with no events, or only events, "
            "and are predicted so."
        )
    if not regressors.have_limits(in_refits & ~fit.separating):
        warn(
            f"In a refit of the jackknife, {outcome!r} is separated by "
            f"{regressors.named(in_refits & ~fit.separating)}, and the limit of the predictions is "
            "used. There are few events for this many covariates.",
            InferenceWarning,
        )


def _warn_of_floor(given: AdjustmentInput, people: People, response: Floats) -> None:
    if (low := response < FLOOR).any():
        clusters = np.bincount(people.cluster, low) > 0
        warn(
            f"The chance of having the outcome is under {FLOOR} for {counted(low.sum(), 'row')}, "
            f"in {given.trial.roster.describe(clusters)}, and was raised to {FLOOR}. Few "
            f"{say('people')} like them were seen, so their part of the estimate rests on the "
            "regression of the outcome.",
            InferenceWarning,
        )


def _means_of_arms(given: AdjustmentInput, totals: Floats, masses: Floats) -> Floats:
    """Divide each arm's sums over its clusters, by their chance: whole, then without each unit."""
    sets = given.sets
    factors = (
        np.column_stack([~sets.treated, sets.treated])
        * (sets.inverse_weight() / sets.weight)[:, None]
    )
    above, below = (sets.units.replicate_totals(factors * v[:, None]) for v in (totals, masses))
    return above / np.where(below > 1e-12 * below[0], below, np.nan)


@tagged("Standardized")
@dataclass(frozen=True, kw_only=True)
class Standardized(RefitAdjustment):
    """A regression on the treatment and the covariates, whose predictions are averaged.

    Attributes
    ----------
    crude : ndarray, shape (2,)
        The arms' means among those who have the outcome, from the outcome's own offset.
    share_lost : ndarray, shape (1 + units, 2)
        The share of each arm's weight that lacks the outcome, whole and then without each unit.
    largest_weight : float
        The most people that one respondent stands for.
    """

    crude: Floats
    share_lost: Floats
    largest_weight: float = 1.0
    has_levels: bool = False

    through = (
        "a {} regression of the outcome on the treatment and the covariates, whose predictions "
        "under each arm are averaged over everyone (standardization)"
    )
    extrapolates = True

    @classmethod
    def fit(cls, given: AdjustmentInput) -> Adjustment:
        """Fit any models of response, and then that of the outcome."""
        trial, sets = given.trial, given.sets
        family = canonical_family(given.family) or glm.LINEAR
        names, means = given.covariates()
        if trial.rows is None and not (names or trial.has_lost or given.set_dummies):
            return Crude.of(sets)
        offset = compared(trial, given.method.baseline).offset if family is glm.LINEAR else 0.0
        people = People.of(given, offset)
        _check_outcome(given, people, family)
        regressors = _Regressors.of(given, people)
        strata = regressors.strata
        if len(regressors.x) == 1 and strata is None and not trial.has_lost:
            return Crude.of(sets)
        try:
            with np.errstate(all="ignore"):
                fitted = Standardization(
                    people.y,
                    regressors.x,
                    people.weight,
                    people.chance,
                    family,
                    people.cluster,
                    strata,
                )
                refits, separating = fitted.refits((strata or sets).units)
                residuals = None if trial.has_lost else _residuals(people, fitted)
        except glm.NoConvergenceError:
            raise RewritableError(
                f"The regression on {listing(regressors.names)} did not converge. Use fewer "
                "covariates, or adjust linearly.",
                fit={"scale": given.method.scale.key},
                change=without_family,
            ) from None
        _check_separation(given, regressors, fitted.outcome.fit, separating)
        _warn_of_floor(given, people, fitted.response)
        seen = np.bincount(people.cluster, people.weight * fitted.seen)
        totals = seen * np.nan_to_num(trial.outcome.centred)
        return cls(
            regressors.names,
            means[:, regressors.used],
            regressors.df_used,
            refits=refits,
            residuals=residuals,
            offset=offset,
            crude=_means_of_arms(given, totals, seen)[0],
            share_lost=np.nan_to_num(_means_of_arms(given, sets.weight - seen, sets.weight)),
            largest_weight=float(1 / fitted.raised[fitted.seen].min()),
            has_levels=strata is not None,
            own_level=None if strata is None else strata.own,
        )

    @property
    def adjusted_for(self) -> list[str]:
        """The covariates, and the strata's levels if those are among them."""
        return [*self.names, LEVELS] if self.has_levels else self.names

    @property
    def standardized_levels(self) -> Floats:
        """The arms' mean predictions."""
        return self.refits[0] + self.offset

    @property
    def weight_for_loss(self) -> float:
        """The most people that one respondent stands for."""
        return self.largest_weight

    def crude_levels(self, design: DesignBasedFit, outcome: Moments) -> tuple[Floats, float]:
        """Return the arms' means among those who have the outcome."""
        return self.crude, outcome.offset

    def shifted(self, treated: float, control: float) -> Standardized:
        """Take the lost of each arm to lie so far above those like them who were seen."""
        return replace(self, refits=self.refits + self.share_lost * [control, treated])


def _residuals(people: People, fitted: Standardization) -> Floats:
    """Return the clusters' mean residuals of the same regression without the treatment."""
    x, family = fitted.x[1:], fitted.family
    data = by_level(people.y, x, people.weight, fitted.seen, fitted.level)[0]
    fit = fit_quickly(data, family, fitted.outcome.fit.slopes[1:])
    eta = fit.intercepts[fitted.level] + fit.slopes @ x
    return people.cluster_means(people.y - glm.predict(family, eta))
