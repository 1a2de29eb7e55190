"""Reduce a table that may not fit in memory to one row for each cluster."""

from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust.columns.factor import Factor
from pairclust.columns.source import Source, no_such_column
from pairclust.exceptions import DesignError, counted, warn
from pairclust.trial.arms import read_arms
from pairclust.trial.layout import assign, nest
from pairclust.trial.read import identifiers, read_amounts
from pairclust.trial.trial import constant_within


def _aggregate(
    frame: Any, outcome: str, keys: list[str], weights: str | None
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """Aggregate in the frame's own engine; return keys, sums, and the outcomes' origin."""
    nw = require("narwhals", "scale")
    try:
        lazy = nw.from_native(frame).lazy()
    except TypeError:
        raise TypeError(
            f"frame must be a pandas, polars, PyArrow, DuckDB, Dask or Spark table; got "
            f"{type(frame).__name__}."
        ) from None
    schema = lazy.collect_schema()
    for name in [outcome, *keys, *[weights] * (weights is not None)]:
        if name not in schema:
            raise no_such_column(name, list(schema), "in summarize_clusters")

    def number(name: str) -> Any:
        if not (schema[name].is_numeric() or schema[name] == nw.Boolean):
            raise DesignError(
                f"{name!r} has the type {schema[name]}. summarize_clusters needs numbers or "
                "booleans there: cast the column first."
            )
        return nw.col(name).cast(nw.Float64).fill_nan(None)

    names = {f"key{j}": key for j, key in enumerate(keys)}
    lazy = lazy.select(
        *(nw.col(key).alias(alias) for alias, key in names.items()),
        y=number(outcome),
        w=nw.lit(1.0) if weights is None else number(weights),
    )
    y, w = nw.col("y"), nw.col("w")
    # Some engines take variances from sums of squares, which lose a small spread at a high level.
    first = lazy.select("y").filter(y.is_finite()).head(1).collect()
    pivot = float(first["y"][0]) if len(first) else 0.0
    pivot = pivot if abs(pivot) > 1 else 0.0
    usable = y.is_finite().fill_null(False) & (w.fill_null(0) > 0)
    invalid = (y.fill_null(0).abs() == np.inf) | (w.fill_null(0) == np.inf) | (w.fill_null(0) < 0)
    grouped = (
        lazy.with_columns(invalid=invalid.cast(nw.Int64), size=usable.cast(nw.Int64))
        .with_columns(y=nw.when(usable).then(y - pivot), w=nw.when(usable).then(w))
        .with_columns(total=w * y)
        .group_by(*names)
        .agg(
            nw.col("invalid", "size", "total").sum(),
            rows=nw.len(),
            variance=y.var(),
            weight=w.sum(),
        )
        .collect()
    )
    table = pd.DataFrame(grouped.to_dict(as_series=False))
    measures = table.drop(columns=list(names)).astype(float)
    if bad := measures["invalid"].sum():
        what = "" if weights is None else f", or {weights!r} (weights) is infinite or negative,"
        raise DesignError(f"{outcome!r} is infinite{what} in {counted(bad, 'row')}. Correct them.")
    return table[list(names)].rename(columns=names), measures, pivot


def summarize_clusters(
    frame: Any,
    outcome: str,
    treatment: str,
    *,
    pairs: str,
    clusters: str | None = None,
    population: str | None = None,
    weights: str | None = None,
) -> pd.DataFrame:
    """Reduce rows to clusters where the rows are, for `PairedClusterATE.from_summary`.

    The one aggregation runs in the frame's own engine, and only its result is fetched. Labels
    are then cleaned, and the design is checked, as for rows in memory. Needs the ``scale`` extra.

    Parameters
    ----------
    frame : table
        Anything that narwhals takes: polars (eager or lazy), a DuckDB relation, Dask, Spark,
        PyArrow or pandas.
    outcome, treatment, pairs, clusters, population, weights : str
        Names of columns, with the meanings of `PairedClusterATE.from_formula`. The outcome and
        the weights must be numbers or booleans.

    Returns
    -------
    DataFrame
        One row for each cluster: the given label and population columns under their own names,
        and ``mean``, ``size``, ``sd`` and ``missing`` (rows left out for lack of an outcome or
        weight). With `weights` there is ``weight``, their sum, in place of ``sd``.

    Examples
    --------
    >>> table = pc.summarize_clusters(rows, "y", "treat", pairs="pair")  # doctest: +SKIP
    >>> pc.PairedClusterATE.from_summary(  # doctest: +SKIP
    ...     table, pairs="pair", treatment="treat", mean="mean", size="size", sd="sd"
    ... ).fit()
    """
    keys = list(dict.fromkeys(k for k in (pairs, clusters, treatment, population) if k is not None))
    if taken := {"mean", "size", "sd", "missing", "weight"} & set(keys):
        raise DesignError(f"The result has its own column {taken.pop()!r}. Rename yours first.")
    groups, sums, pivot = _aggregate(frame, outcome, keys, weights)
    source = Source.of(groups)
    cells = nest(
        identifiers(source, pairs, "pairs"),
        None if clusters is None else identifiers(source, clusters, "clusters"),
    )
    arms = read_arms(Factor(treatment, source.column(treatment, "treatment")))
    roster, cluster, _ = assign(cells, arms, lambda labels: np.zeros(len(labels), dtype=bool))
    people, _ = read_amounts(source, population, "population")
    keep = (cluster >= 0) & (True if people is None else ~np.isnan(people))
    if not keep.all():
        lost = counted(sums["rows"][~keep].sum(), "row")
        warn(f"Dropped {lost} whose pair, cluster, treatment or population size is missing.")

    # Spellings of one label, such as "a" and "a ", came back as separate groups: pool them.
    part, cluster = sums[keep].fillna(0), cluster[keep]

    def total(values: Any) -> Any:
        return np.bincount(cluster, values, len(roster))

    size, weight = total(part["size"]), total(part["weight"])
    mean = total(part["total"]) / np.where(size > 0, weight, np.nan)
    between = part["size"] * ((part["total"] / part["weight"]) - mean[cluster]).fillna(0) ** 2
    squares = total(between + part["variance"] * (part["size"] - 1).clip(lower=0))
    table: dict[str, Any] = {pairs: roster.pair_labels[roster.pair]}
    if clusters is not None:
        table[clusters] = roster.label
    # In this order, the same label is read as the control again.
    labels = [arms.control, arms.treated]
    table[treatment] = np.array(labels)[roster.treated.astype(int)]
    if isinstance(arms.control, str):
        table[treatment] = pd.Categorical(table[treatment], labels)
    if arms.doubt:
        warn(arms.doubt)
    if people is not None and population is not None:
        table[population], varies = constant_within(people[keep], cluster, len(roster))
        if varies.any():
            raise DesignError(
                f"{population!r} (population) varies within {roster.describe(varies)}."
            )
    table |= {"mean": mean + pivot, "size": size.astype(int)}
    if weights is None:
        table["sd"] = np.sqrt(squares / np.where(size > 1, size - 1, np.nan))
    else:
        table["weight"] = weight
    return pd.DataFrame(table | {"missing": (total(part["rows"]) - size).astype(int)})
