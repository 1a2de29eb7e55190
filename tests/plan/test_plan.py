"""A plan is a value, its numbers are those of the separate calls, and its report is whole."""

import copy
import os
import pickle
import re
import sys
import warnings
from dataclasses import FrozenInstanceError
from html.parser import HTMLParser

import docx
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Ridge

import pairclust as pc
from tests.every_result import two_rounds
from tests.helpers import AWKWARD, DESIGN, ate, close, iv, real, same, slow, survival, text

AIPW = {"method": "aipw"}
ARMS = {"treatment": "arm", "control": "usual", **DESIGN}


def simple(*outcomes, **settings):
    return pc.AnalysisPlan(
        **{"treatment": "treat", **DESIGN} | settings, outcomes=outcomes or ["y"]
    )


def frames():
    """Three arms, with a rate, a time to an event, a second frame and lost people."""
    data = pc.datasets.simulate_trial(7, 30, n_arms=3, effect=[0.2, 0.4], missing=0.1, rng=1)
    rng, n = np.random.default_rng(0), len(data)
    months = rng.exponential(40, n)
    data = data.assign(
        arm=data.pop("treat").map({0: "usual", 1: "cash", 2: "food"}),
        child=[f"child no. {j}" for j in range(n)],
        ill=(data["y"] < 0).astype(float).mask(data["y"].isna()),
        walks=data["y"] + rng.normal(size=n),
        falls=rng.normal(size=n),
        years=rng.uniform(1, 2, n),
        visits=rng.poisson(2, n),
        months=months.clip(0, 30),
        died=months < 30,
    )
    return {"visits": data, "growth": data.rename(columns={"y": "height z"}).iloc[::2]}


PLAN = pc.AnalysisPlan(
    **ARMS,
    person="child",
    outcomes=[
        pc.Outcome("ill", scale="ratio", group="Primary", subgroups=["female"]),
        pc.Outcome("height z", data="growth", group="Primary"),
        pc.Outcome("months", label="Death", status="died", measure="risk", at=24),
        pc.Outcome.index(["walks", "falls"], reverse=["falls"], label="Development"),
        pc.Outcome("visits", exposure="years", scale="ratio", covariates=[]),
    ],
    covariates="x + wealth",
    adjust="holm",
    contrasts=[("cash", "food")],
    labels={"x": AWKWARD[1]},
    value_labels={"female": {0: "Boys", 1: AWKWARD[0]}},
)


@pytest.fixture(scope="module")
def report():
    return PLAN.run(frames())


