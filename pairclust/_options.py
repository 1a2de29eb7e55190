"""Checks of arguments, and imports of optional dependencies."""

import importlib
import math
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np


def check_option(name: str, value: Any, options: Any) -> None:
    """Refuse a value that is not in a ``Literal``, and list the valid ones."""
    valid = get_args(options)
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, valid))}; got {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    """Refuse anything but True or False: the text ``"False"`` would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> float:
    """Refuse anything but a number in a range; `ends` holds its two brackets."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return number
    unbounded = math.isinf(low) and math.isinf(high)
    wanted = "a finite number" if unbounded else f"a number in {ends[0]}{low:g}, {high:g}{ends[1]}"
    raise ValueError(f"{name} must be {wanted}; got {value!r}.")


def check_count(name: str, value: Any, low: int = 1) -> int:
    """Refuse anything but a whole number of at least `low`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < low:
        raise ValueError(f"{name} must be a whole number of at least {low}; got {value!r}.")
    return int(value)


def check_alpha(alpha: Any) -> float:
    """Refuse a significance level outside (0, 1)."""
    try:
        return check_number("alpha", alpha, 0, 1)
    except ValueError:
        raise ValueError(
            f"alpha must lie between 0 and 1, as 0.05 does for a 95% interval; got {alpha!r}."
        ) from None


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with the '{extra}' extra. "
            f'Run: pip install "pairclust[{extra}]"'
        ) from error
