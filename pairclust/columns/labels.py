"""Turn a column of labels into integer codes, whatever its dtype."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._typing import Array, Ints
from pairclust.columns.source import Source, tidy
from pairclust.exceptions import DesignError, listing, readable

# What astype(str), Stata and spreadsheets leave where an identifier is missing.
_NO_ID = frozenset({"nan", "NaN", "None", "<NA>", "NaT", "NA", "N/A", "n/a", "#N/A", "NULL", "."})
_DIGITS = re.compile(r"\d+")
_NUMERAL = re.compile(r"([-+]?[0-9]+)(\.0*)?")
_RANGE_WORDS = r"\b(under|below|less|up|to|over|above|more|than|and|or|older)\b|[\W\d_]"


class TooManyLevelsError(DesignError):
    """A column has more distinct values than its role allows."""


@dataclass(frozen=True)
class Labels:
    """A column as codes into its distinct `levels`; -1 marks a missing label."""

    name: str
    codes: Ints
    levels: Array

    def recode(self, mapping: Ints, levels: Array) -> "Labels":
        """Send level i to `mapping[i]`, which may be -1."""
        if np.array_equal(mapping, np.arange(len(mapping))):
            return Labels(self.name, self.codes, levels)
        return Labels(self.name, np.append(mapping, -1)[self.codes], levels)

    def counts(self) -> Ints:
        """Count the rows of each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def used(self) -> "Labels":
        """Drop the levels that no row has."""
        present = np.zeros(len(self.levels) + 1, dtype=bool)
        # A sample of the rows usually shows that every level is there.
        present[self.codes[:: 1 + len(self.codes) // (20 * len(present))]] = True
        if not present[:-1].all():
            present[self.codes] = True
        present = present[:-1]
        return self.recode(np.where(present, np.cumsum(present) - 1, -1), self.levels[present])


def fold(label: Any) -> str:
    """Return the key shared by spellings that differ only in case or spacing."""
    return " ".join(str(label).casefold().split()).removesuffix(".0")


def arm_key(label: Any) -> str:
    """Return the key shared by all spellings of an arm, among them True and 1."""
    key = fold(label)
    return {"true": "1", "false": "0"}.get(key, key)


def fold_loosely(label: Any) -> str:
    """Return a key that also ignores the width of characters, and full stops outside numbers."""
    text = unicodedata.normalize("NFKC", str(label)).replace("\u3002", ".")
    return fold(re.sub(r"\.(?!\d)", "", text)) or text


def twins(levels: Array, key: Callable[[Any], str] = fold) -> list[list[int]]:
    """Group the positions of text labels that have one `key`."""
    if levels.dtype != object or len({key(level) for level in levels}) == len(levels):
        return []
    groups = defaultdict(list)
    for position, level in enumerate(levels):
        groups[key(level)].append(position)
    return [group for group in groups.values() if len(group) > 1]


def natural_order(levels: Array) -> Ints:
    """Sort so that "2" comes before "10", as it does when the labels are numbers."""
    if levels.dtype != object:
        return np.argsort(levels, kind="stable")
    text = levels.astype(str)
    try:
        return np.lexsort((text, text.astype(float)))
    except ValueError:
        padded = np.array([_DIGITS.sub(lambda m: m[0].zfill(20), t) for t in text.tolist()])
        return np.lexsort((text, padded))


def reading_order(labels: list[Any]) -> list[int]:
    """Sort labels as a reader would: "<40" before "40-59" before "60+", and "9" before "10"."""

    def key(place: int) -> list[tuple[int, float, str]]:
        text = str(labels[place]).casefold()
        below = re.search(r"[<≤]|under|below|less|up to", text) is not None
        # "Under 40" comes just before "40 to 59".
        nudge = 1e-9 if below else 0
        found = re.findall(r"(?<![\d\w])-\d+\.?\d*|\d+\.?\d*", text)
        numbers = [(0, float(n) - nudge, "") for n in found]
        words = re.sub(_RANGE_WORDS, "", text)
        return [(0, 0, words), *numbers]

    return sorted(range(len(labels)), key=key)


def _factorize(values: pd.Series, identifier: bool) -> Labels:
    name = str(values.name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.array.codes.astype(np.intp)
        return Labels(name, codes, np.asarray(values.cat.categories)).used()
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values):
        # Identifiers in a narrow range are their own codes: no hash table needed.
        array = values.to_numpy()
        low, high = int(array.min()), int(array.max())
        if high - low < len(array):
            levels = np.arange(high - low + 1) + low
            if high - low < 2 and not identifier:
                return Labels(name, (array > low).view(np.int8), levels)
            return Labels(name, np.subtract(array, low, dtype=np.intp), levels).used()
    try:
        codes, levels = pd.factorize(values)
    except TypeError:
        raise DesignError(f"{name!r} holds lists or other values that are not labels.") from None
    return Labels(name, codes, np.asarray(levels))


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return tidy(value) or None
    if isinstance(value, datetime | np.datetime64):
        return readable(value)
    if isinstance(value, np.generic):
        value = value.item()
    return int(value) if isinstance(value, float) and value.is_integer() else value


def as_text(label: Any) -> str:
    """Write a label so that 3, 3.0 and " 3" are the same."""
    return str(_plain(label))


def _clean(levels: Array, name: str, identifier: bool) -> Array:
    """Give each distinct value its one spelling; None where it stands for nothing."""
    if levels.dtype.kind in "OUS":
        cleaned = [_plain(level) for level in levels.tolist()]
        if all(isinstance(v, Real) for v in cleaned if v is not None):
            return np.array(cleaned, dtype=object if None in cleaned else None)
        nothing = _NO_ID if identifier else ()
        return np.array(
            [None if v is None or str(v) in nothing else str(v) for v in cleaned], dtype=object
        )
    if levels.dtype.kind in "Mm" and not identifier:
        return np.array([readable(level) for level in levels], dtype=object)
    if levels.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(levels.dtype).nmant + 1)
        if identifier and (np.isfinite(levels) & (np.abs(levels) > exact)).any():
            raise DesignError(
                f"The labels of {name!r} are too long for its dtype, {levels.dtype}, so some may "
                f"have merged. Read the file with dtype={{{name!r}: str}}."
            )
        if np.isinf(levels).any():
            raise DesignError(f"{name!r} holds infinite values. Correct them or mark them missing.")
        if (levels == np.floor(levels)).all() and (np.abs(levels) < 2.0**62).all():
            return levels.astype(np.int64)
    return levels


def _check_numerals(levels: Array, name: str) -> None:
    """Refuse labels such as 7 and "007", which may be one label or two."""

    def key(label: Any) -> str:
        found = _NUMERAL.fullmatch(str(label))
        return str(int(found[1])) if found else str(label)

    if groups := twins(levels, key):
        raise DesignError(
            f"The labels {listing(levels[groups[0]])} of {name!r} are one number, written in "
            f"several ways. If they are one label, use pd.to_numeric(data[{name!r}]). If not, use "
            f"'no. ' + data[{name!r}].astype(str)."
        )


def read_labels(
    values: pd.Series, role: Literal["identifier", "category"], limit: int | None = None
) -> Labels:
    """Code a column of labels.

    Identifiers sort naturally, so that their dtype cannot change a result. Categories sort as
    patsy sorts them, in their declared order if they have one. A column with far more than
    `limit` distinct values is refused before any work is spent on them.
    """
    raw = _factorize(values, role == "identifier")
    if limit is not None and len(raw.levels) > 20 * limit:
        raise TooManyLevelsError(
            f"{raw.name!r} has {len(raw.levels):,} distinct values ({listing(raw.levels, 3)})"
        )
    if raw.levels.dtype == np.int64 and (raw.levels[1:] > raw.levels[:-1]).all():
        return raw
    merged, distinct = pd.factorize(_clean(raw.levels, raw.name, role == "identifier"))
    levels = np.asarray(distinct)
    if levels.dtype == object and len(levels) and not isinstance(levels[0], str):
        levels = np.array(levels.tolist())
    _check_numerals(levels, raw.name)
    if role == "identifier":
        order = natural_order(levels)
    elif isinstance(values.dtype, pd.CategoricalDtype):
        order = np.arange(len(levels))
    elif raw.levels.dtype.kind == "m":
        order = np.argsort(raw.levels)
    else:
        order = np.argsort(levels, kind="stable")
    rank = np.append(np.argsort(order), -1)
    return raw.recode(rank[merged], levels[order])


def crossed(columns: list[Labels]) -> Labels:
    """Make one label of several, for each combination that occurs."""
    first, *others = columns
    for other in others:
        known = (first.codes >= 0) & (other.codes >= 0)
        keys = first.codes.astype(np.int64) * len(other.levels) + other.codes
        codes = np.full(len(keys), -1)
        codes[known], distinct = pd.factorize(keys[known], sort=True)
        both = zip(*np.divmod(distinct, len(other.levels)), strict=True)
        names = [f"{readable(first.levels[i])}, {readable(other.levels[j])}" for i, j in both]
        if len(set(names)) < len(names):
            raise DesignError(f"The commas in {first.name!r} make two labels read alike.")
        first = Labels(f"{first.name}, {other.name}", codes, np.array(names, dtype=object))
    return first


def identifiers(source: Source, spec: Any, role: str) -> Labels:
    """Read a column of pair or cluster labels."""
    labels = crossed([read_labels(c, "identifier") for c in source.labels(spec, role)])
    if not len(labels.levels):
        raise DesignError(f"{labels.name!r} ({role}) is missing in every row.")
    return labels


def arm_text(label: Any) -> str:
    """Write an arm's label so that all its spellings in data and calls are one text."""
    return as_text(arm_key(label))
