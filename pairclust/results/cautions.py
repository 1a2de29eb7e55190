"""Notes for the situations in which a 95% interval is known to cover too seldom.

The thresholds mark where the simulation study of docs/validity.md finds coverage under 93.5%.
"""

import numpy as np
from scipy import special

from pairclust._typing import Floats
from pairclust.estimators.sets import Sets
from pairclust.trial import Trial

MARK = "Caution: "

_UNEQUAL, _VERY_UNEQUAL = 0.35, 0.8
_FEW = 30


def _cv(values: Floats) -> float:
    return float(values.std(ddof=1) / values.mean())


def _r2(first: Floats, second: Floats) -> float:
    """Return a squared correlation, or 0 if either side is constant."""
    if any(np.ptp(v) <= 1e-12 * np.abs(v).max() for v in (first, second)):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1] ** 2)


def related(first: Floats, second: Floats) -> bool:
    """Tell whether two columns are correlated at the 5% level."""
    df = len(first) - 2
    return df > 0 and bool(special.betainc(df / 2, 0.5, max(0, 1 - _r2(first, second))) < 0.05)


def dependence_r2(effects: Floats, variances: Floats) -> float:
    """Return the R-squared of the standard errors on the effects; 0 if either is constant."""
    return _r2(effects, np.sqrt(variances))


def uneven_sizes(sets: Sets, means: Floats, better: str) -> list[str]:
    """Warn where an effect weighted by size rests on a few large clusters."""
    cv = _cv(sets.weight)
    if cv > _VERY_UNEQUAL:
        why = f"cluster sizes are very unequal (CV {cv:.1f}). If the effect changes with size"
    elif cv > _UNEQUAL and related(sets.difference(means), np.log(sets.pair_weights())):
        why = "the pair effects change with the size of the pairs. If that is real"
    else:
        return []
    return [f"{MARK}{why}, this interval covers too seldom. {better} holds its level."]


def uneven_weights(weights: Floats, better: str) -> list[str]:
    """Warn where scores are plain residuals, which the heaviest pairs pull towards zero."""
    effective = 1 / float(weights @ weights)
    if _cv(weights) <= _UNEQUAL or effective >= _FEW:
        return []
    return [
        f"{MARK}with weights this unequal the pairs count as {effective:.0f}, and this interval "
        f"is too narrow. Use {better}."
    ]


def two_level(
    method: str, knapp_hartung: bool, effects: Floats, variances: Floats, trial: Trial | None
) -> list[str]:
    """Warn where the two-level model is biased, or its interval too narrow."""
    notes = []
    if method == "fixed" and not knapp_hartung:
        notes.append(
            f"{MARK}the fixed-effect interval ignores variation between clusters, and is usually "
            "far too narrow. Use method='reml' with knapp_hartung=True."
        )
    elif len(effects) < _FEW and not knapp_hartung and method != "bayes":
        notes.append(
            f"{MARK}with fewer than {_FEW} pairs the normal interval is too narrow. Use "
            "method='reml' with knapp_hartung=True."
        )
    why = None
    if related(effects, np.sqrt(variances)):
        why = "the effects and their standard errors are related"
    elif trial is not None:
        spread = np.sqrt(trial.outcome.variance * trial.count)
        if trial.outcome.binary or related(trial.outcome.centred, spread):
            why = "the outcome's variance moves with its mean"
        elif _cv(trial.size) > _UNEQUAL:
            why = "cluster sizes differ, and the effect may change with size"
    if why:
        notes.append(
            f"{MARK}{why}, which biases the two-level estimate. Report the plain mean of the pair "
            "effects (the mean row of compare()), or test with permutation_test()."
        )
    return notes


def targeted(trial: Trial, n_slopes: int, selected: bool) -> list[str]:
    """Warn where TMLE's variance, which ignores what was fitted, is too small."""
    m = trial.roster.n_pairs
    if (trial.count == 0).any() and m <= 2 * _FEW:
        return [
            f"{MARK}with clusters missing from so few pairs, this interval is too narrow. Report "
            "the complete pairs of PairedClusterATE with estimand='cluster' beside it."
        ]
    if m < 20 * n_slopes or (selected and m < _FEW):
        return [
            f"{MARK}the variance ignores that covariates were fitted, so with few pairs this "
            "interval is too narrow. PairedClusterATE with estimand='cluster' and the same "
            "covariates allows for it."
        ]
    return []
