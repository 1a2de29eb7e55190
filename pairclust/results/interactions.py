"""The result of a fit in which the treatment interacts with covariates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, Note, show
from pairclust.fitting.adjustments.base import Adjustment
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.methods import Method
from pairclust.report.labels import DisplayLabels
from pairclust.report.text import captions
from pairclust.results.calls import call_without_interactions
from pairclust.results.describing.slopes import slopes_frame
from pairclust.results.describing.summary import Wording
from pairclust.results.effect import RowResults
from pairclust.results.one_fit import FitResults
from pairclust.results.stacking import ScoredEffect

if TYPE_CHECKING:
    from pairclust.models.base import RowModel

_OF_AN_AVERAGE = (
    "estimands",
    "bounds",
    "sensitivity",
    "tipping_point",
    "control_mean",
    "treated_mean",
)
# The data cannot show whether a moderator is a round, where leaving the term out would mislead.
INSTEAD_OF_TERMS = (
    "If the moderator is the round, pass time= and before= in its place, or the baseline rows "
    "will dilute the effect. For any other moderator, use it on: "
)


@tagged("InteractionResults")
class InteractionResults(FitResults):
    """The effect as a linear function of moderators.

    `params` has the treatment's terms, under the names that statsmodels gives them.
    `test_homogeneity` tests that the effect does not vary. A test of several terms has the least of
    their degrees of freedom.
    """

    _heading = "Matched-Pair Effect with Interactions"
    # With one treated arm, its weights and covariates.
    _parts: tuple[Sets, Adjustment] | None = None

    def __init__(
        self,
        model: RowModel,
        members: list[ScoredEffect],
        method: Method,
        notes: list[Note],
        design: DesignBasedFit | None = None,
    ) -> None:
        super().__init__(model, members, method, notes)
        if design is not None:
            self._parts = design.sets, design.adjustment

    @property
    def slopes(self) -> pd.Series:
        """The covariates' coefficients in the default fit; see `slopes_frame`."""
        return self.slopes_frame()["estimate"].rename(None)

    def slopes_frame(self, alpha: float = 0.05) -> pd.DataFrame:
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
        return slopes_frame(self._design, alpha, self.use_t)

    @property
    def _design(self) -> DesignBasedFit:
        if self._parts is None:
            label = show(next(iter(self._fits)))
            raise DesignError(f"Each arm has its own slopes, as in result.arms[{label}].slopes.")
        return DesignBasedFit(self._method, *self._parts)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not (hasattr(RowResults, name) or name in _OF_AN_AVERAGE):
            return super().__getattr__(name)
        raise AttributeError(
            f"{name} is of one average effect, and this fit has interactions. {INSTEAD_OF_TERMS}"
            f"{call_without_interactions(self.model, self._options)}"
        )

    def _contrast_df(self, contrasts: Floats) -> float:
        return float(self._dfs[(contrasts != 0).any(axis=0)].min())

    def _headline(self) -> str:
        return f"{super()._headline()}; with interactions"

    def _wording(self, alpha: float) -> Wording:
        effects = DisplayLabels().effects(self._records(alpha))
        held = [
            f"{e.name} is {'the effect' if e.constant else 'that term'} at {captions.held_at(e)}"
            for e in effects
            if e.held_at
        ]
        facts = [("Terms", text) for text in held]
        if all(effect.constant for effect in effects) and not held:
            facts.append(("Terms", "each is the effect in its own category"))
        if np.isfinite(pvalue := effects[0].interaction):
            facts.append(
                ("Homogeneity", f"the test that the effect does not vary has p = {pvalue:.3g}")
            )
        return Wording(facts=facts)
