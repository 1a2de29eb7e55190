"""The one renderer of tables: cells of text, as plain text, HTML and LaTeX."""

from dataclasses import dataclass
from itertools import zip_longest

from pairclust.report.markup import one_line, to_html, to_latex, wrap

# The letters that fit a landscape page.
LANDSCAPE = 132
# Each size of type, with the characters that fit a line of the article class.
_SIZES = [(r"\small", 72), (r"\footnotesize", 80), (r"\scriptsize", 90)]


@dataclass(frozen=True)
class Row:
    """Cells of text. A `heading` is bold, and a row `under` the one above is indented.

    In a `wide` row the last cell takes all the columns that are left. A `panel` starts a
    group of rows, under a rule.
    """

    cells: list[str]
    heading: bool = False
    under: bool = False
    wide: bool = False
    panel: bool = False


def _merged(sizes: list[float] | list[int], n_cells: int, gap: int = 0) -> list[float]:
    """Return the sizes of a row's cells, of which the last takes the columns that are left."""
    rest = sizes[n_cells - 1 :]
    return [*sizes[: n_cells - 1], sum(rest) + gap * (len(rest) - 1)]


def at_bracket(cell: str) -> list[str]:
    """Break a cell before its first bracket."""
    return cell.replace(" (", "\n(", 1).split("\n")


def _wrapped(cell: str, width: int) -> list[str]:
    """Break a cell that is too wide, before its bracket if that is enough."""
    halves = at_bracket(cell)
    if max(map(len, halves)) <= width < len(cell) and cell[-1] == ")":
        return halves
    return wrap(cell, width)


@dataclass(frozen=True)
class Grid:
    """Rows in columns, each with an l or r in `align`. If `headed`, the first is a header."""

    rows: list[Row]
    align: str
    headed: bool = True

    @classmethod
    def of(cls, header: list[str], rows: list[Row]) -> "Grid":
        """Set figures to the right of their names, under a header."""
        return cls([Row(header, heading=True), *rows], "l" + "r" * (len(header) - 1))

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
                if i == 0 and self.headed:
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
            if row.under:
                cells[0] = f"  {cells[0]}"
            if row.panel and i > 1:
                lines.append("-" * (sum(widths) + len(widths) - 1))
            sizes = list(map(int, _merged(widths, len(cells), gap=1)))
            wrapped = [_wrapped(cell, size) for cell, size in zip(cells, sizes, strict=True)]
            for line in zip_longest(*wrapped, fillvalue=""):
                parts = zip(line, sizes, self.align, strict=False)
                laid = [t.ljust(size) if side == "l" else t.rjust(size) for t, size, side in parts]
                lines.append(" ".join(laid).rstrip())
            if i == 0 and self.headed:
                lines.append("-" * (sum(widths) + len(widths) - 1))
        return lines

    def _html_row(self, i: int) -> str:
        row = self.rows[i]
        cells = self.cells(row)
        line = ""
        is_header = i == 0 and self.headed
        for j, cell in enumerate(cells):
            style = {
                "text-align": "left" if self.align[j] == "l" else "right",
                "vertical-align": "bottom" if is_header else "top",
                "font-weight": "bold" if row.heading else "normal",
                "padding": f"0.15em 0.5em 0.15em {1.7 if row.under and j == 0 else 0.5}em",
            }
            if is_header or i == len(self.rows) - 1:
                style["border-bottom"] = "1px solid"
            if row.panel:
                style |= {"border-top": "1px solid", "font-style": "italic"}
            if not is_header and len(cell) < (40 if j else 20):
                style["white-space"] = "nowrap"
            attributes = 'style="{}"'.format(";".join(map(":".join, style.items())))
            if j == len(cells) - 1 and len(cells) < len(self.align):
                attributes += f' colspan="{len(self.align) - j}"'
            tag = "th" if is_header or j == 0 else "td"
            line += f"<{tag} {attributes}>{to_html(cell)}</{tag}>"
        return f"<tr>{line}</tr>"

    def html(self) -> str:
        """Return the table as HTML."""
        rows = [self._html_row(i) for i in range(len(self.rows))]
        style = "border-collapse:collapse;border-top:1px solid;margin:0 0 0.6em"
        lines = [f'<table class="simpletable" style="{style}">']
        if self.headed:
            lines.append(f"<thead>{rows.pop(0)}</thead>")
        return "\n".join([*lines, "<tbody>", *rows, "</tbody></table>"])

    def latex(self, widths: list[int] | None = None) -> str:
        """Return a tabular that needs no package, scaled to the width of the text."""
        split = widths is None and self.too_wide(_SIZES[-1][1])
        widths = widths or self.widths(split)
        needed = sum(widths) + 2 * len(widths)
        size, fits = next((size for size in _SIZES if needed <= size[1]), _SIZES[-1])
        # The names give way first.
        widths = [max(min(widths[0], 14), widths[0] - max(0, needed - fits)), *widths[1:]]
        shares = [0.99 * (w + 2) / max(sum(widths) + 2 * len(widths), fits) for w in widths]
        column = r"@{{}}p{{{:.3f}\linewidth}}@{{\hspace{{0.01\linewidth}}}}"
        columns = "".join(column.format(share - 0.01) for share in shares)
        lines = [rf"{{{size}\noindent\begin{{tabular}}{{{columns}@{{}}}}", r"\hline"]
        for i, row in enumerate(self.rows):
            texts = []
            if row.panel and i > 1:
                lines.append(r"\hline")
            for j, cell in enumerate(self.cells(row)):
                text = to_latex(cell)
                if row.heading:
                    text = rf"\textbf{{{text}}}"
                elif split and j:
                    text = text.replace(" (", r"\linebreak(", 1)
                indent = int(row.under and j == 0)
                side = (
                    rf"\raggedright\leftskip={indent}em" if self.align[j] == "l" else r"\raggedleft"
                )
                texts.append(f"{side} {text}")
            if (span := len(shares) - len(texts) + 1) > 1:
                merged = column.format(_merged(shares, len(texts))[-1] - 0.01)
                texts[-1] = rf"\multicolumn{{{span}}}{{{merged}}}{{{texts[-1]}}}"
            lines.append(" & ".join(texts) + r" \tabularnewline")
            if i == 0 and self.headed:
                lines.append(r"\hline")
        return "\n".join([*lines, r"\hline", r"\end{tabular}\par}"])


def html_page(title: str, grids: list[Grid], notes: list[str]) -> str:
    """Set tables under a title and above their notes, in HTML."""
    style = 'style="font-size:85%;max-width:60em;margin:0.3em 0"'
    lines = [f"<div><p><b>{to_html(title)}</b></p>", *(grid.html() for grid in grids)]
    return "\n".join([*lines, *(f"<p {style}>{to_html(note)}</p>" for note in notes), "</div>"])


def latex_page(title: str, tabulars: list[str], notes: list[str], label: str = "") -> str:
    """Set tables under a title and above their notes, in LaTeX."""
    heading = rf"\par\medskip\noindent\textbf{{{to_latex(one_line(title))}}}"
    if label:
        heading += rf"\label{{{label}}}"
    small = [rf"{{\footnotesize\raggedright\noindent {to_latex(one_line(n))}\par}}" for n in notes]
    parts = "\n\\nopagebreak\\smallskip\n".join([heading + r"\par", *tabulars])
    return "\n".join([parts, *small, r"\medskip"])
