"""The coefficient of the treatment in a regression with an intercept for each set.

See "The regression" in docs/methods.md.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.ate import Estimate
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.estimators.refits.row_slopes import about_set_means, solve_scaled
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, RewritableError, noting, plural, silenced
from pairclust.fitting.adjustments.base import Adjustment, AdjustmentInput
from pairclust.fitting.adjustments.downdating import LeastSquares, slopes_of_clusters
from pairclust.fitting.adjustments.on_rows import responses_of
from pairclust.fitting.adjustments.set_glm import SetGLM, glm_coefficients
from pairclust.fitting.design_based import DesignBasedFit, adjustment_input
from pairclust.trial import Trial
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Moments


def of_all_arms(given: AdjustmentInput) -> tuple[AdjustmentInput, Floats]:
    """Return what the regression is fitted to, and the arms' dummies with the fit's own first."""
    if given.all_arms is None:
        return given, 1.0 * given.sets.treated[:, None]
    trial, own = given.all_arms
    if trial is None:
        raise RewritableError(
            "All arms stand in one regression, and this would fit one of them alone. Use the "
            "result of all the arms, or compare each arm with the control by itself.",
            fit={"method": None},
        )
    whole = adjustment_input(
        replace(trial, roster=replace(trial.roster, arms_apart=True)), given.method
    )
    arms = trial.roster.arms
    others = np.setdiff1d(arms, [0, own])
    return whole, 1.0 * (arms[:, None] == np.append(own, others))


def share_of_other_arm(sets: Sets) -> Floats:
    """Return, for each cluster, the other arm's share of the weight of its set."""
    control, treated = sets.arm_totals(sets.weight)
    return (
        np.where(sets.treated, control[sets.pair], treated[sets.pair])
        / (control + treated)[sets.pair]
    )


def check_compared_within(given: AdjustmentInput, whole: AdjustmentInput) -> None:
    """Refuse a trial in which an arm meets the other in only one of the jackknife's units."""
    sets = given.sets
    for arm in (sets.treated, ~sets.treated):
        loadings = on_all_clusters(given, whole, arm * share_of_other_arm(sets))
        if np.count_nonzero(whole.sets.units.total(loadings)) < 2:
            raise RewritableError(
                f"The regression compares the arms within {plural(given.trial.roster.noun)}, and "
                "too few of them have both arms for a standard error.",
                fit={"method": None},
            )


def on_all_clusters(given: AdjustmentInput, whole: AdjustmentInput, values: Floats) -> Floats:
    """Put values of one arm's comparison among the clusters of all arms, with 0 for the others."""
    spread = np.zeros(len(whole.trial.roster))
    spread[np.searchsorted(whole.trial.roster.places, given.trial.roster.places)] = values
    return spread


def _levels(sets: Sets, outcome: Moments) -> Floats:
    """Return the arms' means with the sets weighted as the regression weights them."""
    return np.array(sets.arm_means(outcome.centred)) @ sets.pair_weights(harmonic=True)


def _residuals(given: AdjustmentInput, regression: LeastSquares) -> Floats:
    """Regress the treatment and each response on the covariates and the sets' intercepts."""
    if given.method.scale.is_ratio:
        found = SetGLM(given, regression).residuals()
        return about_set_means(given.sets, np.column_stack([np.zeros(len(found)), found]))
    products, used = regression.products, regression.covariates
    columns = np.append(0, regression.responses)
    slopes = solve_scaled(products.total[np.ix_(used, used)], products.total[np.ix_(used, columns)])
    return about_set_means(
        given.sets, products.values[:, columns] - products.values[:, used] @ slopes
    )


