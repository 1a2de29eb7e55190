"""The two-level model: effects ~ Normal(X beta, S + tau2 I)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pairclust._tags import tagged
from pairclust._typing import Floats, Ints

_NODES = 160


@dataclass(frozen=True)
class ProfileFits:
    """Generalised least squares at each of some values of tau2, on the leading axis.

    See "Two-level model" in docs/methods.md.
    """

    params: Floats
    cov: Floats
    squares: Floats
    loglike: Floats
    gradient: Floats


@tagged("Posterior")
@dataclass(frozen=True)
class Posterior:
    """The posterior of the coefficients, a mixture of normals, and the mean of tau2.

    See "Two-level model" in docs/methods.md.
    """

    weights: Floats
    means: Floats
    covs: Floats
    tau2: float

    @property
    def mean(self) -> Floats:
        """The posterior mean."""
        return self.weights @ self.means

    @property
    def cov(self) -> Floats:
        """The posterior covariance."""
        gap = self.means - self.mean
        return np.tensordot(self.weights, self.covs, 1) + (gap.T * self.weights) @ gap

    def quantile(self, j: int, level: float) -> float:
        """Return a quantile of coefficient j."""
        means = self.means[:, j]
        sds = np.sqrt(self.covs[:, j, j])
        own = means + sds * special.ndtri(level)
        unit = float(sds.min())

        def excess(z: float) -> float:
            return (
                float(self.weights @ special.ndtr((np.sinh(z) * unit + mid - means) / sds)) - level
            )

        # It lies among the components' own quantiles, which span many orders of magnitude.
        mid = float(self.mean[j])
        low, high = np.arcsinh((np.array([own.min(), own.max()]) - mid) / unit) + np.array([-1, 1])
        return float(np.sinh(optimize.brentq(excess, low, high, xtol=1e-13)) * unit + mid)


@tagged("TwoLevel")
@dataclass(frozen=True)
class TwoLevel:
    """The model, rotated so that S is diagonal and scaled so that its typical entry is 1.

    Every method takes and returns values in those scaled units, which is why no result depends
    on the unit of the outcome. `unit` converts them back.

    See "Two-level model" in docs/methods.md.
    """

    y: Floats
    x: Floats
    s: Floats
    unit: float
    rotation: Floats | None

    @classmethod
    def of(cls, effects: Floats, cov: Floats, exog: Floats) -> "TwoLevel":
        """Diagonalise once; `cov` holds variances or a matrix."""
        variances = cov if cov.ndim == 1 else np.diag(cov)
        typical = 1 / np.mean(1 / variances)
        y = effects / np.sqrt(typical)
        if cov.ndim == 1:
            return cls(y, exog, cov / typical, float(np.sqrt(typical)), None)
        s, rotation = np.linalg.eigh(cov / typical)
        return cls(y @ rotation, rotation.T @ exog, s, float(np.sqrt(typical)), rotation)

    def curve(self, tau2: Floats | float, restricted: bool = False) -> ProfileFits:
        """Fit at each tau2, with the (restricted) log-likelihood and twice its derivative."""
        w = 1 / (self.s + np.atleast_1d(tau2)[:, None])
        weighted = w[:, None, :] * self.x.T
        information = weighted @ self.x
        cov = np.linalg.inv(information)
        params = (cov @ (weighted @ self.y)[..., None])[..., 0]
        terms = w * (self.y - params @ self.x.T) ** 2
        squares = terms.sum(axis=1)
        loglike = (np.log(w).sum(axis=1) - squares) / 2
        gradient = (w * (terms - 1)).sum(axis=1)
        if restricted:
            loglike = loglike - np.linalg.slogdet(information)[1] / 2
            gradient = gradient + (cov * (weighted @ weighted.transpose(0, 2, 1))).sum(axis=(1, 2))
        return ProfileFits(params, cov, squares, loglike, gradient)

    def _grid(self, squares: float, room: float = 10) -> Floats:
        """Cover every tau2 at which the likelihood of such residuals can still rise."""
        low, high = np.log10([self.s.min() / 100, room * (squares + self.s.max())])
        return np.append(0, np.logspace(low, high, int(10 * (high - low)) + 2))

    def _residual_squares(self) -> float:
        return float(np.sum((self.y - self.x @ self.curve(0.0).params[0]) ** 2))

    def maxima(self, restricted: bool = False) -> Floats:
        """Return the boundary and every local maximum of the likelihood, the best first."""
        grid = self._grid(self._residual_squares())
        rising = self.curve(grid, restricted).gradient > 0
        found = [0.0]
        for i in np.flatnonzero(rising[:-1] & ~rising[1:]):
            found.append(
                optimize.brentq(
                    lambda t: self.curve(t, restricted).gradient[0],
                    grid[i],
                    grid[i + 1],
                    xtol=1e-14 * grid[i + 1],
                )
            )
        peaks = np.array(found)
        return peaks[np.argsort(-self.curve(peaks, restricted).loglike, kind="stable")]

    def moment_tau2(self) -> float:
        """Return DerSimonian and Laird's tau2."""
        fixed = self.curve(0.0)
        weighted = self.x.T / self.s
        trace = np.sum(1 / self.s) - np.sum(fixed.cov[0] * (weighted @ weighted.T))
        return max(0.0, float((fixed.squares[0] - (len(self.y) - self.x.shape[1])) / trace))

    def profile_limits(self, j: int, cutoff: float) -> tuple[float, float]:
        """Return the ends of the values of coefficient j within a deviance of `cutoff`.

        At a given tau2 the deviance is quadratic in the coefficient, so its two roots are
        explicit; the ends of the profile interval are their extremes over tau2.
        """
        peaks = self.maxima()
        bar = self.curve(peaks[0]).loglike[0] - cutoff / 2
        start = np.union1d(self._grid(self._residual_squares(), 10 * np.exp(cutoff / 2)), peaks)
        ends = []
        for sign in (-1, 1):
            grid = start
            for _ in range(7):
                fit = self.curve(grid)
                room = 2 * (fit.loglike - bar)
                reach = sign * fit.params[:, j] + np.sqrt(np.abs(room) * fit.cov[:, j, j])
                best = int(np.argmax(np.where(room >= 0, reach, -np.inf)))
                end = sign * reach[best]
                around = grid[max(best - 1, 0)], grid[best], grid[min(best + 1, len(grid) - 1)]
                grid = np.interp(np.linspace(0, 2, 25), (0, 1, 2), around)
            ends.append(float(end))
        return ends[0], ends[1]

    def deviance_at_zero(self, j: int) -> float:
        """Return the likelihood-ratio statistic of coefficient j."""
        null = TwoLevel(self.y, np.delete(self.x, j, axis=1), self.s, self.unit, None)
        full, reduced = (model.curve(model.maxima()[0]).loglike[0] for model in (self, null))
        return max(0.0, float(2 * (full - reduced)))

    def posterior(self) -> Posterior:
        """Integrate over log tau2 under the uniform shrinkage prior, by the trapezoid rule."""

        def density(log_tau2: Floats) -> tuple[ProfileFits, Floats]:
            fit = self.curve(np.exp(log_tau2), restricted=True)
            return fit, fit.loglike + log_tau2 - 2 * np.logaddexp(0, log_tau2)

        low = np.log(self.s.min()) - 45
        high = np.log(self._residual_squares() + self.s.max()) + 70
        for _ in range(3):
            nodes = np.linspace(low, high, _NODES)
            log_density = density(nodes)[1]
            # Keep what matters to the density or to the mean of tau2.
            matters = [f > f.max() - 30 for f in (log_density, log_density + nodes)]
            first, last = np.flatnonzero(matters[0] | matters[1])[[0, -1]]
            low, high = nodes[max(first - 1, 0)], nodes[min(last + 1, _NODES - 1)]
        nodes = np.linspace(low, high, max(_NODES, int(3 * (high - low))))
        fit, log_density = density(nodes)
        weights = special.softmax(log_density)
        return Posterior(weights, fit.params, fit.cov, float(weights @ np.exp(nodes)))

    def flipped_estimates(self, signs: Floats) -> Floats:
        """Return the ML mean under each row of sign flips.

        Flipping effects also flips the signs of their covariances. That equals leaving both
        alone and regressing on the signs, so one rotation serves every flip.
        """
        x = signs if self.rotation is None else signs @ self.rotation
        y = self.y
        grid = self._grid(float(y @ y))
        w = 1 / (self.s + grid[:, None])
        sxx = x**2 @ w.T
        sxy = x @ (w * y).T
        best = np.argmax(np.log(w).sum(axis=1) - w @ y**2 + sxy**2 / sxx, axis=1)
        low, high = grid[np.maximum(best - 1, 0)], grid[np.minimum(best + 1, len(grid) - 1)]

        def at(tau2: Floats) -> tuple[Floats, Floats]:
            w = 1 / (self.s + tau2[:, None])
            wx = w * x
            mean = (wx @ y) / np.einsum("ij,ij->i", wx, x)
            scaled = w * (y - mean[:, None] * x)
            return mean, np.einsum("ij,ij->i", scaled, scaled) - w.sum(axis=1)

        # Halve the bracket until the gradient is a straight line in it, then interpolate.
        left = at(low)[1]
        right = at(high)[1]
        for step in range(14):
            crossing = (left > 0) & (right < 0)
            share = left / np.where(crossing, left - right, 1)
            share = np.where(crossing, share, left > 0) if step >= 10 else np.full(len(x), 0.5)
            middle = low + share * (high - low)
            mean, gradient = at(middle)
            up = gradient > 0
            low, left = np.where(up, middle, low), np.where(up, gradient, left)
            high, right = np.where(up, high, middle), np.where(up, right, gradient)
        return mean


def _batches(total: int, m: int) -> Iterator[Ints]:
    step = max(1, 2**16 // m)
    for start in range(0, total, step):
        yield np.arange(start, min(start + step, total))


def every_flip(m: int) -> Iterator[Floats]:
    """Yield the signs of `m` effects in batches of rows, the observed ones first.

    A flip and its mirror image give the same size of estimate, so the last sign stays.

    See "Two-level model" in docs/methods.md.
    """
    for codes in _batches(2 ** (m - 1), m):
        yield 1.0 - 2 * ((codes[:, None] >> np.arange(m)) & 1)


def random_flips(effects: Floats, n_draws: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield the observed signs and then random ones, which do not depend on the pairs' order.

    See "Two-level model" in docs/methods.md.
    """
    rank = np.argsort(np.argsort(np.abs(effects), kind="stable"))
    for numbers in _batches(1 + n_draws, len(effects)):
        flipped = rng.integers(2, size=(len(numbers), len(effects)))[:, rank]
        flipped[numbers == 0] = 0
        yield 1.0 - 2 * flipped
