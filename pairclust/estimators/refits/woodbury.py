"""Refit a regression with many columns and small units, without a new system for each unit."""

import numpy as np
from scipy import linalg

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.refits.jackknife import JackknifeUnits

# Where a refit keeps less than this share of the information in some direction, digits are lost.
_LITTLE_LEFT = 1e-6


def _whitened(gram: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Return the Cholesky factor of `gram`, and the rows in axes where that is the identity."""
    factor = np.linalg.cholesky(gram)
    return factor, linalg.solve_triangular(factor, rows.T, lower=True, check_finite=False).T


def _without(rows: Floats, residuals: Floats, start: Floats) -> Floats | None:
    """Take whitened rows out of a fit that lies at `start`, by Woodbury's identity."""
    left = np.eye(len(rows)) - rows @ rows.T
    try:
        factor = np.linalg.cholesky(left)
    except np.linalg.LinAlgError:
        return None
    if factor.diagonal().min() ** 2 < _LITTLE_LEFT:
        return None
    return start - rows.T @ linalg.cho_solve((factor, True), residuals - rows @ start, False, False)


def refits_of_rows(
    x: Floats, y: Floats, unit: Ints, units: JackknifeUnits, moved: Floats, gram: Floats
) -> tuple[Floats, Bools]:
    """Return least-squares slopes, whole and without each unit, and the refits that failed.

    Without the rows U, the inverse of A = X'X is A^-1 + A^-1 U' (I - U A^-1 U')^-1 U A^-1
    (Woodbury's identity). See "Adjusting on the rows" in docs/methods.md.

    Parameters
    ----------
    x, y : ndarray, shapes (rows, p) and (rows, responses)
        Weighted, and about their sets' means. `x` is overwritten, and `gram` is its cross-products.
    unit : ndarray
        The unit of each row.
    moved : ndarray, shape (units, p + responses)
        A further row to take out of each refit, as it moves the mean of its stratum.
    """
    p = x.shape[1]
    scale = np.sqrt(np.diag(gram))
    factor = np.linalg.cholesky(gram / np.outer(scale, scale)) * scale[:, None]
    z = linalg.solve_triangular(factor, x.T, lower=True, overwrite_b=True, check_finite=False).T
    fitted = z.T @ y
    residuals = y - z @ fitted
    moved_z = linalg.solve_triangular(factor, moved[:, :p].T, lower=True).T
    moved_residuals = moved[:, p:] - moved_z @ fitted
    changes = np.zeros((1 + units.n, *fitted.shape))
    failed = np.zeros(units.n, dtype=bool)
    for group in range(len(units.sizes)):
        members = np.flatnonzero(units.group == group)
        raised = 1 / units.shrinkage[group] if units.grouped else 1.0
        rows, errors, owner = z, residuals, unit
        basis = root = None
        start = np.zeros_like(fitted)
        if units.grouped:
            own = units.group[unit] == group
            rows = np.vstack([np.sqrt(raised) * z[own], moved_z[members]])
            errors = np.vstack([np.sqrt(raised) * residuals[own], moved_residuals[members]])
            owner, n = np.append(unit[own], members), np.count_nonzero(own)
            if len(rows) < p:
                # The refits of a small group move only within the span of its rows.
                basis, triangle = np.linalg.qr(rows.T)
                rows = triangle.T
            added = 1 - 1 / raised
            root, rows = _whitened(np.eye(rows.shape[1]) + added * rows[:n].T @ rows[:n], rows)
            start = added * rows[:n].T @ errors[:n]
        order = np.argsort(owner, kind="stable")
        edges = np.searchsorted(owner[order], [members, members + 1])
        for k, first, last in zip(members, *edges, strict=True):
            theirs = order[first:last]
            change = _without(rows[theirs], errors[theirs], start) if last > first else start
            if change is None:
                failed[k] = True
                continue
            if root is not None:
                change = linalg.solve_triangular(root.T, change, check_finite=False)
            changes[1 + k] = change if basis is None else basis @ change
    whitened = (fitted + changes).transpose(1, 0, 2).reshape(p, -1)
    slopes = linalg.solve_triangular(factor.T, whitened).reshape(p, 1 + units.n, -1)
    return slopes.transpose(1, 0, 2), failed
