import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_predict
from sklearn.tree import DecisionTreeRegressor

import pairclust as pc
from pairclust import _progress
from tests.helpers import (
    DATA,
    assignments,
    close,
    numbers,
    real,
    rewritten,
    same,
    stratified,
    text,
    two_stage,
    with_triples,
)

BINOMIAL = sm.families.Binomial()
CLAN = {"method": "clan"}


def test_mwanza():
    result = two_stage(pc.datasets.mwanza(), "events ~ arm", clusters=None, trials="n").fit("ratio")
    found = result.summary_frame(exponentiate=True)[["estimate", "lower", "upper", "pvalue"]]
    close(found, [0.5654, 0.4217, 0.7582, 0.0041], 0, 5e-5)
    totals = pc.datasets.mwanza().groupby("arm")[["events", "n"]].sum()
    assert totals.to_numpy().tolist() == [[82, 4400], [48, 4149]]


def paired(data, values):
    means = values.groupby([data["pair"], data["treat"], data["cluster"]]).mean()
    return means.groupby(level=[0, 1]).mean().unstack()


def test_triples_and_weights_by_hand():
    data = with_triples().assign(
        w=lambda d: d["age"] / d.groupby("cluster")["age"].transform("mean")
    )
    stage = smf.wls("y ~ C(pair) + baseline + wealth", data, weights=data["age"]).fit()
    arms = paired(data, stage.resid * data["w"])
    result = two_stage(data, "y ~ treat + baseline + wealth", weights="age").fit(**CLAN)
    close([result.params.iloc[0], result.bse.iloc[0]], (arms[1] - arms[0]).agg(["mean", "sem"]))
    assert result.df_resid == 5


def test_the_test_of_no_effect_is_exact():
    data = with_triples().query("pair <= 4")

    def fit(data):
        return two_stage(data, "event ~ treat + age + wealth", family=BINOMIAL).fit("ratio", **CLAN)

    every = np.abs([fit(data.assign(treat=arm)).params.iloc[0] for arm in assignments(data)])
    close(
        fit(data).randomization_test().pvalue,
        np.mean(every >= abs(fit(data).params.iloc[0]) - 1e-9),
    )


@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
def test_with_a_learner_the_mean_over_assignments_is_the_true_effect():
    table = with_triples().query("pair <= 4").groupby("cluster").head(12)
    gain = 3 + table["age"] / 10 + table["cluster"]
    estimates = [
        two_stage(
            table.assign(treat=arm, y=table["y"] + arm * gain),
            "y ~ treat + age + wealth",
            learner=DecisionTreeRegressor(max_depth=3, random_state=0),
        )
        .fit()
        .params
        for arm in assignments(table)
    ]
    close(
        np.mean(estimates),
        gain.groupby([table["pair"], table["cluster"]]).mean().groupby("pair").mean().mean(),
    )


@pytest.mark.parametrize(("n_pairs", "n_folds"), [(20, 20), (21, 10)])
def test_a_learner_never_sees_the_set_that_it_predicts(n_pairs, n_folds):
    data = pc.datasets.simulate_trial(n_pairs, 10, rng=0)
    fold = (data["pair"] - 1) % n_folds
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(n_folds)]
    learner = LinearRegression()
    arms = paired(
        data, data["y"] - cross_val_predict(learner, data[["x", "wealth"]], data["y"], cv=splits)
    )
    result = two_stage(data, "y ~ treat + x + wealth", learner=learner).fit()
    close(result.pvalues, stats.ttest_rel(arms[1], arms[0]).pvalue)
    assert not hasattr(learner, "coef_")


def test_a_slow_learner_shows_progress(clinics, monkeypatch, capsys):
    model = two_stage(
        clinics, "event ~ treat + age", learner=RandomForestClassifier(3, random_state=0)
    )
    monkeypatch.setattr(_progress, "PATIENCE", -1)
    assert "RandomForestClassifier" in text(model.fit("ratio"))
    assert "Learning" in capsys.readouterr().err


def test_learners_that_do_not_fit(clinics):
    with pytest.raises(TypeError, match="scikit-learn estimator"):
        two_stage(clinics, learner=LinearRegression)
    with pytest.raises(TypeError, match="not both"):
        two_stage(clinics, learner=LinearRegression(), family=BINOMIAL)
    with pytest.raises(pc.DesignError, match="outcome of 0 and 1"):
        two_stage(clinics, learner=RandomForestClassifier()).fit()


