"""The methods in words: in the future for a printed plan, and in the past for its report.

Each thing is said once, with the outcomes that it holds of.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from pairclust._nouns import say
from pairclust._version import __version__
from pairclust.columns.source import as_list, as_names
from pairclust.fitting.multiplicity import adjustment_name
from pairclust.plan.analyses import Analysis, planned_record
from pairclust.plan.running import Run
from pairclust.plan.specification import Specification, outcome_name, table_options
from pairclust.plan.values import thawed, written
from pairclust.records import Effect
from pairclust.report.formats.parts import Text
from pairclust.report.labels import DisplayLabels, is_code
from pairclust.report.text import captions, clauses, words
from pairclust.report.text.clauses import FUTURE, PAST, Tense, sentence
from pairclust.report.text.words import and_list
from pairclust.results.fit import Fit
from pairclust.results.tables.figures import records_of
from pairclust.scales import SCALES
from pairclust.trial.reading.covariate_gaps import INDICATORS

# More outcomes than this are called "the other outcomes", once the rest have been named.
_NAMED = 3
_COLUMNS = {
    "freq_weights": "a row stands for {} people",
    "population": "the population of a cluster is {}",
    "person": "each person has an identifier ({}), and counts once for each of their rows",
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
_WORDED |= {"weights", "entry"}

_STATISTICS = {
    None: "The statistic will be studentized, unless the arms are equal in every set.",
    "studentized": "The statistic will be studentized.",
    "estimate": "The statistic will not be studentized.",
}


@dataclass(frozen=True)
class _Described:
    """An outcome's labelled records. `main` has one for each arm, and `whole` is of all arms."""

    name: str
    analysis: Analysis
    labels: DisplayLabels
    whole: Effect
    main: list[Effect]
    fits: dict[str, list[Effect]]
    tense: Tense = PAST

    @classmethod
    def planned(cls, plan: Specification, analysis: Analysis) -> "_Described":
        """Describe the fits that will be made, without any figure of the data."""
        labels = DisplayLabels(plan.labels, plan.value_labels)
        methods = {analysis.kinds[-1]: analysis.method, analysis.main: analysis.main_method}
        fits = {k: labels.effects([planned_record(analysis, own)]) for k, own in methods.items()}
        main = fits[analysis.main]
        name = outcome_name(plan, analysis.outcome.key)
        return cls(name, analysis, labels, main[0], main, fits, FUTURE)

    @classmethod
    def fitted(cls, run: Run, analysis: Analysis) -> "_Described | None":
        """Return None if the main analysis has not even its counts."""
        key = analysis.outcome.key
        labels = DisplayLabels(**run.labels)
        fits = {name: labels.effects(Fit(fit).records()) for name, fit in run.fits[key].items()}
        if (main := run.main(analysis)) is not None:
            whole = Fit(main).record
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


Clause = Callable[[_Described], str]


def _leads(outcomes: list[_Described], clause_of: Clause, name_all: bool = False) -> dict[str, str]:
    """Return each distinct clause with the outcomes it holds of; with no names if that is all."""
    names: dict[str, list[str]] = {}
    for outcome in outcomes:
        names.setdefault(clause_of(outcome), []).append(f"\u201c{outcome.name}\u201d")
    leads = {
        clause: and_list(own) if len(names) > 1 else "" for clause, own in names.items() if clause
    }
    commonest = max(names, key=lambda clause: len(names[clause]))
    if not name_all and len(leads) == len(names) > 1 and len(names[commonest]) > _NAMED:
        del leads[commonest]
        leads[commonest] = "the other outcomes"
    return leads


def _said(outcomes: list[_Described], clause_of: Clause, name_all: bool = False) -> str:
    """Make a sentence of each distinct clause."""
    leads = _leads(outcomes, clause_of, name_all)
    return " ".join(
        sentence(f"for {lead}, {text}" if lead else text) for text, lead in leads.items()
    )


def _of_arms(effects: list[Effect], clause_of: Callable[[Effect], str]) -> str:
    """Return the clause that holds of all arms, or else each one with its arms."""
    arms: dict[str, list[str]] = {}
    for effect in effects:
        arms.setdefault(clause_of(effect), []).append(captions.part_name(effect))
    if len(arms) <= 1:
        return "".join(arms)
    return "; ".join(f"{clause} ({and_list(own)})" for clause, own in arms.items() if clause)


def _columns(names: Any, labels: DisplayLabels) -> str:
    return and_list([labels.column(name) for name in as_names(names)])


