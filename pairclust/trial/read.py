"""Read evaluated factors and design columns into a `Trial`. Every way in passes through here."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Array, Bools, Floats
from pairclust.columns.covariates import Column, code_terms, read_variable
from pairclust.columns.factor import Factor
from pairclust.columns.formula import Term
from pairclust.columns.labels import Labels, crossed, read_labels
from pairclust.columns.numbers import read_numbers, warn_of_codes
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, counted, listing, note, noting, warn
from pairclust.trial.arms import read_take_up
from pairclust.trial.assemble import Enrolment, assemble
from pairclust.trial.formula import Formula
from pairclust.trial.hidden_arms import warn_of_hidden_arms
from pairclust.trial.keywords import Keywords, Missing
from pairclust.trial.layout import nest, stray_clusters
from pairclust.trial.rows import Rows
from pairclust.trial.same_rows import comparable
from pairclust.trial.treatment import Allocation, allocate, named_treatment, without_treatment
from pairclust.trial.trial import Names, Trial


def identifiers(source: Source, spec: Any, role: str) -> Labels:
    """Read a column of pair or cluster labels."""
    labels = crossed([read_labels(c, "identifier") for c in source.labels(spec, role)])
    if not len(labels.levels):
        raise DesignError(f"{labels.name!r} ({role}) is missing in every row.")
    return labels


def read_amounts(source: Source, spec: Any, role: str) -> tuple[Floats | None, str | None]:
    """Read an optional column that cannot be negative, with its name."""
    if spec is None:
        return None, None
    column = source.column(spec, role)
    values = read_numbers(column, role)
    if (values < 0).any():
        raise DesignError(
            f"{column.name!r} ({role}) is negative in rows {listing(source.row_names(values < 0))}"
            f": {listing(values[values < 0])}. Correct the values, or mark them as missing."
        )
    return values, str(column.name)


def _lost_before(whole: Source, source: Source, keys: Keywords) -> Callable[[Array], Bools]:
    """Make the test of whether the subset took a cluster from each of some pairs."""

    def clusters_in(rows: Source, wanted: Array) -> Array:
        pairs = identifiers(rows, keys.pairs, "pairs")
        clusters = identifiers(rows, keys.cluster_column, "clusters")
        known = (pairs.codes >= 0) & (clusters.codes >= 0)
        names = pairs.levels.astype(str)[pairs.codes[known]]
        return pd.Series(clusters.codes[known]).groupby(names).nunique()[wanted].to_numpy()

    def lost(pairs: Array) -> Bools:
        if keys.subset is None:
            return np.zeros(len(pairs), dtype=bool)
        return clusters_in(whole, pairs.astype(str)) > clusters_in(source, pairs.astype(str))

    return lost


class _Gaps:
    """Collect the rows to leave out, each under the first reason that applies."""

    def __init__(self, source: Source, missing: Missing) -> None:
        self.source, self.missing = source, missing
        self.keep = np.ones(len(source), dtype=bool)
        self.reasons: dict[str, int] = {}

    def count(self, reason: str, rows: Bools, drop: bool = True) -> int:
        n = int(np.count_nonzero(rows & self.keep))
        if n:
            self.reasons[reason] = self.reasons.get(reason, 0) + n
            if drop:
                self.keep &= ~rows
        return n

    def lacking(self, name: str, rows: Bools, role: str = "", drop: bool = True) -> None:
        if not rows.any():
            return
        where = listing(self.source.row_names(rows))
        if self.missing == "raise":
            raise DesignError(
                f"{name!r} is missing in {counted(rows.sum(), 'row')} ({where}). Fill them in, or "
                "pass missing='drop'."
            )
        n = self.count(f"missing {name}", rows, drop)
        if n and role:
            warn(f"Dropped {counted(n, 'row')} whose {role} {name!r} is missing (index {where}).")


def _right_sides(
    formula: Formula, factors: dict[str, Factor], allocation: Allocation
) -> tuple[dict[str, tuple[Term, ...]], str | None]:
    """Return each right-hand side without the treatment, and its name in the censoring model."""
    sides = {"covariates": formula.terms, **formula.extra}
    treatment, arm = allocation.factor, None
    for role, terms in sides.items():
        if role == "censoring":
            # Here the treatment may interact: censoring often differs by arm.
            spellings = {treatment.name, *treatment.columns}
            arm = min((n for term in terms for n in term if n in spellings), default=None)
            rest = tuple(tuple(n for n in term if n != arm) for term in terms)
            if any(factors[n].columns & treatment.columns for term in rest for n in term):
                raise DesignError(
                    f"In censoring, write an interaction as '{treatment.name}:x', with the "
                    "treatment spelt one way, so that it can be worked out for both arms."
                )
            if allocation.arms.parameter != treatment.name:
                # For labels, patsy's arm:x is a slope in each arm, which is x and treated * x.
                sides[role] = tuple(dict.fromkeys([*terms, *filter(None, rest)]))
            continue
        sides[role] = without_treatment(terms, factors, treatment)
        if formula.take_up is not None:
            sides[role] = without_treatment(sides[role], factors, factors[formula.take_up])
    if any(formula.outcome in term for terms in sides.values() for term in terms):
        raise DesignError(f"The outcome {formula.outcome!r} is on both sides of the formula.")
    return sides, arm


def read_trial(
    whole: Source, formula: Formula, evaluate: Callable[[str, Source], Factor], keys: Keywords
) -> Trial:
    """Check a user's columns and reduce them to a trial, whose notes hold every warning."""
    with noting() as notes:
        trial = _read(whole, formula, evaluate, keys)
    return replace(trial, notes=tuple(notes))


