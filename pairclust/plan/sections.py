"""The sections of a report, from the fits of a run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any, cast

import numpy as np

from pairclust._nouns import say
from pairclust._options import require
from pairclust._progress import with_progress
from pairclust.exceptions import plural
from pairclust.models.quantile import QuantileResults
from pairclust.plan import appendix, further_tables, losses, methods, tables
from pairclust.plan.analyses import TIPPING_POINT, Analysis
from pairclust.plan.running import REHEARSAL, TAKE_UP, Run, comparisons_of, reason_of
from pairclust.plan.specification import table_options
from pairclust.report.consort import notes_on
from pairclust.report.formats.document import Document
from pairclust.report.formats.parts import Heading, Part, Picture, Text, default_style
from pairclust.report.labels import DisplayLabels
from pairclust.report.plots import forest
from pairclust.report.plots.forest_rows import forest_of_effects
from pairclust.report.table import ReportTable
from pairclust.report.table.units import in_units
from pairclust.report.text.captions import arm_name
from pairclust.report.text.clauses import TWO_DISTRIBUTIONS, sentence
from pairclust.report.text.words import and_list
from pairclust.results.comparison.methods import comparison_table
from pairclust.results.fit import Fit
from pairclust.results.joint import JointResults, joint
from pairclust.results.sensitivity import in_words
from pairclust.results.wrapper import unwrapped

_NO_FIGURES = (
    "The figures are lacking, because matplotlib is not installed. Run: pip install "
    '"pairclust[plot]". A table stands in for the flow diagram.'
)
# An event that fewer than this share have is drawn as a rising risk, and not as falling survival.
_RARE = 0.3
# The parts of a section, each with the name under which the report hands it over.
Named = list[tuple[str, Part]]


def can_plot() -> bool:
    """Tell whether matplotlib is there."""
    try:
        require("matplotlib.pyplot", "plot")
    except ImportError:
        return False
    return True


def _lacking(run: Run, title: str, error: Exception) -> Text:
    """Say in its place that a table or a figure is lacking, and in the appendix why."""
    if str(error) == TAKE_UP:
        return Text(TAKE_UP, f"{title} cannot be shown.")
    run.heard(f"It cannot be shown. {reason_of(error)}", title)
    return Text("See the appendix.", f"{title} cannot be shown.")


def _made(run: Run, title: str, work: Callable[[], Part]) -> Part:
    made = run.attempt(title, work)
    return _lacking(run, title, made) if isinstance(made, Exception) else made


def _figure(run: Run, title: str, plot: Callable[[], Any], notes: list[str]) -> Part:
    stamp = "" if run.blind is None else REHEARSAL

    def picture() -> Picture:
        return Picture.of(plot(), run.titled(title), notes, stamp)

    with default_style():
        return _made(run, title, picture)


def _flow(run: Run) -> Named:
    """Return the flow of the first outcome's main analysis."""
    if (flow := run.flow) is None:
        return []
    analysis = next(analysis for analysis in run.analyses if analysis.outcome.key in run.flows)
    title = f"Flow of {say('clusters')} and {plural(flow.unit)}: {run.name(analysis.outcome.key)}"
    if not can_plot():
        return [("flow", losses.flow_table(run, flow, title))]
    labels = run.labels_of(analysis)
    notes = notes_on(flow, DisplayLabels(**labels))
    return [("flow", _figure(run, title, lambda: flow.plot(**labels), notes))]


def _forest(run: Run, analysis: Analysis) -> Any:
    """Draw an outcome's subgroups, in the units and with the decimals of their table."""
    outcome = analysis.outcome
    options = table_options(run.plan, outcome)
    groups = cast(JointResults, unwrapped(joint(run.subgroups[outcome.key])))
    labels = DisplayLabels(**run.labels_of(analysis, on_axis=True))
    effects, overall = (
        [
            in_units(effect, outcome.per, options.style == "medical")
            for effect in labels.effects(own)
        ]
        for own in (Fit(groups).records(options.alpha), Fit(groups).overall(options.alpha))
    )
    rows = forest_of_effects(effects, overall, options.alpha)
    return forest.draw(replace(rows, places=options.digits[outcome.key]), None)


