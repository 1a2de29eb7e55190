"""A paragraph for the methods section of a paper."""

from pairclust.exceptions import counted
from pairclust.report import facts
from pairclust.report.facts import Method
from pairclust.trial import Trial

_CONTRASTS = {"difference": "difference", "ratio": "ratio", "odds_ratio": "odds ratio"}
_VARIANCES = {
    "design-based": "the design-based variance, from the variation between matched sets",
    "CR2": "the bias-reduced CR2 variance over matched sets",
    "Donner-Klar": "the variance of Donner and Klar",
    "jackknife": "a jackknife that leaves out one matched set at a time and refits everything",
    "influence": "the influence curve, summed within matched sets",
    "paired": "the paired t test of the cluster summaries",
}


def _and(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def paragraph(
    trial: Trial, method: Method, scale: str, dfs: list[str] | None, skewed: bool, version: str
) -> str:
    """Describe a fit; `dfs` is None for a normal interval, and has one entry for each arm."""
    names = trial.names
    unit = "observations" if names.time else "people" if not names.exposure else "records"
    sets = facts.matched_sets(trial)
    if names.arms:
        sets = counted(trial.roster.n_pairs, "matched set")
    arms = _and([str(label) for label, _ in names.arms] or [str(names.treated)])
    quantity = "rates" if names.exposure else "risks" if trial.outcome.binary else "means"
    contrast = f"{_CONTRASTS[scale]} of {quantity}" if scale != "odds_ratio" else "odds ratio"
    contrast = f"{'marginal' if method.marginal else 'within-pair (not marginal)'} {contrast}"
    if names.take_up:
        contrast = f"effect of {names.take_up} among compliers"
    said = [
        f"Clusters were randomized within matched sets. The analysis of {names.outcome} has "
        f"{trial.nobs:,} {unit} in {len(trial.roster):,} clusters ({sets}), and compares "
        f"{names.treatment} = {arms}{', each' * bool(names.arms)} with {names.treatment} = "
        f"{names.control}.",
        f"The estimand is the {contrast}: {method.meaning} ({method.estimand}).",
        f"It was estimated by {method.by}, "
        + (
            f"adjusted for {_and(method.covariates)}."
            if method.covariates
            else "with no adjustment for covariates."
        ),
    ]
    if names.time:
        before = f", and round {_and(list(names.before))} is the baseline" if names.before else ""
        said.append(
            f"The outcome is that of round {_and(list(names.after))} of {names.time}{before}."
        )
    if names.weights:
        said.append(f"Rows are weighted by {names.weights}.")
    variance = next(text for key, text in _VARIANCES.items() if method.variance.startswith(key))
    reference = "the normal distribution"
    if dfs is not None:
        kind = " Satterthwaite" * any("." in df for df in dfs)
        reference = (
            f"the t distribution on {_and(list(dict.fromkeys(dfs)))}{kind} degrees of freedom"
        )
        reference += " (lowered for skewness where the effect changes with size)" * skewed
    said.append(
        f"Standard errors{' of the log' * (scale != 'difference')} come from {variance}"
        f"{', which is an upper bound for this estimand' * ('upper bound' in method.variance)}; "
        f"intervals and two-sided tests use {reference}."
    )
    dropped = facts.dropped(trial)
    said += [
        trial.filled,
        f"Left out were {_and(dropped.split('; '))}."
        if dropped
        else "No rows or clusters were left out.",
        "Clusters whose partner was lost were kept." * (not trial.roster.complete.all()),
        f"The analysis used pairclust {version}, and follows {method.source}.",
    ]
    return " ".join(filter(None, said))
