"""The recommended fit as docs/methods.md states it, with one whole refit for each unit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from tests.oracle.design import large_strata, with_units

LINKS = {"difference": lambda m: m, "ratio": np.log, "odds_ratio": lambda m: np.log(m / (1 - m))}


def dummies(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == np.unique(labels))


def least_squares(x, y, v):
    """Regress with weights. A column that the earlier ones explain gets NaN."""
    x, y = x * np.sqrt(v)[:, None], (y.T * np.sqrt(v)).T
    basis, kept = np.empty((len(x), 0)), []
    for j, column in enumerate(x.T):
        left = column - basis @ (basis.T @ column)
        if left @ left > 1e-14 * (column @ column):
            basis = np.column_stack([basis, left / np.sqrt(left @ left)])
            kept.append(j)
    coefficients = np.full((x.shape[1], *y.shape[1:]), np.nan)
    coefficients[kept] = np.linalg.lstsq(x[:, kept], y, rcond=None)[0]
    return coefficients


class Recommended:
    """Each arm's weighted mean, lowered by the covariates' slopes.

    Z is a constant and any moderator. The methods take the weights `v`, which a refit changes.
    """

    def __init__(self, crossing, comparison):
        self.crossing, self.comparison = crossing, comparison
        people = self.people = comparison.people
        moderators = [crossing.moderator] if crossing.moderator else []
        self.z = np.column_stack([np.ones(len(people)), people[moderators].to_numpy(float)])
        self.x = people[moderators + comparison.covariates].to_numpy(float)
        self.y, self.treated, self.p, self.v = people[["y", "treated", "p", "v"]].to_numpy().T
        self.sets = dummies(people["pair"])
        self.x = self.x[:, ~np.isnan(self.slopes(self.v))]

    def slopes(self, v):
        design = np.column_stack([self.sets, self.treated[:, None] * self.z, self.x])
        return least_squares(design, self.y, v)[design.shape[1] - self.x.shape[1] :]

    def lowered(self, v):
        """Return what the adjustment takes from each outcome, before it is centred."""
        return self.x @ np.nan_to_num(self.slopes(v))

    def levels(self, v):
        """Return each arm's coefficients of Z."""
        lowered = self.lowered(v)
        adjusted = self.y - lowered + self.z @ least_squares(self.z, lowered, v)
        return [least_squares(self.z, adjusted, v / self.p * (self.treated == a)) for a in (0, 1)]

    def effects(self, v):
        control, treated = self.levels(v)
        scale = self.crossing.options["scale"]
        if scale == "difference":
            return treated - control
        distinct = np.unique(self.z, axis=0)
        with np.errstate(all="ignore"):
            ratios = LINKS[scale](distinct @ treated) - LINKS[scale](distinct @ control)
        return np.linalg.solve(distinct, ratios)

    def cost(self):
        """Return h, the degrees of freedom that the covariates take."""
        clusters = dummies(self.people["cluster"])
        gaps = self.x - self.sets @ least_squares(self.sets, self.x, self.v)
        means = clusters @ least_squares(clusters, gaps, self.v)
        return np.trace(np.linalg.solve(gaps.T * self.v @ gaps, means.T * self.v @ means))

    def loadings(self):
        """Return, for each effect, the absolute loading of each row."""
        loadings = np.zeros((self.z.shape[1], len(self.v)))
        for arm in (0, 1):
            weighted = self.z.T * (self.v / self.p * (self.treated == arm))
            loadings += np.abs(np.linalg.solve(weighted @ self.z, weighted))
        return loadings

    def dfs(self, scores):
        comparison, cost = self.comparison, self.cost()
        if large_strata(comparison) or self.crossing.moderator:
            return [df_of_loadings(comparison, own, cost) for own in self.loadings()]
        weights = self.people.groupby("unit")["v"].sum()
        df = df_of_mean(weights) * (1 - cost / (len(weights) - 1))
        return [lowered_for_skewness(df, scores.loc[weights.index, 0], weights / weights.sum())]

    def residuals(self, y):
        """Return what the exact test reassigns of a column."""
        slopes = least_squares(np.column_stack([self.sets, self.x]), y, self.v)
        residuals = y - self.x @ slopes[self.sets.shape[1] :]
        return residuals - np.average(residuals, weights=self.v)

    def factors(self, n_treated, n_controls):
        """Return what the exact test multiplies a set's treated and control totals by."""
        return (n_treated + n_controls) / n_treated, (n_treated + n_controls) / n_controls


def df_of_mean(weights):
    """Return the Satterthwaite df of CR2, for a weighted mean."""
    a = np.asarray(weights) / np.sum(weights)
    residual = np.eye(len(a)) - a
    g = residual @ residual.T
    c = a / np.sqrt(np.diag(g))
    b = np.outer(c, c) * g
    return np.trace(b) ** 2 / np.sum(b**2)


def df_of_loadings(comparison, loadings, cost):
    rows = comparison.people.assign(c=loadings)
    clusters = rows.groupby(["group", "unit", "cluster"], as_index=False)["c"].sum()
    sizes = comparison.randomized.groupby("group")["unit"].nunique()
    variances, dfs = [], []
    for _, own in clusters.groupby("group"):
        units = own.groupby("unit")["c"].sum()
        units = units[units > 1e-12]
        variances.append(np.sum(own["c"] ** 2))
        dfs.append(df_of_mean(units) if len(units) > 2 else 1)
    df = np.sum(variances) ** 2 / np.sum(np.square(variances) / dfs)
    return df * (1 - cost / np.maximum(sizes - 1, 1).sum())


def lowered_for_skewness(df, scores, a):
    size, a, m = np.log(a.to_numpy()), a.to_numpy(), len(a)
    if m <= 2 or df <= 1 or np.std(size, ddof=1) <= 0.5:
        return df
    x, w = np.column_stack([np.ones(m), size]), np.sqrt(a)
    coefficients = least_squares(x, scores.to_numpy() / a, w)
    squares = (scores.to_numpy() / a - x @ coefficients) ** 2
    variance = w @ squares / (m - 2) * np.linalg.inv(x.T * w @ x)[1, 1]
    trend = np.sqrt(max(coefficients[1] ** 2 - stats.t.ppf(0.975, m - 2) ** 2 * variance, 0))
    mu, v = trend * a * (size - a @ size), (a @ squares) * a**2
    skewness = np.sum(mu**3 + 3 * mu * v) / np.sum(mu**2 + v) ** 1.5
    return 1 + 1 / (1 / (df - 1) + skewness**2)


def estimator_of(crossing, comparison):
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
    estimates, scores = jackknife(estimator)
    names = [comparison.name, f"{comparison.name}:{crossing.moderator}"]
    return [
        Effect(names[j], estimates[j], scores[j], df, estimator, j)
        for j, df in enumerate(estimator.dfs(scores))
    ]


def _shared_clusters(whole, divided, others):
    """Return the covariance from strata that are one unit of an effect, and divided in another."""
    comparison = whole.estimator.comparison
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
    scores = jackknife(estimator_of(whole.estimator.crossing, finer))[1][whole.term]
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
