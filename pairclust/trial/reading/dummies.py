"""Read a treatment that is written as a dummy for each arm, or for each factor."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Floats
from pairclust.columns.factor import Factor
from pairclust.columns.formula import Term, is_names
from pairclust.columns.numbers import try_numbers
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, RewritableError, listing
from pairclust.trial.reading.arms import Arms, plain_control, read_arms
from pairclust.trial.reading.formula import Formula
from pairclust.trial.trial import Names

Evaluate = Callable[[str, Source], Factor]

_MOST = 49
_WRAPPED = re.compile(r"""(?:C\( *)?(?:Q\( *["'](.*)["'] *\)|(\w+))(?: *\))?""")
NO_CONTROL = "With a list in treatment=, the control is where all are 0. Leave control= out."
_RECODE = "Recode it, with 0 for those who were not given it."


def _written(name: str) -> str:
    """Write a name as a formula has it."""
    return name if name.isidentifier() or name.endswith(")") else f"Q({name!r})"


def names_dummies(treatment: Any, source: Source) -> bool:
    """Tell a list of columns from a list that has each row's arm."""
    if not is_names(treatment) or not len(treatment):
        return False
    return len(treatment) != source.length or all(map(source.find, treatment))


@dataclass(frozen=True)
class Dummies:
    """Columns of 0 and 1, which together stand for one column of arms.

    `evaluate` gives the factors of the formula, and these among them.
    """

    names: tuple[str, ...]
    evaluate: Evaluate

    @property
    def code(self) -> str:
        """The one factor that stands for them, written so that a formula can hold it."""
        return f"({' + '.join(map(_written, self.names))})"

    @property
    def control(self) -> str:
        """The label of the arm in which all of them are 0."""
        return "none" if "control" in map(str.casefold, self.names) else "control"

    def _values(self, name: str, source: Source) -> Floats:
        if source.find(name):
            column = source.column(name, "treatment")
        else:
            column = self.evaluate(name, source).series("treatment")
        values = try_numbers(column, yes_no=True)
        if values is None and column.nunique() == 2:
            codes = read_arms(Factor.of(column), if_ambiguous=_RECODE).codes
            values = np.where(codes < 0, np.nan, codes)
        if values is None or not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise DesignError(
                f"Each column in treatment= must be 0 or 1, and {name!r} holds "
                f"{listing(column.dropna().unique())}. One column of arms goes in alone, with "
                "control=."
            )
        return values

    def cells(self, source: Source) -> tuple[list[Term], Any]:
        """Return the combinations that occur, and each row's place among them or -1."""
        key = sum(self._values(name, source) * 2.0**j for j, name in enumerate(self.names))
        codes, keys = pd.factorize(key, sort=True)
        cells = [tuple(n for j, n in enumerate(self.names) if int(k) >> j & 1) for k in keys]
        return cells, codes

    def label(self, cell: Term) -> str:
        """Name the arm that has these of the dummies."""
        return " + ".join(cell) or self.control

    def factor(self, name: str, source: Source) -> Factor:
        """Evaluate any factor of the formula, and for their own `code` the arms."""
        if name in self.names:
            return Factor(name, pd.Series(self._values(name, source), name=name), frozenset([name]))
        if name != self.code:
            return self.evaluate(name, source)
        cells, codes = self.cells(source)
        arms = pd.Categorical.from_codes(codes, list(map(self.label, cells)))
        return Factor(name, pd.Series(arms, name=name), frozenset(self.names))

    def _own_name(self, code: str) -> str:
        """Return the dummy that a factor is, also inside ``C()`` or ``Q()``; else the factor."""
        found = _WRAPPED.fullmatch(code)
        inside = found and (found[1] or found[2])
        return next((name for name in self.names if inside in (name, repr(name)[1:-1])), code)

    def plainly(self, formula: Formula) -> Formula:
        """Write the dummies in a formula by their own names."""
        terms = (tuple(map(self._own_name, term)) for term in formula.terms)
        return replace(formula, terms=tuple(dict.fromkeys(terms)))

    def arms(self, source: Source) -> Arms:
        """Read the combinations as arms."""
        self._check(self.cells(source)[0])
        return replace(read_arms(self.factor(self.code, source), self.control), name="arm")

    def _check(self, cells: list[Term]) -> None:
        if len(set(self.names)) < len(self.names) or len(self.names) > _MOST:
            raise DesignError(f"treatment= takes up to {_MOST} dummies, each once.")
        if () not in cells:
            raise DesignError(
                f"No row has 0 in all of {listing(self.names)}, so there is no control. Leave the "
                "control's dummy out of treatment= and of the formula."
            )

    def _split(self, term: Term) -> tuple[Term, Term]:
        """Part a term's dummies from its other factors."""
        own = tuple(name for name in self.names if name in term)
        return own, tuple(name for name in term if name not in own)

    def _check_arms(self, formula: Formula) -> None:
        moderators: dict[str, set[Term]] = {name: set() for name in self.names}
        for own, others in map(self._split, formula.terms):
            if len(own) > 1:
                raise DesignError(f"No cluster has all of {listing(own)}, so that product is 0.")
            if own:
                moderators[own[0]].add(others)
        if len(set(map(frozenset, moderators.values()))) > 1:
            every = dict.fromkeys(others for own in moderators.values() for others in own)
            raise RewritableError(
                "Each arm's dummy must stand in the formula, and in the same products.",
                formula.rewritten(
                    [*((self.code, *others) for others in every), *self._without(formula)]
                ),
            )

    def _without(self, formula: Formula) -> list[Term]:
        return [term for term in formula.terms if not self._split(term)[0]]

    def _factorial_terms(self, formula: Formula, cells: list[Term]) -> tuple[Term, ...]:
        """Return the terms of the factors, in statsmodels' order, if the cells can tell them."""
        parts = [self._split(term) for term in formula.terms]
        whole = " * ".join(map(_written, self.names))
        if any(own and others for own, others in parts):
            rest = [others for _, others in parts if others]
            raise RewritableError(
                "The factors of a factorial trial take no moderators. Call subgroups() on the fit.",
                formula.rewritten([(whole,), *rest]),
            )
        terms = [own for own, _ in parts if own] or [(name,) for name in self.names]
        lower = {part for t in terms for n in range(1, len(t)) for part in combinations(t, n)}
        if lacking := (lower | {(name,) for name in self.names}) - set(terms):
            raise RewritableError(
                f"The formula lacks the term {':'.join(min(lacking))!r} of the factorial trial.",
                formula.rewritten([(whole,), *self._without(formula)]),
            )
        products = any(len(term) > 1 for term in terms)
        if products and len(cells) < 2 ** len(self.names) and {*cells} != {(), *terms}:
            raise DesignError(
                f"Of the combinations of the dummies, only {listing(map(self.label, cells), 12)} "
                "occur, which do not give these terms. Put those arms in one column, fit it with "
                "control=, and combine the effects with contrasts()."
            )
        return tuple(sorted(terms, key=len))

    def rewritten(
        self, formula: Formula, source: Source
    ) -> tuple[Formula, Callable[[Names], Names], bool]:
        """Put one factor in their place.

        Also return what gives the trial their own names, and whether it is analysed at the margins.
        """
        cells, _ = self.cells(source)
        self._check(cells)
        factorial: tuple[Term, ...] = ()
        if any(len(cell) > 1 for cell in cells):
            factorial = self._factorial_terms(formula, cells)
        else:
            self._check_arms(formula)
        terms = [
            (self.code, *others) if own else others
            for own, others in map(self._split, formula.terms)
        ]
        if not any(self.code in term for term in terms):
            terms.insert(0, (self.code,))

        def named(names: Names) -> Names:
            arms = tuple((label, label) for label, _ in names.arms)
            return replace(
                names,
                treatment="arm",
                parameter=arms[0][1] if arms else names.treated,
                arms=arms,
                dummies=self.names,
                cells=tuple((self.label(cell), cell) for cell in cells) if factorial else (),
                factorial=factorial,
            )

        at_margins = bool(factorial) and len(factorial[-1]) == 1
        return replace(formula, terms=tuple(dict.fromkeys(terms))), named, at_margins


def _of_columns(names: Any) -> Dummies:
    return Dummies(tuple(names), lambda name, rows: Factor.of(rows.column(name, "treatment")))


def arms_in(source: Source, treatment: Any, control: Any, find_control: bool = False) -> Arms:
    """Read the arms from a column, or from a list of dummies.

    With `find_control`, a label that plainly means control lets there be several arms.
    """
    if names_dummies(treatment, source) and len(treatment) > 1:
        if control is not None:
            raise DesignError(NO_CONTROL)
        return _of_columns(treatment).arms(source)
    column = treatment[0] if names_dummies(treatment, source) else treatment
    factor = Factor.of(source.column(column, "treatment"))
    if control is None and find_control:
        control = plain_control(factor)
    return read_arms(factor, control)


def combinations_in(source: Source, treatment: Any) -> dict[str, Term]:
    """Return the dummies that each arm has, by its label; nothing for one column of arms."""
    if not (names_dummies(treatment, source) and len(treatment) > 1):
        return {}
    columns = _of_columns(treatment)
    return {columns.label(cell): cell for cell in columns.cells(source)[0]}
