"""How far the missing outcomes must lie from the observed ones to change the conclusion."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from pairclust._options import check_alpha, check_number
from pairclust._typing import Bools, Floats
from pairclust.estimators.skewness import DegreesOfFreedom
from pairclust.exceptions import Note, counted, note, noting, silenced, warn
from pairclust.fitting.imputation import everyone_of, with_a_mean, with_means
from pairclust.fitting.inference import critical, studentize, tail
from pairclust.report import plots
from pairclust.report.markup import to_html, wrap
from pairclust.trial import Trial

_ARMS = ("treated", "control")


def _shifted(whole: Trial, treated: float, control: float) -> Trial:
    shift = np.where(whole.roster.treated, treated, control)
    return with_means(whole, whole.outcome.centred + shift * whole.unseen)


def _out_of_range(whole: Trial, shift: Any) -> Bools:
    """Mark the clusters in which a shift gives a binary outcome a mean outside 0 and 1."""
    filled = whole.outcome.mean + shift
    return (
        whole.outcome.binary & (np.asarray(whole.unseen) > 0) & (np.abs(filled - 0.5) > 0.5 + 1e-12)
    )


def sensitivity(self: Any, treated: float = 0, control: float = 0) -> Any:
    """Fit again, with each missing outcome at its cluster's observed mean plus a shift.

    Everyone who has a row then counts in the weights, so that even with no shift the estimate can
    differ a little from the fit's. A cluster with no outcome at all is left out, with a warning.

    Parameters
    ----------
    treated, control : float
        What the missing outcomes of each arm lie above the observed ones, in the outcome's units.

    Returns
    -------
    ATEResults
    """
    treated, control = check_number("treated", treated), check_number("control", control)
    with noting() as notes:
        whole = with_a_mean(everyone_of(self, "sensitivity()"), "sensitivity()")
        filled = (
            f"Each missing outcome is taken as its cluster's observed mean, {treated:+g} among the "
            f"treated and {control:+g} among the controls."
        )
        note(filled)
        outside = _out_of_range(whole, np.where(whole.roster.treated, treated, control))
        if outside.any():
            warn(
                "The shift takes the binary outcome out of [0, 1] in "
                f"{whole.roster.describe(outside)}."
            )
    trial = replace(_shifted(whole, treated, control), notes=tuple(notes), filled=filled)
    return self.model._like(trial).fit(**self._options)


@dataclass(frozen=True, repr=False)
class TippingPoint:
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
    _trial: Trial
    _notes: tuple[Note, ...]

    def estimate(self, treated: Any = 0, control: Any = 0) -> Any:
        """Return the estimate under some shifts, which may be arrays."""
        return self._effects[0] + treated * self._effects[1] + control * self._effects[2]

    def _spread(self, treated: Any, control: Any) -> tuple[Any, Any]:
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
        se, df = self._spread(treated, control)
        return tail(studentize(self.estimate(treated, control), se), df, self._use_t)[()]

    def _shifts(self, arm: int) -> tuple[float, float]:
        """Find the nearest shift at which a limit is 0, and the one at which the estimate is."""
        effects, scores = self._effects[[0, arm]], self._scores[[0, arm]]
        if not effects[1]:
            return np.nan, np.nan

        def margin(shift: Any) -> Any:
            se, df = self._spread(shift * (arm == 1), shift * (arm == 2))
            bar = critical(self.alpha, df, self._use_t)
            return np.abs(effects[0] + shift * effects[1]) - bar * se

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
    def _tips(self) -> list[tuple[float, float]]:
        return [self._shifts(1), self._shifts(2)]

    @property
    def frame(self) -> pd.DataFrame:
        """The shifts that change the significance and the sign, by arm."""
        return pd.DataFrame(self._tips, list(_ARMS), ["significance", "sign"])

    @property
    def treated(self) -> float:
        """The shift among the treated at which the p-value is alpha."""
        return self._tips[0][0]

    @property
    def control(self) -> float:
        """The shift among the controls at which the p-value is alpha."""
        return self._tips[1][0]

    def _sentences(self) -> list[str]:
        trial, significant = self._trial, self.pvalue() <= self.alpha
        lines = [
            f"With each missing {trial.names.outcome} at its cluster's observed mean, the effect "
            f"is {self.estimate():.4g} (p = {self.pvalue():.2g})."
        ]
        for arm, (tips, sign) in self.frame.iterrows():
            own = trial.roster.treated == (arm == "treated")
            if np.isnan(sign):
                lines.append(f"No {arm} outcome is missing.")
                continue

            def words(shift: float, own: Bools = own) -> str:
                n = int(np.sum(own & _out_of_range(trial, shift)))
                outside = f" (out of [0, 1] in {counted(n, 'cluster')})" * bool(n)
                return f"{abs(shift):.3g} {'higher' if shift > 0 else 'lower'}{outside}"

            change = f"significance at {self.alpha:g} is {'lost' if significant else 'gained'}"
            first = f"no shift changes the significance at {self.alpha:g}"
            if np.isfinite(tips):
                first = f"{change} if they are {words(tips)}"
            lines.append(
                f"For the missing {arm} outcomes, {first}; the sign turns at {words(sign)}."
            )
        return lines + list(self._notes)

    def __repr__(self) -> str:
        return "\n".join(line for text in self._sentences() for line in wrap(text, 80, "  "))

    def _repr_html_(self) -> str:
        return "\n".join(f"<p>{to_html(text)}</p>" for text in self._sentences())

    def plot(self, ax: Any = None) -> Any:
        """Plot the conclusion over both shifts.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found = np.abs(self.frame.to_numpy())
        reach = 1.3 * np.max(
            np.fmin(found[:, 1], 3 * found[:, 0]), initial=0, where=np.isfinite(found[:, 1])
        )
        reach = (
            max(reach, 1.3 * np.max(found[:, 0], initial=0, where=np.isfinite(found[:, 0]))) or 1.0
        )
        grid = np.linspace(-reach, reach, 301)
        shifts = np.meshgrid(grid, grid)
        points = [(self.treated, 0.0), (0.0, self.control)]
        return plots.tipping(
            grid,
            self.estimate(*shifts),
            self.pvalue(*shifts),
            self.alpha,
            points,
            self._trial.names.outcome,
            ax,
        )


def tipping_point(self: Any, alpha: float = 0.05) -> TippingPoint:
    """Find the shifts of `sensitivity` at which significance, or the sign, changes.

    Parameters
    ----------
    alpha : float
        The level of the test.

    Returns
    -------
    TippingPoint
        It prints, and has ``treated``, ``control``, ``frame`` and ``plot()``.
    """
    if self.effect_scale != "difference":
        raise ValueError("tipping_point() needs scale='difference'. sensitivity() takes a ratio.")
    with noting() as notes:
        whole = with_a_mean(everyone_of(self, "tipping_point()"), "tipping_point()")
    unit = float(np.ptp(whole.outcome.centred)) or 1.0
    with silenced():
        fits = [
            self.model._like(_shifted(whole, *shifts)).fit(**self._options)._results
            for shifts in ((0, 0), (unit, 0), (0, unit))
        ]
    # Both are linear in the shifts: a value at no shift, and a slope for each arm.
    effects, scores = (
        np.array([f.params[0] for f in fits]),
        np.array([f.scores[:, 0] for f in fits]),
    )
    effects[1:], scores[1:] = (effects[1:] - effects[0]) / unit, (scores[1:] - scores[0]) / unit
    degrees = fits[0]._weighting.degrees
    return TippingPoint(
        check_alpha(alpha), effects, scores, degrees, self.use_t, whole.without_rows(), tuple(notes)
    )
