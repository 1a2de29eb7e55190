"""The keywords that all row-level models share. A new one is added here, and read in `read`."""

import difflib
import inspect
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeVar

from pairclust._options import check_option
from pairclust.columns.codes import MissingCodes
from pairclust.columns.source import Source
from pairclust.trial.randomization import DrawnClusters

F = TypeVar("F", bound=Callable[..., Any])

Design = Literal["pairs", "strata", "no strata"]
Missing = Literal["drop", "raise"]
MissingOrWeighted = Literal["drop", "raise", "weight"]
MissingCovariates = Literal["indicator", "drop"]
Incomplete = Literal["drop", "raise", "keep"]
# Which rows without an outcome stay: none, those of clusters that have some outcome, those of
# clusters that have none, or all.
Unobserved = Literal["none", "rows", "clusters", "all"]


def _shared(kind: str, text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"kind": kind, "text": text})


def kind_of_design(strata: Any) -> Design:
    """Say how the clusters were randomized, from the keyword ``strata``."""
    if strata is None:
        return "pairs"
    return "no strata" if strata is False else "strata"


def check_sets(pairs: Any, strata: Any) -> None:
    """Require one of ``pairs=`` and ``strata=``."""
    if pairs is None and strata is None:
        raise TypeError(
            "pairs is required: the column that gives each row's matched set. For a stratified "
            "trial pass strata= in its place, and for one without strata pass strata=False. "
            "Or pass assignment=, which supplies the sets."
        )
    if pairs is not None and strata is not None:
        raise TypeError(
            "Pass pairs= or strata=, and not both. Pairs that were formed within strata need only "
            "pairs=. Where pairs and larger strata are mixed, pass their one column as strata=."
        )
    if strata is True:
        raise TypeError("strata takes the column of the strata, or False for a trial without any.")


def drawn_clusters(assignment: Any) -> DrawnClusters:
    """Return the clusters of an `Assignment`, and refuse anything else."""
    drawn = getattr(assignment, "_clusters", None)
    if not isinstance(drawn, DrawnClusters):
        raise TypeError(
            "assignment takes what pairclust.design.randomize returns, or "
            "pairclust.design.Assignment.from_table for a draw that was made elsewhere or by an "
            f"earlier release; got {type(assignment).__name__}. The column of arms is treatment=."
        )
    return drawn


