"""A plan in words, as the statistical section of a pre-registration."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from pairclust.columns.formula import parse_right_side
from pairclust.columns.source import as_list, as_names
from pairclust.fitting.multiplicity import adjustment_name
from pairclust.methods import Method
from pairclust.plan.analyses import Analysis
from pairclust.plan.specification import Specification
from pairclust.plan.values import thawed, written
from pairclust.records import Effect
from pairclust.report.formats.parts import Text
from pairclust.report.labels import DisplayLabels, is_code
from pairclust.report.text import captions, clauses
from pairclust.report.text.clauses import FUTURE
from pairclust.report.text.nouns import Nouns
from pairclust.report.text.words import and_list
from pairclust.scales import SCALES
from pairclust.trial.reading.keywords import kind_of_design
from pairclust.trial.trial import Endpoint, Names

_COLUMNS = {
    "freq_weights": "A row stands for {} people.",
    "population": "The population of a cluster is {}.",
    "person": "Each person has an identifier ({}), and counts once for each of their rows.",
}
# These columns are often called "cluster" and "person", and are printed only in brackets.
_IDENTIFIERS = ("clusters", "person")
# What the sentences below cover. Any other keyword is quoted as it stands.
_WORDED = {
    "treatment",
    "pairs",
    "strata",
    "clusters",
    "control",
    "trials",
    "exposure",
    "time",
    "before",
}
_WORDED |= {"status", "event", "measure", "at", "scale", "estimand", "method", "cov_type", "use_t"}
_WORDED |= {"baseline", "missing", "missing_covariates", "incomplete", "subset", *_COLUMNS}
_WORDED |= {"weights", "entry"}


_STATISTICS = {
    None: " The statistic will be studentized, unless the arms are equal in every set.",
    "studentized": " The statistic will be studentized.",
    "estimate": " The statistic will not be studentized.",
}


def _columns(names: Any, labels: DisplayLabels) -> str:
    return and_list([labels.column(name) for name in as_names(names)])


def _design(plan: Specification, labels: DisplayLabels) -> str:
    clusters = f"Clusters ({_columns(plan.clusters, labels)})" if plan.clusters else "Clusters"
    control = "the control"
    if plan.control is not None:
        name = labels.arm(plan.treatment, plan.control)
        control += f" (coded {name})" if is_code(name) else f" ({name})"
    within = plan.reworded("within matched sets")
    if plan.strata is not False:
        within += f" ({_columns(plan.pairs or plan.strata, labels)})"
    text = (
        f"{clusters} are randomized {within}. Each "
        f"treated arm is compared with {control}, by the arm that was assigned "
        f"({labels.column(plan.treatment)})."
    )
    for pair in plan.contrasts:
        first, second = (captions.arm_name(labels.arm(plan.treatment, arm)) for arm in pair)
        text += f" We will also compare {first} with {second}."
    return f"{text} The mean of an outcome of 0 and 1 is a risk."


def _record(analysis: Analysis, method: Method, labels: DisplayLabels) -> Effect:
    """Return the record that a fit by a method will have, without any figure of the data."""
    keywords, outcome = analysis.keywords, analysis.outcome
    design = kind_of_design(keywords.get("strata"))
    endpoint = None
    if "status" in keywords:
        competing = tuple(map(str, as_list(keywords.get("competing", []))))
        endpoint = Endpoint(keywords["status"], (), (), competing, keywords.get("entry"))
    names = Names(
        outcome=outcome.column,
        treatment=keywords["treatment"],
        parameter=keywords["treatment"],
        control=keywords.get("control"),
        treated=None,
        pairs="",
        weights=keywords.get("weights"),
        take_up=outcome.take_up,
        endpoint=endpoint,
        design=design,
    )
    terms = _terms(analysis) if method is analysis.method else ()
    effect = Effect(
        name="",
        outcome=outcome.column,
        scale=method.scale,
        quantity=method.quantity,
        estimand=method.estimand,
        estimator=method.estimator,
        variance=method.variance,
        covariates=terms,
        terms=terms,
        baseline=method.baseline,
        names=names,
        units={"pairs": "sets", "strata": "both", "no strata": "clusters"}[design],
        counts_the_lost=keywords.get("missing") == "standardize" or method.estimator.key == "tmle",
        largest_weight=1.0 if keywords.get("missing") == "weight" else math.nan,
    )
    return labels.effects([effect])[0]


def _terms(analysis: Analysis) -> tuple[str, ...]:
    """Name what the adjusted analysis is adjusted for."""
    terms = [":".join(t) for t in parse_right_side(analysis.covariates or "1", "covariates")[0]]
    if analysis.method.baseline == "ancova":
        terms.append("the outcome at baseline")
    if not terms and "adjusted" in analysis.kinds:
        terms.append("the covariates among the further options")
    return tuple(terms)


def _measured(analysis: Analysis, labels: DisplayLabels) -> str:
    """Say what an outcome is made of, and how the arms are contrasted."""
    outcome = analysis.outcome
    keywords = analysis.keywords
    method = analysis.main_method
    what = f"the column {outcome.column}"
    if outcome.parts is not None:
        what = clauses.index(outcome.parts, labels)
    if "trials" in keywords:
        what = f"{what}, as events among {keywords['trials']}"

    if "exposure" in keywords:
        what = f"{what}, as events over {keywords['exposure']}"

    if "status" in keywords:
        event = f" is {written(keywords['event'])}" if "event" in keywords else ""
        what = f"the time ({outcome.column}) to the event ({keywords['status']}{event})"

    if outcome.data:
        what += f", in the data called {outcome.data}"
    effect = clauses.measure(_record(analysis, method, labels))
    if method.at is not None:
        effect += f" up to {method.at}"
    sentences = [f"This is {what}. The effect is {effect}."]
    if outcome.compare:
        sentences.append("A table will set it beside the other ways to analyse the trial.")
    if others := [SCALES[scale].name for scale in outcome.scales[1:]]:
        sentences.append(f"The {and_list(others)} will be shown beside it.")
    for name, limits in outcome.limits_of_bounds.items():
        within = "" if limits is None else ", for values from {:g} to {:g}".format(*limits)
        sentences.append(f"{name.title()}'s bounds will allow for missing outcomes{within}.")
    return " ".join(sentences)


def _estimation(analysis: Analysis, labels: DisplayLabels, alpha: float) -> str:
    method = analysis.main_method
    effect = _record(analysis, method, labels)
    distribution = "t" if method.options.get("use_t", True) else "normal"
    return clauses.sentences(
        clauses.change(effect, FUTURE),
        clauses.estimand(effect),
        clauses.two_distributions(effect),
        clauses.estimation(effect, FUTURE),
        clauses.instrument(effect, FUTURE),
        clauses.weights(effect, FUTURE),
        clauses.follow_up(effect, FUTURE),
        f"{clauses.errors(effect, FUTURE)}, and {100 * (1 - alpha):g}% "
        f"intervals and two-sided tests from the {distribution} distribution",
        clauses.of_compliers(method.anderson_rubin, FUTURE),
    )


def _adjustment(analysis: Analysis, labels: DisplayLabels) -> str:
    effect = _record(analysis, analysis.method, labels)
    if not effect.terms:
        return clauses.sentence(clauses.adjusted_for((), "the effect", FUTURE))
    subject, crude = "the main analysis", "the crude effect will be shown beside it"
    if analysis.main == "crude":
        subject, crude = "a second analysis", "the main analysis is the crude one"
    return clauses.sentences(
        clauses.adjusted_for(effect.terms, subject, FUTURE),
        clauses.covariates_enter(effect, FUTURE),
        clauses.not_in_the_cox_model(effect),
        crude,
    )


def _rows(analysis: Analysis, labels: DisplayLabels) -> str:
    keywords = analysis.keywords
    sentences = [
        s.format(_columns(keywords[n], labels)) for n, s in _COLUMNS.items() if n in keywords
    ]
    if analysis.trial_subset:
        sentences.append(
            f"Only the rows where {_columns(analysis.trial_subset, labels)} is true are used."
        )
    if analysis.own_subset:
        sentences.append(clauses.sentence(clauses.subset(analysis.own_subset, labels)))
    if "time" in keywords:
        before = and_list(as_list(keywords["before"])) or "none"
        sentences.append(f"Rounds are given by {keywords['time']}; before treatment: {before}.")
    return " ".join(sentences)


def _further(analysis: Analysis, labels: DisplayLabels) -> str:
    rest = (analysis.keywords | analysis.outcome.fit_options).items()
    worded = _WORDED | {"family"} if analysis.method.weighting else _WORDED
    further = [f"{name}={written(thawed(value))}" for name, value in rest if name not in worded]
    return f"The model is given {and_list(further)}." if further else ""


def _missing(analysis: Analysis, labels: DisplayLabels) -> str:
    keywords = analysis.keywords
    effect = _record(analysis, analysis.main_method, labels)
    said = ["a missing value stops the analysis"]
    if keywords.get("missing") != "raise":
        said = [clauses.missing_outcomes(effect, FUTURE), "the losses will be counted by arm"]
    said.append(clauses.incomplete_sets(effect, keywords.get("incomplete", "drop"), FUTURE))
    if analysis.covariates and keywords.get("missing") != "raise":
        indicator = keywords.get("missing_covariates") != "drop"
        said.append(clauses.missing_covariates(indicator, FUTURE))
    return clauses.sentences(*said, clauses.bounds(analysis.outcome.limits_of_bounds))


def _subgroups(analysis: Analysis, labels: DisplayLabels) -> str:
    said = clauses.subgroups(analysis.subgroups, labels, FUTURE)
    return clauses.sentence(said or "no subgroup analysis is planned")


def _of_each(
    lead: str,
    say: Callable[[Analysis, DisplayLabels], str],
    plan: Specification,
    labels: DisplayLabels,
) -> list[Text]:
    """Say a thing once if it holds of every outcome, and else for those that it holds of."""
    outcomes: dict[str, list[str]] = {}
    for analysis in plan.analyses:
        outcomes.setdefault(say(analysis, labels), []).append(plan._name_of(analysis.outcome.key))
    if len(outcomes) == 1:
        return [Text(text, f"{lead}.") for text in outcomes if text]
    return [Text(text, f"{lead}, for {and_list(own)}.") for text, own in outcomes.items() if text]


def nouns_of(plan: Specification, of_data: Iterable[Any] = ()) -> Nouns:
    """Return the plan's nouns, which leave its own words and those `of_data` as they are."""
    own: list[Any] = [
        plan.title,
        plan.labels,
        plan.value_labels,
        plan.subgroups,
        plan.baseline_table,
    ]
    own += [plan.control, plan.contrasts, plan.covariates, list(of_data)]
    for analysis in plan.analyses:
        outcome = analysis.outcome
        own += [outcome.key, outcome.column, outcome.group, outcome.parts, analysis.subgroups]
        own += [
            _terms(analysis),
            [v for k, v in analysis.keywords.items() if k not in _IDENTIFIERS],
        ]
    return Nouns.of(plan.nouns, own)


