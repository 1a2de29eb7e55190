"""The sections of a report, from the fits of a run."""

import platform
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import pandas as pd

from pairclust._options import require
from pairclust._progress import with_progress
from pairclust._version import __version__
from pairclust.design.flow import consort
from pairclust.plan.analyses import Analysis
from pairclust.plan.running import REHEARSAL, Run, reason_of
from pairclust.report.digits import p_value, percent
from pairclust.report.document import Document, Heading, Part, Picture, Text
from pairclust.report.grid import Row
from pairclust.report.labels import Labels, is_code
from pairclust.report.paragraph import sentences_of
from pairclust.report.table import ReportTable
from pairclust.report.words import and_list
from pairclust.results.joint import joint
from pairclust.results.outcomes_table import outcomes_table

_NO_FIGURES = (
    "The figures are lacking, because matplotlib is not installed. Run: pip install "
    '"pairclust[plot]". Tables stand in for the flow diagram and the forest plots.'
)
_CURVES = "The bands are pointwise 95% intervals that allow for clustering and matching."


def can_plot() -> bool:
    """Tell whether matplotlib is there."""
    try:
        require("matplotlib.pyplot", "plot")
    except ImportError:
        return False
    return True


def _name(run: Run, key: str) -> str:
    return Labels(**run.labels).column(key)


def _labels(run: Run, analysis: Analysis, on_axis: bool = False) -> dict[str, Any]:
    """Return the labels, with the outcome's own. That of a time to an event names the event."""
    outcome, given = analysis.outcome, run.labels
    if outcome.label is None:
        return given
    column = outcome.column if on_axis else analysis.keywords.get("status", outcome.column)
    return given | {"labels": given["labels"] | {column: _name(run, outcome.label)}}


def _made(run: Run, title: str, work: Callable[[], Part]) -> Part:
    """Return a table or a figure, or else say in its place why there is none."""
    made = run.attempt(title, work)
    return (
        Text(reason_of(made), f"{title} cannot be shown.") if isinstance(made, Exception) else made
    )


def _figure(run: Run, title: str, plot: Callable[[], Any], notes: list[str]) -> Part:
    stamp = "" if run.blind is None else REHEARSAL
    return _made(run, title, lambda: Picture.of(plot(), run.titled(title), notes, stamp))


def _arm_name(run: Run, arm: str, label: Any) -> str:
    name = Labels(**run.labels).arm(run.plan.treatment, label)
    if is_code(name):
        return arm.title() if arm in ("control", "treated") else f"Arm {name}"
    return name


def _flow(run: Run, fitted: list[Analysis]) -> list[Part]:
    """Return the flow of the first outcome's main analysis."""
    analysis = fitted[0]
    title = f"Flow of clusters and people, for {_name(run, analysis.outcome.key)}"
    flow = run.attempt(analysis.outcome.key, partial(consort, run.main(analysis)))
    if can_plot():
        return [_figure(run, title, lambda: flow.plot(**_labels(run, analysis)), [])]
    header = ["", *(_arm_name(run, arm, label) for arm, label in flow.labels.items())]
    rows = [
        Row([stage.capitalize(), *("{:,} ({:,})".format(*counts[arm]) for arm in flow.labels)])
        for stage, counts in flow.table.iterrows()
    ]
    return [
        ReportTable(
            flow.table,
            run.titled(title),
            header,
            rows,
            ["Each cell has the clusters, and in brackets the people or observations."],
        )
    ]


def _subgroups(run: Run, analysis: Analysis) -> list[Part]:
    key = analysis.outcome.key
    groups = {name: run.fits[key][name] for name in analysis.subgroups if name in run.fits[key]}
    title, failures = f"{_name(run, key)}, by subgroup", run.failures.get(key, {})
    parts: list[Part] = [
        Text(failures[name], f"{_name(run, key)}.")
        for name in analysis.subgroups
        if name in failures
    ]
    if not groups:
        return parts
    if not can_plot():
        options = {"title": run.titled(title), **run.labels}
        return [
            _made(run, title, lambda: outcomes_table({key: [*groups.values()]}, **options)),
            *parts,
        ]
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
    return [_figure(run, title, partial(fit.plot_survival, **_labels(run, analysis)), [_CURVES])]


