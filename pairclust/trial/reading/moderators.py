"""Read variables of the pairs, for a regression of their effects."""

from typing import Any

import numpy as np
import patsy

from pairclust._typing import Floats
from pairclust.columns.covariates import code_terms, read_variable
from pairclust.columns.expressions import evaluate
from pairclust.columns.formula import parse_right_side
from pairclust.exceptions import DesignError, named
from pairclust.trial.reading.same_rows import same_rows
from pairclust.trial.trial import Trial, constant_within


def pair_matrix(
    trial: Trial, formula: str, data: Any, env: patsy.EvalEnvironment
) -> tuple[list[str], Floats]:
    """Evaluate a right-hand side of pair-level variables, with one row for each pair."""
    rows = trial.require_rows("A regression on pair-level variables")
    source = same_rows(trial, data)(rows)
    terms, intercept = parse_right_side(formula, "The formula of pair-level variables")
    pair = trial.roster.pair[rows.cluster]
    roster = trial.roster
    variables, contrasts = {}, {}
    for name in dict.fromkeys(name for term in terms for name in term):
        factor = evaluate(name, source, env)
        variable = read_variable(factor, source.codes)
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
    names = [column.name for column in columns]
    coded = [column.values(variables, roster.n_pairs) for column in columns]
    if intercept:
        names, coded = ["Intercept", *names], [np.ones(roster.n_pairs), *coded]
    if not names:
        raise DesignError("The formula of pair-level variables has no terms.")
    return names, np.column_stack(coded)
