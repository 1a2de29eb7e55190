"""One evaluated factor of a formula."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pairclust._typing import Floats
from pairclust.columns.codes import MissingCodes
from pairclust.exceptions import DesignError


@dataclass(frozen=True)
class Factor:
    """A Series, or a matrix such as a spline basis, with the `columns` that it was made from.

    It is `categorical` inside ``C()``, and holds `labels` where an expression made text.
    One that is `derived` is the value of an expression, and no column as it stands.
    """

    name: str
    values: Any
    columns: frozenset[str] = frozenset()
    categorical: bool = False
    contrast: Any = None
    levels: tuple[Any, ...] | None = None
    labels: bool = False
    derived: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> "Factor":
        """Take a column as it is."""
        return cls(str(column.name), column, frozenset([str(column.name)]))

    def check_codes(self, numbers: Floats, codes: MissingCodes) -> None:
        """Refuse `numbers` that look like codes. An expression's columns have been checked."""
        if not self.derived:
            codes.check(min(self.columns, default=self.name), numbers)

    def series(self, role: str) -> pd.Series:
        """Return the values, where the role allows only one column."""
        if not isinstance(self.values, pd.Series):
            raise DesignError(f"The {role} {self.name!r} must be a single column.")
        return self.values
