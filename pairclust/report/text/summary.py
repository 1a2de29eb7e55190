"""The summary of a result, in the classes that statsmodels' users know."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from pairclust.report.digits import degrees, number
from pairclust.report.formats.grid import Grid, Row, html_page
from pairclust.report.formats.latex import summary_page, summary_tabular
from pairclust.report.formats.markup import WIDTH, one_line, to_csv, wrap
from pairclust.report.text.facts import Facts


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
            elif column in ("df", "pairs", "sets", "strata", "clusters", "rows"):
                cells.append(degrees(value))
            else:
                cells.append(number(value, spread))
        rows.append(cells)
    return rows


class SummaryTable(SimpleTable):
    """One of a summary's tables, whose text is escaped in every format.

    `place` is where it is printed, whatever the order of ``tables``.
    """

    def __init__(self, grid: Grid, widths: list[int], place: int) -> None:
        self.grid, self.widths, self.place = grid, widths, place
        super().__init__(grid.padded())

    @classmethod
    def of_numbers(cls, cells: list[list[str]], place: int = 2) -> "SummaryTable":
        """Fill the width with a header and its rows."""
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        n = len(widths) - 1
        pad = max(0, min(4, (WIDTH - sum(widths)) // max(n, 1) - 1))
        widths[1:] = [width + pad for width in widths[1:]]
        widths[0] = max(1, WIDTH - sum(widths[1:]) - n)
        return cls(Grid.of(cells[0], [Row(row) for row in cells[1:]]), widths, place)

    @classmethod
    def of_facts(cls, report: Report) -> "SummaryTable":
        """Set short facts two to a row, and then those that need a row to themselves."""
        sides = [[(f"{k}:", v) for k, v in side] for side in (report.left, report.right)]
        rows = [Row([*left, *right]) for left, right in zip_longest(*sides, fillvalue=("", ""))]
        rows += [Row([f"{label}:", value], wide=True) for label, value in report.wide]
        label = max(len(row.cells[0]) for row in rows) + 1
        return cls(Grid(rows, "lllr", headed=False), [label, 43 - label, 18, 16], 0)

    def lines(self) -> list[str]:
        """Lay the table out, with a name that is too long standing whole above its numbers."""
        rows = self.grid.rows[:1]
        for row in self.grid.rows[1:]:
            if len(row.cells[0]) > self.widths[0]:
                rows += [Row(row.cells[:1]), Row(["", *row.cells[1:]])]
            else:
                rows.append(row)
        return replace(self.grid, rows=rows).lines(self.widths)

    def as_text(self, **_: Any) -> str:
        """Return the table as plain text."""
        return "\n".join(["=" * WIDTH, *self.lines(), "=" * WIDTH])

    def as_html(self, **_: Any) -> str:
        """Return the table as HTML."""
        return self.grid.html()

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Return the table as a LaTeX tabular, which fills the width of the text."""
        return summary_tabular(self.grid, self.widths)

    def as_csv(self, **_: Any) -> str:
        """Return the table as CSV."""
        return to_csv(self.grid.padded())


class _Rendering:
    """The four formats, shared by both kinds of summary."""

    def _fill(self, report: Report) -> None:
        self.title = one_line(report.title)
        self.notes = [one_line(note) for note in dict.fromkeys(report.notes)]
        self._own = [SummaryTable.of_facts(report)]
        for table in report.tables:
            # Ratios come before their logs.
            place = 1 if table.columns[0] in ("ratio", "odds ratio") else 2
            self._own.append(SummaryTable.of_numbers(_cells(table), place))

    @property
    def _tables(self) -> list[SummaryTable]:
        """Ours, and then any that the user has added with statsmodels' methods."""
        raise NotImplementedError

    def _printed(self) -> list[SummaryTable]:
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
            lines += ["=" * WIDTH, *table.lines()]
        lines.append("=" * WIDTH)
        if notes := self._all_notes():
            lines += ["Notes:", *(line for note in notes for line in wrap(note, WIDTH, "    "))]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return html_page(self.title, [table.grid for table in self._printed()], self._all_notes())

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX that needs no package, with an optional label."""
        tabulars = [table.as_latex_tabular() for table in self._printed()]
        return summary_page(self.title, tabulars, self._all_notes(), label)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        rows = [row for table in self._printed() for row in table.grid.padded()]
        return to_csv([[self.title], *rows, *([note] for note in self._all_notes())])


class Summary(_Rendering, summary.Summary):
    """A summary whose `tables` are statsmodels' simple tables."""

    def __init__(self, report: Report) -> None:
        summary.Summary.__init__(self)
        self._fill(report)
        self.tables = list(self._own)

    @property
    def _tables(self) -> list[SummaryTable]:
        tables = []
        for table in self.tables:
            if not isinstance(table, SummaryTable):
                table = SummaryTable.of_numbers([list(map(str, row)) for row in table])
            tables.append(table)
        return tables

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
        self.add_array(self._own[0].grid.padded())
        for table in report.tables:
            self.add_df(table.rename(columns={"coef": "Coef.", "std err": "Std.Err."}))

    @property
    def _tables(self) -> list[SummaryTable]:
        added = list(zip(self.tables, self.settings, strict=True))[len(self._own) :]
        return self._own + [
            SummaryTable.of_numbers(_added_cells(table, settings)) for table, settings in added
        ]

    def add_base(self, *args: Any, **kwargs: Any) -> None:
        """Refuse: the summary has its facts and effects already."""
        raise NotImplementedError("add_base does not apply. Use add_dict, add_df or add_text.")


def _added_cells(table: pd.DataFrame, settings: dict[str, Any]) -> list[list[str]]:
    """Write a frame that the user added as statsmodels' settings ask."""
    rows = list(table.itertuples(name=None))
    if settings["header"]:
        rows.insert(0, ("", *table.columns))
    if not settings["index"]:
        rows = [row[1:] for row in rows]
    return [
        [settings["float_format"] % c if isinstance(c, float) else str(c) for c in row]
        for row in rows
    ]
