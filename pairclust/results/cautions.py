"""Notice where a 95% interval covers too seldom, and point to one that holds.

How often each caution appears is in docs/validity.md.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pairclust._typing import Floats
from pairclust.estimators.intervals import critical_value
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, InferenceWarning, Note, noting, silenced, warn
from pairclust.fitting.weighting import weigh
from pairclust.report.summary import degrees
from pairclust.results.advice import alternative, by_design, figures
from pairclust.trial import Trial

SKEWED = "The effect changes with the size of the pairs, which skews the estimate."
# Coefficients of variation of the clusters' sizes.
_UNEQUAL, _VERY_UNEQUAL = 0.35, 0.8
_FEW, _FEW_EVENTS = 30, 5
# A standard error this near to one that holds is not in doubt.
_ALIKE = 1.1
# In standard errors: the gap to the recommended estimate that matters, and one that is too large
# for chance, whatever the effect does with size.
_APART, _FAR_APART = 0.5, 2.0
# Covariates that widen an interval so many times are worth a note.
_LARGE_LOSS = 1.5


def _cv(values: Floats) -> float:
    gaps = values * (len(values) / values.sum()) - 1
    return float(gaps @ gaps / (len(values) - 1)) ** 0.5


def _r2(first: Floats, second: Floats) -> float:
    """Return a squared correlation, or 0 if either side is constant."""
    if any(np.ptp(v) <= 1e-12 * np.abs(v).max() for v in (first, second)):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1] ** 2)


def related(first: Floats, second: Floats, level: float = 0.05) -> bool:
    """Tell whether two columns are correlated, by a test at some level."""
    df = len(first) - 2
    return df > 0 and bool(special.betainc(df / 2, 0.5, max(0, 1 - _r2(first, second))) < level)


def dependence_r2(effects: Floats, variances: Floats) -> float:
    """Return the R-squared of the standard errors on the effects; 0 if either is constant."""
    return _r2(effects, np.sqrt(variances))


def sizes_differ(sets: Sets) -> bool:
    """Tell whether some clusters count for more than others."""
    return bool(np.ptp(sets.weight) > 1e-9 * sets.weight.max())


def _changes_with_size(sets: Sets, effects: Floats) -> bool:
    sizes = np.log(sets.arm_totals(sets.weight)).sum(axis=0)
    return _cv(sets.weight) > _UNEQUAL and related(effects, sizes)


def differs_from_recommended(result: Any) -> bool:
    """Tell whether an ATE or IV fit is a published estimator on clusters that differ in size."""
    return not result._weighting.is_recommended and sizes_differ(result._sets)


def _skewed(result: Any) -> list[Note]:
    """Say where the jackknife gave up degrees of freedom, and where that may not do."""
    design = result._weighting.degrees.design
    if not result.use_t or design - result.df_resid <= 0.01:
        return []
    notes = [
        Note(
            f"{SKEWED} To allow for that, the degrees of freedom are {degrees(result.df_resid)} in "
            f"place of {degrees(design)}."
        )
    ]
    if _cv(result._sets.weight) > _VERY_UNEQUAL:
        problem = (
            "the effect changes with size and a few large clusters decide it. No interval for the "
            "average person is then sure to hold its level, and this one can cover as little as "
            "91%. The average cluster is free of that problem"
        )
        other = alternative(result.model, result._options | {"estimand": "cluster"})
        notes.append(other.caution(problem))
    return notes


def _far_apart(result: Any) -> list[Note]:
    """Warn where weighting the pairs, and not the clusters, moves the estimate far."""
    sets, se = result._sets, result.bse[0]
    if result.method != "arithmetic" or not se or not sizes_differ(sets):
        return []
    # The recommended fit is run only if the crude estimates already differ.
    means = result._weighting.outcome(result.model.trial).centred
    effects, weight = sets.difference(means), sets.inverse_weight()
    control, treated = np.bincount(sets.treated, weight * means) / np.bincount(sets.treated, weight)
    terms = result._weights * effects
    crude_gap, crude_se = abs(treated - control - terms.sum()), terms.std() * sets.m**0.5
    if crude_gap <= _APART / 2 * crude_se:
        return []
    limit = _APART if _changes_with_size(sets, effects) else _FAR_APART
    if crude_gap <= limit / 2 * crude_se:
        return []
    other = result._recommended
    gap = abs(other.estimate - result.params[0]) / se
    if not gap > limit:
        return []
    problem = (
        "partners differ in size, so the weighting of the clusters matters. With Hajek's "
        f"weights, which the recommended fit uses, the estimate is {gap:.1f} standard errors away"
    )
    return [warn(other.caution(problem), InferenceWarning)]


def _cost_of_covariates(result: Any) -> list[Note]:
    """Note where slopes that are fitted to the pairs make the interval far wider."""
    trial, options = result.model.trial, result._options
    adjusted = trial.covariates and result._weighting.covariate_names
    if not adjusted or result.method == "aipw" or trial.take_up is not None:
        return []
    plain = replace(trial, columns={}, means={}).with_means()
    variance: Any = "jackknife" if result.cov_type == "jackknife" else options["cov_type"]
    try:
        with silenced(), noting():
            weighting = weigh(plain, result.estimand, result.method, variance, options["baseline"])
            crude = weighting.effect(plain, result.effect_scale)
    except DesignError:
        return []
    width = critical_value(0.05, crude.df, True) * np.linalg.norm(crude.scores)
    ratio = critical_value(0.05, result.df_resid, True) * result.bse[0] / (width or np.inf)
    if ratio < _LARGE_LOSS or np.isnan(result._recommended.estimate):
        return []
    text = (
        f"The covariates cost more than they gain: the interval is {ratio:.2f} times as wide as "
        "without them, since each column takes a degree of freedom from the pairs. "
        f"{result._recommended.call} fits their slopes to the rows, and gives "
        f"{result._recommended.found()}."
    )
    return [Note(text, alternative=result._recommended.options)]


def design_based(result: Any) -> list[Note]:
    """Advise on an ATE or IV fit."""
    return _skewed(result) + _far_apart(result) + _cost_of_covariates(result)


def targeted(result: Any, n_slopes: int) -> list[Note]:
    """Caution a TMLE fit whose variance ignores what was fitted."""
    m = result.n_pairs
    if result.cov_type == "jackknife" or not result.bse[0]:
        return []
    lost = (result.model.trial.count == 0).any() and m <= 2 * _FEW
    certain = lost or (result._options["select"] and m < _FEW)
    if not certain and m >= 20 * n_slopes:
        return []
    other = alternative(result.model, result._options | {"cov_type": "jackknife"})
    if not certain and other.se <= _ALIKE * result.bse[0]:
        return []
    if lost:
        return [
            other.caution("with clusters missing from so few pairs this interval is too narrow")
        ]
    problem = (
        "the variance ignores that covariates were fitted, so with few pairs this interval is too "
        "narrow"
    )
    return [other.caution(problem)]


def few_events(result: Any) -> list[Note]:
    """Caution where few events bias a two-stage ratio."""
    trial, treated, scale = result.model.trial, result._sets.treated, result.effect_scale
    events = trial.outcome.mean * (trial.size if trial.names.exposure else trial.count)
    none = np.mean(events < 1e-9)
    few = min(np.median(events[treated]), np.median(events[~treated])) < _FEW_EVENTS
    if scale == "difference" or not (none > 0.2 or (few and (trial.counts_events or none))):
        return []
    options = {"method": "harmonic", "cov_type": "jackknife", "scale": scale}
    marginal = by_design(result.model, options, adjusted=False)
    bias = "which biases a mean of log ratios, and not the marginal (Mantel-Haenszel) ratio"
    if none > 0.2:
        note = marginal.caution(f"{none:.0%} of the clusters have no events, {bias}")
        return [warn(note, InferenceWarning)]
    return [marginal.caution(f"most clusters of an arm have few events, {bias}")]


def imbalanced(result: Any, of_clusters: Floats) -> list[Note]:
    """Caution where covariates of the cluster that differ by arm bias a two-stage fit."""
    if not of_clusters.shape[1]:
        return []
    # Stage 1 takes for the covariates' the share of the effect that lies along their imbalance.
    gaps = result._sets.difference(of_clusters)
    share = float(np.mean(gaps @ np.linalg.lstsq(gaps, np.ones(len(gaps)), rcond=None)[0]))
    if abs(result.params[0]) * share <= 0.35 * (1 - share) * result.bse[0] and share <= 0.3:
        return []
    options = {"estimand": "cluster", "method": "aipw", "scale": result.effect_scale}
    problem = (
        "covariates of the cluster differ between the arms, which pulls the estimate about "
        f"{share:.0%} of the way to no effect. The test of no effect holds"
    )
    return [by_design(result.model, options).caution(problem)]


def two_level_bias(effects: Floats, variances: Floats, trial: Trial | None) -> str:
    """Say why weighting the pair effects by their precision biases the estimate, if it does."""
    errors = np.sqrt(variances)
    # With a rare outcome the errors rise on both sides of zero, which a line does not show.
    if related(effects, errors) or related(np.abs(effects), errors, 0.01):
        return "the effects and their standard errors are related"
    if trial is None:
        return ""
    spread = np.sqrt(trial.outcome.variance * trial.count)
    if trial.counts_events or related(trial.outcome.centred, spread):
        return "the outcome's variance moves with its mean"
    if _changes_with_size(Sets(trial.roster.pair, trial.roster.treated, trial.size), effects):
        return "the effect changes with the size of the clusters"
    return ""


def two_level(result: Any) -> list[Note]:
    """Caution where the two-level model is biased, or its interval too narrow."""
    model, m = result.model, result.nobs
    if why := two_level_bias(model.endog, model.variances, model.trial):
        problem = f"{why}, which biases the two-level estimate"
        if model.marginal is not None:
            return [model.marginal.caution(problem)]
        mean = model.endog.mean()
        se = model.mean_se or model.endog.std(ddof=1) / m**0.5
        half = critical_value(0.05, m - 1, True) * se
        call = "the mean row of the fit's compare()"
        if model.trial is None:
            call = "scipy.stats.ttest_1samp on them"
        found = figures(mean, [mean - half, mean + half], model.effect_scale)
        holds = f"The plain mean of the pair effects holds its level: {call} gives {found}."
        return [Note(f"Caution: {problem}. {holds}", "caution")]
    if result.knapp_hartung or result.method == "bayes" or (m >= _FEW and result.method != "fixed"):
        return []
    why = f"with fewer than {_FEW} pairs the normal interval is too narrow"
    if result.method == "fixed":
        why = "the fixed-effect interval ignores variation between clusters, and is far too narrow"
    options = {"method": "reml", "knapp_hartung": True}
    text = f"Caution: {why}. method='reml' with knapp_hartung=True allows for that"
    if len(result.params) == 1:
        with silenced():
            other = model.fit(**options)._results
        text += f", and gives {figures(other.params[0], other.conf_int()[0], model.effect_scale)}"
    return [Note(f"{text}.", "caution", options)]
