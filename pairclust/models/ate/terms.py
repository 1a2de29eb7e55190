"""Name the terms of an interaction, and make their result."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from pairclust._typing import Floats
from pairclust.columns.covariates import Column
from pairclust.exceptions import Note, noting
from pairclust.fitting.adjustments.base import AllArms
from pairclust.fitting.arm_counts import counts_of
from pairclust.fitting.learners import learner_name
from pairclust.fitting.record import kind_of_units, record_of, with_covariates
from pairclust.methods import Method
from pairclust.models.ate.interactions import fit_interactions, moderating
from pairclust.models.base import RowModel
from pairclust.results.calls import call_without_interactions
from pairclust.results.interactions import INSTEAD_OF_TERMS, InteractionResults
from pairclust.results.stacking import ScoredEffect, scores_by_cluster
from pairclust.trial import Trial

# What patsy puts after a factor's name: a level or a contrast, or a polynomial's degree.
_SUFFIX = r"(?:\[(?:T\.)?(?P<level>.*?)\]|\.(?P<degree>[A-Z][a-z]+)|\^(?P<power>\d+))"


_NO_TEST = f"An exact test needs one effect for everyone. {INSTEAD_OF_TERMS}"


def _factors(column: Column, trial: Trial) -> tuple[tuple[str, str], ...]:
    """Split a column's name into each moderator and any level of it."""
    variables = trial.require_rows("An interaction").variables
    names = trial.names
    factors = [(names.treatment, str(names.treated) if names.parameter != names.treatment else "")]
    for name, pick in reversed(column.parts):
        found = re.search(rf"(?:^|:){re.escape(name)}{_SUFFIX}(?::|$)", column.name)
        if found is None:
            level = ""
        elif isinstance(pick, int):
            level = f"column {pick + 1}" if variables[name].width > 1 else ""
        elif found["level"] is not None:
            level = found["level"]
        else:
            level = found["degree"].lower() if found["degree"] else f"degree {found['power']}"
        factors.append((name, level))
    return tuple(factors)


def _held_at(column: Column, trial: Trial, is_effect: bool) -> tuple[tuple[str, str], ...]:
    """Return where the other moderators, with which a term is multiplied further, add nothing.

    A term that `is_effect`, as that of one category is, holds only where all the others add
    nothing.
    """
    variables = trial.require_rows("An interaction").variables
    own = {name for name, _ in column.parts}
    products = [other for other in trial.moderators if is_effect or own < dict(other.parts).keys()]
    values = []
    for name in dict.fromkeys(n for other in products for n, _ in other.parts if n not in own):
        levels = variables[name].levels
        if levels is None:
            values.append((name, "0"))
            continue
        # A higher product may code the same factor with all its levels.
        having = [other for other in products if name in dict(other.parts)]
        order = min(len(other.parts) for other in having)
        coding = np.array([dict(c.parts)[name] for c in having if len(c.parts) == order])
        if len(reference := np.flatnonzero(~coding.any(axis=0))):
            values.append((name, str(levels[reference[0]])))
        elif np.allclose(coding.sum(axis=1), 0):
            values.append((name, ""))
        elif order <= len(own) + 1:
            values.append((name, "the origin of its contrasts"))
    return tuple(values)


def _typical(values: Floats) -> float:
    """Return a round number near the median, inside the range."""
    low, high = values.min(), values.max()
    places = 1 - int(np.floor(np.log10(high - low))) if high > low else 12
    return float(np.clip(round(float(np.median(values)), places), low, high))


def _outside(trial: Trial) -> list[Note]:
    """Note the moderators for which 0 lies outside the data."""
    variables = trial.require_rows("An interaction").variables
    notes = []
    for name in dict.fromkeys(name for column in trial.moderators for name, _ in column.parts):
        values = variables[name].values
        if variables[name].levels is not None or values.ndim > 1:
            continue
        if not values.min() <= 0 <= values.max():
            centre = _typical(values)
            centred = f"I({name} {'-' if centre > 0 else '+'} {abs(centre):.12g})"
            notes.append(
                Note(
                    f"{name} runs from {values.min():.6g} to {values.max():.6g}, so the effect at "
                    f"0 is an extrapolation. For that at a typical value, write {centred}."
                )
            )
    return notes


def interaction_results(
    model: RowModel, method: Method, all_arms: AllArms | None
) -> InteractionResults:
    """Fit one arm's effect and its interactions, and name each term."""
    trial = model.trial
    with noting() as notes:
        fit = fit_interactions(trial, method, model.learner, all_arms)
    of_moderators = set(moderating(trial))
    covariates = tuple(n for n in fit.design.adjustment.adjusted_for if n not in of_moderators)
    notes = [*trial.notes, *notes, *_outside(trial)]
    # The arms' counts are of the whole trial, and so of no one term.
    whole = replace(
        with_covariates(record_of(trial, method), trial, covariates),
        regression=learner_name(model.learner),
        family=trial.names.parameter,
        notes=tuple(notes),
        control=None,
        treated=None,
        icc=np.nan,
        components=fit.design.adjustment.variance_components,
        controls=counts_of(trial, ~trial.roster.treated),
        units=kind_of_units(fit.design.adjustment.scored or trial.roster),
    )
    untested = f"{_NO_TEST}{call_without_interactions(model, method.options)}"
    finer, scored = None, fit.design.adjustment.scored
    if scored is None:
        finer = scores_by_cluster(
            trial, lambda t: fit_interactions(t, method, model.learner).scores
        )
    members = []
    for j, column in enumerate(trial.moderators):
        effect = replace(
            whole,
            name=model.exog_names[j],
            estimate=float(fit.params[j]),
            se=float(np.linalg.norm(fit.scores[:, j])),
            df=float(fit.dfs[j]),
            factors=_factors(column, trial),
            held_at=_held_at(column, trial, bool(fit.constant[j])),
            constant=float(fit.constant[j]),
            place=j,
        )
        own = None if finer is None else finer[:, j]
        members.append(
            ScoredEffect.of(trial, effect, fit.scores[:, j], None, untested, own, scored)
        )
    return InteractionResults(model, members, method, notes, fit.design)
