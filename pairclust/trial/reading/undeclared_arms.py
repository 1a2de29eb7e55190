"""Notice a further arm, or an interaction with the treatment, that is written as a column."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pairclust._typing import Array, Bools
from pairclust.columns.names import sounds_assigned
from pairclust.exceptions import DesignError, listing, warn
from pairclust.trial.reading.covariate_gaps import is_indicator
from pairclust.trial.rows import Rows
from pairclust.trial.trial import Trial, constant_within

# By chance, a covariate falls in the same arm of this many sets once in 64 trials.
_CONVINCING = 7
_SAMPLE = 2000
_SEVERAL_ARMS = "For several arms, put them in one column and pass control=."


def _varies(values: Array) -> bool:
    return bool(len(values)) and bool((values != values[0]).any())


def _splits_controls(trial: Trial, marked: Bools) -> bool:
    """Tell whether some control clusters, and not all, are marked in most of the larger sets."""
    roster = trial.roster
    controls = roster.by_arm(np.ones(len(roster)))[:, 0]
    hits = roster.by_arm(marked)[:, 0]
    split = np.count_nonzero((hits > 0) & (hits < controls))
    return bool(split >= max(2, 0.75 * np.count_nonzero(controls > 1)))


def _confined(trial: Trial, rows: Rows, values: Array) -> str | None:
    """Name the arm in which a covariate is constant, if chance does not explain that."""
    roster = trial.roster
    step = max(1, len(rows) // _SAMPLE)
    for arm, name in ((False, "control"), (True, "treated")):
        if _varies(values[::step][roster.treated[rows.cluster[::step]] == arm]):
            continue
        own = values[roster.treated[rows.cluster] == arm]
        if _varies(own):
            continue
        marked = np.bincount(rows.cluster[values != own[0]], minlength=len(roster)) > 0
        sets = np.count_nonzero(roster.by_arm(marked).sum(axis=1))
        if sets >= min(_CONVINCING, roster.n_pairs) or (arm and _splits_controls(trial, marked)):
            return name
    return None


def _is_dummy(trial: Trial, rows: Rows, name: str) -> bool:
    """Tell whether a covariate is 0 among the treated, and 0 or 1 in each whole control cluster."""
    values, varies = constant_within(rows.variables[name].values, rows.cluster, len(trial.roster))
    if varies.any() or trial.names.arms or trial.names.take_up:
        return False
    return bool(np.isin(values, (0, 1)).all() and not values[trial.roster.treated].any())


def _unused_arm(trial: Trial, rows: Rows) -> str | None:
    """Find a column of the frame that is one value among the treated, and splits the controls."""
    roster = trial.roster
    source = rows.source
    crowded = np.count_nonzero(roster.by_arm(np.ones(len(roster)))[:, 0] > 1)
    if source.frame is None or crowded < 3 or trial.names.arms:
        return None
    one_each = np.zeros(len(roster), dtype=np.intp)
    one_each[rows.cluster] = np.arange(len(rows))
    heads = source.select(one_each)
    for name in source.frame.columns:
        try:
            codes = pd.factorize(heads.column(name, "data"))[0]
            if _varies(codes[roster.treated]) or codes.max() > 12:
                continue
            # Any flag can split the controls. An assignment has its name, or three values.
            if not sounds_assigned(str(name)) and (codes.max() < 2 or codes.min() < 0):
                continue
            splits = any(_splits_controls(trial, codes == code) for code in np.unique(codes))
            every = pd.factorize(source.column(name, "data"))[0] if splits else None
        except (DesignError, TypeError):
            continue
        if every is not None and not constant_within(every, rows.cluster, len(roster))[1].any():
            return str(name)
    return None


def check_hidden_arms(
    trial: Trial, stated: bool, factors: tuple[str, ...], rewritten: Callable[[str], str | None]
) -> None:
    """Warn of covariates that the assignment decides, and of controls that are two groups.

    A covariate that looks like another arm is refused, unless the treatment was `stated`.
    The other `factors` of a factorial trial are known to be assigned.
    `rewritten` gives the formula in which a covariate is written as the interaction that it is.
    """
    rows = trial.require_rows("Reading")
    treatment = trial.names.treatment
    confined = {
        name: _confined(trial, rows, variable.values)
        for name, variable in rows.variables.items()
        if variable.values.ndim == 1
        and name not in factors
        and not is_indicator(name, rows.variables)
    }
    found = bool(factors) or any(confined.values())
    dummies = [
        name for name, arm in confined.items() if arm == "treated" and _is_dummy(trial, rows, name)
    ]
    if dummies:
        problem = (
            f"{listing(dummies)} is 1 only in clusters where {treatment!r} is 0, and so looks like "
            "another arm. As a covariate, it leaves those clusters among the controls. For the "
            f"effect of each arm, pass treatment={[treatment, *dummies]!r}."
        )
        if not stated:
            raise DesignError(f"{problem} If it is a covariate, pass treatment={treatment!r}.")
        warn(problem)
    for name, arm in confined.items():
        if arm is not None and name not in dummies:
            formula = rewritten(name)
            remedy = f"For an interaction, write {treatment} * x; for take-up, use PairedClusterIV."
            if formula is not None:
                remedy = f"It equals an interaction, so with PairedClusterATE write {formula!r}."
            warn(
                f"The covariate {name!r} is the same throughout the {arm} arm of {treatment!r}, so "
                "it looks like another arm, an interaction with the treatment, or take-up. "
                f"Adjusting for it changes the effect. {_SEVERAL_ARMS} {remedy}"
            )
    if not found and (column := _unused_arm(trial, rows)) is not None:
        warn(
            f"The control clusters of {treatment!r} are of two kinds by {column!r}. If one is "
            f"another arm, it is pooled into the control here: leave it out with subset=. "
            f"{_SEVERAL_ARMS}"
        )
