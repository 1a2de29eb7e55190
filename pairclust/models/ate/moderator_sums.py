"""The best linear approximation to the effect as a function of some moderators Z.

See "Interactions" in docs/methods.md.
"""

from collections.abc import Iterator

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.linalg import COLLINEAR
from pairclust.estimators.sets import Sets

# So many cross-products are held at a time.
_PRODUCTS = 2**21


def arm_factors(sets: Sets) -> Floats:
    """Return each cluster's factor in the control arm, the treated arm and the whole trial.

    See "Interactions" in docs/methods.md.
    """
    inverse = sets.inverse_weight() / sets.weight
    return np.column_stack([inverse * ~sets.treated, inverse * sets.treated, np.ones(len(inverse))])


def replicate_products(
    sets: Sets, columns: Floats, q: int, sizes: Ints
) -> Iterator[tuple[Ints, Floats]]:
    """Yield the cross-products of Z with all the columns: whole, and then without each unit.

    `columns` has the weighted rows of each column, sorted by cluster, and Z is the first `q`. Each
    batch has the numbers of its replicates, and sums of the shape (replicates, 3, q, columns), by
    `arm_factors`. Only a few are held at a time.

    See "Interactions" in docs/methods.md.
    """
    units, factors = sets.units, arm_factors(sets)
    edges = np.append(0, np.cumsum(sizes))
    shape = (3, q, len(columns))
    step = max(1, _PRODUCTS // (3 * q * len(columns)))

    def worked_out(clusters: Ints) -> Floats:
        parts = (columns[:, edges[g] : edges[g + 1]] for g in clusters)
        return np.array([part[:q] @ part.T for part in parts])

    kept = worked_out(np.arange(len(sizes))) if len(sizes) <= step else None

    def products(clusters: Ints) -> Iterator[tuple[Ints, Floats]]:
        for at in range(0, len(clusters), step):
            own = clusters[at : at + step]
            yield own, worked_out(own) if kept is None else kept[own]

    def total(clusters: Ints) -> Floats:
        sums = np.zeros(shape)
        for own, each in products(clusters):
            sums += np.tensordot(factors[own].T, each, 1)
        return sums

    whole = total(np.arange(len(sizes)))
    yield np.array([0]), whole[None]
    for group in range(len(units.sizes)):
        members = np.flatnonzero(units.group == group)
        raised, start = 1.0, whole
        if units.grouped:
            raised = 1 / units.shrinkage[group]
            start = whole + (raised - 1) * total(np.flatnonzero(np.isin(units.of_cluster, members)))
        for at in range(0, len(members), step):
            run = members[at : at + step]
            sums = np.tile(start, (len(run), 1, 1, 1))
            for own, each in products(np.flatnonzero(np.isin(units.of_cluster, run))):
                places = np.searchsorted(run, units.of_cluster[own])
                for k, removed in zip(
                    places, raised * factors[own, :, None, None] * each[:, None], strict=True
                ):
                    sums[k] -= removed
            yield 1 + run, sums


def is_singular(sums: Floats, scale: Floats) -> Bools:
    """Mark, by replicate and arm, where Z does not have full rank. `scale` is its columns' size.

    See "Interactions" in docs/methods.md.
    """
    q = len(scale)
    grams = sums[:, :2, :, :q] / np.outer(scale, scale)
    # The ridge lets a singular matrix be factored, and only a small pivot needs a closer look.
    pivots = np.linalg.cholesky(grams + 10 * COLLINEAR * np.eye(q)).diagonal(axis1=2, axis2=3)
    singular = pivots.min(axis=2) ** 2 < 1e-5
    singular[singular] = np.linalg.eigvalsh(grams[singular])[:, 0] <= COLLINEAR
    return singular


def arm_coefficients(sums: Floats, slopes: Floats) -> Floats:
    """Regress the adjusted outcome on Z in each arm; the result has the shape (replicates, 2, q).

    The columns of `sums` are Z, the covariates and the outcome. The outcome is lowered by the
    `slopes` times the covariates, less the fit of that on Z in the whole trial.

    See "Interactions" in docs/methods.md.
    """
    q = sums.shape[2]
    fitted = np.einsum("raqp,rp->raq", sums[..., q:-1], slopes)
    right = np.concatenate([sums[:, :2, :, -1] - fitted[:, :2], fitted[:, 2:]], axis=1)
    fits = np.linalg.solve(sums[..., :q], right[..., None])[..., 0]
    return fits[:, :2] + fits[:, 2:]


def influence(sets: Sets, columns: Floats, sizes: Ints, sums: Floats, slopes: Floats) -> Floats:
    """Return each cluster's influence on its arm's coefficients, on the scale of a mean.

    `columns` and `sizes` are as in `replicate_products`, and the rest are of the whole trial.

    See "Interactions" in docs/methods.md.
    """
    q, arm = sums.shape[1], sets.treated.astype(int)
    z, lowered = columns[:q], np.append(-slopes, 1)
    fits = np.linalg.solve(sums[:2, :, :q], (sums[:2, :, q:] @ lowered)[..., None])[..., 0]
    residuals = lowered @ columns[q:] - np.einsum("nq,qn->n", fits[np.repeat(arm, sizes)], z)
    means = np.add.reduceat(z * residuals, np.cumsum(sizes) - sizes, axis=1) / sets.weight
    inverses = np.linalg.inv(sums[:2, :, :q]) * sums[:2, :1, :1]
    return np.einsum("gij,jg->gi", inverses[arm], means)
