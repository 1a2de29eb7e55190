"""The intracluster correlation of a trial's outcome."""

from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_alpha
from pairclust._typing import Floats
from pairclust.estimators.icc import icc_with_limits
from pairclust.exceptions import DesignError
from pairclust.report.arm_counts import spread_of
from pairclust.trial import Trial


def intracluster(trial: Trial, alpha: float = 0.05) -> dict[str, float]:
    """Return the ICC within arms with its F interval, and that within arms and pairs."""
    seen = trial.count > 0
    n, means, roster = trial.count[seen], trial.outcome.centred[seen], trial.roster.take(seen)
    inside = n.sum() - len(n)
    within = float(n @ spread_of(trial)[seen] / inside) if inside else np.nan
    if trial.names.exposure or trial.filled or not (within > 0 or (within == 0 and np.ptp(means))):
        raise DesignError(
            "The ICC needs an outcome that varies, and its spread inside clusters: several rows, "
            "trials= or sd=. For a rate, see pairclust.design.estimate_k."
        )

    def correlation(block: Floats) -> Floats:
        """Take out the arms and the blocks by weighted least squares; E[MS] = MSW + n0 s^2."""
        mass = np.bincount(block, n)
        columns = np.column_stack([means, roster.arms[:, None] == np.unique(roster.arms)[1:]])
        columns -= np.column_stack([np.bincount(block, n * c) / mass for c in columns.T])[block]
        y, x = np.sqrt(n) * columns[:, 0], np.sqrt(n)[:, None] * columns[:, 1:]
        basis, values, _ = np.linalg.svd(x, full_matrices=False)
        basis = basis[:, values > 1e-9 * values[0]]
        df = len(n) - len(mass) - basis.shape[1]
        if df < 1:
            return np.full(3, np.nan)
        typical = n @ (1 - n / mass[block] - np.square(basis).sum(axis=1)) / df
        between = np.sum((y - basis @ (basis.T @ y)) ** 2) / df
        return icc_with_limits(between, within, typical, (df, inside), alpha)

    figures = [*correlation(0 * roster.pair), correlation(roster.pair)[0]]
    return dict(zip(("icc", "lower", "upper", "within_pairs"), map(float, figures), strict=True))


def icc_or_nan(trial: Trial) -> float:
    """Return the ICC for a table, whose cell stays empty where there is none."""
    try:
        return intracluster(trial)["icc"]
    except DesignError:
        return np.nan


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
