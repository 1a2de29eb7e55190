"""The three ways in: a formula, arrays, and a table of clusters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pairclust.columns.covariates import MAX_COLUMNS
from pairclust.columns.expressions import evaluate
from pairclust.columns.factor import Factor
from pairclust.columns.formula import is_names, parse_right_side
from pairclust.columns.source import Source, as_names, as_series
from pairclust.exceptions import DesignError, listing, warn
from pairclust.trial.reading.covariate_gaps import indicator_name
from pairclust.trial.reading.formula import Formula, parse_formula
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.reading.read import read_trial
from pairclust.trial.trial import Trial

_POOLING = (
    "statsmodels pools imputations with the normal distribution, and a fit on pairs has few "
    "degrees of freedom. Fit each imputed frame, such as those of MICEData, and combine the "
    "results with pairclust.pool."
)


def from_formula(
    text: str,
    data: Any,
    keys: Keywords,
    env: patsy.EvalEnvironment,
    instrumented: bool = False,
    extra: dict[str, Any] | None = None,
) -> Trial:
    """Read a trial from a formula and a frame; `extra` holds further right-hand sides."""
    caller = str(env.namespace.get("__name__"))
    if caller.startswith("statsmodels.imputation"):
        raise NotImplementedError(_POOLING)
    sides = {
        role: parse_right_side(side, role)[0]
        for role, side in (extra or {}).items()
        if side is not None
    }
    formula = replace(parse_formula(text, instrumented), extra=sides)
    return read_trial(Source.of(data), formula, lambda n, rows: evaluate(n, rows, env), keys)


def from_columns(
    source: Source, outcome: Any, covariates: list[str], keys: Keywords, take_up: Any = None
) -> Trial:
    """Read a trial from named columns; with no outcome, only its design and covariates."""
    name = "(no outcome)" if outcome is None else str(source.column(outcome, "mean").name)

    def fetch(column: str, rows: Source) -> Factor:
        if column != name:
            return Factor(column, rows.column(column, "covariate", True), frozenset([column]))
        values = (
            pd.Series(np.zeros(len(rows))) if outcome is None else rows.column(outcome, name, True)
        )
        return Factor(column, values)

    return read_trial(source, Formula(name, tuple((c,) for c in covariates), take_up), fetch, keys)


def _with_indicators(covariates: list[str], table: Source) -> list[str]:
    """Add the columns in which `summarize_clusters` gives the share of each covariate's gaps."""
    patterns: dict[bytes, str] = {}
    for name in filter(table.find, map(indicator_name, covariates)):
        patterns.setdefault(table.column(name, "covariate").to_numpy(float).tobytes(), name)
    return list(dict.fromkeys([*covariates, *patterns.values()]))


def from_summary(
    table: Any, mean: Any, covariates: Any, keys: Keywords, take_up: str | None = None
) -> Trial:
    """Read a trial from a table with one row for each cluster."""
    source = Source.of(table)
    if keys.treatment is None or keys.count is None or mean is None:
        raise TypeError("from_summary needs the columns treatment=, mean= and size=.")
    if keys.trials is not None or keys.freq_weights is not None:
        raise TypeError(
            "from_summary takes each cluster's mean and size. For counts of events, use "
            "from_formula('events ~ treat', table, trials='n', pairs=...)."
        )
    totals = source.find("weight") and source.find("missing")
    if totals and keys.weights is None and keys.exposure is None:
        raise DesignError(
            "The table's means are weighted by its column 'weight'. Pass weights='weight', or if "
            "that is time, exposure='weight'."
        )
    labelled = keys.cluster_column is not None
    if not labelled and keys.time is None:
        keys = replace(keys, clusters=pd.Series(np.arange(source.length), source.index, name="row"))
    trial = from_columns(
        source, mean, _with_indicators(as_names(covariates), source), keys, take_up
    )
    if trial.take_up is not None and trial.take_up.proportion:
        trial = replace(trial, names=replace(trial.names, take_up_labels=(0, 1)))
    n_rounds = max(1, len(trial.names.after))
    repeated = np.bincount(trial.require_rows("from_summary").cluster) > n_rounds
    if repeated.any():
        raise DesignError(
            f"The table has several rows for {trial.roster.describe(repeated)}. from_summary takes "
            "one row for each cluster and round, and with rounds in larger sets clusters=; for "
            "rows of people, use from_formula."
        )
    return trial if labelled else replace(trial, names=replace(trial.names, clusters=None))


