"""Read what was measured on each row: the outcome, and whom or what time the row stands for."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.columns.covariates import read_variable
from pairclust.columns.factor import Factor
from pairclust.columns.numbers import read_amounts, read_numbers
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, RewritableError, counted, listing, note, show, warn
from pairclust.trial.reading.arms import read_take_up
from pairclust.trial.reading.covariate_gaps import check_gaps, shares_missing
from pairclust.trial.reading.covariates import RightHandSides
from pairclust.trial.reading.event_times import read_times
from pairclust.trial.reading.formula import Formula
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.reading.left_out import LeftOut
from pairclust.trial.reading.same_rows import comparable
from pairclust.trial.reading.treatment import Allocation
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Rows, ratio
from pairclust.trial.trial import Names

_TIME = re.compile(r"year|yrs|month|week|day|time|expos|follow|(^|[\W_])(py|pyar|pt|fu)($|[\W_])")


def _refuse(source: Source, wrong: Bools, values: Floats, problem: str, remedy: str = "") -> None:
    if wrong.any():
        rows = listing(source.row_names(wrong))
        raise DesignError(f"{problem} in rows {rows}: {listing(values[wrong])}. {remedy}".strip())


def _check_counts(source: Source, values: Floats, name: str, remedy: str = "") -> None:
    wrong = (values < 0) | (values > np.floor(values))
    _refuse(source, wrong, values, f"{name!r} is a count, but is negative or fractional", remedy)


def _amount(
    source: Source, spec: object, role: str, left_out: LeftOut
) -> tuple[Floats | None, str | None]:
    """Read how much a row stands for; a row that stands for nothing is left out."""
    values, name = read_amounts(source, spec, role)
    if values is not None:
        left_out.amounts(str(name), values)
    return values, name


def _product(*factors: Floats | None) -> Floats | None:
    given = [factor for factor in factors if factor is not None]
    return np.prod(given, axis=0) if len(given) > 1 else next(iter(given), None)


def _warn_of_a_denominator(rows: Rows, names: Names) -> None:
    """Warn where a count is weighted by what looks like its own denominator."""
    y = rows.outcome[:1000]
    weight = np.asarray(rows.weight)[:1000]
    if ((y < 0) | (y > np.floor(y))).any():
        return
    if _TIME.search(str(names.weights).casefold()):
        keyword = "exposure"
    elif (
        np.fmax.reduce(y) > 1
        and len(y) < 3 * rows.cluster.max()
        and not ((y > weight) | (weight % 1 > 0)).any()
    ):
        keyword = "trials"
    else:
        return
    warn(
        f"weights={names.weights!r} averages the count {names.outcome!r}, and does not divide it. "
        f"For events over {names.weights!r}, pass {keyword}={names.weights!r} in its place."
    )


def _of_a_table(rows: Rows, keys: Keywords, left_out: LeftOut) -> Rows:
    """Read the size and spread of rows that are whole clusters; their weight is a total."""
    count, name = _amount(rows.source, keys.count, "size", left_out)
    if count is not None and (small := left_out.keep & (count < 1)).any():
        raise DesignError(
            f"The size {name!r} counts people, but holds {listing(count[small])}. Shares and other "
            "weights go in weights=."
        )
    sd, _ = read_amounts(rows.source, keys.sd, "sd")
    count = np.asarray(count)
    variance = (np.nan if sd is None else sd**2) / np.where(count > 1, count, np.nan)
    return replace(
        rows, count=count, variance=variance, weight=count if rows.weight is None else rows.weight
    )


def _sum_on_the_left(
    rows: Rows, names: Names, failures: Factor, family: Any, left_out: LeftOut
) -> tuple[Floats, str]:
    """Return the trials of ``events + failures ~``, with their name."""
    if names.endpoint is not None:
        raise DesignError("Put the time alone on the left of ~, and the event in status=.")
    name = f"{names.outcome} + {failures.name}"
    other_readings = (
        f"For their sum, write I({name}). For two outcomes, fit each, and use pairclust.joint."
    )
    if "Binomial" not in (cls.__name__ for cls in type(family).__mro__):
        raise DesignError(
            f"There are two columns on the left, {name}. If they are events and failures, keep the "
            f"first there, and pass their sum as trials=. {other_readings}"
        )
    events = rows.outcome
    others = read_numbers(failures.series("outcome"), "outcome")
    _check_counts(rows.source, events, names.outcome, other_readings)
    _check_counts(rows.source, others, failures.name, other_readings)
    trials = events + others
    if np.fmax.reduce(np.fmax(events, others)) <= 1 and (abs(trials - 1) > 0).any():
        raise DesignError(
            f"{names.outcome!r} and {failures.name!r} are each 0 or 1, and do not add up to 1: "
            f"they look like two outcomes. {other_readings} If they are events and failures, pass "
            "their sum as trials=."
        )
    left_out.amounts(name, trials)
    return trials, name


def _risk_or_rate(rows: Rows, names: Names, base: Floats) -> Floats:
    """Divide the events by their trials or their time."""
    source, events = rows.source, rows.outcome
    _check_counts(source, events, names.outcome, "Give the events, not a share or a rate.")
    if names.trials is not None:
        _check_counts(source, base, names.trials, "For person-time, use exposure=.")
        problem = f"{names.outcome!r} exceeds {names.trials!r}"
        _refuse(source, events > base, events, problem, "For a rate, use exposure=.")
    problem = f"{names.outcome!r} has events where {names.exposure!r} is zero"
    _refuse(source, (events > 0) & (base == 0), events, problem)
    outcome = ratio(events, base)
    # A row of no people or no time is left out, and is lost only if its count is missing.
    outcome[np.isnan(outcome) & ~np.isnan(events)] = 0
    return outcome


def _with_amounts(
    rows: Rows, names: Names, keys: Keywords, failures: Factor | None, left_out: LeftOut
) -> tuple[Rows, Names]:
    """Read the weights and the counts. An outcome that counts events becomes a risk or a rate."""
    amounts = (keys.weights, keys.exposure, keys.count, keys.freq_weights, keys.trials, failures)
    if all(given is None for given in amounts):
        return rows, names
    source, events = rows.source, rows.outcome
    weight, weight_name = _amount(source, keys.weights, "weights", left_out)
    time, time_name = _amount(source, keys.exposure, "exposure", left_out)
    names = replace(names, weights=weight_name, exposure=time_name)
    if keys.count is not None:
        if weight is not None and time is not None:
            raise TypeError(
                "A table of clusters takes its total as weights= or exposure=, not both."
            )
        if time is not None and source.find("weighted") and source.find("missing"):
            # The mark of summarize_clusters on time that has sampling weights in it.
            names = replace(names, weights="sampling weights")
        rows = _of_a_table(replace(rows, weight=_product(weight, time)), keys, left_out)
        return rows, replace(names, summarized=True)

    copies, copies_name = _amount(source, keys.freq_weights, "freq_weights", left_out)
    if copies is not None:
        _check_counts(source, copies, str(copies_name), "Sampling weights go in weights=.")
    trials, trials_name = _amount(source, keys.trials, "trials", left_out)
    if failures is not None:
        if trials is not None or time is not None:
            raise DesignError("'events + failures ~' takes neither trials= nor exposure=.")
        trials, trials_name = _sum_on_the_left(rows, names, failures, keys.family, left_out)
    names = replace(names, trials=trials_name)
    base = _product(trials, time)
    outcome = events if base is None else _risk_or_rate(rows, names, base)
    count = _product(trials, copies)
    inputs = rows.inputs
    if base is not None and not inputs:
        inputs = {names.outcome: events}
    rows = replace(
        rows, outcome=outcome, count=count, weight=_product(weight, count, time), inputs=inputs
    )
    if weight is not None and base is None and names.endpoint is None:
        _warn_of_a_denominator(rows, names)
    return rows, names


def _settle_gaps(
    rows: Rows,
    roster: Roster,
    later: Bools,
    moderators: set[str],
    keys: Keywords,
    left_out: LeftOut,
) -> None:
    """Check the covariates' gaps in the `later` rows, and leave out those that cannot stay."""
    gaps = {name: later & variable.missing for name, variable in rows.variables.items()}
    gaps = {name: own for name, own in gaps.items() if own.any()}
    if not gaps:
        return
    usable = later & left_out.unexplained
    kept = keys.missing_covariates == "indicator" and keys.missing != "raise"
    for name, own in gaps.items():
        # No respondent can stand for the lost in a gap that only they have.
        if not kept or name in moderators or not (own & usable).any():
            left_out.lacking(name, own)
    check_gaps(roster, shares_missing(rows.take(usable), len(roster)))

    counts = {name: (own & usable & left_out.keep).sum() for name, own in gaps.items()}
    if each := [f"{name} ({counted(n, 'row')})" for name, n in counts.items() if n]:
        note(f"Rows that lack a covariate stay in, with an indicator: {listing(each, 9, False)}.")


