"""Fit the columns of a table to a page in proportional type, for Word and LaTeX.

Widths are in ems. They are generous guesses, since the font is not known.
"""

import unicodedata
from dataclasses import dataclass

from pairclust.report.formats.grid import Grid, at_bracket

GAP, INDENT = 0.8, 1.0
# The names of rows wrap beyond the first width, and give way to the figures down to the second.
_NAMES, _NARROW_NAMES = 18.0, 8.0
_WIDTHS = {0.3: " .,:;'!|iljI", 0.4: "()[]ftr", 0.85: "%mw<>+-=&@", 1.05: "MW"}
_OF_CHARACTER = {character: width for width, own in _WIDTHS.items() for character in own}


def ems(text: str, bold: bool = False) -> float:
    """Guess the width of some text."""
    total = 0.0
    for character in text:
        if character in _OF_CHARACTER:
            total += _OF_CHARACTER[character]
        elif unicodedata.east_asian_width(character) in "WF":
            total += 1.0
        else:
            total += 0.76 if character.isupper() else 0.51
    return 1.18 * total if bold else total


def wrapped(text: str, width: float, bold: bool = False) -> list[str]:
    """Break text into lines between its words. What is in brackets starts a line."""
    if ems(text, bold) <= width + 1e-9:
        return [text]
    lines: list[str] = []
    for part in at_bracket(text):
        first, *words = part.split(" ")
        lines.append(first)
        for word in words:
            if ems(f"{lines[-1]} {word}", bold) <= width + 1e-9:
                lines[-1] += f" {word}"
            else:
                lines.append(word)
    return lines


@dataclass(frozen=True)
class ColumnWidths:
    """The width of each column with its cells `whole`, and with them `broken` at a bracket.

    Neither is less than the longest word.
    """

    whole: list[float]
    broken: list[float]

    @classmethod
    def of(cls, grid: Grid) -> "ColumnWidths":
        """Measure a table. Its header takes as many lines as it needs."""
        whole, broken = [1.0] * len(grid.align), [1.0] * len(grid.align)
        for i, row in enumerate(grid.rows):
            cells = grid.cells(row)
            if len(cells) < len(grid.align):
                continue
            for j, cell in enumerate(cells):
                indent = INDENT * (row.under and j == 0)
                word = indent + max(ems(word, row.heading) for word in cell.split(" "))
                full = indent + ems(cell, row.heading)
                if j == 0:
                    most, least = min(full, _NAMES), min(full, _NARROW_NAMES)
                elif grid.is_header(i):
                    # A long heading should not stand one word to a line.
                    most, least = min(full, full / 2 + 1.5), min(full / 3, 7.5)
                else:
                    most, least = full, max(ems(half) for half in at_bracket(cell))
                whole[j] = max(whole[j], most, word)
                broken[j] = max(broken[j], least, word)
        return cls(whole, broken)

    @property
    def unbroken(self) -> float:
        """The least width of the table at which only names wrap."""
        return total([min(self.whole[0], max(self.broken[0], 12.0)), *self.whole[1:]])

    @property
    def narrowest(self) -> float:
        """The least width of the table."""
        return total(self.broken)

    def fitted(self, room: float) -> list[float]:
        """Return the widths that fit some room, or else the narrowest."""
        widths = self.whole if self.unbroken <= room else self.broken
        spare = room - total([self.broken[0], *widths[1:]])
        return [min(self.whole[0], self.broken[0] + max(spare, 0.0)), *widths[1:]]


def total(widths: list[float]) -> float:
    """Return the width of a table with the gaps between its columns."""
    return sum(widths) + GAP * (len(widths) - 1)
