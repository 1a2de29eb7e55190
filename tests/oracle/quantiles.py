"""The effect on a quantile, with every share of an arm worked out from the rows."""

import numpy as np
from scipy import stats

from tests.oracle.estimates import LINKS, Recommended, df_of_loadings


def quantile(y, v, p):
    """Return the least outcome that has at least the share p at or under it."""
    return min(value for value in y[v > 0] if v[y <= value].sum() / v.sum() >= min(p, 1) - 1e-11)


class Shares(Recommended):
    """Each arm's share at or under its own quantile, lowered by slopes that no refit changes."""

    def __init__(self, crossing, comparison):
        super().__init__(crossing, comparison)
        self.outcome = self.y
        self.arms = [self.v / self.p * (self.treated == arm) for arm in (0, 1)]
        crude = [quantile(self.outcome, own, crossing.options["q"]) for own in self.arms]
        self.y = 1.0 * (self.outcome <= np.where(self.treated, crude[1], crude[0]))
        self.held = super().lowered(self.v)

    def lowered(self, v):
        return self.held

    def effects(self, v):
        return np.concatenate(self.levels(v))


class Quantile(Recommended):
    """The contrast of two quantiles, which moves with the shares by Woodruff's slope."""

    def __init__(self, crossing, comparison, jackknife, slopes=None):
        super().__init__(crossing, comparison)
        self.shares = Shares(crossing, comparison)
        self.whole, scores = jackknife(self.shares)
        reach = stats.t.ppf(0.975, self.dfs(None)[0]) * np.linalg.norm(scores, axis=0)
        levels, self.woodruff = [], []
        for weight, share, half in zip(self.shares.arms, self.whole, reach, strict=True):
            p = crossing.options["q"] + np.average(self.shares.y, weights=weight) - share
            low, high = np.clip([p - half, p + half], 0, 1)
            levels.append(quantile(self.y, weight, p))
            rise = quantile(self.y, weight, high) - quantile(self.y, weight, low)
            link = levels[-1] if crossing.options["scale"] == "ratio" else 1
            self.woodruff.append(rise / (high - low) / link if high > low else 0)
        self.estimate = np.diff(LINKS[crossing.options["scale"]](np.array(levels)))
        self.woodruff = slopes or self.woodruff

    def effects(self, v):
        return self.estimate - np.diff((self.shares.effects(v) - self.whole) * self.woodruff)

    def dfs(self, scores):
        return [df_of_loadings(self.comparison, self.loadings()[0], self.cost())]

    def residuals(self, y):
        return super().residuals(1.0 * (y > quantile(y, self.v, self.crossing.options["q"])))
