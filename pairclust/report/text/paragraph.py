"""A paragraph for the methods section of a paper."""

import math

from pairclust._typing import Floats
from pairclust.exceptions import counted, plural
from pairclust.records import Effect
from pairclust.report.digits import degrees
from pairclust.report.labels import is_code
from pairclust.report.text import captions, clauses, words
from pairclust.report.text.clauses import sentence
from pairclust.report.text.words import and_list
from pairclust.trial.trial import Names


def _arm_names(names: Names) -> tuple[str, str]:
    """Name the treated arms and the control, by their labels where those are words."""
    control = "the control arm" if is_code(names.control) else str(names.control)
    if names.at_margins or names.other_factors:
        which = and_list(names.dummies) + ", each," if names.at_margins else names.treatment
        return f"those given {which}", "those not given it"
    if names.arms:
        return and_list([captions.arm_name(label) for label, _ in names.arms]) + ", each", control
    return "the treated arm" if is_code(names.treated) else str(names.treated), control


def _sample(effect: Effect) -> str:
    """Count the observations, the people if they are known, and the clusters."""
    people = sum(arm.people for arm in (effect.control, effect.treated) if arm)
    sample = words.sample(effect.require_names(), effect.nobs, people)
    return f"{sample} in {counted(sum(size * n for size, n in effect.set_sizes), 'cluster')}"


def _design(whole: Effect) -> str:
    names = whole.require_names()
    sets = words.matched_sets(whole)
    if (names.arms or names.other_factors) and not words.is_stratified(whole):
        sets = counted(sum(n for _, n in whole.set_sizes), "matched set")
    treated, control = _arm_names(names)
    outcome = whole.outcome
    if names.endpoint:
        # A column such as "admitted" is no noun, so it stands in brackets.
        outcome = f"the time to the event ({words.event_name(names.endpoint, outcome)})"
    return (
        f"The analysis of {outcome} has {_sample(whole)} ({sets}), and compares {treated} "
        f"with {control}."
    )


def _comparisons(whole: Effect, effects: list[Effect]) -> str:
    """Say what each of several arms is compared on, where one lacks a set."""
    if whole.require_names().at_margins or whole.require_names().other_factors:
        return sentence(clauses.margins(effects[0]))
    if whole.estimated_by("regression", "mixed"):
        return "All arms stand in one regression." if whole.require_names().arms else ""
    n_sets = [sum(n for _, n in effect.set_sizes) for effect in [whole, *effects]]
    if len(set(n_sets)) == 1:
        return ""
    noun = "stratum" if words.is_stratified(whole) else "set"
    each = dict.fromkeys(
        f"{captions.arm_name(effect.require_names().treated)} in {counted(n, noun)} "
        f"({_sample(effect)})"
        for effect, n in zip(effects, n_sets[1:], strict=True)
    )
    sets = plural(noun)
    return f"Each arm is compared in the {sets} that can be used for it: {and_list(list(each))}."


def _interactions(effects: list[Effect]) -> str:
    """Say what the effect was allowed to vary with."""
    moderators = dict.fromkeys(name for effect in effects for name, _ in effect.factors[1:])
    if not moderators:
        return ""
    if effects[0].estimated_by("regression", "mixed"):
        return f"The regression has the treatment's products with {and_list(list(moderators))}."
    return (
        f"The effect was allowed to vary with {and_list(list(moderators))}, and its coefficients "
        "are those of the best linear approximation to it."
    )


def _estimation(effect: Effect) -> str:
    return clauses.sentences(
        clauses.adjusted_for(effect.terms if effect.covariates else (), "the effect"),
        clauses.estimation(effect).replace("the effect", "it", 1),
        clauses.half_added(effect),
        clauses.covariates_enter(effect),
        clauses.not_in_the_cox_model(effect),
    )


def _which(effect: Effect) -> str:
    """Name an effect among those of its fit, inside a sentence."""
    parts = [effect.arm and captions.arm_name(effect.arm), captions.term_name(effect)]
    return ", ".join(filter(None, [*parts, *(level for _, level in effect.subgroup)]))


def contrasts_defined(contrasts: list[Effect], weights: Floats, effects: list[Effect]) -> str:
    """Say what each contrast is, from a row of `weights` on the `effects` for each."""
    names = [f"the effect ({captions.caption(effect) or effect.name})" for effect in effects]
    each = [
        f"{captions.own_caption(contrast)} is {captions.combination(list(row), names)}"
        if not contrast.product
        else captions.factorial_term(contrast)
        for contrast, row in zip(contrasts, weights, strict=True)
    ]
    logs = ", on the log scale" if contrasts[0].scale.is_ratio else ""
    return f"We report contrasts of the effects{logs}: {'; '.join(each)}."


