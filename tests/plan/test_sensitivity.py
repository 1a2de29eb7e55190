"""Sensitivity analyses in a plan, and an appendix that says each thing once."""

import numpy as np
import pytest

import pairclust as pc
from tests.helpers import DESIGN, ate, cells, close, same, two_stage

DATA = pc.datasets.simulate_trial(8, 15, cv=0.3, missing=0.1, rng=7)
DATA["woman"] = DATA["female"] == 1
CHANGES = {
    "Weighted": {"missing": "weight"},
    "Mixed": {"method": "mixed"},
    "Women": {"subset": "woman"},
    "More covariates": {"covariates": "x + wealth"},
    "Two stages": {"model": pc.PairedClusterTwoStage},
}


def plan_of(*outcomes, **keywords):
    return pc.AnalysisPlan(treatment="treat", outcomes=list(outcomes), **DESIGN | keywords)


def test_each_entry_is_the_main_analysis_with_its_keywords_changed():
    settings = {"covariates": "x", "subgroups": ["female"], "adjust": "holm"}
    plan = plan_of(pc.Outcome("y", sensitivity=CHANGES, tipping_point=True), "wealth", **settings)
    report = plan.run(DATA, progress=False)
    expected = {
        "Weighted": ate(DATA, "y ~ treat + x", missing="weight").fit(),
        "Mixed": ate(DATA, "y ~ treat + x").fit(method="mixed"),
        "Women": ate(DATA, "y ~ treat + x", subset=DATA["female"] == 1).fit(),
        "More covariates": ate(DATA, "y ~ treat + x + wealth").fit(),
        "Two stages": two_stage(DATA, "y ~ treat + x").fit(),
    }
    table = {row[0]: row for row in cells(report.tables["y sensitivity"])}
    for name, fit in expected.items():
        same(report.fits["y"][name], fit)
        close(float(table[name][4].split()[0]), fit.params, atol=0.005)
        assert f"\u201c{name}\u201d" in " ".join(str(plan).split())
    assert table["Women"][1].endswith(f"n={DATA.query('female == treat == 1')['y'].count()}")
    without = plan_of("y", "wealth", **settings).run(DATA, progress=False)
    assert cells(report.outcomes) == cells(without.outcomes)
    assert "the sign turns at" in " ".join(str(report).split())
    assert repr(eval(repr(plan), {"pc": pc, **vars(pc)})) == repr(plan)


@pytest.mark.parametrize(
    "entry", [{"Other": {"mising": "weight"}}, {"crude": {"method": "mixed"}}, {"Same": {}}]
)
def test_a_wrong_entry_stops_the_plan(entry):
    with pytest.raises((TypeError, ValueError), match="mising|crude|changed keywords"):
        plan_of(pc.Outcome("y", sensitivity=entry))


def test_a_tipping_point_without_losses_says_only_that():
    plan = plan_of(pc.Outcome("x", tipping_point=True))
    with pytest.warns(pc.DesignWarning, match="No outcome is missing"):
        assert "Tipping point of x. No outcome is missing." in str(plan.run(DATA, progress=False))


@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
def test_the_appendix_gives_each_kind_once_and_validity_first():
    rng = np.random.default_rng(0)
    data = DATA.assign(one=1.0)
    for name, share in (("a", 0.4), ("b", 0.5), ("c", 0)):
        lost = rng.random(len(data)) < share * data["treat"]
        data[name] = np.where(lost, np.nan, rng.normal(size=len(data)))
    report = plan_of("c", "a", "b", covariates="x + one").run(data, progress=False)
    said = " ".join(str(report).partition("\nWarnings\n")[2].partition("Versions")[0].split())
    assert said.count("Dropped covariate") == said.count("See attrition()") == 1
    assert said.index("losses differ") < said.index("Dropped covariate")
    for name in "ab":
        assert f"{data.query('treat == 1')[name].isna().mean():.1%} of the treated" in said


def test_table_1_takes_variables_from_a_frame_of_clusters():
    schools = DATA.groupby("cluster", as_index=False)["wealth"].first()
    plan = plan_of("y", baseline_table=["x", "wealth"])
    apart = plan.run({"pupils": DATA.drop(columns="wealth"), "schools": schools}, progress=False)
    assert cells(apart.baseline) == cells(plan.run(DATA, progress=False).baseline)