def _planned_design(plan: Specification, labels: DisplayLabels) -> str:
    clusters = say("Clusters") + f" ({_columns(plan.clusters, labels)})" * bool(plan.clusters)
    control = "the control"
    if plan.control is not None:
        name = labels.arm(plan.arms_column, plan.control)
        control += f" (coded {name})" if is_code(name) else f" ({name})"
    within = plan.reworded("within matched sets")
    if not plan.names_its_sets:
        within = "within the sets or strata that the trial's assignment records"
    elif plan.strata is not False:
        within += f" ({_columns(plan.pairs or plan.strata, labels)})"
    assigned = _columns(plan.treatment, labels)
    text = f"{clusters} are randomized {within}. "
    if plan.by_dummies:
        text += (
            f"The treatments are {assigned}, as they were assigned. If they are given in "
            "combination, they will be analysed at the margins: each effect compares all who were "
            "given a factor with all who were not, and is adjusted for the other factors. We will "
            "then also give the outcome in each combination, and the interaction of each two "
            "factors. Otherwise each is an arm, and is compared with those who were given none."
        )
    else:
        text += f"Each treated arm is compared with {control}, by the arm that was assigned "
        text += f"({assigned})."
    for pair in plan.contrasts:
        first, second = (captions.arm_name(labels.arm(plan.arms_column, arm)) for arm in pair)
        text += f" We will also compare {first} with {second}."
    return f"{text} The mean of an outcome of 0 and 1 is a risk."


def _design(run: Run, outcomes: list[_Described]) -> str:
    names = outcomes[0].whole.require_names()
    sets = "pairs" if words.set_noun([outcome.whole for outcome in outcomes]) == "pair" else "sets"
    sentences = [words.how_randomized(outcomes[0].whole, sets)]
    control = "the control arm" + ("" if is_code(names.control) else f" ({names.control})")
    treated = "The treated arm" + ("" if is_code(names.treated) else f" ({names.treated})")
    if names.arms:
        treated = (
            f"Each treated arm ({and_list([captions.arm_name(arm) for arm, _ in names.arms])})"
        )
    control = control.replace(" (Control)", "").replace(" (control)", "")
    compared = f"{treated} was compared with {control}, by the arm that was assigned."
    if names.at_margins:
        compared = f"The trial is factorial. {sentence(clauses.margins(outcomes[0].main[0]))}"
    if any(run.interactions.values()):
        compared += " The interaction of two factors is a contrast of their four combinations."
    sentences.append(compared)
    arm = partial(outcomes[0].labels.arm, run.plan.arms_column)
    contrasts = [
        " with ".join(captions.arm_name(arm(a)) for a in pair) for pair in run.plan.contrasts
    ]
    if contrasts:
        sentences.append(f"We also compared {and_list(contrasts)}.")
    return " ".join(sentences)


def _measured(described: _Described) -> str:
    """Clause what an outcome is made of, and how the arms are contrasted."""
    analysis, labels = described.analysis, described.labels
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
    effect = clauses.measure(described.whole)
    if method.at is not None:
        effect += f" up to {method.at}"
    sentences = [f"This is {what}. The effect is {effect}."]
    if others := [SCALES[scale].name for scale in outcome.scales[1:]]:
        sentences.append(f"The {and_list(others)} will be shown beside it.")
    for name, limits in outcome.limits_of_bounds.items():
        within = "" if limits is None else ", for values from {:g} to {:g}".format(*limits)
        sentences.append(f"{name.title()}'s bounds will allow for missing outcomes{within}.")
    return " ".join(sentences)


def _measures(outcome: _Described) -> str:
    fits = [outcome.main, *outcome.fits.values()]
    first, *others = dict.fromkeys(clauses.measure(own[0]) for own in fits)
    return f"{first}, with {and_list(others)} beside it" if others else first


def _effects(outcomes: list[_Described]) -> str:
    leads = _leads(outcomes, _measures)
    each = [f"for {lead}, {measure}" if lead else measure for measure, lead in leads.items()]
    return f"The effect is{':' * (len(each) > 1)} {'; '.join(each)}."


def _index(outcome: _Described) -> str:
    parts = outcome.analysis.outcome.parts
    return "" if parts is None else f"the outcome is {clauses.index(parts, outcome.labels)}"


def _of_main(clause: Callable[[Effect, Tense], str]) -> Clause:
    """Clause a clause of each outcome's main analysis."""
    return lambda outcome: clause(outcome.main[0], outcome.tense)


