"""Read times to an event and late entry."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Floats
from pairclust.columns.numbers import read_numbers
from pairclust.columns.source import Source
from pairclust.columns.times import tied
from pairclust.exceptions import DesignError, counted, listing, row_labels, warn
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.reading.left_out import LeftOut
from pairclust.trial.reading.status import read_status
from pairclust.trial.rows import Rows
from pairclust.trial.trial import Endpoint

_DAY = pd.Timedelta(days=1)
_DURATION = r"-?\d+ days?( \+?[\d:.]+)?"


def in_days(duration: Any) -> float:
    """Return a duration as a number of days."""
    return float(pd.Timedelta(duration) / _DAY)


def _times(column: pd.Series, role: str, source: Source) -> tuple[Floats, bool]:
    """Read numbers or durations; also return whether they were durations."""
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "M" or kind in ("date", "datetime"):
        raise DesignError(
            f"The {role} {column.name!r} holds dates. Give the time since randomization, as in "
            "data['last_seen'] - data['randomized']."
        )
    # A CSV file holds a duration as text, such as "12 days 12:00:00".
    written = kind == "string" and column.dropna().str.fullmatch(_DURATION).all()
    durations = bool(column.dtype.kind == "m" or kind == "timedelta" or written)
    if durations:
        times = (pd.to_timedelta(column) / _DAY).to_numpy(dtype=float, na_value=np.nan)
    else:
        times = read_numbers(column, role)
    # A difference of two equal ages can come out a little below zero.
    times = np.where((times < 0) & (times > -1e-9 * np.fmax.reduce(times)), 0.0, times)
    if not durations:
        source.codes.check(str(column.name), times)
    if (times < 0).any():
        raise DesignError(
            f"The {role} {column.name!r} is negative in rows "
            f"{listing(source.row_names(times < 0))}: {listing(times[times < 0])}. Correct the "
            "values, or mark them as missing."
        )
    return times, durations


def _with_entry(rows: Rows, spec: Any, endpoint: Endpoint, left_out: LeftOut) -> tuple[Rows, str]:
    """Read when each row came under observation."""
    column = rows.source.column(spec, "entry", measured=True)
    entry, durations = _times(column, "entry", rows.source)
    if durations != endpoint.in_days:
        raise DesignError(f"The time and {column.name!r} must both be durations, or both numbers.")
    exit, entry = tied(np.asarray(rows.exit), entry)
    if (late := entry > exit).any():
        raise DesignError(
            f"The entry {column.name!r} comes after the time of exit in rows "
            f"{listing(rows.source.row_names(late))}. Both are measured from the same start."
        )
    left_out.lacking(str(column.name), np.isnan(entry))
    unseen = (entry == exit) & (entry > 0) & ((rows.outcome == 1) | np.asarray(rows.competing))
    if n := left_out.add("an event at entry", unseen):
        warn(
            f"Dropped {counted(n, 'row')} whose event is at its entry, so that it was never at "
            f"risk{row_labels(rows.source.row_names(unseen))}. To count it, enter it "
            "earlier."
        )
    return replace(rows, entry=entry, exit=exit), str(column.name)


def read_times(
    rows: Rows, time: pd.Series, keys: Keywords, left_out: LeftOut
) -> tuple[Rows, Endpoint]:
    """Give rows their times, and the event as their outcome."""
    exit, durations = _times(time, "time", rows.source)
    event, competing, endpoint = read_status(rows.source, keys, ~np.isnan(exit))
    left_out.lacking(str(time.name), np.isnan(exit))
    left_out.lacking(endpoint.status, np.isnan(event))
    outcome = np.where(np.isnan(exit), np.nan, event)
    rows = replace(rows, outcome=outcome, exit=exit, competing=competing)
    endpoint = replace(endpoint, in_days=durations)
    if keys.entry is None:
        return replace(rows, exit=tied(exit)[0]), endpoint
    rows, name = _with_entry(rows, keys.entry, endpoint, left_out)
    return rows, replace(endpoint, entry=name)
