"""Fit the treatment's interactions, and word what makes that impossible."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.columns.covariates import Column, Variable
from pairclust.estimators.linalg import cross_product, independent_columns
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, InferenceWarning, RewritableError, about, show, warn
from pairclust.fitting.adjustments.base import Adjustment, AdjustmentInput, AllArms
from pairclust.fitting.adjustments.downdating import LeastSquares
from pairclust.fitting.adjustments.on_rows import RowAdjustment, responses_of
from pairclust.fitting.adjustments.set_regression import (
    check_compared_within,
    of_all_arms,
    on_all_clusters,
)
from pairclust.fitting.design_based import DesignBasedFit, adjustment_input
from pairclust.fitting.inference import no_spread
from pairclust.fitting.weights import row_weights
from pairclust.methods import Method
from pairclust.models.ate import moderator_sums
from pairclust.scales import Scale
from pairclust.trial import Trial
from pairclust.trial.reading.products import TREATMENT, parameter_names
from pairclust.trial.rounds import compared


@dataclass(frozen=True)
class InteractionFit:
    """The coefficients of one arm's effect, with their scores and degrees of freedom.

    The moderators times `constant` are 1 in every row.
    """

    design: DesignBasedFit
    params: Floats
    scores: Floats
    dfs: Floats
    constant: Floats


def moderator_basis(trial: Trial) -> tuple[Floats, Floats]:
    """Return a constant and centred columns that span Z, and the map back to its coefficients."""
    z = trial.require_rows("An interaction").matrix(trial.moderators)
    q = len(z)
    constant: Floats = np.array([not column.parts for column in trial.moderators], dtype=float)
    # A category with one level is coded as a constant too.
    constant[1:] = 0
    if not constant.any():
        constant = np.linalg.lstsq(z @ z.T, z.sum(axis=1), rcond=None)[0].round(10)
    others = np.delete(np.arange(q), np.argmax(np.abs(constant)))
    centres = z[others].mean(axis=1)
    basis = np.vstack([np.ones(z.shape[1]), z[others] - centres[:, None]])
    floor = z.shape[1] * (1e-12 * np.append(1, np.abs(z[others]).max(axis=1))) ** 2
    independent = independent_columns(basis @ basis.T, floor)
    if not independent.all():
        names = parameter_names(trial.moderators, trial.names.parameter)
        raise DesignError(
            f"There is no effect {names[others[np.argmin(independent) - 1]]!r}: among the rows "
            "analysed, its moderator is constant, or follows from the others. Leave the term out, "
            "or merge some categories."
        )
    back = np.column_stack([constant, np.eye(q)[:, others] - np.outer(constant, centres)])
    return basis, back


def with_products(given: AdjustmentInput, arms: Floats, basis: Floats) -> AdjustmentInput:
    """Put each arm times each moderator of the `basis` before the covariates."""
    trial = given.trial
    rows = trial.require_rows("An interaction")
    of_arms = {f"{TREATMENT}arm {a}": arm for a, arm in enumerate(arms[rows.cluster].T)}
    moderators = {f"{TREATMENT}moderator {j}": column for j, column in enumerate(basis[1:])}
    columns = tuple(Column(a + z, a + z, ((a, 0), (z, 0))) for a in of_arms for z in moderators)
    added = {name: Variable(name, values) for name, values in (of_arms | moderators).items()}
    rows = replace(rows, variables=rows.variables | added)
    means = np.hstack([rows.column_means(columns, len(arms)), trial.means["covariates"]])
    wide = replace(
        trial,
        rows=rows,
        columns=trial.columns | {"covariates": columns + trial.covariates},
        means=trial.means | {"covariates": means},
    )
    return replace(given, trial=wide)


def moderating(trial: Trial) -> tuple[str, ...]:
    """Name the covariates that are made of moderators alone."""
    names = {name for column in trial.moderators for name, _ in column.parts}
    return tuple(c.name for c in trial.covariates if {name for name, _ in c.parts} <= names)


def _adjustment(given: AdjustmentInput, basis: Floats) -> Adjustment:
    """Fit the slopes, with the treatment times each moderator in the regression."""
    treated = 1.0 * given.sets.treated[:, None]
    wide = with_products(given, treated, basis)
    responses, n_products = responses_of(given), len(basis) - 1
    regression = LeastSquares.of(wide, treated, responses, n_products, moderating(given.trial))
    return RowAdjustment.of(given, regression)


def _sorted_columns(trial: Trial, design: DesignBasedFit, basis: Floats, weight: Floats) -> Floats:
    """Return the moderators, the covariates and the outcome, weighted and sorted by cluster."""
    rows = trial.require_rows("An interaction")
    adjustment = design.adjustment
    rank = np.empty(len(rows), dtype=np.intp)
    rank[rows.order(len(trial.roster))] = np.arange(len(rows))
    of_rows = {column.name: column for column in trial.covariates}

    def each() -> Iterator[Floats]:
        yield from basis
        for name, means in zip(adjustment.names, adjustment.means.T, strict=True):
            if name in of_rows:
                yield of_rows[name].values(rows.variables, len(rows)) - means.mean()
            else:
                yield (means - means.mean())[rows.cluster]
        change = compared(trial, design.method.baseline).centred - trial.outcome.centred
        yield rows.outcome - trial.outcome.offset + change[rows.cluster]

    root = np.sqrt(weight)
    columns = np.empty((len(basis) + len(adjustment.names) + 1, len(rows)))
    for j, values in enumerate(each()):
        columns[j][rank] = values * root
    return columns


def _cells(trial: Trial) -> tuple[Ints, Ints, list[str]]:
    """Number the combinations of the discrete moderators; give a row and a name of each."""
    rows = trial.require_rows("An interaction")
    codes, parts = [np.zeros(len(rows))], []
    for name in dict.fromkeys(name for column in trial.moderators for name, _ in column.parts):
        variable = rows.variables[name]
        if variable.levels is not None or len(np.unique(variable.values)) <= len(trial.moderators):
            codes.append(variable.values)
            parts.append(variable)
    _, first, cell = np.unique(
        np.column_stack(codes), axis=0, return_index=True, return_inverse=True
    )

    def value(variable: Variable, row: int) -> str:
        own = variable.values[row]
        return f"{own:g}" if variable.levels is None else show(variable.levels[own])

    names = [", ".join(f"{v.name} = {value(v, row)}" for v in parts) for row in first.tolist()]
    return cell.ravel(), first, names


def refuse_thin_cells(trial: Trial, sets: Sets) -> NoReturn:
    """Name what one arm lacks, or has in only one of the jackknife's units."""
    rows = trial.require_rows("An interaction")
    cell, _, names = _cells(trial)
    present = np.zeros((len(names), 2, sets.units.n), dtype=bool)
    present[cell, sets.treated[rows.cluster].astype(int), sets.units.of_cluster[rows.cluster]] = (
        True
    )
    counts = present.sum(axis=2)
    thinnest, arm = np.unravel_index(np.argmin(counts), counts.shape)
    which = f"The {('control', 'treated')[arm]} arm"
    remedy = "Merge that category with another, or leave its rows out with subset=."
    if not counts[thinnest, arm]:
        raise DesignError(
            f"{which} has no rows with {names[thinnest]}, so there is no effect there. {remedy}"
        )
    if counts[thinnest, arm] == 1:
        raise DesignError(
            f"{which} has rows with {names[thinnest]} in only one matched set or cluster, so the "
            f"effect there has no standard error. {remedy}"
        )
    raise DesignError(
        "An arm has too few distinct values of the moderators for so many interactions, or has "
        "some in only one matched set or cluster. Use fewer terms."
    )


