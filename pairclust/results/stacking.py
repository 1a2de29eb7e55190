"""What a fit hands to a joint result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.exceptions import DesignError, noting, silenced
from pairclust.fitting.adjustments.set_regression import share_of_other_arm
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.design_method import ON_THE_ROWS
from pairclust.fitting.reassignment import Reassignment
from pairclust.records import Effect
from pairclust.trial.roster import Roster
from pairclust.trial.same_clusters import SameClusters, set_keys
from pairclust.trial.trial import Trial


@tagged("Member", "Part")
@dataclass(frozen=True)
class ScoredEffect:
    """An effect of a joint result, with a score for each of the jackknife's units.

    With several arms, it is that of `arm` `among` the clusters of all arms, to which its
    `reassignment` then refers. If its method has no such test, `why_untested` gives the reason.
    `cluster_scores` are those of `scores_by_cluster`. Where all arms stand in one regression, the
    scores are for the units of `all_arms`. A contrast has no scores of its own, but the weight of
    each of its `parts`. For its df, a part may have the signed `loadings` of its clusters, and the
    share of the df that its covariates leave.
    """

    effect: Effect
    scores: Floats
    roster: Roster
    reassignment: Reassignment | None
    arm: int = 1
    among: Roster | None = None
    why_untested: str = ""
    cluster_scores: Floats | None = None
    all_arms: Roster | None = None
    parts: "tuple[tuple[float, ScoredEffect], ...]" = ()
    loadings: Floats | None = None
    df_share: float = 1.0

    @classmethod
    def of_parts(
        cls, effect: Effect, parts: "tuple[tuple[float, ScoredEffect], ...]", why: str
    ) -> "ScoredEffect":
        """Make the member of a contrast."""
        own = tuple((a * b, leaf) for a, part in parts for b, leaf in part.terms)
        return cls(effect, np.empty(0), own[0][1].roster, None, why_untested=why, parts=own)

    @property
    def terms(self) -> "tuple[tuple[float, ScoredEffect], ...]":
        """The fitted effects that it is a sum of, with their weights."""
        return self.parts or ((1.0, self),)

    @property
    def sets_and_clusters(self) -> tuple[int, int]:
        """How many sets and clusters it rests on."""
        if not self.parts:
            return self.roster.n_pairs, len(self.roster)
        rosters = [part.roster for _, part in self.parts]
        numbers = SameClusters.of(rosters).numbers
        used = [own[roster.places] for own, roster in zip(numbers, rosters, strict=True)]
        clusters = np.unique(np.concatenate(used))
        if self.effect.treated and self.effect.control:
            # The controls may have cancelled.
            return len(
                set_keys(rosters)
            ), self.effect.treated.clusters + self.effect.control.clusters
        return len(set_keys(rosters)), len(clusters)

    @classmethod
    def of(
        cls,
        trial: Trial,
        effect: Effect,
        scores: Floats,
        test: Reassignment | None,
        why: str,
        cluster_scores: Floats | None,
        all_arms: Roster | None = None,
    ) -> "ScoredEffect":
        """Make the member of one effect of a trial."""
        all_arms = all_arms and labelled(replace(trial, roster=all_arms))
        return cls(effect, scores, labelled(trial), test, 1, None, why, cluster_scores, all_arms)

    @property
    def factor(self) -> str:
        """Its factor, if it is a margin of a factorial trial."""
        names = self.effect.names
        return names.treatment if names and names.other_factors else ""

    @property
    def scored(self) -> Roster:
        """The clusters whose units have the scores."""
        return self.all_arms or self.roster

    def loaded_as(self, design: DesignBasedFit) -> "ScoredEffect":
        """Return it with the loadings of a fit, if that is the default or the regression."""
        sets, method = design.sets, design.method
        if method.weighting not in ON_THE_ROWS:
            return self
        loadings = design.loadings
        if method.weighting == "regression":
            loadings = sets.weight * share_of_other_arm(sets)
            loadings = loadings / loadings[sets.treated].sum()
        units = sets.units if self.all_arms is None else self.all_arms.units
        share = 1 - design.adjustment.df_used / units.most_df
        return replace(self, loadings=np.where(sets.treated, loadings, -loadings), df_share=share)

    def renamed(self, **facts: Any) -> "ScoredEffect":
        """Return it with some facts of its record changed."""
        return replace(self, effect=replace(self.effect, **facts))


def fitted(members: list[ScoredEffect]) -> list[ScoredEffect]:
    """List once each the fitted effects that some members are, or are contrasts of."""
    return list({id(part): part for member in members for _, part in member.terms}.values())


def labelled(trial: Trial) -> Roster:
    """Return a trial's roster without the row numbers of a table, which no other fit shares."""
    return trial.roster if trial.names.clusters else replace(trial.roster, label=None)


def scores_by_cluster(trial: Trial, scores_of: Callable[[Trial], Floats]) -> Floats | None:
    """Score the clusters of strata that are one unit, and have two clusters in an arm.

    Another fit may divide such a stratum, and the two then share those clusters' errors. There is
    a row for each cluster of the record, which is NaN unless its arm has several in its stratum.
    """
    roster = trial.roster
    finer = replace(roster, by_cluster=True)
    if finer.strata is None or len(finer.strata.group) == len(roster.units_in_record()[0]):
        return None
    try:
        with silenced(), noting():
            scores = scores_of(replace(trial, roster=finer))
    except DesignError:
        return None
    first, alone = finer.units_in_record()
    alone &= np.bincount(finer.strata.group)[finer.strata.group] > 1
    found = np.full((len(roster.randomization), scores.shape[1]), np.nan)
    found[first[alone]] = scores[alone]
    return found
