import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pairclust as pc
from pairclust.estimators.regression import PairRegression
from tests.helpers import assignments, ate, close, of_differences, same, text, with_triples


@pytest.fixture(scope="module")
def enumerated():
    """A small table of potential outcomes, analysed under each of its 16 assignments."""
    rng = np.random.default_rng(3)
    sizes = np.array([2, 5, 3, 3, 6, 2, 4, 7])
    cluster = np.repeat(np.arange(8), sizes)
    table = pd.DataFrame({"pair": cluster // 2, "cluster": cluster, "treat": cluster % 2})
    table["y0"] = rng.normal(size=len(table)) + cluster
    table["y1"] = table["y0"] + sizes[cluster] / 2 + rng.normal(size=len(table))
    models = [
        ate(table.assign(treat=arm, y=np.where(arm, table["y1"], table["y0"])))
        for arm in assignments(table)
    ]
    means = table.groupby("cluster")[["y0", "y1"]].mean().to_numpy().reshape(4, 2, 2)
    return table, sizes.reshape(4, 2), means, models


@pytest.mark.filterwarnings("ignore:Caution. partners differ")
def test_bias_is_equation_6(enumerated):
    table, sizes, means, models = enumerated
    estimates = [model.fit(method="arithmetic").params.iloc[0] for model in models]
    effects = means[..., 1] - means[..., 0]
    bias = np.sum((sizes.mean(axis=1, keepdims=True) - sizes) * effects) / sizes.sum()
    assert abs(bias) > 0.1
    close(np.mean(estimates) - (table["y1"] - table["y0"]).mean(), bias)


@pytest.mark.filterwarnings("ignore:Caution. partners differ")
def test_variance_is_equation_12_and_proposition_1(enumerated):
    _, sizes, means, models = enumerated
    fits = [model.fit("SATE", method="arithmetic") for model in models]
    w, n, m = sizes.sum(axis=1), sizes.sum(), 4
    d1, d0 = means[:, 0, 1] - means[:, 1, 0], means[:, 1, 1] - means[:, 0, 0]
    variance = np.var([fit.params.iloc[0] for fit in fits])
    close(variance, np.sum(w**2 * (d1 - d0) ** 2) / (4 * n**2))
    excess = m / (4 * n**2) * np.var(w * (means[..., 1] - means[..., 0]).sum(axis=1), ddof=1)
    close(np.mean([fit.bse.iloc[0] ** 2 for fit in fits]) - excess, variance)


def test_horvitz_thompson_is_unbiased_with_a_triple():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(7), [2, 5, 3, 4, 6, 2, 3])
    table = pd.DataFrame({"pair": np.minimum(cluster // 2, 2), "cluster": cluster})
    table["treat"] = cluster % 2
    y0, y1 = rng.normal(size=len(table)), rng.normal(size=len(table)) + cluster
    estimates = [
        ate(table.assign(treat=arm, y=np.where(arm, y1, y0))).fit(method="horvitz-thompson").params
        for arm in assignments(table)
    ]
    close(np.mean(estimates), np.mean(y1 - y0))


@pytest.mark.parametrize("cov_type", ["design", "CR2", "jackknife"])
def test_one_row_per_cluster_is_the_paired_t_test(cov_type):
    differences = np.random.default_rng(1).normal(0.4, size=9)
    result = ate(of_differences(differences)).fit(cov_type=cov_type, method="arithmetic")
    reference = stats.ttest_1samp(differences, 0)
    close(result.pvalues, reference.pvalue)
    close(result.conf_int(0.1), reference.confidence_interval(0.9))
    assert result.df_resid == 8


@pytest.mark.parametrize("formula", ["y ~ treat", "y ~ treat + baseline"])
@pytest.mark.parametrize("method", ["arithmetic", "harmonic"])
def test_shift_scale_and_swapped_arms(formula, method):
    data = with_triples()
    base = ate(data, formula).fit(method=method)
    moved = ate(data.assign(y=1e3 - 7 * data["y"], treat=1 - data["treat"]), formula).fit(
        method=method
    )
    close(moved.params, 7 * base.params)
    close(moved.bse, 7 * base.bse)


@pytest.mark.parametrize("heavy", [1, 1e5])
def test_cr2_equals_the_dense_formula(heavy):
    rng = np.random.default_rng(2)
    x = np.column_stack([np.ones(12), rng.normal(size=(12, 3))])
    w, d = rng.lognormal(size=12), rng.normal(size=12)
    w[4] *= heavy
    loadings = np.linalg.solve(x.T * w @ x, x.T * w)
    r = np.eye(12) - x @ loadings
    g = r @ r.T
    c = loadings[0] / np.sqrt(np.diag(g))
    b = c[:, None] * g * c
    regression = PairRegression.of(x, w)
    close(regression.scores(d, 1), c * (r @ d), 1e-6)
    close(regression.df(np.ones((1, 1))), np.trace(b) ** 2 / np.sum(b**2), 1e-6)


def test_integer_weights_are_repeated_rows(clinics):
    weights = np.random.default_rng(0).integers(1, 4, len(clinics))
    repeated = clinics.loc[clinics.index.repeat(weights)]
    formula = "y ~ treat + age + C(region)"
    same(
        ate(clinics, formula, weights=weights).fit(method="arithmetic"),
        ate(repeated, formula).fit(method="arithmetic"),
    )


@pytest.mark.filterwarnings("ignore:The Log link")
@pytest.mark.parametrize(
    ("scale", "link"), [("ratio", sm.families.links.Log), ("odds_ratio", sm.families.links.Logit)]
)
def test_hajek_ratios_are_a_glm_with_errors_clustered_by_pair(villages, scale, link):
    result = ate(villages, "event ~ treat").fit(method="hajek", scale=scale, cov_type="design")
    exog = sm.add_constant(villages["treat"])
    glm = sm.GLM(villages["event"], exog, sm.families.Binomial(link())).fit(
        cov_type="cluster",
        cov_kwds={"groups": villages["pair"], "use_correction": False},
        start_params=[-1, 0],
        tol=1e-13,
    )
    close(result.params, glm.params["treat"], 1e-6)
    close(result.bse, glm.bse["treat"] * np.sqrt(16 / 15), 1e-6)


def test_ratio_scores_are_the_derivatives_by_pair_weight(villages):
    result = ate(villages, "visits ~ treat").fit(scale="ratio", method="arithmetic")
    pairs = result.pair_effects

    def log_ratio(w):
        return np.log((w @ pairs["mean_treated"]) / (w @ pairs["mean_control"]))

    w = pairs["weight"].to_numpy()
    slopes = [
        (log_ratio(w * (1 + 1e-6 * e)) - log_ratio(w * (1 - 1e-6 * e))) / 2e-6 for e in np.eye(16)
    ]
    close(result.params, log_ratio(w))
    close(result.bse, np.sqrt(16 / 15) * np.linalg.norm(slopes), 1e-6)
    assert "log scale" in text(result)


def test_rate_ratio_is_events_over_person_time(clinics):
    time = np.random.default_rng(0).uniform(1, 3, len(clinics))
    data = clinics.assign(time=time, rate=clinics["visits"] / time)
    totals = data.groupby(["treat", "pair"])[["visits", "time"]].sum()
    rates = (totals["visits"] / totals["time"]).unstack() @ totals["time"].groupby("pair").sum()
    result = ate(data, "rate ~ treat", weights="time").fit(scale="ratio", method="arithmetic")
    close(np.exp(result.params), rates[1] / rates[0])


def test_ratio_needs_events_in_both_arms(clinics):
    with pytest.raises(pc.DesignError, match="no events"):
        ate(clinics.assign(y=clinics["event"] * clinics["treat"])).fit(
            scale="ratio", method="arithmetic"
        )


def test_from_summary_equals_the_rows():
    data = with_triples()
    table = data.groupby(["pair", "cluster", "treat", "population"])["y"].agg(
        ["mean", "size", "std"]
    )
    columns = {"treatment": "treat", "mean": "mean", "size": "size", "population": "population"}
    model = pc.PairedClusterATE.from_summary(table.reset_index(), pairs="pair", sd="std", **columns)
    result, rows = (
        model.fit("CATE", method="arithmetic"),
        ate(data, population="population").fit("CATE", method="arithmetic"),
    )
    same(result, rows)
    close(result.bse_lower, rows.bse_lower)
    pd.testing.assert_frame_equal(result.pair_effects, rows.pair_effects)
    assert result.nobs == len(data)
    without = pc.PairedClusterATE.from_summary(table.reset_index(), pairs="pair", **columns).fit(
        method="arithmetic"
    )
    with pytest.raises(pc.DesignError, match="sd"):
        without.meta_analysis(method="ml")


def test_pair_effects_and_estimands(clinics):
    model = ate(clinics, population="population")
    result = model.fit(method="arithmetic")
    by_arm = clinics.groupby(["pair", "treat"])["y"]
    pairs = result.pair_effects
    close(pairs[["mean_control", "mean_treated"]], by_arm.mean())
    close(pairs[["n_control", "n_treated"]], by_arm.size())
    close(pairs["se"], np.sqrt((by_arm.var() / by_arm.size()).groupby("pair").sum()))
    close(pairs["weight"] @ pairs["effect"], result.params)
    close(result.treated_mean - result.control_mean, result.params)
    table = result.estimands()
    assert list(table.index[table["se_is_bound"]]) == ["SATE", "CATE"]
    close(table["se"], [model.fit(name, method="arithmetic").bse for name in table.index])
    assert result.estimand == "PATE"
    assert "not a conditional effect" in text(model.fit("CATE", method="arithmetic"))
    assert "upper bound" not in text(result)


def test_a_cluster_of_one_row_has_no_pair_standard_error():
    result = ate(of_differences([1, 2, 4])).fit(method="arithmetic")
    with pytest.warns(pc.InferenceWarning, match="one row"):
        assert result.pair_effects["se"].isna().all()


def test_covariates_that_cannot_be_used(clinics):
    data = clinics.assign(twice=2 * clinics["age"], by_pair=clinics["pair"] / 7)
    with pytest.warns(pc.DesignWarning, match="'twice', 'by_pair'"):
        result = ate(data, "y ~ treat + age + twice + by_pair").fit(method="arithmetic")
    same(result, ate(data, "y ~ treat + age").fit(method="arithmetic"))
    same(
        ate(data, "y ~ treat + C(pair)").fit(method="arithmetic"),
        ate(data).fit(method="arithmetic"),
    )
    with pytest.raises(pc.DesignError, match="more covariates than the pairs can support"):
        ate(data, "y ~ treat + age + baseline + wealth + female + region").fit(method="arithmetic")


def test_a_covariate_that_differs_in_one_pair_removes_that_pair(villages):
    data = villages.assign(flag=1.0 * (villages["cluster"] == 1))
    same(
        ate(data, "y ~ treat + flag").fit(method="arithmetic"),
        ate(data.query("pair > 1")).fit(cov_type="CR2", method="arithmetic"),
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ treat", {"estimand": "ATE"}, "'SATE', 'CATE', 'UATE', 'PATE', 'cluster'"),
        ("y ~ treat", {"estimand": "PATE"}, "population="),
        ("y ~ treat", {"cov_type": "sandwich"}, "'design', 'CR2', 'donner-klar'"),
        ("y ~ treat", {"use_t": "no"}, "True or False"),
        ("y ~ treat + age", {"cov_type": "design"}, "CR2"),
        ("y ~ treat + age", {"method": "hajek", "cov_type": "CR2"}, "jackknife"),
    ],
)
def test_options_that_do_not_apply(clinics, formula, options, message):
    with pytest.raises(ValueError, match=message):
        ate(clinics, formula).fit(**options)
