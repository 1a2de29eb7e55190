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
from pairclust.estimators.refits.levels import StrataLevels
from pairclust.estimators.refits.local_refits import (
    LevelRows,
    local_refits,
    worth_refitting_locally,
)
from pairclust.estimators.refits.sums import RefitSums

# The least chance of having the outcome that a weight is taken from.
FLOOR = 0.02


def by_level(
    y: Floats, x: Floats, weight: Floats, used: Bools, level: Ints
) -> tuple[glm.Grouped, Ints | slice, Ints]:
    """Group some rows by their level. Also return their places, and the levels that they have.

    See "Standardization" in docs/methods.md.
    """
    if used.all() and not level.any():
        return glm.Grouped(y, x, weight, np.array([len(y)])), slice(None), np.zeros(1, dtype=int)
    rows = np.flatnonzero(used)
    if level.any():
        rows = rows[np.argsort(level[rows], kind="stable")]
    sizes = np.bincount(level[rows])
    data = glm.Grouped(y[rows], x.take(rows, axis=1), weight[rows], sizes[sizes > 0])
    return data, rows, np.flatnonzero(sizes)


@dataclass(frozen=True)
class _Model:
    """A regression on some `rows`, with an intercept for each of the `levels` that they have.

    It has no solution if the outcome is at its limit in every level.
    """

    rows: Ints | slice
    levels: Ints
    fit: glm.GLMFit
    solution: Solution | None

    @classmethod
    def of(
        cls, y: Floats, x: Floats, weight: Floats, used: Bools, level: Ints, family: glm.Family
    ) -> "_Model":
        data, rows, levels = by_level(y, x, weight, used, level)
        if data.at_limit(family).all():
            return cls(rows, levels, glm.fit_glm(data, family), None)
        solution = Solution.of(data, family)
        return cls(rows, levels, solution.fit, solution)

    def intercepts(self, fit: glm.GLMFit, n_levels: int) -> Floats:
        """Return that of every level. One without rows takes the middle one."""
        every = np.full(n_levels, np.sort(fit.intercepts)[len(self.levels) // 2])
        every[self.levels] = fit.intercepts
        return every

    def reweighted(self, factor: Floats, start: glm.GLMFit | None = None) -> glm.GLMFit:
        if self.solution is None:
            return self.fit
        return self.solution.reweighted(factor[self.rows], start)

    def changes(
        self, sums: RefitSums, responses: list[tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """Expand the refits, in the coefficients of the columns of `sums`."""
        solution = self.solution
        if solution is None:
            return np.zeros((sums.units.n, len(sums.x))), np.zeros(sums.units.n)
        of_all_rows = np.zeros((3, sums.x.shape[1]))
        of_all_rows[:, self.rows] = solution.weight, solution.score, solution.curvature()
        weight, score, curvature = of_all_rows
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
    cluster : ndarray
        That of each row, in order.
    strata : StrataLevels or None
        The strata's levels, if they are removed. Every regression then has their intercepts.

    Attributes
    ----------
    response : ndarray
        Each row's estimated chance of having the outcome, before it is raised to the floor.
    """

    def __init__(
        self,
        y: Floats,
        x: Floats,
        weight: Floats,
        chance: Floats,
        family: glm.Family,
        cluster: Ints,
        strata: StrataLevels | None,
    ) -> None:
        self.y, self.x, self.weight, self.family = y, x, weight, family
        self.cluster, self.strata = cluster, strata
        self.level = np.zeros(len(y), dtype=np.int8) if strata is None else strata.level[cluster]
        self.n_levels = int(self.level.max()) + 1
        self.seen, self.arms = ~np.isnan(y), [x[0] == 0, x[0] == 1]
        self.inverse = weight / chance
        self.responses = [
            _Model.of(1.0 * self.seen, x, self.inverse, arm, self.level, glm.LOGISTIC)
            for arm in self.arms
            if not self.seen[arm].all()
        ]
        self.response = self._response([model.fit for model in self.responses])
        self.raised = np.maximum(self.response, FLOOR)
        self.outcome = _Model.of(y, x, self.inverse / self.raised, self.seen, self.level, family)
        self.predictions = self._predictions(self.outcome.fit)
        # The rows whose outcomes keep each arm's level from 0, and from 1.
        self._above = [arm & (y > 0) for arm in self.arms]
        self._below = [arm & (y < 1) for arm in self.arms]

    def _intercepts(self, model: _Model, fit: glm.GLMFit) -> Floats:
        """Return a regression's intercept in every row."""
        if self.strata is None:
            return fit.intercepts
        return model.intercepts(fit, self.n_levels)[self.level]

    def _response(self, fits: list[glm.GLMFit]) -> Floats:
        response = np.ones(len(self.y))
        for model, fit in zip(self.responses, fits, strict=True):
            eta = (self._intercepts(model, fit) + fit.slopes @ self.x)[model.rows]
            response[model.rows] = glm.predict(glm.LOGISTIC, eta)
        return response

    def _predictions(self, fit: glm.GLMFit) -> list[Floats]:
        """Return every row's predicted outcome as a control, and as treated."""
        control = self._intercepts(self.outcome, fit) + fit.slopes[1:] @ self.x[1:]
        return [glm.predict(self.family, eta) for eta in (control, control + fit.slopes[0])]

    def _with_strata(self, predictions: list[Floats], raised: Floats, weights: Floats) -> Floats:
        """Sum the clusters' mean predictions and residuals by the weights of `StrataLevels`."""
        residuals = np.where(self.seen, self.y - np.where(self.arms[1], *predictions[::-1]), 0)
        totals = [
            np.bincount(self.cluster, self.weight * own)
            for own in (*predictions, residuals / raised, 1.0)
        ]
        means = np.array(totals[:3]) / totals[3]
        return means[:2] @ weights[:, 2] + means[2] @ weights[:, :2]

    def _levels(
        self, predictions: list[Floats], raised: Floats, weight: Floats, unit: int | None
    ) -> Floats:
        """Return the arms' levels, in the whole trial or without a unit."""
        if self.strata is None:
            levels = np.array([own @ weight for own in predictions]) / weight.sum()
        else:
            weights = self.strata.weights if unit is None else self.strata.without(unit)
            levels = self._with_strata(predictions, raised, weights)
        used = weight > 0
        # The iterations only come near the level of an arm without events, or with only events.
        for arm in (0, 1):
            if self.family.zero_at_limit and not (used & self._above[arm]).any():
                levels[arm] = 0
            if self.family.one_at_limit and not (used & self._below[arm]).any():
                levels[arm] = 1
        return levels

    def _without(self, unit: int, factor: Floats, change: Floats | None) -> tuple[Floats, Bools]:
        """Refit without a unit, by a factor on each row. Return the levels, and what separates.

        The outcome's regression starts from any expected `change` of its intercept and slopes.
        """
        if not all(((factor > 0) & arm & self.seen).any() for arm in self.arms):
            return np.full(2, np.nan), np.zeros(len(self.x), dtype=bool)
        moved, raised = factor, self.raised
        if self.responses:
            response = self._response([model.reweighted(factor) for model in self.responses])
            raised = np.maximum(response, FLOOR)
            moved = factor * self.raised / raised
        fit, start = self.outcome.fit, None
        if change is not None:
            start = replace(
                fit, intercepts=fit.intercepts + change[0], slopes=fit.slopes + change[1:]
            )
        fit = self.outcome.reweighted(moved, start)
        return self._levels(
            self._predictions(fit), raised, self.weight * factor, unit
        ), fit.separating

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
            responses.append((lost * self.arms[int(self.x[0, model.rows][0])], moved))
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

    def _within_strata(self, strata: StrataLevels) -> tuple[Floats, Floats] | None:
        """Refit each stratum's own rows, beside an expansion of the others, if that is sound."""
        fits = [self.outcome, *self.responses]
        regular = all(m.solution and m.solution.usable[1:].all() for m in fits)
        regular &= not any(m.fit.separating.any() for m in fits) and self.response.min() > FLOOR
        slopes = [self.outcome.fit.slopes, *(m.fit.slopes[1:] for m in self.responses)]
        if not (regular and worth_refitting_locally(sum(map(len, slopes)), strata)):
            return None
        losses = tuple(arm for arm in (0, 1) if not self.seen[self.arms[arm]].all())
        share = self.weight / np.bincount(self.cluster, self.weight)[self.cluster]
        rows = LevelRows(self.y, self.x, self.inverse, share, self.cluster, self.family, losses)
        return local_refits(rows, strata, np.concatenate(slopes))

    def refits(self, units: JackknifeUnits) -> tuple[Floats, Bools]:
        """Return the arms' levels, whole and then without each unit.

        Also mark the slopes that separate the outcome in any refit.
        """
        whole = self._levels(self.predictions, self.raised, self.weight, None)
        unit = units.of_cluster[self.cluster]
        separating = np.zeros(len(self.x), dtype=bool)

        def exact(k: int) -> Floats:
            change = changes[k] if changes.size and np.isfinite(sizes[k]) else None
            levels, own = self._without(k, units.factors(k)[unit], change)
            separating[own] = True
            return levels

        def standard_error(refits: Floats) -> float:
            return float(np.linalg.norm(units.scores(np.diff(refits), np.diff(whole))))

        levels, sizes = np.tile(whole, (units.n, 1)), np.full(units.n, np.inf)
        changes = np.empty((units.n, 0))
        regular = self.outcome.solution is not None and not self.outcome.fit.separating[0]
        if self.strata is not None:
            levels, sizes = self._within_strata(self.strata) or (levels, sizes)
        elif regular and worth_expanding(len(unit), len(self.x), units.n):
            levels, changes, sizes = self._expanded(units, unit)
        return np.vstack([whole, made_exact(levels, sizes, exact, standard_error)]), separating
