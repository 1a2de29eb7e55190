"""The part of an effect's record that the trial alone decides."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pairclust.exceptions import DesignError
from pairclust.fitting.arm_counts import counts_of
from pairclust.fitting.icc import intracluster
from pairclust.records import Effect, Quantity
from pairclust.trial import Trial
from pairclust.trial.rounds import OWN_BASELINE, baseline_name


def record_of(trial: Trial) -> Effect:
    """Record the outcome, the design and the arms."""
    names, roster = trial.names, trial.roster
    quantity: Quantity = "risk" if trial.outcome.binary else "mean"
    sizes, times = np.unique(np.bincount(roster.pair), return_counts=True)
    effect = Effect(
        name=names.take_up_parameter or names.parameter,
        outcome=names.outcome,
        quantity="rate" if names.exposure else quantity,
        baseline=None if trial.baseline is None else "ancova",
        names=names,
        flow=trial.flow,
        set_sizes=tuple(zip(sizes.tolist(), times.tolist(), strict=True)),
        nobs=trial.nobs,
        control=counts_of(trial, ~roster.treated),
        treated=counts_of(trial, roster.treated),
        counts_the_lost=trial.unobserved != "none",
        shifts=trial.shifts,
    )
    with suppress(DesignError):
        return replace(effect, icc=intracluster(trial)["icc"])
    return effect


def terms_of(trial: Trial, covariates: tuple[str, ...]) -> tuple[str, ...]:
    """Name once each term that some columns come from."""
    terms = {column.name: column.term for side in trial.columns.values() for column in side}
    terms[baseline_name(trial)] = "the cluster's mean at baseline"
    terms[OWN_BASELINE] = terms[f"{OWN_BASELINE} missing"] = "the person's own baseline"
    return tuple(dict.fromkeys(terms.get(name, name) for name in covariates))