def _log_ratios(
    trial: Trial, scale: Scale, basis: Floats, coefficients: Floats, crude: Floats
) -> Floats:
    """Contrast the arms in each distinct row of the moderators, and solve for the coefficients.

    `crude` has the arms' coefficients in the whole trial, without the adjustment.
    """
    cell, first, names = _cells(trial)
    distinct = basis[:, first].T
    few_values = len(first) == len(basis) and np.linalg.matrix_rank(distinct) == len(basis)
    if not few_values or not np.allclose(basis, distinct[cell].T):
        raise RewritableError(
            f"A {scale.name} needs one coefficient for each combination of the moderators, as "
            "categories that all interact have. Group a number with pandas.cut, or estimate "
            "differences.",
            fit={"scale": None},
        )
    levels = np.einsum("cq,raq->rca", distinct, coefficients)
    offset = trial.outcome.offset
    refits = scale.contrast(levels, offset)
    for c, name in enumerate(names):
        with about(f"Where {name}"):
            scale.check_crude(crude @ distinct[c], offset)
            effect, slopes = scale.linearized(levels[0, c], offset)
        failed = np.isnan(refits[:, c])
        if failed.any():
            refits[failed, c] = effect + (levels[failed, c] - levels[0, c]) @ (slopes * [-1, 1])
            warn(
                f"Where {name}, a refit leaves an arm with no events. The jackknife uses a linear "
                "approximation there, and its interval may be too narrow.",
                InferenceWarning,
            )
    return np.linalg.solve(distinct, refits.T).T


def _loadings(
    given: AdjustmentInput, basis: Floats, factors: Floats, rows_of_inverse: Floats
) -> Floats:
    """Sum by cluster the absolute loadings of the rows on each coefficient, which give its df.

    A row counts by v times its cluster's factor. `rows_of_inverse` maps each arm's totals of the
    moderators to the coefficients.
    """
    cluster, sets = given.trial.require_rows("An interaction").cluster, given.sets
    weight = row_weights(given.trial, given.sets.weight)
    by_cluster = np.zeros((len(basis), len(sets.pair)))
    for arm, inverse in enumerate(rows_of_inverse):
        own = np.flatnonzero(sets.treated[cluster] == arm)
        for j, loadings in enumerate(inverse @ basis[:, own]):
            by_cluster[j] += np.bincount(
                cluster[own], np.abs(loadings) * weight[own], len(sets.pair)
            )
    return by_cluster * factors


