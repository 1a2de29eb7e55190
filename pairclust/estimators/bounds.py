"""Lee's trimming bounds, and the interval of Imbens and Manski."""

import numpy as np
from scipy import optimize, special

from pairclust._typing import Bools, Floats, Ints


def imbens_manski(
    lower: float, upper: float, errors: tuple[float, float], df: float, alpha: float
) -> Floats:
    """Return the interval that covers the effect, wherever between the bounds it is.

    It is [L - c se_L, U + c se_U], where F(c + (U - L) / max se) - F(-c) = 1 - alpha. See "Missing
    outcomes" in docs/methods.md.
    """
    width = (upper - lower) / max(errors) if max(errors) else np.inf

    def below(value: float) -> float:
        return float(special.ndtr(value) if np.isinf(df) else special.stdtr(df, value))

    c = optimize.brentq(
        lambda c: below(c + max(width, 0)) - below(-c) - 1 + alpha,
        -10,
        1e12,
        xtol=1e-14,
        maxiter=500,
    )
    return np.array([lower - c * errors[0], upper + c * errors[1]])


def trimmed_contrast(
    y: Floats, share: Floats, cluster: Ints, treated: Bools, in_arm: Floats, top: bool
) -> Floats:
    """Return cluster values whose treated less control mean is one of Lee's bounds.

    `share` is each respondent's share of their cluster's weight, the lost included, and `in_arm`
    each cluster's share of its arm. The arm that responds more keeps its `top`, or its bottom, down
    to the other's response rate s. With c the cut, its mean is c + E[(y - c)+] / s, in which a
    small error in c cancels. So the values are each cluster's part of that expectation, and of the
    other arm's mean and s: their spread between pairs gives the standard error.

    See "Missing outcomes" in docs/methods.md.
    """
    n = len(treated)
    sign = 1.0 if top else -1.0
    responds = np.bincount(cluster, share, n)
    rates = np.bincount(treated, in_arm * responds, 2)
    trimmed = treated if rates[1] >= rates[0] else ~treated
    rate = rates.min()
    own = trimmed[cluster]

    order = np.argsort(-sign * y[own])
    kept = np.cumsum((share * in_arm[cluster])[own][order])
    cut = y[own][order][min(np.searchsorted(kept, rate), len(order) - 1)]
    beyond = np.bincount(cluster, share * own * sign * np.maximum(sign * (y - cut), 0), n) / rate
    other = (share * in_arm[cluster] * y)[~own].sum() / rate
    residuals = np.bincount(cluster, share * ~own * (y - other), n) / rate
    through_rate = (in_arm @ beyond) * (responds - rate) / rate
    return np.where(trimmed, cut + beyond, other + residuals + through_rate)
