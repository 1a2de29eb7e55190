"""Read how each row's follow-up ended: in the event, in a competing one, or by censoring."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Bools, Floats
from pairclust.columns.labels import Labels, TooManyLevelsError, as_text, read_labels
from pairclust.columns.source import Source, as_list
from pairclust.exceptions import DesignError, counted, listing, show, warn
from pairclust.trial.keywords import Keywords
from pairclust.trial.trial import Endpoint

_SPELLINGS = dict.fromkeys(("true", "yes", "y", "1.0"), "1")
_SPELLINGS |= dict.fromkeys(("false", "no", "n", "0.0"), "0")
_CENSORED = re.compile(r"0|.*censor.*")
_NO_EVENT = re.compile(r"alive|living|surviv|none|^no[ nt]|free|healthy|^well|negative")
_LEFT = re.compile(r"lost|withdr|moved|end of|admin")
_CAUSE = re.compile(r"death|dead|died|relaps|recur|progress|transplant|cause|compet")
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


def _could_be_censoring(keys: list[str], event: Bools) -> Bools:
    """Mark the one level that may mean censoring though it does not say so, if there is one."""
    marked = np.zeros(len(keys), dtype=bool)
    if all(key.lstrip("-").isdigit() for key in keys):
        # As in R's coding of 1 and 2. A code above the event's is as likely to be another cause.
        marked[np.argmin([int(key) for key in keys])] = True
    elif np.count_nonzero(~event) == 1:
        marked = np.array([not _CAUSE.search(key) for key in keys])
    return marked & ~event


def _censoring(status: Labels, event: Bools) -> Bools:
    """Mark the levels that mean censoring, and warn unless they plainly do."""
    keys = [_key(level) for level in status.levels]
    others = ~event
    if set(keys) <= {"0", "1"} or not others.any():
        return others
    plain = others & [bool(_CENSORED.fullmatch(key)) for key in keys]
    chosen = plain | (others & [bool(_NO_EVENT.search(key) or _LEFT.search(key)) for key in keys])
    if len(keys) == 2 and chosen.any():
        return chosen
    if not chosen.any():
        chosen = _could_be_censoring(keys, event)
    if not chosen.any():
        raise DesignError(
            f"Besides the event, {status.name!r} holds {listing(status.levels[others], 12)}. Say "
            "with censored= which of them mean censoring; the others are competing events. Pass "
            "censored=[] if nobody is censored, or censored='' if a blank says so."
        )
    if (chosen & ~plain).any():
        competing = listing(status.levels[others & ~chosen]) or "none"
        warn(
            f"In {status.name!r}, censoring is taken to be {listing(status.levels[chosen])}, and "
            f"competing events to be {competing}. Pass censored= to confirm or to change that."
        )
    return chosen


def _check_blanks(status: Labels, censored: Bools, n_blank: int, stated: bool) -> None:
    """Ask about rows with a time and no status, unless some value already stands for no event."""
    keys = [_key(level) for level in status.levels[censored]]
    if not n_blank or (keys and not all(map(_LEFT.search, keys))):
        return
    problem = (
        f"{status.name!r} is blank in {counted(n_blank, 'row')} with a time, and none of its "
        "values stands for having no event. If those rows are censored, put '' in censored="
    )
    if not stated and not keys:
        raise DesignError(f"{problem}. If their status is missing, pass censored=[].")
    warn(f"{problem}; for now they are left out as missing.")


def read_status(source: Source, keys: Keywords, timed: Bools) -> tuple[Floats, Bools, Endpoint]:
    """Return the event as 0, 1 or NaN, which rows end in a competing one, and what those are.

    `timed` marks the rows that have a time.
    """
    column = source.column(keys.status, "status")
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
        warn(
            f"The name {status.name!r} suggests that 1 means censored, and 1 is taken as the "
            "event. Pass event=0 if it is the other way round, or event=1 to confirm."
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
    else:
        n_blank = int(np.count_nonzero(timed & (status.codes < 0)))
        _check_blanks(status, censored, n_blank, keys.censored is not None)
    return (
        np.append(event, 0.0 if blank_is_censored else np.nan)[status.codes],
        np.append(competing, False)[status.codes],
        Endpoint(status.name, named[0], named[1], named[2]),
    )
