"""The time to an event."""

from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_number, check_option
from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.columns.formula import capture
from pairclust.exceptions import DesignError
from pairclust.fitting.design_method import design_based_method
from pairclust.fitting.reassignment import Reassignment
from pairclust.fitting.record import with_levels
from pairclust.methods import ESTIMATORS, Estimand, Method, Options, Setup
from pairclust.models.base import RowModel, Traits, for_each_arm, is_labelled
from pairclust.models.survival.curves import CurveKind, curves_frame, plot_survival
from pairclust.models.survival.fit import SurvivalFit, fit_survival, read_at
from pairclust.models.survival.risk_sets import Measure
from pairclust.porting.idioms import explaining_arrays, explaining_fit, explaining_formula
from pairclust.records import Effect
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.text.facts import endpoint_facts
from pairclust.results.arms import ArmsResults
from pairclust.results.cautions.of_design import design_cautions
from pairclust.results.describing.summary import SAME_WEIGHTS, Wording
from pairclust.results.effect import RowResults
from pairclust.results.estimands import by_estimand, estimand_table
from pairclust.results.fit import Fit
from pairclust.results.wrapper import finished
from pairclust.scales import ScaleName
from pairclust.trial import Trial
from pairclust.trial.reading import inputs
from pairclust.trial.reading.formula import parse_formula
from pairclust.trial.reading.keywords import Keywords, with_shared_keywords

_SCALES = {
    "hazard": ("ratio",),
    "risk": ("difference", "ratio", "odds_ratio"),
    "rmst": ("difference", "ratio"),
}
_QUANTITIES = {"hazard": "hazard", "risk": "risk", "rmst": "restricted mean"}
_NOT_OF_TIMES = ("trials", "exposure", "time", "before")
_WHOLE_ARMS = (
    "A survival fit compares whole arms, so it has no effect for each pair and is no average of "
    "them. See curves and plot_survival(). For each pair's rate ratio, fit PairedClusterATE with "
    "exposure=."
)


def _keywords(given: dict[str, Any], **own: Any) -> Keywords:
    if own["status"] is None:
        raise TypeError(
            "status is required: the column that says whether each time ended in the event. If "
            "every one did, pass a column of ones."
        )
    for name in _NOT_OF_TIMES:
        if given.get(name) is not None:
            raise TypeError(
                f"PairedClusterSurvival takes no {name}=: each row is a person's time, which "
                "stands on the left of the formula. For rates and rounds, use PairedClusterATE."
            )
    return Keywords.of(given, **own)


