"""The covariance of several effects, from the units that they share."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pairclust._typing import Bools, Floats, Ints
from pairclust.results.stacking import ScoredEffect, fitted
from pairclust.trial.same_clusters import SameClusters, set_keys


def _root(matrix: Floats) -> Floats:
    """Return the symmetric root of a matrix, with any negative eigenvalue taken as 0."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _with_covariances(scores: Floats, added: Floats) -> Floats:
    """Move the scores as little as will add to their covariances, and keep their variances.

    Should the sum not be positive semi-definite, its negative eigenvalues are taken as 0.
    """
    se = np.linalg.norm(scores, axis=0)
    unit = np.where(se > 0, se, 1)
    n, k = scores.shape
    standard = np.vstack([scores / unit, np.zeros((max(0, k - n), k))])
    root = _root(standard.T @ standard + added / np.outer(unit, unit))
    left, _, right = np.linalg.svd(standard, full_matrices=False)
    length = np.linalg.norm(root, axis=0)
    return left @ right @ root * (se / np.where(length > 0, length, 1))


@dataclass(frozen=True)
class JointScores:
    """Scores whose cross-products are the covariance, with one row for each unit of any effect.

    `present` marks the units of each effect. In the strata `unshared`, some effects have units of
    one cluster, and others no scores of single clusters to set beside them.
    """

    scores: Floats
    present: Bools
    unshared: tuple[str, ...] = ()

    def combined(self, weights: Floats) -> "JointScores":
        """Return the scores of contrasts, from a row of weights for each."""
        return JointScores(self.scores @ weights.T, self.present @ (weights != 0).T, self.unshared)

    @classmethod
    def _with_contrasts(cls, members: list[ScoredEffect]) -> "JointScores":
        parts = fitted(members)
        place = {id(part): j for j, part in enumerate(parts)}
        weights = np.zeros((len(members), len(parts)))
        for row, member in zip(weights, members, strict=True):
            for weight, part in member.terms:
                row[place[id(part)]] += weight
        found = cls.of(parts).combined(weights)
        # Covariances that were made positive semi-definite among other effects may differ a little.
        se = np.linalg.norm(found.scores, axis=0)
        factors = [m.effect.se / own if m.parts else 1 for m, own in zip(members, se, strict=True)]
        return replace(found, scores=found.scores * factors)

    @classmethod
    def of(cls, members: list[ScoredEffect]) -> "JointScores":
        """Line up the units: sets by their labels, and clusters by the records."""
        if any(member.parts for member in members):
            return cls._with_contrasts(members)
        rosters = [member.scored for member in members]
        if all(roster.strata is None for roster in rosters):
            keys = set_keys(rosters)
            scores = np.full((len(keys), len(members)), np.nan)
            for j, member in enumerate(members):
                labels = pd.Index(member.scored.pair_labels.astype(str), dtype=object)
                scores[keys.get_indexer(labels), j] = member.scores
            return cls(np.nan_to_num(scores), ~np.isnan(scores))
        return cls._in_strata(members, SameClusters.of(rosters))

    @classmethod
    def _in_strata(cls, members: list[ScoredEffect], same: SameClusters) -> "JointScores":
        texts = [roster.randomization.pair_labels.astype(str) for roster in same.rosters]
        keys = pd.Index(np.unique(np.concatenate(texts)))
        of_strata = np.full((len(keys), len(members)), np.nan)
        of_clusters = np.full((same.n, len(members)), np.nan)
        strata = []
        # Centred on a group of n, a cluster's score holds this share of its error.
        share = np.ones_like(of_clusters)
        for j, (member, numbers) in enumerate(zip(members, same.numbers, strict=True)):
            strata.append(keys.get_indexer(texts[j])[member.scored.randomization.pair])
            first, alone = member.scored.units_in_record()
            of_strata[strata[j][first[~alone]], j] = member.scores[~alone]
            of_clusters[numbers[first[alone]], j] = member.scores[alone]
            if alone.any():
                units = member.scored.units
                share[numbers[first[alone]], j] = np.sqrt(units.shrinkage[units.group[alone]])
        scores = np.vstack([of_strata, of_clusters])
        scores = scores[~np.isnan(scores).all(axis=1)]

        added = np.zeros((len(members), len(members)))
        unshared: set[str] = set()
        for j, (member, numbers) in enumerate(zip(members, same.numbers, strict=True)):
            own = member.scored.randomized
            own = own[~np.isnan(of_strata[strata[j][own], j])]
            own = own[~np.isnan(of_clusters[numbers[own]]).all(axis=1)]
            if not len(own):
                continue
            finer, lone = _finer_scores(member, own, of_strata[strata[j][own], j])
            others = of_clusters[numbers[own]] / np.where(lone[:, None], share[numbers[own]], 1)
            unshared |= set(keys[strata[j][own[np.isnan(finer)]]])
            added[j] = np.nan_to_num(finer) @ np.nan_to_num(others)
        present, scores = ~np.isnan(scores), np.nan_to_num(scores)
        if added.any():
            scores = _with_covariances(scores, added + added.T)
        return cls(scores, present, tuple(sorted(unshared)))


def _finer_scores(
    member: ScoredEffect, clusters: Ints, of_their_strata: Floats
) -> tuple[Floats, Bools]:
    """Score some clusters of strata that are one unit; NaN where that cannot be done.

    A cluster that is alone in its arm has its stratum's score, which holds all of its error.
    The second result marks those.
    """
    roster = member.scored
    cell = 2 * roster.randomization.pair + (roster.arms_in_record > 0)
    alone = np.bincount(cell[roster.randomized])[cell[clusters]] == 1
    scores = np.full(len(clusters), np.nan)
    if member.cluster_scores is not None:
        scores = member.cluster_scores[clusters]
        # By chance these can exceed the whole variance, of which they are a part.
        part, whole = np.nansum(scores**2), member.scores @ member.scores
        if part > whole:
            scores = scores * np.sqrt(whole / part)
    return np.where(alone, of_their_strata, scores), alone
