"""Numbers that stand for a gap: those that the user has named, and those that look like it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.exceptions import DesignError, counted, listing

# What surveys write for "refused" or "not known".
_POSITIVE = {int(d * n) for d in "789" for n in range(1, 7)}
_POSITIVE |= {96, 97, 98, 996, 997, 998, 9997, 9998}
USUAL_CODES = frozenset({-1, *_POSITIVE, *(-code for code in _POSITIVE)})
# So many rows of one value, far from the rest, are no chance outlier.
_REPEATED = 3


@dataclass(frozen=True)
class Rest:
    """A column's `n` numbers that could be no code: their range, and whether all are 0 or 1."""

    n: int
    low: float
    high: float
    binary: bool


def candidates(low: float, high: float) -> list[int]:
    """List the usual codes to look for in a column of this range; none unless it ends in one."""
    if low not in USUAL_CODES and high not in USUAL_CODES:
        return []
    # Small numbers are ordinary, unless they end the column.
    return sorted(c for c in USUAL_CODES if c in (low, high) or c > 9 or c < -1)


def _looks_like_a_code(code: int, n: int, rest: Rest) -> bool:
    spread, gap = rest.high - rest.low, max(rest.low - code, code - rest.high)
    if rest.binary:
        return True
    if code == -1:
        return n >= _REPEATED and rest.low >= 0 and (rest.low >= 1 or rest.high >= 50)
    if code < 0 <= rest.low:
        # Among a few scores, one that is just below zero is no surprise.
        return code <= -9 or n > 1 or rest.n >= 100 or gap >= spread
    if 0 < code < rest.low:
        return False
    if n >= _REPEATED and (abs(code) > 10 or (code == 9 and rest.low >= 0)) and gap >= spread:
        return True
    return abs(code) > 10 and gap > 3 * spread


def _numbers(given: Any) -> tuple[float, ...]:
    codes = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(isinstance(code, Real) and not isinstance(code, bool) for code in codes):
        raise TypeError(
            "missing_codes takes a list of numbers, such as [-99], or such a list for each column, "
            f"as in {{'age': [999]}}; got {given!r}."
        )
    return tuple(int(code) if float(code).is_integer() else float(code) for code in codes)


@tagged("MissingCodes")
@dataclass(frozen=True)
class MissingCodes:
    """The keyword ``missing_codes``: a list for all that is `measured`, or one `by_column`."""

    measured: tuple[float, ...] | None = None
    by_column: dict[str, tuple[float, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any) -> "MissingCodes":
        """Read the keyword."""
        if isinstance(given, Mapping):
            return cls(None, {name: _numbers(own) for name, own in given.items()})
        return cls(None if given is None else _numbers(given))

    def of_column(self, name: Any, measured: bool) -> tuple[float, ...]:
        """Return a column's codes. Labels and weights are not `measured`, and take no list."""
        return self.by_column.get(name, (self.measured or ()) if measured else ())

    def settles(self, name: str) -> bool:
        """Tell whether the user has said that a column's other numbers are all real."""
        return self.measured == () or name in self.by_column

    def refuse(self, name: str, found: dict[int, int], rest: Rest) -> None:
        """Refuse any that look like codes among the numbers `found`, each with its rows."""
        if self.settles(name) or rest.n < 10 or rest.high == rest.low:
            return
        far = [code for code, n in found.items() if _looks_like_a_code(code, n, rest)]
        if not far:
            return
        named = list(self.measured or ())
        others = {column: list(own) for column, own in self.by_column.items()}
        as_gaps = others | {name: far} if others else [*named, *far]
        raise DesignError(
            f"{name!r} holds {listing(far)} in {counted(sum(map(found.__getitem__, far)), 'row')}, "
            f"and otherwise lies between {rest.low:g} and {rest.high:g}. If that is a code for a "
            f"missing value, pass missing_codes={as_gaps!r}. If it is a real number, pass "
            f"missing_codes={others | {name: named}!r}."
        )

    def check(self, name: str, numbers: Floats) -> None:
        """Refuse a number such as -99 or 999 that lies far from all the others of a column."""
        looked_for = candidates(np.fmin.reduce(numbers), np.fmax.reduce(numbers))
        if not looked_for or self.settles(name):
            return
        coded = np.isin(numbers, looked_for)
        rest = numbers[~coded & ~np.isnan(numbers)]
        if len(rest):
            codes, rows = np.unique(numbers[coded].astype(int), return_counts=True)
            binary = bool(np.isin(rest, (0, 1)).all())
            found = dict(zip(codes.tolist(), rows.tolist(), strict=True))
            self.refuse(name, found, Rest(len(rest), rest.min(), rest.max(), binary))


def without_codes(column: pd.Series, codes: tuple[float, ...]) -> pd.Series:
    """Make gaps of the codes in a column, also where it holds them as text or as categories."""
    if column.dtype.kind in "bMm":
        return column
    if column.dtype.kind in "iuf":
        return column.mask(column.isin(codes))
    distinct = pd.Series(list(column.dropna().unique()), dtype=object)
    found = distinct[pd.to_numeric(distinct.astype(str), errors="coerce").isin(codes)].tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(found)
    return column.mask(column.isin(found))
