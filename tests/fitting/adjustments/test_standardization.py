"""``family=`` and ``missing="weight"`` on the recommended fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pairclust as pc
from pairclust.estimators.refits import glm_refits
from tests.helpers import (
    AIPW,
    DATA,
    assignments,
    ate,
    calibrated,
    close,
    iv,
    same,
    stratified,
    text,
    tmle,
)

LOGIT, POISSON = ({"family": family} for family in (sm.families.Binomial(), sm.families.Poisson()))
WEIGHT = {"missing": "weight"}


@pytest.fixture
def lossy(villages):
    lost = (villages["cluster"] == 3) | ((villages["age"] % 3 == 0) & (villages["female"] == 1))
    villages = villages.assign(stratum=(villages["pair"] - 1) // 4)
    return villages.assign(**{name: villages[name].mask(lost) for name in ("y", "event")})


def test_it_is_the_average_of_statsmodels_predictions(villages):
    formula = "event ~ treat + baseline + C(region)"
    theirs = smf.glm(formula, villages, **LOGIT).fit(tol=1e-13)
    control, treated = (theirs.predict(villages.assign(treat=arm)).mean() for arm in (0, 1))
    model = ate(villages, formula, **LOGIT)
    close(model.fit(scale="difference").params, treated - control)
    close(model.fit(scale="ratio").params, np.log(treated / control))
    assert model.fit().effect_scale == "odds_ratio"
    assert ate(villages, "visits ~ treat", **POISSON).fit().effect_scale == "ratio"


def test_special_cases_are_the_fits_that_there_were(villages):
    crude = ate(villages, "event ~ treat").fit(scale="odds_ratio", **AIPW)
    same(ate(villages, "event ~ treat", **LOGIT).fit(), crude)
    gaussian = ate(villages, "y ~ treat + age", family=sm.families.Gaussian())
    same(gaussian.fit(**AIPW), ate(villages, "y ~ treat + age").fit(**AIPW))
    plain, weighted = (
        ate(villages, "event ~ treat + age", **LOGIT, **k).fit() for k in ({}, WEIGHT)
    )
    same(plain, weighted, 1e-13)
    assert plain.randomization_test().pvalue == weighted.randomization_test().pvalue


def test_counts_are_their_people(villages):
    cells = villages.groupby(["pair", "cluster", "treat", "female"])["event"].agg(["sum", "size"])
    counted = ate(cells.reset_index(), "sum ~ treat + female", trials="size", **LOGIT).fit()
    same(counted, ate(villages, "event ~ treat + female", **LOGIT).fit(), 1e-8)


def test_row_order_and_swapped_arms(lossy):
    def fit(data):
        return ate(data, "event ~ treat + age + female", **LOGIT, **WEIGHT).fit()

    result = fit(lossy)
    same(
        fit(lossy.sample(frac=1, random_state=0).assign(age=lambda d: 7 - 3 * d["age"])),
        result,
        1e-8,
    )
    swapped = fit(lossy.assign(treat=1 - lossy["treat"]))
    close([-swapped.params, swapped.bse], [result.params, result.bse], 1e-8)


def test_the_exact_test_has_the_familys_residuals(clinics):
    residuals = smf.glm("event ~ baseline", clinics, **LOGIT).fit(tol=1e-13).resid_response
    sums = np.abs([residuals[treated].sum() for treated in assignments(clinics)])
    observed = abs(residuals[clinics["treat"] == 1].sum())
    test = ate(clinics, "event ~ treat + baseline", **LOGIT).fit().randomization_test()
    assert test.pvalue == np.mean(sums >= observed * (1 - 1e-7))
    assert test.pvalue != ate(clinics, "event ~ treat", **LOGIT).fit().randomization_test().pvalue
    with pytest.raises(ValueError, match="no interval"):
        test.conf_int()


def test_a_category_without_events_is_predicted_to_have_none(villages):
    data = villages.assign(band=villages["age"] % 3)
    for empty in (0, 2):
        data["ill"] = data["event"] * (data["band"] != empty)
        result = ate(data, "ill ~ treat + C(band)", **LOGIT).fit(scale="ratio")
        others = ate(data, "ill ~ treat + C(band)", subset=data["band"] != empty, **LOGIT)
        close([result.params, result.bse], [(o := others.fit(scale="ratio")).params, o.bse], 1e-6)
        assert "go with no events" in text(result)


def test_separation_by_a_number_names_it(villages):
    data = villages.assign(ill=1 * (villages["age"] > 60))
    with pytest.raises(pc.DesignError, match="separated by covariate 'age'"):
        ate(data, "ill ~ treat + age", **LOGIT).fit()
    # Only one pair keeps the outcome from being separated.
    data["ill"] = data["ill"].mask(data["pair"] == 1, data["female"])
    with pytest.warns(pc.InferenceWarning, match="In a refit.*'age'"):
        assert np.isfinite(ate(data, "ill ~ treat + age", **LOGIT).fit().bse).all()


def test_an_arm_without_events_has_a_difference_and_no_ratio(villages):
    model = ate(
        villages.assign(ill=villages["event"] * villages["treat"]), "ill ~ treat + age", **LOGIT
    )
    assert model.fit(scale="difference").params.iloc[0] > 0
    with pytest.raises(pc.DesignError, match="no finite ratio"):
        model.fit()


def test_weights_for_one_category_are_poststratification(lossy):
    """With a saturated model of response, the weighted arms hold each group in its whole share."""
    result = ate(lossy, "y ~ treat + female", **WEIGHT).fit()
    cells = lossy.groupby(["treat", "female"])["y"]
    weight = cells.transform("size") / cells.transform("count")
    seen = lossy["y"].notna()
    theirs = smf.wls("y ~ treat + female", lossy[seen], weights=weight[seen]).fit()
    close(result.params, theirs.params["treat"])
    assert f"the largest weight is {weight[seen].max():.3g}" in text(result)


def test_the_lost_count_and_are_counted_as_lost(lossy):
    result = ate(lossy, "y ~ treat + female", **WEIGHT).fit()
    assert (result.n_pairs, result.n_clusters, result.nobs) == (16, 32, lossy["y"].count())
    people, lost = lossy.groupby("treat").size(), lossy["y"].isna().groupby(lossy["treat"]).sum()
    counts = f"{lost[1]} of {people[1]:,} treated and {lost[0]} of {people[0]:,} controls"
    assert counts in text(result)
    assert "Dropped: nothing" in text(result)
    assert counts in result.describe()
    assert "loss is random given the arm and the covariates" in result.describe()
    assert result.attrition()["people_lost"].iloc[:2].tolist() == lost.tolist()
    flow = pc.design.consort(result).table
    assert flow.loc["lost to follow-up", ("total", "people")] == lost.sum()
    assert flow.loc["analysed", ("total", "people")] == result.nobs


def test_a_chance_at_its_floor_warns(villages):
    data = villages.assign(
        y=villages["y"].mask((villages["female"] == 1) & (villages["treat"] == 1))
    )
    with pytest.warns(pc.InferenceWarning, match="raised to 0.02"):
        ate(data, "y ~ treat + female", **WEIGHT).fit()


def test_the_lost_who_lack_a_weight_are_not_passed_over_in_silence(lossy):
    data = lossy.assign(w=np.where(lossy["y"].isna() & (lossy["cluster"] != 3), np.nan, 2.0))
    with pytest.raises(pc.DesignError, match=f"cannot allow for {data['w'].isna().sum()} lost"):
        ate(data, weights="w", **WEIGHT)


def test_shifts_start_from_the_weighted_fit(lossy):
    result = ate(lossy, "event ~ treat + female", **LOGIT, **WEIGHT).fit(scale="difference")
    same(result.sensitivity(), result)
    share = lossy["event"].isna()[lossy["treat"] == 1].mean()
    close(result.sensitivity(treated=0.2).params, result.params + 0.2 * share)
    assert "those like it who were seen, +0.2" in result.sensitivity(treated=0.2).describe()
    tipping = result.tipping_point()
    close(result.sensitivity(control=tipping.control).pvalues, 0.05, 1e-6)
    for method in ("manski", "lee"):
        bounds = result.bounds(method)
        assert bounds.lower < result.params.iloc[0] < bounds.upper


@pytest.mark.parametrize("keywords", [LOGIT, WEIGHT, LOGIT | WEIGHT, POISSON | WEIGHT])
@pytest.mark.parametrize("per_arm", [1, 20])
def test_expanded_refits_are_the_exact_ones(monkeypatch, keywords, per_arm):
    data = pc.datasets.simulate_trial(
        60 // per_arm,
        60,
        clusters_per_arm=per_arm,
        outcome="binary",
        control_mean=0.3,
        rng=1,
        missing=0.2,
        informative=True,
    )
    model = stratified(data, "y ~ treat + x + wealth", strata="pair", **keywords)
    exact = model.fit()
    monkeypatch.setattr(glm_refits, "_QUICK", 0)
    monkeypatch.setattr(glm_refits, "_MANY_ROWS", 0)
    found = model.fit()
    close(found.params, exact.params)
    close(found.bse, exact.bse, glm_refits.TOLERANCE)
    monkeypatch.setattr(glm_refits, "_MARGIN", 0)
    assert np.linalg.norm(model.fit().scores - exact.scores) < 3e-4 * exact.bse.iloc[0]


def in_strata(model, formula="event ~ treat + age", **keywords):
    return lambda d: stratified(d, formula, model, **keywords)


def weighted(data, formula="y ~ treat + age", **keywords):
    return ate(data, formula, **WEIGHT, **keywords)


def extrapolating(data):
    """Events need a high x, which one arm mostly lacks."""
    x = np.where(data["treat"] == 1, data["age"], data["age"] - 40)
    ill = 1 * (
        (data["age"] > 62) & (data["treat"] == 1) & (data["female"] == 1) | (data.index % 400 == 0)
    )
    return data.assign(x=x, ill=ill)


LINKS = sm.families.links
REFUSALS = {
    "calibrated in strata": in_strata(
        pc.CalibratedPairedCluster, cluster_covariates="wealth", missing="standardize", **LOGIT
    ),
    "TMLE in strata": in_strata(pc.PairedClusterTMLE, censoring="treat * wealth"),
    "standardize": lambda d: ate(d, "y ~ treat + age", missing="standardize"),
    "weights elsewhere": lambda d: calibrated(d, **WEIGHT),
    "weights in TMLE": lambda d: tmle(d, **WEIGHT),
    "weights in IV": lambda d: iv(d.query("pair != 2"), **WEIGHT),
    "lone clusters": lambda d: calibrated(d, incomplete="keep"),
    "probit": lambda d: ate(d, "event ~ treat + age", family=sm.families.Binomial(LINKS.Probit())),
    "log-binomial": lambda d: ate(
        d, "event ~ treat + age", family=sm.families.Binomial(LINKS.Log())
    ),
    "negative binomial": lambda d: ate(
        d, "visits ~ treat + age", family=sm.families.NegativeBinomial(alpha=1.0)
    ),
    "out of range": lambda d: ate(d, "y ~ treat + age", **LOGIT).fit(),
    "published method": lambda d: ate(d, "event ~ treat", **LOGIT).fit(method="hajek"),
    "weights and the regression": lambda d: weighted(d).fit(method="regression"),
    "another link's scale": lambda d: ate(d, "event ~ treat", **LOGIT).fit(
        method="regression", scale="ratio"
    ),
    "interaction": lambda d: ate(d, "event ~ treat * age", **LOGIT).fit(),
    "weighted interaction": lambda d: weighted(d, "y ~ treat * female").fit(),
    "separation": lambda d: ate(d, "I(age > 60) ~ treat + age", **LOGIT).fit(),
    "extrapolation": lambda d: ate(d, "ill ~ treat + x").fit(**AIPW),
    "test": lambda d: weighted(d).fit().randomization_test(),
    "joint test": lambda d: weighted(d).fit().subgroups("female").randomization_test(),
    "pair effects": lambda d: weighted(d).fit().pair_effects,
    "comparison": lambda d: weighted(d).fit().compare(),
    "shifts": lambda d: ate(d, "event ~ treat + age", **LOGIT).fit().sensitivity(0.1),
    "tipping point": lambda d: ate(d, "event ~ treat + age", **LOGIT).fit().tipping_point(),
    "Lee's bounds": lambda d: weighted(d, "event ~ treat + age", **LOGIT).fit().bounds("lee"),
}


@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
@pytest.mark.parametrize("name", REFUSALS)
def test_no_refusal_is_a_dead_end(lossy, name):
    data = extrapolating(lossy)
    with pytest.raises((ValueError, NotImplementedError), match="[Ww]rite: ") as caught:
        REFUSALS[name](data)
    found = eval(str(caught.value).rpartition("rite: ")[2], {"pc": pc, "sm": sm, "data": data})
    assert "nan" not in str(found).lower().split()


@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
def test_the_rewriting_keeps_all_that_was_asked_for(lossy):
    with pytest.raises(pc.DesignError) as caught:
        REFUSALS["calibrated in strata"](lossy)
    found = eval(str(caught.value).partition("Write: ")[2], {"pc": pc, "sm": sm, "data": lossy})
    meant = stratified(lossy, "event ~ treat + age + wealth", **LOGIT, **WEIGHT)
    same(found, meant.fit(scale="difference"))


def test_in_a_plan(lossy):
    outcomes = ["y", pc.Outcome("event", scale=["odds_ratio", "difference"], bounds="lee", **LOGIT)]
    plan = pc.AnalysisPlan(
        treatment="treat",
        pairs="pair",
        clusters="cluster",
        outcomes=outcomes,
        covariates="age",
        subgroups=["female"],
        style="economics",
        **WEIGHT,
    )
    assert eval(repr(plan), vars(pc) | {"sm": sm}) == plan
    report = plan.run(lossy, progress=False)
    assert not report.failures
    same(report.fits["event"]["adjusted"], weighted(lossy, "event ~ treat + age", **LOGIT).fit())
    for said in (str(plan), str(report).split("Appendix")[0]):
        said = " ".join(said.split())
        assert "a logistic regression of the outcome" in said
        assert "loss is random given the arm and the covariates" in said
        assert "without the outcome were left out" not in said
    with pytest.raises(ValueError, match="missing='drop'"):
        pc.AnalysisPlan(
            treatment="treat", pairs="pair", outcomes=[pc.Outcome("y", take_up="took_up")], **WEIGHT
        )


def test_levels_of_strata_in_any_spelling():
    data = pd.read_csv(DATA / "sim_strata.csv")
    first, second = (
        stratified(data, f"event ~ treat + age + {term}", **LOGIT).fit()
        for term in ("C(stratum)", "C(stratum, Sum)")
    )
    same(first, second)
    assert "the strata's levels" in first.describe()


@pytest.mark.parametrize("unit", [1, 0.25])
def test_a_count_that_separates_has_the_limit_of_a_dummy(villages, unit):
    data = villages.assign(doses=unit * (villages.index % 9 == 0) * (1 + villages.index % 4))
    data["ill"] = data["event"] * (data["doses"] == 0)
    count, dummy = (
        ate(data, f"ill ~ treat + age + {term}", **LOGIT).fit()
        for term in ("doses", "I(doses > 0)")
    )
    close([count.params, count.bse], [dummy.params, dummy.bse], 1e-6)


@pytest.mark.parametrize("keywords", [LOGIT, {"missing": "weight"}, LOGIT | {"missing": "weight"}])
def test_the_refits_of_many_strata_are_those_made_one_by_one(keywords, monkeypatch):
    data = pc.datasets.simulate_trial(
        14, 30, clusters_per_arm=2, outcome="binary", missing=0.2, rng=1
    )
    model = stratified(data, "y ~ treat + x + C(pair)", strata="pair", **keywords)
    quick = model.fit()
    monkeypatch.setattr("pairclust.estimators.refits.local_refits._LEAST_STRATA", 99)
    exact = model.fit()
    close([quick.params, quick.bse], [exact.params, exact.bse], 1e-5)
    assert not np.array_equal(quick.scores, exact.scores)
