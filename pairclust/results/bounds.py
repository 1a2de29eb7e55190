"""Bounds on the effect that assume little about the missing outcomes."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from pairclust._options import check_alpha, check_number, check_option
from pairclust._typing import Floats
from pairclust.estimators.bounds import imbens_manski, trimmed_contrast
from pairclust.exceptions import DesignError, Note, note, noting, silenced
from pairclust.fitting.imputation import FullSample, full_sample, nothing_left_out
from pairclust.fitting.weights import cluster_weights
from pairclust.records import Effect
from pairclust.report.digits import percent
from pairclust.report.formats.markup import Sentences
from pairclust.results.calls import call_of
from pairclust.results.fit import Fit
from pairclust.results.sensitivity import refuse_mixed
from pairclust.scales import SCALES
from pairclust.trial import Trial

BoundsMethod = Literal["manski", "lee"]


@dataclass(frozen=True, repr=False)
class Bounds(Sentences):
    """The lowest and the highest effect that the missing outcomes allow.

    Attributes
    ----------
    lower, upper : float
        The bounds, on the scale of ``params``.
    bse : tuple of float
        Their standard errors.
    df : float
        The smaller of their degrees of freedom; infinite for a fit with ``use_t=False``.
    notes : tuple of str
        The assumption, and anything that was left out.
    """

    method: str
    lower: float
    upper: float
    bse: tuple[float, float]
    df: float
    effect_scale: str
    outcome: str
    notes: tuple[Note, ...]
    # The fit's own record, by which a table names the row.
    _effect: Effect | None = None

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return Imbens and Manski's interval for the effect.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% interval.

        Returns
        -------
        ndarray, shape (2,)
        """
        return imbens_manski(self.lower, self.upper, self.bse, self.df, check_alpha(alpha))

    @property
    def _record(self) -> Effect | None:
        return self._effect

    def _records(self, alpha: float = 0.05) -> list[Effect]:
        """Return the record of a table's row. The arms' counts are the fit's, so it has none."""
        lower, upper = self.conf_int(alpha)
        effect = self._effect or Effect("", self.outcome, SCALES[self.effect_scale])
        unknown: dict[str, Any] = dict.fromkeys(("estimate", "se", "pvalue", "icc"), np.nan)
        effect = replace(effect, treated=None, control=None, nobs=0, notes=(), **unknown)
        effect = replace(effect, bounds=(self.lower, self.upper), bounds_method=self.method)
        return [replace(effect, lower=float(lower), upper=float(upper))]

    def _sentences(self) -> list[str]:
        scale = SCALES[self.effect_scale]
        values = scale.inverse(np.array([self.lower, self.upper, *self.conf_int()]))
        what = scale.name if scale.is_ratio else "effect"
        shown = "{:.4g} to {:.4g} (95% interval {:.4g} to {:.4g}).".format(*values)
        return [
            f"{self.method.title()} bounds on the {what} for {self.outcome}: {shown}",
            *self.notes,
        ]


def _limits(trial: Trial, seen: Floats, limits: Any) -> tuple[float, float]:
    """Return the range of the outcome, which must hold what was `seen`."""
    outcome = trial.outcome
    name = trial.names.outcome
    if limits is None and not outcome.binary:
        raise ValueError(
            f"bounds('manski') needs the range of {name!r}, as limits=(lowest, highest)."
        )
    if limits is not None and np.shape(limits) != (2,):
        raise ValueError(f"limits must be (lowest, highest); got {limits!r}.")
    low, high = (0, 1) if limits is None else (check_number("limits", end) for end in limits)
    if np.nanmin(seen) < low - outcome.resolution or np.nanmax(seen) > high + outcome.resolution:
        raise DesignError(
            f"limits=({low:g}, {high:g}) must hold every value of {name!r}, which runs from "
            f"{np.nanmin(seen):g} to {np.nanmax(seen):g}."
        )
    note(
        f"They assume only that each missing outcome lies between {low:g} and {high:g}, and hold "
        "for everyone who has a row."
    )
    return low, high


def _manski(sample: FullSample, low: float, high: float) -> list[Floats]:
    """Return the outcomes with the worst and the best values filled in."""
    treated = sample.trial.roster.treated[sample.rows.cluster]
    fills = np.where(treated, low, high), np.where(treated, high, low)
    return [np.where(sample.lost, fill, sample.observed) for fill in fills]


