"""Bring the objects of format 2, which 0.2.0 wrote, up to format 3.

That format held several facts only as sentences. This is the one place that reads them back.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from pairclust.columns.covariates import Column, Variable
from pairclust.columns.source import Source
from pairclust.exceptions import Note
from pairclust.fitting.families import describe_family
from pairclust.fitting.learners import learner_name
from pairclust.methods import ESTIMATORS
from pairclust.records import Effect
from pairclust.saving import encoding, format_3
from pairclust.saving.format_3 import State
from pairclust.scales import SCALES
from pairclust.trial.later_rows import LaterRows
from pairclust.trial.ledger import ExclusionReason, Ledger, comparisons
from pairclust.trial.rows import Rows
from pairclust.trial.trial import Names

_RENAMED = {
    "_options": "options",
    "_sets": "sets",
    "_weights": "set_weights",
    "_weighting": "weighting",
    "_by_population": "by_population",
    "_arms": "arms",
    "_record": "_risks",
}


def _reason(text: str) -> str:
    for problem in ("missing", "zero"):
        if text.startswith(f"{problem} "):
            return ExclusionReason(problem, text.removeprefix(f"{problem} "))
    return text


def _flow(state: State) -> State:
    stages = {
        stage: np.array([state[f"clusters_{stage}"], state[f"rows_{stage}"]])
        for stage in ("allocated", "lost", "excluded")
    }
    reasons = {"rows_left_out": state["reasons"], "people_left_out": state.get("people_lost", {})}
    return state | stages | reasons | {"unusable": 0 * stages["lost"]}


def _ledger(state: State) -> Ledger:
    response = state.pop("response")
    if response is None:
        return Ledger(lost=np.zeros(len(state["people"])), **state)
    return Ledger(lost=response[0], weights=response[1:], **state)


def _later_rows(whole: Any, ledger: Ledger) -> LaterRows:
    """Make rows of the trial of everyone: its respondents, and one row for each cluster's lost."""
    n = len(ledger.roster)
    places = np.flatnonzero(whole.ledger.analysed)
    lost = ledger.lost[places]
    seen = whole.rows and whole.rows.selected()
    lost_weight = whole.size * whole.unseen
    variance = None
    if seen is None:
        variance = np.append(whole.outcome.variance, np.zeros(len(places)))
        seen = Rows(Source(None, 0, None), np.arange(len(places)), whole.outcome.mean, {})
        seen = replace(seen, weight=whole.size - lost_weight, count=whole.count - lost)
    ones = np.ones(len(seen))
    cluster = np.append(seen.cluster, np.arange(len(places)))
    names = [column.name for column in whole.covariates]
    means = whole.means["covariates"][cluster]
    rows = Rows(
        Source(None, len(cluster), None),
        places[cluster],
        outcome=np.append(seen.outcome, np.full(len(places), np.nan)),
        variables={name: Variable(name, means[:, j]) for j, name in enumerate(names)},
        weight=np.append(ones if seen.weight is None else seen.weight, lost_weight),
        population=None if whole.population is None else whole.population[cluster],
        count=np.append(ones if seen.count is None else seen.count, lost),
        variance=variance,
    )
    baseline = whole.baseline
    if baseline is not None:
        # It has only the clusters that were analysed; the others take a neighbour's, never used.
        spread = np.maximum(np.cumsum(whole.ledger.analysed) - 1, 0)
        baseline = replace(baseline, rows=None).take(spread)
    unweighted = round(ledger.lost.sum() - (whole.ledger.people - ledger.measured).sum())
    rows = rows.take(np.asarray(rows.weight) > 1e-12 * whole.size[cluster])
    return LaterRows(rows, n, tuple(map(Column.of, names)), baseline, max(unweighted, 0))


def _trial(state: State) -> Any:
    state["ledger"] = ledger = state.get("enrolment")
    if state.get("unseen") is not None:
        return SimpleNamespace(**state, covariates=state["columns"].get("covariates", ()))
    if shifts := re.findall(r"(\S+) among the", state.get("filled", "")):
        state["shifts"] = tuple(map(float, shifts))
    if ledger is not None:
        ledger = replace(
            ledger, compared=comparisons(ledger.roster, len(state["names"].arms), False)
        )
        if state["everyone"] is not None:
            ledger = replace(ledger, later_rows=_later_rows(state["everyone"], ledger))
        state |= {"ledger": ledger, "flow": ledger.flow()}
    return format_3.upgraded("Trial", state)


