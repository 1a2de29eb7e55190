"""Several arms: each is fitted against the control, and the fits are stacked."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

from pairclust._tags import tagged
from pairclust.exceptions import NoRatioError, about, show
from pairclust.fitting.record import not_estimable
from pairclust.results.factorial import factorial_terms
from pairclust.results.joint import JointResults
from pairclust.results.one_fit import FitResults
from pairclust.results.wrapper import unwrapped

if TYPE_CHECKING:
    from pairclust.models.base import RowModel

F = TypeVar("F", bound=Callable[..., Any])


@tagged("ArmsResults")
class ArmsResults(FitResults):
    """The effect of each arm against a shared control."""

    _heading = "Effects of Several Arms"
    _df_resid = JointResults._df_resid

    def _aliases(self) -> list[str]:
        return [str(label) for label in self._fits]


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
        kind = type(next(iter(arms.values())))
        if not issubclass(kind, FitResults):
            kind = model._arms_results or ArmsResults
        names = model.trial.names
        if not names.factorial:
            return kind._of_arms(model, arms)._wrapped()
        # A refit of the arms, as for a subgroup, must give arms again.
        of_arms = copy.copy(model)
        of_arms.trial = replace(model.trial, names=replace(names, factorial=()))
        return factorial_terms(kind._of_arms(of_arms, arms), names)._wrapped()

    return cast(F, each)
