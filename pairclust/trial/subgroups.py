"""Read the columns that are named after a fit: subgroups and moderators."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import patsy

from pairclust._typing import Floats
from pairclust.columns.covariates import code_terms, read_categories, read_variable
from pairclust.columns.expressions import evaluate
from pairclust.columns.factor import Factor
from pairclust.columns.formula import parse_right_side
from pairclust.exceptions import DesignError, about, counted, named, warn
from pairclust.trial.read import read_amounts
from pairclust.trial.trial import Trial, constant_within

MAX_SUBGROUPS = 50


def split(
    trial: Trial, by: Any, population: Any, data: Any, needs_population: bool
) -> tuple[str, list[str], Iterator[tuple[str, Trial]]]:
    """Return the name of `by`, notes on it, and each subgroup's name with its trial."""
    rows = trial.require_rows("subgroups()")
    source = rows.source.with_frame(data)
    column = source.column(by, "subgroup")
    name = str(column.name)
    advice = (
        f"subgroups() takes at most {MAX_SUBGROUPS} levels: group the values with pandas.cut, or "
        "use moderators() for a property of the pair."
    )
    groups = read_categories(Factor(name, column), MAX_SUBGROUPS, advice)
    levels = [] if groups.levels is None else groups.levels.tolist()
    if len(levels) > MAX_SUBGROUPS:
        raise DesignError(f"{name!r} has {len(levels)} distinct values. {advice}")
    if len(levels) < 2:
        raise DesignError(f"{name!r} has {counted(len(levels), 'level')}; subgroups need two.")

    notes = []
    known = ~groups.missing
    if not known.all():
        notes.append(warn(f"{name!r} is missing in {counted((~known).sum(), 'row')}, left out."))
    sizes, _ = read_amounts(source, population, "population")
    if sizes is None and needs_population:
        _, mixed = constant_within(groups.values[known], rows.cluster[known], len(trial.roster))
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

    def trials() -> Iterator[tuple[str, Trial]]:
        for code, level in enumerate(levels):
            label = f"{name}[{level}]"
            with about(f"Subgroup {label}"):
                subgroup = trial.restrict(groups.values == code, sizes)
            yield label, subgroup

    return name, notes, trials()


def pair_matrix(
    trial: Trial, formula: str, data: Any, env: patsy.EvalEnvironment
) -> tuple[list[str], Floats]:
    """Evaluate a right-hand side of pair-level variables, with one row for each pair."""
    rows = trial.require_rows("A regression on pair-level variables")
    source = rows.source.with_frame(data)
    terms, intercept = parse_right_side(formula, "The formula of pair-level variables")
    pair, roster = trial.roster.pair[rows.cluster], trial.roster
    variables, contrasts = {}, {}
    for name in dict.fromkeys(name for term in terms for name in term):
        factor = evaluate(name, source, env)
        variable = read_variable(factor)
        known = ~variable.missing
        unknown = np.bincount(pair[known], minlength=roster.n_pairs) == 0
        if unknown.any():
            raise DesignError(
                f"{name!r} is missing in {named('pair', roster.pair_labels[unknown])}. Fill it "
                "in, or fit without those pairs."
            )
        values, varies = constant_within(variable.values[known], pair[known], roster.n_pairs)
        if varies.any():
            raise DesignError(
                f"{name!r} varies within {named('pair', roster.pair_labels[varies])}, and a "
                "moderator has one value for each pair. Average it by pair first, with "
                "groupby(...).transform('mean'), or use subgroups()."
            )
        variables[name] = type(variable)(name, values, variable.levels)
        contrasts[name] = factor.contrast
    columns = code_terms(terms, variables, contrasts, intercept)
    names = ["Intercept"] * intercept + [column.name for column in columns]
    if not names:
        raise DesignError("The formula of pair-level variables has no terms.")
    coded = [column.values(variables, roster.n_pairs) for column in columns]
    return names, np.column_stack([np.ones(roster.n_pairs)] * intercept + coded)
