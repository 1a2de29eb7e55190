"""Code covariates as patsy does, without building more of the matrix than is needed."""

import math
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Floats
from pairclust.columns.codes import MissingCodes
from pairclust.columns.dates import try_days
from pairclust.columns.factor import Factor
from pairclust.columns.formula import Term
from pairclust.columns.labels import (
    Labels,
    TooManyLevelsError,
    as_text,
    fold_loosely,
    read_labels,
    twins,
)
from pairclust.columns.numbers import is_numeric, try_numbers
from pairclust.exceptions import DesignError, listing, note

MAX_COLUMNS = 1000
_FEW_LEVELS = 10
# Ends every name that patsy sees, so that a column may be called Intercept.
_MARK = "\0"
_LIMIT = (
    f"At most {MAX_COLUMNS:,} covariate columns are allowed. Leave identifiers out of the "
    "formula: the design already accounts for pairs and clusters."
)


@tagged("Variable")
@dataclass(frozen=True)
class Variable:
    """A covariate: numbers with one or more columns, or codes into `levels`."""

    name: str
    values: Array
    levels: Array | None = None

    @property
    def missing(self) -> Bools:
        """Which rows lack a value."""
        if self.levels is not None:
            return self.values < 0
        gaps = np.isnan(self.values)
        return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))

    @property
    def width(self) -> int:
        """How many levels or columns it has."""
        return math.prod(self.values.shape[1:]) if self.levels is None else len(self.levels)

    def take(self, rows: Array) -> "Variable":
        """Keep some rows."""
        return replace(self, values=self.values[rows])

    def used(self) -> "Variable":
        """Drop the levels that no row has."""
        if self.levels is None:
            return self
        labels = Labels(self.name, self.values, self.levels).used()
        return Variable(self.name, labels.codes, labels.levels)


@tagged("Column")
@dataclass(frozen=True)
class Column:
    """A column of the design matrix, as a recipe.

    It is the product of its parts. Each names a variable and either one of its columns or the
    value that each of its levels takes. `by_arm` marks a further product with the treatment.
    """

    name: str
    term: str
    parts: tuple[tuple[str, int | Floats], ...]
    by_arm: bool = False

    @classmethod
    def of(cls, name: str) -> "Column":
        """Return the column that is a number as it stands."""
        return cls(name, name, ((name, 0),))

    def values(self, variables: dict[str, Variable], n: int) -> Floats:
        """Work out the column for `n` rows."""
        result = None
        for name, pick in self.parts:
            data = variables[name].values
            part = data.reshape(n, -1)[:, pick] if isinstance(pick, int) else pick[data]
            result = part if result is None else result * part
        return np.ones(n) if result is None else result


def read_categories(factor: Factor, limit: int, too_many: str) -> Variable:
    """Read a factor as categories, and refuse spellings that look like one."""
    try:
        labels = read_labels(factor.series("variable"), "category", limit=limit)
    except TooManyLevelsError as error:
        raise DesignError(f"{error}. {too_many}") from None
    if factor.levels is not None:
        declared = [as_text(level) for level in factor.levels]
        stray = [level for level in labels.levels.tolist() if as_text(level) not in declared]
        if stray:
            raise DesignError(f"{factor.name!r} holds {listing(stray)}, which its levels omit.")
        order = np.argsort([declared.index(as_text(level)) for level in labels.levels.tolist()])
        labels = labels.recode(np.argsort(order), labels.levels[order])
    elif groups := twins(labels.levels, fold_loosely):
        first, *others = labels.levels[groups[0]].tolist()
        column = min(factor.columns, default=factor.name)
        raise DesignError(
            f"{factor.name!r} has categories that differ only in letter case or spacing, or by a "
            f"full stop or the width of a character ({listing([first, *others])}). If they are "
            f"one, use data[{column!r}].replace({dict.fromkeys(others, first)!r}). If not, give "
            "them labels that differ in more."
        )
    return Variable(factor.name, labels.codes, labels.levels)


def _labelled_number(values: pd.Series, name: str) -> bool:
    """Tell whether categories are a number with a value label, as ``read_stata`` makes them."""
    categories = values.cat.categories
    kind = pd.api.types.infer_dtype(categories)
    numbers = sum(isinstance(category, Real) for category in categories)
    if not values.cat.ordered or kind == "boolean" or numbers < 3:
        return False
    many = numbers > _FEW_LEVELS
    if many:
        how = f"numbers; C({name}) gives categories"
    else:
        how = f"categories; {name}.astype(float) gives numbers"
    note(f"{name!r} is an ordered categorical of numbers, and is taken as {how}.")
    return many


