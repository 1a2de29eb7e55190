"""What is printed beside an effect is a fact of that effect."""

import re
import subprocess
import zipfile

import numpy as np
import pytest

import pairclust as pc
from tests.helpers import AIPW, ate, cells, close, compiled, needs_latex, stratified, text

pytestmark = pytest.mark.filterwarnings("ignore:.*Caution")


@pytest.fixture(scope="module")
def lost():
    return pc.datasets.simulate_trial(12, 30, missing=0.1, rng=1)


@pytest.mark.parametrize("bounds_first", [False, True])
def test_bounds_stand_under_their_own_fit(lost, bounds_first):
    fits = [ate(lost, subset=subset).fit(**AIPW) for subset in (None, lost["female"] == 1)]
    for j, fit in enumerate(fits):
        bounds = fit.bounds("lee")
        given = [bounds, *fits] if bounds_first else [*fits, bounds]
        table = pc.outcomes_table({"Y": given}, style="economics", layout="columns", digits=3)
        row = next(row[1:] for row in cells(table) if row[0] == "Lee bounds")
        assert row[j] == f"{bounds.lower:.3f} to {bounds.upper:.3f}"
        assert row[1 - j] == ""
    names = [row[0] for row in cells(pc.outcomes_table({"Y": [*fits, fits[0].bounds("lee")]}))]
    assert names[2::2] == ["Crude difference (fit 1)", "Crude difference, Lee bounds (fit 1)"]


def test_a_comparison_says_only_what_its_models_do(lost):
    fit = stratified(lost.assign(w=1 + lost["female"]), strata=False, weights="w").fit()
    table = pc.comparison_table(fit)
    assert "dummies" not in str(table) + " ".join(table.frame["note"].dropna())
    assert "MixedLM, without the weights" in [row[0] for row in cells(table)]


@pytest.mark.parametrize(
    ("formula", "options", "theirs"),
    [
        ("y ~ treat", {}, True),
        ("y ~ treat + baseline", {}, False),
        ("y ~ treat", {"scale": "ratio"}, False),
        ("y ~ treat", {"cov_type": "jackknife"}, False),
    ],
)
def test_a_paper_is_credited_only_with_its_own_analysis(clinics, formula, options, theirs):
    fit = ate(clinics, formula).fit(**options, method="arithmetic")
    assert ("that of Imai" in text(fit)) == ("Imai" in fit.describe()) == theirs
    assert ("pairclust's extension of" in text(fit)) == (fit.method == "arithmetic" and not theirs)


def test_the_relative_efficiency_says_where_it_depends_on_the_origin(clinics):
    with pytest.warns(pc.InferenceWarning, match="level of the outcome"):
        assert ate(clinics).fit(method="arithmetic").relative_efficiency > 0
    shifted = [
        ate(clinics.assign(y=clinics["y"] + c)).fit(estimand="cluster", method="arithmetic")
        for c in (0, 50)
    ]
    close(*(fit.relative_efficiency for fit in shifted))


@pytest.mark.parametrize("value", [0, 1])
@pytest.mark.parametrize("style", ["medical", "economics"])
def test_an_outcome_that_nobody_or_everybody_has_keeps_its_counts(clinics, value, style):
    with pytest.warns(pc.InferenceWarning):
        fit = ate(clinics.assign(y=value)).fit(**AIPW)
    row = cells(pc.outcomes_table({"Y": fit}, style=style, randomization=False))[-1]
    assert "not estimable" in row
    n = clinics["treat"].sum()
    assert style == "economics" or row[1].startswith(f"{value * n}/{n}")


def test_words_cells_follow_its_schema(clinics, tmp_path):
    pc.outcomes_table({"Y": ate(clinics).fit()}).save(tmp_path / "table.docx")
    xml = zipfile.ZipFile(tmp_path / "table.docx").read("word/document.xml").decode()
    order = ["tcW", "gridSpan", "tcBorders", "vAlign"]
    found = [re.findall(f"<w:({'|'.join(order)})", own) for own in xml.split("<w:tcPr>")[1:]]
    assert ["tcW", "tcBorders", "vAlign"] in found
    assert all(own == sorted(own, key=order.index) for own in found)


def test_each_file_has_a_label_of_its_own(clinics, tmp_path):
    table = pc.outcomes_table({"Y": ate(clinics).fit()})
    labels = []
    for name in ("main", "other", "a b", "a%b"):
        table.save(tmp_path / f"{name}.tex")
        labels += re.findall(r"\\label\{(.*?)\}", (tmp_path / f"{name}.tex").read_text("utf-8"))
    assert labels[:2] == ["tab:main", "tab:other"]
    assert len(set(labels)) == 4


NAMES = ["mRNA", "scale(0-10)", "C(reactive)", "I(x ** 2)", "a--b", "1,,2"]


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_a_name_is_printed_as_it_was_typed(clinics, layout):
    fit = ate(clinics).fit()
    table = pc.outcomes_table(dict.fromkeys(NAMES, fit), layout=layout)
    assert [row[0] for row in cells(table) if row[0] in NAMES] == NAMES
    plan = pc.AnalysisPlan(
        treatment="treat", pairs="pair", outcomes=[pc.Outcome("y", label=name) for name in NAMES]
    )
    assert all(f": {name}." in " ".join(str(plan).split()) for name in NAMES)
    (ax,) = pc.joint(dict.fromkeys(NAMES, fit)).plot_forest().axes
    assert {tick.get_text() for tick in ax.get_yticklabels()} >= set(NAMES)


@needs_latex
def test_latex_joins_no_characters_of_a_name(clinics, tmp_path):
    names = [*NAMES, "what?`", "so!`"]
    compiled(pc.outcomes_table(dict.fromkeys(names, ate(clinics).fit())).as_latex(), tmp_path)
    try:
        page = subprocess.check_output(["pdftotext", tmp_path / "page.pdf", "-"], text=True)
    except FileNotFoundError:
        pytest.skip("pdftotext is not installed")
    assert np.all([part in page for part in ("a--b", "1,,2", "what?", "so!")])
