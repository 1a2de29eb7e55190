"""What a paper says of a fit in words, and its intracluster correlation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pairclust._options import check_alpha
from pairclust.fitting.icc import intracluster
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.text.paragraph import sentences_of

if TYPE_CHECKING:
    from pairclust.results.effect import RowResults
    from pairclust.results.one_fit import FitResults


def describe(
    self: RowResults | FitResults, *, labels: ColumnLabels = None, value_labels: ValueLabels = None
) -> str:
    """Write a paragraph for a methods section.

    Parameters
    ----------
    labels, value_labels : dict, optional
        What to print for columns and for their values, as in `outcomes_table`.

    Returns
    -------
    str
        The design, the estimand, the adjustment, the variance and its degrees of freedom, what was
        left out, the version that made the fit, and the source to cite.
    """
    whole, *effects = DisplayLabels(labels, value_labels).effects([self._record, *self._records()])
    return " ".join(sentences_of(whole, effects, self.version))


def icc(self: RowResults | FitResults, alpha: float = 0.05) -> pd.Series:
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
