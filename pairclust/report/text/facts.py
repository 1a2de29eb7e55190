"""The lines and the notes of a summary, from an effect's record."""

from collections.abc import Sequence

import numpy as np

from pairclust._nouns import say
from pairclust.exceptions import counted
from pairclust.records import ArmCounts, Effect
from pairclust.report.digits import number
from pairclust.report.text.words import (
    acronym,
    amount,
    coefficient,
    conditional,
    contrast,
    estimator,
    left_out,
    lost_by_arm,
    matched_sets,
    meaning,
    sample,
    set_weights,
    source,
    variance,
    whom,
)

Facts = list[tuple[str, str]]

_BASELINES = {
    "change": "subtracted from each cluster's mean; the two means are of the later rounds",
    "none": "not used",
}
# By the key of an estimator or a variance that a user must name.
_WHERE_IT_FAILS = {
    "arithmetic": "Weighting pairs by size is biased where partners differ in size and the effect "
    "changes with size.",
    "harmonic": "Harmonic weights bias the estimate where the effect differs between pairs.",
    "horvitz-thompson": "Horvitz-Thompson changes when a constant is added to the outcome.",
    "regression": "The regression misses the average effect where the effect changes with the "
    "precision by which it weights the sets.",
    "mixed": "The mixed model weights each cluster by its precision, so it misses the effect on "
    "the average person where the effect changes with size.",
    "clan": "The analysis of Stata's clan is pulled towards no effect where covariates of the "
    "cluster differ between the arms, and where 0.5 is added for a cluster without events.",
    "donner-klar": "The Donner-Klar variance is biased, and can be too large or too small.",
    "influence curve": "The influence curve ignores that the models were fitted, so its interval "
    "is too narrow with few pairs or with lost clusters.",
}
_HAJEKS_DESIGN = (
    "Hajek's design variance is too small where a few clusters hold much of the weight."
)
COMPLIERS_TEST = (
    "A complier effect's test and interval are those of Anderson and Rubin, which hold however "
    "weak the first stage is. They do not come from the standard error."
)


def endpoint_facts(effect: Effect) -> Facts:
    """Return the summary's lines on a time to an event."""
    endpoint = effect.require_endpoint()
    values = {
        "Event": endpoint.event,
        "Censored": endpoint.censored,
        "Competing": endpoint.competing,
    }
    facts = [("Measure", contrast(effect))]
    facts += [(k, f"{endpoint.status} = {', '.join(own)}") for k, own in values.items() if own]
    if endpoint.entry:
        facts.append(("Late entry", endpoint.entry))
    if endpoint.in_days:
        facts.append(("Time", "in days"))
    return facts


def headline(effect: Effect) -> str:
    """Say in a line what was estimated."""
    names = effect.require_names()
    parts = [
        f"{effect.outcome}, {names.treatment} = {names.treated} against {names.control}",
        whom(effect) + acronym(effect),
        estimator(effect),
        f"variance: {variance(effect)}",
    ]
    if effect.endpoint:
        parts.insert(1, contrast(effect))
    if losses := left_out(effect):
        parts.append(f"dropped {'; '.join(losses)}")
    return "; ".join(parts)


def arm_counts(effect: Effect, arm: ArmCounts | None) -> str:
    """Give an arm's people, events and clusters."""
    if arm is None:
        return ""
    names = effect.require_names()
    count = sample(names, arm.n, arm.people)
    if names.endpoint:
        count += f" (time at risk {amount(arm.time)})"
    elif np.isfinite(arm.time):
        count = f"{arm.time:,.6g} {names.exposure} of {count}"
    if np.isfinite(arm.events):
        count = f"{counted(arm.events, 'event')} in {count}"
    if arm.censored > 0:
        count += f", {arm.censored:,.0f} censored before the end"
    return f"{count}, {counted(arm.clusters, 'cluster')}"


