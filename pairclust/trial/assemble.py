"""Decide which clusters can be analysed, and reduce their rows to a `Trial`."""

from dataclasses import replace

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.exceptions import DesignError, counted, listing, named, note, noting, silenced, warn
from pairclust.trial.keywords import Incomplete, Unobserved
from pairclust.trial.layout import Roster
from pairclust.trial.ledger import Enrolment
from pairclust.trial.rows import Moments, Rows, moments
from pairclust.trial.trial import Baseline, Names, Trial, constant_within


def _population(names: Names, roster: Roster, rows: Rows) -> Floats | None:
    if rows.population is None:
        return None
    population, varies = constant_within(rows.population, rows.cluster, len(roster))
    if varies.any():
        raise DesignError(
            f"The population size {names.population!r} varies within {roster.describe(varies)}. "
            "It is one number for each cluster; weights of single rows go in weights=."
        )
    sample = rows.people(len(roster)) / max(1, len(names.after))
    small = population < sample
    if small.any():
        raise DesignError(
            f"The population size {names.population!r} is smaller than the sample in "
            f"{roster.describe(small)} ({population[small][0]:g} against {sample[small][0]:g} "
            "rows). Give the number of people in the whole cluster."
        )
    return population


def _baseline(rows: Rows, n_clusters: int) -> Baseline:
    if not len(rows):
        return Baseline(rows, np.zeros(n_clusters), Moments.unknown(n_clusters))
    count = rows.people(n_clusters).astype(float)
    size = count if rows.weight is None else np.bincount(rows.cluster, rows.weight, n_clusters)
    return Baseline(rows, count, moments(rows, rows.outcome, count, size))


def analysable(
    names: Names, enrolment: Enrolment, incomplete: Incomplete, remedy: str = ""
) -> Bools:
    """Mark the usable clusters whose set still has both arms, and report what is lost."""
    roster, usable = enrolment.roster, enrolment.usable
    complete = roster.by_arm(usable).min(axis=1) > 0
    analysed = usable if incomplete == "keep" else usable & complete[roster.pair]
    if names.arms and complete.sum() >= 2:
        # Each arm reports its own losses, when it is set against the control.
        return analysed
    shrunk = ~usable & complete[roster.pair]
    losses = {}
    if not complete.all():
        problem = (
            f"In {named('pair', roster.pair_labels[~complete])} of {names.pairs!r}, an arm has no "
            "cluster with usable rows."
        )
        losses[problem] = (
            f"Dropped {counted((~complete).sum(), 'pair')}, partners included.{remedy}"
        )
        if incomplete == "keep":
            losses[problem] = "Any partner stays in the mean of its arm."
    if shrunk.any():
        problem = f"There are no usable rows in {roster.describe(shrunk)}."
        losses[problem] = "The rest of the matched set is kept."

    reasons = [f"{reason} ({n:,} rows)" for reason, n in enrolment.reasons.items()]
    left_out = f" Left out: {listing(reasons, quote=False)}." * bool(reasons)
    if losses and incomplete == "raise":
        raise DesignError(f"{' '.join(losses)} Pass incomplete='drop' to go on without.{left_out}")
    if complete.sum() < 2:
        raise DesignError(
            f"At least two usable pairs are needed, each with a treated and a control cluster; "
            f"{names.pairs!r} gives {complete.sum()}. {' '.join(losses)} Check pairs=, the "
            f"subset and the missing values.{left_out}"
        )
    for problem, consequence in losses.items():
        (note if incomplete == "keep" else warn)(f"{problem} {consequence}")
    return analysed


def assemble(
    names: Names,
    enrolment: Enrolment,
    rows: Rows,
    incomplete: Incomplete,
    unobserved: Unobserved,
    before: Rows | None = None,
    remedy: str = "",
) -> Trial:
    """Drop the pairs that lost a cluster, and reduce the usable `rows` to clusters.

    The rows of any rounds `before` treatment give each cluster a baseline.
    """
    roster = enrolment.roster

    def with_outcome(rows: Rows) -> Rows:
        return rows if unobserved == "none" else rows.take(~np.isnan(rows.outcome))

    nobody_lost = not enrolment.losses and unobserved == "none"
    measured = enrolment.people if nobody_lost else with_outcome(rows).people(len(roster))
    usable = measured > 0
    if unobserved == "clusters":
        rows = rows.take(~np.isnan(rows.outcome) | ~usable[rows.cluster])
        usable = rows.people(len(roster)) > 0

    enrolment = replace(enrolment, measured=measured, usable=usable)
    analysed = analysable(names, enrolment, incomplete, remedy)
    enrolment = replace(enrolment, analysed=analysed)
    roster, rows = roster.take(analysed), rows.of_clusters(analysed)
    count, known = measured[analysed].astype(float), with_outcome(rows)
    if not len(known):
        raise DesignError(f"The outcome {names.outcome!r} is missing in every usable row.")
    size = count if known.weight is None else np.bincount(known.cluster, known.weight, len(roster))
    outcome = moments(known, known.outcome, count, size)
    if names.exposure is not None:
        # A rate is no proportion, whatever its unit. Unweighted events are taken as Poisson.
        variance = (
            outcome.variance if names.weights else outcome.mean / np.where(size > 0, size, np.nan)
        )
        outcome = replace(outcome, variance=variance, proportion=False, binary=False)
    return Trial(
        names=names,
        roster=roster,
        count=count,
        size=size,
        population=_population(names, roster, rows),
        outcome=outcome,
        take_up=None if known.take_up is None else moments(known, known.take_up, count, size),
        columns={},
        rows=rows,
        flow=enrolment.flow(),
        enrolment=enrolment,
        baseline=None if before is None else _baseline(before.of_clusters(analysed), len(roster)),
        notes=(),
        incomplete=incomplete,
        unobserved=unobserved,
    )


def against_control(trial: Trial, code: int) -> Trial:
    """Cut the trial of one arm and the control out of that of several, without reading a row."""
    label, parameter = trial.names.arms[code - 1]
    names = replace(trial.names, treated=label, parameter=parameter, arms=())
    whole = trial.require_enrolment("Several arms")
    enrolment, theirs = whole.of_arm(code, trial.incomplete == "keep")
    with noting() as notes:
        enrolment = replace(enrolment, analysed=analysable(names, enrolment, trial.incomplete))
    theirs[theirs] = enrolment.analysed
    part, everyone = trial.take(theirs[whole.analysed]), trial.everyone
    if everyone is not None:
        with silenced():
            everyone = against_control(everyone, code)
    return replace(
        part,
        names=names,
        roster=replace(part.roster, arm=None),
        flow=enrolment.flow(),
        enrolment=enrolment,
        notes=(*trial.notes, *notes),
        everyone=everyone,
    )
