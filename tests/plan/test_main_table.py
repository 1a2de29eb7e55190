"""A plan's outcomes table, its flow, and the words of its methods."""

import itertools
import re

import docx
import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from pairclust._nouns import say, speaking_of
from tests.helpers import AIPW, DESIGN, ate, cells, close, compiled, needs_latex, slow
from tests.plan.test_report import manuscript, methods, no_plots, plan, trial, words  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:.*Caution")

SCHOOLS = {"cluster": "school", "person": "pupil"}


def crowded(n_arms, **settings):
    """Run a plan with every kind of column that a table can have."""
    data = trial(n_arms)
    data["x"] = data["x"].mask(data.index % 11 == 0)
    made = plan(
        pc.Outcome("ill", label="Ill", scale=["ratio", "difference", "odds_ratio"]),
        pc.Outcome("y", main="crude", bounds="lee"),
        pc.Outcome("visits", exposure="years", covariates=[]),
        pc.Outcome("I(20000 * y)", label="Loans", q=[0.5, 0.9]),
        covariates="x",
        control=0,
        person="id",
        **settings,
    )
    return made.run(data.assign(id=data.index)), data


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(
    ("n_arms", "randomization", "adjust"),
    [(2, True, "holm"), *(slow(*own) for own in itertools.product((2, 3), (False, True), (None,)))],
)
def test_the_table_has_nine_columns_and_the_appendix_has_the_rest(n_arms, randomization, adjust):
    report, data = crowded(n_arms, randomization=randomization, adjust=adjust)
    header, *rows = cells(report.outcomes)
    assert len(header) <= 9
    assert header[4 if n_arms == 2 else 3] == "Effect, main analysis (95% CI)"
    used = data.query("treat == 0")
    ill = [row for row in rows if f"{used['ill'].sum():.0f}/{len(used)} " in " ".join(row)]
    assert len(ill) == 1
    assert rows[0][0] == "Ill (adjusted risk ratio; other: crude)"
    if n_arms == 2:
        fit = ate(data, "ill ~ treat").fit(scale="ratio", **AIPW)
        # Without further tests, the main table has room for the crude analysis too.
        assert ("all analyses" in report.tables) == bool(randomization or adjust)
        shown = rows[0][7]
        if randomization or adjust:
            fuller = cells(report.tables["all analyses"])
            (shown,) = (row[5] for row in fuller if row[0] == "Crude risk ratio")
        assert shown == f"{fit.pvalues.iloc[0]:.2f}"


@needs_latex
@pytest.mark.slow
@pytest.mark.parametrize("n_arms", [2, 7])
def test_the_table_fits_an_upright_page(n_arms, tmp_path):
    report, _ = crowded(n_arms, randomization=True, adjust="holm")
    report.save(tmp_path / "report.tex")
    report.save(tmp_path / "report.docx")
    assert "begin{landscape}" not in (tmp_path / "report.tex").read_text("utf-8")
    assert "Overfull \\hbox" not in compiled(None, tmp_path, "report.tex")
    pages = docx.Document(tmp_path / "report.docx").sections
    assert all(page.page_width < page.page_height for page in pages)


@pytest.mark.usefixtures("no_plots")
def test_a_variable_of_0_and_1_takes_one_row():
    data = trial()
    report = plan("y", subgroups="female", covariates="C(female)").run(data)
    (row,) = (row for row in cells(report.baseline) if row[0].startswith(("female", "0", "1")))
    treated = data.query("treat == 1")["female"]
    assert row[1] == f"{treated.sum()} ({treated.mean():.1%})"


