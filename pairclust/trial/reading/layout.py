"""Place rows in clusters and clusters in matched sets, and check that this is a paired design."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Array, Bools, Ints
from pairclust.columns.labels import Labels, fold, identifiers, twins
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, listing, named, show, warn
from pairclust.trial.reading.arms import Arms
from pairclust.trial.reading.keywords import check_sets
from pairclust.trial.roster import Roster

MAX_SET = 12


@dataclass(frozen=True)
class Cells:
    """Rows grouped by pair and cluster label, before the treatment is known."""

    pairs: Labels
    clusters: Labels | None
    codes: Ints
    pair: Ints
    label: Array | None
    stratified: bool = False


def renumber(codes: Ints, keep: Bools) -> Ints:
    """Number the kept groups from 0; rows of the others get -1."""
    return codes if keep.all() else np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[codes]


def _case_hint(*columns: Labels) -> str:
    for column in columns:
        if groups := twins(column.levels):
            return (
                f" Labels of {column.name!r} differ only in letter case or spacing "
                f"({listing(column.levels[groups[0]])}): give each one spelling."
            )
    return ""


def _check_set_sizes(pairs: Labels, clusters: Labels, sizes: Ints) -> None:
    crowded = np.flatnonzero(sizes > MAX_SET)
    if not len(crowded):
        return
    problem = (
        f"{pairs.name!r} puts up to {sizes.max():,} clusters of {clusters.name!r} in "
        f"{named('matched set', pairs.levels[crowded])}, and at most {MAX_SET} are allowed"
    )
    if 2 * len(crowded) < np.count_nonzero(sizes):
        raise DesignError(
            f"{problem}. If that is a stratum of clusters that were not matched, pass strata= in "
            "place of pairs=. It takes pairs and larger strata together."
        )
    raise DesignError(
        f"{problem}: this is not a paired design. If the sets are strata, pass strata= in place of "
        "pairs=. Otherwise check that pairs= names the matched sets and clusters= the units that "
        "were assigned, not the people."
    )


def _labels_restart(spread: Ints, largest_set: int) -> bool:
    """Tell labels that restart in each set from slips, given how many sets have each label."""
    distinct = np.count_nonzero(spread)
    if distinct <= largest_set:
        return True
    # Where every set lost a cluster, none has all labels, but most labels are in several sets.
    mostly_shared = 2 * spread[spread > 1].sum() > spread.sum()
    return bool(mostly_shared and distinct <= 1.5 * largest_set)


def nest(pairs: Labels, clusters: Labels | None, stratified: bool = False) -> Cells:
    """Group the rows by cluster, whether labels run through the trial or restart in each pair."""
    if clusters is None and stratified:
        raise TypeError(
            "strata= needs clusters=, the column of the units that were assigned. If each row is "
            "one, pass the row numbers."
        )
    if clusters is None:
        return Cells(pairs, None, pairs.codes, np.arange(len(pairs.levels)), None)
    pair = pairs.codes
    code = clusters.codes
    n_labels = len(clusters.levels)
    if min(pair.min(), code.min()) < 0:
        placed = (pair >= 0) & (code >= 0)
        pair, code = np.where(placed, pair, -1), np.where(placed, code, -1)
    # The extra last slot takes the rows coded -1.
    home = np.full(n_labels + 1, -1)
    home[code] = pair
    if np.array_equal(home[code], pair):
        if not stratified:
            _check_set_sizes(pairs, clusters, np.bincount(home[:-1] + 1)[1:])
        label = np.flatnonzero(home[:-1] >= 0)
        label = label[np.argsort(home[label], kind="stable")]
        rank = np.full(n_labels, -1)
        rank[label] = np.arange(len(label))
        codes = Labels("", code, clusters.levels).recode(rank, clusters.levels).codes
        return Cells(pairs, clusters, codes, home[label], clusters.levels[label], stratified)

    codes, keys = pd.factorize(np.where(code < 0, -1, pair * n_labels + code), sort=True)
    if keys[0] < 0:
        codes = codes - 1
        keys = keys[1:]
    cell_pair, label = np.divmod(keys, n_labels)
    spread = np.bincount(label)
    if not _labels_restart(spread, np.bincount(cell_pair).max()):
        shared = np.flatnonzero(spread > 1)
        noun = "stratum" if stratified else "pair"
        raise DesignError(
            f"The {noun} {pairs.name!r} varies within {named('cluster', clusters.levels[shared])} "
            f"of {clusters.name!r}; cluster {show(clusters.levels[shared[0]])} is in "
            f"{named(noun, pairs.levels[cell_pair[label == shared[0]]])}. A cluster belongs to "
            f"one {noun}: correct the rows, or give each cluster its own label."
            + _case_hint(pairs, clusters)
        )
    if not stratified:
        _check_set_sizes(pairs, clusters, np.bincount(cell_pair))
    return Cells(pairs, clusters, codes, cell_pair, clusters.levels[label], stratified)


def sets_in(source: Source, pairs: Any, strata: Any) -> Labels:
    """Read the column of matched sets or of strata. A trial without strata is one stratum."""
    check_sets(pairs, strata)
    if strata is False:
        return Labels("stratum", np.zeros(len(source), dtype=np.intp), np.array(["all"], object))
    if strata is None:
        return identifiers(source, pairs, "pairs")
    return identifiers(source, strata, "strata")


def cells_in(source: Source, pairs: Any, clusters: Any, strata: Any = None) -> Cells:
    """Read the columns of sets and clusters, and `nest` them."""
    sets = sets_in(source, pairs, strata)
    labels = None if clusters is None else identifiers(source, clusters, "clusters")
    return nest(sets, labels, strata is not None)


def arm_counts(cells: Cells, arms: Arms) -> Ints:
    """Count each cell's rows in each arm."""
    # One more row and column take what is missing.
    width = 2 + max(1, len(arms.several))
    key = cells.codes * width
    key += arms.codes
    key += width + 1
    return np.bincount(key, minlength=width * (len(cells.pair) + 1)).reshape(-1, width)[1:, 1:]


