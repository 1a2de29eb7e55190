"""From an estimate and its standard error to a test and an interval."""

from typing import Any

import numpy as np
from scipy import special

from pairclust._nouns import say
from pairclust._options import check_alpha
from pairclust._typing import Floats
from pairclust.estimators.intervals import critical_value
from pairclust.exceptions import InferenceWarning, Note, counted, warn
from pairclust.scales import Scale
from pairclust.trial.roster import Roster


def tail(t: Floats, df: Floats | float, use_t: bool) -> Floats:
    """Return two-sided p-values."""
    return 2 * (special.stdtr(df, -np.abs(t)) if use_t else special.ndtr(-np.abs(t)))


def critical(alpha: float, df: Floats | float, use_t: bool) -> Any:
    """Return the two-sided critical value."""
    return critical_value(check_alpha(alpha), df if use_t else np.inf, two_sided=True)


def studentize(effect: Floats, se: Floats) -> Floats:
    """Divide by the standard error. With none, there is no test: NaN, of which the fit warned."""
    return effect / np.where(se > 0, se, np.nan)


def limits_of(effect: Any, se: Any, threshold: Any) -> Floats:
    """Return the lower and upper limits, along the last axis. With no error they are NaN."""
    half = threshold * np.where(se > 0, se, np.nan)
    return np.stack([effect - half, effect + half], axis=-1)


def no_spread(what: str) -> Note:
    """Warn that a standard error is zero, and return the note."""
    return warn(
        f"{what}, so the standard error is 0, and the interval, the test statistic and the "
        "p-value are undefined (NaN). Check the outcome; a randomization test still applies.",
        InferenceWarning,
    )


def log_label(scales: list[Scale], template: str = "{}") -> str | None:
    """Return the words by which a table says that it shows logs; None if it shows none."""
    ratios = [scale.name for scale in dict.fromkeys(scales) if scale.is_ratio]
    if not ratios:
        return None
    return template.format("ratios as logs" if len(set(scales)) > 1 else f"log {ratios[0]}")


def few_large_sets(roster: Roster) -> list[str]:
    """Say where matched sets are so few and so large that they leave few degrees of freedom."""
    m = roster.n_pairs
    n = len(roster)
    held = roster.randomization.held
    # The sets of a factorial trial need a cluster for each combination.
    combinations = 1 if held is None else len(np.unique(held[roster.places]))
    if roster.stratified or m > 10 or n < 4 * m * combinations:
        return []
    return [
        f"The {n} {say('clusters')} lie in only {m} matched sets, so the variance has at most "
        f"{counted(m - 1, 'degree')} of freedom and the interval is wide."
    ]
