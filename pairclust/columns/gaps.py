"""Find the missing values of a column, and take them out of a computation and put them back."""

from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Bools

_NULLABLE = (pd.arrays.BooleanArray, pd.arrays.IntegerArray, pd.arrays.FloatingArray)


def gaps(values: Any) -> Bools:
    """Tell which rows of a column or a matrix lack a value."""
    missing = np.asarray(pd.isna(values))
    return np.asarray(missing.any(axis=1)) if missing.ndim == 2 else missing


def narrow(values: Any, known: Bools) -> Any:
    """Keep the known rows, in the dtype that the column would have without gaps."""
    values = values[known]
    if not isinstance(values, pd.Series):
        return values
    if isinstance(values.array, _NULLABLE):
        return values.astype(values.dtype.numpy_dtype)
    return values.infer_objects()


def widen(values: Any, known: Bools, index: pd.Index) -> Any:
    """Undo `narrow` on a result, which is then missing in the other rows."""
    table = pd.DataFrame(values) if np.ndim(values) == 2 else pd.Series(values)
    if table.ndim == 1 and table.dtype.kind in "biu":
        table = table.astype("boolean" if table.dtype.kind == "b" else "Int64")
    table = table.set_axis(np.flatnonzero(known)).reindex(range(len(known))).set_axis(index)
    return table.to_numpy() if np.ndim(values) == 2 and isinstance(values, np.ndarray) else table


def decided(condition: Any) -> Bools:
    """Return a condition as plain booleans, with False where it is unknown."""
    return np.asarray(np.where(gaps(condition), False, np.asarray(condition, object)), bool)


def choose(conditions: list[Any], choices: list[Any], default: Any, index: pd.Index) -> Any:
    """Select as NumPy does; the result is missing where the condition that decides is."""
    result = default
    unknown = np.zeros(len(index), dtype=bool)
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        holds = decided(condition)
        sides = [np.asarray(side) for side in (choice, result)]
        if any(side.dtype.kind in "UO" for side in sides):
            # Else NumPy would write a gap as the word "nan".
            sides = [side.astype(object) for side in sides]
        result = np.where(holds, *sides)
        unknown = gaps(condition) | (unknown & ~holds)
    chosen = pd.Series(result, index).infer_objects()
    return widen(chosen[~unknown], ~unknown, index) if unknown.any() else chosen
