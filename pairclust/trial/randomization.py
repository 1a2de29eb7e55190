"""The one record of a trial's randomization, which subgroups, arms and tests all read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Array, Floats, Ints
from pairclust.estimators.randomization.restrictions import AllowedAssignments, Restriction


@tagged("Draw")
@dataclass(frozen=True)
class Draw:
    """How the clusters were assigned, where an `Assignment` tells.

    In `account`, ``{on}`` stands for the variables that were matched or balanced `on`, and
    ``{strata}`` for those that made the `strata`.
    """

    account: str
    on: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    restriction: Restriction | None = None

    def in_words(self, listed: Callable[[tuple[str, ...]], str]) -> str:
        """Give the account, with the variables `listed` as the reader should see them."""
        on, strata = (listed(names) if names else "" for names in (self.on, self.strata))
        return self.account.format(on=on, strata=strata)


@tagged("Randomization")
@dataclass(frozen=True)
class Randomization:
    """Every cluster that is known to have been randomized, sorted by set.

    Attributes
    ----------
    pair : ndarray
        Each cluster's set, as a place in `pair_labels`.
    arm : ndarray
        Its arm: 0 for the control, and -1 for an arm that the model leaves out.
    label : ndarray or None
        Its label, unless each arm of a pair is taken as one cluster.
    labelled_by : str
        The column of those labels.
    held : ndarray or None
        For one factor of a factorial trial, a number for each combination of the others.
    """

    pair: Ints
    arm: Ints
    label: Array | None
    pair_labels: Array
    labelled_by: str = ""
    draw: Draw | None = None
    held: Ints | None = None

    def __len__(self) -> int:
        return len(self.pair)

    @property
    def restriction(self) -> Restriction | None:
        """What restricted the draw, if anything is known to have."""
        return None if self.draw is None else self.draw.restriction

    @cached_property
    def chances(self) -> Floats | None:
        """Where the allowed assignments are listed, each cluster's chance of each arm."""
        if not isinstance(self.restriction, AllowedAssignments):
            return None
        allowed = self.restriction.numbered(self.arm)
        return np.column_stack([(allowed == arm).mean(axis=0) for arm in range(self.arm.max() + 1)])

    def has_clusters_of(self, other: "Randomization") -> bool:
        """Tell whether two records list the same labels in the same sets and order."""
        if self.label is None or other.label is None:
            return False
        return (
            np.array_equal(self.pair, other.pair)
            and self.label.tolist() == other.label.tolist()
            and self.pair_labels.tolist() == other.pair_labels.tolist()
        )


@dataclass(frozen=True)
class DrawnClusters:
    """What an `Assignment` tells a model.

    Attributes
    ----------
    record : Randomization
        Its arms are places in `arms`, as is the `control`, if that is evident.
    sets : str or None
        The name of the matched sets or strata; None for a draw without any.
    unassigned : ndarray
        The labels of clusters that were listed, and left out of the draw.
    """

    record: Randomization
    sets: str | None
    stratified: bool
    treatment: str
    arms: tuple[Any, ...]
    control: int | None
    unassigned: Array

    @property
    def draw(self) -> Draw:
        """How they were drawn."""
        return self.record.draw or Draw("")
