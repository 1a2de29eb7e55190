"""Write tables into a Word document. python-docx is imported only when one is made."""

import datetime
import io
from typing import Any

from pairclust._options import require
from pairclust.report.formats.grid import Grid, at_bracket
from pairclust.report.formats.markup import one_line
from pairclust.report.formats.typesetting import GAP, INDENT, ColumnWidths, ems, total

# Word measures in English Metric Units.
POINT, INCH = 12_700, 914_400
# A table of no more rows than this is kept on one page.
_UNBROKEN = 16
# The width of a portrait page's text, in points.
_PORTRAIT = 497
_SIDES = {"l": 0, "c": 1, "r": 2}
# The value of WD_STYLE_TYPE.PARAGRAPH; python-docx is imported only when it is used.
_PARAGRAPH_STYLE = 1
# And that of WD_CELL_VERTICAL_ALIGNMENT.BOTTOM.
_BOTTOM = 3
# What follows a cell's borders in Word's schema.
_AFTER_BORDERS = (
    "w:shd",
    "w:noWrap",
    "w:tcMar",
    "w:textDirection",
    "w:tcFitText",
    "w:vAlign",
    "w:hideMark",
)


def is_wide(grid: Grid) -> bool:
    """Tell whether a table needs a landscape page, even in small type and with its cells broken."""
    return 8 * (ColumnWidths.of(grid).narrowest + GAP) > _PORTRAIT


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
    # The template has the date on which it was made.
    now = datetime.datetime.now(datetime.timezone.utc)
    document.core_properties.created = document.core_properties.modified = now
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
        cell.get_or_add_tcPr().insert_element_before(oxml.parse_xml(xml), *_AFTER_BORDERS)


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


def _set_cell_margins(table: Any, margin: int) -> None:
    """Set the space on each side of every cell, for which python-docx has no method."""
    oxml = require("docx", "report").oxml
    twips = 20 * margin // POINT
    sides = "".join(f'<w:{side} w:w="{twips}" w:type="dxa"/>' for side in ("left", "right"))
    element = oxml.parse_xml(f"<w:tblCellMar {oxml.ns.nsdecls('w')}>{sides}</w:tblCellMar>")
    table._tbl.tblPr.insert_element_before(element, "w:tblLook")


def _fill(line: Any, grid: Grid, i: int, widths: list[float], style: Any) -> None:
    """Write a row's cells. A text that stands alone takes the whole row, if it needs to."""
    row = grid.rows[i]
    texts = grid.cells(row)
    cells = line.cells
    if len(texts) == 1 and ems(texts[0], row.heading) + INDENT > widths[0]:
        cells = [cells[0].merge(cells[-1])]
    for j, cell in enumerate(cells):
        text = texts[j] if j < len(texts) else ""
        if j and not grid.is_header(i) and ems(text) > widths[j] + 1e-9:
            text = "\n".join(at_bracket(text))
        if grid.is_header(i):
            cell.vertical_alignment = _BOTTOM
            text = text.replace("% CI)", "%\u00a0CI)")
        paragraph = cell.paragraphs[0]
        paragraph.style = style
        run = paragraph.add_run(text)
        run.bold, run.italic = row.heading, row.panel
        paragraph.alignment = _SIDES[grid.align[j]]
        leads = i + 1 < len(grid.rows) and grid.rows[i + 1].under
        paragraph.paragraph_format.keep_with_next = (
            row.heading or row.header or leads or len(grid.rows) <= _UNBROKEN
        )
        if row.under and j == 0:
            paragraph.paragraph_format.left_indent = int(INDENT * style.font.size)


def add_caption(document: Any, text: str) -> None:
    """Add the title of a table or a figure, on the same page as what follows."""
    paragraph = document.add_paragraph()
    paragraph.add_run(one_line(text)).bold = True
    paragraph.paragraph_format.keep_with_next = True
    paragraph.paragraph_format.space_before = 12 * POINT


def add_notes(document: Any, notes: list[str], size: int = 8 * POINT) -> None:
    """Add footnotes in small type."""
    for note in notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(one_line(note)).font.size = size
        paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = 2 * POINT


def add_table(document: Any, title: str, grid: Grid, notes: list[str]) -> None:
    """Add a table under its title and above its notes, in type that splits no word."""
    page = document.sections[-1]
    room = page.page_width - 2 * page.left_margin
    columns = ColumnWidths.of(grid)
    size = POINT * max(5, min(10, int(room / POINT / (columns.narrowest + GAP))))
    widths = columns.fitted(room / size - GAP)
    stretch = min(1.3, room / size / (total(widths) + GAP))
    style = _cell_style(document, size)
    add_caption(document, title)
    table = document.add_table(0, len(widths))
    table.autofit = False
    _set_cell_margins(table, int(size * GAP / 2))
    for column, width in zip(table.columns, widths, strict=True):
        column.width = int(stretch * size * (width + GAP))
    # A header that holds only for the first rows must not be repeated on later pages.
    top = grid.n_header_rows
    repeated = 0 if any(row.header for row in grid.rows[top:]) else top
    for i in range(len(grid.rows)):
        line = table.add_row()
        _fill(line, grid, i, widths, style)
        _mark(line, *(["cantSplit", "tblHeader"] if i < repeated else ["cantSplit"]))
        ruled = {"top": i == 0 or grid.has_rule_above(i), "bottom": i == len(grid.rows) - 1}
        if i == top - 1:
            ruled["bottom"] = True
        if any(ruled.values()):
            _rule(line, [side for side in ruled if ruled[side]])
    add_notes(document, notes, min(size, 8 * POINT))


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
