"""The effect on a quantile, with every share of an arm worked out from the rows."""

import numpy as np
from scipy import stats

from tests.oracle.estimates import LINKS, Recommended, df_of_loadings


def quantile(y, v, p):
    """Return the least outcome that has at least the share p at or under it."""
    return min(value for value in y[v > 0] if v[y <= value].sum() / v.sum() >= min(p, 1) - 1e-11)


class Shares(Recommended):
    """Each arm's share at or under its own quantile, or else `under` it, adjusted as a mean is."""

    def __init__(self, crossing, comparison, under=False):
        super().__init__(crossing, comparison)
        self.arms = [self.v / self.p * (self.treated == arm) for arm in (0, 1)]
        crude = [quantile(self.y, own, crossing.options["q"]) for own in self.arms]
        own = np.where(self.treated, crude[1], crude[0])
        self.y = 1.0 * (self.y < own if under else self.y <= own)

    def effects(self, v):
        return np.concatenate(self.levels(v))


class Quantile(Recommended):
    """The contrast of two quantiles, which moves with the shares by Woodruff's slope."""

    def __init__(self, crossing, comparison, jackknife, factors=None):
        super().__init__(crossing, comparison)
        self.shares = Shares(crossing, comparison)
        self.whole, scores = jackknife(self.shares)
        errors = np.linalg.norm(scores, axis=0)
        under = np.linalg.norm(jackknife(Shares(crossing, comparison, True))[1], axis=0)
        t, link = stats.t.ppf(0.975, self.dfs(None)[0]), LINKS[crossing.options["scale"]]
        people = self.people["n"] if "freq_weights" in crossing.keywords else np.ones(len(self.y))
        ends, woodruff, self.tied = [], [], False
        for a, (weight, g) in enumerate(
            zip(self.shares.arms, np.maximum(errors, under), strict=True)
        ):
            p = crossing.options["q"] + np.average(self.shares.y, weights=weight) - self.whole[a]
            lower, level, upper = (quantile(self.y, weight, p + s * t * g) for s in (-1, 0, 1))
            ends.append(link(np.array([lower, level, upper])))
            low, high = np.clip([p - t * errors[a], p + t * errors[a]], 0, 1)
            rise = quantile(self.y, weight, high) - quantile(self.y, weight, low)
            unit = level if crossing.options["scale"] == "ratio" else 1
            woodruff.append(rise / (high - low) / unit if high > low else 0)
            for value in set(self.y[(weight > 0) & (lower <= self.y) & (self.y <= upper)]):
                rows = (weight > 0) & (self.y == value)
                self.tied |= people[rows].sum() > 1 and np.average(rows, weights=weight) > g
        (l0, q0, u0), (l1, q1, u1) = ends
        self.estimate, self.woodruff = np.array([q1 - q0]), np.array(woodruff)
        if self.tied and factors is None:
            self.woodruff = self.woodruff if self.woodruff.any() else np.ones(2)
            half = max(np.hypot(q1 - l1, u0 - q0), np.hypot(u1 - q1, q0 - l0))
            widened = half / t / np.linalg.norm(np.diff(scores.to_numpy() * self.woodruff))
            self.woodruff = self.woodruff * max(widened, any(woodruff))
        self.woodruff = self.woodruff if factors is None else factors

    def effects(self, v):
        return self.estimate - np.diff((self.shares.effects(v) - self.whole) * self.woodruff)

    def dfs(self, scores):
        return [df_of_loadings(self.comparison, self.loadings()[0], self.cost())]

    def residuals(self, y):
        return super().residuals(1.0 * (y > quantile(y, self.v, self.crossing.options["q"])))