def _quantity(values: pd.Series, name: str) -> Floats | None:
    """Read a column that measures something; return None for one of categories."""
    if values.dtype.kind == "b":
        return None
    remedy = f" If they are categories, write C({name})."
    if values.dtype == "category":
        return try_numbers(values, remedy) if _labelled_number(values, name) else None
    if not is_numeric(values) and (days := try_days(values)) is not None:
        note(f"{name!r} is taken as a number of days.")
        return days
    # A sample settles whether text is words, so that a million names are not parsed.
    sample = values.iloc[:: max(1, len(values) // 20_000)]
    if len(sample) < len(values) and try_numbers(sample, remedy) is None:
        return None
    return try_numbers(values, remedy)


def read_variable(factor: Factor, codes: MissingCodes) -> Variable:
    """Read a covariate as numbers where it holds numbers, and else as categories."""
    values = factor.values
    if not isinstance(values, pd.Series):
        return Variable(factor.name, values)
    numbers = None if factor.categorical or factor.labels else _quantity(values, factor.name)
    if numbers is None:
        return read_categories(factor, MAX_COLUMNS, _LIMIT)
    factor.check_codes(numbers, codes)
    return Variable(factor.name, numbers)


def _unmarked(name: str) -> str:
    return name.replace(_MARK, "")


def _lookup(variable: Variable, contrast: Any) -> tuple[patsy.LookupFactor, Any]:
    """Stand in for a variable with one row, which is all that patsy needs to code it."""
    if variable.levels is None:
        return patsy.LookupFactor(variable.name + _MARK), np.zeros((1, variable.width))
    levels = variable.levels.tolist()
    if isinstance(contrast, patsy.Treatment):
        named = [level for level in levels if as_text(level) == as_text(contrast.reference)]
        contrast = patsy.Treatment(named[0]) if named else contrast
    return patsy.LookupFactor(variable.name + _MARK), patsy.builtins.C(levels[:1], contrast, levels)


def code_terms(
    terms: tuple[Term, ...],
    variables: dict[str, Variable],
    contrasts: dict[str, Any],
    intercept: bool = True,
    arm: str | None = None,
) -> tuple[Column, ...]:
    """Return the columns of some terms in the order written, without the intercept.

    `arm` names a factor that stands for the treatment.
    """
    if not terms:
        return ()
    used = {
        n: Variable(n, np.zeros(1)) if n == arm else variables[n] for term in terms for n in term
    }
    # The fewest columns that the terms can have: enough to refuse before patsy makes contrasts.
    least = {name: v.width if v.levels is None else v.width - 1 for name, v in used.items()}
    _check_width({":".join(term): math.prod(least[name] for name in term) for term in terms})
    numbers = all(v.levels is None and v.values.ndim == 1 for v in used.values())
    if numbers and arm is None and all(len(term) == 1 for term in terms):
        return tuple(Column.of(name) for (name,) in terms)
    stand_ins = {name: _lookup(v, contrasts.get(name)) for name, v in used.items()}
    wanted = [patsy.Term([stand_ins[name][0] for name in term]) for term in terms]
    data = {name + _MARK: row for name, (_, row) in stand_ins.items()}
    every = [patsy.INTERCEPT, *wanted] if intercept else wanted
    try:
        (info,) = patsy.design_matrix_builders([every], lambda: iter([data]), eval_env=0)
    except patsy.PatsyError as error:
        raise DesignError(f"{listing(contrasts)} cannot be coded: {error.message}") from None
    _check_width(
        {_unmarked(t.name()): sum(s.num_columns for s in info.term_codings[t]) for t in wanted}
    )

    return tuple(column for term in wanted for column in _columns_of(term, info, used, arm))


def _parts_of(factor: Any, subterm: Any, variables: dict[str, Variable]) -> list[tuple[str, Any]]:
    """List the columns that one factor brings to a product, as parts of a `Column`."""
    name = _unmarked(factor.name())
    if factor in subterm.contrast_matrices:
        return [(name, np.array(column)) for column in subterm.contrast_matrices[factor].matrix.T]
    return [(name, j) for j in range(variables[name].width)]


def _columns_of(
    term: patsy.Term, info: patsy.DesignInfo, variables: dict[str, Variable], arm: str | None
) -> list[Column]:
    """Turn patsy's coding of one term into recipes."""
    names = map(_unmarked, info.column_names[info.term_slices[term]])
    label = _unmarked(term.name())
    columns = []
    for subterm in info.term_codings[term]:
        choices = [_parts_of(factor, subterm, variables) for factor in subterm.factors]
        # patsy lets the first factor vary fastest.
        for parts in product(*reversed(choices)):
            own = tuple(part for part in parts if part[0] != arm)
            columns.append(Column(next(names), label, own, len(own) < len(parts)))
    # A category with one level: keep it as a constant, to be reported as dropped.
    return columns or [Column(label, label, ())]


def _check_width(widths: dict[str, int]) -> None:
    total = sum(widths.values())
    if total > MAX_COLUMNS:
        widest = max(widths, key=lambda name: widths[name])
        raise DesignError(
            f"The covariates make {total:,} columns, {widths[widest]:,} of them from "
            f"{widest!r}. {_LIMIT}"
        )
