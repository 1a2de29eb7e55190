"""Tie times that differ only by rounding, as R's survival package does."""

import numpy as np

from pairclust._typing import Floats

# R's tolerance, as a share of the mean time.
_DOUBLE = np.finfo(np.float64).eps ** 0.5
_SINGLE = float(np.finfo(np.float32).eps)


def _is_single(times: Floats) -> bool:
    """Tell whether fractions were once held in single precision, as Stata's float is."""
    with np.errstate(over="ignore"):
        return bool((times % 1).any() and (times.astype(np.float32) == times).all())


def _tolerance(columns: list[Floats], distinct: Floats) -> float:
    """Return the largest difference between two times that is only rounding."""
    if not any(map(_is_single, columns)):
        # Whole numbers are exact, however large.
        return min(float(_DOUBLE * np.abs(distinct).mean()), 0.5)
    # A difference of two ages has their larger error. That is allowed for where the times fall
    # into groups that lie well apart.
    step = _SINGLE * float(np.abs(distinct).max())
    gaps = np.diff(distinct)
    grouped = not ((gaps > 128 * step) & (gaps < 512 * step)).any()
    return 128 * step if grouped else 2 * step


def tied(*columns: Floats) -> list[Floats]:
    """Give one value to times, in any of the columns, that differ only by rounding."""
    known = [column[~np.isnan(column)] for column in columns]
    distinct = np.unique(np.concatenate([[0.0], *known]))
    tolerance = _tolerance(known, distinct)
    starts = np.append(True, np.diff(distinct) > tolerance)
    if starts.all():
        return list(columns)
    group = np.cumsum(starts) - 1
    least, greatest = distinct[starts], distinct[np.append(starts[1:], True)]
    common = np.where((least <= 0) & (greatest >= 0), 0, least)
    # A long chain of close times is a continuum, and no tie.
    values = np.where((greatest - least <= 2 * tolerance)[group], common[group], distinct)
    return [np.append(values, np.nan)[np.searchsorted(distinct, column)] for column in columns]


def matched(wanted: Floats, times: Floats) -> Floats:
    """Replace each wanted time by the one of `times` from which it differs only by rounding."""
    distinct = np.unique(times)
    after = np.minimum(np.searchsorted(distinct, wanted), len(distinct) - 1)
    below, above = distinct[np.maximum(after - 1, 0)], distinct[after]
    nearest = np.where(np.abs(above - wanted) < np.abs(wanted - below), above, below)
    # Times in single precision may have been written to a text file, or the wanted one may be so.
    tolerance = np.maximum(
        _tolerance([distinct], distinct), np.minimum(2 * _SINGLE * np.abs(wanted), 0.5)
    )
    return np.where(np.abs(nearest - wanted) <= tolerance, nearest, wanted)
