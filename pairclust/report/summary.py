"""The summary of a result, in the classes that statsmodels' users know."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from pairclust.report.markup import WIDTH, one_line, text_row, to_csv, to_html, to_latex, wrap

Facts = list[tuple[str, str]]


@dataclass
class Report:
    """What a summary says.

    `left` and `right` are short facts side by side, `wide` ones take a line each. In `tables`
    the index names the rows; the first table is that of the effects.
    """

    title: str
    left: Facts
    right: Facts
    wide: Facts = field(default_factory=list)
    tables: list[pd.DataFrame] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def number(value: float, spread: float | None = None) -> str:
    """Write a number to the digits that its `spread`, a standard error, makes worth reading."""
    if not math.isfinite(value):
        return str(float(value))
    size = spread if spread and math.isfinite(spread) else abs(value) or 1.0
    decimals = max(0, 4 - math.floor(math.log10(size) + 1e-9))
    text = f"{value:.{decimals}f}"
    if len(text.lstrip("-")) > 10:
        return f"{value:.4e}"
    return text.lstrip("-") if float(text) == 0 else text


def degrees(df: float) -> str:
    """Write degrees of freedom, with decimals only where they are fractional."""
    return f"{df:.0f}" if abs(df - round(df)) < 1e-6 else f"{df:.2f}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [[str(table.index.name or ""), *map(str, table.columns)]]
    for name, row in zip(table.index, table.to_dict("records"), strict=True):
        spread = row.get("std err", abs(next(iter(row.values()))) / 10)
        cells = [str(name)]
        for column, value in row.items():
            if column in ("t", "z"):
                cells.append(f"{value:.3f}" if abs(value) < 1e4 else f"{value:.2g}")
            elif column.startswith("P>"):
                cells.append("<0.001" if value < 0.001 else f"{value:.3f}")
            elif column in ("df", "pairs", "clusters", "rows"):
                cells.append(degrees(value))
            else:
                cells.append(number(value, spread))
        rows.append(cells)
    return rows


class Table(SimpleTable):
    """A table of numbers under a header, whose text is escaped in every format."""

    def __init__(self, cells: list[list[str]]) -> None:
        self.cells = [[one_line(cell) for cell in row] for row in cells]
        super().__init__(self.cells)

    @property
    def place(self) -> int:
        """Where it is printed: ratios come before their logs, whatever the order of ``tables``."""
        return 1 if self.cells[0][1:2] in (["ratio"], ["odds ratio"]) else 2

    def _lines(self) -> list[str]:
        widths = [max(map(len, column)) for column in zip(*self.cells, strict=True)]
        n = len(widths) - 1
        pad = max(0, min(4, (WIDTH - sum(widths)) // max(n, 1) - 1))
        widths[1:] = [width + pad for width in widths[1:]]
        widths[0] = max(1, WIDTH - sum(widths[1:]) - n)
        lines: list[str] = []
        for name, *values in self.cells:
            if len(name) > widths[0]:
                # A long name stands whole above its numbers.
                lines, name = lines + wrap(name, WIDTH), ""
            lines += text_row([name, *values], widths, "l" + "r" * n)
            if len(self.cells) > 1 and values == self.cells[0][1:]:
                lines.append("-" * WIDTH)
        return lines

    def _html_rows(self) -> list[str]:
        return [
            "".join(
                f'<th style="text-align:{"right" if j else "left"}">{to_html(cell)}</th>'
                if i == 0 or j == 0
                else f'<td style="text-align:right">{to_html(cell)}</td>'
                for j, cell in enumerate(row)
            )
            for i, row in enumerate(self.cells)
        ]

    def _latex_rows(self) -> tuple[str, list[str]]:
        rows = [" & ".join(map(to_latex, row)) + r" \\" for row in self.cells]
        long = max(len(row[0]) for row in self.cells) > 16
        first = r"p{0.2\linewidth}" if long else "l"
        return first + "r" * (len(self.cells[0]) - 1), [rows[0], r"\hline", *rows[1:]]

    def as_text(self, **_: Any) -> str:
        """Return the table as plain text."""
        return "\n".join(["=" * WIDTH, *self._lines(), "=" * WIDTH])

    def as_html(self, **_: Any) -> str:
        """Return the table as HTML."""
        rows = "\n".join(f"<tr>{row}</tr>" for row in self._html_rows())
        return f'<table class="simpletable" style="margin:0 0 1em">\n{rows}\n</table>'

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Return the table as a LaTeX tabular."""
        columns, rows = self._latex_rows()
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *rows, r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}\small", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        """Return the table as CSV."""
        return to_csv(self.cells)


class FactTable(Table):
    """Labelled facts, two to a row, and then those that need a row to themselves."""

    place = 0

    def __init__(self, report: Report) -> None:
        sides = [[(f"{k}:", v) for k, v in side] for side in (report.left, report.right)]
        rows = [[*a, *b] for a, b in zip_longest(*sides, fillvalue=("", ""))]
        self.n_short = len(rows)
        super().__init__(rows + [[f"{label}:", value, "", ""] for label, value in report.wide])

    def _lines(self) -> list[str]:
        label = max(len(row[0]) for row in self.cells) + 1
        lines = []
        for row in self.cells[: self.n_short]:
            widths = [label, 43 - label, 1, 18, 14]
            lines += text_row([*row[:2], "", *row[2:]], widths, "llllr")
        for row in self.cells[self.n_short :]:
            lines += text_row(row[:2], [label, WIDTH - label - 1], "ll")
        return lines

    def _html_rows(self) -> list[str]:
        def fact(label: str, value: str, span: str = "") -> str:
            head = f'<th style="text-align:left;white-space:nowrap">{to_html(label)}</th>'
            return f'{head}<td style="text-align:left;max-width:42em"{span}>{to_html(value)}</td>'

        short = [fact(*row[:2]) + fact(*row[2:]) for row in self.cells[: self.n_short]]
        return short + [fact(row[0], row[1], ' colspan="3"') for row in self.cells[self.n_short :]]

    def _latex_rows(self) -> tuple[str, list[str]]:
        rows = [" & ".join(map(to_latex, row)) + r" \\" for row in self.cells[: self.n_short]]
        wide = r"\multicolumn{3}{p{0.72\linewidth}}"
        rows += [
            rf"{to_latex(row[0])} & {wide}{{\raggedright {to_latex(row[1])}}} \\"
            for row in self.cells[self.n_short :]
        ]
        return r"lp{0.32\linewidth}lr", rows


class _Rendering:
    """The four formats, shared by both kinds of summary."""

    def _fill(self, report: Report) -> None:
        self.title = one_line(report.title)
        self.notes = [one_line(note) for note in dict.fromkeys(report.notes)]
        self._own: list[Table] = [FactTable(report), *(Table(_cells(t)) for t in report.tables)]

    @property
    def _tables(self) -> list[Table]:
        """Ours, and then any that the user has added with statsmodels' methods."""
        raise NotImplementedError

    def _printed(self) -> list[Table]:
        return sorted(self._tables, key=lambda table: table.place)

    def _all_notes(self) -> list[str]:
        added = getattr(self, "extra_txt", None) or []
        extra: Sequence[str] = added.split("\n") if isinstance(added, str) else added
        return [f"[{i}] {note}" for i, note in enumerate(self.notes, 1)] + list(extra)

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as plain text, 80 columns wide."""
        lines = [line.center(WIDTH).rstrip() for line in wrap(self.title, WIDTH)]
        for table in self._printed():
            lines += ["=" * WIDTH, *table._lines()]
        lines.append("=" * WIDTH)
        if notes := self._all_notes():
            lines += ["Notes:", *(line for note in notes for line in wrap(note, WIDTH, "    "))]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        style = 'style="max-width:52em;margin:0.3em 0"'
        return "\n".join(
            [
                f"<div><p><b>{to_html(self.title)}</b></p>",
                *(table.as_html() for table in self._printed()),
                *(f"<p {style}>{to_html(note)}</p>" for note in self._all_notes()),
                "</div>",
            ]
        )

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX that needs no package, with an optional label."""
        title = rf"\begin{{center}}\textbf{{{to_latex(self.title)}}}\end{{center}}"
        parts = [title + (rf"\label{{{label}}}" if label else "")]
        parts += [table.as_latex_tabular() for table in self._printed()]
        parts += [
            rf"{{\footnotesize\raggedright\noindent {to_latex(n)}\par}}" for n in self._all_notes()
        ]
        return "\n".join(parts)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        rows = [row for table in self._printed() for row in table.cells]
        return to_csv([[self.title], *rows, *([note] for note in self._all_notes())])


