"""From a trial of times to an event to an estimate, its log-rank test and its arms' counts."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from pairclust._nouns import say
from pairclust._options import check_number
from pairclust._typing import Floats
from pairclust.columns.times import matched
from pairclust.estimators.ate import Estimate, jackknife_of_arms
from pairclust.estimators.sets import Sets
from pairclust.exceptions import (
    DesignError,
    NoRatioError,
    Note,
    note,
    noting,
    silenced,
)
from pairclust.fitting.arm_counts import counts_of
from pairclust.fitting.degrees_of_freedom import allowing_for_skewness, degrees_of
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.reassignment import Reassignment, statistic_of
from pairclust.fitting.record import not_estimable
from pairclust.fitting.weights import weighted_sets
from pairclust.methods import Method
from pairclust.models.survival import risk_sets
from pairclust.models.survival.censoring import censored_early, note_unequal_censoring
from pairclust.models.survival.risk_sets import Measure, Spells
from pairclust.records import ArmCounts
from pairclust.scales import DIFFERENCE, Scale
from pairclust.trial import Trial
from pairclust.trial.reading.event_times import in_days
from pairclust.trial.rows import Rows, moments

_ARMS = ("control", "treated")


@dataclass(frozen=True)
class SurvivalFit:
    """An estimate with its weights and notes, its log-rank test, and each arm's counts."""

    estimate: Estimate
    design: DesignBasedFit
    notes: list[Note]
    reassignment: Reassignment
    arms: list[ArmCounts]


def as_in_the_data(trial: Trial, times: Floats) -> Floats:
    """Return the times of exit or entry from which some times differ only by rounding."""
    rows = trial.require_rows("A survival fit")
    return matched(times, np.concatenate([t for t in (rows.exit, rows.entry) if t is not None]))


def read_at(trial: Trial, at: Any) -> float:
    """Return the time up to which the arms are compared, if both are followed that long."""
    rows = trial.require_rows("A survival fit")
    endpoint = trial.names.endpoint
    if isinstance(at, timedelta | np.timedelta64):
        if endpoint is None or not endpoint.in_days:
            raise ValueError(f"{trial.names.outcome!r} holds numbers, so at must be a number too.")
        at = in_days(at)
    asked = check_number("at", at, 0)
    (at,) = as_in_the_data(trial, np.array([asked]))
    treated = trial.roster.treated[rows.cluster]
    ends = [float(np.asarray(rows.exit)[treated == arm].max()) for arm in (0, 1)]
    if at > min(ends):
        raise DesignError(
            f"at={at:g} lies beyond the follow-up of the {_ARMS[int(np.argmin(ends))]} arm. The "
            f"latest usable time is {min(ends)!r}."
        )
    for arm, name in enumerate(_ARMS):
        if rows.entry is not None and (first := rows.entry[treated == arm].min()) >= at:
            raise DesignError(
                f"No one in the {name} arm is at risk by {at:g}: entry is at {first:g}."
            )
    return asked


def spells_of(trial: Trial, sets: Sets, by_cluster: Floats, at: float, competing: bool) -> Spells:
    """Censor the rows at a time, and scale their weights to sum to `by_cluster`.

    Without `competing`, those events are censored too.
    """
    rows = trial.require_rows("A survival fit")
    roster = trial.roster
    exit = np.asarray(rows.exit)
    weight = (by_cluster / trial.size)[rows.cluster]
    if rows.weight is not None:
        weight = weight * rows.weight
    # Whoever is there from the start is at risk at time 0.
    entry = None if rows.entry is None else np.where(rows.entry > 0, rows.entry, -1.0)
    others = np.asarray(rows.competing) & (exit <= at) & competing
    event = (rows.outcome == 1) & (exit <= at)
    treated = roster.treated[rows.cluster]
    return Spells.of(entry, exit, event, others, treated, rows.cluster, weight, sets.units)


def _with_outcome(trial: Trial, values: Floats) -> Trial:
    rows = replace(trial.require_rows("A survival fit"), outcome=values)
    return replace(trial, rows=rows, outcome=moments(rows, values, trial.count, trial.size))


