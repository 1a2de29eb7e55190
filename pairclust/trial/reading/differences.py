"""Whether the arms differ in what no treatment should change, such as who was recruited."""

import numpy as np
from scipy import special

from pairclust._typing import Array, Floats
from pairclust.exceptions import InferenceWarning, Note, listing, note, warn
from pairclust.trial.roster import Roster
from pairclust.trial.trial import Names

# The chance of a warning where the arms do not differ.
BY_CHANCE = 0.01


def pvalue_of_arms(roster: Roster, values: Floats) -> float:
    """Test that the arms' clusters have the same mean, by analysis of variance within sets."""
    columns = np.column_stack([values, roster.arms[:, None] == np.unique(roster.arms)[1:]])
    sums = np.column_stack([np.bincount(roster.pair, column) for column in columns.T])
    centred = columns - (sums / np.bincount(roster.pair)[:, None])[roster.pair]
    y, arms = centred[:, 0], centred[:, 1:]
    slopes, _, rank, _ = np.linalg.lstsq(arms, y, rcond=None)
    df = len(y) - roster.n_pairs - rank
    if not rank or df < 1 or y @ y < 1e-20:
        return 1.0
    unexplained = min(1.0, float(np.sum((y - arms @ slopes) ** 2) / (y @ y)))
    return float(special.betainc(df / 2, rank / 2, unexplained))


def check_recruitment(roster: Roster, people: Array, names: Names) -> None:
    """List by arm the drawn clusters that have nobody, and caution of unequal recruitment."""
    labels = [names.control, *([label for label, _ in names.arms] or [names.treated])]
    arms = {f"{names.treatment} = {label}": roster.arms == j for j, label in enumerate(labels)}
    if not people.all():
        empty = (np.asarray(roster.label)[own & (people == 0)] for own in arms.values())
        each = (
            f"{arm}: {listing(own, 20) or 'none'}" for arm, own in zip(arms, empty, strict=True)
        )
        note(f"Clusters that were randomized and have no rows. {'; '.join(each)}.")
    if min(pvalue_of_arms(roster, v) for v in (np.log1p(people), people == 0)) < BY_CHANCE / 2:
        sizes = (f"{people[own].mean():.1f} with {arm}" for arm, own in arms.items() if own.any())
        text = (
            "Caution: the arms recruited differently, by more than chance: the mean cluster has "
            f"{' and '.join(sizes)}. If people were recruited after the draw, the arms may differ "
            "in who joined. Compare them at baseline."
        )
        warn(Note(text, "caution"), InferenceWarning)
