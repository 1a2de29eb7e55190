"""The same fit in each subgroup, stacked so that the effects can be compared."""

from typing import Any, Protocol

from pairclust.exceptions import about, noting
from pairclust.results.joint import JointResults
from pairclust.results.model import RowModel
from pairclust.results.stacking import Stackable
from pairclust.trial.subgroups import split


class Refittable(Stackable, Protocol):
    """A fit that can be repeated on other rows."""

    model: RowModel
    options: dict[str, Any]
    by_population: bool


def subgroups(
    self: Refittable, by: Any, *, population: Any = None, data: Any = None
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
        One effect for each level, named ``by[level]``, and ``test_homogeneity()``. By the column of
        rounds, each is set against the whole baseline.
    """
    trial, members, nobs = self.model.trial, [], 0
    # Where whole arms are compared, a cluster needs no partner in its subgroup.
    keep_partners = self.options.get("method") == "aipw"
    with noting() as notes:
        name, groups = split(trial, by, population, data, self.by_population, keep_partners)
    for group in groups:
        with about(f"Subgroup {group.label}"):
            fit = self.model.of_trial(group.trial).fit(**self.options)
        label = group.label if group.label[:1].isalpha() else f"effect:{group.label}"
        for member in fit.members():
            family = member.effect.name if trial.names.arms else ""
            full = f"{family}:{label}" if family else label
            members.append(
                member.renamed(name=full, family=family, subgroup=group.levels, place=group.place)
            )
        nobs += fit.nobs
        notes += [note.about(f"Subgroup {label}") for note in fit.notes]
    facts = [("Subgroups", name), ("Each fit", self.headline())]
    members.sort(key=lambda member: member.arm)
    notes = [*trial.notes, *notes]
    stacked = JointResults(members, self.use_t, notes, "Subgroup Effects", facts, nobs)
    stacked.overall = tuple(member.effect for member in self.members())
    return stacked.wrapped()
