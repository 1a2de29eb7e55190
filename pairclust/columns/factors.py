"""Parse a formula with patsy, and evaluate its factors on normalised columns."""

import ast
import builtins
import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from pairclust._typing import Bools
from pairclust.columns.labels import read_labels
from pairclust.columns.numbers import is_numeric, read_numbers, try_numbers
from pairclust.columns.source import Source, as_series
from pairclust.exceptions import DesignError

Term = tuple[str, ...]

_IV_FORM = "y ~ [took_up ~ assigned] + covariates"
_HANDLES_MISSING = re.compile(r"fillna|isna|isnull|notna|notnull|nan_to_num|isfinite|nanm")
_BOX = type(patsy.builtins.C([]))


@dataclass(frozen=True)
class Factor:
    """One evaluated factor: a Series, or a matrix such as a spline basis."""

    name: str
    values: Any
    columns: frozenset[str] = frozenset()
    categorical: bool = False
    contrast: Any = None
    levels: tuple[Any, ...] | None = None

    def series(self, role: str) -> pd.Series:
        """Return the values, where the role allows only one column."""
        if not isinstance(self.values, pd.Series):
            raise DesignError(f"The {role} {self.name!r} must be a single column.")
        return self.values


@dataclass(frozen=True)
class Formula:
    """The parts of a model, as names of factors."""

    outcome: str
    terms: tuple[Term, ...]
    take_up: str | None = None
    assigned: str | None = None
    extra: dict[str, tuple[Term, ...]] = field(default_factory=dict)

    def factor_names(self) -> list[str]:
        """List every factor once, in the order written."""
        terms = [*self.terms, *(term for terms in self.extra.values() for term in terms)]
        names = [self.outcome, self.take_up, self.assigned, *(n for term in terms for n in term)]
        return [name for name in dict.fromkeys(names) if name is not None]


def capture(eval_env: Any, depth: int) -> patsy.EvalEnvironment:
    """Capture the names visible `depth` calls above the caller, as statsmodels does."""
    if isinstance(eval_env, dict):
        return patsy.EvalEnvironment([eval_env])
    if eval_env == -1:
        return patsy.EvalEnvironment([{}])
    return patsy.EvalEnvironment.capture(0 if eval_env is None else eval_env, reference=depth + 1)


@lru_cache(maxsize=256)
def _describe(text: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    try:
        description = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, SyntaxError) as error:
        raise DesignError(f"The formula cannot be read: {error}") from None
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in side)
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def parse_right_side(text: str, role: str) -> tuple[tuple[Term, ...], bool]:
    """Parse a right-hand side into its terms, and whether it has an intercept."""
    if not isinstance(text, str):
        raise TypeError(f"{role} must be the right-hand side of a formula, such as 'a + b'.")
    left, right = _describe(text)
    if left:
        raise DesignError(f"{role} takes only a right-hand side, such as 'a + b'; got {text!r}.")
    return tuple(term for term in right if term), () in right


def _brackets(text: str) -> tuple[int, int, int] | None:
    """Find ``[``, ``~`` and ``]`` of the instrument block, outside quotes and calls."""
    masked = re.sub(r"\"[^\"]*\"|'[^']*'", lambda m: "_" * len(m[0]), text)
    opened = []
    for position, mark in enumerate(masked):
        if mark in "[(":
            opened.append([position, -1])
        elif mark == "~" and len(opened) == 1 and masked[opened[0][0]] == "[":
            opened[0][1] = position
        elif mark in "])" and opened:
            start, tilde = opened.pop()
            if tilde >= 0 and masked[:start].rstrip().endswith(("~", "+")):
                return start, tilde, position
    return None


def _single(terms: tuple[Term, ...]) -> str | None:
    found = [term for term in terms if term]
    return found[0][0] if len(found) == 1 and len(found[0]) == 1 else None


def parse_formula(text: str, instrumented: bool = False) -> Formula:
    """Split a model's formula into outcome, terms and, in brackets, take-up and assignment."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ treat'; got {type(text).__name__}.")
    block = _brackets(text)
    take_up = assigned = None
    if block and not instrumented:
        raise DesignError("A formula with [take-up ~ assignment] belongs to PairedClusterIV.")
    if instrumented:
        rest = ""
        if block:
            start, _, end = block
            take_up, assigned = map(_single, _describe(text[start + 1 : end]))
            rest = f"{text[:start]} 1 {text[end + 1 :]}"
        if take_up is None or assigned is None or _brackets(rest):
            raise DesignError(
                f"PairedClusterIV needs one take-up and one assignment in brackets, as in "
                f"'{_IV_FORM}'; got {text!r}."
            )
        text = rest
    left, right = _describe(text)
    outcome = _single(left)
    if outcome is None:
        raise DesignError(
            f"The formula needs one outcome on the left of ~; got {text!r}. For several outcomes, "
            "fit each and stack them with pairclust.joint."
        )
    return Formula(outcome, tuple(term for term in right if term), take_up, assigned)


def _called(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == name and bool(node.args)


def _direct(node: Any) -> str | None:
    """Return the column that a node stands for, if it is ``name`` or ``Q("name")``."""
    if _called(node, "Q") and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return node.id if isinstance(node, ast.Name) else None


def _normalised(column: pd.Series, as_text: bool) -> pd.Series:
    """Give an expression NumPy numbers or tidy labels, with NaN for what is missing."""
    if is_numeric(column) and isinstance(column.dtype, np.dtype):
        # Stata files hold small integers, whose squares would overflow.
        wide = {"i": np.int64, "u": np.int64, "f": np.float64, "b": bool}[column.dtype.kind]
        return column.astype(wide)
    if column.dtype.kind in "Mm":
        return column
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if is_numeric(column) or not (as_text or declared):
        numbers = try_numbers(column)
        if numbers is not None:
            return pd.Series(numbers, name=column.name)
    labels = read_labels(column, "category")
    ordered = declared and column.cat.ordered
    values = pd.Series(pd.Categorical.from_codes(labels.codes, labels.levels, ordered=ordered))
    return (values if declared else values.astype(object)).rename(column.name)


def _columns(tree: ast.AST, source: Source, env: patsy.EvalEnvironment) -> dict[str, pd.Series]:
    """Fetch the columns that an expression reads, from the frame or the caller's names."""
    functions = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    bound: set[str | None] = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    bound |= {_direct(n) for n in ast.walk(tree) if isinstance(getattr(n, "ctx", 0), ast.Store)}
    found = {}
    for node in ast.walk(tree):
        name = _direct(node)
        if name is None or name in found or name in bound or id(node) in functions:
            continue
        if source.find(name) is not None:
            found[name] = source.column(name, "in the formula")
        elif name in env.namespace:
            value = env.namespace[name]
            if isinstance(value, pd.Series | np.ndarray) and value.shape == (source.length,):
                found[name] = source.column(value, name)
        elif not (hasattr(patsy.builtins, name) or hasattr(builtins, name)):
            raise source.absent(name, "in the formula")
    return found


