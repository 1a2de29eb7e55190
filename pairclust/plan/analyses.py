"""The calls that a plan makes for one outcome, with the plan's own settings filled in."""

import ast
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from keyword import iskeyword
from typing import Any, Literal, get_origin, get_type_hints

import numpy as np
import pandas as pd
import patsy

from pairclust._options import check_option
from pairclust.columns.formula import parse_right_side
from pairclust.columns.source import Source, as_list, as_names
from pairclust.exceptions import DesignError, about
from pairclust.fitting.families import regression_name
from pairclust.fitting.learners import seeded
from pairclust.methods import Method, Setup
from pairclust.models.base import RowModel, check_keywords, traits_of
from pairclust.plan.outcome import (
    Outcome,
    check_text,
    in_sensitivity_analysis,
    method_of,
    right_side,
    scale_keys,
    variations_of,
)
from pairclust.plan.values import thawed
from pairclust.records import Effect
from pairclust.trial.reading.keywords import SHARED, Keywords, kind_of_design
from pairclust.trial.trial import Endpoint, Names

# Keywords that name columns, and those that are further right-hand sides.
COLUMNS = (
    "population",
    "weights",
    "trials",
    "exposure",
    "freq_weights",
    "time",
    "person",
    "subset",
    "status",
    "entry",
)
SIDES = ("cluster_covariates", "propensity", "censoring")
TIPPING_POINT, MAIN = "tipping point", "Main analysis"


def as_term(name: str, frame: pd.DataFrame) -> str:
    """Quote a column's name if a formula could not read it, and leave an expression as it is."""
    plain = name.isidentifier() and not iskeyword(name)
    return name if plain or Source.of(frame).find(name) is None else f"Q({name!r})"


def _as_terms(side: str, frame: pd.DataFrame) -> str:
    """Take the quotes off a term, such as ``C(region)``, that was listed as if it were a column."""
    terms = []
    for term in parse_right_side(side or "1", "covariates")[0]:
        text = ":".join(term)
        if len(term) == 1 and re.fullmatch(r"Q\((['\"]).*\1\)", text):
            name = ast.literal_eval(text[1:])
            if re.search(r"[(:*+]", name) and Source.of(frame).find(name) is None:
                text = name
        terms.append(text)
    return " + ".join(terms)


def _setup(keywords: Mapping[str, Any]) -> Setup:
    """Say what the keywords of a model tell of its trial."""
    quantity = "risk" if "trials" in keywords else "mean"
    return Setup(
        quantity="rate" if "exposure" in keywords else quantity,
        population="population" in keywords,
        baseline=keywords.get("before", []) != [],
        learner="learner" in keywords,
        strata="strata" in keywords,
        family=regression_name(keywords.get("family")),
        weighted=keywords.get("missing") == "weight",
        has_weights="weights" in keywords,
        lone_clusters=keywords.get("incomplete") == "keep",
        one_set=keywords.get("strata") is False,
    )


