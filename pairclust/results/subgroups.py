"""The same fit in each subgroup, stacked so that the effects can be compared."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pairclust.exceptions import DesignError, PopulationError, about, noting, warn
from pairclust.results.joint import JointResults
from pairclust.trial.subgroups import Subgroup, split

if TYPE_CHECKING:
    from pairclust.results.effect import RowResults
    from pairclust.results.one_fit import FitResults


def _fits(
    result: RowResults | FitResults, groups: Iterable[Subgroup]
) -> tuple[list[tuple[Subgroup, RowResults | FitResults]], list[DesignError]]:
    """Fit the subgroups that can be fitted, and return the errors of the others."""
    model = result.model
    fits = []
    failures = []
    keep_partners = result._method.keeps_partners
    for group in groups:
        try:
            with about(f"Subgroup {group.label}"):
                trial = group.trial(model.trial, keep_partners)
                if keep_partners and model.learner is None:
                    trial = group.without_own_column(trial)
                fits.append((group, model._of_trial(trial).fit(**result._options)))
        except DesignError as error:
            if model.trial.incomplete == "raise" or isinstance(error, PopulationError):
                raise
            failures.append(error)
    if not fits:
        raise failures[0]
    return fits, failures


def subgroups(
    self: RowResults | FitResults, by: Any, *, population: Any = None, data: Any = None
) -> JointResults:
    """Refit in each subgroup, and stack the fits so that they can be compared.

    Parameters
    ----------
    by : str, list of str, Series or array_like
        A baseline variable of the row, the cluster or the pair, with at most 50 levels.
    population : str, Series or array_like, optional
        For each row, the population of its subgroup in its cluster. Needed where the fit is
        weighted by population and `by` varies within clusters.
    data : DataFrame, optional
        The frame that the model was made from, if names cannot be looked up otherwise: after
        loading, or for a column added since.

    Returns
    -------
    JointResults
        One effect for each level, named ``by[level]``, and ``test_homogeneity()``. A level that
        cannot be fitted is left out, with a warning. A subgroup of rounds, such as the late ones,
        is set against the whole baseline.
    """
    trial = self.model.trial
    members = []
    nobs = 0
    with noting() as notes:
        name, groups = split(trial, by, population, data, self._method.by_population)
    fits, failures = _fits(self, groups)
    notes += [warn(f"{error} This subgroup is left out.") for error in failures]
    for group, fit in fits:
        label = group.label if group.label[:1].isalpha() else f"effect:{group.label}"
        for member in fit._scored_effects():
            family = member.effect.name if len(self.params) > 1 or trial.names.arms else ""
            full = f"{family}:{label}" if family else label
            members.append(
                member.renamed(name=full, family=family, subgroup=group.levels, place=group.place)
            )
        nobs += fit.nobs
        for note in fit.notes:
            of_all = note.kind == "remark" and note in self.notes
            notes.append(note if of_all else note.about(f"Subgroup {label}"))
    facts = [("Subgroups", name), ("Each fit", self._headline())]
    order = {name: j for j, name in enumerate(self.model.exog_names)}
    members.sort(key=lambda member: order.get(member.effect.family, 0))
    notes = list(dict.fromkeys([*trial.notes, *notes]))
    stacked = JointResults(members, self.use_t, notes, "Subgroup Effects", facts, nobs)
    stacked._overall = tuple(member.effect for member in self._scored_effects())
    return stacked._wrapped()
