"""The calls that a plan makes for one outcome, with the plan's own settings filled in."""

from collections.abc import Mapping
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

import pandas as pd
import patsy

from pairclust.columns.formula import parse_right_side
from pairclust.columns.source import Source
from pairclust.models.calibrated import CalibratedPairedCluster
from pairclust.models.survival import PairedClusterSurvival
from pairclust.plan.outcome import Outcome, check_text, right_side
from pairclust.plan.values import thawed
from pairclust.results.arms import ArmsResults
from pairclust.results.effect import RowResults
from pairclust.trial.keywords import SHARED, Keywords

Fit = RowResults | ArmsResults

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
_ADJUSTING = ("learner", "cluster_covariates", "propensity", "select")


def as_term(name: str, frame: pd.DataFrame) -> str:
    """Quote a column's name if a formula could not read it, and leave an expression as it is."""
    plain = name.isidentifier() and not iskeyword(name)
    return name if plain or Source.of(frame).find(name) is None else f"Q({name!r})"


@dataclass(frozen=True)
class Analysis:
    """An outcome with its covariates, its subgroups and the `keywords` of its model."""

    outcome: Outcome
    covariates: str
    subgroups: tuple[str, ...]
    keywords: dict[str, Any]

    @classmethod
    def of(
        cls, outcome: Outcome, shared: Mapping[str, Any], covariates: Any, subgroups: Any
    ) -> "Analysis":
        """Fill in the plan's settings, without those that cannot apply to this outcome."""
        keywords = thawed(shared)
        model = outcome.model_class
        own = {k: thawed(v) for k, v in outcome.keywords.items() if k not in outcome.fit_options}
        dropped: tuple[str, ...] = ()
        if issubclass(model, PairedClusterSurvival):
            dropped = ("trials", "exposure", "time", "before")
        elif own.get("trials") or own.get("freq_weights"):
            dropped = ("person",)
        keywords = {k: v for k, v in keywords.items() if k not in dropped} | own
        analysis = cls(
            outcome,
            right_side(covariates if outcome.covariates is None else outcome.covariates),
            subgroups if outcome.subgroups is None else outcome.subgroups,
            {name: value for name, value in keywords.items() if value is not None},
        )
        analysis._check()
        return analysis

    def _check(self) -> None:
        key = self.outcome.key
        model = self.outcome.model_class
        keywords = self.keywords
        shared = {name: value for name, value in keywords.items() if name in SHARED}
        if shared.get("missing") == "standardize" and issubclass(model, CalibratedPairedCluster):
            del shared["missing"]
        Keywords.of(shared)
        for role in (*COLUMNS, "pairs", "clusters"):
            given = keywords.get(role)
            names = given if isinstance(given, list) else [given]
            for name in names:
                check_text(role, name)
        for role in SIDES:
            parse_right_side(keywords.get(role, "1"), role)
        if taken := {"crude", "adjusted"} & set(self.subgroups):
            raise ValueError(f"A subgroup cannot be called {taken.pop()!r}, which names a fit.")
        if self.baseline_use != "none" and not self.has_baseline:
            raise ValueError(f"{key!r}: baseline= needs time= and before=.")
        if "learner" in keywords and not self.covariates:
            raise ValueError(f"{key!r}: a learner needs covariates.")
        if keywords.get("incomplete") == "keep" and not model.keeps_lone_clusters:
            raise ValueError(f"{key!r}: {model.__name__} cannot take incomplete='keep'.")
        counts_or_rounds = {"trials", "exposure", "time"} & set(keywords)
        if issubclass(model, PairedClusterSurvival) and counts_or_rounds:
            raise TypeError(f"{key!r}: a time to an event takes no trials=, exposure= or time=.")

    @property
    def has_baseline(self) -> bool:
        """Whether there is a round before treatment."""
        return self.keywords.get("before", []) != []

    @property
    def baseline_use(self) -> str:
        """How a baseline round is used: "ancova", "change" or "none"."""
        usual = "ancova" if self.has_baseline else "none"
        return self.outcome.fit_options.get("baseline") or usual

    @property
    def kinds(self) -> list[str]:
        """The fits that are made. The last is the main one."""
        sides = any(role in self.keywords for role in ("cluster_covariates", "propensity"))
        optional = self.baseline_use == "ancova" and "method" in self.outcome.fit_options
        return ["crude", "adjusted"] if self.covariates or sides or optional else ["crude"]

    def fit(self, kind: str, frame: pd.DataFrame, env: patsy.EvalEnvironment) -> Fit:
        """Make the crude or the adjusted fit, as a user would."""
        outcome = self.outcome
        keywords = dict(self.keywords)
        options = outcome.fit_options
        terms = [as_term(keywords.pop("treatment"), frame)]
        if outcome.take_up is None:
            keywords["treatment"] = terms[0]
        else:
            terms = [f"[{as_term(outcome.take_up, frame)} ~ {terms[0]}]"]
        if kind == "adjusted" and self.covariates:
            terms.append(self.covariates)
        if kind == "crude":
            keywords = {name: value for name, value in keywords.items() if name not in _ADJUSTING}
            options = {name: value for name, value in options.items() if name not in _ADJUSTING}
            if self.baseline_use == "ancova" and "method" in options:
                options["baseline"] = "none"
        formula = f"{as_term(outcome.column, frame)} ~ {' + '.join(terms)}"
        model = outcome.model_class.from_formula(formula, frame, eval_env=env, **keywords)
        return model.fit(**options)
