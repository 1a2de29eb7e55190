"""The base of every result that has several effects of one fit."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from pairclust._tags import tagged
from pairclust.exceptions import DesignError, Note, show, silenced
from pairclust.fitting.record import record_of
from pairclust.methods import Method, Options
from pairclust.records import Effect
from pairclust.report.text import words
from pairclust.report.text.facts import (
    Facts,
    arm_counts,
    design_facts,
    dropped_facts,
    headline,
    method_facts,
    method_notes,
)
from pairclust.report.text.summary import Report
from pairclust.results.fit import Fit
from pairclust.results.joint import JointResults
from pairclust.results.of_trial import TrialResults
from pairclust.results.stacking import ScoredEffect, labelled
from pairclust.results.wrapper import finished

if TYPE_CHECKING:
    from pairclust.models.base import RowModel
    from pairclust.results.effect import RowResults

F = TypeVar("F", bound="FitResults")

_EACH_ARM = "Each arm"


def with_parameters(model: RowModel, names: list[str]) -> RowModel:
    """Return a model whose parameters have these names, which the options of a fit may decide."""
    if names != model.exog_names:
        model = copy.copy(model)
        model.data = replace(model.data, xnames=names)
    return model


def _as_one_arm(model: RowModel, options: Options) -> list[ScoredEffect]:
    """Fit all arms as one, for values of the clusters that no relabelling of arms changes."""
    trial = replace(model.trial, names=replace(model.trial.names, arms=()))
    try:
        with silenced():
            return Fit(model._of_trial(trial).fit(**options)).scored_effects()
    except DesignError:
        return []


def _shared(by_arm: dict[Any, Facts]) -> Facts:
    """Give each fact once, and say of which arms it is unless it is of all."""
    facts = []
    for label, text in dict.fromkeys(fact for own in by_arm.values() for fact in own):
        arms = [str(arm) for arm, own in by_arm.items() if (label, text) in own]
        if len(arms) < len(by_arm):
            text = f"for {words.and_list(arms)}: {text}"
            if label == _EACH_ARM:
                label = "Method"
        facts.append((label, text))
    return facts


def of_parts(each: dict[Any, list[str]], noun: str) -> list[str]:
    """Give once each remark that all arms or factors share, and the others under their labels."""
    remarks: list[str] = []
    for label, own in each.items():
        for text in own:
            note = text if isinstance(text, Note) else Note(text)
            # Plain remarks are told apart by what they say.
            note.origin = note.origin if isinstance(text, Note) else (text, 0)
            shared = all(text in other for other in each.values())
            remarks.append(text if shared else note.about(f"{noun} {show(label)}"))
    return list(dict.fromkeys(remarks))


@tagged("FitResults")
class FitResults(TrialResults, JointResults):
    """Several effects of one fit: its arms, its terms or its quantiles.

    Attributes
    ----------
    n_pairs, n_clusters : int
        Matched sets and clusters analysed.
    """

    _heading = "Matched-Pair Effects"

    def __init__(
        self, model: RowModel, members: list[ScoredEffect], method: Method, notes: list[Note]
    ) -> None:
        trial = model.trial
        self.n_clusters = len(trial.roster)
        members = [member.renamed(sample=(trial.nobs, self.n_clusters)) for member in members]
        super().__init__(members, method.options["use_t"], notes, self._heading, [], trial.nobs)
        self.model, self._method = with_parameters(model, self.model.exog_names), method
        # With several arms, the result of each against the control.
        self._fits: dict[Any, RowResults | FitResults] = {}

    def _df_resid(self) -> float:
        return float(self._dfs.min())

    @property
    def arms(self) -> dict[Any, Any]:
        """With several arms, the result of each against the control, by its label."""
        return {label: finished(fit) for label, fit in self._fits.items()}

    @property
    def _record(self) -> Effect:
        """The facts of the whole fit. With several arms, each has its own covariates."""
        whole = record_of(self.model.trial, self._method)
        if self._fits:
            return whole
        first = self._members[0].effect
        return replace(
            whole,
            covariates=first.covariates,
            terms=first.terms,
            units=first.units,
            components=first.components,
        )

    def _headline(self) -> str:
        """Say in a line what was estimated."""
        if not self._fits:
            return headline(self._record)
        names = self.model.trial.names
        return f"{names.outcome}, each arm of {names.treatment} against {names.control}"

    def _method_remarks(self) -> list[str]:
        return method_notes(self._record) + self._wording(0.05).notes

    def _remarks(self) -> list[str]:
        fits = self._fits or {None: self}
        each = {label: fit._method_remarks() for label, fit in fits.items()}
        return [*of_parts(each, "Arm"), *self.notes]

    def _report(self, alpha: float) -> Report:
        """State once what holds of every arm, and else state it of each."""
        trial = self.model.trial
        names = trial.names
        facts, counts, incomplete = {}, [], []
        for label, fit in (self._fits or {names.treated: self}).items():
            effect = fit._record
            method = f"{words.estimator(effect)}; variance: {words.variance(effect)}"
            facts[label] = [
                *method_facts(effect),
                (_EACH_ARM if self._fits else "Estimator", method),
                *fit._wording(alpha).facts,
                ("Controls", arm_counts(effect, effect.control)),
            ]
            counts.append(
                (
                    "By arm",
                    f"{label if self._fits else 'treated'}: {arm_counts(effect, effect.treated)}",
                )
            )
            if (lost := fit.model.trial.flow.pairs_dropped) > trial.flow.pairs_dropped:
                incomplete.append(f"for {label}: {words.incomplete_sets(effect, lost)}")
        whole = self._record
        wide = [] if self._fits else [("Treated", f"{names.treatment} = {names.treated}")]
        wide += [("Control", f"{names.treatment} = {names.control}"), *_shared(facts), *counts]
        wide += design_facts(whole, trial.nobs_before) + dropped_facts(whole, incomplete)
        report = super()._report(alpha)
        own = [text for text in self._remarks() if text not in self.notes]
        sets, *rows = report.right
        return replace(
            report,
            right=[sets, ("No. Clusters", f"{self.n_clusters:,}"), *rows],
            wide=wide,
            tables=report.tables + self._wording(alpha).tables,
            notes=own + report.notes,
        )

    def _work_out_from_rows(self) -> None:
        """Do nothing: all that needs the rows was worked out at the fit."""

    def remove_data(self) -> None:
        """Drop the individual rows from this result and from those of its arms."""
        super().remove_data()
        self._fits = parts_without_rows(self._fits, self.model)


def parts_without_rows(fits: dict[Any, Any], model: RowModel) -> dict[Any, Any]:
    """Give copies of the fits of some arms or factors the parts of a model that has no rows."""
    fits = {label: copy.copy(fit) for label, fit in fits.items()}
    for label, own in (model.arms or {}).items():
        fits[label]._work_out_from_rows()
        fits[label].model = with_parameters(own, fits[label].model.exog_names)
    return fits


def stacked_arms(kind: type[F], model: RowModel, fits: dict[Any, Any]) -> F:
    """Stack the fit of each arm. As in statsmodels, the arms vary fastest."""
    trial, method = model.trial, Fit(next(iter(fits.values()))).method
    each = {label: Fit(fit).scored_effects() for label, fit in fits.items()}
    why = max(member.why_untested for own in each.values() for member in own)
    as_one = [] if why else _as_one_arm(model, method.options)
    among = labelled(trial)
    codes = {label: code for code, (label, _) in enumerate(trial.names.arms, 1)}
    members = []
    for j, alike in enumerate(zip(*each.values(), strict=True)):
        test = as_one[j].reassignment if as_one else None
        for label, member in zip(each, alike, strict=True):
            # The term of an interaction has its arm among its factors.
            if not member.effect.factors:
                member = member.renamed(arm=str(label), family=member.effect.term)
            members.append(
                replace(member, arm=codes[label], among=among, reassignment=test, why_untested=why)
            )
    notes = list(trial.notes)
    for label, fit in fits.items():
        notes += [n.about(f"Arm {show(label)}") for n in fit.notes if n not in trial.notes]
    result = kind(model, members, method, notes)
    result._fits = fits
    return result
