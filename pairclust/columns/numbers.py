"""Read a column as numbers, or say why it cannot be."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Floats
from pairclust.columns.source import Source, tidy
from pairclust.exceptions import DesignError, listing

_YES_NO = {"yes": 1.0, "no": 0.0, "true": 1.0, "false": 0.0, "y": 1.0, "n": 0.0}
_YES_NO |= {"checked": 1.0, "unchecked": 0.0}
# A number as a person or a spreadsheet writes it: 12,5 or 1 234 or $3.50 or 40% or (7).
_NUMBER_LIKE = re.compile(
    r"[('\"=]*[-+\u2212\u2013]?[$€£¥]?\s?-?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s?[%$€£]?[)\"-]?"
)


def is_numeric(values: pd.Series) -> bool:
    """Tell whether the dtype itself holds real numbers or booleans."""
    return bool(pd.api.types.is_numeric_dtype(values.dtype)) and values.dtype.kind != "c"


def is_text(values: pd.Series) -> bool:
    """Tell whether a column holds text, also as some of its categories."""
    held = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    return pd.api.types.infer_dtype(held) in ("string", "mixed", "mixed-integer")


def _finite(numbers: Floats, name: str) -> Floats:
    """Refuse infinite values."""
    infinite = np.isinf(numbers)
    if infinite.any():
        raise DesignError(
            f"{name!r} is infinite in {infinite.sum():,} of its rows. Correct the values, or mark "
            "them as missing; the log of zero is a common cause."
        )
    return numbers


def _parse(text: list[str]) -> Floats:
    # float() rounds correctly, which pandas.to_numeric does not promise.
    def parse(cell: str) -> float:
        try:
            return np.nan if "_" in cell else float(cell.replace("\u2212", "-"))
        except ValueError:
            return np.nan

    return np.array([parse(cell) for cell in text], dtype=float)


def try_numbers(values: pd.Series, remedy: str = "", yes_no: bool = False) -> Floats | None:
    """Read numbers, also from text; return None for a column of plain words.

    Text that mostly reads as numbers is neither, and is refused.
    """
    name = str(values.name)
    if is_numeric(values):
        if isinstance(values.dtype, np.dtype):
            return _finite(np.array(values.to_numpy(), dtype=float), name)
        return _finite(values.to_numpy(dtype=float, na_value=np.nan, copy=True), name)
    if values.dtype.kind in "Mmc":
        raise DesignError(f"{name!r} has dtype {values.dtype}. Convert it to plain numbers.")
    try:
        codes, levels = pd.factorize(values)
    except TypeError:
        raise DesignError(f"{name!r} holds lists or other values that are not numbers.") from None
    text = [tidy(v.decode() if isinstance(v, bytes) else str(v)) for v in levels.tolist()]
    parsed = _parse(text)
    filled = np.array([cell != "" for cell in text], dtype=bool)
    unread = np.flatnonzero(np.isnan(parsed) & filled)
    if yes_no and all(text[i].casefold() in _YES_NO for i in unread):
        parsed[unread] = [_YES_NO[text[i].casefold()] for i in unread]
        if len(unread) == 0 or np.isin(parsed[filled], (0, 1)).all():
            unread = unread[:0]
    if len(unread) == 0:
        return _finite(np.append(parsed, np.nan)[codes], name)

    like = filled.copy()
    like[unread] = [_NUMBER_LIKE.fullmatch(text[i]) is not None for i in unread]
    rows = np.bincount(codes + 1, minlength=len(text) + 1)[1:]
    if 2 * like.sum() <= filled.sum() and 2 * rows[like].sum() <= rows[filled].sum():
        return None
    odd = [text[i] for i in unread]
    if any(re.fullmatch(r"-?[\d. ]*,\d+", cell) for cell in odd[:100]):
        advice = "For decimal commas read the file with decimal=',', or else with thousands=','."
    else:
        advice = "Correct them, or mark them as missing (na_values= when reading the file)."
    raise DesignError(
        f"{name!r} is text that mostly reads as numbers, but not in {listing(odd)}. "
        f"{advice}{remedy}"
    )


def read_numbers(values: pd.Series, role: str, yes_no: bool = False) -> Floats:
    """Read a column that must be numbers; NaN marks a missing one."""
    numbers = try_numbers(values, yes_no=yes_no)
    if numbers is None:
        found = values.dropna().unique()[:200].tolist()
        others = [answer for answer in found if tidy(str(answer)).casefold() not in _YES_NO]
        how = f' For an indicator, write I({values.name} == "{found[0]}").' if yes_no else ""
        if yes_no and 0 < len(others) < len(found):
            how = (
                f" Say what {listing(others)} means: to mark it as missing, use "
                f"data[{values.name!r}].mask(data[{values.name!r}].isin({others[:5]!r}))."
            )
        wanted = "numbers, booleans or yes/no" if yes_no else "numbers"
        raise DesignError(
            f"The {role} {values.name!r} must be {wanted}; it holds {listing(found)}.{how}"
        )
    return numbers


def read_measured(source: Source, spec: Any, role: str) -> tuple[Floats, str]:
    """Read a column of outcomes, with its name. Codes that were named are gaps, and others stop."""
    column = source.column(spec, role, measured=True)
    values = read_numbers(column, "outcome", yes_no=True)
    source.codes.check(str(column.name), values)
    return values, str(column.name)


def read_amounts(source: Source, spec: Any, role: str) -> tuple[Floats | None, str | None]:
    """Read an optional column that cannot be negative, with its name."""
    if spec is None:
        return None, None
    column = source.column(spec, role)
    values = read_numbers(column, role)
    if (values < 0).any():
        raise DesignError(
            f"{column.name!r} ({role}) is negative in rows {listing(source.row_names(values < 0))}"
            f": {listing(values[values < 0])}. Correct the values, or mark them as missing."
        )
    return values, str(column.name)
