"""Figures of the arms of a fit: their distributions, and their means in each round."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from pairclust._options import check_option
from pairclust._typing import Floats
from pairclust.estimators.sets import Sets
from pairclust.fitting.design_method import INVERSE_PROBABILITY
from pairclust.fitting.inference import critical
from pairclust.fitting.weights import weighted_sets
from pairclust.records import Effect
from pairclust.report.labels import DisplayLabels
from pairclust.report.plots import arm_plots
from pairclust.report.plots.arm_plots import ArmLine
from pairclust.results.describing import arm_curves
from pairclust.results.fit import Fit
from pairclust.trial import Trial

DistributionKind = Literal["cumulative", "density"]


def _weights(fit: Fit) -> tuple[Sets, Floats]:
    """Return the sets of one comparison, and what each cluster counts for in its arm."""
    method = fit.method
    if not method.weighting:
        return fit.sets, fit.set_weights[fit.sets.pair] * fit.sets.share()
    sets = weighted_sets(fit.trial, method.estimand)
    if method.weighting in (*INVERSE_PROBABILITY, "mixed"):
        return sets, sets.inverse_weight()
    return sets, sets.pair_weights(method.harmonic)[sets.pair] * sets.share()


def _lines(
    fits: list[Fit],
    effects: list[Effect],
    figures: Callable[[Trial, Sets, Floats], tuple[Floats, Floats]],
    alpha: float,
    limits: tuple[float, float],
) -> list[ArmLine]:
    """Return the control's line, from the comparison that has the most sets, and each arm's."""
    both = []
    for fit in fits:
        sets, weights = _weights(fit)
        values, errors = figures(fit.trial, sets, weights)
        shares = weights / np.bincount(sets.treated, weights)[sets.treated.astype(np.intp)]
        half = critical(alpha, sets.units.df(shares), fit.result.use_t) * errors
        both.append(np.stack([values, *np.clip([values - half, values + half], *limits)], axis=1))
    control = both[max(range(len(fits)), key=lambda j: fits[j].result.n_pairs)][0]
    arms = [control, *(own[1] for own in both)]
    return [ArmLine(n, *own) for n, own in zip(arm_plots.arm_names(effects), arms, strict=True)]


def _intervals(alpha: float, effect: Effect) -> str:
    who = "Those with the outcome, not adjusted" if effect.counts_the_lost else "Not adjusted"
    return f"{who}; pointwise {100 * (1 - alpha):g}% intervals that allow for clusters"


def plot_distribution(
    fit: Fit, ax: Any, kind: DistributionKind, alpha: float, labels: DisplayLabels
) -> Any:
    """Plot the outcome's distribution in each arm, with the fit's weights and no adjustment."""
    check_option("kind", kind, DistributionKind)
    density = kind == "density"
    grid, bandwidth = arm_curves.grid_of(fit.trial, evenly=density)
    fits = fit.comparisons()
    effects = labels.effects([own.record for own in fits])

    def figures(trial: Trial, sets: Sets, weights: Floats) -> tuple[Floats, Floats]:
        return arm_curves.distributions(trial, sets, weights, grid, bandwidth if density else None)

    lines = _lines(fits, effects, figures, alpha, (0, np.inf if density else 1))
    intervals = _intervals(alpha, effects[0])
    return arm_plots.distributions(grid, lines, density, effects[0].outcome, intervals, ax)


def plot_rounds(fit: Fit, ax: Any, alpha: float, labels: DisplayLabels) -> Any:
    """Plot each arm's mean in each round, with the fit's weights and no adjustment."""
    fits = fit.comparisons()
    effects = labels.effects([own.record for own in fits])
    by_people = effects[0].estimand in ("SATE", "UATE", "person average")

    def figures(trial: Trial, sets: Sets, weights: Floats) -> tuple[Floats, Floats]:
        return arm_curves.round_means(trial, sets, weights, by_people)

    limits = {"risk": (0, 1), "rate": (0, np.inf)}.get(effects[0].quantity, (-np.inf, np.inf))
    lines = _lines(fits, effects, figures, alpha, limits)
    names = fit.trial.names
    rounds = (*names.before, *names.after)
    try:
        x = np.array(rounds, dtype=float)
    except ValueError:
        x = np.arange(len(rounds), dtype=float)
    ticks = [labels.declared(str(names.time), label) or label for label in rounds]
    return arm_plots.rounds(x, ticks, lines, effects[0], _intervals(alpha, effects[0]), ax)
