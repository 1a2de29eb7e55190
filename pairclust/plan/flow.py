"""The flow of an outcome, from all who were allocated in any frame."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pairclust.columns.source import Source
from pairclust.design.blinding import clusters_of
from pairclust.design.flow import consort
from pairclust.exceptions import silenced
from pairclust.plan.analyses import Analysis
from pairclust.plan.frames import Frames, people_per_row
from pairclust.plan.specification import Specification
from pairclust.records import Effect
from pairclust.report.consort import Consort, OutsideTheFit, flow_of
from pairclust.trial import Trial
from pairclust.trial.reading import allocated
from pairclust.trial.reading.assigned import read_assigned
from pairclust.trial.reading.keywords import Keywords


def allocated_clusters(plan: Specification, frames: Frames) -> pd.DataFrame:
    """List the pair, label and arm of each cluster that is in the trial, in any of the frames."""
    subset = plan.keywords.get("subset")
    tables = []
    for source in map(Source.of, frames.values()):
        # A frame that lacks the plan's subset cannot say who is in the trial.
        if subset is None or source.find(subset):
            with silenced():
                placed = read_assigned(
                    source.subset(subset), **plan.design, weights=None, one_armed=True
                )
            tables.append(clusters_of(placed))
    return pd.concat(tables).drop_duplicates() if tables else pd.DataFrame(columns=["pair", "arm"])


def checked_counts(flow: Any) -> dict[str, Any]:
    """Refuse anything but the keywords of `consort`."""
    known = list(inspect.signature(consort).parameters)[1:]
    if flow is not None and not (isinstance(flow, Mapping) and set(flow) <= set(known)):
        raise TypeError(f"flow takes a dict with any of the keys {', '.join(known)}; got {flow!r}.")
    return dict(flow or {})


def _whole(analysis: Analysis, frame: pd.DataFrame) -> Trial:
    """Read all who are in an outcome's frame, without the outcome's own subset."""
    source = Source.of(frame)
    given: dict[str, Any] = {role: analysis.keywords.get(role) for role in allocated.PLACING}
    keys = Keywords(
        **given,
        subset=analysis.trial_subset,
        assignment=analysis.assignment,
        freq_weights=people_per_row(analysis, source),
    )
    return allocated.everyone(source, keys)


def flow_of_outcome(
    analysis: Analysis,
    trial: Trial,
    effects: list[Effect],
    frame: pd.DataFrame,
    clusters: pd.DataFrame,
    counts: Mapping[str, Any],
) -> Consort:
    """Follow the people of an outcome's frame, and the `clusters` of the whole trial.

    `counts` are the team's own, as keywords of `consort`.
    """
    arms = allocated.arms_of(trial)
    seen = in_frame = trial.flow.allocated
    if analysis.own_subset:
        whole = _whole(analysis, frame)
        in_frame = allocated.in_order(whole.flow.allocated, whole, arms)
    if (column := counts.get("received")) is not None:
        whole = _whole(analysis, frame)
        received = allocated.in_order(allocated.received_by_arm(whole, column), whole, arms)
        counts = {**counts, "received": received}
    if isinstance(column := counts.get("lost"), str):
        counts = {**counts, "lost": allocated.lost_by_reason(trial, column)}
    everywhere = np.array([np.count_nonzero(clusters["arm"] == arm) for arm in arms])
    without_rows = np.maximum(everywhere - in_frame[0], 0)
    unseen = OutsideTheFit(without_rows, in_frame - seen, clusters["pair"].nunique())
    return flow_of(trial, effects, **counts, unseen=unseen)
