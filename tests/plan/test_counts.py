"""A plan counts and scales as its fits do, and keeps its promises."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

import pairclust as pc
from tests.every_result import three_arms
from tests.helpers import AIPW, DESIGN, ate, close, same, slow, text, two_stage
from tests.trial.test_ledger import by_pandas, damaged

ROUNDS = {"time": "wave", "before": 0}


def plan(*outcomes, **keywords):
    return pc.AnalysisPlan(treatment="treat", outcomes=list(outcomes), **DESIGN, **keywords)


def run(data, *outcomes, **keywords):
    return plan(*outcomes, **keywords).run(data, progress=False)


def words(report):
    return " ".join(str(report).split())


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    """Drawing takes most of a report's time."""
    if "style" not in request.node.name:
        monkeypatch.setattr("pairclust.plan.sections.can_plot", lambda: False)


@pytest.fixture
def people():
    data = pc.datasets.simulate_trial(12, 15, compliers=0.7, rng=5)
    return data.assign(id=data.index, n=1 + data.index % 3, kept=data.index % 4 > 0)


@pytest.fixture
def long(people):
    both = pd.concat(
        [people.assign(wave=0, y=people["x"]), people.assign(wave=1, y=people["y"] + 3)]
    )
    return both.assign(late=both["wave"] == 1).reset_index(drop=True)


@pytest.mark.parametrize("method", ["mean", "inverse-covariance"])
def test_an_index_is_standardized_on_the_analysed_people(people, long, method):
    def crude(data, own=(), **keywords):
        index = pc.Outcome.index(["y", "x"], label="I", method=method, **dict(own))
        return run(data, index, **keywords).fits["I"]["crude"]

    expected = crude(long[long["late"]])
    same(crude(long, subset="late"), expected)
    same(crude(long, {"subset": "late"}), expected)
    same(crude(long, **ROUNDS), expected)
    same(crude(people, freq_weights="n"), crude(people.loc[people.index.repeat(people["n"])]))


@pytest.mark.parametrize("on_outcome", [False, True])
def test_the_baseline_table_counts_people(people, long, on_outcome):
    def table(data, column="y", **keywords):
        outcome = pc.Outcome(column, **(keywords if on_outcome else {}))
        shared = {} if on_outcome else keywords
        return run(data, outcome, covariates="female", **shared).baseline.frame

    cells = people.assign(ill=people["y"] > 0).groupby([*DESIGN.values(), "treat", "female"])
    counts = cells["ill"].agg(ill="sum", n="size").reset_index()
    expected = table(people)
    for found in (
        table(counts, "ill", trials="n"),
        table(counts, "ill", freq_weights="n"),
        table(long, **ROUNDS),
        table(long, person="id"),
    ):
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.filterwarnings("ignore:y. The analysis by")
def test_a_continuous_subgroup_is_not_listed(people):
    report = run(people.assign(name=people["id"].map("p{}".format)), "y", subgroups=["id", "name"])
    assert report.baseline.frame.loc["People"].index.tolist() == [("id", "", 0), ("id", "", 1)]


@pytest.mark.parametrize("seed", [*range(3), *map(slow, range(3, 10))])
@pytest.mark.parametrize("name", ["aipw", "survival"])
def test_a_plans_flow_agrees_with_pandas(name, seed):
    rng = np.random.default_rng([seed, 7, len(name)])
    data, keywords = damaged(rng, name)
    if "subset" in keywords:
        keywords["subset"] = "kept"
    own = {key: value for key, value in keywords.items() if rng.random() < 0.5}
    shared = {key: value for key, value in keywords.items() if key not in own}
    outcome = (
        pc.Outcome("stay", status="y", **own) if name == "survival" else pc.Outcome("y", **own)
    )
    # Only the second frame has the first pair.
    frames = {"people": data[data["pair"] > 1], "clusters": data}
    counted, rows = by_pandas(frames["people"], keywords)
    in_trial = data.assign(kept=True) if "subset" in own else data
    allocated = by_pandas(in_trial[in_trial["pair"] > 1], keywords)[0]["allocated"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.DesignWarning)
        report = run(frames, outcome, covariates="x", **shared)
    flow, table = report.flow.table, report.outcomes.frame.iloc[-1]
    assert report.flow.n_pairs == 10
    for code, arm in enumerate(("control", "treated")):
        assert flow.loc["allocated", arm].tolist() == [10, allocated[code]]
        assert flow[arm].iloc[1:].sum().tolist() == flow[arm].iloc[0].tolist()
        assert flow.loc["lost to follow-up", (arm, "people")] == counted.loc[code, "lost"]
        assert flow.loc["analysed", (arm, "people")] == counted.loc[code, "analysed"]
        assert table[f"n_{arm}"] == rows.loc[rows["treat"] == code, "n"].sum()
        described = report.baseline.frame.loc[("People", "x", "", code)]
        assert described["n"] + described["missing"] <= allocated[code]
        if "weights" not in shared:
            assert described["n"] + described["missing"] == allocated[code]


