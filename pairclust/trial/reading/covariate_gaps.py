"""Gaps in covariates: the indicators that mark them, and whether they differ between the arms."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.columns.covariates import Variable
from pairclust.exceptions import DesignError, warn
from pairclust.trial.reading.differences import BY_CHANCE, pvalue_of_arms
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Rows, ratio

# The term that all the indicators belong to.
INDICATORS = "indicators of missing values"


def indicator_name(covariate: str) -> str:
    """Name the column that marks a covariate's gaps."""
    return f"{covariate} missing"


def is_indicator(name: str, covariates: Collection[str]) -> bool:
    """Tell whether a column marks the gaps of one of some covariates."""
    return any(name == indicator_name(covariate) for covariate in covariates)


def filled(variable: Variable, gaps: Bools, people: Floats | None) -> Variable:
    """Put the mean, or the first category, in some of a covariate's gaps."""
    known = ~variable.missing
    values = variable.values.copy()
    if not known.any():
        raise DesignError(f"The covariate {variable.name!r} is missing in every usable row.")
    if variable.levels is None:
        values[gaps] = np.average(values[known], 0, None if people is None else people[known])
    else:
        values[gaps] = 0
    return replace(variable, values=values)


def shares_missing(rows: Rows, n_clusters: int) -> dict[str, Floats]:
    """Return, for each covariate that has gaps, their share in each cluster that has rows."""
    gaps = {name: variable.missing for name, variable in rows.variables.items()}
    return {
        name: ratio(rows.take(own).observations(n_clusters), rows.observations(n_clusters))
        for name, own in gaps.items()
        if own.any()
    }


def check_gaps(roster: Roster, shares: dict[str, Floats]) -> None:
    """Refuse a covariate that an arm lacks, and warn where the arms differ in its gaps.

    No rule for gaps is right where they arose after treatment.
    """
    patterns = {own.tobytes(): name for name, own in reversed(shares.items())}
    for name in reversed(patterns.values()):
        seen = ~np.isnan(shares[name])
        clusters, own = roster.take(seen), shares[name][seen]
        by_arm = [own[clusters.arms == arm].mean() for arm in np.unique(clusters.arms)]
        if min(by_arm) < max(by_arm) == 1:
            raise DesignError(
                f"The covariate {name!r} is missing in every usable row of an arm, and so cannot "
                "make the arms alike. Leave it out."
            )
        if pvalue_of_arms(clusters, own) < BY_CHANCE / len(patterns):
            warn(
                f"The gaps in {name!r} differ between the arms by more than chance: they are "
                f"{min(by_arm):.0%} of the average cluster in one arm, and {max(by_arm):.0%} in "
                "another. If they arose after treatment, adjusting for it can bias the effect, "
                "whether their rows stay or go. Leave it out, unless it was recorded before."
            )
