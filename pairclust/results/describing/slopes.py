"""The covariates' coefficients in a fit that adjusts on the rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pairclust.fitting.degrees_of_freedom import degrees_of
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.inference import critical, limits_of, studentize, tail


def slopes_frame(design: DesignBasedFit, alpha: float, use_t: bool) -> pd.DataFrame:
    """Return the covariates' coefficients, with their errors from the jackknife's refits."""
    adjustment = design.adjustment
    units, refits = adjustment.refitted_slopes(design)
    estimate = refits[0]
    se = np.linalg.norm(units.scores(refits[1:], estimate), axis=0)
    df = degrees_of(design).design if use_t else np.inf
    lower, upper = limits_of(estimate, se, critical(alpha, df, use_t)).T
    statistic = studentize(estimate, se)
    columns = {
        "estimate": estimate,
        "se": se,
        "statistic": statistic,
        "df": df,
        "pvalue": tail(statistic, df, use_t),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, index=adjustment.names)