def _estimand(outcome: _Described) -> str:
    return clauses.estimand(outcome.main[0])


def _two_distributions(outcome: _Described) -> str:
    return clauses.two_distributions(outcome.main[0])


def _estimation(outcome: _Described) -> str:
    # Whether an analysis is a paper's own depends on the sets, which a plan has not seen.
    source = words.source(outcome.main) if outcome.tense == PAST else ""
    by = clauses.estimation(outcome.main[0], outcome.tense)
    return f"{by}, following {source}" if source else by


def _rounds(outcome: _Described) -> str:
    names = outcome.whole.require_names()
    if not names.time:
        return ""
    return f"the outcome was taken from the rounds after treatment ({and_list(names.after)})"


def _adjusted_for(outcome: _Described) -> str:
    terms = [term for effect in outcome.adjusted for term in effect.terms]
    subject = "the main analysis" if outcome.analysis.main == "adjusted" else "a second analysis"
    return clauses.adjusted_for(terms, subject if terms else "the effect", outcome.tense)


def _crude(outcome: _Described) -> str:
    if not outcome.adjusted:
        return ""
    if outcome.analysis.main == "crude":
        return "the main analysis is the crude one"
    return f"the crude effect {outcome.tense.is_} shown beside it"


def _enter(outcome: _Described) -> str:
    return _of_arms(outcome.adjusted, partial(clauses.covariates_enter, tense=outcome.tense))


def _covariates(outcomes: list[_Described]) -> list[str]:
    sentences = [_said(outcomes, _adjusted_for)]
    if adjusted := [outcome for outcome in outcomes if outcome.adjusted]:
        sentences += [
            _said(outcomes, _crude),
            _said(adjusted, _enter, True),
            _said(adjusted, lambda own: clauses.not_in_the_cox_model(own.adjusted[0])),
        ]
    return sentences


def _errors(outcome: _Described) -> str:
    errors = partial(clauses.errors, tense=outcome.tense)
    main = _of_arms(outcome.main, errors)
    for kind in outcome.analysis.kinds:
        other = _of_arms(outcome.fits.get(kind, []), errors)
        if other not in ("", main):
            return f"{main}; in the {kind} analysis, {other}"
    return main


def _distribution(outcome: _Described) -> str:
    they_use = f"they {outcome.tense.will}use"
    if not outcome.analysis.main_method.options.get("use_t", True):
        return f"{they_use} the normal distribution"
    what = (
        "number" if outcome.whole.estimated_by("two-stage", "clan", "tmle") else "numbers and sizes"
    )
    if outcome.whole.variance == "design" or outcome.whole.estimated_by("calibrated"):
        what = "number"
    return say(
        f"{they_use} the t distribution, with degrees of freedom that rest on the {what} of the "
        "clusters"
    )


def _randomization(plan: Specification, effects: list[Effect], tense: Tense) -> list[str]:
    options = table_options(plan)
    max_t = plan.adjustment == "max-t"
    sentences = []
    if options.has_randomization and tense == FUTURE:
        sentences.append("Each effect will also have a randomization test.")
    elif options.has_randomization:
        sentences.append(
            f"Randomization tests reassign the {say('clusters')} {words.how_reassigned(effects)}. "
            "They count every assignment or, where there are too many, draw some at random."
        )
    if (options.has_randomization or max_t) and tense == PAST:
        sentences.append(words.studentized(effects, options.statistic))
    elif options.has_randomization or max_t:
        sentences.append(_STATISTICS[options.statistic])
    if (options.has_randomization or max_t or plan.balance_tests) and tense == FUTURE:
        sentences.append(
            f"Randomization tests that cannot count every assignment use the seed {plan.seed}."
        )
    return sentences


def _inference(plan: Specification, outcomes: list[_Described]) -> list[str]:
    tense = outcomes[0].tense
    effects = [effect for outcome in outcomes for own in outcome.fits.values() for effect in own]
    compliers = any(outcome.analysis.main_method.anderson_rubin for outcome in outcomes)
    sentences = [
        _said(outcomes, _errors),
        f"We {tense.will}give {100 * (1 - plan.alpha):g}% confidence intervals and two-sided "
        "p-values.",
        _said(outcomes, _distribution),
        sentence(clauses.of_compliers(compliers, tense)),
    ]
    if any(effect.scale.is_ratio for effect in effects):
        sentences.append(f"Those of a ratio {tense.are} formed on the log scale.")
    if any(effect.design_df > effect.df for effect in effects):
        sentences.append(
            say("Where an effect changes with cluster size, they are widened for skewness.")
        )
    return sentences + _randomization(plan, effects, tense)


