"""Adjust p-values for testing several effects."""

from typing import Any

import numpy as np
from statsmodels.stats import multitest

from pairclust._typing import Floats

# Under each of statsmodels' names, the words for a method.
_WORDS = {
    "max-t": "the step-down max-t randomization test",
    "bonferroni": "Bonferroni's method",
    "sidak": "Sidak's method",
    "holm": "Holm's method",
    "holm-sidak": "the Holm-Sidak method",
    "simes-hochberg": "Hochberg's method",
    "hommel": "Hommel's method",
    "fdr_bh": "Benjamini and Hochberg's false discovery rate",
    "fdr_by": "Benjamini and Yekutieli's false discovery rate",
    "fdr_tsbh": "the two-stage false discovery rate of Benjamini and Hochberg",
    "fdr_tsbky": "the two-stage false discovery rate of Benjamini, Krieger and Yekutieli",
}


def adjustment_name(method: Any) -> str:
    """Return the words for a method, or refuse one that statsmodels does not know."""
    if isinstance(method, str) and method in _WORDS:
        return _WORDS[method]
    try:
        multitest.multipletests([0.1, 0.2], method=method)
    except (ValueError, AttributeError):
        raise ValueError(
            f"The adjustment must be one of {', '.join(map(repr, _WORDS))}; got {method!r}."
        ) from None
    return f"statsmodels' method {method!r}"


def _holm(pvalues: Floats) -> Floats:
    # statsmodels' own collects all garbage at each call, which takes longer than a large fit.
    order = np.argsort(pvalues)
    found = np.empty(len(pvalues))
    found[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(found, 1.0)


def adjusted(pvalues: Floats, method: str) -> Floats:
    """Adjust by one of statsmodels' methods. An undefined test counts as one that fails."""
    adjustment_name(method)
    defined = np.nan_to_num(pvalues, nan=1.0)
    if method == "holm":
        found = _holm(defined)
    else:
        found = multitest.multipletests(defined, method=method)[1]
    return np.where(np.isnan(pvalues), np.nan, found)
