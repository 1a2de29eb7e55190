"""The flow of a run, and its losses by outcome and arm."""

from typing import Any

import pandas as pd

from pairclust._nouns import say
from pairclust.exceptions import plural
from pairclust.plan.running import Run
from pairclust.report.consort import Consort
from pairclust.report.digits import percent
from pairclust.report.formats.grid import Row
from pairclust.report.formats.parts import Text
from pairclust.report.labels import DisplayLabels, is_code
from pairclust.report.table import ReportTable
from pairclust.results.fit import Fit

LOSSES = "Losses, by outcome and arm"


def _arm_name(run: Run, arm: str, label: Any) -> str:
    name = DisplayLabels(**run.labels).arm(run.plan.arms_column, label)
    if is_code(name):
        return arm.title() if arm in ("control", "treated") else f"Arm {name}"
    return name


def flow_table(run: Run, flow: Consort, title: str) -> ReportTable:
    """Set out the flow as a table, which stands in for its diagram."""
    header = ["", *(_arm_name(run, arm, label) for arm, label in flow.labels.items()), "Total"]
    rows = []
    for stage, counts in flow.table.iterrows():
        cells = []
        for clusters, people in (counts[arm] for arm in (*flow.labels, "total")):
            cell = "" if pd.isna(clusters) else f"{clusters:,}"
            cells.append(cell if pd.isna(people) else f"{cell} ({people:,})".strip())
        rows.append(Row([stage[0].upper() + stage[1:], *cells]))
    notes = [say("Each cell has the clusters, and in brackets the people or observations.")]
    notes += [f"Not randomized, {reason}: {n:,}." for reason, n in flow.reasons.items()]
    return ReportTable(flow.table, run.titled(title), header, rows, notes)


def _loss_rows(run: Run, flow: Consort, further: list[str]) -> list[Row]:
    rows = []
    for arm, label in flow.labels.items():
        stages = ["allocated", "lost to follow-up", "analysed"]
        allocated, lost, used = flow.table.loc[stages, (arm, "people")]
        share = f"{lost:,} ({percent(lost / max(allocated, 1))})"
        cells = [f"{allocated:,}", share, f"{allocated - lost - used:,}", f"{used:,}"]
        partly = flow.partly_seen[arm]
        cells += [f"{partly[name]:,}" if name in partly else "" for name in further]
        rows.append(Row([_arm_name(run, arm, label), *cells], under=True))
    return rows


def losses_of(run: Run) -> ReportTable | Text:
    """Tabulate who has no outcome and who is analysed. Outcomes with the same counts share rows."""
    further = list(dict.fromkeys(n for flow in run.flows.values() for n in flow.partly_seen.index))
    frames = {}
    blocks: list[tuple[list[str], list[Row]]] = []
    for key, flow in run.flows.items():
        own = _loss_rows(run, flow, further)
        if own not in (rows for _, rows in blocks):
            blocks.append(([], own))
        next(names for names, rows in blocks if rows == own).append(run.name(key))
        people = flow.table.xs("people", axis=1, level=1)
        partly = flow.partly_seen.assign(total=flow.partly_seen.sum(axis=1))
        frames[key] = pd.concat([people, partly]) if len(partly) else people
    whole = all(frame.loc["allocated"].equals(frame.loc["analysed"]) for frame in frames.values())
    fits = filter(None, map(run.main, run.analyses))
    if whole and not further and not any(fit.model.trial.flow.rows_left_out for fit in fits):
        return Text("Everyone in the data who is in an arm has each outcome, and is analysed.")
    rows = [row for names, own in blocks for row in (Row(["; ".join(names)], heading=True), *own)]
    header = ["", "In the data", "No outcome", "Otherwise left out", "Analysed"]
    header += map(str.capitalize, further)
    units = dict.fromkeys(plural(flow.unit) for flow in run.flows.values())
    note = run.plan.reworded(
        f"The counts are of {' or '.join(units)}, in the main analysis. Those otherwise left out "
        "lack another value, are outside the outcome's subset, or are in a matched set that lost "
        "an arm."
    )
    if any(Fit(fit).record.weights_for_loss for fit in filter(None, map(run.main, run.analyses))):
        note += " Where an analysis is weighted for loss, those analysed stand for the lost too."
    return ReportTable(pd.concat(frames), run.titled(LOSSES), header, rows, [note])
