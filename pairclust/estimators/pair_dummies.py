"""The regression with a dummy for each set, absorbed, and statsmodels' clustered errors."""

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.estimators.glm import Family, GLMFit, Grouped, predict
from pairclust.estimators.refits.row_slopes import solve_scaled


def clustered_errors(
    data: Grouped, family: Family, fit: GLMFit, groupings: list[Ints], nobs: int
) -> Floats:
    """Return the standard error of the first slope for each way of grouping the rows.

    The link must be canonical. The correction is statsmodels', which counts the dummies.

    V = c B (sum of s_g s_g') B, for the inverse information B, each group's score s_g, and
    statsmodels' correction c for the numbers of groups and parameters.
    """
    mean = predict(family, data.spread(fit.intercepts) + fit.slopes @ data.x)
    working = data.weight * family.variance(mean)
    centred = data.centre(working)[2]
    first = solve_scaled((centred * working) @ centred.T, np.eye(len(centred), 1))[:, 0]
    influence = (first @ centred) * data.weight * (data.y - mean)
    correction = (nobs - 1) / (nobs - len(centred) - len(data.sizes))
    sums = [np.bincount(group, influence) for group in groupings]
    return np.sqrt([s @ s * len(s) / (len(s) - 1) * correction for s in sums])