class Summary(_Rendering, summary.Summary):
    """A summary whose `tables` are statsmodels' simple tables."""

    def __init__(self, report: Report) -> None:
        summary.Summary.__init__(self)
        self._fill(report)
        self.tables = list(self._own)

    @property
    def _tables(self) -> list[Table]:
        return [
            table if isinstance(table, Table) else Table([list(map(str, row)) for row in table])
            for table in self.tables
        ]

    def add_table_2cols(self, res: Any, *args: Any, **kwargs: Any) -> None:
        """Add facts as statsmodels does; give them as ``gleft`` and ``gright``."""
        if len(args) < 2 and kwargs.get("gleft") is None:
            raise NotImplementedError("add_table_2cols needs its rows, as gleft= and gright=.")
        super().add_table_2cols(res, *args, **kwargs)


class Summary2(_Rendering, summary2.Summary):
    """A summary whose `tables` are data frames, with the column names of statsmodels."""

    def __init__(self, report: Report) -> None:
        summary2.Summary.__init__(self)
        self._fill(report)
        self.add_array(self._own[0].cells)
        for table in report.tables:
            self.add_df(table.rename(columns={"coef": "Coef.", "std err": "Std.Err."}))

    @property
    def _tables(self) -> list[Table]:
        added = list(zip(self.tables, self.settings, strict=True))[len(self._own) :]
        return self._own + [Table(_added_cells(table, settings)) for table, settings in added]

    def add_base(self, *args: Any, **kwargs: Any) -> None:
        """Refuse: the summary has its facts and effects already."""
        raise NotImplementedError("add_base does not apply. Use add_dict, add_df or add_text.")


def _added_cells(table: pd.DataFrame, settings: dict[str, Any]) -> list[list[str]]:
    """Write a frame that the user added as statsmodels' settings ask."""
    rows = [["", *table.columns]] * settings["header"] + list(table.itertuples(name=None))
    rows = [row[not settings["index"] :] for row in rows]
    return [
        [settings["float_format"] % c if isinstance(c, float) else str(c) for c in row]
        for row in rows
    ]
