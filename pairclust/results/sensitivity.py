"""How far the missing outcomes must lie from the observed ones to change the conclusion."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import optimize

from pairclust._nouns import say
from pairclust._options import check_alpha, check_number
from pairclust._typing import Bools, Floats
from pairclust.estimators.skewness import DegreesOfFreedom
from pairclust.exceptions import DesignError, Note, counted, note, noting, silenced, warn
from pairclust.fitting.adjustments.standardization import Standardized
from pairclust.fitting.degrees_of_freedom import degrees_of
from pairclust.fitting.families import regression_name
from pairclust.fitting.imputation import FullSample, full_sample, nothing_left_out
from pairclust.fitting.inference import critical, studentize, tail
from pairclust.fitting.variances import effect_of
from pairclust.report.formats.markup import Sentences
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.plots import diagnostics
from pairclust.report.text.words import filled_in
from pairclust.results.calls import call_of
from pairclust.results.fit import Fit
from pairclust.results.wrapper import finished

_ARMS = ("treated", "control")


def _out_of_range(risks: Floats, shift: Any) -> Bools:
    """Mark the clusters in which a shift takes the risk of the lost outside 0 and 1."""
    return np.abs(risks + shift - 0.5) > 0.5 + 1e-12


def _risks(fit: Fit, sample: FullSample) -> Floats:
    """Return the observed risk of each cluster that lost someone; NaN unless it is binary."""
    lost_someone = sample.cluster_means(1.0 * sample.lost) > 0
    return np.where(lost_someone & fit.trial.outcome.binary, sample.trial.outcome.mean, np.nan)


def refuse_mixed(fit: Fit, what: str) -> None:
    """Refuse to fill in outcomes under a mixed model, whose variances they would distort."""
    if fit.method.weighting == "mixed":
        call = call_of(fit.model, fit.options).fitted(method=None)
        raise DesignError(
            "Outcomes that are filled in would distort the variances of a mixed model. Write: "
            f"{call}.{what}"
        )


def _weighted(fit: Fit, what: str) -> Standardized | None:
    """Return the adjustment of a fit that weights for the lost, whose predictions are shifted."""
    refuse_mixed(fit, what)
    model = fit.model
    if model.trial.has_lost:
        model.trial.require_ledger(what)
        return cast(Standardized, fit.design.adjustment)
    if regression_name(model.family) and model.trial.flow.lost.any():
        call = call_of(model, fit.options).given(missing="'weight'").fitted(method=None)
        raise DesignError(
            f"With a family, {what} shifts the predictions for the lost, and this fit has dropped "
            f"their rows. Write: {call}.{what}"
        )
    return None


def _shifted(fit: Fit, adjustment: Standardized, treated: float, control: float) -> Any:
    """Return a fit with weights, in which the lost lie so far above their predictions."""
    design = replace(fit.design, adjustment=adjustment.shifted(treated, control))
    model = copy.copy(fit.model)
    estimate = effect_of(design, model.trial)
    model.trial = replace(model.trial, shifts=(treated, control))
    notes = [Note(filled_in((treated, control), weighted=True))]
    return type(fit.result)(model, design, estimate, notes)


def _sample(fit: Fit, what: str) -> FullSample | None:
    trial = fit.trial
    if nothing_left_out(trial, what):
        return None
    return full_sample(trial, what, fit.options, fit.model.learner, keep_empty=False)


def shifted_fit(fit: Fit, treated: float, control: float) -> Any:
    """Fit again, with each missing outcome at its cluster's observed mean plus a shift."""
    treated, control = check_number("treated", treated), check_number("control", control)
    if (adjustment := _weighted(fit, "sensitivity()")) is not None:
        shifted = _shifted(fit, adjustment, treated, control)
        shifted.remove_data()
        return finished(
            shifted, [n for n in fit.result.notes if n.kind != "remark" and n not in shifted.notes]
        )
    with noting() as notes:
        if (sample := _sample(fit, "sensitivity()")) is None:
            return finished(copy.copy(fit.result), notes)
        note(filled_in((treated, control)))
        roster = sample.trial.roster
        outside = _out_of_range(_risks(fit, sample), np.where(roster.treated, treated, control))
        if outside.any():
            warn(f"The shift takes the binary outcome out of [0, 1] in {roster.describe(outside)}.")
    trial = replace(sample.shifted(treated, control), notes=tuple(notes))
    refit = fit.refitted(trial).result
    # Its rows are no longer those of the user's frame.
    refit.remove_data()
    return finished(refit)


