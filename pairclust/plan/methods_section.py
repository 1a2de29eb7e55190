"""The methods section of a report, which says each thing once, with the outcomes it holds of."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from pairclust._version import __version__
from pairclust.fitting.multiplicity import adjustment_name
from pairclust.plan.analyses import Analysis
from pairclust.plan.running import Run
from pairclust.plan.wording import index_words
from pairclust.records import Effect
from pairclust.report import paragraph, words
from pairclust.report.labels import DisplayLabels, is_code
from pairclust.report.paragraph import not_in_the_cox_model, sentence
from pairclust.report.parts import Text
from pairclust.report.words import and_list
from pairclust.results.table_figures import records_of
from pairclust.scales import ODDS_RATIO

# More outcomes than this are called "the other outcomes", once the rest have been named.
_NAMED = 3


@dataclass(frozen=True)
class _Analysed:
    """An outcome's labelled records. `main` has one for each arm, and `whole` is of all arms."""

    name: str
    analysis: Analysis
    labels: DisplayLabels
    whole: Effect
    main: list[Effect]
    fits: dict[str, list[Effect]]

    @classmethod
    def of(cls, run: Run, analysis: Analysis) -> "_Analysed | None":
        """Return None if the main analysis has not even its counts."""
        key = analysis.outcome.key
        labels = DisplayLabels(**run.labels)
        fits = {name: labels.effects(fit._records()) for name, fit in run.fits[key].items()}
        if (main := run.main(analysis)) is not None:
            whole = main._record
        elif (error := run.without_events.get((key, analysis.main))) is not None:
            effects = records_of(error, run.plan.alpha)
            whole = replace(effects[0], names=error.trial.names)
            fits[analysis.main] = labels.effects(effects)
        else:
            return None
        return cls(
            run.name(key), analysis, labels, labels.effects([whole])[0], fits[analysis.main], fits
        )

    @property
    def adjusted(self) -> list[Effect]:
        return [effect for effect in self.fits.get("adjusted", []) if effect.covariates]


Say = Callable[[_Analysed], str]


def _leads(outcomes: list[_Analysed], say: Say, name_all: bool = False) -> dict[str, str]:
    """Return each distinct clause with the outcomes it holds of; with no names if that is all."""
    names: dict[str, list[str]] = {}
    for outcome in outcomes:
        names.setdefault(say(outcome), []).append(f"\u201c{outcome.name}\u201d")
    leads = {
        clause: and_list(own) if len(names) > 1 else "" for clause, own in names.items() if clause
    }
    commonest = max(names, key=lambda clause: len(names[clause]))
    if not name_all and len(leads) == len(names) > 1 and len(names[commonest]) > _NAMED:
        del leads[commonest]
        leads[commonest] = "the other outcomes"
    return leads


def _said(outcomes: list[_Analysed], say: Say, name_all: bool = False) -> str:
    """Make a sentence of each distinct clause."""
    leads = _leads(outcomes, say, name_all)
    return " ".join(
        sentence(f"for {lead}, {text}" if lead else text) for text, lead in leads.items()
    )


def _of_arms(effects: list[Effect], say: Callable[[Effect], str]) -> str:
    """Return the clause that holds of all arms, or else each one with its arms."""
    arms: dict[str, list[str]] = {}
    for effect in effects:
        arms.setdefault(say(effect), []).append(words.arm_name(effect.require_names().treated))
    if len(arms) <= 1:
        return "".join(arms)
    return "; ".join(f"{clause} ({and_list(own)})" for clause, own in arms.items() if clause)


def _design(run: Run, outcomes: list[_Analysed]) -> str:
    names = outcomes[0].whole.require_names()
    sets = "pairs" if words.set_noun([outcome.whole for outcome in outcomes]) == "pair" else "sets"
    sentences = [words.how_randomized(outcomes[0].whole, sets)]
    control = "the control arm" + ("" if is_code(names.control) else f" ({names.control})")
    treated = "The treated arm" + ("" if is_code(names.treated) else f" ({names.treated})")
    if names.arms:
        treated = f"Each treated arm ({and_list([words.arm_name(arm) for arm, _ in names.arms])})"
    control = control.replace(" (Control)", "").replace(" (control)", "")
    sentences.append(f"{treated} was compared with {control}, by the arm that was assigned.")
    arm = partial(outcomes[0].labels.arm, run.plan.treatment)
    contrasts = [" with ".join(words.arm_name(arm(a)) for a in pair) for pair in run.plan.contrasts]
    if contrasts:
        sentences.append(f"We also compared {and_list(contrasts)}.")
    return " ".join(sentences)


