"""From format 2 on: a result as plain data, in a zip archive of one JSON document and .npy arrays.

In the document a list, text, number, boolean or null stands for itself. Anything else is
``{"tag": ..., "value": ...}``, and ``{"same": n}`` repeats the n-th of those to be finished. An
object of ours is its attributes, or what its ``_to_saved`` returns, under the keys of `keys`. What
a ``cached_property`` can work out again is never saved, and so is free to change.
"""

import dataclasses
import datetime
import io
import json
import math
import pickle
import uuid
import zipfile
from collections.abc import Callable
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pairclust._tags import TAGGED
from pairclust.exceptions import Note
from pairclust.saving.keys import by_attribute, by_key
from pairclust.scales import Scale, scale_of
from pairclust.trial.ledger import ExclusionReason

_DOCUMENT = "result.json"


def _zone(moment: Any) -> str | None:
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _moment(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    moment = pd.Timestamp(text).as_unit(unit)
    return moment if zone is None else moment.tz_convert(zone)


def _note(text: str, kind: Any, alternative: Any, anonymous: str | None = None) -> Note:
    """Make a note. Up to format 5, one that named rows also had a form without them."""
    return Note(anonymous or text, kind, alternative)


def _tag_of(cls: type) -> str:
    """Return a class's tag. A user's subclass has that of the class of ours that it extends."""
    return next(tag for base in cls.__mro__ for tag, own in TAGGED.items() if own is base)


# For containers and the labels of an index: the type, its parts, and the way back from them.
_VALUES: dict[str, tuple[Any, Callable[[Any], Any], Callable[..., Any]]] = {
    "note": (Note, lambda v: [str(v), v.kind, v.alternative], _note),
    "class": (type, lambda v: [_tag_of(v)], TAGGED.__getitem__),
    "lack": (ExclusionReason, lambda v: [v.problem, v.column], ExclusionReason),
    "scale": (Scale, lambda v: [v.key], scale_of),
    "float": (float, lambda v: [str(v)], float),
    "tuple": (tuple, list, lambda *items: items),
    "dict": (dict, lambda v: [list(item) for item in v.items()], lambda *items: dict(items)),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "range": (range, lambda v: [v.start, v.stop, v.step], range),
    "missing": (type(pd.NA), lambda v: [], lambda: pd.NA),
    "no time": (type(pd.NaT), lambda v: [], lambda: pd.NaT),
    "timestamp": (pd.Timestamp, lambda v: [v.isoformat(), _zone(v), v.unit], _moment),
    "datetime": (datetime.datetime, lambda v: [v.isoformat()], datetime.datetime.fromisoformat),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda v: [v.isoformat()], datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda v: [pd.Timedelta(v).value], pd.Timedelta),
    "period": (pd.Period, lambda v: [v.ordinal, v.freqstr], lambda n, f: pd.Period(None, f, n)),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
    "decimal": (Decimal, lambda v: [str(v)], Decimal),
    "uuid": (uuid.UUID, lambda v: [str(v)], uuid.UUID),
}


def object_array(items: list[Any]) -> Any:
    """Hold items one to a cell, also where they are tuples."""
    return np.fromiter(items, dtype=object, count=len(items))


def attributes(value: Any) -> dict[str, Any]:
    """Return an object's attributes, without those that it works out when they are asked for."""
    return {
        name: held
        for name, held in vars(value).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }


def build(tag: str, saved: dict[str, Any]) -> Any:
    """Make an object of ours from what was saved under its keys."""
    if tag not in TAGGED:
        raise ValueError(f"it holds a {tag}, so import the module that defines that class first")
    cls = TAGGED[tag]
    state = by_attribute(cls, saved)
    if dataclasses.is_dataclass(cls):
        return TAGGED[tag](**state)
    made = object.__new__(cls)
    getattr(made, "_from_saved", vars(made).update)(state)
    return made


class _Writer:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.tags = {cls: tag for tag, cls in reversed(TAGGED.items())}
        # The objects are held too, so that no id is used twice.
        self.done: dict[int, tuple[int, Any]] = {}

    def node(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
            value = value.item()
        if value is None or (
            isinstance(value, str | int) and not isinstance(value, Note | ExclusionReason)
        ):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self.node(item) for item in value]
        if id(value) in self.done:
            return {"same": self.done[id(value)][0]}
        tag, content = self._content(value)
        self.done[id(value)] = len(self.done), value
        return {"tag": tag, "value": content}

    def _content(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, np.ndarray) and value.dtype == object:
            return "labels", self.node(value.tolist())
        if isinstance(value, np.ndarray | np.generic):
            name = f"{len(self.done)}.npy"
            with self.archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as file:
                np.save(file, value, allow_pickle=False)
            return "array", name
        if type(value) in self.tags:
            state = value._to_saved() if hasattr(value, "_to_saved") else attributes(value)
            saved = by_key(type(value), state)
            return self.tags[type(value)], {key: self.node(v) for key, v in saved.items()}
        for tag, (kind, parts, _) in _VALUES.items():
            if isinstance(value, kind):
                return tag, self.node(parts(value))
        # A user's subclass is saved as the class of ours that it extends.
        for cls in type(value).__mro__:
            if cls in self.tags:
                self.tags[type(value)] = self.tags[cls]
                return self._content(value)
        raise pickle.PicklingError(
            f"A result is saved as plain data, and this one holds a {type(value).__name__}. Remove "
            "what was attached to it, or index the rows by numbers, text or dates."
        )


def encode(result: Any) -> bytes:
    """Write a result as an archive."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        document = json.dumps(_Writer(archive).node(result), separators=(",", ":"))
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
    return content.getvalue()


def decode(payload: bytes, make: Callable[[str, dict[str, Any]], Any] = build) -> Any:
    """Read an archive; its checksums show any damage."""
    archive = zipfile.ZipFile(io.BytesIO(payload))
    done: list[Any] = []

    def read(node: Any) -> Any:
        if isinstance(node, list):
            return [read(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "same" in node:
            return done[node["same"]]
        tag, content = node["tag"], node["value"]
        if tag == "array":
            value = np.load(io.BytesIO(archive.read(content)), allow_pickle=False)[()]
        elif tag == "labels":
            value = object_array(read(content))
        elif tag in _VALUES:
            value = _VALUES[tag][2](*read(content))
        else:
            value = make(tag, {name: read(item) for name, item in content.items()})
        done.append(value)
        return value

    return read(json.loads(archive.read(_DOCUMENT)))