def _missing(outcome: _Described) -> str:
    if outcome.tense == FUTURE and outcome.analysis.keywords.get("missing") == "raise":
        return "a missing value stops the analysis"
    if (flow := outcome.whole.flow) is not None and not flow.lost.any():
        return ""
    return clauses.missing_outcomes(outcome.main[0], outcome.tense)


def _missing_covariates(outcome: _Described) -> str:
    if outcome.tense == FUTURE:
        keywords = outcome.analysis.keywords
        if not outcome.analysis.covariates or keywords.get("missing") == "raise":
            return ""
        return clauses.missing_covariates(keywords.get("missing_covariates") != "drop", FUTURE)
    indicator = any(INDICATORS in effect.terms for effect in outcome.fits.get("adjusted", []))
    crude, adjusted = (sum(e.nobs for e in outcome.fits.get(k, [])) for k in ("crude", "adjusted"))
    if outcome.adjusted and (indicator or adjusted < crude):
        return clauses.missing_covariates(indicator)
    return ""


def _incomplete(outcome: _Described) -> str:
    use = outcome.analysis.keywords.get("incomplete", "drop")
    return clauses.incomplete_sets(outcome.whole, use, outcome.tense)


def _subset(outcome: _Described) -> str:
    return clauses.subset(outcome.analysis.own_subset, outcome.labels)


def _bounds(outcome: _Described) -> str:
    return clauses.bounds(outcome.analysis.outcome.limits_of_bounds)


def _subgroups(outcome: _Described) -> str:
    said = clauses.subgroups(outcome.analysis.subgroups, outcome.labels, outcome.tense)
    return said or "no subgroup analysis is planned" * (outcome.tense == FUTURE)


def _varied(outcome: _Described, name: str) -> str:
    """Say in what a sensitivity analysis differs from the main one."""
    varied, labels, tense = outcome.analysis.variations[name], outcome.labels, outcome.tense

    def described(analysis: Analysis) -> list[str]:
        (effect,) = labels.effects([planned_record(analysis, analysis.main_method)])
        keywords = analysis.keywords
        gaps = keywords.get("missing_covariates") != "drop"
        return [
            f"the effect is {clauses.measure(effect)}",
            f"the estimand is {words.meaning(effect)}",
            clauses.estimation(replace(effect, covariates=("any",)), tense),
            clauses.adjusted_for(effect.terms, "the effect", tense),
            clauses.covariates_enter(effect, tense),
            clauses.errors(effect, tense),
            clauses.change(effect, tense),
            clauses.weights(effect, tense) or f"no sampling weights {tense.were} used",
            clauses.missing_outcomes(effect, tense),
            clauses.missing_covariates(gaps, tense),
            clauses.incomplete_sets(effect, keywords.get("incomplete", "drop"), tense),
            clauses.subset(analysis.own_subset, labels) or "the analysis is of everyone",
        ]

    main = described(outcome.analysis)
    changed = [clause for clause in described(varied) if clause and clause not in main]
    changes = thawed(cast(Mapping[str, Any], outcome.analysis.outcome.sensitivity)[name])
    if tense == FUTURE or not changed:
        # The registration has the keywords themselves, which leave nothing open.
        changed.append(
            "its keywords are " + and_list([f"{k}={written(v)}" for k, v in changes.items()])
        )
    return f"in the sensitivity analysis \u201c{name}\u201d, {'; '.join(changed)}"


def _sensitivity(outcomes: list[_Described]) -> list[str]:
    names = dict.fromkeys(name for own in outcomes for name in own.analysis.variations)

    def varied(outcome: _Described, name: str) -> str:
        return _varied(outcome, name) if name in outcome.analysis.variations else ""

    def tipping(outcome: _Described) -> str:
        return outcome.analysis.outcome.tipping_point * (
            f"a tipping point {outcome.tense.is_} given: how far the missing outcomes would have "
            "to lie from those like them to change the significance, or the sign"
        )

    sentences = [_said(outcomes, partial(varied, name=name), True) for name in names]
    if names:
        sentences.append("All else is as in the main analysis. They count in no correction.")
    return [*sentences, _said(outcomes, tipping, True)]