def _measure(effect: Effect) -> str:
    if effect.endpoint:
        name = words.contrast(effect).replace("restricted mean", "restricted mean time")
        if math.isfinite(effect.at) and not effect.endpoint.in_days:
            name += f" ({effect.outcome})"
    elif effect.quantity in ("risk", "rate") and effect.scale != ODDS_RATIO:
        name = f"{effect.quantity} {effect.scale.name}"
    elif effect.scale == ODDS_RATIO:
        name = words.contrast(effect)
    else:
        name = f"{effect.scale.name} of {effect.quantity}s"
    return f"the {words.within(effect)} {name}" if effect.of_pair_ratios else f"the {name}"


def _measures(outcome: _Analysed) -> str:
    first, *others = dict.fromkeys(
        _measure(own[0]) for own in [outcome.main, *outcome.fits.values()]
    )
    if outcome.whole.among_compliers:
        first += f" that take-up ({outcome.whole.require_names().take_up}) makes among compliers"
    beside = f", with {and_list(others)} beside it" if others else ""
    return first + beside


def _effects(outcomes: list[_Analysed]) -> str:
    leads = _leads(outcomes, _measures)
    each = [f"for {lead}, {measure}" if lead else measure for measure, lead in leads.items()]
    return f"The effect is{':' * (len(each) > 1)} {'; '.join(each)}."


def _index(outcome: _Analysed) -> str:
    parts = outcome.analysis.outcome.parts
    return "" if parts is None else f"the outcome is {index_words(parts, outcome.labels)}"


def _estimand(outcome: _Analysed) -> str:
    effect = outcome.main[0]
    if effect.of_pair_ratios:
        return f"the estimand is {words.meaning(effect)}"
    if condition := words.conditional(effect):
        return f"the odds ratio is {condition}, and is {words.taken_over(effect)}"
    if effect.require_estimator().by_precision:
        return f"effects are {words.taken_over(effect)}"
    return f"effects are marginal, and {words.taken_over(effect)}"


def _estimation(outcome: _Analysed) -> str:
    # Complier effects and changes from baseline are said apart, so that the estimator is said once.
    effect = outcome.main[0]
    by = words.in_design(effect.require_estimator().by, effect.names)
    source = paragraph.source_of(outcome.whole, outcome.main)
    return f"effects were estimated by {by}" + (f", following {source}" if source else "")


def _instrument(outcome: _Analysed) -> str:
    if not outcome.whole.among_compliers:
        return ""
    return (
        "the assignment was the instrument for take-up, so that its effect on the outcome is "
        "divided by its effect on take-up"
    )


def _rounds(outcome: _Analysed) -> str:
    names = outcome.whole.require_names()
    if not names.time:
        return ""
    clause = f"the outcome was taken from the rounds after treatment ({and_list(names.after)})"
    if outcome.whole.baseline == "change":
        clause += ", as the change from each cluster's mean at baseline"
    return clause


def _weights(outcome: _Analysed) -> str:
    weights = outcome.whole.require_names().weights
    return f"observations had sampling weights ({weights})" if weights else ""


def _follow_up(outcome: _Analysed) -> str:
    if (endpoint := outcome.whole.endpoint) is None:
        return ""
    clauses = ["censoring is assumed to be unrelated to the risk within an arm"]
    if endpoint.competing:
        others = words.event_name(replace(endpoint, event=endpoint.competing))
        how = "censored" if outcome.whole.quantity == "hazard" else "allowed for"
        clauses.append(f"competing events ({others}) were {how}")
    if endpoint.entry:
        clauses.append("people were at risk from their time of entry")
    return ", and ".join(clauses)


def _covariates(outcome: _Analysed) -> str:
    terms = dict.fromkeys(term for effect in outcome.adjusted for term in effect.terms)
    if not terms:
        return "no adjustment was made for covariates"
    return f"the adjusted analysis allowed for {and_list(list(terms))}"


def _main(outcome: _Analysed) -> str:
    return f"the {outcome.analysis.main} analysis is the main one"


def _errors(outcome: _Analysed) -> str:
    main = _of_arms(outcome.main, paragraph.errors_from)
    for kind in outcome.analysis.kinds:
        other = _of_arms(outcome.fits.get(kind, []), paragraph.errors_from)
        if other not in ("", main):
            return f"{main}; in the {kind} analysis, {other}"
    return main


def _distribution(outcome: _Analysed) -> str:
    if not outcome.analysis.main_method.options.get("use_t", True):
        return "they use the normal distribution"
    return (
        "they use the t distribution, with degrees of freedom that rest on the numbers and sizes "
        "of the clusters"
    )


def _inference(run: Run, outcomes: list[_Analysed]) -> list[str]:
    effects = [effect for outcome in outcomes for own in outcome.fits.values() for effect in own]
    sentences = [
        _said(outcomes, _errors),
        f"We give {100 * (1 - run.plan.alpha):g}% confidence intervals and two-sided p-values.",
        _said(outcomes, _distribution),
    ]
    if any(effect.scale.is_ratio for effect in effects):
        sentences.append("Those of a ratio are formed on the log scale.")
    if any(effect.design_df > effect.df for effect in effects):
        sentences.append(
            "Where an effect changes with cluster size, they are widened for skewness."
        )
    options = run.plan._table_options()
    if options.has_randomization:
        sentences.append(
            f"Randomization tests reassign the clusters {words.how_reassigned(effects)}. They "
            "count every assignment or, where there are too many, draw some at random."
        )
    if options.statistic:
        sentences.append(words.STUDENTIZED)
    return sentences


