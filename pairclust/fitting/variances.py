"""The estimate of a design-based fit, with the scores of each variance that it can have."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import methodcaller

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.ate import (
    Estimate,
    inverse_probability_effect,
    jackknife_of_arms,
    weighted_effect,
)
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, RewritableError
from pairclust.fitting.degrees_of_freedom import allowing_for_skewness, degrees_of
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.design_method import INVERSE_PROBABILITY
from pairclust.methods import Method
from pairclust.scales import DIFFERENCE, Scale
from pairclust.trial import Trial
from pairclust.trial.rounds import compared
from pairclust.trial.rows import Moments


def _of_pair_differences(
    design: DesignBasedFit, moments: Moments, scale: Scale, regress: bool
) -> Estimate:
    return weighted_effect(
        design.sets,
        moments.centred,
        moments.offset,
        design.set_weights,
        design.method.variance,
        scale,
        design.regression if regress else None,
        degrees_of(design).design,
    )


def _of_arms(design: DesignBasedFit, moments: Moments, scale: Scale) -> Estimate:
    hajek = design.method.weighting != "horvitz-thompson"
    return inverse_probability_effect(design.sets, moments.centred, moments.offset, hajek, scale)


def _jackknife_of_arms(design: DesignBasedFit, moments: Moments, scale: Scale) -> Estimate:
    means, offset = design.adjustment.levels(design, moments)
    crude, start = means[0], offset
    if design.adjustment.adjusts:
        crude, start = design.adjustment.crude_levels(design, moments)
        scale.check_crude(crude, start)
    degrees = degrees_of(design)
    estimate = jackknife_of_arms(design.units, means[0], means[1:], offset, scale, degrees.design)
    estimate = allowing_for_skewness(estimate, degrees, moments.resolution)
    return replace(estimate, control_mean=crude[0] + start, treated_mean=crude[1] + start)


# By what an estimator compares, and by its variance.
_ESTIMATES: dict[tuple[str, str], Callable[[DesignBasedFit, Moments, Scale], Estimate]] = {
    ("pairs", "design"): partial(_of_pair_differences, regress=False),
    ("pairs", "donner-klar"): partial(_of_pair_differences, regress=False),
    ("pairs", "CR2"): partial(_of_pair_differences, regress=True),
    ("pairs", "jackknife"): partial(_of_pair_differences, regress=True),
    ("arms", "design"): _of_arms,
    ("arms", "jackknife"): _jackknife_of_arms,
}


def estimate_of(design: DesignBasedFit, moments: Moments, scale: Scale = DIFFERENCE) -> Estimate:
    """Estimate the effect on one column's cluster means."""
    if (own := design.adjustment.own_estimate(design, moments)) is not None:
        return own
    compares = "arms" if design.method.weighting in INVERSE_PROBABILITY else "pairs"
    return _ESTIMATES[compares, design.method.variance](design, moments, scale)


def effect_of(design: DesignBasedFit, trial: Trial) -> Estimate:
    """Estimate the effect on a trial's outcome, or on its change from the baseline."""
    later = estimate_of(design, trial.outcome, design.method.scale)
    if design.method.baseline != "change":
        return later
    change = estimate_of(design, compared(trial, "change"))
    return replace(change, control_mean=later.control_mean, treated_mean=later.treated_mean)


def crude_effect(method: Method, sets: Sets, shares: Floats) -> Estimate:
    """Estimate, without covariates, the effect on cluster values of about the size of a share."""
    design = DesignBasedFit(method, sets, method.adjustment.without_covariates(sets, shares))
    return estimate_of(design, Moments(shares, 0.0, np.nan * shares, 1e-14, False, False))


def check_risks(design: DesignBasedFit, trial: Trial) -> None:
    """Refuse where slopes fitted to the rows take an arm's risk or rate out of its range."""
    change = design.method.baseline == "change"
    if not design.adjustment.extrapolates or not trial.counts_events or change:
        return
    adjusted, offset = design.adjustment.levels(design, trial.outcome)
    kind, top = ("rate", np.inf) if trial.names.exposure else ("risk", 1.0)
    for treated, arm in enumerate(("control", "treated")):
        level = adjusted[0, treated] + offset
        means = trial.outcome.mean[(design.sets.treated == treated) & (trial.count > 0)]
        # An arm with no events, as under one-sided take-up, leaves a difference sound.
        at_limit = (means == 0).all() or (means == top).all()
        if not at_limit and not -1e-12 <= level <= top + 1e-12:
            if design.adjustment.standardized_levels is not None and design.strata_levels:
                raise DesignError(
                    f"With the strata's levels removed, the {kind} of the {arm} arm is "
                    f"{level:.3g}, which no {kind} can be. Leave the strata's dummies out of the "
                    "formula."
                )
            family = f"sm.families.{'Poisson' if trial.names.exposure else 'Binomial'}()"
            raise RewritableError(
                f"The adjusted {kind} of the {arm} arm is {level:.3g}, which no {kind} can be: "
                "the linear adjustment extrapolates. Use fewer covariates, or a family, which "
                "stays in range.",
                fit={"scale": design.method.scale.key},
                change=methodcaller("given", family=family),
            )
