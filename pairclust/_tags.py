"""Stable names for classes, so that a class can move without breaking a saved file."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

TAGGED: dict[str, Any] = {}


def tagged(*tags: str) -> Callable[[T], T]:
    """Register a class under tags that never change; files are written with the first."""

    def register(target: T) -> T:
        TAGGED.update(dict.fromkeys(tags, target))
        return target

    return register
