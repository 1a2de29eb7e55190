"""method="aipw", missing_covariates="indicator" and compare(regression=True)."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import pairclust as pc
from pairclust.fitting.adjustments import cross_products
from tests.helpers import (
    AIPW,
    DESIGN,
    assignments,
    ate,
    calibrated,
    close,
    iv,
    real,
    same,
    text,
    tmle,
    two_stage,
    with_triples,
)

FORMULA = "y ~ treat + baseline + age + wealth"


def aipw(data, formula=FORMULA, options=(), **keywords):
    return ate(data, formula, **keywords).fit(method="aipw", **dict(options))


def by_hand(data, y, covariates):
    """The adjusted means of the control and the treated arm, from a regression with dummies."""
    x = np.column_stack([pd.get_dummies(data["pair"]), data["treat"], data[covariates]]).astype(
        float
    )
    varies = np.append(np.ones(x.shape[1] - len(covariates), bool), data[covariates].std() > 0)
    slopes = np.zeros(x.shape[1])
    slopes[varies] = np.linalg.lstsq(x[:, varies], data[y], rcond=None)[0]
    adjusted = data[y] - (data[covariates] - data[covariates].mean()) @ slopes[-len(covariates) :]
    chance = data["pair"].map(data.drop_duplicates("cluster").groupby("pair")["treat"].mean())
    arms = (1 - data["treat"]) / (1 - chance), data["treat"] / chance
    return np.array([np.average(adjusted, weights=weights) for weights in arms])


def jackknifed(data, estimate):
    refits = np.array([estimate(data[data["pair"] != k]) for k in data["pair"].unique()])
    return estimate(data), np.sqrt((len(refits) - 1) * refits.var())


def test_triples_and_a_slope_that_one_set_identifies():
    data = with_triples()
    data["rare"] = 1.0 * ((data["pair"] == 3) & (data["age"] > 50))
    result = aipw(data, "y ~ treat + baseline + rare")
    expected = jackknifed(data, lambda d: np.diff(by_hand(d, "y", ["baseline", "rare"]))[0])
    close([*result.params, *result.bse], expected)


def test_the_complier_effect_is_a_ratio_of_two_such_effects(villages):
    def ratio(data):
        return np.divide(*(np.diff(by_hand(data, y, ["age"]))[0] for y in ("y", "took_up")))

    result = iv(villages, "y ~ [took_up ~ treat] + age").fit(method="aipw")
    close([*result.params, *result.bse], jackknifed(villages, ratio))
    for stage, y in ((result.reduced_form, "y"), (result.first_stage, "took_up")):
        separate = aipw(villages, f"{y} ~ treat + age")
        same(stage, separate)
        close(stage.randomization_test().pvalue, separate.randomization_test().pvalue)


def test_without_covariates_it_is_hajeks_jackknife(villages):
    same(aipw(villages, "y ~ treat"), ate(villages).fit(None, "hajek", "jackknife"))


def test_a_covariate_of_the_cluster_costs_one_degree_of_freedom(villages):
    close(aipw(villages, "y ~ treat + wealth", {"estimand": "cluster"}).df_resid, 14)


def test_shift_scale_order_and_swapped_arms(villages):
    result = aipw(villages)
    moved = villages.sample(frac=1, random_state=0).assign(
        y=lambda d: 1e6 - 3 * d["y"],
        age=lambda d: 1e7 + 1e3 * d["age"],
        treat=lambda d: 1 - d["treat"],
    )
    other = aipw(moved)
    close([*other.params / 3, *other.bse / 3], [*result.params, *result.bse], 1e-8)
    close(other.df_resid, result.df_resid, 1e-8)


@pytest.mark.parametrize("block", [1, 2000])
def test_sorting_the_rows_in_blocks_changes_nothing(villages, monkeypatch, block):
    data = villages.sample(frac=1, random_state=0).assign(w=lambda d: 1 + d["age"] % 3)
    formula = "y ~ [took_up ~ treat] + baseline * C(female) + wealth"
    whole = iv(data, formula, weights="w").fit(method="aipw")
    monkeypatch.setattr(cross_products, "_ROWS", block)
    monkeypatch.setattr(cross_products, "_PRODUCTS", block // 10)
    same(iv(data, formula, weights="w").fit(method="aipw"), whole)


def test_counts_rates_and_tables_equal_their_rows(villages):
    keys = ["pair", "cluster", "treat", "female", "wealth"]
    counts = villages.groupby(keys, as_index=False)["event"].agg(["sum", "size"])
    counts = counts.rename(columns={"sum": "event", "size": "n"})
    formula, ratio = "event ~ treat + female + wealth", {"scale": "ratio"}
    same(aipw(counts, formula, ratio, trials="n"), aipw(villages, formula, ratio))
    same(aipw(counts, formula, ratio, exposure="n"), aipw(villages, formula, ratio))
    table = pc.summarize_clusters(villages, "y", "treat", covariates="wealth", **DESIGN)
    model = pc.PairedClusterATE.from_summary(
        table, treatment="treat", mean="mean", size="size", covariates="wealth", **DESIGN
    )
    same(model.fit(method="aipw"), aipw(villages, "y ~ treat + wealth"))


def test_rounds(villages):
    long = pd.concat([villages.assign(round=0, y=villages["baseline"]), villages.assign(round=1)])
    wide = villages.assign(before=villages.groupby("cluster")["baseline"].transform("mean"))
    rounds = {"time": "round", "before": 0}
    same(aipw(long, "y ~ treat + age", **rounds), aipw(wide, "y ~ treat + age + before"))
    change = aipw(long, "y ~ treat + age", {"baseline": "change"}, **rounds)
    same(change, aipw(wide, "I(y - before) ~ treat + age"))


@pytest.mark.parametrize(
    ("scale", "null"), [("difference", 0), ("difference", 1.5), ("ratio", 0.1)]
)
def test_the_randomization_test_equals_enumeration(scale, null):
    data = with_triples()
    shifted = data["y"] - null * data["treat"]
    if scale == "ratio":
        shifted = data["y"] * np.exp(null * (1 - data["treat"]))
    slopes = smf.ols("z ~ baseline + wealth + C(pair)", data.assign(z=shifted)).fit().params
    residuals = shifted - data[["baseline", "wealth"]] @ slopes[["baseline", "wealth"]]
    residuals -= residuals.mean()
    chance = data["pair"].map(data.drop_duplicates("cluster").groupby("pair")["treat"].mean())

    def statistic(arm):
        return np.mean(residuals * np.where(arm, 1 / chance, -1 / (1 - chance)))

    observed = statistic(data["treat"] == 1)
    every = np.array([statistic(arm) for arm in assignments(data)])
    result = aipw(data, "y ~ treat + baseline + wealth", {"scale": scale})
    test = result.randomization_test(null, statistic="estimate")
    close([test.statistic, test.pvalue], [observed, np.mean(np.abs(every) >= abs(observed) - 1e-9)])


def test_subgroups_keep_a_cluster_whose_partner_has_nobody(villages):
    data = villages[(villages["cluster"] != 3) | (villages["female"] == 0)]
    groups = aipw(data).subgroups("female")
    assert groups.nobs == len(data)
    women = aipw(data, subset=data["female"] == 1, incomplete="keep")
    close([groups.params.iloc[1], groups.bse.iloc[1]], [*women.params, *women.bse])
    assert 0 < groups.randomization_test().pvalue.min() < 1
    with pytest.warns(pc.DesignWarning, match="subgroups of the default fit"):
        ate(data).fit(method="arithmetic").subgroups("female")


def test_the_awards_trial_narrows_and_keeps_every_pupil():
    data, design = real("achievement_awards_2001.csv"), {"pairs": "pair", "clusters": "school_id"}
    more = " + lagscore + sex + father_ed + mother_ed + immigrant + siblings + C(qrtl)"
    crude, adjusted = (aipw(data, f"Bagrut_status ~ treated{x}", **design) for x in ("", more))
    close(np.ptp(adjusted.conf_int().to_numpy()) / np.ptp(crude.conf_int().to_numpy()), 0.88, 0.01)
    assert crude.subgroups("sex").nobs == len(data)


def test_a_learner_adds_its_prediction_from_the_other_sets(villages):
    tree, x = DecisionTreeRegressor(max_depth=3, random_state=0), ["baseline", "age", "wealth"]
    for k in villages["pair"].unique():
        held, others = villages["pair"] == k, villages[villages["pair"] != k]
        villages.loc[held, "guess"] = tree.fit(others[x], others["y"]).predict(
            villages.loc[held, x]
        )
    same(aipw(villages, learner=tree), aipw(villages, f"{FORMULA} + guess"))
    with pytest.raises(ValueError, match="takes no learner="):
        ate(villages, FORMULA, learner=LinearRegression()).fit(method="arithmetic")


@pytest.mark.filterwarnings("ignore:There are 2 rows at most")
def test_what_is_refused(villages):
    with pytest.raises(ValueError, match="always uses the jackknife"):
        aipw(villages, options={"cov_type": "CR2"})
    with pytest.raises(pc.DesignError, match="than the pairs can support"):
        aipw(villages.query("pair <= 3"), "y ~ treat + wealth + I(wealth**2)")
    tiny = villages.query("pair <= 4").groupby("cluster").head(2)
    noise = np.random.default_rng(0).normal(size=(len(tiny), 14))
    with pytest.raises(pc.DesignError, match="than the rows can support"):
        pc.PairedClusterATE(
            tiny["y"],
            np.column_stack([tiny["treat"], noise]),
            pairs=tiny["pair"],
            clusters=tiny["cluster"],
        ).fit(method="aipw")
    with pytest.warns(pc.DesignWarning, match="Dropped covariates 'I.2 . age.', 'pair'"):
        same(aipw(villages, f"{FORMULA} + I(2 * age) + pair"), aipw(villages))


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_an_adjusted_risk_out_of_range_names_the_family(scale):
    data = pc.datasets.simulate_trial(10, 50, rng=0)
    data["x"] += 2 * data["treat"]
    data["y"] = data["x"] > 0.5 + 3 * data["treat"]
    assert by_hand(data, "y", ["x"])[1] < 0 < data.query("treat == 1")["y"].mean()
    with pytest.raises(pc.DesignError, match="adjusted risk.*family=sm.families.Binomial"):
        aipw(data, "y ~ treat + x", {"scale": scale})


FITS = {
    "aipw": lambda d, x, **k: ate(d, f"y ~ treat + {x}", **k).fit(method="aipw"),
    "default": lambda d, x, **k: ate(d, f"y ~ treat + {x}", **k).fit(),
    "iv": lambda d, x, **k: iv(d, f"y ~ [took_up ~ treat] + {x}", **k).fit(method="aipw"),
    "calibrated": lambda d, x, **k: calibrated(d, f"y ~ treat + {x}", **k).fit(),
    "two-stage": lambda d, x, **k: two_stage(d, f"y ~ treat + {x}", **k).fit(),
    "tmle": lambda d, x, **k: tmle(d, f"y ~ treat + {x}", **k).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_indicators_of_missing_covariates_equal_those_made_by_hand(villages, name):
    gap, other = villages["age"] % 5 == 0, villages["age"] % 7 == 0
    gaps = villages.assign(
        baseline=villages["baseline"].mask(gap),
        female=villages["female"].mask(gap),
        region=villages["region"].mask(other),
    )
    filled = gaps.fillna({"baseline": 0, "female": 0, "region": "not known"}).assign(gap=1 * gap)
    result = FITS[name](gaps, "baseline + female + region", missing_covariates="indicator")
    same(result, FITS[name](filled, "baseline + female + region + gap"), 1e-7)
    assert result.nobs == len(villages)
    assert "baseline missing" in text(result)


@pytest.mark.filterwarnings("ignore:Among the", "ignore:cov_type not fully")
@pytest.mark.parametrize(
    ("y", "scale", "keywords", "peer"),
    [
        ("y", "difference", {}, lambda f, d: smf.ols(f, d)),
        ("y", "difference", {"weights": "age"}, lambda f, d: smf.wls(f, d, weights=d["age"])),
        ("event", "ratio", {}, lambda f, d: smf.glm(f, d, family=sm.families.Poisson())),
        ("event", "odds_ratio", {}, lambda f, d: smf.glm(f, d, family=sm.families.Binomial())),
        (
            "visits",
            "ratio",
            {"exposure": "age"},
            lambda f, d: smf.glm(f, d, family=sm.families.Poisson(), exposure=d["age"]),
        ),
    ],
)
def test_the_regression_with_pair_dummies_equals_statsmodels(y, scale, keywords, peer):
    data, formula = with_triples(), f"{y} ~ treat + baseline + region"
    table = aipw(data, formula, {"scale": scale}, **keywords).compare(regression=True)
    for unit in ("cluster", "pair"):
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": data[unit]}}
        fit = peer(f"{formula} + C(pair)", data).fit(**errors)
        expected = [fit.params["treat"], fit.bse["treat"], *fit.conf_int().loc["treat"]]
        row = table.loc[f"regression, errors by {unit}"]
        close(np.float64(row[["estimate", "se", "lower", "upper"]]), expected, 1e-6)
        close(row["pvalue"], fit.pvalues["treat"], 1e-5)
    assert table["note"].str.contains("valid|biased|too narrow|too often|mislead").all()
    assert "rejects a true null too often" in table.loc["regression, errors by cluster", "note"]


def test_600_terms():
    data = pc.datasets.simulate_trial(8, 60, rng=1)
    columns = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 600))).add_prefix("v")
    formula = "y ~ treat + x + " + " + ".join(columns) + " - x"
    arrays = pc.PairedClusterATE(
        data["y"], data[["treat"]].join(columns), pairs=data["pair"], clusters=data["cluster"]
    )
    model = ate(data.join(columns), formula)
    assert [c.name for c in model.trial.covariates] == list(columns)
    same(model.fit(**AIPW), arrays.fit(**AIPW))


@pytest.mark.slow
def test_many_categories_in_many_pairs_need_little_memory():
    data = pc.datasets.simulate_trial(300, 50, rng=1)
    data["g"] = np.random.default_rng(0).integers(0, 500, len(data))
    tracemalloc.start()
    ate(data, "y ~ treat + C(g)").fit(**AIPW)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6
