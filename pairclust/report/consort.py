"""The CONSORT flow of a cluster trial, as a table and a diagram."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_count
from pairclust._tags import tagged
from pairclust.exceptions import DesignError, counted, warn
from pairclust.report.markup import wrap
from pairclust.report.plots import axes, literal
from pairclust.trial import Trial

_LOST, _EXCLUDED = "lost to follow-up", "excluded with their pair"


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
        Stages by arm (``control``, ``treated``, ``total``) and unit (``clusters``, ``people``).
        Counts that do not exist, as by arm before randomization, are ``<NA>``.
    """

    table: pd.DataFrame
    labels: dict[str, Any]
    reasons: dict[str, int]
    n_pairs: int

    def __repr__(self) -> str:
        return str(self._shown().to_string())

    def _repr_html_(self) -> str:
        return str(self._shown().to_html())

    def _shown(self) -> pd.DataFrame:
        return self.table.astype("string").fillna("")

    def _text(self, stage: str, arm: str) -> str:
        clusters, people = self.table.loc[stage, arm]
        return _amount(clusters, None if pd.isna(people) else people)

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
        enrolment = "assessed" in self.table.index
        side = 0.5 + 0.17 * len(self.reasons) if enrolment else 0
        ax = axes(ax, 7.2, 5.2 + (side + 0.9) * enrolment)
        ax.set_axis_off()

        def box(x: float, y: float, *lines: str, above: Any = None) -> Any:
            text = "\n".join(literal(part) for line in lines for part in wrap(line, 40))
            style = {"boxstyle": "square,pad=0.6", "facecolor": "#f3f6fa", "edgecolor": "#444444"}
            drawn = ax.text(x, y, text, ha="center", va="center", fontsize=9, bbox=style)
            if above is not None:
                link(above, drawn)
            return drawn

        def link(start: Any, end: Any) -> None:
            arrow = {"arrowstyle": "-|>", "color": "#444444", "patchB": end.get_bbox_patch()}
            origin = start if isinstance(start, tuple) else start.get_position()
            ax.annotate("", end.get_position(), origin, arrowprops=arrow, zorder=1)

        top = None
        if enrolment:
            top = box(0.5, side + 0.9, "Assessed for eligibility", self._text("assessed", "total"))
            reasons = [f"{reason}: {n:,}" for reason, n in self.reasons.items()]
            middle = (side + 0.9) / 2
            text = f"Not randomized: {self._text('not randomized', 'total')}"
            box(0.79, middle, text, *reasons, above=(0.5, middle))
        heading = f"Randomized in {counted(self.n_pairs, 'matched set')}"
        top = box(0.5, 0, heading, self._text("allocated", "total"), above=top)
        for x, arm in ((0.23, "control"), (0.77, "treated")):
            heading = f"Allocated to {arm} arm ({self.labels[arm]})"
            last = box(x, -1.2, heading, self._text("allocated", arm), above=top)
            last = box(
                x,
                -2.5,
                f"Lost: {self._text(_LOST, arm)}",
                "Excluded with their pair:",
                self._text(_EXCLUDED, arm),
                above=last,
            )
            box(x, -3.8, "Analysed", self._text("analysed", arm), above=last)
        ax.set(xlim=(0, 1), ylim=(-4.3, 0.5 + (side + 0.9) * enrolment))
        return ax.figure


def flow_of(
    trial: Trial,
    assessed_clusters: int | None,
    assessed_people: int | None,
    reasons: dict[str, int] | None,
    enrolled: tuple[int, int] | None,
) -> Consort:
    """Build the flow from a trial and the counts that only its team knows."""
    flow = trial.flow
    if flow.rows_unplaced:
        rows_left = counted(flow.rows_unplaced, "row")
        warn(f"The flow leaves out {rows_left} with no pair, cluster or arm.")
    people, lost = flow.rows_allocated, flow.rows_lost
    if enrolled is not None:
        if len(enrolled) != 2:
            raise ValueError("enrolled must hold two counts: (control, treated).")
        people = np.array([check_count("enrolled", n, 0) for n in enrolled])
        if (people < flow.rows_allocated).any():
            raise DesignError(
                f"enrolled={tuple(enrolled)} is fewer than the rows in the data, "
                f"{tuple(flow.rows_allocated.tolist())} (control, treated)."
            )
        lost = lost + people - flow.rows_allocated
    stages = {
        "allocated": np.array([flow.clusters_allocated, people]),
        _LOST: np.array([flow.clusters_lost, lost]),
        _EXCLUDED: np.array([flow.clusters_excluded, flow.rows_excluded]),
    }
    stages["analysed"] = stages["allocated"] - stages[_LOST] - stages[_EXCLUDED]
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
            "assessed": [None] * 4 + [assessed_clusters, assessed_people],
            "not randomized": [None] * 4 + [excluded, left],
        } | rows
    elif assessed_people is not None:
        raise ValueError("assessed_people needs assessed_clusters.")
    columns = pd.MultiIndex.from_product([["control", "treated", "total"], ["clusters", "people"]])
    table = pd.DataFrame(list(rows.values()), list(rows), columns).astype("Int64")
    labels = {"control": trial.names.control, "treated": trial.names.treated}
    return Consort(table, labels, reasons, trial.roster.n_pairs + flow.pairs_dropped)
