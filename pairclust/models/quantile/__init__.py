"""The effect on quantiles of the outcome."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust._typing import Floats as Floats
from pairclust.exceptions import (
    DesignError,
    InferenceWarning,
    Note,
    RewritableError,
    noting,
    show,
    warn,
)
from pairclust.fitting.design_method import design_based_method
from pairclust.fitting.record import record_of, with_covariates, with_levels
from pairclust.methods import ESTIMATORS, BaselineAsCovariate, Estimand, Method, Options, Setup
from pairclust.models.base import RowModel, Traits, for_each_arm, is_labelled
from pairclust.models.quantile.fit import QuantileFit as QuantileFit
from pairclust.models.quantile.fit import fit_quantiles
from pairclust.porting.idioms import explaining_arrays, explaining_fit
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.plots import arm_plots
from pairclust.report.text import words
from pairclust.report.text.clauses import TWO_DISTRIBUTIONS, sentence
from pairclust.results.calls import UsersCall
from pairclust.results.describing.attrition import attrition_notes, attrition_table
from pairclust.results.describing.summary import Wording
from pairclust.results.one_fit import FitResults
from pairclust.results.stacking import ScoredEffect, scores_by_cluster
from pairclust.results.wrapper import finished
from pairclust.trial import Trial
from pairclust.trial.reading import inputs
from pairclust.trial.reading.keywords import Keywords, with_shared_keywords

QuantileScale = Literal["difference", "ratio"]

_WHOLE_ARMS = "A quantile describes a whole arm, and is no average of pairs."


def _quantiles(q: Any) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(q, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not ((values > 0) & (values < 1)).all():
        raise ValueError(
            f"q must be a number between 0 and 1, such as 0.5, or a list of them; got {q!r}."
        )
    # Twelve decimals undo the rounding of numpy.arange.
    found = values.round(12).tolist()
    if len(set(found)) < len(found):
        raise ValueError(f"q must list each quantile once; got {found!r}.")
    return found


def _as_means(call: UsersCall) -> UsersCall:
    return replace(call, model="PairedClusterATE")


@tagged("PairedClusterQuantile")
class PairedClusterQuantile(RowModel):
    """The effect on quantiles: the treated arm's, less the control's.

    It compares two distributions, and is not the effect on any one person. It suits an outcome of
    many distinct values. Most users call `from_formula`.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The outcome.
    exog : array_like, shape (n,) or (n, k)
        The first column that is not constant is the treatment; the rest are covariates.
    pairs : array_like, shape (n,)
        The matched set of each row.
    **keywords
        As in `from_formula`.

    References
    ----------
    Woodruff, R. S. (1952). Confidence intervals for medians and other position measures.
    *Journal of the American Statistical Association* 47, 635-646.

    Firpo, S. (2007). Efficient semiparametric estimation of quantile treatment effects.
    *Econometrica* 75, 259-276.

    Examples
    --------
    >>> import pairclust as pc
    >>> data = pc.datasets.simulate_trial(n_pairs=12, rng=1)
    >>> model = pc.PairedClusterQuantile.from_formula(
    ...     "y ~ treat + x", data, pairs="pair", clusters="cluster"
    ... )
    >>> list(model.fit(q=[0.25, 0.75]).params.index)
    ['treat:q[0.25]', 'treat:q[0.75]']
    """

    _traits = Traits(
        refused_keywords=("trials", "exposure"), keeps_lone_clusters=True, takes_strata=True
    )

    @explaining_arrays
    @with_shared_keywords
    def __init__(self, endog: Any, exog: Any, *, pairs: Any = None, **keywords: Any) -> None:
        trial = inputs.from_arrays(endog, exog, Keywords.of(keywords, pairs=pairs))
        self._take(trial, is_labelled(endog, exog))

    def _take(self, trial: Trial, labelled: bool = True) -> None:
        if trial.names.trials or trial.names.exposure:
            raise RewritableError(
                "A quantile needs each person's own value, and not events among people or over "
                "time. Estimate the risk or the rate.",
                change=_as_means,
            )
        super()._take(trial, labelled)

    @classmethod
    def _resolve(cls, setup: Setup, options: Options) -> Method:
        q = _quantiles(options["q"])
        check_option("scale", options["scale"], QuantileScale)
        setup.baseline_use(options["baseline"], BaselineAsCovariate)
        aipw = design_based_method(setup, options | {"method": "aipw"})
        return replace(
            aipw,
            options=options
            | {"q": q if np.ndim(options["q"]) else q[0], "estimand": aipw.estimand},
            estimator=ESTIMATORS["quantile"],
            variance="woodruff",
            quantity="quantile" if np.ndim(options["q"]) else words.quantile_name(q[0]),
            lacks={"pair_effects": _WHOLE_ARMS, "meta_analysis": _WHOLE_ARMS},
        )

    @explaining_fit
    @for_each_arm
    def fit(
        self,
        q: Any = 0.5,
        estimand: Estimand | None = None,
        scale: QuantileScale = "difference",
        use_t: bool = True,
        baseline: BaselineAsCovariate | None = None,
    ) -> "QuantileResults":
        """Estimate the effect on one quantile, or on several at once.

        Parameters
        ----------
        q : float or list of float
            Between 0 and 1. With a list the effects are named as in ``treat:q[0.25]``.
        estimand, use_t
            As in `PairedClusterATE.fit`. The estimand says how the people are weighted.
        scale : {"difference", "ratio"}
            A ratio needs positive quantiles, and is held as its log.
        baseline : {"ancova", "none"}, optional
            With ``time=``: adjust for the baseline (the default), or leave it aside.

        Returns
        -------
        QuantileResults
        """
        options = {"q": q, "estimand": estimand, "scale": scale, "use_t": use_t}
        return QuantileResults._of_one_arm(self, self._method(options | {"baseline": baseline}))


def _without_interval(trial: Trial, level: float, name: str) -> Note:
    """Say why an effect has no interval, and which analysis is sharper."""
    # Adding 0 turns -0 into 0.
    return warn(
        f"Neither arm's {name} is in doubt, since so many rows are tied at it. The effect has "
        "no interval and no p-value (NaN). To compare the shares "
        f"above such a value, take I({trial.names.outcome} > {level + 0.0:.10g}) as the outcome of "
        "PairedClusterATE.",
        InferenceWarning,
    )


@tagged("QuantileResults")
class QuantileResults(FitResults):
    """The fitted effects on quantiles.

    `test_homogeneity` tests that the effect is the same at every quantile, and with several arms
    that theirs are equal. `randomization_test` is of no effect, by who lies above the whole
    trial's quantile.
    """

    _heading = "Matched-Pair Quantile Effects"

    @classmethod
    def _of_one_arm(cls, model: RowModel, method: Method) -> "QuantileResults":
        trial, scale = model.trial, method.scale
        q = np.atleast_1d(method.options["q"])
        with noting() as notes:
            fit = fit_quantiles(trial, method, q)
        reach = np.where(fit.tied[:, None], fit.lower, fit.levels)
        if scale.is_ratio and (negative := np.minimum(reach, fit.crude).min(axis=1) <= 0).any():
            raise RewritableError(
                f"A ratio needs positive quantiles, and the {words.quantile_name(q[negative][0])} "
                "of an arm is not, or may well not be.",
                fit={"scale": None},
            )
        factors = fit.factors(scale)
        scores = fit.scores(factors)
        finer = scores_by_cluster(trial, lambda t: fit_quantiles(t, method, q).scores(factors))
        covariates = fit.design.adjustment.adjusted_for
        notes = [*trial.notes, *notes]
        whole = replace(
            with_covariates(record_of(trial, method), trial, covariates),
            df=fit.df,
            icc=np.nan,
        )
        members, cautions = [], []
        for j, test in enumerate(fit.tests):
            name = words.quantile_name(q[j])
            own = [] if scores[:, j].any() else [_without_interval(trial, fit.levels[j, 0], name)]
            cautions += own
            effect = replace(
                with_levels(whole, fit.crude[j, 0], fit.crude[j, 1], averaged=""),
                estimate=float(scale.contrast(fit.levels[j])),
                se=float(np.linalg.norm(scores[:, j])) or np.nan,
                notes=(*notes, *own),
                place=j,
            )
            if method.quantity == "quantile":
                effect = replace(effect, name=f"{effect.name}:q[{q[j]:.10g}]", term=name)
            by_cluster = None if finer is None else finer[:, j]
            member = ScoredEffect.of(trial, effect, scores[:, j], test, "", by_cluster)
            members.append(member.loaded_as(fit.design))
        return finished(cls(model, members, method, notes + cautions))

    @property
    def quantiles(self) -> pd.DataFrame:
        """By effect, its ``q`` and the ``control`` and ``treated`` quantiles, not adjusted."""
        effects = self._bare_records()
        q = np.repeat(self._options["q"], len(self._fits) or 1)
        levels = [[arm.mean for arm in (e.control, e.treated) if arm] for e in effects]
        return pd.DataFrame(
            np.column_stack([q, levels]), self.model.exog_names, ["q", "control", "treated"]
        )

    def attrition(self, alpha: float = 0.05) -> pd.DataFrame:
        """Count those without an outcome, as `RowResults.attrition` does."""
        if self._fits:
            label = show(next(iter(self._fits)))
            raise DesignError(f"Each arm has its own losses: result.arms[{label}].attrition().")
        return attrition_table(self.model.trial, self._method, alpha)

    def _wording(self, alpha: float) -> Wording:
        notes = [sentence(TWO_DISTRIBUTIONS), *attrition_notes(self.model.trial, self._method)]
        if self._members[0].effect.covariates:
            notes.append(
                "The effects are adjusted for the covariates; the arms' quantiles are not."
            )
        return Wording(notes=notes, tables=[self.quantiles[["control", "treated"]]])

    def plot_effects(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot the effect against the quantile, with its intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha : float
            0.05 gives 95% intervals.
        simultaneous : bool
            Make all the intervals cover together.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        effects = DisplayLabels(labels, value_labels).effects(self._records(alpha))
        limits = self.conf_int(alpha, simultaneous)
        effects = [
            replace(effect, lower=lower, upper=upper)
            for effect, (lower, upper) in zip(effects, limits, strict=True)
        ]
        intervals = (
            f"{100 * (1 - alpha):g}% intervals, {'simultaneous' if simultaneous else 'pointwise'}"
        )
        return arm_plots.quantile_effects(self.quantiles["q"].to_numpy(), effects, intervals, ax)
