"""Make the fits of a plan, keeping what each one says."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import pandas as pd
import patsy

from pairclust._progress import with_progress
from pairclust.columns.expressions import evaluate
from pairclust.columns.source import Source, anonymous, as_names
from pairclust.exceptions import DesignError, DesignWarning, Note, silenced
from pairclust.plan.analyses import Analysis, Fit, as_term
from pairclust.plan.frames import Frames, factors_of, name_of
from pairclust.plan.specification import Specification
from pairclust.plan.values import thawed
from pairclust.results.base import PairResults
from pairclust.results.joint import JointResults
from pairclust.trial.outcome_index import outcome_index

T = TypeVar("T")
P = TypeVar("P", bound=PairResults)

REHEARSAL = "Rehearsal, on arms drawn at random"
_TAKE_UP = "Left out of the rehearsal, since take-up would reveal the true arms."


@dataclass
class Run:
    """The fits of each outcome, why any is lacking, and each warning with what it is about.

    `hidden` holds the columns that a rehearsal must not show.
    """

    plan: Specification
    blind: int | None
    hidden: set[str]
    fits: dict[str, dict[str, Fit]] = field(default_factory=dict)
    subgroups: dict[str, dict[str, JointResults]] = field(default_factory=dict)
    failures: dict[str, dict[str, str]] = field(default_factory=dict)
    warned: dict[str, list[str]] = field(default_factory=dict)
    categories: dict[str, type[Warning]] = field(default_factory=dict)

    def heard(self, text: str, subject: str) -> None:
        """Keep a warning once."""
        if subject not in self.warned.setdefault(text, []):
            self.warned[text].append(subject)

    @contextmanager
    def listening(self, subject: str) -> Iterator[None]:
        """Keep the warnings of a block."""
        with warnings.catch_warnings(record=True) as caught, anonymous():
            warnings.simplefilter("always")
            try:
                yield
            finally:
                for warning in caught:
                    category = warning.category
                    if not issubclass(category, DeprecationWarning | PendingDeprecationWarning):
                        self.heard(str(warning.message), subject)
                        self.categories[str(warning.message)] = category

    def attempt(self, subject: str, work: Callable[[], T]) -> T | Exception:
        """Return what some work gives, or else its error; keep its warnings."""
        try:
            with self.listening(subject):
                return work()
        # A user's learner can raise anything, and the other analyses must survive it.
        except Exception as error:
            return error

    def keep(self, key: str, name: str, work: Callable[[], P], into: dict[str, P]) -> None:
        """Make one fit of an outcome, or keep the reason why there is none."""
        made = self.attempt(key, work)
        if isinstance(made, Exception):
            what = f"The analysis by {name}"
            if name in ("crude", "adjusted"):
                what = f"The {name} analysis"
            self.failures.setdefault(key, {})[name] = f"{what} failed. {reason_of(made)}"
            return
        for note in made.notes:
            if note.kind == "caution":
                self.heard(note, key)
        into[name] = made if self.blind is None else made._wrapped([Note(f"{REHEARSAL}.")])

    def main(self, analysis: Analysis) -> Fit | None:
        """Return an outcome's main fit, if there is one."""
        return self.fits[analysis.outcome.key].get(analysis.kinds[-1])

    def to_raise(self) -> list[tuple[str, type[Warning]]]:
        """Return each warning once, and each failure, for a user who has not opened the report."""
        raised = [
            (f"{', '.join(self.warned[text])}: {text}", category)
            for text, category in self.categories.items()
        ]
        for key, reasons in self.failures.items():
            raised += [
                (f"{key}: {text}", DesignWarning) for text in reasons.values() if text != _TAKE_UP
            ]
        return raised

    @property
    def labels(self) -> dict[str, Any]:
        """The plan's labels, as keywords of a table or a plot."""
        return {
            "labels": thawed(self.plan.labels) or {},
            "value_labels": thawed(self.plan.value_labels),
        }

    def titled(self, title: str) -> str:
        """Mark the title of a rehearsal's table or figure."""
        return title if self.blind is None else f"{title} ({REHEARSAL.lower()})"


def reason_of(error: Exception) -> str:
    """Word an error for the report."""
    return str(error) if isinstance(error, DesignError) else f"{type(error).__name__}: {error}"


def columns_in(factors: list[str], frame: pd.DataFrame, env: patsy.EvalEnvironment) -> list[str]:
    """List the columns that some factors are made of."""
    with silenced():
        each = [sorted(evaluate(factor, Source.of(frame), env).columns) for factor in factors]
    return list(dict.fromkeys(name for names in each for name in names))


def _take_up_columns(plan: Specification, frames: Frames, env: patsy.EvalEnvironment) -> set[str]:
    columns = set()
    for analysis in plan.analyses:
        if analysis.outcome.take_up:
            frame = frames[name_of(analysis, frames)]
            columns |= set(columns_in([as_term(analysis.outcome.take_up, frame)], frame, env))
    return columns


def _uses(analysis: Analysis, frame: pd.DataFrame, env: patsy.EvalEnvironment) -> set[str]:
    """Return the columns that an outcome and its covariates are made of."""
    outcome = analysis.outcome
    measured = outcome.parts["columns"] if outcome.parts else [outcome.column]
    terms = [*measured, *as_names(outcome.take_up)]
    side = " + ".join([*(as_term(name, frame) for name in terms), analysis.covariates or "1"])
    return {*columns_in(factors_of(side), frame, env), *as_names(analysis.keywords.get("subset"))}


def _analyse(run: Run, analysis: Analysis, frame: pd.DataFrame, env: patsy.EvalEnvironment) -> None:
    outcome = analysis.outcome
    key = outcome.key
    run.fits[key], run.subgroups[key] = {}, {}
    if run.hidden and run.hidden & _uses(analysis, frame, env):
        run.failures[key] = {analysis.kinds[-1]: _TAKE_UP}
        return
    if outcome.parts is not None:
        design = {"treatment": run.plan.treatment, "control": run.plan.control}
        index = run.attempt(key, partial(outcome_index, frame, **thawed(outcome.parts), **design))
        if isinstance(index, Exception):
            run.failures[key] = {analysis.kinds[-1]: f"There is no index. {reason_of(index)}"}
            return
        frame = frame.assign(**{outcome.column: index.to_numpy()})
    for kind in analysis.kinds:
        run.keep(key, kind, partial(analysis.fit, kind, frame, env), run.fits[key])
    if (main := run.main(analysis)) is None:
        return
    for name in analysis.subgroups:
        if name in run.hidden:
            run.failures.setdefault(key, {})[name] = _TAKE_UP
        else:
            run.keep(key, name, partial(main.subgroups, name), run.subgroups[key])


def run_analyses(
    plan: Specification,
    frames: Frames,
    env: patsy.EvalEnvironment,
    blind: int | None,
    progress: bool,
) -> Run:
    """Make every fit."""
    hidden = set() if blind is None else _take_up_columns(plan, frames, env)
    run = Run(plan, blind, hidden)
    for analysis in with_progress(plan.analyses, "Analysing", progress):
        _analyse(run, analysis, frames[name_of(analysis, frames)], env)
    return run
