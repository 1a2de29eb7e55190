"""The design-based estimators of Imai, King and Nall; equation numbers are theirs."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.sets import Sets
from pairclust.scales import Scale

MethodName = Literal[
    "arithmetic", "harmonic", "horvitz-thompson", "hajek", "aipw", "regression", "mixed"
]
CovType = Literal["design", "CR2", "donner-klar", "jackknife"]


@dataclass(frozen=True)
class Estimate:
    """An effect, one score for each unit, and the two arm means that it contrasts.

    The variance is the sum of the squared scores. `derivative` is the largest delta-method
    derivative of the effect by an arm mean. A jackknife has the `refits` without each unit, and
    marks those that `failed`, for which a linear approximation stands in.

    See "Average effect" in docs/methods.md.
    """

    effect: float
    scores: Floats
    df: float
    control_mean: float
    treated_mean: float
    derivative: float = 1.0
    refits: Floats | None = None
    failed: Bools | None = None

    def is_exact(self, resolution: float) -> bool:
        """Tell whether the scores are only the rounding of an outcome with this resolution."""
        return bool(
            np.linalg.norm(self.scores) <= resolution * self.derivative / len(self.scores) ** 0.5
        )

    def jackknifed(self, units: JackknifeUnits, refits: Floats, linear: Floats) -> "Estimate":
        """Take the scores from refits, and from their `linear` approximations where one failed."""
        failed = ~np.isfinite(refits)
        refits = np.where(failed, linear, refits)
        # The jackknife multiplies the rounding of the refits by the number of sets.
        derivative = self.derivative * len(refits)
        return replace(
            self,
            scores=units.scores(refits, self.effect),
            derivative=derivative,
            refits=refits,
            failed=failed,
        )


def jackknife_of_arms(
    units: JackknifeUnits, levels: Floats, left_out: Floats, offset: float, scale: Scale, df: float
) -> Estimate:
    """Contrast two arm `levels`, measured from `offset`, with their refits without each unit.

    See "Average effect" in docs/methods.md.
    """
    effect, slopes = scale.linearized(levels, offset)
    estimate = Estimate(
        effect, np.empty(0), df, levels[0] + offset, levels[1] + offset, max(slopes)
    )
    # `linear` only stands in for refits that fail, so it is computed only if one does.
    refits = linear = scale.contrast(left_out, offset)
    if not np.isfinite(refits).all():
        linear = effect + np.nan_to_num(left_out - levels) @ [-slopes[0], slopes[1]]
    return estimate.jackknifed(units, refits, linear)


def design_scores(terms: Floats) -> Floats:
    """Return the scores of eq. 11 for an estimate that is a sum of one term for each set.

    score_k = sqrt(m / (m - 1)) (term_k - mean of the terms). See "Average effect" in
    docs/methods.md.
    """
    m = len(terms)
    return np.sqrt(m / (m - 1)) * (terms - terms.mean())


def weighted_effect(
    sets: Sets,
    centred: Floats,
    offset: float,
    weights: Floats,
    cov_type: str,
    scale: Scale,
    regression: PairRegression | None,
    df: float,
) -> Estimate:
    """Estimate eq. 5; CR2 and jackknife need a `regression`.

    See "Average effect" in docs/methods.md.
    """
    control, treated = sets.arm_means(centred)
    loadings = weights if regression is None else regression.loadings[0]
    level0, level1 = float(loadings @ control), float(loadings @ treated)
    effect, (slope0, slope1) = scale.linearized(np.array([level0, level1]), offset)
    if not scale.is_ratio:
        contrasts = treated - control
        effect = float(loadings @ contrasts)
    else:
        contrasts = slope1 * (treated - level1) - slope0 * (control - level0)

    means = float(weights @ control) + offset, float(weights @ treated) + offset
    if regression is not None and cov_type == "jackknife":
        left_out = np.column_stack(
            [regression.without_each(arm)[:, 0] for arm in (control, treated)]
        )
        estimate = jackknife_of_arms(
            sets.units, np.array([level0, level1]), left_out, offset, scale, df
        )
        return replace(estimate, control_mean=means[0], treated_mean=means[1])
    if regression is not None:
        scores = regression.scores(contrasts, 1)[:, 0]
    elif cov_type == "donner-klar":  # eq. 15
        scores = np.sqrt(weights * (weights @ weights)) * (contrasts - weights @ contrasts)
    else:
        scores = design_scores(weights * contrasts)
    return Estimate(effect, scores, df, *means, max(slope0, slope1))


def inverse_probability_effect(
    sets: Sets, centred: Floats, offset: float, hajek: bool, scale: Scale
) -> Estimate:
    """Estimate by eq. 8, or with `hajek` by eq. 9.

    See "Average effect" in docs/methods.md.
    """
    weight = sets.inverse_weight()
    if hajek:
        weight = weight / np.bincount(sets.treated, weight)[sets.treated.astype(int)]
        level0, level1 = np.bincount(sets.treated, weight * centred)
        control, treated = sets.arm_totals(
            weight * (centred - np.where(sets.treated, level1, level0))
        )
    else:
        control, treated = sets.arm_totals(weight * (centred + offset) / sets.weight.sum())
        level0 = control.sum()
        level1 = treated.sum()
        offset = 0.0
    effect, (slope0, slope1) = scale.linearized(np.array([level0, level1]), offset)
    return Estimate(
        effect,
        design_scores(slope1 * treated - slope0 * control),
        sets.m - 1.0,
        float(level0 + offset),
        float(level1 + offset),
        max(slope0, slope1),
    )


def inverse_probability_levels(
    sets: Sets, values: Floats, hajek: bool, covariates: Floats, slopes: Floats
) -> Floats:
    """Return the arm means of eq. 8 or 9: in row 0 of the whole trial, and then without each unit.

    `slopes` has the same rows. Each mean is lowered by them times its arm's covariates less those
    of the whole trial.

    See "Average effect" in docs/methods.md.
    """
    inverse = sets.inverse_weight()
    columns = np.column_stack([np.ones(len(values)), values, covariates - covariates.mean(axis=0)])
    # Along the second axis lie the control arm, the treated arm and the whole trial.
    weights = np.column_stack([inverse * ~sets.treated, inverse * sets.treated, sets.weight])
    sums = sets.units.replicate_totals(weights[:, :, None] * columns[:, None])
    mass = sums[:, :, :1] if hajek else sums[:, 2:, :1]
    means = sums / np.where(mass > 1e-12 * mass[0], mass, np.nan)
    gaps = means[:, :2, 2:] - means[:, :2, :1] * means[:, 2:, 2:]
    return means[:, :2, 1] - np.einsum("kj,kaj->ka", slopes, gaps)


def lower_bound_variance(sets: Sets, variances: Floats, sampled: Floats) -> float:
    """Return the CATE's lower bound (proposition 2); `sampled` is n_g / N_g.

    A cluster of one row has no variance to add, which leaves the sum a lower bound.

    See "Average effect" in docs/methods.md.
    """
    within = sets.difference_variance(np.nan_to_num(variances) * (1 - sampled))
    return float(sets.pair_weights() ** 2 @ within)


def relative_efficiency(sets: Sets, centred: Floats, offset: float) -> float:
    """Return the variance without matching over that with it (section 5.2).

    See "Average effect" in docs/methods.md.
    """
    weights = sets.pair_weights()
    control, treated = sets.arm_means(centred)
    unmatched = np.var(weights * (control + offset)) + np.var(weights * (treated + offset))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(unmatched / np.var(weights * (treated - control)))


def efficiency_of_hajek(sets: Sets, means: Floats) -> float:
    """Return the same ratio for each arm's terms in Hajek's estimator, about that arm's mean.

    See "Average effect" in docs/methods.md.
    """
    share, arm = sets.share_of_arm(), sets.treated.astype(int)
    control, treated = sets.arm_totals(share * (means - np.bincount(arm, share * means)[arm]))
    unmatched, matched = control @ control + treated @ treated, np.sum((treated - control) ** 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(unmatched / (matched if matched > 1e-24 * unmatched else 0.0 * matched))
