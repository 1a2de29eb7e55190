"""Figures of the arms of a fit: their distributions, and their means in each round."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pairclust._options import check_option
from pairclust._typing import Floats
from pairclust.estimators.sets import Sets
from pairclust.fitting.design_method import INVERSE_PROBABILITY
from pairclust.fitting.inference import critical
from pairclust.fitting.weights import weighted_sets
from pairclust.records import Effect
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.plots import arm_plots
from pairclust.report.plots.arm_plots import ArmLine
from pairclust.results.describing import arm_curves
from pairclust.trial import Trial

if TYPE_CHECKING:
    from pairclust.results.effect import RowResults
    from pairclust.results.one_fit import FitResults

DistributionKind = Literal["cumulative", "density"]


def _weights(fit: Any) -> tuple[Sets, Floats]:
    """Return the sets of one comparison, and what each cluster counts for in its arm."""
    method, own = fit._method, vars(fit)
    sets = own.get("_sets") or weighted_sets(fit.model.trial, method.estimand)
    if method.weighting in INVERSE_PROBABILITY:
        return sets, sets.inverse_weight()
    of_sets = own.get("_set_weights", sets.pair_weights(method.harmonic))
    return sets, of_sets[sets.pair] * sets.share()


def _lines(
    fits: list[Any],
    effects: list[Effect],
    figures: Callable[[Trial, Sets, Floats], tuple[Floats, Floats]],
    alpha: float,
    limits: tuple[float, float],
) -> list[ArmLine]:
    """Return the control's line, from the comparison that has the most sets, and each arm's."""
    both = []
    for fit in fits:
        sets, weights = _weights(fit)
        values, errors = figures(fit.model.trial, sets, weights)
        shares = weights / np.bincount(sets.treated, weights)[sets.treated.astype(np.intp)]
        half = critical(alpha, sets.units.df(shares), fit.use_t) * errors
        both.append(np.stack([values, *np.clip([values - half, values + half], *limits)], axis=1))
    control = both[max(range(len(fits)), key=lambda j: fits[j].n_pairs)][0]
    arms = [control, *(own[1] for own in both)]
    return [ArmLine(n, *own) for n, own in zip(arm_plots.arm_names(effects), arms, strict=True)]


def _intervals(alpha: float, effect: Effect) -> str:
    who = "Those with the outcome, not adjusted" if effect.counts_the_lost else "Not adjusted"
    return f"{who}; pointwise {100 * (1 - alpha):g}% intervals that allow for clusters"


def plot_distribution(
    self: RowResults | FitResults,
    ax: Any = None,
    kind: DistributionKind = "cumulative",
    alpha: float = 0.05,
    *,
    labels: ColumnLabels = None,
    value_labels: ValueLabels = None,
) -> Any:
    """Plot the outcome's distribution in each arm, with the fit's weights and no adjustment.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    kind : {"cumulative", "density"}
        The distribution function, or a kernel density with Silverman's bandwidth.
    alpha : float
        0.05 gives pointwise 95% bands, from the jackknife. Each is for one arm, so bands that
        overlap do not show that there is no effect.
    labels, value_labels : dict, optional
        What to print for columns and for their values, as in `outcomes_table`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_option("kind", kind, DistributionKind)
    density = kind == "density"
    grid, bandwidth = arm_curves.grid_of(self.model.trial, evenly=density)
    fits = self._comparisons()
    effects = DisplayLabels(labels, value_labels).effects([fit._record for fit in fits])

    def figures(trial: Trial, sets: Sets, weights: Floats) -> tuple[Floats, Floats]:
        return arm_curves.distributions(trial, sets, weights, grid, bandwidth if density else None)

    lines = _lines(fits, effects, figures, alpha, (0, np.inf if density else 1))
    intervals = _intervals(alpha, effects[0])
    return arm_plots.distributions(grid, lines, density, effects[0].outcome, intervals, ax)


def plot_rounds(
    self: RowResults | FitResults,
    ax: Any = None,
    alpha: float = 0.05,
    *,
    labels: ColumnLabels = None,
    value_labels: ValueLabels = None,
) -> Any:
    """Plot each arm's mean in each round, with the fit's weights and no adjustment.

    Rounds that are words stand in the order of their categories, or else of the alphabet.

    Parameters
    ----------
    ax, alpha, labels, value_labels
        As in `plot_distribution`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    fits = self._comparisons()
    shown = DisplayLabels(labels, value_labels)
    effects = shown.effects([fit._record for fit in fits])
    by_people = effects[0].estimand in ("SATE", "UATE", "person average")

    def figures(trial: Trial, sets: Sets, weights: Floats) -> tuple[Floats, Floats]:
        return arm_curves.round_means(trial, sets, weights, by_people)

    limits = {"risk": (0, 1), "rate": (0, np.inf)}.get(effects[0].quantity, (-np.inf, np.inf))
    lines = _lines(fits, effects, figures, alpha, limits)
    names = self.model.trial.names
    rounds = (*names.before, *names.after)
    try:
        x = np.array(rounds, dtype=float)
    except ValueError:
        x = np.arange(len(rounds), dtype=float)
    ticks = [shown.declared(str(names.time), label) or label for label in rounds]
    return arm_plots.rounds(x, ticks, lines, effects[0], _intervals(alpha, effects[0]), ax)
