"""The CONSORT flow of a cluster trial, as a table and a diagram."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust._options import check_count
from pairclust._typing import Ints
from pairclust.exceptions import DesignError, counted, warn
from pairclust.records import Effect
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels, is_code
from pairclust.report.plots import flow_diagram
from pairclust.trial import Trial
from pairclust.trial.ledger import ExclusionReason
from pairclust.trial.persons import why_rows_are_not_people
from pairclust.trial.reading.keywords import Design

_LOST, _EXCLUDED = "lost to follow-up", "excluded with their pair"
_UNUSABLE = "excluded for another missing value"
_OUTSIDE = "excluded by the subset"
RECEIVED = "received the treatment"
CENSORED, MISSED = "censored before the end", "visits without an outcome"


@dataclass(frozen=True)
class OutsideTheFit:
    """Those of each arm who were allocated, and whom a model was not given.

    `without_rows` counts clusters, and `excluded` has clusters in row 0 and people in row 1. With
    them the trial has `n_sets`.
    """

    without_rows: Ints
    excluded: Ints
    n_sets: int


@dataclass(frozen=True, repr=False)
class Consort:
    """Clusters and people at each stage of a trial.

    Attributes
    ----------
    table : DataFrame
        Stages by arm (``control``, ``treated`` or the labels of several, and ``total``) and unit
        (``clusters``, ``people``). Counts that do not exist, as by arm before randomization, are
        ``<NA>``. Reasons for loss that the team has given have rows too.
    losses : DataFrame
        The people lost in each arm, by reason.
    sizes : DataFrame
        The mean and SD of the people in a cluster, as allocated and as analysed, by arm.
    partly_seen : DataFrame
        By arm, any people who are censored before the end, and any visits without an outcome.
    """

    table: pd.DataFrame
    labels: dict[str, Any]
    reasons: dict[str, int]
    n_pairs: int
    losses: pd.DataFrame
    sizes: pd.DataFrame
    unit: str = "person"
    treatment: str = ""
    partly_seen: pd.DataFrame = field(default_factory=pd.DataFrame)
    design: Design = "pairs"

    def __repr__(self) -> str:
        return str(self._shown().to_string())

    def _repr_html_(self) -> str:
        return str(self._shown().to_html())

    def _shown(self) -> pd.DataFrame:
        shown = self.table.astype("string")
        for name, counts in self.partly_seen.iterrows():
            for arm, n in [*counts.items(), ("total", counts.sum())]:
                shown.loc[f"({name})", (arm, "people")] = str(n)
        if self.design != "pairs":
            shown = shown.rename(index={_EXCLUDED: "excluded with their stratum"})
        return shown.fillna("")

    def _text(self, stage: str, arm: str) -> str:
        clusters, people = self.table.loc[stage, arm]
        if pd.isna(people):
            return counted(clusters, "cluster")
        return f"{counted(clusters, 'cluster')}, {counted(people, self.unit)}"

    def _stage(self, heading: str, stage: str, arm: str) -> list[str]:
        mean, sd = (self.sizes[arm].get((stage, figure), np.nan) for figure in ("mean", "sd"))
        lines = [heading, self._text(stage, arm)]
        if np.isfinite(mean + sd):
            lines.append(f"{say('Cluster')} size: mean {mean:,.1f}, SD {sd:,.1f}")
        return lines

    def _arm_name(self, arm: str, names: DisplayLabels) -> str:
        name = names.arm(self.treatment, self.labels[arm])
        if not is_code(name):
            return name
        return f"the {arm} arm" if arm in ("control", "treated") else f"arm {name}"

    def _arm_boxes(self, arm: str, names: DisplayLabels) -> list[list[str]]:
        """Return the lines of an arm's boxes: allocated, lost and analysed."""
        name = self._arm_name(arm, names)
        lost = [f"Lost: {self._text(_LOST, arm)}"]
        if _UNUSABLE in self.table.index:
            lost.append(f"Seen, but not usable: {self._text(_UNUSABLE, arm)}")
        lost += [f"{names.reason(reason)}: {n:,}" for reason, n in self.losses[arm].items() if n]
        if self.table.loc[_EXCLUDED, arm].any():
            noun = "pair" if self.design == "pairs" else "stratum"
            lost.append(f"Excluded with their {noun}: {self._text(_EXCLUDED, arm)}")
        if _OUTSIDE in self.table.index:
            lost.append(f"Excluded by the subset: {self._text(_OUTSIDE, arm)}")
        lost += [f"{str(name).capitalize()}: {n[arm]:,}" for name, n in self.partly_seen.iterrows()]
        allocated = self._stage(f"Allocated to {name}", "allocated", arm)
        if RECEIVED in self.table.index:
            allocated.append(f"Received the treatment: {self._text(RECEIVED, arm)}")
        return [allocated, lost, self._stage("Analysed", "analysed", arm)]

    def plot(
        self, ax: Any = None, *, labels: ColumnLabels = None, value_labels: ValueLabels = None
    ) -> Any:
        """Draw the flow diagram.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        enrolment = []
        names = DisplayLabels(labels, value_labels)
        if "assessed" in self.table.index:
            reasons = [f"{reason}: {n:,}" for reason, n in self.reasons.items()]
            enrolment = [
                ["Assessed for eligibility", self._text("assessed", "total")],
                [f"Not randomized: {self._text('not randomized', 'total')}", *reasons],
            ]
        heading = {
            "pairs": f"Randomized in {counted(self.n_pairs, 'matched set')}",
            "strata": f"Randomized in {counted(self.n_pairs, 'stratum')}",
            "no strata": "Randomized",
        }[self.design]
        arms = [self._arm_boxes(arm, names) for arm in self.labels]
        return flow_diagram.draw(enrolment, [heading, self._text("allocated", "total")], arms, ax)


def notes_on(flow: Consort, names: DisplayLabels) -> list[str]:
    """Return what stands under the diagram in a report."""
    if RECEIVED not in flow.table.index:
        return []
    each = [f"{flow._text(RECEIVED, a)} in {flow._arm_name(a, names)}" for a in flow.labels]
    return [
        f"Received the treatment: {'; '.join(each)}. {say('A cluster')} counts if anyone in it did."
    ]


def _by_arm(name: str, counts: Any, arms: list[str]) -> Ints:
    if np.shape(counts) != (len(arms),):
        raise ValueError(f"{name} must hold a count for each arm: ({', '.join(arms)}).")
    return np.array([check_count(name, n, 0) for n in counts])


def _losses(
    trial: Trial, lost: Ints, given: dict[str, Any] | None, arms: list[str]
) -> pd.DataFrame:
    """Return the people lost by reason: the team's reasons, or else what the rows lack."""
    known = trial.flow.people_left_out
    if given is not None:
        known = {str(reason): _by_arm("lost", counts, arms) for reason, counts in given.items()}
    rest = lost - sum(known.values())
    if (rest < 0).any():
        raise DesignError(
            f"lost counts more people than were lost, {tuple(lost.tolist())} ({', '.join(arms)})."
        )
    if known and rest.any():
        known = known | {"other": rest}
    # As objects, the reasons still know their columns, which the diagram labels.
    reasons = pd.Index(list(known), dtype=object)
    return pd.DataFrame(list(known.values()), reasons, arms, dtype=int)


