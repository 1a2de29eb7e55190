"""Read times to an event, late entry, and how each row's follow-up ended."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Bools, Floats
from pairclust.columns.labels import Labels, TooManyLevelsError, as_text, read_labels
from pairclust.columns.numbers import read_numbers, warn_of_codes
from pairclust.columns.source import Source, as_list
from pairclust.exceptions import DesignError, counted, listing, show, warn
from pairclust.trial.keywords import Keywords
from pairclust.trial.left_out import LeftOut
from pairclust.trial.rows import Rows
from pairclust.trial.trial import Endpoint

_DAY = pd.Timedelta(days=1)
_DURATION = r"-?\d+ days?( \+?[\d:.]+)?"
_SPELLINGS = dict.fromkeys(("true", "yes", "y", "1.0"), "1")
_SPELLINGS |= dict.fromkeys(("false", "no", "n", "0.0"), "0")
_CENSORED = re.compile(r"0|.*censor.*")
_LIKELY_CENSORED = re.compile(r"alive|none|no event|event.free|lost|withdr|moved|end of|admin")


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
    if (times < 0).any():
        raise DesignError(
            f"The {role} {column.name!r} is negative in rows "
            f"{listing(source.row_names(times < 0))}: {listing(times[times < 0])}. Correct the "
            "values, or mark them as missing."
        )
    warn_of_codes(times, str(column.name))
    return times, durations


def _key(value: Any) -> str:
    text = as_text(value).casefold()
    return _SPELLINGS.get(text, text)


def _marked(status: Labels, values: Any, role: str) -> Bools:
    """Mark the levels that the user has named."""
    keys = [_key(level) for level in status.levels]
    wanted = as_list(values)
    known = {*keys, "0", "1"} if set(keys) <= {"0", "1"} else set(keys)
    if stray := [value for value in wanted if _key(value) not in known]:
        raise DesignError(
            f"{role} names {listing(stray)}, but {status.name!r} holds {listing(status.levels, 9)}."
        )
    return np.isin(keys, [_key(value) for value in wanted])


def _censoring(status: Labels, event: Bools) -> Bools:
    """Mark the levels that mean censoring, and warn unless they plainly do."""
    keys = [_key(level) for level in status.levels]
    others = ~event
    if len(set(keys)) <= 2:
        return others
    plain = others & [bool(_CENSORED.fullmatch(key)) for key in keys]
    chosen = plain | (others & [bool(_LIKELY_CENSORED.search(key)) for key in keys])
    if not chosen.any() and all(key.lstrip("-").isdigit() for key in keys):
        lowest = min(np.flatnonzero(others), key=lambda place: int(keys[place]))
        chosen[lowest] = True
    if not chosen.any():
        raise DesignError(
            f"Besides the event, {status.name!r} holds {listing(status.levels[others], 12)}. Say "
            "with censored= which of them mean censoring; the others are competing events."
        )
    if (chosen & ~plain).any():
        competing = listing(status.levels[others & ~chosen]) or "none"
        warn(
            f"In {status.name!r}, censoring is taken to be {listing(status.levels[chosen])}, and "
            f"competing events to be {competing}. Pass censored= to confirm or to change that."
        )
    return chosen


def _status(source: Source, keys: Keywords) -> tuple[Floats, Bools, Endpoint]:
    """Return the event as 0, 1 or NaN, which rows end in a competing one, and what those are."""
    column = source.column(keys.status, "status")
    try:
        status = read_labels(column, "category", limit=5)
    except TooManyLevelsError as error:
        raise DesignError(f"The status must have a few values, but {error}.") from None
    if keys.event is None and not {_key(level) for level in status.levels} <= {"0", "1"}:
        raise DesignError(
            f"The status {status.name!r} holds {listing(status.levels, 12)}, and not 0 and 1, "
            "booleans or yes and no. Say which value is the event, as in "
            f"event={show(status.levels[-1])}."
        )
    event = _marked(status, 1 if keys.event is None else keys.event, "event")
    if keys.censored is None:
        censored = _censoring(status, event)
    elif ((censored := _marked(status, keys.censored, "censored")) & event).any():
        raise DesignError(f"{listing(status.levels[censored & event])} is both event and censored.")
    competing = ~event & ~censored
    named = [tuple(map(as_text, status.levels[own])) for own in (event, censored, competing)]
    endpoint = Endpoint(status.name, named[0], named[1], named[2])
    return (
        np.append(event, np.nan)[status.codes],
        np.append(competing, False)[status.codes],
        endpoint,
    )


def _entry(rows: Rows, spec: Any, endpoint: Endpoint, left_out: LeftOut) -> tuple[Floats, str]:
    """Read when each row came under observation."""
    column = rows.source.column(spec, "entry")
    exit = np.asarray(rows.exit)
    entry, durations = _times(column, "entry", rows.source)
    if durations != endpoint.in_days:
        raise DesignError(f"The time and {column.name!r} must both be durations, or both numbers.")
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
            f"risk (index {listing(rows.source.row_names(unseen))}). To count it, enter it earlier."
        )
    return entry, str(column.name)


def read_times(
    rows: Rows, time: pd.Series, keys: Keywords, left_out: LeftOut
) -> tuple[Rows, Endpoint]:
    """Give rows their times, and the event as their outcome."""
    exit, durations = _times(time, "time", rows.source)
    event, competing, endpoint = _status(rows.source, keys)
    left_out.lacking(str(time.name), np.isnan(exit))
    left_out.lacking(endpoint.status, np.isnan(event))
    outcome = np.where(np.isnan(exit), np.nan, event)
    rows = replace(rows, outcome=outcome, exit=exit, competing=competing)
    endpoint = replace(endpoint, in_days=durations)
    if keys.entry is None:
        return rows, endpoint
    entry, name = _entry(rows, keys.entry, endpoint, left_out)
    return replace(rows, entry=entry), replace(endpoint, entry=name)
