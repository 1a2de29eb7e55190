"""Take a trial and a statsmodels family to the calibration, and word what can go wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairclust._nouns import say
from pairclust._tags import tagged
from pairclust._typing import Bools, Floats
from pairclust.estimators import glm
from pairclust.estimators.calibration import (
    Calibration,
    StandardPopulation,
    calibrate_linear,
    within_cluster_rank,
)
from pairclust.estimators.calibration_glm import OutOfRangeError, calibrate_glm
from pairclust.estimators.regression import PairRegression
from pairclust.estimators.sets import Sets
from pairclust.exceptions import (
    DesignError,
    InferenceWarning,
    Note,
    counted,
    listing,
    named,
    note,
    noting,
    warn,
)
from pairclust.fitting.adjustments.on_pairs import check_variances, covariate_design
from pairclust.fitting.families import describe_family, read_family
from pairclust.trial import Trial


@tagged("Adjustment")
@dataclass(frozen=True)
class ClusterAdjustment:
    """Covariates of the cluster, and the regressions on them with equal weights and by size."""

    names: list[str]
    means: Floats
    regressions: list[PairRegression]


@tagged("Calibrated")
@dataclass(frozen=True)
class Calibrated:
    """A calibration with its names. The means are measured from `offset`."""

    fit: Calibration
    sets: Sets
    offset: float
    covariates: list[str]
    linear: bool
    notes: list[Note]
    of_clusters: ClusterAdjustment | None = None


def sorted_by_cluster(
    trial: Trial, offset: float
) -> tuple[glm.Grouped, StandardPopulation, Floats, Floats]:
    """Sort the rows by cluster; also return cluster weights and covariates' magnitudes."""
    rows = trial.require_rows("Calibration")
    n_clusters = len(trial.roster)
    order: Any = slice(None)
    if (np.diff(rows.cluster) < 0).any():
        order = rows.order(n_clusters)
    x = np.empty((len(trial.covariates), len(rows)))
    magnitude = np.empty(len(x))
    for j, column in enumerate(trial.covariates):
        values = column.values(rows.variables, len(rows))
        low, high = values.min(), values.max()
        magnitude[j] = max(-low, high)
        # From the value nearest zero: large levels lose no digits, and indicators stay 0 and 1.
        np.subtract(values[order], np.clip(0, low, high), out=x[j])
    y = rows.outcome[order] - offset
    weight = np.broadcast_to(1.0, len(y)) if rows.weight is None else rows.weight[order]
    sizes = np.bincount(rows.cluster, minlength=n_clusters)
    copies = np.broadcast_to(1.0, len(y)) if rows.count is None else rows.count[order]
    data = glm.Grouped(y, x, weight, sizes, copies=copies)
    mass = data.total(weight)
    standard = StandardPopulation(x, weight, sizes)
    if trial.population is not None:
        standard = StandardPopulation(x, weight * data.spread(trial.population / mass), sizes)
        mass = trial.population
    seen = ~np.isnan(y)
    if not seen.all():
        counts = data.total(seen.astype(int))
        data = glm.Grouped(
            y[seen], x.compress(seen, axis=1), weight[seen], counts, copies=copies[seen]
        )
    return data, standard, mass, magnitude


def check_range(trial: Trial, y: Floats, family: glm.Family, name: str) -> None:
    """Refuse an outcome that the family cannot have."""
    outside = (y < family.low) | (y > family.high)
    if outside.any():
        wanted = "between 0 and 1" if family.high == 1 else "at least 0"
        raise DesignError(
            f"With the family {name}, the outcome {trial.names.outcome!r} must be {wanted}, but "
            f"it holds {listing(np.unique(y[outside]))}. Recode it, or choose another family."
        )


def check_separation(trial: Trial, fit: glm.GLMFit, data: glm.Grouped, names: list[str]) -> None:
    """Refuse a separated fit, unless only categories with a constant outcome separate it."""
    if not fit.separating.any():
        return
    separating = named("covariate", np.array(names)[fit.separating])
    if fit.perfect or not np.isin(data.x[fit.separating], (0, 1)).all():
        raise DesignError(
            f"The outcome {trial.names.outcome!r} is separated by {separating}: inside clusters it "
            "is predicted perfectly, so the slope is infinite. Leave the covariate out, or use "
            "the linear model (no family)."
        )
    note(f"A category of {separating} has no events, or only events, and is predicted so.")


def _with_poisson(trial: Trial, sets: Sets, fit: Calibration) -> Calibration:
    """Give a rate its Poisson variance where no residuals of a regression can stand for it."""
    if trial.names.exposure is None or trial.names.weights or fit.of_means is None:
        return fit
    plain = (trial.count == 1) | (len(fit.slopes) == 0)
    of_means = replace(
        fit.of_means, diagonal=np.where(plain, trial.outcome.variance, fit.of_means.diagonal)
    )
    return replace(fit, of_means=of_means, covariance=of_means.contrast(sets))


def _of_clusters(trial: Trial, sets: Sets, weightings: list[Floats]) -> ClusterAdjustment | None:
    """Set up the regressions on covariates of the cluster, if any can be used."""
    if not (columns := trial.columns.get("cluster_covariates")):
        return None
    means = trial.require_rows("Calibration").column_means(columns, len(trial.roster))
    used, means, design, _ = covariate_design(sets, [column.name for column in columns], means)
    if not used:
        return None
    regressions = [PairRegression.of(design, weights) for weights in weightings]
    return ClusterAdjustment(
        used, means, [check_variances(r, 1, trial.roster) for r in regressions]
    )


