"""Tables in LaTeX and Word can be sent as they are."""

import datetime
import re

import docx
import pandas as pd
import pytest

import pairclust as pc
from pairclust.report.formats.grid import Row
from pairclust.report.table import ReportTable
from tests.helpers import AWKWARD, ate, compiled, needs_latex


def made_up(n_rows, n_columns):
    header = ["", *(f"Randomization {j}" for j in range(n_columns))]
    rows = [
        Row([f"Row {i}", *(f"{i}.{j:02} (-1.23 to 4.56)" for j in range(n_columns))])
        for i in range(n_rows)
    ]
    return ReportTable(pd.DataFrame(), "Made up", header, rows, ["A note."])


def test_latex_is_a_float_in_the_documents_own_type(clinics):
    table = pc.outcomes_table({"y": ate(clinics).fit()})
    plain = table.as_latex()
    assert plain.startswith(r"\begin{table}")
    assert r"\caption{Outcomes and effects}\label{tab:outcomes-and-effects}" in plain
    body = plain.partition(r"\end{tabular*}")[0]
    assert not re.search(r"\\(small\b|footnotesize|scriptsize|tiny|toprule)", body)
    own = table.as_latex(caption="50% & more", label="tab:main_1", booktabs=True)
    assert r"\caption{50\% \& more}\label{tab:main_1}" in own
    assert [own.count(rule) for rule in ("toprule", "midrule", "bottomrule", "hline")] == [
        1,
        1,
        1,
        0,
    ]


@pytest.mark.parametrize("label", ["a}\\input{b", "50%", "", 3])
def test_a_label_that_latex_would_run_is_refused(label):
    with pytest.raises(ValueError, match="LaTeX label takes"):
        made_up(1, 1).as_latex(label=label)


@needs_latex
@pytest.mark.parametrize("shape", [(2, 2), (3, 14), (90, 2), (50, 9)])
def test_a_table_of_any_shape_fits_its_pages_and_keeps_every_cell(shape, tmp_path):
    table = made_up(*shape)
    text = table.as_latex(caption=AWKWARD[0])
    for row in table.rows:
        for cell in row.cells[1:]:
            assert len(re.findall(rf"[ }}]{re.escape(cell.split()[0])}[ \\]", text)) == 1
    assert text.count(r"\label") == text.count("A note.") == 1
    log = compiled(text, tmp_path)
    assert "Overfull" not in log
    assert "too large" not in log


@pytest.mark.parametrize("n_columns", [2, 7, 12])
def test_word_splits_no_word_and_has_todays_date(n_columns, tmp_path):
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextToPath

    made_up(3, n_columns).save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    today = datetime.datetime.now(datetime.timezone.utc).date()
    assert abs(document.core_properties.created.date() - today).days <= 1
    (table,) = document.tables
    page = document.sections[0]
    assert sum(column.width for column in table.columns) <= page.page_width - 2 * page.left_margin
    for row in table.rows:
        for cell, column in zip(row.cells, table.columns, strict=True):
            (paragraph,) = cell.paragraphs
            size = paragraph.style.font.size.pt
            # STIX has the widths of Times.
            weight = "bold" if paragraph.runs[0].bold else "normal"
            font = FontProperties(family="STIXGeneral", size=size, weight=weight)
            for word in cell.text.split():
                width = TextToPath().get_text_width_height_descent(word, font, False)[0]
                assert width + 0.8 * size <= column.width.pt


def test_a_spreadsheet_does_not_read_a_standard_error_as_negative():
    table = ReportTable(pd.DataFrame(), "", ["", "(1)"], [Row(["a", "(0.05)"])])
    assert table.as_csv().split() == [",'(1)", "a,'(0.05)"]
