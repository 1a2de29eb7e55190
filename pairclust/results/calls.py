"""Write a user's call as code, with the changes that would mend it."""

from __future__ import annotations

import ast
import inspect
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pairclust.columns.formula import parse_right_side
from pairclust.fitting.design_method import setup_of
from pairclust.fitting.families import family_code
from pairclust.methods import Options
from pairclust.trial.reading.formula import parse_formula
from pairclust.trial.reading.products import additive

if TYPE_CHECKING:
    from pairclust.models.base import RowModel


def as_code(name: str, value: Any) -> str:
    """Write an argument without its data: a Series by its name, and what else is long as dots."""
    if isinstance(value, pd.Series) and isinstance(value.name, str) and name != "subset":
        return repr(value.name)
    if name == "q" and isinstance(value, np.ndarray):
        value = value.round(12).tolist()
    if name == "family" and (code := family_code(value)):
        return code
    plain = str | int | float | None
    most = {"subset": -1, "treatment": 12, "q": 20}.get(name, 5)
    short = isinstance(value, list | tuple) and len(value) <= most
    if isinstance(value, plain) or (short and all(isinstance(item, plain) for item in value)):
        return repr(value)
    return name if name in ("family", "learner", "subset", "assignment") else "..."


def _arguments(code: dict[str, str]) -> list[str]:
    return [f"{name}={value}" for name, value in code.items()]


@dataclass(frozen=True)
class UsersCall:
    """A call of ``from_formula`` and then of ``fit``, each with its keywords as code.

    `then` is any call on the result, such as ``.subgroups('female')``.
    """

    model: str
    formula: str | None
    keywords: dict[str, str]
    options: dict[str, str]
    then: str = ""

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
        fit = f"fit({', '.join(_arguments(self.options))}){self.then}"
        if self.formula is None and self.model == "PairedClusterQuantile":
            return f"pc.{self.model}(endog, exog, pairs=...).{fit}"
        if self.formula is None:
            return f"model.{fit}"
        arguments = ", ".join([repr(self.formula), "data", *_arguments(self.keywords)])
        return f"pc.{self.model}.from_formula({arguments}).{fit}"


def as_average_effect(call: UsersCall) -> UsersCall:
    """Rewrite the call of a model that needs pairs, with all that it adjusts for and allows for."""
    if call.model == "PairedClusterSurvival":
        return call.given("incomplete")
    sides = ("cluster_covariates", "propensity", "censoring")
    formula = call.formula
    for code in filter(None, map(call.keywords.get, sides)):
        if formula is not None and code != "...":
            terms = parse_right_side(ast.literal_eval(code), "covariates")[0]
            known = {name for term in parse_formula(formula).terms for name in term}
            names = dict.fromkeys(name for term in terms for name in term if name not in known)
            formula = " + ".join([formula, *names])
    if "censoring" in call.keywords or call.keywords.get("missing") == "'standardize'":
        call = call.given(missing="'weight'")
    if call.keywords.get("family") not in ("sm.families.Binomial()", "sm.families.Poisson()"):
        call = call.given("family")
    kept = {k: v for k, v in call.options.items() if k in ("scale", "use_t", "baseline")}
    if "family" in call.keywords:
        kept.setdefault("scale", "'difference'")
    return replace(call.given(*sides), model="PairedClusterATE", formula=formula, options=kept)


def written_options(model: RowModel, options: Options) -> Options:
    """Keep the options of a model's ``fit`` that a user would have to write."""
    usual = {key: own.default for key, own in inspect.signature(model.fit).parameters.items()}
    usual["estimand"] = setup_of(model).estimand(None)
    if "method" in usual:
        usual["method"] = "aipw"
        usual["scale"] = None if setup_of(model).family else "difference"
    return {k: v for k, v in options.items() if v is not None and v != usual.get(k)}


def call_of(model: RowModel, options: Options) -> UsersCall:
    """Write a fit, without the options that are at their defaults."""
    return UsersCall.of(model, written_options(model, options))


def call_without_interactions(model: RowModel, options: Options) -> UsersCall:
    """Write the fit of the average effect, with the moderators as covariates."""
    formula = parse_formula(str(model.formula))
    names = model.trial.names
    for treatment in reversed(names.dummies or (names.treatment,)):
        formula = replace(formula, terms=tuple(additive(formula, treatment)))
    return replace(call_of(model, options), formula=formula.rewritten(formula.terms))
