"""The trial's own draw in a run: its sets for the frames, and a new draw for a rehearsal."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust.columns.labels import as_text, identifiers
from pairclust.columns.source import Source, as_names
from pairclust.design.assignment import Assignment
from pairclust.design.blinding import redrawn
from pairclust.exceptions import DesignError, silenced
from pairclust.plan.frames import Frames
from pairclust.plan.specification import Specification
from pairclust.plan.values import thawed
from pairclust.trial.randomization import Draw
from pairclust.trial.reading import inputs
from pairclust.trial.reading.keywords import Keywords, drawn_clusters

S = TypeVar("S", bound=Specification)


def _places(plan: Specification, frame: pd.DataFrame, assignment: Assignment) -> Any:
    """Return the place of each row's cluster in the draw; -1 if it has none."""
    record = drawn_clusters(assignment).record
    column = plan.design["clusters"] or record.labelled_by
    clusters = identifiers(Source.of(frame), column, "clusters")
    known = pd.Index(map(as_text, np.asarray(record.label)), dtype=object)
    places = known.get_indexer(pd.Index(map(as_text, clusters.levels), dtype=object))
    return np.append(places, -1)[clusters.codes]


def with_design_of(plan: S, assignment: Assignment | None) -> S:
    """Give a plan that does not name its sets those of the assignment, and its clusters."""
    if plan.names_its_sets:
        return plan
    if assignment is None:
        raise TypeError(
            "The plan does not say how the clusters were grouped. Give it pairs= or strata=, with "
            "strata=False for a trial without any, or pass the trial's draw to run(assignment=)."
        )
    drawn = drawn_clusters(assignment)
    design = {"clusters": plan.clusters or drawn.record.labelled_by}
    design["strata" if drawn.stratified else "pairs"] = drawn.sets or False
    given = {name: thawed(value) for name, value in vars(plan).items() if name != "keywords"}
    return type(plan)(**given | thawed(plan.keywords) | design)


def with_sets(plan: Specification, frames: Frames, assignment: Assignment) -> Frames:
    """Give the plan's column of sets to each frame that lacks it."""
    record = drawn_clusters(assignment).record
    names = as_names(plan.design["pairs"] or plan.strata or None)
    found = dict(frames)
    for name, frame in frames.items():
        if len(names) == 1 and Source.of(frame).find(names[0]) is None:
            sets = np.append(record.pair_labels[record.pair].astype(object), np.array([None]))
            found[name] = frame.assign(**{names[0]: sets[_places(plan, frame, assignment)]})
    return found


def check_against(plan: Specification, frames: Frames, assignment: Assignment) -> None:
    """Refuse rows in another arm than was drawn, or of a cluster that was not."""
    subset = plan.keywords.get("subset")
    for name, frame in frames.items():
        source = Source.of(frame)
        own = subset if subset is not None and source.find(subset) else None
        keys = Keywords(**plan.design, assignment=assignment, subset=own, incomplete="keep")
        try:
            with silenced():
                inputs.from_columns(source, None, [], keys)
        except DesignError as error:
            raise DesignError(f"In {name!r}: {error}" if name else str(error)) from None


def blinded_with(
    plan: Specification, frames: Frames, assignment: Assignment, seed: int
) -> tuple[Frames, Assignment]:
    """Draw all the clusters afresh, with no restriction, and give the rows their new arms."""
    drawn = drawn_clusters(assignment)
    record = drawn.record
    columns = {"pair": record.pair_labels[record.pair], "cluster": np.asarray(record.label)}
    table = pd.DataFrame({name: list(map(as_text, own)) for name, own in columns.items()})
    # In the order of their labels as text, as without an assignment.
    names = pd.Index([as_text(label).casefold() for label in drawn.arms])
    arms = redrawn(table.assign(arm=names[record.arm]), seed)
    arm = names.get_indexer(arms[pd.MultiIndex.from_frame(table)])
    blinded = {}
    for name, frame in frames.items():
        source, places = Source.of(frame), _places(plan, frame, assignment)
        true, new = (np.append(own, -1)[places] for own in (record.arm, arm))
        changed = {}
        for treatment in as_names(plan.treatment):
            column = source.column(treatment, "treatment").reset_index(drop=True)
            known = (true >= 0) & column.notna().to_numpy()
            # A row takes the value of a row that is truly in its new arm, however that is spelt.
            example = np.full(len(drawn.arms) + 1, -1)
            example[true[known]] = np.flatnonzero(known)
            changed[source.find(treatment)] = column.reindex(
                np.where(known, example[new], -1)
            ).array
        blinded[name] = frame.assign(**changed)
    account = f"For this rehearsal, the {len(record):,} {say('clusters')} were assigned afresh."
    if record.restriction is not None:
        account += " That draw and its tests are not restricted, as the trial's are."
    again = replace(drawn, record=replace(record, arm=arm, draw=Draw(account)))
    return blinded, replace(assignment, _clusters=again)
