"""The methods section of a report, which says each thing once, with the outcomes it holds of."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from pairclust._version import __version__
from pairclust.fitting.multiplicity import adjustment_name
from pairclust.plan.analyses import Analysis
from pairclust.plan.running import Run
from pairclust.records import Effect
from pairclust.report.formats.parts import Text
from pairclust.report.labels import DisplayLabels, is_code
from pairclust.report.text import captions, clauses, words
from pairclust.report.text.clauses import sentence
from pairclust.report.text.words import and_list
from pairclust.results.tables.figures import records_of
from pairclust.trial.reading.covariate_gaps import INDICATORS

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
        arms.setdefault(say(effect), []).append(captions.arm_name(effect.require_names().treated))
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
        treated = (
            f"Each treated arm ({and_list([captions.arm_name(arm) for arm, _ in names.arms])})"
        )
    control = control.replace(" (Control)", "").replace(" (control)", "")
    sentences.append(f"{treated} was compared with {control}, by the arm that was assigned.")
    arm = partial(outcomes[0].labels.arm, run.plan.treatment)
    contrasts = [
        " with ".join(captions.arm_name(arm(a)) for a in pair) for pair in run.plan.contrasts
    ]
    if contrasts:
        sentences.append(f"We also compared {and_list(contrasts)}.")
    return " ".join(sentences)


def _measures(outcome: _Analysed) -> str:
    fits = [outcome.main, *outcome.fits.values()]
    first, *others = dict.fromkeys(clauses.measure(own[0]) for own in fits)
    return f"{first}, with {and_list(others)} beside it" if others else first


def _effects(outcomes: list[_Analysed]) -> str:
    leads = _leads(outcomes, _measures)
    each = [f"for {lead}, {measure}" if lead else measure for measure, lead in leads.items()]
    return f"The effect is{':' * (len(each) > 1)} {'; '.join(each)}."


def _index(outcome: _Analysed) -> str:
    parts = outcome.analysis.outcome.parts
    return "" if parts is None else f"the outcome is {clauses.index(parts, outcome.labels)}"


def _of_main(clause: Callable[[Effect], str]) -> Say:
    """Say a clause of each outcome's main analysis."""
    return lambda outcome: clause(outcome.main[0])


def _estimation(outcome: _Analysed) -> str:
    source = words.source(outcome.main)
    return clauses.estimation(outcome.main[0]) + (f", following {source}" if source else "")


def _rounds(outcome: _Analysed) -> str:
    names = outcome.whole.require_names()
    if not names.time:
        return ""
    return f"the outcome was taken from the rounds after treatment ({and_list(names.after)})"


def _covariates(outcome: _Analysed) -> str:
    terms = [term for effect in outcome.adjusted for term in effect.terms]
    return clauses.adjusted_for(terms, "one analysis" if terms else "the effect")


def _main(outcome: _Analysed) -> str:
    return f"the {outcome.analysis.main} analysis is the main one"


def _errors(outcome: _Analysed) -> str:
    main = _of_arms(outcome.main, clauses.errors)
    for kind in outcome.analysis.kinds:
        other = _of_arms(outcome.fits.get(kind, []), clauses.errors)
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
        sentence(clauses.of_compliers(any(effect.tested_stage for effect in effects))),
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
    if options.has_randomization or run.plan.adjustment == "max-t":
        sentences.append(words.studentized(effects, options.statistic))
    return sentences


def _missing(outcome: _Analysed) -> str:
    flow = outcome.whole.flow
    return clauses.missing_outcomes(outcome.main[0]) if flow and flow.lost.any() else ""


def _missing_covariates(outcome: _Analysed) -> str:
    indicator = any(INDICATORS in effect.terms for effect in outcome.fits.get("adjusted", []))
    crude, adjusted = (sum(e.nobs for e in outcome.fits.get(k, [])) for k in ("crude", "adjusted"))
    if outcome.adjusted and (indicator or adjusted < crude):
        return clauses.missing_covariates(indicator)
    return ""


def _incomplete(outcome: _Analysed) -> str:
    return clauses.incomplete_sets(
        outcome.whole, outcome.analysis.keywords.get("incomplete", "drop")
    )


def _subset(outcome: _Analysed) -> str:
    return clauses.subset(outcome.analysis.own_subset, outcome.labels)


def _bounds(outcome: _Analysed) -> str:
    return clauses.bounds(outcome.analysis.outcome.limits_of_bounds)


def _subgroups(outcome: _Analysed) -> str:
    return clauses.subgroups(outcome.analysis.subgroups, outcome.labels)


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
    method = run.plan.adjustment if run.corrected else None
    return sentence(clauses.multiplicity(method and adjustment_name(method), bool(run.plan.groups)))


def paragraphs(run: Run) -> list[Text]:
    """Describe the analyses that were made."""
    outcomes = list(filter(None, (_Analysed.of(run, analysis) for analysis in run.analyses)))
    if not outcomes:
        return []
    said = partial(_said, outcomes)
    adjusted = [outcome for outcome in outcomes if outcome.adjusted]
    covariates = [said(_covariates)]
    if adjusted:
        enter = partial(_of_arms, say=clauses.covariates_enter)
        covariates += [
            _said(adjusted, _main),
            _said(adjusted, lambda own: enter(own.adjusted), True),
        ]
        covariates.append(
            _said(adjusted, lambda own: clauses.not_in_the_cox_model(own.adjusted[0]))
        )
    topics = {
        "Design": [_design(run, outcomes)],
        "Effects": [
            _effects(outcomes),
            *map(said, (_index, _rounds)),
            *(
                said(_of_main(c))
                for c in (clauses.change, clauses.estimand, clauses.two_distributions)
            ),
        ],
        "Estimation": [
            said(_estimation, True),
            *(said(_of_main(c)) for c in (clauses.instrument, clauses.weights, clauses.follow_up)),
            said(_compared),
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
