"""The methods of an analysis in words, for ``describe()``, the printed plan and the report.

Each function gives a clause of an effect's record, or nothing where there is nothing to say. A plan
makes a record without figures, and asks for the future tense.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pairclust._nouns import say
from pairclust.records import Effect
from pairclust.report.labels import DisplayLabels
from pairclust.report.text import words
from pairclust.report.text.words import and_list
from pairclust.scales import ODDS_RATIO


@dataclass(frozen=True)
class Tense:
    """The forms of "to be" that a clause needs, and what goes before another verb."""

    was: str
    were: str
    was_not: str
    is_: str
    are: str
    will: str


PAST = Tense("was", "were", "was not", "is", "are", "")
FUTURE = Tense("will be", "will be", "will not be", "will be", "will be", "will ")
TWO_DISTRIBUTIONS = (
    "an effect on a quantile compares the two arms' distributions, and is not the effect on any "
    "one person"
)
_BOUNDS = {
    "lee": "Lee's bounds assume that treatment moves response only one way",
    "manski": "Manski's bounds assume only that a missing outcome lies within its range",
}


def sentence(clause: str) -> str:
    """Make a sentence of a clause, if there is one."""
    return clause and f"{clause[0].upper()}{clause[1:]}."


def sentences(*clauses: str) -> str:
    """Make a sentence of each clause that there is."""
    return " ".join(sentence(clause) for clause in clauses if clause)


def measure(effect: Effect) -> str:
    """Name the contrast of the arms."""
    if effect.endpoint:
        name = words.contrast(effect).replace("restricted mean", "restricted mean time")
        if math.isfinite(effect.at) and not effect.endpoint.in_days:
            name += f" ({effect.outcome})"
    elif effect.scale == ODDS_RATIO:
        name = words.contrast(effect)
    elif effect.quantity in ("risk", "rate"):
        name = f"{effect.quantity} {effect.scale.name}"
    else:
        name = f"{effect.scale.name} of {effect.quantity}s"
    if effect.of_pair_ratios:
        name = f"{words.within(effect)} {name}"
    if effect.among_compliers:
        name += f" that take-up ({effect.require_names().take_up}) makes among compliers"
    return f"the {name}"


def index(parts: Mapping[str, Any], labels: DisplayLabels) -> str:
    """Say what an index is made of."""
    columns, turned = (and_list(list(map(labels.column, parts[k]))) for k in ("columns", "reverse"))
    weights = "equally" if parts["method"] == "mean" else "by their inverse covariance"
    what = f"an index of {columns}, standardized on the control arm and weighted {weights}"
    return f"{what}, with {turned} reversed" if turned else what


def estimand(effect: Effect) -> str:
    """Say whose effect it is, and whether it is marginal."""
    if condition := words.conditional(effect):
        return f"the odds ratio is {condition}, and is {words.taken_over(effect)}"
    if effect.of_pair_ratios or effect.require_estimator().by_precision:
        return f"the estimand is not marginal: it is {words.meaning(effect)}"
    return f"the estimand is marginal, and for {words.whom(effect)}: it is {words.meaning(effect)}"


def margins(effect: Effect, tense: Tense = PAST) -> str:
    """Say how the factors of a factorial trial are analysed."""
    if not (names := effect.require_names()).other_factors:
        return ""
    factors = and_list(sorted([names.treatment, *names.other_factors]))
    return (
        f"the factors ({factors}) {tense.were} analysed at the margins: each effect compares all "
        "who were given a factor with all who were not, is adjusted for the other factors, and is "
        "averaged over them as they were allocated"
    )


def two_distributions(effect: Effect) -> str:
    """Say what an effect on a quantile is not."""
    return say(TWO_DISTRIBUTIONS) if effect.estimated_by("quantile") else ""


def estimation(effect: Effect, tense: Tense = PAST) -> str:
    """Say by what an effect is estimated."""
    by = effect.require_estimator().by
    if effect.among_compliers and effect.estimated_by("regression"):
        by = "two-stage least squares with an intercept for each matched set"
    elif not (effect.covariates or effect.factors):
        # Without covariates there is no outcome regression to augment the weighting with.
        by = by.removeprefix("augmented ")
    return f"the effect {tense.was} estimated by {words.in_design(by, effect.names)}"


def half_added(effect: Effect, tense: Tense = PAST) -> str:
    """Say when a two-stage ratio has 0.5 added to its events."""
    none = "no events, or only events" if effect.scale == ODDS_RATIO else "no events"
    if tense == FUTURE and effect.of_pair_ratios and effect.estimated_by("clan"):
        return say(f"if a cluster has {none}, 0.5 will be added to the events of every cluster")
    return effect.half_added * say(
        f"since a cluster had {none}, 0.5 was added to the events of every cluster"
    )


def instrument(effect: Effect, tense: Tense = PAST) -> str:
    """Say how a complier effect comes about."""
    if not effect.among_compliers:
        return ""
    return (
        f"the assignment {tense.was} the instrument for take-up, so that its effect on the outcome "
        "is divided by its effect on take-up"
    )


def of_compliers(anderson_rubin: bool, tense: Tense = PAST) -> str:
    """Name the test of a complier effect, if it is that of Anderson and Rubin."""
    return anderson_rubin * (
        f"the interval and the test of a complier effect {tense.are} those of Anderson and Rubin "
        "(1949), which hold however weak the effect on take-up is"
    )


def change(effect: Effect, tense: Tense = PAST) -> str:
    """Say that the baseline is subtracted."""
    if effect.baseline != "change":
        return ""
    return say(f"the arms {tense.were} compared in the change from each cluster's mean at baseline")


def weights(effect: Effect, tense: Tense = PAST) -> str:
    """Name any sampling weights."""
    column = effect.require_names().weights
    return f"observations {tense.were} given sampling weights ({column})" if column else ""


def at_risk(effect: Effect, tense: Tense = PAST) -> str:
    """Say what starts and ends the time at risk."""
    if (endpoint := effect.endpoint) is None:
        return ""
    clauses = ["censoring is assumed to be unrelated to the risk within an arm"]
    if endpoint.competing:
        others = words.event_name(replace(endpoint, event=endpoint.competing))
        how = "censored" if effect.quantity == "hazard" else "allowed for"
        clauses.append(f"competing events ({others}) {tense.were} {how}")
    if endpoint.entry:
        clauses.append(
            f"{say('people')} {tense.were} at risk from their time of entry ({endpoint.entry})"
        )
    return ", and ".join(clauses)


def adjusted_for(terms: Iterable[str], subject: str, tense: Tense = PAST) -> str:
    """Name the covariates of some analysis, or say that it has none."""
    if names := and_list(list(dict.fromkeys(terms))):
        return f"{subject} {tense.was} adjusted for {names}"
    return f"{subject} {tense.was_not} adjusted for covariates"


def covariates_enter(effect: Effect, tense: Tense = PAST) -> str:
    """Say through what an effect's covariates enter."""
    through = effect.require_estimator().adjusts_by
    if not (effect.covariates and through):
        return ""
    through = words.in_design(through, effect.names)
    if effect.regression and effect.estimated_by("aipw"):
        through += f", with the predictions of a learner ({effect.regression}) among them"
    elif effect.regression:
        through += f" ({effect.regression})"
    if effect.selected:
        through += ", with covariates chosen by leaving out one set at a time"
    return f"the covariates {'entered' if tense == PAST else 'will enter'} through {through}"


