"""What baseline data say before any effect is estimated: balance, the ICC and k."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_alpha
from pairclust.columns.labels import identifiers
from pairclust.columns.numbers import read_amounts, read_measured
from pairclust.columns.source import Source, as_names
from pairclust.design.assignment import Assignment
from pairclust.estimators.icc import icc_with_limits
from pairclust.exceptions import DesignError, counted, listing, named, warn
from pairclust.report.table import balance as tables
from pairclust.trial.reading import inputs
from pairclust.trial.reading.cluster_list import named_variable
from pairclust.trial.reading.dummies import arms_in
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.reading.layout import nest
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Rows
from pairclust.trial.trial import constant_within

_OWN_ROWS = "pairclust.baseline_table describes each variable on all the rows that have it."


@dataclass(frozen=True, repr=False)
class Balance:
    """The tables of `balance`, as a fitted result's ``balance()`` gives them.

    Attributes
    ----------
    overall : DataFrame
        By covariate: both means, the standardised difference, and a t test on the pairs or, in
        an unpaired design, on the clusters.
    by_pair : DataFrame or None
        One column for each pair. None in an unpaired design.
    """

    overall: pd.DataFrame
    by_pair: pd.DataFrame | None

    def __repr__(self) -> str:
        return "\n\n".join(repr(t.round(3)) for t in (self.overall, self.by_pair) if t is not None)

    def _repr_html_(self) -> str:
        shown = (
            t.round(3).to_html(max_cols=20) for t in (self.overall, self.by_pair) if t is not None
        )
        return "\n".join(shown)


def _complete(columns: dict[str, Any], advice: str = "") -> Any:
    """Mark the rows that lack nothing, and warn of the others."""
    missing = np.any(list(columns.values()), axis=0)
    if missing.all():
        raise DesignError(f"No row has all of {listing(columns)}.")
    if missing.any():
        names = listing(name for name, gaps in columns.items() if gaps.any())
        warn(f"Left out {counted(missing.sum(), 'row')} that lack one of {names}. {advice}".strip())
    return ~missing


def _refuse_several(name: str) -> None:
    raise DesignError(
        f"balance compares two arms, and {name!r} has more. pairclust.baseline_table takes any "
        "number."
    )


def _unpaired(
    source: Source, on: list[str], treatment: Any, clusters: Any, weights: Any, control: Any
) -> Balance:
    arms = arms_in(source, treatment, control)
    if arms.several:
        _refuse_several(arms.name)
    variables = [named_variable(source, name) for name in on]
    if clusters is None:
        clusters = np.arange(len(source))
    labels = identifiers(source, clusters, "clusters")
    cluster = labels.codes
    weight, _ = read_amounts(source, weights, "weights")
    gaps = {arms.name: arms.codes < 0, "clusters": cluster < 0}
    gaps |= {variable.name: variable.missing for variable in variables}
    if weight is not None:
        gaps["weights"] = ~(weight > 0)
    keep = _complete(gaps, _OWN_ROWS)
    cluster, present = pd.factorize(cluster[keep])
    treated, varies = constant_within(arms.codes[keep] == 1, cluster, cluster.max() + 1)
    if varies.any():
        raise DesignError(
            f"The treatment {arms.name!r} varies within "
            f"{named('cluster', labels.levels[present[varies]])}. If labels restart in each "
            "pair or arm, pass pairs=, or a list of columns as clusters=."
        )
    if min(treated.sum(), (~treated).sum()) < 2:
        raise DesignError("A balance table needs two clusters in each arm.")
    rows = Rows.bare(cluster, None if weight is None else weight[keep])
    rows = replace(rows, variables={v.name: v.take(keep).used() for v in variables})
    one_set = Roster.of(np.zeros(len(treated), dtype=int), treated, None, np.array([""]))
    return Balance(tables.overall(rows, one_set), None)


def balance(
    data: Any,
    on: str | list[str],
    *,
    treatment: Any = "treat",
    pairs: Any = None,
    clusters: Any = None,
    weights: Any = None,
    control: Any = None,
    missing_codes: Any = None,
) -> Balance:
    """Compare baseline variables between the arms, overall and within pairs.

    Parameters
    ----------
    data : DataFrame or Assignment
        Rows of clusters or of people. No outcome is needed.
    on : str or list of str
        The variables to compare. A row that lacks one is left out, with a warning.
    treatment, pairs, clusters, weights : column
        As in `PairedClusterATE.from_formula`. Without `pairs` the design is taken as unpaired,
        and without `clusters` too, each row as a cluster. An `Assignment` knows its pairs.
    control : label, optional
        The control's label.
    missing_codes : list or dict, optional
        As in `PairedClusterATE.from_formula`.

    Returns
    -------
    Balance
    """
    if isinstance(data, Assignment):
        pairs = data.pairs if pairs is None else pairs
        clusters = data.id if clusters is None else clusters
        data = data.data[data.data["treat"].notna()]
    names = as_names(on)
    if not names:
        raise ValueError("on must name at least one variable.")
    if pairs is None:
        source = Source.of(data).with_codes(missing_codes)
        return _unpaired(source, names, treatment, clusters, weights, control)
    keys = Keywords(
        pairs=pairs,
        clusters=clusters,
        weights=weights,
        treatment=treatment,
        control=control,
        missing_covariates="drop",
        missing_codes=missing_codes,
    )
    trial = inputs.from_columns(Source.of(data), None, names, keys)
    if trial.names.arms:
        _refuse_several(trial.names.treatment)
    if left_out := trial.flow.rows_left_out:
        losses = "; ".join(f"{counted(n, 'row')} with {why}" for why, n in left_out.items())
        warn(f"Left out {losses}. {_OWN_ROWS}")
    rows, roster = tables.rows_and_roster(trial)
    return Balance(tables.overall(rows, roster), tables.by_pair(rows, roster, trial.names.pairs))


def icc(
    data: Any, outcome: Any, clusters: Any, *, alpha: float = 0.05, missing_codes: Any = None
) -> pd.Series:
    """Estimate the intracluster correlation by one-way analysis of variance.

    Use baseline data, or one arm: a treatment effect would count as variance between clusters.

    Parameters
    ----------
    data : DataFrame
        One row for each person.
    outcome, clusters : column
        The outcome, and labels that identify the clusters; where those restart in each pair,
        give a list of columns. Sizes may differ.
    alpha : float
        0.05 gives a 95% interval, from the F distribution. It is exact for normal outcomes and
        equal sizes, and otherwise approximate.
    missing_codes : list or dict, optional
        As in `PairedClusterATE.from_formula`.

    Returns
    -------
    Series
        ``icc``, ``lower``, ``upper``, the ``sd`` of the outcome, ``n_clusters``, and the mean
        ``cluster_size`` with its ``cv``. The estimate can be negative; plan with 0 or more.
    """
    alpha = check_alpha(alpha)
    source = Source.of(data).with_codes(missing_codes)
    labels = identifiers(source, clusters, "clusters")
    y, name = read_measured(source, outcome, "outcome")
    keep = _complete({name: np.isnan(y), labels.name: labels.codes < 0})
    y = y[keep] - y[keep][0]
    cluster = pd.factorize(labels.codes[keep])[0]
    sizes = np.bincount(cluster)
    k, n = len(sizes), len(y)
    if k < 2 or n == k or not y.any():
        raise DesignError(
            f"The ICC needs two clusters, one of them with two rows, and an outcome that varies; "
            f"{labels.name!r} gives {counted(k, 'cluster')} with {counted(n, 'row')}."
        )
    means = np.bincount(cluster, y) / sizes
    between = sizes @ (means - y.mean()) ** 2 / (k - 1)
    within = np.sum((y - means[cluster]) ** 2) / (n - k)
    typical = (n - sizes @ sizes / n) / (k - 1)
    estimate, lower, upper = icc_with_limits(between, within, typical, (k - 1, n - k), alpha)
    figures = {
        "icc": estimate,
        "lower": lower,
        "upper": upper,
        "sd": np.sqrt(within + max(0, between - within) / typical),
        "n_clusters": k,
        "cluster_size": sizes.mean(),
        "cv": sizes.std(ddof=1) / sizes.mean(),
    }
    return pd.Series(figures, name=name)


def estimate_k(
    data: Any,
    outcome: Any,
    *,
    pairs: Any,
    clusters: Any,
    trials: Any = None,
    exposure: Any = None,
    missing_codes: Any = None,
) -> float:
    """Estimate k_m, the coefficient of variation of true cluster values within pairs.

    Its square is the variance of the cluster means within pairs, less what sampling explains,
    over the mean squared level of a pair. With few pairs or few events it is very uncertain.

    Parameters
    ----------
    data : DataFrame
        Baseline rows of people or of clusters. No treatment is needed.
    outcome, pairs, clusters, trials, exposure : column
        As in `PairedClusterATE.from_formula`.
    missing_codes : list or dict, optional
        As in `PairedClusterATE.from_formula`.

    Returns
    -------
    float
        For ``PairedClusterPower(k=...)``.
    """
    source = Source.of(data)
    cells = nest(identifiers(source, pairs, "pairs"), identifiers(source, clusters, "clusters"))
    # Any split of each set into arms lets the trial's reader do the checking and the counting.
    arms = np.append(np.diff(cells.pair, prepend=-1) > 0, False)[cells.codes]
    keys = Keywords(
        pairs=pairs,
        clusters=clusters,
        treatment=arms,
        trials=trials,
        exposure=exposure,
        missing_codes=missing_codes,
    )
    trial = inputs.from_columns(source, outcome, [], keys)
    means = trial.outcome.mean
    noise = trial.outcome.variance
    pair = trial.roster.pair
    if np.isnan(noise).any() or means.min() < 0 or not means.any():
        raise DesignError(
            "k needs means that are not negative or all zero, and each cluster's sampling "
            "variance: several rows, trials= or exposure=."
        )
    sizes = np.bincount(pair)
    level = np.bincount(pair, means) / sizes
    within = np.bincount(pair, (means - level[pair]) ** 2) / (sizes - 1)
    excess = within.mean() - noise.mean()
    if excess <= 0:
        warn(
            "Partners differ no more than sampling would make them, so k is 0. Plan with a "
            "larger k."
        )
    return float(np.sqrt(max(excess, 0) / np.mean(level**2)))
