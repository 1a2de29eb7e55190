"""Several arms: each is fitted against the control, and the fits are stacked."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

from pairclust._tags import tagged
from pairclust.exceptions import DesignError, about, show, silenced
from pairclust.report.facts import design_facts
from pairclust.report.summary import Report
from pairclust.results.describe import describe
from pairclust.results.icc import icc
from pairclust.results.joint import JointResults
from pairclust.results.stacking import Part
from pairclust.results.subgroups import subgroups

F = TypeVar("F", bound=Callable[..., Any])


def _as_one_arm(model: Any, options: dict[str, Any]) -> Part | None:
    """Fit all arms as one, for values of the clusters that no relabelling of arms changes."""
    trial = model.trial
    try:
        with silenced():
            pooled = model._like(replace(trial, names=replace(trial.names, arms=())))
            return pooled.fit(**options)._parts()[0]
    except DesignError:
        return None


@tagged("ArmsResults")
class ArmsResults(JointResults):
    """The effect of each arm against a shared control.

    Attributes
    ----------
    arms : dict
        Each arm's own result by its label, as a fit of that arm and the control would give it.
    """

    subgroups = subgroups
    _compared = "arms"
    icc = icc
    describe = describe

    def __init__(self, model: Any, arms: dict[Any, Any]) -> None:
        first, trial = next(iter(arms.values())), model.trial
        pooled = _as_one_arm(model, first._options) if first._reassignment() else None
        codes = {label: code for code, (label, _) in enumerate(trial.names.arms, 1)}
        parts, notes = [], list(trial.notes)
        for label, fit in arms.items():
            among = pooled.roster if pooled else replace(trial.roster, label=None)
            flips = pooled and pooled.flips
            parts.append(
                replace(
                    fit._parts()[0], arm=codes[label], among=among, flips=flips, caption=str(label)
                )
            )
            notes += [
                note.about(f"Arm {show(label)}") for note in fit.notes if note not in trial.notes
            ]
        method = first._method()
        facts = [
            ("Control", f"{trial.names.treatment} = {trial.names.control}"),
            ("Estimand", f"{method.estimand}, {method.meaning}"),
            ("Each arm", f"{method.estimator}; variance: {method.variance}"),
            *method.more,
            *design_facts(trial),
        ]
        super().__init__(parts, first.use_t, notes, "Effects of Several Arms", facts, trial.nobs)
        self.model, self._fits = model, {label: fit._results for label, fit in arms.items()}
        self._options, self._by_population = first._options, first._by_population
        self.n_clusters = len(trial.roster)

    @property
    def arms(self) -> dict[Any, Any]:
        """Each arm's own result, by its label."""
        return {label: fit._wrapped() for label, fit in self._fits.items()}

    def __getattr__(self, name: str) -> Any:
        fits = self.__dict__.get("_fits")
        if fits and not name.startswith("_") and hasattr(type(next(iter(fits.values()))), name):
            label = show(next(iter(fits)))
            raise AttributeError(
                f"{name} belongs to one arm's result, as in result.arms[{label}].{name}"
            )
        raise AttributeError(f"A result of several arms has no attribute {name!r}.")

    def _method(self) -> Any:
        return next(iter(self._fits.values()))._method()

    def _aliases(self) -> list[str]:
        return [str(label) for label in self._fits]

    def _headline(self) -> str:
        names = self.model.trial.names
        return f"{names.outcome}, each arm of {names.treatment} against {names.control}"

    def _report(self, alpha: float) -> Report:
        report = super()._report(alpha)
        lines = [
            (label, f"for {arm}, {text}")
            for arm, fit in self._fits.items()
            for label, text in fit._recommended_line(alpha)
        ]
        return replace(report, wide=report.wide + lines)

    def remove_data(self) -> None:
        """Drop the individual rows from this result and from those of its arms."""
        super().remove_data()
        self._fits = {label: copy.copy(fit) for label, fit in self._fits.items()}
        for label, fit in self._fits.items():
            fit.remove_data()
            fit.model = self.model._arms[label]


def for_each_arm(fit: F) -> F:
    """Make a model's ``fit`` give a joint result where the treatment has several arms."""

    @functools.wraps(fit)
    def each(model: Any, *args: Any, **options: Any) -> Any:
        if not model._arms:
            return fit(model, *args, **options)
        arms = {}
        for label, own in model._arms.items():
            with about(f"Arm {show(label)}"):
                arms[label] = fit(own, *args, **options)
        return ArmsResults(model, arms)._wrapped()

    return cast(F, each)
