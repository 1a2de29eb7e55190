"""Notice where a 95% interval covers too seldom, and give the one that holds.

A caution needs evidence in the data at hand, so that it is rare where nothing is wrong. How often
each one appears is in docs/validity.md.
"""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pairclust._typing import Floats
from pairclust.estimators.ate import inverse_probability_effect, weighted_effect
from pairclust.estimators.intervals import critical_value
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, InferenceWarning, silenced, warn
from pairclust.fitting.weighting import weigh
from pairclust.report.summary import degrees
from pairclust.trial import Trial

MARK = "Caution: "
SKEWED = "The effect changes with the size of the pairs, which skews the estimate."

_UNEQUAL, _VERY_UNEQUAL = 0.35, 0.8
_FEW, _FEW_EVENTS = 30, 5
# A standard error this near to one that holds is not in doubt.
_ALIKE = 1.1
_FEW_LARGE = "the effect changes with size and a few large clusters decide it"
HOLDS = {"method": "hajek", "cov_type": "jackknife"}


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


def figures(estimate: float, limits: Any, scale: str) -> str:
    """Write an estimate and its 95% interval, a ratio as a ratio."""
    values, name = np.array([estimate, *limits]), ""
    if scale != "difference":
        values, name = np.exp(values), f"the {scale.replace('_', ' ')} "
    digits = int(np.clip(2 - np.floor(np.log10(values[2] - values[1] or 1)), 0, 12))
    return name + "{} (95% interval {} to {})".format(*(f"{v:.{digits}f}" for v in values))


def _refit(result: Any, **changes: Any) -> Any:
    """Fit again with other options, in silence; None if that cannot be done."""
    try:
        with silenced():
            return result.model.fit(**result._options | changes)._results
    except DesignError:
        return None


def _instead(result: Any, other: Any = None, **changes: Any) -> str:
    """Give the call that holds its level, and what it finds."""
    options = result._options | changes
    defaults = inspect.signature(result.model.fit).parameters
    usual = {"estimand": "UATE" if result.model.trial.population is None else "PATE"}
    given = {k: v for k, v in options.items() if v != usual.get(k, defaults[k].default)}
    call = f"fit({', '.join(f'{name}={value!r}' for name, value in given.items())})"
    other = other or _refit(result, **changes)
    if other is None:
        return f"{call} holds its level, but cannot be fitted to these data."
    found = figures(other.params[0], other.conf_int()[0], other.effect_scale)
    doubted = any(note.startswith(MARK) for note in other.notes)
    return f"{call} {'comes nearest to' if doubted else 'holds'} its level, and gives {found}."


def _growth(sets: Sets, means: Floats) -> float:
    """Return the change of the pair effects with log size, or 0 without evidence of one."""
    cv, df = _cv(sets.weight), sets.m - 3
    if cv <= _UNEQUAL or df < 2:
        return 0.0
    control, treated = sets.arm_means(np.log(sets.weight))
    # Halfway between equal and inverse-size variances, whose true mix is not known.
    root = sets.pair_weights(harmonic=True) ** 0.25
    others = root[:, None] * np.column_stack([np.ones(sets.m), treated - control])
    both = root[:, None] * np.column_stack([(control + treated) / 2, sets.difference(means)])
    size, effect = (both - others @ np.linalg.lstsq(others, both, rcond=1e-10)[0]).T
    if size @ size <= 1e-12 or not effect.any():
        return 0.0
    r2 = (size @ effect) ** 2 / (size @ size * (effect @ effect))
    pvalue = special.betainc(df / 2, 0.5, max(0, 1 - r2))
    return (
        float(size @ effect / (size @ size))
        if pvalue < (0.1 if cv > _VERY_UNEQUAL else 0.05)
        else 0.0
    )


def _size_problem(sets: Sets, means: Floats, se: float) -> str:
    """Say why an average over people of pair differences may cover too seldom, if it may."""
    growth = _growth(sets, means)
    if not growth:
        return ""
    # Eq. 5 gives partners the same weight, and so the larger too little (eq. 6).
    logs = np.log(sets.weight)
    mismatch = sets.pair_weights() @ np.mean(sets.arm_means(logs), axis=0)
    mismatch -= np.average(logs, weights=sets.weight)
    if abs(growth * mismatch) > 0.35 * se:
        return (
            "partners differ in size and the effect changes with size, which biases this estimate"
        )
    if _cv(sets.weight) > _VERY_UNEQUAL:
        return f"{_FEW_LARGE}, so this interval covers too seldom"
    return ""