def test_every_number_is_that_of_the_separate_call(report):
    data, growth = frames().values()
    data["index"] = pc.outcome_index(
        data, ["walks", "falls"], treatment="arm", control="usual", reverse="falls"
    )
    keys = {"control": "usual", "person": "child"}
    calls = {
        "ill": lambda side: ate(data, f"ill ~ {side}", **keys).fit(scale="ratio", **AIPW),
        "height z": lambda side: ate(growth, f"Q('height z') ~ {side}", **keys).fit(**AIPW),
        "Death": lambda side: survival(data, f"months ~ {side}", status="died", **keys).fit(
            "risk", 24
        ),
        "Development": lambda side: ate(data, f"index ~ {side}", **keys).fit(**AIPW),
    }
    fits = {key: [call("arm"), call("arm + x + wealth")] for key, call in calls.items()}
    fits["visits"] = [
        ate(data, "visits ~ arm", exposure="years", **keys).fit(scale="ratio", **AIPW)
    ]
    for key, own in fits.items():
        for kind, fit in zip(("crude", "adjusted"), own, strict=False):
            same(report.fits[key][kind], fit)
    same(report.fits["ill"]["female"], fits["ill"][1].subgroups("female"))
    options = {"groups": {"Primary": ["ill", "height z"]}, "contrasts": [("cash", "food")]}
    table = pc.outcomes_table(fits, adjust="holm", **options)
    pd.testing.assert_frame_equal(report.outcomes.frame, table.frame)
    baseline = pc.baseline_table(
        data, ["x", "wealth", "female"], kinds={"female": "categories"}, **ARMS
    )
    pd.testing.assert_frame_equal(report.baseline.frame, baseline.frame)
    lost = data["ill"].isna().groupby(data["arm"]).agg(["sum", "mean"]).loc["cash"]
    assert f"cash 210 {lost['sum']:.0f} ({lost['mean']:.1%})" in " ".join(str(report).split())


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.open, self.tags, self.texts = [], [], {}
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag not in ("meta", "img"):
            self.open.append(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        for tag in set(self.open):
            self.texts.setdefault(tag, []).append(data)


def test_the_structure_of_the_html(report, tmp_path):
    report.save(tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text("utf-8")
    page = Page(html)
    assert not page.open
    sections = "Participants,Baseline,Outcomes,Subgroups,Time to an event,Losses,Methods,Appendix"
    assert page.texts["h2"] == sections.split(",")
    numbers = [caption.partition(".")[0] for caption in page.texts["figcaption"]]
    assert numbers == [
        "Figure 1",
        "Table 1",
        "Table 2",
        "Table 3",
        "Figure 2",
        "Figure 3",
        "Table 4",
    ]
    images = [attrs for tag, attrs in page.tags if tag == "img"]
    assert [image["src"][:22] for image in images] == ["data:image/png;base64,"] * 3
    assert all(image["alt"] for image in images)
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    assert all(label in "".join(page.texts["table"]) for label in AWKWARD)
    assert "child no." not in html
    assert "<style" not in report._repr_html_()


def test_the_word_file(report, tmp_path):
    report.save(tmp_path / "report.docx")
    document = docx.Document(tmp_path / "report.docx")
    assert (len(document.tables), len(document.inline_shapes)) == (4, 3)
    header = [" ".join(cell.text.split()) for cell in document.tables[1].rows[0].cells]
    assert header == report.outcomes.header
    assert any(AWKWARD[1] in paragraph.text for paragraph in document.paragraphs)
    cells = [cell for row in document.tables[1].rows for cell in row.cells]
    assert len({cell.paragraphs[0].style.font.size.pt for cell in cells}) == 1


def test_a_failed_save_leaves_the_file(report, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    for saved, name in ((report, "a.html"), (report, "a.docx"), (report.outcomes, "a.md")):
        (tmp_path / name).write_text("earlier work")
        with pytest.raises(OSError, match="No space"):
            saved.save(tmp_path / name)
        assert (tmp_path / name).read_text() == "earlier work"
    with pytest.raises(ValueError, match="must end in .html, .docx or .tex"):
        report.save(tmp_path / "a.pdf")
    assert len(list(tmp_path.iterdir())) == 3


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)


def test_without_matplotlib_there_are_tables(no_plots):
    page = Page(PLAN.run(frames()).as_html())
    assert "matplotlib is not installed" in page.texts["p"][0]
    assert [caption[:5] for caption in page.texts["figcaption"]] == ["Table"] * 5


def test_a_plan_is_a_value():
    labels, learner = {"y": "Score"}, Ridge(3).fit([[0], [1]], [0, 1])
    plan = simple(
        pc.Outcome("y", learner=learner),
        pc.Outcome("t", status="s", at=pd.Timedelta(days=9)),
        pc.Outcome(
            "n", model=pc.CalibratedPairedCluster, family=sm.families.NegativeBinomial(alpha=2)
        ),
        covariates=["a", "b c"],
        labels=labels,
    )
    labels["y"] = "Changed"
    for original in (plan, PLAN):
        names = vars(pc) | {"sm": sm, "pd": pd, "Ridge": Ridge}
        twins = [
            eval(repr(original), names),
            pickle.loads(pickle.dumps(original)),
            copy.deepcopy(original),
        ]
        assert {*twins, original} == {original}
        assert all(str(twin) == str(original) for twin in twins)
    assert plan != PLAN
    assert plan.labels["y"] == "Score"
    assert not hasattr(plan.outcomes[0].keywords["learner"], "coef_")
    with pytest.raises(FrozenInstanceError):
        plan.seed = 1
    with pytest.raises(TypeError):
        plan.labels["y"] = "Changed"


def test_a_plan_in_words():
    words = " ".join(str(PLAN).split())
    for phrase in (
        "compared with the control (usual)",
        "Outcome 1 (Primary): ill.",
        "the time (months) to the event (died). The effect is the risk difference up to 24",
        "an index of walks and falls, standardized on the control arm",
        "weighted equally, with falls reversed",
        "as events over years. The effect is the rate ratio",
        "For “visits”, the effect will not be adjusted",
        "Holm's method, within each group",
        "also compare cash with food",
    ):
        assert phrase in words
    other = simple(
        pc.Outcome("y", model=pc.PairedClusterTMLE, select=True),
        missing_covariates="indicator",
        covariates="x",
    )
    for phrase in ("average cluster", "targeted minimum loss", "select=True", "by an indicator"):
        assert phrase in " ".join(str(other).split())


MISTAKES = {
    "Did you mean 'scale'": lambda: pc.Outcome("y", scael="ratio"),
    "scale must be one of": lambda: pc.Outcome("y", scale="log"),
    "estimand must be one of": lambda: pc.Outcome("y", estimand="ATE"),
    "needs at=": lambda: pc.Outcome("y", status="s", measure="risk"),
    "takes no at=": lambda: pc.Outcome("y", at=3),
    "go together": lambda: pc.Outcome("y", model=pc.PairedClusterIV),
    "model class": lambda: pc.Outcome("y", model=pc.PairedClusterMeta),
    "give it to the plan": lambda: pc.Outcome("y", pairs="block"),
    "always uses the jackknife": lambda: pc.Outcome("y", cov_type="CR2"),
    "reverse names": lambda: pc.Outcome.index(["a", "b"], reverse=["c"]),
    "holds no data": lambda: simple(weights=np.ones(3)),
    "Did you mean 'weights'": lambda: simple(weight="w"),
    "cannot be read": lambda: simple(covariates="a + (b"),
    "called 'y'": lambda: simple("y", "y"),
    "adjustment must be": lambda: simple(adjust="romano"),
    "style must be": lambda: simple(style="apa"),
    "go together. With no baseline": lambda: simple(time="round"),
    "baseline= needs time=": lambda: simple(pc.Outcome("y", baseline="change")),
    "learner needs covariates": lambda: simple(pc.Outcome("y", learner=Ridge())),
    "two treated arms": lambda: simple(control=0, contrasts=[(0, 1)]),
    "which 'y' lacks": lambda: simple(pc.Outcome("y", model=pc.PairedClusterTMLE), adjust="max-t"),
    "at least one outcome": lambda: pc.AnalysisPlan(treatment="t", pairs="p", outcomes=[]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_an_error_when_the_plan_is_made(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_all_that_is_wrong_is_listed_at_once():
    data, growth = frames().values()
    swapped = growth["arm"].mask(
        growth["pair"] == 2, growth["arm"].replace({"cash": "food", "food": "cash"})
    )
    growth = growth.assign(arm=swapped, pair=growth["pair"].replace({7: 70}))
    data = data.drop(columns=["walks", "died"]).assign(wealth="1,5")
    with pytest.raises(pc.DesignError, match="5 problems") as caught:
        PLAN.run({"visits": data, "growth": growth})
    for phrase in (
        "'walks'",
        "'died'",
        "'wealth' is text",
        "the pair of clusters '19'",
        "the arm of clusters",
    ):
        assert phrase in str(caught.value)
    with pytest.raises(pc.DesignError, match="'months' is negative"):
        PLAN.run({name: frame.assign(months=-1) for name, frame in frames().items()})
    with pytest.raises(pc.DesignError, match="'height z' needs the frame 'growth'"):
        PLAN.run(frames()["visits"])


def test_a_failure_keeps_the_others_and_each_warning_is_given_once(clinics, no_plots):
    data = clinics.assign(never=0, cluster=clinics["cluster"].mask(clinics.index == 3))
    data = data.set_axis([f"Jane Doe {j}" for j in data.index])
    plan = simple(
        "y", pc.Outcome("never", scale="ratio", covariates=[]), "np.log(age)", covariates="female"
    )
    with pytest.warns(pc.DesignWarning) as caught:
        report = plan.run(data)
    shown = " ".join(str(report).split())
    assert shown.count("Dropped 1 row whose cluster") == 1
    assert sum("Dropped 1 row" in str(warning.message) for warning in caught) == 1
    assert "Jane" not in shown
    assert [list(own) for own in report.fits.values()] == [
        ["crude", "adjusted"],
        [],
        ["crude", "adjusted"],
    ]
    assert re.search(r"never \(.*?risk ratio.*?\) .*? not estimable", shown)
    assert "scale='ratio' needs" in report.failures["never"]["crude"]


def test_a_report_in_which_everything_fails(clinics, no_plots):
    with pytest.warns(pc.DesignWarning, match="failed"):
        report = simple(pc.Outcome("y", scale="odds_ratio"), adjust="max-t").run(clinics)
    assert report.outcomes.frame.empty
    assert "The crude analysis failed" in report.as_html()


def test_rounds_take_up_and_other_frames(clinics, no_plots):
    polars = pytest.importorskip("polars")
    rounds = {"time": "round", "before": 0}
    data = two_rounds(clinics)
    plan = simple(
        "y", pc.Outcome("y", label="CACE", take_up="took_up"), baseline_table=["y"], **rounds
    )
    report = plan.run(polars.from_pandas(data))
    same(report.fits["y"]["adjusted"], ate(data, **rounds).fit(**AIPW))
    same(report.fits["y"]["crude"], ate(clinics).fit(**AIPW))
    same(report.fits["CACE"]["adjusted"], iv(data, **rounds).fit(**AIPW))
    close(
        report.baseline.frame.loc[("People", "y", ""), "mean"],
        clinics.groupby("treat")["baseline"].mean(),
    )


@pytest.mark.parametrize("dtype", [slow(str), "category"])
def test_a_rehearsal_does_not_depend_on_the_true_arms(no_plots, dtype):
    rotated = {"usual": "cash", "cash": "food", "food": "usual"}
    true, other = frames(), {}
    for name, frame in true.items():
        arms = frame["arm"].mask(frame["pair"] % 2 == 0, frame["arm"].map(rotated))
        other[name] = frame.assign(arm=arms.astype(dtype))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.DesignWarning)
        first, second, third = (
            PLAN.run(d, blind=seed) for d, seed in ((true, 0), (other, 0), (true, 1))
        )
    assert first.as_html() == second.as_html() != third.as_html()
    pd.testing.assert_frame_equal(true["visits"], frames()["visits"])
    rosters = [first.fits[key]["crude"].model.trial.roster for key in ("ill", "height z")]
    assert np.array_equal(rosters[0].arms, rosters[1].arms)
    assert (np.sort(rosters[0].arms.reshape(-1, 3)) == [0, 1, 2]).all()


def test_a_rehearsal_is_marked_and_leaves_take_up_out(clinics):
    outcomes = ["y", pc.Outcome("y", label="CACE", take_up="took_up"), "took_up"]
    plan = simple(*outcomes, baseline_table=["age", "took_up"], style="economics")
    report = plan.run(clinics, blind=3)
    assert (
        report.as_html()
        == plan.run(clinics.assign(treat=1 - clinics["treat"], took_up=0), blind=3).as_html()
    )
    assert all("rehearsal" in caption for caption in Page(report.as_html()).texts["figcaption"])
    assert "rehearsal" in report.outcomes.title
    assert "Rehearsal" in text(report.fits["y"]["crude"])
    assert report.fits["CACE"] == report.fits["took_up"] == {}
    assert " ".join(str(report).split()).count("take-up would reveal") == 2
    assert "took_up" not in str(report.baseline)
    with pytest.raises(ValueError, match="needs clusters="):
        simple(clusters=None).run(clinics, blind=3)


def test_every_assignment_is_drawn_alike():
    from pairclust.design.blinding import redrawn

    clusters = pd.DataFrame({"pair": np.repeat(range(3000), 3), "cluster": range(9000)}).astype(str)
    drawn = redrawn(clusters.assign(arm=["a", "b", "c"] * 3000), 7)
    orders = drawn[pd.MultiIndex.from_frame(clusters)].to_numpy().reshape(-1, 3).sum(axis=1)
    close(np.unique(orders, return_counts=True)[1], [500] * 6, 0.15)


def test_a_long_run_shows_progress(clinics, no_plots, monkeypatch, capsys):
    monkeypatch.setattr("pairclust._progress.PATIENCE", -1)
    simple().run(clinics, progress=False)
    assert not capsys.readouterr().err
    simple().run(clinics)
    assert "Analysing" in capsys.readouterr().err


def test_the_awards_trial_from_its_file_to_its_report(tmp_path):
    data = real("achievement_awards_2001.csv")
    plan = pc.AnalysisPlan(
        treatment="treated",
        pairs="pair",
        clusters="school_id",
        outcomes=["Bagrut_status", "attempted", "awarded"],
        covariates="lagscore + sex + immigrant + father_ed + mother_ed + siblings",
        subgroups=["sex", "half"],
        adjust="holm",
    )
    plan.run(data).save(tmp_path / "awards.html")
    assert "517/1,945 (26.6%)" in (tmp_path / "awards.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore:.*Dropped covariates")
def test_morocco_from_its_file_to_its_report(tmp_path):
    data = real("morocco_microcredit.csv")
    plan = pc.AnalysisPlan(
        treatment="treatment",
        pairs="vil_pair",
        clusters="village",
        outcomes=[pc.Outcome("loansamt_total", label="Amount borrowed")],
        covariates=list(data.columns[4:]),
        style="economics",
    )
    plan.run(data).save(tmp_path / "morocco.docx")
    rows = docx.Document(tmp_path / "morocco.docx").tables[1].rows
    assert ["Observations", "5,513", "5,513"] in [[cell.text for cell in row.cells] for row in rows]


@pytest.mark.parametrize("term", ["C(site)", "C(site, Treatment(2))", "C(Q('site'))"])
def test_the_baseline_table_counts_codes_that_the_model_takes_as_categories(clinics, term):
    data = clinics.assign(site=np.arange(len(clinics)) % 3)
    plan = pc.AnalysisPlan(
        treatment="treat", pairs="pair", clusters="cluster", outcomes=["y"], covariates=term
    )
    counts = plan.run(data, progress=False).baseline.frame.loc[("People", "site"), "count"]
    assert counts.tolist() == data.groupby(["site", "treat"]).size().tolist()


@pytest.mark.parametrize("can_plot", [True, False])
def test_a_report_survives_a_flow_that_cannot_be_made(clinics, monkeypatch, can_plot):
    def refuse(*arguments):
        raise pc.DesignError("These rows cannot be counted.")

    plan = pc.AnalysisPlan(treatment="treat", pairs="pair", clusters="cluster", outcomes=["y"])
    whole = plan.run(clinics, progress=False)
    monkeypatch.setattr("pairclust.plan.running.flow_of_outcome", refuse)
    monkeypatch.setattr("pairclust.plan.sections.can_plot", lambda: can_plot)
    report = plan.run(clinics, progress=False)
    assert "Its flow cannot be shown." in report.as_html()
    assert "These rows cannot be counted." in report.as_html()
    assert report.outcomes.as_csv() == whole.outcomes.as_csv()


def two_rounds_plan(outcome, **keywords):
    design = {"treatment": "treat", "pairs": "pair", "clusters": "cluster"}
    return pc.AnalysisPlan(outcomes=[outcome], **design, **keywords)


PLANNED = [
    *(
        {"method": method, "estimand": estimand, "cov_type": cov_type}
        for method in ("arithmetic", "harmonic", "horvitz-thompson", "hajek", "aipw")
        for estimand, cov_type in ((None, None), ("cluster", "jackknife"))
    ),
    {"method": "arithmetic", "cov_type": "CR2", "scale": "ratio", "estimand": "SATE"},
    {"population": "population"},
    {"take_up": "took_up"},
    {"take_up": "took_up", "method": "arithmetic", "estimand": "cluster"},
    {"status": "event"},
    {"status": "event", "measure": "rmst", "at": 50, "estimand": "cluster"},
    {"model": pc.CalibratedPairedCluster},
    {"model": pc.CalibratedPairedCluster, "pair_weights": "size", "scale": "ratio"},
    {"model": pc.PairedClusterTwoStage},
    {"model": pc.PairedClusterTMLE},
    {"model": pc.PairedClusterTMLE, "target": "population", "cov_type": "jackknife"},
]


@pytest.mark.filterwarnings("ignore:Caution")
@pytest.mark.parametrize("keywords", [{}, {"covariates": "female"}, {"time": "round", "before": 0}])
@pytest.mark.parametrize("options", PLANNED, ids=str)
def test_the_printed_method_is_the_fitted_one(clinics, options, keywords):
    plan = two_rounds_plan(pc.Outcome("age", **options), **keywords)
    (analysis,) = plan.analyses
    data = two_rounds(clinics.assign(y=clinics["age"])) if "time" in keywords else clinics
    data = data.assign(age=data["y"].abs()) if "time" in keywords else data
    env = patsy.EvalEnvironment([])
    fits = [
        analysis.model(kind, data, env).fit(**analysis.options(kind)) for kind in analysis.kinds
    ]
    planned = " ".join(str(plan).split())
    fitted = fits[-1].describe()
    patterns = [
        r"estimated by (.*?)(?: \([Ll]inear\)|, as residuals|\. )",
        r"Standard errors come from (.*?)(?:, which is an upper|\. )",
        r"the (?:complier )?effect (averaged over .*?)(?: \([A-Z]{4}\))?\. ",
    ]
    for pattern in patterns:
        assert re.findall(pattern, fitted)[0] in planned
    assert ("The main analysis will be adjusted" in planned) == ("was adjusted for" in fitted)
    assert "was not adjusted" in fits[0].describe()
