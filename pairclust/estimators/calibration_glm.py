"""Calibration under a link other than the identity, and its jackknife."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.estimators.calibration import (
    MAX_LEVERAGE,
    Calibration,
    EffectCovariance,
    Sandwich,
    StandardPopulation,
    arms_without_each,
    set_edges,
)
from pairclust.estimators.glm import (
    Family,
    GLMFit,
    Grouped,
    NoConvergenceError,
    fit_glm,
    predict,
    refit_nearby,
    working,
)
from pairclust.estimators.linalg import cross_product, solve_dropping
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.sets import Sets

# The relative error allowed in the jackknife's standard error, and the margin on its estimate.
TOLERANCE, _MARGIN = 1e-6, 10
_CHECKS = 3
_MOST_EXPANDED = 30


class OutOfRangeError(ArithmeticError):
    """The link takes a prediction for the partner's people out of the family's range."""


@dataclass(frozen=True)
class _ClustersByRows:
    """Every cluster beside every row of its set, with the row's share of the set's mass."""

    rows: Ints
    share: Floats
    sizes: Ints

    @classmethod
    def of(cls, sets: Sets, standard: StandardPopulation) -> "_ClustersByRows":
        in_set = np.bincount(sets.pair, standard.sizes).astype(int)
        sizes = in_set[sets.pair]
        first = (np.cumsum(in_set) - in_set)[sets.pair]
        rows = np.arange(sizes.sum()) + np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
        mass = np.add.reduceat(standard.mass, np.cumsum(in_set) - in_set)
        return cls(rows, standard.mass[rows] / np.repeat(mass[sets.pair], sizes), sizes)

    def predictor(self, standard: StandardPopulation, fit: GLMFit) -> Floats:
        return np.repeat(fit.intercepts, self.sizes) + (fit.slopes @ standard.x)[self.rows]

    def average(self, values: Floats) -> Floats:
        return np.add.reduceat(values * self.share, np.cumsum(self.sizes) - self.sizes)

    def means(self, standard: StandardPopulation, family: Family, fit: GLMFit) -> Floats:
        """Return eq. 12 for each cluster."""
        means = self.average(predict(family, self.predictor(standard, fit)))
        return np.where(np.isposinf(fit.intercepts), 1.0, means)


class _Solution:
    """The information at a fit, over the clusters whose intercept is finite."""

    def __init__(self, sets: Sets, data: Grouped, family: Family, fit: GLMFit) -> None:
        self.sets, self.all_data, self.family, self.fit = sets, data, family, fit
        self.free = np.isfinite(fit.intercepts)
        self.data = data.take(self.free)
        self.edges = set_edges(sets, data.sizes * self.free)
        self.eta = self.data.spread(fit.intercepts[self.free]) + fit.slopes @ self.data.x
        state = working(self.data, family, self.eta)
        if state is None:
            raise NoConvergenceError
        self.weight, self.score = state
        self.mass, self.x_means, self.centred = self.data.centre(self.weight)
        self.gram = cross_product(self.centred, self.weight)
        self.bread = solve_dropping(self.gram, np.eye(len(self.gram)))

    def without(self, k: int) -> GLMFit:
        """Refit without set k, whose intercepts are then of no meaning."""
        fit = self.fit
        intercepts = fit.intercepts.copy()
        rows = slice(self.edges[k], self.edges[k + 1])
        own = cross_product(self.centred[:, rows], self.weight[rows])
        converged = not fit.separating.any()
        if converged and np.sum(self.bread * own) < MAX_LEVERAGE:
            weight = np.array(self.data.weight)
            weight[rows] = 0
            bread = solve_dropping(self.gram - own, np.eye(len(own)))
            data = replace(self.data, weight=weight)
            change = refit_nearby(data, self.family, self.eta, self.mass, self.centred, bread)
            if change is not None:
                intercepts[self.free] += change[0] - change[1] @ self.x_means
                return replace(fit, intercepts=intercepts, slopes=fit.slopes + change[1])
        others = self.sets.pair != k
        # Afresh, so that a slope which only this set identifies is dropped, and not inherited.
        refit = fit_glm(self.all_data.take(others), self.family)
        intercepts[others] = refit.intercepts
        return replace(refit, intercepts=intercepts)

    def derivatives(
        self, standard: StandardPopulation, crossing: _ClustersByRows
    ) -> tuple[Floats, Floats]:
        """Return the slope of each calibrated mean in its cluster's level, and in the slopes."""
        eta = crossing.predictor(standard, self.fit)
        finite = np.isfinite(eta)
        slope = np.zeros(len(eta))
        with np.errstate(all="ignore"):
            slope[finite] = np.nan_to_num(self.family.slope(eta[finite]))
        by_level = crossing.average(slope)
        by_slope = np.column_stack([crossing.average(slope * x[crossing.rows]) for x in standard.x])
        by_slope[self.free] -= by_level[self.free, None] * self.x_means.T
        return by_level, by_slope

    def covariance(self, by_level: Floats, by_slope: Floats) -> EffectCovariance:
        """Return the covariance of the calibrated means."""
        sandwich = Sandwich(
            free=self.free,
            data=self.data,
            score=self.score,
            mass=self.mass,
            centred=self.centred,
            bread=self.bread,
        )
        return sandwich.of_means(by_level=by_level, by_slope=by_slope)

    def _second_derivative(self, mean: Floats) -> Floats:
        """Return the second derivative of a canonical inverse link: V(mean) V'(mean)."""
        return mean * (1 - mean) * (1 - 2 * mean) if self.family.one_at_limit else mean

    def slope_changes(self) -> tuple[Floats, Floats]:
        """Return the change d of the slopes without each set, to second order, and its size cubed.

        With the intercepts profiled out, a set's score is U - G d - T[d, d] / 2, for G and T the
        second and third moments of the centred covariates under the link's first and second
        derivatives. The size is infinite for a set that alone identifies a slope.
        """
        c = self.centred
        p = len(c)
        second = self.data.weight * self._second_derivative(self.family.inverse(self.eta))
        spans = [slice(a, b) for a, b in pairwise(self.edges)]
        grams = np.array([(c[:, s] * self.weight[s]) @ c[:, s].T for s in spans])
        scores = np.array([c[:, s] @ self.score[s] for s in spans])
        low_leverage = np.einsum("ij,kij->k", self.bread, grams) < MAX_LEVERAGE
        scale = np.sqrt(np.diag(self.gram))
        rest = (self.gram - grams * low_leverage[:, None, None]) / np.outer(scale, scale)

        def solved(right: Floats) -> Floats:
            return np.linalg.solve(rest, (right / scale)[..., None])[..., 0] / scale

        first = solved(scores.sum(axis=0) - scores)
        third = np.array([cross_product(c, second * column) for column in c])
        own = np.array(
            [c[:, s] @ (second[s] * (d @ c[:, s]) ** 2) for s, d in zip(spans, first, strict=True)]
        )
        whole = np.einsum("kij,kj->ki", (first @ third.reshape(p, -1)).reshape(-1, p, p), first)
        slope_changes = first - solved(whole - own) / 2
        squared = (
            np.einsum("ki,ij,kj->k", slope_changes, self.gram, slope_changes) / self.mass.sum()
        )
        return slope_changes, np.where(
            low_leverage, squared * (np.abs(slope_changes) @ np.abs(c).max(axis=1)), np.inf
        )

    def curvatures(
        self, standard: StandardPopulation, crossing: _ClustersByRows, by_level: Floats
    ) -> Floats:
        """Return the second derivatives of each calibrated mean in the slopes.

        They are the average curvature of its predictions, with its intercept profiled out.
        """
        of_standard = crossing.share * self._second_derivative(
            predict(self.family, crossing.predictor(standard, self.fit))
        )
        of_own_rows = self.data.weight * self._second_derivative(self.family.inverse(self.eta))
        starts, own_starts = (np.cumsum([0, *sizes]) for sizes in (crossing.sizes, self.data.sizes))
        result = np.zeros((len(self.free), len(self.gram), len(self.gram)))
        for j, g in enumerate(np.flatnonzero(self.free)):
            first = crossing.rows[starts[g]]
            x = standard.x[:, first : first + crossing.sizes[g]] - self.x_means[:, j, None]
            rows = slice(own_starts[j], own_starts[j + 1])
            profiled = (
                (self.centred[:, rows] * of_own_rows[rows]) @ self.centred[:, rows].T / self.mass[j]
            )
            result[g] = (x * of_standard[starts[g] : starts[g + 1]]) @ x.T - by_level[g] * profiled
        return result


