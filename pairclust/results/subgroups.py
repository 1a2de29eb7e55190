"""The same fit in each subgroup, stacked so that the effects can be compared."""

from dataclasses import replace
from typing import Any

from pairclust.exceptions import about, noting
from pairclust.results.joint import JointResults
from pairclust.trial.subgroups import split


def subgroups(self: Any, by: Any, *, population: Any = None, data: Any = None) -> JointResults:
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
    trial, parts, nobs = self.model.trial, [], 0
    if self._options.get("method") == "aipw":
        # Whole arms are compared, so a cluster needs no partner in its subgroup.
        trial = replace(trial, incomplete="keep")
    with noting() as notes:
        name, trials = split(trial, by, population, data, self._by_population)
    for level, place, subgroup in trials:
        label = f"{name}[{level}]"
        with about(f"Subgroup {label}"):
            fit = self.model._like(subgroup).fit(**self._options)
        label = label if label[:1].isalpha() else f"effect:{label}"
        for part in fit._parts():
            family = part.name if trial.names.arms else ""
            parts.append(
                replace(
                    part,
                    name=f"{family}:{label}" if family else label,
                    family=family,
                    caption=f"{part.caption}, {level}" if family else level,
                    place=place,
                )
            )
        nobs += fit.nobs
        notes += [note.about(f"Subgroup {label}") for note in fit.notes]
    facts = [("Subgroups", name), ("Each fit", self._headline())]
    parts.sort(key=lambda part: part.arm)
    notes = [*trial.notes, *notes]
    stacked = JointResults(parts, self.use_t, notes, "Subgroup Effects", facts, nobs)
    stacked._compared = name
    stacked._overall = tuple(replace(part, flips=None) for part in self._parts())
    return stacked._wrapped()
