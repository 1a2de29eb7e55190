"""Weighted least squares of pair effects, with the CR2 variance and its degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats

_NO_RESIDUAL = 1e-20
_LEAST_RESIDUAL_VARIANCE = 0.05


def _basis(columns: Floats) -> tuple[Floats, Floats]:
    """Return the QR decomposition; for one column, LAPACK's overhead would be all of the cost."""
    if columns.shape[1] > 1:
        return np.linalg.qr(columns)
    length = np.sqrt(columns.T @ columns)
    return columns / length, length


@tagged("PairRegression")
@dataclass(frozen=True)
class PairRegression:
    """The projection of a weighted regression, which does not depend on the outcome.

    With L the map from effects to coefficients and R = I - XL, the working covariance of the
    residuals is G = RR'. It is held as the identity plus ``left @ right.T``, except in the few
    `high_leverage` rows, where that difference would lose its digits.

    See "Average effect" in docs/methods.md.

    Attributes
    ----------
    loadings : ndarray, shape (q, m)
        L.
    basis, projector : ndarray, shapes (m, q) and (q, m)
        Their product is XL.
    residual_variance : ndarray, shape (m,)
        The diagonal of G. It falls to 0 as a pair's leverage nears 1.
    """

    loadings: Floats
    basis: Floats
    projector: Floats
    left: Floats
    right: Floats
    residual_variance: Floats
    high_leverage: Bools
    high_leverage_rows: Floats

    @classmethod
    def of(cls, design: Floats, weights: Floats) -> "PairRegression":
        """Decompose a design of full column rank."""
        root = np.sqrt(weights)[:, None]
        scale = np.abs(design).max(axis=0)
        q, r = _basis(root * design / scale)
        basis = q / root
        projector = (q * root).T
        loadings = projector / r if len(r) == 1 else np.linalg.solve(r, projector)
        loadings = loadings / scale[:, None]
        left = np.hstack([basis, projector.T])
        right = np.hstack([basis @ (projector @ projector.T) - projector.T, -basis])
        residual_variance = 1 + np.einsum("ij,ij->i", left, right)
        high_leverage = residual_variance < _LEAST_RESIDUAL_VARIANCE
        rows = -basis[high_leverage] @ projector
        rows[np.arange(len(rows)), np.flatnonzero(high_leverage)] += 1
        residual_variance[high_leverage] = np.square(rows).sum(axis=1)
        high_leverage_rows = rows - (rows @ projector.T) @ basis.T
        return cls(
            loadings,
            basis,
            projector,
            left,
            right,
            residual_variance,
            high_leverage,
            high_leverage_rows,
        )

    def _inflation(self) -> Floats:
        free = self.residual_variance > _NO_RESIDUAL
        return free / np.sqrt(np.where(free, self.residual_variance, 1))

    def with_leverage_one(self, n_params: int) -> Bools:
        """Mark the pairs of leverage 1 that have influence on one of the first coefficients."""
        size = np.abs(self.loadings[:n_params])
        moves = (size > 1e-7 * size.max(axis=1, keepdims=True)).any(axis=0)
        return moves & (self.residual_variance <= _NO_RESIDUAL)

    def _rest_of_hat(self) -> tuple[Floats, Floats]:
        """Return the hat matrix's rows and columns of high leverage, without their diagonal."""
        high = np.flatnonzero(self.high_leverage)
        rows, columns = self.basis[high] @ self.projector, (self.basis @ self.projector[:, high]).T
        rows[np.arange(len(high)), high] = 0
        return rows, columns

    def residuals(self, effects: Floats) -> Floats:
        """Return the residuals of the effects."""
        residuals = effects - self.basis @ (self.projector @ effects)
        if self.high_leverage.any():
            own = (effects.T * self._one_less_leverage()).T[self.high_leverage]
            residuals[self.high_leverage] = own - self._rest_of_hat()[0] @ effects
        return residuals

    def _one_less_leverage(self) -> Floats:
        leverage = np.einsum("kj,jk->k", self.basis, self.projector)
        rest = 1 - leverage
        if self.high_leverage.any():
            # The hat matrix is idempotent, which gives 1 - h without losing its digits.
            rows, columns = self._rest_of_hat()
            rest[self.high_leverage] = (rows * columns).sum(axis=1) / leverage[self.high_leverage]
        return rest

    def without_each(self, effects: Floats) -> Floats:
        """Return the coefficients without each pair, with shape (m, q), by downdating."""
        coefficients = self.loadings @ effects
        one_less_leverage = self._one_less_leverage()
        leverage_one = self.residual_variance <= _NO_RESIDUAL
        step = self.residuals(effects) / np.where(leverage_one, 1, one_less_leverage)
        for k in np.flatnonzero(leverage_one):
            # This pair alone identifies a slope, which the refit drops: the last that it moves.
            influence = np.abs(self.loadings[:, k]) / np.abs(self.loadings).max(axis=1)
            j = np.flatnonzero(influence > 1e-7)[-1]
            step[k] = coefficients[j] / self.loadings[j, k]
        return coefficients - (self.loadings * step).T

    def first_without_each(self, values: Floats) -> Floats:
        """Return the first coefficient without each pair, for each column of `values`."""
        one_less_leverage = self._one_less_leverage()
        influence = np.where(
            self.residual_variance > _NO_RESIDUAL,
            self.loadings[0] / np.maximum(one_less_leverage, 1e-300),
            0,
        )
        return self.loadings[0] @ values - influence[:, None] * self.residuals(values)

    def scores(self, effects: Floats, n_params: int) -> Floats:
        """Return the CR2 scores of the first coefficients, with shape (m, n_params)."""
        return (self.loadings[:n_params] * (self._inflation() * self.residuals(effects))).T

    def _sum_of_squares(self, u: Floats) -> float:
        """Return the sum over j and k of u_j u_k G_jk^2."""
        low_leverage = u * ~self.high_leverage
        grams = [(side.T * low_leverage) @ side for side in (self.left, self.right)]
        among_low = np.sum(grams[0] * grams[1]) + low_leverage**2 @ (2 * self.residual_variance - 1)
        return float(
            among_low
            + u[self.high_leverage] @ np.square(self.high_leverage_rows) @ (u + low_leverage)
        )

    def df(self, contrasts: Floats) -> float:
        """Return the df of the CR2 variance of some contrasts of the first coefficients.

        This is Satterthwaite's for one contrast, and that of the approximate Hotelling test of
        Pustejovsky and Tipton for several.
        """
        rows = contrasts @ self.loadings[: contrasts.shape[1]]
        c = _basis(rows.T)[0].T * self._inflation()
        q = len(c)
        return q * (q + 1) / (2 * sum(self._sum_of_squares(s * t) for s in c for t in c))


def df_of_means(weights: Floats) -> Floats:
    """Return `PairRegression.df` for means whose `weights` sum to 1 along the last axis.

    There G is the identity plus a_j + a_k, where a is half the sum of the squared weights less
    each weight. The sums lose their digits if one pair has nearly all the weight.

    See "Average effect" in docs/methods.md.
    """
    squares = (weights**2).sum(axis=-1)
    a = squares[..., None] / 2 - weights
    residual_variance = 1 + 2 * a
    u = weights**2 / residual_variance
    own = (u**2 * (2 * residual_variance - 1)).sum(axis=-1)
    shared = u.sum(axis=-1) * (u * a**2).sum(axis=-1) + (u * a).sum(axis=-1) ** 2
    return squares**2 / (own + 2 * shared)


def df_of_mean(weights: Floats) -> float:
    """Return the df of one such mean, by a decomposition only where its digits need that.

    See "Average effect" in docs/methods.md.
    """
    weights = weights[weights > 0]
    if 1 + weights @ weights - 2 * weights.max() < _LEAST_RESIDUAL_VARIANCE:
        return PairRegression.of(np.ones((len(weights), 1)), weights).df(np.ones((1, 1)))
    return float(df_of_means(weights))
