"""The CONSORT flow of a fitted trial."""

import ast
from typing import Any

from pairclust._typing import Ints
from pairclust.columns.source import Source
from pairclust.design.checks import trial_of
from pairclust.exceptions import DesignError
from pairclust.report.consort import Consort, flow_of
from pairclust.trial import Trial
from pairclust.trial.reading import allocated
from pairclust.trial.reading.keywords import Keywords


def _received(trial: Trial, call: dict[str, str], column: str) -> Ints:
    """Count by arm those who received the treatment, in the frame that the model has borrowed."""
    frame, names = trial.require_rows("received=").source.frame, trial.names
    refusal = DesignError(
        "received= is counted in the model's frame, by the names of its columns. Fit the model "
        "anew with from_formula, give the treatment and each keyword as the name of a column, and "
        "in place of subset= pass only those rows."
    )
    if frame is None or names.dummies or not Source.of(frame).find(names.treatment):
        raise refusal
    call = call | {"clusters": call.get("clusters", call.get("groups", "None"))}
    roles = (*allocated.PLACING, "subset", "freq_weights")
    try:
        given = {role: ast.literal_eval(call[role]) for role in roles if role in call}
    except (ValueError, SyntaxError):
        raise refusal from None
    given |= {"treatment": names.treatment, "control": names.control}
    if not given.keys() & {"pairs", "strata"}:
        # The sets came with the assignment, and these counts do not need them.
        given["strata"] = False
    if names.trials:
        given["freq_weights"] = names.trials
    if any(value is ... for value in given.values()):
        raise refusal
    whole = allocated.everyone(Source.of(frame), Keywords(**given))
    received = allocated.received_by_arm(whole, column)
    return allocated.in_order(received, whole, allocated.arms_of(trial))


def consort(
    results: Any,
    *,
    assessed_clusters: int | None = None,
    assessed_people: int | None = None,
    reasons: dict[str, int] | None = None,
    enrolled: tuple[int, ...] | None = None,
    lost: dict[str, tuple[int, ...]] | None = None,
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
    lost : dict, optional
        By reason, the people lost in each arm. By default the reasons are what their rows lack.
    received : str, optional
        A column of the model's data, with 1 for those who received the treatment and else 0. The
        flow counts them in each arm among all who were allocated, the controls too.

    Returns
    -------
    Consort
        With a ``table``, and ``plot()`` for the diagram.
    """
    trial = trial_of(results, "consort")
    counts = assessed_clusters, assessed_people, reasons, enrolled, lost
    by_arm = None if received is None else _received(trial, results.model._call or {}, received)
    return flow_of(trial, results._records(), *counts, by_arm)
