"""The jackknife's refits of a GLM: exact from a warm start, or in a large trial by an expansion.

See "Refits of a GLM" in docs/methods.md.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.estimators.glm import (
    Family,
    GLMFit,
    Grouped,
    NoConvergenceError,
    fit_glm,
    refit_nearby,
    working,
)
from pairclust.estimators.linalg import (
    COLLINEAR,
    cross_product,
    independent_columns,
    solve_dropping,
)
from pairclust.estimators.refits.sums import RefitSums

# The relative error allowed in the jackknife's standard error, and the margin on its estimate.
TOLERANCE, _MARGIN = 1e-5, 10
_CHECKS = 3
# An expansion needs more units than this, and takes no more slopes.
MOST_EXPANDED = 30
# Up to so many rows times units, every refit is exact.
_QUICK = 2_000_000
_MANY_ROWS = 50_000


class Solution:
    """The information at a fit, over the groups whose intercept is finite.

    The rows that are `separated` stay at their limit in every refit, and so have no weight.

    See "Refits of a GLM" in docs/methods.md.
    """

    def __init__(
        self, data: Grouped, family: Family, fit: GLMFit, separated: Bools | None = None
    ) -> None:
        self.all_data, self.family, self.fit = data, family, fit
        self.free = np.isfinite(fit.intercepts)
        self.rows = data.spread(self.free)
        self.converged = separated is not None or not fit.separating.any()
        if separated is not None:
            data = replace(data, weight=data.weight * ~separated)
        self.data = data.take(self.free)
        self.eta = self._predictor(fit)
        state = working(self.data, family, self.eta)
        if state is None:
            raise NoConvergenceError
        self.weight, self.score = state
        self.mass, self.x_means, self.centred = self.data.centre(self.weight)
        self.gram = cross_product(self.centred, self.weight)
        self.floor = 1e-24 * np.abs(self.x_means).max(axis=1) ** 2 * self.mass.sum()
        self.usable = independent_columns(self.gram, self.floor)

    def _predictor(self, fit: GLMFit) -> Floats:
        return self.data.spread(fit.intercepts[self.free]) + fit.slopes @ self.data.x

    @classmethod
    def of(cls, data: Grouped, family: Family) -> "Solution":
        """Fit the model. Some group must have an outcome that is not at the family's limit."""
        fit = fit_quickly(data, family)
        return cls(data, family, fit, fit.separated)

    def reweighted(self, factor: Floats, start: GLMFit | None = None) -> GLMFit:
        """Refit with a factor on each row's weight. A group that is left out has no intercept."""
        if self.converged and (refit := self.nearby(factor, start)) is not None:
            return refit
        intercepts = self.fit.intercepts.copy()
        # Afresh, so that a slope which only the rows left out identify is dropped.
        data = replace(self.all_data, weight=self.all_data.weight * factor)
        refit = fit_glm(data.of_rows(factor > 0), self.family)
        intercepts[data.total(factor) > 0] = refit.intercepts
        return replace(refit, intercepts=intercepts)

    def nearby(self, factor: Floats, start: GLMFit | None = None) -> GLMFit | None:
        """Iterate from the fit or a better `start`, with its information less the rows left out."""
        eta = self.eta if start is None else self._predictor(start)
        start = start or self.fit
        factor = factor if self.free.all() else factor[self.rows]
        gone = np.flatnonzero(factor == 0)
        gram = self.gram - cross_product(self.centred[:, gone], self.weight[gone])
        floor = np.where(self.usable, 1e-6 * np.diag(self.gram), np.inf)
        if (independent_columns(gram, floor) != self.usable).any():
            return None
        data = replace(self.data, weight=self.data.weight * factor)
        mass = data.total(self.weight * factor)
        bread = solve_dropping(gram, np.eye(len(gram)), floor)
        mass = np.where(mass > 0, mass, self.mass)
        change = refit_nearby(data, self.family, eta, mass, self.centred, bread)
        if change is None:
            return None
        intercepts = start.intercepts.copy()
        intercepts[self.free] += change[0] - change[1] @ self.x_means
        return replace(start, intercepts=intercepts, slopes=start.slopes + change[1])

    def curvature(self) -> Floats:
        """Return each row's weight times the second derivative of its mean."""
        return self.data.weight * second_derivative(self.family, self.family.inverse(self.eta))

    def changes(self, sums: RefitSums) -> tuple[Floats, Floats]:
        """Return `expanded_changes` of the slopes, for `sums` of a constant and the `centred`."""
        used = np.append(True, self.usable)
        changes, sizes = expanded_changes(sums, used, self.weight, self.score, self.curvature())
        return changes[:, 1:], sizes


def _from_slopes(data: Grouped, family: Family, slopes: Floats) -> GLMFit | None:
    """Fit from slopes that are nearly right, with one Hessian; None if they are not near enough."""
    intercepts = data.at_limit(family)
    free = intercepts == 0
    own = data.take(free)
    mass, explained = own.total(own.weight), slopes @ own.x
    observed = own.total(own.weight * own.y)
    levels = family.link(observed / mass) - own.total(own.weight * explained) / mass
    expected = own.total(own.weight * family.inverse(own.spread(levels) + explained))
    intercepts[free] = levels + family.link(observed / mass) - family.link(expected / mass)
    nothing = np.zeros(len(slopes), dtype=bool)
    start = Solution(data, family, GLMFit(intercepts, slopes, nothing, nothing))
    return start.nearby(np.ones(len(data.y))) if start.usable.all() else None


