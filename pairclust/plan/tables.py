"""The outcomes table and the baseline table of a run."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pairclust.columns.source import Source, as_names
from pairclust.design.baseline_table import baseline_table
from pairclust.exceptions import DesignError
from pairclust.plan.frames import Frames, baseline_frame, factors_of, name_of
from pairclust.plan.running import Run, columns_in
from pairclust.plan.specification import Specification
from pairclust.plan.values import thawed
from pairclust.report.labels import DisplayLabels, bare, is_code
from pairclust.report.table import ReportTable
from pairclust.results.outcomes_table import outcomes_table
from pairclust.trial.rounds import read_rounds


def outcomes_of(run: Run) -> ReportTable:
    """Make the outcomes table, with the reason in the place of each fit that is lacking."""
    plan = run.plan
    results = {}
    for analysis in plan.analyses:
        fits = run.fits[analysis.outcome.key]
        failures = run.failures.get(analysis.outcome.key, {})
        own = fits | {kind: DesignError(reason) for kind, reason in failures.items()}
        results[analysis.outcome.key] = [own[kind] for kind in analysis.kinds if kind in own]
    options = {"style": plan.style, "groups": plan.groups, "rng": plan.seed, **run.labels}
    table = partial(outcomes_table, results, title=run.titled("Outcomes and effects"), **options)
    # If the contrasts or the adjustment cannot be made, the effects are still worth having.
    extras = {"adjust": plan.adjust, "contrasts": plan.contrasts}
    reason = ""
    for tried in (extras, extras | {"contrasts": ()}, {"adjust": "none"}):
        made = run.attempt("The outcomes table", partial(table, **tried))
        if not isinstance(made, Exception):
            return replace(made, notes=[*made.notes, reason]) if reason else made
        reason = f"Some planned tests are lacking. {made}"
        error = made
    raise error


def _baseline_rows(plan: Specification, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the baseline round, if there are rounds, within any subset."""
    keywords = plan.keywords
    source = Source.of(frame).subset(keywords.get("subset"))
    if keywords.get("time") and source.find(keywords["time"]):
        rounds = read_rounds(source, keywords["time"], thawed(keywords["before"]))
        if not keywords.get("person"):
            last = np.max(rounds.labels.codes[rounds.early], initial=0)
            source = source.select(rounds.labels.codes == last)
        elif rounds.before:
            source = source.select(rounds.early)
    if keywords.get("freq_weights"):
        copies = source.column(keywords["freq_weights"], "freq_weights").fillna(0).astype(int)
        source = source.select(np.repeat(np.arange(len(source)), copies))
    return frame if source.positions is None else frame.iloc[source.positions]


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
    own = [analysis for analysis in plan.analyses if frames[name_of(analysis, frames)] is frame]
    factors = list(dict.fromkeys(f for analysis in own for f in factors_of(analysis.covariates)))
    subgroups = [name for analysis in own for name in analysis.subgroups]
    names = plan.baseline_table
    if names is None:
        names = tuple(dict.fromkeys([*columns_in(factors, frame, env), *subgroups]))
    if not (shown := [name for name in names if name not in run.hidden]):
        return None
    options: dict[str, Any] = {}
    for role in ("weights", "person"):
        columns = thawed(plan.keywords.get(role))
        if columns and all(map(Source.of(frame).find, as_names(columns))):
            options[role] = columns
    categories = {bare(factor) for factor in factors if factor.startswith("C(")} | set(subgroups)
    options["kinds"] = {name: "categories" for name in shown if name in categories}
    options["title"] = run.titled("Baseline characteristics")
    options |= plan.design | _with_arm_names(run)
    return run.attempt(
        "The baseline table", lambda: baseline_table(_baseline_rows(plan, frame), shown, **options)
    )
