"""The one aggregation of `summarize_clusters`, run in the table's own engine."""

from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust.columns.codes import MissingCodes, Rest, candidates
from pairclust.columns.source import as_series, no_such_column
from pairclust.exceptions import DesignError, counted

_AMOUNTS = ("weights", "trials", "exposure", "freq_weights")


def _level_order(frame: Any, name: str, dtype: Any, collected: Any) -> list[Any] | None:
    """Return the declared order of a column's labels, if its engine has one."""
    if type(dtype).__name__ == "Enum":
        return list(dtype.categories)
    if isinstance(collected, pd.Series) and isinstance(collected.dtype, pd.CategoricalDtype):
        return list(collected.cat.categories)
    if type(dtype).__name__ == "Categorical" and type(frame).__module__.startswith("pyarrow"):
        return list(frame[name].unify_dictionaries().chunk(0).dictionary.to_pylist())
    return None


def _lazy(frame: Any, wanted: list[str]) -> Any:
    nw = require("narwhals", "scale")
    if isinstance(frame, pd.DataFrame):
        frame = frame.reset_index([n for n in frame.index.names if n in wanted and n not in frame])
    try:
        lazy = nw.from_native(frame).lazy()
    except TypeError:
        raise TypeError(
            f"frame must be a pandas, polars, PyArrow, DuckDB, Dask or Spark table; got "
            f"{type(frame).__name__}."
        ) from None
    schema = lazy.collect_schema()
    for name in wanted:
        if name not in schema:
            raise no_such_column(name, list(schema), "in summarize_clusters")
    return lazy


def _numbers(name: str, codes: tuple[float, ...]) -> Any:
    """Return a column as floats, with null for NaN and for its codes."""
    nw = require("narwhals", "scale")
    column = nw.col(name).cast(nw.Float64).fill_nan(None)
    return nw.when(~column.is_in(list(map(float, codes)))).then(column) if codes else column


def _codes_and_rest(rows: Any, role: str, looked_for: list[int]) -> tuple[dict[int, int], Rest]:
    """Count the rows of each number that may be a code, and describe the others."""
    nw = require("narwhals", "scale")
    column = nw.col(role)
    coded = column.is_in(list(map(float, looked_for)))
    known = rows.select(role).filter(~column.is_null())
    found = known.filter(coded).group_by(role).agg(n=nw.len()).collect()
    rest = known.filter(~coded).with_columns(other=(~column.is_in([0.0, 1.0])).cast(nw.Int64))
    n, low, high, other = (
        rest.select(n=nw.len(), low=column.min(), high=column.max(), other=nw.col("other").sum())
        .collect()
        .row(0)
    )
    return {int(code): n for code, n in sorted(found.rows())}, Rest(n, low, high, not other)


def _problems(names: dict[str, str]) -> dict[str, Any]:
    """Return, for each thing that a row's numbers can get wrong, the test of it."""
    column = require("narwhals", "scale").col
    value = {role: column(role).fill_null(0) for role in names}
    tests = {f"{name!r} is infinite": value[role].abs() == np.inf for role, name in names.items()}
    amounts = [role for role in _AMOUNTS if role in names]
    tests |= {f"{names[role]!r} ({role}) is negative": value[role] < 0 for role in amounts}
    events = ["y"] if "trials" in names or "exposure" in names else []
    for role in events + [role for role in ("trials", "freq_weights") if role in names]:
        wrong = (value[role] < 0) | (value[role] != value[role].round(0))
        tests[f"{names[role]!r} is a count, but is negative or fractional"] = wrong
    if "trials" in names:
        tests[f"{names['y']!r} exceeds {names['trials']!r}"] = column("y") > column("trials")
    if "exposure" in names:
        no_time = (value["y"] > 0) & (column("exposure") == 0)
        tests[f"{names['y']!r} has events where {names['exposure']!r} is zero"] = no_time
    return tests


def _pivot(lazy: Any) -> float:
    """Return a typical value of the outcome.

    Some engines take variances from sums of squares, which lose a small spread at a high level.
    So each group's is taken about zero and about this value, and the nearer one is kept.
    """
    y = require("narwhals", "scale").col("y")
    first = lazy.select("y").filter(y.is_finite()).head(101).collect()
    return float(np.median(first["y"].to_numpy())) if len(first) else 0.0


def _summands(
    lazy: Any, roles: set[str], others: list[str], needed: list[str], pivot: float
) -> Any:
    """Add what each row gives to the sums; that is null where it has no outcome or no weight."""
    nw = require("narwhals", "scale")
    given = {role: nw.col(role) if role in roles else nw.lit(1.0) for role in _AMOUNTS}
    known = [~nw.col(role).is_null() for role in needed]
    y, weight = nw.col("y"), nw.col("weight")
    lazy = lazy.with_columns(
        people=given["trials"] * given["freq_weights"],
        complete=nw.all_horizontal(*known, ignore_nulls=False) if known else nw.lit(True),
    ).with_columns(weight=nw.col("people") * given["weights"] * given["exposure"])
    usable = y.is_finite().fill_null(False) & (weight.fill_null(0) > 0)
    return lazy.with_columns(
        y=nw.when(usable).then(y / (given["trials"] * given["exposure"])),
        weight=nw.when(usable).then(weight),
        size=nw.when(usable).then(nw.col("people")),
    ).with_columns(
        *((weight * nw.col(role)).alias(role) for role in others),
        *(
            (weight * nw.col(role).is_null().cast(nw.Float64)).alias(f"no_{role}")
            for role in others
        ),
        total=weight * y,
        moved=y - pivot,
    )


