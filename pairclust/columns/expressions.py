"""Evaluate the Python expression of a factor, step by step as `steps` lays down."""

import ast
import builtins
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from pairclust._typing import Bools
from pairclust.columns.codes import USUAL_CODES
from pairclust.columns.dialects import refuse_foreign_factor
from pairclust.columns.factor import Factor
from pairclust.columns.gaps import choose, decided, gaps, widen
from pairclust.columns.numbers import is_text, read_numbers, try_numbers
from pairclust.columns.source import Source, as_series, tidy
from pairclust.columns.steps import ABOUT_GAPS, Steps, relabelled
from pairclust.exceptions import DesignError, counted, listing

_LIBRARIES = ("numpy", "pandas", "scipy", "patsy", "statsmodels", "builtins", "math")


@dataclass(frozen=True)
class _Categories:
    """What ``C(...)`` returns here; patsy's own box is private."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _is_users(function: Any) -> bool:
    """Tell whether a callable is one whose handling of gaps we cannot know."""
    if isinstance(function, np.ufunc) or hasattr(function, "__patsy_stateful_transform__"):
        return False
    module = getattr(function, "__module__", None) or type(function).__module__
    return isinstance(function, np.vectorize) or module.partition(".")[0] not in _LIBRARIES


class _Expression(Steps):
    """One expression, taken apart into its steps. `fetched` counts the columns read so far."""

    def __init__(self, code: str, source: Source, env: patsy.EvalEnvironment) -> None:
        super().__init__(code, source)
        self.source, self.env = source, env
        self.columns: set[str] = set()
        self.fetched = 0
        self.inputs: dict[str, pd.Series] = {}

    def column(self, spec: Any, name: str) -> pd.Series:
        """Fetch a column, under the user's index so that pandas can align it with others."""
        self.fetched += 1
        column = self.source.column(spec, name, measured=True).set_axis(self.index)
        self.inputs[str(column.name)] = column
        if column.dtype.kind in "iu" and column.dtype.itemsize < 8:
            column = column.astype(np.int64 if isinstance(column.dtype, np.dtype) else "Int64")
        # Files write a missing label as a blank, unless the expression is about blanks.
        if is_text(column) and not any(blank in self.code for blank in ('""', "''")):
            column = relabelled(column, lambda text: text if tidy(text) else None)
        return self.keep(column)

    def lookup(self, name: str) -> Any:
        """Find a name among the columns, the caller's names, and patsy's and Python's."""
        if self.source.find(name) is not None:
            self.columns.add(name)
            return self.column(name, "in the formula")
        for names in (self.env.namespace, vars(patsy.builtins), vars(builtins)):
            if name in names:
                found = self.outside(names[name])
                if id(found) in self.rows:
                    self.columns.add(name)
                return self.lookup if found is patsy.builtins.Q else found
        raise self.source.absent(name, "in the formula")

    def outside(self, value: Any) -> Any:
        """Narrow a column from outside the frame to the rows in use."""
        whole = isinstance(value, pd.Series | np.ndarray) and value.shape == (self.source.length,)
        return self.column(value, self.code) if whole and id(value) not in self.rows else value

    def value(self, node: Any) -> Any:
        """Evaluate a node of the syntax tree."""
        if isinstance(node, ast.Name):
            return self.lookup(node.id)
        if isinstance(node, ast.Constant):
            return node.value
        starred = any(isinstance(n, ast.Starred) for n in ast.iter_child_nodes(node))
        if isinstance(node, ast.List | ast.Tuple) and not starred:
            return (list if isinstance(node, ast.List) else tuple)(map(self.value, node.elts))
        before = self.fetched
        if isinstance(node, ast.Call) and not starred and all(k.arg for k in node.keywords):
            result = self.call(node)
        elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
            result = self.operation(node)
        elif isinstance(node, ast.Attribute):
            owner, reach, name = self.owner(node)
            result = self.step(name, reach, [owner])
        elif isinstance(node, ast.Subscript):
            owner, reach, name = self.owner(node.value)
            if isinstance(node.slice, ast.Slice | ast.Tuple):
                key = self.python(ast.Subscript(ast.Name("key"), node.slice), key=np.s_)
            else:
                key = self.value(node.slice)
            result = self.step(name, lambda first, key: reach(first)[key], [owner, key])
        else:
            result = self.python(node)
        return self.keep(result) if self.fetched > before else self.outside(result)

    def owner(self, node: Any) -> tuple[Any, Callable[[Any], Any], str]:
        """Split ``x.str.len`` into the column x, the way on from it, and the last name."""
        path: list[str] = []
        while isinstance(node, ast.Attribute):
            path.insert(0, node.attr)
            node = node.value
        owner = self.value(node)
        name = path[-1] if path else ""
        while path and id(owner) not in self.rows:
            owner = self.outside(getattr(owner, path.pop(0)))
        return owner, operator.attrgetter(".".join(path)) if path else (lambda same: same), name

    def python(self, node: Any, **given: Any) -> Any:
        """Run code that has no steps to follow, such as a lambda or a comprehension."""
        code = ast.unparse(node)
        nodes = list(ast.walk(ast.parse(code)))
        own = {n.arg for n in nodes if isinstance(n, ast.arg)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        wanted = {n.id for n in nodes if isinstance(n, ast.Name)} - own - set(given)
        names = {name: self.lookup(name) for name in sorted(wanted)} | given

        def run(*values: Any) -> Any:
            result = eval(code, dict(zip(names, values, strict=True), __name__="formula"))
            listed = isinstance(node, ast.ListComp) and len(result) == len(self.index)
            return pd.Series(result, self.index) if listed else result

        return self.users_step(run, list(names.values()))

    def operation(self, node: Any) -> Any:
        """Evaluate arithmetic, logic or a comparison."""
        a, b = ast.Name("a"), ast.Name("b")
        op: ast.AST
        if isinstance(node, ast.UnaryOp):
            op = node.op
            sides = [node.operand]
            shape = ast.unparse(ast.UnaryOp(node.op, a))
        elif isinstance(node, ast.BinOp):
            op = node.op
            sides = [node.left, node.right]
            shape = ast.unparse(ast.BinOp(a, node.op, b))
        elif len(node.ops) == 1:
            op = node.ops[0]
            sides = [node.left, *node.comparators]
            shape = ast.unparse(ast.Compare(a, node.ops, [b]))
        else:
            return self.python(node)
        name = type(op).__name__
        operands = [self.value(side) for side in sides]

        def run(*values: Any) -> Any:
            return eval(shape, dict(zip("ab", values, strict=False)))

        logical = name in ("BitAnd", "BitOr", "BitXor") and all(
            pd.api.types.infer_dtype(v if np.ndim(v) else [v]) == "boolean" for v in operands
        )
        if name == "BitXor" and not logical:
            raise DesignError(f"In {self.code!r}, ^ is not a power. Write ** in its place.")
        if name in ("BitAnd", "BitOr") and logical and self.unknown(operands).any():
            # pandas' nullable booleans know that False and anything is False.
            return run(*(pd.Series(v, self.index, "boolean") for v in operands))
        return self.step(name, run, operands)

    def call(self, node: ast.Call) -> Any:
        """Evaluate a call of a function or a method."""
        owner, reach, name = self.owner(node.func)
        method = id(owner) in self.rows
        name = name if method else getattr(owner, "__name__", name)
        keys = [str(keyword.arg) for keyword in node.keywords]
        values = [self.value(keyword.value) for keyword in node.keywords]
        given = dict(zip(keys, values, strict=True))
        if owner is patsy.builtins.C:
            return _Categories(self.labels(node.args[0]), *map(self.value, node.args[1:]), **given)
        args = [self.value(argument) for argument in node.args]

        def run(first: Any, args: Any, values: Any) -> Any:
            return reach(first)(*args, **dict(zip(keys, values, strict=True)))

        operands = [owner, args, values]
        if name in ("where", "mask") and method and args and id(args[0]) in self.rows:
            known = ~gaps(args[0])
            result = run(owner, [decided(args[0]), *args[1:]], values)
            return widen(result[known], known, self.index)
        if owner is np.where and len(args) == 3 and id(args[0]) in self.rows:
            return choose([args[0]], [args[1]], args[2], self.index)
        if owner is np.select and len(args) > 1 and self.unknown(operands).any():
            return choose(args[0], args[1], [*args, given.get("default", 0)][2], self.index)
        passed = name in ("map", "apply", "pipe", "transform") and any(map(callable, args + values))
        if passed or (not method and name != "lookup" and _is_users(owner)):
            return self.users_step(run, operands)
        return self.step(next((key for key in keys if key in ABOUT_GAPS), name), run, operands)

    def labels(self, node: Any) -> Any:
        """Evaluate the inside of ``C()``. A plain column needs no steps, which saves time."""
        name = _plain_name(node)
        if name is None or self.source.find(name) is None:
            return self.value(node)
        self.columns.add(name)
        self.fetched += 1
        return self.source.column(name, "in the formula", measured=True).set_axis(self.index)

    def as_column(self, value: Any) -> pd.Series:
        """Shape one column of the final value to the rows in use."""
        if not self.fetched:
            return self.source.column(value, self.code, measured=True).rename(self.code)
        column = as_series(value, self.code)
        if len(column) != len(self.index) or (
            column is value and not value.index.equals(self.index)
        ):
            raise DesignError(
                f"{self.code!r} does not line up with the {len(self.index):,} rows in use: it has "
                "another length or index. Compute it first, as a column of the frame."
            )
        return column.reset_index(drop=True).rename(self.code)


def _plain_name(node: Any) -> str | None:
    """Return the name that a node stands for, if it is ``name``, ``Q("name")`` or ``I(name)``."""
    if isinstance(node, ast.Call) and len(node.args) == 1:
        function = getattr(node.func, "id", "")
        (inner,) = node.args
        if function == "Q" and isinstance(inner, ast.Constant):
            return str(inner.value)
        return _plain_name(inner) if function == "I" else None
    return node.id if isinstance(node, ast.Name) else None


def evaluate(code: str, source: Source, env: patsy.EvalEnvironment) -> Factor:
    """Evaluate one factor on the rows in use."""
    try:
        tree: Any = ast.parse(code, mode="eval").body
    except SyntaxError:
        refuse_foreign_factor(code)
        raise DesignError(
            f"{code!r} in the formula cannot be read. Join terms with +, and write a name with "
            f'spaces as Q("{code}").'
        ) from None
    name = _plain_name(tree)
    if name is not None and source.find(name) is not None:
        column = source.column(name, "in the formula", measured=True)
        column.name = code
        return Factor(code, column, frozenset([name]))
    if name is not None and not hasattr(env.namespace.get(name), "__len__"):
        raise source.absent(name, "in the formula")

    expression = _Expression(code, source, env)
    try:
        with np.errstate(all="ignore"):
            value = expression.value(tree)
    except Exception as error:
        refuse_foreign_factor(code)
        if isinstance(error, DesignError):
            raise
        raise DesignError(
            f"{code!r} cannot be evaluated. {type(error).__name__}: {error}"
        ) from None

    return _as_factor(expression, value, is_name=name is not None)


def _check_inputs(expression: _Expression, missing: Bools) -> None:
    """Refuse codes in an expression's columns, unless it names them or makes gaps of them."""
    # A code is named where it is compared for equality, or listed, as in replace() and isin().
    written = re.findall(r"(?:[=!]=|[\[({,])\s*(-?\s*\d+)", expression.code)
    named = list(USUAL_CODES & {int(number.replace(" ", "")) for number in written})
    counts = ~missing | expression.undefined
    for name, column in expression.inputs.items():
        try:
            numbers = try_numbers(column)
        except DesignError:
            continue
        if numbers is not None and name not in expression.source.identifiers:
            handled = ~counts | np.isin(numbers, named)
            expression.source.codes.check(name, np.where(handled, np.nan, numbers))


def _as_factor(expression: _Expression, value: Any, is_name: bool) -> Factor:
    """Shape an expression's value to the rows, and refuse gaps that it makes of known values."""
    code, source = expression.code, expression.source
    factor = Factor(code, None, frozenset(expression.columns))
    if {"data", "contrast", "levels"} <= set(getattr(value, "__dict__", ())):
        levels = None if value.levels is None else tuple(value.levels)
        factor = replace(factor, categorical=True, contrast=value.contrast, levels=levels)
        value = value.data
    if np.ndim(value) == 2 and np.shape(value)[1] > 1:
        parts = value.items() if isinstance(value, pd.DataFrame) else enumerate(np.asarray(value).T)
        values: Any = np.column_stack(
            [read_numbers(expression.as_column(p), "term") for _, p in parts]
        )
    else:
        values = expression.as_column(value)
        # Text that an expression makes is labels, digits or not.
        labels = not is_name and (is_text(values) or values.dtype == "category")
        factor = replace(factor, labels=labels)
    _check_inputs(expression, gaps(values))
    if expression.undefined.any() and (lost := expression.undefined & gaps(values)).any():
        remedy = "Correct the values. If they are to be missing, compute it first as a column."
        if found := re.fullmatch(r"(np\.(?:log|log2|log10|sqrt))\((\w+)\)", code):
            least = ">=" if found[1] == "np.sqrt" else ">"
            remedy = (
                "Use another scale. To leave those rows without a value, which selects on it, "
                f"write {found[1]}({found[2]}.where({found[2]} {least} 0))."
            )
        raise DesignError(
            f"{code!r} is undefined in {counted(lost.sum(), 'row')} whose inputs are known "
            f"({listing(source.row_names(lost))}). {remedy}"
        )
    return replace(factor, values=values, derived=bool(expression.inputs))