def not_in_the_cox_model(effect: Effect) -> str:
    """Say that an adjusted hazard ratio is not that of an adjusted Cox model."""
    if not (effect.covariates and effect.estimated_by("cox")):
        return ""
    return "the covariates are not in the Cox model, so the hazard ratio remains marginal"


def errors(effect: Effect, tense: Tense = PAST) -> str:
    """Say where the standard error comes from."""
    variance = words.variance_names(effect)[1]
    if effect.bounded:
        variance += ", which is an upper bound for this estimand"
    return f"standard errors {tense.will}come from {variance}"


def missing_outcomes(effect: Effect, tense: Tense = PAST) -> str:
    """Say what becomes of those without the outcome, and what that assumes."""
    if effect.weights_for_loss and not effect.covariates:
        return (
            f"those with the outcome {tense.were} taken to stand for all of their arm, which "
            "assumes that loss is random within each arm"
        )
    if effect.weights_for_loss:
        return (
            f"those with the outcome {tense.were} weighted by the inverse of their chance of "
            "having it, from a logistic regression on the covariates in each arm, and those "
            f"without it {tense.were} counted too, through their covariates. This assumes that "
            "loss is random given the arm and the covariates, and that either that regression or "
            "the regression of the outcome is right"
        )
    if effect.counts_the_lost and effect.estimated_by("calibrated"):
        return f"those without the outcome {tense.were} counted too, through their covariates"
    left_out = f"those without the outcome {tense.were} left out"
    lost_clusters = effect.flow is None or effect.flow.lost[0].any()
    if effect.counts_the_lost and effect.estimated_by("tmle") and lost_clusters:
        return say(
            f"{left_out}, and any cluster that had none {tense.was} allowed for by weighting"
        )
    return left_out


def missing_covariates(indicator: bool, tense: Tense = PAST) -> str:
    """Say what becomes of those who lack a covariate."""
    if indicator:
        return f"a missing covariate {tense.was} marked by an indicator"
    return f"those who lack a covariate {tense.were} left out of the adjusted analysis"


def incomplete_sets(effect: Effect, use: str, tense: Tense = PAST) -> str:
    """Say what becomes of a set that has lost an arm, by the `use` that ``incomplete=`` names."""
    design = effect.require_names().design
    if design == "no strata":
        return ""
    noun = words.reworded("matched set", design)
    if use == "raise" and tense == PAST:
        return f"no {noun} lost an arm"
    done = {
        "drop": f"{tense.was} left out of that arm's comparison",
        "keep": f"{tense.was} kept",
        "raise": "will stop the analysis",
    }
    return f"any {noun} that {'had' if tense == PAST else 'has'} lost an arm {done[use]}"


def bounds(methods: Iterable[str]) -> str:
    """Say what some bounds assume."""
    return ", and ".join(_BOUNDS[method] for method in methods)


def subset(name: str | None, labels: DisplayLabels) -> str:
    """Say what an outcome's own subset makes of its analysis."""
    if not name:
        return ""
    return (
        f"the analysis is restricted to a subset ({labels.column(name)}), and so is not of "
        "everyone who was allocated"
    )


def subgroups(names: Iterable[str], labels: DisplayLabels, tense: Tense = PAST) -> str:
    """Name the variables by which the main analysis is repeated."""
    if not (listed := and_list(list(map(labels.column, names)))):
        return ""
    return (
        f"the main analysis {tense.was} repeated in subgroups ({listed}), with a test of "
        "interaction that is not corrected for multiple testing"
    )


def multiplicity(method: str | None, grouped: bool, tense: Tense = PAST) -> str:
    """Say how p-values are corrected, by the name of a `method`."""
    if method is None:
        are_not = "are not" if tense == PAST else "will not be"
        return f"p-values {are_not} corrected for multiple testing"
    within = "within each group of outcomes" if grouped else "over all outcomes"
    return (
        f"the p-values of the main analyses {tense.were} corrected for multiple testing by "
        f"{method}, {within}. Each effect counts as a test"
    )
