"""One small regression, fitted on many subsets of its rows at once."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.glm import LINEAR, LOGISTIC, Family, Grouped, NoConvergenceError, fit_glm
from pairclust.estimators.linalg import independent_columns


@dataclass(frozen=True)
class FoldFits:
    """Coefficients with one row for each fold, NaN where it has no fit.

    The covariates are measured from `centre`. `separating` marks slopes that separate the outcome.

    See "TMLE" in docs/methods.md.
    """

    intercepts: Floats
    slopes: Floats
    separating: Bools
    centre: Floats

    def explained(self, x: Floats) -> Floats:
        """Return the covariates' part of the predictor, by fold and row."""
        return self.slopes @ (x - self.centre).T


def _logistic_totals(
    weight: Floats, eta: Floats, design: Floats, products: Floats
) -> tuple[Floats, Floats]:
    """Return each fold's totals of the design times the mean, and the products times its slope."""
    mean = LOGISTIC.inverse(eta)
    weighted = weight * mean
    expected = weighted @ design
    # In place, since passes over these arrays are most of the jackknife's time.
    weighted *= np.subtract(1, mean, out=mean)
    return expected, weighted @ products


def _well_conditioned(information: Floats) -> Bools:
    """Mark the folds whose information is far from singular."""
    regular: Bools = np.isfinite(information.sum(axis=(1, 2)))
    # The determinant bounds the condition, and is far quicker to find.
    least = 1e-7 * np.einsum("fii->f", information) ** information.shape[1]
    doubtful = regular & ~(np.linalg.det(information) > least)
    if doubtful.any():
        spectrum = np.linalg.eigvalsh(information[doubtful])
        regular[doubtful] = spectrum[:, 0] > 1e-7 * spectrum[:, -1]
    return regular


def _newton(
    family: Family, y: Floats, design: Floats, offset: Floats, weight: Floats, start: Floats
) -> tuple[Floats, Bools]:
    """Solve every fold's linear or logistic score equations; mark those that converged."""
    p = design.shape[1]
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    with_offset = np.vstack([design.T, offset])
    coefficients = np.tile(start, (len(weight), 1))
    converged = np.zeros(len(weight), dtype=bool)
    going = np.arange(len(weight))
    observed = weight @ (y[:, None] * design)
    # All folds start alike, so the first step needs one evaluation.
    mean = family.inverse(design @ start + offset)[:, None]
    expected, totals = weight @ (mean * design), weight @ (family.variance(mean) * products)
    for _ in range(10):
        information = totals.reshape(-1, p, p)
        regular = _well_conditioned(information)
        information[~regular] = np.eye(p)
        score = observed[going] - expected
        step = np.linalg.solve(information, score[..., None])[..., 0]
        coefficients[going] += step
        # The error after a Newton step is about the square of the step.
        converged[going] = regular & ((np.abs(step).max(axis=1) < 2e-5) | (family is LINEAR))
        further = regular & ~converged[going]
        if not further.any():
            break
        if not further.all():
            going, weight = going[further], weight[further]
        eta = np.column_stack([coefficients[going], np.ones(len(going))]) @ with_offset
        expected, totals = _logistic_totals(weight, eta, design, products)
    return coefficients, converged


@np.errstate(all="ignore")
def fit_folds(
    family: Family, y: Floats, x: Floats, group: Ints, weight: Floats, offset: Floats, use: Bools
) -> FoldFits:
    """Fit slopes, and an intercept for each group, on the rows that each row of `use` marks.

    The folds are solved together, from their common fit. One that is collinear or separated is
    left to `fit_glm`, which knows what to do there.

    See "TMLE" in docs/methods.md.
    """
    some = use.any(axis=0)
    k = int(group.max()) + 1
    centre = x[some].mean(axis=0)
    y = np.where(some, y, 0)
    # A group with no events, or only events, has an infinite intercept in every fold.
    level = np.bincount(group, y, k) / np.bincount(group, some, k)
    limit = np.where(
        family.zero_at_limit & np.isin(level, (0, 1)), np.sign(level - 0.5) * np.inf, 0
    )
    free = some & (limit[group] == 0)
    spread = x[some].std(axis=0)
    spread[spread <= 1e-12 * np.abs(centre)] = np.inf
    design = np.column_stack([group[:, None] == np.arange(k), (x - centre) / spread])
    needed = independent_columns(design[free].T @ design[free])
    coefficients, converged = np.zeros((len(use), design.shape[1])), np.zeros(len(use), dtype=bool)
    if len(use) > 1 and 0 < needed.sum() <= 40:
        solve = partial(_newton, family, y, design[:, needed], offset)
        common, found = solve((weight * free)[None], np.zeros(needed.sum()))
        if found[0]:
            coefficients[:, needed], converged = solve(weight * (use & free), common[0])
            converged &= (use @ (group[:, None] == np.arange(k))).all(axis=1)
    coefficients[:, :k] += limit
    coefficients[:, k:] /= spread
    separating = np.zeros((len(use), x.shape[1]), dtype=bool)
    for fold in np.flatnonzero(~converged):
        rows = np.flatnonzero(use[fold])[np.argsort(group[use[fold]], kind="stable")]
        sizes = np.bincount(group[rows], minlength=k)
        own = (x[rows] - centre).T
        coefficients[fold] = np.nan
        if sizes.all():
            try:
                fit = fit_glm(Grouped(y[rows], own, weight[rows], sizes, offset[rows]), family)
            except NoConvergenceError:
                continue
            coefficients[fold] = np.append(fit.intercepts, fit.slopes)
            separating[fold] = fit.separating
    return FoldFits(coefficients[:, :k], coefficients[:, k:], separating, centre)