class WithCurves:
    """The curves of a fit of two arms or of several."""

    @property
    def curves(self) -> pd.DataFrame:
        """Each arm's curve, with the effect's weights and not adjusted for covariates.

        There is a row for time 0, for each time of an event, and for the end of follow-up. The
        columns are ``arm``, ``time``, the counts ``at_risk`` and ``events``, the ``risk`` by that
        time with its jackknife ``se`` and pointwise 95% ``lower`` and ``upper``, and ``survival``,
        1 less the risk.
        """
        return curves_frame(Fit(self))

    def plot_survival(
        self,
        ax: Any = None,
        kind: CurveKind | None = None,
        alpha: float = 0.05,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot each arm's curve with its pointwise band, above the numbers at risk.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        kind : {"survival", "risk"}, optional
            The share without the event, or the cumulative risk. The default is survival, and with
            competing events the risk.
        alpha : float
            0.05 gives 95% bands.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_survival(Fit(self), ax, kind, alpha, DisplayLabels(labels, value_labels))


@tagged("SurvivalArmsResults")
class SurvivalArmsResults(ArmsResults, WithCurves):
    """The effect of each arm on the time to an event, with the curves of all arms."""


@tagged("PairedClusterSurvival")
class PairedClusterSurvival(RowModel):
    """The effect on the time to an event: a hazard ratio, a risk, or a restricted mean.

    Whole arms are compared, so the effect is marginal, and the jackknife leaves out one matched
    set at a time. Censoring must be unrelated to the risk within an arm. Most users call
    `from_formula`.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The time of the event or of censoring.
    exog : array_like, shape (n,) or (n, k)
        The first column that is not constant is the treatment; the rest are covariates.
    pairs : array_like, shape (n,)
        The matched set of each row.
    status, entry, event, censored, **keywords
        As in `from_formula`.

    References
    ----------
    Cox, D. R. (1972). Regression models and life-tables. *Journal of the Royal Statistical Society
    B* 34, 187-220.

    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov
    chains based on censored observations. *Scandinavian Journal of Statistics* 5, 141-150.

    Examples
    --------
    >>> import pairclust as pc
    >>> data = pc.datasets.simulate_trial(12, outcome="survival", rng=1)
    >>> model = pc.PairedClusterSurvival.from_formula(
    ...     "y ~ treat", data, status="status", pairs="pair", clusters="cluster"
    ... )
    >>> model.fit(measure="risk", at=1).df_resid
    11
    """

    _traits = Traits(
        arms_results=SurvivalArmsResults,
        required_keywords=("status",),
        refused_keywords=_NOT_OF_TIMES,
        keeps_lone_clusters=True,
        takes_strata=True,
    )

    @explaining_arrays
    @with_shared_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        entry: Any = None,
        *,
        pairs: Any = None,
        event: Any = None,
        censored: Any = None,
        **keywords: Any,
    ) -> None:
        own = {"status": status, "entry": entry, "event": event, "censored": censored}
        trial = inputs.from_arrays(endog, exog, _keywords(keywords, pairs=pairs, **own))
        self._take(trial, is_labelled(endog, exog))

    def _take(self, trial: Trial, labelled: bool = True) -> None:
        if (repeated := trial.people < trial.count).any():
            raise DesignError(
                f"A {trial.names.person!r} has several rows in {trial.roster.describe(repeated)}. "
                "Give one row for each person, with the time to their first event."
            )
        super()._take(trial, labelled)

    @classmethod
    @explaining_formula
    @with_shared_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        pairs: Any = None,
        status: Any = None,
        entry: Any = None,
        event: Any = None,
        censored: Any = None,
        eval_env: Any = None,
        **keywords: Any,
    ) -> "PairedClusterSurvival":
        """Make the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"time ~ treat + covariates"``. The time is a number, or a duration, which is taken in
            days. Baseline covariates narrow the interval, and leave the estimand alone.
        status : column
            How the time ended. As 0 and 1, booleans or yes and no, it needs no `event`.
        entry : column, optional
            When a person came under observation, on the same clock. They are at risk after it.
        event : label or list, optional
            The value of `status` that is the event.
        censored : label or list, optional
            With several causes, the values that mean censoring; all others are competing events.
            By default it is 0 or a word such as "censored". Any other must be named. ``""``
            stands for a blank, and an empty list says that nobody is censored.
        trials, exposure, time, before : None
            They do not apply.
        **keywords

        Returns
        -------
        PairedClusterSurvival
        """
        # A formula in R's style is answered before status= is found to be lacking.
        parse_formula(formula)
        own = {"status": status, "entry": entry, "event": event, "censored": censored}
        keys = _keywords(keywords, pairs=pairs, subset=subset, **own)
        return cls._of(inputs.from_formula(formula, data, keys, capture(eval_env, 1)), formula)

    @property
    def endog(self) -> Floats | None:
        """The times of the rows in use; None once they are removed."""
        return None if self.trial.rows is None else self.trial.require_rows("endog").exit

    @classmethod
    def _resolve(cls, setup: Setup, options: Options) -> Method:
        measure, at = options["measure"], options["at"]
        check_option("measure", measure, Measure)
        scale = _SCALES[measure][0] if options["scale"] is None else options["scale"]
        if scale not in _SCALES[measure]:
            scales = " or ".join(map(repr, _SCALES[measure]))
            raise ValueError(f"With measure={measure!r}, scale must be {scales}; got {scale!r}.")
        if at is None and measure != "hazard":
            raise ValueError(f"measure={measure!r} needs at=, the time up to which it is taken.")
        if at is not None and not isinstance(at, timedelta | np.timedelta64):
            check_number("at", at, 0)
        aipw = design_based_method(setup, options | {"method": "aipw", "scale": scale})
        return replace(
            aipw,
            options=options | {"scale": scale, "estimand": aipw.estimand},
            estimator=ESTIMATORS["cox" if measure == "hazard" else "aalen-johansen"],
            quantity=_QUANTITIES[measure],
            at=at,
            lacks={"pair_effects": _WHOLE_ARMS, "meta_analysis": _WHOLE_ARMS},
        )

    @explaining_fit
    @for_each_arm
    def fit(
        self,
        measure: Measure = "hazard",
        at: Any = None,
        scale: ScaleName | None = None,
        estimand: Estimand | None = None,
        use_t: bool = True,
    ) -> "SurvivalResults":
        """Estimate the effect.

        Parameters
        ----------
        measure : {"hazard", "risk", "rmst"}
            The hazard ratio of an unstratified Cox model, with Breslow's ties and competing events
            censored; the risk of the event by `at`; or the restricted mean, which is the time up to
            `at` that is spent without the event.
        at : float or duration, optional
            Needed for a risk or a restricted mean. For the hazard, later times are censored.
        scale : {"difference", "ratio", "odds_ratio"}, optional
            The default is a ratio of hazards, and else a difference. A ratio is held as its log.
        estimand, use_t
            As in `PairedClusterATE.fit`.

        Returns
        -------
        SurvivalResults
        """
        options = {
            "measure": measure,
            "scale": scale,
            "at": at,
            "estimand": estimand,
            "use_t": use_t,
        }
        method = self._method(options)
        if at is not None:
            at = read_at(self.trial, at)
            method = replace(method, at=at, options=method.options | {"at": at})
        result = SurvivalResults(self, fit_survival(self.trial, method))
        return finished(result, design_cautions(Fit(result)))


