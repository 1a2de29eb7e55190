"""Who was lost, and whether the arms differ in that."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pairclust._typing import Floats
from pairclust.estimators.ate import Estimate
from pairclust.exceptions import InferenceWarning, Note, warn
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


def _cluster_weights(trial: Trial, ledger: Ledger, estimand: str, people: Floats) -> Floats:
    """Weight every cluster that has rows as the fit would, or by its people if that is unknown."""
    if estimand == "cluster":
        return 1.0 * (people > 0)
    if estimand not in ("CATE", "PATE"):
        return people
    population = np.full(len(people), np.nan)
    if ledger.later_rows is not None:
        rows = ledger.later_rows.rows.selected()
        population[rows.cluster] = rows.population
    population[ledger.analysed] = trial.population
    return people if np.isnan(population).any() else population * (people > 0)


def _crude_method(own: Method) -> Method:
    """Return the fit's estimator without its adjustment."""
    options = {
        "method": "aipw" if own.weighting == "mixed" else own.weighting,
        "estimand": own.estimand,
        "cov_type": own.options.get("cov_type"),
    }
    if not own.weighting:
        # Without covariates, the other models average the pairs' differences.
        estimand = "cluster" if own.estimand in OVER_CLUSTERS else "UATE"
        options = {"method": "arithmetic", "estimand": estimand}
    return design_based_method(Setup(population=True), options)


def _difference(trial: Trial, own: Method) -> tuple[Estimate, float, float] | None:
    """Return the fit's estimate of the effect on being lost, its standard error and p-value."""
    ledger = trial.ledger
    if ledger is None or not ledger.lost.any():
        return None
    lost, people = (ledger.lost, ledger.people) if ledger.weights is None else ledger.weights
    method = _crude_method(own)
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


def attrition_notes(trial: Trial, method: Method) -> list[Note]:
    """Note where the arms' losses differ at the 5% level."""
    found = _difference(trial, method)
    if found is None or abs(found[0].effect) < 1e-12 or found[2] >= 0.05:
        return []
    pvalue = found[2]
    control, treated = trial.flow.share_lost
    test = f" (p = {pvalue:.2g})" if np.isfinite(pvalue) else ""
    remedy = (
        "See attrition(), and on PairedClusterATE missing='weight', bounds() and tipping_point()."
    )
    if trial.has_lost:
        remedy = "tipping_point() and bounds() say how wrong the weights would have to be."
    text = (
        f"The arms' losses differ: {percent(treated)} of the treated and "
        f"{percent(control)} of the controls have no outcome{test}. {remedy}"
    )
    return [Note(text, "caution")]


def attrition_table(trial: Trial, method: Method, alpha: float) -> pd.DataFrame:
    """Count the people and clusters without an outcome, and test whether the arms differ."""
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
    found = _difference(trial, method)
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