def _influence(spells: Spells, measure: Measure, at: float, beta: float) -> Floats:
    """Return each row's influence value for its arm's level, on the scale of a mean."""
    if measure == "hazard":
        derivatives = risk_sets.hazard_derivatives(spells, beta) * (2 * spells.treated - 1)
    else:
        derivatives = risk_sets.level_derivatives(spells, measure, at)
    return derivatives * np.bincount(spells.treated, spells.weight)[spells.treated.astype(np.intp)]


def _hazard_levels(spells: Spells) -> tuple[Floats, Any]:
    """Return 0 and the log hazard ratio, whole and without each unit, and which refits fail."""
    if not risk_sets.has_hazard_ratio(spells.table):
        raise NoRatioError(
            "There is no hazard ratio: each arm needs an event while the other has someone at "
            "risk. fit(measure='risk', at=...) gives a risk difference."
        )
    beta = float(risk_sets.log_hazard_ratio(spells.table))
    refits = [np.array([beta])]
    finite = []
    for table in spells.without_each_unit():
        refits.append(risk_sets.log_hazard_ratio(table, beta))
        finite.append(risk_sets.has_hazard_ratio(table))
    return np.outer(np.concatenate(refits), [0, 1]), ~np.concatenate(finite)


def _curve_levels(spells: Spells, measure: Measure, at: float) -> Floats:
    """Return the arms' risks or restricted means, whole and without each unit."""
    rows = [risk_sets.levels(spells.table, spells.times, measure, at)[None]]
    rows += [risk_sets.levels(t, spells.times, measure, at) for t in spells.without_each_unit()]
    return np.concatenate(rows)


def _check_events(spells: Spells, measure: Measure, scale: Scale) -> None:
    """Say where an arm has no events."""
    none = [arm for arm, events in zip(_ARMS, spells.table.events, strict=True) if not events.any()]
    if not none:
        return
    problem = f"There are no events in the {' or the '.join(none)} arm, so there is"
    if measure == "hazard" or (measure == "risk" and scale.is_ratio):
        raise NoRatioError(
            f"{problem} no ratio. fit(measure='risk', at=...) gives a risk difference."
        )
    note(f"{problem} no ratio of risks or hazards. The interval takes that risk to be exactly 0.")


def _check_entry(rows: Rows, spells: Spells) -> None:
    """Say what late entry does to a curve, and refuse one that ends before all have entered."""
    if rows.entry is None:
        return
    if (first := rows.entry.min()) > 0:
        note(
            f"No one is at risk until {first:g}, so the curves describe the {say('people')} who "
            "had no event by then."
        )
    ended = ((spells.table.event_free < 1e-12) & (spells.table.at_risk > 0)).any(axis=0)
    if ended.any():
        start = float(spells.times[max(int(np.argmax(ended)) - 1, 0)])
        raise DesignError(
            f"Everyone at risk in an arm has had an event by {start:g}, before others enter, so "
            "its curve would end there and ignore them. Start the clock later, where more people "
            f"are at risk: keep the rows whose time is over {start:g} with subset=. The hazard "
            "ratio, fit('hazard'), needs no curve."
        )


def _check_range(crude: Floats, adjusted: Floats, measure: Measure, at: float) -> None:
    top, what = (1.0, "risk") if measure == "risk" else (at, "restricted mean")
    for arm, before, after in zip(_ARMS, crude, adjusted, strict=True):
        if 1e-12 < before / top < 1 - 1e-12 and not 0 <= after <= top:
            raise DesignError(
                f"The adjusted {what} of the {arm} arm is {after:.3g}, which no {what} can be: the "
                "linear adjustment extrapolates. Use fewer covariates."
            )


