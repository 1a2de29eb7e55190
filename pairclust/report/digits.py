"""Write numbers for a paper."""

import math
from collections.abc import Mapping
from typing import Any

from pairclust._options import check_count
from pairclust.exceptions import listing


def decimals(spread: float, figures: int = 2) -> int:
    """Return the decimals that show a spread to so many significant figures."""
    if not (math.isfinite(spread) and spread > 0):
        return 2
    return min(10, max(0, figures - 1 - math.floor(math.log10(spread))))


def fixed(value: float, places: int) -> str:
    """Write a number with some decimals; nothing for NaN."""
    text = "" if math.isnan(value) else f"{value:,.{places}f}"
    return text.lstrip("-") if set(text) <= set("-0.") else text


def p_value(value: float) -> str:
    """Write a p-value."""
    return "<0.001" if value < 0.001 else fixed(value, 3 if value < 0.1 else 2)


def interval(estimate: float, lower: float, upper: float, places: int) -> str:
    """Write an estimate with its limits."""
    limits = f" ({fixed(lower, places)} to {fixed(upper, places)})" * (not math.isnan(lower))
    return fixed(estimate, places) + limits


def for_each(value: Any, names: list[Any], what: str) -> dict[Any, Any]:
    """Take one value for all names or a dict of some, refusing a key that is not among them."""
    given = dict(value) if isinstance(value, Mapping) else dict.fromkeys(names, value)
    if stray := [key for key in given if key not in names]:
        raise ValueError(f"{what} names {listing(stray)}, which the table does not have.")
    if what == "digits":
        given = {k: v if v is None else check_count("digits", v, 0) for k, v in given.items()}
    return {name: given.get(name) for name in names}
