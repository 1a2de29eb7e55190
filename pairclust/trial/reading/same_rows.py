"""Check that a frame given after a fit holds the rows that the fit was made from."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Array, Floats
from pairclust.columns.labels import read_labels
from pairclust.columns.numbers import try_numbers
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, listing, silenced
from pairclust.trial.rows import Rows
from pairclust.trial.trial import Trial


def _pattern(codes: Array) -> Floats:
    """Number labels as they first appear, so that only which rows share one matters."""
    return pd.factorize(codes)[0].astype(float)


def comparable(column: pd.Series) -> Floats | None:
    """Return a column's numbers, or None if it holds anything else."""
    try:
        return try_numbers(column, yes_no=True)
    except DesignError:
        return None


def _differences(trial: Trial, rows: Rows, source: Source) -> Iterator[tuple[str, Array]]:
    """Yield the columns that the fit used and that the frame has, with where they differ."""
    names, roster = trial.names, trial.roster
    labels = {} if names.design == "no strata" else {names.pairs: roster.pair[rows.cluster]}
    if names.clusters and roster.label is not None:
        labels[names.clusters] = pd.factorize(roster.label)[0][rows.cluster]
    for name, codes in labels.items():
        if source.find(name) is not None:
            given = read_labels(source.column(name, "data"), "identifier").codes
            yield name, _pattern(given) != _pattern(codes)
    outcomes = rows.inputs or {names.outcome: rows.outcome if rows.exit is None else rows.exit}
    covariates = {n: v.values for n, v in rows.variables.items() if v.levels is None}
    for name, values in (covariates | outcomes).items():
        found = None if source.find(name) is None else comparable(source.column(name, "data", True))
        if found is None or found.shape != values.shape:
            continue
        # A covariate may have been recoded for the subgroups; only the same values reordered tell.
        if name in outcomes or np.array_equal(np.sort(found), np.sort(values)):
            # Times that differ by rounding have been tied.
            slack = 1e-4 * values.max() if values is rows.exit else 0
            yield name, ~np.isclose(found, values, rtol=1e-6, atol=slack, equal_nan=True)


def _check(trial: Trial, rows: Rows, source: Source) -> None:
    with silenced():
        for name, differs in _differences(trial, rows, source):
            if differs.any():
                raise DesignError(
                    f"data does not hold the rows of the fit in the same order: {name!r} differs "
                    f"in rows {listing(source.row_names(differs))}. A merge or a sort may have "
                    "moved them. Keep the index, fit again on this frame, or pass a Series."
                )


def same_rows(trial: Trial, data: Any) -> Callable[[Rows], Source]:
    """Return where some rows' further columns are: in the fit's frame, or in a matching `data`."""
    rows = trial.require_rows("Reading a further column").present()
    if data is None:
        return lambda some: some.source

    def matched(by_index: bool) -> Callable[[Rows], Source]:
        _check(trial, rows, rows.source.with_frame(data, by_index))
        return lambda some: some.source.with_frame(data, by_index)

    try:
        return matched(True)
    except DesignError:
        return matched(False)