def _compared(outcome: _Described) -> str:
    if not outcome.analysis.outcome.compare:
        return ""
    beside = f"the main analysis {outcome.tense.is_} set beside"
    if words.is_stratified(outcome.whole):
        return f"{beside} the models that are often used in its place"
    return (
        f"{beside} the plain mean of the pair effects and the two-level model of Thompson, Pyke "
        "and Hardy"
    )


def _rows(outcome: _Described) -> str:
    """Clause what the plan's keywords make of the rows."""
    analysis, labels = outcome.analysis, outcome.labels
    keywords = analysis.keywords
    said = [
        say(clause).format(_columns(keywords[name], labels))
        for name, clause in _COLUMNS.items()
        if name in keywords
    ]
    if analysis.trial_subset:
        said.append(
            f"only the rows where {_columns(analysis.trial_subset, labels)} is true are used"
        )
    if "time" in keywords:
        before = and_list(as_list(keywords["before"])) or "none"
        said.append(f"rounds are given by {keywords['time']}; before treatment: {before}")
    return ". ".join([*said[:1], *(sentence(clause)[:-1] for clause in said[1:])])


def _further(outcome: _Described) -> str:
    analysis = outcome.analysis
    rest = (analysis.keywords | analysis.outcome.fit_options).items()
    worded = _WORDED | {"family"} if analysis.method.weighting else _WORDED
    further = [f"{name}={written(thawed(value))}" for name, value in rest if name not in worded]
    return f"the model is given {and_list(further)}" if further else ""


def _topics(
    plan: Specification, outcomes: list[_Described], corrected: bool
) -> dict[str, list[str]]:
    """Return the sentences that a plan and its report share, by their topic."""
    said, tense = partial(_said, outcomes), outcomes[0].tense
    method = adjustment_name(plan.adjustment) if plan.adjustment and corrected else None
    return {
        "Effects": [said(_of_main(clauses.change)), said(_estimand), said(_two_distributions)],
        "Estimation": [
            said(_estimation, True),
            *(said(_of_main(c)) for c in (clauses.half_added, clauses.instrument)),
            *(said(_of_main(c)) for c in (clauses.weights, clauses.at_risk)),
            said(_compared),
        ],
        "Covariates": _covariates(outcomes),
        "Inference": _inference(plan, outcomes),
        "Missing data": [
            *map(said, (_missing, _missing_covariates, _incomplete, _subset, _bounds)),
            "The losses will be counted by arm." * (tense == FUTURE),
        ],
        "Sensitivity analyses": _sensitivity(outcomes),
        "Subgroups and multiple testing": [
            said(_subgroups),
            sentence(clauses.multiplicity(method, bool(plan.groups), tense)),
        ],
    }


def _paragraphs(topics: dict[str, list[str]]) -> list[Text]:
    texts = {lead: " ".join(filter(None, sentences)) for lead, sentences in topics.items()}
    return [Text(text, f"{lead}.") for lead, text in texts.items() if text]


def of_plan(plan: Specification) -> list[Text]:
    """Write the statistical section of a pre-registration."""
    labels = DisplayLabels(plan.labels, plan.value_labels)
    outcomes = [_Described.planned(plan, analysis) for analysis in plan.analyses]
    topics = {"Design": [_planned_design(plan, labels)]}
    for number, own in enumerate(outcomes, 1):
        group = own.analysis.outcome.group
        topics[f"Outcome {number}{f' ({group})' * bool(group)}: {own.name}"] = [_measured(own)]
    topics |= _topics(plan, outcomes, corrected=True)
    topics |= {"Rows": [_said(outcomes, _rows)], "Further options": [_said(outcomes, _further)]}
    if plan.baseline_table != ():
        described = _columns(plan.baseline_table, labels) or "any covariates and subgroups"
        tested = "with a test of each and of all at once" if plan.balance_tests else "without tests"
        topics["Baseline"] = [f"The arms will be described by {described}, {tested}."]
    return _paragraphs(topics)


def of_run(run: Run) -> list[Text]:
    """Describe the analyses that were made."""
    outcomes = list(filter(None, (_Described.fitted(run, analysis) for analysis in run.analyses)))
    if not outcomes:
        return []
    topics = {"Design": [_design(run, outcomes)]} | _topics(run.plan, outcomes, run.corrected)
    topics["Effects"][:0] = [_effects(outcomes), _said(outcomes, _index), _said(outcomes, _rounds)]
    return _paragraphs(topics | {"Software": [f"The analysis used pairclust {__version__}."]})
