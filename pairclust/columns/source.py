"""Find the user's columns, by name, index or position."""

import difflib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Ints
from pairclust.columns.codes import MissingCodes, without_codes
from pairclust.exceptions import DesignError, listing

# pandas reads the zero of a SAS transport file as this, the least number of IBM's format.
_SAS_ZERO = 16.0**-65
_anonymous: ContextVar[bool] = ContextVar("anonymous", default=False)


@contextmanager
def anonymous() -> Iterator[None]:
    """Keep a frame's own index out of messages that will be passed on: it may name people."""
    token = _anonymous.set(True)
    try:
        yield
    finally:
        _anonymous.reset(token)


def tidy(text: str) -> str:
    """Strip spaces and invisible marks, and give accents one spelling."""
    if text.isascii():
        return text.strip()
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text.strip().strip("\ufeff\u200b").strip()


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars")


def as_series(values: Any, role: str) -> pd.Series:
    """Turn anything that holds one column into a Series."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if _is_polars(values) and hasattr(values, "name"):
        if values.dtype.is_integer() and values.has_nulls():
            return as_series(values.to_list(), role).rename(values.name or None)
        array = values.to_numpy()
        if type(values.dtype).__name__ == "Enum":
            array = pd.Categorical(array, values.dtype.categories.to_list(), ordered=True)
        return pd.Series(array, name=values.name or None)
    if isinstance(values, list) and pd.api.types.infer_dtype(values) == "integer":
        # Beside a gap, pandas would make floats of them, and long labels would merge.
        return pd.Series(pd.array(values) if None in values else values)
    if isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values.data).mask(np.ma.getmaskarray(values))
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise DesignError(
            f"{role} must be one column: a name, a Series or a one-dimensional array; "
            f"got {type(values).__name__} with shape {np.shape(values)}."
        )
    return pd.Series(values, copy=False)


def as_names(names: Any) -> list[str]:
    """Take one column name, several, or None."""
    if names is None:
        return []
    return [names] if isinstance(names, str) else list(names)


def as_list(values: Any) -> list[Any]:
    """Take one value or several."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _as_frame(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        # Shallow, so that sorting or dropping in place later does not move our rows.
        return data.copy(deep=False)
    if _is_polars(data) and hasattr(data, "height"):
        return data.clone()
    if isinstance(data, Mapping):
        lengths = {key: len(value) for key, value in data.items() if np.ndim(value) == 1}
        if len(set(lengths.values())) > 1:
            raise DesignError(f"The columns of data differ in length: {lengths}.")
        return pd.DataFrame({key: as_series(v, repr(key)) for key, v in data.items()}, copy=False)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(
        f"data must be a pandas or polars DataFrame, or a dict of arrays; got "
        f"{type(data).__name__}. For a lazy or remote table, use summarize_clusters and then "
        "PairedClusterATE.from_summary."
    )


def no_such_column(name: Any, columns: list[Any], role: str) -> DesignError:
    """Word the error for a missing column, with the nearest name."""
    names = {str(c).casefold(): c for c in columns}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if len(columns) == 1 and any(mark in str(columns[0]) for mark in ";\t,|"):
        hint = f"The data have the one column {columns[0]!r}: read the file with the right sep=."
    elif close:
        hint = f"Did you mean {names[close[0]]!r}?"
    else:
        hint = f"The columns are {listing(columns, 12)}."
        if any(str(c).startswith("Unnamed") for c in columns):
            hint += " If a title stands above the header, read the file with skiprows=."
    return DesignError(f"The data have no column {name!r} ({role}). {hint}")