@pytest.mark.usefixtures("no_plots")
def test_a_contrast_of_a_misspelt_arm_is_an_error():
    data = trial(3)
    data["treat"] = data["treat"].map({0: "usual", 1: "cash", 2: "food"})
    with pytest.raises(pc.DesignError, match="'Cahs'.*'cash', 'food'"):
        plan("y", control="usual", contrasts=[("food", "Cahs")]).run(data)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_the_flow_counts_who_received_the_treatment_among_all_allocated(n_arms):
    data = trial(n_arms)
    data["came"] = 1 * (data.index % 5 < 1 + 3 * (data["treat"] > 0)) * (data["pair"] > 1)
    came = data.query("came == 1").groupby("treat")["cluster"].agg(["nunique", "size"])
    report = plan("y", control=0).run(data, flow={"received": "came"})
    alone = pc.design.consort(ate(data, control=0).fit(), received="came")
    for flow in (report.flow, alone):
        assert list(flow.table.loc["received the treatment"][:-2]) == list(came.to_numpy().ravel())
    boxes = " ".join(" ".join(own.get_text().split()) for own in alone.plot().axes[0].texts)
    for page in (boxes, report.as_html()):
        assert f"{came.loc[1, 'nunique']} clusters, {came.loc[1, 'size']} " in page
    with pytest.raises(pc.DesignError, match="must hold 1"):
        pc.design.consort(ate(data, control=0).fit(), received="x")
    some = pc.design.consort(ate(data, control=0, subset=data["x"] > 0).fit(), received="came")
    assert some.table.loc["received the treatment"].iloc[-1] == data.query("x > 0")["came"].sum()
    assert "received" not in str(
        plan("y", control=0).run(data, blind=1, flow={"received": "came"}).flow
    )


@pytest.mark.usefixtures("no_plots")
def test_the_plan_the_report_and_the_paragraph_word_a_method_alike():
    data = trial()
    for covariates, by in ((None, "by inverse probability"), ("x", "by augmented inverse")):
        made = plan("y", covariates=covariates)
        report = made.run(data)
        fit = report.fits["y"]["adjusted" if covariates else "crude"]
        assert all(by in said for said in (words(made), methods(report), fit.describe()))
    assert "Any matched set that had lost an arm was left out" in methods(report)
    assert "lost an arm was kept" in methods(plan("y", incomplete="keep").run(data))
    assert "compares the two arms' distributions" in words(plan(pc.Outcome("y", q=0.5)))


def test_nouns_reach_the_whole_report_and_leave_the_users_words():
    data = trial().assign(id=lambda t: t.index)
    data["group"] = np.where(data["female"], "Young people", "A person of age")
    made = plan(
        pc.Outcome("y", label="Cluster headache"), subgroups="group", person="id", nouns=SCHOOLS
    )
    report = made.run(data)
    drawn = [
        " ".join(own.get_text().split())
        for figure in report.figures.values()
        for own in figure.findobj(lambda artist: hasattr(artist, "get_text"))
    ]
    shown = " ".join([words(report), words(made), *drawn])
    for own in ("Young people", "A person of age", "Cluster headache", "(cluster)"):
        assert own in shown
        shown = shown.replace(own, "")
    assert not re.search(r"(?i)\b(clusters?|people|person)\b", shown)
    assert "8 schools, 200 pupils" in shown
    assert eval(repr(made), vars(pc)) == made


@pytest.mark.parametrize(
    ("nouns", "expected"),
    [
        ({"cluster": "area", "person": "child"}, "An area has children, in areas."),
        (
            {"cluster": "community", "person": ("ox", "oxen")},
            "A community has oxen, in communities.",
        ),
        ({"cluster": "class"}, "A class has people, in classes."),
    ],
)
def test_plurals_and_articles(nouns, expected):
    with speaking_of(nouns):
        assert say("A cluster has people, in clusters.") == expected
    assert say("A cluster") == "A cluster"


@pytest.mark.parametrize("nouns", ["school", {"school": "x"}, {"cluster": 3}, {"person": ["a"]}])
def test_bad_nouns_are_refused(nouns):
    with pytest.raises((TypeError, ValueError), match="nouns"):
        pc.AnalysisPlan(treatment="treat", outcomes=["y"], nouns=nouns, **DESIGN)


