"""Write a formula of lme4 or fixest in patsy's language."""

import re
from collections.abc import Iterator
from itertools import pairwise

from pairclust.columns.dialects import INSTRUMENT, SUPERFLUOUS, without_calls
from pairclust.exceptions import DesignError


def _calls(text: str, function: str) -> Iterator[tuple[slice, str, list[str]]]:
    """Find the terms that call a function: where each stands, its name, and its arguments."""
    for found in re.finditer(rf"(?<![\w.])({function})_+", without_calls(text)):
        inside = text[found.end(1) : found.end()]
        if inside.startswith("("):
            marks = re.finditer(",", without_calls(inside[1:-1]))
            commas = [0, *(mark.start() + 1 for mark in marks), len(inside) - 1]
            arguments = [inside[a + 1 : b].strip() for a, b in pairwise(commas)]
            yield slice(*found.span()), found[1], arguments


def _without_i(text: str) -> str:
    """Write fixest's ``i(g)`` in patsy's language."""
    for place, _, arguments in reversed(list(_calls(text, "i"))):
        group, *others = (a for a in arguments if not re.match(r"\w+ *=", a))
        if others:
            raise DesignError(
                f"{text[place]!r} is not in patsy's language, and no one term means the same. For "
                "the effect in each category of g, write C(g) + treat:C(g), and for its "
                "differences from one of them, treat * C(g). See 'Moving' in the manual."
            )
        references = [a.partition("=")[2].strip() for a in arguments if re.match("ref *=", a)]
        term = f"C({group}, Treatment({references[0]}))" if references else f"C({group})"
        text = text[: place.start] + term + text[place.stop :]
    return text


def stepwise(text: str) -> list[str]:
    """Write out the formulas that fixest's ``sw()``, ``csw()``, ``sw0()`` and ``csw0()`` mean."""
    for place, name, terms in _calls(text, "c?sw0?"):
        if name.startswith("c"):
            terms = [" + ".join(terms[: n + 1]) for n in range(len(terms))]
        before, after = text[: place.start], text[place.stop :]
        steps = [before + term + after for term in terms]
        if name.endswith("0"):
            steps.insert(0, re.sub(r" *[+|] *$", "", before) + after)
        return [formula for step in steps for formula in stepwise(re.sub(r"~ *\+", "~", step))]
    return [text]


def in_patsy(text: str) -> tuple[str, tuple[str, ...]]:
    """Rewrite a formula of lme4 or fixest, and name its fixed effects, which become terms."""
    text = _without_i(text)
    if re.search(INSTRUMENT, without_calls(text)):
        return text, ()
    absorbed = re.fullmatch(r"[^|]*\|((?: *\w+ *[+^])* *\w+ *)", text)
    effects = tuple(name.strip() for name in absorbed[1].split("+")) if absorbed else ()
    kept = text
    for pattern, _ in SUPERFLUOUS:
        for found in reversed(list(re.finditer(pattern, without_calls(kept)))):
            kept = kept[: found.start()] + kept[found.end() :]
    if kept == text:
        return text, ()
    for effect in effects:
        kept += " + " + ":".join(f"C({name.strip()})" for name in effect.split("^"))
    return re.sub(r"~ *\+", "~", " ".join(kept.split())), effects


def random_effects(text: str) -> list[str]:
    """List the random terms of a formula of lme4, each as it stands inside its brackets."""
    found = re.finditer(r"\([^()]*\|[^()]*\)", without_calls(text))
    return ["".join(text[own.start() + 1 : own.end() - 1].split()) for own in found]
