"""The models that users ran before, fitted to the rows of a trial for ``compare()``."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pairclust.estimators import glm
from pairclust.estimators.calibration import within_cluster_rank
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.pair_dummies import clustered_errors
from pairclust.exceptions import DesignError, InferenceWarning, plural, warn
from pairclust.fitting.calibration import sorted_by_cluster
from pairclust.fitting.inference import critical, studentize, tail
from pairclust.scales import DIFFERENCE, ODDS_RATIO, RATIO, Scale
from pairclust.trial import Trial
from pairclust.trial.rounds import baseline_of, with_baseline

_FAMILIES = {DIFFERENCE: glm.LINEAR, RATIO: glm.POISSON, ODDS_RATIO: glm.LOGISTIC}
_NAMES = {DIFFERENCE: "least squares", RATIO: "Poisson", ODDS_RATIO: "logistic"}


def mixed_row(trial: Trial, alpha: float) -> dict[str, Any]:
    """Fit MixedLM with a random intercept for each cluster, by REML."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    rows = trial.require_rows("compare(mixedlm=True)")
    if rows.variance is not None or trial.names.exposure is not None:
        raise DesignError("compare(mixedlm=True) needs individual rows, not a table or rates.")
    rows = rows.with_outcome()
    if rows.count is not None:
        rows = rows.take(np.repeat(np.arange(len(rows)), rows.count.astype(int)))
    x = np.vstack([trial.roster.treated[rows.cluster], rows.matrix(trial.covariates)])
    centred = x - x.mean(axis=1, keepdims=True)
    floor = len(rows) * (1e-12 * np.abs(x).max(axis=1)) ** 2
    exog = np.column_stack(
        [np.ones(len(rows)), x[independent_columns(centred @ centred.T, floor)].T]
    )
    failure, best, highest = "did not converge", None, -np.inf
    # The default optimizers can stall short of the maximum, and even call that convergence.
    for method in (None, "powell"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fit = MixedLM(rows.outcome, exog, rows.cluster).fit(method=method)
                found = [fit.params[1], fit.bse[1], *fit.conf_int(alpha)[1], fit.pvalues[1]]
                usable = fit.converged and np.isfinite([*found, fit.llf]).all()
        except (np.linalg.LinAlgError, ValueError, ArithmeticError) as error:
            failure = f"did not converge ({error})"
            continue
        if usable and fit.llf > highest + 1e-6:
            best = found
            highest = fit.llf
    if best is not None:
        ignored = [] if trial.names.design == "no strata" else [plural(trial.roster.noun)]
        if trial.names.weights:
            ignored.append("weights")
        row = dict(zip(("estimate", "se", "lower", "upper", "pvalue"), best, strict=True))
        ignores = f"; ignores {' and '.join(ignored)}" if ignored else ""
        return row | {"note": f"linear, random cluster intercept{ignores}"}
    warn(f"MixedLM {failure}, so its row of compare() is NaN.", InferenceWarning)
    return {"note": failure}


def _as_regressed(trial: Trial, baseline: str | None) -> Trial:
    """Return the trial with all its covariates on one side, and its outcome as it is compared."""
    rows = trial.require_rows("compare(regression=True)")
    if rows.variance is not None:
        raise DesignError("compare(regression=True) needs individual rows, not a table of means.")
    rows = rows.with_outcome()
    if baseline == "change":
        rows = replace(rows, outcome=rows.outcome - baseline_of(trial).mean[rows.cluster])
    columns = trial.covariates + trial.columns.get("cluster_covariates", ())
    trial = replace(trial, rows=rows, columns={"covariates": columns}, means={})
    return with_baseline(trial, baseline, "covariates", own=True)


def regression_rows(
    trial: Trial, scale: Scale, baseline: str | None, alpha: float
) -> dict[str, dict[str, Any]]:
    """Regress on the treatment, the covariates and pair dummies, with two kinds of errors."""
    trial = _as_regressed(trial, baseline)
    family = _FAMILIES[scale]
    roster = trial.roster
    clusters, _, _, magnitude = sorted_by_cluster(trial, 0.0)
    cluster = clusters.spread(np.arange(len(roster)))
    sizes = np.bincount(roster.pair, clusters.sizes).astype(int)
    x = np.vstack([roster.treated[cluster], clusters.x])
    data = glm.Grouped(clusters.y, x, clusters.weight, sizes)
    data = replace(data, x=x[within_cluster_rank(data, np.append(1, magnitude))[1]])
    names = ["regression, errors by cluster", "regression, errors by pair"]
    groupings = [cluster, roster.pair[cluster]]
    if roster.stratified:
        # Strata are too few to cluster by.
        names, groupings = names[:1], groupings[:1]
    try:
        with np.errstate(all="ignore"):
            fit = glm.fit_glm(data, family)
        if fit.separating[0] or not family.low <= data.y.min() <= data.y.max() <= family.high:
            raise glm.NoConvergenceError
        errors = clustered_errors(data, family, fit, groupings, trial.nobs)
    except (glm.NoConvergenceError, np.linalg.LinAlgError, ZeroDivisionError):
        warn(
            "The regression has no finite fit, so its rows of compare() are NaN.", InferenceWarning
        )
        return {name: {"note": "has no finite fit"} for name in names}

    by_pair = "valid only with many pairs; gives the pairs harmonic weights"
    # With one row for each cluster, the correction for the dummies undoes the bias.
    by_cluster = "rejects a true null too often"
    if roster.stratified:
        by_cluster = "rejects a true null too often where clusters are few or unequal"
    elif trial.nobs == len(roster):
        by_cluster = by_pair
    dummies = "" if trial.names.design == "no strata" else f" with {roster.noun} dummies"
    rows = {}
    estimate = fit.slopes[0]
    for name, se, verdict in zip(names, errors, (by_cluster, by_pair), strict=False):
        half = critical(alpha, np.inf, False) * se
        rows[name] = {
            "estimate": estimate,
            "se": se,
            "lower": estimate - half,
            "upper": estimate + half,
            "pvalue": float(tail(studentize(estimate, se), np.inf, False)),
            "note": f"{_NAMES[scale]}{dummies}; {verdict}",
        }
    return rows