def _skewed(result: Any, means: Floats) -> list[str]:
    """Say where the recommended fit gave up degrees of freedom, and where that may not do."""
    sets, notes = result._sets, []
    design = result._weighting.degrees.design
    if result.use_t and design - result.df_resid > 0.01:
        notes.append(
            f"{SKEWED} To allow for that, the degrees of freedom are {degrees(result.df_resid)} in "
            f"place of {degrees(design)}."
        )
    roster = result.model.trial.roster
    if _cv(sets.weight) > _VERY_UNEQUAL and roster.complete.all() and _growth(sets, means):
        notes.append(
            f"{MARK}{_FEW_LARGE}. No interval for an average over people is then sure to hold "
            "its level; this one comes nearest, and can cover as little as 91%. For the average "
            f"over clusters, {_instead(result, estimand='cluster')}"
        )
    return notes


def design_based(result: Any, residual_scores: bool) -> list[str]:
    """Caution an ATE or IV fit. Unlike eq. 11, a ratio has `residual_scores`."""
    sets, means, weights = (
        result._sets,
        result._weighting.outcome(result.model.trial).centred,
        result._weights,
    )
    if not result.bse[0] or result.method == "horvitz-thompson":
        return []
    if (result.method, result.cov_type) == tuple(HOLDS.values()):
        return _skewed(result, means)
    if _cv(sets.weight) <= 0.1:
        return []
    why, holding = "", None
    if result.method == "arithmetic":
        crude = weighted_effect(sets, means, 0.0, weights, "design", "difference", None)
        se = float(np.linalg.norm(crude.scores))
        why = _size_problem(sets, means, se)
        hajek = inverse_probability_effect(sets, means, 0.0, True, "difference")
        holding = _refit(result, **HOLDS) if why or abs(hajek.effect - crude.effect) > se else None
    if holding is not None:
        gap = abs(holding.params[0] - result.params[0]) / result.bse[0]
        if gap > (0.5 if why else 2):
            why = why or "partners differ in size, so the weighting of the clusters matters"
            text = f"{MARK}{why}. Hajek's estimate is {gap:.1f} standard errors away. "
            return [warn(text + _instead(result, holding, **HOLDS), InferenceWarning)]
    # The heaviest pairs pull plain residuals towards zero.
    effective = 1 / float(weights @ weights)
    plain = (residual_scores or result.method == "hajek") and result.cov_type == "design"
    if not why and plain and _cv(weights) > _UNEQUAL and effective < _FEW:
        why = f"the unequal pairs count as only {effective:.0f}, and this interval is too narrow"
    return [f"{MARK}{why}. {_instead(result, holding, **HOLDS)}"] if why else []


def calibrated_by_size(result: Any, means: Floats) -> list[str]:
    """Caution a calibrated fit whose pairs are weighted by size."""
    se = float(result.bse[0]) * (1 if result.effect_scale == "difference" else result.control_mean)
    why = _size_problem(result._sets, means, se)
    if not why:
        return []
    return [
        f"{MARK}{why}. No option of this model holds for an average over people; PairedClusterATE "
        "with method='hajek' and the same covariates comes nearest. For the average over pairs, "
        + _instead(result, pair_weights="equal")
    ]


def targeted(result: Any, n_slopes: int) -> list[str]:
    """Caution a TMLE fit whose variance ignores what was fitted."""
    m = result.n_pairs
    if result.cov_type == "jackknife" or not result.bse[0]:
        return []
    lost = (result.model.trial.count == 0).any() and m <= 2 * _FEW
    certain = lost or (result._options["select"] and m < _FEW)
    if not certain and m >= 20 * n_slopes:
        return []
    other = _refit(result, cov_type="jackknife")
    if not certain and other is not None and other.bse[0] <= _ALIKE * result.bse[0]:
        return []
    why = "the variance ignores that covariates were fitted, so with few pairs"
    why = "with clusters missing from so few pairs" if lost else why
    instead = _instead(result, other, cov_type="jackknife")
    return [f"{MARK}{why} this interval is too narrow. {instead}"]


