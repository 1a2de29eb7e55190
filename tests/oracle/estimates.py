"""The recommended fit as docs/methods.md states it, with one whole refit for each unit."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from tests.oracle.design import large_strata, own_levels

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

    compares_arms = True

    def __init__(self, crossing, comparison):
        self.crossing, self.comparison = crossing, comparison
        people = self.people = comparison.people
        moderators = [crossing.moderator] if crossing.moderator else []
        self.z = np.column_stack([np.ones(len(people)), people[moderators].to_numpy(float)])
        self.x = people[moderators + comparison.covariates].to_numpy(float)
        self.y, self.treated, self.p, self.v = people[["y", "treated", "p", "v"]].to_numpy().T
        self.sets = dummies(people["pair"])
        self.x = self.x[:, ~np.isnan(self.slopes(self.v))]
        has_levels = crossing.dummies and self.compares_arms
        self.own = people["pair"].isin(own_levels(comparison) * has_levels).to_numpy()

    def slopes(self, v):
        design = np.column_stack([self.sets, self.treated[:, None] * self.z, self.x])
        return least_squares(design, self.y, v)[design.shape[1] - self.x.shape[1] :]

    @property
    def strata(self):
        """A dummy for each stratum that has its own level, and one for all the others."""
        return dummies(self.people["pair"].where(self.own, -1))

    def held(self, v):
        """Return the weights of step 3. The refit of a cluster with its own level keeps them."""
        return self.v if (self.own & (v == 0)).any() else v

    def with_levels(self, residuals, v):
        """Return what each arm's level takes of the rows' residuals, in steps 2 to 4."""
        held = self.held(v)
        rows = pd.DataFrame({"e": residuals * self.v, "whole": self.v, "u": held, "v": v})
        sums = rows.groupby(self.people["cluster"].to_numpy()).sum()
        first = np.unique(self.people["cluster"], return_index=True)[1]
        pair, arm, own = self.people["pair"].to_numpy()[first], self.treated[first], self.own[first]
        e, u = np.array(sums["e"] / sums["whole"]), sums["u"].to_numpy()

        def others(g, a):
            return e[(pair == pair[g]) & (arm == a) & (np.arange(len(e)) != g)].mean()

        for g in np.flatnonzero(own & (sums["v"] == 0)):
            e[g] = others(g, arm[g])
        shared = np.average(e[~own], weights=u[~own]) if u[~own].any() else 0
        found = []
        for a in (0, 1):
            m = np.array([others(g, a) if own[g] else shared for g in range(len(e))])
            c = u / self.p[first] * (arm == a)
            found.append(u @ m / u.sum() + c @ (e - m) / c.sum())
        return np.array(found)

    @property
    def scored(self):
        """The estimator whose refits give the scores."""
        return self

    def plain_levels(self, v):
        """Return each arm's coefficients of Z, and the outcome that they are fitted to."""
        lowered = self.x @ np.nan_to_num(self.slopes(v))
        adjusted = self.y - lowered + self.z @ least_squares(self.z, lowered, v)
        weights = [v / self.p * (self.treated == a) for a in (0, 1)]
        return np.array([least_squares(self.z, adjusted, own) for own in weights]), adjusted

    @cached_property
    def influence(self):
        """Each row's influence on its arm's coefficients of Z, on the scale of a mean."""
        levels, adjusted = self.plain_levels(self.v)
        values = np.zeros(self.z.shape)
        for a in (0, 1):
            rows = self.treated == a
            z, w = self.z[rows], (self.v / self.p)[rows]
            terms = z.T * (adjusted[rows] - z @ levels[a])
            values[rows] = np.linalg.solve(z.T * w @ z / w.sum(), terms).T
        return values

    def levels(self, v):
        """Return each arm's coefficients of Z."""
        if not self.own.any():
            return self.plain_levels(v)[0]
        if self.crossing.moderator:
            weights = [v / self.p * (self.treated == a) for a in (0, 1)]
            plain = [np.average(self.influence, axis=0, weights=own) for own in weights]
            removed = np.column_stack([self.with_levels(own, v) for own in self.influence.T])
            return self.plain_levels(v)[0] + removed - plain
        design = np.column_stack([self.sets, self.treated, self.x])
        effect, *slopes = np.nan_to_num(least_squares(design, self.y, v))[self.sets.shape[1] :]
        control = self.x @ slopes
        predicted = np.average(control, weights=self.held(v)) + np.array([0, effect])
        return (predicted + self.with_levels(self.y - control - effect * self.treated, v))[:, None]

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
        for cluster in set(self.people["cluster"][self.own]):
            rows = (self.people["cluster"] == cluster).to_numpy()
            arm = int(self.treated[rows][0])
            share = np.average(rows, weights=self.v / self.p * (self.treated == arm))
            loadings[:, rows] *= abs(self.with_levels(1.0 * rows, self.v)[arm]) / share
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
        if self.own.any():
            residuals = residuals - self.strata @ least_squares(self.strata, residuals, self.v)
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
