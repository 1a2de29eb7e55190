"""Pair effects regressed on properties of the pairs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.regression import PairRegression
from pairclust.exceptions import Note, noting
from pairclust.fitting.adjustments.on_pairs import check_variances, full_rank
from pairclust.fitting.inference import no_spread
from pairclust.records import Effect
from pairclust.results.fit import Fit
from pairclust.results.joint import JointResults
from pairclust.results.meta_analysis import poolable
from pairclust.results.stacking import ScoredEffect
from pairclust.results.wrapper import finished
from pairclust.trial.reading.moderators import pair_matrix


@tagged("ModeratorResults")
class ModeratorResults(JointResults):
    """Coefficients of pair effects on pair-level variables, with the CR2 variance.

    Each coefficient and contrast has its own Satterthwaite degrees of freedom, and a test of
    several uses the approximate Hotelling test (clubSandwich's HTZ).
    """

    def __init__(
        self,
        members: list[ScoredEffect],
        regression: PairRegression,
        of: Fit,
        notes: list[Note],
    ) -> None:
        facts = [
            ("Pair effects", of.headline()),
            ("Regression", "weighted least squares, CR2 variance, Satterthwaite df"),
        ]
        super().__init__(members, of.result.use_t, notes, "Moderators of the Pair Effects", facts)
        self._regression = regression
        self.df_resid = of.result.n_pairs - len(regression.loadings)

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


def regress_pair_effects(
    fit: Fit, formula: str, data: Any, env: patsy.EvalEnvironment
) -> JointResults:
    """Regress the pair effects on properties of the pairs."""
    own = poolable(fit, "moderators()")[-1]
    trial = fit.trial
    with noting() as notes:
        own.check_few_zeros(trial)
        own.check_defined(trial)
        names, design = pair_matrix(trial, formula, data, env)
    names, design, more = full_rank(names, design, "moderator")
    notes += more
    effects = own.effect
    controls = fit.covariate_differences()
    if controls.shape[1]:
        labels = names + [f"covariate {j + 1}" for j in range(controls.shape[1])]
        _, design, more = full_rank(labels, np.hstack([design, controls]), "covariate")
        notes += more
    regression = check_variances(
        PairRegression.of(design, fit.set_weights), len(names), trial.roster
    )
    scores = regression.scores(effects, len(names))
    if np.abs(regression.residuals(effects)).max() <= trial.outcome.resolution:
        scores = np.zeros_like(scores)
        notes.append(no_spread("The moderators fit the pair effects exactly"))
    params = regression.loadings @ effects
    unit = np.eye(len(names))
    members = []
    for j, name in enumerate(names):
        df = regression.df(unit[[j]])
        effect = Effect(
            name, trial.names.outcome, fit.method.scale, nobs=fit.result.nobs, family=name
        )
        effect = replace(effect, estimate=float(params[j]), df=df)
        members.append(ScoredEffect(effect, scores[:, j], trial.roster, None))
    return finished(ModeratorResults(members, regression, fit, [*trial.notes, *notes]))
