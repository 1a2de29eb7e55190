"""Open format 1, which pickled the objects of 0.1.0, and bring them up to format 2."""

import io
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pairclust.fitting.families import ARGUMENTS
from pairclust.saving.format_2 import upgraded
from pairclust.saving.format_3 import State
from pairclust.saving.unpickling import Call, RefusedError, realise, record

# The classes that its files may name, by the modules that 0.1.0 had them in.
_CLASSES = {
    "estimators.assignments": "Statistic",
    "estimators.calibration": "Calibration EffectCovariance",
    "estimators.meta": "Posterior TwoLevel",
    "estimators.regression": "PairRegression",
    "estimators.sets": "Sets",
    "models.ate": "ATEResults PairedClusterATE",
    "models.base": "PairModel PairResults ParameterNames",
    "models.calibrated": "CalibratedPairedCluster CalibratedResults",
    "models.calibrating": "Calibrated",
    "models.contrasts": "Weighting",
    "models.iv": "IVResults PairedClusterIV",
    "models.joint": "JointResults",
    "models.meta": "MetaResults PairedClusterMeta",
    "models.moderators": "ModeratorResults",
    "models.parts": "Flips Part",
    "models.tmle": "PairedClusterTMLE Regressors TMLEResults",
    "trial.covariates": "Column Variable",
    "trial.layout": "Roster",
    "trial.rows": "Moments Rows",
    "trial.source": "Source",
    "trial.trial": "Flow Names Trial",
}


def _source(state: State) -> State:
    index, positions = state["index"], state["positions"]
    if index is not None and positions is not None:
        index = index[positions]
    return {"length": state["length"], "positions": positions, "index": index}


def _results(state: State) -> State:
    state["cov"], state["use_t"] = state.pop("normalized_cov_params"), state.pop("_use_t")
    for name in ("k_constant", "scale", "_data_attr", "_data_in_cache", "_cache"):
        state.pop(name, None)
    return state | {"version": "0.1.0"}


def _family(family: Call, real: Callable[[Any], Any]) -> Any:
    """Pack a family that was pickled whole: one with a CDFLink, or of the user's own making."""
    link = family.state["_link"]
    if not family.module.startswith("statsmodels.") or link.name != "CDFLink":
        return f"{family.name}, {link.name.lower()} link"
    frozen = link.state["dbn"].state
    arguments = real([frozen.get("args", ()), frozen.get("kwds", {})])
    name = frozen["dist"].state["name"] if "dist" in frozen else frozen["name"]
    own = {key: real(family.state[key]) for key in ARGUMENTS.get(family.name, ())}
    return [(family.name, own), ("CDFLink", {"dbn": [name, *arguments]})]


def _model(state: State) -> State:
    """Move a model's cluster means of the covariates into its trial."""
    means = {role: side.values for role, side in state.pop("_sides", {}).items()}
    if "_covariate_means" in state:
        means = {"covariates": state.pop("_covariate_means")}
    return state | {"trial": replace(state["trial"], means=means)}


def _fitted(state: State, **options: Any) -> State:
    """Record the arguments of ``fit``, which were spread over a result's attributes."""
    return state | {"_options": options | {"use_t": state["use_t"]}}


def _design_based(state: State, **options: Any) -> State:
    weighting, asked = state["_weighting"]
    state |= {"_weighting": weighting}
    return _fitted(state, estimand=state["estimand"], cov_type=asked, **options)


# What has changed in each class since, beyond new fields that have a default.
_UPGRADES: dict[str, Callable[[State], State]] = {
    "Source": _source,
    "Flips": lambda s: {"null_only": s.pop("ratio"), **s},
    "PairedClusterMeta": lambda s: {name: s[name] for name in s if name != "_two_level"},
    "PairedClusterATE": _model,
    "PairedClusterIV": _model,
    "PairedClusterTMLE": _model,
    "ATEResults": lambda s: _design_based(s, method=s["method"], scale=s["effect_scale"]),
    "IVResults": lambda s: _design_based(
        s | {"method": "arithmetic", "_linear_scores": s["scores"][:, 0]}, method="arithmetic"
    ),
    "CalibratedResults": lambda s: _fitted(
        s, pair_weights=s["pair_weights"], scale=s["effect_scale"]
    ),
    "TMLEResults": lambda s: _fitted(
        s | {"cov_type": "influence curve"},
        cov_type="influence curve",
        target=s["target"],
        scale=s["effect_scale"],
        select=s["_record"] is not None,
    ),
}


def _make(call: Call, real: Callable[[Any], Any]) -> Any:
    package, _, module = call.module.partition(".")
    if package != "pairclust" or call.name not in _CLASSES.get(module, "").split():
        raise RefusedError(call)
    state = dict(call.state)
    if isinstance(state.get("family"), Call):
        state["family"] = _family(state["family"], real)
    state = real(state)
    if call.name == "Weighting":
        # The cov_type that was asked for now belongs to the result.
        asked = state.pop("asked")
        return upgraded(call.name, state), asked
    if call.name.endswith("Results"):
        state = _results(state)
    return upgraded(call.name, _UPGRADES.get(call.name, dict)(state))


def decode(payload: bytes) -> Any:
    """Rebuild a result, calling nothing that the payload names."""
    return realise(record(io.BytesIO(payload)), _make)
