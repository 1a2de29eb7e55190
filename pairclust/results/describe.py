"""The paragraph for a methods section."""

from typing import Any

from pairclust.report.paragraph import paragraph
from pairclust.report.summary import degrees
from pairclust.results.cautions import SKEWED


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
