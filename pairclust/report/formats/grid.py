"""Cells of text in rows and columns, and their rendering as plain text and HTML."""

from dataclasses import dataclass
from itertools import zip_longest

from pairclust.report.formats.markup import one_line, to_html, wrap

# The letters that fit a landscape page.
LANDSCAPE = 132
_JUSTIFY = {"l": str.ljust, "c": str.center, "r": str.rjust}
_SIDES = {"l": "left", "c": "center", "r": "right"}


@dataclass(frozen=True)
class Row:
    """Cells of text. A `heading` is bold, and a row `under` the one above is indented.

    In a `wide` row the last cell takes all the columns that are left. A `panel` starts a
    group of rows under a rule, and a `ruled` row has only the rule. A `header` row names the
    columns of the rows below it.
    """

    cells: list[str]
    heading: bool = False
    under: bool = False
    wide: bool = False
    panel: bool = False
    ruled: bool = False
    header: bool = False


def merged(sizes: list[float] | list[int], n_cells: int, gap: int = 0) -> list[float]:
    """Return the sizes of a row's cells, of which the last takes the columns that are left."""
    rest = sizes[n_cells - 1 :]
    return [*sizes[: n_cells - 1], sum(rest) + gap * (len(rest) - 1)]


def at_bracket(cell: str) -> list[str]:
    """Break a cell before its first bracket, or before the count that follows an arm's level."""
    if ", n=" in cell:
        return cell.replace(", n=", ",\nn=", 1).split("\n")
    return cell.replace(" (", "\n(", 1).split("\n")


def _wrapped(cell: str, width: int) -> list[str]:
    """Break a cell that is too wide, before its bracket if that is enough."""
    halves = at_bracket(cell)
    if max(map(len, halves)) <= width < len(cell) and cell[-1] in ")0123456789":
        return halves
    return wrap(cell, width)


