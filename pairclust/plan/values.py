"""Values that cannot change, hold no data, and are rebuilt by their repr if anything can be."""

import copy
import inspect
import math
import pickle
import re
from collections.abc import Mapping
from dataclasses import FrozenInstanceError
from datetime import timedelta
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust.fitting.families import family_code, read_family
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


def _cannot_be_written(value: Any) -> str:
    name = getattr(value, "__qualname__", type(value).__name__)
    return f"<{name}, which cannot be written as code>"


def _settings(learner: Any) -> dict[str, Any]:
    """Return the arguments of an estimator that are not at their defaults."""
    defaults: dict[str, Any] = {}
    # The boosting libraries pass most arguments on to a base class.
    for cls in reversed(type(learner).__mro__[:-1]):
        if "__init__" in vars(cls):
            parameters = inspect.signature(vars(cls)["__init__"]).parameters
            defaults |= {name: parameter.default for name, parameter in parameters.items()}
    return {
        name: value
        for name, value in sorted(learner.get_params(deep=False).items())
        if name not in defaults or _identity(value) != _identity(defaults[name])
    }


def _identity(value: Any) -> Any:
    """Return something that is equal for two values only if they would give the same analysis."""
    if isinstance(value, Value):
        return type(value), _identity(dict(sorted(vars(value).items())))
    if isinstance(value, Mapping):
        return "dict", tuple((_identity(k), _identity(v)) for k, v in value.items())
    if isinstance(value, list | tuple):
        return "list", tuple(map(_identity, value))
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if isinstance(value, type) or inspect.isroutine(value):
        return value
    if hasattr(value, "get_params"):
        return type(value), _identity(value.get_params(deep=False))
    if isinstance(value, np.ndarray | np.generic):
        return "array", _identity(value.tolist())
    if "cannot be written" not in (code := written(value)):
        return type(value), code
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return id(value)


def written(value: Any) -> str:
    """Write a value as it would be typed, or say that it cannot be."""
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{written(k)}: {written(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    if isinstance(value, tuple):
        return f"({', '.join(map(written, value))}{',' * (len(value) == 1)})"
    if isinstance(value, np.ndarray):
        return f"np.array({written(value.tolist())})"
    if isinstance(value, np.generic):
        return written(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    if value is None or isinstance(value, str | int | float | range | Value):
        return repr(value)
    if isinstance(value, pd.Timedelta):
        return f"pd.{value!r}"
    if hasattr(value, "get_params"):
        settings = (f"{name}={written(own)}" for name, own in _settings(value).items())
        return f"{type(value).__name__}({', '.join(settings)})"
    if hasattr(value, "link") and hasattr(value, "variance"):
        return family_code(value) or _cannot_be_written(value)
    # A scheme of cross-validation shows all its arguments.
    shown = " ".join(repr(value).split())
    if hasattr(value, "get_n_splits") and not re.search(r"\.\.\.|<|array|0x", shown):
        return shown
    return _cannot_be_written(value)


def call(function: str, values: list[Any], keywords: Mapping[str, Any], *code: str) -> str:
    """Write a call, with any arguments that are `code` already."""
    named = [f"{name}={written(thawed(value))}" for name, value in keywords.items()]
    return (
        f"{function}({', '.join([*code, *(written(thawed(value)) for value in values), *named])})"
    )


def without_defaults(function: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the arguments that need not be written."""
    defaults = {name: p.default for name, p in inspect.signature(function).parameters.items()}
    return {k: v for k, v in arguments.items() if k not in defaults or v != defaults[k]}


class Value:
    """Something that is set once, and equals whatever has the same arguments."""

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
        return isinstance(other, Value) and _identity(other) == _identity(self)

    def __hash__(self) -> int:
        return hash(_identity(self))

    def __getstate__(self) -> dict[str, Any]:
        return {name: thawed(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**{name: value for name, value in state.items() if name != "keywords"})
        self._set_keywords(state["keywords"])
