"""Fit the treatment's interactions, and word what makes that impossible."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from pairclust._typing import Floats, Ints
from pairclust.columns.covariates import Column, Variable
from pairclust.estimators import interactions
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, InferenceWarning, RewritableError, about, show, warn
from pairclust.fitting.adjustment import Adjustment, covariates_of
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.inference import no_spread
from pairclust.fitting.learners import with_prediction
from pairclust.fitting.row_adjustment import adjust_on_rows
from pairclust.fitting.weights import weighted_sets
from pairclust.methods import Method
from pairclust.scales import Scale
from pairclust.trial import Trial
from pairclust.trial.interactions import TREATMENT, parameter_names
from pairclust.trial.rounds import compared, with_baseline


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


def _basis(trial: Trial, z: Floats) -> tuple[Floats, Floats]:
    """Return a constant and centred columns that span `z`, and the map back to its coefficients."""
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


def _adjustment(trial: Trial, method: Method, sets: Sets, basis: Floats) -> Adjustment:
    """Fit the slopes, with the treatment times each moderator in the regression."""
    rows = trial.require_rows("An interaction")
    treated = sets.treated[rows.cluster]
    added = {f"{TREATMENT}{j}": column * treated for j, column in enumerate(basis[1:])}
    columns = tuple(map(Column.of, added))
    rows = replace(rows, variables=rows.variables | {n: Variable(n, v) for n, v in added.items()})
    means = np.hstack([rows.column_means(columns, len(sets.pair)), trial.means["covariates"]])
    wide = replace(
        trial,
        rows=rows,
        columns=trial.columns | {"covariates": columns + trial.covariates},
        means=trial.means | {"covariates": means},
    )
    moderating = {name for column in trial.moderators for name, _ in column.parts}
    own = [c.name for c in trial.covariates if {name for name, _ in c.parts} <= moderating]
    responses = [compared(trial, method.baseline)]
    return adjust_on_rows(wide, sets, covariates_of(wide), responses, len(columns), own)


def _cluster_products(
    trial: Trial, design: DesignBasedFit, basis: Floats, weight: Floats
) -> Floats:
    """Return each cluster's cross-products of the moderators with them, the covariates and y."""
    rows = trial.require_rows("An interaction")
    n = len(trial.roster)
    weighted = basis[1:] * weight
    totals = np.column_stack(
        [design.sets.weight, *(np.bincount(rows.cluster, z, n) for z in weighted)]
    )
    of_rows = {column.name: column for column in trial.covariates}

    def products(means: Floats, values: Floats | None) -> Floats:
        """Add any within-cluster part, from a column's `values`, to that of its `means`."""
        found = totals * means[:, None]
        if values is not None:
            gaps = values - means[rows.cluster]
            found[:, 1:] += np.column_stack(
                [np.bincount(rows.cluster, z * gaps, n) for z in weighted]
            )
        return found

    z_means = totals / totals[:, :1]
    columns = [totals, *(products(z_means[:, j], basis[j]) for j in range(1, len(basis)))]
    for name, means in zip(design.adjustment.names, design.adjustment.means.T, strict=True):
        values = of_rows[name].values(rows.variables, len(rows)) if name in of_rows else None
        columns.append(products(means, values) - totals * means.mean())
    outcome = trial.outcome
    change = compared(trial, design.method.baseline).centred - outcome.centred
    columns.append(
        products(outcome.centred, rows.outcome - outcome.offset) + totals * change[:, None]
    )
    return np.stack(columns, axis=2)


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


def _refuse_thin_cells(trial: Trial, sets: Sets) -> NoReturn:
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


def _degrees(
    trial: Trial, design: DesignBasedFit, basis: Floats, weight: Floats, rows_of_inverse: Floats
) -> Floats:
    """Return each coefficient's df, from the absolute loadings of its rows.

    `rows_of_inverse` maps each arm's totals of the moderators to the coefficients.
    """
    cluster = trial.require_rows("An interaction").cluster
    sets = design.sets
    treated = sets.treated[cluster]
    dfs = []
    for of_control, of_treated in rows_of_inverse.transpose(1, 0, 2):
        loadings = np.abs(np.where(treated, of_treated @ basis, of_control @ basis)) * weight
        by_cluster = np.bincount(cluster, loadings) * sets.inverse_weight() / sets.weight
        dfs.append(sets.units.df(by_cluster, design.adjustment.df_used))
    return np.array(dfs)


def fit_interactions(trial: Trial, method: Method, learner: Any) -> InteractionFit:
    """Estimate one arm's effect as a linear function of the moderators."""
    rows = trial.require_rows("An interaction")
    sets = weighted_sets(trial, method.estimand)
    basis, back = _basis(trial, rows.matrix(trial.moderators))
    trial = with_prediction(trial, learner).without_pair_dummies()
    trial = with_baseline(trial, method.baseline, "cluster_covariates", own=True)
    weight = (sets.weight / trial.size)[rows.cluster]
    if rows.weight is not None:
        weight = weight * rows.weight
    design = DesignBasedFit(method, sets, _adjustment(trial, method, sets, basis))
    sums = interactions.replicate_products(sets, _cluster_products(trial, design, basis, weight))
    if interactions.is_singular(sums).any():
        _refuse_thin_cells(trial, sets)
    fitted = design.adjustment.row_slopes
    slopes = fitted[0].slopes if fitted else np.empty((len(sums), 0))
    coefficients = interactions.arm_coefficients(sums, slopes)
    if method.scale.is_ratio:
        crude = interactions.arm_coefficients(sums[:1], np.zeros_like(slopes[:1]))[0]
        effects = _log_ratios(trial, method.scale, basis, coefficients, crude)
    else:
        effects = coefficients[:, 1] - coefficients[:, 0]
    effects = effects @ back.T
    inverses = back @ np.linalg.inv(sums[0, :2, :, : len(basis)])
    scores = sets.units.scores(effects[1:], effects[0])
    # What rounding in the cluster means could make of each coefficient.
    influence = np.sqrt(np.einsum("jq,jq->j", inverses[0], back) * sets.weight.sum())
    exact = np.linalg.norm(scores, axis=0) <= influence * trial.outcome.resolution * sets.units.n
    if exact.any():
        no_spread(f"A term of the effect on {trial.names.outcome!r} is the same throughout")
    dfs = _degrees(trial, design, basis, weight, inverses)
    return InteractionFit(design, effects[0], scores * ~exact, dfs, back[:, 0])
