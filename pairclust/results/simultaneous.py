"""Intervals and p-values that hold for all the effects of a joint result at once."""

from typing import Any

import numpy as np

from pairclust._options import check_alpha, check_flag
from pairclust._typing import Floats
from pairclust.estimators.simultaneous import LargestT
from pairclust.fitting.inference import critical


def _largest(result: Any) -> LargestT:
    varies = result.bse > 0
    se = result.bse[varies]
    correlation = result.normalized_cov_params[np.ix_(varies, varies)] / np.outer(se, se)
    df = float(result._dfs.min()) if result.use_t else np.inf
    return LargestT.of(correlation if varies.any() else np.ones((1, 1)), df)


def conf_int(self: Any, alpha: float = 0.05, simultaneous: bool = False) -> Floats:
    """Return confidence intervals.

    Parameters
    ----------
    alpha : float
        0.05 gives 95% intervals.
    simultaneous : bool
        Make all of them cover together, by the multivariate t with the effects' correlations and
        their smallest degrees of freedom.

    Returns
    -------
    DataFrame
        The lower and upper limit of each effect, in columns 0 and 1.
    """
    bar = critical(alpha, self._dfs, self.use_t)
    if check_flag("simultaneous", simultaneous):
        bar = np.maximum(bar, _largest(self).quantile(check_alpha(alpha)))
    return np.column_stack([self.params - bar * self.bse, self.params + bar * self.bse])


def pvalues_simultaneous(self: Any) -> Floats:
    """P-values adjusted for all the effects, which agree with the simultaneous intervals."""
    largest = _largest(self)
    return np.maximum([largest.tail(abs(t)) for t in self.tvalues], self.pvalues)
