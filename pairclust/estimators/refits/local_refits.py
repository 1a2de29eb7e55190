"""The refits of a standardization in many strata, at a cost that grows only as the trial does.

Without a cluster, its own stratum's intercepts move far, and the slopes move little. So that
stratum is refitted exactly, and the others enter through an expansion in the slopes. See "Refits of
a GLM" in docs/methods.md.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.estimators import glm
from pairclust.estimators.refits.levels import StrataLevels

_LEAST_STRATA = 8
# The step of the finite differences, in SDs of a covariate, and the rows that are held at a time.
_STEP, _HELD = 1e-3, 2**16


def worth_refitting_locally(n_slopes: int, strata: StrataLevels) -> bool:
    """Tell whether the expansion takes fewer passes over the rows than the refits would.

    See "Refits of a GLM" in docs/methods.md.
    """
    passes = n_slopes * (n_slopes + 3) // 2
    return bool(strata.level.max() >= _LEAST_STRATA and passes < np.count_nonzero(strata.own))


def _intercepts(
    y: Floats, offset: Floats, weight: Floats, group: Ints, n: int, family: glm.Family
) -> Floats:
    """Solve for the intercept of each of `n` groups, given the rest of the predictor."""
    mass, total = (np.bincount(group, weight * own, n) for own in (1.0, y))
    level = np.clip(total / mass, family.low, family.high)
    found = family.link(level) - np.bincount(group, weight * offset, n) / mass
    for _ in range(50):
        mean = glm.predict(family, found[group] + offset)
        information = np.bincount(group, weight * family.variance(mean), n)
        step = (total - np.bincount(group, weight * mean, n)) / information
        step[~np.isfinite(found)] = 0
        found += np.clip(step, -2, 2) if family.canonical else step
        if np.abs(step).max() < 1e-7 or not family.canonical:
            break
    return found


@dataclass(frozen=True)
class LevelRows:
    """The rows of a standardization. The first row of `x` is the treatment.

    `weight` is v / p, `share` is a row's part of its cluster, and `losses` lists the arms that have
    a model of response.

    See "Refits of a GLM" in docs/methods.md.
    """

    y: Floats
    x: Floats
    weight: Floats
    share: Floats
    cluster: Ints
    family: glm.Family
    losses: tuple[int, ...]

    def take(self, rows: Ints) -> "LevelRows":
        """Pick some rows, each as often as it is listed."""
        arrays = {k: v[..., rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def sums(self, group: Ints, slopes: Floats, weights: Floats) -> Floats:
        """Return each group's scores for the slopes, and then its parts of the two arms' levels.

        Each group has its own intercepts, and its own row of `slopes`: the outcome's, and then
        those of each model of response. `weights` are those of `StrataLevels`, by row.
        """
        x, n, p = self.x, len(slopes), len(self.x)
        seen = ~np.isnan(self.y)
        y, response, terms = np.where(seen, self.y, 0), np.ones(len(seen)), []
        for j, arm in enumerate(self.losses):
            own = slopes[:, p + j * (p - 1) :][:, : p - 1]
            offset, weight = np.einsum("nj,jn->n", own[group], x[1:]), self.weight * (x[0] == arm)
            eta = _intercepts(1.0 * seen, offset, weight, group, n, glm.LOGISTIC)[group] + offset
            response = np.where(x[0] == arm, glm.predict(glm.LOGISTIC, eta), response)
            terms += list(x[1:] * (weight * (seen - response)))
        stands_for = np.divide(1.0, response, out=np.zeros(len(y)), where=seen & (self.weight > 0))
        offset, weight = np.einsum("nj,jn->n", slopes[group, :p], x), self.weight * stands_for
        eta = _intercepts(y, offset, weight, group, n, self.family)[group] + offset
        residuals = y - glm.predict(self.family, eta)
        terms[:0] = list(x * (weight * residuals))
        for arm in (0, 1):
            predicted = glm.predict(self.family, eta + (arm - x[0]) * slopes[group, 0])
            of_rows = weights[:, 2] * predicted + weights[:, arm] * stands_for * residuals
            terms.append(self.share * of_rows)
        return np.column_stack([np.bincount(group, own, n) for own in terms])


def _expansion(
    rows: LevelRows, strata: StrataLevels, slopes: Floats, steps: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each level's sums, with their first and second derivatives by a step in each slope."""
    level, weights = strata.level[rows.cluster], strata.weights[rows.cluster]

    def at(change: Floats) -> Floats:
        return rows.sums(level, np.tile(slopes + change, (level.max() + 1, 1)), weights)

    moves = np.diag(steps)
    value = at(0 * steps)
    up, down = (np.stack([at(sign * move) for move in moves], axis=-1) for sign in (1, -1))
    second = (up + down - 2 * value[..., None])[..., None] * np.eye(len(steps))
    for i, j in combinations(range(len(steps)), 2):
        mixed = at(moves[i] + moves[j]) - up[..., i] - up[..., j] + value
        second[..., i, j] = second[..., j, i] = mixed
    return value, (up - down) / 2, second


