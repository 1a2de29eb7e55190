"""The sections of a report, from the fits of a run."""

import platform
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any, cast

import pandas as pd

from pairclust._options import require
from pairclust._progress import with_progress
from pairclust._version import __version__
from pairclust.models.survival import SurvivalResults
from pairclust.plan.analyses import Analysis, Fit
from pairclust.plan.running import REHEARSAL, Run, reason_of
from pairclust.plan.wording import excluded
from pairclust.report.consort import Consort
from pairclust.report.digits import p_value, percent
from pairclust.report.document import Document, Heading, Part, Picture, Text
from pairclust.report.grid import Row
from pairclust.report.labels import DisplayLabels, is_code
from pairclust.report.paragraph import sentences_of
from pairclust.report.table import ReportTable
from pairclust.report.words import and_list
from pairclust.results.arms import ArmsResults
from pairclust.results.effect import RowResults
from pairclust.results.joint import joint
from pairclust.results.outcomes_table import outcomes_table
from pairclust.results.wrapper import unwrapped

_NO_FIGURES = (
    "The figures are lacking, because matplotlib is not installed. Run: pip install "
    '"pairclust[plot]". Tables stand in for the flow diagram and the forest plots.'
)
# matplotlib's style and its list of figures are shared by all threads.
_DRAWING = threading.Lock()
_LOSSES = "Losses, by outcome and arm"
_CURVES = "The bands are pointwise 95% intervals that allow for clustering and matching."


def can_plot() -> bool:
    """Tell whether matplotlib is there."""
    try:
        require("matplotlib.pyplot", "plot")
    except ImportError:
        return False
    return True


def _name(run: Run, key: str) -> str:
    return DisplayLabels(**run.labels).column(key)


def _labels(run: Run, analysis: Analysis, on_axis: bool = False) -> dict[str, Any]:
    """Return the labels, with the outcome's own. That of a time to an event names the event."""
    outcome = analysis.outcome
    given = run.labels
    if outcome.label is None:
        return given
    column = outcome.column if on_axis else analysis.keywords.get("status", outcome.column)
    return given | {"labels": given["labels"] | {column: _name(run, outcome.label)}}


def _made(run: Run, title: str, work: Callable[[], Part]) -> Part:
    """Return a table or a figure, or else say in its place why there is none."""
    made = run.attempt(title, work)
    if isinstance(made, Exception):
        return Text(reason_of(made), f"{title} cannot be shown.")
    return made


def _figure(run: Run, title: str, plot: Callable[[], Any], notes: list[str]) -> Part:
    """Draw a figure in matplotlib's default style, whatever the user's is."""
    stamp = "" if run.blind is None else REHEARSAL
    with _DRAWING, require("matplotlib.style", "plot").context("default"):
        return _made(run, title, lambda: Picture.of(plot(), run.titled(title), notes, stamp))


def _arm_name(run: Run, arm: str, label: Any) -> str:
    name = DisplayLabels(**run.labels).arm(run.plan.treatment, label)
    if is_code(name):
        return arm.title() if arm in ("control", "treated") else f"Arm {name}"
    return name


def _flow(run: Run, analysis: Analysis) -> Part:
    """Return the flow of one outcome's main analysis."""
    title = f"Flow of clusters and people, for {_name(run, analysis.outcome.key)}"
    flow = run.flows[analysis.outcome.key]
    if can_plot():
        return _figure(run, title, lambda: flow.plot(**_labels(run, analysis)), [])
    header = ["", *(_arm_name(run, arm, label) for arm, label in flow.labels.items())]
    rows = [
        Row([stage.capitalize(), *("{:,} ({:,})".format(*counts[arm]) for arm in flow.labels)])
        for stage, counts in flow.table.iterrows()
    ]
    note = "Each cell has the clusters, and in brackets the people or observations."
    return ReportTable(flow.table, run.titled(title), header, rows, [note])


