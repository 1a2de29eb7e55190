"""Quote another fit: its call, and the figures that the call really gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pairclust.estimators.intervals import critical_value
from pairclust.exceptions import DesignError, noting, silenced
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
    """A fit that advice points to. It has no estimate if the data refuse it."""

    options: Options
    estimate: float = np.nan
    se: float = np.nan
    df: float = np.nan

    @property
    def call(self) -> str:
        """The call as the user would type it."""
        return f"fit({', '.join(f'{name}={value!r}' for name, value in self.options.items())})"

    def found(self, alpha: float = 0.05, scale: Scale | None = None) -> str:
        """Write what it gives."""
        half = critical_value(alpha, self.df, True) * self.se
        limits = [self.estimate - half, self.estimate + half]
        scale = scale or SCALES[self.options.get("scale", "difference")]
        return figures(self.estimate, limits, scale, alpha)


def alternative(model: RowModel, options: Options) -> QuotedFit:
    """Run a model's own ``fit`` in silence, on the t distribution."""
    options = written_options(model, options | {"use_t": True})
    try:
        with silenced(), noting():
            fit: PairResults = unwrapped(model.fit(**options))
    except DesignError:
        return QuotedFit(options)
    return QuotedFit(options, fit.params[0], fit.bse[0], fit.df_resid)
