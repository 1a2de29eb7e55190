"""The design-based estimators of Imai, King and Nall; equation numbers are theirs."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError

Method = Literal["arithmetic", "harmonic", "horvitz-thompson", "hajek"]
CovType = Literal["design", "CR2", "donner-klar"]
Scale = Literal["difference", "ratio", "odds_ratio"]


@dataclass(frozen=True)
class Estimate:
    """An effect, one score for each set, and the two arm means that it contrasts.

    The variance is the sum of the squared scores. `gain` is how much the scale magnifies an
    error in an arm mean.
    """

    effect: float
    scores: Floats
    df: float
    control_mean: float
    treated_mean: float
    gain: float = 1.0


def on_scale(control: float, treated: float, scale: Scale) -> tuple[float, float, float]:
    """Contrast two arm means; also return the slope of the scale at each of them."""
    if scale == "difference":
        return treated - control, 1.0, 1.0
    top = 1 - 1e-12 if scale == "odds_ratio" else np.inf
    low = 1e-12 * max(abs(control), abs(treated))
    if not (low < control < top and low < treated < top):
        wanted = "between 0 and 1" if scale == "odds_ratio" else "above 0"
        raise DesignError(
            f"scale={scale!r} needs both arm means strictly {wanted}, but they are {control:.4g} "
            f"(control) and {treated:.4g} (treated). An arm with no events, or only events, has "
            "no finite ratio: use scale='difference'."
        )
    if scale == "ratio":
        return float(np.log(treated / control)), 1 / control, 1 / treated
    odds = treated * (1 - control) / (control * (1 - treated))
    return float(np.log(odds)), 1 / (control * (1 - control)), 1 / (treated * (1 - treated))


def design_scores(terms: Floats) -> Floats:
    """Return the scores of eq. 11 for an estimate that is a sum of one term for each set."""
    m = len(terms)
    return np.sqrt(m / (m - 1)) * (terms - terms.mean())


def weighted_effect(
    sets: Sets,
    centred: Floats,
    offset: float,
    weights: Floats,
    cov_type: CovType,
    scale: Scale,
    regression: PairRegression | None,
) -> Estimate:
    """Estimate a weighted mean of pair differences (eq. 5); CR2 needs the `regression`."""
    control, treated = sets.arm_means(centred)
    loadings = weights if regression is None else regression.loadings[0]
    level0, level1 = float(loadings @ control), float(loadings @ treated)
    effect, slope0, slope1 = on_scale(level0 + offset, level1 + offset, scale)
    if scale == "difference":
        contrasts = treated - control
        effect = float(loadings @ contrasts)
    else:
        contrasts = slope1 * (treated - level1) - slope0 * (control - level0)

    df = len(weights) - 1.0
    if regression is not None:
        scores, df = regression.scores(contrasts, 1)[:, 0], regression.df(np.ones((1, 1)))
    elif cov_type == "donner-klar":  # eq. 15
        scores = np.sqrt(weights * (weights @ weights)) * (contrasts - weights @ contrasts)
    else:
        scores = design_scores(weights * contrasts)
    means = float(weights @ control) + offset, float(weights @ treated) + offset
    return Estimate(effect, scores, df, *means, max(slope0, slope1))


def inverse_probability_effect(
    sets: Sets, centred: Floats, offset: float, hajek: bool, scale: Scale
) -> Estimate:
    """Estimate by eq. 8, or with `hajek` by eq. 9."""
    chance = sets.chance()
    weight = sets.weight / np.where(sets.treated, chance, 1 - chance)
    if hajek:
        weight = weight / np.bincount(sets.treated, weight)[sets.treated.astype(int)]
        level0, level1 = np.bincount(sets.treated, weight * centred)
        control, treated = sets.arm_totals(
            weight * (centred - np.where(sets.treated, level1, level0))
        )
    else:
        control, treated = sets.arm_totals(weight * (centred + offset) / sets.weight.sum())
        level0, level1, offset = control.sum(), treated.sum(), 0.0
    effect, slope0, slope1 = on_scale(level0 + offset, level1 + offset, scale)
    return Estimate(
        float(level1 - level0) if scale == "difference" else effect,
        design_scores(slope1 * treated - slope0 * control),
        sets.m - 1.0,
        float(level0 + offset),
        float(level1 + offset),
        max(slope0, slope1),
    )


def lower_bound_variance(sets: Sets, variances: Floats, sampled: Floats) -> float:
    """Return the CATE's lower bound (proposition 2); `sampled` is n_g / N_g.

    A cluster of one row has no variance to add, which leaves the sum a lower bound.
    """
    within = sets.difference_variance(np.nan_to_num(variances) * (1 - sampled))
    return float(sets.pair_weights() ** 2 @ within)


def relative_efficiency(sets: Sets, centred: Floats, offset: float) -> float:
    """Return the variance without matching over that with it (section 5.2)."""
    weights = sets.pair_weights()
    control, treated = sets.arm_means(centred)
    unmatched = np.var(weights * (control + offset)) + np.var(weights * (treated + offset))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(unmatched / np.var(weights * (treated - control)))
