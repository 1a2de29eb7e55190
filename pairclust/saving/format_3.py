"""Bring the objects of format 3, which 0.3.0 wrote, up to date."""

from typing import Any

from pairclust._tags import TAGGED
from pairclust.saving import encoding
from pairclust.saving.keys import ATTACHED, unknown_keys

State = dict[str, Any]


def _with_attached(tag: str, state: State) -> State:
    """Set apart what a user attached to a model, which lay among its own attributes."""
    attached = {key: state.pop(key) for key in unknown_keys(TAGGED[tag], state)}
    return state | {ATTACHED: attached}


def upgraded(tag: str, state: State) -> Any:
    """Make today's object from the keys that format 3 had."""
    if "data" in state:
        state = _with_attached(tag, state)
    return encoding.build(tag, state)


def decode(payload: bytes) -> Any:
    """Rebuild a result."""
    return encoding.decode(payload, upgraded)