def _subgroups(run: Run, analysis: Analysis) -> Named:
    key = analysis.outcome.key
    title = f"{run.name(key)}, by subgroup"
    parts: list[Part] = []
    if run.subgroups[key]:
        parts.append(_made(run, title, partial(tables.subgroups_of, run, analysis, title)))
    if run.subgroups[key] and can_plot():
        notes = [f"The {analysis.main} analysis. {tables.UNCORRECTED}"]
        parts.append(_figure(run, title, partial(_forest, run, analysis), notes))
    for name in analysis.subgroups:
        if name in run.failures.get(key, {}):
            parts.append(Text(run.in_its_place(key, name), f"{run.name(key)}."))
    return [(f"{key} by subgroup", part) for part in parts]


def _comparisons(run: Run, analysis: Analysis) -> Named:
    """Set the main analysis of each arm beside the other methods, if the plan asks for that."""
    key, main = analysis.outcome.key, run.main(analysis)
    if not analysis.outcome.compare or main is None:
        return []
    labels = run.labels_of(analysis)
    parts: Named = []
    for label, fit in comparisons_of(main).items():
        arm = "" if label is None else DisplayLabels(**labels).arm(run.plan.arms_column, label)
        which = arm and f", {arm_name(arm)}"
        title = f"The effect on {run.name(key)} by each method{which}"
        options = {"alpha": run.plan.alpha, "rng": run.plan.seed, "labels": labels["labels"]}
        table = partial(comparison_table, fit, title=run.titled(title), **options)
        parts.append((f"{key} by method{which}", _made(run, title, table)))
    return parts


def _sensitivity_forest(run: Run, analysis: Analysis) -> Any:
    """Draw the analyses that are on the scale of the main one."""
    outcome = analysis.outcome
    options = table_options(run.plan, outcome)
    labels = DisplayLabels(**run.labels_of(analysis, on_axis=True))
    effects = [
        replace(
            in_units(effect, outcome.per, options.style == "medical"), key=name, interaction=np.nan
        )
        for name, fit in further_tables.analyses_of(run, analysis).items()
        if not isinstance(fit, Exception)
        for effect in labels.effects(Fit(fit).records(options.alpha))
    ]
    effects = [effect for effect in effects if effect.scale == effects[0].scale]
    rows = forest_of_effects(effects, [], options.alpha)
    return forest.draw(replace(rows, places=options.digits[outcome.key]), None)


def _sensitivity(run: Run, analysis: Analysis) -> Named:
    """Set out an outcome's sensitivity analyses, and its tipping point."""
    key = analysis.outcome.key
    title = f"{run.name(key)}: sensitivity analyses"
    parts: list[Part] = []
    if analysis.variations and run.failures.get(key, {}).get(analysis.main) != TAKE_UP:
        parts.append(
            _made(run, title, partial(further_tables.sensitivity_of, run, analysis, title))
        )
    if run.sensitivity[key] and can_plot():
        notes = ["It has the analyses that are on the scale of the first."]
        parts.append(_figure(run, title, partial(_sensitivity_forest, run, analysis), notes))
    labels = DisplayLabels(**run.labels)
    for label, point in run.tipping_points.get(key, {}).items():
        arm = "" if label is None else f", {arm_name(labels.arm(run.plan.arms_column, label))}"
        parts.append(Text(in_words(point, "outcome"), f"Tipping point of {run.name(key)}{arm}."))
    if TIPPING_POINT in run.failures.get(key, {}) and analysis.outcome.tipping_point:
        parts.append(Text(run.in_its_place(key, TIPPING_POINT), f"{run.name(key)}."))
    return [(f"{key} sensitivity", part) for part in parts]


def _combinations(run: Run) -> Named:
    """Return the table of a factorial trial's combinations and interactions."""
    mains = filter(None, map(run.main, run.analyses))
    if not any(fit.model.trial.names.at_margins for fit in mains):
        return []
    title = "Outcomes in each combination, and interactions"
    return [
        ("combinations", _made(run, title, partial(further_tables.combinations_of, run, title)))
    ]


def _quantiles(run: Run, analysis: Analysis) -> Named:
    """Draw the effects of an outcome that has several quantiles."""
    key, main = analysis.outcome.key, unwrapped(run.main(analysis))
    if not (can_plot() and isinstance(main, QuantileResults) and main.quantiles["q"].nunique() > 2):
        return []
    plot = partial(main.plot_effects, None, run.plan.alpha, **run.labels_of(analysis))
    notes = [f"The {analysis.main} analysis. {sentence(say(TWO_DISTRIBUTIONS))}"]
    return [(f"{key} by quantile", _figure(run, f"{run.name(key)}, by quantile", plot, notes))]


