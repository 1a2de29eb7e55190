"""The same fit in each subgroup, stacked so that the effects can be compared."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pairclust.exceptions import DesignError, PopulationError, about, noting, warn
from pairclust.results.fit import Fit
from pairclust.results.joint import JointResults
from pairclust.trial.subgroups import Subgroup, split


def _fits(
    fit: Fit, groups: Iterable[Subgroup]
) -> tuple[list[tuple[Subgroup, Fit]], list[DesignError]]:
    """Fit the subgroups that can be fitted, and return the errors of the others."""
    model = fit.model
    fits = []
    failures = []
    keep_partners = fit.method.keeps_partners
    for group in groups:
        try:
            with about(f"Subgroup {group.label}"):
                trial = group.trial(model.trial, keep_partners)
                if keep_partners and model.learner is None:
                    trial = group.without_own_column(trial)
                fits.append((group, fit.refitted(trial)))
        except DesignError as error:
            if model.trial.incomplete == "raise" or isinstance(error, PopulationError):
                raise
            failures.append(error)
    if not fits:
        raise failures[0]
    return fits, failures


def subgroups(fit: Fit, by: Any, population: Any, data: Any, among: bool = False) -> JointResults:
    """Refit in each subgroup, and stack the fits. One `among` others keeps its name in theirs."""
    trial = fit.trial
    members = []
    nobs = 0
    with noting() as notes:
        name, groups = split(trial, by, population, data, fit.method.by_population)
    fits, failures = _fits(fit, groups)
    notes += [warn(f"{error} This subgroup is left out.") for error in failures]
    for group, own in fits:
        label = group.label if group.label[:1].isalpha() else f"effect:{group.label}"
        for member in own.scored_effects():
            family = (
                member.effect.name
                if among or len(fit.result.params) > 1 or trial.names.arms
                else ""
            )
            full = f"{family}:{label}" if family else label
            members.append(
                member.renamed(name=full, family=family, subgroup=group.levels, place=group.place)
            )
        nobs += own.result.nobs
        for note in own.result.notes:
            of_all = note.kind == "remark" and note in fit.result.notes
            notes.append(note if of_all else note.about(f"Subgroup {label}"))
    facts = [("Subgroups", name), ("Each fit", fit.headline())]
    order = {name: j for j, name in enumerate(fit.model.exog_names)}
    members.sort(key=lambda member: order.get(member.effect.family, 0))
    notes = list(dict.fromkeys([*trial.notes, *notes]))
    overall = tuple(member.effect for member in fit.scored_effects())
    use_t = fit.result.use_t
    return JointResults(members, use_t, notes, "Subgroup Effects", facts, nobs, overall, fit.record)
