"""The tables that follow a report's outcomes: sensitivity analyses, and a factorial's cells."""

from dataclasses import replace
from typing import Any, cast

import pandas as pd

from pairclust._nouns import say
from pairclust.exceptions import DesignError
from pairclust.fitting.arm_counts import counts_of
from pairclust.fitting.record import quantity_of
from pairclust.plan.analyses import MAIN, Analysis
from pairclust.plan.running import Run
from pairclust.plan.specification import table_options
from pairclust.records import ArmCounts, Effect
from pairclust.report.digits import interval, p_value, places_for
from pairclust.report.formats.grid import Row
from pairclust.report.labels import DisplayLabels
from pairclust.report.table import ReportTable, medical
from pairclust.report.table.entries import Entry, Section
from pairclust.report.table.units import in_units, unit_name
from pairclust.report.text import captions, words
from pairclust.results.fit import Fit
from pairclust.results.tables.outcomes import tables_of
from pairclust.trial.trial import Trial


def analyses_of(run: Run, analysis: Analysis) -> dict[str, Any]:
    """Return an outcome's main fit and its sensitivity analyses, or what stands in for each."""
    key = analysis.outcome.key
    made = run.fits[key] | run.sensitivity[key]
    return {
        MAIN if name == analysis.main else name: made.get(name)
        or run.without_events.get((key, name))
        or DesignError(run.in_its_place(key, name))
        for name in (analysis.main, *analysis.variations)
    }


def sensitivity_of(run: Run, analysis: Analysis, title: str) -> ReportTable:
    """Set an outcome's sensitivity analyses under its main one."""
    options = replace(
        table_options(run.plan, analysis.outcome),
        title=run.titled(title),
        adjust="none",
        randomization=False,
        layout="rows",
    )
    (table,) = tables_of({analysis.outcome.key: analyses_of(run, analysis)}, options)
    note = "The methods say what each analysis changes. None is corrected for multiple testing."
    return replace(table, notes=[*table.notes, note])


def _cell_rows(run: Run, analysis: Analysis, effects: dict[str, Effect]) -> list[Row]:
    """Describe each combination of the factors, which is the treated arm of a record."""
    outcome, labels = analysis.outcome, DisplayLabels(**run.labels)
    shown = [in_units(e, outcome.per, run.plan.style == "medical") for e in effects.values()]
    entries = [Entry(outcome.key, "", "", effect, 0, False) for effect in shown]
    section = Section("", entries, [], table_options(run.plan).digits[outcome.key])
    names = ["None of the factors", *(labels.arm("arm", label) for label in list(effects)[1:])]
    rows = []
    for name, effect in zip(names, shown, strict=True):
        arm = cast(ArmCounts, effect.treated)
        cells = [name, medical.arm_cell(arm, effect, section), str(arm.clusters)]
        rows.append(Row(cells, under=True))
    return rows


def _combinations(trial: Trial) -> dict[str, Effect]:
    """Count the outcome in each combination of the factors. For a time, that is the events."""
    names = replace(trial.names, endpoint=None)
    blank = Effect("", names.outcome, quantity=quantity_of(trial), names=names)
    found = {}
    for code, label in enumerate([names.control, *(label for label, _ in names.arms)]):
        counts = counts_of(trial, trial.roster.arms == code)
        found[label] = replace(blank, treated=counts, control=counts)
    return found


def combinations_of(run: Run, title: str) -> ReportTable:
    """Set out the outcome in each combination of a factorial trial, and the interactions."""
    plan, labels = run.plan, DisplayLabels(**run.labels)
    rows: list[Row] = []
    records: dict[tuple[str, str], dict[str, Any]] = {}
    described: list[Effect] = []
    for analysis in run.analyses:
        if (main := run.main(analysis)) is None:
            continue
        key, per = analysis.outcome.key, analysis.outcome.per
        cells = _combinations(main.model.trial)
        rows += [Row([run.name(key)], heading=True), *_cell_rows(run, analysis, cells)]
        records |= {(key, label): vars(effect.treated) for label, effect in cells.items()}
        described += [in_units(e, per, plan.style == "medical") for e in cells.values()]
        for name in analysis.interactions:
            if name in run.failures.get(key, {}):
                rows.append(Row([run.in_its_place(key, name)], under=True))
            if name not in run.interactions[key]:
                continue
            for effect in Fit(run.interactions[key][name]).records(plan.alpha):
                if len(effect.product) < 2:
                    continue
                figures = dict(zip(("estimate", "lower", "upper"), effect.figures, strict=True))
                records[key, effect.name] = figures | {"pvalue": effect.pvalue}
                (shown,) = labels.effects([in_units(effect, per, plan.style == "medical")])
                rows.append(_interaction_row(shown, table_options(plan).digits[key]))
    header = ["", "Observed", say("Clusters"), f"Interaction ({100 * (1 - plan.alpha):g}% CI)", "p"]
    note = (
        "An interaction is the effect of one factor with the other, against its effect without the "
        "other, by the main analysis. Its test is not corrected for multiple testing."
    )
    frame = pd.DataFrame(
        list(records.values()), pd.MultiIndex.from_tuples(records, names=["outcome", "term"])
    )
    notes = [" ".join([*medical.note_on_arms(described), note])]
    return ReportTable(frame.dropna(axis=1, how="all"), run.titled(title), header, rows, notes)


def _interaction_row(effect: Effect, places: int | None) -> Row:
    measure = words.contrast(effect)
    measure = f"{'ratio' if effect.scale.is_ratio else 'difference'} of {measure}s"
    about = ", ".join(
        filter(None, [effect.term, measure, unit_name(effect) * (not effect.scale.is_ratio)])
    )
    name = f"{captions.TIMES.join(effect.product)} ({about})"
    cells = [interval(effect, places_for([effect], places)), p_value(effect.pvalue)]
    return Row([name, "", "", *cells], under=True)
