"""A trial's own nouns, such as schools and pupils, in place of clusters and people.

A plan passes them in with `speaking_of`. Each phrase of the library's takes them through `say`,
before any text of the user's joins it.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DEFAULTS = {"cluster": ("cluster", "clusters"), "person": ("person", "people")}
_IRREGULAR = {"person": "people", "child": "children", "woman": "women", "man": "men"}
# The noun with any article. The design keeps its name, and so does a keyword.
_NOUN = re.compile(r"(\b[Aa] )?\b([Cc]lusters?|[Pp]erson|[Pp]eople)\b(?!-[Rr]andomi|=)")

_words: ContextVar[dict[str, str] | None] = ContextVar("words", default=None)


def _forms(key: str, given: Any) -> tuple[str, str]:
    """Return a noun's singular and plural."""
    forms = [given] if isinstance(given, str) else given
    whole = isinstance(forms, list | tuple) and len(forms) == (1 if forms is not given else 2)
    if not (whole and all(isinstance(form, str) and form.strip() for form in forms)):
        raise TypeError(
            f"nouns[{key!r}] must be a word, or its singular and its plural such as ('child', "
            f"'children'); got {given!r}."
        )
    if len(forms) == 2:
        return forms[0], forms[1]
    start, _, last = given.rpartition(" ")
    if last in _IRREGULAR:
        return given, f"{start} {_IRREGULAR[last]}".strip()
    if re.search("[^aeiou]y$", given):
        return given, f"{given[:-1]}ies"
    return given, given + ("es" if given.endswith(("s", "x", "ch", "sh")) else "s")


def check_nouns(nouns: Any) -> dict[str, str]:
    """Check the argument ``nouns=``, and return the word for each of the library's."""
    nouns = {} if nouns is None else nouns
    if not isinstance(nouns, Mapping):
        raise TypeError(
            f"nouns takes a dict, such as {{'cluster': 'school', 'person': 'pupil'}}; got "
            f"{nouns!r}."
        )
    words: dict[str, str] = {}
    for key, given in nouns.items():
        if key not in _DEFAULTS:
            raise ValueError(f"nouns takes the keys 'cluster' and 'person'; got {key!r}.")
        words |= dict(zip(_DEFAULTS[key], _forms(key, given), strict=True))
    return words


@contextmanager
def speaking_of(nouns: Any) -> Iterator[None]:
    """Use a plan's nouns in all that a block writes."""
    token = _words.set(check_nouns(nouns))
    try:
        yield
    finally:
        _words.reset(token)


def say(phrase: str) -> str:
    """Write a phrase with the nouns in use. It must hold none of the user's words."""
    if not (words := _words.get()):
        return phrase

    def own(found: re.Match[str]) -> str:
        article, noun = found[1] or "", found[2]
        if not (word := words.get(noun.lower())):
            return found[0]
        if noun[0].isupper():
            word = word[0].upper() + word[1:]
        if article and re.match("(?!uni|eu|one)[aeiou]", word.lower()):
            article = f"{article[0]}n "
        return article + word

    return _NOUN.sub(own, phrase)