def _read(
    whole: Source, formula: Formula, evaluate: Callable[[str, Source], Factor], keys: Keywords
) -> Trial:
    source = whole.subset(keys.subset)
    pairs = identifiers(source, keys.pairs, "pairs")
    if pairs.codes.min() < 0 and (blank := source.blank(pairs.codes < 0)).any():
        source, pairs = source.select(~blank), replace(pairs, codes=pairs.codes[~blank])
    clusters = None
    if keys.cluster_column is not None:
        clusters = identifiers(source, keys.cluster_column, "clusters")
    factors = {name: evaluate(name, source) for name in formula.factor_names()}

    chosen = None if formula.assigned is None else factors[formula.assigned]
    if keys.treatment is not None:
        on_right = {n: f for n, f in factors.items() if n != formula.outcome}
        named = named_treatment(keys.treatment, on_right, source)
        if chosen is not None and named.name != chosen.name:
            raise DesignError(
                f"treatment={named.name!r} contradicts the assignment {chosen.name!r} in brackets."
            )
        chosen = named
    cells, lost_before = nest(pairs, clusters), _lost_before(whole, source, keys)
    allocation = allocate(chosen, keys.control, formula.terms, factors, cells, lost_before)
    sides, arm = _right_sides(formula, factors, allocation)

    gaps = _Gaps(source, keys.missing)
    gaps.lacking(pairs.name, pairs.codes < 0, "pair")
    if clusters is not None:
        gaps.lacking(clusters.name, clusters.codes < 0, "cluster")
    gaps.lacking(allocation.arms.name, allocation.arms.codes < 0, "treatment")
    unplaced = sum(gaps.reasons.values())
    names = Names(
        outcome=formula.outcome,
        treatment=allocation.arms.name,
        parameter=allocation.arms.parameter,
        control=allocation.arms.control,
        treated=allocation.arms.treated,
        pairs=pairs.name,
        clusters=None if clusters is None else clusters.name,
    )
    wanted = dict.fromkeys(n for terms in sides.values() for t in terms for n in t if n != arm)
    rows, names, doubts = _read_rows(
        source, formula, {n: factors[n] for n in wanted}, factors, allocation, names, keys, gaps
    )
    people = allocation.rows
    if rows.count is not None:
        people = rows.take((rows.cluster >= 0) & ~np.isnan(rows.count)).people(len(people))
    enrolment = Enrolment(allocation.roster, people, gaps.reasons, unplaced)
    trial = assemble(names, enrolment, rows.take(gaps.keep), keys.incomplete, keys.unobserved)
    for doubt in filter(None, doubts):
        warn(doubt)
    if allocation.note:
        note(allocation.note)
    trial = _with_columns(trial, sides, factors, arm)
    warn_of_hidden_arms(trial)
    return trial


