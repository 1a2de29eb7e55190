"""The table of a fit's pair effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pairclust.exceptions import InferenceWarning, named, warn
from pairclust.fitting.inference import log_label
from pairclust.fitting.pair_effects import FOR_ERRORS, pair_index
from pairclust.results.fit import Fit


def pair_table(fit: Fit) -> pd.DataFrame:
    """Tabulate the contrast within each pair."""
    fit.method.require("pair_effects", "pair_effects")
    trial = fit.trial
    *others, own = fit.pair_contrasts()
    control, treated = np.rint(trial.roster.by_arm(trial.count)).astype(int).T
    columns = {"n_control": control, "n_treated": treated} | own.columns()
    columns["weight"] = fit.set_weights
    for other in others:
        columns |= other.columns(f"{other.kind}_")
    if trial.take_up is not None:
        columns["take_up_effect"] = np.where(
            trial.roster.complete, own.sets.difference(trial.take_up.centred), np.nan
        )
    table = pd.DataFrame(columns, index=pair_index(trial))
    table.columns.name = log_label([fit.method.scale], "effect: {}")
    gaps = table.isna().any(axis=1)
    if gaps.any():
        warn(
            f"pair_effects holds NaN for {named('pair', table.index[gaps])}: a cluster with one "
            "row, or without an sd, has no standard error, and one with no outcome has no mean; a "
            "mean of zero has no log. The overall effect does not need them. For the errors, "
            f"{FOR_ERRORS}",
            InferenceWarning,
        )
    return table
