"""A plan in words, as the statistical section of a pre-registration."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pairclust.columns.formula import parse_right_side
from pairclust.columns.source import as_list, as_names
from pairclust.fitting.multiplicity import adjustment_name
from pairclust.plan.analyses import Analysis
from pairclust.plan.specification import Specification
from pairclust.plan.values import thawed, written
from pairclust.report import words
from pairclust.report.labels import DisplayLabels, bare, is_code
from pairclust.report.parts import Text
from pairclust.report.words import and_list
from pairclust.scales import ODDS_RATIO, SCALES
from pairclust.trial.keywords import kind_of_design

_COLUMNS = {
    "weights": "Rows are weighted by {}.",
    "freq_weights": "A row stands for {} people.",
    "population": "The population of a cluster is {}.",
    "person": "People are identified by {}.",
    "entry": "People are at risk from {}.",
}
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
        first, second = (words.arm_name(labels.arm(plan.treatment, arm)) for arm in pair)
        text += f" We will also compare {first} with {second}."
    return f"{text} The mean of an outcome of 0 and 1 is a risk."


def index_words(parts: Mapping[str, Any], labels: DisplayLabels) -> str:
    """Say what an index is made of."""
    weights = "equally" if parts["method"] == "mean" else "by their inverse covariance"
    what = f"an index of {_columns(parts['columns'], labels)}, standardized on the control"
    what += f" arm and weighted {weights}"
    if parts["reverse"]:
        what += f", with {_columns(parts['reverse'], labels)} reversed"
    return what


def _measured(analysis: Analysis, labels: DisplayLabels) -> str:
    """Say what an outcome is made of, and how the arms are contrasted."""
    outcome = analysis.outcome
    keywords = analysis.keywords
    method = analysis.main_method
    what = f"the column {outcome.column}"
    if outcome.parts is not None:
        what = index_words(outcome.parts, labels)
    if "trials" in keywords:
        what = f"{what}, as events among {keywords['trials']}"

    if "exposure" in keywords:
        what = f"{what}, as events over {keywords['exposure']}"

    if "status" in keywords:
        event = f" is {written(keywords['event'])}" if "event" in keywords else ""
        what = f"the time ({outcome.column}) to the event ({keywords['status']}{event})"

    if outcome.data:
        what += f", in the data called {outcome.data}"
    levels = f"{method.quantity}{' time' if method.quantity == 'restricted mean' else ''}s"
    if method.at is not None:
        levels += f" up to {method.at}"
    effect = method.scale.name
    if method.scale != ODDS_RATIO:
        effect += f" of {levels}"
    if outcome.take_up:
        effect += f" among compliers, with the assignment as the instrument for {outcome.take_up}"
    sentences = [f"This is {what}. The effect is the {effect}."]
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
    errors = words.VARIANCES[method.variance][1] + method.variance_proviso
    design = kind_of_design(analysis.keywords.get("strata"))
    if design != "pairs" and method.variance == "jackknife":
        errors = words.STRATIFIED_JACKKNIFES["both" if design == "strata" else "clusters"][1]
    by, errors = (words.reworded(text, design) for text in (method.estimator.by, errors))
    estimand = f"The effect is that for {words.whom(method)}: it is {words.taken_over(method)}."
    if condition := words.conditional(method):
        estimand += f" The odds ratio is {condition}."
    distribution = "t" if method.options.get("use_t", True) else "normal"
    return (
        f"{words.reworded(estimand, design)} It will be estimated by {by}. "
        f"Standard errors will come from {errors}, and {100 * (1 - alpha):g}% intervals and "
        f"two-sided tests from the {distribution} distribution."
    )


def _adjustment(analysis: Analysis, labels: DisplayLabels) -> str:
    terms = parse_right_side(analysis.covariates or "1", "covariates")[0]
    names = [" by ".join(labels.column(bare(name)) for name in term) for term in terms]
    if analysis.method.baseline == "ancova":
        names.append("the outcome at baseline")
    change = (
        "The change from baseline is compared. " if analysis.method.baseline == "change" else ""
    )
    if not names and "adjusted" in analysis.kinds:
        names.append("the covariates among the further options")
    if not names:
        return f"{change}There are no covariates."
    adjusted = f"adjusted for {and_list(names)}"
    text = f"The main analysis is {adjusted}. The crude effect will be shown beside it."
    if analysis.main == "crude":
        text = f"The main analysis is the crude one. Beside it will be one that is {adjusted}."
    if through := analysis.method.estimator.adjusts_by:
        design = kind_of_design(analysis.keywords.get("strata"))
        text += f" The covariates enter through {words.reworded(through, design)}."
    return change + text


def excluded(subset: str, labels: DisplayLabels) -> str:
    """Say what an outcome's own subset makes of its analysis."""
    return (
        f"Those outside a subset ({labels.column(subset)}) are excluded, so the analysis is not of "
        "everyone who was allocated."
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
        sentences.append(excluded(analysis.own_subset, labels))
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
    outcomes = {
        "drop": "Rows without the outcome are left out, and are counted by arm.",
        "raise": "A missing value stops the analysis.",
        "weight": "Rows without the outcome still count, and are counted as lost. The others are "
        "weighted by the inverse of their chance of having it, from a logistic regression on any "
        "covariates in each arm. This assumes that loss is random given the arm and the "
        "covariates.",
        "standardize": "Rows without the outcome still count, through their covariates.",
    }
    sets = {
        "drop": "A matched set that has lost an arm is left out.",
        "raise": "A matched set that has lost an arm stops the analysis.",
        "keep": "A cluster whose partner is lost stays in.",
    }
    if keywords.get("strata") is False:
        sets = dict.fromkeys(sets, "")
    elif "strata" in keywords:
        sets = {use: text.replace("matched set", "stratum") for use, text in sets.items()}
        sets["keep"] = "A stratum that has lost an arm stays in."
    sentences = [
        outcomes[keywords.get("missing", "drop")],
        sets[keywords.get("incomplete", "drop")],
    ]
    if analysis.method.on_losses:
        sentences.append(analysis.method.on_losses)
    if analysis.covariates and keywords.get("missing_covariates") == "indicator":
        sentences.append("A missing covariate is marked by an indicator, and its row stays in.")
    elif analysis.covariates and keywords.get("missing") != "raise":
        sentences.append("Rows that lack a covariate are left out of the adjusted analysis.")
    return " ".join(filter(None, sentences))


def _subgroups(analysis: Analysis, labels: DisplayLabels) -> str:
    if not analysis.subgroups:
        return "No subgroup analysis is planned."
    return (
        f"The main analysis will be repeated by {_columns(analysis.subgroups, labels)}, with a "
        "test of interaction that is not adjusted for multiplicity."
    )


def _multiplicity(plan: Specification) -> str:
    if plan.adjustment is None:
        return "P-values will not be adjusted for the number of outcomes."
    within = "within each group of outcomes" if plan.groups else "over all outcomes"
    return (
        "The p-values of the main analyses will be adjusted by "
        f"{adjustment_name(plan.adjustment)}, {within}. Each treated arm counts as a test."
    )


def _of_each(
    lead: str,
    say: Callable[[Analysis, DisplayLabels], str],
    analyses: list[Analysis],
    labels: DisplayLabels,
) -> list[Text]:
    """Say a thing once if it holds of every outcome, and else for those that it holds of."""
    outcomes: dict[str, list[str]] = {}
    for analysis in analyses:
        outcomes.setdefault(say(analysis, labels), []).append(labels.column(analysis.outcome.key))
    if len(outcomes) == 1:
        return [Text(text, f"{lead}.") for text in outcomes if text]
    return [Text(text, f"{lead}, for {and_list(own)}.") for text, own in outcomes.items() if text]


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
        texts += _of_each(lead, say, analyses, labels)
    tests = _multiplicity(plan)
    randomization = plan._table_options().has_randomization
    if randomization:
        kind = "studentized " if plan._table_options().statistic else ""
        tests += f" Each effect will also have a {kind}randomization test."
    if randomization or plan.balance_tests or plan.adjustment == "max-t":
        tests += (
            f" Randomization tests that cannot count every assignment use the seed {plan.seed}."
        )
    texts.append(Text(tests, "Multiple tests."))
    if plan.baseline_table != ():
        described = _columns(plan.baseline_table, labels) or "any covariates and subgroups"
        tested = "with a test of each and of all at once" if plan.balance_tests else "without tests"
        texts.append(Text(f"The arms will be described by {described}, {tested}.", "Baseline."))
    return texts
