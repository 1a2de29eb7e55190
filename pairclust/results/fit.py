"""What the library's own code reads of a result. Users see none of it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pairclust._typing import Floats
from pairclust.estimators.sets import Sets
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.pair_effects import PairEffects
from pairclust.fitting.reassignment import Reassignment
from pairclust.methods import Method, Options
from pairclust.records import Effect
from pairclust.results.stacking import ScoredEffect
from pairclust.results.wrapper import unwrapped
from pairclust.trial import Trial

if TYPE_CHECKING:
    from pairclust.models.base import RowModel


class Fit:
    """The one way into a result's private members from outside its class.

    `result` has plain arrays for its figures. Every result has `records`, `scored_effects`,
    `overall`, `headline` and `remarks`. The rest are of a fit to a trial, and from `sets` on of one
    that has a single effect.
    """

    def __init__(self, result: Any) -> None:
        self.result = unwrapped(result)

    def records(self, alpha: float = 0.05) -> list[Effect]:
        """Return the facts of each effect, from which every table, plot and paragraph is made."""
        return self.result._records(alpha)

    def scored_effects(self) -> list[ScoredEffect]:
        """Return the effects with their scores; none if it has no scores."""
        return self.result._scored_effects()

    def overall(self, alpha: float = 0.05) -> list[Effect]:
        """Return the effects in the whole trial, if these are its subgroups."""
        return self.result._overall_records(alpha)

    def headline(self) -> str:
        """Say in a line what was estimated."""
        return self.result._headline()

    def remarks(self) -> list[str]:
        """Return all that the summary notes."""
        return self.result._remarks()

    @property
    def options(self) -> Options:
        """The arguments of ``fit``, where there was one such call."""
        return self.result._options

    @property
    def model(self) -> RowModel:
        """The model that was fitted."""
        return self.result.model

    @property
    def trial(self) -> Trial:
        """Its trial."""
        return self.model.trial

    @property
    def method(self) -> Method:
        """What was estimated, and how."""
        return self.result._method

    @property
    def record(self) -> Effect:
        """The facts of the whole fit, without an interval."""
        return self.result._record

    @property
    def parts(self) -> dict[Any, Fit]:
        """The two-arm fits that it is made of, by their labels; none if it is one itself."""
        return {label: Fit(own) for label, own in vars(self.result).get("_fits", {}).items()}

    def comparisons(self) -> list[Fit]:
        """Return those fits, or else itself."""
        return list(self.parts.values()) or [self]

    def refitted(self, trial: Trial, **changed: Any) -> Fit:
        """Fit another trial alike, but for any `changed` options."""
        return Fit(self.model._of_trial(trial).fit(**self.options | changed))

    @property
    def sets(self) -> Sets:
        """The clusters with their weights."""
        return self.result._sets

    @property
    def set_weights(self) -> Floats:
        """What each set counts for."""
        return self.result._set_weights

    @property
    def design(self) -> DesignBasedFit:
        """The set-up of a design-based fit."""
        return self.result._design

    def pair_contrasts(self) -> list[PairEffects]:
        """Return the crude pair effects, and after them any that the model has adjusted."""
        return self.result._pair_contrasts()

    def covariate_differences(self) -> Floats:
        """Return the differences within pairs that the estimate is adjusted for."""
        return self.result._covariate_differences()

    def reassignment(self) -> Reassignment:
        """Return what the randomization test needs."""
        return self.result._reassignment()
