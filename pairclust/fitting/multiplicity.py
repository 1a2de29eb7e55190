"""Adjust p-values for testing several effects."""

import re
from typing import Any

import numpy as np
from statsmodels.stats import multitest

from pairclust._typing import Floats

# Under our names and each of statsmodels', a column's heading and the words for a method.
_WORDS = {
    "max-t": (
        "Max-t p",
        "the step-down max-t randomization test of Westfall and Young, and of Romano and Wolf",
    ),
    "bonferroni": ("Bonferroni p", "Bonferroni's method"),
    "sidak": ("Sidak p", "Sidak's method"),
    "holm": ("Holm p", "Holm's method"),
    "holm-sidak": ("Holm-Sidak p", "the Holm-Sidak method"),
    "simes-hochberg": ("Hochberg p", "Hochberg's method"),
    "hommel": ("Hommel p", "Hommel's method"),
    "fdr_bh": ("FDR q", "Benjamini and Hochberg's false discovery rate"),
    "fdr_by": ("FDR q", "Benjamini and Yekutieli's false discovery rate"),
    "fdr_tsbh": ("FDR q", "the two-stage false discovery rate of Benjamini and Hochberg"),
    "fdr_tsbky": (
        "FDR q",
        "the two-stage false discovery rate of Benjamini, Krieger and Yekutieli",
    ),
    "sharpened": ("Sharpened q", "Anderson's sharpened false discovery rate q-values"),
}


def usual_name(method: Any) -> Any:
    """Return "max-t" for the names by which it is also known, and any other method as it is."""
    words = re.findall("[a-z]+", method.lower()) if isinstance(method, str) else []
    return "max-t" if "".join(words) in ("romanowolf", "westfallyoung") else method


def adjustment_name(method: Any) -> str:
    """Return the words for a method, or refuse one that statsmodels does not know."""
    if isinstance(method, str) and method in _WORDS:
        return _WORDS[method][1]
    try:
        multitest.multipletests([0.1, 0.2], method=method)
    except (ValueError, AttributeError):
        raise ValueError(
            f"The adjustment must be one of {', '.join(map(repr, _WORDS))}; got {method!r}."
        ) from None
    return f"statsmodels' method {method!r}"


def adjustment_heading(method: str) -> str:
    """Head a column of such p-values. "Adjusted" would be taken for adjustment for covariates."""
    return _WORDS[method][0] if method in _WORDS else "Multiple-test p"


def _holm(pvalues: Floats) -> Floats:
    # statsmodels' own collects all garbage at each call, which takes longer than a large fit.
    order = np.argsort(pvalues)
    found = np.empty(len(pvalues))
    found[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(found, 1.0)


def _sharpened(pvalues: Floats) -> Floats:
    """Return the least level at which Benjamini, Krieger and Yekutieli's two stages reject.

    The levels go in steps of 0.001, as in Anderson (2008).
    """
    m = len(pvalues)
    order = np.argsort(pvalues)
    ranks = np.arange(1, m + 1)
    levels = np.arange(1, 1001) / 1000

    def n_rejected(level: Floats) -> Floats:
        return np.max(ranks * (pvalues[order] <= level[:, None] * ranks / m), axis=1)

    first = levels / (1 + levels)
    true_nulls = m - n_rejected(first)
    second = np.where(true_nulls > 0, first * m / np.maximum(true_nulls, 1), np.inf)
    found = np.empty(m)
    found[order] = np.where(ranks <= n_rejected(second)[:, None], levels[:, None], 1).min(axis=0)
    return found


def adjusted(pvalues: Floats, method: str, alpha: float = 0.05) -> Floats:
    """Adjust p-values; the two-stage methods need `alpha`. An undefined test counts as failed."""
    adjustment_name(method)
    defined = np.nan_to_num(pvalues, nan=1.0)
    if method == "holm":
        found = _holm(defined)
    elif method == "sharpened":
        found = _sharpened(defined)
    else:
        found = multitest.multipletests(defined, alpha, method=method)[1]
    return np.where(np.isnan(pvalues), np.nan, found)
