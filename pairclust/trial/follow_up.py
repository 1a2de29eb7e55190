"""Everyone who has a row, with an outcome or without."""

from dataclasses import replace

import numpy as np

from pairclust._typing import Floats
from pairclust.columns.source import Source
from pairclust.exceptions import noting, silenced
from pairclust.trial.assemble import assemble
from pairclust.trial.rows import Rows, moments
from pairclust.trial.trial import Names, Trial


def response(rows: Rows, names: Names, n_clusters: int) -> Floats:
    """Return each cluster's people without an outcome, their weight, and everyone's weight."""
    people = np.ones(len(rows)) if rows.count is None else np.nan_to_num(rows.count)
    # Time is no weight of a person, and the weights of lost people may be lost with them.
    weighted = names.weights and not names.exposure and not np.isnan(np.asarray(rows.weight)).any()
    weight, lost = np.asarray(rows.weight) if weighted else people, np.isnan(rows.outcome)
    return np.array(
        [np.bincount(rows.cluster, w, n_clusters) for w in (people * lost, weight * lost, weight)]
    )


def everyone(trial: Trial, rows: Rows, before: Rows | None) -> Trial:
    """Reduce the usable rows together with those that lack the outcome; `rows` holds both."""
    enrolment = trial.require_enrolment("Reading")
    enrolment = replace(
        enrolment, people=rows.people(len(enrolment.roster)), losses={}, unplaced={}
    )
    lacking = replace(rows, outcome=1.0 * np.isnan(rows.outcome), inputs={"outcome": rows.outcome})
    with silenced(), noting():
        whole = assemble(
            trial.names,
            enrolment,
            lacking,
            "keep" if trial.incomplete == "keep" else "drop",
            "none",
            before,
        )
    rows = whole.require_rows("Reading")
    rows = replace(rows, outcome=rows.inputs["outcome"], inputs={})
    seen, n = rows.take(~np.isnan(rows.outcome)), len(whole.roster)
    count = seen.people(n).astype(float)
    size = count if seen.weight is None else np.bincount(seen.cluster, seen.weight, n)
    outcome = replace(moments(seen, seen.outcome, count, size), binary=trial.outcome.binary)
    return replace(whole, outcome=outcome, unseen=np.clip(whole.outcome.mean, 0, 1), rows=rows)


def with_respondents_only(whole: Trial) -> Trial:
    """Average the covariates over those who have them, and keep only the rows with an outcome."""
    rows = whole.require_rows("Reading")
    known = ~np.any(
        [np.zeros(len(rows), dtype=bool), *(v.missing for v in rows.variables.values())], axis=0
    )
    with np.errstate(invalid="ignore"):
        means = replace(whole, rows=rows.take(known)).with_means().means
    seen = rows.take(~np.isnan(rows.outcome))
    seen = replace(seen, source=Source(None, len(seen), None), variables={}, population=None)
    return replace(whole, means=means, rows=seen, baseline=whole.without_rows().baseline)
