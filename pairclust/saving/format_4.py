"""Bring the objects of format 4, which 0.4.0 wrote, up to date."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pairclust.saving import encoding, format_5
from pairclust.trial.roster import Roster

State = dict[str, Any]


def _roster(state: State) -> State:
    """Make the record of the clusters that the file knows: those of any whole trial, or its own."""
    whole, places = state.pop("whole", None), state.pop("places", None)
    state = {"arm": None, "stratified": False} | state
    if whole is not None:
        return state | {
            "randomization": whole.randomization,
            "places": places,
            "whole": (whole.places,),
        }
    names = ("pair", "treated", "label", "pair_labels", "arm")
    own = Roster.of(*(state[name] for name in names))
    return state | {"randomization": own.randomization, "places": own.places}


def _sets(state: State) -> State:
    if state.get("strata") is None:
        return state
    strata, chances = state["strata"]
    return state | {"strata": strata, "chances": chances}


def _statistic(state: State) -> State:
    weights, inverse = state.pop("weights"), state.pop("inverse", False)
    if inverse:
        return state | {"rule": "inverse"}
    if weights is None:
        return state | {"rule": "harmonic"}
    by_size = np.allclose(weights, state["sets"].pair_weights())
    return state | {"rule": "size" if by_size else "equal"}


def _reassignment(state: State) -> State:
    if state.pop("equal", False):
        state["statistic"] = replace(state["statistic"], rule="equal")
    return state


_UPGRADES: dict[str, Callable[[State], State]] = {
    "Roster": _roster,
    "Sets": _sets,
    "Statistic": _statistic,
    "Reassignment": _reassignment,
    "Flips": _reassignment,
}


def upgraded(tag: str, state: State) -> Any:
    """Make today's object from the keys that format 4 had."""
    if tag == "Strata":
        # The chances go to the sets, which are read next.
        chances = state.pop("chance")
        return encoding.build(tag, state), chances
    if tag == "CovariateAdjustment":
        if state.get("row_slopes"):
            return encoding.build("OnRows", state)
        state.pop("row_slopes", None)
        return encoding.build("OnPairs" if state["names"] else "Crude", state)
    return format_5.upgraded(tag, _UPGRADES.get(tag, dict)(state))


def decode(payload: bytes) -> Any:
    """Rebuild a result."""
    return encoding.decode(payload, upgraded)