@dataclass(frozen=True)
class Coefficients:
    """What one regression of all the arms gives.

    Attributes
    ----------
    refits : ndarray, shape (1 + units, terms and covariates, responses)
        The coefficients: whole, and then without each unit, of which some may have `failed`.
    names, own_terms, df_used
        As in `LeastSquares`.
    informative : ndarray of bool or None
        The clusters that add to the coefficients, if some do not.
    weights, within_sets, components
        In a mixed model: the clusters' precisions, whether it has the sets' dummies, and its
        variances.
    """

    refits: Floats
    names: list[str]
    own_terms: Ints
    df_used: float
    failed: Bools | None = None
    informative: Bools | None = None
    weights: Floats | None = None
    within_sets: bool = True
    components: tuple[float, float] | None = None

    @classmethod
    def of(cls, whole: AdjustmentInput, regression: LeastSquares) -> Coefficients:
        """Fit the regression under the scale's link."""
        columns = regression.names, regression.own_terms, regression.df_used
        if not whole.method.scale.is_ratio:
            return cls(regression.refits(), *columns)
        refits, failed, informative = glm_coefficients(whole, regression)
        return cls(refits[:, :, None], *columns, failed, informative[whole.sets.pair])

    def weighted(self, given: AdjustmentInput, whole: AdjustmentInput) -> Sets:
        """Return the clusters of one arm and the control, with the weights of this regression."""
        if self.weights is None:
            return given.sets
        places = np.searchsorted(whole.trial.roster.places, given.trial.roster.places)
        return replace(given.sets, weight=self.weights[places])

    def loadings(self, given: AdjustmentInput, whole: AdjustmentInput) -> Floats:
        """Return what each of those clusters counts for in the arm's coefficient."""
        sets = self.weighted(given, whole)
        return sets.weight * share_of_other_arm(sets) if self.within_sets else sets.share_of_arm()

    def df(self, sets: Sets, loadings: Floats) -> float:
        """Return the degrees of freedom of a coefficient on which the clusters have loadings."""
        units, df_used = sets.units, self.df_used
        if self.informative is None or self.informative.all():
            return units.df(loadings, df_used)
        sizes = units.by_group(1.0 * (units.total(1.0 * self.informative) > 0))
        most = np.maximum(sizes[sizes > 0] - 1, 1).sum()
        if (
            np.count_nonzero(units.total(loadings * self.informative)) < 2
            or most - df_used < 1 - 1e-9
        ):
            raise RewritableError(
                "The regression uses only the sets whose outcome varies, and those are too few "
                "for a standard error.",
                fit={"method": None},
            )
        return units.df(loadings * self.informative) * float(1 - df_used / most)


