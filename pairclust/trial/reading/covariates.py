"""Turn the right-hand sides of a model into columns, once it is known which rows are used."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairclust._typing import Bools
from pairclust.columns.covariates import Column, Variable, code_terms
from pairclust.columns.formula import Term
from pairclust.trial.reading.covariate_gaps import INDICATORS, filled, indicator_name
from pairclust.trial.rows import Rows

Columns = dict[str, tuple[Column, ...]]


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

    def moderators(self) -> set[str]:
        """Return the covariates that multiply the treatment."""
        return {name for term in self.interactions for name in term} & set(self.names("covariates"))

    def coded(
        self, rows: Rows, indicators: bool, left: Bools | None = None
    ) -> tuple[Rows, Columns]:
        """Code the terms, with no column for a level that these rows lack.

        With `indicators`, each pattern of gaps gets a column that marks it. Beside that column,
        the value in a gap does not matter, and a category has in effect one more level. The
        gaps of the rows that are `left` stay as they are.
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
            if left is not None:
                gaps = {name: own & ~left for name, own in gaps.items()}
            variables |= {
                name: filled(variables[name], own, rows.count) for name, own in gaps.items()
            }
            # A mark that no respondent has would be one of the loss itself.
            gaps = {
                name: own for name, own in gaps.items() if not np.isnan(rows.outcome[own]).all()
            }
            for role in columns:
                patterns: dict[bytes, str] = {}
                for name in filter(gaps.__contains__, self.names(role)):
                    patterns.setdefault(np.packbits(gaps[name]).tobytes(), name)
                for name in patterns.values():
                    marker = indicator_name(name)
                    variables[marker] = Variable(marker, gaps[name].astype(float))
                    columns[role] += (replace(Column.of(marker), term=INDICATORS),)
        return replace(rows, variables=variables), columns
