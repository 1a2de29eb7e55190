"""What scripts for MixedLM, GEE, OLS and pyfixest write, and what to write here in its place.

Each idiom has its reason, and a change to the user's own call.
"""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast, get_args

import numpy as np
import pandas as pd

from pairclust.columns.formula import capture
from pairclust.columns.names import plainly_treatment
from pairclust.estimators.ate import MethodName
from pairclust.exceptions import EmptyModelError, RewritableError
from pairclust.porting.formulas import stepwise
from pairclust.porting.own_coefficient import Script, for_script
from pairclust.results.calls import UsersCall, as_average_effect, as_code
from pairclust.trial.reading.formula import parse_formula
from pairclust.trial.reading.keywords import SHARED

if TYPE_CHECKING:
    from pairclust.models.base import RowModel

F = TypeVar("F", bound=Callable[..., Any])
_ON_THE_PAIRS = ("CalibratedPairedCluster", "PairedClusterTwoStage", "PairedClusterTMLE")
_OPTIMIZERS = ("newton", "nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "irls", "pinv", "qr")
_SANDWICHES = (
    "cluster",
    "robust",
    "bias_reduced",
    "naive",
    "nonrobust",
    "hc0",
    "hc1",
    "hc2",
    "hc3",
)


def _as_it_is(call: UsersCall, value: Any, data: Any) -> UsersCall:
    return call


def _scale_of_family(call: UsersCall, family: Any, data: Any) -> UsersCall:
    link = type(getattr(family, "link", None)).__name__.lower()
    if call.model != "PairedClusterTMLE":
        return call
    return call.fitted(scale={"logit": "odds_ratio", "log": "ratio"}.get(link))


def _exposure_of_offset(call: UsersCall, offset: Any, data: Any) -> UsersCall:
    """Name the column whose log the offset is, if the data bear that out."""
    name = getattr(offset, "name", None)
    code = f"np.exp(data[{offset!r}])" if isinstance(offset, str) else "np.exp(offset)"
    if isinstance(data, pd.DataFrame) and name in data and len(offset) == len(data):
        if np.allclose(np.exp(offset), data[name], equal_nan=True):
            code = repr(name)
        elif offset.equals(data[name]):
            code = f"np.exp(data[{name!r}])"
    call = call.given(exposure=code)
    return call if call.model == "PairedClusterIV" else call.fitted(scale="ratio")


def _as_weights(call: UsersCall, weights: Any, data: Any) -> UsersCall:
    return call.given(weights=as_code("weights", weights))


def _by_design(call: UsersCall, method: Any, data: Any) -> UsersCall:
    if call.model not in _ON_THE_PAIRS:
        return call
    call = as_average_effect(call)
    return call if method == "aipw" else call.fitted(method=method).given("family", "missing")


def _of_quantiles(call: UsersCall, q: Any, data: Any) -> UsersCall:
    formula = call.formula
    if call.model == "PairedClusterIV" and formula is not None:
        parts = parse_formula(formula, instrumented=True)
        formula = replace(parts, assigned=None).rewritten([(str(parts.assigned),), *parts.terms])
    shared = {k: v for k, v in call.keywords.items() if k in SHARED and k != "missing"}
    kept = {k: v for k, v in call.options.items() if k in ("estimand", "scale", "use_t")}
    return UsersCall("PairedClusterQuantile", formula, shared, kept).fitted(q=q)


def _weighting_for_loss(call: UsersCall, missing: Any, data: Any) -> UsersCall:
    if call.model in ("PairedClusterIV", "PairedClusterSurvival", "PairedClusterQuantile"):
        return call.given("missing")
    return as_average_effect(call).given(missing="'weight'")


def _clusters_of_vcov(call: UsersCall, vcov: Any, data: Any) -> UsersCall:
    """Take the column of ``{"CRV1": column}`` as sets if it holds both arms, or as clusters."""
    column = next(iter(vcov.values()), None) if isinstance(vcov, dict) else None
    terms = re.findall(r"\w+", str(call.formula).partition("~")[2])
    terms = [name for name in terms if name in getattr(data, "columns", ())]
    if not isinstance(column, str) or not terms or column not in data.columns:
        return call
    treatment = next(filter(plainly_treatment, terms), terms[0])
    arms = pd.DataFrame({"group": np.asarray(data[column]), "arm": np.asarray(data[treatment])})
    of_sets = (arms.groupby("group")["arm"].nunique() > 1).mean() > 0.5
    if of_sets and call.keywords.get("pairs") == "...":
        call = call.given(pairs=repr(column))
    if call.keywords.keys() & {"clusters", "groups", "assignment"}:
        return call
    return call.given(clusters="..." if of_sets else repr(column))


def _as_subgroups(call: UsersCall, column: Any, data: Any) -> UsersCall:
    return replace(call, then=f".subgroups({as_code('by', column)})")


class Idiom(NamedTuple):
    """Why an argument has no place here, how else the call changes, and whose it is."""

    why: str
    change: Callable[[UsersCall, Any, Any], UsersCall] = _as_it_is
    script: Script = ""


_RANDOM = Idiom(
    "There are no random effects to specify: the standard error allows for any that the clusters "
    "and pairs have.",
    script="other",
)
_ALLOWING_FOR_LOSS = Idiom(
    "PairedClusterATE weights for missing outcomes, with missing='weight'. A complier effect, a "
    "time to an event and a quantile use the rows that have theirs.",
    _weighting_for_loss,
)
_NO_OPTIMIZER = Idiom("There is no optimizer to choose or to tune.", script="mixed")
_CLUSTERED = Idiom(
    "The standard error already allows for the clusters and their matching.", script="regression"
)

_OF_PYFIXEST = {
    "vcov": Idiom(
        "The standard error already allows for the clusters, given as clusters=, and for their "
        "matching.",
        _clusters_of_vcov,
        "regression",
    ),
    "ssc": Idiom("Each method has its own correction for small samples.", script="regression"),
    **dict.fromkeys(
        ("split", "fsplit"),
        Idiom(
            "The result gives an effect for each group, with their covariance.",
            _as_subgroups,
            "regression",
        ),
    ),
}

# By the keyword of from_formula, where the model has none of that name.
KEYWORDS = {
    **_OF_PYFIXEST,
    "family": Idiom(
        "This model assumes no distribution. The scale of the effect is an option of the fit, and "
        "the effect is marginal, as that of GEE is.",
        _scale_of_family,
        "other",
    ),
    "offset": Idiom(
        "A rate takes the time at risk itself, and not its log.", _exposure_of_offset, "other"
    ),
    "var_weights": Idiom("Sampling weights have another name.", _as_weights, "other"),
    **dict.fromkeys(("re_formula", "vc_formula", "exog_re", "use_sparse"), _RANDOM),
    **dict.fromkeys(
        ("cov_struct", "dep_data"),
        Idiom(
            "No working correlation is needed: the standard error allows for any in a cluster.",
            script="other",
        ),
    ),
}
# By the option of fit, where the model has none of that name.
OPTIONS = {
    **_OF_PYFIXEST,
    **dict.fromkeys(
        ("reml", "maxiter", "disp", "start_params", "full_output", "tol"), _NO_OPTIMIZER
    ),
    "cov_kwds": _CLUSTERED,
    "q": Idiom("Effects on quantiles have a model of their own.", _of_quantiles),
    "method": Idiom("This model has no such method.", _by_design),
}
# By an option of fit and its values, in lower case.
VALUES = {("method", _OPTIMIZERS): _NO_OPTIMIZER, ("cov_type", _SANDWICHES): _CLUSTERED}


_MOST_TELLING: tuple[Script, ...] = ("other", "mixed", "regression", "")


def _script_of(shown: str, idiom: Idiom, value: Any) -> Script:
    """Say what an argument shows its script to be, which for two of MixedLM's is in its value."""
    if shown.startswith("re_formula") and str(value).replace(" ", "") in ("1", "~1"):
        return "mixed"
    return "other" if shown.startswith("reml") and not value else idiom.script


def _write(reasons: list[str], call: Any) -> str:
    return f"{' '.join(dict.fromkeys(reasons))} Write: {call}"


def _refuse(
    found: dict[str, tuple[Idiom, Any]], call: UsersCall, data: Any, error: type[Exception]
) -> None:
    """Raise one error for all the idioms of a call, if it has any."""
    if not found:
        return
    for idiom, value in found.values():
        call = idiom.change(call, value, data)
    start = f"Got {', '.join(found)}, which pairclust does not take here."
    scripts = {_script_of(name, idiom, value) for name, (idiom, value) in found.items()}
    script = next(own for own in _MOST_TELLING if own in scripts)
    raise error(_advice([start, *(idiom.why for idiom, _ in found.values())], call, script))


def _advice(reasons: list[str], call: UsersCall, script: Script = "") -> str:
    """Give the reasons and the call to write, or a list of calls for a stepwise formula."""
    steps = [None] if call.formula is None else stepwise(call.formula)
    calls = []
    for formula in steps:
        step, more = for_script(
            replace(call, formula=formula), script or cast(Script, "regression" * (len(steps) > 1))
        )
        calls.append(str(step))
        reasons = reasons + more
    if len(calls) == 1:
        return _write(reasons, calls[0])
    several = "Each step is a fit of its own, and pc.outcomes_table sets them side by side."
    return _write([*reasons, several], f"[{', '.join(calls)}]")


def _mended(error: RewritableError, call: UsersCall) -> RewritableError:
    call = replace(call, formula=error.formula or call.formula).fitted(**error.fit or {})
    if error.change is not None:
        call = error.change(call)
    return RewritableError(_advice([str(error)], call))


def explaining_formula(from_formula: F) -> F:
    """Make ``from_formula`` answer another library's idiom with the user's call, rewritten."""
    known = inspect.signature(from_formula).parameters

    @functools.wraps(from_formula)
    def explained(cls: type[RowModel], formula: str, data: Any, *more: Any, **given: Any) -> Any:
        code = {
            k: as_code(k, v)
            for k, v in given.items()
            if k in known and k != "eval_env" and v is not None
        }
        if more and more[0] is not None:
            code["subset"] = "subset"
        call = UsersCall(cls.__name__, formula, code, {})
        if not code.keys() & {"pairs", "strata", "assignment"}:
            call = call.given(pairs="...")
        if isinstance(data, str | pd.Series) and more:
            call = call.given("subset", clusters=as_code("groups", data))
            why = "The data come second, and GEE's groups are the clusters."
            raise TypeError(_advice([why], call, "other"))
        found = {
            f"{k}=": (KEYWORDS[k], v) for k, v in given.items() if k in KEYWORDS and k not in known
        }
        _refuse(found, call, data, TypeError)
        if "groups" in code and not code.keys() & {"pairs", "strata", "assignment"}:
            why = (
                "pairs is required: the column that gives each row's matched set. For a stratified "
                "trial pass strata= in its place, and for one without strata pass strata=False."
            )
            raise TypeError(_advice([why], call, "mixed"))
        missing = given.get("missing")
        if isinstance(missing, str) and missing in {"weight", "standardize"} - {
            cls._traits.missing
        }:
            _refuse({f"missing={missing!r}": (_ALLOWING_FOR_LOSS, missing)}, call, data, ValueError)
        given["eval_env"] = capture(given.get("eval_env"), 1)
        try:
            model = from_formula(cls, formula, data, *more, **given)
        except RewritableError as error:
            raise _mended(error, call) from None
        except EmptyModelError as error:
            outcome = formula.partition("~")[0].strip()
            clusters = code.get("clusters", code.get("groups", "..."))
            why = (
                "For the intracluster correlation of an empty model, use the analysis of variance."
            )
            raise EmptyModelError(
                _write([str(error), why], f"pc.design.icc(data, {outcome!r}, {clusters})")
            ) from None
        for own in (model, *(model.arms or {}).values()):
            own._call = code
        return model

    return cast(F, explained)


def explaining_arrays(init: F) -> F:
    """Make a constructor answer a formula with the call of ``from_formula``."""

    @functools.wraps(init)
    def explained(model: RowModel, *arrays: Any, **given: Any) -> None:
        formula = arrays[0] if arrays else given.get("formula")
        if isinstance(formula, str):
            code = {k: as_code(k, v) for k, v in given.items() if k not in ("formula", "data")}
            call = UsersCall(type(model).__name__, formula, code, {})
            raise TypeError(_advice(["The constructor takes arrays."], call))
        init(model, *arrays, **given)

    return cast(F, explained)


def _idiom_of(name: str, value: Any, known: bool) -> Idiom | None:
    """Return the idiom that an option of ``fit`` is, if it is one."""
    words = [str(item).lower() for item in (value if isinstance(value, list) else [value])]
    for (option, values), idiom in VALUES.items():
        if name == option and words and set(words) <= set(values):
            return idiom
    return None if known else OPTIONS.get(name)


def explaining_fit(fit: F) -> F:
    """Make ``fit`` answer another library's idiom with the user's call, rewritten."""
    _, *known = inspect.signature(fit).parameters

    @functools.wraps(fit)
    def explained(model: RowModel, *args: Any, **options: Any) -> Any:
        given = dict(zip(known, args, strict=False)) | options
        if args and isinstance(args[0], str) and args[0] in get_args(MethodName):
            given["method"] = given.pop(known[0])
            if "method" in known:
                why = f"The first argument of fit is {known[0]}, so name the method."
                raise ValueError(_write([why], UsersCall.of(model, given)))
        of_design = given.get("method") in get_args(MethodName)
        foreign = {"method"} if of_design and type(model).__name__ in _ON_THE_PAIRS else set()
        idioms = {k: _idiom_of(k, value, k in set(known) - foreign) for k, value in given.items()}
        found = {name: (idiom, given[name]) for name, idiom in idioms.items() if idiom}
        if found:
            call = UsersCall.of(model, {k: v for k, v in given.items() if k not in found})
            kind = ValueError if set(found) <= set(known) else TypeError
            shown = {
                f"{k}={as_code(k, value)}": (idiom, value) for k, (idiom, value) in found.items()
            }
            _refuse(shown, call, None, kind)
        try:
            return fit(model, *args, **options)
        except RewritableError as error:
            raise _mended(error, UsersCall.of(model, given)) from None

    return cast(F, explained)