def _columns(matrix: Any, prefix: str) -> dict[str, Any]:
    """Split a matrix into its non-constant columns, named as statsmodels names them."""
    if isinstance(matrix, patsy.DesignMatrix):
        names = matrix.design_info.column_names
        columns: dict[Any, Any] = dict(zip(names, np.asarray(matrix).T, strict=True))
    elif isinstance(matrix, pd.Series):
        columns = {matrix.name: matrix}
    elif hasattr(matrix, "columns"):
        if len(set(matrix.columns)) < len(matrix.columns):
            raise DesignError("Two columns of exog have the same name. Rename one.")
        columns = {key: matrix[key] for key in matrix.columns}
    elif np.ndim(matrix) == 1:
        columns = {0: matrix}
    elif np.ndim(matrix) == 2:
        array = matrix if isinstance(matrix, np.ndarray) else np.array(matrix, dtype=object)
        columns = dict(enumerate(array.T))
    else:
        raise DesignError(f"exog must have one or two dimensions; got shape {np.shape(matrix)}.")
    if len(columns) > MAX_COLUMNS + 2:
        raise DesignError(
            f"exog has {len(columns):,} columns, and at most {MAX_COLUMNS:,} covariate columns "
            "are allowed."
        )

    def varies(values: Any) -> bool:
        known = as_series(values, "exog").dropna()
        return bool(len(known) and (known != known.iloc[0]).any())

    kept = [(key, values) for key, values in columns.items() if varies(values)]
    constant = [key for key in columns if key not in dict(kept)]
    if (
        kept
        and sum(list(columns).index(key) < list(columns).index(kept[0][0]) for key in constant) > 1
    ):
        # One is the intercept. Another may be a treatment with one level.
        raise DesignError(
            f"The columns {listing(constant)} of exog are constant, so {kept[0][0]!r} would be "
            "taken for the treatment. Check the rows, or leave those columns out."
        )
    if kept and len(constant) > 1:
        warn(f"Dropped the constant columns {listing(constant)}.")
    return {
        key if isinstance(key, str) else f"{prefix}{j}": values
        for j, (key, values) in enumerate(kept, 1)
    }


def _events_and_failures(endog: Any) -> tuple[Any, Any]:
    """Split two columns, as statsmodels' Binomial takes them. One column has no failures."""
    if np.ndim(endog) != 2 or np.shape(endog)[1] != 2:
        return endog, None
    if isinstance(endog, pd.DataFrame):
        return endog.iloc[:, 0], endog.iloc[:, 1]
    events, failures = np.asarray(endog).T
    return events, failures


def _source_of(columns: dict[str, Any], length: int, endog: Any, exog: Any) -> Source:
    """Gather columns in one frame, under the index of the first argument that has one."""
    indexes = [a.index for a in (endog, exog) if isinstance(a, pd.Series | pd.DataFrame)]
    if not length:
        raise DesignError("The data have no rows.")
    if indexes and len(indexes[0]) != length:
        raise DesignError(f"exog has {len(indexes[0]):,} rows, and endog {length:,}.")
    whole = Source(None, length, indexes[0] if indexes else None)
    aligned = {name: whole.column(values, name) for name, values in columns.items()}
    whole.frame = pd.DataFrame(aligned, copy=False)
    if whole.index is not None:
        whole.frame.index = whole.index
    return whole


def from_arrays(
    endog: Any,
    exog: Any,
    keys: Keywords,
    instrument: Any = None,
    extra: dict[str, Any] | None = None,
) -> Trial:
    """Read a trial from arrays; the first non-constant column of `exog` is the treatment.

    With an `instrument`, that is the assignment, and the first column is take-up.
    """
    columns = _columns(exog, "x")
    if not columns:
        raise DesignError("The treatment must have two levels, but exog has only constant columns.")
    endog, failures = _events_and_failures(endog)
    outcome = as_series(endog, "endog")
    terms = tuple((name,) for name in columns)
    first = next(iter(columns))
    name = "y" if outcome.name is None else str(outcome.name)
    formula = Formula(name if name not in columns else "endog", terms)
    columns[formula.outcome] = endog
    if failures is not None:
        formula = replace(formula, failures="endog[1]")
        columns["endog[1]"] = failures
    if instrument is not None:
        assigned = str(as_series(instrument, "instrument").name or "assigned")
        assigned = assigned if assigned not in columns else "instrument"
        columns[assigned] = instrument
        formula = replace(formula, terms=terms[1:], take_up=first, assigned=assigned)
    elif keys.treatment is None:
        keys = replace(keys, treatment=first)
    for role, side in (extra or {}).items():
        if isinstance(side, str) or is_names(side):
            formula.extra[role] = parse_right_side(side, role)[0]
        elif side is not None:
            more = _columns(side, role)
            columns = more | columns
            formula.extra[role] = tuple((name,) for name in more)

    def fetch(name: str, rows: Source) -> Factor:
        if name in columns:
            return Factor(name, rows.column(name, "exog", True), frozenset([name]))
        return evaluate(name, rows, patsy.EvalEnvironment([{"np": np}]))

    return read_trial(_source_of(columns, len(outcome), endog, exog), formula, fetch, keys)
