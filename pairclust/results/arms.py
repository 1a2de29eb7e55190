"""Several arms: each is fitted against the control, and the fits are stacked."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

from pairclust._tags import tagged
from pairclust.exceptions import DesignError, NoRatioError, about, show, silenced
from pairclust.fitting.reassignment import Reassignment
from pairclust.fitting.record import not_estimable, record_of
from pairclust.methods import Method
from pairclust.records import Effect
from pairclust.report import words
from pairclust.report.facts import (
    Facts,
    arm_counts,
    design_facts,
    dropped_facts,
    method_facts,
)
from pairclust.report.summary import Report
from pairclust.results.describe import describe, icc
from pairclust.results.effect import RowResults
from pairclust.results.joint import JointResults
from pairclust.results.stacking import labelled
from pairclust.results.subgroups import subgroups
from pairclust.results.wrapper import unwrapped

if TYPE_CHECKING:
    from pairclust.models.base import RowModel

F = TypeVar("F", bound=Callable[..., Any])

_EACH_ARM = "Each arm"


def _as_one_arm(model: RowModel, options: dict[str, Any]) -> Reassignment | None:
    """Fit all arms as one, for values of the clusters that no relabelling of arms changes."""
    trial = replace(model.trial, names=replace(model.trial.names, arms=()))
    try:
        with silenced():
            return model._of_trial(trial).fit(**options)._reassignment()
    except DesignError:
        return None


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


@tagged("ArmsResults")
class ArmsResults(JointResults):
    """The effect of each arm against a shared control.

    Attributes
    ----------
    arms : dict
        Each arm's own result by its label, as a fit of that arm and the control would give it.
    """

    model: RowModel
    _options: dict[str, Any]

    subgroups = subgroups
    icc = icc
    describe = describe

    def __init__(self, model: RowModel, fits: dict[Any, RowResults]) -> None:
        first = next(iter(fits.values()))
        trial = model.trial
        why = max(fit._method.lacks.get("randomization_test", "") for fit in fits.values())
        test = None if why else _as_one_arm(model, first._options)
        among = labelled(trial)
        codes = {label: code for code, (label, _) in enumerate(trial.names.arms, 1)}
        members = []
        notes = list(trial.notes)
        for label, fit in fits.items():
            member = fit._as_members()[0].renamed(arm=str(label))
            member = replace(member, why_untested=why)
            members.append(replace(member, arm=codes[label], among=among, reassignment=test))
            notes += [n.about(f"Arm {show(label)}") for n in fit.notes if n not in trial.notes]
        super().__init__(members, first.use_t, notes, "Effects of Several Arms", [], trial.nobs)
        self.model = model
        self._fits = fits
        self.n_clusters = len(trial.roster)
        self._options = first._options

    @property
    def _method(self) -> Method:
        return next(iter(self._fits.values()))._method

    @property
    def _record(self) -> Effect:
        """The facts of all arms together, with the method that they share."""
        return record_of(self.model.trial, self._method)

    @property
    def arms(self) -> dict[Any, RowResults]:
        """Each arm's own result, by its label."""
        return {label: fit._wrapped() for label, fit in self._fits.items()}

    def __getattr__(self, name: str) -> Any:
        fits = self.__dict__.get("_fits")
        if fits and not name.startswith("_") and hasattr(type(next(iter(fits.values()))), name):
            label = show(next(iter(fits)))
            raise AttributeError(
                f"{name} belongs to one arm's result, as in result.arms[{label}].{name}"
            )
        return super().__getattr__(name)

    def _aliases(self) -> list[str]:
        return [str(label) for label in self._fits]

    def _headline(self) -> str:
        """Say in a line what was estimated."""
        names = self.model.trial.names
        return f"{names.outcome}, each arm of {names.treatment} against {names.control}"

    def _remarks(self) -> list[str]:
        by_arm = {
            label: [("", text) for text in fit._method_remarks()]
            for label, fit in self._fits.items()
        }
        return [*(text[0].upper() + text[1:] for _, text in _shared(by_arm)), *self.notes]

    def _report(self, alpha: float) -> Report:
        """State once what holds of every arm, and else state it of each."""
        trial = self.model.trial
        facts = {}
        for label, fit in self._fits.items():
            effect, wording = fit._record, fit._wording(alpha)
            facts[label] = [
                *method_facts(effect),
                (_EACH_ARM, f"{words.estimator(effect)}; variance: {words.variance(effect)}"),
                *wording.facts,
                *fit._recommended_facts(alpha),
                ("Controls", arm_counts(effect, effect.control)),
            ]

        wide = [("Control", f"{trial.names.treatment} = {trial.names.control}"), *_shared(facts)]
        for label, fit in self._fits.items():
            wide.append(("By arm", f"{label}: {arm_counts(fit._record, fit._record.treated)}"))
        incomplete = []
        for label, fit in self._fits.items():
            if (lost := fit.model.trial.flow.pairs_dropped) > trial.flow.pairs_dropped:
                incomplete.append(f"for {label}: {words.incomplete_sets(fit._record, lost)}")
        whole = self._record
        wide += design_facts(whole, trial.nobs_before) + dropped_facts(whole, incomplete)
        report = super()._report(alpha)
        own = [text for text in self._remarks() if text not in self.notes]
        return replace(report, wide=wide, notes=own + report.notes)

    def remove_data(self) -> None:
        """Drop the individual rows from this result and from those of its arms."""
        super().remove_data()
        self._fits = {label: copy.copy(fit) for label, fit in self._fits.items()}
        for label, model in (self.model.arms or {}).items():
            self._fits[label]._work_out_from_rows()
            self._fits[label].model, self._fits[label]._data_removed = model, True


def _lacks_events(model: RowModel) -> bool:
    """Tell whether an arm has no events, or nothing but events."""
    trial = model.trial
    if not trial.counts_events:
        return False
    arms = [trial.outcome.mean[(trial.roster.treated == arm) & (trial.count > 0)] for arm in (0, 1)]
    return any((arm == 0).all() or (trial.outcome.binary and (arm == 1).all()) for arm in arms)


def for_each_arm(fit: F) -> F:
    """Make a model's ``fit`` give a joint result where the treatment has several arms.

    Where an arm has no events, the error keeps the counts.
    """

    def of_two_arms(model: RowModel, *args: Any, **options: Any) -> Any:
        try:
            return fit(model, *args, **options)
        except NoRatioError as error:
            error.trial = model.trial
            if not error.parts and not model.trial.moderators and _lacks_events(model):
                call = inspect.signature(fit).bind(model, *args, **options)
                call.apply_defaults()
                _, *given = call.arguments.items()
                error.parts = (
                    not_estimable(model.trial, model._method(dict(given), adjusted=False)),
                )
            raise

    @functools.wraps(fit)
    def each(model: RowModel, *args: Any, **options: Any) -> Any:
        if not model.arms:
            return of_two_arms(model, *args, **options)
        arms = {}
        refusal = None
        for label, own in model.arms.items():
            own.family, own.learner = model.family, model.learner
            with about(f"Arm {show(label)}"):
                try:
                    arms[label] = unwrapped(of_two_arms(own, *args, **options))
                except NoRatioError as error:
                    if not error.parts:
                        raise
                    (arms[label],) = error.parts
                    refusal = refusal or NoRatioError(f"Arm {show(label)}: {error}")
        if refusal is not None:
            refusal.trial, refusal.parts = model.trial, tuple(arms.values())
            raise refusal
        return (model._arms_results or ArmsResults)(model, arms)._wrapped()

    return cast(F, each)
