"""Textbook figures for other designs, to set beside the matched one."""

import math

import numpy as np
import pandas as pd
from scipy import optimize, special

from pairclust._options import check_alpha, check_count, check_number
from pairclust.design.checks import check_power
from pairclust.estimators.intervals import critical_value
from pairclust.estimators.power import t_power
from pairclust.exceptions import DesignError


def design_effect(cluster_size: float, icc: float, cv: float = 0.0) -> float:
    """Return how many times the variance of an individually randomized trial clusters cost.

    Parameters
    ----------
    cluster_size : float
        The mean number of people in a cluster.
    icc : float
        The intracluster correlation.
    cv : float
        The coefficient of variation of the cluster sizes.

    Returns
    -------
    float
        ``1 + ((1 + cv**2) * cluster_size - 1) * icc``.
    """
    size = check_number("cluster_size", cluster_size, 1, ends="[)")
    spread = 1 + check_number("cv", cv, 0, ends="[)") ** 2
    return 1 + (spread * size - 1) * check_number("icc", icc, 0, 1, "[]")


def minimum_detectable_effect(
    nobs: float,
    sd: float = 1.0,
    *,
    cluster_size: float = 1,
    icc: float | None = None,
    cv: float = 0.0,
    treated_share: float = 0.5,
    take_up: float = 1.0,
    alpha: float = 0.05,
    power: float = 0.8,
    use_t: bool = True,
) -> float:
    """Return the smallest effect that an unmatched trial detects.

    It is ``(t_power + t_alpha/2) * sqrt(sd**2 * design_effect / (N P (1 - P))) / take_up``.

    Parameters
    ----------
    nobs : float
        N, the people in both arms.
    sd : float
        The standard deviation of the outcome.
    cluster_size, icc, cv : float
        As in `design_effect`. The defaults are those of an individually randomized trial, and
        larger clusters need `icc`.
    treated_share : float
        P, the share assigned to treatment.
    take_up : float
        Take-up among the treated less that among controls.
    alpha, power : float
        Of a two-sided test.
    use_t : bool
        Use t with two degrees of freedom fewer than there are clusters, and not the normal.

    Returns
    -------
    float

    Notes
    -----
    For N people, a share P treated and clusters of n, it is the sum of the two t quantiles times
    sqrt(sd^2 (1 + (n - 1) icc) / (N P (1 - P))), over take-up (Jakiela and Ozier). With unequal
    sizes, n (1 + cv^2) replaces n.
    """
    check_power(power, alpha)
    if icc is None and (check_number("cluster_size", cluster_size) > 1 or cv):
        raise ValueError(
            "Clusters of several people need icc=, since even a small one costs much power. "
            "pairclust.design.icc estimates it from earlier data."
        )
    inflation = design_effect(cluster_size, icc or 0.0, cv)
    share = check_number("treated_share", treated_share, 0, 1)
    units = check_number("nobs", nobs, 0) / cluster_size
    if use_t and units < 3:
        raise DesignError(f"A t test needs three units of assignment, and there are {units:g}.")
    df = units - 2 if use_t else math.inf
    multiple = critical_value(alpha, df, True) + critical_value(1 - power, df, False)
    se = check_number("sd", sd, 0) * math.sqrt(inflation / (nobs * share * (1 - share)))
    return multiple * se / check_number("take_up", take_up, 0, 1, "(]")


def sample_size(effect: float, sd: float = 1.0, **assumptions: float) -> float:
    """Return the people that an unmatched trial needs in both arms, not rounded.

    Parameters
    ----------
    effect : float
        The effect to detect.
    sd : float
        The standard deviation of the outcome.
    **assumptions
        The keywords of `minimum_detectable_effect`.

    Returns
    -------
    float
        With t, never fewer than three clusters' worth.
    """
    if check_number("effect", effect) == 0:
        raise DesignError("No sample detects an effect of zero.")

    def ratio(nobs: float, **changed: bool) -> float:
        return minimum_detectable_effect(nobs, sd, **(assumptions | changed)) / abs(effect)  # type: ignore[arg-type]

    by_z = ratio(1.0, use_t=False) ** 2
    if not assumptions.get("use_t", True):
        return by_z
    least = 3.0 * assumptions.get("cluster_size", 1) * (1 + 1e-12)
    if ratio(least) <= 1:
        return least
    most = 2 * max(by_z, least)
    while ratio(most) > 1:
        most *= 2
    return float(optimize.brentq(lambda n: ratio(n) - 1, least, most, rtol=1e-13))


