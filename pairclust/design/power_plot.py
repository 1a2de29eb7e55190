"""Power curves, and the contours of the detectable effect."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pairclust._options import check_option
from pairclust._typing import Floats
from pairclust.report.plots.diagnostics import BLUE, axes

if TYPE_CHECKING:
    from pairclust.design.power import PairedClusterPower

DepVar = Literal["n_pairs", "effect_size", "cluster_size", "contour"]


_AXES = {"n_pairs": "Pairs", "effect_size": "Effect", "cluster_size": "People per cluster"}


def _contours(ax: Any, pairs: list[float], sizes: list[float], effects: Floats) -> None:
    levels = [float(f"{v:.2g}") for v in np.quantile(effects, np.linspace(0.05, 0.95, 9))]
    lines = ax.contour(pairs, sizes, effects, np.unique(levels), colors=BLUE, linewidths=1)
    ax.clabel(lines, fmt="%g")
    ax.set(xlabel=_AXES["n_pairs"], ylabel=_AXES["cluster_size"])


def plot_power(
    self: PairedClusterPower,
    dep_var: DepVar = "n_pairs",
    n_pairs: Any = None,
    effect_size: Any = None,
    cluster_size: Any = None,
    alpha: float = 0.05,
    power: float = 0.8,
    ax: Any = None,
    title: str | None = None,
    **assumptions: Any,
) -> Any:
    """Plot power curves, or the contours of the detectable effect.

    Parameters
    ----------
    dep_var : {"n_pairs", "effect_size", "cluster_size", "contour"}
        What runs along the horizontal axis. ``"contour"`` draws the smallest effect that
        has `power`, by pairs and cluster size.
    n_pairs, effect_size, cluster_size : float or array_like
        The values along the axis; of the others, each value gets a curve.
    alpha, power : float
        The level of the test, and the power to mark or to solve for.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    title : str, optional
        The title.
    **assumptions
        Any parameter of the class.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_option("dep_var", dep_var, DepVar)
    plan = self._assuming(assumptions)
    given = {"n_pairs": n_pairs, "effect_size": effect_size, "cluster_size": cluster_size}
    values = {k: np.atleast_1d(v).tolist() for k, v in given.items() if v is not None}
    varied = ["n_pairs", "cluster_size"] if dep_var == "contour" else [dep_var]
    for name in varied:
        if len(values.get(name, ())) < 2:
            raise ValueError(f"dep_var={dep_var!r} needs several values of {name}.")
    if dep_var == "contour":
        pairs, sizes = values["n_pairs"], values["cluster_size"]
        grid = {"n_pairs": pairs, "cluster_size": np.c_[sizes]}
        effects = np.abs(plan.solve_power(alpha=alpha, power=power, **grid))
        ax = axes(ax)
        _contours(ax, pairs, sizes, effects)
        ax.set_title(title or f"Smallest effect detectable with {power:.0%} power")
        return ax.figure
    along = values.pop(dep_var)
    curves: list[dict[str, Any]] = [{}]
    for name, options in values.items():
        curves = [curve | {name: option} for curve in curves for option in options]
    columns = {name: np.c_[[curve[name] for curve in curves]] for name in values}
    lines = np.atleast_2d(plan.power(alpha=alpha, **columns, **{dep_var: along}))
    ax = axes(ax)
    for curve, line in zip(curves, lines, strict=True):
        ax.plot(along, line, label=", ".join(f"{_AXES[k].lower()} {v:g}" for k, v in curve.items()))
    ax.axhline(power, color="black", linewidth=0.7, linestyle="--")
    ax.set(xlabel=_AXES[dep_var], ylabel="Power", ylim=(0, 1.02), title=title or "")
    if values:
        ax.legend(frameon=False)
    return ax.figure
