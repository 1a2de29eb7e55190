"""Record the clusters of a draw, and read one that was made elsewhere."""

from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Ints
from pairclust.columns.factor import Factor
from pairclust.columns.labels import Labels, arm_key
from pairclust.columns.source import Source, as_names
from pairclust.estimators.randomization.restrictions import AllowedAssignments, least_pvalue
from pairclust.exceptions import DesignError, InferenceWarning, counted, listing, named, warn
from pairclust.trial.randomization import Draw, DrawnClusters, Randomization
from pairclust.trial.reading.arms import merged_labels, plain_control
from pairclust.trial.reading.cluster_list import ClusterList
from pairclust.trial.reading.layout import sets_in


def as_typed(text: str) -> str:
    """Keep a user's text from being read as a placeholder of an account."""
    return text.replace("{", "{{").replace("}", "}}")


def _in_order(listed: ClusterList, sets: Labels) -> Ints:
    """Return the rows that have a set, by their sets and then their labels."""
    rows = np.lexsort((listed.rank, sets.codes))
    return rows[sets.codes[rows] >= 0]


def drawn_from(
    listed: ClusterList,
    id: str,
    arms: Labels,
    control: int | None,
    sets: Labels,
    stratified: bool,
    has_sets: bool,
    draw: Draw,
) -> DrawnClusters:
    """Record the clusters that have a set."""
    rows = _in_order(listed, sets)
    record = Randomization(
        sets.codes[rows], arms.codes[rows], listed.labels[rows], sets.levels, id, draw
    )
    name = sets.name if has_sets else None
    labels, unassigned = tuple(arms.levels.tolist()), listed.labels[sets.codes < 0]
    return DrawnClusters(record, name, stratified, arms.name, labels, control, unassigned)


def _by_cluster(allowed: Any, listed: ClusterList) -> pd.DataFrame:
    """Return the allowed assignments with a column for each cluster, in the order of the list."""
    n = len(listed.labels)
    if not hasattr(allowed, "columns") and not isinstance(allowed, dict):
        if np.ndim(allowed) != 2 or np.shape(allowed)[1] != n:
            raise DesignError(
                f"allowed needs a row for each assignment and a column for each of the {n:,} "
                f"clusters; got the shape {np.shape(allowed)}."
            )
        return pd.DataFrame(allowed)
    frame = Source.of(allowed).as_pandas()
    places = listed.places(frame.columns)
    times = np.bincount(places + 1, minlength=n + 1)[1:]
    problems = {
        "The table does not have": frame.columns[places < 0].to_numpy(),
        "There is none for": listed.labels[times == 0],
        "There are several for": listed.labels[times > 1],
    }
    found = [f"{text} {named('cluster', own)}." for text, own in problems.items() if len(own)]
    if found:
        raise DesignError(f"allowed needs one column for each cluster. {' '.join(found)}")
    return frame.iloc[:, np.argsort(places)]


def _allowed(allowed: Any, listed: ClusterList, arms: Labels, rows: Ints) -> AllowedAssignments:
    """Read the allowed assignments, with the clusters in the order of `rows`."""
    frame = _by_cluster(allowed, listed)
    codes, values = pd.factorize(frame.to_numpy().ravel(), use_na_sentinel=False)
    keys = list(map(arm_key, arms.levels))
    if unknown := [value for value in values.tolist() if arm_key(value) not in keys]:
        raise DesignError(
            f"allowed holds {listing(unknown)}, and the arms of {arms.name!r} are "
            f"{listing(arms.levels)}. Give every cluster one of those in every row."
        )
    numbers = np.array([keys.index(arm_key(value)) for value in values.tolist()], dtype=np.int8)
    matrix = numbers[codes].reshape(frame.shape)[:, rows]
    differing = np.count_nonzero(matrix != arms.codes[rows], axis=1)
    if not len(matrix) or differing.min() > 0:
        nearest = (
            f" The nearest differs in {counted(differing.min(), 'cluster')}." if len(matrix) else ""
        )
        raise DesignError(
            f"The assignment in {arms.name!r} is not among the "
            f"{counted(len(matrix), 'assignment')} of allowed.{nearest} Check that the columns "
            "are the right clusters, and that the list is whole."
        )
    matrix = matrix[np.argsort(differing > 0, kind="stable")]
    if (least := least_pvalue(matrix)) > 0.05:
        warn(
            f"With {counted(len(matrix), 'allowed assignment')}, a two-sided randomization "
            f"p-value cannot be under {least:.3g}. That is too few for a test at 5%.",
            InferenceWarning,
        )
    return AllowedAssignments(matrix)


def drawn_elsewhere(
    listed: ClusterList,
    id: str,
    treatment: str,
    pairs: Any,
    strata: Any,
    allowed: Any,
    description: str | None,
) -> DrawnClusters:
    """Read the arguments of `Assignment.from_table`."""
    factor = Factor.of(listed.source.column(treatment, "treatment"))
    arms = merged_labels(factor, "treatment")
    sets = sets_in(listed.source, pairs, strata)
    for column in (arms, sets):
        if column.codes.min() < 0:
            lacking = named("cluster", listed.labels[column.codes < 0])
            raise DesignError(
                f"{column.name!r} is missing for {lacking}. List only those that were randomized."
            )
    if len(arms.levels) < 2:
        raise DesignError(f"{arms.name!r} has only one arm, {listing(arms.levels)}.")
    within = ""
    if pairs is not None:
        noun = "matched pair" if sets.counts().max() == 2 else "matched set"
        within = f" within {counted(len(sets.levels), noun)}"
    elif strata is not False:
        within = f" within {counted(len(sets.levels), 'stratum')} of {{strata}}"
    sentences = [f"{len(listed.labels):,} clusters were randomized{within}."]
    restriction = None
    if allowed is not None:
        restriction = _allowed(allowed, listed, arms, _in_order(listed, sets))
        n_allowed = counted(len(restriction.allowed), "allowed assignment")
        sentences.append(f"The draw was restricted to {n_allowed}.")
    if description and (text := description.strip()):
        sentences.append(as_typed(text if text[-1] in ".!?" else f"{text}."))
    layers = () if pairs is not None or strata is False else as_names(strata)
    named_layers = tuple(name if isinstance(name, str) else sets.name for name in layers)
    draw = Draw(" ".join(sentences), (), named_layers, restriction)
    label = plain_control(factor)
    control = None if label is None else arms.levels.tolist().index(label)
    return drawn_from(listed, id, arms, control, sets, pairs is None, strata is not False, draw)
