"""Find the treatment among the terms of a formula."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Array, Bools, Ints
from pairclust.columns.factor import Factor
from pairclust.columns.formula import Term
from pairclust.columns.labels import TooManyLevelsError
from pairclust.columns.names import plainly_treatment, says_randomized, sounds_assigned
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, EmptyModelError, listing
from pairclust.trial.reading.arms import MAX_ARMS, Arms, merged_labels, read_arms
from pairclust.trial.reading.layout import Cells, assign, too_few_clusters
from pairclust.trial.roster import Roster
from pairclust.trial.trial import constant_within


@dataclass(frozen=True)
class Allocation:
    """The treatment, with the clusters that it gives and each row's cluster."""

    factor: Factor
    arms: Arms
    roster: Roster
    cluster: Ints
    rows: Ints
    note: str = ""


def named_treatment(spec: Any, factors: dict[str, Factor], source: Source) -> Factor:
    """Resolve ``treatment=``: a term, the column inside one, or a column outside the formula."""
    if not isinstance(spec, str):
        return Factor.of(source.column(spec, "treatment"))
    written = {"".join(name.split()): factor for name, factor in factors.items()}
    if (term := written.get("".join(spec.split()))) is not None:
        return term
    inside = [factor for factor in factors.values() if factor.columns == {spec}]
    return inside[0] if inside else Factor.of(source.column(spec, "treatment"))


def _is_measurement(factor: Factor, cells: Cells) -> bool:
    """Tell whether a term has several columns, or more numbers than there could be arms."""
    values = factor.values
    if not isinstance(values, pd.Series):
        return True
    n_clusters = len(cells.pair) * (2 if cells.clusters is None else 1)
    most = max(4, min(n_clusters / 2, MAX_ARMS))
    if factor.categorical or values.dtype.kind in "bOUS" or values.dtype == "category":
        return False
    if values.dtype == np.int64 and np.ptp(values.to_numpy()) < most:
        return False
    return bool(values.nunique() > most)


def _varies_in_most(factor: Factor, cells: Cells) -> bool:
    """Tell whether a term varies inside most clusters, which a few slips do not make it."""
    if cells.clusters is None:
        return False
    try:
        codes = merged_labels(factor, "treatment").codes
    except TooManyLevelsError:
        codes = pd.factorize(factor.values)[0]
    known = (cells.codes >= 0) & (codes >= 0)
    varies = constant_within(codes[known], cells.codes[known], len(cells.pair))[1]
    return bool(varies.mean() > 0.5)


def _plainly_named(factor: Factor) -> bool:
    return len(factor.columns) == 1 and any(map(plainly_treatment, factor.columns))


def _sounds_assigned(factor: Factor) -> bool:
    return any(map(sounds_assigned, factor.columns))


def _choose(
    terms: tuple[Term, ...], factors: dict[str, Factor], cells: Cells
) -> tuple[Factor, str]:
    """Return the plainly named term, or else the first, with any note on that choice.

    Only a term that is no column of arms at all is passed over. Any other fault is its own error.
    """
    if not terms:
        raise EmptyModelError("The formula needs the treatment as a term, as in 'y ~ treat'.")
    candidates = [factors[term[0]] for term in terms if len(term) == 1]
    in_products = dict.fromkeys(name for term in terms for name in term if (name,) not in terms)
    if not candidates or any(map(_sounds_assigned, map(factors.__getitem__, in_products))):
        candidates += [factors[name] for name in in_products]
    first = candidates[0]
    plain = list(filter(_plainly_named, candidates))
    if len(candidates) == 1 or (
        len(plain) == 1 and plain[0] is first and not _is_measurement(first, cells)
    ):
        return first, ""

    def possible(factor: Factor) -> bool:
        return not (_is_measurement(factor, cells) or _varies_in_most(factor, cells))

    if named := list(filter(possible, plain)):
        # Beside a column of the assignment, one that is called "treated" may be take-up.
        randomized = [f for f in candidates if any(map(says_randomized, f.columns))]
        _refuse_rivals([*filter(possible, randomized), *named])
        note = f"{named[0].name!r} is taken as the treatment because of its name."
        return named[0], "" if named[0] is first else note

    others = [factor for factor in candidates if not _plainly_named(factor)]
    faulty = [factor for factor in plain if not _is_measurement(factor, cells)]
    if faulty:
        others = list(filter(_sounds_assigned, others))
    if others and others[0] is first and possible(first):
        return first, ""
    if not (others := list(filter(possible, others))):
        return (faulty or list(filter(_sounds_assigned, candidates)) or candidates)[0], ""
    if _sounds_assigned(first) and not _is_measurement(first, cells):
        return first, ""
    _refuse_rivals(others)
    return others[
        0
    ], f"{others[0].name!r} is taken as the treatment, as {first.name!r} cannot be it."


def _refuse_rivals(rivals: list[Factor]) -> None:
    if len(rivals) > 1:
        each = " or ".join(f"treatment={factor.name!r}" for factor in rivals[:5])
        raise DesignError(f"Several terms could be the treatment. Say which it is: {each}.")


def allocate(
    chosen: Factor | None,
    control: Any,
    terms: tuple[Term, ...],
    factors: dict[str, Factor],
    cells: Cells,
    lost_before: Callable[[Array], Bools],
) -> Allocation:
    """Take the `chosen` treatment, or find it among the terms, and give each cluster its arm."""
    factor, note = (chosen, "") if chosen is not None else _choose(terms, factors, cells)
    try:
        arms = read_arms(factor, control)
        allocation = Allocation(factor, arms, *assign(cells, arms, lost_before), note)
        if chosen is None and not allocation.roster.has_variance:
            raise _not_within_pairs(allocation, cells)
    except DesignError as error:
        if chosen is not None or len(terms) == 1:
            raise
        raise DesignError(
            f"{error} If another term is the treatment, name it with treatment=."
        ) from None
    return allocation


def _not_within_pairs(allocation: Allocation, cells: Cells) -> DesignError:
    roster = allocation.roster
    if roster.stratified:
        return too_few_clusters(roster, allocation.arms.name)
    both = roster.complete
    lacking = "" if both.all() else f" An arm is lacking in {listing(roster.pair_labels[~both])}."
    return DesignError(
        f"At least two usable pairs are needed, each with both arms of {allocation.arms.name!r}; "
        f"{cells.pairs.name!r} gives {both.sum()}.{lacking} Check pairs= and the subset."
    )


def without_treatment(
    terms: tuple[Term, ...], factors: dict[str, Factor], treatment: Factor
) -> tuple[Term, ...]:
    """Return the other terms, refusing any that involves the treatment."""
    others = tuple(term for term in terms if term != (treatment.name,))
    for term in others:
        if any(n == treatment.name or factors[n].columns & treatment.columns for n in term):
            raise DesignError(
                f"{':'.join(term)!r} is an interaction with, or a function of, "
                f"{treatment.name!r}. PairedClusterATE fits interactions among the formula's "
                f"terms: write {treatment.name} * x there, with the treatment spelt one way. "
                "Elsewhere, leave it out and call subgroups() on the result."
            )
    return others
