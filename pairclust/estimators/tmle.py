"""Targeted estimation on cluster means (Balzer and colleagues, eq. 7 and section 7)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import optimize, special

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.ate import Estimate, Scale, design_scores, on_scale
from pairclust.estimators.glm import LINEAR, LOGISTIC, Family, GLMFit, Grouped, fit_glm, predict

Target = Literal["sample", "population"]

BOUND = 0.025


@dataclass(frozen=True)
class Clusters:
    """One entry for each cluster. `y` is NaN where the outcome is missing.

    `censoring` holds the covariates of being observed, had the cluster been in each arm, with
    shape (2, clusters, columns).
    """

    pair: Ints
    treated: Bools
    chance: Floats
    y: Floats
    bounded: bool
    censoring: Floats

    @property
    def arm(self) -> Ints:
        """0 for control and 1 for treated."""
        return self.treated.astype(int)

    @property
    def observed(self) -> Bools:
        """Which clusters have an outcome."""
        return ~np.isnan(self.y)

    def own(self, by_arm: Floats) -> Floats:
        """Pick each cluster's own arm from values with shape (2, clusters, ...)."""
        return by_arm[self.arm, np.arange(len(self.y))]


@dataclass(frozen=True)
class Nuisance:
    """A fitted regression, evaluated for every cluster under each arm: shape (2, clusters)."""

    values: Floats
    fit: GLMFit | None = None


def _regress(
    family: Family, y: Floats, x: Floats, group: Ints, weight: Floats, offset: Floats, use: Bools
) -> tuple[GLMFit, Floats]:
    """Fit on the clusters in `use`; return the fit and the covariate values that it centred on."""
    rows = np.flatnonzero(use)[np.argsort(group[use], kind="stable")]
    centre = x[rows].mean(axis=0)
    sizes = np.bincount(group[rows])
    data = Grouped(y[rows], (x[rows] - centre).T, weight[rows], sizes, offset[rows])
    return fit_glm(data, family), centre


def outcome_model(clusters: Clusters, x: Floats, use: Bools) -> Nuisance:
    """Fit Q(A, W), on the scale of its predictor."""
    # 1 in a pair. In a larger set it keeps the arms level, as the design-based estimator does.
    weight = 0.5 / np.where(clusters.treated, clusters.chance, 1 - clusters.chance)
    family = LOGISTIC if clusters.bounded else LINEAR
    fit, centre = _regress(
        family, clusters.y, x, clusters.arm, weight, 0 * weight, use & clusters.observed
    )
    return Nuisance(fit.intercepts[:, None] + (x - centre) @ fit.slopes, fit)


def treatment_model(clusters: Clusters, x: Floats, use: Bools) -> Nuisance:
    """Return the chance of each arm: known by design, or refitted on covariates."""
    g, fit = clusters.chance, None
    if x.shape[1]:
        known, one = special.logit(g), np.ones(len(g))
        fit, centre = _regress(
            LOGISTIC, 1.0 * clusters.treated, x, 0 * clusters.arm, one, known, use
        )
        g = special.expit(known + fit.intercepts[0] + (x - centre) @ fit.slopes)
        g = np.clip(g, BOUND, 1 - BOUND)
    return Nuisance(np.stack([1 - g, g]), fit)


def observation_model(clusters: Clusters, use: Bools) -> Nuisance:
    """Fit the chance of having an outcome, with an intercept for each arm."""
    one = np.ones(len(clusters.y))
    if clusters.observed[use].all():
        return Nuisance(np.stack([one, one]))
    x = clusters.own(clusters.censoring)
    fit, centre = _regress(LOGISTIC, 1.0 * clusters.observed, x, clusters.arm, one, 0 * one, use)
    eta = fit.intercepts[:, None] + (clusters.censoring - centre) @ fit.slopes
    return Nuisance(np.maximum(predict(LOGISTIC, eta), BOUND), fit)


