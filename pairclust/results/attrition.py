"""Who was lost, and whether the arms differ in that."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pairclust.estimators.ate import Estimate, weighted_effect
from pairclust.estimators.sets import Sets
from pairclust.exceptions import InferenceWarning, warn
from pairclust.fitting.imputation import warn_nobody_lost
from pairclust.fitting.inference import critical, tail
from pairclust.report.digits import percent
from pairclust.scales import DIFFERENCE
from pairclust.trial import Trial
from pairclust.trial.persons import why_rows_are_not_people

if TYPE_CHECKING:
    from pairclust.results.effect import RowResults


def _difference(trial: Trial) -> tuple[Estimate, float, float] | None:
    """Return the default estimate of the effect on being lost, its standard error and p-value."""
    ledger = trial.ledger
    if ledger is None or not ledger.lost.any():
        return None
    lost, weight = (ledger.lost, ledger.people) if ledger.weights is None else ledger.weights
    keep = (weight > 0) & (ledger.roster.by_arm(weight).min(axis=1) > 0)[ledger.roster.pair]
    roster = ledger.roster.take(keep)
    sets = Sets(roster.pair, roster.treated, weight[keep])
    shares = lost[keep] / weight[keep]
    df = sets.m - 1.0
    found = weighted_effect(sets, shares, 0.0, sets.pair_weights(), "design", DIFFERENCE, None, df)
    se = float(np.linalg.norm(found.scores))
    if se <= 1e-14:
        return found, 0.0, np.nan
    return found, se, float(tail(np.array(found.effect / se), found.df, True))


def attrition_notes(trial: Trial) -> list[str]:
    """Note where the arms' losses differ at the 5% level."""
    found = _difference(trial)
    if found is None or abs(found[0].effect) < 1e-12 or found[2] >= 0.05:
        return []
    pvalue = found[2]
    control, treated = trial.flow.share_lost
    test = f" (p = {pvalue:.2g})" if np.isfinite(pvalue) else ""
    return [
        f"The arms' losses differ: {percent(treated)} of the treated and "
        f"{percent(control)} of the controls have no outcome{test}. See attrition(), and "
        "on PairedClusterATE bounds() and tipping_point()."
    ]


def attrition(self: RowResults, alpha: float = 0.05) -> pd.DataFrame:
    """Count the people and clusters without an outcome, and test whether the arms differ.

    Everyone who has a row counts, also in the pairs that the fit dropped. With ``person=``, a
    person is lost who has no outcome in any row; without it, each row counts as a person.

    Parameters
    ----------
    alpha : float
        0.05 gives a 95% interval.

    Returns
    -------
    DataFrame
        For ``control`` and ``treated``: ``clusters``, ``clusters_lost``, ``people``,
        ``people_lost`` and their ``share``. The row ``difference`` has the default estimate of
        `PairedClusterATE` for being lost, which is weighted, with ``se``, ``lower``, ``upper`` and
        ``pvalue``. The other cells do not apply, and are empty.
    """
    trial = self.model.trial
    trial.require_ledger("attrition()")
    flow = trial.flow
    if why := why_rows_are_not_people(trial):
        warn(f"attrition() {why}.")
    counts = {
        "clusters": flow.allocated[0],
        "clusters_lost": flow.lost[0],
        "people": flow.allocated[1],
        "people_lost": flow.lost[1],
    }
    table = pd.DataFrame(counts | {"share": flow.share_lost}, ["control", "treated"])
    table = table.reindex([*table.index, "difference"]).astype(dict.fromkeys(counts, "Int64"))
    found = _difference(trial)
    test = [0.0, 0.0, 0.0, 0.0, np.nan]
    if found is None:
        warn_nobody_lost(trial)
    else:
        estimate, se, pvalue = found
        half = critical(alpha, estimate.df, True) * se
        test = [estimate.effect, se, estimate.effect - half, estimate.effect + half, pvalue]
        if not se:
            warn(
                "The arms' losses differ by the same amount in every pair, so there is no test.",
                InferenceWarning,
            )
    table.loc["difference", ["share", "se", "lower", "upper", "pvalue"]] = test
    return table
