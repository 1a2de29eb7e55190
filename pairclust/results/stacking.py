"""What a fit hands to a joint result, and how the clusters of several fits are matched up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Array, Floats
from pairclust.exceptions import DesignError
from pairclust.fitting.reassignment import Reassignment
from pairclust.records import Effect
from pairclust.trial.roster import Roster
from pairclust.trial.trial import Trial

# Stands between a stratum and its cluster in the label of a unit.
_WITHIN = "\x1f"


@tagged("Member", "Part")
@dataclass(frozen=True)
class Member:
    """An effect of a joint result, with a score for each of the jackknife's units.

    With several arms, it is that of `arm` `among` the clusters of all arms, to which its
    `reassignment` then refers. If its method has no such test, `why_untested` gives the reason.
    """

    effect: Effect
    scores: Floats
    roster: Roster
    reassignment: Reassignment | None
    arm: int = 1
    among: Roster | None = None
    why_untested: str = ""
    # With large strata, the labels of the jackknife's units.
    units: Array | None = None

    @classmethod
    def of(
        cls, trial: Trial, effect: Effect, scores: Floats, test: Reassignment | None, why: str
    ) -> "Member":
        """Make the member of one effect of a trial."""
        roster, units = trial.roster, None
        if roster.strata is not None:
            keys = [
                f"{stratum}" if cluster is None else f"{stratum}{_WITHIN}{cluster}"
                for stratum, cluster in zip(*roster.unit_labels(), strict=True)
            ]
            units = np.array(keys, dtype=object)
        if not trial.names.clusters:
            # Row numbers of a table of clusters would not line up with other fits.
            roster = replace(roster, label=None)
        return cls(effect, scores, roster, test, why_untested=why, units=units)

    @property
    def pair_keys(self) -> Array:
        """The pair labels as text, so that results read from different dtypes line up."""
        return self.roster.pair_labels.astype(str).astype(object)

    @property
    def unit_keys(self) -> Array:
        """Labels of the units that the scores are of, by which those of several fits line up."""
        return self.pair_keys if self.units is None else self.units

    def renamed(self, **facts: Any) -> "Member":
        """Return it with some facts of its record changed."""
        return replace(self, effect=replace(self.effect, **facts))


def strata_divided_in_some(members: list[Member]) -> list[str]:
    """List the strata that are large for some effects, and one unit for others."""
    if all(member.units is None for member in members):
        return []
    keys = {key for member in members for key in member.unit_keys}
    return sorted(keys & {key.partition(_WITHIN)[0] for key in keys if _WITHIN in key})


def clusters_of(parts: list[Member], pairs: Array) -> pd.DataFrame:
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
