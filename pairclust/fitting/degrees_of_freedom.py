"""The degrees of freedom of a design-based fit."""

from dataclasses import replace

import numpy as np

from pairclust.estimators.ate import Estimate
from pairclust.estimators.regression import df_of_mean
from pairclust.estimators.skewness import DegreesOfFreedom
from pairclust.fitting.design_based import DesignBasedFit


def degrees_of(design: DesignBasedFit) -> DegreesOfFreedom:
    """Return the degrees of freedom, which for Hajek's jackknife depend on the scores."""
    sets, m = design.sets, design.sets.m
    if design.adjustment.own_df is not None:
        return DegreesOfFreedom(design.adjustment.own_df)
    if sets.strata is not None:
        return DegreesOfFreedom(sets.units.df(design.loadings, design.adjustment.df_used))
    if design.method.variance not in ("CR2", "jackknife"):
        return DegreesOfFreedom(m - 1.0)
    if design.regresses_pairs:
        df = design.regression.df(np.ones((1, 1)))
    else:
        df = df_of_mean(design.set_weights)
    df *= 1 - design.adjustment.df_used / (m - 1)
    if design.method.weighting in ("hajek", "aipw"):
        return DegreesOfFreedom.of(df, design.set_weights)
    return DegreesOfFreedom(df)


def allowing_for_skewness(
    estimate: Estimate, degrees: DegreesOfFreedom, resolution: float
) -> Estimate:
    """Give an estimate the degrees of freedom that its own scores call for."""
    if degrees.weights is None:
        return estimate
    scores = 0 * estimate.scores if estimate.is_exact(resolution) else estimate.scores
    return replace(estimate, df=float(degrees(scores)))
