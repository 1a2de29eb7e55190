"""A document as a LaTeX file, with its figures beside it."""

from pairclust.report.formats import latex
from pairclust.report.formats.markup import one_line, to_latex
from pairclust.report.formats.parts import Heading, Part, Picture, Text
from pairclust.report.table import ReportTable, breaks_of, cells_of

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=0.9in]{geometry}
\usepackage{graphicx,iftex}
% A basic installation lacks pdflscape, which also turns a wide page on the screen.
\IfFileExists{pdflscape.sty}{\usepackage{pdflscape}}{\usepackage{lscape}}
% Scripts other than Latin and Greek need XeLaTeX or LuaLaTeX, and a font that has them.
\ifPDFTeX
  \IfFileExists{lmodern.sty}{\usepackage[T1]{fontenc}\usepackage{lmodern}}{}
\else
  \usepackage{fontspec}
\fi
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5em}
\setlength{\emergencystretch}{3em}
% Tables and figures stay where they stand. Delete these lines to let them float.
\makeatletter
\renewenvironment{table}[1][]{\par\begin{minipage}{\linewidth}\def\@captype{table}}
  {\end{minipage}\par\medskip}
\renewenvironment{figure}[1][]{\par\begin{minipage}{\linewidth}\def\@captype{figure}}
  {\end{minipage}\par\medskip}
\makeatother
"""
# The room for a figure, in inches.
_WIDTH, _HEIGHT = 6.6, 7.6


def _text(text: str) -> str:
    return to_latex(one_line(text))


def _is_wide(part: Part) -> bool:
    """Tell whether a table needs a landscape page."""
    return (
        isinstance(part, ReportTable) and latex.type_size(cells_of(part), latex.PORTRAIT[0]) is None
    )


def _figure(picture: Picture, fname: str, label: str) -> str:
    width, height = picture.inches
    width *= min(1, _WIDTH / width, _HEIGHT / height)
    return "\n".join(
        [
            r"\begin{figure}[!htbp]",
            rf"\caption{{{_text(picture.title)}}}\label{{{label}}}",
            rf"\smallskip{{\centering\includegraphics[width={width:.2f}in]{{{fname}}}\par}}",
            *latex.footnotes(picture.notes),
            r"\end{figure}",
        ]
    )


def _paragraph(part: Heading | Text) -> str:
    if isinstance(part, Heading):
        return rf"\{'sub' * (part.level - 1)}section*{{{_text(part.text)}}}"
    text = _text(part.text)
    if part.lead:
        text = rf"\textbf{{{_text(part.lead)}}} {text}"
    return rf"\fbox{{\parbox{{0.98\linewidth}}{{{text}}}}}" if part.alert else text


def files_of(title: str, parts: list[Part], stem: str) -> tuple[str, dict[str, bytes]]:
    """Return the LaTeX, and the content of each figure's file by its name.

    A wide table is on a landscape page, with its heading.
    """
    blocks = [rf"{{\LARGE\raggedright {_text(title)}\par}}"]
    figures: dict[str, bytes] = {}
    n_tables = 0
    turned = False
    for j, part in enumerate(parts):
        wide = _is_wide(next((p for p in parts[j:] if not isinstance(p, Heading)), part))
        if wide != turned:
            blocks.append(r"\begin{landscape}" if wide else r"\end{landscape}")
            turned = wide
        if isinstance(part, ReportTable):
            n_tables += 1
            page = latex.LANDSCAPE if wide else latex.PORTRAIT
            blocks.append(
                latex.table_floats(
                    cells_of(part),
                    part.title,
                    f"tab:{n_tables}",
                    part.notes,
                    breaks_of(part),
                    page=page,
                )
            )
        elif isinstance(part, Picture):
            number = len(figures) + 1
            fname = f"{latex.file_stem(stem)}-figure-{number}.pdf"
            figures[fname] = part.pdf()
            blocks.append(_figure(part, fname, f"fig:{number}"))
        else:
            blocks.append(_paragraph(part))
    if turned:
        blocks.append(r"\end{landscape}")
    body = "\n\n".join([r"\begin{document}", *blocks, r"\end{document}"])
    return f"{_PREAMBLE}\n{body}\n", figures
