"""Reduce a table that may not fit in memory to one row for each cluster."""

from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_option
from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.codes import MissingCodes
from pairclust.columns.labels import identifiers
from pairclust.columns.numbers import read_amounts
from pairclust.columns.source import Source, as_names
from pairclust.exceptions import DesignError, counted, warn
from pairclust.trial.reading.aggregate import aggregate
from pairclust.trial.reading.arms import Arms
from pairclust.trial.reading.covariate_gaps import check_gaps, indicator_name
from pairclust.trial.reading.dummies import arms_in
from pairclust.trial.reading.keywords import Keywords, MissingCovariates
from pairclust.trial.reading.layout import assign, cells_in, without_clusters
from pairclust.trial.roster import Roster
from pairclust.trial.rounds import read_rounds
from pairclust.trial.rows import ratio
from pairclust.trial.trial import constant_within

_OWN = {"mean", "size", "sd", "missing", "weight", "weighted"}


def _arm_column(arms: Arms, roster: Roster) -> Any:
    """Write the clusters' arms. Words keep their order, as categories."""
    column = np.array(arms.labels)[roster.arms]
    return pd.Categorical(column, arms.labels) if isinstance(arms.control, str) else column


def _pooled(
    sums: pd.DataFrame, cell: Ints, counts: Bools, later: Bools, averaged: list[str], weighted: bool
) -> dict[str, Any]:
    """Pool the groups of each row of the table; "a" and "a ", for one, came back as two."""

    def total(values: Any) -> Any:
        return np.bincount(cell, np.where(counts, values, 0))

    size, weight = total(sums["size"]), total(sums["weight"])
    divisor = np.where(size > 0, weight, np.nan)
    mean = total(sums["total"]) / divisor
    columns = {}
    for j, name in enumerate(averaged):
        known, gaps = total(sums[f"x{j}"]), total(sums[f"no_x{j}"])
        if not gaps[later].any():
            columns[name] = np.where(gaps > 0, np.nan, known / divisor)
            continue
        if np.allclose(gaps[later], weight[later]):
            raise DesignError(f"The covariate {name!r} is missing in every usable row.")
        overall = known[later].sum() / (weight - gaps)[later].sum()
        columns[name] = (known + overall * gaps) / divisor
        columns[indicator_name(name)] = gaps / divisor
    columns |= {"mean": mean, "size": np.rint(size).astype(int)}
    if weighted:
        columns["weight"] = weight
    else:
        between = sums["size"] * (sums["total"] / sums["weight"] - mean[cell]).fillna(0) ** 2
        columns["sd"] = np.sqrt(
            total(between + sums["squares"]) / np.where(size > 1, size - 1, np.nan)
        )
    return columns | {"missing": np.rint(np.bincount(cell, sums["people"]) - size).astype(int)}


def _population(name: str, sizes: Floats, cluster: Ints, roster: Roster) -> Floats:
    """Return each cluster's population size."""
    population, varies = constant_within(sizes, cluster, len(roster))
    if varies.any():
        raise DesignError(f"{name!r} (population) varies within {roster.describe(varies)}.")
    return population


def _rounds(source: Source, time: str | None, before: Any) -> tuple[Ints, Bools]:
    """Return each group's round, and whether that is before treatment."""
    if time is None:
        return np.zeros(len(source), dtype=int), np.zeros(len(source), dtype=bool)
    rounds = read_rounds(source, time, before)
    return rounds.labels.codes, rounds.early


