"""Values that cannot change, hold no data, and are rebuilt by their repr."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import FrozenInstanceError
from datetime import timedelta
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust.fitting.families import pack_family, read_family
from pairclust.fitting.learners import check_learner


def frozen(value: Any, name: str) -> Any:
    """Copy an argument into something that cannot change, and refuse data."""
    if isinstance(value, timedelta | np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | type | Value):
        return value
    if isinstance(value, Mapping):
        return MappingProxyType({frozen(k, name): frozen(v, name) for k, v in value.items()})
    if isinstance(value, list | tuple):
        return tuple(frozen(item, name) for item in value)
    if name == "learner":
        check_learner(value)
        # A clone has not been fitted, and so holds nothing of any data.
        return require("sklearn.base", "learn").clone(value)
    if name == "family":
        read_family(value)
        return copy.deepcopy(value)
    raise TypeError(
        f"A plan holds no data, so {name} takes names and plain values; got a "
        f"{type(value).__name__}. Add it to the frame as a column, and give its name."
    )


def thawed(value: Any) -> Any:
    """Undo `frozen`, into lists and dicts."""
    if isinstance(value, Mapping):
        return {key: thawed(item) for key, item in value.items()}
    return list(map(thawed, value)) if isinstance(value, tuple) else value


def _family_call(family: Any) -> str:
    packed = pack_family(family)
    if not isinstance(packed, list) or "dbn" in packed[1][1]:
        return repr(family)
    (name, own), (link, of_link) = packed
    return f"sm.families.{call(name, [], own, f'sm.families.links.{call(link, [], of_link)}')}"


def written(value: Any, name: str = "") -> str:
    """Write a value as it would be typed."""
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, pd.Timedelta):
        return f"pd.{value!r}"
    if name == "family" and value is not None:
        return _family_call(value)
    if name == "learner" and value is not None:
        return " ".join(value.__repr__(N_CHAR_MAX=10**6).split())
    return repr(thawed(value))


def call(function: str, values: list[Any], keywords: Mapping[str, Any], *code: str) -> str:
    """Write a call, with any arguments that are `code` already."""
    named = [f"{name}={written(value, name)}" for name, value in keywords.items()]
    return f"{function}({', '.join([*code, *map(written, values), *named])})"


def without_defaults(function: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the arguments that need not be written."""
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    return {k: v for k, v in arguments.items() if k not in defaults or v != defaults[k]}


class Value:
    """Something that is set once, and equals whatever is written alike."""

    def _set(self, **arguments: Any) -> None:
        vars(self).update({name: frozen(value, name) for name, value in arguments.items()})

    def _set_keywords(self, keywords: Mapping[str, Any]) -> None:
        own = {name: frozen(keywords[name], name) for name in sorted(keywords)}
        vars(self)["keywords"] = MappingProxyType(own)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"{type(self).__name__} cannot be changed. Make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __getstate__(self) -> dict[str, Any]:
        return {name: thawed(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**{name: value for name, value in state.items() if name != "keywords"})
        self._set_keywords(state["keywords"])
