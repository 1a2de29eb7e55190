"""The forest plot of a fit's pair effects."""

from typing import Any

import numpy as np

from pairclust.report import plots
from pairclust.results.inference import critical


def plot_forest(self: Any, ax: Any = None, alpha: float = 0.05) -> Any:
    """Plot the pair effects with normal intervals and, for a difference, the pooled one.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    alpha : float
        0.05 gives 95% intervals.

    Returns
    -------
    matplotlib.figure.Figure
    """
    trial, kinds, z = self.model.trial, self._pair_effects(), critical(alpha, np.inf, False)
    series = [
        plots.Points(
            e.kind if len(kinds) > 1 else "pair effect",
            e.effect,
            e.effect - z * e.se,
            e.effect + z * e.se,
        )
        for e in kinds
    ]
    pooled = None
    if self.effect_scale == "difference":
        pooled = plots.Points("pooled", self.params, *self.conf_int(alpha).T)
    xlabel = f"{self.model.endog_names}: treated minus control, {100 * (1 - alpha):g}% interval"
    return plots.forest(
        list(trial.roster.pair_labels), series, pooled, xlabel, trial.names.pairs, ax
    )
