"""Parse a formula into terms, with patsy."""

import re
from collections.abc import Iterable
from functools import lru_cache
from itertools import groupby
from typing import Any

import patsy

from pairclust.columns.dialects import refuse_foreign, without_calls, without_quotes
from pairclust.exceptions import DesignError

# The code of each factor; the intercept has none.
Term = tuple[str, ...]
_RUN = 30


def capture(eval_env: Any, depth: int) -> patsy.EvalEnvironment:
    """Capture the names visible `depth` calls above the caller, as statsmodels does."""
    if isinstance(eval_env, dict):
        return patsy.EvalEnvironment([eval_env])
    if eval_env == -1:
        return patsy.EvalEnvironment([{}])
    return patsy.EvalEnvironment.capture(0 if eval_env is None else eval_env, reference=depth + 1)


def _grouped(text: str) -> str:
    """Bracket runs of added terms, since patsy recurses once for each term of a sum."""
    depth, pieces, start = 0, [], 0
    for place, mark in enumerate(without_quotes(text)):
        depth += (mark in "([{") - (mark in ")]}")
        if mark == "+" and not depth:
            pieces.append(text[start:place])
            start = place + 1
    if len(pieces) < 4 * _RUN:
        return text
    summands = []
    # What removes a term or the intercept keeps its place.
    for plain, run in groupby([*pieces, text[start:]], _is_plain_term):
        own = list(run)
        if plain:
            own = [f"({'+'.join(own[j : j + _RUN])})" for j in range(0, len(own), _RUN)]
        summands += own
    return "+".join(summands)


def _is_plain_term(piece: str) -> bool:
    signs = re.search("[-~]", without_calls(piece))
    return signs is None and piece.strip() not in ("", "0", "1")


@lru_cache(maxsize=256)
def parse(text: str) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the terms on the left and on the right of ``~``."""
    refuse_foreign(text)
    try:
        description = patsy.ModelDesc.from_formula(_grouped(text))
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


def written_terms(terms: Iterable[Term]) -> str:
    """Write terms as a right-hand side."""
    return " + ".join(":".join(term) for term in terms)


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
