"""The outcomes table and the baseline table of a run."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pairclust.columns.codes import MissingCodes
from pairclust.columns.numbers import is_numeric
from pairclust.columns.source import Source, as_names
from pairclust.design.baseline_table import table_of_arms
from pairclust.exceptions import DesignError
from pairclust.plan.analyses import Analysis
from pairclust.plan.frames import Frames, baseline_frame, factors_of, name_of, people_per_row
from pairclust.plan.running import TAKE_UP, Run, columns_in
from pairclust.plan.specification import Specification, table_options
from pairclust.plan.values import thawed
from pairclust.report.labels import DisplayLabels, bare, is_code
from pairclust.report.table import ReportTable
from pairclust.report.text import clauses
from pairclust.results.fit import Fit
from pairclust.results.tables.outcomes import tables_of
from pairclust.trial.reading.keywords import drawn_clusters
from pairclust.trial.rounds import read_rounds
from pairclust.trial.subgroups import MAX_SUBGROUPS

UNCORRECTED = "The tests of interaction are not corrected for multiple testing."
_FEW_LEVELS = 10
_OF_ROWS = ("time", "person", "trials", "freq_weights")


def _results_of(run: Run, analysis: Analysis) -> dict[str, list[Any]]:
    """Return what an outcome's table has under the name of each analysis."""
    key = analysis.outcome.key
    found: dict[str, list[Any]] = {}
    for name in (*analysis.planned, *analysis.bounds):
        if name in run.fits[key]:
            found[name] = [run.fits[key][name]]
        elif name in run.bounds[key]:
            found[name] = list(run.bounds[key][name].values())
        elif (key, name) in run.without_events:
            found[name] = [run.without_events[key, name]]
        elif name in run.failures.get(key, {}):
            found[name] = [DesignError(run.in_its_place(key, name))]
    return found


def _has_corrections(run: Run, table: ReportTable) -> bool:
    """Tell whether any group of outcomes has several tests that were corrected together."""
    if "pvalue_adjusted" not in table.frame:
        return False
    groups = {outcome.key: outcome.group for outcome in run.plan.outcomes}
    tested = table.frame["pvalue_adjusted"].dropna().index.get_level_values("outcome")
    return any(n > 1 for n in Counter(groups[key] for key in tested).values())


def _main_places(analysis: Analysis, results: dict[str, list[Any]]) -> list[int]:
    """Return the place of the main fit among an outcome's results, then its scales and bounds."""
    names = [name for name, each in results.items() for _ in each]
    others = {name for name, (kind, _) in analysis.planned.items() if kind != analysis.main}
    places = [j for j, name in enumerate(names) if name not in others]
    return sorted(places, key=lambda j: names[j] != analysis.main)


def outcomes_of(run: Run) -> list[ReportTable]:
    """Make the outcomes table, and a fuller one if it is abridged. They say what is lacking."""
    plan = run.plan
    results, mains = {}, {}
    for analysis in run.analyses:
        own = _results_of(run, analysis)
        results[analysis.outcome.key] = [result for each in own.values() for result in each]
        mains[analysis.outcome.key] = _main_places(analysis, own)
    title = run.titled("Outcomes and effects")
    options = replace(table_options(plan), title=title, groups=plan.groups, mains=mains)
    # If the contrasts or the adjustment cannot be made, the effects are still worth having.
    whole = replace(options, adjust=plan.adjust, contrasts=plan.contrasts)
    labels = DisplayLabels(**run.labels)
    notes = [
        f"{run.name(analysis.outcome.key)}: {clauses.subset(analysis.own_subset, labels)}."
        for analysis in run.analyses
        if analysis.own_subset
    ]
    lacking: list[str] = []
    for tried in (whole, replace(whole, contrasts=()), replace(options, adjust="none")):
        made = run.attempt("The outcomes table", partial(tables_of, results, tried))
        if not isinstance(made, Exception):
            run.corrected = _has_corrections(run, made[0])
            return [replace(table, notes=[*table.notes, *notes, *lacking]) for table in made]
        run.heard(f"Some planned tests are lacking. {made}", "The outcomes table")
        lacking = ["Some planned tests are lacking: see the appendix."]
        error = made
    raise error


def subgroups_of(run: Run, analysis: Analysis, title: str) -> ReportTable:
    """Make the table of an outcome's subgroups."""
    outcome = analysis.outcome
    options = table_options(run.plan, outcome)
    options = replace(options, title=run.titled(title), adjust="none", randomization=False)
    (table,) = tables_of({outcome.key: list(run.subgroups[outcome.key].values())}, options)
    return replace(table, notes=[*table.notes, UNCORRECTED])


def _baseline_rows(
    plan: Specification, own: list[Analysis], keywords: dict[str, Any], frame: pd.DataFrame
) -> pd.DataFrame:
    """Return a row for each person in the trial, at baseline if there are rounds."""
    source = Source.of(frame).subset(plan.keywords.get("subset"))
    if keywords.get("time"):
        rounds = read_rounds(source, keywords["time"], keywords["before"])
        if not keywords.get("person"):
            last = np.max(rounds.labels.codes[rounds.early], initial=0)
            source = source.select(rounds.labels.codes == last)
        elif rounds.before:
            source = source.select(rounds.early)
    counts = (people_per_row(analysis, source) for analysis in own)
    copies = next((count for count in counts if count is not None), None)
    if copies is None and source.find(plan.keywords.get("freq_weights")):
        copies = source.column(plan.keywords["freq_weights"], "freq_weights").fillna(0).to_numpy()
    if copies is not None:
        source = source.select(np.repeat(np.arange(len(source)), copies.astype(int)))
    return frame if source.positions is None else frame.iloc[source.positions]


