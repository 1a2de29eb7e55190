"""Write tables into a Word document. python-docx is imported only when one is made."""

from typing import Any

from pairclust._options import require
from pairclust.report.grid import LANDSCAPE, Grid
from pairclust.report.markup import one_line

# Word measures in English Metric Units.
POINT, INCH = 12_700, 914_400


def _letters(grid: Grid) -> list[int]:
    return [width + 3 for width in grid.widths(grid.too_wide(LANDSCAPE))]


def is_wide(grid: Grid) -> bool:
    """Tell whether a table needs a landscape page."""
    return sum(_letters(grid)) > 100


def new_document(landscape: bool) -> Any:
    """Start a document with narrow margins."""
    document = require("docx", "report").Document()
    page = document.sections[0]
    page.left_margin = page.right_margin = int(0.8 * INCH)
    if landscape:
        page.orientation, page.page_width, page.page_height = 1, page.page_height, page.page_width
    return document


def _rule(cell: Any, sides: list[str]) -> None:
    """Draw lines on some sides of a cell, for which python-docx has no method."""
    oxml = require("docx", "report").oxml
    lines = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
    xml = f"<w:tcBorders {oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
    cell._tc.get_or_add_tcPr().append(oxml.parse_xml(xml))


def add_table(document: Any, title: str, grid: Grid, notes: list[str]) -> None:
    """Add a table under its title and above its notes, in type that lets it fit the page."""
    page, letters = document.sections[-1], _letters(grid)
    room = page.page_width - 2 * page.left_margin
    size = POINT * max(6, min(10, int(2 * room / POINT / sum(letters))))
    widths = [int(room * width / max(sum(letters), 90)) for width in letters]
    document.add_paragraph().add_run(one_line(title)).bold = True
    table = document.add_table(len(grid.rows), len(widths))
    table.autofit, split = False, grid.too_wide(LANDSCAPE)
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    for i, (line, cells, row) in enumerate(zip(table.rows, grid.padded(), grid.rows, strict=True)):
        for j, (cell, text) in enumerate(zip(line.cells, cells, strict=True)):
            cell.width, paragraph = widths[j], cell.paragraphs[0]
            if split and i and j:
                text = text.replace(" (", "\n(", 1)
            run = paragraph.add_run(text)
            run.bold, run.font.size = row.heading, size
            paragraph.alignment = 0 if j == 0 else 2
            paragraph.paragraph_format.space_after = POINT
            if row.under and j == 0:
                paragraph.paragraph_format.left_indent = 10 * POINT
            if i == 0:
                _rule(cell, ["top", "bottom"])
            elif i == len(grid.rows) - 1:
                _rule(cell, ["bottom"])
    for note in notes:
        document.add_paragraph().add_run(one_line(note)).font.size = 8 * POINT
