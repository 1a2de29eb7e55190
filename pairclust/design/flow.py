"""The CONSORT flow of a fitted trial."""

from typing import Any

from pairclust.design.checks import trial_of
from pairclust.report.consort import Consort, flow_of
from pairclust.trial.reading import allocated


def consort(
    results: Any,
    *,
    assessed_clusters: int | None = None,
    assessed_people: int | None = None,
    reasons: dict[str, int] | None = None,
    enrolled: tuple[int, ...] | None = None,
    lost: str | dict[str, tuple[int, ...]] | None = None,
    received: str | None = None,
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
    lost : str or dict, optional
        A column of the model's data with the reason why a person was lost; or by reason, the people
        lost in each arm. By default the reasons are what their rows lack.
    received : str, optional
        A column of the model's data, with 1 for those who received the treatment and else 0. The
        flow counts them in each arm among all who were allocated, the controls too.

    Returns
    -------
    Consort
        With a ``table``, and ``plot()`` for the diagram.
    """
    trial = trial_of(results, "consort")
    by_reason = allocated.lost_by_reason(trial, lost) if isinstance(lost, str) else lost
    counts = assessed_clusters, assessed_people, reasons, enrolled, by_reason
    by_arm = None if received is None else allocated.received_by_arm(trial, received)
    return flow_of(
        trial, [e for e in results._records() if not (e.is_contrast or e.product)], *counts, by_arm
    )
