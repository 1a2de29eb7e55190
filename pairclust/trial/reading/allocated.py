"""Count all who were allocated, whatever their outcomes, and what further columns say of them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Ints
from pairclust.columns.labels import arm_text, as_text, identifiers
from pairclust.columns.numbers import read_numbers
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, counted, silenced, warn
from pairclust.trial.places import PlacedRows
from pairclust.trial.reading import inputs
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.roster import Roster
from pairclust.trial.trial import Trial

# The keywords that say who is in the trial, and in which cluster and arm.
PLACING = ("treatment", "pairs", "strata", "clusters", "control", "time", "before", "person")

_MOST_REASONS = 20


def arms_of(trial: Trial) -> list[str]:
    """List the arms, with the control first."""
    names = trial.names
    treated = [label for label, _ in names.arms] or [names.treated]
    return [arm_text(label) for label in (names.control, *treated)]


def everyone(source: Source, keys: Keywords) -> Trial:
    """Read a trial's design alone, so that nobody is lost for want of a value."""
    with silenced():
        return inputs.from_columns(source, None, [], replace(keys, incomplete="keep"))


def in_order(counts: Ints, whole: Trial, arms: list[str]) -> Ints:
    """Put counts that have a column for each arm of `whole` in the order of `arms`."""
    return counts[:, [arms_of(whole).index(arm) for arm in arms]]


def _placed(trial: Trial, keyword: str, column: Any) -> tuple[PlacedRows, Roster]:
    """Return a trial's rows and its clusters, to count a column of its frame."""
    if not isinstance(column, str):
        raise TypeError(f"{keyword} must be the name of a column; got {column!r}.")
    ledger = trial.ledger
    if ledger is None or ledger.placed is None or ledger.placed.source.frame is None:
        raise DesignError(
            f"{keyword}={column!r} is counted in the model's frame, which this result lacks. Fit "
            "the model anew with from_formula."
        )
    return ledger.placed, ledger.roster


def received_by_arm(trial: Trial, column: str) -> Ints:
    """Count by arm the clusters and the people who have a 1 in a column."""
    rows, roster = _placed(trial, "received", column)
    values = read_numbers(rows.source.column(column, "received"), "received", yes_no=True)
    unknown = np.isnan(values)
    if not np.isin(values[~unknown], (0, 1)).all():
        raise DesignError(
            f"received={column!r} must hold 1 for those who received the treatment, and else 0."
        )
    if n := int(np.count_nonzero(unknown & rows.after)):
        lacking = counted(n, "row")
        warn(f"{column!r} is missing in {lacking}, which the flow does not count as received.")
    people = rows.people(values == 1, roster.places)
    n_arms = len(arms_of(trial))
    by_arm = [np.bincount(roster.arms, own, n_arms) for own in (people > 0, people)]
    return np.rint(by_arm).astype(int)


def lost_by_reason(trial: Trial, column: str) -> dict[str, Ints]:
    """Count by arm the people who are lost or not usable, under each reason in a column."""
    rows, roster = _placed(trial, "lost", column)
    reasons = identifiers(rows.source, column, "lost")
    if rows.lost is None:
        return {}
    codes = reasons.codes
    if rows.person is not None:
        # The reason may stand in any of a person's rows. The last one counts.
        given = pd.Series(codes).where(codes >= 0).groupby(rows.person).transform("last")
        codes = given.fillna(-1).to_numpy(dtype=int)
    found = {}
    for code in np.unique(codes[rows.lost & (codes >= 0)]):
        people = rows.people(rows.lost & (codes == code), roster.places)
        by_arm = np.bincount(roster.arms, people, len(arms_of(trial)))
        found[as_text(reasons.levels[code])] = np.rint(by_arm).astype(int)
    if len(found) > _MOST_REASONS:
        raise DesignError(
            f"lost={column!r} holds {len(found)} different reasons, which is too many for a flow, "
            f"and free text may name people. Sort them into at most {_MOST_REASONS} categories."
        )
    return found
