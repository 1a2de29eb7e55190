"""Split a trial into the trials of its subgroups."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pairclust.columns.covariates import read_categories
from pairclust.columns.factor import Factor
from pairclust.columns.labels import Labels, crossed
from pairclust.columns.numbers import read_amounts
from pairclust.exceptions import DesignError, about, counted, noting, warn
from pairclust.trial.assemble import Enrolment, assemble
from pairclust.trial.rows import Rows
from pairclust.trial.same_rows import same_rows
from pairclust.trial.trial import Trial, constant_within

MAX_SUBGROUPS = 50


def _restrict(trial: Trial, rows: Rows) -> Trial:
    """Return the trial of some rows, as if they had been read with ``subset=``."""
    people = rows.people(len(trial.roster))
    enrolment = Enrolment(trial.roster.take(people > 0), people[people > 0])
    rows = rows.of_clusters(people > 0)
    subgroup = assemble(trial.names, enrolment, rows, trial.incomplete, trial.unobserved)
    return replace(subgroup, columns=trial.columns)


def split(
    trial: Trial, by: Any, population: Any, data: Any, needs_population: bool
) -> tuple[str, Iterator[tuple[str, Trial]]]:
    """Return the name of `by`, and each subgroup's name with its trial."""
    rows = trial.require_rows("subgroups()")
    source = same_rows(trial, data)
    advice = (
        f"subgroups() takes at most {MAX_SUBGROUPS} levels: group the values with pandas.cut, or "
        "use moderators() for a property of the pair."
    )
    each = [
        read_categories(Factor.of(c), MAX_SUBGROUPS, advice) for c in source.labels(by, "subgroup")
    ]
    groups = crossed([Labels(v.name, v.values, np.asarray(v.levels)) for v in each])
    name, levels = groups.name, groups.levels.tolist()
    if len(levels) > MAX_SUBGROUPS:
        raise DesignError(f"{name!r} has {len(levels)} distinct values. {advice}")
    if len(levels) < 2:
        raise DesignError(f"{name!r} has {counted(len(levels), 'level')}; subgroups need two.")

    known = groups.codes >= 0
    if not known.all():
        warn(f"{name!r} is missing in {counted((~known).sum(), 'row')}, left out.")
    sizes, _ = read_amounts(source, population, "population")
    if sizes is None and needs_population:
        _, mixed = constant_within(groups.codes[known], rows.cluster[known], len(trial.roster))
        if mixed.any():
            raise DesignError(
                f"{name!r} varies within clusters, so a population estimand needs the population "
                "size of each subgroup in each cluster. Pass that column as population=, or fit "
                "without population weights (estimand='UATE')."
            )
    if sizes is not None and not needs_population:
        raise DesignError("population= applies only to a fit that is weighted by population.")
    if sizes is not None and np.isnan(sizes[known]).any():
        raise DesignError("The subgroups' population sizes have missing values. Fill them in.")

    rows = rows if sizes is None else replace(rows, population=sizes)

    def trials() -> Iterator[tuple[str, Trial]]:
        for code, level in enumerate(levels):
            label = f"{name}[{level}]"
            with about(f"Subgroup {label}"), noting() as notes:
                subgroup = _restrict(trial, rows.take(groups.codes == code))
            yield label, replace(subgroup, notes=tuple(notes))

    return name, trials()
