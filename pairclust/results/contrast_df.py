"""The degrees of freedom of a contrast, from the weight that each cluster has in it.

See "Several effects" in docs/methods.md.
"""

import numpy as np
import pandas as pd

from pairclust._typing import Array, Floats, Ints
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.results.stacking import ScoredEffect
from pairclust.trial.same_clusters import SameClusters, set_keys


def _numbered(*keys: Array) -> Ints:
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def contrast_df(weights: Floats, members: list[ScoredEffect]) -> float | None:
    """Return the df of a sum of effects, or None if their methods give no loadings."""
    terms = [
        (weight * own, part, member.effect.key)
        for weight, member in zip(weights, members, strict=True)
        for own, part in member.terms
        if weight
    ]
    if any(part.loadings is None for _, part, _ in terms):
        return None
    same = SameClusters.of([part.scored for _, part, _ in terms])
    sets = set_keys(same.rosters)
    stratum, divided = np.zeros(same.n, dtype=int), np.ones(len(sets), dtype=bool)
    # A cluster's loadings cancel only where they are of the same rows, as the controls' are.
    of_rows: dict[object, Floats] = {}
    arms: dict[str, Ints] = {}
    for (weight, part, key), numbers in zip(terms, same.numbers, strict=True):
        roster, effect = part.roster, part.effect
        own = numbers[roster.places]
        rows = (key, effect.key, effect.outcome, effect.subgroup, effect.term, effect.quantity)
        of_rows.setdefault(rows, np.zeros(same.n))[own] += weight * np.asarray(part.loadings)
        treatment = effect.require_names().treatment
        arms.setdefault(treatment, np.zeros(same.n, dtype=int))[own] = roster.randomization.arm[
            roster.places
        ]
        labels = pd.Index(roster.pair_labels.astype(str), dtype=object)
        stratum[own] = sets.get_indexer(labels)[roster.pair]
        first, alone = part.scored.units_in_record()
        divided[stratum[own[~np.isin(roster.places, first[alone])]]] = False
    sizes = np.abs(np.column_stack(list(of_rows.values())))
    if not (used := sizes.sum(axis=1) > 1e-9 * np.abs(weights).max() / same.n).any():
        return None
    sizes, stratum = sizes[used], stratum[used]
    alone = divided[stratum]
    unit = _numbered(stratum, alone * np.arange(len(alone)))
    # Units that stand in different effects, as those of two subgroups may, have their own means.
    present = JackknifeUnits(unit, np.zeros(unit.max() + 1, dtype=int)).total(sizes)[unit] > 0
    cell = [alone * (1 + stratum), *(alone * own[used] for own in arms.values())]
    group = np.zeros(unit.max() + 1, dtype=int)
    group[unit] = _numbered(*cell, present)
    df = JackknifeUnits(unit, group).df(sizes.sum(axis=1))
    return df * min(part.df_share for _, part, _ in terms)