@pytest.mark.parametrize("form", ["assignment", "C", "dummies", "one arm"])
def test_who_received_it_is_counted_however_the_arms_are_written(form):
    data = trial(3).assign(came=lambda t: 1 * (t.index % 3 < t["treat"]))
    data = data.assign(a=1 * (data["treat"] == 1), b=1 * (data["treat"] == 2))
    clusters = data.groupby("cluster", as_index=False)[["pair", "treat"]].first()
    drawn = pc.design.Assignment.from_table(clusters, id="cluster", treatment="treat", pairs="pair")
    model = {
        "assignment": lambda: pc.PairedClusterATE.from_formula(
            "y ~ treat", data, assignment=drawn, control=0
        ),
        "dummies": lambda: ate(data, "y ~ a + b", treatment=["a", "b"]),
    }.get(form, lambda: ate(data, "y ~ C(treat)", control=0))()
    fit, came = model.fit(), data.groupby("treat")["came"].sum().tolist()
    if form == "one arm":
        fit, came = fit.arms[2], came[::2]
    flow = pc.design.consort(fit, received="came")
    assert flow.table.loc["received the treatment"].iloc[1:-2:2].tolist() == came


@pytest.mark.usefixtures("no_plots")
def test_the_reasons_for_loss_come_from_a_column():
    data = trial().assign(y=lambda t: t["y"].fillna(0).mask(t.index % 7 == 0))
    # Those who have the outcome have no reason to give, whatever the column says.
    data["why"] = np.array(["moved away", "refused ", None])[data.index % 3]
    lost = data[data["y"].isna()].fillna({"why": "other"})
    expected = pd.crosstab(lost["why"].str.strip(), lost["treat"])
    report = plan("y").run(data, flow={"lost": "why"})
    for flow in (report.flow, pc.design.consort(ate(data).fit(), lost="why")):
        assert flow.losses.loc[expected.index].to_numpy().tolist() == expected.to_numpy().tolist()
        assert flow.table.loc["reason: refused", ("total", "people")] == sum(
            expected.loc["refused"]
        )
    assert "Reason: moved away" in words(report)
    visits = pd.concat([data.assign(why=None, visit=1), data.assign(visit=2)]).assign(
        id=lambda t: t.index
    )
    twice = pc.design.consort(ate(visits, person="id").fit(), lost="why")
    assert twice.losses.equals(flow.losses)
    with pytest.raises(pc.DesignError, match="categories"):
        pc.design.consort(ate(data.assign(why=data.index)).fit(), lost="why")


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ C(treat)", {"control": 0}),
        ("y ~ T1 + T2", {"treatment": ["T1", "T2"]}),
        ("y ~ treat", None),
    ],
)
def test_receipt_is_counted_however_the_arms_are_written(formula, keywords):
    data = pc.datasets.simulate_trial(5, 8, n_arms=3, rng=1)
    data = data.assign(
        T1=1 * (data["treat"] == 1), T2=1 * (data["treat"] == 2), came=data["female"]
    )
    if keywords is None:
        clusters = data[["pair", "cluster", "treat"]].drop_duplicates()
        drawn = pc.design.Assignment.from_table(
            clusters, id="cluster", pairs="pair", treatment="treat"
        )
        keywords = {"assignment": drawn, "control": 0}
    found = pc.design.consort(ate(data, formula, **keywords).fit(), received="came").table
    expected = pc.design.consort(ate(data, control=0).fit(), received="came").table
    assert found.to_numpy().tolist() == expected.to_numpy().tolist()


def test_a_plan_takes_its_sets_from_the_assignment():
    data = pc.datasets.simulate_trial(6, 8, rng=1)
    clusters = data[["pair", "cluster", "treat"]].drop_duplicates()
    drawn = pc.design.Assignment.from_table(clusters, id="cluster", pairs="pair", treatment="treat")
    made = pc.AnalysisPlan(treatment="treat", clusters="cluster", outcomes=["y"])
    report = made.run(data.drop(columns="pair"), assignment=drawn, progress=False)
    close(report.fits["y"]["crude"].bse, ate(data).fit().bse)
