"""The rule by which an expression in a formula is worked out.

An expression sees the user's own values, and means what it means in pandas. It is missing where
its value depends on a missing one: each step runs on the rows where its operands are known,
except the steps that are about gaps, such as ``fillna``, and those that choose a branch. A
user's function gets the gaps as they are, with a warning if it makes values of them.

Where pandas' answer would be of no use, the evident one is given: small integers do not
overflow, digits held as text are numbers beside a number, and stray spaces do not tell labels
apart.
"""

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pairclust.columns.gaps import gaps, narrow, widen
from pairclust.columns.numbers import is_numeric, is_text, try_numbers
from pairclust.columns.source import Source, tidy
from pairclust.exceptions import DesignError, counted, row_labels, warn

# The steps that must see gaps, and the keywords that make any step one of them.
ABOUT_GAPS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "combine_first", "fmax", "fmin", "replace", "map", "ffill", "bfill", "interpolate"),
    *("shift", "diff", "rolling", "expanding", "groupby", "len", "shape", "size", "index"),
    *("I", "concat", "column_stack"),
    *("fill_value", "na", "na_value", "dummy_na"),
}
# These make gaps by their nature.
_LAGS = ("shift", "diff", "pct_change")
_EQUALITY = ("Eq", "NotEq", "eq", "ne", "isin")
_ORDER = ("Lt", "LtE", "Gt", "GtE", "lt", "le", "gt", "ge")
_ARITHMETIC = ("Add", "Mult", "Mod", "add", "mul")
_COLUMN = (pd.Series, pd.DataFrame, np.ndarray, pd.api.extensions.ExtensionArray)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_mapped(item, change) for item in value)
    return change(value)


def relabelled(column: pd.Series, change: Callable[[str], Any]) -> pd.Series:
    """Change the text of a column; one that needs no change keeps its dtype."""
    changes = {v: change(v) for v in column.dropna().unique() if isinstance(v, str)}
    if all(old == new for old, new in changes.items()):
        return column
    if column.dtype == "category" and all(new in (old, None) for old, new in changes.items()):
        return column.cat.remove_categories([old for old, new in changes.items() if new is None])
    return column.astype(object).map(lambda value: changes.get(value, value))


def _as_numbers(value: Any) -> Any:
    """Read a column of digits held as text or as categories; leave anything else alone."""
    if not isinstance(value, pd.Series) or not (is_text(value) or value.dtype == "category"):
        return value
    numbers = try_numbers(value)
    return value if numbers is None else pd.Series(numbers, value.index, name=value.name)


