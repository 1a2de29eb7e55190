"""Pair effects regressed on properties of the pairs."""

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.regression import PairRegression
from pairclust.exceptions import DesignError, listing, named, warn
from pairclust.report.summary import Facts
from pairclust.results.effect import RowResults
from pairclust.results.inference import no_spread
from pairclust.results.joint import JointResults
from pairclust.results.parts import Part
from pairclust.trial.layout import Roster


@tagged("ModeratorResults")
class ModeratorResults(JointResults):
    """Coefficients of pair effects on pair-level variables, with the CR2 variance.

    Each coefficient and contrast has its own Satterthwaite degrees of freedom, and a test of
    several uses the approximate Hotelling test (clubSandwich's HTZ).
    """

    _regression: PairRegression

    def _contrast_df(self, contrasts: Floats) -> float:
        return self._regression.df(contrasts)

    def test_homogeneity(self) -> object:
        """Test that no moderator matters: every pair has the same expected effect.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        if self.model.exog_names[0] != "Intercept" or len(self.params) < 2:
            raise ValueError("A test of homogeneity needs an intercept and at least one moderator.")
        return self.wald_test(np.eye(len(self.params))[1:])


def full_rank(names: list[str], design: Floats, what: str) -> tuple[list[str], Floats, list[str]]:
    """Drop the columns of a pair-level design that earlier ones explain, with a warning."""
    shifted = design.copy()
    if (design[:, 0] == 1).all():
        shifted[:, 1:] -= design[:, 1:].mean(axis=0)
    floor = len(design) * (1e-12 * np.abs(design).max(axis=0)) ** 2
    keep = independent_columns(shifted.T @ shifted, floor)
    if keep.sum() >= len(design):
        raise DesignError(
            f"There are more {what}s than the pairs can carry: {len(design)} pairs leave no "
            f"degrees of freedom for {len(names)} coefficients ({listing(names)}). Keep at most "
            f"{len(design) - 2} {what} columns."
        )
    dropped = [name for name, kept in zip(names, keep, strict=True) if not kept]
    notes = []
    if dropped:
        why = "constant within pairs or collinear" if what == "covariate" else "collinear"
        notes.append(warn(f"Dropped {named(what, dropped, 20)}: {why} with the other terms."))
    return [name for name in names if name not in dropped], design[:, keep], notes


def project(design: Floats, weights: Floats, n_params: int, roster: Roster) -> PairRegression:
    """Set up a regression of pair effects whose first coefficients all have a variance."""
    regression = PairRegression.of(design, weights)
    alone = regression.unchecked(n_params)
    if alone.any():
        raise DesignError(
            f"An effect rests on {named('pair', roster.pair_labels[alone])} alone, so it has no "
            "standard error. Leave out, or merge, the term that singles it out."
        )
    return regression


def regress(
    result: RowResults, effects: Floats, names: list[str], design: Floats, controls: Floats
) -> ModeratorResults:
    """Regress pair effects on moderators; `controls` enter too, and are not reported."""
    trial = result.model.trial
    names, design, notes = full_rank(names, design, "moderator")
    if controls.shape[1]:
        labels = names + [f"covariate {j + 1}" for j in range(controls.shape[1])]
        _, design, more = full_rank(labels, np.hstack([design, controls]), "covariate")
        notes += more
    regression = project(design, result._weights, len(names), trial.roster)
    scores = regression.scores(effects, len(names))
    if np.abs(regression.residuals(effects)).max() <= trial.outcome.resolution:
        scores = np.zeros_like(scores)
        notes.append(no_spread("The moderators fit the pair effects exactly"))
    params, unit = regression.loadings @ effects, np.eye(len(names))
    (whole,) = result._parts()
    parts = [
        Part(
            name,
            whole.outcome,
            float(params[j]),
            scores[:, j],
            trial.roster,
            regression.df(unit[[j]]),
            whole.nobs,
            "difference",
            None,
        )
        for j, name in enumerate(names)
    ]
    facts: Facts = [
        ("Pair effects", result._in_brief()),
        ("Regression", "weighted least squares, CR2 variance, Satterthwaite df"),
    ]
    fitted = ModeratorResults(
        parts, result.use_t, [*trial.notes, *notes], "Moderators of the Pair Effects", facts
    )
    fitted._regression = regression
    fitted.df_resid = result.n_pairs - design.shape[1]
    return fitted