def test_an_outcomes_subset_is_an_exclusion_within_the_plans(people):
    data = people.assign(eligible=people["x"] > -1)
    made = plan(pc.Outcome("y", subset="kept"), subset="eligible")
    report = made.run(data, progress=False)
    same(report.fits["y"]["crude"], ate(data.query("eligible and kept")).fit(**AIPW))
    stages = report.flow.table["total", "people"]
    assert stages["allocated"] == data["eligible"].sum()
    assert stages["excluded by the subset"] == (data["eligible"] & ~data["kept"]).sum()
    for said in (words(made), words(report.outcomes), words(report)):
        assert "not of everyone who was allocated" in said


def test_missed_visits_and_the_censored_are_counted_by_arm(people, long):
    missed = long["late"] & (long["treat"] == 1) & (long["id"] % 2 == 0)
    left = (people["treat"] == 1) & (people["id"] % 5 < 2)
    timed = people.assign(t=np.where(left, 0.01, 1), ill=(people["y"] > 0) & ~left)
    reports = {
        "visits without an outcome": (
            run(long.assign(y=long["y"].mask(missed)), "y", person="id"),
            missed,
        ),
        "censored before the end": (
            run(timed, pc.Outcome("t", status="ill", measure="risk", at=1)),
            left,
        ),
    }
    for name, (report, marked) in reports.items():
        assert report.flow.partly_seen.loc[name].tolist() == [0, marked.sum()]
        assert name.capitalize() in report.as_html().replace("<br>", " ")
        assert "has each outcome" not in words(report)
    assert "Censoring differs between the arms" in words(report)


@pytest.fixture
def harms(people):
    first = (people["treat"] == 1) & ~people.duplicated("cluster") & (people["pair"] <= 5)
    return people.assign(harm=1 * first, t=np.where(first, 0.5, 1))


@pytest.mark.filterwarnings("ignore:.*analysis failed")
@pytest.mark.parametrize("style", ["medical", "economics"])
def test_an_arm_without_events_keeps_its_counts(harms, style):
    outcomes = [pc.Outcome("harm", scale="ratio"), pc.Outcome("t", status="harm")]
    outcomes.append(pc.Outcome("harm", label="TMLE", model=pc.PairedClusterTMLE, scale="ratio"))
    report = run(harms, *outcomes, style=style)
    frame = report.outcomes.frame
    assert frame[["events_treated", "events_control"]].to_numpy().tolist() == [[5, 0]] * 3
    assert str(report.outcomes).count("not estimable") == 3
    assert "scale=" not in words(report)
    assert report.flow.table.loc["analysed", ("total", "people")] == len(harms)


@pytest.mark.filterwarnings("ignore:.*analysis failed")
@pytest.mark.parametrize("sign", [1, -1])
def test_an_arm_without_events_has_no_adjusted_ratio_either(harms, sign):
    data = harms.assign(x=harms["harm"] + sign * (harms["treat"] + np.cos(np.arange(len(harms)))))
    report = run(data, pc.Outcome("harm", scale="ratio", covariates="x"))
    assert report.outcomes.frame["estimate"].isna().tolist() == [True, True]
    assert str(report.outcomes).count("not estimable") == 2


@pytest.mark.filterwarnings("ignore:.*analysis failed")
def test_the_other_arms_keep_their_ratios(clinics):
    data = three_arms(clinics).assign(event=lambda d: d["event"] * (d["treat"] < 2))
    frame = run(data, pc.Outcome("event", scale="ratio"), control=0).outcomes.frame
    expected = ate(clinics, "event ~ treat").fit(scale="ratio", **AIPW)
    close(frame["estimate"], [np.exp(expected.params.iloc[0]), np.nan])
    assert frame["events_treated"].iloc[1] == 0


