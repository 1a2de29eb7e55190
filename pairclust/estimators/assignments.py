"""The assignments that a matched design could have had, and sums over them."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from pairclust._tags import tagged
from pairclust._typing import Floats, Ints
from pairclust.estimators.draws import ALWAYS_LISTED, Draws, drawn_contrasts
from pairclust.estimators.sets import Sets
from pairclust.estimators.terms import Terms


@dataclass(frozen=True)
class AssignmentCount:
    """The base-2 logarithm of the number of assignments, and whether a large stratum adds to it.

    They are `listable` unless one stratum's own are too many to hold.
    """

    log2: float
    large: bool = False
    listable: bool = True

    @classmethod
    def of(cls, sets: Ints, arms: Ints) -> "AssignmentCount":
        """Count the orders of the arms within the sets."""
        width = arms.max() + 1
        counts = np.bincount(sets * width + arms, minlength=(sets.max() + 1) * width)
        counts = counts.reshape(-1, width)
        sizes = counts.sum(axis=1)
        each = (special.gammaln(sizes + 1) - special.gammaln(counts + 1).sum(axis=1)) / np.log(2)
        large = sizes > ALWAYS_LISTED
        listable = (each[large] + np.log2(sizes[large]) <= 22).all()
        return cls(float(each.sum()), bool(large.any()), bool(listable))


def reassigned_differences(
    sets: Sets, values: Floats, inverse: bool = False
) -> tuple[Terms, Floats]:
    """Return each set's difference of cluster `values` under each assignment.

    The number treated in a set stays as observed. The second result is each option's harmonic
    weight. Clusters of weight zero are absent, and an option that leaves an arm empty adds zero.
    With `inverse`, the difference is of the arms' totals, each over the chance of its arm.
    """
    size = np.bincount(sets.pair)
    n_treated = np.bincount(sets.pair[sets.treated], minlength=sets.m)
    # Treated clusters first, so that the first combination is the observed one.
    order = np.lexsort((~sets.treated, sets.pair))
    first = np.cumsum(size) - size
    kinds, kind = np.unique(size * (size.max() + 1) + n_treated, return_inverse=True)
    shapes = [divmod(int(code), int(size.max()) + 1) for code in kinds]
    options = np.array([math.comb(n, t) for n, t in shapes])[kind]
    starts = np.cumsum(options) - options
    differences = np.empty((options.sum(), values.shape[1]))
    harmonic = np.empty(options.sum())
    for j, (n, t) in enumerate(shapes):
        members = order[first[kind == j, None] + np.arange(n)]
        chosen = np.array(list(combinations(range(n), t)), dtype=np.intp)
        arm = np.zeros((len(chosen), n), dtype=bool)
        np.put_along_axis(arm, chosen, True, axis=1)
        weight = sets.weight[members][:, None, :]
        treated, control = weight * arm, weight * ~arm
        u1 = treated.sum(axis=2, keepdims=True)
        u0 = control.sum(axis=2, keepdims=True)
        both = (u1 > 0) & (u0 > 0)
        if inverse:
            signed = treated * n / t - control * n / (n - t)
        else:
            signed = both * (treated / np.where(both, u1, 1) - control / np.where(both, u0, 1))
        where = starts[kind == j, None] + np.arange(len(arm))
        differences[where] = signed @ values[members]
        harmonic[where] = (u1 * u0 / np.where(both, u1 + u0, 1))[..., 0]
    return Terms(differences, options), harmonic


@tagged("Statistic")
@dataclass(frozen=True)
class Statistic:
    """A weighted mean of pair differences, ready to be reassigned.

    Under an effect t, the first column of `values` less t times the second is what each cluster
    would show in either arm. `weights` is None for harmonic weights, which move with the
    assignment. `resolution` is the rounding error of a cluster's value. With `inverse`, the
    clusters count by the inverse chance of their arm, in place of the sets by their `weights`.
    """

    sets: Sets
    values: Floats
    weights: Floats | None
    resolution: float
    inverse: bool = False

    def _differences(self, values: Floats) -> tuple[Terms, Floats]:
        terms, harmonic = reassigned_differences(self.sets, values)
        if self.weights is None:
            return terms, harmonic / harmonic[terms.starts].sum()
        return terms, np.repeat(self.weights, terms.options)

    def count(self) -> AssignmentCount:
        """Count the assignments, without listing any."""
        sets = self.sets.with_lost_arms()[0] if self.inverse else self.sets
        return AssignmentCount.of(sets.pair, sets.treated.astype(np.intp))

    def terms(self, draws: Draws | None = None) -> Terms:
        """Return A_k and B_k for each assignment of each set, or for `draws` of large strata."""
        if not self.inverse:
            terms, weights = self._differences(self.values)
            return Terms(terms.values * weights[:, None], terms.options)
        sets, places = self.sets.with_lost_arms()
        values = np.insert(self.values, places, 0, axis=0) / sets.weight.sum()
        sizes = np.bincount(sets.pair)
        small = (sizes <= ALWAYS_LISTED)[sets.pair]
        if draws is None or small.all():
            return reassigned_differences(sets, values, inverse=True)[0]
        terms = Terms(values[:0], sizes[:0])
        if small.any():
            pair = np.unique(sets.pair[small], return_inverse=True)[1]
            listed = Sets(pair, sets.treated[small], sets.weight[small])
            terms = reassigned_differences(listed, values[small], inverse=True)[0]
        members = np.split(np.arange(len(small)), np.cumsum(sizes))
        large = [own for own in members if len(own) > ALWAYS_LISTED]
        totals, arms = values * sets.weight[:, None], np.ones(values.shape[1], dtype=int)
        return terms.with_drawn(drawn_contrasts(large, 1 * sets.treated, totals, arms, draws))

    def adjusted(self, covariates: Floats) -> "Statistic":
        """Take out what differences in covariates explain, without an intercept.

        The slopes are fitted over all assignments of each set, so they do not depend on the one
        that happened and the test stays exact. For pairs this is the fit to the observed ones.
        """
        covariates = covariates - covariates.mean(axis=0)
        terms, weights = self._differences(np.column_stack([self.values, covariates]))
        rows = terms.values * np.sqrt(weights / np.repeat(terms.options, terms.options))[:, None]
        scale = np.abs(rows[:, 2:]).max(axis=0)
        slopes = np.linalg.lstsq(rows[:, 2:] / scale, rows[:, :2], rcond=None)[0]
        residuals = self.values - (covariates / scale) @ slopes
        return Statistic(self.sets, residuals, self.weights, self.resolution)

    def of_hajek(self) -> "Statistic":
        """Return the statistic of Hajek's estimate, with the values centred on the whole trial."""
        centred = self.values - np.average(self.values, axis=0, weights=self.sets.weight)
        return Statistic(self.sets, centred, self.weights, self.resolution, inverse=True)