def calibrate_glm(
    sets: Sets,
    data: Grouped,
    standard: StandardPopulation,
    family: Family,
    fit: GLMFit,
    averages: list[PairRegression],
) -> Calibration:
    """Calibrate from a fitted model, and run the jackknife.

    Leaving out a set moves the slopes by about 1/m, so under a canonical link the refits are
    expanded to second order about the fit. They are then made exactly, from the largest move down.
    Each shows how large the neglected third order is, and that ends once the error left in the
    others is estimated to be within `TOLERANCE`.
    """
    crossing = _ClustersByRows.of(sets, standard)
    solution = _Solution(sets, data, family, fit)
    predictions = predict(family, crossing.predictor(standard, fit))
    if not (predictions.min() >= family.low and predictions.max() <= family.high):
        raise OutOfRangeError
    means = crossing.means(standard, family, fit)
    by_level, by_slope = solution.derivatives(standard, crossing)

    left_out = np.zeros((sets.m, len(averages), 2))
    cubes = np.full(sets.m, np.inf)
    if family.canonical and not fit.separating.any() and len(fit.slopes) <= _MOST_EXPANDED < sets.m:
        slope_changes, cubes = solution.slope_changes()
        curvatures = solution.curvatures(standard, crossing, by_level).reshape(len(means), -1)
        squares = (slope_changes[:, :, None] * slope_changes[:, None]).reshape(sets.m, -1)
        features = np.column_stack([means, by_slope, curvatures / 2])
        left_out = arms_without_each(
            sets, averages, features, np.column_stack([np.ones(sets.m), slope_changes, squares])
        )

    separated_without = np.zeros(sets.m, dtype=bool)
    order = np.argsort(-cubes)
    errors: list[float] = []
    for done, k in enumerate(order, 1):
        refit = solution.without(k)
        separated_without[k] = (refit.separating & ~fit.separating).any()
        refitted = np.where(sets.pair == k, 0, crossing.means(standard, family, refit))
        arms = np.column_stack(sets.arm_means(refitted))
        exact = np.array([average.first_without_each(arms)[k] for average in averages])
        if 0 < cubes[k] < np.inf:
            errors.append(np.abs(exact - left_out[k]).max() / cubes[k])
        left_out[k] = exact
        if len(errors) >= _CHECKS:
            spread = np.sqrt(sets.m) * np.diff(left_out).std(axis=0).min()
            if _MARGIN * max(errors) * np.linalg.norm(cubes[order[done:]]) <= TOLERANCE * spread:
                break
    covariance = solution.covariance(by_level, by_slope)
    return Calibration(
        means, fit.slopes, covariance.contrast(sets), left_out, separated_without, covariance
    )
