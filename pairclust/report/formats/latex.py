"""Tables and summaries as LaTeX, which needs no package unless booktabs is asked for."""

import re
import zlib
from dataclasses import replace

from pairclust.report.formats.grid import Grid, Row, merged
from pairclust.report.formats.markup import one_line, to_latex
from pairclust.report.formats.typesetting import GAP, INDENT, ColumnWidths, total, wrapped

# A page's width in ems, and its height in lines. The first has margins of an inch.
PORTRAIT, LANDSCAPE = (47.0, 38), (68.0, 28)
# The width of the text in the article class.
_ARTICLE = 34.0
# Each size of a summary's type, with the characters that fit a line of the article class.
_SIZES = [(r"\small", 72), (r"\footnotesize", 80), (r"\scriptsize", 90)]


# Each size of a table's type, as a share of the document's.
_TABLE_SIZES = {"": 1.0, r"\small": 0.92, r"\footnotesize": 0.84}


def type_size(grid: Grid, room: float) -> str | None:
    """Return the largest type in which a table fits some room, if it fits in any."""
    needed = ColumnWidths.of(grid).narrowest
    return next((size for size, share in _TABLE_SIZES.items() if share * needed <= room), None)


def checked_label(label: str) -> str:
    """Refuse a label that LaTeX would read as code. It cannot be escaped, since it is a key."""
    if not isinstance(label, str) or not re.fullmatch(r"[^\\{}%#~^$&\x00-\x1f]+", label):
        raise ValueError(
            f"A LaTeX label takes plain text such as 'tab:main', without any of \\ {{ }} % # ~ ^ $ "
            f"&; got {label!r}."
        )
    return label


def slug(title: str) -> str:
    """Make a label's or a file's name of a title."""
    return "-".join(re.findall("[a-z0-9]+", title.lower()))[:60]


