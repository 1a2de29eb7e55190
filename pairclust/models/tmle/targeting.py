"""Targeted estimation on cluster means (Balzer and colleagues, eq. 7 and section 7).

Cross-validation and the jackknife refit without each set, so every function here fits many folds
at once: `use` has one row for each fold, and values by arm have shape (folds, 2, clusters).
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import optimize, special

from pairclust._progress import with_progress
from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.ate import Estimate, design_scores
from pairclust.estimators.glm import LINEAR, LOGISTIC, predict
from pairclust.exceptions import DesignError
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

    def folds(self, left_out: Ints) -> Iterator[tuple[slice, Bools]]:
        """Yield `use` without the sets in each row of `left_out`, in batches of a few megabytes."""
        step = max(1, 2**18 // len(self.y))
        for start in with_progress(range(0, len(left_out), step), "Refits"):
            batch = slice(start, start + step)
            yield batch, (self.pair != left_out[batch].T[:, :, None]).all(axis=0)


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
        g = predict(LOGISTIC, fit.explained(x) + fit.intercepts + known)
        np.clip(g, BOUND, 1 - BOUND, out=g)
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
    observed = clever @ y
    for _ in range(8):
        mean = LOGISTIC.inverse(eta + step[:, None] * clever if step.any() else eta)
        score = observed - dot(clever, mean)
        if (converged := np.abs(score) <= rounding).all():
            break
        change = np.where(converged, 0, score / dot(squared, mean * (1 - mean)))
        step += change
        # The error after a Newton step is about the square of the step.
        if (converged := np.abs(change) < 1e-5).all():
            break
    for fold in np.flatnonzero(~converged & ~np.isnan(eta + clever).any(axis=1)):
        step[fold] = _bracketed_step(y, eta[fold], clever[fold])
    return step


def _steps(clusters: Clusters, eta: Floats, chance: Floats, per_arm: bool, use: Bools) -> Floats:
    """Return each fold's step along H, or along each arm's part of it."""
    y, own_eta = np.nan_to_num(clusters.y), clusters.own(eta)
    sign = (2.0 * clusters.treated - 1) * clusters.observed
    clever = np.where(use, sign / clusters.own(chance), 0)
    parts = [clever * ~clusters.treated, clever * clusters.treated] if per_arm else [clever]
    return np.column_stack([_fluctuation(y, own_eta, part, clusters.bounded) for part in parts])


def _updated(clusters: Clusters, eta: Floats, chance: Floats, steps: Floats) -> Floats:
    updated = eta + (steps * [-1.0, 1.0])[:, :, None] / chance
    return predict(LOGISTIC, updated) if clusters.bounded else updated


def target_fit(
    clusters: Clusters, eta: Floats, chance: Floats, per_arm: bool, use: Bools
) -> Floats:
    """Update Q along H, or along each arm's part of it; `chance` is of the arm and an outcome.

    See "TMLE" in docs/methods.md.
    """
    return _updated(clusters, eta, chance, _steps(clusters, eta, chance, per_arm, use))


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


def _validated_scores(
    clusters: Clusters,
    outcomes: list[Floats],
    propensities: list[Floats],
    target: Target,
    scale: Scale,
    left_out: Ints,
) -> Floats:
    """Score the sets in each row of `left_out` by fits to all the others.

    The result has the shape (outcomes, propensities, folds, sets, parts), with a part for each arm
    of a ratio, whose slope is not yet known.
    """
    parts = np.eye(2) if scale.is_ratio else np.ones((1, 2))
    scores = np.empty((len(outcomes), len(propensities), *left_out.shape, len(parts)))
    for batch, use in clusters.folds(left_out):
        fold, cluster = np.nonzero(~use)
        place = np.argmax(left_out[batch][fold] == clusters.pair[cluster, None], axis=1)
        place += fold * left_out.shape[1]
        got = (clusters.arm[cluster, None] == [0, 1]) & clusters.observed[cluster, None]
        chances = [treatment_model(clusters, x, use).values for x in propensities]
        if not clusters.observed.all():
            observing = observation_model(clusters, use).values
            chances = [chance * observing for chance in chances]
        for i, x in enumerate(outcomes):
            eta = outcome_model(clusters, x, use).values
            for j, chance in enumerate(chances):
                # With the design's own chances, the arms' intercepts have already solved the score.
                steps = np.zeros((len(use), 1))
                if propensities[j].size or not clusters.observed.all():
                    steps = _steps(clusters, eta, chance, scale.is_ratio, use)
                # Only the clusters left out are scored, each by the fit of its own fold.
                chances_out = np.broadcast_to(chance, eta.shape)[fold, :, cluster]
                at_out = eta[fold, :, cluster, None], chances_out[:, :, None], steps[fold]
                fitted = _updated(clusters, *at_out)[:, :, 0]
                residuals = np.nan_to_num(clusters.y[cluster, None]) - fitted
                by_arm = np.where(got, residuals / chances_out, 0)
                if target == "population":
                    by_arm += fitted - _means(_updated(clusters, eta, chance, steps), use)[fold]
                for k, influence in enumerate(parts * [-1, 1] @ by_arm.T / len(clusters.y)):
                    scores[i, j, batch, :, k] = np.bincount(place, influence).reshape(len(use), -1)
    return scores


def _slopes(clusters: Clusters, keep: Bools, scale: Scale, offset: float) -> Floats:
    """Return one slope for all candidates and folds, since a fold may have no events in an arm."""
    seen = keep & clusters.observed
    crude = [clusters.y[seen & (clusters.arm == arm)].mean() + offset for arm in (0, 1)]
    return scale.linearized(np.array(crude))[1] if scale.is_ratio else np.ones(1)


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
    m = int(clusters.pair[-1]) + 1
    slopes = _slopes(clusters, clusters.observed, scale, offset)

    def risks(outcomes: list[Floats], propensities: list[Floats]) -> Floats:
        each = np.arange(m)[:, None]
        scores = _validated_scores(clusters, outcomes, propensities, target, scale, each)
        return m * np.sum((scores @ slopes) ** 2, axis=(2, 3)).ravel()

    first = Choice.among(risks(outcomes, propensities[:1]))
    others = risks([outcomes[first.best]], propensities[1:])
    return first, Choice.among(np.append(first.risks[first.best], others))


def select_without_each(
    clusters: Clusters,
    outcomes: list[Floats],
    propensities: list[Floats],
    target: Target,
    scale: Scale,
    offset: float,
) -> Ints:
    """Return both choices of `select` without each set in turn; -1 where there is no effect.

    The fit without two sets scores the one in the choice without the other, so it is made once.

    See "TMLE" in docs/methods.md.
    """
    m = int(clusters.pair[-1]) + 1
    slopes = np.full((m, 1 + scale.is_ratio), np.nan)
    for k in range(m):
        keep = clusters.pair != k
        if len(set(clusters.arm[keep & clusters.observed])) == 2:
            with suppress(DesignError):
                slopes[k] = _slopes(clusters, keep, scale, offset)
    twos = np.column_stack(np.triu_indices(m, 1))

    def risks(outcomes: list[Floats], propensities: list[Floats], left_out: Ints) -> Floats:
        scores = _validated_scores(clusters, outcomes, propensities, target, scale, left_out)
        without = left_out[:, ::-1]
        squares = np.sum(scores * slopes[without], axis=-1).reshape(-1, without.size) ** 2
        return np.array([np.bincount(without.ravel(), own, m) for own in squares]).reshape(-1, m).T

    first = risks(outcomes, propensities[:1], twos)
    chosen = np.array([[Choice.among(own).best, 0] for own in first])
    for best in np.unique(chosen[:, 0]) if len(propensities) > 1 else ():
        own = chosen[:, 0] == best
        others = risks([outcomes[best]], propensities[1:], twos[own[twos].any(axis=1)])
        both = np.column_stack([first[:, best], others])[own]
        chosen[own, 1] = [Choice.among(row).best for row in both]
    return np.where(np.isnan(slopes[:, :1]), -1, chosen)
