"""Fit the slopes of ``method="aipw"`` to a trial's rows, and word what makes that impossible."""

from collections.abc import Iterator

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.columns.covariates import Column
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.row_slopes import (
    RowSlopes,
    between_clusters,
    solve_scaled,
    solve_without_each,
)
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, listing, named, warn
from pairclust.fitting.adjustment import Adjustment
from pairclust.trial import Trial
from pairclust.trial.rows import Moments, Rows

# Rows are sorted about so many values at a time, so that a large design matrix is never whole.
_BLOCK = 2**24


def _each_column(
    rows: Rows, columns: tuple[Column, ...], responses: list[Floats], keep: Bools
) -> Iterator[Floats]:
    """Yield each covariate and each response of some rows, in the rows' own order."""
    variables = rows.variables
    n = int(keep.sum())
    if n < len(rows):
        places = np.flatnonzero(keep)
        variables = {name: variable.take(places) for name, variable in variables.items()}
        responses = [response[places] for response in responses]
    for column in columns:
        yield column.values(variables, n)
    yield from responses


def _within_cluster_products(trial: Trial, sets: Sets) -> tuple[Floats, Floats]:
    """Return the within-cluster cross-products.

    The first result has each set's, of the covariates, the outcome and any take-up. The second has
    the sum over treated clusters of those of the covariates with the responses.
    """
    rows = trial.require_rows("method='aipw' with covariates")
    columns = trial.covariates
    responses, means = [rows.outcome], [trial.means["covariates"], trial.outcome.mean]
    if trial.take_up is not None and rows.take_up is not None:
        responses.append(rows.take_up)
        means.append(trial.take_up.mean)
    centres = np.column_stack(means).T
    p = len(columns)
    order = rows.order(len(sets.pair))
    sizes = np.bincount(rows.cluster)
    ends = np.append(0, np.cumsum(np.bincount(sets.pair, sizes))).astype(int)
    scale = sets.weight / trial.size
    products = np.empty((sets.m, len(centres), len(centres)))
    treated = np.zeros((p, len(responses)))
    firsts = np.flatnonzero(np.diff(ends[:-1] * len(centres) // _BLOCK, prepend=-1))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(rows))
    for first, last in zip(firsts, [*firsts[1:], sets.m], strict=True):
        own = slice(*np.searchsorted(sets.pair, np.array([first, last])))
        weight = np.repeat(scale[own], sizes[own])
        if rows.weight is not None:
            weight *= rows.weight[order[ends[first] : ends[last]]]
        root = np.sqrt(weight, out=weight)
        keep = (rank >= ends[first]) & (rank < ends[last])
        places = rank[keep] - ends[first]
        block = np.empty((len(centres), len(places)))
        # Reading in order and writing to the sorted place is several times as fast as the reverse.
        for j, values in enumerate(_each_column(rows, columns, responses, keep)):
            block[j][places] = values
            block[j] -= np.repeat(centres[j, own], sizes[own])
            block[j] *= root
        treated += block[:p] @ (block[p:] * np.repeat(sets.treated[own], sizes[own])).T
        for k in range(first, last):
            part = block[:, ends[k] - ends[first] : ends[k + 1] - ends[first]]
            products[k] = part @ part.T
    return products, treated


def _check_degrees_of_freedom(trial: Trial, names: list[str], df_used: float) -> None:
    m = trial.roster.n_pairs
    if m - 1 - df_used < 1 - 1e-9:
        raise DesignError(
            f"There are more covariates than the pairs can carry: {m} pairs have {m - 1} degrees "
            f"of freedom, and {listing(names)} take {df_used:.3g} of them. A covariate of the "
            "cluster takes one, and a covariate of the person less. Use fewer covariates."
        )


def adjust_on_rows(
    trial: Trial, sets: Sets, every: Adjustment, responses: list[Moments]
) -> Adjustment:
    """Regress each response on the treatment, the covariates and an intercept for each set.

    `every` starts with the trial's own covariates; any others are of the cluster.
    `responses` are the outcome, or its change, and any take-up.
    """
    names, means = every.names, every.means
    p = len(names)
    # The columns are the treatment, the covariates and the responses.
    of_clusters = np.column_stack([sets.treated, means, *(r.centred for r in responses)])
    products = between_clusters(sets, of_clusters)
    between = products.sum(axis=0)
    within_clusters = np.zeros((p, len(responses), 2))
    if own := len(trial.covariates):
        within, treated = _within_cluster_products(trial, sets)
        places = np.r_[1 : 1 + own, 1 + p : len(between)]
        products[:, places[:, None], places] += within
        within_clusters[:own] = np.stack(
            [within[:, :own, own:].sum(axis=0) - treated, treated], axis=2
        )
    total = products.sum(axis=0)

    floor = sets.weight.sum() * (1e-12 * np.abs(of_clusters[:, : 1 + p]).max(axis=0)) ** 2
    keep = independent_columns(total[: 1 + p, : 1 + p], floor)[1:]
    kept = [name for name, usable in zip(names, keep, strict=True) if usable]
    if trial.nobs > len(sets.pair) and trial.nobs - sets.m - 1 <= len(kept):
        raise DesignError(
            f"There are more covariates than the rows can carry: {trial.nobs} rows in {sets.m} "
            f"pairs cannot fit {p} slopes. Use fewer covariates."
        )
    used = 1 + np.flatnonzero(keep)
    gram = total[np.ix_(used, used)]
    df_used = float(np.trace(solve_scaled(gram, between[np.ix_(used, used)])))
    _check_degrees_of_freedom(trial, names, df_used)
    if not keep.all():
        dropped = named("covariate", [name for name in names if name not in kept], 20)
        warn(f"Dropped {dropped}: constant within pairs or collinear with the other terms.")
        places = np.r_[0, used, 1 + p : len(total)]
        products = products[:, places[:, None], places]
    slopes = solve_without_each(products, 1 + len(kept))[:, 1:]
    each = [
        RowSlopes(slopes[:, :, j], gram, within_clusters[keep, j]) for j in range(len(responses))
    ]
    return Adjustment(kept, means[:, keep], tuple(each) if kept else (), df_used)
