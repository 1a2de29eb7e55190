"""Optimal pairing of clusters."""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations
from statistics import fmean
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._options import check_count, check_number, check_option, require
from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.labels import as_text
from pairclust.columns.source import as_names
from pairclust.exceptions import DesignError, counted, listing, named, warn
from pairclust.trial.reading.cluster_list import ClusterList

Metric = Literal["mahalanobis", "rank", "euclidean"]
Odd = Literal["drop", "triple"]

MAX_CLUSTERS = 2000
# Distances become whole numbers on this scale, which rustworkx needs.
_STEPS = 2**50


def _coordinates(x: Floats, weights: Floats, metric: Metric) -> Floats:
    """Place the clusters so that the metric is the straight-line distance."""
    if metric == "euclidean":
        return x * weights
    if metric == "rank":
        x = pd.DataFrame(x).rank().to_numpy()
    # Ranks keep the spread that they would have without ties, so rare categories count less.
    spread = np.std(np.arange(len(x)), ddof=1) if metric == "rank" else x.std(axis=0, ddof=1)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(x, rowvar=False)))
    real = values > 1e-10 * values.max()
    if len(x) > 2 and real.sum() >= 0.75 * (len(x) - 1):
        warn(
            f"With {real.sum()} columns for {len(x)} clusters, the Mahalanobis distance puts all "
            "of them about equally far apart, and the pairs are close to arbitrary. Match on "
            "fewer variables, or standardise them and use distance='euclidean'."
        )
    return ((x - x.mean(axis=0)) / spread * weights) @ (vectors[:, real] / np.sqrt(values[real]))


def _given_matrix(distance: Any, listed: ClusterList) -> Floats:
    n = len(listed.labels)
    if isinstance(distance, pd.DataFrame):
        places = [listed.places(labels) for labels in distance.axes]
        if all(np.array_equal(np.sort(at[at >= 0]), np.arange(n)) for at in places):
            rows, columns = (np.argsort(at)[-n:] for at in places)
            distance = distance.iloc[rows, columns]
        else:
            raise DesignError(
                "The labels of the distance frame are not those of the clusters. Pass id=, or an "
                "array in the order of the rows."
            )
    if np.shape(distance) != (n, n):
        raise DesignError(f"distance must be {n} by {n}; got shape {np.shape(distance)}.")
    return np.array(distance, dtype=float)


def _distances(
    listed: ClusterList, on: list[str], distance: Any, weights: Any
) -> tuple[Callable[[Ints], Floats], list[Any]]:
    """Return a function from some rows to their distances, and keys that order the rows."""
    from scipy.spatial.distance import pdist, squareform

    if not isinstance(distance, str) and weights is not None:
        raise ValueError("weights apply to the built-in distances, and not to one of your own.")
    if not (isinstance(distance, str) or callable(distance)):
        matrix = _given_matrix(distance, listed)
        return lambda rows: matrix[np.ix_(rows, rows)], []
    # With an indicator for every category, any two are 1 apart whatever they are called.
    unweighted = distance == "mahalanobis" and weights is None
    x, owners = listed.matrix(on, not (callable(distance) or unweighted), np.sqrt(0.5))
    keys = list(x.T[::-1])
    if callable(distance):
        return lambda rows: squareform(pdist(x[rows], distance)), keys
    check_option("distance", distance, Metric)
    if not isinstance(weights, Mapping | pd.Series):
        if weights is not None and len(weights) != len(on):
            raise ValueError(f"weights needs one number for each of {listing(on)}.")
        weights = {} if weights is None else dict(zip(on, weights, strict=True))
    if stray := [name for name in dict(weights) if name not in on]:
        raise ValueError(f"weights names {listing(stray)}, which on does not.")
    scale = [check_number("A weight", weights.get(name, 1), 0, ends="[)") for name in owners]
    # In a fixed order, so that not even rounding depends on the order of the rows.
    order = np.lexsort(keys)
    points = _coordinates(x[order], np.array(scale), distance)[np.argsort(order)]
    return lambda rows: squareform(pdist(points[rows])), keys


def optimal_pairs(cost: Floats, n_pairs: int, needed: Bools | None = None) -> Ints:
    """Return the `n_pairs` disjoint pairs of least total cost, or fewer if there are not so many.

    An infinite cost forbids a pair. Clusters marked `needed` may not be left out.
    """
    pairs = _matching(cost, n_pairs, needed)
    # One huge cost rounds all the others to nothing. No pair dearer than a whole matching can be
    # in the best one, so match again without those.
    while len(pairs) == n_pairs:
        total = cost[pairs[:, 0], pairs[:, 1]].sum()
        if not cost[np.isfinite(cost)].max(initial=0) > 1e6 * total > 0:
            break
        cost = np.where(cost > total, np.inf, cost)
        pairs = _matching(cost, n_pairs, needed)
    return pairs


