"""The words for a record's facts, which summaries, tables and paragraphs share."""

from collections.abc import Sequence

import numpy as np

from pairclust._nouns import say
from pairclust.exceptions import counted, plural
from pairclust.methods import Method
from pairclust.records import ArmCounts, Effect
from pairclust.report.digits import decimals, fixed
from pairclust.report.labels import is_code
from pairclust.scales import ODDS_RATIO
from pairclust.trial.ledger import NO_LATER_ROW, ExclusionReason
from pairclust.trial.trial import Endpoint, Names

AVERAGES_OVER = {
    "SATE": "the people in the sample",
    "CATE": "everyone in the trial's clusters (a cluster average, not a conditional effect)",
    "UATE": "people like those sampled, in clusters like those of the trial",
    "PATE": "everyone in clusters like those of the trial",
    "cluster": "clusters, each counting once",
    "pair average": "pairs, each counting once",
    "person average": "pairs, each weighted by its number of people",
    "sample effect": "the trial's clusters, each counting once",
    "population effect": "clusters like those of the trial, each counting once",
}
OVER_CLUSTERS = ("cluster", "pair average", "sample effect", "population effect")
# For a summary, and for a paragraph.
VARIANCES = {
    "design": (
        "design-based",
        "the design-based variance, from the variation between matched sets",
    ),
    "CR2": ("CR2, Satterthwaite df", "the bias-reduced CR2 variance over matched sets"),
    "donner-klar": ("Donner-Klar", "the variance of Donner and Klar"),
    "jackknife": ("jackknife over pairs", "a jackknife that leaves out one matched set at a time"),
    "influence curve": (
        "influence curve, by pair",
        "the influence curve, summed within matched sets",
    ),
    "woodruff": (
        "Woodruff's, from the jackknife",
        "Woodruff's method, which turns the jackknife's interval for the share of an arm under its "
        "quantile into one for the quantile",
    ),
    "least squares": (
        "least squares on clusters",
        "the regression of the cluster summaries, which assumes one variance for both arms",
    ),
    "paired t": ("paired t test", "the paired t test of the cluster summaries"),
}
# Any other quantity, such as a median, is no average of people's values.
_AVERAGES = ("mean", "risk", "rate", "hazard", "restricted mean")
_SELECTION = "Balzer, van der Laan and Petersen (Statistics in Medicine, 2016)"
_SET_NAMES = {1: "lone cluster", 2: "pair", 3: "triple"}
# The jackknife of a trial with large strata, by its units.
STRATIFIED_JACKKNIFES = {
    "clusters": (
        "jackknife over clusters",
        "a jackknife that leaves out one cluster at a time, within each arm of each matched set",
    ),
    "both": (
        "jackknife over clusters and small strata",
        "a jackknife that leaves out one cluster at a time where both arms of a stratum have two "
        "or more, and elsewhere one stratum at a time",
    ),
}
# How phrases that are written for matched sets change with the design.
_REWORDED = {
    "pairs": {},
    "strata": {
        "Matched-Pair": "Stratified",
        "matched sets": "strata",
        "matched set": "stratum",
        "matching": "stratification",
    },
    "no strata": {
        "Matched-Pair": "Cluster-Randomized",
        " and matching": "",
        " with an intercept for each matched set": "",
        " of each matched set": "",
        " within each matched set": "",
        "within matched sets": "without strata",
        "matched set": "trial",
        "matching": "clustering",
    },
}


def and_list(items: Sequence[object]) -> str:
    """Join words as a sentence does."""
    texts = [str(item) for item in items]
    if len(texts) < 2:
        return "".join(texts)
    return f"{', '.join(texts[:-1])} and {texts[-1]}"


def contrast(effect: Effect) -> str:
    """Name the contrast of the arms shortly; for a time to an event, with its measure."""
    name = effect.scale.name
    if effect.endpoint is None:
        return f"conditional {name}" if conditional(effect) else name
    if effect.scale != ODDS_RATIO:
        name = f"{effect.quantity} {name}"
    if effect.quantity == "hazard" and effect.endpoint.competing:
        name = f"cause-specific {name}"
    return name + up_to(effect)


def up_to(effect: Effect) -> str:
    """Say up to what time an effect is taken, after a space; nothing if it has no such time."""
    if np.isnan(effect.at):
        return ""
    unit = " days" if effect.require_endpoint().in_days else ""
    return f" {'by' if effect.quantity == 'risk' else 'up to'} {effect.at:,g}{unit}"


