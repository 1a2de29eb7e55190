"""Draw the arms afresh, for a rehearsal of the analysis."""

import hashlib
from typing import Any

import pandas as pd

from pairclust.columns.labels import arm_key, as_text
from pairclust.trial.reading.assigned import AssignedRows


def clusters_of(placed: AssignedRows) -> pd.DataFrame:
    """List each cluster's pair, label and arm as text, which frames of any dtypes share."""
    roster = placed.roster
    columns: dict[str, Any] = {
        "pair": roster.pair_labels[roster.pair],
        "cluster": [""] * len(roster) if roster.label is None else roster.label,
        "arm": [arm_key(placed.labels[arm]) for arm in roster.arms],
    }
    return pd.DataFrame({name: list(map(as_text, values)) for name, values in columns.items()})


def redrawn(clusters: pd.DataFrame, seed: int) -> pd.Series:
    """Give each cluster one of the arms of its set, by the seed and the labels alone.

    The clusters of a set are ordered by a hash, and take its arms in their sorted order.
    """
    table = clusters.drop_duplicates(["pair", "cluster"])
    keys = zip(table["pair"], table["cluster"], strict=True)
    lots = [hashlib.sha256(repr((seed, *key)).encode()).hexdigest() for key in keys]
    drawn = table.assign(lot=lots).sort_values(["pair", "lot"])
    arms = table.sort_values(["pair", "arm"])["arm"].to_numpy()
    return pd.Series(arms, pd.MultiIndex.from_frame(drawn[["pair", "cluster"]]))
