"""Balance and power of five ways to randomize, on a team's own baseline data."""

from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_alpha, check_count, check_number
from pairclust._typing import Bools, Floats, Ints, Seed
from pairclust.columns.numbers import read_numbers
from pairclust.columns.source import as_names
from pairclust.design.matching import match_pairs
from pairclust.design.simulation import rounds
from pairclust.estimators.intervals import critical_value
from pairclust.estimators.randomization import allocation
from pairclust.exceptions import DesignError
from pairclust.trial.reading.cluster_list import ClusterList


def _median_strata(x: Floats) -> Ints:
    """Split at the medians of as many leading columns as leave about four clusters a stratum."""
    columns = x[:, : max(1, int(np.log2(len(x) / 4)))]
    median = np.median(columns, axis=0)
    above = np.where(median < columns.max(axis=0), columns > median, columns == median)
    return np.unique(above, axis=0, return_inverse=True)[1].ravel()


def _rejections(
    treated: Bools, y: Floats, effect: float, controls: Floats, alpha: float
) -> list[float]:
    """Return how often least squares with `controls` rejects, with the effect and without."""
    left, values, _ = np.linalg.svd(controls, full_matrices=False)
    basis = left[:, values > 1e-9 * values[0]]
    df = len(basis) - basis.shape[1] - 1
    if df < 1:
        raise DesignError("The strata or variables leave no degrees of freedom. Use fewer.")
    arm, y = (v - (v @ basis) @ basis.T for v in (1.0 * treated, y))
    information = np.maximum(np.sum(arm**2, axis=1), 1e-300)
    error = np.sum(arm * y, axis=1) / information
    se = np.sqrt(np.sum((y - error[:, None] * arm) ** 2, axis=1) / (df * information))
    bar = critical_value(alpha, df, True) * se
    return [float(np.mean(np.abs(error + shift) > bar)) for shift in (effect, 0)]


def _performance(
    treated: Bools, controls: Floats, x: Floats, y: Floats, effect: float, alpha: float
) -> dict[str, float]:
    """Return the balance, the power and the size of one method, from its simulated trials."""
    n_sims, n = treated.shape
    n1 = treated.sum(axis=1, keepdims=True)
    contrast = treated / n1 - ~treated / (n - n1)
    gaps = np.abs(contrast @ x)
    power, size = _rejections(treated, y, effect, controls, alpha)
    return {
        "mean_imbalance": gaps.mean(),
        "worst_imbalance": np.quantile(gaps.max(axis=1), 0.95),
        "outcome_imbalance": np.quantile(np.abs(np.sum(contrast * y, axis=1)), 0.95),
        "power": power,
        "mc_error": np.sqrt(power * (1 - power) / n_sims),
        "size": size,
    }


def _autocorrelation(given: float | None, outcome: str, on: list[str]) -> float:
    if given is not None:
        return check_number("autocorrelation", given, 0, 1, "[]")
    if outcome in on:
        raise ValueError(
            f"{outcome!r} is balanced on, and would predict itself perfectly. Give its "
            "autocorrelation= with the outcome at follow-up."
        )
    return 1.0


def compare_designs(
    baseline: Any,
    on: str | list[str],
    *,
    outcome: str,
    effect: float,
    autocorrelation: float | None = None,
    strata: str | list[str] | None = None,
    alpha: float = 0.05,
    n_sims: int = 1000,
    n_draws: int = 200,
    rng: Seed = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Simulate the five methods of `randomize` on baseline data.

    Each is analysed as it was randomized, by least squares on the clusters: with indicators of
    the strata or pairs, or with the variables of `on` after rerandomization. Needs the
    ``design`` extra.

    Parameters
    ----------
    baseline : DataFrame
        One row for each cluster.
    on : str or list of str
        The variables to balance, the most important first.
    outcome : str
        The column that stands in for the outcome at follow-up.
    effect : float
        What the treatment adds to it.
    autocorrelation : float, optional
        The correlation of that column with the outcome at follow-up, which is simulated with
        the same mean and spread. Required if `on` has the column; otherwise 1 by default.
    strata : str or list of str, optional
        By default the leading variables of `on` are split at their medians, as many as leave
        about four clusters in a stratum.
    alpha : float
        The level of the test, and the cut-off for redrawing.
    n_sims : int
        The assignments simulated for each method.
    n_draws : int
        The draws that each min-max assignment compares.
    rng : int or numpy.random.Generator, optional
        The seed.
    progress : bool
        Show a progress bar.

    Returns
    -------
    DataFrame
        By method: ``mean_imbalance`` and ``worst_imbalance`` (the mean absolute standardised
        difference over `on`, and the 95th percentile of the largest), ``outcome_imbalance`` (the
        95th percentile of the outcome's), ``power`` with its ``mc_error``, and ``size``.
    """
    names = as_names(on)
    listed = ClusterList.of(baseline, None)
    n = len(listed.rank)
    alpha = check_alpha(alpha)
    n_sims = check_count("n_sims", n_sims, 2)
    effect = check_number("effect", effect)
    n_draws = check_count("n_draws", n_draws)
    if n < 6:
        raise DesignError(f"compare_designs needs at least six clusters; got {n}.")
    rho = _autocorrelation(autocorrelation, outcome, names)
    x = listed.matrix(names, every_level=True)[0]
    x = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
    base = read_numbers(listed.source.column(outcome, "outcome"), "outcome", yes_no=True)
    if not np.ptp(base) > 0:
        raise DesignError(f"The outcome {outcome!r} must vary, and have no missing values.")
    sd = base.std(ddof=1)

    generator = np.random.default_rng(rng)
    y = rho * (base - base.mean()) / sd + np.sqrt(1 - rho**2) * generator.normal(size=(n_sims, n))
    stream = np.random.PCG64(generator.integers(2**63))
    whole = np.zeros(n, dtype=np.intp)
    layers = _median_strata(x) if strata is None else listed.strata(as_names(strata))[0]
    variables = pd.DataFrame({name: listed.source.column(name, "on") for name in names})
    pairs = match_pairs(variables, names, odd="triple")["pair"].to_numpy(dtype=np.intp) - 1
    rerandomized = [
        (
            allocation.redraw(stream, whole, x, alpha, 100_000),
            allocation.minmax(stream, whole, x, n_draws),
        )
        for _ in rounds(n_sims, progress, "Rerandomizing")
    ]
    designs = {
        name: (allocation.draw(stream, group, n_sims), np.eye(group.max() + 1)[group])
        for name, group in (("single", whole), ("strata", layers), ("pairs", pairs))
    }
    for j, name in enumerate(("redraw", "minmax")):
        treated = np.array([both[j].treated for both in rerandomized])
        designs[name] = treated, np.column_stack([np.ones(n), x])

    rows = {name: _performance(*both, x, y, effect / sd, alpha) for name, both in designs.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
