"""Who was lost, and whether the arms differ in that."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pairclust._typing import Floats
from pairclust.estimators.ate import Estimate
from pairclust.exceptions import InferenceWarning, warn
from pairclust.fitting.design_method import design_based_method
from pairclust.fitting.imputation import warn_nobody_lost
from pairclust.fitting.inference import critical, tail
from pairclust.fitting.variances import crude_effect
from pairclust.methods import Method, Setup
from pairclust.report.digits import percent
from pairclust.report.text.words import OVER_CLUSTERS
from pairclust.trial import Trial
from pairclust.trial.ledger import Ledger
from pairclust.trial.persons import why_rows_are_not_people

if TYPE_CHECKING:
    from pairclust.results.effect import RowResults
    from pairclust.results.one_fit import FitResults


def _cluster_weights(trial: Trial, ledger: Ledger, estimand: str, people: Floats) -> Floats:
    """Weight every cluster that has rows as the fit would, or by its people if that is unknown."""
    if estimand == "cluster":
        return 1.0 * (people > 0)
    if estimand not in ("CATE", "PATE"):
        return people
    population = np.full(len(people), np.nan)
    if ledger.follow_up is not None:
        rows = ledger.follow_up.rows.selected()
        population[rows.cluster] = rows.population
    population[ledger.analysed] = trial.population
    return people if np.isnan(population).any() else population * (people > 0)


def _crude_method(result: RowResults | FitResults) -> Method:
    """Return the fit's estimator without its adjustment."""
    own = result._method
    options = {
        "method": own.weighting,
        "estimand": own.estimand,
        "cov_type": own.options.get("cov_type"),
    }
    if not own.weighting:
        # Without covariates, the other models average the pairs' differences.
        estimand = "cluster" if own.estimand in OVER_CLUSTERS else "UATE"
        options = {"method": "arithmetic", "estimand": estimand}
    return design_based_method(Setup(population=True), options)


def _difference(result: RowResults | FitResults) -> tuple[Estimate, float, float] | None:
    """Return the fit's estimate of the effect on being lost, its standard error and p-value."""
    trial = result.model.trial
    ledger = trial.ledger
    if ledger is None or not ledger.lost.any():
        return None
    lost, people = (ledger.lost, ledger.people) if ledger.weights is None else ledger.weights
    method = _crude_method(result)
    keep = people > 0
    if trial.incomplete != "keep":
        keep &= (ledger.roster.by_arm(people).min(axis=1) > 0)[ledger.roster.pair]
    roster = ledger.roster.take(keep)
    sets = roster.weighted(_cluster_weights(trial, ledger, method.estimand, people)[keep])
    found = crude_effect(method, sets, lost[keep] / people[keep])
    se = float(np.linalg.norm(found.scores))
    if found.is_exact(1e-14) or se <= 1e-14:
        return found, 0.0, np.nan
    return found, se, float(tail(np.array(found.effect / se), found.df, True))


def attrition_notes(result: RowResults | FitResults) -> list[str]:
    """Note where the arms' losses differ at the 5% level."""
    found = _difference(result)
    if found is None or abs(found[0].effect) < 1e-12 or found[2] >= 0.05:
        return []
    pvalue = found[2]
    control, treated = result.model.trial.flow.share_lost
    test = f" (p = {pvalue:.2g})" if np.isfinite(pvalue) else ""
    remedy = (
        "See attrition(), and on PairedClusterATE missing='weight', bounds() and tipping_point()."
    )
    if result.model.trial.has_lost:
        remedy = "tipping_point() and bounds() say how wrong the weights would have to be."
    return [
        f"The arms' losses differ: {percent(treated)} of the treated and "
        f"{percent(control)} of the controls have no outcome{test}. {remedy}"
    ]


def attrition(self: RowResults | FitResults, alpha: float = 0.05) -> pd.DataFrame:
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
        ``people_lost`` and their ``share``. The row ``difference`` has the effect on being lost, by
        the fit's own estimator and estimand without covariates, with ``se``, ``lower``, ``upper``
        and ``pvalue``. The other cells do not apply, and are empty.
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
    found = _difference(self)
    test = [0.0, 0.0, 0.0, 0.0, np.nan]
    if found is None:
        warn_nobody_lost(trial)
    else:
        estimate, se, pvalue = found
        half = critical(alpha, estimate.df, True) * se
        test = [estimate.effect, se, estimate.effect - half, estimate.effect + half, pvalue]
        if not se:
            warn(
                "The arms' losses differ by the same amount throughout, so there is no test.",
                InferenceWarning,
            )
    table.loc["difference", ["share", "se", "lower", "upper", "pvalue"]] = test
    return table