def _matching(cost: Floats, n_pairs: int, needed: Bools | None) -> Ints:
    rustworkx = require("rustworkx", "design")
    n = len(cost)
    # A stand-in partner, at no cost, for each cluster that is to be left out.
    whole = np.full((2 * (n - n_pairs),) * 2, np.inf)
    whole[:n, :n] = cost
    whole[:n, n:] = 0 if needed is None else np.where(needed, np.inf, 0)[:, None]
    whole[n:, :n] = whole[:n, n:].T
    # Every matching covers every node, so a constant off each node's edges changes no choice.
    # It brings the best edges near zero, which makes the search three times as fast.
    for _ in range(4):
        half = np.nan_to_num(whole.min(axis=1), posinf=0) / 2
        whole -= half[:, None] + half
    first, second = np.nonzero(np.triu(np.isfinite(whole), 1))
    costs = whole[first, second]
    edge_weights = (
        _STEPS + 1 - np.rint(costs / (costs.max(initial=0) or 1) * _STEPS).astype(np.int64)
    )
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(whole)))
    graph.add_edges_from(
        list(zip(first.tolist(), second.tolist(), edge_weights.tolist(), strict=True))
    )
    matching = rustworkx.max_weight_matching(graph, max_cardinality=True, weight_fn=int)
    pairs = sorted(sorted(pair) for pair in matching if max(pair) < n)
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)


