"""A trial's own nouns, such as schools and pupils, in place of clusters and people."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pairclust.exceptions import listing
from pairclust.report.formats.parts import Text
from pairclust.report.table import ReportTable

_DEFAULTS = {"cluster": ("cluster", "clusters"), "person": ("person", "people")}
_IRREGULAR = {"person": "people", "child": "children", "woman": "women", "man": "men"}
# The noun with any article. A name in brackets is a column's, and the design keeps its name.
_NOUN = r"(?P<article>\b[Aa] )?\b(?P<noun>[Cc]lusters?|[Pp]erson|[Pp]eople)\b(?!-[Rr]andomi)"
_COLUMN = r"\((?:clusters?|person|people)\)"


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


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts_in(item)


@dataclass(frozen=True)
class Nouns:
    """The words that replace the library's own, and the user's texts that are `kept` as typed."""

    words: dict[str, str]
    kept: list[str]

    @classmethod
    def of(cls, nouns: Any, users_texts: Any = ()) -> "Nouns":
        """Check the argument ``nouns=``."""
        nouns = {} if nouns is None else nouns
        if not isinstance(nouns, Mapping):
            raise TypeError(
                f"nouns takes a dict, such as {{'cluster': 'school', 'person': 'pupil'}}; got "
                f"{nouns!r}."
            )
        if stray := [key for key in nouns if key not in _DEFAULTS]:
            raise ValueError(f"nouns takes the keys 'cluster' and 'person'; got {listing(stray)}.")
        words: dict[str, str] = {}
        for key, given in nouns.items():
            words |= dict(zip(_DEFAULTS[key], _forms(key, given), strict=True))
        kept = {text for text in _texts_in(users_texts) if re.search(_NOUN, text)}
        return cls(words, sorted(kept, key=len, reverse=True))

    def _replaced(self, found: re.Match[str]) -> str:
        if not (word := self.words.get((found["noun"] or "").lower())):
            return found[0]
        if found["noun"][0].isupper():
            word = word[0].upper() + word[1:]
        article = found["article"] or ""
        if article and re.match("(?!uni|eu|one)[aeiou]", word.lower()):
            article = f"{article[0]}n "
        return article + word

    def reworded(self, text: str) -> str:
        """Put the nouns into some text."""
        if not self.words:
            return text
        # A figure may have broken the user's text into lines.
        kept = [r"\s+".join(map(re.escape, own.split())) for own in self.kept]
        pattern = "|".join([*(rf"(?:[Aa] )?(?<!\w){own}(?!\w)" for own in kept), _COLUMN, _NOUN])
        return re.sub(pattern, self._replaced, text)

    def in_text(self, text: Text) -> Text:
        """Return a paragraph with the nouns."""
        return replace(text, text=self.reworded(text.text), lead=self.reworded(text.lead))

    def put_in_table(self, table: ReportTable) -> None:
        """Change a table's words, and leave its frame as it is."""
        table.title = self.reworded(table.title)
        table.header = list(map(self.reworded, table.header))
        table.rows = [replace(row, cells=list(map(self.reworded, row.cells))) for row in table.rows]
        table.notes = list(map(self.reworded, table.notes))

    def in_figure(self, figure: Any) -> Any:
        """Change the words of a matplotlib figure, and return it."""
        for text in figure.findobj(lambda artist: hasattr(artist, "get_text")):
            text.set_text(self.reworded(text.get_text()))
        return figure
