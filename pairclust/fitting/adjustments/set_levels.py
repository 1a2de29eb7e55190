"""Tell where the covariates hold the sets' dummies, and what follows from that."""

from keyword import iskeyword

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.refits.levels import StrataLevels
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, Note, note, plural
from pairclust.trial import Trial

LEVELS = "the strata's levels"
# The share of an arm's weight that would have to move to other strata, for the arms to be alike.
_UNEQUAL = 0.2


def spans_the_sets(sets: Sets, means: Floats, within: Floats, floor: Floats) -> bool:
    """Tell whether some covariates span the sets' dummies.

    They do if measuring them from their sets' means takes away one dimension for each set but the
    first. `within` holds their cross-products about those means, and `means` their cluster means.
    """
    m, p = sets.m, len(within)
    if not 0 < m - 1 <= p:
        return False
    rank = np.count_nonzero(independent_columns(within, floor))
    if p - rank < m - 1:
        return False
    weight = sets.total(sets.weight)
    of_sets = sets.total(means * sets.weight[:, None]) / weight[:, None]
    of_sets -= weight @ of_sets / weight.sum()
    whole = within + of_sets.T * weight @ of_sets
    return bool(np.count_nonzero(independent_columns(whole, floor)) - rank == m - 1)


def note_needless_dummies(trial: Trial) -> None:
    """Say that the sets' dummies changed nothing, and which fit they would."""
    if trial.roster.n_pairs == 1:
        return
    text = (
        f"The dummies of the {plural(trial.roster.noun)} changed nothing: the fit allows for the "
        "design without them."
    )
    if trial.names.endpoint is None:
        text += " For the coefficient of a regression with those dummies, use method='regression'."
    note(text)


def levels_to_remove(trial: Trial, sets: Sets) -> StrataLevels | None:
    """Return the levels of a fit that has the sets' dummies, if any stratum has its own."""
    roster = trial.roster
    large = roster.stratified & (roster.least_of_an_arm >= 2)
    if (own := large & roster.in_whole_set).any() and roster.n_pairs > 1:
        return StrataLevels(sets, own)
    if large.any() and roster.n_pairs > 1:
        note(
            "The strata's levels are left in, since each large stratum lacks some of its clusters."
        )
    else:
        note_needless_dummies(trial)
    return None


def check_both_arms(sets: Sets, level: Ints, seen: Bools) -> None:
    """Refuse levels that would absorb the treatment, in the whole trial or without some unit."""
    cells = (2 * level + sets.treated)[:, None] == np.arange(2 * level.max() + 2)
    present = sets.units.replicate_totals(1.0 * cells * seen[:, None]) > 1e-9
    if not (present[:, 0::2] & present[:, 1::2]).any(axis=1).all():
        raise DesignError(
            "The strata's levels cannot be told from the treatment: too few of them have both arms "
            "among these rows. Leave the strata's dummies out of the formula."
        )


def dummies_of(column: str) -> str:
    """Write the term that has a dummy for each set."""
    plain = column.isidentifier() and not iskeyword(column)
    return f"C({column})" if plain else f"C(Q({column!r}))"


def unequal_draw(trial: Trial, sets: Sets) -> list[Note]:
    """Note where the arms draw very unequally on the strata. Only the sizes decide that."""
    roster = trial.roster
    if sets.strata is None or np.median(roster.least_of_an_arm) < 3:
        return []
    shares = np.where(sets.treated, 1, -1) * sets.share_of_arm()
    moved = (
        np.abs(np.bincount(np.where(roster.least_of_an_arm >= 2, 1 + roster.pair, 0), shares)).sum()
        / 2
    )
    if moved <= _UNEQUAL:
        return []
    term = ":".join(map(dummies_of, trial.names.set_columns or (trial.names.pairs,)))
    text = (
        f"The arms draw unequally on the strata: {moved:.0%} of one arm's weight would have to "
        "move to match the other's. The interval allows for that. With the term "
        f"{term} in the formula, the differences between strata are removed."
    )
    return [Note(text)]
