"""Resolve the options of the design-based estimators, which several models share."""

from dataclasses import replace

from pairclust._options import check_option
from pairclust.estimators.ate import CovType, MethodName
from pairclust.exceptions import RewritableError
from pairclust.fitting.adjustment import Adjustment
from pairclust.fitting.pair_adjustment import OnPairs
from pairclust.fitting.row_adjustment import OnRows
from pairclust.fitting.set_regression import SetRegression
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
ON_THE_ROWS = ("aipw", "regression")
_REGRESSIONS = {"difference": "least-squares", "ratio": "Poisson", "odds_ratio": "logistic"}
_OF_PAIRS = (
    "It rests on the differences within pairs, and this fit has strata=. For the effect in each "
    "large stratum, use subgroups(); for other analyses, compare(regression=True)."
)
LACKS_WITH_STRATA: dict[FollowUpName, str] = {
    "pair_effects": _OF_PAIRS,
    "meta_analysis": _OF_PAIRS,
}


def _name(setup: Setup, asked: MethodName | None) -> MethodName:
    """Return the estimator, which by default is the published one wherever that exists."""
    if asked is None:
        return "aipw" if setup.interactions or setup.strata else "arithmetic"
    check_option("method", asked, MethodName)
    if (setup.interactions or setup.strata) and asked not in ON_THE_ROWS:
        raise RewritableError(
            f"method={asked!r} rests on the differences within pairs, and takes no "
            f"{'strata' if setup.strata else 'interactions'}.",
            fit={"method": "aipw", "cov_type": None},
        )
    return asked


def _variance(name: MethodName, asked: CovType | None, adjusted: bool) -> CovType:
    """Return the variance that was asked for, if it suits the estimator, or else the usual one."""
    if name in ON_THE_ROWS:
        if asked not in (None, "jackknife"):
            raise ValueError(f"method={name!r} always uses the jackknife. Leave cov_type out.")
        return "jackknife"
    if asked is None and not adjusted:
        return "design"
    if asked is None:
        return "jackknife" if name in INVERSE_PROBABILITY else "CR2"
    check_option("cov_type", asked, CovType)
    if name in INVERSE_PROBABILITY and asked not in ("design", "jackknife"):
        raise ValueError(f"method={name!r} takes cov_type='jackknife' or 'design'.")
    if adjusted and asked not in ("CR2", "jackknife"):
        raise ValueError(
            f"cov_type={asked!r} does not allow for the fitted slopes of covariates. Use "
            "cov_type='jackknife' or 'CR2', or leave the covariates out."
        )
    return asked


def _estimator(name: MethodName, setup: Setup, estimand: str, scale: Scale) -> Estimator:
    if name == "arithmetic" and estimand == "cluster":
        return ESTIMATORS["pair mean"]
    own = ESTIMATORS[name]
    if name != "regression":
        return own
    kind = _REGRESSIONS[scale.key]
    return replace(
        own, short=own.short.format(kind), by=own.by.format(kind), by_precision=not setup.one_set
    )


def _adjustment(name: MethodName) -> type[Adjustment]:
    return {"aipw": OnRows, "regression": SetRegression}.get(name, OnPairs)


def design_based_method(setup: Setup, options: Options) -> Method:
    """Describe a fit with the options of `PairedClusterATE.fit`."""
    name = _name(setup, options["method"])
    scale = scale_of(options.get("scale", "difference"))

    if setup.learner and name != "aipw":
        raise ValueError("A learner needs method='aipw', which adjusts on the rows.")
    baseline = setup.baseline_use(options.get("baseline"))
    if baseline == "change" and scale.is_ratio:
        raise ValueError(
            "A change from baseline has no ratio. Use baseline='ancova' or scale='difference'."
        )
    estimand = setup.estimand(options["estimand"])
    variance = _variance(name, options.get("cov_type"), setup.adjusted)
    equals_aipw = name == "hajek" and variance == "jackknife" and not setup.adjusted
    return Method(
        options=options | {"estimand": estimand, "method": name},
        estimator=_estimator(name, setup, estimand, scale),
        variance=variance,
        estimand=estimand,
        quantity=setup.quantity,
        scale=scale,
        lacks=LACKS_WITH_STRATA if setup.strata else {},
        baseline=baseline,
        crude=without_baseline(baseline),
        adjusting=("learner",),
        weighting=name,
        by_population=estimand in ("CATE", "PATE"),
        keeps_partners=name in ON_THE_ROWS,
        recommended=name == "aipw" or equals_aipw,
    ).adjusted_by(_adjustment(name))
