"""Each arm's mean prediction over all the rows, with weights for the outcomes that are missing.

See "Standardization" in docs/methods.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators import glm
from pairclust.estimators.refits.glm_refits import (
    Solution,
    expanded_changes,
    made_exact,
    second_derivative,
    worth_expanding,
)
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.refits.sums import RefitSums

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

    def reweighted(self, factor: Floats, start: glm.GLMFit | None = None) -> glm.GLMFit:
        if self.solution is None:
            return self.fit
        own = factor if self.rows.all() else factor.compress(self.rows)
        return self.solution.reweighted(own, start)

    def _for_all_rows(self, values: Floats) -> Floats:
        if len(values) == len(self.rows):
            return values
        spread = np.zeros(len(self.rows))
        spread[np.flatnonzero(self.rows)] = values
        return spread

    def changes(
        self, sums: RefitSums, responses: list[tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """Expand the refits, in the coefficients of the columns of `sums`."""
        solution = self.solution
        if solution is None:
            return np.zeros((sums.units.n, len(sums.x))), np.zeros(sums.units.n)
        own = solution.weight, solution.score, solution.curvature()
        weight, score, curvature = map(self._for_all_rows, own)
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
        self.predictions = self._predictions(self.outcome.fit)
        # The rows whose outcomes keep each arm's level from 0, and from 1.
        self._above = [arm & (y > 0) for arm in self.arms]
        self._below = [arm & (y < 1) for arm in self.arms]

    def _response(self, fits: list[glm.GLMFit]) -> Floats:
        response = np.ones(len(self.y))
        for model, fit in zip(self.responses, fits, strict=True):
            eta = fit.intercepts[0] + (fit.slopes @ self.x)[model.rows]
            response[model.rows] = glm.predict(glm.LOGISTIC, eta)
        return response

    def _predictions(self, fit: glm.GLMFit) -> list[Floats]:
        """Return every row's predicted outcome as a control, and as treated."""
        control = fit.intercepts[0] + fit.slopes[1:] @ self.x[1:]
        return [glm.predict(self.family, eta) for eta in (control, control + fit.slopes[0])]

    def _levels(self, predictions: list[Floats], weight: Floats) -> Floats:
        levels = np.array([own @ weight for own in predictions])
        levels /= weight.sum()
        used = weight > 0
        # The iterations only come near the level of an arm without events, or with only events.
        for arm in (0, 1):
            if self.family.zero_at_limit and not (used & self._above[arm]).any():
                levels[arm] = 0
            if self.family.one_at_limit and not (used & self._below[arm]).any():
                levels[arm] = 1
        return levels

    def reweighted(self, factor: Floats, change: Floats | None = None) -> tuple[Floats, Bools]:
        """Refit with a factor on each row's weight. Return the levels, and what separates.

        The outcome's regression starts from any expected `change` of its intercept and slopes.
        """
        if not all(((factor > 0) & arm & self.seen).any() for arm in self.arms):
            return np.full(2, np.nan), np.zeros(len(self.x), dtype=bool)
        moved = factor
        if self.responses:
            response = self._response([model.reweighted(factor) for model in self.responses])
            moved = factor * self.raised / np.maximum(response, FLOOR)
        fit, start = self.outcome.fit, None
        if change is not None:
            start = replace(
                fit, intercepts=fit.intercepts + change[0], slopes=fit.slopes + change[1:]
            )
        fit = self.outcome.reweighted(moved, start)
        return self._levels(self._predictions(fit), self.weight * factor), fit.separating

    def _expanded(self, units: JackknifeUnits, unit: Ints) -> tuple[Floats, Floats, Floats]:
        """Expand the refits to second order: their levels, their changes, and those sizes cubed."""
        centres = self.x.mean(axis=1)
        centres[0] = 0
        x = np.empty((1 + len(centres), len(unit)))
        x[0] = 1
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
        for arm, mean in enumerate(self.predictions):
            # With everyone in one arm, the treatment's coefficient is part of the constant.
            own = changes.copy()
            own[:, 0] += arm * own[:, 1]
            own[:, 1] = 0
            curvature = sums.second(self.weight * second_derivative(self.family, mean))
            levels[:, arm] = (
                sums.first(self.weight * mean)[:, 0]
                + np.sum(sums.first(self.weight * self.family.variance(mean)) * own, axis=1)
                + np.einsum("ki,kij,kj->k", own, curvature, own) / 2
            )
        changes[:, 0] -= changes[:, 1:] @ centres
        return levels / sums.first(self.weight)[:, :1], changes, sizes + size

    def refits(self, units: JackknifeUnits, unit: Ints) -> tuple[Floats, Bools]:
        """Return the arms' levels, whole and then without each unit.

        Also mark the slopes that separate the outcome in any refit. `unit` is that of each row.
        """
        whole = self._levels(self.predictions, self.weight)
        separating = np.zeros(len(self.x), dtype=bool)

        def exact(k: int) -> Floats:
            change = changes[k] if np.isfinite(sizes[k]) else None
            levels, own = self.reweighted(units.factors(k)[unit], change)
            separating[own] = True
            return levels

        def standard_error(refits: Floats) -> float:
            return float(np.linalg.norm(units.scores(np.diff(refits), np.diff(whole))))

        levels, sizes = np.tile(whole, (units.n, 1)), np.full(units.n, np.inf)
        changes = np.empty((units.n, 0))
        regular = self.outcome.solution is not None and not self.outcome.fit.separating[0]
        if regular and worth_expanding(len(unit), len(self.x), units.n):
            levels, changes, sizes = self._expanded(units, unit)
        return np.vstack([whole, made_exact(levels, sizes, exact, standard_error)]), separating
