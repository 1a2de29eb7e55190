"""Matching against adjusting: the efficiency comparison of Balzer and colleagues."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pairclust._options import check_count, check_number, check_option
from pairclust._typing import Floats, Ints, Seed
from pairclust.design.simulation import rounds
from pairclust.estimators.glm import LOGISTIC, Grouped, fit_glm, predict
from pairclust.exceptions import DesignError

Censoring = Literal["none", "random", "treatment", "informative"]
Chance = Callable[[int, Floats], Any]

_SD = 0.2
_OBSERVED: dict[str, Chance] = {
    "none": lambda a, w: 1.0,
    "random": lambda a, w: 0.7,
    "treatment": lambda a, w: 0.65 + 0.1 * a,
    "informative": lambda a, w: special.expit(special.logit(0.7) + (3 if a else -5) * w),
}


def _logistic_risk(incidence: tuple[float, float], strength: float, interaction: float) -> Chance:
    if np.shape(incidence) != (2,):
        raise ValueError("incidence takes two numbers: (control, treated).")
    levels = [special.logit(check_number("incidence", p, 0, 1)) for p in incidence]
    slope, extra = check_number("strength", strength), check_number("interaction", interaction)
    return lambda a, w: special.expit(levels[a] + (slope + extra * a) * w)


def _nodes(covariate: Any, n_bins: int) -> tuple[Floats, Floats, Ints]:
    """Return values of W, their chances, and the quantile group of each."""
    if covariate is not None and not hasattr(covariate, "ppf"):
        w = np.sort(np.asarray(covariate, dtype=float).ravel())
        if len(w) < 2 or not np.isfinite(w).all():
            raise ValueError(
                "covariate must be a SciPy distribution, or two or more finite values."
            )
        return w, np.full(len(w), 1 / len(w)), np.searchsorted(w, w) * n_bins // len(w)
    # Gauss-Legendre on normal scores, in short panels that end where the groups do.
    cuts = special.ndtri(np.arange(1, n_bins) / n_bins)
    points, weights = np.polynomial.legendre.leggauss(8)
    panels = list(pairwise(np.union1d(np.linspace(-7, 7, 701), cuts)))
    z = np.concatenate([(a + b) / 2 + (b - a) / 2 * points for a, b in panels])
    chance = np.concatenate([(b - a) * weights for a, b in panels]) * np.exp(-(z**2) / 2)
    w = _SD * z if covariate is None else np.asarray(covariate.ppf(special.ndtr(z)), dtype=float)
    # Equal values of a discrete covariate share a group.
    return w, chance / chance.sum(), np.searchsorted(cuts, z)[np.searchsorted(w, w)]


def _by_arm(function: Chance, w: Floats) -> Floats:
    return np.array([np.broadcast_to(function(a, w), w.shape) for a in (0, 1)], dtype=float)


def design_efficiency(
    incidence: tuple[float, float] = (0.25, 0.1875),
    strength: float = 4.0,
    interaction: float = 0.0,
    *,
    cluster_size: float = 1,
    noise_sd: float | None = None,
    quantiles: int | None = None,
    censoring: Censoring | Chance = "none",
    risk: Chance | None = None,
    covariate: Any = None,
) -> pd.DataFrame:
    """Compare independent and matched sampling, with a covariate W ignored and used.

    The variances are those of the efficient influence curve for the population effect, for one
    pair, by quadrature. The matched design draws each partner at the same W, so it sees half
    as many values of W. Pairing a fixed list of clusters does not, and loses nothing this way.

    Parameters
    ----------
    incidence : (float, float)
        The risk in the control and the treated arm at W = 0.
    strength, interaction : float
        The slope of the logit of the risk on W, and what the treatment adds to that slope.
    cluster_size : float
        The people whose binary outcomes are averaged; 1 for an individually randomized trial.
    noise_sd : float, optional
        Make the outcome the risk plus noise with this standard deviation instead.
    quantiles : int, optional
        Match only on this many quantile groups of W. By default the match is exact.
    censoring : {"none", "random", "treatment", "informative"} or callable
        The chance of observing an outcome: 1; 0.7; 0.65 + 0.1 A; expit(logit(0.7) + 3 A W -
        5 (1 - A) W); or a function of the arm (0 or 1) and an array of W.
    risk : callable, optional
        The mean outcome as a function of the arm and an array of W, in place of the logistic.
    covariate : distribution or array_like, optional
        A frozen SciPy distribution, or observed values. By default W is Normal(0, 0.2^2).

    Returns
    -------
    DataFrame
        For the covariate ``ignored`` and ``used``: the variance in the ``independent`` and the
        ``matched`` design, and their ratio, ``relative_efficiency``; above 1 favours matching.
        Where censoring depends on W, ignoring it is biased, and that row is left out.

    Notes
    -----
    Let v_a be the outcome's variance given W, pi_a the chance of arm a, b = Q(1, W) - Q(0, W), and
    M what is matched on. With W used, the independent design has the variance
    sum_a E[v_a / pi_a] + var(b) / 2, and matching adds var(E[b | M]) / 2. With W ignored, it has
    sum_a var(Y_a) / pi_a, and matching takes off 2 cov(E[Q(1, W) | M], E[Q(0, W) | M]).

    References
    ----------
    Balzer, L. B. and colleagues. A Berkeley working paper on the efficiency of pair matching.

    Examples
    --------
    >>> from pairclust.design import design_efficiency
    >>> design_efficiency(cluster_size=2500)["relative_efficiency"].round(2).tolist()
    [63.08, 0.61]
    """
    if not callable(censoring):
        check_option("censoring", censoring, Censoring)
        censoring = _OBSERVED[censoring]
    n_bins = 1 if quantiles is None else check_count("quantiles", quantiles)
    w, chance, group = _nodes(covariate, n_bins)
    mean = _by_arm(risk or _logistic_risk(incidence, strength, interaction), w)
    observed = _by_arm(censoring, w)
    if not ((observed > 0) & (observed <= 1)).all():
        raise DesignError("The chance of observing an outcome must be above 0 and at most 1.")
    if not np.isfinite(mean).all() or (noise_sd is None and (mean.min() < 0 or mean.max() > 1)):
        raise DesignError("risk must lie between 0 and 1 or, with noise_sd, at least be finite.")
    if noise_sd is None:
        noise = mean * (1 - mean) / check_number("cluster_size", cluster_size, 1, ends="[)")
    elif cluster_size != 1:
        raise ValueError("Give cluster_size or noise_sd, and not both.")
    else:
        noise = np.full(mean.shape, check_number("noise_sd", noise_sd, 0) ** 2)

    def shared(values: Floats) -> Floats:
        """Return the part of centred values that two partners have in common."""
        if quantiles is None:
            return values
        mass = np.bincount(group, chance)[group]
        return np.bincount(group, chance * values)[group] / mass

    centred = mean - (mean @ chance)[:, None]
    rows = {}
    if np.ptp(observed, axis=1).max() == 0:
        independent = np.sum((noise + centred**2) / observed @ chance)
        rows["ignored"] = (
            independent,
            independent - 2 * chance @ (shared(centred[0]) * shared(centred[1])),
        )
    effect = centred[1] - centred[0]
    independent = np.sum(noise / observed @ chance) + chance @ effect**2 / 2
    rows["used"] = independent, independent + chance @ shared(effect) ** 2 / 2
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["independent", "matched"])
    if not (table > 0).all(axis=None):
        raise DesignError("The outcome has no variance under this risk, so there is no ratio.")
    table["relative_efficiency"] = table["independent"] / table["matched"]
    return table.rename_axis("covariate")


def _substitution_estimates(y: Floats, quartile: Ints) -> list[float]:
    """Estimate the effect four ways; both arguments have shape (2 arms, pairs)."""
    n = y.shape[1]
    estimates = [float(np.diff(y.mean(axis=1))[0])]
    flat = quartile.ravel()
    for x in (flat[None] - 1.5, 1.0 * (flat == np.arange(1, 4)[:, None])):
        fit = fit_glm(Grouped(y.ravel(), x, np.ones(2 * n), np.array([n, n])), LOGISTIC)
        fitted = predict(LOGISTIC, fit.intercepts[:, None] + fit.slopes @ x)
        estimates.append(float(np.mean(fitted[1] - fitted[0])))
    for arm in (0, 1):
        count = np.bincount(quartile[arm], minlength=4)[flat]
        total = np.bincount(quartile[arm], y[arm], 4)[flat]
        fitted[arm] = np.where(count > 0, total / np.maximum(count, 1), fitted[arm])
    return [*estimates, float(np.mean(fitted[1] - fitted[0]))]


def finite_sample_efficiency(
    n_pairs: int = 10,
    incidence: tuple[float, float] = (0.25, 0.1875),
    strength: float = 4.0,
    interaction: float = 0.0,
    *,
    cluster_size: int = 2500,
    n_sims: int = 5000,
    rng: Seed = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Simulate the comparison of `design_efficiency` in small cluster trials.

    Only the quartile of W is seen, and matched on. The effect is estimated without adjustment,
    and by substitution from three logistic regressions: ``linear`` in the quartile, with its
    ``indicators``, and ``saturated``, where an empty cell takes the previous model's prediction.

    Parameters
    ----------
    n_pairs : int
        The pairs in each trial.
    incidence, strength, interaction, cluster_size
        As in `design_efficiency`.
    n_sims : int
        The trials simulated under each design.
    rng : int or numpy.random.Generator, optional
        The seed.
    progress : bool
        Show a progress bar; it needs the ``design`` extra.

    Returns
    -------
    DataFrame
        By estimator: its variance in the ``independent`` and the ``matched`` design, their
        ratio ``relative_efficiency``, and the ``mc_error`` of that.
    """
    n, n_sims = check_count("n_pairs", n_pairs, 3), check_count("n_sims", n_sims, 10)
    size = check_count("cluster_size", cluster_size)
    risk = _logistic_risk(incidence, strength, interaction)
    generator = np.random.default_rng(rng)
    estimates = np.empty((2, n_sims, 4))
    for i in rounds(n_sims, progress, "Simulating"):
        for matched in (0, 1):
            quartile = np.broadcast_to(generator.integers(4, size=(2 - matched, n)), (2, n))
            w = _SD * special.ndtri((quartile + generator.random((2, n))) / 4)
            y = generator.binomial(size, [risk(a, w[a]) for a in (0, 1)]) / size
            estimates[matched, i] = _substitution_estimates(y, quartile)
    squares = (estimates - estimates.mean(axis=1, keepdims=True)) ** 2
    variance = squares.sum(axis=1) / (n_sims - 1)
    if not variance.all():
        raise DesignError("The simulated trials have no events. Raise incidence or cluster_size.")
    ratio = variance[0] / variance[1]
    error = ratio * np.sqrt(np.sum(squares.var(axis=1) / variance**2, axis=0) / n_sims)
    columns = {"independent": variance[0], "matched": variance[1], "relative_efficiency": ratio}
    index = pd.Index(["unadjusted", "linear", "indicators", "saturated"], name="estimator")
    return pd.DataFrame(columns | {"mc_error": error}, index)
