"""A plan passes on what the separate calls take, and its report can be submitted."""

import os
import pickle
import re

import docx
import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import (
    AIPW,
    AWKWARD,
    DESIGN,
    ate,
    cells,
    close,
    compiled,
    needs_latex,
    real,
    same,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*Caution")


def plan(*outcomes, **settings):
    return pc.AnalysisPlan(treatment="treat", outcomes=outcomes, **DESIGN | settings)


def words(report):
    return " ".join(str(report).split())


def manuscript(report):
    return words(report).partition(" Appendix --")[0]


def methods(report):
    return manuscript(report).partition(" Methods --")[2]


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("pairclust.plan.sections.can_plot", lambda: False)
    monkeypatch.setattr("pairclust.plan.sections._NO_FIGURES", "No figures.")


def trial(n_arms=2):
    data = pc.datasets.simulate_trial(8, 25, n_arms=n_arms, effect=0.3, missing=0.08, rng=1)
    rng = np.random.default_rng(1)
    months = rng.exponential(120, len(data))
    return data.assign(
        ill=1.0 * (rng.random(len(data)) < 0.3),
        years=rng.uniform(1, 2, len(data)),
        visits=rng.poisson(0.3, len(data)),
        months=months.clip(0, 24),
        admitted=months < 24,
        harm=1 * ((data["treat"] > 0) & (data.index % 50 == 0)),
    )


@pytest.fixture(scope="module")
def seven_arms():
    made = plan(
        pc.Outcome("y", label=AWKWARD[0], subgroups=["female"], bounds="lee"),
        pc.Outcome("visits", exposure="years", scale="ratio", per=1000),
        pc.Outcome("months", label="Admission", status="admitted"),
        pc.Outcome("months", label="By a year", status="admitted", measure="risk", at=12),
        pc.Outcome("harm", scale="ratio", covariates=[]),
        covariates="np.exp(x) + x:female",
        control=0,
        adjust="holm",
        title=AWKWARD[1],
    )
    with pytest.warns(pc.DesignWarning):
        return made.run(trial(7))


@pytest.mark.parametrize("style", ["medical", "economics"])
@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_the_tables_are_those_of_the_separate_calls(no_plots, style, layout):
    data = trial()
    options = {"style": style, "layout": layout, "alpha": 0.1, "stars": True, "adjust": "holm"}
    options |= {"randomization": style == "medical"}
    made = plan(
        pc.Outcome("y", digits=4),
        pc.Outcome("visits", exposure="years", per=1000),
        covariates="x",
        digits=1,
        balance_tests=True,
        person="id",
        **options,
    )
    report = made.run(data := data.assign(id=data.index))
    fits = {
        name: [ate(data, f"{name} ~ treat{x}", person="id", **own).fit(**AIPW) for x in ("", "+ x")]
        for name, own in (("y", {}), ("visits", {"exposure": "years"}))
    }
    table = pc.outcomes_table(fits, digits={"y": 4, "visits": 1}, per=1000, **options)
    pd.testing.assert_frame_equal(report.outcomes.frame, table.frame)
    # Only a plan marks its main analysis, and keeps to nine columns.
    shown = {cell for own in report.tables.values() for row in cells(own) for cell in row[1:]}
    assert {cell for row in cells(table)[1:] for cell in row[1:]} <= shown
    baseline = pc.baseline_table(data, ["x"], treatment="treat", tests=True, **DESIGN)
    pd.testing.assert_frame_equal(report.baseline.frame, baseline.frame)
    assert "90% confidence intervals" in words(made)
    assert "90% confidence intervals" in methods(report)
    assert eval(repr(made), vars(pc)) == made == pickle.loads(pickle.dumps(made))


def test_two_scales_a_crude_main_analysis_and_bounds(no_plots):
    data = trial()
    data["ill"] = data["ill"].mask(data["y"].isna())
    ill = pc.Outcome("ill", scale=["ratio", "difference"], main="crude", bounds=["manski", "lee"])
    made = plan(
        ill,
        pc.Outcome("y", bounds={"manski": (-9, 9)}),
        covariates="x",
        subgroups="female",
        adjust="bonferroni",
    )
    report = made.run(data)
    fits = report.fits["ill"]
    crude = ate(data, "ill ~ treat")
    same(fits["crude"], crude.fit(scale="ratio", **AIPW))
    same(fits["adjusted difference"], ate(data, "ill ~ treat + x").fit(**AIPW))
    same(fits["female"], fits["crude"].subgroups("female"))
    assert repr(fits["manski bounds"]) == repr(fits["crude"].bounds("manski"))
    assert repr(fits["lee bounds"]) == repr(crude.fit(**AIPW).bounds("lee"))
    corrected = report.outcomes.frame["pvalue_adjusted"].dropna()
    assert corrected.index.get_level_values("analysis").tolist() == [
        "Crude risk ratio",
        "Adjusted difference",
    ]
    close(corrected.iloc[0], min(1, 2 * fits["crude"].pvalues.iloc[0]))
    assert "“ill”, the main analysis is the crude one" in methods(report)
    assert "the risk ratio, with the risk difference beside it" in methods(report)
    for phrase in ("main analysis is the crude one", "difference will be shown", "from -9 to 9"):
        assert phrase in words(made)
    assert eval(repr(made), vars(pc)) == made


MISTAKES = {
    "each scale once": lambda: pc.Outcome("y", scale=["ratio", "ratio"]),
    "scale must be one of": lambda: pc.Outcome("y", scale=["ratio", "log"]),
    "main must be": lambda: pc.Outcome("y", main="first"),
    "something to adjust for": lambda: plan(pc.Outcome("y", main="adjusted")),
    "per must be": lambda: pc.Outcome("y", per=-1),
    "bounds takes": lambda: pc.Outcome("y", bounds=(0, 100)),
    "Add that scale": lambda: pc.Outcome("y", scale="ratio", bounds="lee"),
    "only PairedClusterATE has bounds": lambda: pc.Outcome("y", status="s", bounds="lee"),
    "digits names 'z'": lambda: plan("y", digits={"z": 1}),
    "alpha must": lambda: plan("y", alpha=5),
    "layout must": lambda: plan("y", layout="wide"),
    "needs a baseline table": lambda: plan("y", balance_tests=True, baseline_table=[]),
    "flow takes a dict": lambda: plan("y").run(trial(), flow={"assessed": 3}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_the_flow_takes_the_teams_own_counts(no_plots):
    data = trial()
    counts = {"assessed_clusters": 20, "reasons": {"too small": 4}, "enrolled": (210, 205)}
    report = plan("y").run(data, flow=counts)
    expected = pc.design.consort(report.fits["y"]["crude"], **counts)
    pd.testing.assert_frame_equal(report.flow.table, expected.table)
    assert "too small: 4" in words(report)
    kept = plan(pc.Outcome("y", subset="kept")).run(
        data.assign(kept=data.index % 4 > 0), flow=counts
    )
    assert kept.flow.table.loc["allocated", ("total", "people")] == 415
    rehearsal = plan("y").run(data, flow=counts, blind=1)
    assert rehearsal.flow.table.loc["allocated", ("total", "people")] == len(data)
    with pytest.warns(pc.DesignWarning, match="reasons account for 4 clusters, but 5"):
        wrong = plan("y").run(data, flow=counts | {"assessed_clusters": 21})
    assert "assessed" not in wrong.flow.table.index


def test_the_manuscript_has_no_code_and_no_test_that_was_not_planned(seven_arms):
    text = manuscript(seven_arms).replace(AWKWARD[0], "").replace(AWKWARD[1], "")
    assert not re.search(r"Python|np\.|\w\(\)|[a-z]{2}=|[SCUP]ATE|equal effects|\d degrees", text)
    assert "p" not in seven_arms.tables["losses"].header
    appendix = words(seven_arms).partition(" Appendix --")[2]
    assert all(part in appendix for part in ("Warnings", "Python 3", "The analysis plan"))
    rows = plan("y", control=0, layout="rows").run(trial(3), progress=False)
    assert "equal effects" not in str(rows)


def test_each_method_is_described_once_with_its_outcomes(seven_arms):
    text = methods(seven_arms)
    for phrase in ("augmented inverse", "Cox model of", "Aalen", "influence value", "jackknife"):
        assert text.count(phrase) == 1
    for phrase in (
        "“visits”, the effect was estimated by augmented",
        "For “Admission”, the covariates are not in the Cox model",
        "For “harm”, the effect was not adjusted",
        "adjusted for exp(x) and x by female",
    ):
        assert phrase in text
    assert "time to admitted" not in seven_arms.fits["Admission"]["crude"].describe()


def test_mantel_haenszel_weights_are_not_the_average_persons(no_plots):
    made = plan(pc.Outcome("ill", method="harmonic", cov_type="jackknife", scale="ratio"))
    report = made.run(trial())
    fit = report.fits["ill"]["crude"]
    for text in (words(made), methods(report), fit.describe(), words(fit.summary())):
        assert "harmonic weights, which do not count each person equally" in text
        assert "the average person" not in text.partition("Recommended")[0]


def test_a_failure_is_explained_in_the_appendix(no_plots):
    with pytest.warns(pc.DesignWarning, match="failed"):
        report = plan("ill", pc.Outcome("y", scale="odds_ratio")).run(trial())
    assert "The crude analysis could not be made: see the appendix." in manuscript(report)
    assert "scale=" in words(report)
    assert "scale=" not in manuscript(report)


def test_the_pieces_are_handed_over_and_their_edits_are_saved(tmp_path):
    report = plan("y", subgroups="female").run(trial())
    assert list(report.tables) == ["baseline", "outcomes", "y by subgroup", "losses"]
    assert report.tables["outcomes"] is report.outcomes
    groups = pc.outcomes_table({"y": report.fits["y"]["female"]}, layout="columns")
    assert cells(report.tables["y by subgroup"]) == cells(groups)
    images = re.findall(r'src="(.*?)"', report.as_html())
    report.figures["y by subgroup"].axes[0].set_xlabel("Another label")
    report.tables["outcomes"].title = "Main results"
    page = pickle.loads(pickle.dumps(report)).as_html()
    assert "Table 2. Main results" in page
    assert re.findall(r'src="(.*?)"', page)[1] != images[1]


def test_a_rare_event_is_drawn_once_as_a_risk(seven_arms):
    assert list(seven_arms.figures) == ["flow", f"{AWKWARD[0]} by subgroup", "Admission over time"]
    assert seven_arms.figures["Admission over time"].axes[0].get_ylabel().startswith("Cumulative")
    assert pickle.loads(pickle.dumps(seven_arms.figures["Admission over time"])).axes


def test_a_flow_of_seven_arms_can_be_read_in_word(seven_arms, tmp_path):
    figure = seven_arms.figures["flow"]
    seven_arms.save(tmp_path / "report.docx")
    picture = docx.Document(tmp_path / "report.docx").inline_shapes[0]
    texts = [text for text in figure.axes[0].texts if text.get_text()]
    scale = picture.width.inches / figure.get_figwidth()
    assert min(text.get_fontsize() for text in texts) * scale >= 7
    figure.draw_without_rendering()
    boxes = [text.get_bbox_patch().get_window_extent() for text in texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 22


@needs_latex
def test_the_report_compiles_with_its_figures_beside_it(seven_arms, tmp_path):
    seven_arms.save(tmp_path / "my report.tex")
    figures = sorted(tmp_path.glob("*.pdf"))
    assert [path.read_bytes()[:4] for path in figures] == [b"%PDF"] * 3
    log = compiled(None, tmp_path, "my report.tex")
    assert "Overfull" not in log


@needs_latex
def test_a_report_with_a_landscape_page_compiles(no_plots, tmp_path):
    data = trial(7)
    data["treat"] = data["treat"].map("Handwashing{}".format)
    data["income"] = 100_000 * np.exp(data["x"])
    plan("y", covariates="income", control="Handwashing0").run(data).save(tmp_path / "report.tex")
    assert r"\begin{landscape}" in (tmp_path / "report.tex").read_text("utf-8")
    assert "Overfull" not in compiled(None, tmp_path, "report.tex")


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_all_the_old_files(tmp_path, monkeypatch, step):
    report = plan("y", subgroups="female").run(trial())
    old = {"report.tex": "old text", "report-figure-1.pdf": "old figure"}
    for name, content in old.items():
        (tmp_path / name).write_text(content)
    calls, work = [], getattr(os, step)

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise OSError("No space left on device")
        return work(*arguments)

    monkeypatch.setattr(os, step, failing)
    with pytest.raises(OSError, match="No space"):
        report.save(tmp_path / "report.tex")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == old


def test_mema_kwa_vijana_from_its_file_to_its_report(no_plots):
    report = pc.AnalysisPlan(
        treatment="arm",
        strata="stratum",
        clusters="community",
        outcomes=[pc.Outcome("know", label="Knowledge of HIV", scale=["ratio", "difference"])],
        covariates="C(agegp) + C(ethnicgp) + C(lifepart)",
    ).run(real("mema_kwa_vijana.csv"))
    assert "1.43 (1.22 to 1.68)" in cells(report.outcomes)[1]
    assert "Clusters were randomized within strata." in methods(report)
