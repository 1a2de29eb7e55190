"""What a column's name says about whether it holds the arms."""

import re

_ASSIGNED = re.compile(
    r"treat|assign|alloc|random|interven|program|offer"
    r"|(^|[\W_])(arms?|trt|tx|t|z)\d*($|[\W_])|^((study|trial|exp)[\W_])?(group|condition)\d*$"
)
_PLAIN = re.compile(r"((study|trial)_?)?(treat|treated|treatment|arm|trt|tx)(_?(arm|group))?")
_RANDOMIZED = re.compile(r"assign|alloc|random|offer|interven")


def sounds_assigned(name: str) -> bool:
    """Tell whether a name is one that assignments have."""
    return _ASSIGNED.search(name.casefold()) is not None


def plainly_treatment(name: str) -> bool:
    """Tell whether a name says "treatment" or "arm", and no more."""
    return _PLAIN.fullmatch(name.casefold()) is not None


def says_randomized(name: str) -> bool:
    """Tell whether a name speaks of the assignment, beside which "treated" is the take-up."""
    return _RANDOMIZED.search(name.casefold()) is not None
