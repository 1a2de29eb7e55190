"""Calibration under a link other than the identity, and its jackknife."""

from dataclasses import dataclass

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.estimators.calibration import (
    Calibration,
    EffectCovariance,
    Sandwich,
    StandardPopulation,
    arms_without_each,
)
from pairclust.estimators.glm import (
    Family,
    GLMFit,
    Grouped,
    predict,
)
from pairclust.estimators.linalg import solve_dropping
from pairclust.estimators.refits.glm_refits import (
    MOST_EXPANDED,
    Solution,
    made_exact,
    second_derivative,
)
from pairclust.estimators.refits.sums import RefitSums
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.sets import Sets

# The relative error allowed in the jackknife's standard error.
TOLERANCE = 1e-6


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


class _Solution(Solution):
    """A fit with an intercept for each cluster, and the derivatives of its calibrated means."""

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
            bread=solve_dropping(self.gram, np.eye(len(self.gram))),
        )
        return sandwich.of_means(by_level=by_level, by_slope=by_slope)

    def curvatures(
        self, standard: StandardPopulation, crossing: _ClustersByRows, by_level: Floats
    ) -> Floats:
        """Return the second derivatives of each calibrated mean in the slopes.

        They are the average curvature of its predictions, with its intercept profiled out.
        """
        of_standard = crossing.share * second_derivative(
            self.family, predict(self.family, crossing.predictor(standard, self.fit))
        )
        of_own_rows = self.curvature()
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
    expanded to second order about the fit, and made exact until they are within `TOLERANCE`.

    See "Calibration" in docs/methods.md.
    """
    crossing = _ClustersByRows.of(sets, standard)
    solution = _Solution(data, family, fit)
    of_rows = data.spread(sets.pair)
    predictions = predict(family, crossing.predictor(standard, fit))
    if not (predictions.min() >= family.low and predictions.max() <= family.high):
        raise OutOfRangeError
    means = crossing.means(standard, family, fit)
    by_level, by_slope = solution.derivatives(standard, crossing)

    left_out = np.zeros((sets.m, len(averages), 2))
    cubes = np.full(sets.m, np.inf)
    if family.canonical and not fit.separating.any() and len(fit.slopes) <= MOST_EXPANDED < sets.m:
        x = np.vstack([np.ones(len(solution.eta)), solution.centred])
        pair = of_rows[solution.rows]
        slope_changes, cubes = solution.changes(RefitSums(sets.units, pair, x, pair))
        curvatures = solution.curvatures(standard, crossing, by_level).reshape(len(means), -1)
        squares = (slope_changes[:, :, None] * slope_changes[:, None]).reshape(sets.m, -1)
        features = np.column_stack([means, by_slope, curvatures / 2])
        left_out = arms_without_each(
            sets, averages, features, np.column_stack([np.ones(sets.m), slope_changes, squares])
        )

    separated_without = np.zeros(sets.m, dtype=bool)

    def exact(k: int) -> Floats:
        refit = solution.reweighted(1.0 * (of_rows != k))
        # A category that is left without events has a limit, which is no fault.
        separated_without[k] = not np.isin(data.x[refit.separating & ~fit.separating], (0, 1)).all()
        refitted = np.where(sets.pair == k, 0, crossing.means(standard, family, refit))
        arms = np.column_stack(sets.arm_means(refitted))
        return np.array([average.first_without_each(arms)[k] for average in averages])

    def standard_error(refits: Floats) -> float:
        return float(np.sqrt(sets.m) * np.diff(refits).std(axis=0).min())

    left_out = made_exact(left_out, cubes, exact, standard_error, TOLERANCE)
    covariance = solution.covariance(by_level, by_slope)
    return Calibration(
        means, fit.slopes, covariance.contrast(sets), left_out, separated_without, covariance
    )
