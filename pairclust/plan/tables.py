"""The outcomes table and the baseline table of a run."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pairclust.columns.numbers import is_numeric
from pairclust.columns.source import Source, as_names
from pairclust.design.baseline_table import baseline_table
from pairclust.exceptions import DesignError
from pairclust.plan.analyses import Analysis
from pairclust.plan.frames import Frames, baseline_frame, factors_of, name_of, people_per_row
from pairclust.plan.running import TAKE_UP, Run, columns_in
from pairclust.plan.specification import Specification
from pairclust.plan.values import thawed
from pairclust.plan.wording import excluded
from pairclust.report.labels import DisplayLabels, bare, is_code
from pairclust.report.table import ReportTable
from pairclust.results.outcomes_table import outcomes_table
from pairclust.trial.rounds import read_rounds
from pairclust.trial.subgroups import MAX_SUBGROUPS

_FEW_LEVELS = 10
_OF_ROWS = ("time", "person", "trials", "freq_weights")


def outcomes_of(run: Run) -> ReportTable:
    """Make the outcomes table, with the reason in the place of each fit that is lacking."""
    plan = run.plan
    results = {}
    for analysis in run.analyses:
        fits = run.fits[analysis.outcome.key]
        failures = run.failures.get(analysis.outcome.key, {})
        own: dict[str, Any] = fits | {
            kind: DesignError(reason) for kind, reason in failures.items()
        }
        own |= {
            kind: e for (key, kind), e in run.without_events.items() if key == analysis.outcome.key
        }
        results[analysis.outcome.key] = [own[kind] for kind in analysis.kinds if kind in own]
    options = {"style": plan.style, "groups": plan.groups, "rng": plan.seed, **run.labels}
    table = partial(outcomes_table, results, title=run.titled("Outcomes and effects"), **options)
    # If the contrasts or the adjustment cannot be made, the effects are still worth having.
    extras = {"adjust": plan.adjust, "contrasts": plan.contrasts}
    labels = DisplayLabels(**run.labels)
    notes = [
        f"{labels.column(analysis.outcome.key)}: {excluded(analysis.own_subset, labels)}"
        for analysis in run.analyses
        if analysis.own_subset
    ]
    reason = ""
    for tried in (extras, extras | {"contrasts": ()}, {"adjust": "none"}):
        made = run.attempt("The outcomes table", partial(table, **tried))
        if not isinstance(made, Exception):
            return replace(made, notes=[*made.notes, *notes, *filter(None, [reason])])
        reason = f"Some planned tests are lacking. {made}"
        error = made
    raise error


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


def _n_levels(frame: pd.DataFrame, name: str) -> tuple[int, bool]:
    """Count a column's distinct values, and tell whether they are numbers."""
    column = Source.of(frame).column(name, "baseline table")
    return column.nunique(), is_numeric(column)


def _with_arm_names(run: Run) -> dict[str, Any]:
    """Return the labels, with two coded arms called as the outcomes table calls them."""
    given = run.labels
    fits = [fit for own in run.fits.values() for fit in own.values()]
    if not fits or (effect := fits[0]._records()[0]).arm:
        return given
    names = effect.require_names()
    arms = {names.control: "Control", names.treated: "Treated"}
    if not all(is_code(DisplayLabels(**given).arm(run.plan.treatment, arm)) for arm in arms):
        return given
    return given | {"value_labels": (given["value_labels"] or {}) | {run.plan.treatment: arms}}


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
    options: dict[str, Any] = {role: keywords.get(role) for role in ("weights", "person")}
    categories = {bare(factor) for factor in factors if factor.startswith("C(")}
    categories |= {name for name, (n, _) in levels.items() if n <= _FEW_LEVELS}
    options["kinds"] = {name: "categories" for name in shown if name in categories}
    options["title"] = run.titled("Baseline characteristics")
    options |= plan.design | _with_arm_names(run)
    return run.attempt(
        "The baseline table",
        lambda: baseline_table(_baseline_rows(plan, own, keywords, frame), shown, **options),
    )
