"""Which rows are of one person, and whether a row can be taken for a person at all."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.labels import Labels, identifiers
from pairclust.exceptions import DesignError, counted, listing, note, row_labels, warn
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.rows import Rows, ratio
from pairclust.trial.trial import Names, Trial


def number_people(labels: Labels, cluster: Ints) -> Ints:
    """Number the people, each known by a cluster and a label."""
    key = (cluster.astype(np.int64) + 1) * len(labels.levels) + labels.codes
    unknown = (labels.codes < 0) & (cluster >= 0)
    if n := int(unknown.sum()):
        warn(
            f"The {say('person')} {labels.name!r} is missing in {counted(n, 'row')}. Each stays "
            f"in, and counts as {say('a person')} of its own."
        )
        key[unknown] = -2 - np.arange(n)
    return np.unique(key, return_inverse=True)[1]


def _warn_of_copies(rows: Rows, person: Ints, name: str) -> None:
    """Warn of a person's rows that are the same in every column, as a merge leaves them."""
    keys = pd.DataFrame({"person": person, "round": 0 if rows.round is None else rows.round})
    alike = keys.assign(y=rows.outcome).duplicated(keep=False).to_numpy() & (rows.cluster >= 0)
    if not alike.any():
        return
    source = rows.source.select(alike)
    table = source.as_pandas().iloc[source.positions].astype(str).set_axis(keys.index[alike])
    copies = pd.concat([table, keys[alike]], axis=1, ignore_index=True).duplicated().to_numpy()
    if copies.any():
        warn(
            f"In {counted(copies.sum(), 'row')}, every column is identical to another row of the "
            f"same {name!r}{row_labels(source.row_names(copies))}. Each row counts. If a merge "
            "repeated them, fit data.drop_duplicates()."
        )


def read_persons(rows: Rows, names: Names, keys: Keywords) -> tuple[Rows, Names]:
    """Read ``person=``."""
    if rows.count is not None:
        raise TypeError(
            "person= is for rows of one person each. It does not go with trials=, freq_weights= "
            "or a table of clusters."
        )
    labels = identifiers(rows.source, keys.person, "person")
    if keys.missing == "raise" and (labels.codes < 0).any():
        raise DesignError(
            f"{labels.name!r} is missing in rows {listing(rows.source.row_names(labels.codes < 0))}"
            ". Fill them in, or pass missing='drop'."
        )
    person = number_people(labels, rows.cluster)
    _warn_of_copies(rows, person, labels.name)
    return replace(rows, person=person), replace(names, person=labels.name, unit="person")


def one_row_each(person: Ints, among: Bools, rank: Ints) -> Bools:
    """Mark, `among` some rows, the one of each person that has the lowest `rank`."""
    places = np.flatnonzero(among)
    places = places[np.lexsort((rank[places], person[places]))]
    marked = np.zeros(len(person), dtype=bool)
    marked[places[np.diff(person[places], prepend=-1) > 0]] = True
    return marked


def with_own_baseline(rows: Rows, before: Bools, after: Bools) -> Rows:
    """Give each row its person's mean outcome in the rows `before` treatment, if there is one."""
    if rows.person is None:
        return rows
    n = int(rows.person.max()) + 1
    known = before & ~np.isnan(rows.outcome)
    weight: Floats = np.ones(known.sum()) if rows.weight is None else rows.weight[known]
    totals = np.bincount(rows.person[known], weight * rows.outcome[known], n)
    means = ratio(totals, np.bincount(rows.person[known], weight, n))
    followed = np.bincount(rows.person[after], minlength=n) > 0
    if not (followed & ~np.isnan(means)).any():
        note("Nobody has rows both before and after treatment, so no one has their own baseline.")
        return rows
    return replace(rows, own_baseline=means[rows.person])


def why_rows_are_not_people(trial: Trial) -> str:
    """Say why a count of rows may be no count of people; nothing if there is no such sign."""
    names = trial.names
    if names.person:
        return ""
    if len(names.after) > 1:
        return (
            f"adds up {len(names.after)} rounds of {names.time!r}, so {say('a person')} counts "
            f"once in each. To count {say('people')}, pass person= or fit one follow-up round with "
            "subset="
        )
    if names.exposure:
        return (
            f"counts rows, and a row of time at risk ({names.exposure!r}) may be a total or one "
            f"of {say('a person')}'s several. If the rows are of single {say('people')}, pass "
            "person="
        )
    return ""