def _run(code: str, data: dict[str, Any], env: patsy.EvalEnvironment, gaps: Bools) -> Any:
    """Evaluate an expression; return its value and which rows it was evaluated on."""
    factor = patsy.EvalFactor(code)
    state: dict[str, Any] = {}
    try:
        passes = factor.memorize_passes_needed(state, env)
        # A gap would spoil all of center(x), and would count as False in I(x > 3).
        compares = "isin" in code or any(
            isinstance(node, ast.Compare) for node in ast.walk(ast.parse(code))
        )
        skip = gaps.any() and (passes or compares) and not _HANDLES_MISSING.search(code)
        if skip:
            data = {name: column.iloc[~gaps].infer_objects() for name, column in data.items()}
        with np.errstate(all="ignore"):
            for step in range(passes):
                factor.memorize_chunk(state, step, data)
                factor.memorize_finish(state, step)
            return factor.eval(state, data), np.flatnonzero(~gaps) if skip else None
    except patsy.PatsyError as error:
        raise DesignError(f"{code!r} cannot be evaluated. {error.message}") from None


def evaluate(code: str, source: Source, env: patsy.EvalEnvironment) -> Factor:
    """Evaluate one factor on the rows in use."""
    try:
        tree: Any = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise DesignError(
            f'{code!r} in the formula cannot be read. Write a name with spaces as Q("{code}").'
        ) from None
    raw = _columns(tree, source, env)
    factor = Factor(code, None, frozenset(raw))
    if _direct(tree) in raw:
        return replace(factor, values=raw[str(_direct(tree))].rename(code))
    if isinstance(tree, ast.Name) and not hasattr(env.namespace.get(tree.id), "__len__"):
        raise source.absent(tree.id, "in the formula")

    untouched = _direct(tree.args[0]) if _called(tree, "C") else None
    quoted = {id(node.args[0]) for node in ast.walk(tree) if _called(node, "Q")}  # type: ignore[attr-defined]
    as_text = any(
        isinstance(getattr(node, "value", None), str) and id(node) not in quoted
        for node in ast.walk(tree)
    ) or (".str" in code)
    data = {n: c if n == untouched else _normalised(c, as_text) for n, c in raw.items()}
    gaps = np.zeros(len(source), dtype=bool)
    for name, column in data.items():
        if name != untouched:
            gaps |= column.isna().to_numpy()
    # With the user's own index, so that pandas aligns them with any Series from outside.
    index = source.row_index
    value, rows = _run(code, {n: c.set_axis(index) for n, c in data.items()}, env, gaps)

    if isinstance(value, _BOX):
        levels = None if value.levels is None else tuple(value.levels)
        factor = replace(factor, categorical=True, contrast=value.contrast, levels=levels)
        value = value.data
    if np.ndim(value) == 2 and np.shape(value)[1] > 1:
        parts = value.items() if isinstance(value, pd.DataFrame) else enumerate(np.asarray(value).T)
        columns = [_spread(part, rows, source, code, bool(raw)) for _, part in parts]
        values = np.column_stack([read_numbers(column, "term") for column in columns])
        return replace(factor, values=values)
    return replace(factor, values=_spread(value, rows, source, code, bool(raw)))


def _spread(value: Any, rows: Any, source: Source, code: str, from_rows: bool) -> pd.Series:
    """Shape a column of an expression's value to one entry for each row in use.

    Unless it was computed `from_rows` in use, it comes from outside and spans the whole frame.
    """
    column = as_series(value, code)
    if not from_rows:
        return source.column(value, code).rename(code)
    index = source.row_index if rows is None else source.row_index[rows]
    if len(column) != len(index) or (column is value and not column.index.equals(index)):
        raise DesignError(
            f"{code!r} does not line up with the {len(index):,} rows in use: it has another "
            "length or index. Compute it first, as a column of the frame."
        )
    if rows is None:
        return column.reset_index(drop=True).rename(code)
    return column.set_axis(rows).reindex(range(len(source))).rename(code)
