"""Hold a trial's rows against the clusters that were drawn, or find those outside a subset."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from pairclust._typing import Array, Bools, Ints
from pairclust.columns.factor import Factor
from pairclust.columns.labels import Labels, arm_key, as_text, identifiers
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, named, note, noting, show, silenced, warn
from pairclust.trial.randomization import DrawnClusters
from pairclust.trial.reading.arms import Arms, merged_labels
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.reading.layout import arm_counts, cells_in, sets_in
from pairclust.trial.reading.treatment import Allocation
from pairclust.trial.roster import Roster


def _places(labels: Array, among: Array | None) -> Ints:
    """Find labels of any dtype among others; -1 for one that is not there."""
    known = pd.Index([as_text(label) for label in np.asarray(among)], dtype=object)
    return known.get_indexer(pd.Index([as_text(label) for label in labels], dtype=object))


def _check_sets(given: Labels, drawn: Labels, clusters: Labels, keys: Keywords) -> None:
    """Refuse a column of sets that groups the clusters otherwise than the draw did."""
    rows = pd.DataFrame({"given": given.codes, "drawn": drawn.codes, "cluster": clusters.codes})
    rows = rows[(rows >= 0).all(axis=1)].drop_duplicates()
    mixed = rows.groupby("given")["drawn"].transform("nunique") > 1
    split = rows.groupby("drawn")["given"].transform("nunique") > 1
    if (mixed | split).any():
        # A cluster in a wrong set both splits its own and mixes the other.
        wrong = mixed & split if (mixed & split).any() else mixed | split
        labels = clusters.levels[np.unique(rows["cluster"][wrong])]
        role = "pairs" if keys.strata is None else "strata"
        raise DesignError(
            f"{role}= puts {named('cluster', labels)} in other sets than the assignment did. "
            f"Correct the column, or leave {role}= out: the assignment supplies the sets."
        )


def sets_and_clusters(
    source: Source, keys: Keywords, drawn: DrawnClusters
) -> tuple[Labels, Labels]:
    """Read each row's cluster, and give it the set in which it was drawn."""
    record = drawn.record
    seen = identifiers(source, keys.cluster_column, "clusters")
    places = _places(seen.levels, record.label)
    unknown = (places < 0) & (_places(seen.levels, drawn.unassigned) < 0)
    if unknown.any():
        raise DesignError(
            f"The assignment does not have {named('cluster', seen.levels[unknown], 20)} of "
            f"{seen.name!r}. Correct the labels, or leave those rows out with subset=."
        )
    clusters = seen.recode(places, np.asarray(record.label))
    codes = np.append(record.pair, -1)[clusters.codes]
    sets = Labels(drawn.sets or "stratum", codes, record.pair_labels)
    if keys.pairs is not drawn and keys.strata is not drawn:
        given = sets_in(source, keys.pairs, keys.strata)
        _check_sets(given, sets, clusters, keys)
        sets = replace(sets, name=given.name)
    return sets, clusters


def as_drawn(
    treatment: Factor | None, factors: list[Factor], keys: Keywords, drawn: DrawnClusters
) -> tuple[Factor | None, object]:
    """Return the treatment and the control, which the draw supplies if the rows have its column."""
    if treatment is None:
        own = [factor for factor in factors if factor.columns == {drawn.treatment}]
        treatment = own[0] if len(own) == 1 else None
    plain = treatment is not None and treatment.contrast is None and not treatment.levels
    if keys.control is not None or drawn.control is None or treatment is None or not plain:
        return treatment, keys.control
    control = drawn.arms[drawn.control]
    present = arm_key(control) in map(arm_key, treatment.series("treatment").dropna().unique())
    return treatment, control if present and treatment.columns == {drawn.treatment} else None


def _arm_numbers(drawn: DrawnClusters, arms: Arms, seen: Ints, in_data: Ints) -> Ints:
    """Give each arm of the draw its number in the data, or -1 if the data lack it.

    `seen` and `in_data` are the drawn and the observed arms of the clusters that have rows. A
    column of other labels is taken to recode the arms, each as most of its clusters have it.
    """
    own, theirs = (list(map(arm_key, labels)) for labels in (arms.labels, drawn.arms))
    if set(own) == set(theirs) or (arms.name == drawn.treatment and set(own) < set(theirs)):
        return np.array([own.index(key) if key in own else -1 for key in theirs])
    counts = np.zeros((len(theirs), len(own)), dtype=int)
    np.add.at(counts, (seen, in_data), 1)
    return np.where(counts.any(axis=1), counts.argmax(axis=1), -1)


def _check_arms(roster: Roster, arms: Arms, drawn: DrawnClusters, seen: Ints, wrong: Bools) -> None:
    if not wrong.any():
        return
    first = int(np.argmax(wrong))
    labels = np.asarray(roster.label)
    raise DesignError(
        f"{arms.name!r} puts {named('cluster', labels[wrong], 20)} in another arm than was drawn: "
        f"cluster {show(labels[first])} has {show(arms.labels[roster.arms[first]])}, and the "
        f"assignment has {show(drawn.arms[seen[first]])}. A trial is analysed by the arms that "
        "were assigned. If this column is what was received, it is the take-up of PairedClusterIV."
    )


