"""A table for a paper, in every format."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import require
from pairclust.report.markup import one_line, text_row, to_csv, to_html, to_latex, to_markdown, wrap


@dataclass(frozen=True)
class Row:
    """Cells of text. A `heading` is bold, and a row `under` the one above is indented."""

    cells: list[str]
    heading: bool = False
    under: bool = False


@dataclass(frozen=True, repr=False)
class ReportTable:
    """A table that prints, shows in a notebook, and writes itself for a paper.

    Attributes
    ----------
    frame : DataFrame
        Its numbers, unrounded.
    title : str
        Its title.
    notes : list of str
        Its footnotes.
    """

    frame: pd.DataFrame
    title: str
    header: list[str]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)

    def _grid(self, indent: str = "") -> list[list[str]]:
        """Return the header and then the rows, each with all its cells on one line."""
        grid = [list(map(one_line, self.header))]
        for row in self.rows:
            cells = [one_line(cell) for cell in row.cells] + [""] * len(self.header)
            grid.append([indent * row.under + cells[0], *cells[1 : len(self.header)]])
        return grid

    def _widths(self, grid: list[list[str]]) -> list[int]:
        """Give each column its longest cell, but let long words and the header wrap."""
        widths = []
        for j, (head, *cells) in enumerate(zip(*grid, strict=True)):
            body = [
                len(c) for c, row in zip(cells, self.rows, strict=True) if j or any(row.cells[1:])
            ]
            longest = max([*body, *(min(len(word), 20) for word in head.split()), 1])
            widths.append(min(longest, 30) if j == 0 else longest)
        return widths

    def as_text(self) -> str:
        """Return the table as plain text."""
        grid = self._grid("  ")
        widths = [width + (j > 0) for j, width in enumerate(self._widths(grid))]
        total = sum(widths) + len(widths) - 1
        align = "".join("l" if j == 0 else "r" for j in range(len(widths)))
        lines = [*wrap(one_line(self.title), total), "=" * total]
        for i, cells in enumerate(grid):
            lines += text_row(cells, widths, align) if any(cells[1:]) else wrap(cells[0], total)
            lines += ["-" * total] * (i == 0)
        notes = [line for note in self.notes for line in wrap(one_line(note), total)]
        return "\n".join([*lines, "=" * total, *notes])

    def as_html(self) -> str:
        """Return the table as HTML."""
        grid, lines = self._grid(), []
        for i, (cells, row) in enumerate(zip(grid, [Row([], True), *self.rows], strict=True)):
            rule = ";border-bottom:1px solid" * (i in (0, len(self.rows)))
            line = ""
            for j, cell in enumerate(cells):
                tag, left = "td" if i and j else "th", 0.5 + 1.2 * (row.under and not j)
                style = (
                    f"text-align:{'left' if j == 0 else 'right'};"
                    f"vertical-align:{'top' if i else 'bottom'};"
                    f"font-weight:{'bold' if row.heading else 'normal'};padding:0.15em 0.5em "
                    "0.15em "
                    f"{left}em{rule}{';white-space:nowrap' * (i > 0 and (j > 0 or len(cell) < 40))}"
                )
                line += f'<{tag} style="{style}">{to_html(cell)}</{tag}>'
            lines.append(f"<tr>{line}</tr>")
        return "\n".join(
            [
                f"<div><p><b>{to_html(self.title)}</b></p>",
                '<table style="border-collapse:collapse;border-top:1px solid">',
                f"<thead>{lines[0]}</thead>",
                "<tbody>",
                *lines[1:],
                "</tbody></table>",
                *(
                    f'<p style="font-size:85%;max-width:60em;margin:0.3em 0">{to_html(n)}</p>'
                    for n in self.notes
                ),
                "</div>",
            ]
        )

    def as_latex(self) -> str:
        """Return the table as LaTeX that needs no package, scaled to the width of the text."""
        grid, widths = self._grid(), self._widths(self._grid("  "))
        if tight := sum(widths) + 2 * len(widths) > _SIZES[-1][1]:
            # Too wide: what is in brackets goes on a second line.
            halves = [
                [
                    cells[0],
                    *(max(c.replace(" (", "\n(", 1).split("\n"), key=len) for c in cells[1:]),
                ]
                for cells in grid
            ]
            widths = self._widths(halves)
        needed = sum(widths) + 2 * len(widths)
        size, fits = next((s for s in _SIZES if needed <= s[1]), _SIZES[-1])
        # The words give way first.
        widths[0] = max(min(widths[0], 14), widths[0] - max(0, needed - fits))
        shares = 0.99 * (np.array(widths) + 2) / max(sum(widths) + 2 * len(widths), fits)
        columns = (
            "".join(
                rf"@{{}}p{{{share - 0.01:.3f}\linewidth}}@{{\hspace{{0.01\linewidth}}}}"
                for share in shares
            )
            + "@{}"
        )
        lines = []
        for cells, row in zip(grid, [Row([], True), *self.rows], strict=True):
            texts = [
                rf"\textbf{{{to_latex(c)}}}" if row.heading and c else to_latex(c) for c in cells
            ]
            first = rf"\raggedright\leftskip={int(row.under)}em {texts[0]}"
            rest = [
                text.replace(" (", r"\linebreak(", tight and not row.heading) for text in texts[1:]
            ]
            if any(rest):
                line = " & ".join([first, *(rf"\raggedleft {text}" for text in rest)])
            else:
                span = rf"@{{}}p{{{shares.sum():.3f}\linewidth}}@{{}}"
                line = rf"\multicolumn{{{len(cells)}}}{{{span}}}{{{first}}}"
            lines.append(line + r" \tabularnewline")
        notes = [rf"\noindent {to_latex(one_line(note))}\par" for note in self.notes]
        return "\n".join(
            [
                rf"\par\medskip\noindent\textbf{{{to_latex(one_line(self.title))}}}\par\nopagebreak\smallskip",
                rf"{{{size}\noindent\begin{{tabular}}{{{columns}}}",
                *(r"\hline", lines[0], r"\hline", *lines[1:], r"\hline"),
                r"\end{tabular}\par\nopagebreak\smallskip\raggedright",
                *notes,
                r"}\medskip",
            ]
        )

    def as_markdown(self) -> str:
        """Return the table as Markdown."""
        grid = [list(map(to_markdown, cells)) for cells in self._grid()]
        for cells, row in zip(grid[1:], self.rows, strict=True):
            cells[0] = (
                f"**{cells[0].strip()}**"
                if row.heading and cells[0]
                else "&emsp;" * row.under + cells[0]
            )
        grid.insert(1, ["---" if j == 0 else "---:" for j in range(len(self.header))])
        table = "\n".join(f"| {' | '.join(cells)} |" for cells in grid)
        notes = [to_markdown(one_line(note)) for note in self.notes]
        return "\n\n".join([f"**{to_markdown(one_line(self.title))}**", table, *notes])

    def as_csv(self) -> str:
        """Return the cells as CSV; `frame` has the numbers themselves."""
        return to_csv(self._grid())

    def to_docx(self, fname: Any) -> None:
        """Write a Word document. It needs the ``report`` extra.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        """
        docx, units = require("docx", "report"), require("docx.shared", "report")
        document, grid, widths = docx.Document(), self._grid(), self._widths(self._grid("  "))
        page, total = document.sections[0], sum(widths) + 3 * len(widths)
        page.left_margin = page.right_margin = units.Inches(0.8)
        if total > 100:
            page.orientation, page.page_width, page.page_height = (
                1,
                page.page_height,
                page.page_width,
            )
        room = page.page_width - 2 * page.left_margin
        points = units.Pt(max(6, min(10, int(room / 12700 / total / 0.5))))
        document.add_paragraph().add_run(one_line(self.title)).bold = True
        table = document.add_table(len(grid), len(widths))
        table.autofit = False
        for column, width in zip(table.columns, widths, strict=True):
            column.width = int(room * (width + 3) / max(total, 90))
        rows = zip(table.rows, grid, [Row([], True), *self.rows], strict=True)
        for i, (line, cells, row) in enumerate(rows):
            for j, (cell, text) in enumerate(zip(line.cells, cells, strict=True)):
                cell.width, paragraph = table.columns[j].width, cell.paragraphs[0]
                run = paragraph.add_run(text)
                run.bold, run.font.size = row.heading, points
                paragraph.alignment = 0 if j == 0 else 2
                paragraph.paragraph_format.space_after = units.Pt(1)
                paragraph.paragraph_format.left_indent = units.Pt(10 * (row.under and not j))
                _rule(docx, cell, ["top"] * (i == 0) + ["bottom"] * (i in (0, len(self.rows))))
        for note in self.notes:
            document.add_paragraph().add_run(one_line(note)).font.size = units.Pt(8)
        document.save(fname if hasattr(fname, "write") else os.path.expanduser(fname))

    def save(self, fname: Any) -> None:
        """Write the table to a file, in the format of its ending.

        Parameters
        ----------
        fname : str or path
            A name that ends in .tex, .html, .md, .csv, .txt or .docx.
        """
        path = Path(fname).expanduser()
        formats = {".tex": self.as_latex, ".html": self.as_html, ".md": self.as_markdown}
        formats |= {".csv": self.as_csv, ".txt": self.as_text}
        ending = path.suffix.lower()
        if ending == ".docx":
            return self.to_docx(path)
        if ending not in formats:
            raise ValueError(
                f"The name must end in {', '.join(formats)} or .docx; got {path.name!r}."
            )
        # The mark tells spreadsheets and browsers that the text is UTF-8.
        path.write_text(formats[ending](), "utf-8-sig" if ending in (".csv", ".html") else "utf-8")

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


# Each size of type, with the characters that fit a line of the article class.
_SIZES = [(r"\small", 72), (r"\footnotesize", 80), (r"\scriptsize", 90)]


def _rule(docx: Any, cell: Any, sides: list[str]) -> None:
    """Draw lines on some sides of a Word cell, for which python-docx has no method."""
    if sides:
        lines = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
        xml = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
        cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(xml))
