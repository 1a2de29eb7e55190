"""Hand a fit's pair effects to the two-level model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import patsy

from pairclust.exceptions import note, noting, silenced
from pairclust.fitting.inference import log_label
from pairclust.fitting.pair_effects import PairEffects, pair_index
from pairclust.report.labels import DisplayLabels
from pairclust.report.plots import diagnostics
from pairclust.results.calls import written_options
from pairclust.results.cautions.coverage import dependence_r2
from pairclust.results.cautions.quoting import QuotedFit
from pairclust.results.fit import Fit
from pairclust.trial.reading.moderators import pair_matrix
from pairclust.trial.trial import require_complete

if TYPE_CHECKING:
    from pairclust.models.meta import PairedClusterMeta
MetaMethod = Literal["fixed", "dl", "ml", "reml", "bayes"]
Covariance = Literal["full", "diagonal"]


META_METHODS = {
    "fixed": "fixed effect",
    "dl": "DerSimonian-Laird",
    "ml": "maximum likelihood",
    "reml": "REML",
    "bayes": "Bayes, uniform shrinkage prior",
}


def require_mean_only(model: PairedClusterMeta, what: str) -> None:
    """Refuse a two-level model that has regressors."""
    if not (model.exog == 1).all():
        raise ValueError(f"{what} is for the pooled effect. Fit without regressors.")


def poolable(fit: Fit, what: str) -> list[PairEffects]:
    """Return a fit's kinds of pair effects, if they are what its estimate is made of."""
    fit.method.require("meta_analysis", what)
    require_complete(fit.trial, what)
    return list(fit.pair_contrasts())


def two_level_model(
    fit: Fit,
    effects: PairEffects,
    covariance: Covariance = "full",
    exog: pd.DataFrame | None = None,
) -> PairedClusterMeta:
    """Make the two-level model of one kind of pair effects."""
    trial = fit.trial
    effects.check_few_zeros(trial)
    with noting() as notes:
        cov = effects.with_positive_variances(trial).cov
        if effects.kind in ("crude", "change") and fit.covariate_differences().size:
            note(
                "The pair effects are not adjusted for the fit's covariates; "
                "CalibratedPairedCluster adjusts them for those of the person."
            )
        if len(trial.names.after) > 1 or effects.kind == "change":
            note("The pairs' own errors take the rounds as independent, as if of different people.")
        elif (trial.people < trial.count).any():
            note("The pairs' own errors take a person's rows as if of different people.")
    correlated = covariance == "full" and effects.kind == "calibrated"
    model = fit.result._meta_model(
        pd.Series(effects.effect, pair_index(trial), name=fit.model.endog_names),
        cov.dense() if correlated else cov.variances(),
        exog,
    )
    if exog is None:
        model.data.xnames = list(fit.model.exog_names)
    model.trial = trial
    model.kind = effects.kind
    model.notes = [*trial.notes, *model.notes, *notes]
    model.effect_scale = fit.result.effect_scale
    model.mean_se = effects.mean_se
    return model


def meta_model(
    fit: Fit, covariance: Covariance, moderators: str | None, data: Any, env: patsy.EvalEnvironment
) -> PairedClusterMeta:
    """Make the two-level model of a fit's own pair effects, with any moderators."""
    effects = poolable(fit, "meta_analysis()")[-1]
    trial = fit.trial
    exog = None
    with noting() as notes:
        if moderators is not None:
            names, design = pair_matrix(trial, moderators, data, env)
            exog = pd.DataFrame(design, pair_index(trial), names)
    model = two_level_model(fit, effects, covariance, exog)
    model.notes += notes
    if (scale := fit.method.scale).is_ratio:
        options = written_options(fit.model, fit.options | {"use_t": True})
        own = QuotedFit(options, fit.result.params[0], fit.result.bse[0], fit.result.df_resid)
        model.of_the_fit = f"{own.call} gives {own.found(scale=scale)}"
    return model


def plot_dependence(fit: Fit, ax: Any, labels: DisplayLabels) -> Any:
    """Plot each pair's standard error against its effect."""
    fit.method.require("pair_effects", "plot_dependence()")
    require_complete(fit.trial, "plot_dependence()")
    with silenced():
        kinds = [effects.with_positive_variances(fit.trial) for effects in fit.pair_contrasts()]
    series = {e.kind: (e.effect, e.se, dependence_r2(e.effect, e.se**2)) for e in kinds}
    outcome = labels.column(fit.model.endog_names)
    return diagnostics.dependence(series, outcome, log_label([fit.method.scale]), ax)
