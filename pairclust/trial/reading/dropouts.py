"""People who have a baseline row and no later one. They are lost, as if those rows were blank."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pairclust._typing import Array, Bools, Ints
from pairclust.columns.covariates import Variable
from pairclust.columns.labels import as_text, identifiers
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, counted, listing
from pairclust.trial.persons import one_row_each
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.reading.layout import sets_in
from pairclust.trial.reading.left_out import LeftOut
from pairclust.trial.rows import Rows
from pairclust.trial.trial import Names, constant_within


def _seen_later(whole: Source, keys: Keywords, names: Names) -> Bools:
    """Mark the rows of the whole frame whose person has one in a later round that is analysed."""
    labels = [
        identifiers(whole, spec, "person").codes for spec in (keys.person, keys.cluster_column)
    ]
    if keys.drawn is None:
        labels.append(sets_in(whole, keys.pairs, keys.strata).codes)
    rounds = identifiers(whole, keys.time, "time")
    later = np.append([as_text(level) in names.after for level in rounds.levels], False)
    return pd.Series(later[rounds.codes]).groupby(labels).transform("any").to_numpy()


def _varies(values: Array, group: Ints, among: Bools) -> bool:
    if not among.any():
        return False
    return bool(constant_within(values[among], group[among], group.max() + 1)[1].any())


def in_their_rounds(values: Array, rows: Rows) -> Array:
    """Give absent rows the value of their round, in a column that has one for each round."""
    if rows.absent is None or rows.round is None or not rows.absent.any():
        return values
    known = ~rows.absent & (values >= 0)
    if _varies(values, rows.round, known) or not known.any():
        return values
    of_round = np.full(rows.round.max() + 1, -1)
    of_round[rows.round[known]] = values[known]
    return np.where(rows.absent, of_round[rows.round], values)


def _carried(variable: Variable, rows: Rows, absent: Bools, later: Bools) -> Variable:
    """Keep in absent rows a covariate of the person, or set that of the round; else it is a gap."""
    values, known = variable.values.copy(), ~variable.missing & ~absent & (rows.cluster >= 0)
    person, rounds = np.asarray(rows.person), np.asarray(rows.round)
    if not _varies(values, person, known):
        return variable
    if _varies(values, rounds, known & later):
        values[absent] = np.nan if variable.levels is None else -1
    else:
        values[absent] = constant_within(
            values[known & later], rounds[known & later], rounds.max() + 1
        )[0][rounds[absent]]
    return replace(variable, values=values)


def with_dropouts(
    whole: Source,
    rows: Rows,
    before: Bools,
    after: Bools,
    names: Names,
    keys: Keywords,
    left_out: LeftOut,
) -> tuple[Rows, Bools, Bools]:
    """Add, for each person with only baseline rows, a blank row in each later round."""
    if rows.person is None or rows.round is None:
        return rows, before, after
    followed = np.isin(rows.person, rows.person[after])
    # Where nobody is seen twice, the rounds are of different people.
    if not (followed & before).any():
        return rows, before, after
    gone = before & ~followed & (identifiers(rows.source, keys.person, "person").codes >= 0)
    if gone.any() and keys.subset is not None:
        gone &= ~_seen_later(whole, keys, names)[rows.source.positions]
    if not gone.any():
        return rows, before, after
    if keys.missing == "raise":
        raise DesignError(
            f"There are only baseline rows of some people of {names.person!r} "
            f"({listing(rows.source.row_names(gone))}). Pass missing='drop' to count them as lost."
        )

    last = np.flatnonzero(one_row_each(rows.person, gone, -rows.round))
    later_rounds = len(names.before) + np.arange(len(names.after))
    n, added = len(rows), len(last) * len(later_rounds)
    none, absent = np.zeros(added, dtype=bool), np.arange(n + added) >= n
    before, after = np.append(before, none), np.append(after, ~none)
    rounds = np.append(rows.round, np.tile(later_rounds, len(last)))
    rows = rows.take(np.append(np.arange(n), np.repeat(last, len(later_rounds))))
    rows = replace(
        rows, outcome=np.where(absent, np.nan, rows.outcome), round=rounds, absent=absent
    )

    unknown = np.zeros(len(rows), dtype=bool)
    variables = {name: _carried(own, rows, absent, after) for name, own in rows.variables.items()}
    for own in variables.values():
        # A gap can be marked only if respondents have it too, and the baseline asked at all.
        shared = (own.missing[:n] & after[:n] & left_out.unexplained).any()
        markable = (
            keys.missing_covariates == "indicator" and shared and not own.missing[absent].all()
        )
        unknown |= own.missing & (not markable)
    if rows.weight is not None:
        # The time that they would have been at risk is not that of the baseline.
        rows = replace(rows, weight=np.where(absent & bool(names.exposure), np.nan, rows.weight))
        unknown |= ~(np.asarray(rows.weight) > 0)
    if rows.population is not None:
        of_cluster = np.full(rows.cluster.max() + 1, np.nan)
        np.fmax.at(of_cluster, rows.cluster[after & ~absent], rows.population[after & ~absent])
        own_cluster = np.where(
            np.isnan(of_cluster[rows.cluster]), rows.population, of_cluster[rows.cluster]
        )
        rows = replace(rows, population=np.where(absent, own_cluster, rows.population))
        unknown |= np.isnan(np.asarray(rows.population))
    left_out.add_absent(rows.source, ~unknown[absent] & (keys.unobserved != "none"))
    return replace(rows, variables=variables), before, after


def refuse_the_unweighted(rows: Rows, lost: Bools) -> None:
    """Refuse rows without the outcome that also lack what their weighting needs."""
    if not lost.any():
        return
    lacking = [name for name, variable in rows.variables.items() if variable.missing[lost].any()]
    what = (
        f"the covariates {listing(lacking)}" if lacking else "a weight, a time or a population size"
    )
    remedy = "Give them the values that they had at baseline, or would have had"
    people = counted(rows.take(lost).people(rows.cluster.max() + 1).sum(), "lost person")
    raise DesignError(
        f"missing='weight' cannot allow for {people}, "
        f"who also lack {what}. {remedy}{', or leave those covariates out' if lacking else ''}. "
        "With missing='drop', the fit is of those who have the outcome."
    )
