"""Decide which clusters can be analysed, and reduce their rows to a `Trial`."""

from dataclasses import dataclass, field, replace

import numpy as np

from pairclust._typing import Array, Bools, Floats, Ints
from pairclust.exceptions import DesignError, counted, listing, named, warn
from pairclust.trial.keywords import Incomplete, Unobserved
from pairclust.trial.layout import Roster
from pairclust.trial.rows import Rows, moments
from pairclust.trial.trial import Flow, Names, Trial, constant_within


@dataclass(frozen=True)
class Enrolment:
    """Every cluster that was assigned, with its people, usable or not.

    `reasons` counts the rows that cannot be used, and `unplaced` those of them that have no pair,
    cluster or arm, and so are in no cluster here.
    """

    roster: Roster
    people: Array
    reasons: dict[str, int] = field(default_factory=dict)
    unplaced: int = 0

    def flow(self, measured: Floats, analysed: Bools) -> Flow:
        """Count by arm, from each cluster's people with an outcome and whether it is analysed."""
        roster = self.roster

        def by_arm(values: Array) -> Ints:
            return np.rint(np.bincount(roster.treated, values, 2)).astype(np.int64)

        return Flow(
            clusters_allocated=by_arm(np.ones(len(roster))),
            clusters_lost=by_arm(measured == 0),
            clusters_excluded=by_arm((measured > 0) & ~analysed),
            rows_allocated=by_arm(self.people),
            rows_lost=by_arm(self.people - measured),
            rows_excluded=by_arm(measured * ~analysed),
            rows_unplaced=self.unplaced,
            pairs_dropped=int(np.count_nonzero(np.bincount(roster.pair, analysed) == 0)),
            reasons=self.reasons,
        )


def _population(names: Names, roster: Roster, rows: Rows) -> Floats | None:
    if rows.population is None:
        return None
    population, varies = constant_within(rows.population, rows.cluster, len(roster))
    if varies.any():
        raise DesignError(
            f"The population size {names.population!r} varies within {roster.describe(varies)}. "
            "It is one number for each cluster; weights of single rows go in weights=."
        )
    sample = np.bincount(rows.cluster, rows.count, len(roster))
    small = population < sample
    if small.any():
        raise DesignError(
            f"The population size {names.population!r} is smaller than the sample in "
            f"{roster.describe(small)} ({population[small][0]:g} against {sample[small][0]:g} "
            "rows). Give the number of people in the whole cluster."
        )
    return population


def analysable(names: Names, enrolment: Enrolment, usable: Bools, incomplete: Incomplete) -> Bools:
    """Mark the usable clusters whose set still has both arms, and report what is lost."""
    roster = enrolment.roster
    complete = roster.by_arm(usable).min(axis=1) > 0
    shrunk = ~usable & complete[roster.pair]
    losses = {}
    if not complete.all():
        problem = (
            f"In {named('pair', roster.pair_labels[~complete])} of {names.pairs!r}, an arm has no "
            "cluster with usable rows."
        )
        losses[problem] = f"Dropped {counted((~complete).sum(), 'pair')}, partners included."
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
        warn(f"{problem} {consequence}")
    return usable & complete[roster.pair]


def assemble(
    names: Names, enrolment: Enrolment, rows: Rows, incomplete: Incomplete, unobserved: Unobserved
) -> Trial:
    """Drop the pairs that lost a cluster, and reduce the usable `rows` to clusters."""
    roster = enrolment.roster

    def with_outcome(rows: Rows) -> Rows:
        return rows if unobserved == "none" else rows.take(~np.isnan(rows.outcome))

    nobody_lost = not enrolment.reasons and unobserved == "none"
    measured = enrolment.people if nobody_lost else with_outcome(rows).people(len(roster))
    usable = measured > 0
    if unobserved == "clusters":
        rows = rows.take(~np.isnan(rows.outcome) | ~usable[rows.cluster])
        usable = rows.people(len(roster)) > 0

    analysed = analysable(names, enrolment, usable, incomplete)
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
        flow=enrolment.flow(measured, analysed),
        notes=(),
        incomplete=incomplete,
        unobserved=unobserved,
    )