def paragraphs(plan: Specification) -> list[Text]:
    """Return the plan in words."""
    labels = DisplayLabels(plan.labels, plan.value_labels)
    analyses = plan.analyses
    texts = [Text(_design(plan, labels), "Design.")]
    for number, analysis in enumerate(analyses, 1):
        outcome = analysis.outcome
        group = f" ({outcome.group})" if outcome.group else ""
        lead = f"Outcome {number}{group}: {plan._name_of(outcome.key)}."
        texts.append(Text(_measured(analysis, labels), lead))
    topics: dict[str, Callable[[Analysis, DisplayLabels], str]] = {
        "Estimation": partial(_estimation, alpha=plan.alpha),
        "Covariates": _adjustment,
        "Further options": _further,
    }
    topics |= {"Rows": _rows, "Missing data": _missing, "Subgroups": _subgroups}
    for lead, say in topics.items():
        texts += _of_each(lead, say, plan, labels)
    method = plan.adjustment and adjustment_name(plan.adjustment)
    tests = clauses.sentence(clauses.multiplicity(method, bool(plan.groups), FUTURE))
    randomization = plan._table_options().has_randomization
    if randomization:
        tests += " Each effect will also have a randomization test."
    if randomization or plan.adjustment == "max-t":
        tests += _STATISTICS[plan._table_options().statistic]
    if randomization or plan.balance_tests or plan.adjustment == "max-t":
        tests += (
            f" Randomization tests that cannot count every assignment use the seed {plan.seed}."
        )
    texts.append(Text(tests, "Multiple tests."))
    if plan.baseline_table != ():
        described = _columns(plan.baseline_table, labels) or "any covariates and subgroups"
        tested = "with a test of each and of all at once" if plan.balance_tests else "without tests"
        texts.append(Text(f"The arms will be described by {described}, {tested}.", "Baseline."))
    return [nouns_of(plan).in_text(text) for text in texts]