def summarize_clusters(
    frame: Any,
    outcome: str,
    treatment: str,
    *,
    pairs: str | list[str] | None = None,
    clusters: str | list[str] | None = None,
    population: str | None = None,
    weights: str | None = None,
    control: Any = None,
    trials: str | None = None,
    exposure: str | None = None,
    freq_weights: str | None = None,
    covariates: str | list[str] | None = None,
    take_up: str | None = None,
    time: str | None = None,
    before: Any = None,
    strata: Any = None,
    missing_covariates: MissingCovariates = "indicator",
    missing_codes: Any = None,
) -> pd.DataFrame:
    """Reduce rows to clusters where the rows are, for ``from_summary``.

    The one aggregation runs in the frame's own engine, and only its result is fetched. Labels
    are then cleaned, and the design is checked, as for rows in memory. Needs the ``scale`` extra.

    Parameters
    ----------
    frame : table
        Anything that narwhals takes: polars (eager or lazy), a DuckDB relation, Dask, Spark,
        PyArrow or pandas.
    outcome, treatment, pairs, strata, clusters, population, weights, trials, exposure, freq_weights
        Names of columns, with the meanings of `PairedClusterATE.from_formula`. All but the labels
        must be numbers or booleans.
    control : label, optional
        The control's label, where it is not plain. ``from_summary`` then needs it too.
    covariates, take_up : str or list of str, optional
        Columns of numbers or booleans to average. A row that lacks take-up is left out.
    time : str, optional
        The column of rounds; the table then has a row for each cluster and round.
    before : label or list, optional
        The rounds before treatment, whose rows need no covariates or take-up.
    missing_covariates : {"indicator", "drop"}
        By default a row that lacks a covariate stays in, at the overall mean. A column such as
        ``x missing`` then has the share of such rows, and ``from_summary`` adjusts for it with x.
    missing_codes : list or dict, optional
        As in `PairedClusterATE.from_formula`, for the columns of numbers.

    Returns
    -------
    DataFrame
        The labels, the population and the averaged columns under their own names, and ``mean``,
        ``size``, ``sd`` and ``missing`` (the people left out). With `weights` or `exposure` there
        is ``weight`` in place of ``sd``: their sum, to pass on as ``weights=`` or ``exposure=``.
        With both, a column ``weighted`` tells ``from_summary`` that the events are no counts.

    Examples
    --------
    >>> design = {"pairs": "pair", "clusters": "school"}
    >>> table = pc.summarize_clusters(rows, "y", "treat", **design)  # doctest: +SKIP
    >>> pc.PairedClusterATE.from_summary(  # doctest: +SKIP
    ...     table, treatment="treat", mean="mean", size="size", sd="sd", **design
    ... ).fit()
    """
    if not isinstance(treatment, str):
        raise TypeError(
            "Here treatment= takes one column of arms. Summarize by a column of the combinations, "
            "and add the dummies to the table that comes back."
        )
    before = [] if time is not None and before is None else before
    Keywords(pairs=pairs, strata=strata, trials=trials, exposure=exposure, time=time, before=before)
    check_option("missing_covariates", missing_covariates, MissingCovariates)
    labels = as_names(pairs) + as_names(strata or None) + as_names(clusters) + as_names(time)
    keys = list(dict.fromkeys([*labels, treatment, *as_names(population)]))
    averaged = list(dict.fromkeys(as_names(covariates) + as_names(take_up)))
    if taken := (_OWN & {*keys, *averaged}) | (set(keys) & set(averaged)):
        raise DesignError(f"The result would have two columns {taken.pop()!r}. Rename one first.")
    given = {
        "y": outcome,
        "weights": weights,
        "trials": trials,
        "exposure": exposure,
        "freq_weights": freq_weights,
    }
    numbers = {role: name for role, name in given.items() if name is not None}
    needed = averaged if missing_covariates == "drop" else as_names(take_up)
    codes = MissingCodes.of(missing_codes)
    if stray := [name for name in codes.by_column if name in keys]:
        raise DesignError(f"Here missing_codes is not for labels, such as {stray[0]!r}. Recode it.")
    groups, sums = aggregate(frame, keys, treatment, numbers, averaged, needed, codes)

    source = Source.of(groups)
    cells = cells_in(source, pairs, clusters, strata)
    arms = arms_in(source, treatment, control)
    roster, cluster, _ = assign(cells, arms, lambda pairs: np.zeros(len(pairs), dtype=bool))
    people, _ = read_amounts(source, population, "population")
    when, early = _rounds(source, time, before)
    keep = (cluster >= 0) & (when >= 0)
    if people is not None:
        keep &= early | ~np.isnan(people)
    if not keep.all():
        lost = counted(sums["rows"][~keep].sum(), "row")
        warn(
            f"Dropped {lost} whose {roster.noun}, cluster, treatment, round or population size is "
            "missing."
        )

    rows = np.flatnonzero(keep)
    places = cluster * (when.max() + 1) + when
    most = int(np.bincount(places[rows], sums["rows"][keep]).max())
    if clusters is None and most > 1:
        raise without_clusters(treatment, most)
    _, first, cell = np.unique(places[rows], return_index=True, return_inverse=True)
    heads = rows[first]
    table = {}
    for name in labels:
        column = identifiers(source, name, "label")
        table[name] = column.levels[column.codes[heads]]
    table[treatment] = _arm_column(arms, roster)[cluster[heads]]
    if people is not None and population is not None:
        later = keep & ~early
        sizes = _population(population, people[later], cluster[later], roster)
        table[population] = sizes[cluster[heads]]
    counts = ((sums["complete"] > 0) | early).to_numpy()[rows]
    table |= _pooled(sums[keep], cell, counts, ~early[heads], averaged, bool(weights or exposure))
    places, later = cluster[heads], ~early[heads] & (table["size"] > 0)
    shares = {
        name: ratio(*(np.bincount(places[later], v, len(roster)) for v in (own[later], None)))
        for name in averaged
        if (own := table.get(indicator_name(name))) is not None
    }
    check_gaps(roster, shares)
    if weights and exposure:
        table["weighted"] = np.ones(len(heads), dtype=bool)
    return pd.DataFrame(table)
