"""The part of an effect's record that the trial and the method decide."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pairclust.exceptions import DesignError
from pairclust.fitting.arm_counts import counts_of
from pairclust.fitting.icc import intracluster
from pairclust.methods import Method
from pairclust.records import BASELINE_TERMS, Effect
from pairclust.trial import Trial
from pairclust.trial.roster import Roster
from pairclust.trial.rounds import OWN_BASELINE, baseline_name
from pairclust.trial.same_clusters import SameClusters


def quantity_of(trial: Trial) -> str:
    """Say what the average of the outcome is."""
    if trial.names.exposure:
        return "rate"
    return "risk" if trial.outcome.binary else "mean"


def kind_of_units(roster: Roster) -> str:
    """Say what the jackknife leaves out: "sets", "clusters" or "both"."""
    if roster.strata is None:
        return "sets"
    return "clusters" if roster.units_in_record()[1].all() else "both"


def _has_repeats(trial: Trial) -> bool:
    """Tell whether a person counts once for each of several rows. Time at risk only adds up."""
    names = trial.names
    if names.exposure or names.endpoint:
        return False
    return bool((trial.people < trial.count).any()) if names.person else len(names.after) > 1


def record_of(trial: Trial, method: Method) -> Effect:
    """Record the outcome, the design, the arms and the method."""
    names, roster = trial.names, trial.roster
    sizes, times = np.unique(np.bincount(roster.pair), return_counts=True)
    effect = Effect(
        name=names.take_up_parameter or names.parameter,
        outcome=names.outcome,
        scale=method.scale,
        quantity=method.quantity,
        at=np.nan if method.at is None else method.at,
        estimand=method.estimand,
        estimator=method.estimator,
        variance=method.variance,
        baseline=method.baseline or (None if trial.baseline is None else "none"),
        names=names,
        flow=trial.flow,
        set_sizes=tuple(zip(sizes.tolist(), times.tolist(), strict=True)),
        units=kind_of_units(roster),
        nobs=trial.nobs,
        control=counts_of(trial, ~roster.treated),
        treated=counts_of(trial, roster.treated),
        counts_the_lost=trial.unobserved != "none",
        shifts=trial.shifts,
        largest_weight=1.0 if trial.unobserved == "all" else np.nan,
        repeated=_has_repeats(trial),
        product=(names.treatment,) * bool(names.other_factors),
        held_at=tuple((name, "") for name in names.other_factors),
        draw=roster.randomization.draw,
        unequal_arms=not SameClusters.of([roster]).assignments()[0].equal_arms,
    )
    with suppress(DesignError):
        return replace(effect, icc=intracluster(trial)["icc"])
    return effect


def not_estimable(trial: Trial, method: Method) -> Effect:
    """Record an effect that has its counts, but no estimate."""
    covariates = tuple(column.name for side in trial.columns.values() for column in side)
    if method.baseline == "ancova":
        covariates += (baseline_name(trial),)
    return with_covariates(record_of(trial, method), trial, covariates)


def with_levels(effect: Effect, control: float, treated: float, averaged: str) -> Effect:
    """Record the levels that the estimand compares. A quantile or a risk replaces the mean."""
    if effect.control is None or effect.treated is None:
        return effect
    arms = [replace(effect.control, mean=control), replace(effect.treated, mean=treated)]
    if effect.quantity != averaged:
        # The events and the SD are those of a mean, and not of such a level as a median.
        arms = [replace(arm, events=np.nan, time=np.nan, sd=np.nan) for arm in arms]
        return replace(effect, control=arms[0], treated=arms[1])
    plain = [effect.control.mean, effect.treated.mean]
    same = np.allclose([control, treated], plain, rtol=1e-9, atol=1e-12)
    return effect if same else replace(effect, levels=(control, treated))


def with_covariates(effect: Effect, trial: Trial, columns: Iterable[str]) -> Effect:
    """Record the columns that an effect is adjusted for, and once each term that they come from.

    The other factors of a factorial trial are part of the design, and do not count.
    """
    covariates = tuple(name for name in columns if name not in trial.names.other_factors)
    terms = {column.name: column.term for side in trial.columns.values() for column in side}
    terms[baseline_name(trial)], own = BASELINE_TERMS
    terms[f"{baseline_name(trial)} missing"] = "an indicator of having no baseline"
    terms[OWN_BASELINE] = terms[f"{OWN_BASELINE} missing"] = own
    named = tuple(dict.fromkeys(terms.get(name, name) for name in covariates))
    return replace(effect, covariates=covariates, terms=named)
