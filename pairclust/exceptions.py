"""Errors and warnings, and the helpers that word them."""

import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import datetime, timedelta
from functools import reduce
from types import FrameType
from typing import Any, Literal

import numpy as np

from pairclust._nouns import say

NoteKind = Literal["remark", "warning", "caution"]
# The index labels of some rows in a message lie between these marks.
_OPEN, _CLOSE = "\ue000", "\ue001"
_ROW_LABELS = re.compile(f"{_OPEN}[^{_CLOSE}]*{_CLOSE}")
_PACKAGE = os.path.dirname(__file__) + os.sep
_subjects: ContextVar[tuple[str, ...]] = ContextVar("subjects", default=())
_silent: ContextVar[bool] = ContextVar("silent", default=False)
_listener: ContextVar[Callable[[str, type[Warning]], None] | None] = ContextVar(
    "listener", default=None
)
_notes: ContextVar["list[Note] | None"] = ContextVar("notes", default=None)


class DesignError(ValueError):
    """The data or the design cannot support the analysis that was asked for."""


class PopulationError(DesignError):
    """The population sizes are wrong, which no smaller analysis would mend."""


class RewritableError(DesignError):
    """An error that another call would mend.

    That call has this `formula`, these options of `fit`, and any other `change` to the user's own.
    """

    def __init__(
        self,
        message: str,
        formula: str | None = None,
        fit: dict[str, Any] | None = None,
        change: Callable[[Any], Any] | None = None,
    ) -> None:
        super().__init__(message)
        self.formula, self.fit, self.change = formula, fit, change


class EmptyModelError(DesignError):
    """The formula has no terms, as that of a mixed model for the ICC has."""


class NoRatioError(DesignError):
    """An arm's level has no ratio.

    Where that is for want of events, it keeps the `trial`, and as `parts` each treated arm's result
    or else its record, so that a table can still show the counts.
    """

    trial: Any = None
    parts: tuple[Any, ...] = ()


class DesignWarning(UserWarning):
    """Rows, pairs or covariates were left out, or the data were read in a doubtful way."""


class InferenceWarning(DesignWarning):
    """A standard error, interval or p-value is undefined or should not be trusted."""


class Note(str):
    """A sentence of a summary, which knows its kind.

    A remark is in no doubt, a warning was also raised as one, and a caution says that the interval
    may cover too seldom. A caution's `alternative` holds the options of the fit that it points to.
    It never quotes the index labels of rows, which may name people. It knows what it `says` of
    which `subjects`. Notes with one `origin` were written by the same line, and so differ only in
    their figures.
    """

    kind: NoteKind
    alternative: dict[str, Any] | None
    says: str
    subjects: tuple[str, ...] = ()
    origin: tuple[str, int]

    def __new__(
        cls,
        text: str = "",
        kind: NoteKind = "remark",
        alternative: dict[str, Any] | None = None,
    ) -> "Note":
        """Make the text, with its kind."""
        made = super().__new__(cls, _ROW_LABELS.sub("", text))
        made.kind, made.alternative, made.says = kind, alternative, str(made)
        frame = sys._getframe(1)
        while frame.f_back and frame.f_globals is globals():
            frame = frame.f_back
        made.origin = frame.f_code.co_filename, frame.f_lineno
        return made

    def about(self, subject: str) -> "Note":
        """Say first what the note is about."""
        made = Note(f"{subject}: {self}", self.kind, self.alternative)
        made.says, made.subjects, made.origin = self.says, (subject, *self.subjects), self.origin
        return made


