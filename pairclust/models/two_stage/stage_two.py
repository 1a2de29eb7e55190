"""Compare the clusters' summaries within their sets, beside any covariates of the cluster.

See "Two-stage model" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.ate import design_scores
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.refits.row_slopes import about_set_means
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError
from pairclust.fitting.adjustments.downdating import slopes_of_clusters


@dataclass(frozen=True)
class SecondStage:
    """The scores of the effect, and the clusters' summaries less what the covariates explain."""

    scores: Floats
    adjusted: Floats


def _least_squares(x: Floats, y: Floats, n_absorbed: int) -> tuple[Floats, float]:
    """Return the coefficients, and the usual variance of the first."""
    scale = np.linalg.norm(x, axis=0)
    if not independent_columns((x / scale).T @ (x / scale)).all():
        raise DesignError(
            "The covariates of the cluster reproduce the treatment within the sets, so no effect "
            "can be told from theirs. Leave some of them out of the formula."
        )
    loadings = np.linalg.pinv(x / scale) / scale[:, None]
    coefficients = loadings @ y
    spread = np.sum((y - x @ coefficients) ** 2) / (len(y) - n_absorbed - x.shape[1])
    return coefficients, float(spread * loadings[0] @ loadings[0])


def second_stage(sets: Sets, values: Floats, covariates: Floats, stratified: bool) -> SecondStage:
    """Regress the summaries on the treatment, the covariates and the sets.

    The scores are those of the adjusted summaries, rescaled to the usual error of that regression.
    A joint result then has their correlations.
    """
    covariates = covariates - covariates.mean(axis=0)
    columns = np.column_stack([values, sets.treated, covariates])
    columns = about_set_means(sets, columns) if stratified else sets.difference(columns)
    coefficients, variance = _least_squares(columns[:, 1:], columns[:, 0], sets.m * stratified)
    adjusted = values - covariates @ coefficients[1:]
    if stratified:
        within = about_set_means(sets, np.column_stack([sets.treated, adjusted]))
        refits = slopes_of_clusters(sets, within)[:, 0, 0]
        scores = sets.units.scores(refits[1:], refits[0])
    else:
        scores = design_scores(sets.difference(adjusted) / sets.m)
    if not scores.any():
        scores = np.ones(len(scores))
    return SecondStage(scores * np.sqrt(variance / (scores @ scores)), adjusted)
