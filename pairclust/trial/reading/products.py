"""Set apart the terms in which the treatment interacts with covariates."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Floats
from pairclust.columns.covariates import Column, Variable, code_terms
from pairclust.columns.factor import Factor
from pairclust.columns.formula import Term
from pairclust.columns.numbers import is_numeric
from pairclust.columns.source import Source
from pairclust.exceptions import RewritableError, listing
from pairclust.trial.reading.formula import Formula

# Stands for the treatment in the names of the moderators' columns, until the arm is known.
TREATMENT = "\x01"


def _without(term: Term, name: str) -> Term:
    return tuple(factor for factor in term if factor != name)


def additive(formula: Formula, name: str) -> list[Term]:
    """Return the formula's terms with the treatment as a term of its own, and in no other."""
    own = [] if formula.assigned else [(name,)]
    return [*own, *filter(None, (_without(term, name) for term in formula.terms))]


def with_products(formula: Formula, name: str, moderators: list[Term], dropped: list[Term]) -> str:
    """Write the formula with the treatment times each moderator, in place of some terms."""
    gone = [{name}, *map(set, moderators), *map(set, dropped)]
    products = [(f"{name} * {':'.join(term)}",) for term in moderators]
    return formula.rewritten(
        [*products, *(term for term in formula.terms if set(term) not in gone)]
    )


def interacting(formula: Formula, treatment: Factor, allowed: bool) -> tuple[Term, ...]:
    """Return the terms that have the treatment, if it interacts in any; refuse unless `allowed`."""
    name = treatment.name
    own = [term for term in formula.terms if name in term]
    products = [term for term in own if len(term) > 1]
    if not products:
        return ()
    moderators = [_without(term, name) for term in products]
    if not allowed:
        column = re.sub(r"^C\((\w+).*\)$", r"\1", moderators[0][0])
        raise RewritableError(
            f"{':'.join(products[0])!r} is an interaction with {name!r}, which only "
            "PairedClusterATE fits. For before and after, use that model or pass time= and "
            f"before=. For effects by group, call subgroups({column!r}) on a fit without the term.",
            formula.rewritten(additive(formula, name)),
        )
    others = [set(term) for term in formula.terms if name not in term]
    if lacking := [term for term in moderators if not any(set(term) <= other for other in others)]:
        raise RewritableError(
            f"{name!r} interacts with {':'.join(lacking[0])!r}, which must then be a term too. "
            "Without it, its own slope would count as part of the effect.",
            with_products(formula, name, moderators, products),
        )
    return tuple(own)


def moderator_columns(
    formula: Formula,
    name: str,
    terms: tuple[Term, ...],
    variables: dict[str, Variable],
    contrasts: dict[str, Any],
) -> tuple[Column, ...]:
    """Return the columns that multiply the treatment, coded and named as patsy does."""
    marked = [tuple(TREATMENT if factor == name else factor for factor in term) for term in terms]
    columns = code_terms(tuple(sorted(marked, key=len)), variables, contrasts, False, TREATMENT)
    of_cells = any(all(variables[f].levels is not None for f in _without(t, name)) for t in terms)
    if not of_cells:
        moderators = [_without(term, name) for term in terms]
        raise RewritableError(
            f"{name!r} is in the formula only times {listing(map(':'.join, moderators))}, which "
            "would force the arms to be equal where that is 0. Give it a term of its own.",
            with_products(formula, name, moderators, list(terms)),
        )
    return columns


def parameter_names(columns: tuple[Column, ...], parameter: str) -> list[str]:
    """Name one arm's effects as statsmodels does."""
    return [column.name.replace(TREATMENT, parameter) for column in columns]


def _plain_numbers(factor: Factor) -> Floats | None:
    values = factor.values
    if not isinstance(values, pd.Series) or not is_numeric(values):
        return None
    return values.to_numpy(dtype=float, na_value=np.nan)


def product_by_hand(
    formula: Formula, factors: dict[str, Factor], source: Source, column: str, name: str | None
) -> str | None:
    """Rewrite the formula, if a `column` is the treatment times another of its terms.

    Without its `name`, the treatment is looked for among the frame's other columns.
    """
    product = _plain_numbers(factors[column]) if column in factors else None
    if product is None or not np.nan_to_num(product).any():
        return None
    candidates = [name] if name is not None else []
    if name is None and source.frame is not None:
        candidates = [
            c for c in map(str, source.frame.columns) if c.isidentifier() and c not in factors
        ]
    others = {
        n: _plain_numbers(f) for n, f in factors.items() if n not in (column, name, formula.outcome)
    }
    for candidate in candidates:
        arm = _plain_numbers(factors.get(candidate) or Factor.of(source.column(candidate, "data")))
        if arm is None or set(np.unique(arm[~np.isnan(arm)])) != {0, 1}:
            continue
        for other, values in others.items():
            if values is not None and np.allclose(arm * values, product, equal_nan=True):
                return with_products(formula, candidate, [(other,)], [(column,)])
    return None
