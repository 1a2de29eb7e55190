"""Write numbers for a paper."""

import math
import statistics
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pairclust._options import check_count
from pairclust.exceptions import listing
from pairclust.records import Effect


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
    if value < 0.001:
        return "<0.001"
    return fixed(value, 3 if value < 0.1 else 2)


def apart_from(value: float, places: int, *marks: float) -> str:
    """Write a number with more decimals where it would else be rounded onto one of the `marks`."""
    for mark in marks:
        while 1e-12 < abs(value - mark) <= 0.5 * 10**-places:
            places += 1
    return fixed(value, places)


def percent(share: float, places: int = 1) -> str:
    """Write a share as a percentage, which is 0 or 100 only if the share is."""
    if 1e-12 < share < 10 ** -(places + 2):
        places = decimals(100 * share)
    return f"{apart_from(100 * share, places, 0, 100)}%"


def interval(effect: Effect, places: int) -> str:
    """Write an estimate or its bounds with limits, each of which shows its side of no effect."""
    if not effect.estimable:
        return "not estimable"
    estimate, lower, upper = effect.figures
    centre = fixed(estimate, places)
    if effect.bounds is not None:
        centre = span(effect, effect.scale.inverse(np.array(effect.bounds)), places)
    if math.isnan(lower):
        return (
            f"{centre} (no interval)"
            if effect.se == 0 or effect.estimated_by("quantile")
            else centre
        )
    return f"{centre} ({span(effect, (lower, upper), places)})"


def span(effect: Effect, ends: Iterable[float], places: int) -> str:
    """Write the two ends of an interval."""
    texts = (apart_from(end, places, effect.scale.null, 0) for end in ends)
    return " to ".join(texts).replace("inf", "∞")


def for_each(value: Any, names: list[Any], what: str) -> dict[Any, Any]:
    """Take one value for all names or a dict of some, refusing a key that is not among them."""
    given = dict(value) if isinstance(value, Mapping) else dict.fromkeys(names, value)
    if stray := [key for key in given if key not in names]:
        raise ValueError(f"{what} names {listing(stray)}, which the table does not have.")
    if what == "digits":
        given = {k: v if v is None else check_count("digits", v, 0) for k, v in given.items()}
    return {name: given.get(name) for name in names}


def number(value: float, spread: float | None = None) -> str:
    """Write a number to the digits that its `spread`, a standard error, makes worth reading."""
    if not math.isfinite(value):
        return str(float(value))
    size = spread if spread and math.isfinite(spread) else abs(value) or 1.0
    decimals = max(0, 4 - math.floor(math.log10(size) + 1e-9))
    text = f"{value:.{decimals}f}"
    if len(text.lstrip("-")) > 10:
        return f"{value:.4e}"
    # Only rounding error loses its sign.
    return text.lstrip("-") if abs(value) < 1e-9 * size else text


def degrees(df: float) -> str:
    """Write degrees of freedom, with decimals only where they are fractional."""
    return f"{df:.0f}" if abs(df - round(df)) < 1e-6 else f"{df:.2f}"


def places_for(effects: list[Effect], given: int | None = None) -> int:
    """Return the decimals that some effects share: those that their typical interval deserves."""
    if given is not None:
        # The user's decimals suit the outcome's unit, and could round a slope to nothing.
        return max(given, places_for(effects) - 1) if effects[0].slope_on else given
    limits = [effect.figures[1:] for effect in effects]
    halves = [(upper - lower) / 2 for lower, upper in limits if 0 < upper - lower < math.inf]
    halves = halves or [2 * effect.se for effect in effects if effect.tested_stage and effect.se]
    places = decimals(statistics.median(halves)) if halves else 2
    if effects[0].scale.is_ratio:
        return max(2, places - 1)
    # Percentage points have a decimal, as the percentages beside them do.
    return max(1, places) if effects[0].per == 100 else places


def places_apart(pairs: list[tuple[float, float]], figures: int, least: int) -> int:
    """Return decimals that give each level some significant figures, and tell the arms apart."""
    sizes = [abs(level) for pair in pairs for level in pair if abs(level) > 1e-10]
    places = max(least, decimals(min(sizes), figures)) if sizes else least
    differing = [(a, b) for a, b in pairs if abs(a - b) > 0.01 * max(abs(a), abs(b))]
    return places + any(fixed(a, places) == fixed(b, places) for a, b in differing)