def _without_rounding(
    given: AdjustmentInput, scores: Floats, inverse: Floats, back: Floats
) -> Floats:
    """Take as 0 the scores that rounding in the cluster means could make, and warn of them."""
    trial, sets = given.trial, given.sets
    influence = np.sqrt(np.einsum("jq,jq->j", inverse, back) * sets.weight.sum())
    exact = np.linalg.norm(scores, axis=0) <= influence * trial.outcome.resolution * sets.units.n
    if exact.any():
        no_spread(f"A term of the effect on {trial.names.outcome!r} is the same throughout")
    return scores * ~exact


def _in_the_regression(given: AdjustmentInput, basis: Floats, back: Floats) -> InteractionFit:
    """Take the coefficients of the arm and its products from the one regression of all arms."""
    trial, sets = given.trial, given.sets
    whole, arms = of_all_arms(given)
    check_compared_within(given, whole)
    cluster = trial.require_rows("An interaction").cluster
    order = np.argsort(cluster, kind="stable")
    columns = (basis * np.sqrt(row_weights(given.trial, given.sets.weight)))[:, order]
    scale = np.linalg.norm(columns, axis=1)
    for _, sums in moderator_sums.replicate_products(
        sets, columns, len(basis), np.bincount(cluster)
    ):
        if moderator_sums.is_singular(sums, scale).any():
            refuse_thin_cells(trial, sets)
    common, to_terms = (basis, back) if whole is given else moderator_basis(whole.trial)
    wide = with_products(whole, arms, common)
    n_products = arms.shape[1] * (len(basis) - 1)
    kind = given.method.adjustment
    found = kind.regress(wide, arms, n_products, moderating(trial))
    if len(found.own_terms) < len(basis):
        refuse_thin_cells(trial, sets)
    factors = found.loadings(given, whole) / sets.weight
    factors /= factors.mean()
    weight = row_weights(given.trial, given.sets.weight) * factors[cluster]
    grams = [cross_product(basis, weight * (sets.treated[cluster] == arm)) for arm in (0, 1)]
    inverses = back @ np.linalg.pinv(np.array(grams), hermitian=True)
    if found.failed is not None and found.failed.any():
        warn(
            f"Without {whole.trial.roster.describe_units(found.failed)}, a term has no finite "
            "coefficient. The jackknife uses a linear approximation there, and its interval may be "
            "too narrow.",
            InferenceWarning,
        )
    effects, units = found.refits[:, found.own_terms, 0] @ to_terms.T, whole.sets.units
    scores = _without_rounding(given, units.scores(effects[1:], effects[0]), inverses[0], back)
    dfs = [
        found.df(whole.sets, on_all_clusters(given, whole, own))
        for own in _loadings(given, basis, factors, inverses)
    ]
    adjustment = kind.of(given, whole, found)
    design = DesignBasedFit(given.method, sets, adjustment)
    return InteractionFit(design, effects[0], scores, np.array(dfs), back[:, 0])


def fit_interactions(
    trial: Trial, method: Method, learner: Any, all_arms: AllArms | None = None
) -> InteractionFit:
    """Estimate one arm's effect as a linear function of the moderators."""
    rows = trial.require_rows("An interaction")
    basis, back = moderator_basis(trial)
    q = len(basis)
    given = adjustment_input(trial, method, learner, all_arms=all_arms)
    if method.in_one_regression:
        return _in_the_regression(given, basis, back)
    trial, sets, weight = given.trial, given.sets, row_weights(given.trial, given.sets.weight)
    adjustment = _adjustment(given, basis)
    design = DesignBasedFit(method, sets, adjustment)
    slopes = adjustment.refitted_slopes(design)[1]

    columns = _sorted_columns(trial, design, basis, weight)
    scale = np.linalg.norm(columns[:q], axis=1)
    coefficients = np.empty((len(slopes), 2, q))
    for own, sums in moderator_sums.replicate_products(sets, columns, q, np.bincount(rows.cluster)):
        if moderator_sums.is_singular(sums, scale).any():
            refuse_thin_cells(trial, sets)
        coefficients[own] = moderator_sums.arm_coefficients(sums, slopes[own])
        if own[0] == 0:
            whole = sums
    factors = sets.inverse_weight() / sets.weight
    if (levels := design.strata_levels) is not None:
        sizes = np.bincount(rows.cluster)
        values = moderator_sums.influence(sets, columns, sizes, whole[0], slopes[0])
        coefficients += levels.change_in_means(values)
        factors = factors * levels.loadings() / sets.share_of_arm()
    if method.scale.is_ratio:
        crude = moderator_sums.arm_coefficients(whole, np.zeros_like(slopes[:1]))[0]
        effects = _log_ratios(trial, method.scale, basis, coefficients, crude)
    else:
        effects = coefficients[:, 1] - coefficients[:, 0]
    effects = effects @ back.T
    inverses = back @ np.linalg.inv(whole[0, :2, :, :q])
    scores = _without_rounding(
        given, design.units.scores(effects[1:], effects[0]), inverses[0], back
    )
    loadings = _loadings(given, basis, factors, inverses)
    dfs = np.array([sets.units.df(own, adjustment.df_used) for own in loadings])
    return InteractionFit(design, effects[0], scores, dfs, back[:, 0])
