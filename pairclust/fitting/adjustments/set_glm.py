"""Poisson and logistic regression with an intercept for each set, and its refits."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property
from operator import methodcaller
from typing import Any, cast

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators import glm
from pairclust.estimators.linalg import solve_dropping
from pairclust.estimators.refits.glm_refits import (
    Solution,
    fit_quickly,
    made_exact,
    worth_expanding,
)
from pairclust.estimators.refits.sums import RefitSums
from pairclust.exceptions import RewritableError, listing, named, note, plural
from pairclust.fitting.adjustments.base import AdjustmentInput
from pairclust.fitting.adjustments.downdating import LeastSquares
from pairclust.fitting.adjustments.refitting import People
from pairclust.scales import ODDS_RATIO

_DEFAULT = {"method": None}
# The log odds ratio of a logit with dummies is too large by about one part in a set's people.
_LEAST_PEOPLE = 20


def _with_logit(call: Any) -> Any:
    return call.given(family="sm.families.Binomial()")


_SHARED: ContextVar[dict[int, "SetGLM"] | None] = ContextVar("shared regressions", default=None)


@contextmanager
def sharing(regressions: dict[int, "SetGLM"]) -> Iterator[None]:
    """Let the arms of one fit share their regression, which has them all."""
    token = _SHARED.set(regressions)
    try:
        yield
    finally:
        _SHARED.reset(token)


def glm_coefficients(
    whole: AdjustmentInput, regression: LeastSquares
) -> tuple[Floats, Bools, Bools]:
    """Return the `refits` of an arm's terms, which of them failed, and the informative sets."""
    shared, own = _SHARED.get(), regression.own_terms
    if shared is None or len(own) > 1 or not whole.trial.roster.arms_apart:
        model = SetGLM(whole, regression)
        return *model.refits(own), model.informative
    # The whole trial's rows are the same object for every arm, and for no other fit.
    key = id(whole.trial.outcome)
    model = shared.get(key) or shared.setdefault(key, SetGLM(whole, regression))
    dummies = model.regression.products.values[:, model.regression.terms]
    place: Ints = np.flatnonzero((dummies == regression.products.values[:, own]).all(axis=0))
    if len(place) != 1:
        model, place = SetGLM(whole, regression), own
    refits, failed = model.refits(place)
    return refits[:, place], failed, model.informative