def file_stem(stem: str) -> str:
    """Make a name that LaTeX can use. Two files' names must not become the same."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "", stem)
    if plain == stem:
        return plain
    return f"{plain}-{zlib.crc32(stem.encode(errors='replace')):08x}".lstrip("-")


def footnotes(notes: list[str]) -> list[str]:
    """Set notes in small type."""
    return [rf"{{\footnotesize\raggedright\noindent {to_latex(one_line(n))}\par}}" for n in notes]


def _styled(text: str, row: Row) -> str:
    text = to_latex(text)
    if text and row.panel:
        text = rf"\textit{{{text}}}"
    return rf"\textbf{{{text}}}" if text and row.heading else text


def _row(grid: Grid, i: int, widths: list[float]) -> tuple[str, int]:
    """Write a row, and count its lines."""
    row = grid.rows[i]
    name, *figures = grid.cells(row)
    place = "b" if grid.is_header(i) else "t"
    room = (widths[0] if figures else total(widths)) - INDENT * row.under
    height = len(wrapped(name, room, row.heading))
    first = _styled(name, row)
    if height > 1:
        first = rf"\parbox[{place}]{{{room:.1f}em}}{{\raggedright {first}\strut}}"
    if row.under:
        first = rf"\quad {first}"
    if not figures:
        first = rf"\multicolumn{{{len(widths)}}}{{@{{}}l@{{}}}}{{{first}}}"
    texts = [first]
    for cell, width, side in zip(figures, widths[1:], grid.align[1:], strict=False):
        lines = [_styled(line, row) for line in wrapped(cell, width, row.heading)]
        height = max(height, len(lines))
        text = r"\\".join(lines)
        if len(lines) > 1:
            text = rf"\begin{{tabular}}[{place}]{{@{{}}{side}@{{}}}}{text}\end{{tabular}}"
        texts.append(text)
    return " & ".join(texts) + r" \\", height


def _tabular(grid: Grid, room: float, booktabs: bool) -> tuple[str, int]:
    """Write a tabular as wide as the text, and count its lines."""
    top, middle, bottom = (
        (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else [r"\hline"] * 3
    )
    widths = ColumnWidths.of(grid).fitted(room)
    width = r"\linewidth"
    if total(widths) > _ARTICLE:
        # Where the text is narrower than the table, the table stands out evenly on both sides.
        needed = f"{total(widths):.0f}em"
        width = rf"\ifdim\linewidth>{needed}\linewidth\else{needed}\fi"
    lines = [
        rf"\makebox[\linewidth]{{\begin{{tabular*}}{{{width}}}"
        rf"{{@{{\extracolsep{{\fill}}}}{grid.align}@{{}}}}",
        top,
    ]
    height = 0
    for i in range(len(grid.rows)):
        if grid.has_rule_above(i):
            lines.append(middle)
        text, n_lines = _row(grid, i, widths)
        lines.append(text)
        height += n_lines
    return "\n".join([*lines, bottom, r"\end{tabular*}}\par\smallskip"]), height


def _with_columns(grid: Grid, kept: list[int]) -> Grid:
    """Keep some columns, and the rows that have something in them."""
    rows = []
    for row, cells in zip(grid.rows, grid.padded(), strict=True):
        own = [cells[j] for j in kept]
        if any(own[1:]) or not any(cells[1:]) or not row.under:
            rows.append(replace(row, cells=own))
    return replace(grid, rows=rows, align="".join(grid.align[j] for j in kept))


def _panels(grid: Grid, room: float, breaks: list[int]) -> list[Grid]:
    """Divide a table that is too wide at some of its `breaks`, repeating the names of the rows."""
    widths = ColumnWidths.of(grid).broken
    starts = [j for j in breaks or range(len(widths)) if 1 < j < len(widths)]
    panels = [[0]]
    for start, end in zip([1, *starts], [*starts, len(widths)], strict=True):
        joined = [*panels[-1], *range(start, end)]
        if len(panels[-1]) > 1 and total([widths[j] for j in joined]) > room:
            panels.append([0, *range(start, end)])
        else:
            panels[-1] = joined
    return [grid] if len(panels) == 1 else [_with_columns(grid, kept) for kept in panels]


def _pages(grid: Grid, room: float, most: int) -> list[Grid]:
    """Divide a table that is too long between its blocks of rows, repeating its header."""
    widths = ColumnWidths.of(grid).fitted(room)
    heights = [_row(grid, i, widths)[1] for i in range(len(grid.rows))]
    if sum(heights) <= most:
        return [grid]
    top = grid.n_header_rows
    starts = [
        i
        for i in range(top + 1, len(grid.rows))
        if not (grid.rows[i].under or grid.rows[i - 1].heading or grid.is_header(i - 1))
    ]
    # A table with further headers is divided only at those, since each names other columns.
    further = [i for i in starts if grid.is_header(i)]
    end = next((i for i in reversed(further or starts) if sum(heights[:i]) <= most), None)
    if end is None:
        end = further[0] if further else max(top + 1, most * len(heights) // sum(heights))
    header = [] if further else grid.rows[:top]
    rest = replace(grid, rows=[*header, *grid.rows[end:]])
    if end >= len(grid.rows):
        return [grid]
    return [replace(grid, rows=grid.rows[:end]), *_pages(rest, room, most)]


def table_floats(
    grid: Grid,
    caption: str,
    label: str,
    notes: list[str],
    breaks: list[int],
    booktabs: bool = False,
    page: tuple[float, int] | None = None,
) -> str:
    """Write a table as a float, in smaller type if it fits only so. The rest is continued.

    If the `page` is not known, a table keeps to the narrow text of the article class where it can.
    """
    room, most = page or PORTRAIT
    if page is None and ColumnWidths.of(grid).narrowest <= _ARTICLE:
        room = _ARTICLE
    size = type_size(grid, room) or ""
    room, most = room / _TABLE_SIZES[size], int(most / _TABLE_SIZES[size])
    # A page has room for three lines of notes, which are set in four fifths of the size.
    n_lines = sum(len(wrapped(note, room / 0.8)) for note in notes)
    most -= min(max(n_lines - 3, 0), most // 2)
    floats: list[list[str]] = [[]]
    used = 0
    for panel in _panels(grid, room, breaks):
        for part in _pages(panel, room, most):
            text, height = _tabular(part, room, booktabs)
            if floats[-1] and used + height > most:
                floats.append([])
                used = 0
            floats[-1].append(rf"\medskip\noindent{text}" if floats[-1] else text)
            used += height + 1
    floats[-1] += footnotes(notes)
    title = to_latex(one_line(caption))
    lines = []
    for j, parts in enumerate(floats):
        heading = rf"\caption{{{title}}}\label{{{checked_label(label)}}}"
        if j:
            heading = rf"\addtocounter{{table}}{{-1}}\caption[]{{{title} (continued)}}"
        lines += [
            r"\begin{table}[!htbp]",
            heading + size,
            rf"\setlength{{\tabcolsep}}{{{GAP / 2:g}em}}\renewcommand{{\arraystretch}}{{1.1}}",
            r"\smallskip\noindent",
            "\n".join(parts),
            r"\end{table}",
        ]
    return "\n".join(lines)


def summary_tabular(grid: Grid, widths: list[int]) -> str:
    """Write a part of a summary, with the columns of its plain text scaled to the page."""
    needed = sum(widths) + 2 * len(widths)
    size, fits = next((size for size in _SIZES if needed <= size[1]), _SIZES[-1])
    # The names give way first.
    widths = [max(min(widths[0], 14), widths[0] - max(0, needed - fits)), *widths[1:]]
    shares = [0.99 * (w + 2) / max(sum(widths) + 2 * len(widths), fits) for w in widths]
    column = r"@{{}}p{{{:.3f}\linewidth}}@{{\hspace{{0.01\linewidth}}}}"
    columns = "".join(column.format(share - 0.01) for share in shares)
    lines = [rf"{{{size}\noindent\begin{{tabular}}{{{columns}@{{}}}}", r"\hline"]
    for i, row in enumerate(grid.rows):
        if grid.has_rule_above(i):
            lines.append(r"\hline")
        texts = []
        for cell, side in zip(grid.cells(row), grid.align, strict=False):
            ragged = r"\raggedright" if side == "l" else r"\raggedleft"
            texts.append(f"{ragged} {_styled(cell, row)}")
        if (span := len(shares) - len(texts) + 1) > 1:
            spanning = column.format(merged(shares, len(texts))[-1] - 0.01)
            texts[-1] = rf"\multicolumn{{{span}}}{{{spanning}}}{{{texts[-1]}}}"
        lines.append(" & ".join(texts) + r" \tabularnewline")
    return "\n".join([*lines, r"\hline", r"\end{tabular}\par}"])


def summary_page(title: str, tabulars: list[str], notes: list[str], label: str = "") -> str:
    """Set the parts of a summary under a title and above their notes."""
    heading = rf"\par\medskip\noindent\textbf{{{to_latex(one_line(title))}}}"
    if label:
        heading += rf"\label{{{checked_label(label)}}}"
    parts = "\n\\nopagebreak\\smallskip\n".join([heading + r"\par", *tabulars])
    return "\n".join([parts, *footnotes(notes), r"\medskip"])