@dataclass(frozen=True)
class Analysis:
    """An outcome with its covariates, its subgroups and the `keywords` of its model."""

    outcome: Outcome
    covariates: str
    subgroups: tuple[str, ...]
    keywords: dict[str, Any]
    # That of the last of the `kinds`, which is the adjusted one if there is one.
    method: Method
    kinds: tuple[str, ...]
    main: str
    # The plan's subset says who is in the trial, and the outcome's own who is in this analysis.
    trial_subset: str | None
    own_subset: str | None
    # The trial's draw, in a run that is given it.
    assignment: Any = None
    # Its sensitivity analyses, by name.
    variations: dict[str, "Analysis"] = field(default_factory=dict)

    @classmethod
    def of(
        cls, outcome: Outcome, shared: Mapping[str, Any], covariates: Any, subgroups: Any
    ) -> "Analysis":
        """Fill in the plan's settings, without those that cannot apply to this outcome."""
        keywords = thawed(shared)
        model = outcome.model_class
        own = {k: thawed(v) for k, v in outcome.keywords.items() if k not in outcome.fit_options}
        dropped = set(traits_of(model).refused_keywords)
        if (
            keywords.get("missing") == "weight"
            and traits_of(model).missing != "weight"
            and "missing" not in own
        ):
            raise ValueError(
                f"{outcome.key!r}: {model.__name__} takes no missing='weight'. Give this outcome "
                "missing='drop'."
            )
        if own.get("trials") or own.get("freq_weights"):
            dropped.add("person")
        keywords = {k: v for k, v in keywords.items() if k not in dropped} | own
        keywords = {name: value for name, value in keywords.items() if value is not None}
        terms = right_side(covariates if outcome.covariates is None else outcome.covariates)
        trial_subset = shared.get("subset") if "subset" in keywords else None
        own_subset = None if own.get("subset") == trial_subset else own.get("subset")
        setup = _setup(keywords)
        plain = method_of(outcome, setup)
        adjusted = bool(terms or plain.baseline == "ancova" or keywords.keys() & plain.adjusting)
        analysis = cls(
            outcome,
            terms,
            subgroups if outcome.subgroups is None else outcome.subgroups,
            keywords,
            method_of(outcome, replace(setup, adjusted=adjusted)),
            ("crude", "adjusted") if adjusted else ("crude",),
            outcome.main or ("adjusted" if adjusted else "crude"),
            trial_subset,
            own_subset,
        )
        for name, varied in variations_of(outcome).items():
            with in_sensitivity_analysis(name):
                analysis.variations[name] = cls.of(varied, shared, covariates, ())
        analysis._check()
        return analysis

    @property
    def planned(self) -> dict[str, tuple[str, Any]]:
        """The kind and the scale of each fit, by its name. Those on the main scale come first."""
        return {
            f"{kind} {scale}" if j else kind: (kind, scale)
            for j, scale in enumerate(self.outcome.scales)
            for kind in self.kinds
        }

    @property
    def bounds(self) -> dict[str, tuple[str, str, Any]]:
        """The fit that they are bounds for, their method and their limits, by the bounds' name."""
        return {
            f"{method} bounds": (
                self.main_difference if method == "lee" else self.main,
                method,
                own,
            )
            for method, own in self.outcome.limits_of_bounds.items()
        }

    @property
    def main_difference(self) -> str:
        """The name of the main analysis on the scale of a difference."""
        return self.main + " difference" * (scale_keys(self.outcome)[0] != "difference")

    @property
    def interactions(self) -> dict[str, tuple[str, ...]]:
        """Should the treatments be factors, each two of them, by the name of their fit."""
        pairs = list(combinations(as_names(self.keywords["treatment"]), 2))
        return {"interaction" + f" of {a} and {b}" * (len(pairs) > 1): (a, b) for a, b in pairs}

    @property
    def main_method(self) -> Method:
        """The method of the main fit."""
        if self.main == self.kinds[-1]:
            return self.method
        crude = {k: v for k, v in self.keywords.items() if k not in self.method.adjusting}
        return method_of(self.outcome, _setup(crude), **self.method.crude)

    def _check(self) -> None:
        key = self.outcome.key
        model = self.outcome.model_class
        keywords = self.keywords
        shared = {name: value for name, value in keywords.items() if name in SHARED}
        # A model may take further values of a shared keyword, and then declares it itself.
        for role, kind in get_type_hints(model.from_formula).items():
            if role in shared and get_origin(kind) is Literal:
                check_option(role, shared.pop(role), kind)
        Keywords.of(shared if shared.keys() & {"pairs", "strata"} else shared | {"pairs": ""})
        with about(repr(key)):
            check_keywords(model, keywords)
        for role in (*COLUMNS, "pairs", "strata", "clusters"):
            given = keywords.get(role)
            if role == "strata" and given is False:
                continue
            names = given if isinstance(given, list) else [given]
            for column in names:
                check_text(role, column)
        for role in SIDES:
            parse_right_side(keywords.get(role, "1"), role)
        if self.main not in self.kinds:
            raise ValueError(f"{key!r}: main='adjusted' needs something to adjust for.")
        fits = {"crude", "adjusted", *self.planned, *self.bounds}
        fits |= {TIPPING_POINT} if self.outcome.tipping_point else set()
        fits |= set(self.interactions)
        if taken := fits & set(self.subgroups):
            raise ValueError(f"A subgroup cannot be called {taken.pop()!r}, which names a fit.")
        if taken := {*fits, *self.subgroups, MAIN} & set(self.variations):
            raise ValueError(f"{key!r}: {taken.pop()!r} names another fit. Choose another name.")
        if self.outcome.take_up and len(as_names(keywords["treatment"])) > 1:
            raise ValueError(f"{key!r}: take_up= needs one treatment, and the plan has a list.")
        if "learner" in keywords and not self.covariates:
            raise ValueError(f"{key!r}: a learner needs covariates.")
        if keywords.get("incomplete") == "keep" and not traits_of(model).keeps_lone_clusters:
            raise ValueError(f"{key!r}: {model.__name__} cannot take incomplete='keep'.")
        if refused := [name for name in traits_of(model).refused_keywords if name in keywords]:
            raise TypeError(f"{key!r}: {model.__name__} takes no {refused[0]}=.")

    def on(self, frame: pd.DataFrame) -> "Analysis":
        """Read each listed covariate as a column if the frame has it, and else as a term."""
        keywords = dict(self.keywords)
        for role in SIDES:
            if isinstance(keywords.get(role), list):
                keywords[role] = _as_terms(right_side(keywords[role]), frame) or "1"
        if isinstance(codes := keywords.get("missing_codes"), Mapping):
            # The plan's codes may also be of columns in its other frames.
            keywords["missing_codes"] = {
                n: own for n, own in codes.items() if Source.of(frame).find(n)
            }
        variations = {name: own.on(frame) for name, own in self.variations.items()}
        covariates = _as_terms(self.covariates, frame)
        return replace(self, covariates=covariates, keywords=keywords, variations=variations)

    def source(self, frame: pd.DataFrame) -> Source:
        """Return all rows of its frame, with the codes of their gaps."""
        labels = (
            self.keywords.get(role) for role in ("pairs", "strata", "clusters", "time", "person")
        )
        return Source.of(frame).with_codes(self.keywords.get("missing_codes"), labels)

    def model(
        self,
        kind: str,
        frame: pd.DataFrame,
        env: patsy.EvalEnvironment,
        seed: int = 0,
        product: tuple[str, ...] = (),
    ) -> RowModel:
        """Make the crude or the adjusted model as a user would, with any `product` of factors."""
        outcome = self.outcome
        keywords = dict(self.keywords)
        if self.assignment is not None:
            keywords["assignment"] = self.assignment
        treatments = as_names(keywords.pop("treatment"))
        terms = [as_term(name, frame) for name in treatments]
        if len(treatments) > 1:
            keywords["treatment"] = list(product or treatments)
            terms += [":".join(as_term(name, frame) for name in product)] * bool(product)
        elif outcome.take_up is None:
            keywords["treatment"] = terms[0]
        else:
            terms = [f"[{as_term(outcome.take_up, frame)} ~ {terms[0]}]"]
        if kind == "adjusted" and self.covariates:
            terms.append(self.covariates)
        if kind == "crude":
            keywords = {k: v for k, v in keywords.items() if k not in self.method.adjusting}
        if "learner" in keywords:
            keywords["learner"] = seeded(keywords["learner"], seed)
        if self.trial_subset and self.own_subset:
            both = Source.of(frame).subset(self.trial_subset).subset(self.own_subset)
            keywords["subset"] = np.isin(np.arange(len(frame)), np.asarray(both.positions))
        formula = f"{as_term(outcome.column, frame)} ~ {' + '.join(terms)}"
        model = outcome.model_class.from_formula(formula, frame, eval_env=env, **keywords)
        if model.trial.moderators:
            raise DesignError(
                "A plan's covariates cannot interact with the treatment. List the moderator among "
                "its subgroups."
            )
        return model

    def options(self, kind: str, scale: Any = None) -> dict[str, Any]:
        """Return the arguments of the crude or the adjusted fit, by default on the main scale."""
        options = self.outcome.fit_options | (self.method.crude if kind == "crude" else {})
        return options if scale is None else options | {"scale": scale}


