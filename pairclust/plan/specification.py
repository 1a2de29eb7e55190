"""What a plan says, checked when it is made."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from pairclust._nouns import check_nouns
from pairclust._options import check_count, check_flag
from pairclust.columns.source import as_names
from pairclust.exceptions import listing
from pairclust.plan.analyses import Analysis
from pairclust.plan.outcome import Outcome, check_text
from pairclust.plan.values import Value, thawed, without_defaults, written
from pairclust.report.digits import for_each
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.text.words import reworded
from pairclust.results.tables.outcomes import (
    LayoutName,
    RandomizationOption,
    Style,
    TableOptions,
    adjustment_of,
    check_contrasts,
)
from pairclust.trial.reading.dummies import NO_CONTROL
from pairclust.trial.reading.keywords import Keywords, kind_of_design


def _listed(names: Any) -> Any:
    return [names] if isinstance(names, str | Outcome) else names


class Specification(Value):
    """The arguments of `AnalysisPlan`, which describes them."""

    treatment: Any
    pairs: Any
    clusters: Any
    control: Any
    outcomes: tuple[Outcome, ...]
    covariates: str | tuple[str, ...] | None
    subgroups: tuple[str, ...]
    baseline_table: tuple[str, ...] | None
    adjust: str | None
    contrasts: tuple[tuple[Any, Any], ...]
    labels: ColumnLabels
    value_labels: ValueLabels
    style: Style
    seed: int
    title: str
    keywords: Mapping[str, Any]
    alpha: float = 0.05
    digits: Any = None
    layout: LayoutName = "columns"
    stars: bool = False
    randomization: RandomizationOption = None
    balance_tests: bool = False
    nouns: Mapping[str, Any] | None = None

    def __init__(
        self,
        *,
        treatment: str | list[str],
        pairs: str | list[str] | None = None,
        outcomes: list[Outcome | str],
        clusters: str | list[str] | None = None,
        control: Any = None,
        covariates: str | list[str] | None = None,
        subgroups: Any = (),
        baseline_table: list[str] | None = None,
        adjust: str | None = None,
        contrasts: Any = (),
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
        style: Style = "medical",
        seed: int = 0,
        title: str = "Trial report",
        alpha: float = 0.05,
        digits: int | Mapping[str, int] | None = None,
        layout: LayoutName = "columns",
        stars: bool = False,
        randomization: RandomizationOption = None,
        balance_tests: bool = False,
        nouns: Mapping[str, str | tuple[str, str]] | None = None,
        **keywords: Any,
    ) -> None:
        if "assignment" in keywords:
            raise TypeError("A plan holds no data, so assignment= goes to its run().")
        # Sets that the plan does not name come with the assignment.
        sets = "" if pairs is None and keywords.get("strata") is None else pairs
        clusters = Keywords.weighting(keywords, pairs=sets, clusters=clusters).cluster_column
        keywords.pop("groups", None)
        if keywords.get("strata") is not None and clusters is None:
            raise TypeError("strata= needs clusters=, the column of the units that were assigned.")
        if isinstance(treatment, list | tuple) and len(treatment) == 1:
            (treatment,) = treatment
        self._set(treatment=treatment, pairs=pairs, clusters=clusters, control=control)
        self._set(outcomes=[o if isinstance(o, Outcome) else Outcome(o) for o in _listed(outcomes)])
        self._set(covariates=covariates, subgroups=_listed(subgroups or ()))
        self._set(baseline_table=_listed(baseline_table), adjust=adjust)
        self._set(contrasts=check_contrasts(contrasts), labels=labels, value_labels=value_labels)
        self._set(style=style, seed=check_count("seed", seed, 0), title=title)
        self._set(alpha=alpha, digits=digits, layout=layout, stars=stars)
        self._set(randomization=randomization, balance_tests=balance_tests, nouns=nouns)
        self._set_keywords(keywords)
        self._check()

    def _check(self) -> None:
        if self.by_dummies and self.control is not None:
            raise TypeError(NO_CONTROL)
        named = (*as_names(self.treatment), self.title, *self.subgroups)
        for name in (*named, *(self.baseline_table or ())):
            check_text("The treatment, the title and each column", name, optional=False)
        check_flag("balance_tests", self.balance_tests)
        if self.balance_tests and self.baseline_table == ():
            raise ValueError("balance_tests=True needs a baseline table.")
        DisplayLabels(self.labels, self.value_labels)
        check_nouns(self.nouns)
        if not self.analyses:
            raise ValueError("A plan needs at least one outcome.")
        if repeated := [k for k, n in Counter(self._keys).items() if n > 1]:
            raise ValueError(
                f"Several outcomes are called {listing(repeated)}. Give each a label=."
            )
        for_each(thawed(self.digits), [*self._keys, *(self.baseline_table or ())], "digits")
        table_options(self)
        if not self.by_dummies and any(self.control in (None, *pair) for pair in self.contrasts):
            raise ValueError(
                "contrasts are of two treated arms, and need control= to name the third."
            )
        adjustment = self.adjustment
        for analysis in self.analyses:
            why = analysis.method.lacks.get("randomization_test")
            if why and adjustment == "max-t":
                key = analysis.outcome.key
                raise ValueError(
                    f"adjust='max-t' needs a randomization test, which {key!r} lacks. {why}"
                )

    @property
    def analyses(self) -> list[Analysis]:
        """Each outcome, with the plan's settings filled in."""
        shared = self.design | dict(self.keywords)
        return [Analysis.of(o, shared, self.covariates, self.subgroups) for o in self.outcomes]

    @property
    def _keys(self) -> list[str]:
        """The names of the outcomes."""
        return [outcome.key for outcome in self.outcomes]

    @property
    def design(self) -> dict[str, Any]:
        """The keywords that place a row in its cluster and arm."""
        own = {n: thawed(vars(self)[n]) for n in ("treatment", "pairs", "clusters", "control")}
        return own if self.strata is None else own | {"strata": thawed(self.strata)}

    @property
    def by_dummies(self) -> bool:
        """Whether the treatment is a column for each arm, or for each factor."""
        return isinstance(self.treatment, tuple)

    @property
    def arms_column(self) -> str:
        """The name by which the arms take their labels."""
        return "arm" if self.by_dummies else self.treatment

    @property
    def names_its_sets(self) -> bool:
        """Whether it has ``pairs=`` or ``strata=``, and so needs no assignment."""
        return self.pairs is not None or self.strata is not None

    @property
    def strata(self) -> Any:
        """The column of the strata; False for a trial without any, and None for matched sets."""
        return self.keywords.get("strata")

    def reworded(self, text: str) -> str:
        """Suit a phrase about matched sets to the plan's design."""
        return reworded(text, kind_of_design(self.strata))

    @property
    def adjustment(self) -> str | None:
        """The method by which p-values are adjusted, if they are."""
        return adjustment_of(self.style, self.adjust)

    @property
    def groups(self) -> dict[str, list[str]]:
        """The keys of the outcomes of each group that has a name."""
        named = dict.fromkeys(outcome.group for outcome in self.outcomes if outcome.group)
        return {name: [o.key for o in self.outcomes if o.group == name] for name in named}

    def __repr__(self) -> str:
        given = {name: value for name, value in vars(self).items() if name != "keywords"}
        lines = []
        for name, value in (without_defaults(Specification, given) | dict(self.keywords)).items():
            if name == "outcomes":
                lines += ["outcomes=[", *(f"    {outcome!r}," for outcome in value), "],"]
            else:
                lines.append(f"{name}={written(thawed(value))},")
        return "\n    ".join([f"{type(self).__name__}(", *lines]) + "\n)"


def outcome_name(plan: Specification, key: str) -> str:
    """Return what to print for an outcome: its label as it was typed, or else its column."""
    labels = DisplayLabels(plan.labels, plan.value_labels)
    typed = any(outcome.label == key for outcome in plan.outcomes)
    return labels.as_typed(key) if typed else labels.column(key)


def table_options(plan: Specification, *outcomes: Outcome) -> TableOptions:
    """Return the options of a table of some outcomes; by default, of all."""
    outcomes = outcomes or plan.outcomes
    keys = [outcome.key for outcome in plan.outcomes]
    shared = plan.digits if isinstance(plan.digits, Mapping) else dict.fromkeys(keys, plan.digits)
    return TableOptions(
        alpha=plan.alpha,
        labels=(thawed(plan.labels) or {}) | {key: outcome_name(plan, key) for key in keys},
        value_labels=thawed(plan.value_labels),
        digits={o.key: shared.get(o.key) if o.digits is None else o.digits for o in outcomes},
        style=plan.style,
        rng=plan.seed,
        layout=plan.layout,
        stars=plan.stars,
        randomization=plan.randomization,
        per={outcome.key: outcome.per for outcome in outcomes},
        equal_effects=False,
        cautions_in="the appendix",
    )
