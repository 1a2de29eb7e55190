"""Read a factorial trial at its margins: as one two-arm trial for each factor."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pairclust._typing import Ints
from pairclust.columns.formula import Term
from pairclust.columns.labels import identifiers
from pairclust.columns.source import Source
from pairclust.exceptions import noting, silenced, warn
from pairclust.trial.places import PlacedRows
from pairclust.trial.reading.assigned import read_assigned
from pairclust.trial.reading.dummies import Dummies
from pairclust.trial.reading.formula import Formula
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.reading.layout import check_strays, require_clusters
from pairclust.trial.roster import Roster
from pairclust.trial.trial import Names, Trial


def _combinations(trial: Trial, dummies: Dummies, cells: list[Term], keys: Keywords) -> Ints:
    """Return the place among the `cells` of each cluster that was randomized; -1 if unknown."""
    ledger = trial.require_ledger("A factorial trial")
    rows, roster = cast(PlacedRows, ledger.placed), ledger.roster
    own, codes = dummies.cells(rows.source)
    codes = np.array([*map(cells.index, own), -1])[codes]
    known = (rows.cluster >= 0) & (codes >= 0)
    found = np.full(len(roster.randomization), -1)
    found[roster.places[rows.cluster[known]]] = codes[known]
    if keys.drawn is not None:
        # Clusters without rows have the combination of the others in their arm of the draw.
        of_arms = np.full(len(keys.drawn.arms), -1)
        of_arms[keys.drawn.record.arm[found >= 0]] = found[found >= 0]
        found = np.where(found < 0, of_arms[keys.drawn.record.arm], found)
    return found


def _with_record(trial: Trial, change: Callable[[Roster], Roster]) -> Trial:
    ledger = trial.require_ledger("A factorial trial")
    ledger = replace(ledger, roster=change(ledger.roster))
    return replace(trial, roster=change(trial.roster), ledger=ledger, flow=ledger.flow())


def _holding(trial: Trial, combination: Ints, cells: list[Term]) -> Trial:
    """Record which clusters agree in the other factors. One that is unknown agrees with none."""
    others = [tuple(name for name in cell if name != trial.names.treatment) for cell in cells]
    held = np.array([others.index(own) for own in others])[combination]
    held = np.where(combination < 0, len(cells) + np.arange(len(held)), held)
    record = replace(trial.roster.randomization, held=held)
    return _with_record(trial, lambda roster: replace(roster, randomization=record))


def _by_combination(trial: Trial, combination: Ints) -> Trial:
    """Give a factor's trial the combinations as its arms, for the flow and for descriptions."""
    record = replace(trial.roster.randomization, arm=combination, held=None)

    def with_arms(roster: Roster) -> Roster:
        arm = combination[roster.places].clip(0)
        return replace(roster, treated=arm > 0, arm=arm, randomization=record)

    return _with_record(trial, with_arms)


def _one_row_each(source: Source, dummies: Dummies, keys: Keywords) -> Any:
    """Return the factors as the clusters, if each combination of a set has one row in a round."""
    if keys.strata is None:
        with silenced(), noting():
            rows = source.subset(keys.subset)
            placed = read_assigned(rows, list(dummies.names), keys.pairs, None, None, None, True)
        rounds = None if keys.time is None else identifiers(placed.source, keys.time, "time").codes
        require_clusters(placed.roster, list(dummies.names), placed.cluster, rounds)
        return list(dummies.names)
    return keys.clusters


def read_margins(
    read: Callable[[Formula, Keywords], Trial],
    source: Source,
    formula: Formula,
    dummies: Dummies,
    keys: Keywords,
    named: Callable[[Names], Names],
) -> Trial:
    """Read each factor's trial, with the others as covariates. Return the whole, which has them."""
    cells, _ = dummies.cells(source.subset(keys.subset))
    covariates = tuple(term for term in formula.terms if term != (dummies.code,))
    if keys.cluster_column is None:
        keys = replace(keys, clusters=_one_row_each(source, dummies, keys))
    margins: list[Trial] = []
    found = []
    for name in dummies.names:
        others = tuple(other for other in dummies.names if other != name)
        terms = ((name,), *((other,) for other in others), *covariates)
        # What is said of the rows is the same for every factor.
        with noting() as notes, silenced() if margins else nullcontext():
            trial = read(
                replace(formula, terms=terms), replace(keys, treatment=name, others=others)
            )
        for text in notes:
            if margins and text not in margins[0].notes and text.kind != "remark":
                warn(text.about(f"Factor {name!r}"))
        found.append(_combinations(trial, dummies, cells, keys))
        names = replace(trial.names, control=0, treated=1, parameter=name, other_factors=others)
        margins.append(_holding(replace(trial, names=names, notes=tuple(notes)), found[-1], cells))
    j = int(np.argmax([len(own.roster) for own in margins]))
    labels = [dummies.label(cell) for cell in cells]
    arms = tuple((label, label) for label in labels[1:])
    names = replace(margins[j].names, control=labels[0], arms=arms, other_factors=())
    names = named(replace(names, treated=" or ".join(labels[1:])))
    whole = _by_combination(margins[j], found[j])
    ledger = whole.require_ledger("A factorial trial")
    check_strays(ledger.roster, ledger.people, names.clusters)
    return replace(whole, names=names, margins=tuple(margins))