def _check_chances(roster: Roster, arms: Arms) -> None:
    """Refuse clusters that a list of allowed assignments never puts in some arm."""
    if (chances := roster.randomization.chances) is None:
        return
    never = chances[roster.places] == 0
    if never.any():
        arm = int(np.argmax(never.any(axis=0)))
        labels = np.asarray(roster.label)
        raise DesignError(
            f"No allowed assignment gives {named('cluster', labels[never[:, arm]], 20)} the arm "
            f"{show(arms.labels[arm])}. With a chance of 0, the trial cannot show an effect there. "
            "Check that the list is whole, or analyse the other clusters, with "
            f"subset=~data[{roster.randomization.labelled_by!r}].isin("
            f"{labels[never.any(axis=1)].tolist()!r})."
        )


def with_drawn_clusters(
    allocation: Allocation, whole: Source, source: Source, keys: Keywords, drawn: DrawnClusters
) -> Allocation:
    """Check the arms against the draw, and add the clusters that have no rows.

    With a subset, only those are added whose set is in it.
    """
    roster, arms, record = allocation.roster, allocation.arms, drawn.record
    places = _places(np.asarray(roster.label), record.label)
    seen = record.arm[places]
    numbers = _arm_numbers(drawn, arms, seen, roster.arms)
    _check_arms(roster, arms, drawn, seen, numbers[seen] != roster.arms)
    if keys.control is None and drawn.control is not None and numbers[drawn.control] > 0:
        label = show(arms.labels[numbers[drawn.control]])
        raise DesignError(
            f"{show(arms.control)} would be the control of {arms.name!r}, but the assignment's "
            f"controls have {label} there. Pass control={label}, or correct the column."
        )
    arm = numbers[record.arm]
    record = replace(record, arm=arm)
    everyone = Roster(
        record.pair,
        arm > 0,
        record.label,
        record.pair_labels,
        arm if arms.several else None,
        roster.stratified,
        record,
        np.arange(len(record)),
    )
    keep = arm >= 0
    if keys.subset is not None:
        anywhere, inside = (
            _places(np.asarray(record.label), identifiers(rows, keys.cluster_column, "").levels)
            >= 0
            for rows in (whole, source)
        )
        keep &= inside | (~anywhere & np.isin(record.pair, record.pair[places]))
    _check_chances(everyone.take(np.isin(everyone.places, places)), arms)
    renumbered = (np.cumsum(keep) - 1)[places]
    rows = np.zeros(np.count_nonzero(keep), dtype=allocation.rows.dtype)
    rows[renumbered] = allocation.rows
    cluster = np.append(renumbered, -1)[allocation.cluster]
    return replace(allocation, roster=everyone.take(keep), cluster=cluster, rows=rows)


def _clusters_of_all_rows(
    whole: Source, keys: Keywords, treatment: Factor, arms: Arms
) -> pd.DataFrame:
    """List the set, the label and the arm of each cluster that is wholly in one of the `arms`."""
    cells = cells_in(whole, keys.pairs, keys.cluster_column, keys.strata)
    labels = merged_labels(treatment, "treatment")
    own = list(map(arm_key, arms.labels))
    numbers = [own.index(key) if key in own else -1 for key in map(arm_key, labels.levels)]
    codes = labels.recode(np.array(numbers, dtype=np.intp), labels.levels).codes
    counts = arm_counts(cells, replace(arms, codes=codes))
    columns = {"set": cells.pairs.levels[cells.pair], "label": cells.label, "arm": counts.argmax(1)}
    return pd.DataFrame(columns)[np.count_nonzero(counts, axis=1) == 1]


def with_clusters_outside(
    allocation: Allocation, whole: Source, keys: Keywords, treatment: Callable[[], Factor]
) -> Allocation:
    """Add to the record the clusters that a subset leaves out of its sets.

    Rows outside a subset need not be in order, so where they cannot be read nothing is added.
    """
    roster = allocation.roster
    try:
        with silenced(), noting():
            others = _clusters_of_all_rows(whole, keys, treatment(), allocation.arms)
    except DesignError:
        return allocation
    sets = _places(others["set"].to_numpy(), roster.pair_labels)
    labels = np.asarray(roster.label)
    own = set(zip(roster.pair.tolist(), map(as_text, labels), strict=True))
    inside = [key in own for key in zip(sets.tolist(), map(as_text, others["label"]), strict=True)]
    others = others.assign(set=sets)[(sets >= 0) & ~np.array(inside, dtype=bool)]
    # A subset that takes only treated clusters, or only controls, from most sets picks two arms out
    # of several, which one dummy does not tell apart.
    another_arm = others["arm"].nunique() == 1 and 2 * others["set"].nunique() > roster.n_pairs
    if another_arm and keys.incomplete == "keep":
        report = note if roster.complete.all() else warn
        report(
            f"In most sets the subset leaves out clusters, and all have {allocation.arms.name} = "
            f"{allocation.arms.labels[others['arm'].iloc[0]]}. They are taken to be of another "
            "arm, and do not count in the chances of these. To say how all were assigned, pass "
            "assignment=."
        )
    if others.empty or another_arm:
        return allocation
    pair = np.append(roster.pair, others["set"])
    order = np.argsort(pair, kind="stable")
    record = replace(
        roster.randomization,
        pair=pair[order],
        arm=np.append(roster.arms, others["arm"])[order],
        label=np.append(labels.astype(object), others["label"].to_numpy(object))[order],
    )
    places = np.argsort(order)[: len(roster)]
    return replace(allocation, roster=replace(roster, randomization=record, places=places))
