"""Predict each cluster's mean from its covariates, without the treatment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators import glm
from pairclust.estimators.calibration import within_cluster_rank
from pairclust.exceptions import DesignError, Note, named, noting, plural, warn
from pairclust.fitting.calibration import check_range, check_separation, sorted_by_cluster
from pairclust.fitting.families import describe_family, read_family
from pairclust.fitting.learners import cross_fit
from pairclust.models.two_stage.summaries import fitted_values
from pairclust.trial import Trial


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
    notes: list[Note]


@np.errstate(all="ignore")
def regress(trial: Trial, statsmodels_family: Any, clan: bool) -> FirstStage:
    """Fit the covariates, with an intercept for each set. Only `clan` fits those of the cluster."""
    family = read_family(statsmodels_family)
    trial = trial.without_pair_dummies()
    roster = trial.roster
    offset = trial.outcome.offset if family is glm.LINEAR else 0.0
    clusters, _, _, magnitude = sorted_by_cluster(trial, offset)
    check_range(trial, clusters.y, family, describe_family(statsmodels_family))
    sizes = np.bincount(roster.pair, clusters.sizes).astype(int)
    data = glm.Grouped(clusters.y, clusters.x, clusters.weight, sizes)
    names = np.array([column.name for column in trial.covariates], dtype=object)
    keep = within_cluster_rank(data, magnitude)[1]
    of_cluster = keep & ~within_cluster_rank(clusters, magnitude)[0]
    fitted = keep if clan else keep & ~of_cluster
    data = glm.Grouped(data.y, data.x[fitted], data.weight, sizes)
    with noting() as notes:
        if not keep.all():
            warn(
                f"Dropped {named('covariate', names[~keep], 20)}: constant within "
                f"{plural(roster.noun)} or collinear."
            )
        try:
            fit = glm.fit_glm(data, family)
        except glm.NoConvergenceError:
            raise DesignError(
                f"The regression ({describe_family(statsmodels_family)}) did not converge. Use a "
                "log or logit link, fewer covariates, or the linear model."
            ) from None
        check_separation(trial, fit, data, names[fitted].tolist())
    expected = clusters.total(data.weight * fitted_values(data, family, fit)) / trial.size
    of_clusters = clusters.x[of_cluster][:, np.cumsum(clusters.sizes) - 1].T
    return FirstStage(expected, offset, names[keep].tolist(), of_clusters, notes)


def learn(trial: Trial, learner: Any) -> FirstStage:
    """Predict each set with a clone of the learner that has not seen it."""
    rows = trial.require_rows("A learner")
    with noting() as notes:
        predicted = cross_fit(trial, learner)
    totals = np.bincount(rows.cluster, predicted * (1 if rows.weight is None else rows.weight))
    names = [column.name for column in trial.covariates]
    return FirstStage(totals / trial.size, 0.0, names, np.empty((len(trial.roster), 0)), notes)