class Steps:
    """Run the steps of one expression.

    `rows` holds, by id, the values that have an entry for each row. `undefined` marks the rows
    in which a step made a gap of known values.
    """

    def __init__(self, code: str, source: Source) -> None:
        index = source.row_index
        self.code, self.index, self.row_names = code, index, source.row_names
        self.rows: dict[int, Any] = {}
        self.undefined = np.zeros(len(index), dtype=bool)

    def keep(self, value: Any) -> Any:
        """Note a value as having an entry for each row, if it has."""
        if isinstance(value, _COLUMN) and np.ndim(value) and len(value) == len(self.index):
            if isinstance(value, pd.Series) and value.dtype == object:
                kind = pd.api.types.infer_dtype(value)
                numbers = kind in ("integer", "floating", "mixed-integer-float", "decimal")
                value = value.astype("boolean") if kind == "boolean" else value
                value = pd.to_numeric(value) if numbers else value
            self.rows[id(value)] = value
        return value

    def unknown(self, operands: list[Any]) -> Any:
        """Mark the rows in which an operand is missing."""
        missing = np.zeros(len(self.index), dtype=bool)
        for value in _leaves(operands):
            if id(value) in self.rows:
                missing |= gaps(value)
        return missing

    def on_known(self, run: Callable[..., Any], operands: list[Any], known: Any) -> Any:
        """Run a step on some rows, and leave its result missing in the others."""
        if known.all():
            return run(*operands)
        result = run(*_mapped(operands, lambda v: narrow(v, known) if id(v) in self.rows else v))
        if not (isinstance(result, _COLUMN) and np.ndim(result) and len(result) == known.sum()):
            return result
        if isinstance(result, pd.Series) and not result.index.equals(self.index[known]):
            return result
        return widen(result, known, self.index)

    def step(self, name: str, run: Callable[..., Any], operands: list[Any]) -> Any:
        """Run one step on the rows where its operands are known."""
        operands = self.comparable(name, operands)
        unknown = self.unknown(operands)
        names_gap = any(v is pd.NA or (isinstance(v, float) and v != v) for v in _leaves(operands))
        sees_gaps = name in ABOUT_GAPS or name.startswith("nan") or names_gap
        known = ~unknown | sees_gaps
        try:
            result = self.on_known(run, operands, known)
        except (TypeError, ValueError, NotImplementedError):
            result = self.on_known(run, self.with_numbers(operands), known)
        result = self.keep_if(result, operands)
        if not known.all():
            self._warn_of_skipped_gaps(run, operands, ~known)
        if not names_gap and name not in _LAGS:
            self.undefined |= self.unknown([result]) & ~unknown
        return result

    def _warn_of_skipped_gaps(
        self, run: Callable[..., Any], operands: list[Any], unknown: Any
    ) -> None:
        """Warn where a step has several columns, and pandas would skip the missing ones."""
        columns = [value for value in _leaves(operands) if id(value) in self.rows]
        across = any(np.ndim(value) == 2 for value in columns)
        if len(columns) < 2 and not across:
            return
        try:
            whole = run(*operands)
        except (TypeError, ValueError, NotImplementedError):
            return
        if not isinstance(whole, _COLUMN) or np.shape(whole) != np.shape(unknown):
            return
        # A comparison with a gap is False in pandas, which is no answer.
        if not across and (whole.dtype.kind != "f"):
            return
        if n := int(np.count_nonzero(unknown & ~gaps(whole))):
            warn(
                f"{self.code!r} is missing in {counted(n, 'row')} where one of its columns is, "
                "though pandas would skip the gap. To keep those rows, compute it first as a "
                "column of the frame."
            )

    def users_step(self, run: Callable[..., Any], operands: list[Any]) -> Any:
        """Run the user's own code on the values as they are, and warn if gaps become values."""
        unknown = self.unknown(operands)
        try:
            result = self.keep_if(run(*operands), operands)
        except (TypeError, ValueError):
            result = self.keep_if(
                self.on_known(run, self.with_numbers(operands), ~unknown), operands
            )
        if id(result) in self.rows:
            self.undefined |= gaps(result) & ~unknown
            if (filled := unknown & ~gaps(result)).any():
                warn(
                    f"{self.code!r} gives a value in {counted(filled.sum(), 'row')} where its "
                    f"input is missing{row_labels(self.row_names(filled))}, and they are "
                    "kept. If that is not meant, have your function return NaN there."
                )
        return result

    def keep_if(self, result: Any, operands: list[Any]) -> Any:
        """Note a result as being of the rows, if an operand is."""
        return self.keep(result) if any(id(v) in self.rows for v in _leaves(operands)) else result

    def with_numbers(self, operands: list[Any]) -> list[Any]:
        """Read the operands that are digits held as text."""
        return list(
            _mapped(operands, lambda v: self.keep(_as_numbers(v)) if id(v) in self.rows else v)
        )

    def comparable(self, name: str, operands: list[Any]) -> list[Any]:
        """Prepare text for a step in which pandas would answer, but not what was meant."""
        if name not in _EQUALITY + _ORDER + _ARITHMETIC:
            return operands
        leaves = list(_leaves(operands))
        text = [v for v in leaves if isinstance(v, pd.Series) and is_text(v)]
        if not text:
            return operands
        numbers = any(
            is_numeric(v) if isinstance(v, pd.Series) else isinstance(v, Real) for v in leaves
        )
        words = any(isinstance(v, str) for v in leaves)
        if name in _EQUALITY and (words or not numbers or text[0].dtype == "category"):
            return list(_mapped(operands, self.tidied))
        if not words and (numbers or name in _ORDER):
            return self.with_numbers(operands)
        if not words and all(is_numeric(_as_numbers(v)) for v in text):
            name = text[0].name
            raise DesignError(
                f"In {self.code!r}, digits held as text would be joined, and not added. For "
                f"numbers write {name}.astype(float), and for a label put text such as '-' between."
            )
        return operands

    def tidied(self, value: Any) -> Any:
        """Strip the spaces around a label, or a column of them."""
        if isinstance(value, pd.Series) and is_text(value) and id(value) in self.rows:
            return self.keep(relabelled(value, tidy))
        return tidy(value) if isinstance(value, str) else value
