"""Read evaluated factors and design columns into a `Trial`. Every way in passes through here."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from pairclust._typing import Array, Bools, Ints
from pairclust.columns.factor import Factor
from pairclust.columns.labels import Labels, identifiers
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, RewritableError, note, noting
from pairclust.trial.assemble import assemble
from pairclust.trial.later_rows import LaterRows
from pairclust.trial.ledger import Ledger, comparisons
from pairclust.trial.persons import read_persons, with_own_baseline
from pairclust.trial.reading.arms import Arms
from pairclust.trial.reading.covariates import RightHandSides
from pairclust.trial.reading.differences import check_recruitment
from pairclust.trial.reading.drawn import (
    as_drawn,
    sets_and_clusters,
    with_clusters_outside,
    with_drawn_clusters,
)
from pairclust.trial.reading.dropouts import refuse_the_unweighted, with_dropouts
from pairclust.trial.reading.dummies import NO_CONTROL, Dummies, names_dummies
from pairclust.trial.reading.formula import Formula
from pairclust.trial.reading.keywords import Keywords, kind_of_design
from pairclust.trial.reading.layout import Cells, check_strays, nest, require_clusters, sets_in
from pairclust.trial.reading.left_out import LeftOut
from pairclust.trial.reading.margins import read_margins
from pairclust.trial.reading.measures import events_apart, read_measures
from pairclust.trial.reading.products import interacting, moderator_columns, product_by_hand
from pairclust.trial.reading.treatment import (
    Allocation,
    allocate,
    named_treatment,
    without_treatment,
)
from pairclust.trial.reading.undeclared_arms import check_hidden_arms
from pairclust.trial.rounds import read_rounds
from pairclust.trial.rows import Baseline, Rows
from pairclust.trial.trial import Names, Trial


def _lost_before(whole: Source, source: Source, keys: Keywords) -> Callable[[Array], Bools]:
    """Make the test of whether some sets lost a cluster: to the subset, or on the user's word."""

    def clusters_in(rows: Source, wanted: Array) -> Array:
        pairs = identifiers(rows, keys.pairs, "pairs")
        clusters = identifiers(rows, keys.cluster_column, "clusters")
        known = (pairs.codes >= 0) & (clusters.codes >= 0)
        names = pairs.levels.astype(str)[pairs.codes[known]]
        return pd.Series(clusters.codes[known]).groupby(names).nunique()[wanted].to_numpy()

    def lost(pairs: Array) -> Bools:
        if keys.assignment is not None:
            return np.full(len(pairs), True)
        if keys.subset is None or keys.incomplete == "keep":
            return np.full(len(pairs), keys.incomplete == "keep")
        return clusters_in(whole, pairs.astype(str)) > clusters_in(source, pairs.astype(str))

    return lost


def _right_sides(
    formula: Formula, factors: dict[str, Factor], allocation: Allocation, keys: Keywords
) -> RightHandSides:
    """Return each right-hand side without the treatment."""
    treatment = allocation.factor
    interactions = interacting(formula, treatment, keys.interactions)
    others = tuple(term for term in formula.terms if term not in interactions)
    sides = {"covariates": others, **formula.extra}
    arm = None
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
    return RightHandSides(sides, contrasts, arm, interactions)


def read_trial(
    whole: Source, formula: Formula, evaluate: Callable[[str, Source], Factor], keys: Keywords
) -> Trial:
    """Check a user's columns and reduce them to a trial, whose notes hold every warning."""
    read = _read_dummies if names_dummies(keys.treatment, whole) else _read
    with noting() as notes:
        trial = read(keys.coded(whole), formula, evaluate, keys)
    return trial if trial.margins else replace(trial, notes=tuple(notes))


def _read_dummies(
    whole: Source, formula: Formula, evaluate: Callable[[str, Source], Factor], keys: Keywords
) -> Trial:
    """Read a trial whose treatment is a list of dummies, as if it had one column of arms."""
    if len(keys.treatment) == 1:
        return _read(whole, formula, evaluate, replace(keys, treatment=keys.treatment[0]))
    if keys.control is not None:
        raise DesignError(NO_CONTROL)
    if formula.take_up is not None:
        raise DesignError(
            "A complier effect is of one treatment. Name it alone in treatment=, and keep one arm "
            "and the control with subset=, or add the other factors as covariates."
        )
    dummies = Dummies(tuple(keys.treatment), evaluate)
    formula, named, at_margins = dummies.rewritten(
        dummies.plainly(formula), whole.subset(keys.subset)
    )
    if at_margins:
        return read_margins(
            lambda terms, own: _read(whole, terms, dummies.factor, own),
            whole,
            formula,
            dummies,
            keys,
            named,
        )
    keys = replace(keys, treatment=dummies.code, control=dummies.control)
    trial = _read(whole, formula, dummies.factor, keys)
    return replace(trial, names=named(trial.names))