def _grouped(lazy: Any, by: list[str], summed: list[str], ranged: list[str], repeated: bool) -> Any:
    """Fetch each group's sums, ranges and spread. A `repeated` row stands for several people."""
    nw = require("narwhals", "scale")
    y, size, moved = nw.col("y"), nw.col("size"), nw.col("moved")
    spread = {"about_zero": y.var(), "about_pivot": moved.var()}
    if repeated:
        lazy = lazy.with_columns(
            about_zero=size * y * y, about_pivot=size * moved * moved, moved=size * moved
        )
        spread = {name: nw.col(name).sum() for name in ("about_zero", "about_pivot", "moved")}
    for role in ranged:
        given = nw.col(f"as_given_{role}")
        spread |= {f"low_{role}": given.min(), f"high_{role}": given.max()}
    return lazy.group_by(*by).agg(nw.col(*summed).sum(), rows=nw.len(), **spread).collect()


def aggregate(
    frame: Any,
    keys: list[str],
    treatment: str,
    numbers: dict[str, str],
    averaged: list[str],
    needed: list[str],
    codes: MissingCodes,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Group by the `keys`, and by whether all `needed` columns are known; return labels and sums.

    `numbers` names the outcome ``y``, and any weights, trials, exposure and freq_weights. The sums
    are ``people`` and ``rows``; and over those with an outcome, ``size``, ``weight``, the weighted
    ``total`` of the outcome and ``x0``, ``x1``, ... of the `averaged`, the weight ``no_x0``, ... of
    their gaps, and the outcome's ``squares``.
    """
    nw = require("narwhals", "scale")
    others = {f"x{j}": name for j, name in enumerate(averaged)}
    names = numbers | others
    measured = ["y", *others]
    # Events lie between 0 and their trials, which is checked.
    doubtful = [
        r for r in measured if not codes.settles(names[r]) and (r != "y" or "trials" not in names)
    ]
    labels = {f"key{j}": key for j, key in enumerate(keys)}
    lazy = _lazy(frame, [*names.values(), *keys, *codes.by_column])
    schema = lazy.collect_schema()
    for name in names.values():
        if not (schema[name].is_numeric() or schema[name] == nw.Boolean):
            raise DesignError(
                f"{name!r} has the type {schema[name]}. summarize_clusters needs numbers or "
                "booleans there: cast the column first, or make indicators of its categories."
            )
    lazy = lazy.select(
        *(nw.col(key).alias(alias) for alias, key in labels.items()),
        **{
            role: _numbers(name, codes.of_column(name, role in measured))
            for role, name in names.items()
        },
    )
    pivot = _pivot(lazy)
    problems = _problems(names)
    flags = {
        f"bad{j}": test.fill_null(False).cast(nw.Int64) for j, test in enumerate(problems.values())
    }
    rows = lazy
    lazy = _summands(
        lazy.with_columns(**flags, **{f"as_given_{role}": nw.col(role) for role in doubtful}),
        set(names),
        list(others),
        [role for role, name in others.items() if name in needed],
        pivot,
    )
    summed = [
        "people",
        "size",
        "weight",
        "total",
        *others,
        *(f"no_{role}" for role in others),
        *flags,
    ]
    grouped = _grouped(lazy, [*labels, "complete"], summed, doubtful, "freq_weights" in names)

    table = grouped.to_dict(as_series=False)
    groups = {key: as_series(table.pop(alias), key) for alias, key in labels.items()}
    sums = pd.DataFrame(table).astype(float)
    for role in doubtful:
        low, high = sums.pop(f"low_{role}").min(), sums.pop(f"high_{role}").max()
        if looked_for := candidates(low, high):
            codes.refuse(names[role], *_codes_and_rest(rows, role, looked_for))
    sums = sums.fillna(0)
    for flag, problem in zip(flags, problems, strict=True):
        if n := sums.pop(flag).sum():
            raise DesignError(f"{problem} in {counted(n, 'row')}. Correct them.")
    collected = grouped[f"key{keys.index(treatment)}"].to_native()
    if (order := _level_order(frame, treatment, schema[treatment], collected)) is not None:
        groups[treatment] = pd.Series(pd.Categorical(groups[treatment], order))
    return pd.DataFrame(groups), sums.assign(squares=_squares(sums, pivot, set(names)))


def _squares(sums: pd.DataFrame, pivot: float, given: set[str]) -> pd.Series:
    """Return each group's sum of squares about its mean; it is meant for unweighted people."""
    size = sums["size"]
    mean = (sums["total"] / sums["weight"]).fillna(0)
    if "trials" in given:
        return size * mean * (1 - mean)
    nearer = (mean - pivot).abs() < mean.abs()
    if "freq_weights" not in given:
        return sums["about_zero"].mask(nearer, sums["about_pivot"]) * (size - 1).clip(lower=0)
    about_pivot = sums["about_pivot"] - (sums["moved"] ** 2 / size).fillna(0)
    return (sums["about_zero"] - size * mean**2).mask(nearer, about_pivot).clip(lower=0)
