"""The jackknife of any of the oracle's estimators, and the covariance of several effects."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tests.oracle.design import with_units
from tests.oracle.estimates import Recommended
from tests.oracle.mixed import Mixed
from tests.oracle.quantiles import Quantile
from tests.oracle.regressions import Regression, Standardized


def estimator_of(crossing, comparison, like=None):
    """A quantile that is `like` another keeps that one's factors."""
    if "q" in crossing.options:
        return Quantile(crossing, comparison, jackknife, like.woodruff if like else None)
    if crossing.options.get("method") == "regression":
        return Regression(crossing, comparison)
    if crossing.options.get("method") == "mixed":
        return Mixed(crossing, comparison)
    if "family" in crossing.keywords or crossing.weighted:
        return Standardized(crossing, comparison)
    return Recommended(crossing, comparison)


def jackknife(estimator):
    """Return the estimates, and a row of scores for each unit."""
    people = estimator.people
    units = estimator.comparison.randomized[["unit", "group"]].drop_duplicates()
    estimates = estimator.effects(estimator.v)
    scores = {}
    for group, own in units.groupby("group")["unit"]:
        n = len(own)
        raised = np.where(people["group"] == group, n / max(n - 1, 1), 1)
        refits = [
            estimator.effects(estimator.v * raised * (people["unit"] != unit).to_numpy())
            for unit in own
        ]
        for unit, refit in zip(own, refits, strict=True):
            if n == 1:
                scores[unit] = estimates - refit
            elif estimator.own[people["unit"] == unit].any():
                scores[unit] = np.sqrt((n - 1) / n) * (estimates - refit)
            else:
                scores[unit] = np.sqrt((n - 1) / n) * (np.mean(refits, axis=0) - refit)
    return estimates, pd.DataFrame(scores).T


@dataclass
class Effect:
    name: str
    estimate: float
    scores: pd.Series
    df: float
    estimator: Recommended
    term: int


def effects_of(crossing, comparison):
    """Return a comparison's effect, or the terms of its interaction."""
    estimator = estimator_of(crossing, with_units(comparison))
    scored = estimator.scored
    estimates, scores = jackknife(scored)
    names = [comparison.name, f"{comparison.name}:{crossing.moderator}"]
    return [
        Effect(names[j], estimates[j], scores[j], df, estimator, j)
        for j, df in enumerate(scored.dfs(scores))
    ]


def _shared_clusters(whole, divided, others):
    """Return the covariance from strata that are one unit of an effect, and divided in another."""
    comparison = whole.estimator.scored.comparison
    clusters = comparison.randomized
    clusters = clusters.assign(
        key="cluster " + clusters["cluster"].astype(str),
        alone=clusters.groupby(["pair", "treated"])["cluster"].transform("size") == 1,
    )
    clusters = clusters[clusters["unit"] != clusters["key"]]
    shared = clusters[clusters["key"].isin(divided.scores.index)]
    if shared.empty:
        return 0.0
    people = comparison.people.drop(columns=["unit", "group"])
    finer = with_units(replace(comparison, people=people), either_arm=True)
    scores = jackknife(estimator_of(whole.estimator.crossing, finer, whole.estimator))[1][
        whole.term
    ]
    anywhere = [key for other in others for key in other.scores.index]
    part = np.sum(scores[clusters["key"][~clusters["alone"] & clusters["key"].isin(anywhere)]] ** 2)
    shrinkage = np.sqrt(min(1, np.sum(whole.scores**2) / part)) if part else 1
    sizes = divided.estimator.comparison.randomized.set_index("unit")
    sizes = sizes.groupby("group")["cluster"].transform("size")
    covariance = 0.0
    for key, unit, alone in shared[["key", "unit", "alone"]].to_numpy():
        n = sizes[key]
        own = whole.scores[unit] * np.sqrt(n / (n - 1)) if alone else shrinkage * scores[key]
        covariance += own * divided.scores[key]
    return covariance


def covariance_of(effects):
    """Return the covariance, with any negative eigenvalue of the correlations taken as 0."""
    scores = pd.concat([effect.scores for effect in effects], axis=1).fillna(0).to_numpy()
    added = np.array([[_shared_clusters(a, b, effects) for b in effects] for a in effects])
    se = np.linalg.norm(scores, axis=0)
    values, vectors = np.linalg.eigh((scores.T @ scores + added + added.T) / np.outer(se, se))
    matrix = vectors * np.maximum(values, 0) @ vectors.T
    unit = se / np.sqrt(np.diag(matrix))
    return matrix * np.outer(unit, unit)
