"""Make the fits of a plan, keeping what each one says."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from operator import methodcaller
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import patsy

from pairclust._progress import with_progress
from pairclust._typing import Floats
from pairclust.columns.expressions import evaluate
from pairclust.columns.labels import arm_text
from pairclust.columns.source import Source, anonymous, as_names
from pairclust.exceptions import (
    DesignError,
    DesignWarning,
    NoRatioError,
    Note,
    about,
    listening,
    listing,
    silenced,
    warn,
)
from pairclust.plan.analyses import (
    COLUMNS,
    SIDES,
    TIPPING_POINT,
    Analysis,
    as_term,
    with_variations,
)
from pairclust.plan.flow import allocated_clusters, flow_of_outcome
from pairclust.plan.frames import Frames, analyses_on, factors_of, name_of
from pairclust.plan.specification import Specification, outcome_name
from pairclust.plan.values import thawed
from pairclust.report.consort import Consort
from pairclust.report.labels import DisplayLabels
from pairclust.results.base import PairResults
from pairclust.results.bounds import Bounds
from pairclust.results.contrasts import ContrastResults
from pairclust.results.fit import Fit
from pairclust.results.joint import JointResults
from pairclust.results.of_trial import TrialResults
from pairclust.results.sensitivity import TippingPoint
from pairclust.results.tables.figures import records_of
from pairclust.results.wrapper import finished
from pairclust.trial.outcome_index import combined, read_parts
from pairclust.trial.reading.dummies import combinations_in

T = TypeVar("T")
P = TypeVar("P", bound=PairResults)

REHEARSAL = "Rehearsal, on arms drawn at random"
# The keywords of a flow that are counts of the true arms.
_BY_ARM = {"enrolled", "lost", "received"}
TAKE_UP = "Left out of the rehearsal, since take-up would reveal the true arms."


@dataclass
class Run:
    """The fits of each outcome, why any is lacking, and each warning with what it is about.

    `hidden` holds the columns that a rehearsal must not show. `noted` has the fits' notes that are
    no warnings, and `without_events` the errors of the fits that have counts but no estimate.
    """

    plan: Specification
    analyses: list[Analysis]
    blind: int | None
    hidden: set[str]
    fits: dict[str, dict[str, TrialResults]] = field(default_factory=dict)
    subgroups: dict[str, dict[str, JointResults]] = field(default_factory=dict)
    # Each arm's bounds, by outcome and by their name.
    bounds: dict[str, dict[str, dict[Any, Bounds]]] = field(default_factory=dict)
    sensitivity: dict[str, dict[str, TrialResults]] = field(default_factory=dict)
    interactions: dict[str, dict[str, ContrastResults]] = field(default_factory=dict)
    tipping_points: dict[str, dict[Any, TippingPoint]] = field(default_factory=dict)
    failures: dict[str, dict[str, str]] = field(default_factory=dict)
    warned: dict[str, list[str]] = field(default_factory=dict)
    noted: dict[str, list[str]] = field(default_factory=dict)
    without_events: dict[tuple[str, str], NoRatioError] = field(default_factory=dict)
    flows: dict[str, Consort] = field(default_factory=dict)
    # Whether the outcomes table has p-values that are corrected for multiple testing.
    corrected: bool = False
    # That of the first outcome, with the team's own counts.
    flow: Consort | None = None
    categories: dict[str, type[Warning]] = field(default_factory=dict)

    def heard(self, text: str, subject: str) -> None:
        """Keep a warning once."""
        if subject not in self.warned.setdefault(text, []):
            self.warned[text].append(subject)

    @contextmanager
    def listening(self, subject: str) -> Iterator[None]:
        """Keep the warnings of a block."""

        def listener(text: str, category: type[Warning]) -> None:
            self.heard(text, subject)
            self.categories[text] = category

        # What numpy says of an intermediate value is nothing that a reader can use.
        with listening(listener), anonymous(), np.errstate(all="ignore"):
            yield

    def attempt(self, subject: str, work: Callable[[], T]) -> T | Exception:
        """Return what some work gives, or else its error; keep its warnings."""
        try:
            with self.listening(subject):
                return work()
        # A user's learner can raise anything, and the other analyses must survive it.
        except Exception as error:
            return error

    def analysis_name(self, key: str, name: str) -> str:
        """Name one of an outcome's analyses at the start of a sentence."""
        (analysis,) = (analysis for analysis in self.analyses if analysis.outcome.key == key)
        if name in analysis.bounds:
            return f"The analysis of {name.capitalize()}"
        if name in analysis.variations:
            return f"The sensitivity analysis \u201c{name}\u201d"
        if name in (TIPPING_POINT, *analysis.interactions) and name not in analysis.subgroups:
            return f"The analysis of the {name}"
        if name in analysis.planned:
            kind, scale = analysis.planned[name]
            return f"The {kind} analysis" + f" of the {scale}".replace("_", " ") * (name != kind)
        return f"The analysis by {DisplayLabels(**self.labels).column(name)}"

    def failed(self, key: str, name: str, error: Exception) -> None:
        """Keep the reason why an analysis is lacking."""
        reason = f"{self.analysis_name(key, name)} failed. {reason_of(error)}"
        self.failures.setdefault(key, {})[name] = reason

    def in_its_place(self, key: str, name: str) -> str:
        """Say that an analysis is lacking. The appendix has the reason, which may quote code."""
        if self.failures[key][name] == TAKE_UP:
            return TAKE_UP
        return f"{self.analysis_name(key, name)} could not be made: see the appendix."

    def name(self, key: str) -> str:
        """Return what to print for an outcome."""
        return outcome_name(self.plan, key)

    def labels_of(self, analysis: Analysis, on_axis: bool = False) -> dict[str, Any]:
        """Return the labels, with the outcome's own. That of a time to an event names the event."""
        outcome = analysis.outcome
        given = self.labels
        if outcome.label is None:
            return given
        column = outcome.column if on_axis else analysis.keywords.get("status", outcome.column)
        return given | {"labels": given["labels"] | {column: self.name(outcome.label)}}

    def keep(self, key: str, name: str, work: Callable[[], P], into: dict[str, P]) -> None:
        """Make one fit of an outcome, or keep the reason why there is none."""
        (analysis,) = (analysis for analysis in self.analyses if analysis.outcome.key == key)
        # What the main fits say is of the outcome, and what a further one says is of that alone.
        further = name in analysis.variations or name in analysis.interactions

        def about_it(note: str) -> str:
            return note.about(name) if further and isinstance(note, Note) else note

        with about(name) if further else nullcontext():
            made = self.attempt(key, work)
        if isinstance(made, NoRatioError) and made.parts:
            self.without_events[key, name] = made
        if isinstance(made, Exception):
            self.failed(key, name, made)
            return
        with silenced():
            remarks = Fit(made).remarks()
        for note in map(about_it, remarks):
            kind = note.kind if isinstance(note, Note) else "remark"
            if kind == "caution":
                self.heard(note, key)
            elif kind == "remark" and key not in self.noted.setdefault(note, []):
                self.noted[note].append(key)
        into[name] = made if self.blind is None else finished(made, [Note(f"{REHEARSAL}.")])

    def main(self, analysis: Analysis) -> TrialResults | None:
        """Return an outcome's main fit, if there is one."""
        return self.fits[analysis.outcome.key].get(analysis.main)

    def results_of(self, key: str) -> dict[str, Any]:
        """Return all that was made for an outcome, by its name."""
        bounds: dict[str, Any] = {
            name: arms.get(None, arms) for name, arms in self.bounds[key].items()
        }
        if (tipping := self.tipping_points.get(key)) is not None:
            bounds[TIPPING_POINT] = tipping.get(None, tipping)
        further = {**self.interactions[key], **self.sensitivity[key]}
        return {**self.fits[key], **self.subgroups[key], **bounds, **further}

    def to_raise(self) -> list[tuple[str, type[Warning]]]:
        """Return each warning once, and each failure, for a user who has not opened the report."""
        raised = [
            (f"{', '.join(self.warned[text])}: {text}", category)
            for text, category in self.categories.items()
        ]
        for key, reasons in self.failures.items():
            raised += [
                (f"{key}: {text}", DesignWarning) for text in reasons.values() if text != TAKE_UP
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


def _take_up_columns(
    analyses: list[Analysis], frames: Frames, env: patsy.EvalEnvironment
) -> set[str]:
    columns = set()
    for analysis in with_variations(analyses):
        if analysis.outcome.take_up:
            frame = frames[name_of(analysis, frames)]
            own = columns_in([as_term(analysis.outcome.take_up, frame)], frame, env)
            columns |= set(own) - {*as_names(analysis.keywords["treatment"])}
    return columns


def _uses(analysis: Analysis, frame: pd.DataFrame, env: patsy.EvalEnvironment) -> set[str]:
    """Return every column that an outcome's fits read."""
    outcome, keywords = analysis.outcome, analysis.keywords
    measured = outcome.parts["columns"] if outcome.parts else [outcome.column]
    terms = [as_term(name, frame) for name in (*measured, *as_names(outcome.take_up))]
    sides = [" + ".join(terms), analysis.covariates, *(keywords.get(role) for role in SIDES)]
    factors = [factor for side in sides for factor in factors_of(side)]
    named = [name for role in COLUMNS for name in as_names(keywords.get(role))]
    return {*columns_in(factors, frame, env), *named, *as_names(analysis.trial_subset)}


def _index(analysis: Analysis, frame: pd.DataFrame, env: patsy.EvalEnvironment) -> Floats:
    """Make an outcome's index, standardized on the people that its crude fit analyses."""
    outcome = analysis.outcome
    spec = thawed(outcome.parts)
    parts = read_parts(analysis.source(frame), spec["columns"], spec["reverse"])
    known = np.where(parts.notna().any(axis=1), 0.0, np.nan)
    with silenced():
        trial = analysis.model("crude", frame.assign(**{outcome.column: known}), env).trial
    rows = trial.require_rows("An index").present()
    places = np.arange(len(rows)) if rows.source.positions is None else rows.source.positions
    copies = np.ones(len(rows), dtype=int) if rows.count is None else rows.count.astype(int)
    control = np.repeat(places, copies * ~trial.roster.treated[rows.cluster])
    return combined(parts, np.repeat(places, copies), control, spec["method"])


def comparisons_of(fit: Any) -> dict[Any, Any]:
    """Return the result of each treated arm or each factor, by its label; under None if alone."""
    return {label: finished(own.result) for label, own in Fit(fit).parts.items()} or {None: fit}


def _of_each(run: Run, key: str, name: str, of: str, work: Callable[[Any], T]) -> dict[Any, T]:
    """Work something out from each comparison of a fit, or keep the reason why that fails."""
    made: Any = DesignError("The fit that it needs could not be made.")
    if (fit := run.fits[key].get(of)) is not None:
        made = run.attempt(key, lambda: {k: work(own) for k, own in comparisons_of(fit).items()})
    if isinstance(made, Exception):
        run.failed(key, name, made)
        return {}
    return made


def _further(run: Run, analysis: Analysis, frame: pd.DataFrame, env: patsy.EvalEnvironment) -> None:
    """Make an outcome's sensitivity analyses, and the interactions of any factors."""
    key = analysis.outcome.key

    def fit(own: Analysis, product: tuple[str, ...] = ()) -> Any:
        own = replace(own, assignment=analysis.assignment)
        return own.model(own.main, frame, env, run.plan.seed, product).fit(**own.options(own.main))

    for name, own in analysis.variations.items():
        if run.hidden and run.hidden & _uses(own, frame, env):
            run.failures.setdefault(key, {})[name] = TAKE_UP
        else:
            run.keep(key, name, partial(fit, own), run.sensitivity[key])
    cells = combinations_in(Source.of(frame), analysis.keywords["treatment"]).values()
    for name, pair in analysis.interactions.items():
        # An add-on that is never given alone has no interaction.
        if len({tuple(factor in cell for factor in pair) for cell in cells}) == 4:
            run.keep(key, name, partial(fit, analysis, pair), run.interactions[key])


def _analyse(run: Run, analysis: Analysis, frame: pd.DataFrame, env: patsy.EvalEnvironment) -> None:
    outcome = analysis.outcome
    key = outcome.key
    run.fits[key], run.subgroups[key], run.bounds[key] = {}, {}, {}
    run.sensitivity[key], run.interactions[key] = {}, {}
    if run.hidden and run.hidden & _uses(analysis, frame, env):
        run.failures[key] = {analysis.main: TAKE_UP}
        return
    if outcome.parts is not None:
        index = run.attempt(key, partial(_index, analysis, frame, env))
        if isinstance(index, Exception):
            run.failures[key] = {analysis.main: f"There is no index. {reason_of(index)}"}
            return
        frame = frame.assign(**{outcome.column: index})
    model = cache(partial(analysis.model, frame=frame, env=env, seed=run.plan.seed))

    def fit(kind: str, scale: Any) -> TrialResults:
        return model(kind).fit(**analysis.options(kind, scale))

    for name, (kind, scale) in analysis.planned.items():
        run.keep(key, name, partial(fit, kind, scale), run.fits[key])
    for name, (of, method, limits) in analysis.bounds.items():
        if made := _of_each(run, key, name, of, methodcaller("bounds", method, limits)):
            run.bounds[key][name] = made
    if outcome.tipping_point:
        find = methodcaller("tipping_point", run.plan.alpha)
        if made := _of_each(run, key, TIPPING_POINT, analysis.main_difference, find):
            run.tipping_points[key] = made
    _further(run, analysis, frame, env)
    if (main := run.main(analysis)) is None:
        return
    for name in analysis.subgroups:
        if name in run.hidden:
            run.failures.setdefault(key, {})[name] = TAKE_UP
        else:
            run.keep(key, name, partial(main.subgroups, name), run.subgroups[key])


def _follow(
    run: Run,
    analysis: Analysis,
    frame: pd.DataFrame,
    clusters: pd.DataFrame,
    counts: dict[str, Any],
) -> None:
    """Keep the flow of an outcome's main analysis, also if that has only its counts."""
    key = analysis.outcome.key
    if (fit := run.main(analysis)) is not None:
        trial, effects = fit.model.trial, [e for e in Fit(fit).records() if not e.product]
    elif (error := run.without_events.get((key, analysis.main))) is not None:
        trial, effects = error.trial, records_of(error, 0.05)
    else:
        return
    follow = partial(flow_of_outcome, analysis, trial, effects, frame, clusters)
    flow = run.attempt(key, partial(follow, {}))
    if isinstance(flow, Exception):
        run.heard(f"Its flow cannot be shown. {reason_of(flow)}", key)
        return
    run.flows[key] = flow
    if run.flow is not None:
        return
    with run.listening("The flow"):
        if run.blind is not None and counts.keys() & _BY_ARM:
            run.heard("Its counts by arm are left out of the rehearsal.", "The flow")
            counts = {name: value for name, value in counts.items() if name not in _BY_ARM}
        try:
            run.flow = follow(counts) if counts else flow
        except (ValueError, TypeError) as problem:
            warn(f"It is drawn from the data alone, since flow= cannot be used. {problem}")
            run.flow = flow


def _check_contrasts(plan: Specification, arms: list[str]) -> None:
    """Refuse a contrast of an arm that the trial does not have."""
    named = dict.fromkeys(arm for pair in plan.contrasts for arm in pair)
    if arms and (stray := [arm for arm in named if arm_text(arm) not in arms]):
        raise DesignError(
            f"contrasts names {listing(stray)}, but the arms of {thawed(plan.treatment)!r} are "
            f"{listing(sorted(arms))}."
        )


def run_analyses(
    plan: Specification,
    frames: Frames,
    env: patsy.EvalEnvironment,
    blind: int | None,
    progress: bool,
    counts: dict[str, Any],
    assignment: Any,
) -> Run:
    """Make every fit. `counts` are the keywords of the flow."""
    analyses = [replace(own, assignment=assignment) for own in analyses_on(plan, frames)]
    hidden = set() if blind is None else _take_up_columns(analyses, frames, env)
    run = Run(plan, analyses, blind, hidden)
    clusters = allocated_clusters(plan, frames)
    _check_contrasts(plan, list(clusters["arm"].unique()))
    for analysis in with_progress(analyses, "Analysing", progress):
        frame = frames[name_of(analysis, frames)]
        _analyse(run, analysis, frame, env)
        _follow(run, analysis, frame, clusters, counts)
    return run
