"""A document of headings, text, tables and figures, as plain text, HTML and Word."""

import base64
import html
from dataclasses import dataclass, replace
from typing import Any

from pairclust.report.formats import word
from pairclust.report.formats.markup import one_line, to_html, wrap
from pairclust.report.formats.parts import Heading, Part, Picture
from pairclust.report.table import ReportTable, cells_of

_WIDTH = 100
_CSS = """
body { margin: 0 auto; padding: 1em; max-width: 78em; color: #1a1a1a; background: #fff;
  font: 16px/1.5 system-ui, sans-serif; }
h1 { font-size: 1.7em; line-height: 1.2; }
h2 { font-size: 1.25em; margin-top: 2em; border-bottom: 1px solid #ccc; }
p { max-width: 48em; overflow-wrap: anywhere; }
table { font-size: 0.85em; font-variant-numeric: tabular-nums; }
@media print { body { font-size: 10pt; } figure, tr { break-inside: avoid; } }
"""
_SCROLLS = 'style="overflow-x:auto" tabindex="0"'
_ALERT = 'style="border:2px solid #b5372a;padding:0.6em" role="note"'


def _captioned(title: str, content: str, notes: list[str]) -> str:
    """Set an image, or a table that scrolls on a narrow screen, between its title and notes."""
    small = "".join(f'<p style="font-size:85%;margin:0.3em 0">{to_html(n)}</p>' for n in notes)
    caption = f'<figcaption style="margin-bottom:0.5em"><b>{to_html(title)}</b></figcaption>'
    return (
        f'<figure style="margin:1.5em 0">{caption}<div {_SCROLLS}>{content}</div>{small}</figure>'
    )


def _html(part: Part) -> str:
    if isinstance(part, Heading):
        return f"<h{part.level + 1}>{to_html(part.text)}</h{part.level + 1}>"
    if isinstance(part, ReportTable):
        return _captioned(part.title, cells_of(part).html(), part.notes)
    if isinstance(part, Picture):
        source = f"data:image/png;base64,{base64.b64encode(part.png()).decode()}"
        width = round(100 * part.inches[0])
        style = f"width:100%;max-width:{width}px"
        alt = html.escape(one_line(part.title))
        return _captioned(
            part.title, f'<img src="{source}" alt="{alt}" style="{style}">', part.notes
        )
    lead = f"<b>{to_html(part.lead)}</b> " if part.lead else ""
    start = f"<p {_ALERT}>" if part.alert else "<p>"
    return f"{start}{lead}{to_html(part.text)}</p>"


def _text(part: Part) -> str:
    if isinstance(part, Heading):
        return f"{one_line(part.text)}\n{'-.'[part.level - 1] * len(part.text)}"
    if isinstance(part, ReportTable):
        return part.as_text()
    if isinstance(part, Picture):
        return f"[{one_line(part.title)}: in the saved report]"
    return "\n".join(wrap(one_line(f"{part.lead} {part.text}".strip()), _WIDTH))


def _add_to_word(document: Any, part: Part) -> None:
    if isinstance(part, Heading):
        document.add_heading(one_line(part.text), part.level)
    elif isinstance(part, ReportTable):
        word.add_table(document, part.title, cells_of(part), part.notes)
    elif isinstance(part, Picture):
        word.add_caption(document, part.title)
        word.add_picture(document, part.png(), part.inches, part.title, bool(part.notes))
        word.add_notes(document, part.notes)
    else:
        paragraph = document.add_paragraph()
        if part.lead:
            paragraph.add_run(f"{one_line(part.lead)} ").bold = True
        paragraph.add_run(one_line(part.text))


@dataclass(frozen=True)
class Document:
    """Parts under a title."""

    title: str
    parts: list[Part]

    def _numbered(self) -> list[Part]:
        """Return the parts, with a number in the title of each table and figure."""
        numbered = []
        counts = {"Table": 0, "Figure": 0}
        for part in self.parts:
            if isinstance(part, ReportTable | Picture):
                kind = "Table" if isinstance(part, ReportTable) else "Figure"
                counts[kind] += 1
                part = replace(part, title=f"{kind} {counts[kind]}. {part.title}")
            numbered.append(part)
        return numbered

    def as_text(self) -> str:
        """Return it without its figures."""
        return "\n\n".join([one_line(self.title), *map(_text, self._numbered())])

    def body(self) -> str:
        """Return HTML that changes nothing around it, as a notebook needs."""
        return "\n".join([f"<h1>{to_html(self.title)}</h1>", *map(_html, self._numbered())])

    def as_html(self) -> str:
        """Return a page that needs no other file."""
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{html.escape(one_line(self.title))}</title>\n<style>{_CSS}</style>\n</head>\n"
            f"<body>\n<main>\n{self.body()}\n</main>\n</body>\n</html>\n"
        )

    def as_docx(self) -> bytes:
        """Return a Word file. A wide table is on a landscape page, with its heading."""
        document = word.new_document(landscape=False)
        document.core_properties.title = one_line(self.title)[:255]
        document.add_heading(one_line(self.title), 0)
        for j, part in enumerate(self._numbered()):
            first = self.parts[j + 1] if isinstance(part, Heading) else part
            word.turn(document, isinstance(first, ReportTable) and word.is_wide(cells_of(first)))
            _add_to_word(document, part)
        return word.content_of(document)
