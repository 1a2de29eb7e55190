"""A paragraph for the methods section of a paper."""

import math

from pairclust.exceptions import counted
from pairclust.records import Effect
from pairclust.report import words
from pairclust.report.digits import degrees
from pairclust.report.words import and_list


def _design(whole: Effect) -> str:
    names = whole.require_names()
    unit = "observations" if names.time or names.exposure else "people"
    n_clusters = sum(size * n for size, n in whole.set_sizes)
    sets, arms = words.matched_sets(whole), str(names.treated)
    if names.arms:
        sets = counted(sum(n for _, n in whole.set_sizes), "matched set")
        arms = and_list([str(label) for label, _ in names.arms]) + ", each"
    return (
        f"Clusters were randomized within matched sets. The analysis of {whole.outcome} has "
        f"{whole.nobs:,} {unit} in {n_clusters:,} clusters ({sets}), and compares "
        f"{names.treatment} = {arms} with {names.treatment} = {names.control}."
    )


def _estimand(effect: Effect) -> str:
    contrast = words.scale_name(effect.scale)
    if effect.scale != "odds_ratio":
        contrast += f" of {effect.quantity}s"
    if effect.among_compliers:
        contrast = f"effect of {effect.require_names().take_up} among compliers"
    elif effect.estimator == "two-stage" and effect.scale != "difference":
        contrast = f"within-pair (not marginal) {contrast}"
    else:
        contrast = f"marginal {contrast}"
    return f"The estimand is the {contrast}: {words.meaning(effect)} ({effect.estimand})."


def _estimation(effect: Effect) -> str:
    by = words.ESTIMATORS[effect.estimator].by
    if effect.estimator == "two-stage" and effect.covariates:
        by += ", as residuals from a first stage without the treatment"
    if effect.regression and effect.covariates:
        by += f" ({effect.regression})"
    if effect.baseline == "change":
        by += ", applied to the change from each cluster's baseline mean"
    if effect.among_compliers:
        both = f"{effect.outcome} and on {effect.require_names().take_up}"
        by = f"instrumenting with the assignment, whose effects on {both} are found by {by}"
    if effect.selected:
        by += ", with covariates chosen by leaving out one set at a time"
    if effect.covariates:
        return f"It was estimated by {by}, and adjusted for {and_list(effect.covariates)}."
    return f"It was estimated by {by}, with no adjustment for covariates."


def _inference(effect: Effect) -> str:
    errors = "Standard errors" if effect.scale == "difference" else "Standard errors of the log"
    variance = words.VARIANCES[effect.variance][1]
    if effect.bounded:
        variance += ", which is an upper bound for this estimand"
    reference = "the normal distribution"
    if math.isfinite(effect.df):
        kind = "" if abs(effect.df - round(effect.df)) < 1e-6 else " Satterthwaite"
        reference = f"the t distribution on {degrees(effect.df)}{kind} degrees of freedom"
    if effect.design_df > effect.df:
        reference += " (lowered for skewness where the effect changes with size)"
    return f"{errors} come from {variance}; intervals and two-sided tests use {reference}."


def _by_arm(effects: list[Effect], sentences: list[str]) -> str:
    """Say once what holds of every arm, and else say it of each."""
    arms: dict[str, list[str]] = {}
    for effect, sentence in zip(effects, sentences, strict=True):
        arms.setdefault(sentence, []).append(effect.arm)
    if len(arms) == 1:
        return sentences[0]
    return " ".join(f"For {and_list(own)}, {s[0].lower()}{s[1:]}" for s, own in arms.items() if s)


def _losses(whole: Effect) -> list[str]:
    sentences = []
    if whole.shifts is not None:
        sentences.append(words.filled_in(whole.shifts))
    if losses := words.left_out(whole):
        sentences.append(f"Left out were {and_list(losses)}.")
    elif not whole.require_names().summarized:
        sentences.append("No rows or clusters were left out.")
    if whole.counts_the_lost and whole.flow is not None:
        clusters, people = whole.flow.lost.sum(axis=1)
        if whole.estimator == "tmle" and clusters:
            lost = counted(clusters, "cluster")
            sentences.append(f"The estimate is weighted to allow for {lost} without an outcome.")
        elif whole.estimator == "calibrated" and people:
            sentences.append("Those without an outcome still count, through their covariates.")
    if any(size == 1 for size, _ in whole.set_sizes):
        sentences.append("Clusters whose partner was lost were kept.")
    return sentences


def paragraph(whole: Effect, effects: list[Effect], version: str) -> str:
    """Describe the `effects` of one fit, one for each arm; `whole` is of all arms together."""
    names = whole.require_names()
    sentences = [
        _design(whole),
        _estimand(whole),
        _by_arm(effects, list(map(_estimation, effects))),
    ]
    if names.time:
        rounds = f"The outcome is that of round {and_list(names.after)} of {names.time}"
        if names.before:
            rounds += f", and round {and_list(names.before)} is the baseline"
        sentences.append(f"{rounds}.")
    if names.weights:
        sentences.append(f"Rows are weighted by {names.weights}.")
    sentences += [_by_arm(effects, list(map(_inference, effects))), *_losses(whole)]
    if source := words.ESTIMATORS[whole.estimator].source:
        return " ".join(
            [*sentences, f"The analysis used pairclust {version}, and follows {source}."]
        )
    return " ".join([*sentences, f"The analysis used pairclust {version}."])