def assign(
    cells: Cells, arms: Arms, lost_before: Callable[[Array], Bools]
) -> tuple[Roster, Ints, Ints]:
    """Give each cluster its arm; return the clusters, each row's cluster and the rows in each.

    `lost_before` tells which of some pairs had a further cluster outside the subset.
    """
    counts = arm_counts(cells, arms)
    codes = cells.codes
    if cells.clusters is None or cells.label is None:
        rows = counts.ravel()
        n_arms = counts.shape[1]
        pair = np.repeat(cells.pair, n_arms)
        arm = np.arange(len(rows)) % n_arms
        codes = np.where(codes < 0, -1, n_arms * codes + arms.codes)
    else:
        _check_one_arm_each(cells, cells.clusters, arms, counts)
        rows = counts.sum(axis=1)
        pair = cells.pair
        arm = counts.argmax(axis=1)
    several = arm if arms.several else None
    roster = Roster.of(pair, arm > 0, cells.label, cells.pairs.levels, several, cells.stratified)
    if arms.codes.min() < 0:
        codes = np.where(arms.codes < 0, -1, codes)

    known = rows > 0
    sizes = roster.by_arm(known)
    _check_spellings(cells, roster, known, sizes)
    one_arm = (sizes.min(axis=1) == 0) & (sizes.max(axis=1) > 1)
    # A larger set whose other arm went missing is incomplete, not broken.
    one_arm &= np.bincount(cells.pair, minlength=len(sizes)) == sizes.sum(axis=1)
    # So is one that is smaller than most: in a trial of triples, two clusters have lost a third.
    if one_arm.any():
        one_arm &= sizes.sum(axis=1) >= np.median(sizes.sum(axis=1))
    # With several arms, any may be absent from a set. A stratum may have got one arm by chance.
    if one_arm.any() and not arms.several and not cells.stratified:
        broken = cells.pairs.levels[one_arm]
        broken = broken[~lost_before(broken)]
        if len(broken):
            raise DesignError(
                f"All clusters of {named('pair', broken)} of {cells.pairs.name!r} are in one arm "
                f"of {arms.name!r}. Each pair needs a treated and a control cluster: correct the "
                "assignment, or leave the pair out with subset=. If it is a larger set that lost "
                "an arm, incomplete='keep' keeps what is left."
            )
    found = roster.take(known)
    column = "" if cells.clusters is None else cells.clusters.name
    found = Roster.of(
        found.pair,
        found.treated,
        found.label,
        found.pair_labels,
        found.arm,
        found.stratified,
        column,
    )
    return found, renumber(codes, known), rows[known]


def too_few_clusters(roster: Roster, treatment: str, more: str = "") -> DesignError:
    """Word why a stratified trial has no standard error."""
    control, treated = roster.by_arm(np.ones(len(roster)))[roster.complete].sum(axis=0)
    return DesignError(
        f"Each arm of {treatment!r} needs at least two usable clusters, in strata that have both "
        f"arms. There are {treated:.0f} treated and {control:.0f} control. With fewer, the effect "
        f"cannot be told from the difference between clusters.{more}"
    )


