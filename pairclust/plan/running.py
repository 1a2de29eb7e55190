"""Make the fits of a plan, keeping what each one says."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd
import patsy

from pairclust._progress import with_progress
from pairclust.columns.expressions import evaluate
from pairclust.columns.source import Source, anonymous, as_names
from pairclust.exceptions import DesignError, DesignWarning, Note, silenced
from pairclust.plan.analyses import Analysis, as_term
from pairclust.plan.frames import Frames, factors_of, name_of
from pairclust.plan.specification import Specification
from pairclust.plan.values import thawed
from pairclust.trial.outcome_index import outcome_index

REHEARSAL = "Rehearsal, on arms drawn at random"
_TAKE_UP = "Left out of the rehearsal, since take-up would reveal the true arms."


@dataclass
class Run:
    """The fits of each outcome, why any is lacking, and each warning with what it is about."""

    plan: Specification
    blind: int | None
    fits: dict[str, dict[str, Any]] = field(default_factory=dict)
    failures: dict[str, dict[str, str]] = field(default_factory=dict)
    warned: dict[str, list[str]] = field(default_factory=dict)
    categories: dict[str, type[Warning]] = field(default_factory=dict)

    def heard(self, text: str, subject: str) -> None:
        """Keep a warning once."""
        if subject not in self.warned.setdefault(text, []):
            self.warned[text].append(subject)

    def attempt(self, subject: str, work: Callable[[], Any]) -> Any:
        """Return what some work gives, or else its error; keep its warnings."""
        with warnings.catch_warnings(record=True) as caught, anonymous():
            warnings.simplefilter("always")
            try:
                made = work()
            # A user's learner can raise anything, and the other analyses must survive it.
            except Exception as error:
                made = error
        for warning in caught:
            if not issubclass(warning.category, DeprecationWarning | PendingDeprecationWarning):
                self.heard(str(warning.message), subject)
                self.categories[str(warning.message)] = warning.category
        return made

    def keep(self, key: str, kind: str, work: Callable[[], Any]) -> None:
        """Make one fit of an outcome, or keep the reason why there is none."""
        made = self.attempt(key, work)
        if isinstance(made, Exception):
            what = (
                f"The {kind} analysis"
                if kind in ("crude", "adjusted")
                else f"The analysis by {kind}"
            )
            self.failures.setdefault(key, {})[kind] = f"{what} failed. {reason_of(made)}"
            return
        for note in made.notes:
            if note.kind == "caution":
                self.heard(note, key)
        self.fits[key][kind] = made if self.blind is None else made.wrapped([Note(f"{REHEARSAL}.")])

    def main(self, analysis: Analysis) -> Any:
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


def _analyse(run: Run, analysis: Analysis, frame: pd.DataFrame, env: Any, hidden: set[str]) -> None:
    outcome, key = analysis.outcome, analysis.outcome.key
    run.fits[key] = {}
    if hidden and hidden & _uses(analysis, frame, env):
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
        run.keep(key, kind, partial(analysis.fit, kind, frame, env))
    for name in analysis.subgroups if run.main(analysis) is not None else ():
        if name in hidden:
            run.failures.setdefault(key, {})[name] = _TAKE_UP
        else:
            run.keep(key, name, partial(run.main(analysis).subgroups, name))


def run_analyses(
    plan: Specification, frames: Frames, env: Any, blind: int | None, progress: bool
) -> tuple[Run, set[str]]:
    """Make every fit; also return the columns that a rehearsal must not show."""
    run, analyses = Run(plan, blind), plan.analyses
    hidden = set() if blind is None else _take_up_columns(plan, frames, env)
    for analysis in with_progress(analyses, "Analysing") if progress else analyses:
        _analyse(run, analysis, frames[name_of(analysis, frames)], env, hidden)
    return run, hidden
