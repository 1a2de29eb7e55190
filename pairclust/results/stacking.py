"""What a fit hands to a joint result, and how the clusters of several fits are matched up."""

from dataclasses import dataclass

import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Array, Floats
from pairclust.exceptions import DesignError
from pairclust.report.arm_counts import ArmCounts
from pairclust.results.randomization import Reassignment
from pairclust.trial.layout import Roster


@tagged("Shown")
@dataclass(frozen=True)
class Shown:
    """What a table or a forest plot shows beside an effect."""

    control: ArmCounts
    treated: ArmCounts
    icc: float
    adjusted: bool
    estimator: str


@tagged("Part")
@dataclass(frozen=True)
class Part:
    """One effect, with a score for each pair of its roster.

    With several arms, it is that of `arm` `among` the clusters of all arms, to which its `flips`
    then refer. A test of homogeneity compares the effects of one `family`. `labels` are those of
    the treatment, the control and the treated arm. In a table or a plot it has a plain `caption`,
    and a `place` among its family.
    """

    name: str
    outcome: str
    estimate: float
    scores: Floats
    roster: Roster
    df: float
    nobs: int
    scale: str
    flips: Reassignment | None
    arm: int = 1
    among: Roster | None = None
    family: str = ""
    labels: tuple[str, ...] = ()
    method: str = ""
    shown: Shown | None = None
    caption: str = ""
    place: int = 0

    @property
    def pair_keys(self) -> Array:
        """The pair labels as text, so that results read from different dtypes line up."""
        return self.roster.pair_labels.astype(str).astype(object)


def clusters_of(parts: list[Part], pairs: Array) -> pd.DataFrame:
    """List every part's clusters, each with its place among `pairs`, its arm and its label."""
    tables = []
    for j, part in enumerate(parts):
        roster = part.roster if part.among is None else part.among
        pair = pd.Index(pairs).get_indexer(roster.pair_labels.astype(str))[roster.pair]
        label = "" if roster.label is None else roster.label.astype(str)
        tables.append(pd.DataFrame({"part": j, "pair": pair, "arm": roster.arms, "label": label}))
    return pd.concat(tables, ignore_index=True)


def identified(clusters: pd.DataFrame) -> pd.DataFrame:
    """Add the column ``cluster``, which has one number for a cluster in all parts.

    Fits may label their clusters differently, or not at all. So a cluster is known by its pair and
    its arm, and its label counts only where some fit has several clusters there.
    """
    place = [clusters["pair"], clusters["arm"]]
    alike = clusters.groupby(["part", *place])["label"].transform("size")
    needs_label = alike.groupby(place).transform("max") > 1
    if (needs_label & (clusters["label"] == "")).any():
        raise DesignError("With sets larger than two, give clusters= in every fit.")
    identity = clusters.groupby([*place, clusters["label"].where(needs_label, "")]).ngroup()
    return clusters.assign(cluster=identity)
