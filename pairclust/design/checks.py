"""Checks of the arguments that several planning functions take."""

from typing import Any

from pairclust._options import check_alpha, check_number
from pairclust.exceptions import DesignError
from pairclust.trial import Trial


def check_power(power: Any, alpha: float) -> float:
    """Refuse a power outside (0, 1), or one that a test has without any effect."""
    goal = check_number("power", power, 0, 1)
    if goal <= check_alpha(alpha):
        raise DesignError(
            f"power={goal:g} is no more than alpha, and a test has that much power with no effect."
        )
    return goal


def trial_of(results: Any, caller: str) -> Trial:
    """Return the trial behind a fitted result, and refuse whatever else a user passes."""
    # A contrast, such as a term of a factorial trial, is of the trial of its source.
    while hasattr(results, "_source"):
        results = results._source
    trial = getattr(getattr(results, "model", None), "trial", None)
    if trial is None:
        raise TypeError(f"{caller} takes a result that was fitted to a trial's data.")
    return trial