def _arm_counts(trial: Trial, spells: Spells, at: float) -> list[ArmCounts]:
    """Count each arm's events and time at risk up to `at`; its mean is the weighted rate."""
    rows = trial.require_rows("A survival fit")
    arms = []
    time = np.minimum(np.asarray(rows.exit), at)
    if rows.entry is not None:
        time = np.maximum(time - rows.entry, 0)
    count = 1.0 if rows.count is None else rows.count
    events, times, weighted, exposed = (
        np.bincount(spells.treated, weight * values)
        for weight in (count, spells.weight)
        for values in (spells.event, time)
    )
    censored = np.bincount(spells.treated, count * censored_early(trial, at) * 1.0)
    for arm in (0, 1):
        rate = float(weighted[arm] / exposed[arm]) if exposed[arm] else np.nan
        counts = replace(counts_of(trial, trial.roster.treated == arm), mean=rate, sd=np.nan)
        arms.append(
            replace(
                counts,
                events=float(events[arm]),
                time=float(times[arm]),
                censored=float(censored[arm]),
            )
        )
    return arms


def _log_rank(trial: Trial, method: Method, sets: Sets, at: float, sign: int) -> Reassignment:
    # These weights leave out the chance of the arm, so that no score depends on the assignment.
    scores = risk_sets.log_rank_scores(spells_of(trial, sets, sets.weight, at, competing=False))
    scored = _with_outcome(trial, sign * scores)
    with silenced(), noting():
        design = DesignBasedFit.of(scored, method)
        statistic = statistic_of(design, scored, DIFFERENCE, of_arms=sets.strata is not None)
    return Reassignment(statistic, log_rank=True)


def _adjusted(
    trial: Trial, spells: Spells, measure: Measure, at: float, levels: Floats, method: Method
) -> tuple[DesignBasedFit, Floats]:
    """Adjust the arms' levels by regressing the rows' influence values on any covariates."""
    if trial.covariates:
        trial = _with_outcome(trial, _influence(spells, measure, at, levels[0, 1]))
    design = DesignBasedFit.of(trial, method)
    if not design.adjustment.adjusts:
        return design, levels
    # The jackknife refits the slopes, and holds the rows' influence values fixed.
    nothing = replace(trial.outcome, centred=np.zeros(len(trial.roster)))
    return design, levels + design.adjustment.levels(design, nothing)[0]


def fit_survival(trial: Trial, method: Method) -> SurvivalFit:
    """Compare the arms up to the method's time, or over the whole follow-up."""
    measure, scale = method.options["measure"], method.scale
    at = np.inf if method.at is None else as_in_the_data(trial, np.array([method.at]))[0]
    sets = weighted_sets(trial, method.estimand)
    spells = spells_of(trial, sets, sets.inverse_weight(), at, competing=measure != "hazard")
    arms = _arm_counts(trial, spells, at)
    with noting() as notes:
        if measure != "hazard":
            _check_entry(trial.require_rows("A survival fit"), spells)
            levels = _curve_levels(spells, measure, at)
            arms = [replace(arm, mean=float(x)) for arm, x in zip(arms, levels[0], strict=True)]
        try:
            _check_events(spells, measure, scale)
            if measure == "hazard":
                levels, failed = _hazard_levels(spells)
            else:
                scale.check_crude(levels[0])
        except NoRatioError as error:
            error.parts = (replace(not_estimable(trial, method), control=arms[0], treated=arms[1]),)
            raise
        note_unequal_censoring(trial, sets, method, arms, at)
        crude = levels[0]
        design, levels = _adjusted(trial, spells, measure, at, levels, method)
    degrees = degrees_of(design)
    df = degrees.design
    if measure == "hazard":
        estimate = jackknife_of_arms(design.units, levels[0], levels[1:], 0.0, DIFFERENCE, df)
        estimate = replace(estimate, failed=failed | estimate.failed)
    else:
        _check_range(crude, levels[0], measure, at)
        estimate = jackknife_of_arms(design.units, levels[0], levels[1:], 0.0, scale, df)
    if measure == "rmst":
        estimate = replace(estimate, derivative=estimate.derivative * at)
    estimate = allowing_for_skewness(estimate, degrees, trial.outcome.resolution)
    return SurvivalFit(
        replace(estimate, control_mean=arms[0].mean, treated_mean=arms[1].mean),
        design,
        notes,
        # More events mean a shorter restricted mean, and the test points as the effect does.
        _log_rank(trial, method, sets, at, -1 if measure == "rmst" else 1),
        arms,
    )
