"""The power of the t test on pair differences."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import integrate, special, stats

from pairclust._typing import Floats
from pairclust.estimators.intervals import critical_value

# The most pairs for which unequal sizes are integrated over; the correction then fades as 1/m.
_MOST = 512
_SETS = 512


def _beyond(threshold: float, df: float, shift: float) -> float:
    """Return the chance that a noncentral t exceeds `threshold`."""
    if threshold < 0:
        return 1 - _beyond(-threshold, df, -shift)
    if threshold == 0 or math.isinf(df):
        return float(special.ndtr(shift - threshold))
    if abs(shift) < 30 and df < 1e6:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            chance = float(stats.nct.sf(threshold, df, shift))
        if 0 <= chance <= 1:
            return chance
    # SciPy gives NaN in far tails. Condition on the numerator instead.
    low = max(-shift, -9.0)
    if low >= 9:
        return 0.0

    def given(z: float) -> float:
        return math.exp(-z * z / 2) * special.chdtr(df, df * ((z + shift) / threshold) ** 2)

    width = 8 * threshold / math.sqrt(2 * df)
    steps = [
        z
        for z in (threshold - shift - width, threshold - shift, threshold - shift + width)
        if low < z < 9
    ]
    area = integrate.quad(given, low, 9, points=steps or None, epsabs=1e-11, limit=200)[0]
    return min(1.0, area / math.sqrt(2 * math.pi))


def t_power(shift: float, df: float, alpha: float, two_sided: bool = True) -> float:
    """Return the power against a noncentrality of `shift` (eq. 17 of Imai, King and Nall).

    See "Planning" in docs/methods.md.
    """
    threshold = critical_value(alpha, df, two_sided)
    return min(
        1.0, _beyond(threshold, df, shift) + (_beyond(threshold, df, -shift) if two_sided else 0)
    )


@cache
def _size_scores() -> Floats:
    """Return normal scores for the sizes of the pairs of many trials, evenly spread."""
    points = stats.qmc.Sobol(2 * _MOST, seed=0).random(_SETS)
    return special.ndtri(points).reshape(_SETS, _MOST, 2)


def sizes_of(scores: Floats, cv: float, correlation: float) -> Floats:
    """Turn two normal scores for each pair into its clusters' log-normal sizes, of mean 1.

    See "Planning" in docs/methods.md.
    """
    s = math.sqrt(math.log1p(cv**2))
    common = math.sqrt((1 + correlation) / 2) * scores[..., :1]
    apart = math.sqrt((1 - correlation) / 2) * scores[..., 1:]
    return np.exp(s * (common + apart * np.array([1, -1])) - s**2 / 2)


def between_whole_numbers(function: Callable[[int], float], m: float) -> float:
    """Interpolate a function of a whole number of pairs.

    See "Planning" in docs/methods.md.
    """
    whole = int(m)
    shares = ((whole, whole + 1 - m), (whole + 1, m - whole))
    return sum(share * function(pairs) for pairs, share in shares if share)


@dataclass(frozen=True)
class PairVariance:
    """The variance of a pair's difference: `between`, plus `within` if both have the mean size.

    Sizes are log-normal with coefficient of variation `cv`, and `size_correlation` is that of
    their logs within a pair. `shared` is the covariance of the partners' true means.

    See "Planning" in docs/methods.md.
    """

    between: float
    within: float
    cv: float = 0.0
    size_correlation: float = 1.0
    shared: float = 0.0

    def _weighted(self) -> tuple[float, float]:
        """Return the variance of the pair weight, and that of weight times error."""
        log_variance = math.log1p(self.cv**2)
        rho = self.size_correlation
        spread = (self.cv**2 + math.expm1(rho * log_variance)) / 2
        mismatch = (3 + math.exp(2 * log_variance * (1 - rho))) / 4
        return spread, (1 + spread) * self.between + mismatch * self.within

    def _shift(self, effect: float, m: float) -> float:
        spread, error = self._weighted()
        return effect * math.sqrt(m / (error + spread * effect**2))

    def power(self, effect: float, m: float, alpha: float, two_sided: bool) -> float:
        """Return the power of the size-weighted estimate with the variance of eq. 11."""
        shift = self._shift(effect, m)
        power = t_power(shift, m - 1, alpha, two_sided)
        if not self.cv:
            return power
        # Weighted differences are skewed, which the noncentral t does not know.
        if m > _MOST:
            spread, error = self._weighted()
            room = max(_MOST - spread * shift**2, 1e-9)
            same_shift = shift * math.sqrt(error / room)
            power += self._correction(same_shift, _MOST, alpha, two_sided) * _MOST / m
        else:
            power += between_whole_numbers(
                lambda n: self._correction(effect, n, alpha, two_sided), m
            )
        return min(1.0, max(0.0, power))

    def _correction(self, effect: float, m: int, alpha: float, two_sided: bool) -> float:
        """Return the power averaged over cluster sizes, less that of the noncentral t.

        Given the sizes, the sum of the terms is normal. Given that too, their sum of squares
        about the mean is taken as a gamma variable with its exact mean and variance.
        """
        sizes = sizes_of(_size_scores()[:, :m], self.cv, self.size_correlation)
        weight = sizes.mean(axis=2)
        unit = self.between + self.within
        mean = weight * effect / math.sqrt(unit)
        var = weight**2 * (self.between + self.within * (1 / sizes).mean(axis=2)) / unit

        def total(values: Floats) -> Floats:
            return values.sum(axis=1, keepdims=True)

        v = total(var)
        nodes = np.linspace(-6, 6, 121)
        level = mean - total(mean) / m
        tilt = (var - v / m) / np.sqrt(v)

        # Given the sum, the centred terms have mean level + node * tilt and covariance
        # diag(var) - var var' / v, which annihilates the vector of ones.
        def quadratic(scale: Floats | float) -> Floats:
            cross = 2 * nodes * total(scale * level * tilt)
            return total(scale * level**2) + cross + nodes**2 * total(scale * tilt**2)

        along = total(var * level) + nodes * total(var * tilt)
        trace_of_square = total(var**2) - 2 * total(var**3) / v + (total(var**2) / v) ** 2
        expected = quadratic(1.0) + v - total(var**2) / v
        spread = 2 * trace_of_square + 4 * np.maximum(quadratic(var) - along**2 / v, 0)
        sums = total(mean) + nodes * np.sqrt(v)
        threshold = critical_value(alpha, m - 1, two_sided)
        allowed = sums**2 * (m - 1) / (m * max(threshold**2, 1e-300))
        large = special.gammainc(expected**2 / spread, allowed * expected / spread)
        if m == 2:
            # The sum of squares is then one squared normal, which a gamma fits badly.
            centre = np.sqrt(np.maximum(quadratic(1.0), 0))
            reach, sd = np.sqrt(allowed), np.sqrt(v - total(var**2) / v)
            large = special.ndtr((reach - centre) / sd) - special.ndtr((-reach - centre) / sd)
        if not two_sided:
            large = large * (sums > 0) if threshold > 0 else 1 - large * (sums < 0)
        density = np.exp(-(nodes**2) / 2)
        averaged = float(np.mean(large @ density) / density.sum())
        return averaged - t_power(self._shift(effect, m), m - 1, alpha, two_sided)
