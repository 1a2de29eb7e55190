"""The terms of a factorial trial, as contrasts of the effects of its arms."""

from operator import methodcaller

import numpy as np

from pairclust.exceptions import DesignError, RewritableError, listing
from pairclust.results.contrasts import ContrastResults
from pairclust.results.fit import Fit
from pairclust.results.one_fit import FitResults
from pairclust.trial.trial import Names


def _held_at(term: tuple[str, ...], names: Names) -> tuple[tuple[str, str], ...]:
    """Say of each other factor whether the term holds without it, or is an average over it."""
    saturated = len(names.cells) == 1 + len(names.factorial)
    held = []
    for name in names.dummies:
        if name not in term:
            absent = saturated or {*term, name} in map(set, names.factorial)
            held.append((name, "0" if absent else ""))
    return tuple(held)


def factorial_terms(arms: FitResults, names: Names) -> ContrastResults:
    """Regress the arms' effects on the terms, with the same weight for each arm and the control."""
    cells = dict(names.cells)
    if lacking := [label for label, cell in cells.items() if cell and label not in Fit(arms).parts]:
        raise DesignError(f"The factorial trial has no usable rows in {listing(lacking)}.")
    if Fit(arms).method.estimator.key == "regression" and len(cells) > 1 + len(names.factorial):
        raise RewritableError(
            "Without all the products of the factors, method='regression' gives one factor at a "
            "time, with the others as covariates.",
            change=methodcaller("given", treatment=repr(names.dummies[0])),
        )
    design = [
        [set(term) <= set(cell) for term in ((), *names.factorial)]
        for cell in ((), *(cells[label] for label in Fit(arms).parts))
    ]
    weights = np.linalg.pinv(np.array(design, dtype=float))[1:, 1:]
    weights = np.where(np.abs(weights) < 1e-9, 0, weights.round(14))
    # An arm may have several effects, such as quantiles.
    own = Fit(arms).comparisons()[0].records()
    facts = [
        {
            "name": ":".join(term) + effect.name.removeprefix(effect.require_names().parameter),
            "term": effect.term,
            "product": term,
            "held_at": _held_at(term, names),
        }
        for effect in own
        for term in names.factorial
    ]
    return ContrastResults(arms, np.kron(np.eye(len(own)), weights), facts, "Factorial Effects")
