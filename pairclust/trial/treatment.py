"""Find the treatment among the terms of a formula."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Array, Bools, Ints
from pairclust.columns.factor import Factor
from pairclust.columns.formula import Term
from pairclust.columns.names import plainly_treatment, says_randomized, sounds_assigned
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, EmptyModelError, listing, warn
from pairclust.trial.arms import MAX_ARMS, Arms, merged_labels, read_arms
from pairclust.trial.layout import Cells, assign, too_few_clusters
from pairclust.trial.roster import Roster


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


def _likeness(factor: Factor, cells: Cells) -> float:
    """Score how nearly a term is a treatment, to report the error of the one that was meant."""
    try:
        labels = merged_labels(factor, "treatment")
    except DesignError:
        return 0.0
    rows = pd.DataFrame({"cell": cells.codes, "level": labels.codes})
    rows = rows[(rows["cell"] >= 0) & (rows["level"] >= 0)]
    if rows.empty or len(labels.levels) > (MAX_ARMS if _plainly_named(factor) else 12):
        return 0.0
    if cells.clusters is None:
        return 1.0
    return 1.0 + float(np.round((rows.groupby("cell")["level"].nunique() == 1).mean(), 1))


def allocate(
    chosen: Factor | None,
    control: Any,
    terms: tuple[Term, ...],
    factors: dict[str, Factor],
    cells: Cells,
    lost_before: Callable[[Array], Bools],
) -> Allocation:
    """Take the chosen treatment, or a term plainly named so, or the first term that can be it."""

    def attempt(factor: Factor, note: str = "") -> Allocation:
        arms = read_arms(factor, control)
        return Allocation(factor, arms, *assign(cells, arms, lost_before), note)

    if chosen is not None:
        return attempt(chosen)
    candidates = [factors[term[0]] for term in terms if len(term) == 1]
    if not terms:
        raise EmptyModelError("The formula needs the treatment as a term, as in 'y ~ treat'.")
    in_products = dict.fromkeys(name for term in terms for name in term if (name,) not in terms)
    if not candidates or any(map(_sounds_assigned, map(factors.__getitem__, in_products))):
        candidates += [factors[name] for name in in_products]
    first = candidates[0]
    if plain := _plainly_named_after(first, candidates[1:], cells):
        return _by_its_name(plain, first, attempt, cells)
    # Two values in every cluster rule a covariate out. Without clusters, only its name can.
    sure = _sounds_assigned(first) or isinstance(control, str)
    rivals = [f for f in candidates[1:] if cells.clusters is None or _sounds_assigned(f)]
    errors, possible = [], []
    for factor in candidates:
        note = f"{factor.name!r} is taken as the treatment, as {first.name!r} cannot be it."
        try:
            allocation = attempt(factor, "" if factor is first else note)
        except DesignError as error:
            errors.append((factor, error))
            continue
        if not allocation.roster.has_variance:
            errors.append((factor, _not_within_pairs(allocation, cells)))
        else:
            possible.append(allocation)
        if possible and possible[0].factor is first and (sure or not rivals):
            break
    if possible and possible[0].factor is first:
        _warn_of_rivals(possible[0], [a for a in possible if any(a.factor is f for f in rivals)])
        return possible[0]
    return _in_place_of(first, possible, errors, cells, control)


def _plainly_named(factor: Factor) -> bool:
    return len(factor.columns) == 1 and any(map(plainly_treatment, factor.columns))


def _plainly_named_after(first: Factor, later: list[Factor], cells: Cells) -> Factor | None:
    """Return a later term that its name makes the treatment, if it is a column of arms."""
    if _plainly_named(first) or any(map(says_randomized, first.columns)):
        return None
    # A few clusters of mixed arms are errors in the treatment, and many make it a covariate.
    enough = 1.0 if cells.clusters is None else 1.8
    plain = (f for f in later if _plainly_named(f) and _likeness(f, cells) >= enough)
    return next(plain, None)


def _by_its_name(
    plain: Factor, first: Factor, attempt: Callable[[Factor], Allocation], cells: Cells
) -> Allocation:
    """Take a plainly named term, or raise its error: the `first` is no substitute for it."""

    def usable(factor: Factor) -> Allocation:
        allocation = attempt(factor)
        if not allocation.roster.has_variance:
            raise _not_within_pairs(allocation, cells)
        return allocation

    rival = None
    if _sounds_assigned(first):
        with suppress(DesignError):
            rival = usable(first)
    try:
        allocation = usable(plain)
    except DesignError:
        if rival is None:
            raise
        return rival
    note = f"{plain.name!r} is taken as the treatment because of its name."
    if rival is not None:
        warn(f"{note} {first.name!r} could be it too. Name it with treatment=.")
    return replace(allocation, note=note)


def _in_place_of(
    first: Factor,
    possible: list[Allocation],
    errors: list[tuple[Factor, DesignError]],
    cells: Cells,
    control: Any,
) -> Allocation:
    """Take the one later term that can be the treatment, where the `first` cannot."""
    if len(possible) > 1:
        raise DesignError(
            f"{first.name!r} cannot be the treatment, and each of "
            f"{listing(a.factor.name for a in possible)} could. Name it with treatment=."
        )
    if not possible:
        _, error = max(errors, key=lambda failed: _likeness(failed[0], cells))
        raise error
    if cells.clusters is None and not isinstance(control, str) and _likeness(first, cells) > 0:
        # Without clusters, any two-valued covariate passes for a treatment.
        warn(f"{possible[0].note} {errors[0][1]}")
    return possible[0]


def _sounds_assigned(factor: Factor) -> bool:
    return any(map(sounds_assigned, factor.columns))


def _runs(allocation: Allocation) -> int:
    """Count how often the cluster changes from one row to the next."""
    return int(np.count_nonzero(np.diff(allocation.cluster)))


def _warn_of_rivals(first: Allocation, rivals: list[Allocation]) -> None:
    """Warn where a later term is as likely to be the treatment as the first."""
    # Files are mostly sorted by cluster, so the treatment comes in runs and a covariate does not.
    in_runs = bool(rivals) and _runs(first) < len(first.roster)
    likely = [
        rival.factor.name
        for rival in rivals
        if _sounds_assigned(rival.factor) or not in_runs or _runs(rival) < len(rival.roster)
    ]
    if likely:
        warn(
            f"{first.factor.name!r} is taken as the treatment only because it is written first; "
            f"{listing(likely)} could be it too. Name it with treatment=, and give clusters=."
        )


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
