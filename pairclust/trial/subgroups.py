"""Split a trial into the trials of its subgroups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairclust._typing import Bools, Floats
from pairclust.columns.covariates import read_categories
from pairclust.columns.factor import Factor
from pairclust.columns.labels import Labels, as_text, crossed, reading_order
from pairclust.columns.numbers import read_amounts
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, counted, noting, warn
from pairclust.trial.assemble import assemble
from pairclust.trial.ledger import Ledger, comparisons
from pairclust.trial.reading.dropouts import in_their_rounds
from pairclust.trial.reading.same_rows import same_rows
from pairclust.trial.rows import Baseline, Rows
from pairclust.trial.trial import Trial, constant_within

MAX_SUBGROUPS = 50
_KEPT = " The subgroups of the default fit, on PairedClusterATE or IV, keep such partners."


_TOO_MANY = (
    f"subgroups() takes at most {MAX_SUBGROUPS} levels: group the values with pandas.cut, or use "
    "moderators() for a property of the pair."
)


@dataclass(frozen=True)
class Subgroup:
    """A subgroup's label, each column with its level, its place in reading order, and its rows."""

    label: str
    levels: tuple[tuple[str, str], ...]
    place: int
    rows: Rows
    before: Rows | None

    def trial(self, whole: Trial, keep_partners: bool) -> Trial:
        """Return its trial, as if its rows had been read with ``subset=``."""
        with noting() as notes:
            trial = _restrict(whole, self.rows, self.before, keep_partners)
        return replace(trial, notes=tuple(notes))

    def without_own_column(self, trial: Trial) -> Trial:
        """Drop any covariate that the subgroup is a level of, and that is constant in it."""
        own = {form.format(name) for name, _ in self.levels for form in ("{}", "C({})")}
        kept = tuple(
            column
            for column in trial.covariates
            if column.term not in own or np.ptp(column.values(self.rows.variables, len(self.rows)))
        )
        return replace(trial, columns=trial.columns | {"covariates": kept})


def _restrict(trial: Trial, rows: Rows, before: Rows | None, keep_partners: bool) -> Trial:
    n, n_arms = len(trial.roster), len(trial.names.arms)
    present = rows.observations(n) > 0
    rows = rows.of_clusters(present)
    if keep_partners:
        compared = comparisons(trial.roster, n_arms, trial.incomplete == "keep")
        roster = trial.roster.subgroup(present, compared)
        compared = None if compared is None else compared[:, present]
    else:
        roster = trial.roster.take(present)
        compared = comparisons(roster, n_arms, trial.incomplete == "keep")
    ledger = replace(Ledger.of_rows(roster, rows), compared=compared)
    baseline = None
    if before is not None and trial.baseline is not None:
        baseline = Baseline.of(before, n, trial.baseline.indicator).take(present)
    incomplete = "keep" if keep_partners else trial.incomplete
    subgroup = assemble(trial.names, ledger, rows, incomplete, trial.unobserved, baseline, _KEPT)
    return replace(subgroup, columns=trial.columns, moderators=trial.moderators)


def _labels(source: Source, by: Any) -> list[Labels]:
    labels = []
    for column in source.labels(by, "subgroup", measured=True):
        variable = read_categories(Factor.of(column), MAX_SUBGROUPS, _TOO_MANY)
        labels.append(Labels(variable.name, variable.values, np.asarray(variable.levels)))
    return labels


def _follows_the_round(*parts: tuple[Labels, Rows]) -> bool:
    """Tell whether a column has one value in each round, as "early" and "late" have."""
    for labels, rows in parts:
        if rows.round is None:
            return False
        known = labels.codes >= 0
        pairs = np.unique(np.column_stack([rows.round, labels.codes])[known], axis=0)
        if len(pairs) > len(np.unique(pairs[:, 0])):
            return False
    return True


def _own_baseline(dividing: list[tuple[Labels, Labels]], n: int, row: int) -> Bools:
    """Mark, among `n` baseline rows, those of the subgroup that a follow-up row is in."""
    own = np.ones(n, dtype=bool)
    for later, earlier in dividing:
        texts = [as_text(level) for level in earlier.levels]
        wanted = as_text(later.levels[later.codes[row]])
        if wanted not in texts:
            return np.zeros_like(own)
        own &= earlier.codes == texts.index(wanted)
    return own


def _dividing(
    each: list[Labels], rows: Rows, earlier: list[Labels], before: Rows
) -> list[tuple[Labels, Labels]]:
    """Return the columns that divide the baseline too, each as it is later and at baseline.

    One that follows the round does not, nor one that has none of its later values at baseline.
    """
    return [
        (later, early)
        for later, early in zip(each, earlier, strict=True)
        if {*map(as_text, later.levels)} & {*map(as_text, early.levels)}
        and not _follows_the_round((later, rows), (early, before))
    ]


def _with_population(trial: Trial, rows: Rows, groups: Labels, sizes: Floats | None) -> Rows:
    """Give the rows their subgroup's population, which it needs if it divides clusters."""
    known = groups.codes >= 0
    if sizes is not None:
        if np.isnan(sizes[known]).any():
            raise DesignError("The subgroups' population sizes have missing values. Fill them in.")
        return replace(rows, population=sizes)
    _, mixed = constant_within(groups.codes[known], rows.cluster[known], len(trial.roster))
    if mixed.any() and not (groups.name == trial.names.time or _follows_the_round((groups, rows))):
        raise DesignError(
            f"{groups.name!r} varies within clusters, so a population estimand needs the "
            "population size of each subgroup in each cluster. Pass that column as population=, "
            "or fit without population weights (estimand='UATE')."
        )
    return rows


def split(
    trial: Trial, by: Any, population: Any, data: Any, needs_population: bool
) -> tuple[str, Iterator[Subgroup]]:
    """Return the name of `by`, and its subgroups."""
    rows = trial.require_rows("subgroups()")
    source_of = same_rows(trial, data)
    source = source_of(rows)
    each = [replace(own, codes=in_their_rounds(own.codes, rows)) for own in _labels(source, by)]
    groups = crossed(each)
    name = groups.name
    levels = groups.levels.tolist()
    if len(levels) > MAX_SUBGROUPS:
        raise DesignError(f"{name!r} has {len(levels)} distinct values. {_TOO_MANY}")
    if len(levels) < 2:
        raise DesignError(f"{name!r} has {counted(len(levels), 'level')}; subgroups need two.")

    if unknown := int(np.sum(groups.codes < 0)):
        warn(f"{name!r} is missing in {counted(unknown, 'row')}, left out.")
    sizes, _ = read_amounts(source, population, "population")
    if needs_population:
        rows = _with_population(trial, rows, groups, sizes)
    elif sizes is not None:
        raise DesignError("population= applies only to a fit that is weighted by population.")

    before = None if trial.baseline is None else trial.baseline.rows
    if before is not None:
        before = before.selected()
        dividing = _dividing(each, rows, _labels(source_of(before), by), before)

    declared = any(column.dtype == "category" for column in source.labels(by, "subgroup"))
    plain = declared or groups.levels.dtype != object
    places = np.arange(len(levels)) if plain else np.argsort(reading_order(levels))

    def subgroups() -> Iterator[Subgroup]:
        for code, level in enumerate(levels):
            member = groups.codes == code
            row = int(member.argmax())
            own = None
            if before is not None:
                own = before.take(_own_baseline(dividing, len(before), row))
            named = tuple((column.name, str(column.levels[column.codes[row]])) for column in each)
            yield Subgroup(f"{name}[{level}]", named, int(places[code]), rows.take(member), own)

    return name, subgroups()