def _read_outcome(
    rows: Rows,
    names: Names,
    formula: Formula,
    measured: Factor,
    counts: bool,
    keys: Keywords,
    left_out: LeftOut,
) -> tuple[Rows, Names]:
    """Read the outcome. Its reason comes first, so that whoever has none is lost."""
    if keys.status is not None:
        time = measured.series("time").rename(measured.name)
        rows, endpoint = read_times(rows, time, keys, left_out)
        return rows, replace(names, endpoint=endpoint)
    column = measured.series("outcome")
    try:
        outcome = read_numbers(column, "outcome", yes_no=True)
    except DesignError:
        if column.dtype != "category" or not column.cat.ordered:
            raise
        name, levels = measured.name, column.cat.categories
        share = replace(formula, outcome=f"I({name} >= {show(levels[len(levels) // 2])})")
        raise RewritableError(
            f"The outcome {name!r} has ordered categories, and there is no ordinal model here. "
            f"Compare the share at or above a level, or for the mean rank write {name}.cat.codes.",
            share.rewritten(formula.terms),
        ) from None
    if not (counts and np.fmin.reduce(outcome) >= 0):
        measured.check_codes(outcome, rows.source.codes)
    left_out.lacking(measured.name, np.isnan(outcome), drop=keys.unobserved == "none")
    return replace(rows, outcome=outcome), names


