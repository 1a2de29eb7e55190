"""The result of a fit in which the treatment interacts with covariates."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.columns.covariates import Column
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, Note, noting, show
from pairclust.fitting.adjustment import Adjustment
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.interactions import fit_interactions, moderating
from pairclust.fitting.learners import learner_name
from pairclust.fitting.record import kind_of_units, record_of, terms_of
from pairclust.methods import Method
from pairclust.report import captions
from pairclust.report.labels import DisplayLabels
from pairclust.results.calls import call_without_interactions
from pairclust.results.effect import RowResults
from pairclust.results.one_fit import FitResults
from pairclust.results.slopes import slopes, slopes_frame
from pairclust.results.stacking import ScoredEffect, scores_by_cluster
from pairclust.results.wording import Wording
from pairclust.trial import Trial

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
_INSTEAD = (
    "If the moderator is the round, pass time= and before= in its place, or the baseline rows "
    "will dilute the effect. For any other moderator, use it on: "
)
# What patsy puts after a factor's name: a level or a contrast, or a polynomial's degree.
_SUFFIX = r"(?:\[(?:T\.)?(?P<level>.*?)\]|\.(?P<degree>[A-Z][a-z]+)|\^(?P<power>\d+))"
_NO_TEST = f"An exact test needs one effect for everyone. {_INSTEAD}"


def _factors(column: Column, trial: Trial) -> tuple[tuple[str, str], ...]:
    """Split a column's name into each moderator and any level of it."""
    variables = trial.require_rows("An interaction").variables
    names = trial.names
    factors = [(names.treatment, str(names.treated) if names.parameter != names.treatment else "")]
    for name, pick in reversed(column.parts):
        found = re.search(rf"(?:^|:){re.escape(name)}{_SUFFIX}(?::|$)", column.name)
        if found is None:
            level = ""
        elif isinstance(pick, int):
            level = f"column {pick + 1}" if variables[name].width > 1 else ""
        elif found["level"] is not None:
            level = found["level"]
        else:
            level = found["degree"].lower() if found["degree"] else f"degree {found['power']}"
        factors.append((name, level))
    return tuple(factors)


def _held_at(column: Column, trial: Trial) -> tuple[tuple[str, str], ...]:
    """Return where the other moderators, with which a term is multiplied further, add nothing."""
    variables = trial.require_rows("An interaction").variables
    own = {name for name, _ in column.parts}
    products = [other for other in trial.moderators if own < {name for name, _ in other.parts}]
    values = []
    for name in dict.fromkeys(n for other in products for n, _ in other.parts if n not in own):
        levels = variables[name].levels
        if levels is None:
            values.append((name, "0"))
            continue
        # A higher product may code the same factor with all its levels.
        having = [other for other in products if name in dict(other.parts)]
        order = min(len(other.parts) for other in having)
        coding = np.array([dict(c.parts)[name] for c in having if len(c.parts) == order])
        if len(reference := np.flatnonzero(~coding.any(axis=0))):
            values.append((name, str(levels[reference[0]])))
        elif np.allclose(coding.sum(axis=1), 0):
            values.append((name, ""))
        elif order == len(own) + 1:
            values.append((name, "the origin of its contrasts"))
    return tuple(values)


def _typical(values: Floats) -> float:
    """Return a round number near the median, inside the range."""
    low, high = values.min(), values.max()
    places = 1 - int(np.floor(np.log10(high - low))) if high > low else 12
    return float(np.clip(round(float(np.median(values)), places), low, high))


def _outside(trial: Trial) -> list[Note]:
    """Note the moderators for which 0 lies outside the data."""
    variables = trial.require_rows("An interaction").variables
    notes = []
    for name in dict.fromkeys(name for column in trial.moderators for name, _ in column.parts):
        values = variables[name].values
        if variables[name].levels is not None or values.ndim > 1:
            continue
        if not values.min() <= 0 <= values.max():
            centre = _typical(values)
            centred = f"I({name} {'-' if centre > 0 else '+'} {abs(centre):.12g})"
            notes.append(
                Note(
                    f"{name} runs from {values.min():.6g} to {values.max():.6g}, so the effect at "
                    f"0 is an extrapolation. For that at a typical value, write {centred}."
                )
            )
    return notes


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

    slopes = property(slopes)
    slopes_frame = slopes_frame

    @classmethod
    def _of_one_arm(cls, model: RowModel, method: Method) -> InteractionResults:
        trial = model.trial
        with noting() as notes:
            fit = fit_interactions(trial, method, model.learner, model._all_arms)
        of_moderators = set(moderating(trial))
        covariates = tuple(n for n in fit.design.adjustment.adjusted_for if n not in of_moderators)
        notes = [*trial.notes, *notes, *_outside(trial)]
        # The arms' counts are of the whole trial, and so of no one term.
        whole = replace(
            record_of(trial, method),
            covariates=covariates,
            terms=terms_of(trial, covariates),
            regression=learner_name(model.learner),
            family=trial.names.parameter,
            notes=tuple(notes),
            control=None,
            treated=None,
            icc=np.nan,
            units=kind_of_units(fit.design.adjustment.scored or trial.roster),
        )
        untested = f"{_NO_TEST}{call_without_interactions(model, method.options)}"
        finer, scored = None, fit.design.adjustment.scored
        if scored is None:
            finer = scores_by_cluster(
                trial, lambda t: fit_interactions(t, method, model.learner).scores
            )
        members = []
        for j, column in enumerate(trial.moderators):
            effect = replace(
                whole,
                name=model.exog_names[j],
                estimate=float(fit.params[j]),
                se=float(np.linalg.norm(fit.scores[:, j])),
                df=float(fit.dfs[j]),
                factors=_factors(column, trial),
                held_at=_held_at(column, trial),
                constant=float(fit.constant[j]),
                place=j,
            )
            own = None if finer is None else finer[:, j]
            members.append(
                ScoredEffect.of(trial, effect, fit.scores[:, j], None, untested, own, scored)
            )
        result = cls(model, members, method, notes)
        result._parts = fit.design.sets, fit.design.adjustment
        return result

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
            f"{name} is of one average effect, and this fit has interactions. {_INSTEAD}"
            f"{call_without_interactions(self.model, self._options)}"
        )

    def _contrast_df(self, contrasts: Floats) -> float:
        return float(self._dfs[(contrasts != 0).any(axis=0)].min())

    def _headline(self) -> str:
        return f"{super()._headline()}; with interactions"

    def _wording(self, alpha: float) -> Wording:
        effects = DisplayLabels().effects(self._records(alpha))
        held = [
            f"{e.name} is {'the effect' if len(e.factors) == 1 else 'that term'} at "
            f"{captions.held_at(e)}"
            for e in effects
            if e.held_at
        ]
        facts = [("Terms", text) for text in held or ["each is the effect in its own category"]]
        if np.isfinite(pvalue := effects[0].interaction):
            facts.append(
                ("Homogeneity", f"the test that the effect does not vary has p = {pvalue:.3g}")
            )
        return Wording(facts=facts)
