"""Read evaluated factors and design columns into a `Trial`. Every way in passes through here."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pairclust._typing import Array, Bools
from pairclust.columns.factor import Factor
from pairclust.columns.labels import identifiers
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, note, noting, warn
from pairclust.trial.assemble import assemble
from pairclust.trial.covariates import Sides
from pairclust.trial.follow_up import everyone, response, with_respondents_only
from pairclust.trial.formula import Formula
from pairclust.trial.hidden_arms import warn_of_hidden_arms
from pairclust.trial.keywords import Keywords
from pairclust.trial.layout import nest, stray_clusters
from pairclust.trial.ledger import Enrolment
from pairclust.trial.left_out import LeftOut
from pairclust.trial.measures import events_apart, read_measures
from pairclust.trial.rounds import read_rounds
from pairclust.trial.rows import Rows
from pairclust.trial.treatment import Allocation, allocate, named_treatment, without_treatment
from pairclust.trial.trial import Names, Trial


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


def _right_sides(formula: Formula, factors: dict[str, Factor], allocation: Allocation) -> Sides:
    """Return each right-hand side without the treatment."""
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
    contrasts = {name: f.contrast for name, f in factors.items() if f.contrast is not None}
    return Sides(sides, contrasts, arm)


def read_trial(
    whole: Source, formula: Formula, evaluate: Callable[[str, Source], Factor], keys: Keywords
) -> Trial:
    """Check a user's columns and reduce them to a trial, whose notes hold every warning."""
    with noting() as notes:
        trial = _read(whole, formula, evaluate, keys)
    return replace(trial, notes=tuple(notes))


@dataclass(frozen=True)
class _Placed:
    """The rows that have a place in the design, `after` or `before` treatment; and the others."""

    after: Bools
    before: Bools | None
    unplaced: dict[str, int]


def _reduce(
    names: Names,
    allocation: Allocation,
    rows: Rows,
    placed: _Placed,
    left_out: LeftOut,
    keys: Keywords,
) -> Trial:
    """Count who was enrolled and lost, and make a trial of the usable rows."""
    n_clusters, people = len(allocation.roster), allocation.rows
    if rows.count is not None or placed.before is not None:
        counts = placed.after * (1.0 if rows.count is None else np.nan_to_num(rows.count))
        people = np.bincount(np.maximum(rows.cluster, 0), counts, n_clusters)
    losses = left_out.by_cluster(rows.cluster, rows.count, n_clusters, placed.after)
    enrolment = Enrolment(allocation.roster, people, losses, placed.unplaced)
    unseen = any(np.isnan(rows.outcome[r]).any() for r in left_out.rows.values())
    if unseen:
        enrolment = replace(
            enrolment, response=response(rows.take(placed.after), names, n_clusters)
        )

    def usable(which: Bools) -> Rows:
        kept = rows.take(which)
        return kept if names.trials is None else events_apart(kept)

    before = None
    if placed.before is not None and names.before:
        before = replace(
            usable(placed.before & left_out.keep & ~np.isnan(rows.outcome)),
            variables={},
            take_up=None,
            population=None,
        )
    kept = placed.after & left_out.keep
    trial = assemble(names, enrolment, usable(kept), keys.incomplete, keys.unobserved, before)
    if not (unseen and keys.everyone):
        return trial
    fillable = placed.after & np.isnan(rows.outcome)
    for amount in (rows.weight, rows.population):
        fillable &= True if amount is None else amount > 0
    try:
        return replace(trial, everyone=everyone(trial, usable(kept | fillable), before))
    except DesignError:
        # A fault in rows that the fit does not use must not stop it. The bounds say what is wrong.
        return trial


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
        on_right = {
            n: f for n, f in factors.items() if n not in (formula.outcome, formula.failures)
        }
        named = named_treatment(keys.treatment, on_right, source)
        if chosen is not None and named.name != chosen.name:
            raise DesignError(
                f"treatment={named.name!r} contradicts the assignment {chosen.name!r} in brackets."
            )
        chosen = named
    cells, lost_before = nest(pairs, clusters), _lost_before(whole, source, keys)
    allocation = allocate(chosen, keys.control, formula.terms, factors, cells, lost_before)
    sides = _right_sides(formula, factors, allocation)

    left_out = LeftOut(source, keys.missing)
    left_out.lacking(pairs.name, pairs.codes < 0, "pair")
    if clusters is not None:
        left_out.lacking(clusters.name, clusters.codes < 0, "cluster")
    left_out.lacking(allocation.arms.name, allocation.arms.codes < 0, "treatment")
    names = Names(
        outcome=formula.outcome,
        treatment=allocation.arms.name,
        parameter=allocation.arms.parameter,
        control=allocation.arms.control,
        treated=allocation.arms.treated,
        pairs=pairs.name,
        clusters=None if clusters is None else clusters.name,
        arms=allocation.arms.several,
    )
    if names.arms and formula.take_up is not None:
        raise DesignError(
            f"PairedClusterIV takes two arms, and {names.treatment!r} has {len(names.arms) + 1}. "
            "Keep one arm and the control with subset=."
        )
    before = None
    if keys.time is not None:
        rounds = read_rounds(source, keys.time, keys.before)
        left_out.lacking(rounds.labels.name, rounds.labels.codes < 0, "round")
        names = replace(names, time=rounds.labels.name, before=rounds.before, after=rounds.after)
        before = rounds.early
    placed = _Placed(
        left_out.keep & ~before if before is not None else left_out.keep.copy(),
        before,
        left_out.reasons,
    )
    wanted = list(dict.fromkeys(name for role in sides.terms for name in sides.names(role)))
    treated = allocation.arms.codes != 0
    rows, names = read_measures(
        source, allocation.cluster, treated, before, formula, factors, wanted, names, keys, left_out
    )
    trial = _reduce(names, allocation, rows, placed, left_out, keys)
    people = trial.require_enrolment("Reading").people
    for doubt in filter(None, [allocation.arms.doubt, stray_clusters(allocation.roster, people)]):
        warn(doubt)
    if allocation.note:
        note(allocation.note)
    trial = _with_columns(trial, sides, keys)
    warn_of_hidden_arms(trial)
    if trial.everyone is not None:
        trial = replace(
            trial,
            everyone=with_respondents_only(_with_columns(trial.everyone, sides, keys)),
        )
    return trial


def _with_columns(trial: Trial, sides: Sides, keys: Keywords) -> Trial:
    """Code the covariates last, so that levels seen only in dropped rows make no column."""
    rows = trial.require_rows("Coding covariates")
    rows, columns = sides.coded(rows, keys.missing_covariates == "indicator")
    return replace(trial, rows=rows, columns=columns)