def adjusted_terms(analysis: Analysis) -> tuple[str, ...]:
    """Name what the adjusted analysis is adjusted for."""
    terms = [":".join(t) for t in parse_right_side(analysis.covariates or "1", "covariates")[0]]
    if analysis.method.baseline == "ancova":
        terms.append("the outcome at baseline")
    if not terms and "adjusted" in analysis.kinds:
        terms.append("the covariates among the further options")
    return tuple(terms)


def planned_record(analysis: Analysis, method: Method) -> Effect:
    """Return the record that a fit by a method will have, without any figure of the data."""
    keywords, outcome = analysis.keywords, analysis.outcome
    design = kind_of_design(keywords.get("strata"))
    if "pairs" not in keywords and "strata" not in keywords:
        # The words for strata hold of whatever sets the assignment has.
        design = "strata"
    treatment = as_names(keywords["treatment"])[0]
    endpoint = None
    if "status" in keywords:
        competing = tuple(map(str, as_list(keywords.get("competing", []))))
        endpoint = Endpoint(keywords["status"], (), (), competing, keywords.get("entry"))
    names = Names(
        outcome=outcome.column,
        treatment=treatment,
        parameter=treatment,
        control=keywords.get("control"),
        treated=None,
        pairs="",
        weights=keywords.get("weights"),
        take_up=outcome.take_up,
        endpoint=endpoint,
        design=design,
    )
    terms = adjusted_terms(analysis) if method is analysis.method else ()
    return Effect(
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


def with_variations(analyses: list[Analysis]) -> list[Analysis]:
    """List some analyses, each followed by its sensitivity analyses."""
    return [own for analysis in analyses for own in (analysis, *analysis.variations.values())]
