"""Quote another fit: its call, and the figures that the call really gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pairclust.estimators.intervals import critical_value
from pairclust.exceptions import DesignError, Note, noting, silenced
from pairclust.methods import Options
from pairclust.results.base import PairResults
from pairclust.results.calls import written_options
from pairclust.results.wrapper import unwrapped
from pairclust.scales import SCALES, Scale

if TYPE_CHECKING:
    from pairclust.models.base import RowModel


def figures(estimate: float, limits: Any, scale: Scale, alpha: float = 0.05) -> str:
    """Write an estimate and its interval, a ratio as a ratio."""
    values = scale.inverse(np.array([estimate, *limits]))
    name = f"the {scale.name} " if scale.is_ratio else ""
    digits = int(np.clip(2 - np.floor(np.log10(values[2] - values[1] or 1)), 0, 12))
    shown, lower, upper = (f"{value:.{digits}f}" for value in values)
    return f"{name}{shown} ({100 * (1 - alpha):g}% interval {lower} to {upper})"


@dataclass(frozen=True)
class QuotedFit:
    """A fit that advice points to. It has no estimate if the data refuse it.

    `model` names its class, if that is another than the one advised. It is `cautioned` if it has a
    caution of its own.
    """

    options: Options
    model: str = ""
    estimate: float = np.nan
    se: float = np.nan
    df: float = np.nan
    cautioned: bool = False

    @property
    def call(self) -> str:
        """The call as the user would type it."""
        call = f"fit({', '.join(f'{name}={value!r}' for name, value in self.options.items())})"
        return f"{self.model} with {call}" if self.model else call

    def found(self, alpha: float = 0.05, scale: Scale | None = None) -> str:
        """Write what it gives."""
        half = critical_value(alpha, self.df, True) * self.se
        limits = [self.estimate - half, self.estimate + half]
        scale = scale or SCALES[self.options.get("scale", "difference")]
        return figures(self.estimate, limits, scale, alpha)

    def caution(self, problem: str) -> Note:
        """Follow a problem with this fit, if the data allow it."""
        text = f"Caution: {problem}."
        if np.isnan(self.estimate):
            return Note(text, "caution")
        verdict = "has a caution of its own" if self.cautioned else "is more reliable here"
        text = f"{text} {self.call} {verdict}, and gives {self.found()}."
        return Note(text, "caution", self.options)


def alternative(model: RowModel, options: Options, name: str = "") -> QuotedFit:
    """Run a model's own ``fit`` in silence, on the t distribution."""
    options = written_options(model, options | {"use_t": True})
    try:
        with silenced(), noting():
            fit: PairResults = unwrapped(model.fit(**options))
    except DesignError:
        return QuotedFit(options, name)
    cautioned = any(note.kind == "caution" for note in fit.notes)
    return QuotedFit(options, name, fit.params[0], fit.bse[0], fit.df_resid, cautioned)


def by_design(model: RowModel, options: Options) -> QuotedFit:
    """Run `PairedClusterATE` on the rows of another model."""
    try:
        other = model._design_based()
    except DesignError:
        return QuotedFit(options)
    name = type(other).__name__
    if model.trial.covariates:
        name += ", given the same covariates,"
    return alternative(other, options, name)
