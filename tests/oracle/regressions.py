"""The estimators that are regressions on the rows, with every dummy written out."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from tests.oracle.design import arms_of, comparison, with_units
from tests.oracle.estimates import Recommended, df_of_loadings, dummies, least_squares

MEANS = {"difference": lambda eta: eta, "ratio": np.exp}
MEANS["odds_ratio"] = special.expit
VARIANCES = {"difference": np.ones_like, "ratio": lambda m: m, "odds_ratio": lambda m: m * (1 - m)}


def glm(x, y, v, scale):
    """Fit the GLM whose link is the scale's by Newton's method. A needless column gets 0."""
    x, y, v = x[v > 0], y[v > 0], v[v > 0]
    kept = ~np.isnan(least_squares(x, y, v))
    coefficients = np.zeros(x.shape[1])
    for _ in range(100):
        mean = MEANS[scale](x @ coefficients)
        variance = np.maximum(VARIANCES[scale](mean), 1e-13)
        root = np.sqrt(v * variance)
        step = np.linalg.lstsq(
            x[:, kept] * root[:, None], (y - mean) / variance * root, rcond=1e-14
        )[0]
        move = np.abs(x[:, kept] @ step)
        longest = np.max(move / (3 + np.abs(x @ coefficients))) * (scale != "difference")
        coefficients[kept] += step / max(1, longest)
        if (move * variance).max() < 1e-12:
            break
    return coefficients


class Regression(Recommended):
    """The coefficients of one arm, in a regression with a dummy for each set and each arm."""

    compares_arms = False

    def __init__(self, crossing, comparison, arm=None):
        self.arm, self.scale = arm, crossing.options["scale"]
        arms = comparison.people["arm"].to_numpy()
        self.arms = [1.0 * (arms > 0)]
        if arm is not None:
            self.arms = [1.0 * (arms == a) for a in [arm, *sorted(set(arms) - {0, arm})]]
        super().__init__(crossing, comparison)

    @property
    def terms(self):
        return np.column_stack([arm[:, None] * self.z for arm in self.arms])

    def slopes(self, v):
        design = np.column_stack([self.sets, self.terms, self.x])
        return least_squares(design, self.y, v)[design.shape[1] - self.x.shape[1] :]

    @cached_property
    def scored(self):
        """With several arms, the regression of them all."""
        own, crossing = self.comparison, self.crossing
        if own.arm is None or len(arms_of(crossing)) == 1:
            return self
        whole = replace(comparison(crossing, None, own.level), arms_apart=True)
        return Regression(crossing, with_units(whole), own.arm)

    def effects(self, v):
        design = np.column_stack([self.sets, self.terms, self.x])
        return glm(design, self.y, v, self.scale)[self.sets.shape[1] :][: self.z.shape[1]]

    def loadings(self):
        people = self.people
        compared = np.ones(len(people)) if self.arm is None else people["arm"].isin([0, self.arm])
        v = self.v * np.asarray(compared)
        share = self.sets @ np.nan_to_num(least_squares(self.sets, self.arms[0], v))
        loadings = np.zeros((self.z.shape[1], len(v)))
        for arm, other in ((0, share), (1, 1 - share)):
            weighted = self.z.T * (v * other * (self.arms[0] == arm))
            loadings += np.abs(np.linalg.solve(weighted @ self.z, weighted))
        return loadings

    def dfs(self, scores):
        """A set without events, or in a logit with only events, counts for nothing."""
        y = self.people.groupby("pair")["y"]
        none = (y.transform("max") == 0) & (self.scale != "difference")
        varies = ~(none | (y.transform("min") == 1) & (self.scale == "odds_ratio"))
        if varies.all():
            return [df_of_loadings(self.comparison, own, self.cost()) for own in self.loadings()]
        most = np.maximum(self.people[varies].groupby("group")["unit"].nunique() - 1, 1).sum()
        each = [df_of_loadings(self.comparison, own * varies, 0) for own in self.loadings()]
        return np.array(each) * (1 - self.cost() / most)

    def residuals(self, y):
        design = np.column_stack([self.sets, self.x])
        residuals = y - MEANS[self.scale](design @ glm(design, y, self.v, self.scale))
        return residuals - dummies(self.people["pair"]) @ least_squares(
            self.sets, residuals, self.v
        )

    def factors(self, n_treated, n_controls):
        return n_controls / (n_treated + n_controls), n_treated / (n_treated + n_controls)


class Standardized(Recommended):
    """A regression on the arm and the covariates, whose predictions are averaged over everyone."""

    def __init__(self, crossing, comparison):
        self.link = crossing.link
        super().__init__(crossing, comparison)
        self.seen = ~np.isnan(self.y)
        constant = self.strata
        self.covariates = np.column_stack([constant, self.people[comparison.covariates]])

    def slopes(self, v):
        """Mark with NaN the covariates that cost no df, since the sets explain them."""
        return least_squares(np.column_stack([self.sets, self.x]), self.treated, v)[
            self.sets.shape[1] :
        ]

    def levels(self, v):
        response = np.ones(len(v))
        for arm in (self.treated == 0, self.treated == 1):
            if not self.seen[arm & (v > 0)].all():
                fit = glm(self.covariates, 1.0 * self.seen, v / self.p * arm, "odds_ratio")
                response[arm] = MEANS["odds_ratio"](self.covariates @ fit)[arm]
        weight = v / self.p / np.maximum(response, 0.02) * self.seen
        design = np.column_stack([self.treated, self.covariates])
        fit = glm(design, np.nan_to_num(self.y), weight, self.link)
        predictions = [MEANS[self.link](arm * fit[0] + self.covariates @ fit[1:]) for arm in (0, 1)]
        levels = np.average(predictions, axis=1, weights=self.held(v))
        if self.own.any():
            residuals = np.nan_to_num(self.y - np.where(self.treated, *predictions[::-1]))
            levels += self.with_levels(residuals / np.maximum(response, 0.02), v)
        return levels[:, None]

    def residuals(self, y):
        residuals = y - MEANS[self.link](
            self.covariates @ glm(self.covariates, y, self.v, self.link)
        )
        return residuals - np.average(residuals, weights=self.v)