class SetGLM:
    """The regression whose link is the scale's, on the columns that least squares could use."""

    def __init__(self, given: AdjustmentInput, regression: LeastSquares) -> None:
        self.given, self.regression = given, regression
        self._exact: dict[int, glm.GLMFit] = {}
        logistic = given.method.scale == ODDS_RATIO
        self.family = glm.LOGISTIC if logistic else glm.POISSON
        self.name = "logistic" if logistic else "Poisson"
        sets, values = given.sets, regression.products.values
        columns = np.r_[regression.terms, regression.covariates]
        if given.trial.covariates:
            people = People.of(given)
            y, weight, self.cluster = people.y, people.weight, people.cluster
            n_arms = regression.responses[0] - len(people.x)
            of_arms = columns < n_arms
            x = np.vstack(
                [values.T[columns[of_arms]][:, self.cluster], people.x[columns[~of_arms] - n_arms]]
            )
        else:
            # Without covariates of the person, the clusters' means have the same likelihood.
            y, weight, x = given.trial.outcome.mean, sets.weight, values.T[columns]
            self.cluster = np.arange(len(y))
        if (outside := (y < -1e-12) | (y > self.family.high + 1e-12)).any():
            raise RewritableError(
                f"A {self.name} regression needs an outcome "
                f"{'between 0 and 1' if logistic else 'of at least 0'}, and "
                f"{given.trial.names.outcome!r} holds {listing(np.unique(y[outside]))}.",
                fit=_DEFAULT,
            )
        y = np.clip(y, 0, self.family.high)
        self.data = glm.Grouped(y, x, weight, np.bincount(sets.pair[self.cluster]))

    @cached_property
    def informative(self) -> Bools:
        """Which sets have an outcome that is not all at its limit. The others add nothing."""
        return self.data.at_limit(self.family) == 0

    def _check_sizes(self) -> None:
        """Refuse a logit whose dummies are each fitted to a few people."""
        trial = self.given.trial
        people = np.bincount(trial.roster.pair, trial.count)[self.informative].mean()
        if self.family is glm.LOGISTIC and trial.roster.n_pairs > 1 and people < _LEAST_PEOPLE:
            raise RewritableError(
                f"The {plural(trial.roster.noun)} whose outcome varies have {people:.3g} "
                "observations on average. With a dummy for each, a logistic regression exaggerates "
                f"the odds ratio, by as much as its square, so it needs {_LEAST_PEOPLE}. With "
                "family=, the default fit gives the marginal odds ratio.",
                fit=_DEFAULT,
                change=methodcaller("given", "family") if trial.moderators else _with_logit,
            )

    @contextmanager
    def _converging(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except glm.NoConvergenceError:
            raise RewritableError(
                f"The {self.name} regression did not converge. Use fewer covariates, or the "
                "default fit.",
                fit=_DEFAULT,
            ) from None

    def residuals(self) -> Floats:
        """Return the clusters' mean residuals of the regression without the treatment."""
        data = replace(self.data, x=self.data.x[len(self.regression.terms) :])
        with self._converging():
            fit = fit_quickly(data, self.family)
        eta = data.spread(fit.intercepts) + fit.slopes @ data.x
        totals = np.bincount(self.cluster, data.weight * (data.y - glm.predict(self.family, eta)))
        return totals / self.given.sets.weight

    @cached_property
    def _solved(self) -> Solution | None:
        return Solution.of(self.data, self.family) if self.informative.any() else None

    def _solution(self, own: Ints) -> Solution:
        """Fit it, and refuse where the arm's own terms have no finite coefficient."""
        trial, regression = self.given.trial, self.regression
        constant = ~self.informative
        solution = self._solved
        if solution is None or (solution.fit.separating | ~solution.usable)[own].any():
            raise RewritableError(
                f"The {self.name} regression has no finite coefficient of the treatment: within "
                f"{plural(trial.roster.noun)}, an arm has no events or only events, or has so in "
                "a category that it interacts with.",
                fit=_DEFAULT,
            )
        self._check_sizes()
        if constant.any():
            labels = trial.roster.pair_labels[constant]
            note(
                f"The outcome does not vary in {named(trial.roster.noun, labels)}, which adds "
                f"nothing to the {self.name} regression."
            )
        separating = solution.fit.separating[len(regression.terms) :]
        if separating.any():
            covariates = named("covariate", np.array(regression.names)[separating])
            note(
                f"The outcome is separated by {covariates}. "
                "The rows that it predicts perfectly add nothing to the regression."
            )
        return solution

    def refits(self, own: Ints) -> tuple[Floats, Bools]:
        """Return the terms' coefficients, whole and then without each unit; mark failed refits."""
        with self._converging():
            return self._refits(self._solution(own), own)

    @cached_property
    def _expansion(self) -> tuple[Floats, Floats]:
        """The expanded change of the slopes without each unit, and how far it is to be doubted."""
        sets, units = self.given.sets, self.given.sets.units
        if not worth_expanding(len(self.cluster), len(self.data.x), units.n):
            return np.zeros((units.n, len(self.data.x))), np.full(units.n, np.inf)
        solution = cast(Solution, self._solved)
        x = np.vstack([np.ones(len(solution.eta)), solution.centred])
        cluster = self.cluster[solution.rows]
        return solution.changes(RefitSums(units, units.of_cluster[cluster], x, sets.pair[cluster]))

    def _refits(self, solution: Solution, own: Ints) -> tuple[Floats, Bools]:
        units = self.given.sets.units
        n_terms = len(self.regression.terms)
        unit = units.of_cluster[self.cluster]
        whole = solution.fit.slopes[:n_terms]
        failed = np.zeros(units.n, dtype=bool)

        def exact(k: int) -> Floats:
            if k not in self._exact:
                self._exact[k] = solution.reweighted(units.factors(k)[unit])
            refit = self._exact[k]
            failed[k] = (refit.separating | refit.dropped)[own].any()
            if not failed[k]:
                return refit.slopes[own]
            score = solution.centred @ (solution.score * units.factors(k)[unit][solution.rows])
            return whole[own] + solve_dropping(solution.gram, score, solution.floor)[own]

        changes, sizes = self._expansion
        refits = np.tile(whole, (1 + units.n, 1))
        refits[1:, own] = made_exact(
            whole[own] + changes[:, own],
            sizes,
            exact,
            lambda found: np.linalg.norm(units.scores(found, whole[own]), axis=0),
        )
        return refits, failed
