"""Draw the clusters and the people of a simulated trial. Released seeds fix the order of draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pairclust._typing import Bools, Floats, Ints
from pairclust.datasets import survival
from pairclust.datasets.settings import Settings


@dataclass(frozen=True)
class SimulatedClusters:
    """Each cluster's size, arm, mean if treated by each arm, and score in each round."""

    size: Ints
    population: Ints
    arm: Ints
    treated_means: Floats
    wealth: Floats
    mix: Floats
    level: Floats


def _arms(n_sets: int, of_a_set: Ints, random: np.random.Generator) -> Ints:
    """Shuffle each set's arms. Pairs flip a coin, as released seeds need."""
    ordered = np.tile(of_a_set, (n_sets, 1))
    if len(of_a_set) == 2:
        return ((ordered + random.integers(2, size=n_sets)[:, None]) % 2).ravel()
    return random.permuted(ordered, axis=1).ravel()


def _counts(untreated: Floats, treated: Floats, random: np.random.Generator) -> tuple[Any, Any]:
    """Draw counts with these means that share events, so that no effect means none on anyone."""
    first, *others = treated
    shared = random.poisson(np.minimum(untreated, first))
    extra = random.poisson(np.abs(first - untreated))
    control = shared + extra * (untreated > first)
    arms = [shared + extra * (first > untreated)]
    for mean in others:
        kept = random.binomial(control, np.minimum(mean / untreated, 1))
        arms.append(kept + random.poisson(np.maximum(mean - untreated, 0)))
    return control, np.array(arms)


def draw_clusters(settings: Settings, random: np.random.Generator) -> SimulatedClusters:
    """Draw the clusters, with partners alike in size and in level."""
    m = settings.n_pairs
    set_size = len(settings.arms_of_a_set)
    normal = random.standard_normal
    n = set_size * m
    matched = settings.match_correlation

    def within_pairs(correlation: float, own: Floats) -> Floats:
        shared = np.repeat(normal(m), set_size)
        return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own

    size, means = settings.sizes_and_means(within_pairs(settings.size_correlation, normal(n)))
    population = size * np.repeat(random.integers(2, 9, m), set_size)
    arm = _arms(m, settings.arms_of_a_set, random)
    imbalance = settings.imbalance if settings.slope else 0
    mix = np.sqrt(imbalance) * normal(n)
    lasting = within_pairs(matched, mix + np.sqrt(1 - imbalance) * normal(n))
    wealth = 0.8 * lasting + 0.6 * normal(n)
    level = lasting[None]
    stays = settings.autocorrelation
    if len(settings.rounds) > 1:
        passing = np.array([within_pairs(matched, normal(n)) for _ in settings.rounds])
        level = np.sqrt(stays) * lasting + np.sqrt(1 - stays) * passing
        mix *= np.sqrt(stays)
    return SimulatedClusters(
        size, population, arm, means, wealth, mix, np.sqrt(settings.icc) * level
    )


def _lost(
    settings: Settings, chance: float, covariate: Floats, arm: Ints, random: np.random.Generator
) -> Bools:
    tilt = covariate * np.where(arm > 0, -1, 1) if settings.informative else 0
    return random.random(len(arm)) < special.expit(special.logit(chance) + tilt)


def draw_people(
    settings: Settings, clusters: SimulatedClusters, random: np.random.Generator
) -> tuple[pd.DataFrame, Floats]:
    """Return the rows, and what assignment to each arm does to each row after treatment."""
    rounds, response, icc = settings.rounds, settings.response, settings.icc
    cluster = np.tile(np.repeat(np.arange(len(clusters.size)), clusters.size), len(rounds))
    when = np.repeat(np.arange(len(rounds)), clusters.size.sum())
    n = len(cluster)
    arm = clusters.arm[cluster]
    after = rounds[when] > 0
    x = random.standard_normal(n)
    noise = np.sqrt((1 - settings.covariate_r2) * (1 - icc)) * random.standard_normal(n)
    score = clusters.level[when, cluster] + settings.slope * x + noise
    shift = clusters.mix * np.sqrt(icc * (1 - settings.match_correlation)) / (settings.slope or 1)
    x += shift[cluster]
    kind = random.random(n)
    complier, always = kind < settings.compliers, kind >= 1 - settings.always_takers
    score += np.select([complier, always], [0, 0.3], -0.3)
    untreated = response.expected(response.control, score)
    treated = response.expected(clusters.treated_means[:, cluster], score)
    if settings.outcome == "count":
        untreated, treated = _counts(untreated, treated, random)
    if settings.outcome == "survival":
        treated **= 1 / settings.hazard_shape
    took_up = (always | (complier & (arm > 0))) & after
    y = np.where(took_up, treated[np.maximum(arm - 1, 0), np.arange(n)], untreated).astype(float)
    lost = _lost(settings, settings.missing, x, arm, random)
    lost |= _lost(settings, settings.lost_clusters, clusters.wealth, clusters.arm, random)[cluster]
    y[lost & after] = np.nan

    columns: dict[str, Any] = {
        "pair": cluster // len(settings.arms_of_a_set) + 1,
        "cluster": cluster + 1,
        "treat": arm,
    }
    if len(rounds) > 1:
        columns["round"] = rounds[when]
    columns |= {"population": clusters.population[cluster], "wealth": clusters.wealth[cluster]}
    columns |= {
        "x": x,
        "female": random.integers(2, size=n),
        "took_up": took_up.astype(int),
        "y": y,
    }
    if settings.outcome == "survival":
        end = survival.censoring_times(n, settings.censoring, random)
        columns |= {"y": np.minimum(y, end), "status": np.where(np.isnan(y), np.nan, y <= end)}
    return pd.DataFrame(columns), (complier * (treated - untreated))[:, after]