def _treatment(
    formula: Formula, factors: dict[str, Factor], source: Source, keys: Keywords
) -> Factor | None:
    """Return the treatment, if the brackets or ``treatment=`` say which it is."""
    assigned = None if formula.assigned is None else factors[formula.assigned]
    if keys.treatment is None:
        return assigned
    on_right = {n: f for n, f in factors.items() if n not in (formula.outcome, formula.failures)}
    named = named_treatment(keys.treatment, on_right, source)
    if assigned is not None and named.name != assigned.name:
        raise DesignError(
            f"treatment={named.name!r} contradicts the assignment {assigned.name!r} in brackets."
        )
    return named


def _names(formula: Formula, cells: Cells, arms: Arms, left_out: LeftOut) -> Names:
    """Name the parts of the design, and leave out the rows that have no place in it."""
    left_out.lacking(
        cells.pairs.name, cells.pairs.codes < 0, "stratum" if cells.stratified else "pair"
    )
    if cells.clusters is not None:
        left_out.lacking(cells.clusters.name, cells.clusters.codes < 0, "cluster")
    left_out.lacking(arms.name, arms.codes < 0, "treatment")
    if arms.several and formula.take_up is not None:
        raise DesignError(
            f"PairedClusterIV takes two arms, and {arms.name!r} has {len(arms.labels)}. "
            "Keep one arm and the control with subset=."
        )
    return Names(
        outcome=formula.outcome,
        treatment=arms.name,
        parameter=arms.parameter,
        control=arms.control,
        treated=arms.treated,
        pairs=cells.pairs.name,
        clusters=None if cells.clusters is None else cells.clusters.name,
        arms=arms.several,
    )


def _set_columns(keys: Keywords) -> tuple[str, ...]:
    if keys.drawn is not None and keys.strata is keys.drawn:
        return keys.drawn.draw.strata
    listed = isinstance(keys.strata, list) and all(isinstance(name, str) for name in keys.strata)
    return tuple(keys.strata) if listed else ()


def _reduce(
    names: Names,
    ledger: Ledger,
    rows: Rows,
    after: Bools,
    before: Bools | None,
    keep: Bools,
    sides: RightHandSides,
    keys: Keywords,
) -> Trial:
    """Make a trial of the rows to `keep`. Those `before` treatment give the baseline."""
    n = len(ledger.roster)
    indicators = keys.missing_covariates == "indicator" and keys.missing != "raise"

    def people(rows: Rows) -> Rows:
        return rows if names.trials is None else events_apart(rows)

    baseline = None
    if before is not None and names.before:
        early = people(rows.take(before & keep).with_outcome())
        baseline = Baseline.of(
            replace(early, variables={}, take_up=None, population=None), n, indicators
        )
    usable = people(rows.take(after & keep))
    trial = assemble(names, ledger, usable, keys.incomplete, keys.unobserved, baseline)
    # Coded last, so that levels seen only in dropped rows make no column.
    coded, columns = sides.coded(trial.require_rows("Coding covariates"), indicators)
    trial = replace(trial, rows=coded, columns=columns)
    if not (keys.for_bounds and ledger.losses):
        return trial
    later_rows = LaterRows.of(rows.take(after), n, baseline)
    everyone = people(later_rows.rows)
    # The lost may lack a covariate because they are lost, so they get their cluster's means.
    lost = np.isnan(everyone.outcome) & (ledger.measured > 0)[everyone.cluster]
    coded, columns = sides.coded(everyone, indicators, lost)
    later_rows = replace(later_rows, rows=coded, columns=columns["covariates"])
    return replace(trial, ledger=replace(trial.require_ledger("Reading"), later_rows=later_rows))


def _with_moderators(
    trial: Trial, formula: Formula, treatment: str, sides: RightHandSides
) -> Trial:
    """Code the columns that multiply the treatment."""
    variables = trial.require_rows("Reading").variables
    columns = moderator_columns(formula, treatment, sides.interactions, variables, sides.contrasts)
    return replace(trial, moderators=columns)


def _refuse_products_by_hand(formula: Formula, factors: dict[str, Factor], source: Source) -> None:
    """Where no term is a treatment, look for one that is a product with it."""
    for name in factors:
        if name != formula.outcome and (
            text := product_by_hand(formula, factors, source, name, None)
        ):
            raise RewritableError(
                f"{name!r} is the treatment times another term, and so changes within clusters. "
                "Write the interaction in the formula.",
                text,
            ) from None


def _identified(whole: Source, keys: Keywords) -> tuple[Source, int, Labels, Labels | None]:
    """Return the rows in use, how many lie outside the subset, and their pairs and clusters."""
    source = whole.subset(keys.subset)
    outside = len(whole) - len(source)
    if keys.drawn is not None:
        return source, outside, *sets_and_clusters(source, keys, keys.drawn)
    pairs = sets_in(source, keys.pairs, keys.strata)
    if pairs.codes.min() < 0 and (blank := source.blank(pairs.codes < 0)).any():
        source = source.select(~blank)
        pairs = replace(pairs, codes=pairs.codes[~blank])
    clusters = None
    if keys.cluster_column is not None:
        clusters = identifiers(source, keys.cluster_column, "clusters")
    return source, outside, pairs, clusters


