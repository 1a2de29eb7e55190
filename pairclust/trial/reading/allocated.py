"""Count all who were allocated, whatever their outcomes, and those who received the treatment."""

from dataclasses import replace

import numpy as np

from pairclust._typing import Ints
from pairclust.columns.labels import arm_text
from pairclust.columns.numbers import read_numbers
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, counted, silenced, warn
from pairclust.trial.reading import inputs
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.trial import Trial

# The keywords that say who is in the trial, and in which cluster and arm.
PLACING = ("treatment", "pairs", "strata", "clusters", "control", "time", "before", "person")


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


def received_by_arm(whole: Trial, column: str) -> Ints:
    """Count by arm the clusters and the people who have a 1 in a column."""
    if not isinstance(column, str):
        raise TypeError(f"received must be the name of a column; got {column!r}.")
    rows = whole.require_rows("received=")
    values = read_numbers(rows.source.column(column, "received"), "received", yes_no=True)
    unknown = np.isnan(values)
    if not np.isin(values[~unknown], (0, 1)).all():
        raise DesignError(
            f"received={column!r} must hold 1 for those who received the treatment, and else 0."
        )
    if unknown.any():
        lacking = counted(unknown.sum(), "row")
        warn(f"{column!r} is missing in {lacking}, which the flow does not count as received.")
    people = rows.take(values == 1).people(len(whole.roster))
    n_arms = len(arms_of(whole))
    by_arm = [np.bincount(whole.roster.arms, own, n_arms) for own in (people > 0, people)]
    return np.rint(by_arm).astype(int)
