"""Split a model's formula into its outcome, its terms, and take-up and assignment."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from pairclust.columns.dialects import without_quotes
from pairclust.columns.formula import Term, parse, written_terms
from pairclust.exceptions import DesignError

_IV_FORM = "y ~ [took_up ~ assigned] + covariates"


@dataclass(frozen=True)
class Formula:
    """The parts of a model, as names of factors."""

    outcome: str
    terms: tuple[Term, ...]
    take_up: str | None = None
    assigned: str | None = None
    extra: dict[str, tuple[Term, ...]] = field(default_factory=dict)
    failures: str | None = None

    def factor_names(self) -> list[str]:
        """List every factor once, in the order written."""
        terms = [*self.terms, *(term for terms in self.extra.values() for term in terms)]
        names = [
            self.outcome,
            self.failures,
            self.take_up,
            self.assigned,
            *(n for term in terms for n in term),
        ]
        return [name for name in dict.fromkeys(names) if name is not None]

    def rewritten(self, terms: Iterable[Term]) -> str:
        """Write the formula with other terms on the right."""
        left = " + ".join(filter(None, [self.outcome, self.failures]))
        brackets = [(f"[{self.take_up} ~ {self.assigned}]",)] if self.assigned else []
        return f"{left} ~ {written_terms(dict.fromkeys([*brackets, *terms]))}"


def _brackets(text: str) -> tuple[int, int, int] | None:
    """Find ``[``, ``~`` and ``]`` of the instrument block, outside quotes and calls."""
    masked = without_quotes(text)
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


def _refuse_surv(text: str) -> None:
    """Answer R's ``Surv(time, status)`` with our call."""
    if (found := re.match(r"\s*Surv\((.*)\)\s*~(.*)", text, re.S)) is None:
        return
    parts = [re.sub(r"^\w+ *=(?!=)", "", part.strip()).strip() for part in found[1].split(",")]
    time, status = parts[-2:] if len(parts) > 1 else (parts[0], "status")
    status, _, event = (part.strip() for part in status.partition("=="))
    keywords = f"status={status!r}"
    if event:
        keywords += f", event={event}"
    if len(parts) > 2:
        keywords += f", entry={parts[0]!r}"
    formula = f"{time} ~ {found[2].strip()}"
    raise DesignError(
        f"Surv() is R's. Here the call is PairedClusterSurvival.from_formula({formula!r}, data, "
        f"{keywords}, pairs=..., clusters=...)."
    )


def parse_formula(text: str, instrumented: bool = False) -> Formula:
    """Split a model's formula into outcome, terms and, in brackets, take-up and assignment."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ treat'; got {type(text).__name__}.")
    _refuse_surv(text)
    block = _brackets(text)
    take_up = assigned = None
    if block and not instrumented:
        raise DesignError("A formula with [take-up ~ assignment] belongs to PairedClusterIV.")
    if instrumented:
        rest = ""
        if block:
            start, _, end = block
            take_up, assigned = map(_single, parse(text[start + 1 : end]))
            rest = f"{text[:start]} 1 {text[end + 1 :]}"
        if take_up is None or assigned is None or _brackets(rest):
            raise DesignError(
                f"PairedClusterIV needs one take-up and one assignment in brackets, as in "
                f"'{_IV_FORM}'; got {text!r}."
            )
        text = rest
    left, right = parse(text)
    failures = _single(left[1:]) if len(left) == 2 else None
    outcome = _single(left[:1] if failures else left)
    if outcome is None:
        raise DesignError(
            f"The formula needs one outcome on the left of ~; got {text!r}. For several outcomes, "
            "fit each and stack them with pairclust.joint."
        )
    return Formula(outcome, tuple(term for term in right if term), take_up, assigned, {}, failures)
