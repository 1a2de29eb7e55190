"""The result of a fit in which the treatment interacts with covariates."""

from __future__ import annotations

import copy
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
from pairclust.records import Effect
from pairclust.report import words
from pairclust.report.facts import (
    arm_counts,
    design_facts,
    dropped_facts,
    headline,
    method_facts,
    method_notes,
)
from pairclust.report.summary import Report
from pairclust.results.calls import call_without_interactions
from pairclust.results.describe import describe, icc
from pairclust.results.effect import RowResults
from pairclust.results.joint import JointResults
from pairclust.results.slopes import slopes, slopes_frame
from pairclust.results.stacking import Member, scores_by_cluster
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
_NO_TEST = f"A constant effect has one, and an interaction has none. {_INSTEAD}"


def _factors(column: Column, trial: Trial) -> tuple[tuple[str, str], ...]:
    """Split a column's name into each moderator and any level of it."""
    factors = []
    for name, _ in reversed(column.parts):
        found = re.search(rf"(?:^|:){re.escape(name)}\[(?:T\.)?(.*?)\](?::|$)", column.name)
        factors.append((name, found[1] if found else ""))
    return (
        (
            trial.names.treatment,
            str(trial.names.treated) if trial.names.parameter != trial.names.treatment else "",
        ),
        *factors,
    )


def _held_at(column: Column, trial: Trial) -> tuple[tuple[str, str], ...]:
    """Return where the other moderators, with which a term is multiplied further, add nothing."""
    variables = trial.require_rows("An interaction").variables
    own = {name for name, _ in column.parts}
    picks: dict[str, list[Any]] = {}
    for other in trial.moderators:
        if own < {name for name, _ in other.parts}:
            for name, pick in other.parts:
                if name not in own:
                    picks.setdefault(name, []).append(pick)
    values = []
    for name, each in picks.items():
        levels = variables[name].levels
        if levels is None:
            values.append((name, "0"))
        else:
            reference = np.flatnonzero(~np.any(each, axis=0))
            values.append((name, str(levels[reference[0]]) if len(reference) else ""))
    return tuple(values)


def _outside(trial: Trial) -> list[Note]:
    """Note the moderators for which 0 lies outside the data."""
    variables = trial.require_rows("An interaction").variables
    notes = []
    for name in dict.fromkeys(name for column in trial.moderators for name, _ in column.parts):
        values = variables[name].values
        if (
            variables[name].levels is None
            and values.ndim == 1
            and not values.min() <= 0 <= values.max()
        ):
            notes.append(
                Note(
                    f"{name} runs from {values.min():.4g} to {values.max():.4g}, so the effect at "
                    f"0 is an extrapolation. For that at a typical value, write I({name} - "
                    f"{np.median(values):.3g})."
                )
            )
    return notes


@tagged("InteractionResults")
class InteractionResults(JointResults):
    """The effect as a linear function of moderators.

    `params` has the treatment's terms, under the names that statsmodels gives them.
    `test_homogeneity` tests that the effect does not vary. A test of several terms has the least of
    their degrees of freedom.

    Attributes
    ----------
    n_pairs, n_clusters : int
        Matched sets and clusters analysed.
    """

    model: RowModel
    _options: dict[str, Any]
    describe = describe
    icc = icc
    slopes = property(slopes)
    slopes_frame = slopes_frame

    def __init__(
        self, model: RowModel, members: list[Member], method: Method, notes: list[Note]
    ) -> None:
        trial = model.trial
        title = words.in_design("Matched-Pair Effect with Interactions", trial.names)
        super().__init__(members, method.options["use_t"], notes, title, [], trial.nobs)
        self.model, self._options = model, method.options
        self.n_clusters = len(trial.roster)
        self.df_resid = float(self._dfs.min())
        # With one treated arm, its weights and covariates; with several, the result of each.
        self._parts: tuple[Sets, Adjustment] | None = None
        self._fits: dict[Any, InteractionResults] = {}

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
                df=float(fit.dfs[j]),
                factors=_factors(column, trial),
                held_at=_held_at(column, trial),
                constant=float(fit.constant[j]),
                place=j,
            )
            own = None if finer is None else finer[:, j]
            members.append(Member.of(trial, effect, fit.scores[:, j], None, untested, own, scored))
        result = cls(model, members, method, notes)
        result._parts = fit.design.sets, fit.design.adjustment
        return result

    @classmethod
    def _of_several_arms(
        cls, model: RowModel, fits: dict[Any, InteractionResults]
    ) -> InteractionResults:
        by_name = {member.effect.name: member for fit in fits.values() for member in fit._members}
        notes = list(model.trial.notes)
        for label, fit in fits.items():
            notes += [
                n.about(f"Arm {show(label)}") for n in fit.notes if n not in model.trial.notes
            ]
        method = next(iter(fits.values()))._method
        result = cls(model, [by_name[name] for name in model.exog_names], method, notes)
        result._fits = fits
        return result

    @property
    def arms(self) -> dict[Any, InteractionResults]:
        """With several arms, the result of each by its label."""
        return {label: fit._wrapped() for label, fit in self._fits.items()}

    @property
    def _method(self) -> Method:
        return self.model._method(self._options, learner=False)

    @property
    def _design(self) -> DesignBasedFit:
        if self._parts is None:
            label = show(next(iter(self._fits)))
            raise DesignError(f"Each arm has its own slopes, as in result.arms[{label}].slopes.")
        return DesignBasedFit(self._method, *self._parts)

    @property
    def _record(self) -> Effect:
        return record_of(self.model.trial, self._method)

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
        return f"{headline(self._record)}; with interactions"

    def _report(self, alpha: float) -> Report:
        trial, whole = self.model.trial, self._record
        names = trial.names
        effects = self._records(alpha)
        covariates = tuple(dict.fromkeys(name for effect in effects for name in effect.covariates))
        held = dict.fromkeys(
            f"{e.name} is {'the effect' if len(e.factors) == 1 else 'that term'} at "
            f"{words.held_at(e)}"
            for e in effects
            if e.held_at
        )
        if not held:
            held = dict.fromkeys(["each is the effect in its own category"])
        wide = [
            *method_facts(replace(whole, covariates=covariates)),
            *(("Terms", text) for text in held),
        ]
        if np.isfinite(effects[0].interaction):
            wide.append(
                (
                    "Homogeneity",
                    f"the test that the effect does not vary has p = {effects[0].interaction:.3g}",
                )
            )
        treated, control = (arm_counts(whole, arm) for arm in (whole.treated, whole.control))
        wide.append(("By arm", f"treated: {treated}; control: {control}"))
        left = [
            ("Dep. Variable", self.model.endog_names),
            ("Treated", f"{names.treatment} = {names.treated}"),
            ("Control", f"{names.treatment} = {names.control}"),
            ("Estimator", words.estimator(whole)),
            ("Variance", words.variance(whole)),
        ]
        right = [
            words.count_of_sets([whole], self.n_pairs),
            ("No. Clusters", f"{self.n_clusters:,}"),
            ("No. Observations", f"{self.nobs:,}"),
        ]
        wide += design_facts(whole, trial.nobs_before) + dropped_facts(whole)
        tables = self._effect_tables(alpha, df=True)
        return Report(self._title, left, right, wide, tables, method_notes(whole))

    def remove_data(self) -> None:
        """Drop the individual rows from this result and from those of its arms."""
        super().remove_data()
        self._fits = {label: copy.copy(fit) for label, fit in self._fits.items()}
        for label, model in (self.model.arms or {}).items():
            self._fits[label].model, self._fits[label]._data_removed = model, True
