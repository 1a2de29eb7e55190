"""A random intercept for each cluster, by REML, from the clusters' cross-products.

See "The mixed model" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pairclust._typing import Floats, Ints
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.refits.levels import about_levels
from pairclust.estimators.refits.row_slopes import solve_each, unit_products

# Ratios of the variance between clusters to that within, among which the maximum is first sought.
_GRID = np.append(0, np.geomspace(1e-5, 1e7, 13))


@dataclass(frozen=True)
class RandomIntercepts:
    """The sums of a linear mixed model. The last column is the outcome.

    See "The mixed model" in docs/methods.md.

    Attributes
    ----------
    means : ndarray, shape (clusters, columns)
    sizes : ndarray
        The observations of each cluster.
    within : ndarray, shape (units, columns, columns)
        The cross-products about the clusters' means, in each of the jackknife's units.
    absorbed : ndarray
        For each cluster, the number of its fixed intercept: its set's, or 0 for all.
    """

    means: Floats
    sizes: Floats
    within: Floats
    absorbed: Ints

    def of_columns(self, columns: Ints) -> "RandomIntercepts":
        """Keep some columns."""
        within = self.within[:, columns[:, None], columns]
        return RandomIntercepts(self.means[:, columns], self.sizes, within, self.absorbed)

    def weights(self, ratio: float) -> Floats:
        """Return each cluster's precision, in units of the variance within clusters."""
        return self.sizes / (1 + self.sizes * ratio)

    def between(self, ratio: float) -> Floats:
        """Return the weighted cross-products of the clusters' means, about their intercepts."""
        weight = self.weights(ratio)
        gaps = about_levels(self.absorbed, weight, self.means)
        return gaps.T * weight @ gaps

    @property
    def residual_df(self) -> float:
        """The observations, less the fixed effects."""
        return float(self.sizes.sum() - self.absorbed.max() - self.means.shape[1])

    def _root(self, ratio: float, within: Floats) -> Floats:
        """Return the Cholesky factor of all the cross-products."""
        total = within + self.between(ratio)
        scale = np.sqrt(np.diag(total))
        ridged = total / np.outer(scale, scale) + 1e-14 * np.eye(len(total))
        return np.linalg.cholesky(ridged) * scale[:, None]

    def _deviance(self, ratio: float, within: Floats) -> float:
        """Return -2 times the restricted log-likelihood, but for a constant."""
        logs = 2 * np.log(self._root(ratio, within).diagonal())
        intercepts = np.log(np.bincount(self.absorbed, self.weights(ratio))).sum()
        clusters = np.log1p(self.sizes * ratio).sum()
        return float(self.residual_df * logs[-1] + logs[:-1].sum() + intercepts + clusters)

    def _slope(self, ratio: float, within: Floats) -> float:
        """Return the deviance's derivative, whose root is found to more digits than a minimum."""
        weight = self.weights(ratio)
        gaps = about_levels(self.absorbed, weight, self.means)
        logs = np.linalg.solve(self._root(ratio, within), gaps.T) ** 2 @ weight**2
        intercepts = np.bincount(self.absorbed, weight**2) / np.bincount(self.absorbed, weight)
        return float(
            weight.sum() - self.residual_df * logs[-1] - logs[:-1].sum() - intercepts.sum()
        )

    def best_ratio(self) -> float:
        """Return the variance between clusters over that within, which may be 0."""
        within = self.within.sum(axis=0)
        if self.sizes.max() <= 1 or not (within + self.between(0))[-1, -1] > 0:
            return 0.0
        values = [self._deviance(ratio, within) for ratio in _GRID]
        best = int(np.argmin(values))
        low, high = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
        if not self._slope(low, within) < 0 < self._slope(high, within):
            return float(_GRID[best])
        return float(optimize.brentq(self._slope, low, high, (within,), xtol=1e-14 * high))

    def solved(self, ratio: float) -> tuple[Floats, float]:
        """Return the coefficients, and the variance within clusters."""
        total = self.within.sum(axis=0) + self.between(ratio)
        slopes = np.empty(0)
        if len(total) > 1:
            slopes = solve_each(total[None], np.diag(total)[:-1])[0, :, 0]
        return slopes, max(float(total[-1, -1] - total[-1, :-1] @ slopes), 0) / self.residual_df

    def refits(self, ratio: float, units: JackknifeUnits) -> Floats:
        """Return the coefficients, whole and then without each unit, with the ratio held fixed."""
        weight = self.weights(ratio)
        gaps = about_levels(self.absorbed, weight, self.means)
        scaled = gaps * np.sqrt(weight)[:, None]
        removed = of_units = self.within + unit_products(units, scaled, 0, units.n)
        if units.grouped:
            removed = units.removed(of_units, units.by_group(of_units)[units.group])
        totals = of_units.sum(axis=0) - np.concatenate([0 * removed[:1], removed])
        # A refit moves at most one intercept, which takes the square of this from the sums.
        moved = units.replicate_totals(gaps * weight[:, None])[1:]
        masses = units.replicate_totals(weight)
        of_group = np.zeros(len(units.sizes))
        of_group[units.group[units.of_cluster]] = np.bincount(self.absorbed, weight)[self.absorbed]
        left = of_group[units.group] + masses[1:] - masses[0]
        moved /= np.sqrt(np.where(left > 1e-9 * masses[0], left, np.inf))[:, None]
        totals[1:] -= moved[:, :, None] * moved[:, None]
        return solve_each(totals, np.diag(totals[0])[:-1])
