"""Reduce a table that may not fit in memory to one row for each cluster."""

from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust.columns.factor import Factor
from pairclust.columns.labels import identifiers
from pairclust.columns.numbers import read_amounts
from pairclust.columns.source import Source, as_names, as_series, no_such_column
from pairclust.exceptions import DesignError, counted, warn
from pairclust.trial.arms import read_arms
from pairclust.trial.layout import assign, nest, renumber
from pairclust.trial.trial import constant_within


def _level_order(frame: Any, name: str, dtype: Any, collected: Any) -> list[Any] | None:
    """Return the declared order of a column's labels, if its engine has one."""
    if type(dtype).__name__ == "Enum":
        return list(dtype.categories)
    if isinstance(
        collected.dtype if isinstance(collected, pd.Series) else None, pd.CategoricalDtype
    ):
        return list(collected.cat.categories)
    if type(dtype).__name__ == "Categorical" and type(frame).__module__.startswith("pyarrow"):
        return list(frame[name].unify_dictionaries().chunk(0).dictionary.to_pylist())
    return None


def _aggregate(
    frame: Any, outcome: str, treatment: str, keys: list[str], weights: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Aggregate in the frame's own engine; return the groups' labels and their sums."""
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
    # So each group's is taken about zero and about a typical value, and the nearer one is kept.
    first = lazy.select("y").filter(y.is_finite()).head(101).collect()
    pivot = float(np.median(first["y"].to_numpy())) if len(first) else 0.0
    usable = y.is_finite().fill_null(False) & (w.fill_null(0) > 0)
    invalid = (y.fill_null(0).abs() == np.inf) | (w.fill_null(0) == np.inf) | (w.fill_null(0) < 0)
    grouped = (
        lazy.with_columns(invalid=invalid.cast(nw.Int64), size=usable.cast(nw.Int64))
        .with_columns(y=nw.when(usable).then(y), w=nw.when(usable).then(w))
        .with_columns(total=w * y, moved=y - pivot)
        .group_by(*names)
        .agg(
            nw.col("invalid", "size", "total").sum(),
            rows=nw.len(),
            variance=y.var(),
            moved=nw.col("moved").var(),
            weight=w.sum(),
        )
        .collect()
    )
    table = grouped.to_dict(as_series=False)
    labels = {key: as_series(table.pop(alias), key) for alias, key in names.items()}
    measures = pd.DataFrame(table).astype(float)
    level = measures["total"] / measures["weight"]
    nearer = (level - pivot).abs() < level.abs()
    measures["variance"] = measures["variance"].mask(nearer, measures["moved"])
    if bad := measures["invalid"].sum():
        what = "" if weights is None else f", or {weights!r} (weights) is infinite or negative,"
        raise DesignError(f"{outcome!r} is infinite{what} in {counted(bad, 'row')}. Correct them.")
    alias = f"key{keys.index(treatment)}"
    order = _level_order(frame, treatment, schema[treatment], grouped[alias].to_native())
    if order is not None:
        labels[treatment] = pd.Series(pd.Categorical(labels[treatment], order))
    return pd.DataFrame(labels), measures


def summarize_clusters(
    frame: Any,
    outcome: str,
    treatment: str,
    *,
    pairs: str | list[str],
    clusters: str | list[str] | None = None,
    population: str | None = None,
    weights: str | None = None,
    control: Any = None,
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
    control : label, optional
        The control's label, which the table then has as its first category.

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
    keys = list(
        dict.fromkeys(n for k in (pairs, clusters, treatment, population) for n in as_names(k))
    )
    if taken := {"mean", "size", "sd", "missing", "weight"} & set(keys):
        raise DesignError(f"The result has its own column {taken.pop()!r}. Rename yours first.")
    if isinstance(frame, pd.DataFrame):
        frame = frame.reset_index([n for n in frame.index.names if n in keys and n not in frame])
    groups, sums = _aggregate(frame, outcome, treatment, keys, weights)
    source = Source.of(groups)
    cells = nest(
        identifiers(source, pairs, "pairs"),
        None if clusters is None else identifiers(source, clusters, "clusters"),
    )
    arms = read_arms(Factor(treatment, source.column(treatment, "treatment")), control)
    roster, cluster, _ = assign(cells, arms, lambda labels: np.zeros(len(labels), dtype=bool))
    people, _ = read_amounts(source, population, "population")
    keep = (cluster >= 0) & (True if people is None else ~np.isnan(people))
    if not keep.all():
        lost = counted(sums["rows"][~keep].sum(), "row")
        warn(f"Dropped {lost} whose pair, cluster, treatment or population size is missing.")

    present = np.bincount(cluster[keep], minlength=len(roster)) > 0
    roster, cluster = roster.take(present), renumber(cluster, present)
    # Spellings of one label, such as "a" and "a ", came back as separate groups: pool them.
    part, cluster = sums[keep].fillna(0), cluster[keep]

    def total(values: Any) -> Any:
        return np.bincount(cluster, values, len(roster))

    size, weight = total(part["size"]), total(part["weight"])
    mean = total(part["total"]) / np.where(size > 0, weight, np.nan)
    between = part["size"] * ((part["total"] / part["weight"]) - mean[cluster]).fillna(0) ** 2
    squares = total(between + part["variance"] * (part["size"] - 1).clip(lower=0))
    table: dict[str, Any] = {}
    heads = np.flatnonzero(keep)[np.unique(cluster, return_index=True)[1]]
    for name in as_names(pairs) + as_names(clusters):
        column = identifiers(source, name, "label")
        table[name] = column.levels[column.codes[heads]]
    # In this order, the same label is read as the control again.
    labels = [arms.control, arms.treated]
    table[treatment] = np.array(labels)[roster.treated.astype(int)]
    if isinstance(arms.control, str) or (arms.control != 0 and not arms.doubt):
        table[treatment] = pd.Categorical(table[treatment], labels)
    if arms.doubt:
        warn(arms.doubt)
    if people is not None and population is not None:
        table[population], varies = constant_within(people[keep], cluster, len(roster))
        if varies.any():
            raise DesignError(
                f"{population!r} (population) varies within {roster.describe(varies)}."
            )
    table |= {"mean": mean, "size": size.astype(int)}
    if weights is None:
        table["sd"] = np.sqrt(squares / np.where(size > 1, size - 1, np.nan))
    else:
        table["weight"] = weight
    return pd.DataFrame(table | {"missing": (total(part["rows"]) - size).astype(int)})
