"""Resolve the options of the design-based estimators, which several models share."""

from dataclasses import replace
from typing import Any

from pairclust._options import check_option
from pairclust.estimators.ate import CovType, MethodName
from pairclust.exceptions import RewritableError
from pairclust.fitting.adjustments.base import Adjustment
from pairclust.fitting.adjustments.mixed import MixedModel
from pairclust.fitting.adjustments.on_pairs import PairAdjustment
from pairclust.fitting.adjustments.on_rows import RowAdjustment
from pairclust.fitting.adjustments.set_regression import SetRegression
from pairclust.fitting.adjustments.standardization import Standardized
from pairclust.fitting.families import regression_name
from pairclust.fitting.record import quantity_of
from pairclust.methods import (
    ESTIMATORS,
    Estimator,
    FollowUpName,
    Method,
    Options,
    Setup,
    without_baseline,
)
from pairclust.scales import Scale, scale_of

INVERSE_PROBABILITY = ("hajek", "horvitz-thompson", "aipw")
# The methods that take their slopes from the rows, and suit every design.
ON_THE_ROWS = ("aipw", "regression", "mixed")
_ON_COMPLETE_SETS = ("arithmetic", "harmonic", "horvitz-thompson")
_DEFAULT: Options = {"method": None, "cov_type": None}
_REGRESSIONS = {"difference": "least-squares", "ratio": "Poisson", "odds_ratio": "logistic"}
_OF_PAIRS = (
    "It rests on the differences within pairs, and this fit has strata=. For the effect in each "
    "large stratum, use subgroups(); for other analyses, compare(regression=True)."
)
LACKS_WITH_STRATA: dict[FollowUpName, str] = {
    "pair_effects": _OF_PAIRS,
    "meta_analysis": _OF_PAIRS,
}


_OF_RESPONDENTS = "A single pair's effect would ignore the weights for missing outcomes."
_LACKS_WITH_WEIGHTS: dict[FollowUpName, str] = {
    "randomization_test": (
        "The weights are fitted in each arm, and allow for a treatment that changes who is lost. "
        "Under another assignment it is not known who would have had the outcome, so no test that "
        "reassigns the clusters is exact."
    ),
    "pair_effects": _OF_RESPONDENTS,
    "meta_analysis": _OF_RESPONDENTS,
}


def setup_of(model: Any) -> Setup:
    """Say what the trial and the keywords of a model tell of its method."""
    trial = model.trial
    return Setup(
        quantity=quantity_of(trial),
        population=trial.population is not None,
        baseline=trial.baseline is not None,
        learner=model.learner is not None,
        adjusted=bool(trial.covariates),
        interactions=bool(trial.moderators),
        strata=trial.roster.stratified,
        one_set=trial.names.design == "no strata",
        family=regression_name(model.family),
        weighted=trial.unobserved == "all",
        has_weights=trial.names.weights is not None,
        lone_clusters=trial.incomplete == "keep" and not trial.roster.complete.all(),
        lost_rows=trial.has_lost,
    )


def _beyond_pairs(setup: Setup) -> str:
    """Name what the published estimators cannot take, if the model has any such thing."""
    given = {
        "strata": setup.strata,
        "interactions": setup.interactions,
        "family=": setup.family,
        "missing='weight'": setup.weighted,
        "learner=": setup.learner,
    }
    return next((name for name, present in given.items() if present), "")


def _name(setup: Setup, asked: MethodName | None) -> MethodName:
    """Return the estimator, if it suits the trial."""
    if asked is None:
        return "aipw"
    check_option("method", asked, MethodName)
    if (beyond := _beyond_pairs(setup)) and asked not in ON_THE_ROWS:
        raise RewritableError(
            f"method={asked!r} rests on the differences within pairs, and takes no {beyond}.",
            fit=_DEFAULT,
        )
    if setup.lone_clusters and asked in _ON_COMPLETE_SETS:
        raise RewritableError(
            f"incomplete='keep' leaves clusters without a partner, which method={asked!r} cannot "
            "use.",
            fit=_DEFAULT,
        )
    if asked in ("regression", "mixed") and (setup.weighted or setup.learner):
        what = "missing='weight'" if setup.weighted else "learner="
        raise RewritableError(f"method={asked!r} takes no {what}.", fit=_DEFAULT)
    return asked


def _check_mixed(setup: Setup, scale: Scale, estimand: str) -> None:
    """Refuse what a linear mixed model with a random intercept does not have."""
    given = {
        "family=": setup.family,
        scale.name: scale.is_ratio,
        "weights=": setup.has_weights,
        "exposure=": setup.quantity == "rate",
        f"weights, which estimand={estimand!r} needs": estimand not in ("UATE", "SATE"),
    }
    if what := next((name for name, present in given.items() if present), ""):
        raise RewritableError(
            "method='mixed' is a linear model that weights the clusters by their precision. It "
            f"takes no {what}. The default fit does.",
            fit=_DEFAULT,
        )


