"""A table for a paper, in every format."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pairclust import _files
from pairclust._options import check_flag
from pairclust.report.formats import word
from pairclust.report.formats.grid import LANDSCAPE, Grid, Row, html_page
from pairclust.report.formats.latex import file_stem, slug, table_floats
from pairclust.report.formats.markup import one_line, to_csv, to_markdown, wrap


@dataclass(repr=False)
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
    # How the figures are aligned, and the columns before which a wide table may be divided.
    _align: str = "r"
    _breaks: list[int] = field(default_factory=list)

    def as_text(self) -> str:
        """Return the table as plain text."""
        first, *others = cells_of(self).widths(cells_of(self).too_wide(LANDSCAPE))
        widths = [first, *(width + 1 for width in others)]
        total = sum(widths) + len(widths) - 1
        notes = [line for note in self.notes for line in wrap(one_line(note), total)]
        table = ["=" * total, *cells_of(self).lines(widths), "=" * total]
        return "\n".join([*wrap(one_line(self.title), total), *table, *notes])

    def as_html(self) -> str:
        """Return the table as HTML."""
        return html_page(self.title, [cells_of(self)], self.notes)

    def as_latex(
        self, caption: str | None = None, label: str | None = None, booktabs: bool = False
    ) -> str:
        """Return the table as a LaTeX float.

        A table too wide for a page with margins of an inch gets smaller type. If that is not
        enough, or if it is too long, it is continued below.

        Parameters
        ----------
        caption : str, optional
            Text, which is escaped. By default the title.
        label : str, optional
            The key for references. By default ``tab:`` and the words of the caption.
        booktabs : bool
            Use the rules of the booktabs package. Without it, no package is needed.

        Returns
        -------
        str
        """
        caption = self.title if caption is None else str(caption)
        if label is None:
            label = f"tab:{slug(caption)}"
        booktabs = check_flag("booktabs", booktabs)
        return table_floats(cells_of(self), caption, label, self.notes, self._breaks, booktabs)

    def as_markdown(self) -> str:
        """Return the table as Markdown."""
        grid = [list(map(to_markdown, cells)) for cells in cells_of(self).padded()]
        for cells, row in zip(grid[1:], self.rows, strict=True):
            if row.heading and cells[0]:
                cells[0] = f"**{cells[0].strip()}**"
            elif row.under:
                cells[0] = f"&emsp;{cells[0]}"
        grid.insert(1, ["---" if j == 0 else "---:" for j in range(len(self.header))])
        table = "\n".join(f"| {' | '.join(cells)} |" for cells in grid)
        notes = [to_markdown(one_line(note)) for note in self.notes]
        return "\n\n".join([f"**{to_markdown(one_line(self.title))}**", table, *notes])

    def as_csv(self) -> str:
        """Return the cells as CSV; `frame` has the numbers themselves."""
        return to_csv(cells_of(self).padded())

    def to_docx(self, fname: Any) -> None:
        """Write a Word document. It needs the ``report`` extra.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        """
        document = word.new_document(landscape=word.is_wide(cells_of(self)))
        word.add_table(document, self.title, cells_of(self), self.notes)
        _files.write(word.content_of(document), fname)

    def save(self, fname: Any) -> None:
        """Write the table to a file, in the format of its ending.

        Parameters
        ----------
        fname : str or path
            A name that ends in .tex, .html, .md, .csv, .txt or .docx. The LaTeX label of
            ``main.tex`` is ``tab:main``.
        """
        path = Path(fname).expanduser()
        formats: dict[str, Callable[[], str]] = {
            ".tex": partial(self.as_latex, label=f"tab:{file_stem(path.stem)}"),
            ".html": self.as_html,
            ".md": self.as_markdown,
        }
        formats |= {".csv": self.as_csv, ".txt": self.as_text}
        ending = path.suffix.lower()
        if ending == ".docx":
            return self.to_docx(path)
        if ending not in formats:
            raise ValueError(
                f"The name must end in {', '.join(formats)} or .docx; got {path.name!r}."
            )
        # The mark tells spreadsheets and browsers that the text is UTF-8.
        encoding = "utf-8-sig" if ending in (".csv", ".html") else "utf-8"
        _files.write(formats[ending]().encode(encoding), path)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def cells_of(table: ReportTable) -> Grid:
    """Return a table's cells."""
    return Grid.of(table.header, table.rows, table._align)


def breaks_of(table: ReportTable) -> list[int]:
    """Return the columns before which a wide table may be divided."""
    return table._breaks
