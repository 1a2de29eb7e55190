"""Log ratios within pairs."""

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.estimators.sets import Sets
from pairclust.scales import ODDS_RATIO, RATIO, Scale


def of_counts(
    means: Floats, sizes: Floats, scale: Scale, rate: bool
) -> tuple[Floats, Floats, Bools]:
    """Return each arm's log risk, odds or rate, the usual variance of each pair, and its zeros.

    The arguments have shape (2, pairs). A pair with an empty cell gets 0.5 in each, as in metafor.

    See "Average effect" in docs/methods.md.
    """
    events = means * sizes
    others = sizes - events
    zero = ((events < 1e-9) | ((others < 1e-9) & (not rate))).any(axis=0)
    events, others = events + zero / 2, others + zero / 2
    if rate:
        logs = np.log(events / sizes)
        variances = 1 / events
    elif scale == RATIO:
        logs = np.log(events / (events + others))
        variances = 1 / events - 1 / (events + others)
    else:
        logs = np.log(events / others)
        variances = 1 / events + 1 / others
    return logs, variances.sum(axis=0), zero


def flipped_values(
    sets: Sets, centred: Floats, offset: float, scale: Scale, arms: Floats | None = None
) -> Floats:
    """Return two columns of cluster values, whose set differences are A_k and B_k of A_k - t B_k.

    For a difference t those are T_k - C_k and 1. For a ratio t they are T_k and C_k, and for an
    odds ratio T_k (1 - C_k) and C_k (1 - T_k). With no effect, all three give T_k - C_k. Where
    whole `arms` are compared, the product T_k C_k is that of their two levels.

    See "Randomization test" in docs/methods.md.
    """
    if not scale.is_ratio:
        return np.column_stack([centred, sets.treated])
    means = centred + offset
    if scale == ODDS_RATIO and arms is not None:
        means = means - arms.prod()
    elif scale == ODDS_RATIO:
        means = means - np.prod(sets.arm_means(means), axis=0)[sets.pair]
    return np.column_stack([means * sets.treated, -means * ~sets.treated])