@pytest.mark.parametrize("right", ["arm", "arm + x"])
def test_clusters_without_events(right):
    data = pc.datasets.mwanza().assign(x=np.arange(12) % 5)
    data.loc[[0, 1, 6], "events"] = 0
    model = two_stage(data, f"events ~ {right}", clusters=None, trials="n", family=BINOMIAL)
    with pytest.raises(pc.DesignError, match="no log ratio") as refusal:
        model.fit("ratio")
    with pytest.warns(pc.DesignWarning) as caught:
        result = rewritten(refusal, data)
    for phrase in ("0.5 was added", "geometric mean", "as Stata's clan does"):
        assert phrase in result.describe()
    assert "0.5 is added" in str(caught[0].message)
    assert "25% of the clusters have no events" in str(caught[1].message)
    assert "fit(" not in str(caught[1].message)
    slope = (
        smf.glm("events + I(n - events) ~ C(pair) + x", data.query("pair > 1"), family=BINOMIAL)
        .fit()
        .params["x"]
    )
    first = np.log(702 / 568) - slope * (right != "arm") * (data["x"][0] - data["x"][6])
    close(result.pair_effects["effect"].iloc[0], first, 1e-6)


@pytest.mark.parametrize("design", [{"pairs": "pair"}, {"pairs": None, "strata": "block"}])
def test_a_covariate_of_the_cluster_goes_in_stage_2(villages, design):
    data = villages.assign(wealth=villages["wealth"] + 2 * villages["treat"])
    data["block"] = data["pair"] // (4 if "strata" in design else 1)
    residuals = smf.ols("y ~ age + C(block)", data).fit().resid
    clusters = data.assign(c=residuals).groupby("cluster")[["c", "treat", "wealth", "block"]].mean()
    expected = smf.ols("c ~ treat + wealth + C(block)", clusters).fit()
    model = two_stage(data, "y ~ treat + age + wealth", **design)
    clan, result = model.fit(**CLAN), model.fit()
    close(numbers(result), [expected.params["treat"], expected.bse["treat"], expected.df_resid])
    assert abs(clan.params.iloc[0]) < abs(result.params.iloc[0])
    assert "pulled towards no effect" in text(clan) and "pulled" not in text(result)
    assert "second stage" in result.describe() and "clan" not in result.describe()


def test_the_test_stays_exact_with_a_covariate_in_stage_2(villages):
    data = villages.query("pair <= 5")
    fits = [
        two_stage(data.assign(treat=arm), "y ~ treat + wealth").fit() for arm in assignments(data)
    ]
    pvalues = np.sort([fit.randomization_test().pvalue for fit in fits])
    close(pvalues, np.repeat(np.arange(1, 17), 2) / 16)


def test_a_plan_says_which_analysis_is_run():
    def planned(**options):
        outcome = pc.Outcome("y", model=pc.PairedClusterTwoStage, scale="ratio", **options)
        plan = pc.AnalysisPlan(treatment="t", pairs="p", clusters="c", outcomes=[outcome])
        return " ".join(str(plan).split())

    assert "0.5 will be added" in planned(**CLAN) and "0.5" not in planned()
    assert "geometric mean" in planned() and "sizes" not in planned()


def test_strata_of_pairs_give_the_paired_test(villages):
    formula = "y ~ treat + age + wealth"
    in_strata = stratified(villages, formula, pc.PairedClusterTwoStage, strata="pair").fit()
    paired = two_stage(villages, formula).fit()
    same(in_strata, paired)
    assert in_strata.randomization_test().pvalue == paired.randomization_test().pvalue


@pytest.mark.parametrize("strata", ["stratum", False])
def test_in_strata_it_is_a_regression_of_the_clusters(strata):
    data = pd.read_csv(DATA / "sim_strata.csv")
    result = stratified(data, model=pc.PairedClusterTwoStage, strata=strata).fit()
    clusters = data.groupby("cluster")[["y", "treat", "stratum"]].mean()
    theirs = smf.ols("y ~ treat" + " + C(stratum)" * bool(strata), clusters).fit()
    close(numbers(result), [theirs.params["treat"], theirs.bse["treat"], theirs.df_resid])
    assert "one variance for both arms" in result.describe()
    assert "jackknife" not in result.describe()
    assert len(result.subgroups("female").params) == 2


def test_mema_kwa_vijana():
    model = pc.PairedClusterTwoStage.from_formula(
        "know ~ arm + C(agegp) + ethnicgp + C(lifepart)",
        real("mema_kwa_vijana.csv"),
        strata="stratum",
        clusters="community",
        family=sm.families.Binomial(),
    )
    assert "1.44 (1.25 to 1.67)" in str(pc.outcomes_table({"Knowledge": model.fit("ratio")}))
