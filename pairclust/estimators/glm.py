"""Quasi-likelihood regression with one absorbed intercept for each group."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.linalg import cross_product, independent_columns, solve_dropping

Elementwise = Callable[[Floats], Floats]


class NoConvergenceError(ArithmeticError):
    """The iterations found no solution; the caller knows how to say why."""


@dataclass(frozen=True)
class Family:
    """A link and a variance function.

    `zero_at_limit` and `one_at_limit` say that a mean of 0 or of 1 lies at an infinite
    predictor. `low` and `high` bound the means that the variance allows. Under a `canonical`
    link the slope equals the variance.

    See "Refits of a GLM" in docs/methods.md.
    """

    link: Elementwise
    inverse: Elementwise
    slope: Elementwise
    variance: Elementwise
    low: float = -np.inf
    high: float = np.inf
    zero_at_limit: bool = False
    one_at_limit: bool = False
    canonical: bool = False


def _logistic(eta: Floats) -> Floats:
    # Three times as fast as scipy.special.expit; an overflow gives the right limit.
    mean = np.negative(eta)
    np.exp(mean, out=mean)
    mean += 1
    return np.reciprocal(mean, out=mean)


def _logistic_slope(eta: Floats) -> Floats:
    tail = np.exp(-np.abs(eta))
    return tail / (1 + tail) ** 2


LINEAR = Family(np.positive, np.positive, np.ones_like, np.ones_like)
POISSON = Family(np.log, np.exp, np.exp, np.positive, 0, zero_at_limit=True, canonical=True)
LOGISTIC = Family(
    special.logit, _logistic, _logistic_slope, lambda mu: mu * (1 - mu), 0, 1, True, True, True
)


@dataclass(frozen=True)
class Grouped:
    """Rows sorted by group. `x` has one row for each covariate; no group is empty.

    A row stands for `copies` identical people, and its `weight` is the sum of theirs.

    See "Refits of a GLM" in docs/methods.md.
    """

    y: Floats
    x: Floats
    weight: Floats
    sizes: Ints
    offset: Floats | float = 0.0
    copies: Floats | float = 1.0

    def total(self, values: Floats) -> Floats:
        """Sum along the last axis by group."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def weighted_totals(self, x: Floats, weight: Floats) -> Floats:
        """Sum each row of `x` times `weight` by group, without a copy of a large `x`."""
        if len(self.sizes) == 1:
            return (x @ weight)[:, None]
        if x.size <= 2**16:
            return self.total(x * weight)
        return np.array([self.total(row * weight) for row in x])

    def spread(self, values: Floats) -> Floats:
        """Repeat a value of each group, on the last axis, for its rows."""
        return np.repeat(values, self.sizes, axis=-1)

    def take(self, groups: Bools) -> "Grouped":
        """Keep some groups."""
        if groups.all():
            return self
        rows = np.repeat(groups, self.sizes)
        offset, copies = (
            v[rows] if isinstance(v, np.ndarray) else v for v in (self.offset, self.copies)
        )
        x = self.x.compress(rows, axis=1)
        return Grouped(self.y[rows], x, self.weight[rows], self.sizes[groups], offset, copies)

    def of_rows(self, rows: Bools) -> "Grouped":
        """Keep some rows, and the groups that still have any."""
        sizes = self.total(rows.astype(int))
        return Grouped(
            self.y[rows], self.x.compress(rows, axis=1), self.weight[rows], sizes[sizes > 0]
        )

    def centre(self, weight: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each group's total weight and mean covariates, and the centred covariates."""
        mass = np.maximum(self.total(weight), np.finfo(float).tiny)
        means = self.weighted_totals(self.x, weight) / mass
        if len(self.sizes) == 1:
            return mass, means, self.x - means
        centred = self.spread(means)
        return mass, means, np.subtract(self.x, centred, out=centred)

    def at_limit(self, family: Family) -> Floats:
        """Return -inf for a group with no events, inf for one with only events, and else 0."""
        starts = np.cumsum(self.sizes) - self.sizes
        none = family.zero_at_limit & np.logical_and.reduceat(self.y == 0, starts)
        only = family.one_at_limit & np.logical_and.reduceat(self.y == 1, starts)
        return np.where(none, -np.inf, np.where(only, np.inf, 0.0))


@dataclass(frozen=True)
class GLMFit:
    """Coefficients. An intercept is infinite where a group has no events or only events.

    `separating` marks the slopes that were still growing when the fitted means had converged, as
    they do where covariates separate the outcome. The rows that they take to a limit are then
    `separated`, and `perfect` says that all are. `dropped` marks the slopes that the others
    explain.

    See "Refits of a GLM" in docs/methods.md.
    """

    intercepts: Floats
    slopes: Floats
    separating: Bools
    dropped: Bools
    perfect: bool = False
    separated: Bools | None = None


def predict(family: Family, eta: Floats) -> Floats:
    """Return the means, with 0 and 1 at the infinite predictors.

    mean = h^-1(predictor), for the link h.
    """
    with np.errstate(over="ignore", under="ignore"):
        if family.canonical or (finite := np.isfinite(eta)).all():
            return family.inverse(eta)
        return np.where(finite, family.inverse(np.where(finite, eta, 0)), eta > 0)


def working(data: Grouped, family: Family, eta: Floats) -> tuple[Floats, Floats] | None:
    """Return each row's weight and score, or None if a mean has left the family's range.

    With d = dmean/dpredictor, weight = w d^2 / V(mean) and score = w (y - mean) d / V(mean).
    """
    with np.errstate(all="ignore"):
        mean = family.inverse(eta)
        if not (mean.min() >= family.low and mean.max() <= family.high):
            return None
        # Near a mean of 1 the variance has lost digits that the slope still has.
        alike = family.canonical and mean.max() < 0.999 * family.high
        slope = family.variance(mean) if alike else family.slope(eta)
        factor = data.weight
        if not family.canonical:
            variance = family.variance(mean)
            # A mean that has rounded to 0 or 1 carries no more information.
            factor = factor * np.where(variance > 0, slope / variance, 0)
        weight = factor * slope
        score = factor * (data.y - mean)
    return (weight, score) if np.isfinite(weight.sum() + score.sum()) else None


def refit_nearby(
    data: Grouped, family: Family, eta: Floats, mass: Floats, centred: Floats, bread: Floats
) -> tuple[Floats, Floats] | None:
    """Solve the score equations from a predictor that is nearly right, with a fixed Hessian.

    `mass`, `centred` and `bread` (the inverse cross-products) describe that Hessian. The result
    is the change in each group's level and in the slopes, or None if the steps shrink too slowly
    to be sure of the solution.

    See "Refits of a GLM" in docs/methods.md.
    """
    levels, slopes = np.zeros(len(mass)), np.zeros(len(centred))
    previous = np.inf
    with np.errstate(all="ignore"):
        for _ in range(30):
            if family.canonical:
                score = family.inverse(eta)
                np.subtract(data.y, score, out=score)
                score *= data.weight
            elif (state := working(data, family, eta)) is not None:
                score = state[1]
            else:
                return None
            by_group = data.total(score)
            by_slope = centred @ score
            shift, step = by_group / mass, bread @ by_slope
            levels, slopes = levels + shift, slopes + step
            decrement = float(by_group @ shift + by_slope @ step)
            if not decrement < previous / 4:
                return None
            # If the steps go on shrinking at this rate; after the first, no rate is known.
            next_decrement = decrement * (decrement / previous or 1)
            if next_decrement <= 1e-22 * float(score @ score) / mass.sum() * len(eta):
                return levels, slopes
            moved = step @ centred
            moved += shift if len(shift) == 1 else data.spread(shift)
            eta = np.add(eta, moved, out=moved)
            previous = decrement
    return None


def fit_glm(data: Grouped, family: Family) -> GLMFit:
    """Fit by Fisher scoring. A covariate that the others explain gets a slope of zero.

    See "Refits of a GLM" in docs/methods.md.
    """
    intercepts = data.at_limit(family)
    free = intercepts == 0
    p = len(data.x)
    if not free.any():
        return GLMFit(intercepts, np.zeros(p), np.zeros(p, dtype=bool), np.ones(p, dtype=bool))
    rows, data = data.spread(free), data.take(free)
    level = data.total(data.weight * data.y) / data.total(data.weight)
    with np.errstate(all="ignore"):
        alpha = family.link(level) - data.total(data.offset + 0 * data.y) / data.sizes
        # The Pearson statistic of the group means, by which convergence is judged.
        squares = data.total(data.weight * (data.y - data.spread(level)) ** 2)
        pearson = np.sum(squares / np.maximum(family.variance(level), 1e-300))
    fit = _iterate(data, family, alpha, float(pearson))
    intercepts[free] = fit.intercepts
    if fit.separated is None:
        return replace(fit, intercepts=intercepts)
    rows[rows] = fit.separated
    return replace(fit, intercepts=intercepts, separated=rows)


def _iterate(data: Grouped, family: Family, alpha: Floats, pearson: float) -> GLMFit:
    beta = np.zeros(len(data.x))
    eta = data.spread(alpha) + data.offset
    state = working(data, family, eta)
    none_separating = np.zeros(len(beta), dtype=bool)
    scale = np.abs(data.x).max(axis=1, initial=0)
    previous = np.inf
    for _ in range(300):
        if state is None:
            break
        weight, score = state
        mass, means, centred = data.centre(weight)
        gram = cross_product(centred, weight)
        floor = 1e-24 * scale**2 * mass.sum()
        step = solve_dropping(gram, centred @ score, floor)
        shift = data.total(score) / mass
        move = data.spread(shift) + step @ centred
        decrement = float(score @ move)
        if decrement <= 1e-17 * pearson or decrement <= 1e-28 * float(weight @ eta**2):
            dropped = ~independent_columns(gram, floor)
            return GLMFit(alpha + shift - step @ means, beta + step, none_separating, dropped)
        # Steps that stay large while the Newton decrement shrinks are the mark of separation.
        shrinking = decrement <= 1e-10 * pearson and decrement > 0.1 * previous
        if family.zero_at_limit and shrinking and np.abs(move).max() > 0.01:
            movement = np.abs(step) * np.ptp(data.x, axis=1)
            perfect = bool(np.abs(data.y - predict(family, eta)).max() < 1e-4)
            separating = movement > 0.05 * movement.max(initial=0)
            dropped = ~independent_columns(gram, floor)
            return GLMFit(alpha, beta, separating, dropped, perfect, np.abs(move) > 0.01)
        previous = decrement
        # Long steps on a log or logit scale can jump to where every weight is zero.
        longest = np.max(np.abs(move) / (5 + np.abs(eta))) if family.zero_at_limit else 1.0
        length = 1 / max(1.0, longest)
        for _ in range(40):
            state = working(data, family, eta + length * move)
            # Past the maximum along the step, the score points back.
            if state is not None and state[1] @ move > -0.5 * decrement:
                break
            length /= 2
        else:
            break
        eta = eta + length * move
        alpha, beta = alpha + length * (shift - step @ means), beta + length * step
    raise NoConvergenceError