def _sizes(trial: Trial, arms: list[str], all_have_rows: bool) -> pd.DataFrame:
    """Return the mean and SD of the cluster sizes at each stage that they are known for."""
    stages = {"analysed": (trial.people, trial.roster)}
    if trial.ledger is not None and all_have_rows:
        stages = {"allocated": (trial.ledger.people, trial.ledger.roster)} | stages
    tables = {
        stage: pd.Series(people).where(people > 0).groupby(roster.arms).agg(mean="mean", sd="std").T
        for stage, (people, roster) in stages.items()
    }
    return pd.concat(tables).reindex(columns=range(len(arms))).set_axis(arms, axis=1)


def _arm_labels(trial: Trial) -> dict[str, Any]:
    """Return each arm's label by its column of the table, whose own names it must not take."""
    names = trial.names
    labels = {"control": names.control}
    for label, _ in names.arms:
        labels[f"{label} (arm)" if label in ("control", "total") else str(label)] = label
    return labels if names.arms else labels | {"treated": names.treated}


def _warn_of_limits(trial: Trial, enrolled: Any) -> None:
    """Say what the data cannot tell the flow."""
    if trial.flow.rows_unplaced:
        rows_left = counted(trial.flow.rows_unplaced, "row")
        warn(
            f"The flow leaves out {rows_left} with no {trial.roster.noun}, {say('cluster')} or arm."
        )
    if why := why_rows_are_not_people(trial):
        warn(f"The flow {why}.")
    if trial.names.summarized and enrolled is None:
        warn(say("Who was lost is not known from a table of clusters. Pass enrolled=."))


def _stages(
    trial: Trial, enrolled: tuple[int, ...] | None, arms: list[str], outside: Any
) -> dict[str, Ints]:
    """Return the clusters and the people of each arm, from allocation on.

    `outside` counts those of the enrolled who have rows that the model was not given.
    """
    flow = trial.flow
    unseen = np.zeros_like(flow.lost)
    if enrolled is not None:
        in_data = flow.allocated[1] + outside
        unseen[1] = _by_arm("enrolled", enrolled, arms) - in_data
        if (unseen < 0).any():
            raise DesignError(
                f"enrolled={tuple(enrolled)} is fewer than the rows in the data, "
                f"{tuple(in_data.tolist())} ({', '.join(arms)})."
            )
    stages: dict[str, Ints] = {"allocated": flow.allocated + unseen, _LOST: flow.lost + unseen}
    if flow.unusable.any():
        stages[_UNUSABLE] = flow.unusable
    return stages | {_EXCLUDED: flow.excluded, "analysed": flow.analysed}