@dataclass(frozen=True, repr=False)
class TippingPoint(Sentences):
    """The shifts of the missing outcomes at which the conclusion changes.

    Each is for one arm, with the other's missing outcomes at their cluster's mean. NaN means that
    no shift does it.

    Attributes
    ----------
    treated, control : float
        The shift nearest to zero at which the p-value is `alpha`.
    frame : DataFrame
        By arm: that shift as ``significance``, and as ``sign`` the one at which the estimate is 0.
    alpha : float
        The level of the test.
    """

    alpha: float
    _effects: Floats
    _scores: Floats
    _degrees: DegreesOfFreedom
    _use_t: bool
    _outcome: str
    _risks: dict[str, Floats]
    _notes: tuple[Note, ...]
    _weighted: bool = False

    def estimate(self, treated: Any = 0, control: Any = 0) -> Any:
        """Return the estimate under some shifts, which may be arrays."""
        return self._effects[0] + treated * self._effects[1] + control * self._effects[2]

    def _se_and_df(self, treated: Any, control: Any) -> tuple[Any, Any]:
        """Return the standard error and its degrees of freedom under some shifts."""
        mix = np.stack(np.broadcast_arrays(1.0, treated, control), axis=-1)
        variance = np.einsum("...i,ij,...j->...", mix, self._scores @ self._scores.T, mix)
        se = np.sqrt(np.maximum(variance, 0))
        if self._degrees.weights is None:
            return se, self._degrees.design
        # In pieces, since a plot's grid times the pairs may not fit in memory.
        pieces = np.array_split(mix.reshape(-1, 3), 1 + se.size * self._scores.size // 2**18)
        df = np.concatenate([self._degrees(piece @ self._scores) for piece in pieces])
        return se, df.reshape(se.shape)

    def pvalue(self, treated: Any = 0, control: Any = 0) -> Any:
        """Return the p-value under some shifts, which may be arrays."""
        se, df = self._se_and_df(treated, control)
        return tail(studentize(self.estimate(treated, control), se), df, self._use_t)[()]

    def _shifts(self, arm: int) -> tuple[float, float]:
        """Find the nearest shift at which a limit is 0, and the one at which the estimate is."""
        effects = self._effects[[0, arm]]
        scores = self._scores[[0, arm]]
        if not effects[1]:
            return np.nan, np.nan

        def margin(shift: Any) -> Any:
            se, df = self._se_and_df(shift, 0) if arm == 1 else self._se_and_df(0, shift)
            threshold = critical(self.alpha, df, self._use_t)
            return np.abs(effects[0] + shift * effects[1]) - threshold * se

        # With the shifts at which |t| is least and greatest, the scan misses no narrow stretch.
        sign = float(-effects[0] / effects[1])
        peak = np.linalg.lstsq(scores @ scores.T, effects, rcond=None)[0]
        unit = np.hypot(effects[0], np.linalg.norm(scores[0])) / abs(effects[1]) or 1.0
        away = unit * np.geomspace(1e-4, 1e8, 600)
        scan = np.unique([*-away, 0, *away, sign, peak[1] / (peak[0] or np.inf)])
        crossings = np.flatnonzero(np.diff(margin(scan) > 0))
        roots = [optimize.brentq(margin, *scan[[k, k + 1]], xtol=1e-15 * unit) for k in crossings]
        return float(min(roots, key=abs, default=np.nan)), sign

    @cached_property
    def _tipping_shifts(self) -> list[tuple[float, float]]:
        return [self._shifts(1), self._shifts(2)]

    @property
    def frame(self) -> pd.DataFrame:
        """The shifts that change the significance and the sign, by arm."""
        return pd.DataFrame(self._tipping_shifts, list(_ARMS), ["significance", "sign"])

    @property
    def treated(self) -> float:
        """The shift among the treated at which the p-value is alpha."""
        return self._tipping_shifts[0][0]

    @property
    def control(self) -> float:
        """The shift among the controls at which the p-value is alpha."""
        return self._tipping_shifts[1][0]

    def _in_words(self, arm: str, shift: float) -> str:
        text = f"{abs(shift):.3g} {'higher' if shift > 0 else 'lower'}"
        if n := int(_out_of_range(self._risks.get(arm, np.empty(0)), shift).sum()):
            text += (
                " (out of [0, 1])"
                if self._weighted
                else f" (out of [0, 1] in {counted(n, 'cluster')})"
            )
        return text

    def _sentences(self, outcome: str = "") -> list[str]:
        if all(np.isnan(sign) for _, sign in self._tipping_shifts):
            return list(self._notes) or ["No outcome is missing."]
        start = "its prediction" if self._weighted else say("its cluster's observed mean")
        lines = [
            f"With each missing {outcome or self._outcome} at {start}, the effect "
            f"is {self.estimate():.4g} (p = {self.pvalue():.2g})."
        ]
        change = "lost" if self.pvalue() <= self.alpha else "gained"
        for arm, (tips, sign) in zip(_ARMS, self._tipping_shifts, strict=True):
            if np.isnan(sign):
                lines.append(f"No {arm} outcome is missing.")
                continue
            first = f"no shift changes the significance at {self.alpha:g}"
            if np.isfinite(tips):
                first = f"significance at {self.alpha:g} is {change} if they are "
                first += self._in_words(arm, tips)
            turns = self._in_words(arm, sign)
            lines.append(f"For the missing {arm} outcomes, {first}; the sign turns at {turns}.")
        return lines + list(self._notes)

    def plot(
        self, ax: Any = None, *, labels: ColumnLabels = None, value_labels: ValueLabels = None
    ) -> Any:
        """Plot the conclusion over both shifts.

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
        significance, sign = np.abs(self._tipping_shifts).T
        # A turn of the sign is shown only if it lies near the turn of significance.
        wanted = np.append(significance, np.fmin(sign, 3 * significance))
        reach = 1.3 * np.max(wanted, initial=0, where=np.isfinite(wanted)) or 1.0
        grid = np.linspace(-reach, reach, 301)
        shifts = np.meshgrid(grid, grid)
        points = [(self.treated, 0.0), (0.0, self.control)]
        return diagnostics.tipping(
            grid,
            self.estimate(*shifts),
            self.pvalue(*shifts),
            self.alpha,
            points,
            DisplayLabels(labels, value_labels).column(self._outcome),
            ax,
        )


def in_words(point: TippingPoint, outcome: str) -> str:
    """Describe a tipping point in one paragraph, with a name for its outcome."""
    return " ".join(point._sentences(outcome))


def find_tipping_point(fit: Fit, alpha: float) -> TippingPoint:
    """Find the shifts of `sensitivity` at which significance, or the sign, changes."""
    if fit.method.scale.is_ratio:
        call = call_of(fit.model, fit.options | {"scale": "difference"})
        if regression_name(fit.model.family):
            call = call.given(missing="'weight'").fitted(method=None)
        raise ValueError(
            "tipping_point() needs scale='difference', and sensitivity() takes a ratio. Write: "
            f"{call}.tipping_point()"
        )
    adjustment = _weighted(fit, "tipping_point()")
    with noting() as notes:
        sample = None if adjustment else _sample(fit, "tipping_point()")
    fits = [fit] * 3
    unit = 1.0
    risks = {}
    if adjustment is not None:
        unit = float(fit.result.bse[0]) or 1.0
        with silenced():
            fits = [Fit(_shifted(fit, adjustment, *own)) for own in ((0, 0), (unit, 0), (0, unit))]
        if fit.trial.outcome.binary:
            risks = dict(
                zip(_ARMS, adjustment.refits[0, ::-1, None] + adjustment.offset, strict=True)
            )
    if sample is not None:
        unit = float(np.ptp(sample.trial.outcome.centred)) or 1.0
        treated = sample.trial.roster.treated
        risks = {
            "treated": _risks(fit, sample)[treated],
            "control": _risks(fit, sample)[~treated],
        }
        trials = [sample.shifted(*shifts) for shifts in ((0, 0), (unit, 0), (0, unit))]
        with silenced():
            fits = [fit.refitted(trial) for trial in trials]
    # Both are linear in the shifts: a value at no shift, and a slope for each arm.
    both = np.array([[own.result.params[0], *own.result.scores[:, 0]] for own in fits])
    both[1:] = (both[1:] - both[0]) / unit
    both[1:][np.abs(both[1:, 0]) < 1e-12] = 0
    degrees = degrees_of(fits[0].design)
    outcome = fit.trial.names.outcome
    return TippingPoint(
        check_alpha(alpha),
        both[:, 0],
        both[:, 1:],
        degrees,
        fit.result.use_t,
        outcome,
        risks,
        tuple(notes),
        adjustment is not None,
    )