def _row_keywords(plan: Specification, own: list[Analysis], frame: pd.DataFrame) -> dict[str, Any]:
    """Return the rounds and the person of the frame: the plan's, or else an outcome's."""
    keywords: dict[str, Any] = {}
    for given in (thawed(plan.keywords), *(analysis.keywords for analysis in own)):
        for role in ("time", "person"):
            columns = as_names(given.get(role))
            if columns and role not in keywords and all(map(Source.of(frame).find, columns)):
                keywords[role] = given[role]
                if role == "time":
                    keywords["before"] = given.get("before", [])
    # A row that stands for several people is no one person's.
    if any(people_per_row(analysis, Source.of(frame)) is not None for analysis in own):
        keywords.pop("person", None)
    weights = plan.keywords.get("weights")
    return keywords | {"weights": weights if weights and Source.of(frame).find(weights) else None}


def _codes_of(plan: Specification, own: list[Analysis], shown: list[str]) -> dict[str, list[float]]:
    """Return the codes of the table's columns: the plan's, and those that any outcome gives."""
    given = [thawed(plan.keywords), *(analysis.keywords for analysis in own)]
    every = [MissingCodes.of(keywords.get("missing_codes")) for keywords in given]
    codes = {
        name: sorted({c for one in every for c in one.of_column(name, True)}) for name in shown
    }
    return {
        name: codes[name] for name in shown if codes[name] or any(c.settles(name) for c in every)
    }


def _n_levels(frame: pd.DataFrame, name: str) -> tuple[int, bool]:
    """Count a column's distinct values, and tell whether they are numbers."""
    column = Source.of(frame).column(name, "baseline table")
    return column.nunique(), is_numeric(column)


def _with_arm_names(run: Run) -> dict[str, Any]:
    """Return the labels, with two coded arms called as the outcomes table calls them."""
    given = run.labels
    fits = [fit for own in run.fits.values() for fit in own.values()]
    if not fits or run.plan.by_dummies or (effect := Fit(fits[0]).records()[0]).arm:
        return given
    names = effect.require_names()
    arms = {names.control: "Control", names.treated: "Treated"}
    if not all(is_code(DisplayLabels(**given).arm(run.plan.arms_column, arm)) for arm in arms):
        return given
    return given | {"value_labels": (given["value_labels"] or {}) | {run.plan.arms_column: arms}}


def baseline_of(
    run: Run, frames: Frames, env: patsy.EvalEnvironment
) -> ReportTable | Exception | None:
    """Return the baseline table, the error that prevents it, or None if it has no variables."""
    plan = run.plan
    frame = frames[baseline_frame(plan, frames)]
    own = [analysis for analysis in run.analyses if frames[name_of(analysis, frames)] is frame]
    factors = list(dict.fromkeys(f for analysis in own for f in factors_of(analysis.covariates)))
    subgroups = [name for analysis in own for name in analysis.subgroups]
    levels = {name: _n_levels(frame, name) for name in subgroups}
    names = plan.baseline_table
    if names is None:
        # Text with too many values for subgroups, such as names, is not listed either.
        usable = [name for name, (n, numbers) in levels.items() if numbers or n <= MAX_SUBGROUPS]
        names = tuple(dict.fromkeys([*columns_in(factors, frame, env), *usable]))
    if not (shown := [name for name in names if name not in run.hidden]):
        return None
    keywords = _row_keywords(plan, own, frame)
    read = [*as_names(plan.keywords.get("subset")), *as_names(keywords["weights"])]
    read += [name for a in own for role in _OF_ROWS for name in as_names(a.keywords.get(role))]
    if run.hidden.intersection(read):
        return DesignError(TAKE_UP)
    options: dict[str, Any] = {"person": keywords.get("person"), "digits": None}
    if not keywords.get("person") and any("exposure" in analysis.keywords for analysis in own):
        options["unit"] = "Observations"
    categories = {bare(factor) for factor in factors if factor.startswith("C(")}
    categories |= {name for name, (n, _) in levels.items() if n <= _FEW_LEVELS}
    options["kinds"] = {name: "categories" for name in shown if name in categories}
    options["title"] = run.titled("Baseline characteristics")
    options |= {"design": plan.design | {"weights": keywords["weights"]}} | _with_arm_names(run)
    if isinstance(plan.digits, Mapping):
        options["digits"] = {name: n for name, n in plan.digits.items() if name in shown}
    options["missing_codes"] = _codes_of(plan, own, shown)
    options |= {"tests": plan.balance_tests, "rng": plan.seed}
    table = run.attempt(
        "The baseline table",
        lambda: table_of_arms(_baseline_rows(plan, own, keywords, frame), shown, **options),
    )
    if isinstance(table, Exception):
        return table
    # Its warnings are in the appendix.
    notes = [note for note in table.notes if note not in run.warned]
    assignment = run.analyses[0].assignment
    if plan.balance_tests and assignment and drawn_clusters(assignment).record.restriction:
        notes.append("These tests do not allow for the restriction of the draw.")
    return replace(table, notes=notes)
