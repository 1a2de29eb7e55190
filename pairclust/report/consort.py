"""The CONSORT flow of a cluster trial, as a table and a diagram."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_count
from pairclust._tags import tagged
from pairclust._typing import Ints
from pairclust.exceptions import DesignError, counted, warn
from pairclust.report.markup import wrap
from pairclust.report.plots import axes, literal
from pairclust.trial import Trial

_LOST, _EXCLUDED = "lost to follow-up", "excluded with their pair"
_UNUSABLE = "excluded for another missing value"


def _amount(clusters: int, people: int | None) -> str:
    if people is None:
        return counted(clusters, "cluster")
    return f"{counted(clusters, 'cluster')}, {people:,} {'person' if people == 1 else 'people'}"


@tagged("Consort")
@dataclass(frozen=True, repr=False)
class Consort:
    """Clusters and people at each stage of a trial.

    Attributes
    ----------
    table : DataFrame
        Stages by arm (``control``, ``treated`` or the labels of several, and ``total``) and unit
        (``clusters``, ``people``). Counts that do not exist, as by arm before randomization, are
        ``<NA>``.
    losses : DataFrame
        The people lost in each arm, by reason.
    sizes : DataFrame
        The mean and SD of the people in a cluster, as allocated and as analysed, by arm.
    """

    table: pd.DataFrame
    labels: dict[str, Any]
    reasons: dict[str, int]
    n_pairs: int
    losses: pd.DataFrame
    sizes: pd.DataFrame

    def __repr__(self) -> str:
        return str(self._shown().to_string())

    def _repr_html_(self) -> str:
        return str(self._shown().to_html())

    def _shown(self) -> pd.DataFrame:
        return self.table.astype("string").fillna("")

    def _text(self, stage: str, arm: str) -> str:
        clusters, people = self.table.loc[stage, arm]
        return _amount(clusters, None if pd.isna(people) else people)

    def _size(self, stage: str, arm: str) -> list[str]:
        mean, sd = (
            self.sizes[arm].get((stage, "mean"), np.nan),
            self.sizes[arm].get((stage, "sd"), np.nan),
        )
        return [f"Cluster size: mean {mean:,.1f}, SD {sd:,.1f}"] * bool(np.isfinite(mean + sd))

    def _arm_boxes(self, arm: str) -> list[list[str]]:
        """Return the lines of an arm's boxes: allocated, lost and analysed."""
        label = self.labels[arm]
        name = (
            f"the {arm} arm ({label})"
            if arm in ("control", "treated") and str(label) != arm
            else str(label)
        )
        lost = [f"Lost: {self._text(_LOST, arm)}"]
        if _UNUSABLE in self.table.index:
            lost.append(f"Seen, but not usable: {self._text(_UNUSABLE, arm)}")
        lost += [f"{reason}: {n:,}" for reason, n in self.losses[arm].items() if n]
        if self.table.loc[_EXCLUDED, arm].any():
            lost.append(f"Excluded with their pair: {self._text(_EXCLUDED, arm)}")
        return [
            [f"Allocated to {name}", self._text("allocated", arm), *self._size("allocated", arm)],
            lost,
            ["Analysed", self._text("analysed", arm), *self._size("analysed", arm)],
        ]

    def plot(self, ax: Any = None) -> Any:
        """Draw the flow diagram.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        arms = list(self.labels)
        letters, font = (40, 9.0) if len(arms) == 2 else (34, 8.0)

        def wrapped(lines: list[str], width: int = letters) -> list[str]:
            return [literal(part) for line in lines for part in wrap(line, width)]

        # Each level is a list of boxes, as (x, lines). Heights are counted in lines of text.
        heading = f"Randomized in {counted(self.n_pairs, 'matched set')}"
        levels = [[(0.5, wrapped([heading, self._text("allocated", "total")], 40))]]
        if enrolment := "assessed" in self.table.index:
            reasons = [f"{reason}: {n:,}" for reason, n in self.reasons.items()]
            levels[:0] = [
                [(0.5, wrapped(["Assessed for eligibility", self._text("assessed", "total")], 40))],
                [
                    (
                        0.78,
                        wrapped(
                            [f"Not randomized: {self._text('not randomized', 'total')}", *reasons],
                            38,
                        ),
                    )
                ],
            ]
        places = (np.arange(len(arms)) + 0.5) / len(arms)
        for boxes in zip(*map(self._arm_boxes, arms), strict=True):
            levels.append([(x, wrapped(lines)) for x, lines in zip(places, boxes, strict=True)])
        heights = np.array([max(len(lines) for _, lines in level) for level in levels]) + 3.6
        heights[-4] += 1.5
        tops = heights - np.cumsum(heights)
        ax = axes(ax, max(7.2, 2.4 * len(arms)), heights.sum() * font * 1.25 / 72)
        ax.set_axis_off()

        style = {"boxstyle": "square,pad=0.6", "facecolor": "#f3f6fa", "edgecolor": "#444444"}
        drawn = [
            [
                ax.text(x, top, "\n".join(lines), ha="center", va="top", fontsize=font, bbox=style)
                for x, lines in level
            ]
            for level, top in zip(levels, tops, strict=True)
        ]

        # An arrow aims at a box's text, and stops short by the padding.
        arrow = {"arrowstyle": "-|>", "color": "#444444", "shrinkA": 0, "shrinkB": 0.6 * font}

        def link(start: tuple[float, float], end: Any) -> None:
            ax.annotate("", end.get_position(), start, arrowprops=arrow, zorder=1)

        if enrolment:
            link(drawn[0][0].get_position(), drawn[2][0])
            side = drawn[1][0]
            ax.annotate("", (0, 0.5), (0.5, 0.5), side, ("data", side), arrowprops=arrow)
        fork = tops[-3] + 2.2
        ax.plot(
            [0.5, 0.5, np.nan, places[0], places[-1]],
            [tops[-4], fork, np.nan, fork, fork],
            color="#444444",
            linewidth=1,
            zorder=1,
        )
        for x, first, second, third in zip(places, *drawn[-3:], strict=True):
            link((x, fork), first)
            link(first.get_position(), second)
            link(second.get_position(), third)
        ax.set(xlim=(0, 1), ylim=(2 - heights.sum(), 1))
        return ax.figure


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
    known = known | ({"other": rest} if known and rest.any() else {})
    return pd.DataFrame(list(known.values()), list(known), arms, dtype=int)


def _sizes(trial: Trial, arms: list[str], all_have_rows: bool) -> pd.DataFrame:
    """Return the mean and SD of the cluster sizes at each stage that they are known for."""
    stages = {"analysed": (trial.count, trial.roster)}
    if trial.ledger is not None and all_have_rows:
        stages = {"allocated": (trial.ledger.people, trial.ledger.roster)} | stages
    tables = {
        stage: pd.Series(people).where(people > 0).groupby(roster.arms).agg(mean="mean", sd="std").T
        for stage, (people, roster) in stages.items()
    }
    return pd.concat(tables).reindex(columns=range(len(arms))).set_axis(arms, axis=1)


def flow_of(
    trial: Trial,
    assessed_clusters: int | None,
    assessed_people: int | None,
    reasons: dict[str, int] | None,
    enrolled: tuple[int, ...] | None,
    lost_by_reason: dict[str, Any] | None,
) -> Consort:
    """Build the flow from a trial and the counts that only its team knows."""
    flow, names = trial.flow, trial.names
    others = {str(label): label for label, _ in names.arms} or {"treated": names.treated}
    labels = {"control": names.control} | others
    arms = list(labels)
    if flow.rows_unplaced:
        rows_left = counted(flow.rows_unplaced, "row")
        warn(f"The flow leaves out {rows_left} with no pair, cluster or arm.")
    if names.time is not None and len(names.after) > 1:
        warn(
            f"The flow adds up {len(names.after)} rounds of {names.time!r}, so a person counts "
            "once in each. For a flow of people, fit one follow-up round with subset=."
        )
    unseen = np.zeros_like(flow.lost)
    if enrolled is not None:
        unseen[1] = _by_arm("enrolled", enrolled, arms) - flow.allocated[1]
        if (unseen < 0).any():
            raise DesignError(
                f"enrolled={tuple(enrolled)} is fewer than the rows in the data, "
                f"{tuple(flow.allocated[1].tolist())} ({', '.join(arms)})."
            )
    stages: dict[str, Ints] = {"allocated": flow.allocated + unseen, _LOST: flow.lost + unseen}
    if flow.unusable.any():
        stages[_UNUSABLE] = flow.unusable
    stages |= {_EXCLUDED: flow.excluded, "analysed": flow.analysed}
    lost = (flow.lost + unseen + flow.unusable)[1]
    rows: dict[str, list[Any]] = {
        stage: [*counts.T.ravel(), *counts.sum(axis=1)] for stage, counts in stages.items()
    }
    reasons = {str(k): check_count("reasons", n, 0) for k, n in (reasons or {}).items()}
    clusters, everyone = rows["allocated"][-2:]
    if assessed_clusters is None and reasons:
        assessed_clusters = clusters + sum(reasons.values())
    if assessed_clusters is not None:
        excluded = check_count("assessed_clusters", assessed_clusters, clusters) - clusters
        if reasons and sum(reasons.values()) != excluded:
            raise DesignError(
                f"The reasons account for {sum(reasons.values())} clusters, but {excluded} of the "
                f"{assessed_clusters} assessed were not randomized."
            )
        left = None
        if assessed_people is not None:
            left = check_count("assessed_people", assessed_people, everyone) - everyone
        rows = {
            "assessed": [None] * 2 * len(arms) + [assessed_clusters, assessed_people],
            "not randomized": [None] * 2 * len(arms) + [excluded, left],
        } | rows
    elif assessed_people is not None:
        raise ValueError("assessed_people needs assessed_clusters.")
    columns = pd.MultiIndex.from_product([[*arms, "total"], ["clusters", "people"]])
    table = pd.DataFrame(list(rows.values()), list(rows), columns).astype("Int64")
    losses, sizes = (
        _losses(trial, lost, lost_by_reason, arms),
        _sizes(trial, arms, enrolled is None),
    )
    return Consort(table, labels, reasons, trial.roster.n_pairs + flow.pairs_dropped, losses, sizes)