def _missing(outcome: _Analysed) -> str:
    flow = outcome.whole.flow
    if flow is None or not flow.lost.any():
        return ""
    if outcome.whole.weights_for_loss:
        return words.weighted_for_loss(outcome.main[0])
    if outcome.main[0].counts_the_lost and outcome.whole.estimated_by("calibrated"):
        return "those without the outcome still counted, through their covariates"
    if outcome.main[0].counts_the_lost and flow.lost[0].any():
        return "the estimate was weighted to allow for clusters without the outcome"
    return "those without the outcome were left out"


def _missing_covariates(outcome: _Analysed) -> str:
    if not outcome.adjusted:
        return ""
    if outcome.analysis.keywords.get("missing_covariates") == "indicator":
        return "a missing covariate was marked by an indicator"
    crude, adjusted = (sum(e.nobs for e in outcome.fits.get(k, [])) for k in ("crude", "adjusted"))
    return "those who lack a covariate were left out of the adjusted analysis" * (adjusted < crude)


def _incomplete(outcome: _Analysed) -> str:
    noun = words.set_noun([outcome.whole])
    if any(size == 1 for effect in outcome.main for size, _ in effect.set_sizes):
        return f"a {noun} that had lost an arm was kept"
    flows = [effect.flow for effect in (outcome.whole, *outcome.main) if effect.flow]
    if any(flow.pairs_dropped for flow in flows):
        return f"a {noun} that had lost an arm was left out of that arm's comparison"
    return ""


def _bounds(outcome: _Analysed) -> str:
    assumptions = {
        "lee": "Lee's bounds assume that treatment moves response only one way",
        "manski": "Manski's bounds assume only that a missing outcome lies within its range",
    }
    return ", and ".join(
        assumptions[method] for method in outcome.analysis.outcome.limits_of_bounds
    )


def _subset(outcome: _Analysed) -> str:
    subset = outcome.analysis.own_subset
    if not subset:
        return ""
    return (
        f"the analysis is restricted to a subset ({outcome.labels.column(subset)}), and so is not "
        "of everyone who was allocated"
    )


def _subgroups(outcome: _Analysed) -> str:
    names = and_list([outcome.labels.column(name) for name in outcome.analysis.subgroups])
    return (
        names
        and f"the main analysis was repeated in subgroups ({names}), with a test of interaction"
    )


def _compared(outcome: _Analysed) -> str:
    if not outcome.analysis.outcome.compare:
        return ""
    if words.is_stratified(outcome.whole):
        return "the main analysis is set beside the models that are often used in its place"
    return (
        "the main analysis is set beside the plain mean of the pair effects and the two-level "
        "model of Thompson, Pyke and Hardy"
    )


def _multiplicity(run: Run) -> str:
    plan = run.plan
    if plan.adjustment is None or not run.corrected:
        return "P-values are not corrected for multiple testing."
    within = "within each group of outcomes" if plan.groups else "over all outcomes"
    return (
        "Beside their own p-values, the main analyses have ones corrected for multiple testing by "
        f"{adjustment_name(plan.adjustment)}, {within}."
    )


def paragraphs(run: Run) -> list[Text]:
    """Describe the analyses that were made."""
    outcomes = list(filter(None, (_Analysed.of(run, analysis) for analysis in run.analyses)))
    if not outcomes:
        return []
    said = partial(_said, outcomes)
    adjusted = [outcome for outcome in outcomes if outcome.adjusted]
    covariates = [said(_covariates)]
    if adjusted:
        enter = partial(_of_arms, say=paragraph.covariates_enter)
        covariates += [
            _said(adjusted, _main),
            _said(adjusted, lambda own: enter(own.adjusted), True),
        ]
        covariates.append(_said(adjusted, lambda own: not_in_the_cox_model(own.adjusted[0])))
    topics = {
        "Design": [_design(run, outcomes)],
        "Effects": [_effects(outcomes), said(_index), said(_rounds), said(_estimand)],
        "Estimation": [
            said(_estimation, True),
            *map(said, (_instrument, _weights, _follow_up, _compared)),
        ],
        "Covariates": covariates,
        "Inference": _inference(run, outcomes),
        "Missing data": list(
            map(said, (_missing, _missing_covariates, _incomplete, _subset, _bounds))
        ),
        "Subgroups and multiple testing": [said(_subgroups), _multiplicity(run)],
        "Software": [f"The analysis used pairclust {__version__}."],
    }
    texts = {lead: " ".join(filter(None, sentences)) for lead, sentences in topics.items()}
    return [Text(text, f"{lead}.") for lead, text in texts.items() if text]
