"""Hand a fit's pair effects to the two-level model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from pairclust._options import check_option
from pairclust.columns.formula import capture
from pairclust.exceptions import note, noting, silenced
from pairclust.fitting.inference import log_label
from pairclust.fitting.pair_effects import PairEffects, pair_index
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.plots import diagnostics
from pairclust.results.calls import written_options
from pairclust.results.cautions.coverage import dependence_r2
from pairclust.results.cautions.quoting import QuotedFit
from pairclust.trial.reading.moderators import pair_matrix
from pairclust.trial.trial import require_complete

if TYPE_CHECKING:
    from pairclust.models.meta import MetaResults, PairedClusterMeta
    from pairclust.results.effect import RowResults

MetaMethod = Literal["fixed", "dl", "ml", "reml", "bayes"]
Covariance = Literal["full", "diagonal"]


def poolable(result: RowResults, what: str) -> list[PairEffects]:
    """Return a fit's kinds of pair effects, if they are what its estimate is made of."""
    result._method.require("meta_analysis", what)
    require_complete(result.model.trial, what)
    return list(result._pair_contrasts())


def two_level_model(
    result: RowResults,
    effects: PairEffects,
    covariance: Covariance = "full",
    exog: pd.DataFrame | None = None,
) -> PairedClusterMeta:
    """Make the two-level model of one kind of pair effects."""
    trial = result.model.trial
    effects.check_few_zeros(trial)
    with noting() as notes:
        cov = effects.with_positive_variances(trial).cov
        if effects.kind in ("crude", "change") and result._covariate_differences().size:
            note(
                "The pair effects are not adjusted for the fit's covariates; "
                "CalibratedPairedCluster adjusts them for those of the person."
            )
        if len(trial.names.after) > 1 or effects.kind == "change":
            note("The pairs' own errors take the rounds as independent, as if of different people.")
        elif (trial.people < trial.count).any():
            note("The pairs' own errors take a person's rows as if of different people.")
    correlated = covariance == "full" and effects.kind == "calibrated"
    model = result._meta_model(
        pd.Series(effects.effect, pair_index(trial), name=result.model.endog_names),
        cov.dense() if correlated else cov.variances(),
        exog,
    )
    if exog is None:
        model.data.xnames = list(result.model.exog_names)
    model.trial = trial
    model.kind = effects.kind
    model.notes = [*trial.notes, *model.notes, *notes]
    model.effect_scale = result.effect_scale
    model.mean_se = effects.mean_se
    return model


def meta_analysis(
    self: RowResults,
    method: MetaMethod | None = None,
    knapp_hartung: bool | None = None,
    covariance: Covariance = "full",
    *,
    moderators: str | None = None,
    data: Any = None,
) -> MetaResults:
    """Pool the pair effects in the two-level model of Thompson, Pyke and Hardy.

    Parameters
    ----------
    method, knapp_hartung : optional
        As in `PairedClusterMeta.fit`. The default is REML with Knapp and Hartung's interval.
    covariance : {"full", "diagonal"}
        Whether calibrated effects keep the covariances that their shared slopes give them.
    moderators : str, optional
        A right-hand side of pair-level regressors.
    data : DataFrame, optional
        As in `subgroups`.

    Returns
    -------
    MetaResults
    """
    check_option("covariance", covariance, Covariance)
    effects = poolable(self, "meta_analysis()")[-1]
    trial = self.model.trial
    exog = None
    with noting() as notes:
        if moderators is not None:
            names, design = pair_matrix(trial, moderators, data, capture(None, 1))
            exog = pd.DataFrame(design, pair_index(trial), names)
    model = two_level_model(self, effects, covariance, exog)
    model.notes += notes
    if (scale := self._method.scale).is_ratio:
        options = written_options(self.model, self._options | {"use_t": True})
        own = QuotedFit(options, "", self.params[0], self.bse[0], self.df_resid)
        model.of_the_fit = f"{own.call} gives {own.found(scale=scale)}"
    return model.fit(method, knapp_hartung)


def plot_dependence(
    self: RowResults,
    ax: Any = None,
    *,
    labels: ColumnLabels = None,
    value_labels: ValueLabels = None,
) -> Any:
    """Plot each pair's standard error against its effect.

    The two-level model is biased where the two are related.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    labels, value_labels : dict, optional
        What to print for columns and for their values, as in `outcomes_table`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    self._method.require("pair_effects", "plot_dependence()")
    require_complete(self.model.trial, "plot_dependence()")
    with silenced():
        kinds = [
            effects.with_positive_variances(self.model.trial) for effects in self._pair_contrasts()
        ]
    series = {e.kind: (e.effect, e.se, dependence_r2(e.effect, e.se**2)) for e in kinds}
    outcome = DisplayLabels(labels, value_labels).column(self.model.endog_names)
    return diagnostics.dependence(series, outcome, log_label(self._scales), ax)
