"""The statistics of the randomization tests: sums over the sets of an arm less the control."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats, Ints
from pairclust.estimators.randomization.assignments import Assignments
from pairclust.estimators.randomization.terms import Terms
from pairclust.estimators.sets import Sets

# What a set adds. Under "inverse" it is the difference of the arms' totals, each over the chance of
# its arm. Under the others it is the difference of their means, times the weight of both arms,
# half the harmonic mean of their weights, or 1. Under "within" it is the treated arm's total, less
# its mean over the assignments.
Rule = Literal["inverse", "size", "harmonic", "equal", "within"]


# The rules whose terms are sums over clusters, and so can use a set that has lost one.
BY_TOTALS = ("inverse", "within")


def _set_weight(rule: Rule, treated: Floats, control: Floats) -> Floats:
    """Return a set's weight, from those of its arms."""
    if rule == "equal":
        return np.ones_like(treated)
    if rule in ("harmonic", "within"):
        return treated * control / np.maximum(treated + control, np.finfo(float).tiny)
    return treated + control


def _one_over(values: Floats) -> Floats:
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


@dataclass(frozen=True)
class Contrast:
    """Columns of cluster values, to be compared between an `arm` and the control.

    See "Randomization test" in docs/methods.md.

    Attributes
    ----------
    weight : ndarray, shape (clusters, 1) or (clusters, d)
        A cluster that the fit lacks has the weight 0.
    totals : ndarray, shape (clusters, d)
        The weights times the values.
    stratified : bool
        Whether a set with two clusters in both arms is a large stratum.
    """

    weight: Floats
    totals: Floats
    rule: Rule
    arm: int = 1
    stratified: bool = False

    def _factors(self, members: Ints, arms: list[Floats]) -> list[Floats]:
        """Return what multiplies the arm's total and the control's. Without both, it is 0."""
        if self.rule in BY_TOTALS:
            n1, n0 = (arm.sum(axis=1, keepdims=True) for arm in arms)
            both = (n1 > 0) & (n0 > 0)
            if self.rule == "within":
                return [both * n * _one_over(n1 + n0) for n in (n0, n1)]
            return [both * (n1 + n0) * _one_over(n) for n in (n1, n0)]
        u1, u0 = (arm @ self.weight[members] for arm in arms)
        both = (u1 > 0) & (u0 > 0)
        return [both * _set_weight(self.rule, u1, u0) * _one_over(u) for u in (u1, u0)]

    def terms(self, members: Ints, orders: Ints, products: Ints | None = None) -> Floats:
        """Return the terms of some sets under some orders of their arms.

        Each column of `products` names two columns of the totals, whose covariance follows the
        terms. An arm of a large stratum adds n times the sample covariance of its n clusters'
        terms, and any other set the product of its own terms.
        """
        arms = [(orders == self.arm).astype(float), (orders == 0).astype(float)]
        totals = self.totals[members]
        factors = self._factors(members, arms)
        sums = [arm @ totals for arm in arms]
        terms = factors[0] * sums[0] - factors[1] * sums[1]
        if products is None:
            return terms
        # A sum that is only rounding, over the root of its own square, would be 1 and not 0.
        terms[np.abs(terms) <= 1e-12 * np.abs(self.totals).max(axis=0)] = 0
        i, j = products
        covariances = terms[..., i] * terms[..., j]
        if self.stratified and self.rule in BY_TOTALS:
            sizes = [arm.sum(axis=1, keepdims=True) for arm in arms]
            within = np.zeros_like(covariances)
            for arm, n, factor, total in zip(arms, sizes, factors, sums, strict=True):
                squares = n * (arm @ (totals[..., i] * totals[..., j]))
                within += factor**2 * (squares - total[..., i] * total[..., j]) * _one_over(n - 1)
            covariances = np.where(np.minimum(*sizes) >= 2, within, covariances)
        return np.concatenate([terms, covariances], axis=2)

    def set_weights(self, members: Ints, orders: Ints) -> Floats:
        """Return the weights of some sets under some orders of their arms."""
        u1, u0 = ((orders == arm) @ self.weight[members] for arm in (self.arm, 0))
        return _set_weight(self.rule, u1, u0)


def reassigned_differences(sets: Sets, values: Floats) -> Terms:
    """Return each set's difference of its arms' mean `values`, under each of its assignments.

    See "Randomization test" in docs/methods.md.
    """
    weight = sets.weight[:, None]
    contrast = Contrast(weight, weight * values, "equal")
    return Assignments(sets.pair, 1 * sets.treated).terms(contrast.terms, contrast.totals)


@tagged("Statistic")
@dataclass(frozen=True)
class Statistic:
    """A weighted mean of the differences within sets, ready to be reassigned.

    Under an effect t, the first column of `values` less t times the second is what each cluster
    would show in either arm. `resolution` is the rounding error of a cluster's value.

    See "Randomization test" in docs/methods.md.
    """

    sets: Sets
    values: Floats
    rule: Rule
    resolution: float

    def contrast(self, places: Ints, n_clusters: int) -> Contrast:
        """Put the clusters in their `places` among all that are reassigned."""
        control, treated = self.sets.arm_totals(self.sets.weight)
        total = _set_weight(self.rule, treated, control).sum()
        weight, values = np.zeros((n_clusters, 1)), np.zeros((n_clusters, self.values.shape[1]))
        weight[places, 0] = self.sets.weight
        values[places] = self.values / total
        return Contrast(weight, weight * values, self.rule)

    def adjusted(self, covariates: Floats) -> "Statistic":
        """Take out what differences in covariates explain, without an intercept.

        The slopes are fitted over all assignments of each set, so they do not depend on the one
        that happened and the test stays exact. For pairs this is the fit to the observed ones.
        """
        sets = self.sets
        covariates = covariates - covariates.mean(axis=0)
        terms = reassigned_differences(sets, np.column_stack([self.values, covariates]))
        own = self.contrast(np.arange(len(sets.pair)), len(sets.pair))
        weights = Assignments(sets.pair, 1 * sets.treated).terms(own.set_weights, own.totals).values
        rows = terms.values * np.sqrt(weights / np.repeat(terms.options, terms.options)[:, None])
        scale = np.abs(rows[:, 2:]).max(axis=0)
        slopes = np.linalg.lstsq(rows[:, 2:] / scale, rows[:, :2], rcond=None)[0]
        return replace(self, values=self.values - (covariates / scale) @ slopes)

    def of_hajek(self) -> "Statistic":
        """Return the statistic of Hajek's estimate, with the values centred on the whole trial."""
        centred = self.values - np.average(self.values, axis=0, weights=self.sets.weight)
        return replace(self, values=centred, rule="inverse")