@tagged("Source")
class Source:
    """The rows in use, and the means to fetch one more column for them.

    The frame is borrowed, for `subgroups` and `moderators`. Copies share it, and it is never
    saved. `length` counts all its rows, `positions` picks those in use, and `index` labels them.
    The numbers that `codes` names are gaps. A list of them spares the columns of `identifiers`.
    """

    codes = MissingCodes()
    identifiers: tuple[str, ...] = ()

    def __init__(
        self, frame: Any, length: int, index: pd.Index | None, positions: Ints | None = None
    ) -> None:
        self.frame = frame
        self.length = length
        self.index = index
        self.positions = positions

    @classmethod
    def of(cls, data: Any) -> "Source":
        """Take all rows of a frame."""
        frame = _as_frame(data)
        if len(frame) == 0:
            raise DesignError("The data have no rows.")
        plain = isinstance(data, Mapping) and not any(
            isinstance(v, pd.Series) for v in data.values()
        )
        return cls(frame, len(frame), None if plain else getattr(frame, "index", None))

    def with_codes(self, missing_codes: Any, identifiers: Iterable[Any] = ()) -> "Source":
        """Take the keyword ``missing_codes``, and the keywords that name labels of the design."""
        coded = self._of(self.frame, self.index, self.positions)
        coded.codes = MissingCodes.of(missing_codes)
        names = (own if isinstance(own, list | tuple) else [own] for own in identifiers)
        coded.identifiers = tuple(name for own in names for name in own if isinstance(name, str))
        for name in coded.codes.by_column:
            if self.find(name) is None:
                raise self.absent(name, "in missing_codes")
        return coded

    def _of(self, frame: Any, index: pd.Index | None, positions: Ints | None) -> "Source":
        """Return other rows, or those of another frame, whose codes are the same."""
        other = Source(frame, self.length, index, positions)
        other.codes, other.identifiers = self.codes, self.identifiers
        return other

    @cached_property
    def _names(self) -> tuple[list[Any], list[Any]]:
        """The names of the frame's columns, and of the levels of its index."""
        levels = self.frame.index.names if isinstance(self.frame, pd.DataFrame) else []
        columns = self.frame.columns
        columns = columns.tolist() if isinstance(columns, pd.Index) else list(columns)
        return columns, [name for name in levels if name is not None and name not in columns]

    def __len__(self) -> int:
        return self.length if self.positions is None else len(self.positions)

    def _to_saved(self) -> dict[str, Any]:
        index = self.index
        if isinstance(index, pd.RangeIndex):
            index = range(index.start, index.stop, index.step)
        elif index is not None:
            index = index.to_numpy()
        codes = {"codes": self.codes, "identifiers": self.identifiers}
        return {"length": self.length, "positions": self.positions, "index": index} | codes

    def _from_saved(self, state: dict[str, Any]) -> None:
        index = state["index"]
        if isinstance(index, np.ndarray) and index.dtype == object:
            # From a list, pandas makes tuples a MultiIndex again, and timestamps dates.
            index = index.tolist()
        vars(self).update(state, frame=None, index=None if index is None else pd.Index(index))

    __getstate__, __setstate__ = _to_saved, _from_saved

    def __deepcopy__(self, memo: dict[int, Any]) -> "Source":
        return self

    def select(self, keep: Array) -> "Source":
        """Narrow to some of the rows in use, by a mask or by their places."""
        places = np.flatnonzero(keep) if keep.dtype == bool else keep
        positions = places if self.positions is None else self.positions[places]
        index = None if self.index is None else self.index[places]
        return self._of(self.frame, index, positions)

    def as_pandas(self) -> pd.DataFrame:
        """Return the whole frame in pandas, as a copy to which columns can be added."""
        if isinstance(self.frame, pd.DataFrame):
            return self.frame.copy(deep=False)
        return pd.DataFrame(
            {name: as_series(self.frame[name], name) for name in self.frame.columns}
        )

    def with_frame(self, data: Any, by_index: bool) -> "Source":
        """Look names up in another frame, whose rows are matched by index or by position."""
        other = Source.of(data)
        if other.length != self.length:
            raise DesignError(
                f"data has {other.length:,} rows, and the model was made from {self.length:,}. "
                "Pass the frame that the model was made from."
            )
        if by_index:
            return self._of(other.frame, self.index, self.positions)
        other = self._of(other.frame, other.index, None)
        return other if self.positions is None else other.select(self.positions)

    def find(self, name: Any) -> Any:
        """Return the frame's own spelling of a column name, or None."""
        if self.frame is None:
            return None
        columns, levels = self._names
        if name in levels:
            return name
        found = [c for c in columns if c == name]
        if not found and isinstance(name, str):
            wanted = unicodedata.normalize("NFKC", tidy(name))
            found = [c for c in columns if unicodedata.normalize("NFKC", tidy(str(c))) == wanted]
        if len(found) > 1:
            raise DesignError(f"The data have {len(found)} columns named {name!r}. Rename one.")
        return found[0] if found else None

    def labels(self, spec: Any, role: str, measured: bool = False) -> list[pd.Series]:
        """Fetch the columns of a label, which a list of names spreads over several."""
        names = isinstance(spec, list | tuple) and all(isinstance(name, str) for name in spec)
        if names and spec and (len(spec) != self.length or all(map(self.find, spec))):
            return [self.column(name, role, measured) for name in spec]
        return [self.column(spec, role, measured)]

    def absent(self, name: Any, role: str) -> DesignError:
        """Word the error for a name that is not a column."""
        if self.frame is None:
            return DesignError(
                f"{name!r} ({role}) cannot be looked up: there is no frame, because the model was "
                "made from arrays or loaded from a file. Pass the values, or the frame as data=."
            )
        return no_such_column(name, list(self.frame.columns), role)

    def column(self, spec: Any, role: str, measured: bool = False) -> pd.Series:
        """Fetch a column for the rows in use, from a name, a Series or an array.

        An outcome or a covariate is `measured`, and so takes a list of codes.
        """
        if isinstance(spec, str | int):
            key = self.find(spec)
            if key is None:
                raise self.absent(spec, role)
            in_index = key in self._names[1]
            column = self.frame.index.get_level_values(key).array if in_index else self.frame[key]
            name = str(spec)
            spec = pd.Series(column, self.frame.index) if in_index else column
        else:
            name = getattr(spec, "name", "")
        values = as_series(spec, role)
        labelled = isinstance(spec, pd.Series | pd.DataFrame) and self.index is not None
        if len(values) == self.length:
            picked = values if self.positions is None else values.iloc[self.positions]
            in_order = not labelled or picked.index.equals(self.index)
            values = picked if in_order else self._align(values, role)
        elif labelled:
            values = self._align(values, role)
        else:
            raise DesignError(f"{role} has {len(values):,} values for {self.length:,} rows.")
        plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        array = values.to_numpy() if plain else values.array
        if values.dtype == np.float64 and (zero := array == _SAS_ZERO).any():
            array = np.where(zero, 0.0, array)
        name = str(name) if name else role
        column = pd.Series(array, dtype=None if plain else values.dtype, name=name, copy=False)
        codes = self.codes.of_column(name, measured and name not in self.identifiers)
        return without_codes(column, codes) if codes else column

    def _align(self, values: pd.Series, role: str) -> pd.Series:
        if not values.index.is_unique:
            raise DesignError(
                f"{role} cannot be aligned with the data: its index differs and has duplicates. "
                "Pass a column name, or an array in the order of the rows."
            )
        wanted = self.row_index
        where = values.index.get_indexer(wanted)
        if (where < 0).any():
            raise DesignError(
                f"{role} is aligned by index, and lacks the rows {listing(wanted[where < 0])}. "
                "To match by position, pass an array."
            )
        return values.iloc[where]

    def subset(self, subset: Any) -> "Source":
        """Apply statsmodels' `subset`: a boolean mask, or labels of the index."""
        if subset is None:
            return self
        if callable(subset):
            subset = subset(self.frame)
        if isinstance(subset, str) or (
            not isinstance(subset, slice)
            and pd.api.types.infer_dtype(as_series(subset, "subset")) == "boolean"
        ):
            mask = self.column(subset, "subset")
            if pd.api.types.infer_dtype(mask) != "boolean":
                raise DesignError(f"subset={subset!r} must name a column of True and False.")
            keep = mask.astype("boolean").to_numpy(dtype=bool, na_value=False)
        else:
            keep = self._labelled(subset)
        if not keep.any():
            raise DesignError("subset leaves no rows.")
        return self.select(keep)

    def _labelled(self, labels: Any) -> Bools:
        try:
            chosen = pd.Series(np.arange(self.length), index=self.index).loc[labels].to_numpy()
        except KeyError as error:
            raise DesignError(f"subset holds labels that are not in the index: {error}") from None
        times = np.bincount(chosen, minlength=self.length)
        if times.max() > 1 or (not isinstance(labels, slice) and len(chosen) != len(labels)):
            raise DesignError(
                "subset is read as labels of the index, and some of them repeat. "
                "Pass a mask of True and False instead."
            )
        return times > 0

    def blank(self, candidates: Bools) -> Bools:
        """Tell which of the candidate rows are empty in every column of the frame."""
        blank = candidates.copy()
        if self.frame is None:
            return np.zeros_like(blank)
        for j, key in enumerate(self.frame.columns):
            rows = np.flatnonzero(blank)
            if not len(rows):
                break
            column = self.frame[key] if _is_polars(self.frame) else self.frame.iloc[:, j]
            cells = as_series(column, "data").iloc[self.select(blank).positions]
            blank[rows] = cells.isna().to_numpy() | (cells.astype(str).str.strip() == "").to_numpy()
        return blank

    @property
    def row_index(self) -> pd.Index:
        """The index labels of the rows in use, or their positions if there is no index."""
        if self.index is not None:
            return self.index
        return pd.RangeIndex(self.length) if self.positions is None else pd.Index(self.positions)

    def row_names(self, mask: Bools) -> pd.Index:
        """Return the index labels of some rows, for a message."""
        if _anonymous.get() and not isinstance(getattr(self.frame, "index", None), pd.RangeIndex):
            return pd.Index(["withheld"])
        return self.row_index[mask]