def local_refits(rows: LevelRows, strata: StrataLevels, slopes: Floats) -> tuple[Floats, Floats]:
    """Return the arms' levels without each unit, and the cubed size of each change in the slopes.

    That size is infinite where a unit is left to an exact refit.

    See "Refits of a GLM" in docs/methods.md.
    """
    d, units = len(slopes), strata.units
    rows = replace(rows, x=rows.x - np.append(0, rows.x[1:].mean(axis=1))[:, None])
    spread = rows.x.std(axis=1)
    steps = _STEP / np.concatenate([spread, *[spread[1:]] * len(rows.losses)])
    by_level = _expansion(rows, strata, slopes, steps)
    totals = [own.sum(axis=0) for own in by_level]
    levels, sizes = np.zeros((units.n, 2)), np.full(units.n, np.inf)
    if not np.isfinite(totals[2]).all():
        return levels, sizes
    inverse = np.linalg.pinv(totals[1][:d] / np.diag(totals[1])[:, None]) / np.diag(totals[1])
    clusters = np.flatnonzero(strata.own)
    stratum = strata.sets.pair
    edges = np.searchsorted(stratum[rows.cluster], np.arange(strata.sets.m + 1))
    lengths = np.diff(edges)[stratum[clusters]]
    for batch in np.split(clusters, np.flatnonzero(np.diff(lengths.cumsum() // _HELD)) + 1):
        places = [np.arange(edges[h], edges[h + 1]) for h in stratum[batch]]
        group = np.repeat(np.arange(len(batch)), list(map(len, places)))
        own = rows.take(np.concatenate(places))
        factor, weights = strata.without_cluster(batch[group], own.cluster)
        own = replace(own, weight=own.weight * factor)
        value, first, second = (
            whole - part[strata.level[batch]] for whole, part in zip(totals, by_level, strict=True)
        )
        change = np.zeros((len(batch), d))
        for _ in range(30):
            gradient = first + np.einsum("kmij,kj->kmi", second, change) / 2
            sums = own.sums(group, slopes + change * steps, weights) + value
            sums += np.einsum("kmi,ki->km", gradient, change)
            step = -sums[:, :d] @ inverse.T
            settled = np.abs(step).max(axis=1) < 1e-5 * np.abs(change).max(axis=1) + 1e-9
            change += np.nan_to_num(step)
            if (settled | np.isnan(step).any(axis=1)).all():
                break
        unit = units.of_cluster[batch]
        levels[unit] = np.nan_to_num(sums[:, d:] + step @ totals[1][d:].T)
        sizes[unit] = np.where(settled, np.linalg.norm(change * _STEP, axis=1) ** 3, np.inf)
    return levels, sizes
