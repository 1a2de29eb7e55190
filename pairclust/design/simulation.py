"""Power by simulation, for any generator and estimator."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pairclust._options import check_alpha, check_count, check_option, require
from pairclust._typing import Seed
from pairclust.exceptions import DesignError, listing, silenced, warn

Test = Literal["t", "exact"]


def rounds(n: int, progress: bool, description: str) -> Iterable[int]:
    """Count to `n`, behind a progress bar if asked."""
    if not progress:
        return range(n)
    return require("tqdm", "design").trange(n, desc=description, leave=False)


@dataclass(frozen=True)
class SimulatedPower:
    """The outcome of `simulate_power`.

    Attributes
    ----------
    power, mc_error : float
        The share of trials that rejected, and its Monte Carlo standard error.
    n_sims : int
        The trials simulated.
    n_failed : int
        The trials that could not be analysed; they count as not rejecting.
    """

    power: float
    mc_error: float
    n_sims: int
    n_failed: int


def _pvalue(result: Any, parameter: str | None, test: Test, seed: int) -> float:
    if hasattr(result, "fit"):
        result = result.fit()
    if test == "exact":
        if not hasattr(result, "randomization_test"):
            raise TypeError(
                "test='exact' needs fit to return a model or a fitted result; got a "
                f"{type(result).__name__}."
            )
        result = result.randomization_test(rng=seed)
        # Each effect's own p-value, as the t test's is.
        result = getattr(result, "pvalue_unadjusted", result)
    values = getattr(result, "pvalues", getattr(result, "pvalue", result))
    if parameter is not None:
        values = values[parameter]
    if np.size(values) != 1:
        names = listing(getattr(values, "index", range(np.size(values))))
        raise ValueError(f"The result has several p-values ({names}). Choose with parameter=.")
    pvalue = float(np.ravel(values)[0])
    if pvalue < 0 or pvalue > 1:
        raise ValueError(f"fit must return a result, a test or a p-value; got {pvalue:g}.")
    return pvalue


def simulate_power(
    generate: Callable[[np.random.Generator], Any],
    fit: Callable[[Any], Any],
    n_sims: int = 1000,
    alpha: float = 0.05,
    *,
    parameter: str | None = None,
    rng: Seed = None,
    progress: bool = True,
    test: Test = "t",
) -> SimulatedPower:
    """Estimate power by analysing many simulated trials.

    Parameters
    ----------
    generate : callable
        Takes a NumPy generator and returns the data of one trial.
    fit : callable
        Takes those data and returns a model, a fitted result, a test or a p-value.
    n_sims : int
        The number of trials.
    alpha : float
        The level of the test.
    parameter : str, optional
        Which p-value to use, where the result has several.
    rng : int or numpy.random.Generator, optional
        The seed.
    progress : bool
        Show a progress bar; it needs the ``design`` extra.
    test : {"t", "exact"}
        The result's own p-value, or that of its ``randomization_test()``. One seed gives both
        the same trials.

    Returns
    -------
    SimulatedPower

    Examples
    --------
    >>> import pairclust as pc
    >>> simulated = pc.design.simulate_power(
    ...     lambda rng: pc.datasets.simulate_trial(10, effect=2, rng=rng),
    ...     lambda data: pc.PairedClusterATE.from_formula(
    ...         "y ~ treat", data, pairs="pair", clusters="cluster"
    ...     ),
    ...     n_sims=20,
    ...     rng=1,
    ...     progress=False,
    ... )
    >>> simulated.power
    1.0
    """
    check_option("test", test, Test)
    n_sims = check_count("n_sims", n_sims)
    alpha = check_alpha(alpha)
    generator = np.random.default_rng(rng)
    pvalues = np.full(n_sims, np.nan)
    reason = "the p-value is NaN."
    for i in rounds(n_sims, progress, "Simulating"):
        data = generate(generator)
        try:
            with silenced():
                pvalues[i] = _pvalue(fit(data), parameter, test, seed=i)
        except DesignError as error:
            reason = str(error)
    failed = int(np.isnan(pvalues).sum())
    if failed == n_sims:
        raise DesignError(f"No simulated trial could be analysed: {reason}")
    if failed:
        warn(f"{failed:,} of {n_sims:,} trials failed, and count as not rejecting. One: {reason}")
    power = float(np.mean(pvalues <= alpha))
    return SimulatedPower(power, math.sqrt(power * (1 - power) / n_sims), n_sims, failed)