@pytest.mark.parametrize(("model", "options"), [(ate, AIPW), (ate, {}), (two_stage, {})])
def test_five_events_against_none_get_the_exact_p(harms, model, options):
    result = model(harms, "harm ~ treat").fit(**options)
    assert result.pvalues.iloc[0] < 0.02
    assert "The exact p-value is 0.0625" in text(result)
    assert "The exact p-value is 0.0625" in words(run(harms, "harm"))


def test_a_note_on_the_interval_reaches_the_report(people):
    report = run(people, pc.Outcome("y", method="harmonic", estimand="SATE"))
    assert "an upper bound, so the test" in words(report)
    assert "Harmonic weights bias" in words(report)


def test_the_plans_seed_seeds_a_learner(people):
    def estimate(learner, seed=0):
        report = run(people, pc.Outcome("y", learner=learner), covariates="x", seed=seed)
        return report.fits["y"]["adjusted"].params.iloc[0]

    assert estimate(make_pipeline(RandomForestRegressor(2)), 4) == estimate(
        RandomForestRegressor(2, random_state=4)
    )


def test_plans_are_equal_only_if_they_are_the_same():
    def of(learner):
        return plan(pc.Outcome("y", learner=learner), covariates="x")

    grids = [
        {"alpha": list(range(1, 41))},
        {"alpha": list(range(1, 400))},
        {"alpha": np.geomspace(1, 9, 2000)},
    ]
    written = [of(GridSearchCV(make_pipeline(Ridge()), grid, cv=KFold(3))) for grid in grids]
    names = {"Ridge": Ridge, "Pipeline": Pipeline, "GridSearchCV": GridSearchCV, "KFold": KFold}
    for own in written:
        assert eval(repr(own), vars(pc) | names | {"np": np}) == own
    unwritten = [
        of(make_pipeline(FunctionTransformer(f), Ridge())) for f in (lambda x: x, lambda x: -x)
    ]
    assert all("cannot be written as code" in repr(own) for own in unwritten)
    assert len({*written, *unwritten}) == 5


def test_plans_in_threads_keep_their_own_warnings(people):
    def warned(k):
        data = people.assign(y=people["y"].mask(people["cluster"] == 2 * k))
        return list(run(data, "y").warnings)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shown = warnings.showwarning
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(warned, range(1, 9)))
        assert found == list(map(warned, range(1, 9)))
        assert warnings.showwarning is shown
        assert warnings.filters[0][0] == "ignore"
    assert all(f"In pair {k} of" in own[0] for k, own in enumerate(found, 1))


def test_a_learners_own_warning_reaches_the_report(people):
    with pytest.warns(Warning, match="y: .*converge"):
        report = run(people, pc.Outcome("y", learner=Lasso(0, max_iter=1)), covariates="x + wealth")
    assert "converge" in words(report)


@pytest.mark.parametrize(
    "use",
    [
        {"weights": "took_up"},
        {"status": "took_up"},
        {"exposure": "took_up"},
        {"model": pc.PairedClusterTMLE, "propensity": "took_up"},
        {"model": pc.CalibratedPairedCluster, "cluster_covariates": ["I(2 * took_up)"]},
    ],
)
def test_a_rehearsal_leaves_out_every_use_of_take_up(people, use):
    made = plan("x", pc.Outcome("y", take_up="took_up"), pc.Outcome("n", **use))
    report = made.run(people, blind=1, progress=False)
    assert [key for key, fits in report.fits.items() if fits] == ["x"]


def test_covariates_may_be_terms_in_a_list(people):
    data = people.assign(**{"wealth (z)": people["wealth"]})
    report = run(data, "y", covariates=["x", "C(female)", "wealth (z)", "x:female"])
    same(
        report.fits["y"]["adjusted"],
        ate(data, "y ~ treat + x + C(female) + wealth + x:female").fit(**AIPW),
    )


def test_a_reports_figures_ignore_the_users_style(people):
    with plt.style.context("dark_background"):
        dark = run(people, "y").as_html()
        assert plt.rcParams["text.color"] == "white"
    assert dark == run(people, "y").as_html()
