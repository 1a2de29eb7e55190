"""Set up a regression of pair effects, and word what makes one impossible."""

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, Note, listing, named, warn
from pairclust.trial.roster import Roster


def full_rank(names: list[str], design: Floats, what: str) -> tuple[list[str], Floats, list[Note]]:
    """Drop the columns of a pair-level design that earlier ones explain, with a warning."""
    shifted = design.copy()
    if (design[:, 0] == 1).all():
        shifted[:, 1:] -= design[:, 1:].mean(axis=0)
    floor = len(design) * (1e-12 * np.abs(design).max(axis=0)) ** 2
    keep = independent_columns(shifted.T @ shifted, floor)
    if keep.sum() >= len(design):
        raise DesignError(
            f"There are more {what}s than the pairs can support: {len(design)} pairs leave no "
            f"degrees of freedom for {len(names)} coefficients ({listing(names)}). Keep at most "
            f"{len(design) - 2} {what} columns."
        )
    dropped = [name for name, kept in zip(names, keep, strict=True) if not kept]
    notes = []
    if dropped:
        why = "constant within pairs or collinear" if what == "covariate" else "collinear"
        notes.append(warn(f"Dropped {named(what, dropped, 20)}: {why} with the other terms."))
    return [name for name in names if name not in dropped], design[:, keep], notes


def pair_differences(sets: Sets, means: Floats) -> Floats:
    """Return the differences of cluster means within sets, with rounding errors as zeros."""
    gaps = sets.difference(means)
    gaps[np.abs(gaps) <= 1e-13 * np.abs(means).max(axis=0)] = 0
    return gaps


def covariate_design(
    sets: Sets, names: list[str], means: Floats
) -> tuple[list[str], Floats, Floats, list[Note]]:
    """Return the usable covariates, their means, the design of their differences, and notes."""
    design = np.ones((sets.m, 1))
    if not names:
        return [], means, design, []
    design = np.hstack([design, pair_differences(sets, means)])
    kept, design, notes = full_rank(["(effect)", *names], design, "covariate")
    return kept[1:], means[:, np.isin(names, kept[1:])], design, notes


def check_variances(regression: PairRegression, n_params: int, roster: Roster) -> PairRegression:
    """Refuse a regression of pair effects unless its first coefficients all have a variance."""
    alone = regression.with_leverage_one(n_params)
    if alone.any():
        raise DesignError(
            f"An effect rests on {named('pair', roster.pair_labels[alone])} alone, so it has no "
            "standard error. Leave out, or merge, the term that singles it out."
        )
    return regression
