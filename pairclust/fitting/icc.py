"""The intracluster correlation of a trial's outcome."""

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.icc import icc_with_limits
from pairclust.exceptions import DesignError
from pairclust.fitting.arm_counts import spread_of
from pairclust.trial import Trial


def _sizes(trial: Trial) -> Floats:
    """Return the clusters' sizes; with weights, those that would give their means' precision."""
    if trial.names.weights is None:
        return trial.count
    if trial.outcome.effective is not None:
        return trial.outcome.effective
    return trial.require_rows("A weighted ICC").with_outcome().effective(len(trial.roster))


def intracluster(trial: Trial, alpha: float = 0.05) -> dict[str, float]:
    """Return the ICC within arms with its F interval, and that within arms and pairs."""
    if trial.names.endpoint is not None:
        raise DesignError(
            "A censored time has no ICC. For that of an event by a time that everyone reached, fit "
            "PairedClusterATE."
        )
    seen = trial.count > 0
    n = _sizes(trial)[seen]
    means = trial.outcome.centred[seen]
    roster = trial.roster.take(seen)
    df_within = n.sum() - len(n)
    squares = n @ spread_of(trial)[seen]
    # With one row for each cluster and round, the spread is that of the rounds.
    one_row_each = trial.count.max() <= max(1, len(trial.names.after))
    if trial.names.exposure or trial.shifts or one_row_each or not squares > 0:
        raise DesignError(
            "The ICC needs an outcome that varies inside clusters, and its spread there: rows of "
            "people, trials= or sd=. For a rate, see pairclust.design.estimate_k."
        )
    within = float(squares / df_within)

    def correlation(block: Floats) -> Floats:
        """Take out the arms and the blocks by weighted least squares; E[MS] = MSW + n0 s^2."""
        mass = np.bincount(block, n)
        columns = np.column_stack([means, roster.arms[:, None] == np.unique(roster.arms)[1:]])
        columns -= np.column_stack([np.bincount(block, n * c) / mass for c in columns.T])[block]
        y = np.sqrt(n) * columns[:, 0]
        x = np.sqrt(n)[:, None] * columns[:, 1:]
        basis, values, _ = np.linalg.svd(x, full_matrices=False)
        basis = basis[:, values > 1e-9 * values[0]]
        df = len(n) - len(mass) - basis.shape[1]
        if df < 1:
            return np.full(3, np.nan)
        n0 = n @ (1 - n / mass[block] - np.square(basis).sum(axis=1)) / df
        between = np.sum((y - basis @ (basis.T @ y)) ** 2) / df
        return icc_with_limits(between, within, n0, (df, df_within), alpha)

    figures = [*correlation(0 * roster.pair), correlation(roster.pair)[0]]
    return dict(zip(("icc", "lower", "upper", "within_pairs"), map(float, figures), strict=True))
