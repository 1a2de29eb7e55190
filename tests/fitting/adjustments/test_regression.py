"""``method="regression"``: the coefficient that a paper with a dummy for each set prints."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pairclust as pc
from pairclust.estimators.refits import glm_refits
from tests.helpers import DATA, assignments, ate, close, iv, rewritten, same, stratified, text

REGRESSION = {"method": "regression"}
FAMILIES = {
    "difference": sm.families.Gaussian(),
    "ratio": sm.families.Poisson(),
    "odds_ratio": sm.families.Binomial(),
}


@pytest.fixture
def strata():
    return pd.read_csv(DATA / "sim_strata.csv")


@pytest.fixture
def arms(districts):
    return districts.query("round == 1").assign(ill=lambda d: 1 * (d["cases"] > 0))


@pytest.mark.parametrize("scale", FAMILIES)
@pytest.mark.parametrize("side", ["treat", "treat + age + wealth", "treat * female + treat * age"])
def test_coefficients_are_those_of_statsmodels(strata, side, scale):
    result = stratified(strata, f"event ~ {side}").fit(scale=scale, **REGRESSION)
    theirs = smf.glm(f"event ~ {side} + C(stratum)", strata, family=FAMILIES[scale]).fit(tol=1e-13)
    close(result.params, theirs.params[result.params.index], 1e-7)


@pytest.mark.parametrize("scale", FAMILIES)
def test_arms_and_their_products_stand_in_one_regression(arms, scale):
    arms = arms.query("not (arm == 'food' and pair == 2)")
    formula = "ill ~ C(arm, Treatment('usual')) * age"
    result = ate(arms, formula, control="usual").fit(scale=scale, **REGRESSION)
    theirs = smf.glm(f"{formula} + C(pair)", arms, family=FAMILIES[scale]).fit(tol=1e-13)
    close(result.params, theirs.params[result.params.index], 1e-7)


def test_coefficients_are_those_of_pyfixest(villages):
    pf = pytest.importorskip("pyfixest")
    ours = ate(villages, "y ~ treat + baseline", weights="age").fit(**REGRESSION)
    theirs = pf.feols("y ~ treat + baseline | pair", villages, weights="age").coef()
    close([*ours.params, *ours.slopes], theirs[["treat", "baseline"]], 1e-7)
    ours = ate(villages, "visits ~ treat + baseline").fit(scale="ratio", **REGRESSION)
    close(
        ours.params, pf.fepois("visits ~ treat + baseline | pair", villages).coef()["treat"], 1e-6
    )
    ours = iv(villages, "y ~ [took_up ~ treat] + age").fit(**REGRESSION)
    close(
        ours.params, pf.feols("y ~ age | pair | took_up ~ treat", villages).coef()["took_up"], 1e-7
    )


def test_both_stages_are_regressions(villages):
    result = iv(villages, "y ~ [took_up ~ treat] + age").fit(**REGRESSION)
    for stage, outcome in ((result.first_stage, "took_up"), (result.reduced_form, "y")):
        alone = ate(villages, f"{outcome} ~ treat + age").fit(**REGRESSION)
        same(stage, alone)
        assert stage.randomization_test().pvalue == alone.randomization_test().pvalue
    assert "two-stage least squares" in result.describe()


def test_a_set_whose_outcome_never_varies_adds_nothing(villages):
    data = villages.assign(event=villages["event"] * (villages["pair"] != 3))
    result = ate(data, "event ~ treat + age").fit(scale="odds_ratio", **REGRESSION)
    without = ate(data.query("pair != 3"), "event ~ treat + age")
    close(result.params, without.fit(scale="odds_ratio", **REGRESSION).params)
    assert "does not vary in pair 3" in text(result)


def test_a_category_without_events_adds_nothing(villages):
    data = villages.assign(band=villages["age"] % 3)
    data["event"] *= data["band"] > 0
    options = {"scale": "ratio", **REGRESSION}
    result = ate(data, "event ~ treat + C(band)").fit(**options)
    without = ate(data, "event ~ treat + C(band)", subset=data["band"] > 0).fit(**options)
    close([result.params, result.bse], [without.params, without.bse], 1e-7)


def test_exact_test_sums_the_residuals_of_the_treated(clinics):
    residuals = smf.ols("I(y - 0.5 * treat) ~ baseline + C(pair)", clinics).fit().resid
    sums = np.abs([residuals[treated].sum() for treated in assignments(clinics)])
    observed = abs(residuals[clinics["treat"] == 1].sum())
    test = ate(clinics, "y ~ treat + baseline").fit(**REGRESSION).randomization_test(0.5)
    assert test.pvalue == np.mean(sums >= observed * (1 - 1e-9))
    with pytest.raises(ValueError, match="no other null"):
        ate(clinics, "event ~ treat").fit(scale="ratio", **REGRESSION).randomization_test(0.5)


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
@pytest.mark.parametrize("shapes", [[(120, 1)], [(3, 20)], [(40, 1), (2, 15)]], ids=str)
def test_expanded_refits_are_the_exact_ones(monkeypatch, shapes, scale):
    parts = [
        pc.datasets.simulate_trial(
            m, 60, clusters_per_arm=k, outcome="binary", control_mean=0.3, rng=m
        )
        for m, k in shapes
    ]
    data = pd.concat(
        [
            d.assign(pair=d["pair"] + 500 * j, cluster=d["cluster"] + 500 * j)
            for j, d in enumerate(parts)
        ]
    )
    model = stratified(data, "y ~ treat + x + wealth", strata="pair")
    monkeypatch.setattr(glm_refits, "_QUICK", np.inf)
    exact = model.fit(scale=scale, **REGRESSION)
    monkeypatch.setattr(glm_refits, "_QUICK", 0)
    close(model.fit(scale=scale, **REGRESSION).bse, exact.bse, glm_refits.TOLERANCE)
    # With no refit made exact after the first three, the expansion itself is tested.
    monkeypatch.setattr(glm_refits, "_MARGIN", 0)
    expanded = model.fit(scale=scale, **REGRESSION).scores
    assert 0 < np.linalg.norm(expanded - exact.scores) < 3e-4 * exact.bse.iloc[0]


def test_its_words_say_what_it_estimates(villages, strata):
    result = ate(villages, "event ~ treat + age").fit(scale="odds_ratio", **REGRESSION)
    for said in (text(result), result.describe()):
        assert "logistic regression" in said
        assert "follow their precision" in said
        assert "conditional on the matched sets" in said
    assert "marginal odds ratio" not in result.describe()
    name = pc.outcomes_table({"Ill": result}).rows[1].cells[0]
    assert name == "Adjusted conditional odds ratio, by regression"
    assert (
        "not marginal: it is the effect averaged over the strata"
        in stratified(strata).fit(**REGRESSION).describe()
    )
    unstratified = stratified(strata, strata=False).fit(**REGRESSION).describe()
    assert "precision" not in unstratified
    assert "average person" in unstratified


def test_one_arm_is_not_refitted_alone(arms, tmp_path):
    result = ate(arms, "y ~ arm + age", control="usual").fit(**REGRESSION)
    result.save(tmp_path / "arms", remove_data=False)
    for own in (result, pc.load(tmp_path / "arms")):
        close(own.arms["cash"].estimands().loc["UATE", "estimate"], result.params.iloc[0])
    with pytest.raises(pc.DesignError, match="All arms stand in one regression"):
        result.arms["cash"].subgroups(arms["age"] > 40)


def test_fixed_effects_are_rewritten_as_the_regression(villages):
    with pytest.raises(pc.DesignError) as caught:
        ate(villages, "y ~ treat + age | pair")
    result = eval(str(caught.value).partition("Write: ")[2], {"pc": pc, "data": villages})
    close(result.params, smf.ols("y ~ treat + age + C(pair)", villages).fit().params["treat"])


def test_attrition_is_by_the_same_regression(villages):
    data = villages.assign(lost=1.0 * (villages["age"] % 4 == 0))
    data["y"] = data["y"].mask(data["lost"] == 1)
    row = ate(data).fit(**REGRESSION).attrition().loc["difference"]
    lost = ate(data, "lost ~ treat").fit(**REGRESSION)
    close(row[["share", "se"]].astype(float), [lost.params, lost.bse])


def test_in_a_plan(villages):
    outcome = pc.Outcome("event", scale="odds_ratio", compare=True, **REGRESSION)
    plan = pc.AnalysisPlan(
        treatment="treat", pairs="pair", clusters="cluster", outcomes=[outcome], covariates="age"
    )
    assert "logistic regression" in " ".join(str(plan).split())
    report = plan.run(villages, progress=False)
    direct = ate(villages, "event ~ treat + age").fit(scale="odds_ratio", **REGRESSION)
    same(report.fits["event"]["adjusted"], direct)
    table = report.tables["event by method"]
    close(table.frame.loc["design", "estimate"], direct.params)
    assert "Knapp" in str(table)
    assert "effects are marginal" not in " ".join(str(report).lower().split())


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("arm", [0, 1])
def test_one_cluster_of_an_arm_gives_no_standard_error(scale, arm):
    # In town, the first stratum has only this arm, and the second has one cluster of it.
    cluster = np.repeat(np.arange(12), 5)
    data = pd.DataFrame({"stratum": cluster // 4, "cluster": cluster, "treat": (cluster + arm) % 2})
    data["y"] = np.random.default_rng(0).poisson(3, len(data))
    data["place"] = np.where(np.isin(cluster, [0, 2, 4, 5, 7]), "town", "country")
    with pytest.warns(pc.DesignWarning, match="too few of them have both arms"):
        result = stratified(data).fit(scale=scale, **REGRESSION).subgroups("place")
    assert list(result.params.index) == ["place[country]"]


def test_sets_without_events_add_no_degrees_of_freedom():
    data = pc.datasets.simulate_trial(30, 20, outcome="count", rng=1)
    data["y"] *= data["pair"] <= 5
    every, five = (
        ate(rows).fit(method="regression", scale="ratio")
        for rows in (data, data.query("pair <= 5"))
    )
    close([every.params.iloc[0], every.df_resid], [five.params.iloc[0], five.df_resid])


def test_a_logit_with_dummies_in_small_sets_is_refused():
    data = pc.datasets.simulate_trial(60, 2, outcome="binary", rng=1)
    with pytest.raises(pc.DesignError, match="exaggerates") as error:
        ate(data).fit(method="regression", scale="odds_ratio")
    marginal = ate(data).fit(scale="odds_ratio")
    close(rewritten(error, data).params, marginal.params)
