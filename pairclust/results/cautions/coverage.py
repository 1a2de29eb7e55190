"""Notice where a 95% interval covers too seldom, and point to a better one.

How often each caution appears is in docs/validity.md.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pairclust._nouns import say
from pairclust._typing import Floats
from pairclust.estimators.refits.row_slopes import about_set_means
from pairclust.estimators.sets import Sets
from pairclust.exceptions import InferenceWarning, Note, warn
from pairclust.fitting.design_method import INVERSE_PROBABILITY
from pairclust.methods import Method
from pairclust.results.fit import Fit
from pairclust.results.randomization import run_test
from pairclust.trial import Trial

# Coefficients of variation of the clusters' sizes.
_UNEQUAL, _VERY_UNEQUAL = 0.35, 0.8
_FEW_EVENTS, _FEW_IN_ALL = 5, 30
# How far a cluster's chance may lie from its set's. A list that is a sample differs by less.
_UNEQUAL_CHANCES = 0.1


def _cv(values: Floats) -> float:
    gaps = values * (len(values) / values.sum()) - 1
    return float(gaps @ gaps / (len(values) - 1)) ** 0.5


def _r2(first: Floats, second: Floats) -> float:
    """Return a squared correlation, or 0 if either side is constant."""
    if any(np.ptp(v) <= 1e-12 * np.abs(v).max() for v in (first, second)):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1] ** 2)


def related(first: Floats, second: Floats, level: float = 0.05) -> bool:
    """Tell whether two columns are correlated, by a test at some level."""
    df = len(first) - 2
    return df > 0 and bool(special.betainc(df / 2, 0.5, max(0, 1 - _r2(first, second))) < level)


def dependence_r2(effects: Floats, variances: Floats) -> float:
    """Return the R-squared of the standard errors on the effects; 0 if either is constant."""
    return _r2(effects, np.sqrt(variances))


def changes_with_size(sets: Sets, effects: Floats) -> bool:
    """Tell whether the pair effects are related to sizes that are far from equal."""
    sizes = np.log(sets.arm_totals(sets.weight)).sum(axis=0)
    return _cv(sets.weight) > _UNEQUAL and related(effects, sizes)


def very_unequal(sets: Sets) -> bool:
    """Tell whether a few large clusters hold much of the weight."""
    return _cv(sets.weight) > _VERY_UNEQUAL


def arms_change_with_size(sets: Sets, means: Floats) -> bool:
    """Tell whether the clusters' means move with their size more in one arm than in the other."""
    seen = ~np.isnan(means)
    arm, means = sets.treated[seen].astype(int), means[seen]
    residuals = means - (np.bincount(arm, means) / np.bincount(arm))[arm]
    return related((2 * arm - 1) * residuals, np.log(sets.weight[seen]))


def few_events(fit: Fit) -> list[Note]:
    """Caution where few events bias a two-stage ratio."""
    trial = fit.trial
    treated = fit.sets.treated
    scale = fit.method.scale
    events = trial.outcome.mean * (trial.size if trial.names.exposure else trial.count)
    none = np.mean(events < 1e-9)
    few = min(np.median(events[treated]), np.median(events[~treated])) < _FEW_EVENTS
    if not scale.is_ratio or not (none > 0.2 or (few and (trial.counts_events or none))):
        return []
    bias = "which biases a mean of log ratios. The test of no effect stays valid."
    if none > 0.2:
        text = f"Caution: {none:.0%} of the {say('clusters')} have no events, {bias}"
        return [warn(Note(text, "caution"), InferenceWarning)]
    return [Note(f"Caution: most {say('clusters')} of an arm have few events, {bias}", "caution")]


def too_few_for_t(fit: Fit) -> list[Note]:
    """Caution where events are so few that the t test's p-value is far below the exact one."""
    if not fit.trial.counts_events or not fit.result.pvalues[0] < 0.1:
        return []
    pvalue, effect = fit.result.pvalues[0], fit.record
    arms = [arm for arm in (effect.treated, effect.control) if arm is not None]
    counts = [[arm.events for arm in arms]]
    if effect.quantity == "risk" and effect.endpoint is None:
        counts.append([arm.n - arm.events for arm in arms])
    if not any(min(own) < _FEW_EVENTS and sum(own) < _FEW_IN_ALL for own in counts):
        return []
    events = (
        f"{counts[0][0]:,.0f} events among the treated and {counts[0][1]:,.0f} among the controls"
    )
    if "randomization_test" in fit.method.lacks:
        other = (
            "Without missing='weight', the fit" if effect.weights_for_loss else "PairedClusterATE"
        )
        text = f"Caution: with {events}, the t test and its interval can mislead."
        text += f" {other} has an exact test."
        return [Note(text, "caution")]
    test = run_test(fit.reassignment(), fit.trial.roster)
    if test.pvalue < 1.5 * pvalue:
        return []
    which = "exact" if test.exact else "randomization"
    if effect.endpoint is not None:
        which += " log-rank"
    text = (
        f"Caution: with {events}, the t test (p = {pvalue:.2g}) and its interval mislead. The "
        f"{which} p-value is {test.pvalue:.3g}; see randomization_test()."
    )
    return [Note(text, "caution")]


def two_level_bias(effects: Floats, variances: Floats, trial: Trial | None) -> str:
    """Say why weighting the pair effects by their precision biases the estimate, if it does."""
    errors = np.sqrt(variances)
    # With a rare outcome the errors rise on both sides of zero, which a line does not show.
    if related(effects, errors) or related(np.abs(effects), errors, 0.01):
        return "the effects and their standard errors are related"
    if trial is None:
        return ""
    spread = np.sqrt(trial.outcome.variance * trial.count)
    if trial.counts_events or related(trial.outcome.centred, spread):
        return "the outcome's variance moves with its mean"
    if changes_with_size(Sets(trial.roster.pair, trial.roster.treated, trial.size), effects):
        return say("the effect changes with the size of the clusters")
    return ""


def unequal_chances(trial: Trial, method: Method) -> list[Note]:
    """Caution where a list gives the clusters of a set unequal chances, which a method ignores."""
    roster = trial.roster
    uses_them = method.weighting in INVERSE_PROBABILITY or method.estimator.key == "tmle"
    if uses_them or roster.randomization.chances is None:
        return []
    arms = [0, roster.compared_arm or 1]
    chances = roster.randomization.chances[roster.places][:, arms]
    gaps = about_set_means(roster.weighted(np.ones(len(roster))), chances)
    if np.abs(gaps).max() <= _UNEQUAL_CHANCES:
        return []
    text = (
        "Caution: the allowed assignments give chances of treatment from "
        f"{chances[:, 1].min():.2f} to {chances[:, 1].max():.2f}. This method takes those of a set "
        "to be equal, so it can find an effect where there is none. The default fit of "
        "PairedClusterATE uses each chance."
    )
    return [warn(Note(text, "caution"), InferenceWarning)]