@tagged("SurvivalResults")
class SurvivalResults(RowResults, WithCurves):
    """The fitted effect on the time to an event.

    `control_mean` and `treated_mean` are the arms' crude risks or restricted means, and for the
    hazard their rates of events. `randomization_test` is the exact log-rank test.

    Attributes
    ----------
    measure, at
        The options of the fit.
    """

    def __init__(self, model: PairedClusterSurvival, fit: SurvivalFit) -> None:
        design = fit.design
        super().__init__(
            model, design.method, fit.estimate, design.sets, fit.notes, design.adjustment
        )
        self.measure, self.at = self._options["measure"], self._options["at"]
        self._log_rank, self._counts = fit.reassignment, fit.arms

    def _with_own_facts(self, effect: Effect) -> Effect:
        control, treated = self._counts
        effect = replace(effect, control=control, treated=treated, levels=None)
        if self.measure != "hazard" or self.model.trial.names.weights:
            return effect
        control, treated = (
            replace(arm, mean=arm.events / (arm.time or np.nan)) for arm in self._counts
        )
        plain = replace(effect, control=control, treated=treated)
        return with_levels(plain, self.control_mean, self.treated_mean, "hazard")

    def _reassignment(self) -> Reassignment:
        """Return what the randomization test needs."""
        return self._log_rank

    def estimands(self, alpha: float = 0.05) -> pd.DataFrame:
        """Refit under every estimand that the data allow, as `ATEResults.estimands` does."""
        return estimand_table(by_estimand(Fit(self)), alpha)

    def _wording(self, alpha: float) -> Wording:
        what = "rates of events" if self.measure == "hazard" else f"{self._record.quantity}s"
        levels = f"{what}, {SAME_WEIGHTS}"
        return Wording("Matched-Pair Time to an Event", levels, endpoint_facts(self._record))