def check_strays(roster: Roster, rows: Ints, column: str | None) -> None:
    """Look for clusters of a row or two beside a large one of their arm, which typos make.

    Where they alone make any set more than a pair they are refused, and elsewhere warned of.
    """
    cell = roster.pair * (roster.arms.max() + 1) + roster.arms
    beside = np.bincount(cell, rows)[cell] - rows
    if roster.stratified:
        # An arm of a stratum has many clusters, of which some are small by nature.
        beside = np.minimum(beside, np.quantile(rows, 0.25) / 2)
    stray = (rows > 0) & (rows <= 2) & (beside >= 5 * rows) & (rows.max() >= 5)
    if not stray.any() or roster.randomization.draw is not None:
        return
    problem = (
        f"Only a row or two are in {roster.describe(stray)}, beside a larger cluster of the same "
        f"arm, so {column!r} may be mistyped there."
    )
    if not roster.stratified and np.bincount(cell[~stray]).max() == 1:
        raise DesignError(
            f"{problem} Correct it. If it is a cluster of its own, pass strata= in place of "
            "pairs=, or the list of clusters as assignment=."
        )
    warn(f"{problem} It is analysed as a cluster of its own.")


def require_clusters(
    roster: Roster, treatment: Any, cluster: Ints, rounds: Ints | None = None
) -> None:
    """Refuse rows whose clusters are not named, unless each arm of a set has one in each round."""
    if roster.label is not None:
        return
    rounds = np.zeros(len(cluster), dtype=int) if rounds is None else rounds
    placed = (cluster >= 0) & (rounds >= 0)
    most = np.bincount(cluster[placed] * (rounds.max() + 1) + rounds[placed]).max(initial=0)
    if most > 1:
        raise without_clusters(treatment, most)


def without_clusters(treatment: Any, most: int) -> DesignError:
    """Word the error for an arm of a set that has several rows, and no column of clusters."""
    return DesignError(
        f"An arm of a matched set has up to {most:,} rows, which may be of one cluster or of "
        "several. Pass clusters=, the column of the units that were randomized. If there is none, "
        f"and each arm of a set is one cluster, pass clusters={treatment!r}."
    )


def _check_one_arm_each(cells: Cells, clusters: Labels, arms: Arms, counts: Ints) -> None:
    mixed = np.count_nonzero(counts, axis=1) > 1
    if not mixed.any():
        return
    roster = Roster.of(cells.pair, mixed, cells.label, cells.pairs.levels, None, cells.stratified)
    where = roster.describe(mixed)
    if np.bincount(cells.pair).max() == 1 and not cells.stratified:
        remedy = (
            f"{clusters.name!r} merely repeats the pair column {cells.pairs.name!r}. If each arm "
            f"of a pair is one cluster, pass clusters={arms.name!r}."
        )
    else:
        remedy = "A cluster is assigned whole: correct the rows, or check clusters=."
        if mixed.mean() > 0.5:
            remedy += (
                " If this column is take-up, use PairedClusterIV. If it turns on after a baseline, "
                "give the arm in every round, with time=."
            )
    raise DesignError(
        f"The treatment {arms.name!r} varies within the cluster ({clusters.name!r}): in {where}. "
        f"{remedy}"
    )


def _check_spellings(cells: Cells, roster: Roster, known: Bools, sizes: Array) -> None:
    """Refuse labels whose spellings split one pair or one cluster in two."""
    pairs, clusters = cells.pairs, cells.clusters
    pair_twins = twins(pairs.levels)
    if not pair_twins and (clusters is None or not twins(clusters.levels)):
        return
    keys = pd.DataFrame(
        {
            "pair": [fold(label) for label in pairs.levels[roster.pair]],
            "cluster": "" if roster.label is None else [fold(label) for label in roster.label],
            "arm": roster.arms,
        }
    )
    split = np.zeros(len(roster), dtype=bool)
    split[known] = keys[known].duplicated(keep=False).to_numpy()
    for group in pair_twins:
        if (sizes[group].min(axis=1) == 0).any():
            split |= known & np.isin(roster.pair, group)
    if split.any():
        columns = listing([pairs.name] if pair_twins or clusters is None else [clusters.name])
        raise DesignError(
            f"Labels of {columns} that differ only in letter case or spacing split the design: "
            f"{roster.describe(split)}. Give each pair and cluster one spelling, for instance "
            "with .str.lower(), or labels that differ in more than case."
        )
