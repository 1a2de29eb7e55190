"""Write tables into a Word document. python-docx is imported only when one is made."""

import io
from typing import Any

from pairclust._options import require
from pairclust.report.grid import Grid, Row, at_bracket
from pairclust.report.markup import one_line

# Word measures in English Metric Units.
POINT, INCH = 12_700, 914_400
# A table of no more rows than this is kept on one page.
_UNBROKEN = 16
# The letters that fit a landscape page in small type.
_LETTERS = 165
# The value of WD_STYLE_TYPE.PARAGRAPH; python-docx is imported only when it is used.
_PARAGRAPH_STYLE = 1


def _letters(grid: Grid) -> list[int]:
    return [width + 4 for width in grid.widths(grid.too_wide(_LETTERS))]


def is_wide(grid: Grid) -> bool:
    """Tell whether a table needs a landscape page."""
    return sum(_letters(grid)) > 110


def turn(document: Any, landscape: bool) -> None:
    """Go on in one orientation, on a new page if the present one has the other."""
    page = document.sections[-1]
    if (page.page_width > page.page_height) == landscape:
        return
    if document.paragraphs:
        page = document.add_section()
    page.orientation = int(landscape)
    page.page_width, page.page_height = page.page_height, page.page_width


def new_document(landscape: bool) -> Any:
    """Start a document with narrow margins."""
    document = require("docx", "report").Document()
    page = document.sections[0]
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = int(0.8 * INCH)
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].font.name = "Times New Roman"
    turn(document, landscape)
    return document


def content_of(document: Any) -> bytes:
    """Return the bytes of a document's file."""
    document.save(file := io.BytesIO())
    return file.getvalue()


def _rule(line: Any, sides: list[str]) -> None:
    """Draw lines on some sides of a table's row, for which python-docx has no method."""
    oxml = require("docx", "report").oxml
    lines = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
    xml = f"<w:tcBorders {oxml.ns.nsdecls('w')}>{lines}</w:tcBorders>"
    for cell in line._tr.tc_lst:
        cell.get_or_add_tcPr().append(oxml.parse_xml(xml))


def _mark(line: Any, *properties: str) -> None:
    """Set properties of a table's row, for which python-docx has no method."""
    oxml = require("docx", "report").oxml
    for name in properties:
        line._tr.get_or_add_trPr().append(oxml.OxmlElement(f"w:{name}"))


def _cell_style(document: Any, size: int) -> Any:
    """Return the style of cells in a size of type. Unlike a run's size, it reaches blank cells."""
    name = f"Table text {size // POINT}"
    if name not in document.styles:
        style = document.styles.add_style(name, _PARAGRAPH_STYLE)
        style.base_style = document.styles["Normal"]
        style.font.size = size
        style.paragraph_format.space_after = 2 * POINT
    return document.styles[name]


def _fill(line: Any, row: Row, texts: list[str], style: Any, keep_with_next: bool) -> None:
    """Write a row's cells. A long text that stands alone takes the whole row."""
    cells = line.cells
    if len(texts) == 1 and len(texts[0]) > 30:
        cells = [cells[0].merge(cells[-1])]
    for j, cell in enumerate(cells):
        paragraph = cell.paragraphs[0]
        paragraph.style = style
        run = paragraph.add_run(texts[j] if j < len(texts) else "")
        run.bold, run.italic = row.heading, row.panel
        paragraph.alignment = 0 if j == 0 else 2
        paragraph.paragraph_format.keep_with_next = keep_with_next
        if row.under and j == 0:
            paragraph.paragraph_format.left_indent = 10 * POINT


def add_caption(document: Any, text: str) -> None:
    """Add the title of a table or a figure, on the same page as what follows."""
    paragraph = document.add_paragraph()
    paragraph.add_run(one_line(text)).bold = True
    paragraph.paragraph_format.keep_with_next = True
    paragraph.paragraph_format.space_before = 12 * POINT


def add_notes(document: Any, notes: list[str]) -> None:
    """Add footnotes in small type."""
    for note in notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(one_line(note)).font.size = 8 * POINT
        paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = 2 * POINT


def add_table(document: Any, title: str, grid: Grid, notes: list[str]) -> None:
    """Add a table under its title and above its notes, in type that lets it fit the page."""
    page = document.sections[-1]
    letters = _letters(grid)
    room = page.page_width - 2 * page.left_margin
    size = POINT * max(6, min(10, int(2 * room / POINT / sum(letters))))
    widths = [int(room * width / max(sum(letters), 90)) for width in letters]
    style = _cell_style(document, size)
    add_caption(document, title)
    table = document.add_table(0, len(widths))
    table.autofit = False
    split = grid.too_wide(_LETTERS)
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    for i, row in enumerate(grid.rows):
        line = table.add_row()
        texts = grid.cells(row)
        if split and i:
            texts[1:] = ["\n".join(at_bracket(text)) for text in texts[1:]]
        _fill(line, row, texts, style, keep_with_next=row.heading or len(grid.rows) <= _UNBROKEN)
        _mark(line, *(["cantSplit", "tblHeader"] if i == 0 else ["cantSplit"]))
        ruled = {"top": i == 0 or row.panel, "bottom": i in (0, len(grid.rows) - 1)}
        if any(ruled.values()):
            _rule(line, [side for side in ruled if ruled[side]])
    add_notes(document, notes)


def add_picture(
    document: Any, png: bytes, inches: tuple[float, float], description: str, has_notes: bool
) -> None:
    """Add a picture at its own size, or smaller if the page needs that."""
    page = document.sections[-1]
    room = (
        page.page_width - 2 * page.left_margin,
        page.page_height - 2 * page.top_margin - 1.5 * INCH,
    )
    scale = min(INCH, room[0] / inches[0], room[1] / inches[1])
    picture = document.add_picture(io.BytesIO(png), width=int(scale * inches[0]))
    picture._inline.docPr.set("descr", one_line(description))
    # Its notes follow it, on the same page.
    document.paragraphs[-1].paragraph_format.keep_with_next = has_notes
