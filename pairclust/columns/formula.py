"""Parse a formula into terms, with patsy."""

from functools import lru_cache
from typing import Any

import patsy

from pairclust.columns.dialects import refuse_foreign
from pairclust.exceptions import DesignError

# The code of each factor; the intercept has none.
Term = tuple[str, ...]


def capture(eval_env: Any, depth: int) -> patsy.EvalEnvironment:
    """Capture the names visible `depth` calls above the caller, as statsmodels does."""
    if isinstance(eval_env, dict):
        return patsy.EvalEnvironment([eval_env])
    if eval_env == -1:
        return patsy.EvalEnvironment([{}])
    return patsy.EvalEnvironment.capture(0 if eval_env is None else eval_env, reference=depth + 1)


@lru_cache(maxsize=256)
def parse(text: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the terms on the left and on the right of ``~``."""
    refuse_foreign(text)
    try:
        description = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, SyntaxError) as error:
        raise DesignError(f"The formula cannot be read: {error}") from None
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in side)
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def is_names(value: Any) -> bool:
    """Tell whether a value is a list of column names."""
    return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)


def parse_right_side(text: Any, role: str) -> tuple[tuple[Term, ...], bool]:
    """Parse a right-hand side into its terms, and whether it has an intercept."""
    if is_names(text):
        text = " + ".join(name if name.isidentifier() else f"Q({name!r})" for name in text) or "1"
    if not isinstance(text, str):
        raise TypeError(f"{role} must be the right-hand side of a formula, such as 'a + b'.")
    left, right = parse(text)
    if left:
        raise DesignError(f"{role} takes only a right-hand side, such as 'a + b'; got {text!r}.")
    return tuple(term for term in right if term), () in right
