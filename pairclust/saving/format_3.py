"""Bring the objects of format 3, which 0.3.0 wrote, up to date."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pairclust._tags import TAGGED
from pairclust.exceptions import Note
from pairclust.fitting.adjustments.base import Adjustment
from pairclust.methods import ESTIMATORS
from pairclust.saving import encoding, format_4
from pairclust.saving.keys import ATTACHED, unknown_keys
from pairclust.scales import SCALES
from pairclust.trial.rounds import baseline_name
from pairclust.trial.trial import Trial

State = dict[str, Any]


def _without_baseline_column(trial: Trial) -> Trial:
    """Take out the baseline mean, which a fit now adds to the covariates for itself."""
    name = baseline_name(trial)
    columns, means = dict(trial.columns), dict(trial.means)
    for role, own in trial.columns.items():
        keep = [column.name != name for column in own]
        columns[role] = tuple(column for column in own if column.name != name)
        if role in means:
            means[role] = means[role][:, np.array(keep, dtype=bool)]
    rows = trial.rows
    if rows is not None:
        rows = replace(rows, variables={k: v for k, v in rows.variables.items() if k != name})
    return replace(trial, columns=columns, means=means, rows=rows)


def _model(tag: str, state: State) -> State:
    if "_calibrated" in state:
        state["_stage"] = state.pop("_calibrated")
    trial = state.get("trial")
    if trial is not None and trial.baseline is not None:
        state["trial"] = _without_baseline_column(trial)
        if state.get("_stage") is not None:
            state["_stage_has_baseline"] = True
    # What a user attached to a model lay among its own attributes.
    attached = {key: state.pop(key) for key in unknown_keys(TAGGED[tag], state)}
    return state | {ATTACHED: attached}


def _without_rows(note: Note) -> Note:
    """Take the labels of rows out of a note. These formats did not mark them."""
    return Note(re.sub(r" \(index .*\)(?=[.,])", "", note), note.kind, note.alternative)


def _with_scale(state: State) -> State:
    return state | {"scale": SCALES[state.get("scale", "difference")]}


def _effect(state: State) -> State:
    return _with_scale(state) | {"estimator": ESTIMATORS.get(state["estimator"])}


def _member(state: State) -> State:
    """Leave out the test of the pair differences, where that is not a test of the estimate."""
    if not state["effect"].estimated_by("hajek", "aipw"):
        return state
    why = "It was saved with only the test of its pair differences. Fit it again, or its arm alone."
    return state | {"reassignment": None, "why_untested": why}


def _weighting(state: State) -> tuple[Adjustment, list[Note]]:
    """Keep the covariates and their notes. The result and its options hold all the rest."""
    retired = "estimand method cov_type sets weights baseline regression slopes"
    kept = "covariate_names covariates on_rows cost notes"
    if unknown := state.keys() - {*retired.split(), *kept.split()}:
        raise ValueError(f"its Weighting has the unknown key {min(unknown)!r}")
    adjustment = {
        "names": state["covariate_names"],
        "means": state["covariates"],
        "row_slopes": state.get("on_rows", ()),
        "df_used": state.get("cost", 0.0),
    }
    return format_4.upgraded("CovariateAdjustment", adjustment), state["notes"]


_UPGRADES: dict[str, Callable[[State], State]] = {
    "Effect": _effect,
    "Member": _member,
    "Reassignment": _with_scale,
    "Flips": _with_scale,
}


def upgraded(tag: str, state: State) -> Any:
    """Make today's object from the keys that format 3 had."""
    if tag == "Weighting":
        return _weighting(state)
    if "weighting" in state:
        state["_adjustment"], notes = state.pop("weighting")
        if tag == "IVResults":
            state["_adjustment_notes"] = notes
    if "notes" in state:
        state["notes"] = type(state["notes"])(map(_without_rows, state["notes"]))
    if "data" in state:
        state = _model(tag, state)
    return format_4.upgraded(tag, _UPGRADES.get(tag, dict)(state))


def decode(payload: bytes) -> Any:
    """Rebuild a result."""
    return encoding.decode(payload, upgraded)
