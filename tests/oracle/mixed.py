"""The mixed model, with each cluster's rows whitened by their covariance matrix."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from tests.oracle.design import arms_of, comparison, with_units
from tests.oracle.estimates import Recommended, df_of_loadings, dummies, least_squares
from tests.oracle.regressions import Regression


class Mixed(Regression):
    """Generalized least squares, with the ratio of the variances held at its REML estimate."""

    def __init__(self, crossing, comparison, arm=None):
        self.clusters = dummies(comparison.people["cluster"])
        self.sizes = self.clusters @ self.clusters.sum(axis=0)
        self.has_dummies = crossing.dummies and comparison.people["pair"].nunique() > 1
        super().__init__(crossing, comparison, arm)
        self.compares_arms = True

    @property
    def intercepts(self):
        return self.sets if self.has_dummies else np.ones((len(self.y), 1))

    def design(self, with_treatment=True):
        return np.column_stack([self.intercepts, *[self.terms] * with_treatment, self.x])

    def slopes(self, v):
        return least_squares(self.design(), self.y, v)[self.design().shape[1] - self.x.shape[1] :]

    def whitened(self, columns, ratio):
        means = self.clusters @ (self.clusters.T @ columns) / self.sizes[:, None]
        return columns - (1 - (1 + self.sizes * ratio) ** -0.5)[:, None] * means

    def reml(self, design):
        design = design[:, ~np.isnan(least_squares(design, self.y, self.v))]
        columns = np.column_stack([design, self.y])

        def deviance(root):
            logs = np.log(np.abs(np.diag(linalg.qr(self.whitened(columns, root**2), mode="r")[0])))
            clusters = np.log1p(self.clusters.sum(axis=0) * root**2).sum() / 2
            return (len(design) - design.shape[1]) * logs[-1] + logs[:-1].sum() + clusters

        return optimize.minimize_scalar(deviance, bounds=(0, 9), options={"xatol": 1e-10}).x ** 2

    @cached_property
    def ratio(self):
        return self.reml(self.design())

    @cached_property
    def scored(self):
        own, crossing = self.comparison, self.crossing
        if own.arm is None or len(arms_of(crossing)) == 1:
            return self
        whole = replace(comparison(crossing, None, own.level), arms_apart=True)
        return Mixed(crossing, with_units(whole), own.arm)

    def coefficients(self, design, ratio, v):
        columns = self.whitened(np.column_stack([design, self.y]), ratio)
        return np.nan_to_num(least_squares(columns[:, :-1], columns[:, -1], v))

    def effects(self, v):
        found = self.coefficients(self.design(), self.ratio, v)
        return found[self.intercepts.shape[1] :][: self.z.shape[1]]

    def cost(self):
        """The share of the covariates' information that lies between clusters."""
        if not self.x.size:
            return 0
        columns = self.whitened(np.column_stack([self.intercepts, self.x]), self.ratio)
        intercepts, x = np.hsplit(columns, [self.intercepts.shape[1]])
        gaps = x - intercepts @ least_squares(intercepts, x, self.v)
        means = self.clusters @ least_squares(self.clusters, gaps, self.v)
        return np.trace(np.linalg.solve(gaps.T @ gaps, means.T @ means))

    def dfs(self, scores):
        """The regression's df, or without dummies the default's, with precisions for sizes."""
        cost, v = self.cost(), 1 / (1 + self.sizes * self.ratio)
        people = self.people.assign(v=v)
        if self.has_dummies:
            like = Regression(self.crossing, replace(self.comparison, people=people), self.arm)
        else:
            like = Recommended(
                replace(self.crossing, dummies=False), replace(self.comparison, people=people)
            )
            if self.arm is not None:
                like.treated = np.where(people["arm"] == 0, 0, np.where(self.arms[0], 1, -1))
                like.p = np.ones(len(v))
        return [df_of_loadings(self.comparison, own, cost) for own in like.loadings()]

    def residuals(self, y):
        """Weight the residuals of the model without the treatment by that model's precisions."""
        design = self.design(with_treatment=False)
        ratio = self.reml(design)
        return (y - design @ self.coefficients(design, ratio, self.v)) / (1 + self.sizes * ratio)

    factors = Recommended.factors
