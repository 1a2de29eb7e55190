"""Decide which clusters can be analysed, and reduce their rows to a `Trial`."""

from dataclasses import replace

import numpy as np

from pairclust._nouns import say
from pairclust._typing import Bools, Floats
from pairclust.exceptions import (
    DesignError,
    PopulationError,
    counted,
    listing,
    named,
    note,
    noting,
    warn,
)
from pairclust.trial.ledger import Ledger
from pairclust.trial.reading.keywords import Incomplete, Unobserved
from pairclust.trial.reading.layout import too_few_clusters
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Baseline, Rows, moments, ratio
from pairclust.trial.trial import Names, Trial, constant_within


def _population(names: Names, roster: Roster, rows: Rows) -> Floats | None:
    if rows.population is None:
        return None
    population, varies = constant_within(rows.population, rows.cluster, len(roster))
    if varies.any():
        raise PopulationError(
            f"The population size {names.population!r} varies within {roster.describe(varies)}. "
            "It is one number for each cluster; weights of single rows go in weights=."
        )
    sample = rows.observations(len(roster)) / max(1, len(names.after))
    if names.person:
        sample = np.minimum(sample, rows.people(len(roster)))
    small = population < sample
    if small.any():
        raise PopulationError(
            f"The population size {names.population!r} is smaller than the sample in "
            f"{roster.describe(small)} ({population[small][0]:g} against {sample[small][0]:g} "
            "rows). Give the number of people in the whole cluster."
        )
    return population


def analysable(names: Names, ledger: Ledger, incomplete: Incomplete, remedy: str = "") -> Bools:
    """Mark the usable clusters whose set still has both arms, and report what is lost."""
    roster, usable = ledger.roster, ledger.usable
    complete = roster.by_arm(usable).min(axis=1) > 0
    analysed = usable if incomplete == "keep" else usable & complete[roster.pair]
    enough = complete.sum() >= 2 or roster.take(analysed).has_variance
    if names.arms and enough:
        # Each arm reports its own losses, when it is set against the control.
        return analysed
    losses = {}
    if not complete.all():
        pairs = named(roster.noun, roster.pair_labels[~complete])
        others = say("with the other arm's clusters") if roster.stratified else "partners included"
        consequence = f"Dropped {counted((~complete).sum(), roster.noun)}, {others}.{remedy}"
        if incomplete == "keep":
            consequence = say("A cluster whose partner is lost still counts in its own arm.")
            if roster.stratified:
                consequence = say("The other arm's clusters still count.")
        problem = f"In {pairs} of {names.pairs!r}, an arm has no {say('cluster')} with usable rows."
        losses[problem] = consequence
    if (shrunk := ~usable & complete[roster.pair]).any():
        problem = f"There are no usable rows in {roster.describe(shrunk)}."
        losses[problem] = (
            f"The rest of the {'stratum' if roster.stratified else 'matched set'} is kept."
        )
    reasons = [f"{reason} ({n:,} rows)" for reason, n in ledger.rows_left_out.items()]
    left_out = f" Left out: {listing(reasons, quote=False)}." if reasons else ""
    if losses and incomplete == "raise":
        raise DesignError(f"{' '.join(losses)} Pass incomplete='drop' to go on without.{left_out}")
    if not enough and roster.stratified:
        raise too_few_clusters(roster.take(usable), names.treatment, left_out)
    if not enough:
        raise DesignError(
            f"At least two usable pairs are needed, each with a treated and a control cluster; "
            f"{names.pairs!r} gives {complete.sum()}. {' '.join(losses)} Check pairs=, the "
            f"subset and the missing values.{left_out}"
        )
    report = note if incomplete == "keep" else warn
    for problem, consequence in losses.items():
        report(f"{problem} {consequence}")
    return analysed


def assemble(
    names: Names,
    ledger: Ledger,
    rows: Rows,
    incomplete: Incomplete,
    unobserved: Unobserved,
    baseline: Baseline | None = None,
    remedy: str = "",
) -> Trial:
    """Drop the pairs that lost a cluster, and reduce the usable `rows` to clusters."""
    roster = ledger.roster
    usable = ledger.measured > 0
    if unobserved == "clusters":
        rows = rows.take(~np.isnan(rows.outcome) | ~usable[rows.cluster])
    if unobserved in ("clusters", "all"):
        usable = rows.observations(len(roster)) > 0
    ledger = replace(ledger, usable=usable)
    analysed = analysable(names, ledger, incomplete, remedy)
    ledger = replace(ledger, analysed=analysed)

    roster = roster.take(analysed)
    rows = rows.of_clusters(analysed)
    known = rows if unobserved == "none" else rows.with_outcome()
    if not len(known):
        raise DesignError(f"The outcome {names.outcome!r} is missing in every usable row.")
    count = ledger.measured[analysed].astype(float)
    if names.person:
        count = known.observations(len(roster)).astype(float)
    size = known.size(count)
    outcome = moments(known, known.outcome, count, size)
    if names.exposure is not None:
        # A rate is no proportion, whatever its unit. Unweighted events are taken as Poisson.
        variance = outcome.variance if names.weights else ratio(outcome.mean, size)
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
        flow=ledger.flow(),
        ledger=ledger,
        baseline=baseline and baseline.take(analysed),
        notes=(),
        incomplete=incomplete,
        unobserved=unobserved,
        enrolled=rows.size(1.0 * rows.observations(len(roster))) if unobserved == "all" else None,
    )


def against_control(trial: Trial, code: int) -> Trial:
    """Cut the trial of one arm and the control out of that of several, without reading a row."""
    label, parameter = trial.names.arms[code - 1]
    names = replace(trial.names, treated=label, parameter=parameter, arms=())
    whole = trial.require_ledger("Several arms")
    theirs = np.asarray(whole.compared)[code - 1].copy()
    ledger = whole.of_two_arms(theirs, code)
    with noting() as notes:
        ledger = replace(ledger, analysed=analysable(names, ledger, trial.incomplete))
    theirs[theirs] = ledger.analysed
    part = trial.take(theirs[whole.analysed])
    return replace(
        part,
        names=names,
        roster=part.roster.as_two_arms(code),
        flow=ledger.flow(),
        ledger=ledger,
        notes=(*trial.notes, *notes),
    )
