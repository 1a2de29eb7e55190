"""Rounds before and after treatment."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.covariates import Column, Variable
from pairclust.columns.labels import Labels, as_text, identifiers
from pairclust.columns.source import Source, as_list
from pairclust.exceptions import DesignError, listing
from pairclust.trial.rows import Moments
from pairclust.trial.trial import Trial

OWN_BASELINE = "own baseline"
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


@dataclass(frozen=True)
class Rounds:
    """Each row's round, whether that is `early`, and the rounds `before` and `after` treatment."""

    labels: Labels
    early: Bools
    before: tuple[str, ...]
    after: tuple[str, ...]

    @property
    def places(self) -> Ints:
        """Each row's round, counted through those before treatment and then those after."""
        order = (*self.before, *self.after)
        places = [order.index(as_text(level)) for level in self.labels.levels]
        return np.append(places, -1)[self.labels.codes]


def read_rounds(source: Source, time: Any, before: Any) -> Rounds:
    """Read the rounds, and mark those before treatment."""
    rounds = identifiers(source, time, "time")
    labels = [as_text(level) for level in rounds.levels]
    wanted = [as_text(label) for label in as_list(before)]
    if stray := [label for label in wanted if label not in labels]:
        raise DesignError(
            f"before names {listing(stray)}, but the rounds of {rounds.name!r} are "
            f"{listing(labels, 12)}."
        )
    early = np.isin(labels, wanted)
    if early.all():
        raise DesignError(f"before names every round of {rounds.name!r}, which leaves no outcome.")
    order = labels
    (column, *others) = source.labels(time, "time")
    in_order = rounds.levels.dtype.kind in "iufM" or all(map(_NUMBER.fullmatch, labels))
    if not others and column.dtype == "category":
        declared = dict.fromkeys([*map(as_text, column.cat.categories), *labels])
        order = [label for label in declared if label in labels]
        in_order |= column.cat.ordered
    sequence = order if column.dtype == "category" and column.cat.ordered else labels
    last = max(map(sequence.index, wanted), default=0)
    if in_order and (skipped := [label for label in sequence[:last] if label not in wanted]):
        every = [rounds.levels[labels.index(label)] for label in sequence[: last + 1]]
        typed = [as_text(own) if rounds.levels.dtype.kind == "M" else own for own in every]
        raise DesignError(
            f"Round {skipped[0]} of {rounds.name!r} comes before a baseline round, and would count "
            f"as after treatment. Pass before=[{listing(typed, len(typed))}], or leave it out with "
            "subset=."
        )
    earlier = tuple(label for label in order if label in wanted)
    later = tuple(label for label in order if label not in wanted)
    return Rounds(rounds, np.append(early, False)[rounds.codes], earlier, later)


def baseline_name(trial: Trial) -> str:
    """Name the baseline mean as a covariate."""
    return f"baseline mean of {trial.names.outcome}"


def baseline_of(trial: Trial) -> Moments:
    """Return the clusters' baseline means, or name those that have none."""
    if trial.baseline is None:
        raise DesignError("There is no baseline round. Pass time= and before= to the model.")
    lacking = trial.baseline.count == 0
    if lacking.any():
        raise DesignError(
            f"There are no baseline rows with an outcome in {trial.roster.describe(lacking)}. "
            "A bare fit() adjusts for the baseline where there is one, unless the model has "
            "missing_covariates='drop' or missing='raise'. Or leave the pair out with subset=, or "
            "do without the baseline: fit(baseline='none')."
        )
    return trial.baseline.outcome


def compared(trial: Trial, use: str | None) -> Moments:
    """Return the cluster means of the outcome, or their change from the baseline."""
    after = trial.outcome
    if use != "change":
        return after
    before = baseline_of(trial)
    return Moments(
        centred=after.centred - before.centred,
        offset=after.offset - before.offset,
        variance=after.variance + before.variance,
        resolution=after.resolution + before.resolution,
        proportion=False,
        binary=False,
    )


def has_own_baselines(trial: Trial) -> bool:
    """Tell whether the rows say whose baseline is whose."""
    return bool(trial.names.person and trial.names.before)


def _with_own_baselines(trial: Trial) -> Trial:
    """Add each person's own baseline to the covariates, with an indicator where there is none."""
    if not has_own_baselines(trial):
        return trial
    own = trial.require_rows("Adjusting for each person's baseline").own_baseline
    if own is None or np.isnan(own).all():
        return trial
    lacking = np.isnan(own)
    added = [Variable(OWN_BASELINE, np.where(lacking, np.nanmean(own), own))]
    if lacking.any():
        added.append(Variable(f"{OWN_BASELINE} missing", lacking.astype(float)))
    adjusted = trial.with_covariates(added)
    return adjusted.with_means() if trial.means else adjusted


def _baseline_covariates(trial: Trial) -> dict[str, Floats]:
    """Return the clusters' baseline means, and any indicator of having none."""
    name, baseline = baseline_name(trial), trial.baseline
    if (
        baseline is None
        or not baseline.indicator
        or baseline.count.all()
        or not baseline.count.any()
    ):
        return {name: baseline_of(trial).mean}
    means, lacking = baseline.outcome.mean, baseline.count == 0
    return {name: np.where(lacking, np.nanmean(means), means), f"{name} missing": 1.0 * lacking}


def with_baseline(trial: Trial, use: str | None, role: str, own: bool = False) -> Trial:
    """Add the clusters' baseline means to a right-hand side, if that is their `use`.

    With `own`, the covariates also get each person's own baseline.
    """
    if use != "ancova":
        return trial
    if own:
        trial = _with_own_baselines(trial)
    added = _baseline_covariates(trial)
    if not trial.means:
        cluster = trial.require_rows("Adjusting for the baseline").cluster
        return trial.with_covariates([Variable(n, v[cluster]) for n, v in added.items()], role)
    # A model that works on cluster means can do without the rows.
    others = trial.means.get(role, np.empty((len(trial.roster), 0)))
    return replace(
        trial,
        columns=trial.columns | {role: (*trial.columns.get(role, ()), *map(Column.of, added))},
        means=trial.means | {role: np.column_stack([others, *added.values()])},
    )