def warn(message: str, category: type[DesignWarning] = DesignWarning) -> Note:
    """Warn at the user's own line, and return the message for the summary's notes."""
    noted = message if isinstance(message, Note) else Note(message, "warning")
    if (notes := _notes.get()) is not None:
        notes.append(noted)
    if _silent.get():
        return noted
    if (listener := _listener.get()) is not None:
        listener(reduce(Note.about, reversed(_subjects.get()), noted), category)
    else:
        frame: FrameType | None = sys._getframe()
        level = 1
        while frame is not None and (
            frame.f_code.co_filename.startswith(_PACKAGE)
            or frame.f_globals.get("__name__") in ("statsmodels.base.wrapper", "functools")
        ):
            frame = frame.f_back
            level += 1
        text = message.replace(_OPEN, "").replace(_CLOSE, "")
        warnings.warn(": ".join([*_subjects.get(), text]), category, stacklevel=level)
    return noted


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Start the errors and warnings of a block with what they are about."""
    token = _subjects.set((*_subjects.get(), subject))
    try:
        yield
    except DesignError as error:
        error.args = (f"{subject}: {error}",)
        raise
    finally:
        _subjects.reset(token)


def note(message: str) -> None:
    """Record something for the summary that is in no doubt, and so needs no warning."""
    if (notes := _notes.get()) is not None:
        notes.append(Note(message))


@contextmanager
def noting() -> Iterator[list[Note]]:
    """Collect the warnings and notes of a block, apart from those of any block around it."""
    notes: list[Note] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back the warnings of a helper fit; its notes still record them."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


class _OthersWarnings:
    """Stands in for ``warnings.showwarning`` while any thread has a listener."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.replaced: Any = None

    def __call__(self, message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        listener = _listener.get()
        if listener is None:
            self.replaced(message, category, *where, **more)
        elif not issubclass(category, DeprecationWarning | PendingDeprecationWarning):
            listener(str(message), category)

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if warnings.showwarning is not self:
                self.replaced, warnings.showwarning = warnings.showwarning, self

    def __exit__(self, *error: Any) -> None:
        with self.lock:
            self.users -= 1
            if not self.users and warnings.showwarning is self:
                warnings.showwarning = self.replaced


_OTHERS_WARNINGS = _OthersWarnings()


@contextmanager
def listening(listener: Callable[[str, type[Warning]], None]) -> Iterator[None]:
    """Send a block's warnings to a listener, in this thread alone and with no change of filters.

    It gets all of ours, and those of other libraries that the user's filters let through.
    """
    token = _listener.set(listener)
    try:
        with _OTHERS_WARNINGS:
            yield
    finally:
        _listener.reset(token)


def readable(value: Any) -> str:
    """Write a label as text, and a date without the time that it does not have."""
    if isinstance(value, np.timedelta64):
        value = value.astype("timedelta64[us]").item()
    elif isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    text = str(value)
    dated = isinstance(value, datetime | timedelta)
    return text.removesuffix(" 00:00:00").removesuffix(", 0:00:00") if dated else text


def show(value: Any) -> str:
    """Write a label as the user would type it."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return readable(value)
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(values: Iterable[Any], limit: int = 5, quote: bool = True) -> str:
    """Name the first few values and count the rest."""
    items = values if isinstance(values, np.ndarray) else list(values)
    text = ", ".join(show(v) if quote else str(v) for v in items[:limit])
    return text if len(items) <= limit else f"{text} and {len(items) - limit:,} more"


def row_labels(index: Iterable[Any]) -> str:
    """Name the first few rows, in brackets, for a warning. Its note in a summary does without."""
    return f"{_OPEN} (index {listing(index)}){_CLOSE}"


def plural(noun: str) -> str:
    """Write a noun's plural."""
    for one, several in (("person", "people"), ("stratum", "strata")):
        if noun.endswith(one):
            return say(noun.removesuffix(one) + several)
    return say(f"{noun}s")


def counted(n: float, noun: str) -> str:
    """Write a count with its noun, as in ``1 pair`` or ``1,200 rows``."""
    return f"1 {say(noun)}" if n == 1 else f"{round(n):,} {plural(noun)}"


def named(noun: str, values: Iterable[Any], limit: int = 5) -> str:
    """Write a noun with its first few values, as in ``pairs 3, 7``."""
    items = list(values)
    return f"{say(noun) if len(items) == 1 else plural(noun)} {listing(items, limit)}"