def subgroups_defined(effects: list[Effect]) -> str:
    """Say by what an analysis was repeated."""
    columns = and_list([column for column, _ in effects[0].subgroup])
    levels = dict.fromkeys(", ".join(level for _, level in effect.subgroup) for effect in effects)
    return (
        f"The analysis was repeated in subgroups by {columns} ({'; '.join(levels)}), with a test "
        "of interaction that is not corrected for multiple testing."
    )


def reference_distribution(effects: list[Effect]) -> str:
    """Name the distribution of the tests, with each arm's degrees of freedom if they differ."""
    tests = "Intervals and two-sided tests"
    if effects[0].scale.is_ratio:
        tests += ", on the log scale,"
    if not math.isfinite(effects[0].df):
        return f"{tests} use the normal distribution."
    each = [degrees(effect.df) for effect in effects]
    if len(set(each)) > 1:
        each = [f"{df} ({_which(e)})" for df, e in zip(each, effects, strict=True)]
    whole = all(abs(effect.df - round(effect.df)) < 1e-6 for effect in effects)
    reference = f"{and_list(list(dict.fromkeys(each)))}{'' if whole else ' Satterthwaite'} degrees"
    reference += " of freedom"
    if any(effect.design_df > effect.df for effect in effects):
        reference += " (lowered for skewness where the effect changes with size)"
    return f"{tests} use the t distribution on {reference}."


def _by_arm(effects: list[Effect], sentences: list[str]) -> str:
    """Say once what holds of every arm, and else say it of each."""
    arms: dict[str, list[str]] = {}
    for effect, text in zip(effects, sentences, strict=True):
        name = captions.part_name(effect)
        if name not in arms.setdefault(text, []):
            arms[text].append(name)
    if len(arms) == 1:
        return sentences[0]
    return " ".join(f"For {and_list(own)}, {s[0].lower()}{s[1:]}" for s, own in arms.items() if s)


def _losses(whole: Effect, effects: list[Effect]) -> list[str]:
    sentences = []
    if whole.shifts is not None:
        sentences.append(words.filled_in(whole.shifts, whole.weights_for_loss))
    if losses := words.left_out(whole):
        sentences.append(f"The analysis left out {and_list(losses)}.")
    elif not whole.require_names().summarized and not any(map(words.left_out, effects)):
        sentences.append("No rows or clusters were left out.")
    if whole.counts_the_lost and whole.flow is not None and whole.flow.lost.any():
        sentences.append(f"The outcome was missing for {words.lost_by_arm(whole)}.")
        sentences.append(sentence(clauses.missing_outcomes(effects[0])))
    if any(size == 1 for effect in effects for size, _ in effect.set_sizes):
        sentences.append(sentence(clauses.incomplete_sets(whole, "keep")))
    return sentences


def sentences_of(
    whole: Effect,
    effects: list[Effect],
    version: str,
    contrasts: tuple[str, list[Effect]] | None = None,
) -> list[str]:
    """Describe the `effects` of one fit; `whole` is of all arms together.

    Where `contrasts` of them are reported, it has their definition and their records.
    """
    defined, reported = contrasts or ("", effects)
    names = whole.require_names()
    sets = "pairs" if words.set_noun([whole]) == "pair" else "sets"
    sentences = [
        words.how_randomized(whole, sets),
        _design(whole),
        _comparisons(whole, effects),
        clauses.sentences(
            clauses.at_risk(whole),
            f"the effect is {clauses.measure(whole)}",
            clauses.estimand(whole) + words.acronym(whole),
            clauses.two_distributions(whole),
        ),
        _interactions(effects),
        _by_arm(effects, list(map(_estimation, effects))),
        clauses.sentences(clauses.instrument(whole), clauses.change(whole), clauses.weights(whole)),
    ]
    if names.time:
        rounds = f"The outcome was measured at {names.time} {and_list(names.after)}"
        if names.before:
            rounds += f", and the baseline at {names.time} {and_list(names.before)}"
        sentences.append(f"{rounds}.")
    sentences += [
        _by_arm(effects, [sentence(clauses.errors(effect)) for effect in effects]),
        defined,
        reference_distribution(reported),
        sentence(clauses.of_compliers(any(effect.tested_stage for effect in reported))),
    ]
    sentences += _losses(whole, effects)
    if source := words.source(effects):
        sentences.append(f"The analysis used pairclust {version}, and follows {source}.")
    else:
        sentences.append(f"The analysis used pairclust {version}.")
    return list(filter(None, sentences))