def _read_take_up(
    factor: Factor, names: Names, treated: Bools, source: Source
) -> tuple[Floats, Names]:
    take_up, arms = read_take_up(factor, treated)
    factor.check_codes(take_up, source.codes)
    names = replace(names, take_up=factor.name, take_up_parameter=factor.name)
    if arms is None:
        return take_up, names
    labels = (arms.control, arms.treated)
    return take_up, replace(names, take_up_parameter=arms.parameter, take_up_labels=labels)


def _inputs_of(outcome: Factor, source: Source) -> dict[str, Floats]:
    """Return the columns of numbers behind an outcome that is an expression."""
    inputs = {}
    for name in sorted(outcome.columns - {outcome.name}):
        values = comparable(source.column(name, name, True)) if source.find(name) else None
        if values is not None:
            inputs[name] = values
    return inputs


def read_measures(
    source: Source,
    allocation: Allocation,
    before: Bools | None,
    formula: Formula,
    factors: dict[str, Factor],
    sides: RightHandSides,
    names: Names,
    keys: Keywords,
    left_out: LeftOut,
) -> tuple[Rows, Names]:
    """Read the measured columns, and record in `left_out` the rows that lack one.

    The rows of the rounds `before` treatment need no covariate, take-up or population size.
    """

    def needed(lacking: Bools) -> Bools:
        return lacking if before is None else lacking & ~before

    roster, treated = allocation.roster, allocation.arms.codes != 0
    covariates = list(dict.fromkeys(name for role in sides.terms for name in sides.names(role)))
    measured = factors[formula.outcome]
    counts = keys.trials is not None or formula.failures is not None
    if isinstance(keys.status, str) and any(keys.status in factors[n].columns for n in covariates):
        raise DesignError(
            f"The status {keys.status!r} is part of the outcome, and is no covariate."
        )
    rows = Rows(source, allocation.cluster, np.empty(0), {})
    rows, names = _read_outcome(rows, names, formula, measured, counts, keys, left_out)
    variables = {name: read_variable(factors[name], source.codes) for name in covariates}
    later = needed(np.ones(len(source), dtype=bool))
    _settle_gaps(
        replace(rows, variables=variables), roster, later, sides.moderators(), keys, left_out
    )

    take_up = None
    if formula.take_up is not None:
        take_up, names = _read_take_up(factors[formula.take_up], names, ~needed(~treated), source)
        left_out.lacking(formula.take_up, needed(np.isnan(take_up)))

    population, population_name = read_amounts(source, keys.population, "population")
    if population is not None:
        left_out.lacking(str(population_name), needed(np.isnan(population)), "population size")
        names = replace(names, population=population_name)
    inputs = _inputs_of(measured, source)
    rows = replace(rows, variables=variables, population=population, take_up=take_up, inputs=inputs)
    failures = None if formula.failures is None else factors[formula.failures]
    return _with_amounts(rows, names, keys, failures, left_out)


def events_apart(rows: Rows) -> Rows:
    """Make a row of d events in n trials two rows: d people with outcome 1, and n - d with 0.

    Everything after this then needs to know only that a row can stand for several people.
    """
    mixed = (rows.outcome > 0) & (rows.outcome < 1)
    places = np.repeat(np.arange(len(rows)), 1 + mixed)
    second = np.append(False, places[1:] == places[:-1])
    rows = rows.take(places)
    mixed = mixed[places]
    share = np.where(mixed, np.where(second, 1 - rows.outcome, rows.outcome), 1)
    count = np.rint(share * rows.count)
    outcome = np.where(mixed, ~second, rows.outcome)
    return replace(
        rows, outcome=outcome, count=count, weight=rows.weight / np.asarray(rows.count) * count
    )
