"""Linear combinations of a result's effects, as a result of their own."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.exceptions import DesignError, Note, listing, warn
from pairclust.records import ArmCounts, Effect, pooled
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.text import captions, paragraph, words
from pairclust.report.text.summary import Report
from pairclust.results.covariance import JointScores
from pairclust.results.fit import Fit
from pairclust.results.stacked import StackedResults
from pairclust.results.stacking import ScoredEffect
from pairclust.results.wrapper import finished, unwrapped

_NO_TEST = (
    "A contrast has no hypothesis under which every cluster's outcome is known in every arm. Test "
    "the effects that it combines. To compare two treated arms, fit them alone, with subset= and "
    "one of them as control=."
)
# What is of the whole fit, and so holds of its contrasts too.
_OF_THE_FIT = ("n_clusters", "icc", "arms", "plot_distribution", "plot_rounds")


def _is_one_fit(source: Any) -> bool:
    return source is not None and source.model.trial is not None


def _shared(effects: list[Effect], *fields: str) -> dict[str, Any]:
    """Return each field of the records if they agree in it, and else its default."""
    blank = Effect("", "")
    found = {}
    for field in fields:
        first, *others = (getattr(effect, field) for effect in effects)
        found[field] = first if all(other == first for other in others) else getattr(blank, field)
    return found


def _observations(weights: Floats, effects: list[Effect]) -> int:
    """Count the observations of the arms that a contrast compares. The controls may cancel."""
    arms: dict[Any, float] = {}
    for effect in effects:
        if effect.treated is None or effect.control is None:
            return max((e.sample or (e.nobs,))[0] for e in effects)
        same = [
            (e.key, e.subgroup, e.term) == (effect.key, effect.subgroup, effect.term)
            for e in effects
        ]
        counts = {str(effect.require_names().treated): effect.treated.n}
        if abs(weights[same].sum()) > 1e-12:
            counts[""] = effect.control.n
        for arm, n in counts.items():
            arms[effect.subgroup, arm] = max(arms.get((effect.subgroup, arm), 0), n)
    return round(sum(arms.values()))


def _sides(weights: Floats, effects: list[Effect]) -> dict[str, Any]:
    """Pool the arms that a contrast adds, and those that it subtracts, if it is of one outcome."""
    nothing = {"treated": None, "control": None}
    rows = {(e.key, e.outcome, e.subgroup, e.term, e.product, e.quantity) for e in effects}
    if len(rows) > 1 or not all(e.treated and e.control for e in effects):
        return nothing
    arms = [(w, cast(ArmCounts, e.treated)) for w, e in zip(weights, effects, strict=True)]
    controls, *others = (cast(ArmCounts, e.control) for e in effects)
    if any((arm.n, arm.clusters) != (controls.n, controls.clusters) for arm in others):
        return nothing
    arms.append((-weights.sum(), controls))
    added, subtracted = ([arm for w, arm in arms if sign * w > 1e-12] for sign in (1, -1))
    # A difference of two effects compares no two groups, and medians cannot be pooled.
    total = sum(w for w, _ in arms if w > 0)
    averaged = words.level(effects[0].quantity) == "mean" or len(added + subtracted) == 2
    if abs(total - 1) > 1e-9 or not averaged:
        return nothing
    of_control = len(subtracted) == 1 and subtracted[0] is controls
    return {"treated": pooled(added), "control": pooled(subtracted), "of_control": of_control}


def _record(weights: Floats, effects: list[Effect]) -> Effect:
    """Keep of the effects' facts only those that also hold of their contrast."""
    first = effects[0]
    if len({(e.estimator, e.estimand, e.variance, e.among_compliers) for e in effects}) > 1:
        first = Effect("", "", first.scale, first.quantity)
    alone = len(effects) == 1 and abs(weights[0] - 1) < 1e-12
    return replace(
        first,
        **_shared(effects, "subgroup"),
        outcome=words.and_list(list(dict.fromkeys(effect.outcome for effect in effects))),
        covariates=tuple(dict.fromkeys(name for e in effects for name in e.covariates)),
        terms=tuple(dict.fromkeys(name for e in effects for name in e.terms)),
        notes=tuple(dict.fromkeys(note for effect in effects for note in effect.notes)),
        nobs=_observations(weights, effects),
        **_sides(weights, effects),
        icc=first.icc if alone else np.nan,
        first_stage=first.first_stage if alone else None,
        design_df=np.nan,
        levels=first.levels if alone else None,
        key="",
        arm="",
        family="",
        factors=(),
        held_at=(),
        product=(),
        is_contrast=True,
    )


