"""Predict each cluster's mean from its covariates, without the treatment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pairclust._options import require
from pairclust._progress import with_progress
from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators import glm
from pairclust.estimators.calibration import within_cluster_rank
from pairclust.estimators.two_stage import fitted_values
from pairclust.exceptions import DesignError, named, note, noting, warn
from pairclust.fitting.calibration import arrange, check_range, check_separation
from pairclust.fitting.families import Unsaved, describe_family, read_family
from pairclust.trial import Trial

_SINGLE_FOLDS, _FOLDS = 20, 10


@tagged("FirstStage")
@dataclass(frozen=True)
class FirstStage:
    """Each cluster's expected mean, measured from `offset`.

    `of_clusters` holds, for each cluster, the covariates that are constant within it.
    """

    expected: Floats
    offset: float
    covariates: list[str]
    of_clusters: Floats
    notes: list[str]


@np.errstate(all="ignore")
def regress(trial: Trial, statsmodels_family: Any) -> FirstStage:
    """Fit the covariates, with an intercept for each set."""
    family, roster = read_family(statsmodels_family), trial.roster
    offset = trial.outcome.offset if family is glm.LINEAR else 0.0
    clusters, _, _, magnitude = arrange(trial, offset)
    check_range(trial, clusters.y, family, describe_family(statsmodels_family))
    sizes = np.bincount(roster.pair, clusters.sizes).astype(int)
    data = glm.Grouped(clusters.y, clusters.x, clusters.weight, sizes)
    names = np.array([column.name for column in trial.covariates], dtype=object)
    keep = within_cluster_rank(data, magnitude)[1]
    of_cluster = keep & ~within_cluster_rank(clusters, magnitude)[0]
    data = glm.Grouped(data.y, data.x[keep], data.weight, sizes)
    with noting() as notes:
        if not keep.all():
            warn(
                f"Dropped {named('covariate', names[~keep], 20)}: constant within pairs or "
                "collinear."
            )
        try:
            fit = glm.fit_glm(data, family)
        except glm.NoConvergenceError:
            raise DesignError(
                f"The regression ({describe_family(statsmodels_family)}) did not converge. Use a "
                "log or logit link, fewer covariates, or the linear model."
            ) from None
        check_separation(trial, fit, data, names[keep].tolist())
    expected = clusters.total(data.weight * fitted_values(data, family, fit)) / trial.size
    of_clusters = clusters.x[of_cluster][:, np.cumsum(clusters.sizes) - 1].T
    return FirstStage(expected, offset, names[keep].tolist(), of_clusters, notes)


def check_learner(learner: Any) -> None:
    """Refuse anything but a scikit-learn estimator."""
    if isinstance(learner, Unsaved):
        raise learner.needed("learner")
    require("sklearn", "learn")
    if isinstance(learner, type) or not all(hasattr(learner, n) for n in ("fit", "get_params")):
        raise TypeError(
            "learner must be a scikit-learn estimator, such as RandomForestRegressor(); got "
            f"{learner!r}."
        )


def learn(trial: Trial, learner: Any) -> FirstStage:
    """Predict each set with a clone of the learner that has not seen it."""
    base, validation = (require(f"sklearn.{n}", "learn") for n in ("base", "utils.validation"))
    rows, roster = trial.require_rows("A learner"), trial.roster
    classifier = base.is_classifier(learner)
    if not trial.covariates:
        raise DesignError("A learner needs covariates: add them to the formula.")
    if classifier and not (trial.outcome.binary and hasattr(learner, "predict_proba")):
        raise DesignError(
            "A classifier needs predict_proba and an outcome of 0 and 1. Use a regressor."
        )
    weighs = validation.has_fit_parameter(learner, "sample_weight")
    x, y = rows.matrix(trial.covariates).T, rows.outcome
    n_folds = roster.n_pairs if roster.n_pairs <= _SINGLE_FOLDS else _FOLDS
    fold, predicted = (roster.pair % n_folds)[rows.cluster], np.empty(len(rows))
    for k in with_progress(range(n_folds), "Learning"):
        train, held = np.flatnonzero(fold != k), fold == k
        options = (
            {"sample_weight": rows.weight[train]} if weighs and rows.weight is not None else {}
        )
        if not weighs and rows.count is not None:
            train = np.repeat(train, rows.count[train].astype(int))
        if not np.ptp(y[train]):
            predicted[held] = y[train[0]]
            continue
        fitted = base.clone(learner).fit(x[train], y[train], **options)
        predicted[held] = (
            fitted.predict_proba(x[held])[:, 1] if classifier else np.ravel(fitted.predict(x[held]))
        )
    if not np.isfinite(predicted).all():
        raise DesignError("The learner predicts values that are missing or infinite.")
    with noting() as notes:
        if not weighs and (trial.names.weights or trial.names.exposure):
            note(
                "The learner takes no sample_weight, so it is fitted unweighted; the means are "
                "weighted."
            )
    totals = np.bincount(rows.cluster, predicted * (1 if rows.weight is None else rows.weight))
    names = [column.name for column in trial.covariates]
    return FirstStage(totals / trial.size, 0.0, names, np.empty((len(roster), 0)), notes)
