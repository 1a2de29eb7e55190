"""The assumptions of a plan, estimated from a pilot."""

import math
from typing import Any

import numpy as np

from pairclust._typing import Floats
from pairclust.design.checks import trial_of
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError


def _variances(sets: Sets, means: Floats, noise: Floats) -> tuple[float, float, float]:
    """Return the variance within clusters, that between them, and that of true pair effects."""
    count = sets.weight
    known = ~np.isnan(noise)
    df = count[known] - 1
    within = float((noise * count)[known] @ df / max(df.sum(), 1))
    sampling = sets.difference_variance(within / count).mean()
    between_pairs = max(0.0, float(np.var(sets.difference(means), ddof=1) - sampling))
    by_arm = np.mean([np.var(arm, ddof=1) for arm in sets.arm_means(means)])
    between = max(float(by_arm - sampling / 2), between_pairs / 4)
    if between + within == 0 or between_pairs + within == 0:
        raise DesignError("The pilot's pair effects do not vary, so they cannot guide a plan.")
    return within, between, between_pairs


def assumptions_of(results: Any) -> dict[str, Any]:
    """Return keywords of `PairedClusterPower`, by moments from the crude cluster means."""
    trial = trial_of(results, "from_results")
    if trial.names.arms:
        raise DesignError("A plan compares two arms. Pass one arm's result, from result.arms.")
    if trial.names.endpoint is not None:
        raise DesignError(
            "The power formulas are not for a time to an event. Use simulate_power, with "
            "simulate_trial(outcome='survival')."
        )
    if trial.roster.stratified:
        raise DesignError(
            "The power formulas are for pairs. For strata, use simulate_power, with "
            "simulate_trial(clusters_per_arm=...)."
        )
    whole = trial.roster.complete & (trial.roster.by_arm(trial.count == 0).sum(axis=1) == 0)
    seen = whole[trial.roster.pair]
    roster = trial.roster.take(seen)
    count = trial.count[seen]
    if roster.n_pairs < 3:
        raise DesignError("A pilot needs three complete pairs to estimate its variances.")
    means = trial.outcome.centred[seen]
    noise = trial.outcome.variance[seen]
    sets = Sets(roster.pair, roster.treated, count)
    within, between, between_pairs = _variances(sets, means, noise)
    logs = np.log(sets.arm_means(count))
    size_match = np.corrcoef(logs)[0, 1] if np.ptp(logs, axis=1).all() else 1.0
    take_up = 1.0
    if trial.take_up is not None and trial.names.take_up_labels is not None:
        first_stage = sets.pair_weights() @ sets.difference(trial.take_up.centred[seen])
        take_up = min(1.0, abs(float(first_stage)))
    published = getattr(results, "method", "") == "arithmetic"
    return {
        "sd": math.sqrt(between + within),
        "icc": float(between / (between + within)) if between else None,
        "match_correlation": float(1 - between_pairs / (2 * between)) if between_pairs else None,
        "cluster_size": float(count.mean()),
        "cv": float(count.std(ddof=1) / count.mean()),
        "size_correlation": float(np.clip(size_match, -1, 1)),
        "take_up": float(take_up),
        "method": "arithmetic" if published else "aipw",
    }