def _member(state: State) -> Any:
    """Make the record of a part from what it was shown with."""
    effect = Effect(
        state["name"],
        state["outcome"],
        SCALES[state["scale"]],
        nobs=state["nobs"],
        estimate=state["estimate"],
        se=float(np.linalg.norm(state["scores"])),
        df=state["df"],
        key=state.get("caption", ""),
        family=state.get("family", ""),
        place=state.get("place", 0),
    )
    if shown := state.get("shown"):
        treatment, control, treated = state["labels"]
        take_up = "take-up" if "first stage" in shown.estimator else None
        estimators = [own for own in ESTIMATORS.values() if own.short in shown.estimator]
        quantity = "risk" if np.isfinite(shown.control.events) else "mean"
        effect = replace(
            effect,
            quantity="rate" if np.isfinite(shown.control.time) else quantity,
            estimand=state["method"].partition(";")[0],
            estimator=next(iter(estimators), ESTIMATORS["arithmetic"]),
            covariates=("covariates",) if shown.adjusted else (),
            names=Names(
                effect.outcome, treatment, effect.name, control, treated, "", take_up=take_up
            ),
            control=shown.control,
            treated=shown.treated,
            icc=shown.icc,
        )
    return format_3.upgraded("Member", state | {"effect": effect, "reassignment": state["flips"]})


def _placed(effect: Effect, compared: str, notes: tuple[Note, ...]) -> Effect:
    """Split a caption into the arm and the subgroup, and give the effect its result's notes."""
    if compared == "arms":
        return replace(effect, key="", arm=effect.key, notes=notes)
    if not compared:
        return replace(effect, notes=notes)
    arm = str(effect.names.treated) if effect.family and effect.names else ""
    level = effect.key.removeprefix(f"{arm}, ") if arm else effect.key
    return replace(effect, key="", arm=arm, subgroup=((compared, level),), notes=notes)


def _several(tag: str, state: State) -> State:
    compared = state.pop("_compared", "arms" if tag == "ArmsResults" else "")
    notes = state["notes"]
    members = [replace(m, effect=_placed(m.effect, compared, notes)) for m in state.pop("_members")]
    state["overall"] = tuple(_placed(m.effect, "arms", ()) for m in state.pop("_overall", ()))
    for name in ("scores", "_pairs", "_present"):
        state.pop(name, None)
    if tag == "ModeratorResults":
        members = [member.renamed(family=member.effect.name) for member in members]
    if tag == "ArmsResults":
        # The arms' own results are there, and know more than the parts did.
        members = [
            replace(member, effect=replace(fit._record, notes=fit.notes, arm=str(label)))
            for member, (label, fit) in zip(members, state["_fits"].items(), strict=True)
        ]
    if tag != "PooledResults":
        return state | {"_members": members}
    model = state["model"]
    named = zip(state.pop("_own_scales"), state.pop("_families"), strict=True)
    bare = [
        Effect(name, model.endog_names, SCALES[scale], family=family, notes=notes)
        for name, (scale, family) in zip(model.exog_names, named, strict=True)
    ]
    return state | {"_effects": [member.effect for member in members] or bare}


def _two_stage(state: State) -> State:
    model = state["model"]
    regression = learner_name(model.learner) or describe_family(model.family)
    return state | {"_covariates": model._stage.covariates, "_regression": regression}


_MAKERS: dict[str, Callable[[State], Any]] = {
    "Flow": lambda state: format_3.upgraded("Flow", _flow(state)),
    "ArmCounts": lambda state: format_3.upgraded("ArmCounts", {"n": state.pop("people"), **state}),
    "Enrolment": _ledger,
    "Trial": _trial,
    "Shown": lambda state: SimpleNamespace(**state),
    "Part": _member,
    "TwoStageResults": lambda state: format_3.upgraded("TwoStageResults", _two_stage(state)),
}


def upgraded(tag: str, saved: State) -> Any:
    """Make today's object from the attributes that format 2 had."""
    state = {_RENAMED.get(name, name): value for name, value in saved.items()}
    if "notes" in state:
        notes = (
            Note(text, "caution" if "Caution: " in text else "remark") for text in state["notes"]
        )
        state["notes"] = type(state["notes"])(notes)
    for name in {"reasons", "people_lost", "losses", "unplaced"} & set(state):
        state[name] = {_reason(text): counts for text, counts in state[name].items()}
    if "_members" in state:
        state = _several(tag, state)
    if tag in _MAKERS:
        return _MAKERS[tag](state)
    return format_3.upgraded(tag, state)


def decode(payload: bytes) -> Any:
    """Rebuild a result."""
    return encoding.decode(payload, upgraded)
