"""Predict each row's outcome with a scikit-learn estimator that has not seen its set."""

import inspect
import re
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust._progress import with_progress
from pairclust._typing import Floats, Ints
from pairclust.columns.covariates import Variable
from pairclust.exceptions import DesignError, note
from pairclust.fitting.families import Unsaved
from pairclust.trial import Trial
from pairclust.trial.rows import Rows

_SINGLE_FOLDS, _FOLDS = 20, 10
PREDICTION = "the learner's prediction"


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


def learner_name(learner: Any) -> str:
    """Name a learner, also one that was loaded from a file; empty if there is none."""
    if learner is None:
        return ""
    return learner.name if isinstance(learner, Unsaved) else type(learner).__name__


def seeded(learner: Any, seed: int) -> Any:
    """Return a clone in which every part that draws at random, and has no seed, has this one."""
    clone = require("sklearn.base", "learn").clone(learner)
    for name, value in clone.get_params(deep=True).items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            clone.set_params(**{name: seed % 2**31})
        elif hasattr(value, "get_n_splits") and getattr(value, "random_state", seed) is None:
            value.random_state = seed % 2**31
    return clone


def _inner(learner: Any) -> list[Any]:
    """Return the estimators that a search or an ensemble passes its weights to."""
    named = getattr(learner, "estimators", None)
    if isinstance(named, list):
        return [own for _, own in named if not isinstance(own, str)]
    found = [getattr(learner, name, None) for name in ("estimator", "regressor")]
    return [own for own in found if hasattr(own, "fit")]


def _weight_keyword(learner: Any) -> str | None:
    """Return the argument of ``fit`` by which weights reach the estimators, if there is one."""
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        keyword = _weight_keyword(last)
        return keyword and f"{name}__{keyword}"
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" in parameters and not hasattr(learner, "estimators"):
        return "sample_weight"
    inner = set(map(_weight_keyword, _inner(learner)))
    if hasattr(learner, "estimators"):
        return "sample_weight" if inner == {"sample_weight"} else None
    passes_on = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return inner.pop() if passes_on and inner else None


def _column_names(names: list[str], learner: Any) -> list[str]:
    """Name the columns for a learner. XGBoost and LightGBM refuse brackets, among other marks."""
    settings = list(learner.get_params(deep=True).values())
    classes = [cls for part in (learner, *settings) for cls in type(part).__mro__]
    if not any(cls.__module__.partition(".")[0] in ("xgboost", "lightgbm") for cls in classes):
        return names
    # A step that picks a column by its name must find it.
    picked = repr([value for value in settings if isinstance(value, list | tuple | str)])
    return [
        name if name.isidentifier() or repr(name) in picked else re.sub(r"\W", "_", f"{name}_{j}")
        for j, name in enumerate(names)
    ]


def _copies_and_weights(rows: Rows, learner: Any) -> tuple[Ints, Floats | None]:
    """Return how often each row is repeated, and its sampling weight, if that is used.

    A row that stands for several people is repeated, since a learner may count rows, as a tree
    does for the size of its leaves.
    """
    copies = np.ones(len(rows), dtype=int)
    if rows.count is not None and rows.variance is None:
        copies = rows.count.astype(int)
    weight = None if rows.weight is None else rows.weight / copies
    if weight is None or np.ptp(weight) <= 1e-12 * weight.max():
        return copies, None
    if _weight_keyword(learner):
        return copies, weight
    note("The learner takes no sample_weight, so it is fitted unweighted; the means are weighted.")
    return copies, None


def cross_fit(trial: Trial, learner: Any) -> Floats:
    """Predict the rows of each set with a clone of the learner that was fitted to the others.

    Any weights are scaled to a mean of 1 in each fit.
    """
    check_learner(learner)
    base = require("sklearn.base", "learn")
    rows = trial.require_rows("A learner")
    roster = trial.roster
    classifier = base.is_classifier(learner)
    if not trial.covariates:
        raise DesignError("A learner needs covariates: add them to the formula.")
    if classifier and not (trial.outcome.binary and hasattr(learner, "predict_proba")):
        raise DesignError(
            "A classifier needs predict_proba and an outcome of 0 and 1. Use a regressor."
        )
    names = _column_names([column.name for column in trial.covariates], learner)
    x = pd.DataFrame(rows.matrix(trial.covariates).T, columns=names)
    copies, weight = _copies_and_weights(rows, learner)

    units, unit = np.unique(roster.units.of_cluster, return_inverse=True)
    n_folds = len(units) if len(units) <= _SINGLE_FOLDS else _FOLDS
    fold = (unit % n_folds)[rows.cluster]
    predicted = np.empty(len(rows))
    for k in with_progress(range(n_folds), "Learning"):
        held = fold == k
        train = np.repeat(np.arange(len(rows)), copies * (~held & ~np.isnan(rows.outcome)))
        y = rows.outcome[train]
        if not np.ptp(y):
            predicted[held] = y[0]
            continue
        options = {}
        if weight is not None:
            options[str(_weight_keyword(learner))] = weight[train] / weight[train].mean()
        fitted = base.clone(learner).fit(x.iloc[train], y, **options)
        if classifier:
            predicted[held] = fitted.predict_proba(x[held])[:, 1]
        else:
            predicted[held] = np.ravel(fitted.predict(x[held]))
    if not np.isfinite(predicted).all():
        raise DesignError("The learner predicts values that are missing or infinite.")
    return predicted


def with_prediction(trial: Trial, learner: Any) -> Trial:
    """Add a learner's prediction to the covariates, unless there is none or it is there."""
    if learner is None or any(column.name == PREDICTION for column in trial.covariates):
        return trial
    return trial.with_covariates([Variable(PREDICTION, cross_fit(trial, learner))]).with_means()