def _in_rounds(
    names: Names, keys: Keywords, left_out: LeftOut
) -> tuple[Names, Bools | None, Bools, Ints | None]:
    """Name any rounds, mark the rows before treatment and those after, and number their rounds."""
    if keys.time is None:
        return names, None, left_out.keep.copy(), None
    rounds = read_rounds(left_out.source, keys.time, keys.before)
    left_out.lacking(rounds.labels.name, rounds.labels.codes < 0, "round")
    names = replace(names, time=rounds.labels.name, before=rounds.before, after=rounds.after)
    return names, left_out.keep & rounds.early, left_out.keep & ~rounds.early, rounds.places


def _allocated(
    whole: Source,
    source: Source,
    formula: Formula,
    factors: dict[str, Factor],
    evaluate: Callable[[str, Source], Factor],
    cells: Cells,
    keys: Keywords,
) -> Allocation:
    """Find the treatment, and make the record of every cluster that is known to be randomized."""
    treatment, control = _treatment(formula, factors, source, keys), keys.control
    if keys.drawn is not None:
        on_right = [factors[name] for name in dict.fromkeys(chain(*formula.terms))]
        treatment, control = as_drawn(treatment, on_right, keys, keys.drawn)
    lost_before = _lost_before(whole, source, keys)
    try:
        allocation = allocate(treatment, control, formula.terms, factors, cells, lost_before)
    except DesignError:
        _refuse_products_by_hand(formula, factors, source)
        raise
    if keys.drawn is not None:
        return with_drawn_clusters(allocation, whole, source, keys, keys.drawn)
    if keys.subset is None or cells.clusters is None:
        return allocation

    def of_all_rows() -> Factor:
        if allocation.factor.name in factors:
            return evaluate(allocation.factor.name, whole)
        return Factor.of(whole.column(keys.treatment, "treatment"))

    return with_clusters_outside(allocation, whole, keys, of_all_rows)


def _read(
    whole: Source, formula: Formula, evaluate: Callable[[str, Source], Factor], keys: Keywords
) -> Trial:
    source, outside, pairs, clusters = _identified(whole, keys)
    set_aside = {"outside the subset": outside}
    factors = {name: evaluate(name, source) for name in formula.factor_names()}
    cells = nest(pairs, clusters, keys.strata is not None)
    allocation = _allocated(whole, source, formula, factors, evaluate, cells, keys)
    sides = _right_sides(formula, factors, allocation, keys)
    left_out = LeftOut(source, keys.missing)
    names = replace(
        _names(formula, cells, allocation.arms, left_out),
        design=kind_of_design(keys.strata),
        set_columns=_set_columns(keys),
    )
    names, before, after, rounds = _in_rounds(names, keys, left_out)
    require_clusters(allocation.roster, names.treatment, allocation.cluster, rounds)
    unplaced = left_out.reasons

    rows, names = read_measures(
        source, allocation, before, formula, factors, sides, names, keys, left_out
    )
    rows = replace(rows, round=rounds)
    if keys.person is not None:
        rows, names = read_persons(rows, names, keys)
    elif rows.count is not None and not names.exposure and len(names.after) <= 1:
        names = replace(names, unit="person")
    if before is not None and names.before:
        rows, before, after = with_dropouts(whole, rows, before, after, names, keys, left_out)
        rows = with_own_baseline(rows, before & left_out.keep, after)
        unusable = before & ~left_out.unexplained
        set_aside["of the baseline, with a missing value"] = int(unusable.sum())
    if keys.unobserved == "all":
        refuse_the_unweighted(rows, after & np.isnan(rows.outcome) & ~left_out.keep)
    ledger = replace(
        left_out.ledger(allocation.roster, rows, names, after, allocation.rows),
        unplaced=unplaced,
        set_aside={reason: n for reason, n in set_aside.items() if n},
        compared=comparisons(allocation.roster, len(names.arms), keys.incomplete == "keep"),
    )
    if not keys.others:
        check_strays(allocation.roster, ledger.people, names.clusters)
    if keys.drawn is not None and keys.subset is None:
        check_recruitment(allocation.roster, ledger.people, names)
    trial = _reduce(names, ledger, rows, after, before, left_out.keep, sides, keys)
    if sides.interactions:
        trial = _with_moderators(trial, formula, allocation.factor.name, sides)
    if allocation.note:
        note(allocation.note)
    treatment_name = allocation.factor.name
    check_hidden_arms(
        trial,
        keys.treatment is not None,
        keys.others,
        lambda name: product_by_hand(formula, factors, source, name, treatment_name),
    )
    return trial
