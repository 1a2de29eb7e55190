"""Place rows in their clusters and arms, with no outcome, and drop no pair."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.columns.numbers import read_amounts
from pairclust.columns.source import Source
from pairclust.exceptions import counted, warn
from pairclust.trial.reading.dummies import arms_in
from pairclust.trial.reading.layout import assign, cells_in, renumber
from pairclust.trial.roster import Roster


@dataclass(frozen=True)
class AssignedRows:
    """The rows that have a place, each with its cluster; `labels` names the arms, control first."""

    source: Source
    roster: Roster
    cluster: Ints
    weight: Floats | None
    treatment: str
    labels: list[Any]


def read_assigned(
    source: Source,
    treatment: Any,
    pairs: Any,
    clusters: Any,
    control: Any,
    weights: Any,
    one_armed: bool = False,
    strata: Any = None,
) -> AssignedRows:
    """Check the design, and leave out the rows that it cannot place. Sets may be `one_armed`."""
    cells = cells_in(source, pairs, clusters, strata)
    arms = arms_in(source, treatment, control, find_control=True)
    roster, cluster, _ = assign(cells, arms, lambda labels: np.full(len(labels), one_armed))
    weight, _ = read_amounts(source, weights, "weights")
    keep = cluster >= 0
    if weight is not None:
        keep &= weight > 0
    if lost := int(np.sum(~keep & ~source.blank(~keep))):
        warn(f"Left out {counted(lost, 'row')} without a {roster.noun}, cluster, arm or weight.")
    present = np.bincount(cluster[keep], minlength=len(roster)) > 0
    weight = None if weight is None else weight[keep]
    return AssignedRows(
        source.select(keep),
        roster.take(present),
        renumber(cluster[keep], present),
        weight,
        arms.name,
        arms.labels,
    )
