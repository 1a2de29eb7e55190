"""The assignments of a trial of several arms: every order of the arm labels within each set."""

import math
from itertools import combinations
from typing import Literal

import numpy as np

from pairclust._typing import Floats, Ints

Rule = Literal["size", "harmonic", "equal", "inverse"]

_MOST_LISTED = 5040


def n_orders(labels: Ints) -> int:
    """Count the distinct orders of a set's labels."""
    return math.factorial(len(labels)) // math.prod(map(math.factorial, np.bincount(labels)))


def orders(labels: Ints, rng: np.random.Generator | None) -> Ints:
    """List the orders of a set's labels, the observed one first.

    With an `rng`, too many are replaced by a sample. The observed order is then one of a bag of
    equally likely ones, so a test that draws from the bag is still exact.
    """
    if rng is not None and n_orders(labels) > _MOST_LISTED:
        return np.vstack([labels, rng.permuted(np.tile(labels, (_MOST_LISTED - 1, 1)), axis=1)])
    listed = np.full((1, len(labels)), -1)
    for label, n in zip(*np.unique(labels, return_counts=True), strict=True):
        free = np.nonzero(listed < 0)[1].reshape(len(listed), -1)
        places = free[:, list(combinations(range(free.shape[1]), n))]
        listed = np.repeat(listed, places.shape[1], axis=0)
        np.put_along_axis(listed, places.reshape(-1, n), label, axis=1)
    return listed[np.argsort((listed != labels).any(axis=1), kind="stable")]


def set_terms(listed: Ints, arm: int, values: Floats, weight: Floats, rule: Rule) -> Floats:
    """Return one set's weighted difference of an arm and the control, under each order."""
    (u1, total1), (u0, total0) = (
        ((listed == a) @ weight, (listed == a) @ (weight * values)) for a in (arm, 0)
    )
    if rule == "inverse":
        n1, n0 = (np.count_nonzero(listed[0] == a) for a in (arm, 0))
        if not (n1 and n0):
            return np.zeros(len(listed))
        return (n1 + n0) * (total1 / n1 - total0 / n0)
    both = (u1 > 0) & (u0 > 0)
    u1, u0 = np.where(both, u1, 1), np.where(both, u0, 1)
    size = {"size": u1 + u0, "harmonic": u1 * u0 / (u1 + u0), "equal": 1.0}[rule]
    return both * size * (total1 / u1 - total0 / u0)