@dataclass(frozen=True, kw_only=True)
class Keywords:
    """The keywords as the user gave them. Those without a description are set by a model."""

    pairs: Any = _shared("column", "The matched set, of 2 to 12 clusters. Pass this or `strata`.")
    strata: Any = _shared(
        "column or False",
        "The stratum, of any size; False for a trial without strata. It needs `clusters`, and is "
        "for every model but the calibrated one and TMLE.",
    )
    clusters: Any = _shared(
        "column",
        "The unit of assignment. It is required unless each arm of a set has one row. Labels may "
        "restart in every set, so the treatment's column says that each arm of a set is a cluster.",
    )
    assignment: Any = _shared(
        "Assignment, optional",
        "The trial's own draw, from `design.randomize` or `design.Assignment.from_table`. It "
        "supplies the sets and the clusters. The rows are checked against it, and randomization "
        "tests keep to any restriction that it had.",
    )
    groups: Any = _shared("column, optional", "MixedLM's name for `clusters`.")
    population: Any = _shared("column, optional", "The number of people in the whole cluster.")
    weights: Any = _shared("column, optional", "The sampling weight of the row.")
    treatment: Any = _shared(
        "column or list of str, optional",
        "Which term is the treatment. By default it is the one named ``treat``, ``treatment`` or "
        "``arm``, or else the first. A list names a dummy for each arm, or the "
        "factors of a factorial trial.",
    )
    control: Any = _shared(
        "label, optional",
        "The control's label, unless that is 0 or plainly means it. With it the treatment may have "
        "several arms.",
    )
    subset: Any = _shared("array_like, optional", "A boolean mask, or labels of the index.")
    missing: Missing = _shared(
        '{"drop", "raise"}',
        "What to do with rows that lack a value. PairedClusterATE also takes 'weight'.",
        "drop",
    )
    incomplete: Incomplete = _shared(
        '{"drop", "raise", "keep"}',
        "What to do with a pair that lost a cluster. Dropping it warns. PairedClusterATE and "
        "PairedClusterIV can keep its partner.",
        "drop",
    )
    trials: Any = _shared("column, optional", "The outcome counts events among so many people.")
    exposure: Any = _shared("column, optional", "The outcome counts events over so much time.")
    freq_weights: Any = _shared("column, optional", "The row stands for so many identical people.")
    time: Any = _shared("column, optional", "The round of the row, in long data.")
    before: Any = _shared(
        "label or list, optional", "The rounds of `time` that came before treatment."
    )
    person: Any = _shared(
        "column, optional",
        "Whose row it is. Reports then count people, and with rounds the default fit adjusts for "
        "each person's own baseline. Labels may restart in every cluster.",
    )
    missing_covariates: MissingCovariates = _shared(
        '{"indicator", "drop"}',
        "By default a row that lacks a covariate stays in, and a further covariate marks the gap. "
        "That is valid where the gap arose before treatment. A row that lacks a moderator goes.",
        "indicator",
    )
    missing_codes: Any = _shared(
        "list or dict, optional",
        "Numbers that stand for a gap: a list for the outcome and the covariates, or a list for "
        "each column. An empty list says that every number is real. Without it, a number that "
        "looks like such a code is an error.",
    )
    unobserved: Unobserved = "none"
    # The model's own. The binomial makes a sum on the left events and failures.
    family: Any = None
    # Whether to keep the rows that are left out, for bounds and shifts.
    for_bounds: bool = False
    # Whether the treatment may interact with covariates.
    interactions: bool = False
    # The other factors of a factorial trial, which stand among the covariates.
    others: tuple[str, ...] = ()
    # The further columns of a table with one row for each cluster.
    count: Any = None
    sd: Any = None
    # Those of a time to an event.
    status: Any = None
    entry: Any = None
    event: Any = None
    censored: Any = None

    def __post_init__(self) -> None:
        check_option("missing", self.missing, Missing)
        check_option("incomplete", self.incomplete, Incomplete)
        check_option("missing_covariates", self.missing_covariates, MissingCovariates)
        MissingCodes.of(self.missing_codes)
        self._take_from_assignment()
        check_sets(self.pairs, self.strata)
        if self.clusters is not None and self.groups is not None:
            raise TypeError("groups is another name for clusters: pass only one of them.")
        if self.trials is not None and self.exposure is not None:
            raise TypeError("Pass trials= for a risk or exposure= for a rate, and not both.")
        if (self.time is None) != (self.before is None):
            raise TypeError(
                "time= and before= go together. With no baseline round, pass before=[]."
            )

    def _take_from_assignment(self) -> None:
        """Let the drawn clusters stand for the sets and name the clusters, where none are given."""
        if (drawn := self.drawn) is None:
            return
        if self.pairs is None and self.strata is None:
            role = "strata" if drawn.stratified else "pairs"
            object.__setattr__(self, role, False if drawn.sets is None else drawn)
        if self.cluster_column is None:
            object.__setattr__(self, "clusters", drawn.record.labelled_by)

    @property
    def drawn(self) -> DrawnClusters | None:
        """The clusters of the `assignment`, if there is one."""
        return None if self.assignment is None else drawn_clusters(self.assignment)

    @classmethod
    def of(cls, given: dict[str, Any], **fixed: Any) -> "Keywords":
        """Collect a user's keywords, refusing any that is not shared."""
        for name in given:
            if name not in SHARED:
                close = difflib.get_close_matches(name, list(SHARED), n=1)
                hint = f"Did you mean {close[0]!r}?" if close else f"Known are {', '.join(SHARED)}."
                raise TypeError(f"Got an unexpected keyword argument {name!r}. {hint}")
        return cls(**given | fixed)

    @classmethod
    def weighting(cls, given: dict[str, Any], **fixed: Any) -> "Keywords":
        """Collect the keywords of a model that also takes ``missing="weight"``."""
        check_option("missing", given.get("missing", "drop"), MissingOrWeighted)
        if given.get("missing") != "weight":
            return cls.of(given, **fixed)
        return cls.of(given | {"missing": "drop"}, unobserved="all", **fixed)

    def coded(self, source: Source) -> Source:
        """Give some rows the codes of their gaps."""
        labels = (self.pairs, self.strata, self.cluster_column, self.time, self.person)
        return source.with_codes(self.missing_codes, labels)

    @property
    def cluster_column(self) -> Any:
        """The clusters, under either of their names."""
        return self.groups if self.clusters is None else self.clusters


SHARED = {shared.name: shared for shared in fields(Keywords) if shared.metadata}
_OF_A_FORMULA = {
    "data": (
        "DataFrame or dict",
        "One row for each person; pandas or polars. It is never changed. A column is given as a "
        "name, a Series (aligned by index) or an array.",
    ),
    "eval_env": (
        "int or patsy.EvalEnvironment, optional",
        "Where other names in the formula are looked up, as in statsmodels.",
    ),
}


def with_shared_keywords(function: F) -> F:
    """Show the shared keywords in a signature, and in the docstring in place of ``**keywords``."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=shared.default)
        for name, shared in SHARED.items()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]

    doc = inspect.cleandoc(function.__doc__ or "")
    entries = {name: entry for name, entry in _OF_A_FORMULA.items() if name in signature.parameters}
    entries |= {name: (f.metadata["kind"], f.metadata["text"]) for name, f in SHARED.items()}
    # An entry of the function's own may name several parameters.
    headings = re.findall(r"^([\w, ]+)(?: : .*)?\n {4}", doc, flags=re.MULTILINE)
    documented = {name for heading in headings for name in heading.split(", ")}
    described = [
        f"{name} : {kind}\n{textwrap.indent(textwrap.fill(text, 88), '    ')}"
        for name, (kind, text) in entries.items()
        if name not in documented
    ]
    function.__doc__ = doc.replace("**keywords", "\n".join(described))
    return function