@tagged("SetRegression")
@dataclass(frozen=True, kw_only=True)
class SetRegression(Adjustment):
    """Least squares, Poisson or logistic regression, whose coefficient is itself the estimate.

    Attributes
    ----------
    sets : Sets
        Those of all the arms in the regression, whose units the jackknife leaves out.
    coefficients : ndarray, shape (1 + units, terms, responses)
        Whole, and then without each unit. The treatment's is first, and if the regression is
        `linear` the covariates' are last. Where a refit `failed`, one step of Newton's method
        stands in.
    residuals : ndarray, shape (clusters, 1 + responses)
        The cluster means of the residuals of the treatment and of each response.
    """

    sets: Sets
    df: float
    coefficients: Floats
    linear: bool = True
    failed: Bools | None = None
    residuals: Floats = field(default_factory=lambda: np.empty((0, 2)))
    all_arms: Roster | None = None

    through = "that same regression"

    @classmethod
    def fit(cls, given: AdjustmentInput) -> Adjustment:
        """Fit all the arms at once. The exact test reassigns only this one and the control."""
        outcome = given.trial.outcome
        whole, arms = of_all_arms(given)
        check_compared_within(given, whole)
        given.method.scale.check_crude(_levels(given.sets, outcome), outcome.offset)
        regression = own = LeastSquares.of(whole, arms, responses_of(whole))
        if whole is not given:
            with silenced(), noting():
                own = LeastSquares.of(given, 1.0 * given.sets.treated[:, None], responses_of(given))
        fitted = cls.of(given, whole, Coefficients.of(whole, regression))
        return replace(fitted, residuals=_residuals(given, own))

    @classmethod
    def regress(
        cls,
        whole: AdjustmentInput,
        arms: Floats,
        n_products: int = 0,
        moderators: tuple[str, ...] = (),
    ) -> Coefficients:
        """Regress on the arms and the covariates, whose first columns are any products."""
        regression = LeastSquares.of(whole, arms, responses_of(whole), n_products, moderators)
        return Coefficients.of(whole, regression)

    @classmethod
    def of(
        cls, given: AdjustmentInput, whole: AdjustmentInput, found: Coefficients
    ) -> SetRegression:
        """Take one arm's coefficient from those of a regression."""
        names, means = given.covariates()
        missing = [name for name in found.names if name not in names]
        if missing:
            # Only other arms have it, as an indicator of a gap may be.
            names, means = names + missing, np.pad(means, ((0, 0), (0, len(missing))))
        return cls(
            found.names,
            means[:, [names.index(name) for name in found.names]],
            found.df_used,
            sets=whole.sets,
            df=found.df(whole.sets, on_all_clusters(given, whole, found.loadings(given, whole))),
            coefficients=found.refits,
            failed=found.failed,
            linear=not given.method.scale.is_ratio,
            all_arms=None if whole is given else whole.trial.roster,
        )

    @classmethod
    def without_covariates(cls, sets: Sets, values: Floats) -> SetRegression:
        """Regress some values of the clusters on the treatment alone."""
        refits = slopes_of_clusters(sets, np.column_stack([sets.treated, values]))
        df = sets.units.df(sets.weight * share_of_other_arm(sets))
        return cls([], np.empty((len(values), 0)), sets=sets, df=df, coefficients=refits)

    def arm_means(self, sets: Sets, outcome: Moments) -> Floats:
        """Return the arms' means, with the weights of the coefficient."""
        return _levels(sets, outcome)

    def own_estimate(self, design: DesignBasedFit, outcome: Moments) -> Estimate:
        """Return the coefficient with its jackknife, beside the arms' crude means."""
        levels = self.arm_means(design.sets, outcome) + outcome.offset
        derivative = max(design.method.scale.slope(levels))
        effect, refits = float(self.coefficients[0, 0, 0]), self.coefficients[1:, 0, 0]
        estimate = Estimate(effect, np.empty(0), self.df, levels[0], levels[1], derivative)
        return replace(estimate.jackknifed(self.sets.units, refits, refits), failed=self.failed)

    @property
    def own_df(self) -> float:
        """Those of the regression's own loadings."""
        return self.df

    def refitted_slopes(self, design: DesignBasedFit) -> tuple[JackknifeUnits, Floats]:
        """Return those of least squares."""
        if not self.linear:
            return super().refitted_slopes(design)
        return self.sets.units, self.coefficients[
            :, self.coefficients.shape[1] - len(self.names) :, 0
        ]

    def levels(self, design: DesignBasedFit, outcome: Moments) -> tuple[Floats, float]:
        """Refuse: the coefficient is no contrast of two levels."""
        raise DesignError("The regression has a coefficient, and no adjusted level of an arm.")

    def statistic(
        self, design: DesignBasedFit, trial: Trial, crude: Statistic, of_arms: bool
    ) -> Statistic:
        """Sum the residuals over the treated clusters."""
        columns = [1, 0] if trial.take_up is None else [1, 2]
        return replace(crude, values=self.residuals[:, columns], rule="within")

    @property
    def only_null(self) -> bool:
        """Whether the residuals are those of a GLM, which a shift would change."""
        return not self.linear

    @property
    def scored(self) -> Roster | None:
        """With several arms, the clusters of them all."""
        return self.all_arms

    def of_response(self, j: int) -> Adjustment:
        """Return the regression of a further response, such as the first stage."""
        return replace(
            self, coefficients=self.coefficients[..., j:], residuals=self.residuals[:, [0, 1 + j]]
        )
