"""What to print for the user's columns and their values."""

from collections.abc import Mapping
from typing import Any


class Labels:
    """The user's labels, by the text of their keys."""

    def __init__(self, labels: Mapping[Any, str] | None = None) -> None:
        self.flat = {str(key): str(label) for key, label in (labels or {}).items()}

    def column(self, name: Any) -> str:
        """Return what to print for a name."""
        return self.flat.get(str(name), str(name))
