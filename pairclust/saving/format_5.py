"""Bring the objects of format 5, which 0.5.0 wrote, up to date.

Up to that format a result held only the options of its fit, and None stood for the default of its
day. Here those defaults are written out, and the result gets the method that it was made with.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pairclust.fitting.design_method import setup_of
from pairclust.saving import encoding

State = dict[str, Any]


def _named(tag: str, options: State, result: Any, adjusted: bool) -> State:
    """Name in the options each default that has changed since."""
    if tag == "TMLEResults" and options["cov_type"] is None:
        lost_clusters = not result.model.trial.count.all()
        return options | {"cov_type": "jackknife" if lost_clusters else "influence curve"}
    if tag == "TwoStageResults":
        return options | {"method": "clan"}
    if options.get("method") == "hajek" and options.get("cov_type") is None and not adjusted:
        return options | {"cov_type": "design"}
    return options


def _with_method(tag: str, state: State) -> Any:
    options = state.pop("options")
    result = encoding.build(tag, state)
    if fits := state.get("_fits"):
        result._method = next(iter(fits.values()))._method
        return result
    adjusted = "_members" not in state and bool(result._adjusted_for())
    named = _named(tag, options, result, adjusted)
    setup = replace(setup_of(result.model), adjusted=adjusted, learner=False, lone_clusters=False)
    method = result.model._resolve(setup, named)
    if adjusted:
        method = method.with_pair_slopes()
    result._method = replace(method, anderson_rubin=False)
    return result


def upgraded(tag: str, state: State) -> Any:
    """Make today's object from the keys that format 5 had."""
    if tag == "Alternative":
        # A second fit that a summary quoted.
        return None
    if tag == "PairedClusterTwoStage":
        state = state | {"_stage_variant": "clan"}
    if "options" in state and hasattr(state["model"], "_resolve"):
        return _with_method(tag, state)
    return encoding.build(tag, state)


def decode(payload: bytes) -> Any:
    """Rebuild a result."""
    return encoding.decode(payload, upgraded)
