"""The table of baseline characteristics by arm."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust._options import check_flag, check_option
from pairclust._typing import Bools, Floats, Ints, Seed
from pairclust.columns.codes import MissingCodes
from pairclust.columns.covariates import Variable, read_variable
from pairclust.columns.factor import Factor
from pairclust.columns.formula import Term
from pairclust.columns.labels import identifiers
from pairclust.columns.numbers import is_text
from pairclust.columns.source import Source, as_names
from pairclust.design.characteristics import by_arm, columns_of, kind_of
from pairclust.estimators.omnibus import omnibus
from pairclust.exceptions import Note, noting
from pairclust.report.digits import for_each
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.table import ReportTable
from pairclust.report.table.baseline_rows import (
    BaselineVariable,
    Block,
    Described,
    Kind,
    arm_headings,
    frame_of,
    layout,
)
from pairclust.trial.persons import number_people, one_row_each
from pairclust.trial.reading.assigned import AssignedRows, read_assigned
from pairclust.trial.reading.dummies import combinations_in
from pairclust.trial.reading.layout import require_clusters
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Rows, ratio
from pairclust.trial.trial import constant_within

# A band of numbers, such as "3+", "<5", "5-9" or "10 or more".
_BAND = re.compile(r"[<>≤≥]=? ?[\d.]+|[\d.]+ ?(\+|or \w+|and \w+)|[\d.]+ ?(-|\u2013|to) ?[\d.]+")
_FEW_BANDS = 20


def _read(name: str, column: pd.Series, kind: Kind | None, codes: MissingCodes) -> Variable:
    """Read a variable. A few numbers among which there is a band are categories."""
    if kind is not None:
        check_option("kinds", kind, Kind)
    if kind is None and is_text(column) and len(values := column.dropna().unique()) <= _FEW_BANDS:
        banded = any(_BAND.fullmatch(str(value).strip()) for value in values)
        kind = "categories" if banded else None
    variable = read_variable(Factor(name, column, categorical=kind == "categories"), codes)
    if variable.levels is not None and kind not in (None, "categories"):
        raise ValueError(f"{name!r} holds categories, which have no {kind}.")
    return variable


def _first_rows(person: Ints, lacking: Bools) -> Ints:
    """Return, for each person in turn, their first row that is not `lacking`, or else any."""
    everywhere = np.ones(len(person), dtype=bool)
    rows = np.flatnonzero(one_row_each(person, everywhere, lacking.astype(int)))
    return rows[np.argsort(person[rows])]


def _once_each(
    placed: AssignedRows, variables: list[Variable], spec: Any
) -> tuple[AssignedRows, list[Variable]]:
    """Reduce rows to people."""
    person = number_people(identifiers(placed.source, spec, "person"), placed.cluster)
    rows = _first_rows(person, np.zeros(len(person), dtype=bool))
    weight = None if placed.weight is None else placed.weight[rows]
    variables = [variable.take(_first_rows(person, variable.missing)) for variable in variables]
    return replace(placed, cluster=placed.cluster[rows], weight=weight), variables


def _of_clusters(variable: Variable, placed: AssignedRows) -> Variable | None:
    """Return one value for each cluster, if clusters differ and none has two."""
    known = ~variable.missing
    n = len(placed.roster)
    # What nobody has, such as a past stroke, is no property of clusters.
    if len(variable.values) > n and (not known.any() or not np.ptp(variable.values[known])):
        return None
    values, varies = constant_within(variable.values[known], placed.cluster[known], n)
    if varies.any():
        return None
    seen = np.bincount(placed.cluster[known], minlength=n) > 0
    nothing = np.nan if variable.levels is None else -1
    return Variable(variable.name, np.where(seen, values, nothing), variable.levels)


def _blocks(
    placed: AssignedRows, variables: list[Variable], unit: str
) -> list[tuple[str, Rows, list[Variable]]]:
    """Sort the variables into those of clusters and those of people."""
    roster = placed.roster
    sizes = np.bincount(placed.cluster).astype(float)
    of_clusters, of_people = [], []
    for variable in variables:
        if (whole := _of_clusters(variable, placed)) is None:
            of_people.append(variable)
        else:
            of_clusters.append(whole)
    clusters = Rows.bare(np.arange(len(roster)))
    if sizes.max() == 1:
        return [("Clusters", clusters, of_clusters)]
    return [
        ("Clusters", clusters, [Variable(say(f"{unit} per cluster"), sizes), *of_clusters]),
        (unit, Rows.bare(placed.cluster, placed.weight), of_people),
    ]


def _factors(placed: AssignedRows, cells: dict[str, Term]) -> dict[str, AssignedRows]:
    """Return the rows as each factor of a factorial trial divides them; nothing for arms."""
    if all(len(cell) < 2 for cell in cells.values()):
        return {}
    roster, found = placed.roster, {}
    for name in dict.fromkeys(name for cell in cells.values() for name in cell):
        given = np.array([name in cells[label] for label in placed.labels])[roster.arms]
        two = Roster.of(
            roster.pair, given, roster.label, roster.pair_labels, None, roster.stratified
        )
        found[name] = replace(placed, roster=two, treatment=name, labels=[f"no {name}", name])
    return found


def _cluster_means(
    placed: AssignedRows, variables: list[Variable], kinds: dict[str, Kind]
) -> Floats:
    """Average each number and category by cluster, over the rows that have it."""
    weight = np.ones(len(placed.cluster)) if placed.weight is None else placed.weight
    means = []
    for variable in variables:
        for _, values in columns_of(variable, kinds[variable.name], declared=True):
            known = weight * ~np.isnan(values)
            totals = np.bincount(placed.cluster, known * np.nan_to_num(values))
            means.append(ratio(totals, np.bincount(placed.cluster, known)))
    return np.reshape(means, (-1, len(placed.roster))).T


def _all_at_once(placed: AssignedRows, means: Floats, rng: Seed) -> tuple[list[float], str]:
    """Test each arm against the control, in the sets that have both; also return a note."""
    roster = placed.roster
    size = np.bincount(placed.cluster, placed.weight).astype(float)
    pvalues, counts = [], []
    for arm in range(1, len(placed.labels)):
        keep = np.isin(roster.arms, (0, arm))
        keep &= (roster.by_arm(keep).min(axis=1) > 0)[roster.pair]
        if not keep.any() or not means.size:
            pvalues.append(np.nan)
            continue
        own = roster.take(keep)
        test = omnibus(own.weighted(size[keep]), means[keep], np.random.default_rng(rng))
        pvalues.append(test.pvalue)
        counts.append(
            f"{'all' if test.exact else 'a sample of'} {test.n_assignments:,} assignments"
        )
    note = f"All at once: the test of Hansen and Bowers, over {' or '.join(dict.fromkeys(counts))}."
    if np.isnan(pvalues).any():
        note += (
            " It is blank where the clusters are too few for so many columns, or nothing differs."
        )
    return pvalues, note


def baseline_table(
    data: Any,
    on: str | list[str],
    *,
    treatment: Any,
    pairs: Any = None,
    clusters: Any = None,
    control: Any = None,
    weights: Any = None,
    person: Any = None,
    tests: bool = False,
    kinds: Mapping[str, Kind] | None = None,
    labels: ColumnLabels = None,
    value_labels: ValueLabels = None,
    digits: int | Mapping[str, int] | None = None,
    title: str = "Baseline characteristics",
    rng: Seed = 0,
    strata: Any = None,
    missing_codes: Any = None,
    differences: bool = False,
) -> ReportTable:
    """Describe the clusters and the people of each arm.

    A variable that is constant within clusters is described over clusters, and any other over
    people. Each uses all the rows that have it, and its missing count is shown.

    Parameters
    ----------
    data : DataFrame
        One row for each person, or for each cluster.
    on : str or list of str
        The variables.
    treatment, pairs, strata, clusters, control, weights, missing_codes
        As in `PairedClusterATE.from_formula`; there may be several arms. A list of the factors of a
        factorial trial gives those with and without each. Weights apply to the
        means, percentages and quartiles of people, and not to counts.
    person : column, optional
        Whose row it is. Each person then counts once, with the first value that they have.
    tests : bool
        Add a paired t test of each variable, and a randomization test of all at once. Randomized
        arms differ only by chance, so CONSORT advises against both.
    kinds : dict, optional
        ``"mean"``, ``"median"`` or ``"categories"`` for some variables. By default a number gets
        its mean (SD), or its median (IQR) if its skewness passes 1.
    labels, value_labels : dict, optional
        What to print for columns and for their values, as in `outcomes_table`.
    digits : int or dict, optional
        Decimals, for all variables or for some.
    title : str
        The title.
    rng : int or numpy.random.Generator
        The seed of the randomization test, where there are too many assignments to count.
    differences : bool
        Give each arm's difference from the control with its standard error, as a crude fit has
        them, in place of the standardized difference. Any `tests` are then of those.

    Returns
    -------
    ReportTable
        Its ``frame`` has a row for each block, variable, category and arm.
    """
    design = {"treatment": treatment, "pairs": pairs, "strata": strata, "clusters": clusters}
    return table_of_arms(
        data,
        on,
        design | {"control": control, "weights": weights},
        person=person,
        tests=tests,
        kinds=kinds,
        labels=labels,
        value_labels=value_labels,
        digits=digits,
        title=title,
        rng=rng,
        missing_codes=missing_codes,
        differences=check_flag("differences", differences),
    )


def table_of_arms(
    data: Any,
    on: str | list[str],
    design: dict[str, Any],
    *,
    person: Any,
    tests: bool,
    kinds: Any,
    labels: ColumnLabels,
    value_labels: ValueLabels,
    digits: Any,
    title: str,
    rng: Seed,
    missing_codes: Any,
    differences: bool = False,
    unit: str = "People",
) -> ReportTable:
    """Make a baseline table, whose rows count the `unit`."""
    names = as_names(on)
    tests = check_flag("tests", tests)
    if not names:
        raise ValueError("on must name at least one variable.")
    kinds, places = for_each(kinds, names, "kinds"), for_each(digits, names, "digits")
    of_others = None if isinstance(digits, Mapping) else digits
    with noting() as warned:
        identifying = (*map(design.get, ("pairs", "strata", "clusters")), person)
        source = Source.of(data).with_codes(missing_codes, identifying)
        placed = read_assigned(source, **design)
        require_clusters(placed.roster, placed.treatment, placed.cluster)
        columns = {name: placed.source.column(name, "in on", measured=True) for name in names}
        variables = [
            _read(name, column, kinds[name], source.codes) for name, column in columns.items()
        ]
        if person is not None:
            placed, variables = _once_each(placed, variables, person)

    for variable in variables:
        kinds[variable.name] = kinds.get(variable.name) or kind_of(variable)
    declared = {name for name, column in columns.items() if column.dtype == "category"}
    shown = DisplayLabels(labels, value_labels)

    def of_arms(placed: AssignedRows, headings: list[str]) -> Described:
        blocks, n_arms = [], len(placed.labels)
        for block, units, own in _blocks(placed, variables, unit):
            arms = placed.roster.arms[units.cluster]
            described = []
            for variable in own:
                name = variable.name
                kind: Kind = kinds.get(name) or "mean"
                options = n_arms, kind == "categories", tests, differences
                figures = {
                    level: by_arm(values, units, placed.roster, *options)
                    for level, values in columns_of(variable, kind, name in declared)
                }
                missing = np.bincount(arms, variable.missing, n_arms)
                own_places = places.get(name, of_others)
                described.append(BaselineVariable(name, kind, own_places, figures, missing))
            blocks.append(Block(block, np.bincount(arms, minlength=n_arms), described))
        overall = None
        if tests:
            overall, note = _all_at_once(placed, _cluster_means(placed, variables, kinds), rng)
            warned.insert(0, Note(note))
        return Described(blocks, placed.labels, headings, overall)

    factors = _factors(placed, combinations_in(placed.source, design["treatment"]))
    if factors:
        each = [
            of_arms(own, [f"No {shown.column(name)}", shown.column(name)])
            for name, own in factors.items()
        ]
    else:
        each = [of_arms(placed, arm_headings(placed, shown))]
    header, rows, notes = layout(each, placed, shown, differences)
    return ReportTable(frame_of(each), title, header, rows, [*notes, *dict.fromkeys(warned)])
