"""The covariates' coefficients in a fit that adjusts on the rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pairclust.exceptions import DesignError
from pairclust.fitting.adjustments.base import Crude
from pairclust.fitting.adjustments.on_rows import RowAdjustment
from pairclust.fitting.adjustments.set_regression import SetRegression
from pairclust.fitting.degrees_of_freedom import degrees_of
from pairclust.fitting.inference import critical, limits_of, studentize, tail

if TYPE_CHECKING:
    from pairclust.models.ate import ATEResults
    from pairclust.results.interactions import InteractionResults


def slopes_frame(self: ATEResults | InteractionResults, alpha: float = 0.05) -> pd.DataFrame:
    """Return the covariates' coefficients, with their errors from the jackknife's refits.

    They are those of least squares with an intercept for each set, on the scale of the outcome.
    They are associations, and not effects.

    Parameters
    ----------
    alpha : float
        0.05 gives 95% intervals.

    Returns
    -------
    DataFrame
        By covariate, the columns of `summary_frame`.
    """
    design = self._design
    units, adjustment = design.sets.units, design.adjustment
    if isinstance(adjustment, RowAdjustment):
        refits = adjustment.row_slopes[0].slopes
    elif isinstance(adjustment, SetRegression) and adjustment.linear:
        first = adjustment.coefficients.shape[1] - len(adjustment.names)
        units, refits = adjustment.sets.units, adjustment.coefficients[:, first:, 0]
    elif isinstance(adjustment, Crude) and design.method.weighting == "aipw":
        refits = np.empty((1 + units.n, 0))
    else:
        raise DesignError(
            "Only least squares on the rows gives the covariates' coefficients: the default fit "
            "without a family or weights for missing outcomes, or a difference by "
            "fit(method='regression')."
        )
    estimate = refits[0]
    se = np.linalg.norm(units.scores(refits[1:], estimate), axis=0)
    df = degrees_of(design).design if self.use_t else np.inf
    lower, upper = limits_of(estimate, se, critical(alpha, df, self.use_t)).T
    statistic = studentize(estimate, se)
    columns = {
        "estimate": estimate,
        "se": se,
        "statistic": statistic,
        "df": df,
        "pvalue": tail(statistic, df, self.use_t),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, index=adjustment.names)


def slopes(self: ATEResults | InteractionResults) -> pd.Series:
    """The covariates' coefficients in the default fit; see `slopes_frame`."""
    return slopes_frame(self)["estimate"].rename(None)
