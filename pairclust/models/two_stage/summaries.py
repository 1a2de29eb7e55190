"""The cluster-level analysis of Hayes and Moulton: residuals of a model without the treatment."""

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.glm import Family, GLMFit, Grouped, predict
from pairclust.scales import RATIO, Scale

# A linear predictor that stands in for the infinite intercept of a set with no events.
_NEAR_INFINITY = 25.0


def fitted_values(data: Grouped, family: Family, fit: GLMFit) -> Floats:
    """Return each row's fitted mean; in a set with no events, a tiny one in the right ratio.

    See "Two-stage model" in docs/methods.md.
    """
    limit = np.isinf(fit.intercepts)
    edge = np.where(fit.intercepts > 0, 1 - np.exp(-_NEAR_INFINITY), np.exp(-_NEAR_INFINITY))
    explained = fit.slopes @ data.x
    level = data.total(explained) / data.sizes
    intercepts = fit.intercepts.copy()
    if limit.any():
        intercepts[limit] = family.link(edge[limit]) - level[limit]
    return predict(family, data.spread(intercepts) + explained)


def residuals(
    observed: Floats, expected: Floats, size: Floats, scale: Scale, added: float
) -> Floats:
    """Return c_g from each cluster's observed and expected mean; `added` goes to its events.

    c_g = (d_g - E_g) / T_g for a difference, and log(d_g / E_g) for a ratio. See "Two-stage model"
    in docs/methods.md.
    """
    if not scale.is_ratio:
        return observed - expected
    events = observed * size + added
    if scale == RATIO:
        return np.log(events / (expected * size))
    return np.log(events / (size - observed * size + added) * (1 - expected) / expected)
