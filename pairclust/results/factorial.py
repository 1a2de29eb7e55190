"""Factorial trials: each factor at the margins, or the terms of a product as contrasts of arms."""

from __future__ import annotations

from dataclasses import replace
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np

from pairclust._tags import tagged
from pairclust.exceptions import DesignError, Note, RewritableError, about, listing, show
from pairclust.fitting.record import record_of
from pairclust.methods import Options
from pairclust.records import Effect
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.text import words
from pairclust.report.text.facts import arm_counts, design_facts, dropped_facts, method_facts
from pairclust.report.text.paragraph import sentences_of
from pairclust.report.text.summary import Report
from pairclust.results.contrasts import ContrastResults
from pairclust.results.fit import Fit
from pairclust.results.joint import JointResults
from pairclust.results.one_fit import FitResults, of_parts, parts_without_rows, with_parameters
from pairclust.results.subgroups import subgroups
from pairclust.results.wrapper import finished
from pairclust.trial.trial import Names

if TYPE_CHECKING:
    from pairclust.models.base import RowModel


def _held_at(term: tuple[str, ...], names: Names) -> tuple[tuple[str, str], ...]:
    """Say of each other factor whether the term holds without it, or is an average over it."""
    saturated = len(names.cells) == 1 + len(names.factorial)
    held = []
    for name in names.dummies:
        if name not in term:
            absent = saturated or {*term, name} in map(set, names.factorial)
            held.append((name, "0" if absent else ""))
    return tuple(held)


def factorial_terms(arms: FitResults, names: Names) -> ContrastResults:
    """Regress the arms' effects on the terms, with the same weight for each arm and the control."""
    cells = dict(names.cells)
    if lacking := [label for label, cell in cells.items() if cell and label not in Fit(arms).parts]:
        raise DesignError(f"The factorial trial has no usable rows in {listing(lacking)}.")
    if Fit(arms).method.in_one_regression and len(cells) > 1 + len(names.factorial):
        raise RewritableError(
            "Without all the products of the factors, a regression gives one factor at a "
            "time, with the others as covariates. So does a formula without any products.",
            change=methodcaller("given", treatment=repr(names.dummies[0])),
        )
    design = [
        [set(term) <= set(cell) for term in ((), *names.factorial)]
        for cell in ((), *(cells[label] for label in Fit(arms).parts))
    ]
    weights = np.linalg.pinv(np.array(design, dtype=float))[1:, 1:]
    weights = np.where(np.abs(weights) < 1e-9, 0, weights.round(14))
    # An arm may have several effects, such as quantiles.
    own = Fit(arms).comparisons()[0].records()
    facts = [
        {
            "name": ":".join(term) + effect.name.removeprefix(effect.require_names().parameter),
            "term": effect.term,
            "product": term,
            "held_at": _held_at(term, names),
        }
        for effect in own
        for term in names.factorial
    ]
    return ContrastResults(arms, np.kron(np.eye(len(own)), weights), facts, "Factorial Effects")


def _notes_of(fits: dict[str, Any]) -> list[Note]:
    """Give once what is said of every factor, and then what is said of each."""
    first, *_ = fits.values()
    shared = [note for note in first.notes if all(note in fit.notes for fit in fits.values())]
    return shared + [
        note.about(f"Factor {show(name)}")
        for name, fit in fits.items()
        for note in fit.notes
        if note not in shared
    ]


@tagged("FactorialResults")
class FactorialResults(JointResults):
    """The effect of each factor of a factorial trial, at the margins.

    Each is the two-arm fit of that factor, with the others as covariates, and is averaged over them
    as they were allocated.

    Attributes
    ----------
    n_pairs, n_clusters : int
        Matched sets and clusters analysed.
    """

    model: RowModel

    def __init__(self, model: RowModel, fits: dict[str, Any]) -> None:
        trial, each = model.trial, [Fit(fit) for fit in fits.values()]
        # As with several arms, the factors vary fastest.
        by_term = zip(*(own.scored_effects() for own in each), strict=True)
        members = [member for alike in by_term for member in alike]
        notes = _notes_of(fits)
        method = each[0].method
        super().__init__(
            members, method.options["use_t"], notes, "Factorial Effects", [], trial.nobs
        )
        self.model = with_parameters(model, self.model.exog_names)
        self._fits, self._method, self.n_clusters = fits, method, len(trial.roster)

    @property
    def factors(self) -> dict[str, Any]:
        """The two-arm result of each factor, by its name."""
        return {name: finished(fit) for name, fit in self._fits.items()}

    @property
    def _options(self) -> Options:
        return self._method.options

    @property
    def _record(self) -> Effect:
        return record_of(self.model.trial, self._method)

    def _df_resid(self) -> float:
        return float(self._dfs.min())

    def _headline(self) -> str:
        names = self.model.trial.names
        return f"{names.outcome}, each of {words.and_list(names.dummies)} at the margins"

    def _remarks(self) -> list[str]:
        each = {
            name: [text for text in own.remarks() if text not in own.result.notes]
            for name, own in Fit(self).parts.items()
        }
        return [*of_parts(each, "Factor"), *self.notes]

    def _report(self, alpha: float) -> Report:
        effects = {name: own.record for name, own in Fit(self).parts.items()}
        first = next(iter(effects.values()))
        wide = [fact for fact in method_facts(first) if fact[0] != "Factorial"]
        wide += [
            ("Factorial", "each factor at the margins: adjusted for and averaged over the others"),
            ("Estimator", f"{words.estimator(first)}; variance: {words.variance(first)}"),
        ]
        for name, effect in effects.items():
            wide += [
                ("By factor", f"with {name}: {arm_counts(effect, effect.treated)}"),
                ("By factor", f"without {name}: {arm_counts(effect, effect.control)}"),
            ]
        wide += design_facts(self._record, self.model.trial.nobs_before)
        report = super()._report(alpha)
        sets, *rows = report.right
        return replace(
            report,
            right=[sets, ("No. Clusters", f"{self.n_clusters:,}"), *rows],
            wide=wide + dropped_facts(self._record),
            notes=[text for text in self._remarks() if text not in self.notes] + report.notes,
        )

    def describe(self, *, labels: ColumnLabels = None, value_labels: ValueLabels = None) -> str:
        """Write a paragraph for a methods section.

        Parameters
        ----------
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        str
        """
        shown = DisplayLabels(labels, value_labels)
        whole, *effects = shown.effects([self._record, *self._records()])
        return " ".join(sentences_of(whole, effects, self.version))

    def subgroups(self, by: Any, *, population: Any = None, data: Any = None) -> JointResults:
        """Refit each factor in each subgroup.

        Parameters
        ----------
        by, population, data
            As in the ``subgroups`` of one effect.

        Returns
        -------
        JointResults
            One effect for each factor and level, named ``factor:by[level]``.
        """
        each = []
        for own in Fit(self).comparisons():
            with about(f"Factor {own.trial.names.treatment!r}"):
                each.append(Fit(subgroups(own, by, population, data, among=True)))
        members = [member for own in each for member in own.scored_effects()]
        notes = _notes_of(dict(zip(self._fits, (own.result for own in each), strict=True)))
        facts = [("Subgroups", members[0].effect.compared), ("Each fit", self._headline())]
        overall = tuple(member.effect for member in self._members)
        title, nobs = "Subgroup Effects", each[0].result.nobs
        return finished(
            JointResults(members, self.use_t, notes, title, facts, nobs, overall, self._record)
        )

    def remove_data(self) -> None:
        """Drop the individual rows from this result and from those of its factors."""
        super().remove_data()
        self._fits = parts_without_rows(self._fits, self.model)