def _by_endpoint(run: Run) -> list[list[Analysis]]:
    """Gather the outcomes that have the same curves, such as a hazard and a risk of one event."""
    endpoints: dict[str, list[Analysis]] = {}
    for analysis in run.analyses:
        outcome = analysis.outcome
        if "status" in analysis.keywords and "crude" in run.fits[outcome.key]:
            keywords = {k: v for k, v in analysis.keywords.items() if k != "missing_covariates"}
            same = (
                outcome.data,
                outcome.column,
                sorted(keywords.items()),
                analysis.method.estimand,
            )
            endpoints.setdefault(repr(same), []).append(analysis)
    return list(endpoints.values())


def _curves(run: Run, analyses: list[Analysis]) -> Named:
    first = analyses[0]
    fit = run.fits[first.outcome.key]["crude"]
    trial = fit.model.trial
    rare = np.average(trial.outcome.mean, weights=trial.count) < _RARE
    labels = run.labels_of(first) if len(analyses) == 1 else run.labels
    plot = methodcaller("plot_survival", None, "risk" if rare else None, run.plan.alpha, **labels)
    note = run.plan.reworded(
        f"The curves are not adjusted. The bands are pointwise {100 * (1 - run.plan.alpha):g}% "
        "intervals that allow for clustering and matching."
    )
    title = f"{and_list([run.name(analysis.outcome.key) for analysis in analyses])}, over time"
    figures: Named = []
    for factor, own in (comparisons_of(fit) if trial.names.at_margins else {None: fit}).items():
        which = "" if factor is None else f", by {DisplayLabels(**labels).column(factor)}"
        figure = _figure(run, title + which, partial(plot, own), [note])
        figures.append((f"{first.outcome.key} over time{which}", figure))
    return figures


def _alerts(run: Run) -> list[Part]:
    alerts: list[Part] = []
    if run.blind is not None:
        text = run.plan.reworded(
            f"The arms were drawn afresh within each matched set, from the seed {run.blind}. No "
            "number here is a result of the trial."
        )
        alerts.append(Text(text, "This is a rehearsal.", alert=True))
    if lacking := appendix.failures_of(run):
        names = and_list([run.name(key) for key in lacking])
        alerts.append(Text(f"Some analyses are lacking ({names}).", alert=True))
    if not can_plot():
        alerts.append(Text(_NO_FIGURES, alert=True))
    return alerts


def document_of(
    run: Run,
    outcomes: ReportTable,
    fuller: list[ReportTable],
    baseline: ReportTable | Exception | None,
    progress: bool,
) -> tuple[Document, Named]:
    """Put the report together, and name its parts. A section with nothing in it is left out.

    Any `fuller` table of the outcomes opens the appendix.
    """
    described: Named = []
    if isinstance(baseline, Exception):
        described.append(("baseline", _lacking(run, "The baseline table", baseline)))
    elif baseline is not None:
        described.append(("baseline", baseline))
    subgroups: Named = []
    for analysis in with_progress(run.analyses, "Drawing", progress):
        subgroups += _subgroups(run, analysis)
    lost: Named = []
    if run.flows:
        lost.append(("losses", _made(run, losses.LOSSES, partial(losses.losses_of, run))))

    sections: dict[str, Named] = {
        "Participants": _flow(run),
        "Baseline": described,
        "Outcomes": [("outcomes", outcomes), *_combinations(run)],
        "Sensitivity analyses": [part for own in run.analyses for part in _sensitivity(run, own)],
        "Subgroups": subgroups,
        "Quantiles": [part for own in run.analyses for part in _quantiles(run, own)],
        "Other methods": [part for own in run.analyses for part in _comparisons(run, own)],
        "Time to an event": [
            p for own in _by_endpoint(run) if can_plot() for p in _curves(run, own)
        ],
        "Losses": lost,
        "Methods": [("", text) for text in methods.of_run(run)],
    }
    parts = _alerts(run)
    for heading, own in sections.items():
        if own:
            parts += [Heading(heading), *(part for _, part in own)]
    named = [item for own in sections.values() for item in own]
    fuller = [replace(table, title=run.titled("All figures of every analysis")) for table in fuller]
    named += [("all analyses", table) for table in fuller]
    parts += [Heading("Appendix"), *fuller, *appendix.appendix_of(run)]
    return Document(run.titled(run.plan.title), parts), named
