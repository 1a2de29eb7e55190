"""Targeted estimation on cluster means (Balzer and colleagues, eq. 7 and section 7).

Cross-validation and the jackknife refit without each set, so every function here fits many folds
at once: `use` has one row for each fold, and values by arm have shape (folds, 2, clusters).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import optimize, special

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.ate import Estimate, design_scores
from pairclust.estimators.glm import LINEAR, LOGISTIC, predict
from pairclust.models.tmle.folds import FoldFits, fit_folds
from pairclust.scales import Scale

Target = Literal["sample", "population"]

BOUND = 0.025


@dataclass(frozen=True)
class Clusters:
    """One entry for each cluster. `y` is NaN where the outcome is missing.

    `censoring` holds the covariates of being observed, had the cluster been in each arm, with
    shape (2, clusters, columns).

    See "TMLE" in docs/methods.md.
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
        """Pick each cluster's own arm from values with shape (folds, 2, clusters)."""
        return np.where(self.treated, by_arm[:, 1], by_arm[:, 0])

    def folds(self) -> Iterator[Bools]:
        """Yield `use` without each set in turn, in batches that fit the cache."""
        sets = np.arange(int(self.pair[-1]) + 1)
        for batch in np.array_split(sets, min(len(sets), 1 + len(sets) * len(self.y) // 2**16)):
            yield self.pair != batch[:, None]

    def take(self, keep: Bools) -> "Clusters":
        """Keep the clusters of some sets."""
        pair = np.unique(self.pair[keep], return_inverse=True)[1]
        kept = self.treated[keep], self.chance[keep], self.y[keep]
        return Clusters(pair, *kept, self.bounded, self.censoring[:, keep])


@dataclass(frozen=True)
class Nuisance:
    """A fitted regression, evaluated for every cluster under each arm.

    See "TMLE" in docs/methods.md.
    """

    values: Floats
    fit: FoldFits | None = None


def outcome_model(clusters: Clusters, x: Floats, use: Bools) -> Nuisance:
    """Fit Q(A, W), on the scale of its predictor.

    See "TMLE" in docs/methods.md.
    """
    # 1 in a pair. In a larger set it keeps the arms level, as the design-based estimator does.
    weight = 0.5 / np.where(clusters.treated, clusters.chance, 1 - clusters.chance)
    family = LOGISTIC if clusters.bounded else LINEAR
    fit = fit_folds(
        family, clusters.y, x, clusters.arm, weight, 0 * weight, use & clusters.observed
    )
    return Nuisance(fit.intercepts[:, :, None] + fit.explained(x)[:, None], fit)


def treatment_model(clusters: Clusters, x: Floats, use: Bools) -> Nuisance:
    """Return the chance of each arm: known by design, or refitted on covariates.

    See "TMLE" in docs/methods.md.
    """
    g = clusters.chance[None]
    fit = None
    if x.shape[1]:
        known = special.logit(clusters.chance)
        one = np.ones(len(x))
        fit = fit_folds(LOGISTIC, 1.0 * clusters.treated, x, 0 * clusters.arm, one, known, use)
        g = np.clip(predict(LOGISTIC, known + fit.intercepts + fit.explained(x)), BOUND, 1 - BOUND)
    return Nuisance(np.stack([1 - g, g], axis=1), fit)


def observation_model(clusters: Clusters, use: Bools) -> Nuisance:
    """Fit the chance of having an outcome, with an intercept for each arm.

    See "TMLE" in docs/methods.md.
    """
    one = np.ones(len(clusters.y))
    if clusters.observed.all():
        return Nuisance(np.ones((1, 2, len(one))))
    x = np.where(clusters.treated[:, None], clusters.censoring[1], clusters.censoring[0])
    fit = fit_folds(LOGISTIC, 1.0 * clusters.observed, x, clusters.arm, one, 0 * one, use)
    eta = fit.intercepts[:, :, None] + np.stack(
        list(map(fit.explained, clusters.censoring)), axis=1
    )
    return Nuisance(np.maximum(predict(LOGISTIC, eta), BOUND), fit)


def _bracketed_step(y: Floats, eta: Floats, clever: Floats) -> float:
    """Return the logistic fluctuation of one fold, by bracketing the root of its score."""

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


@np.errstate(all="ignore")
def _fluctuation(y: Floats, eta: Floats, clever: Floats, bounded: bool) -> Floats:
    """Return each fold's step along the clever covariate at which its score is zero."""

    def dot(first: Floats, second: Floats) -> Floats:
        return np.einsum("fg,fg->f", first, second)

    squared = clever**2
    if not bounded:
        return dot(clever, y - eta) / squared.sum(axis=1)
    step = np.zeros(len(eta))
    rounding = 1e-12 * np.abs(clever).sum(axis=1)
    for _ in range(8):
        mean = LOGISTIC.inverse(eta + step[:, None] * clever)
        score = dot(clever, y - mean)
        change = np.where(np.abs(score) <= rounding, 0, score / dot(squared, mean * (1 - mean)))
        step += change
        if (converged := np.abs(change) < 1e-7).all():
            break
    for fold in np.flatnonzero(~converged & ~np.isnan(eta + clever).any(axis=1)):
        step[fold] = _bracketed_step(y, eta[fold], clever[fold])
    return step


def target_fit(
    clusters: Clusters, eta: Floats, chance: Floats, per_arm: bool, use: Bools
) -> Floats:
    """Update Q along H, or along each arm's part of it; `chance` is of the arm and an outcome.

    See "TMLE" in docs/methods.md.
    """
    clever = np.array([[-1.0], [1.0]]) / chance
    y = np.nan_to_num(clusters.y)
    own_eta = clusters.own(eta)
    own_clever = clusters.own(clever)
    use = use & clusters.observed
    parts = [use & ~clusters.treated, use & clusters.treated] if per_arm else [use]
    steps = [_fluctuation(y, own_eta, own_clever * part, clusters.bounded) for part in parts]
    updated = eta + np.column_stack(steps)[:, :, None] * clever
    return predict(LOGISTIC, updated) if clusters.bounded else updated


def _means(fitted: Floats, use: Bools) -> Floats:
    return np.einsum("fag,fg->fa", fitted, use / use.sum(axis=1, keepdims=True))


def _influence(
    clusters: Clusters, fitted: Floats, chance: Floats, target: Target, slopes: Floats, use: Bools
) -> Floats:
    """Return each cluster's part of the influence curve; `slopes` are those of the scale."""
    signed = slopes * [-1, 1]
    residual = np.where(clusters.observed, clusters.y - clusters.own(fitted), 0)
    influence = signed[clusters.arm] * residual / clusters.own(chance)
    if target == "population":
        influence = influence + signed @ (fitted - _means(fitted, use)[:, :, None])
    return influence / len(clusters.y)


def estimate(
    clusters: Clusters, eta: Floats, chance: Floats, target: Target, scale: Scale, offset: float
) -> Estimate:
    """Target the initial fit of all clusters, and contrast the two arms.

    See "TMLE" in docs/methods.md.
    """
    every_cluster = np.ones((1, len(clusters.y)), dtype=bool)
    fitted = target_fit(clusters, eta, chance, scale.is_ratio, every_cluster)
    means = fitted[0].mean(axis=1)
    effect, slopes = scale.linearized(means, offset)
    influence = _influence(clusters, fitted, chance, target, slopes, every_cluster)
    terms = np.bincount(clusters.pair, influence[0])
    if not scale.is_ratio:
        # Constant over pairs. With larger sets it makes the variance that of eq. 11.
        terms = terms + effect * np.bincount(clusters.pair) / len(clusters.y)
    control, treated = means + offset
    return Estimate(effect, design_scores(terms), len(terms) - 1.0, control, treated, max(slopes))


def refits(
    clusters: Clusters, outcome: Floats, propensity: Floats, scale: Scale, offset: float, use: Bools
) -> Floats:
    """Return the effect in each fold, with every model refitted; NaN where there is none.

    See "TMLE" in docs/methods.md.
    """
    chance = (
        treatment_model(clusters, propensity, use).values * observation_model(clusters, use).values
    )
    eta = outcome_model(clusters, outcome, use).values
    means = _means(target_fit(clusters, eta, chance, scale.is_ratio, use), use)
    return scale.contrast(means, offset)


def _validated_risks(
    clusters: Clusters,
    outcomes: list[Floats],
    propensities: list[Floats],
    target: Target,
    scale: Scale,
    offset: float,
) -> Floats:
    """Return the leave-one-pair-out mean squared pair score of each outcome and propensity."""
    m = int(clusters.pair[-1]) + 1
    seen = clusters.observed
    crude = [clusters.y[seen & (clusters.arm == arm)].mean() + offset for arm in (0, 1)]
    # One slope for all candidates and folds, since a fold may leave an arm without events.
    slopes = scale.linearized(np.array(crude))[1]
    squares = np.zeros((len(outcomes), len(propensities)))
    for use in clusters.folds():
        observing = observation_model(clusters, use).values
        chances = [treatment_model(clusters, x, use).values * observing for x in propensities]
        for i, x in enumerate(outcomes):
            eta = outcome_model(clusters, x, use).values
            for j, chance in enumerate(chances):
                fitted = target_fit(clusters, eta, chance, scale.is_ratio, use)
                influence = _influence(clusters, fitted, chance, target, slopes, use)
                squares[i, j] += np.sum(np.where(use, 0, influence).sum(axis=1) ** 2)
    return m * squares.ravel()


@dataclass(frozen=True)
class Choice:
    """The risk of each candidate, and the place of the best.

    See "TMLE" in docs/methods.md.
    """

    risks: Floats
    best: int

    @classmethod
    def among(cls, risks: Floats) -> "Choice":
        """Within rounding of the least, the earlier and so the simpler candidate wins."""
        risks = np.where(np.isnan(risks), np.inf, risks)
        return cls(risks, int(np.argmax(risks <= risks.min() * (1 + 1e-9))))


def select(
    clusters: Clusters,
    outcomes: list[Floats],
    propensities: list[Floats],
    target: Target,
    scale: Scale,
    offset: float,
) -> tuple[Choice, Choice]:
    """Choose the outcome's covariates, and then the propensity's; each list starts with none.

    See "TMLE" in docs/methods.md.
    """
    setting = (target, scale, offset)
    first = Choice.among(_validated_risks(clusters, outcomes, propensities[:1], *setting))
    others = _validated_risks(clusters, [outcomes[first.best]], propensities[1:], *setting)
    return first, Choice.among(np.append(first.risks[first.best], others))