def _usable(trial: Trial, data: glm.Grouped, magnitude: Floats, family: glm.Family) -> Bools:
    """Mark the covariates that have a slope inside clusters, and warn of the others."""
    names = np.array([column.name for column in trial.covariates], dtype=object)
    varies, independent = within_cluster_rank(data, magnitude)
    keep = independent.copy()
    free = data.at_limit(family) == 0
    if not free.all():
        keep &= within_cluster_rank(data.take(free), magnitude)[1] if free.any() else False
    for dropped, why in (
        (
            ~varies,
            say(
                "constant within clusters, so the cluster intercepts absorb it. Pass it as "
                "cluster_covariates= to adjust for it."
            ),
        ),
        (varies & ~independent, say("collinear with the other terms inside clusters.")),
        (independent & ~keep, say("it varies only in clusters where the outcome does not.")),
    ):
        if dropped.any():
            warn(f"Dropped {named('covariate', names[dropped], 20)}: {why}")
    if keep.any() and trial.nobs - len(trial.roster) <= keep.sum():
        raise DesignError(
            f"There are more covariates than the rows can support: {trial.nobs} rows in "
            f"{len(trial.roster)} clusters cannot fit {keep.sum()} slopes. Use fewer covariates."
        )
    return keep


def _check_refits(trial: Trial, calibration: Calibration, largest: float, kept: list[str]) -> None:
    """Refuse refits that diverge, and warn of those that are taken at their limit."""
    labels = trial.roster.pair_labels
    diverged = ~(np.abs(calibration.left_out) <= 100 * largest).all(axis=(1, 2))
    if diverged.any():
        raise DesignError(
            f"Without {named('pair', labels[diverged])}, calibrated means run far past every "
            "outcome seen: a covariate separates the outcome, or is extrapolated from one cluster "
            f"to its partner. Use fewer of {listing(kept)}, or the linear model."
        )
    if calibration.separated_without.any():
        warn(
            f"Without {named('pair', labels[calibration.separated_without])}, a covariate "
            "separates the outcome, and the jackknife uses the limit of the predictions. There are "
            "few events for this many covariates.",
            InferenceWarning,
        )


@contextmanager
def _explaining_failures(statsmodels_family: Any, family: glm.Family) -> Iterator[None]:
    """Say what to do where a regression with a link fails."""
    try:
        yield
    except OutOfRangeError:
        better = "Logit" if family.high == 1 else "Log"
        raise DesignError(
            f"With the family {describe_family(statsmodels_family)}, predictions for the partner "
            "cluster's people leave the range of the outcome. Use a link that cannot, as in "
            f"sm.families.{type(statsmodels_family).__name__}(sm.families.links.{better}())."
        ) from None
    except glm.NoConvergenceError:
        raise DesignError(
            f"The regression ({describe_family(statsmodels_family)}) did not converge: its link "
            "lets the fitted means leave the range of the family, or covariates separate the "
            "outcome. Use a log or logit link, fewer covariates, or the linear model."
        ) from None


# What is not finite is refused below, in words that say why.
@np.errstate(all="ignore")
def calibrate(trial: Trial, statsmodels_family: Any) -> Calibrated:
    """Fit the regression, standardise within pairs, and run the jackknife."""
    family = read_family(statsmodels_family)
    trial = trial.without_pair_dummies()
    roster = trial.roster
    offset = trial.outcome.offset if family is glm.LINEAR else 0.0
    data, standard, mass, magnitude = sorted_by_cluster(trial, offset)
    sets = Sets(roster.pair, roster.treated, mass)
    check_range(trial, data.y, family, describe_family(statsmodels_family))

    weightings = [np.full(sets.m, 1 / sets.m), sets.pair_weights()]
    averages = [PairRegression.of(np.ones((sets.m, 1)), weights) for weights in weightings]
    with noting() as notes:
        if (second := _of_clusters(trial, sets, weightings)) is not None:
            averages += second.regressions
        keep = _usable(trial, data, magnitude, family)
        if not keep.all():
            data, standard = replace(data, x=data.x[keep]), replace(standard, x=standard.x[keep])
        kept = [column.name for column, used in zip(trial.covariates, keep, strict=True) if used]
        if (trial.count == 1).any() and np.isnan(trial.outcome.variance).any():
            note(
                f"With one row in {roster.describe(trial.count == 1)}, the pair's own standard "
                f"error leaves that {say('cluster')} out. The jackknife does not depend on it."
            )
        # Without covariates every family gives the crude means.
        linear = family is glm.LINEAR or not kept
        if linear:
            calibration = calibrate_linear(sets, data, standard, averages)
        else:
            with _explaining_failures(statsmodels_family, family):
                fit = glm.fit_glm(data, family)
                check_separation(trial, fit, data, kept)
                calibration = calibrate_glm(sets, data, standard, family, fit, averages)
            _check_refits(trial, calibration, np.abs(data.y).max(), kept)
            if n := np.count_nonzero(data.at_limit(family)):
                note(
                    f"In {counted(int(n), 'cluster')} with no events, or only events, the "
                    "calibrated mean is taken as 0, or as 1."
                )
    calibration = _with_poisson(trial, sets, calibration)
    return Calibrated(calibration, sets, offset, kept, linear, notes, second)
