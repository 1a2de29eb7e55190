"""Why a result lacks a member, and which call has it."""

import difflib
from typing import Any

from pairclust._tags import TAGGED
from pairclust.exceptions import show
from pairclust.saving.keys import KEYS

# By its class's tag, what a result is, and what gives one. A subclass comes before its base.
_KINDS = {
    "ATEResults": ("one effect of PairedClusterATE", "pc.PairedClusterATE.from_formula(...).fit()"),
    "IVResults": ("a complier effect", "pc.PairedClusterIV.from_formula(...).fit()"),
    "SurvivalResults": (
        "an effect on the time to an event",
        "pc.PairedClusterSurvival.from_formula(...).fit()",
    ),
    "CalibratedResults": ("a calibrated fit", "pc.CalibratedPairedCluster.from_formula(...).fit()"),
    "TwoStageResults": ("a two-stage fit", "pc.PairedClusterTwoStage.from_formula(...).fit()"),
    "TMLEResults": ("a TMLE fit", "pc.PairedClusterTMLE.from_formula(...).fit()"),
    "MetaResults": ("a two-level model", "meta_analysis() of a fit with pairs="),
    "QuantileResults": ("effects on quantiles", "pc.PairedClusterQuantile.from_formula(...).fit()"),
    "FactorialResults": (
        "the factors of a factorial trial",
        "from_formula('y ~ a + b', data, treatment=['a', 'b'], ...).fit()",
    ),
    "InteractionResults": ("a fit with interactions", "from_formula('y ~ treat * x', ...).fit()"),
    "FitResults": ("several arms", "from_formula(..., control=...).fit() of several arms"),
    "ContrastResults": ("contrasts", "contrasts() of several effects"),
    "ModeratorResults": ("a regression of pair effects", "moderators() of a fit with pairs="),
    "JointResults": ("several effects", "pc.joint({'a': first, 'b': second}), or subgroups()"),
    "PooledResults": ("pooled imputations", "pc.pool([first, second, ...])"),
}
# The owners to name first, where several kinds have a member.
_USUAL = ("ATEResults", "JointResults", "FitResults")
_NO_FIT_OF_ROWS = "pairclust estimates average effects, and does not predict outcomes."
_NO_PREDICTIONS = "The effects of single clusters are not predicted."
_NO_COMPONENTS = (
    "This fit has no variance components. PairedClusterATE with fit(method='mixed') has cov_re "
    "and scale."
)
# For each of those, what a result may have in its place.
_PAIR_EFFECTS = ("pair_effects", "pair_effects has each pair's means and their contrast.")
_INSTEAD = {
    _NO_FIT_OF_ROWS: _PAIR_EFFECTS,
    _NO_PREDICTIONS: _PAIR_EFFECTS,
    _NO_COMPONENTS: ("icc", "Here icc() gives the intracluster correlation."),
}

# By the member of another library's result.
MEMBERS = {
    **dict.fromkeys(("cov_re", "cov_re_unscaled", "vcomp", "bse_re", "scale"), _NO_COMPONENTS),
    **dict.fromkeys(
        ("random_effects", "random_effects_cov"),
        _NO_PREDICTIONS,
    ),
    **dict.fromkeys(
        ("fittedvalues", "resid", "resid_response", "resid_pearson", "get_prediction", "rsquared"),
        _NO_FIT_OF_ROWS,
    ),
    "get_margeff": "The effect in params is already marginal. For a risk difference, fit with "
    "scale='difference'.",
    **dict.fromkeys(("aic", "bic", "qic"), "There is no likelihood. Use t_test or wald_test."),
    **{
        name: f"Write: result.{ours}"
        for name, ours in {
            "coef": "params",
            "se": "bse",
            "tstat": "tvalues",
            "pvalue": "pvalues",
            "confint": "conf_int()",
            "vcov": "cov_params()",
            "tidy": "summary_frame()",
            "ritest": "randomization_test()",
        }.items()
    },
}


def _has(kind: type, name: str) -> bool:
    """Tell whether a class's results have a member, which may be set at the fit."""
    saved = (keys.split() for tag, keys in KEYS.items() if issubclass(kind, TAGGED[tag]))
    return hasattr(kind, name) or any(name in keys for keys in saved)


def _what_it_is(result: Any) -> str:
    if any(effect.subgroup for effect in result._bare_records()):
        return "subgroups"
    return next((what for tag, (what, _) in _KINDS.items() if isinstance(result, TAGGED[tag])), "")


def _nearest(result: Any, name: str) -> str:
    """Say how to get a member from what a result is made of."""
    state = vars(result)
    if parts := state.get("_fits"):
        label, first = next(iter(parts.items()))
        which = "factors" if result.model.trial.names.at_margins else "arms"
        if _has(type(first), name):
            return f"Each of the {which} has its own: result.{which}[{show(label)}].{name}"
    if not _has(TAGGED["ATEResults"], name):
        return ""
    if any(effect.subgroup for effect in result._bare_records()):
        return f"Use {name} of the whole fit, or fit one subgroup with subset=."
    if any(effect.product and effect.is_contrast for effect in result._bare_records()):
        return f"Fit the factors without their product, and use result.factors[...].{name}"
    if "_source" in state:
        return f"Use {name} of the fit that is contrasted, or of one of its arms."
    if "n_imputations" in state:
        return f"Use {name} of each imputation's fit."
    if result.model.trial is None or "tau2" in state:
        return f"Use {name} of each fit that this comes from."
    return ""


def no_such_member(result: Any, name: str) -> AttributeError:
    """Word the error for a member that a result lacks."""
    start = f"{type(result).__name__} has no attribute {name!r}."
    if name.startswith("_") or "params" not in vars(result):
        return AttributeError(start)
    if name in MEMBERS:
        member, hint = _INSTEAD.get(MEMBERS[name], ("", ""))
        instead = f" {hint}" if member and _has(type(result), member) else ""
        return AttributeError(f"{start} {MEMBERS[name]}{instead}")
    owner = next((tag for tag in (*_USUAL, *_KINDS) if _has(TAGGED[tag], name)), None)
    if owner is None:
        public = [own for own in dir(result) if not own.startswith("_")]
        close = difflib.get_close_matches(name, public, n=1)
        return AttributeError(f"{start} Did you mean {close[0]!r}?" if close else start)
    whose, call = _KINDS[owner]
    remedy = _nearest(result, name) or f"It comes with {call}"
    return AttributeError(
        f"{start} That is of {whose}, and this is of {_what_it_is(result)}. {remedy}"
    )
