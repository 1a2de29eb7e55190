"""What a report says of a fit besides its effect: the ICC, and the methods in words."""

from typing import Any

import pandas as pd

from pairclust._options import check_alpha
from pairclust.report.arm_counts import intracluster
from pairclust.report.paragraph import paragraph
from pairclust.report.summary import degrees
from pairclust.results.cautions import SKEWED


def icc(self: Any, alpha: float = 0.05) -> pd.Series:
    """Estimate the outcome's intracluster correlation, by analysis of variance within arms.

    It is not adjusted for covariates, and can be negative.

    Parameters
    ----------
    alpha : float
        0.05 gives a 95% interval, from the F distribution. It is exact for normal outcomes in
        equal, unmatched clusters, and otherwise approximate.

    Returns
    -------
    Series
        ``icc``, which includes the variation between pairs, with ``lower`` and ``upper``; and
        ``within_pairs``, the same after the pairs' levels are taken out.
    """
    return pd.Series(
        intracluster(self.model.trial, check_alpha(alpha)), name=self.model.endog_names
    )


def describe(self: Any) -> str:
    """Write a paragraph for a methods section.

    Returns
    -------
    str
        The design, the estimand, the adjustment, the variance and its degrees of freedom, what was
        left out, the version that made the fit, and the source to cite.
    """
    dfs = [degrees(df) for df in self._dfs] if self.use_t else None
    skewed = any(SKEWED in note for note in self.notes)
    return paragraph(self.model.trial, self._method(), self._scales[0], dfs, skewed, self.version)