def _subgroups(run: Run, analysis: Analysis) -> list[Part]:
    key = analysis.outcome.key
    groups = run.subgroups[key]
    title = f"{_name(run, key)}, by subgroup"
    failures = run.failures.get(key, {})
    parts: list[Part] = [
        Text(failures[name], f"{_name(run, key)}.")
        for name in analysis.subgroups
        if name in failures
    ]
    if not groups:
        return parts
    if not can_plot():
        results = {key: list(groups.values())}
        table = partial(outcomes_table, results, title=run.titled(title), **run.labels)
        return [_made(run, title, table), *parts]
    labels = _labels(run, analysis, on_axis=True)
    notes = [
        f"The {analysis.kinds[-1]} analysis. No test of interaction is adjusted for the others."
    ]
    return [_figure(run, title, lambda: joint(groups).plot_forest(**labels), notes), *parts]


def _curves(run: Run, analysis: Analysis) -> list[Part]:
    fit = run.fits[analysis.outcome.key].get("crude")
    if fit is None or "status" not in analysis.keywords or not can_plot():
        return []
    title = f"{_name(run, analysis.outcome.key)}, over time"
    plot = partial(cast(SurvivalResults, fit).plot_survival, **_labels(run, analysis))
    return [_figure(run, title, plot, [run.plan.reworded(_CURVES)])]


def _against_control(fit: Fit) -> dict[Any, RowResults]:
    """Return the fit of each treated arm, by its label."""
    own = unwrapped(fit)
    if isinstance(own, ArmsResults):
        return own.arms
    return {own.model.trial.names.treated: own}


def _loss_rows(run: Run, fit: Fit | None, flow: Consort, further: list[str]) -> list[Row]:
    """Count each arm's losses, and test those of a treated arm against the control's."""
    pvalues = {
        label: p_value(arm.attrition()["pvalue"].iloc[-1])
        for label, arm in ({} if fit is None else _against_control(fit)).items()
        if arm.model.trial.flow.lost.any()
    }
    rows = []
    for arm, label in flow.labels.items():
        stages = ["allocated", "lost to follow-up", "analysed"]
        allocated, lost, used = flow.table.loc[stages, (arm, "people")]
        share = f"{lost:,} ({percent(lost / max(allocated, 1))})"
        cells = [f"{allocated:,}", share, f"{allocated - lost - used:,}", f"{used:,}"]
        partly = flow.partly_seen[arm]
        cells += [f"{partly[name]:,}" if name in partly else "" for name in further]
        rows.append(Row([_arm_name(run, arm, label), *cells, pvalues.get(label, "")], under=True))
    return rows


def _losses(run: Run, followed: list[Analysis]) -> Part:
    """Tabulate, for each outcome and arm, who has no outcome and who is analysed."""
    further = list(dict.fromkeys(n for flow in run.flows.values() for n in flow.partly_seen.index))
    rows, frames = [], {}
    for analysis in followed:
        key = analysis.outcome.key
        flow = run.flows[key]
        with run.listening(key):
            own = _loss_rows(run, run.main(analysis), flow, further)
        rows += [Row([_name(run, key)], heading=True), *own]
        people = flow.table.xs("people", axis=1, level=1)
        partly = flow.partly_seen.assign(total=flow.partly_seen.sum(axis=1))
        frames[key] = pd.concat([people, partly]) if len(partly) else people
    header = ["", "In the data", "No outcome", "Otherwise left out", "Analysed"]
    header += [*map(str.capitalize, further), "p"]
    note = run.plan.reworded(
        "These counts are for the main analysis. They count rows, unless the plan identifies "
        "people. Those otherwise left out lack another value, are outside the outcome's subset, "
        "or are in a matched set that lost an arm. The p-value compares the share that has no "
        "outcome with that in the control arm."
    )
    whole = all(frame.loc["allocated"].equals(frame.loc["analysed"]) for frame in frames.values())
    fits = filter(None, map(run.main, followed))
    if whole and not further and not any(fit.model.trial.flow.rows_left_out for fit in fits):
        return Text("Every row of the data that is in an arm has each outcome, and is analysed.")
    return ReportTable(pd.concat(frames), run.titled(_LOSSES), header, rows, [note])