@dataclass(frozen=True)
class Grid:
    """Rows in columns, each with an l, c or r in `align`. If `headed`, the first is a header."""

    rows: list[Row]
    align: str
    headed: bool = True

    @classmethod
    def of(cls, header: list[str], rows: list[Row], align: str = "r") -> "Grid":
        """Set figures to the right of their names, under a header."""
        return cls([Row(header, heading=True), *rows], "l" + align * (len(header) - 1))

    def is_header(self, i: int) -> bool:
        """Tell whether a row names the columns."""
        return self.rows[i].header or (i == 0 and self.headed)

    def has_rule_above(self, i: int) -> bool:
        """Tell whether a rule parts a row from the one before it."""
        if i == 0:
            return False
        row = self.rows[i]
        return row.panel or row.ruled or self.is_header(i) != self.is_header(i - 1)

    @property
    def n_header_rows(self) -> int:
        """The number of header rows at the top."""
        return next((i for i in range(len(self.rows)) if not self.is_header(i)), len(self.rows))

    def cells(self, row: Row) -> list[str]:
        """Return a row's cells, each on one line. A name that stands alone takes the whole row."""
        cells = [one_line(cell) for cell in row.cells[: len(self.align)]]
        if row.wide:
            return cells
        if not any(cells[1:]):
            return cells[:1]
        return cells + [""] * (len(self.align) - len(cells))

    def padded(self) -> list[list[str]]:
        """Return every cell of every row, for a format that has no spans."""
        rows = map(self.cells, self.rows)
        return [cells + [""] * (len(self.align) - len(cells)) for cells in rows]

    def widths(self, split: bool = False) -> list[int]:
        """Give each column its longest cell, but let long names and the header wrap.

        With `split`, what is in brackets goes on a second line.
        """
        widths = [1] * len(self.align)
        for i, row in enumerate(self.rows):
            cells = self.cells(row)
            if len(cells) != len(widths):
                continue
            for j, cell in enumerate(cells):
                if self.is_header(i):
                    size = max((min(len(word), 20) for word in cell.split()), default=0)
                elif j == 0:
                    size = min(30, len(cell) + (2 if row.under else 0))
                elif split:
                    size = max(map(len, at_bracket(cell)))
                else:
                    size = len(cell)
                widths[j] = max(widths[j], size)
        return widths

    def too_wide(self, letters: int) -> bool:
        """Tell whether a line of so many letters cannot hold a row with each cell unbroken."""
        return sum(self.widths()) + 2 * len(self.align) > letters

    def lines(self, widths: list[int]) -> list[str]:
        """Lay the rows out as plain text, wrapping the cells that are too wide."""
        lines = []
        for i, row in enumerate(self.rows):
            cells = self.cells(row)
            if self.has_rule_above(i):
                lines.append("-" * (sum(widths) + len(widths) - 1))
            sizes = list(map(int, merged(widths, len(cells), gap=1)))
            wrapped = [_wrapped(cell, size) for cell, size in zip(cells, sizes, strict=True)]
            if row.under:
                wrapped[0] = [f"  {line}" for line in _wrapped(cells[0], max(sizes[0] - 2, 1))]
            for line in zip_longest(*wrapped, fillvalue=""):
                parts = zip(line, sizes, self.align, strict=False)
                laid = [_JUSTIFY[side](text, size) for text, size, side in parts]
                lines.append(" ".join(laid).rstrip())
        return lines

    def _html_row(self, i: int, split: bool) -> str:
        row = self.rows[i]
        cells = self.cells(row)
        line = ""
        is_header = self.is_header(i)
        for j, cell in enumerate(cells):
            style = {
                "text-align": _SIDES[self.align[j]],
                "vertical-align": "bottom" if is_header else "top",
                "font-weight": "bold" if row.heading else "normal",
                "padding": f"0.15em 0.5em 0.15em {1.7 if row.under and j == 0 else 0.5}em",
            }
            if i == len(self.rows) - 1:
                style["border-bottom"] = "1px solid"
            if self.has_rule_above(i):
                style["border-top"] = "1px solid"
            if split and j == 0:
                style["min-width"] = "10em"
            if row.panel:
                style["font-style"] = "italic"
            breakable = split and j > 0 and not is_header
            if not is_header and not breakable and len(cell) < (40 if j else 20):
                style["white-space"] = "nowrap"
            attributes = 'style="{}"'.format(";".join(map(":".join, style.items())))
            if j == len(cells) - 1 and len(cells) < len(self.align):
                attributes += f' colspan="{len(self.align) - j}"'
            tag = "th" if is_header or j == 0 else "td"
            text = to_html(cell)
            if breakable and " to " in cell:
                halves = map(to_html, at_bracket(cell))
                text = " ".join(
                    f'<span style="white-space:nowrap">{half}</span>' for half in halves
                )
            line += f"<{tag} {attributes}>{text}</{tag}>"
        return f"<tr>{line}</tr>"

    def html(self) -> str:
        """Return the table as HTML."""
        split = self.too_wide(LANDSCAPE)
        rows = [self._html_row(i, split) for i in range(len(self.rows))]
        style = "border-collapse:collapse;border-top:1px solid;margin:0 0 0.6em"
        lines = [f'<table class="simpletable" style="{style}">']
        if top := self.n_header_rows:
            lines.append(f"<thead>{''.join(rows[:top])}</thead>")
        return "\n".join([*lines, "<tbody>", *rows[top:], "</tbody></table>"])


def html_page(title: str, grids: list[Grid], notes: list[str]) -> str:
    """Set tables under a title and above their notes, in HTML."""
    style = 'style="font-size:85%;max-width:60em;margin:0.3em 0"'
    lines = [f"<div><p><b>{to_html(title)}</b></p>", *(grid.html() for grid in grids)]
    return "\n".join([*lines, *(f"<p {style}>{to_html(note)}</p>" for note in notes), "</div>"])