def _infeasible(cost: Floats, n_pairs: int, labels: Any, where: str) -> DesignError:
    most = len(optimal_pairs(cost, len(cost) // 2))
    alone = ~np.isfinite(cost).any(axis=1)
    who = f" No partner is allowed for {named('cluster', labels[alone])}." if alone.any() else ""
    return DesignError(
        f"No feasible matching gives {counted(n_pairs, 'pair')} in {where}: the strata, caliper "
        f"and forbidden pairs allow at most {most}.{who} Relax them, or keep fewer with n_pairs=."
    )


def _match(cost: Floats, n_pairs: int, triple: bool, labels: Any, where: str) -> list[list[int]]:
    """Pair one stratum; with `triple`, the cluster left over joins its nearest pair."""
    needed = np.zeros(len(cost), dtype=bool)
    while True:
        pairs = optimal_pairs(cost, n_pairs, needed)
        if len(pairs) < n_pairs and not needed.any():
            raise _infeasible(cost, n_pairs, labels, where)
        left = np.setdiff1d(np.arange(len(cost)), pairs)
        sets = pairs.tolist()
        if not triple:
            return sets
        if len(left) != 1 or needed[left[0]] or not sets:
            raise DesignError(
                f"No feasible triple was found in {where}: the odd cluster has no pair that it may "
                "join. Use odd='drop', or relax the constraints."
            )
        joining = cost[left[0]][pairs].sum(axis=1)
        if np.isfinite(joining).any():
            sets[int(np.argmin(joining))].append(int(left[0]))
            return sets
        needed[left[0]] = True


def _forbidden(listed: ClusterList, forbidden: Iterable[tuple[Any, Any]] | None) -> Ints:
    couples = forbidden.to_numpy() if isinstance(forbidden, pd.DataFrame) else forbidden
    couples = [] if couples is None else list(couples)
    if any(isinstance(couple, str) or np.shape(list(couple)) != (2,) for couple in couples):
        raise ValueError("forbidden takes pairs of cluster labels, such as [(3, 7), (3, 12)].")
    wanted = np.array([as_text(label) for couple in couples for label in couple], dtype=object)
    rows = listed.places(wanted) if couples else np.empty(0, dtype=np.intp)
    if (rows < 0).any():
        raise DesignError(
            f"forbidden names {listing(wanted[rows < 0])}, which are not clusters. It refers to "
            "the column id=, or without that to the index."
        )
    return rows.reshape(-1, 2)


def _blocks(stratum: Ints, n_pairs: int | None, odd: Odd) -> Ints:
    """Number the groups that are matched at once: the strata, or with `n_pairs` the whole list."""
    block, remedy = stratum, "Split them with strata=, by region for instance"
    if n_pairs is not None:
        if 2 * check_count("n_pairs", n_pairs) > len(stratum):
            raise DesignError(f"{len(stratum)} clusters cannot make n_pairs={n_pairs} pairs.")
        if odd == "triple":
            raise ValueError("odd='triple' uses every cluster, so it does not go with n_pairs.")
        block = np.zeros_like(stratum)
        remedy += ", and call once for each stratum to use n_pairs"
    if (largest := np.bincount(block).max()) > MAX_CLUSTERS:
        raise DesignError(
            f"{largest:,} clusters would be matched at once, and the limit is {MAX_CLUSTERS:,}. "
            f"{remedy}."
        )
    return block


def _constrained(cost: Floats, rows: Ints, stratum: Ints, caliper: float, barred: Ints) -> Floats:
    """Make the distances of some rows infinite wherever two may not be partners."""
    np.fill_diagonal(cost, np.inf)
    if not ((cost >= 0).all() and np.allclose(cost, cost.T)):
        raise DesignError("Distances must be symmetric, and neither negative nor missing.")
    cost[(cost > caliper) | (stratum[rows, None] != stratum[rows])] = np.inf
    local = pd.Index(rows).get_indexer(barred.ravel()).reshape(-1, 2)
    local = local[(local >= 0).all(axis=1)]
    cost[local[:, 0], local[:, 1]] = cost[local[:, 1], local[:, 0]] = np.inf
    return cost


def match_pairs(
    clusters: Any,
    on: str | list[str] | None = None,
    *,
    id: str | None = None,
    distance: Any = "mahalanobis",
    weights: Mapping[str, float] | list[float] | None = None,
    strata: str | list[str] | None = None,
    caliper: float | None = None,
    forbidden: Iterable[tuple[Any, Any]] | None = None,
    n_pairs: int | None = None,
    odd: Odd = "drop",
) -> pd.DataFrame:
    """Pair clusters so that the sum of the distances within pairs is least.

    Needs the ``design`` extra.

    Parameters
    ----------
    clusters : DataFrame
        One row for each cluster.
    on : str or list of str
        The baseline variables to match on. Categories become indicators.
    id : str, optional
        The column of cluster labels. Without it, the index labels them.
    distance : {"mahalanobis", "rank", "euclidean"}, callable or matrix
        ``"rank"`` is the Mahalanobis distance of ranks, which outliers do not sway. A callable
        takes the values of `on` of two clusters. A matrix is in the order of the rows, or is a
        frame labelled by cluster; an infinite entry forbids a pair.
    weights : dict or list, optional
        A factor on the differences in each variable; 1 by default.
    strata : str or list of str, optional
        Columns on which partners must agree. A stratum holds at most 2,000 clusters.
    caliper : float, optional
        The largest distance allowed within a pair.
    forbidden : iterable of (label, label), optional
        Clusters that must not be partners, such as neighbours that would interfere.
    n_pairs : int, optional
        Keep only this many pairs, the best over all strata; for at most 2,000 clusters in all.
    odd : {"drop", "triple"}
        The best pairs of an odd stratum leave one cluster over. Leave it unmatched, or let it
        join the pair that is nearest to it.

    Returns
    -------
    DataFrame
        A copy of `clusters` with ``pair`` (from 1) and ``pair_distance`` (in a triple, the mean
        of its three). Both are missing for a cluster left unmatched.

    Raises
    ------
    DesignError
        If the constraints allow no such matching.
    """
    check_option("odd", odd, Odd)
    listed = ClusterList.of(clusters, id)
    frame = listed.frame(["pair", "pair_distance"])
    stratum, described = listed.strata(as_names(strata))
    block = _blocks(stratum, n_pairs, odd)
    limit = np.inf if caliper is None else check_number("caliper", caliper, 0, ends="[]")
    between, keys = _distances(listed, as_names(on), distance, weights)
    barred = _forbidden(listed, forbidden)

    order = np.lexsort([listed.rank, *keys, block])
    pair = np.zeros(len(frame), dtype=int)
    spread = np.full(len(frame), np.nan)
    number = 0
    for rows in np.split(order, np.flatnonzero(np.diff(block[order])) + 1):
        cost = _constrained(between(rows), rows, stratum, limit, barred)
        where = described[stratum[rows[0]]] if n_pairs is None else "the list"
        triple = odd == "triple" and len(rows) % 2 == 1
        for members in _match(cost, n_pairs or len(rows) // 2, triple, listed.labels[rows], where):
            number += 1
            pair[rows[members]] = number
            spread[rows[members]] = fmean(cost[a, b] for a, b in combinations(members, 2))
    if not number:
        raise DesignError("No two clusters share a stratum, so there is no pair. Use fewer strata.")
    if n_pairs is None and not pair.all():
        warn(f"Left unmatched, as the odd one out: {named('cluster', listed.labels[pair == 0])}.")
    return frame.assign(pair=pd.arrays.IntegerArray(pair, pair == 0), pair_distance=spread)
