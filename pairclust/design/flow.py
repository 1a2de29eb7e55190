"""The CONSORT flow of a fitted trial."""

from typing import Any

from pairclust.design.checks import trial_of
from pairclust.report.consort import Consort, flow_of


def consort(
    results: Any,
    *,
    assessed_clusters: int | None = None,
    assessed_people: int | None = None,
    reasons: dict[str, int] | None = None,
    enrolled: tuple[int, ...] | None = None,
    lost: dict[str, tuple[int, ...]] | None = None,
) -> Consort:
    """Count the clusters and people allocated, lost and analysed in each arm.

    The counts come from the rows that the model was given, after any subset. Keep a row with a
    missing outcome for each person lost, or give `enrolled`. Rows without a pair, cluster or
    arm cannot be placed, and are left out with a warning.

    Parameters
    ----------
    results : results
        A fitted row-level model, of two arms or several.
    assessed_clusters, assessed_people : int, optional
        Those assessed for eligibility.
    reasons : dict, optional
        The clusters that were not randomized, by reason.
    enrolled : tuple of int, optional
        The people enrolled in each arm, the control first. Any beyond the rows in the data
        count as lost.
    lost : dict, optional
        By reason, the people lost in each arm. By default the reasons are what their rows lack.

    Returns
    -------
    Consort
        With a ``table``, and ``plot()`` for the diagram.
    """
    trial = trial_of(results, "consort")
    return flow_of(
        trial, results._records(), assessed_clusters, assessed_people, reasons, enrolled, lost
    )
