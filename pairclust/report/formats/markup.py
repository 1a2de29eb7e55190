"""Write cells as text, HTML, LaTeX and CSV, so that users' text stays text."""

import csv
import html
import io
import re
import textwrap
import unicodedata

WIDTH = 80

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≠": r"$\neq$",
    "\u2212": "$-$",
    "≈": r"$\approx$",
    "\u00d7": r"$\times$",
    "∞": r"$\infty$",
    "\u2206": r"$\Delta$",
    "\u03c2": r"$\varsigma$",
    "\u2032": "$'$",
    # Currency signs that LaTeX's standard fonts lack.
    "₹": "Rs",
    "₨": "Rs",
    "৳": "Tk",
    "₵": "GHS",
    "₽": "RUB",
    "₺": "TRY",
    "₴": "UAH",
    "₪": "ILS",
    "₸": "KZT",
    "₮": "MNT",
    "₭": "LAK",
    "៛": "KHR",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
for _name in _GREEK.split():
    _letter = unicodedata.lookup(f"GREEK SMALL LETTER {_name.replace('lambda', 'lamda')}")
    _LATEX[_letter] = f"$\\{_name}$"
for _name in "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split():  # noqa: SIM905
    _letter = unicodedata.lookup(f"GREEK CAPITAL LETTER {_name.replace('Lambda', 'Lamda')}")
    _LATEX[_letter] = f"$\\{_name}$"
# The other Greek letters look like Latin ones.
_LIKE_LATIN = "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a7\u03bf"
_LATEX |= dict(zip(_LIKE_LATIN, "ABEZHIKMNOPTXo", strict=True))
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+")
_NUMBER = re.compile(r"[-+]?(inf|[\d,.]+(e[-+]?\d+)?)")


def one_line(text: str) -> str:
    """Replace line breaks, and whatever else XML or UTF-8 cannot hold, with a space."""
    return _UNPRINTABLE.sub(" ", text)


def wrap(text: str, width: int, indent: str = "") -> list[str]:
    """Break text into lines, and long words too."""
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False) or [""]


def to_html(text: str) -> str:
    """Escape text for HTML. The span around a dollar keeps a notebook's MathJax away."""
    return html.escape(one_line(text)).replace("$", "<span>$</span>")


def _latex_of(character: str) -> str:
    """Write one character, a subscript or superscript by what it is made of."""
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    kind = unicodedata.decomposition(character).partition(" ")[0]
    command = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}.get(kind)
    if command is None and kind not in ("<wide>", "<compat>", "<noBreak>"):
        return character
    plain = unicodedata.normalize("NFKC", character)
    if not all(part.isascii() or part in _LATEX for part in plain):
        return character
    text = "".join(_LATEX.get(part, part) for part in plain)
    return text if command is None else f"{command}{{{text}}}"


def to_latex(text: str) -> str:
    """Escape text for LaTeX."""
    if _NUMBER.fullmatch(text):
        return text.replace("-", "$-$", 1) if text.startswith("-") else text
    escaped = "".join(map(_latex_of, unicodedata.normalize("NFC", text)))
    # LaTeX would join these into dashes, quotation marks and inverted marks.
    escaped = re.sub(r"([-',])(?=\1)", r"\1{}", escaped)
    return re.sub(r"(?:(?<![^ (])|(?<=\{\[\}))-(?=\d)", "$-$", escaped)


def _inert(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, or read as another number."""
    # Accountants write a negative number in brackets, where economists write a standard error.
    if re.fullmatch(r"\([\d,.]+\)", cell):
        return f"'{cell}"
    if cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def to_csv(rows: list[list[str]]) -> str:
    """Quote rows as CSV, in which text stays text."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return out.getvalue()


def to_markdown(text: str) -> str:
    """Escape text for a cell of a Markdown table."""
    escaped = re.sub(r"([\\`*_\[\]|$~#!])", r"\\\1", text)
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


class Sentences:
    """Something that prints, and shows in a notebook, as a few sentences."""

    def _sentences(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(line for text in self._sentences() for line in wrap(text, WIDTH, "  "))

    def _repr_html_(self) -> str:
        return "\n".join(f"<p>{to_html(text)}</p>" for text in self._sentences())