def _methods(run: Run, fitted: list[tuple[Analysis, Fit]]) -> list[Part]:
    """Describe the main fits, with each sentence once, under the outcomes that it holds of."""
    each = {}
    for analysis, fit in fitted:
        labels = DisplayLabels(**_labels(run, analysis))
        whole, *effects = labels.effects([fit._record, *fit._records()])
        sentences = sentences_of(whole, effects, fit.version)
        if analysis.own_subset:
            sentences.append(excluded(analysis.own_subset, labels))
        each[analysis.outcome.key] = sentences
    shared: dict[tuple[str, ...], list[str]] = {}
    for text in dict.fromkeys(text for own in each.values() for text in own):
        shared.setdefault(tuple(key for key, own in each.items() if text in own), []).append(text)
    parts: list[Part] = []
    for keys in sorted(shared, key=len, reverse=True):
        lead = "" if len(keys) == len(each) else f"{and_list([_name(run, key) for key in keys])}."
        parts.append(Text(" ".join(shared[keys]), lead))
    return parts


def _warnings(run: Run) -> list[Part]:
    parts: list[Part] = [
        Text(text, f"{and_list([_name(run, subject) for subject in subjects])}.")
        for text, subjects in (run.warned | run.noted).items()
    ]
    return parts or [Text("There were none.")]


def _versions(run: Run) -> list[Part]:
    libraries = [
        f"{name} {version(name)}" for name in ("numpy", "pandas", "scipy", "statsmodels", "patsy")
    ]
    tools = and_list(
        [f"pairclust {__version__}", f"Python {platform.python_version()}", *libraries]
    )
    return [Text(f"The report was made with {tools}. The seed was {run.plan.seed}.")]


def _numbered(parts: list[Part]) -> list[Part]:
    """Number the tables and the figures."""
    numbered = []
    counts = {"Table": 0, "Figure": 0}
    for part in parts:
        if isinstance(part, ReportTable | Picture):
            kind = "Table" if isinstance(part, ReportTable) else "Figure"
            counts[kind] += 1
            part = replace(part, title=f"{kind} {counts[kind]}. {part.title}")
        numbered.append(part)
    return numbered


def _alerts(run: Run) -> list[Part]:
    alerts: list[Part] = []
    if run.blind is not None:
        text = run.plan.reworded(
            f"The arms were drawn afresh within each matched set, from the seed {run.blind}. No "
            "number here is a result of the trial."
        )
        alerts.append(Text(text, "This is a rehearsal.", alert=True))
    lacking = [
        key
        for key, own in run.failures.items()
        if any((key, kind) not in run.without_events for kind in own)
    ]
    if lacking:
        names = and_list([_name(run, key) for key in lacking])
        text = f"Some analyses are lacking ({names}). The reason stands in their place."
        alerts.append(Text(text, alert=True))
    if not can_plot():
        alerts.append(Text(_NO_FIGURES, alert=True))
    return alerts


def document_of(
    run: Run, outcomes: ReportTable, baseline: ReportTable | Exception | None, progress: bool
) -> Document:
    """Put the report together. A section with nothing in it is left out."""
    analyses = run.analyses
    followed = [analysis for analysis in analyses if analysis.outcome.key in run.flows]
    fitted = []
    for analysis in analyses:
        if (fit := run.main(analysis)) is not None:
            fitted.append((analysis, fit))
    described: list[Part] = []
    if isinstance(baseline, Exception):
        described.append(Text(reason_of(baseline), "The baseline table cannot be shown."))
    elif baseline is not None:
        described.append(baseline)
    subgroups, curves = [], []
    for analysis in with_progress(analyses, "Drawing", progress):
        subgroups += _subgroups(run, analysis)
        curves += _curves(run, analysis)
    sections: dict[str, list[Part]] = {
        "Participants": [_flow(run, followed[0])] if followed else [],
        "Baseline": described,
        "Outcomes": [outcomes],
        "Subgroups": subgroups,
        "Time to an event": curves,
        "Losses": [_made(run, _LOSSES, partial(_losses, run, followed))] if followed else [],
        "Methods": _methods(run, fitted),
        "Warnings": _warnings(run),
        "Versions": _versions(run),
    }
    parts = _alerts(run)
    for heading, own in sections.items():
        if own:
            parts += [Heading(heading), *own]
    return Document(run.titled(run.plan.title), _numbered(parts))