def method_facts(effect: Effect) -> Facts:
    """Return the summary's lines on the estimand and the adjustment."""
    who = whom(effect)
    if not set_weights(effect):
        who += f" ({effect.estimand})"
    what = coefficient(effect)
    if effect.among_compliers:
        what = f"{what.partition(',')[0]} that take-up makes"
    if "link" in effect.regression:
        what += "; not a coefficient of the model above"
    facts = [("Coefficient", what), ("Estimand", f"{who}: {meaning(effect)}")]
    if effect.estimated_by("arithmetic"):
        whose = "that of Imai, King and Nall (2009)"
        if not source([effect]):
            whose = "pairclust's extension of the estimator of Imai, King and Nall (2009)"
        facts.append(("Method", whose))
    if effect.names and (others := effect.names.other_factors):
        facts.append(
            ("Factorial", f"at the margins: adjusted for and averaged over {', '.join(others)}")
        )
    if effect.covariates:
        facts.append(("Adjusted for", ", ".join(effect.covariates)))
    if effect.components is not None:
        between, within = map(number, effect.components)
        facts.append(("Variances", f"{between} between clusters, and {within} within them"))
    if effect.weights_for_loss and effect.flow is not None and effect.flow.lost.any():
        given = "the arm and the covariates" if effect.covariates else "the arm"
        facts += [
            ("No outcome", lost_by_arm(effect)),
            (
                "Weighted",
                f"for that loss, which is taken as random given {given}; the largest weight is "
                f"{effect.largest_weight:.3g}",
            ),
        ]
    if effect.baseline in _BASELINES:
        facts.append(("Baseline", _BASELINES[effect.baseline]))
    return facts


def where_it_fails(effect: Effect) -> list[str]:
    """Return the fixed sentence of each method that the user has named in place of the default."""
    key = effect.require_estimator().key
    if (key, effect.variance) == ("hajek", "design"):
        return [say(_HAJEKS_DESIGN)]
    if key == "regression" and not effect.require_estimator().by_precision:
        return []
    if (key, effect.estimand) == ("calibrated", "person average"):
        key = "arithmetic"
    return [say(text) for own, text in _WHERE_IT_FAILS.items() if own in (key, effect.variance)]


def method_notes(effect: Effect) -> list[str]:
    """Return what a reader of the summary must know of the method."""
    notes = where_it_fails(effect)
    if condition := conditional(effect):
        notes.append(
            f"The odds ratio is {condition}, and so need not equal the marginal odds ratio of the "
            "arms' risks."
        )
    if effect.bounded:
        text = (
            f"The variance of the {effect.estimand} cannot be identified. The standard error is "
            "an upper bound, so the test and the interval are conservative."
        )
        if np.isfinite(effect.se_lower):
            text += f" Its lower bound is {number(effect.se_lower)}."
        notes.insert(0, text)
    return notes


def design_facts(effect: Effect, n_before: int | None) -> Facts:
    """Return the summary's lines on the sets, the rounds and the weights."""
    names = effect.require_names()
    facts = []
    if names.design == "strata":
        facts.append(("Strata", matched_sets(effect)))
    elif names.design == "pairs" and any(size != 2 for size, _ in effect.set_sizes):
        facts.append(("Matched sets", matched_sets(effect)))
    if names.time:
        rounds = f"{names.time} = {', '.join(names.after)} ({counted(effect.nobs, 'observation')})"
        if n_before is not None:
            before = f"{', '.join(names.before)} ({counted(n_before, 'observation')})"
            rounds += f" after treatment; {before} before"
        facts.append(("Rounds", rounds))
    given = {"Events among": names.trials, "Events over": names.exposure, "Weights": names.weights}
    return facts + [(label, name) for label, name in given.items() if name]


def dropped_facts(effect: Effect, of_single_arms: Sequence[str] = ()) -> Facts:
    """Return the summary's lines on what was left out, of the whole trial and of single arms."""
    lines = list(of_single_arms)
    if losses := left_out(effect):
        lines.insert(0, "; ".join(losses))
    elif effect.require_names().summarized:
        lines.insert(0, "not known from a table of clusters")
    return [("Dropped", line) for line in lines or ["nothing"]]