def _read_rows(
    source: Source,
    formula: Formula,
    covariates: dict[str, Factor],
    factors: dict[str, Factor],
    allocation: Allocation,
    names: Names,
    keys: Keywords,
    gaps: _Gaps,
) -> tuple[Rows, Names, list[str]]:
    """Read the measured columns, and record in `gaps` the rows that lack one."""
    doubts = [allocation.arms.doubt, stray_clusters(allocation.roster, allocation.rows)]
    outcome = read_numbers(factors[formula.outcome].series("outcome"), "outcome", yes_no=True)
    warn_of_codes(outcome, formula.outcome)
    if keys.unobserved == "none":
        gaps.lacking(formula.outcome, np.isnan(outcome))
    variables = {name: read_variable(factor) for name, factor in covariates.items()}
    for name, variable in variables.items():
        gaps.lacking(name, variable.missing)

    take_up = None
    if formula.take_up is not None:
        take_up, arms = read_take_up(factors[formula.take_up], allocation.arms.codes != 0)
        warn_of_codes(take_up, formula.take_up)
        gaps.lacking(formula.take_up, np.isnan(take_up))
        names = replace(names, take_up=formula.take_up, take_up_parameter=formula.take_up)
        if arms is not None:
            labels = (arms.control, arms.treated)
            names = replace(names, take_up_parameter=arms.parameter, take_up_labels=labels)
            doubts.append(arms.doubt)

    population, population_name = read_amounts(source, keys.population, "population")
    weight, weight_name = read_amounts(source, keys.weights, "weights")
    count, count_name = read_amounts(source, keys.count, "size")
    if population is not None:
        gaps.lacking(str(population_name), np.isnan(population), "population size")
    for values, column in ((count, count_name), (weight, weight_name)):
        if values is not None:
            gaps.lacking(str(column), np.isnan(values))
            gaps.count(f"zero {column}", values == 0)
    variance = None
    if count is not None:
        if (small := gaps.keep & (count < 1)).any():
            raise DesignError(
                f"The size {count_name!r} counts people, but holds {listing(count[small])}. "
                "Shares and other weights go in weights=."
            )
        sd, _ = read_amounts(source, keys.sd, "sd")
        variance = (np.nan if sd is None else sd**2) / np.where(count > 1, count, np.nan)
        weight = count if weight is None else weight
    if keys.unobserved != "none":
        gaps.lacking(formula.outcome, np.isnan(outcome), drop=False)
    behind = [n for n in factors[formula.outcome].columns - {formula.outcome} if source.find(n)]
    inputs = {n: v for n in sorted(behind) if (v := comparable(source.column(n, n))) is not None}
    rows = Rows(
        source,
        allocation.cluster,
        outcome,
        variables,
        weight,
        population,
        take_up,
        count,
        variance,
        inputs,
    )
    return rows, replace(names, population=population_name, weights=weight_name), doubts


def _with_columns(
    trial: Trial, sides: dict[str, tuple[Term, ...]], factors: dict[str, Factor], arm: str | None
) -> Trial:
    """Code the covariates last, so that levels seen only in dropped rows make no column."""
    rows = trial.require_rows("Coding covariates")
    variables = {name: variable.used() for name, variable in rows.variables.items()}
    contrasts = {n: factors[n].contrast for n in variables if factors[n].contrast is not None}
    columns: dict[str, tuple[Column, ...]] = {
        role: code_terms(terms, variables, contrasts, arm=arm if role == "censoring" else None)
        for role, terms in sides.items()
    }
    return replace(trial, rows=replace(rows, variables=variables), columns=columns)