@tagged("ContrastResults")
class ContrastResults(StackedResults):
    """Linear combinations of the effects of another result.

    Each has the standard error and the degrees of freedom that ``t_test`` of that result gives it.
    """

    def __init__(
        self,
        source: StackedResults,
        weights: Floats,
        facts: list[dict[str, Any]],
        title: str,
        overall: tuple[Effect, ...] = (),
    ) -> None:
        """Take a row of `weights` for each contrast, and the `facts` that name it."""
        self._source, self._weights = source, weights
        members: list[ScoredEffect] = []
        for row, own in zip(weights, facts, strict=True):
            used = np.flatnonzero(row)
            parts = tuple((float(row[j]), Fit(source).scored_effects()[j]) for j in used)
            se = float(np.linalg.norm(source.scores @ row))
            if np.isnan(source.bse[used]).any():
                raise DesignError(f"{own['name']!r} has an effect without a standard error.")
            if se <= source._rounding(row[None], None)[0]:
                raise DesignError(f"{own['name']!r} is the same in every pair, and has no error.")
            effect = replace(
                _record(row[used], [member.effect for _, member in parts]),
                place=len(members),
                estimate=float(row @ source.params),
                se=se,
                df=source._contrast_df(row[None]),
            )
            member = ScoredEffect.of_parts(replace(effect, **own), parts, _NO_TEST)
            members.append(member.renamed(sample=(effect.nobs, member.sets_and_clusters[1])))
        super().__init__(members, source.use_t, list(source.notes), title, [], source.nobs, overall)

    def _df_resid(self) -> float:
        return float(self._dfs.min())

    @cached_property
    def _joint_scores(self) -> JointScores:
        return self._source._joint_scores.combined(self._weights)

    def _contrast_df(self, contrasts: Floats) -> float:
        combined = contrasts @ self._weights
        combined[np.abs(combined) < 1e-12 * np.abs(combined).max()] = 0
        return self._source._contrast_df(combined)

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_FIT and _is_one_fit(source := self.__dict__.get("_source")):
            return getattr(source, name)
        return super().__getattr__(name)

    def _headline(self) -> str:
        return f"contrasts of: {Fit(self._source).headline()}"

    def _report(self, alpha: float) -> Report:
        report, of_source = super()._report(alpha), self._source._report(alpha)
        names = self._source.model.exog_names
        terms = []
        for effect, row in zip(self._bare_records(), self._weights, strict=True):
            if not effect.subgroup:
                said = captions.factorial_term(effect) or captions.combination(list(row), names)
                terms.append(("Terms", f"{effect.name} is {said}"))
        notes = [note for note in Fit(self._source).remarks() if note not in self.notes]
        return replace(report, wide=terms + of_source.wide, notes=notes + report.notes)

    def contrasts(self, definitions: Mapping[str, Any]) -> ContrastResults:
        """Combine these contrasts into others, as `JointResults.contrasts` does."""
        return finished(contrasts_of(self, definitions))

    def describe(self, *, labels: ColumnLabels = None, value_labels: ValueLabels = None) -> str:
        """Write a paragraph for a methods section, which defines each contrast.

        Parameters
        ----------
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        str
        """
        shown = DisplayLabels(labels, value_labels)
        source = self._source
        effects, own = shown.effects(Fit(source).records()), shown.effects(self._records())
        defined = paragraph.contrasts_defined(own, self._weights, effects)
        if not _is_one_fit(source):
            return f"{defined} {paragraph.reference_distribution(own)}"
        (whole,) = shown.effects([Fit(source).record])
        return " ".join(paragraph.sentences_of(whole, effects, self.version, (defined, own)))

    def subgroups(self, by: Any, *, population: Any = None, data: Any = None) -> ContrastResults:
        """Take the same contrasts in each subgroup.

        Parameters
        ----------
        by, population, data
            As in the ``subgroups`` of one effect.

        Returns
        -------
        ContrastResults
        """
        if not (_is_one_fit(self._source) or isinstance(self._source, ContrastResults)):
            raise DesignError(
                "These contrasts are of several fits. Split each fit, join the subgroups, and "
                "take the contrasts of those."
            )
        groups = unwrapped(self._source.subgroups(by, population=population, data=data))
        effects = Fit(groups).records()
        names = self._source.model.exog_names
        levels = {effect.subgroup: effect for effect in effects}
        rows, facts = [], []
        lacking: list[Note] = []
        for whole, row in zip(self._bare_records(), self._weights, strict=True):
            by_name = dict(zip(names, row, strict=True))
            for level, example in levels.items():
                own = np.array(
                    [by_name[e.family or names[0]] * (e.subgroup == level) for e in effects]
                )
                name = f"{whole.name}:{example.name.removeprefix(f'{example.family}:')}"
                if np.count_nonzero(own) < np.count_nonzero(row):
                    lacking.append(warn(f"{name!r} is left out: the subgroup lacks an arm of it."))
                    continue
                rows.append(own)
                facts.append(
                    {field: getattr(whole, field) for field in ("term", "product", "held_at")}
                    | {"name": name, "family": whole.name, "place": example.place}
                )
        if not rows:
            raise DesignError("No subgroup has all the effects of a contrast.")
        overall = tuple(self._bare_records())
        result = ContrastResults(groups, np.array(rows), facts, "Subgroup Effects", overall)
        return finished(result, lacking)

    def remove_data(self) -> None:
        """Drop the individual rows from this result."""
        super().remove_data()
        self._source = copy.copy(self._source)
        self._source.remove_data()


def contrasts_of(source: StackedResults, definitions: Mapping[str, Any]) -> ContrastResults:
    """Read the user's contrasts."""
    if not isinstance(definitions, Mapping) or not definitions:
        example = " - ".join(source.model.exog_names[:2])
        raise TypeError(f"contrasts takes a dict by name, such as {{'Gap': {example!r}}}.")
    rows, facts = [], []
    for key, definition in definitions.items():
        name = str(key).strip()
        weights, constants = source._constraints(definition)
        if len(weights) > 1 or constants.any():
            raise ValueError(
                f"{name!r} must be one sum of effects, with no constant and no comma. To test "
                "it against a value, use t_test."
            )
        units = dict.fromkeys(
            words.coefficient(member.effect).partition(",")[0]
            for member, weight in zip(Fit(source).scored_effects(), weights[0], strict=True)
            if weight
        )
        if len(units) > 1:
            raise DesignError(
                f"{name!r} mixes scales: {listing(units, quote=False)}. Fit all of its "
                "effects on one scale."
            )
        rows.append(weights[0])
        facts.append({"name": name if name[:1].isalpha() else f"effect[{name}]", "term": name})
    return ContrastResults(source, np.array(rows), facts, "Contrasts")