def _on_cluster_means(trial: Trial, scale: Any, adjusted: bool, **options: Any) -> str:
    """Give the call of PairedClusterATE with some options, and what it finds."""
    given = options | ({} if scale == "difference" else {"scale": scale})
    call = f"PairedClusterATE with fit({', '.join(f'{k}={v!r}' for k, v in given.items())})"
    if not adjusted and trial.covariates:
        trial = replace(trial, columns={}, means={})
        call += " and no covariates"
    try:
        with silenced():
            weighting = weigh(
                trial.with_means(),
                options.get("estimand"),
                options.get("method", "arithmetic"),
                "jackknife",
                "none",
            )
            found = weighting.estimate(trial.outcome, scale)
    except DesignError:
        return f"{call} holds its level, given fewer covariates."
    half = critical_value(0.05, found.df, True) * np.linalg.norm(found.scores)
    limits = found.effect + half * np.array([-1, 1])
    return f"{call} holds its level, and gives {figures(found.effect, limits, scale)}."


def two_stage(result: Any, of_clusters: Floats) -> list[str]:
    """Caution where few events, or imbalanced covariates of the cluster, bias a two-stage fit."""
    trial, sets, scale, notes = result.model.trial, result._sets, result.effect_scale, []
    events = trial.outcome.mean * (trial.size if trial.names.exposure else trial.count)
    none = np.mean(events < 1e-9)
    few = min(np.median(events[arm]) for arm in (sets.treated, ~sets.treated)) < _FEW_EVENTS
    if scale != "difference" and (none > 0.2 or (few and (trial.counts_events or none))):
        why = (
            f"{none:.0%} of the clusters have no events"
            if none > 0.2
            else "most clusters of an arm have few events"
        )
        marginal = _on_cluster_means(trial, scale, False, method="harmonic", cov_type="jackknife")
        text = (
            f"{MARK}{why}, which biases a mean of log ratios. For the marginal ratio "
            f"(Mantel-Haenszel), {marginal}"
        )
        notes.append(warn(text, InferenceWarning) if none > 0.2 else text)
    if of_clusters.shape[1]:
        # Stage 1 takes for the covariates' the share of the effect that lies along their imbalance.
        gaps = sets.difference(of_clusters)
        share = float(np.mean(gaps @ np.linalg.lstsq(gaps, np.ones(sets.m), rcond=None)[0]))
        if abs(result.params[0]) * share > 0.35 * (1 - share) * result.bse[0] or share > 0.3:
            notes.append(
                f"{MARK}covariates of the cluster differ between the arms, which pulls the "
                f"estimate about {share:.0%} of the way to no effect. The test of no effect holds. "
                + _on_cluster_means(trial, scale, True, estimand="cluster", cov_type="jackknife")
            )
    return notes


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
    if _growth(Sets(trial.roster.pair, trial.roster.treated, trial.size), trial.outcome.centred):
        return "the effect changes with the size of the clusters"
    return ""


def two_level(result: Any) -> list[str]:
    """Caution where the two-level model is biased, or its interval too narrow."""
    model, m = result.model, result.nobs
    if why := two_level_bias(model.endog, model.variances, model.trial):
        if model.effect_scale != "difference":
            found = _on_cluster_means(model.trial, model.effect_scale, False, **HOLDS)
            return [f"{MARK}{why}, which biases the two-level estimate. {found}"]
        mean = model.endog.mean()
        half = critical_value(0.05, m - 1, True) * (
            model.mean_se or model.endog.std(ddof=1) / m**0.5
        )
        call = (
            "scipy.stats.ttest_1samp on them"
            if model.trial is None
            else "the mean row of the fit's compare()"
        )
        return [
            f"{MARK}{why}, which biases the two-level estimate. The plain mean of the pair effects "
            f"holds its level: {call} gives "
            f"{figures(mean, [mean - half, mean + half], model.effect_scale)}."
        ]
    if result.knapp_hartung or result.method == "bayes" or (m >= _FEW and result.method != "fixed"):
        return []
    why = f"with fewer than {_FEW} pairs the normal interval is too narrow"
    if result.method == "fixed":
        why = "the fixed-effect interval ignores variation between clusters, and is far too narrow"
    with silenced():
        other = model.fit("reml", True)._results
    found = (
        ""
        if len(other.params) > 1
        else f", and gives {figures(other.params[0], other.conf_int()[0], model.effect_scale)}"
    )
    return [f"{MARK}{why}. method='reml' with knapp_hartung=True allows for that{found}."]
