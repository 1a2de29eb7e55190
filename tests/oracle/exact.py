"""The randomization tests, by one pass over every assignment."""

import math
from itertools import permutations, product

import numpy as np
import pandas as pd

# Trials with more assignments than this are left to the tests of drawing.
MOST = 1500


def reassigned(estimators, several):
    """List the clusters that some effects use, with one in place of any arm that a set lacks."""
    used = []
    for estimator in estimators:
        clusters = estimator.comparison.randomized
        used.append(clusters[clusters["pair"].isin(estimator.people["pair"])])
    clusters = pd.concat(used).drop_duplicates("cluster")
    clusters = clusters.assign(arm=clusters["arm"] if several else 1 * clusters["treated"])
    rows = clusters[["pair", "cluster", "arm"]].to_numpy().tolist()
    for pair, own in clusters.groupby("pair"):
        if not several and own["arm"].nunique() == 1 and estimators[0].compares_arms:
            rows.append([pair, -1 - len(rows), 1 - own["arm"].iloc[0]])
    return pd.DataFrame(rows, columns=["pair", "cluster", "arm"]).sort_values("pair")


def count(clusters):
    total = 1
    for _, own in clusters.groupby("pair")["arm"]:
        total *= math.factorial(len(own)) // math.prod(map(math.factorial, own.value_counts()))
    return total


def _orders(arms):
    """List the distinct orders of a set's arms, with the observed one first."""
    if len(set(arms)) == 2 and len(arms) > 6:
        every = [o for o in product(set(arms), repeat=len(arms)) if sorted(o) == sorted(arms)]
    else:
        every = set(permutations(arms))
    return sorted(every, key=lambda order: order != tuple(arms))


def sums(clusters, estimator, arm, null):
    """Return under each assignment the statistic, the sum of its terms' squares, its variance."""
    people = estimator.people
    residuals = estimator.residuals(estimator.y - null * estimator.treated)
    totals = pd.Series(residuals * estimator.v).groupby(people["cluster"].to_numpy()).sum()
    clusters = clusters.assign(total=clusters["cluster"].map(totals).fillna(0))
    by_set = []
    for _, own in clusters.groupby("pair"):
        options = []
        for order in map(np.array, _orders(own["arm"].tolist())):
            treated, control = (own["total"].to_numpy()[order == a] for a in (arm, 0))
            if not len(treated) or not len(control):
                options.append([0, 0, 0])
                continue
            of_treated, of_control = estimator.factors(len(treated), len(control))
            arms = [of_treated * treated, -of_control * control]
            term = sum(map(np.sum, arms))
            term = term if abs(term) > 1e-10 else 0
            variance = term**2
            if estimator.comparison.stratified and min(map(len, arms)) >= 2:
                variance = sum(len(z) * np.var(z, ddof=1) for z in arms)
            options.append([term, term**2, variance])
        by_set.append(options)
    return np.array(list(product(*by_set))).sum(axis=1).T


def share(statistics, observed=None):
    observed = abs(statistics[0]) if observed is None else observed
    return np.mean(np.abs(statistics) >= observed * (1 - 1e-7) - 1e-9)


def standardized(found, statistic, large, m):
    """Standardize one effect of a joint test."""
    total, squares, variance = found
    if statistic == "studentized":
        return total / np.sqrt(np.maximum(variance, 1e-300))
    if large:
        return total / total.std()
    return total / np.sqrt(
        np.maximum(squares - total**2 / m, 1e-6 * squares) * m / (m - 1) + 1e-300
    )


def step_down(statistics):
    """Return Westfall and Young's p-values, from a row of statistics for each effect."""
    statistics = np.abs(statistics)
    left = list(np.argsort(-statistics[:, 0]))
    adjusted, highest = np.empty(len(statistics)), 0
    while left:
        highest = max(highest, share(statistics[left].max(axis=0), statistics[left[0], 0]))
        adjusted[left.pop(0)] = highest
    return adjusted
