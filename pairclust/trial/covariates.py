"""Turn the right-hand sides of a model into columns, once it is known which rows are used."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairclust._typing import Floats
from pairclust.columns.covariates import Column, Variable, code_terms
from pairclust.columns.formula import Term
from pairclust.exceptions import DesignError
from pairclust.trial.rows import Rows

Columns = dict[str, tuple[Column, ...]]
_INDICATORS = "indicators of missing values"


def filled(variable: Variable, people: Floats | None) -> Variable:
    """Put the mean, or the first category, in a covariate's gaps."""
    gaps = variable.missing
    values = variable.values.copy()
    if gaps.all():
        raise DesignError(f"The covariate {variable.name!r} is missing in every usable row.")
    if variable.levels is None:
        values[gaps] = np.average(values[~gaps], 0, None if people is None else people[~gaps])
    else:
        values[gaps] = 0
    return replace(variable, name=f"{variable.name}, gaps filled", values=values)


@dataclass(frozen=True)
class RightHandSides:
    """The terms of each right-hand side. `arm` is the treatment's name in the censoring model.

    `interactions` are the terms of the treatment, if it is in any product.
    """

    terms: dict[str, tuple[Term, ...]]
    contrasts: dict[str, Any]
    arm: str | None
    interactions: tuple[Term, ...] = ()

    def names(self, role: str) -> list[str]:
        """List the covariates of one side."""
        return list(dict.fromkeys(n for term in self.terms[role] for n in term if n != self.arm))

    def coded(self, rows: Rows, indicators: bool) -> tuple[Rows, Columns]:
        """Code the terms, with no column for a level that these rows lack.

        With `indicators`, each pattern of gaps gets a column that marks it. Beside that column,
        the value in a gap does not matter, and a category has in effect one more level.
        """
        variables = {name: variable.used() for name, variable in rows.variables.items()}
        columns = {
            role: code_terms(
                terms, variables, self.contrasts, arm=self.arm if role == "censoring" else None
            )
            for role, terms in self.terms.items()
        }
        if indicators:
            gaps = {name: v.missing for name, v in variables.items() if v.missing.any()}
            variables |= {name: filled(variables[name], rows.count) for name in gaps}
            for role in columns:
                patterns: dict[bytes, str] = {}
                for name in filter(gaps.__contains__, self.names(role)):
                    patterns.setdefault(np.packbits(gaps[name]).tobytes(), name)
                for name in patterns.values():
                    marker = f"{name} missing"
                    variables[marker] = Variable(marker, gaps[name].astype(float))
                    columns[role] += (replace(Column.of(marker), term=_INDICATORS),)
        return replace(rows, variables=variables), columns