def _scale(setup: Setup, name: MethodName, asked: str | None) -> Scale:
    """Return the scale, which by default is that of the family's link."""
    of_link = next(
        key for key, kind in _REGRESSIONS.items() if kind == (setup.family or "least-squares")
    )
    scale = scale_of(of_link if asked is None else asked)
    if setup.family and name == "regression" and scale.key != of_link:
        raise RewritableError(
            f"The coefficient of a {setup.family} regression is no {scale.name}. The default "
            "fit gives that from the same family.",
            fit=_DEFAULT,
        )
    if setup.interactions and name == "aipw" and (setup.family or setup.weighted):
        raise RewritableError(
            "Interactions are fitted with a linear adjustment, and without weights for missing "
            "outcomes. For the effect in each group with those, leave the product out and call "
            "subgroups() on the fit.",
            change=lambda call: call.given("family", "missing"),
            fit={"scale": None},
        )
    return scale


def _of_another_estimator(name: MethodName, asked: CovType, setup: Setup) -> RewritableError:
    """Word the refusal of a published variance. It never chooses its estimator."""
    problem = (
        f"{'The default fit' if name == 'aipw' else f'method={name!r}'} always uses the jackknife"
    )
    if name != "aipw" or _beyond_pairs(setup) or setup.lone_clusters:
        return RewritableError(f"{problem}. Leave cov_type out.", fit={"cov_type": None})
    adjusted = setup.adjusted or setup.baseline
    return RewritableError(
        f"{problem}, and cov_type={asked!r} belongs to the estimator of Imai, King and Nall. Leave "
        "cov_type out, or name that estimator with method='arithmetic'."
        + " With covariates its variance is CR2."
        * (adjusted and asked != "CR2"),
        fit={"method": "arithmetic", "cov_type": "CR2" if adjusted else asked},
    )


def _variance(name: MethodName, asked: CovType | None, setup: Setup) -> CovType:
    """Return the variance that was asked for, if it suits the estimator, or else the usual one.

    Slopes that are fitted to the pairs change it: see `Method.with_pair_slopes`.
    """
    if asked is None:
        return "jackknife" if name in (*ON_THE_ROWS, "hajek") else "design"
    check_option("cov_type", asked, CovType)
    if name in ON_THE_ROWS and asked != "jackknife":
        raise _of_another_estimator(name, asked, setup)
    if name in INVERSE_PROBABILITY and asked not in ("design", "jackknife"):
        raise ValueError(f"method={name!r} takes cov_type='jackknife' or 'design'.")
    return asked


def _estimator(name: MethodName, setup: Setup, estimand: str, scale: Scale) -> Estimator:
    if name == "arithmetic" and estimand == "cluster":
        return ESTIMATORS["pair mean"]
    own = ESTIMATORS[name]
    if name == "aipw":
        parts = [own.short, setup.family, "weighted for loss" * setup.weighted]
        return replace(own, short=", ".join(filter(None, parts)))
    if name != "regression":
        return own
    kind = _REGRESSIONS[scale.key]
    return replace(
        own, short=own.short.format(kind), by=own.by.format(kind), by_precision=not setup.one_set
    )


def _adjustment(name: MethodName, setup: Setup) -> type[Adjustment]:
    if name == "aipw":
        return Standardized if setup.family or setup.weighted else RowAdjustment
    return {"regression": SetRegression, "mixed": MixedModel}.get(name, PairAdjustment)


def _lacks(setup: Setup) -> dict[FollowUpName, str]:
    lacks = LACKS_WITH_STRATA if setup.strata else {}
    if setup.weighted and setup.lost_rows is not False:
        return _LACKS_WITH_WEIGHTS | lacks
    return lacks


def design_based_method(setup: Setup, options: Options) -> Method:
    """Describe a fit with the options of `PairedClusterATE.fit`."""
    name = _name(setup, options["method"])
    scale = _scale(setup, name, options.get("scale"))

    baseline = setup.baseline_use(options.get("baseline"))
    if baseline == "change" and setup.family:
        raise RewritableError(
            f"A change from baseline has no {setup.family} regression. Adjust for the baseline.",
            fit={"baseline": None},
        )
    if baseline == "change" and scale.is_ratio:
        raise ValueError(
            "A change from baseline has no ratio. Use baseline='ancova' or scale='difference'."
        )
    estimand = setup.estimand(options["estimand"])
    if name == "mixed":
        _check_mixed(setup, scale, estimand)
    variance = _variance(name, options.get("cov_type"), setup)
    resolved: Options = {"estimand": estimand, "method": name}
    if "scale" in options:
        resolved["scale"] = scale.key
    return Method(
        options=options | resolved,
        estimator=_estimator(name, setup, estimand, scale),
        variance=variance,
        estimand=estimand,
        quantity=setup.quantity,
        scale=scale,
        lacks=_lacks(setup),
        baseline=baseline,
        crude=without_baseline(baseline),
        adjusting=("learner",),
        weighting=name,
        by_population=estimand in ("CATE", "PATE"),
        keeps_partners=name in ON_THE_ROWS,
    ).adjusted_by(_adjustment(name, setup), setup.family or "linear")