def event_name(endpoint: Endpoint, nameless: str = "the event") -> str:
    """Name the event by its value if that is a word, or else by its column if that says more."""
    values = " or ".join(endpoint.event)
    if values.casefold() not in ("yes", "y", "") and not any(map(is_code, endpoint.event)):
        return values
    if endpoint.competing or values.casefold() not in ("1", "true", "yes", "y", ""):
        return f"{endpoint.status} = {values}"
    return nameless if endpoint.status.casefold() in ("status", "event") else endpoint.status


def estimator(effect: Effect) -> str:
    """Name the estimator shortly."""
    own = effect.require_estimator()
    if not effect.among_compliers:
        return say(own.short)
    if own.key == "regression":
        return "two-stage least squares"
    if own.key in ("arithmetic", "pair mean"):
        return "ITT over first stage"
    return f"ITT over first stage, {own.short}"


def quantile_name(q: float) -> str:
    """Name a quantile as a reader would."""
    number = f"{100 * q:.10g}"
    if number == "50":
        return "median"
    ending = "th"
    if "." not in number and number not in ("11", "12", "13"):
        ending = {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return f"{number}{ending} percentile"


def source(effects: list[Effect]) -> str:
    """Return the paper whose analysis that of some effects is, if it is any's."""
    effect = effects[0]
    names, source = effect.require_names(), effect.require_estimator().source
    paired = all(map(all_pairs, effects))
    # Hayes and Moulton analyse larger strata otherwise, with more degrees of freedom.
    if effect.variance == "paired t" and not paired:
        return ""
    if any(own.selected for own in effects):
        return f"{source}, with the selection of {_SELECTION}"
    # Imai, King and Nall state Hajek's estimator, and decline it.
    if effect.estimated_by("hajek"):
        return ""
    if not source.startswith("Imai"):
        return source
    # Their paper has differences within pairs, with their own variance and no adjustment.
    adjusted = any(own.covariates for own in effects) or effect.baseline == "change"
    plain = effect.variance == "design" and not (effect.scale.is_ratio or names.exposure)
    theirs = paired and plain and not (adjusted or names.weights or is_stratified(effect))
    return source if theirs else ""


def level(quantity: str) -> str:
    """Name the figure that describes an arm."""
    return "mean" if quantity in _AVERAGES else quantity


def reworded(text: str, design: str) -> str:
    """Suit a phrase about matched sets to a design. It must hold none of the user's words."""
    for phrase, other in _REWORDED[design].items():
        text = text.replace(phrase, other)
    return say(text)


def in_design(text: str, names: Names | None) -> str:
    """Suit a phrase about matched sets to a trial."""
    return reworded(text, "pairs" if names is None else names.design)


def allowing_for_design(subject: str, effects: list[Effect]) -> str:
    """Say what a table's figures allow for."""
    designs = {effect.names.design if effect.names else "pairs" for effect in effects}
    if len(designs) > 1:
        return f"{subject} allow for clustering, and for any matching or stratification."
    return reworded(f"{subject} allow for clustering and matching.", min(designs, default="pairs"))


def how_randomized(effect: Effect, sets: str) -> str:
    """Give the draw's own account, or else say only what the call tells of the design."""
    if effect.draw is not None:
        return effect.draw.in_words(and_list)
    return in_design(f"Clusters were randomized within matched {sets}.", effect.names)


def studentized(effects: list[Effect], statistic: str | None) -> str:
    """Say that the statistic of the randomization tests is studentized, if any is."""
    how = "is studentized: its variance is worked out for each assignment."
    if statistic is None and any(effect.unequal_arms for effect in effects):
        return f"Where the arms have unequal numbers of {say('clusters')}, the statistic {how}"
    return f"The statistic {how}" if statistic == "studentized" else ""


def how_reassigned(effects: list[Effect]) -> str:
    """Say over which assignments the randomization tests of some effects range."""
    places = {"pairs": "within their matched sets", "strata": "within their strata"}
    ways = []
    for effect in effects:
        if effect.draw is not None and effect.draw.restriction is not None:
            ways.append("in the ways that the trial's restricted draw allowed")
        elif effect.names is not None:
            ways.append(places.get(effect.names.design, "between the arms"))
    held = any(effect.names and effect.names.other_factors for effect in effects)
    how = " or ".join(dict.fromkeys(ways)) or places["pairs"]
    return how + ", with the other factors held fixed" * held


def is_stratified(effect: Effect) -> bool:
    """Tell whether the trial was read with ``strata=``."""
    return effect.names is not None and effect.names.design != "pairs"


def set_noun(effects: list[Effect]) -> str:
    """Say what the sets of some effects are."""
    if any(map(is_stratified, effects)):
        return "stratum"
    return "pair" if all(map(all_pairs, effects)) else "set"


def within(effect: Effect) -> str:
    """Name a contrast that is taken within the sets."""
    if effect.names is not None and effect.names.design == "no strata":
        return "cluster-level"
    return f"within-{'stratum' if is_stratified(effect) else set_noun([effect])}"


def count_of_sets(effects: list[Effect], n: int) -> tuple[str, str]:
    """Return a summary's line that counts the sets."""
    if all(effect.names and effect.names.design == "no strata" for effect in effects):
        return "Strata", "none"
    return f"No. {plural(set_noun(effects)).capitalize()}", f"{n:,}"


def incomplete_sets(effect: Effect, n: int) -> str:
    """Count the sets that lost an arm."""
    return counted(n, f"incomplete {set_noun([effect])}")


def variance_names(effect: Effect) -> tuple[str, str]:
    """Name the variance for a summary, and for a paragraph."""
    short, long = VARIANCES[effect.variance]
    if effect.variance == "jackknife" and effect.units in STRATIFIED_JACKKNIFES:
        short, long = STRATIFIED_JACKKNIFES[effect.units]
    elif effect.variance == "jackknife":
        short = f"jackknife over {plural(set_noun([effect]))}"
    return say(short), in_design(long, effect.names)


def variance(effect: Effect) -> str:
    """Name the variance shortly."""
    short = variance_names(effect)[0]
    return f"{short} (upper bound)" if effect.bounded else short


def set_weights(method: Effect | Method) -> str:
    """Name the weights of the sets, where they are not those of the people or clusters in them."""
    if method.estimator is None:
        return ""
    if method.estimator.by_precision:
        return "weights that follow their precision"
    return "harmonic weights" if method.estimator.key == "harmonic" else ""


def _sets_of(method: Effect | Method) -> str:
    if method.estimator is not None and method.estimator.key == "mixed":
        return say("clusters")
    return in_design("matched sets", method.names if isinstance(method, Effect) else None)


def conditional(method: Effect | Method) -> str:
    """Say on what an odds ratio is conditional; nothing if the effect is marginal."""
    own = method.estimator
    if own is None or own.key != "regression" or method.scale != ODDS_RATIO:
        return ""
    if own.by_precision:
        return f"conditional on the {_sets_of(method)} and on any covariates"
    return "conditional on any covariates"


def _counts_rows(method: Effect | Method) -> bool:
    return isinstance(method, Effect) and method.repeated


def whom(method: Effect | Method) -> str:
    """Say whose effect is estimated."""
    if set_weights(method):
        return f"a weighted average of the {_sets_of(method)}"
    over_clusters = method.estimand in OVER_CLUSTERS
    unit = "cluster" if over_clusters else "observation" if _counts_rows(method) else "person"
    return f"the average {say(unit)}" if method.quantity in _AVERAGES else plural(unit)


def taken_over(method: Effect | Method) -> str:
    """Say over whom an effect is averaged, or among whom the arms' quantities are taken."""
    if weights := set_weights(method):
        unit = "cluster" if method.estimand in OVER_CLUSTERS else "person"
        return (
            f"averaged over the {_sets_of(method)} with {weights}, which do not count each "
            f"{say(unit)} equally"
        )
    over = say(AVERAGES_OVER[method.estimand])
    if _counts_rows(method):
        over += say(", where a person counts once for each of their rows")
    if method.quantity not in _AVERAGES:
        return f"on the {method.quantity} of {over}"
    return f"averaged over {over}"


def acronym(effect: Effect) -> str:
    """Give the estimand's acronym in brackets, after a space; nothing if it has none."""
    if set_weights(effect):
        return ""
    return f" ({effect.estimand})" if effect.estimand in ("SATE", "CATE", "UATE", "PATE") else ""


def meaning(effect: Effect) -> str:
    """Say whom the effect is averaged over."""
    if effect.of_pair_ratios and is_stratified(effect):
        return in_design(
            f"the ratio of the geometric means of the clusters' "
            f"{'odds' if effect.scale == ODDS_RATIO else f'{effect.quantity}s'} within each "
            "matched set",
            effect.names,
        )
    if effect.of_pair_ratios:
        return f"the geometric mean of the pairs' {effect.scale.name}s, each counting once"
    what = "the complier effect" if effect.among_compliers else "the effect"
    return f"{what} {taken_over(effect)}"


def matched_sets(effect: Effect) -> str:
    """Count the sets by their size, as in ``18 pairs, 1 triple``."""
    if effect.names and effect.names.design == "no strata":
        return "no strata"
    if is_stratified(effect):
        ends = dict.fromkeys(f"{effect.set_sizes[j][0]:,}" for j in (0, -1))
        strata = counted(sum(n for _, n in effect.set_sizes), "stratum")
        return f"{strata} of {' to '.join(ends)} {say('clusters')}"
    return ", ".join(
        counted(n, _SET_NAMES[size]) if size in _SET_NAMES else f"{n} of {size} {say('clusters')}"
        for size, n in effect.set_sizes
    )


def all_pairs(effect: Effect) -> bool:
    """Tell whether no set has more than two clusters."""
    return all(size <= 2 for size, _ in effect.set_sizes)


def left_out(effect: Effect) -> list[str]:
    """List the rows and pairs that were left out."""
    flow = effect.flow
    if flow is None:
        return []
    losses = [f"{counted(n, 'row')} {reason}" for reason, n in flow.set_aside.items()]
    # Rows that lack only the outcome stay, where the others are weighted for them.
    kept = (ExclusionReason("missing", effect.outcome), NO_LATER_ROW) * effect.weights_for_loss
    losses += [
        f"{counted(n, 'row')} with {reason}"
        for reason, n in flow.rows_left_out.items()
        if reason not in kept
    ]
    if flow.pairs_dropped:
        rows = counted(flow.excluded[1].sum(), f"further {effect.require_names().unit}")
        losses.append(f"{incomplete_sets(effect, flow.pairs_dropped)} ({rows})")
    return losses


def lost_by_arm(effect: Effect) -> str:
    """Count those without the outcome in the treated arms and in the control."""
    if effect.flow is None:
        return ""
    lost, allocated = effect.flow.lost[1], effect.flow.allocated[1]
    return (
        f"{lost[1:].sum():,} of {allocated[1:].sum():,} treated and {lost[0]:,} of "
        f"{allocated[0]:,} controls"
    )


def filled_in(shifts: tuple[float, float], weighted: bool = False) -> str:
    """Say how missing outcomes were filled in."""
    start = (
        "the mean of those like it who were seen"
        if weighted
        else say("its cluster's observed mean")
    )
    return (
        f"Each missing outcome is taken as {start}, {shifts[0]:+g} among the "
        f"treated and {shifts[1]:+g} among the controls."
    )


def amount(time: float) -> str:
    """Write an amount of time at risk."""
    return f"{time:,.0f}" if time >= 100 else f"{time:.3g}"


def fraction(arm: ArmCounts) -> str:
    """Write the events over the people or the time, or else the people."""
    if np.isnan(arm.events):
        return f"{arm.n:,.0f}"
    if np.isnan(arm.time):
        return f"{arm.events:,.0f}/{arm.n:,.0f}"
    return f"{arm.events:,.0f}/{amount(arm.time)}"


def sample(names: Names, n: float, people: float) -> str:
    """Count `n` observations, as people where they are known to be."""
    if names.person and people < n:
        return f"{counted(n, 'observation')} of {counted(people, 'person')}"
    return counted(n, names.unit)


def levels_note(effects: list[Effect]) -> list[str]:
    """Give the levels that some effects compare, where those are not the arms' own figures."""
    if any(effect.reweighted for effect in effects):
        return [
            say("The arms' means, percentages and rates weight the clusters as the effect does.")
        ]
    each: dict[tuple[str, ...], str] = {}
    several = len({effect.outcome for effect in effects}) > 1
    estimators = len({estimator(effect) for effect in effects if effect.levels}) > 1
    for effect in effects:
        if effect.levels is None or effect.control is None or effect.subgroup:
            continue
        spread = effect.control.sd if np.isnan(effect.control.events) else np.nan
        places = decimals(spread if np.isfinite(spread) else max(map(abs, effect.levels)), 3)
        control, treated = (fixed(level, places) for level in effect.levels)
        if [control, treated] != [
            fixed(arm.mean, places) for arm in (effect.control, effect.treated) if arm
        ]:
            mark = "%" * (effect.quantity == "risk" and effect.per == 100)
            which = (effect.outcome * several, effect.arm, *effect.product)
            which += (f"by {estimator(effect)}",) * estimators
            each.setdefault(which, f"{treated}{mark} and {control}{mark}")
    if not each:
        return []
    figures = "; ".join(", ".join(filter(None, [*which, levels])) for which, levels in each.items())
    return [
        say("An effect weights the clusters in its own way, so it need not be the contrast of the ")
        + f"figures shown. With those weights, the treated and the control arm have: {figures}."
    ]


def coefficient(effect: Effect) -> str:
    """Say what the number in ``params`` is."""
    name = contrast(effect)
    if effect.endpoint is None and effect.scale != ODDS_RATIO:
        name = f"{effect.quantity} {name}"
        if effect.quantity not in ("risk", "rate"):
            name = f"{effect.scale.name} of {effect.quantity}s"
    if effect.scale.is_ratio:
        return f"log of the {name}, treated to control"
    return f"{name}, treated minus control"
