"""The result of several arms, each fitted against the control."""

from __future__ import annotations

from pairclust._tags import tagged
from pairclust.results.joint import JointResults
from pairclust.results.one_fit import FitResults


@tagged("ArmsResults")
class ArmsResults(FitResults):
    """The effect of each arm against a shared control."""

    _heading = "Effects of Several Arms"
    _df_resid = JointResults._df_resid

    def _aliases(self) -> list[str]:
        return [str(label) for label in self._fits]
