"""Read dates and durations as days."""

import numpy as np
import pandas as pd

from pairclust._typing import Floats
from pairclust.exceptions import DesignError, listing

_YEAR_FIRST = r"\d{4}([-/])\d\d?\1\d\d?([ T]\d\d?:\d\d.*)?"
_OTHER_DATE = r"\d\d?([-/.])\d\d?\1\d{2,4}( .*)?|\d\d?[- ]?[A-Za-z]{3,9}[- ,]*\d{2,4}"
_OTHER_DATE += r"|[A-Za-z]{3,9}\.? \d\d?, \d{4}"


def _from_text(values: pd.Series) -> pd.Series | None:
    sample = values.iloc[:: max(1, len(values) // 2000)].dropna().astype(str).str.strip()
    sample = sample[sample != ""].astype(object)
    advice = f"Convert it with pandas.to_datetime, or write C({values.name}) for categories."
    if sample.str.fullmatch(_OTHER_DATE).mean() > 0.5:
        raise DesignError(
            f"{values.name!r} holds dates as text ({listing(sample.unique(), 2)}), in an order of "
            f"day and month that we do not guess. {advice}"
        )
    if not sample.str.fullmatch(_YEAR_FIRST).mean() > 0.5:
        return None
    text = values.astype("string").str.strip().str.replace("/", "-")
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    if (unread := dates.isna() & (text.fillna("") != "")).any():
        raise DesignError(
            f"{values.name!r} mostly holds dates, but not in {listing(text[unread].unique())}. "
            f"{advice}"
        )
    return dates


def try_days(values: pd.Series) -> Floats | None:
    """Return durations in days, and dates as days from the first; None for any other column."""
    kind = pd.api.types.infer_dtype(values)
    if kind == "period":
        values = pd.Series(pd.PeriodIndex(values).to_timestamp())
    elif values.dtype.kind == "m" or kind == "timedelta":
        return np.asarray(pd.to_timedelta(values.astype(object)) / pd.Timedelta(days=1), float)
    elif kind == "string":
        values = _from_text(values)
        if values is None:
            return None
    elif values.dtype.kind != "M" and kind not in ("date", "datetime"):
        return None
    dates = pd.to_datetime(values if kind == "datetime64" else values.astype(object), utc=True)
    return ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