def _losses(run: Run, fitted: list[Analysis]) -> list[Part]:
    """Tabulate, for each outcome and arm, who has no outcome and who is analysed."""
    rows, frames = [], {}
    for analysis in fitted:
        key, fit = analysis.outcome.key, run.main(analysis)
        flow = run.attempt(key, partial(consort, fit))
        frames[key] = people = flow.table.xs("people", axis=1, level=1)
        rows.append(Row([_name(run, key)], heading=True))
        tests = getattr(fit, "arms", None) or {flow.labels["treated"]: fit}
        for arm, label in flow.labels.items():
            allocated, lost, used = people.loc[["allocated", "lost to follow-up", "analysed"], arm]
            pvalue = ""
            if label in tests and tests[label].records()[0].flow.lost.any():
                pvalue = p_value(run.attempt(key, tests[label].attrition)["pvalue"].iloc[-1])
            share = f"{lost:,} ({percent(lost / max(allocated, 1))})"
            cells = [f"{allocated:,}", share, f"{allocated - lost - used:,}", f"{used:,}", pvalue]
            rows.append(Row([_arm_name(run, arm, label), *cells], under=True))
    header = ["", "In the data", "No outcome", "Otherwise left out", "Analysed", "p"]
    note = (
        "These counts are for the main analysis. They count rows, unless the plan identifies "
        "people. Those otherwise left out lack another value, or are in a matched set that lost an "
        "arm. The p-value compares the share that has no outcome with that in the control arm."
    )
    if all(frame.loc["allocated"].equals(frame.loc["analysed"]) for frame in frames.values()):
        return [Text("Every row of the data that is in an arm has each outcome, and is analysed.")]
    return [
        ReportTable(
            pd.concat(frames), run.titled("Losses, by outcome and arm"), header, rows, [note]
        )
    ]


def _methods(run: Run, fitted: list[Analysis]) -> list[Part]:
    """Describe the main fits, with each sentence once, under the outcomes that it holds of."""
    each = {}
    for analysis in fitted:
        fit, labels = run.main(analysis), Labels(**_labels(run, analysis))
        whole, *effects = labels.effects([fit.record, *fit.records()])
        each[analysis.outcome.key] = sentences_of(whole, effects, fit.version)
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
        for text, subjects in run.warned.items()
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
    numbered, counts = [], {"Table": 0, "Figure": 0}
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
        text = (
            f"The arms were drawn afresh within each matched set, from the seed {run.blind}. No "
            "number here is a result of the trial."
        )
        alerts.append(Text(text, "This is a rehearsal.", alert=True))
    if run.failures:
        names = and_list([_name(run, key) for key in run.failures])
        alerts.append(
            Text(
                f"Some analyses are lacking ({names}). The reason stands in their place.",
                alert=True,
            )
        )
    if not can_plot():
        alerts.append(Text(_NO_FIGURES, alert=True))
    return alerts


def document_of(run: Run, outcomes: ReportTable, baseline: Any, progress: bool) -> Document:
    """Put the report together. A section with nothing in it is left out."""
    analyses = run.plan.analyses
    fitted = [analysis for analysis in analyses if run.main(analysis) is not None]
    if isinstance(baseline, Exception):
        baseline = Text(reason_of(baseline), "The baseline table cannot be shown.")
    subgroups, curves = [], []
    for analysis in with_progress(analyses, "Drawing") if progress else analyses:
        subgroups += _subgroups(run, analysis)
        curves += _curves(run, analysis)
    sections: dict[str, list[Part]] = {
        "Participants": _flow(run, fitted) if fitted else [],
        "Baseline": [] if baseline is None else [baseline],
        "Outcomes": [outcomes],
        "Subgroups": subgroups,
        "Time to an event": curves,
        "Losses": _losses(run, fitted) if fitted else [],
        "Methods": _methods(run, fitted) if fitted else [],
        "Warnings": _warnings(run),
        "Versions": _versions(run),
    }
    parts = _alerts(run)
    for heading, own in sections.items():
        if own:
            parts += [Heading(heading), *own]
    return Document(run.titled(run.plan.title), _numbered(parts))
