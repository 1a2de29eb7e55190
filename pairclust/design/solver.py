"""Solve a power for one unknown, or say why no value will do."""

import math
from collections.abc import Callable

from scipy import optimize

from pairclust.exceptions import DesignError, warn


def solve_for(
    power_at: Callable[[float], float], goal: float, name: str, start: float, end: float
) -> float:
    """Find where a power that is monotone between two ends meets the goal."""
    first, last = power_at(start), power_at(end)
    if min(first, last) > goal:
        if name not in ("n_pairs", "cluster_size"):
            raise DesignError(
                f"The power exceeds {goal:g} for every {name} from {start:g} to {end:g} (it is at "
                f"least {min(first, last):.4f}), so there is no {name} to solve for."
            )
        warn(f"The power is already {first:.4f} with {name}={start:g}, the smallest possible.")
        return start
    if max(first, last) < goal:
        remedy = "Add pairs, or plan for a larger effect."
        if name == "n_pairs":
            remedy = "The effect is zero, tiny, or on the other side of a one-sided test."
        elif name == "effect_size":
            remedy = "Add pairs. With few pairs or unequal sizes, even a huge effect can be missed."
        raise DesignError(
            f"No {name} gives a power of {goal:g}: the most is {max(first, last):.4f}, at "
            f"{name}={end if last > first else start:g}. {remedy}"
        )
    # On a log-like scale, so that the search is as precise near the start as far from it.
    span = end - start
    bend = 35.0

    def value(u: float) -> float:
        return end if u >= 1 else start + span * math.expm1(bend * u) / math.expm1(bend)

    return value(optimize.brentq(lambda u: power_at(value(u)) - goal, 0, 1, xtol=1e-13))
