"""Write a user's call as code, with the changes that would mend it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from pairclust.methods import Options
from pairclust.trial.formula import parse_formula
from pairclust.trial.interactions import additive

if TYPE_CHECKING:
    from pairclust.models.base import RowModel


def as_code(name: str, value: Any) -> str:
    """Write an argument without its data: a Series by its name, and what else is long as dots."""
    if isinstance(value, pd.Series) and isinstance(value.name, str) and name != "subset":
        return repr(value.name)
    plain = str | int | float | None
    short = isinstance(value, list | tuple) and len(value) <= 5 and name != "subset"
    if isinstance(value, plain) or (short and all(isinstance(item, plain) for item in value)):
        return repr(value)
    return name if name in ("family", "learner", "subset", "assignment") else "..."


def _arguments(code: dict[str, str]) -> list[str]:
    return [f"{name}={value}" for name, value in code.items()]


@dataclass(frozen=True)
class UsersCall:
    """A call of ``from_formula`` and then of ``fit``, each with its keywords as code."""

    model: str
    formula: str | None
    keywords: dict[str, str]
    options: dict[str, str]

    @classmethod
    def of(cls, model: RowModel, options: Options) -> UsersCall:
        """Write the call that made a model, with some options of its ``fit``."""
        call = cls(type(model).__name__, model.formula, model._call or {"pairs": "..."}, {})
        return call.fitted(**options)

    def given(self, *without: str, **code: str) -> UsersCall:
        """Take some keywords out, and put others in."""
        kept = {name: value for name, value in self.keywords.items() if name not in without}
        return replace(self, keywords=kept | code)

    def fitted(self, **options: Any) -> UsersCall:
        """Set options of ``fit``, and take out those that are None."""
        code = self.options | {name: as_code(name, value) for name, value in options.items()}
        return replace(
            self, options={name: value for name, value in code.items() if value != "None"}
        )

    def __str__(self) -> str:
        fit = f"fit({', '.join(_arguments(self.options))})"
        if self.formula is None:
            return f"model.{fit}"
        arguments = ", ".join([repr(self.formula), "data", *_arguments(self.keywords)])
        return f"pc.{self.model}.from_formula({arguments}).{fit}"


def call_without_interactions(model: RowModel, options: Options) -> UsersCall:
    """Write the fit of the average effect, with the moderators as covariates."""
    formula = parse_formula(str(model.formula))
    treatment = model.trial.names.treatment
    usual = {"use_t": True, "scale": "difference", "estimand": model._setup().estimand(None)}
    call = UsersCall.of(model, {k: v for k, v in options.items() if usual.get(k) != v})
    return replace(call, formula=formula.rewritten(additive(formula, treatment)))
