"""Read how each row's follow-up ended: in the event, in a competing one, or by censoring."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Bools, Floats
from pairclust.columns.labels import Labels, TooManyLevelsError, as_text, read_labels
from pairclust.columns.source import Source, as_list
from pairclust.exceptions import DesignError, counted, listing, show
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.trial import Endpoint

_SPELLINGS = dict.fromkeys(("true", "yes", "y", "checked", "1.0"), "1")
_SPELLINGS |= dict.fromkeys(("false", "no", "n", "unchecked", "0.0"), "0")
_CENSORED = re.compile(r"0|.*censor.*")
_NO_EVENT = re.compile(r"alive|living|surviv|none|^no[ nt]|free|healthy|^well|negative")
_LEFT = re.compile(r"lost|withdr|moved|end of|admin")
_NAMED_FOR_CENSORING = re.compile(r"cnsr|(^|[\W_])(is)?cens(?!us)")


def _key(value: Any) -> str:
    text = as_text(value).casefold()
    return _SPELLINGS.get(text, text)


def _is_blank(value: Any) -> bool:
    return bool(pd.isna(value)) or (isinstance(value, str) and not value.strip())


def _marked(status: Labels, declared: list[Any], wanted: list[Any], role: str) -> Bools:
    """Mark the levels that the user has named. One that nobody has must be `declared`, or plain."""
    keys = [_key(level) for level in status.levels]
    known = {*keys, *map(_key, declared)}
    if set(keys) <= {"0", "1"}:
        known |= {"0", "1"}
    if role == "censored":
        known |= set(filter(_CENSORED.fullmatch, map(_key, wanted)))
    if stray := [value for value in wanted if _key(value) not in known]:
        raise DesignError(
            f"{role} names {listing(stray)}, but {status.name!r} holds {listing(status.levels, 9)}."
        )
    return np.isin(keys, [_key(value) for value in wanted])


def _censoring(status: Labels, event: Bools) -> Bools:
    """Mark the levels that plainly mean censoring, or refuse to guess them."""
    keys = [_key(level) for level in status.levels]
    others = ~event
    if set(keys) <= {"0", "1"} or not others.any():
        return others
    plain = others & [bool(_CENSORED.fullmatch(key)) for key in keys]
    likely = plain | (others & [bool(_NO_EVENT.search(key) or _LEFT.search(key)) for key in keys])
    if likely.any() and (len(keys) == 2 or np.array_equal(likely, plain)):
        return likely

    example = status.levels[likely if likely.any() else np.flatnonzero(others)[:1]].tolist()
    raise DesignError(
        f"Besides the event, {status.name!r} holds {listing(status.levels[others], 12)}. Say which "
        f"of them mean censoring, as in censored={example!r}; the others are competing events. "
        "Pass censored=[] if nobody is censored, or censored='' if a blank says so."
    )


def _check_blanks(status: Labels, censored: Bools, n_blank: int) -> None:
    """Refuse rows with a time and no status, unless some value already stands for no event."""
    keys = [_key(level) for level in status.levels[censored]]
    if not n_blank or (keys and not all(map(_LEFT.search, keys))):
        return
    missing = f"subset=data[{status.name!r}].notna()" if keys else "censored=[]"
    raise DesignError(
        f"{status.name!r} is blank in {counted(n_blank, 'row')} with a time, and none of its "
        "values stands for having no event. If those rows are censored, pass "
        f"censored={[*status.levels[censored].tolist(), '']!r}. If their status is missing, pass "
        f"{missing}."
    )


def read_status(source: Source, keys: Keywords, timed: Bools) -> tuple[Floats, Bools, Endpoint]:
    """Return the event as 0, 1 or NaN, which rows end in a competing one, and what those are.

    `timed` marks the rows that have a time.
    """
    column = source.column(keys.status, "status", measured=True)
    declared = list(column.cat.categories) if column.dtype == "category" else []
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
    if keys.event is None and _NAMED_FOR_CENSORING.search(status.name.casefold()):
        raise DesignError(
            f"The name {status.name!r} suggests that 1 means censored. Say which value is the "
            "event: event=0 or event=1."
        )
    event = _marked(status, declared, as_list(1 if keys.event is None else keys.event), "event")
    stated = [] if keys.censored is None else as_list(keys.censored)
    if keys.censored is None:
        censored = _censoring(status, event)
    else:
        censored = _marked(status, declared, [v for v in stated if not _is_blank(v)], "censored")
    if (censored & event).any():
        raise DesignError(f"{listing(status.levels[censored & event])} is both event and censored.")
    competing = ~event & ~censored
    named = [tuple(map(as_text, status.levels[own])) for own in (event, censored, competing)]
    blank_is_censored = any(map(_is_blank, stated))
    if blank_is_censored:
        named[1] += ("blank",)
    elif keys.censored is None or stated:
        _check_blanks(status, censored, int(np.count_nonzero(timed & (status.codes < 0))))
    return (
        np.append(event, 0.0 if blank_is_censored else np.nan)[status.codes],
        np.append(competing, False)[status.codes],
        Endpoint(status.name, named[0], named[1], named[2]),
    )