def _fluctuation(y: Floats, eta: Floats, clever: Floats, bounded: bool) -> float:
    """Return the step along the clever covariate at which its score is zero."""
    if not bounded:
        return float(clever @ (y - eta) / (clever @ clever))

    def score(step: float) -> float:
        return float(clever @ (y - special.expit(eta + step * clever)))

    start = score(0.0)
    if abs(start) <= 1e-12 * np.abs(clever).sum():
        return 0.0
    far = np.copysign(0.01, start)
    while score(far) * start > 0:
        if abs(far) > 1e3:
            return float(far)
        far *= 4
    return float(optimize.brentq(score, 0.0, far, xtol=1e-15))


def target_fit(
    clusters: Clusters, eta: Floats, chance: Floats, per_arm: bool, use: Bools
) -> Floats:
    """Update Q along H, or along each arm's part of it; `chance` is of the arm and an outcome."""
    clever = np.array([[-1.0], [1.0]]) / chance
    own_eta, own_clever = clusters.own(eta), clusters.own(clever)
    use = use & clusters.observed
    parts = [use & ~clusters.treated, use & clusters.treated] if per_arm else [use]
    steps = [
        _fluctuation(clusters.y[p], own_eta[p], own_clever[p], clusters.bounded) for p in parts
    ]
    updated = eta + np.array(steps)[:, None] * clever
    return special.expit(updated) if clusters.bounded else updated


def set_terms(
    clusters: Clusters,
    fitted: Floats,
    chance: Floats,
    target: Target,
    slopes: Floats,
    means: Floats,
) -> Floats:
    """Sum the influence curve over each set; `slopes` are those of the scale at the `means`."""
    signed = slopes * [-1, 1]
    residual = np.nan_to_num(clusters.y - clusters.own(fitted))
    influence = signed[clusters.arm] * residual / clusters.own(chance)
    if target == "population":
        influence = influence + signed @ (fitted - means[:, None])
    return np.bincount(clusters.pair, influence) / len(influence)


def estimate(
    clusters: Clusters, eta: Floats, chance: Floats, target: Target, scale: Scale, offset: float
) -> Estimate:
    """Target the initial fit and contrast the two arms."""
    everyone = np.ones(len(clusters.y), dtype=bool)
    fitted = target_fit(clusters, eta, chance, scale != "difference", everyone)
    means = fitted.mean(axis=1)
    effect, *slopes = on_scale(means[0] + offset, means[1] + offset, scale)
    terms = set_terms(clusters, fitted, chance, target, np.array(slopes), means)
    if scale == "difference":
        effect = float(means[1] - means[0])
        # Constant over pairs. With larger sets it makes the variance that of eq. 11.
        terms = terms + effect * np.bincount(clusters.pair) / len(clusters.y)
    control, treated = means + offset
    return Estimate(effect, design_scores(terms), len(terms) - 1.0, control, treated, max(slopes))


def validated_risks(
    clusters: Clusters,
    candidates: list[tuple[Floats, Floats]],
    target: Target,
    scale: Scale,
    offset: float,
) -> Floats:
    """Return the leave-one-pair-out mean squared pair score of each choice of covariates.

    A candidate gives the covariates of the outcome model and of the treatment model.
    """
    m = int(clusters.pair[-1]) + 1
    seen = clusters.observed
    crude = [clusters.y[seen & (clusters.arm == arm)].mean() + offset for arm in (0, 1)]
    # One slope for all candidates and folds, since a fold may leave an arm without events.
    slopes = np.array(on_scale(crude[0], crude[1], scale)[1:])
    squares = np.zeros(len(candidates))
    for k in range(m):
        use = clusters.pair != k
        observing = observation_model(clusters, use).values
        outcome_fits: dict[int, Floats] = {}
        for j, (for_outcome, for_treatment) in enumerate(candidates):
            if id(for_outcome) not in outcome_fits:
                outcome_fits[id(for_outcome)] = outcome_model(clusters, for_outcome, use).values
            chance = treatment_model(clusters, for_treatment, use).values * observing
            eta = outcome_fits[id(for_outcome)]
            fitted = target_fit(clusters, eta, chance, scale != "difference", use)
            means = fitted[:, use].mean(axis=1)
            squares[j] += (m * set_terms(clusters, fitted, chance, target, slopes, means)[k]) ** 2
    return squares / m
