"""Each arm's mean prediction over all the rows, with weights for the outcomes that are missing.

See "Standardization" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators import glm
from pairclust.estimators.glm_refits import (
    Solution,
    expanded_changes,
    made_exact,
    second_derivative,
    worth_expanding,
)
from pairclust.estimators.jackknife import JackknifeUnits
from pairclust.estimators.refit_sums import RefitSums

# The least chance of having the outcome that a weight is taken from.
FLOOR = 0.02


@dataclass(frozen=True)
class _Model:
    """A regression with one intercept on some `rows`. It has no solution if they are all alike."""

    rows: Bools
    fit: glm.GLMFit
    solution: Solution | None

    @classmethod
    def of(cls, y: Floats, x: Floats, weight: Floats, rows: Bools, family: glm.Family) -> "_Model":
        data = glm.Grouped(y, x, weight, np.array([len(y)]))
        data = data if rows.all() else data.of_rows(rows)
        if data.at_limit(family).any():
            return cls(rows, glm.fit_glm(data, family), None)
        solution = Solution.of(data, family)
        return cls(rows, solution.fit, solution)

    def reweighted(self, factor: Floats) -> glm.GLMFit:
        return self.fit if self.solution is None else self.solution.reweighted(factor[self.rows])

    def changes(
        self, sums: RefitSums, responses: list[tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """Expand the refits, in the coefficients of the columns of `sums`."""
        solution = self.solution
        if solution is None:
            return np.zeros((sums.units.n, len(sums.x))), np.zeros(sums.units.n)
        of_rows = np.zeros((3, len(self.rows)))
        of_rows[:, self.rows] = solution.weight, solution.score, solution.curvature()
        weight, score, curvature = of_rows
        used = np.append(True, solution.usable)
        return expanded_changes(sums, used, weight, score, curvature, responses)


class Standardization:
    """The regressions of a trial's rows. The first row of `x` is the treatment.

    See "Standardization" in docs/methods.md.

    Parameters
    ----------
    y : ndarray
        The outcome, which is NaN for the lost.
    weight, chance : ndarray
        The weights v, and the chance of the arm that each row got.

    Attributes
    ----------
    response : ndarray
        Each row's estimated chance of having the outcome, before it is raised to the floor.
    """

    def __init__(
        self, y: Floats, x: Floats, weight: Floats, chance: Floats, family: glm.Family
    ) -> None:
        self.y, self.x, self.weight, self.family = y, x, weight, family
        self.seen, self.arms = ~np.isnan(y), [x[0] == 0, x[0] == 1]
        inverse = weight / chance
        self.responses = [
            _Model.of(1.0 * self.seen, x, inverse, arm, glm.LOGISTIC)
            for arm in self.arms
            if not self.seen[arm].all()
        ]
        self.response = self._response([model.fit for model in self.responses])
        self.raised = np.maximum(self.response, FLOOR)
        self.outcome = _Model.of(y, x, inverse / self.raised, self.seen, family)
        # The rows whose outcomes keep each arm's level from 0, and from 1.
        self._above = [arm & (y > 0) for arm in self.arms]
        self._below = [arm & (y < 1) for arm in self.arms]

    def _response(self, fits: list[glm.GLMFit]) -> Floats:
        response = np.ones(len(self.y))
        for model, fit in zip(self.responses, fits, strict=True):
            eta = fit.intercepts[0] + (fit.slopes @ self.x)[model.rows]
            response[model.rows] = glm.predict(glm.LOGISTIC, eta)
        return response

    def _predictors(self, fit: glm.GLMFit) -> list[Floats]:
        """Return every row's linear predictor as a control, and as treated."""
        control = fit.intercepts[0] + fit.slopes[1:] @ self.x[1:]
        return [control, control + fit.slopes[0]]

    def _levels(self, fit: glm.GLMFit, weight: Floats) -> Floats:
        levels = np.array([glm.predict(self.family, eta) @ weight for eta in self._predictors(fit)])
        levels /= weight.sum()
        # The iterations only come near the level of an arm without events, or with only events.
        for arm in (0, 1):
            if self.family.zero_at_limit and not weight.any(where=self._above[arm]):
                levels[arm] = 0
            if self.family.one_at_limit and not weight.any(where=self._below[arm]):
                levels[arm] = 1
        return levels

    def reweighted(self, factor: Floats) -> tuple[Floats, Bools]:
        """Refit with a factor on each row's weight. Return the levels, and what separates."""
        if not all(factor.any(where=arm & self.seen) for arm in self.arms):
            return np.full(2, np.nan), np.zeros(len(self.x), dtype=bool)
        moved = factor
        if self.responses:
            response = self._response([model.reweighted(factor) for model in self.responses])
            moved = factor * self.raised / np.maximum(response, FLOOR)
        fit = self.outcome.reweighted(moved)
        return self._levels(fit, self.weight * factor), fit.separating

    def _expanded(self, units: JackknifeUnits, unit: Ints) -> tuple[Floats, Floats]:
        """Return the levels without each unit to second order, and the size of each move cubed."""
        centres = self.x.mean(axis=1)
        centres[0] = 0
        x = np.ones((1 + len(centres), len(unit)))
        np.subtract(self.x, centres[:, None], out=x[1:])
        sums = RefitSums(units, unit, x)
        lost = np.where(self.response > FLOOR, 1 - self.response, 0)
        responses, sizes = [], np.zeros(units.n)
        for model in self.responses:
            moved, size = model.changes(sums, [])
            responses.append((lost * model.rows, moved))
            sizes += size
        changes, size = self.outcome.changes(sums, responses)
        levels = np.empty((units.n, 2))
        for arm, eta in enumerate(self._predictors(self.outcome.fit)):
            # With everyone in one arm, the treatment's coefficient is part of the constant.
            own = changes.copy()
            own[:, 0] += arm * own[:, 1]
            own[:, 1] = 0
            mean = glm.predict(self.family, eta)
            curvature = sums.second(self.weight * second_derivative(self.family, mean))
            levels[:, arm] = (
                sums.first(self.weight * mean)[:, 0]
                + np.sum(sums.first(self.weight * self.family.variance(mean)) * own, axis=1)
                + np.einsum("ki,kij,kj->k", own, curvature, own) / 2
            )
        return levels / sums.first(self.weight)[:, :1], sizes + size

    def refits(self, units: JackknifeUnits, unit: Ints) -> tuple[Floats, Bools]:
        """Return the arms' levels, whole and then without each unit.

        Also mark the slopes that separate the outcome in any refit. `unit` is that of each row.
        """
        whole = self._levels(self.outcome.fit, self.weight)
        separating = np.zeros(len(self.x), dtype=bool)

        def exact(k: int) -> Floats:
            levels, own = self.reweighted(units.factors(k)[unit])
            separating[own] = True
            return levels

        def standard_error(refits: Floats) -> float:
            return float(np.linalg.norm(units.scores(np.diff(refits), np.diff(whole))))

        levels, sizes = np.tile(whole, (units.n, 1)), np.full(units.n, np.inf)
        regular = self.outcome.solution is not None and not self.outcome.fit.separating[0]
        if regular and worth_expanding(len(unit), len(self.x), units.n):
            levels, sizes = self._expanded(units, unit)
        return np.vstack([whole, made_exact(levels, sizes, exact, standard_error)]), separating
