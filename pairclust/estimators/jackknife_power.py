"""The power of Hajek's estimate with the jackknife's t test, which is the default analysis.

With unequal sizes the jackknife's error is related to the estimate's, so a noncentral t overstates
the power. It is averaged over quasi-random trials, each with its own sizes, cluster means and df.
In each, the estimate's error is normal and the jackknife variance is quadratic in it, which gives
the chance of rejecting in closed form. The same trials with equal sizes are a control variate.
"""

import math
from functools import cache, lru_cache

import numpy as np
from scipy import special, stats

from pairclust._typing import Floats
from pairclust.estimators.intervals import critical_value
from pairclust.estimators.power import PairVariance, between_whole_numbers, sizes_of, t_power
from pairclust.estimators.regression import df_of_means

# The most pairs that are integrated over; the correction to the noncentral t then fades as 1/m.
_MOST = 50
_TRIALS = 2048


@cache
def _scores() -> Floats:
    """Return two normal scores for the sizes and two for the means of many trials' pairs."""
    points = stats.qmc.Sobol(4 * _MOST, seed=0).random(_TRIALS)
    return special.ndtri(points).reshape(_TRIALS, _MOST, 4)


def _jackknife_scores(sizes: list[Floats], means: list[Floats]) -> Floats:
    """Return each pair's score, from the treated and the control clusters' sizes and means."""
    treated, control = (
        ((n * y).sum(axis=1, keepdims=True) - n * y) / (n.sum(axis=1, keepdims=True) - n)
        for n, y in zip(sizes, means, strict=True)
    )
    refits = treated - control
    m = refits.shape[1]
    return math.sqrt((m - 1) / m) * (refits.mean(axis=1, keepdims=True) - refits)


def _exceeds(shift: Floats, threshold: Floats, rest: Floats, cross: Floats, own: Floats) -> Floats:
    """Return the chance that shift + z > threshold * sqrt(rest + 2 cross z + own z^2)."""
    if threshold[0] < 0:
        return 1 - _exceeds(-shift, -threshold, rest, -cross, own)
    square = threshold**2
    a, b = 1 - square * own, shift - square * cross
    discriminant = rest + shift**2 * own - 2 * shift * cross - square * (rest * own - cross**2)
    root = threshold * np.sqrt(np.maximum(discriminant, 0))
    start, end = (root - b) / a, (-root - b) / a
    # If the standard error grows faster than the estimate, only a middling z rejects.
    between = (special.ndtr(end) - special.ndtr(start)) * (shift - b / a > 0)
    return np.where(a > 0, special.ndtr(-start), between)


@lru_cache(maxsize=64)
def _trials(variance: PairVariance, m: int) -> tuple[Floats, Floats, list[Floats]]:
    """Return the SD of each quasi-random trial's estimate, its df, and `_exceeds`'s moments."""
    scores = _scores()[:, :m]
    sizes = list(
        np.moveaxis(sizes_of(scores[..., :2], variance.cv, variance.size_correlation), 2, 0)
    )
    # What each cluster's mean has apart from its partner's.
    apart = [(variance.between + variance.within / n) / 2 for n in sizes]
    of_difference = apart[0] + apart[1]
    difference = np.sqrt(of_difference) * scores[..., 2]
    left = np.maximum(variance.shared + apart[0] * apart[1] / of_difference, 0)
    control = np.sqrt(left) * scores[..., 3] - apart[1] / of_difference * difference
    means = [control + difference, control]

    loadings = [
        sign * n / n.sum(axis=1, keepdims=True) for sign, n in zip((1, -1), sizes, strict=True)
    ]
    of_level = variance.shared * (loadings[0] + loadings[1])
    covariances = [v * loading + of_level for v, loading in zip(apart, loadings, strict=True)]
    error, square = (
        (loadings[0] * values[0] + loadings[1] * values[1]).sum(axis=1, keepdims=True)
        for values in (means, covariances)
    )
    # In units of the estimate's SD, the scores are rest + own * z, where z is its error.
    sd = np.sqrt(square)
    own = _jackknife_scores(sizes, covariances) / square
    rest = (_jackknife_scores(sizes, means) - own * error) / sd
    moments = [(x * y).sum(axis=1) for x, y in ((rest, rest), (rest, own), (own, own))]

    weights = sizes[0] + sizes[1]
    with np.errstate(all="ignore"):
        df = df_of_means(weights / weights.sum(axis=1, keepdims=True))
    return sd[:, 0], np.fmin(np.fmax(df, 1), m - 1), moments


def _averaged(
    variance: PairVariance, effect: float, m: int, alpha: float, two_sided: bool
) -> float:
    """Average the power over fixed quasi-random trials, integrating each one's estimate out."""
    sd, df, moments = _trials(variance, m)
    threshold = critical_value(alpha, df, two_sided)
    shift = effect / sd
    power = _exceeds(shift, threshold, *moments)
    if two_sided:
        power += _exceeds(-shift, threshold, moments[0], -moments[1], moments[2])
    return float(power.mean())


def _large_sample_variance(variance: PairVariance) -> float:
    """Return the variance of the estimate times the number of pairs, as that grows."""
    square = 1 + variance.cv**2
    mismatch = 2 * (square - square**variance.size_correlation)
    return square * variance.between + variance.within + mismatch * variance.shared


def jackknife_power(
    variance: PairVariance, effect: float, m: float, alpha: float, two_sided: bool
) -> float:
    """Return the power with `m` pairs. With equal sizes it is the noncentral t's.

    See "Planning" in docs/methods.md.
    """
    if two_sided:
        effect = abs(effect)
    spread = _large_sample_variance(variance)
    shift = effect * math.sqrt(m / spread)
    power = t_power(shift, m - 1, alpha, two_sided)
    if not variance.cv:
        return power
    equal = PairVariance(1.0, 0.0)

    def correction(effect: float, pairs: int) -> float:
        # The same trials with equal sizes, whose power is known, cancel most of the noise.
        test = (pairs, alpha, two_sided)
        known = _averaged(equal, effect / math.sqrt(spread), *test)
        return _averaged(variance, effect, *test) - known

    if m > _MOST:
        power += correction(shift * math.sqrt(spread / _MOST), _MOST) * _MOST / m
    else:
        power += between_whole_numbers(lambda pairs: correction(effect, pairs), m)
    return min(1.0, max(0.0, power))