def _with_unseen(stages: dict[str, Ints], unseen: OutsideTheFit) -> dict[str, Ints]:
    """Start from all who were allocated. A cluster that has no rows is lost."""
    lost = np.array([unseen.without_rows, 0 * unseen.without_rows])
    first: dict[str, Ints] = {"allocated": stages["allocated"] + lost + unseen.excluded}
    if unseen.excluded.any():
        first[_OUTSIDE] = unseen.excluded
    later = {stage: counts for stage, counts in stages.items() if stage != "allocated"}
    return first | later | {_LOST: stages[_LOST] + lost}


def _partly_seen(trial: Trial, effects: list[Effect], arms: list[str]) -> pd.DataFrame:
    """Count by arm the censored, and the visits of people that have no outcome."""
    rows = {}
    controls = [effect.control.censored for effect in effects if effect.control]
    treated = [effect.treated.censored for effect in effects if effect.treated]
    if np.sum(controls + treated) > 0 and len(treated) == len(arms) - 1:
        rows[CENSORED] = [max(controls), *treated]
    ledger = trial.ledger
    if trial.names.person and ledger is not None:
        missed, lost = ledger.losses.get(
            ExclusionReason("missing", trial.names.outcome), np.zeros((2, 1))
        )
        if missed.sum() > lost.sum():
            rows[MISSED] = np.bincount(ledger.roster.arms, missed, len(arms)).tolist()
    return pd.DataFrame(list(rows.values()), list(rows), arms).astype(int)


def _enrolment(
    allocated: list[int], clusters: int | None, people: int | None, reasons: dict[str, int]
) -> dict[str, list[int | None]]:
    """Return the clusters and people who were assessed and not randomized, if they are given."""
    if clusters is None and reasons:
        clusters = allocated[0] + sum(reasons.values())
    if clusters is None:
        if people is not None:
            raise ValueError("assessed_people needs assessed_clusters.")
        return {}
    excluded = check_count("assessed_clusters", clusters, allocated[0]) - allocated[0]
    left = None
    if reasons and sum(reasons.values()) != excluded:
        raise DesignError(
            f"The reasons account for {sum(reasons.values())} clusters, but {excluded} of the "
            f"{clusters} assessed were not randomized."
        )
    if people is not None:
        left = check_count("assessed_people", people, allocated[1]) - allocated[1]
    return {"assessed": [clusters, people], "not randomized": [excluded, left]}


def _with_reasons(rows: dict[str, list[Any]], losses: pd.DataFrame) -> dict[str, list[Any]]:
    """Put a row for each of the team's reasons under those of the people whom they explain."""
    reasons = [
        (f"reason: {reason}", [cell for n in (*people, people.sum()) for cell in (None, n)])
        for reason, people in losses.iterrows()
    ]
    stages, place = list(rows.items()), list(rows).index(_EXCLUDED)
    return dict([*stages[:place], *reasons, *stages[place:]])


def flow_of(
    trial: Trial,
    effects: list[Effect],
    assessed_clusters: int | None = None,
    assessed_people: int | None = None,
    reasons: dict[str, int] | None = None,
    enrolled: tuple[int, ...] | None = None,
    lost: dict[str, Any] | None = None,
    received: Ints | None = None,
    unseen: OutsideTheFit | None = None,
) -> Consort:
    """Build the flow from a trial, its effects, and the counts that only its team knows.

    `received` has each arm's clusters in row 0, and its people in row 1.
    """
    _warn_of_limits(trial, enrolled)
    labels = _arm_labels(trial)
    arms = list(labels)
    stages = _stages(trial, enrolled, arms, 0 if unseen is None else unseen.excluded[1])
    n_sets = trial.roster.n_pairs + trial.flow.pairs_dropped
    all_have_rows = enrolled is None
    if trial.ledger is not None and trial.roster.randomization.draw is not None:
        all_have_rows &= bool(trial.ledger.people.all())
    if unseen is not None:
        stages, n_sets = _with_unseen(stages, unseen), max(n_sets, unseen.n_sets)
        all_have_rows &= not (unseen.without_rows.any() or unseen.excluded.any())
    if received is not None:
        stages = {"allocated": stages["allocated"], RECEIVED: received} | stages
    rows = {stage: [*counts.T.ravel(), *counts.sum(axis=1)] for stage, counts in stages.items()}
    losses = _losses(trial, (stages[_LOST] + trial.flow.unusable)[1], lost, arms)
    if lost is not None:
        rows = _with_reasons(rows, losses)
    reasons = {str(k): check_count("reasons", n, 0) for k, n in (reasons or {}).items()}
    earlier = _enrolment(rows["allocated"][-2:], assessed_clusters, assessed_people, reasons)
    rows = {stage: [None] * 2 * len(arms) + totals for stage, totals in earlier.items()} | rows
    columns = pd.MultiIndex.from_product([[*arms, "total"], ["clusters", "people"]])
    return Consort(
        table=pd.DataFrame(list(rows.values()), list(rows), columns).astype("Int64"),
        labels=labels,
        reasons=reasons,
        n_pairs=n_sets,
        losses=losses,
        sizes=_sizes(trial, arms, all_have_rows),
        unit="observation" if why_rows_are_not_people(trial) else "person",
        treatment=trial.names.treatment,
        design=trial.names.design,
        partly_seen=_partly_seen(trial, effects, arms),
    )