def _lee(sample: FullSample, fit: Fit) -> list[Floats]:
    """Return outcomes whose cluster means give each of the trimming bounds."""
    whole = sample.trial
    seen = ~sample.lost
    rows = sample.rows
    treated = whole.roster.treated
    weights = cluster_weights(whole, fit.options["estimand"])
    in_arm = whole.roster.weighted(weights).share_of_arm()
    share = (1.0 if rows.weight is None else rows.weight) / whole.size[rows.cluster]
    rates = np.bincount(treated, in_arm * (1 - sample.cluster_means(1.0 * sample.lost)))
    control, others = fit.trial.flow.share_lost
    note(
        "They assume that treatment moves response only one way, and hold for those who would "
        f"respond in either arm. {percent(others)} of the treated and {percent(control)} of the "
        "controls were lost. With the fit's weights, "
        f"{percent(1 - rates.min() / rates.max())} of the "
        f"{'treated' if rates[1] >= rates[0] else 'control'} outcomes are trimmed."
    )
    y = rows.outcome[seen] - whole.outcome.offset
    inside = rows.outcome - whole.outcome.mean[rows.cluster]
    ends = [
        trimmed_contrast(y, share[seen], rows.cluster[seen], treated, in_arm, top)
        for top in (False, True)
    ]
    return [inside + (means + whole.outcome.offset)[rows.cluster] for means in ends]


def _fits(fit: Fit, method: BoundsMethod, limits: Any) -> list[Any]:
    """Fit the two extreme cases."""
    trial = fit.trial
    options = fit.options
    changed = {}
    refuse_mixed(fit, f"bounds({method!r}, limits={limits!r})".replace(", limits=None", ""))
    if method == "lee":
        if fit.method.scale.is_ratio or trial.names.exposure:
            call = call_of(fit.model, options | {"scale": "difference"})
            remedy = "" if trial.names.exposure else f" Write: {call}.bounds('lee')"
            raise ValueError(
                f"bounds('lee') is for a difference in means, not for ratios or rates.{remedy}"
            )
        if trial.require_rows("bounds('lee')").variance is not None:
            raise DesignError("bounds('lee') needs the individual rows, not a table of clusters.")
    if nothing_left_out(trial, "bounds()"):
        if method == "manski":
            _limits(trial, trial.outcome.mean, limits)
        return [fit.result] * 2
    sample = full_sample(trial, "bounds()", options, fit.model.learner, keep_empty=True)
    if method == "manski":
        outcomes = _manski(sample, *_limits(trial, sample.observed, limits))
    else:
        outcomes = _lee(sample, fit)
        # Trimming is of whole arms, which is how Hajek weights them.
        if options["method"] == "regression":
            changed = {"method": "aipw"}
            note("They compare whole arms, as the default fit does, and not the arms within sets.")
        elif options["method"] != "aipw":
            changed = {"method": "hajek", "cov_type": "jackknife"}
        if fit.model.family is not None:
            # The trimmed outcomes are no longer in the family's range.
            linear = copy.copy(fit.result)
            linear.model = copy.copy(fit.model)
            linear.model.family = None
            fit = Fit(linear)
            note("Any covariates enter them linearly.")
    with silenced():
        trials = [sample.with_outcomes(values, (np.nan, np.nan)) for values in outcomes]
        return [fit.refitted(trial, **changed).result for trial in trials]


def bounds_of(fit: Fit, method: BoundsMethod, limits: tuple[float, float] | None) -> Bounds:
    """Bound the effect, whatever the missing outcomes are."""
    check_option("method", method, BoundsMethod)
    if method == "lee" and limits is not None:
        raise ValueError("limits applies only to method='manski'.")
    with noting() as notes:
        fits = _fits(fit, method, limits)
    low, high = sorted(fits, key=lambda own: own.params[0])
    return Bounds(
        method=method,
        lower=float(low.params[0]),
        upper=float(high.params[0]),
        bse=(float(low.bse[0]), float(high.bse[0])),
        df=float(min(low.df_resid, high.df_resid)) if fit.result.use_t else np.inf,
        effect_scale=fit.result.effect_scale,
        outcome=fit.trial.names.outcome,
        notes=tuple(notes),
        _effect=replace(fit.record, largest_weight=np.nan),
    )