def power_from_se(
    effect: float, se: float = 1.0, alpha: float = 0.05, df: float = math.inf
) -> float:
    """Return the power of a two-sided test whose standard error is known in advance.

    Parameters
    ----------
    effect, se : float
        The true effect and the standard error of its estimate.
    alpha : float
        The level of the test.
    df : float
        The degrees of freedom; infinite for a z test.

    Returns
    -------
    float
    """
    shift = check_number("effect", effect) / check_number("se", se, 0)
    return t_power(shift, check_number("df", df, 1, ends="[]"), check_alpha(alpha))


def break_even_correlation(n_pairs: int, alpha: float = 0.05, power: float = 0.8) -> float:
    """Return the correlation at which matching repays the degrees of freedom that it costs.

    Parameters
    ----------
    n_pairs : int
        The number of pairs.
    alpha, power : float
        Of a two-sided test.

    Returns
    -------
    float
        Above this correlation of the observed cluster means within pairs, the matched design
        detects smaller effects than an unmatched one with as many clusters.
    """
    m = check_count("n_pairs", n_pairs, 2)
    check_power(power, alpha)

    def shift(df: int) -> float:
        top = 10 * (critical_value(alpha, df, True) + 10)
        return float(optimize.brentq(lambda d: t_power(d, df, alpha) - power, 0, top, xtol=1e-13))

    return max(0.0, 1 - (shift(2 * m - 2) / shift(m - 1)) ** 2)


def repeated_measures(
    autocorrelation: float, baselines: int = 1, follow_ups: int = 1
) -> pd.DataFrame:
    """Compare three analyses of a trial with several rounds of measurement.

    Parameters
    ----------
    autocorrelation : float
        The correlation between any two rounds.
    baselines, follow_ups : int
        The rounds before and after treatment.

    Returns
    -------
    DataFrame
        For follow-ups alone and, with a baseline, for ANCOVA and difference in differences: the
        ``variance``, relative to one follow-up alone, and its root, by which the detectable
        effect is multiplied (``mde_factor``).

    Notes
    -----
    With r follow-ups, b baselines and the autocorrelation p, the variance of the follow-ups alone
    is (1 + (r - 1) p) / r. ANCOVA takes off b p^2 / (1 + (b - 1) p). That of the difference in
    differences is (1 - p) (1 / r + 1 / b) (Jakiela and Ozier).
    """
    rho = check_number("autocorrelation", autocorrelation, 0, 1, "[]")
    b, r = check_count("baselines", baselines, 0), check_count("follow_ups", follow_ups)
    variances = {"follow-ups alone": (1 + (r - 1) * rho) / r}
    if b:
        variances["ANCOVA"] = max(
            0.0, variances["follow-ups alone"] - b * rho**2 / (1 + (b - 1) * rho)
        )
        variances["difference in differences"] = (1 - rho) * (1 / r + 1 / b)
    variance = pd.Series(variances)
    return pd.DataFrame({"variance": variance, "mde_factor": np.sqrt(variance)})


def sign_test_power(n_pairs: int, p: float, alpha: float = 0.05) -> float:
    """Return the power of the exact two-sided sign test.

    Parameters
    ----------
    n_pairs : int
        The number of pairs.
    p : float
        The chance that a pair favours the treatment.
    alpha : float
        The level of the test.

    Returns
    -------
    float
        0 where there are too few pairs ever to reject: five or fewer at 5%.
    """
    m = check_count("n_pairs", n_pairs)
    p = check_number("p", p, 0, 1, "[]")
    rejects = special.bdtr(np.arange(m // 2 + 1), m, 0.5) <= check_alpha(alpha) / 2 * (1 + 1e-12)
    if not rejects.any():
        return 0.0
    most = int(rejects.sum()) - 1
    return min(1.0, float(special.bdtr(most, m, p) + special.bdtr(most, m, 1 - p)))
