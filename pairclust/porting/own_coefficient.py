"""Tell a ported script which call gives its own coefficient, or that none does."""

import re
from dataclasses import replace
from typing import Literal

from pairclust.porting.formulas import in_patsy, random_effects
from pairclust.results.calls import UsersCall

# What a line shows its script to be: a mixed model with a random intercept for each cluster, some
# other mixed model or GEE, or least squares. A line of ours shows none of them.
Script = Literal["mixed", "other", "regression", ""]

_NOT_ITS_OWN = (
    "This call gives the effect on the average person, and not the script's own coefficient. "
    "'Moving' in the manual sets them side by side."
)
_CLUSTERS = ("clusters", "groups")
# A linear mixed model has none of these.
_NOT_MIXED = ("family", "weights", "exposure", "population", "learner")


def _role_of(call: UsersCall, column: str) -> str:
    roles = (*_CLUSTERS, "pairs", "strata")
    return next((role for role in roles if call.keywords.get(role) == repr(column)), "")


def _without(call: UsersCall, column: str) -> UsersCall:
    return replace(call, formula=str(call.formula).replace(f" + C({column})", ""))


def _of_lme4(call: UsersCall, terms: list[str]) -> tuple[UsersCall, Script]:
    """Read the random terms. One intercept is taken to be the clusters', if those are not named."""
    found = re.fullmatch(r"1\|(\w+)", " ".join(terms))
    if found and not call.keywords.keys() & _CLUSTERS and not _role_of(call, found[1]):
        return call.given(clusters="..."), "mixed"
    return call, "mixed" if found and _role_of(call, found[1]) in _CLUSTERS else "other"


def _of_regression(call: UsersCall, absorbed: tuple[str, ...]) -> tuple[UsersCall, list[str]]:
    """Name the regression where the script has the sets' intercepts, or may have."""
    reasons = []
    for column in absorbed:
        if _role_of(call, column) in _CLUSTERS:
            call = _without(call, column)
            reasons.append(
                "Fixed effects of the clusters would absorb the treatment, so they are left out. "
                "In a comparison of before and after, the effect is the treatment's product with "
                "the round."
            )
    dummies = re.findall(r"\+ C\((\w+)\)", str(call.formula))
    sets = [column for column in dummies if _role_of(call, column) in ("pairs", "strata")]
    unnamed = call.keywords.get("pairs") == "..." and bool(dummies)
    if reasons or call.model not in ("PairedClusterATE", "PairedClusterIV"):
        return call, [*reasons, _NOT_ITS_OWN]
    if not (sets or unnamed or call.keywords.get("strata") == "False"):
        return call, [_NOT_ITS_OWN]
    where = "If the fixed effects are those of the sets, " if unnamed else ""
    why = (
        f"{where}method='regression' gives that regression's coefficient, and a bare fit() the "
        "effect on the average person."
    )
    return (_without(call, sets[0]) if sets else call).fitted(method="regression"), [why]


def for_script(call: UsersCall, script: Script) -> tuple[UsersCall, list[str]]:
    """Put a call's formula in patsy's language, and say how it stands to the script's number."""
    written = str(call.formula)
    formula, absorbed = in_patsy(written)
    call = replace(call, formula=call.formula and formula)
    if terms := random_effects(written):
        call, of_formula = _of_lme4(call, terms)
        script = "other" if script == "other" else of_formula
    elif formula != written:
        script = script or "regression"
    linear = call.model == "PairedClusterATE" and not call.keywords.keys() & _NOT_MIXED
    if script == "mixed" and linear and "scale" not in call.options:
        return call, [
            f"For MixedLM's own coefficient, use {call.fitted(method='mixed')}. A bare fit() gives "
            "the effect on the average person, which is another number."
        ]
    if script == "regression":
        return _of_regression(call, absorbed)
    return call, [_NOT_ITS_OWN] * bool(script)