def fit_quickly(data: Grouped, family: Family, slopes: Floats | None = None) -> GLMFit:
    """Give what `fit_glm` does. Many rows start from some `slopes`, or from those of a few rows.

    See "Refits of a GLM" in docs/methods.md.
    """
    if len(data.y) >= _MANY_ROWS and not data.at_limit(family).all():
        with suppress(NoConvergenceError), np.errstate(all="ignore"):
            if slopes is None:
                slopes = fit_glm(data.of_rows(np.arange(len(data.y)) % 16 == 0), family).slopes
            if (fit := _from_slopes(data, family, slopes)) is not None:
                return fit
    return fit_glm(data, family)


def second_derivative(family: Family, mean: Floats) -> Floats:
    """Return the second derivative of a canonical inverse link: V(mean) V'(mean).

    See "Refits of a GLM" in docs/methods.md.
    """
    if family.one_at_limit:
        return mean * (1 - mean) * (1 - 2 * mean)
    return mean if family.zero_at_limit else np.zeros_like(mean)


def worth_expanding(n_rows: int, n_slopes: int, n_units: int) -> bool:
    """Tell whether exact refits would be slow, and an expansion would not.

    See "Refits of a GLM" in docs/methods.md.
    """
    return n_slopes <= MOST_EXPANDED < n_units and n_rows * n_units > _QUICK


def expanded_changes(
    sums: RefitSums,
    used: Bools,
    weight: Floats,
    score: Floats,
    curvature: Floats,
    responses: Sequence[tuple[Floats, Floats]] = (),
) -> tuple[Floats, Floats]:
    """Return each refit's change d of the coefficients to second order, and its size cubed.

    The refit's score is U - G d - T[d, d] / 2, where U sums x times the rows' `score`, G sums x x'
    times their `weight`, and T the third powers times their `curvature`. Only the `used`
    coefficients change. The size is infinite where a unit has half the information on a slope.

    Where the rows are weighted by 1 / r, `responses` holds for each logistic model of r the rows'
    1 - r, and the changes of its own coefficients.

    See "Refits of a GLM" in docs/methods.md.
    """
    information = sums.second(weight)[:, used][:, :, used]
    information[information[:, 0, 0] <= 1e-9 * weight.mean(), 0, 0] = weight.sum()
    scale = np.sqrt(np.abs(information.mean(axis=0).diagonal()))
    information /= np.outer(scale, scale)
    ridged = information + 1e3 * COLLINEAR * np.eye(len(scale))
    pivots = np.linalg.cholesky(ridged).diagonal(axis1=1, axis2=2)[:, 1:] ** 2
    decisive = (pivots < 0.5 * np.median(pivots, axis=0)).any(axis=1)
    information[decisive] = np.eye(len(scale))

    def solved(right: Floats) -> Floats:
        changes = np.zeros(right.shape)
        scaled = (right[:, used] / scale)[..., None]
        changes[:, used] = np.linalg.solve(information, scaled)[..., 0] / scale
        return changes

    linear = sums.first(score)
    for lost, moved in responses:
        linear -= np.einsum("kij,kj->ki", sums.second(score * lost), moved)
    first = solved(linear)
    quadratic = -sums.third(curvature, first, first) / 2 if curvature.any() else 0 * first
    for lost, moved in responses:
        quadratic += sums.third(score * lost, moved, moved) / 2
        quadratic += sums.third(weight * lost, moved, first)
    changes = first + solved(quadratic)
    scaled = changes[:, used] * scale
    squares = np.einsum("ki,kij,kj->k", scaled, information, scaled) / weight.sum()
    reach = np.maximum(sums.x.max(axis=1), -sums.x.min(axis=1))
    return changes, np.where(decisive, np.inf, squares * (np.abs(changes) * reach).max(axis=1))


def made_exact(
    refits: Floats,
    sizes: Floats,
    exact: Callable[[int], Floats],
    standard_error: Callable[[Floats], Any],
    tolerance: float = TOLERANCE,
) -> Floats:
    """Replace expanded `refits` by exact ones, from the largest of their `sizes` down.

    Each shows how large the neglected third order is. That ends once the error left in the others
    is estimated to be within the `tolerance`, as a share of the standard error.

    See "Refits of a GLM" in docs/methods.md.
    """
    refits = refits.copy()
    order = np.argsort(-sizes, kind="stable")
    errors, checked = [], []
    for done, k in enumerate(order.tolist(), 1):
        found = exact(k)
        if 0 < sizes[k] < np.inf and np.isfinite(found).all():
            errors.append(found - refits[k])
            checked.append(sizes[k])
        refits[k] = found
        if len(errors) >= _CHECKS:
            rate = np.linalg.norm(errors, axis=0) / np.linalg.norm(checked)
            left = _MARGIN * rate * np.linalg.norm(sizes[order[done:]])
            if np.all(left <= tolerance * standard_error(refits)):
                break
    return refits
