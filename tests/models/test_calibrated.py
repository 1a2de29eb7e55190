import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import pairclust as pc
from pairclust.estimators import calibration_glm
from tests.helpers import ate, calibrated, close, same, slow, text, tmle, warned, with_triples

families, links = sm.families, sm.families.links
COVARIATES = ["baseline", "female"]


def by_dummies(data, outcome, family, covariates=COVARIATES):
    """Calibrate with one dummy for each cluster: the pair effects and their covariance."""
    clusters = data.groupby("cluster").agg(
        pair=("pair", "first"),
        treat=("treat", "first"),
        size=("population", "first"),
        w=("w", "sum"),
    )
    seen = data.dropna(subset=outcome)
    exog = np.column_stack(
        [seen[["cluster"]].to_numpy() == clusters.index.to_numpy(), seen[covariates]]
    )
    fit = sm.GLM(seen[outcome], exog, family, var_weights=seen["w"]).fit(tol=1e-13, maxiter=300)
    slope = family.link.inverse_deriv(exog @ fit.params)
    factor = seen["w"].to_numpy() * slope / family.variance(fit.mu)
    bread = np.linalg.pinv(exog.T * (factor * slope) @ exog)
    cov = bread @ (exog.T * (factor * (seen[outcome].to_numpy() - fit.mu)) ** 2 @ exog) @ bread
    mass = data["w"] * data["cluster"].map(clusters["size"] / clusters["w"])
    means = np.zeros((data["pair"].nunique(), 2))
    gradient = np.zeros((len(means), len(fit.params)))
    for k, (_, rows) in enumerate(data.groupby("pair")):
        members = clusters.loc[rows["cluster"].unique()]
        for label, member in members.iterrows():
            share = member["size"] / members["size"][members["treat"] == member["treat"]].sum()
            x = np.column_stack(
                [np.tile(clusters.index == label, (len(rows), 1)), rows[covariates]]
            )
            weights = share * mass[rows.index] / mass[rows.index].sum()
            means[k, int(member["treat"])] += weights @ family.link.inverse(x @ fit.params)
            sign = 2 * member["treat"] - 1
            gradient[k] += sign * (weights * family.link.inverse_deriv(x @ fit.params)) @ x
    return means, gradient @ cov @ gradient.T


def jackknife(estimates):
    return np.sqrt((len(estimates) - 1) * np.var(estimates))


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("y", families.Gaussian()),
        ("y", families.Gamma(links.Log())),
        ("event", families.Binomial()),
        ("event", families.Binomial(links.Probit())),
        ("event", families.Binomial(links.CLogLog())),
        ("visits", families.Poisson()),
        ("visits", families.NegativeBinomial(alpha=0.5)),
    ],
)
def test_equals_a_glm_with_dummies(outcome, family):
    """With triples, population sizes, row weights and missing outcomes all at once."""
    rng = np.random.default_rng(0)
    data = with_triples().sample(frac=1, random_state=0)
    data["w"] = rng.uniform(0.5, 2, len(data))
    data[outcome] = data[outcome].mask(rng.random(len(data)) < 0.1)
    keywords = {"population": "population", "weights": "w", "missing": "standardize"}
    model = calibrated(data, f"{outcome} ~ treat + baseline + female", family=family, **keywords)
    result = model.fit()
    means, cov = by_dummies(data, outcome, family)
    close(result.pair_effects[["mean_control", "mean_treated"]], means, 1e-6)
    close(result.cov_pair_effects(), cov, 1e-5, 1e-10)

    sizes = data.groupby(["pair", "cluster"])["population"].first().groupby("pair").sum()
    without = [by_dummies(data[data["pair"] != k], outcome, family)[0] for k in sizes.index]
    close(result.bse, jackknife([np.diff(m).mean() for m in without]), 1e-6)
    arms = [np.average(m, 0, sizes.drop(k)) for k, m in zip(sizes.index, without, strict=True)]
    ratio = model.fit("size", "ratio")
    close(ratio.params, np.diff(np.log(np.average(means, 0, sizes))), 1e-6)
    close(ratio.bse, jackknife(np.diff(np.log(arms))), 1e-6)


@pytest.mark.parametrize("family", [None, families.Binomial()])
def test_without_covariates_the_effects_are_crude(family):
    data = with_triples()
    pairs = calibrated(data, "event ~ treat", family=family).fit().pair_effects
    close(pairs["effect"], ate(data, "event ~ treat").fit().pair_effects["effect"])
    close(pairs["crude_effect"], pairs["effect"])


def test_without_covariates_it_is_the_paired_t_test(clinics):
    same(calibrated(clinics, "y ~ treat").fit(), ate(clinics).fit("cluster"))


@pytest.mark.parametrize("link", [links.Logit(), links.Probit()])
def test_clusters_with_no_events_or_only_events(clinics, link):
    data = clinics.assign(event=clinics["event"].mask(clinics["cluster"] == 1, 0))
    data["event"] = data["event"].mask(data["cluster"] == 4, 1)
    family = families.Binomial(link)
    result = calibrated(data, "event ~ treat + baseline + female", family=family).fit()
    means = result.pair_effects[["mean_control", "mean_treated"]].to_numpy()
    assert 0 in means[0] and 1 in means[1]
    expected, _ = by_dummies(
        data.assign(w=1.0, population=data.groupby("cluster")["y"].transform("size")),
        "event",
        family,
    )
    close(means, expected, 1e-5, 1e-7)
    assert "2 clusters with no events" in text(result)


def test_a_pair_with_no_events_gets_a_stated_correction(clinics):
    data = clinics.assign(event=clinics["event"] * (clinics["pair"] > 1))
    result = calibrated(data, "event ~ treat + age", family=families.Binomial()).fit()
    meta = result.meta_analysis()
    assert "continuity correction" in text(meta)
    n = data.query("pair == 1").groupby("cluster").size()
    risk = 0.5 / (n + 1)
    close(meta.pair_effects["se"].iloc[0] ** 2, np.sum(risk * (1 - risk) / n))


def test_a_cluster_of_one_row(clinics):
    data = clinics.drop(clinics.index[clinics["cluster"] == 3][1:])
    result = calibrated(data).fit()
    assert result.bse.iloc[0] > 0
    with pytest.raises(pc.DesignError, match="cluster 3 of pair 2"):
        result.meta_analysis(method="ml")
    with pytest.warns(pc.InferenceWarning, match="not estimable"):
        table = result.compare()
    close(table.loc[("calibrated", "mean"), "se"], result.bse)
    assert "cluster 3" in table.loc[("crude", "ml"), "note"]


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", families.Gaussian()), ("event", families.Binomial())]
)
def test_a_category_in_one_pair_is_dropped_by_the_jackknife(clinics, outcome, family):
    data = clinics.assign(rare=1.0 * ((clinics["pair"] == 3) & (clinics["age"] > 55)), w=1.0)
    data["population"] = data.groupby("cluster")["y"].transform("size")
    result = calibrated(data, f"{outcome} ~ treat + baseline + C(rare)", family=family).fit()
    without = [
        np.diff(
            by_dummies(
                data[data["pair"] != k], outcome, family, ["baseline"] + ["rare"] * (k != 3)
            )[0]
        ).mean()
        for k in range(1, 8)
    ]
    close(result.bse, jackknife(without), 1e-6)


def test_collinear_and_cluster_level_covariates(clinics):
    base = calibrated(clinics).fit()
    with pytest.warns(pc.DesignWarning, match="'wealth'.*cluster_covariates="):
        same(calibrated(clinics, "y ~ treat + wealth + baseline").fit(), base)
    with pytest.warns(pc.DesignWarning, match="collinear"):
        same(calibrated(clinics, "y ~ treat + baseline + I(baseline / 3 + wealth)").fit(), base)


@pytest.mark.parametrize("link", [links.Logit(), links.Probit()])
def test_a_separating_covariate_is_named(clinics, link):
    data = clinics.assign(event=clinics["baseline"] > 50)
    with pytest.raises(pc.DesignError, match="separated by covariate.*'baseline'"):
        calibrated(data, "event ~ treat + baseline", family=families.Binomial(link)).fit()


def test_a_category_with_no_events_is_predicted_at_its_limit(clinics):
    rural = clinics["region"] == "rural"
    data = clinics.assign(event=clinics["event"] * ~rural, rural=1.0 * rural, w=1.0)
    data["population"] = data.groupby("cluster")["y"].transform("size")
    family = families.Binomial()
    result = calibrated(data, "event ~ treat + age + rural", family=family).fit()
    assert "A category of covariate 'rural'" in text(result)
    close(
        result.pair_effects["effect"],
        np.diff(by_dummies(data, "event", family, ["age", "rural"])[0]),
        1e-5,
        1e-7,
    )


def test_identical_pair_effects_and_two_pairs(clinics):
    exact = clinics.assign(y=2 * clinics["treat"] + 0.3 * clinics["baseline"] + clinics["pair"])
    with pytest.warns(pc.InferenceWarning, match="same in every pair"):
        result = calibrated(exact).fit()
    close(result.params, 2)
    assert result.bse.iloc[0] == 0
    two = calibrated(clinics.query("pair <= 2")).fit()
    assert two.df_resid == 1
    assert np.isfinite(two.compare().xs("bayes", level=1)).all(axis=None)


@pytest.mark.parametrize("unit", [1e-6, 1e6, -1])
def test_everything_scales_with_the_unit(villages, unit):
    base = calibrated(villages.query("pair <= 9")).fit().compare()
    scaled = (
        calibrated(villages.query("pair <= 9").assign(y=lambda d: d["y"] * unit)).fit().compare()
    )
    if unit < 0:
        scaled[["lower", "upper"]] = scaled[["upper", "lower"]].to_numpy()
    close(scaled / [unit, abs(unit), unit, unit, unit**2, 1], base, 1e-7)


def test_compare_with_mixedlm(clinics, monkeypatch):
    result = calibrated(clinics).fit()
    table = result.compare(mixedlm=True)
    mixed = sm.MixedLM.from_formula("y ~ treat + baseline", clinics, groups="cluster").fit()
    close(
        table.loc["mixedlm", ["estimate", "se"]], [mixed.params["treat"], mixed.bse["treat"]], 1e-5
    )
    assert list(ate(clinics).fit().compare().index[:2]) == ["design", "mean"]
    assert "mixedlm" in result.meta_analysis().compare(mixedlm=True).index

    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(sm.MixedLM, "fit", fail)
    with pytest.warns(pc.InferenceWarning, match="MixedLM"):
        failed = result.compare(mixedlm=True)
    assert "did not converge" in failed["note"].iloc[-1]
    pd.testing.assert_frame_equal(failed.iloc[:-1], table.iloc[:-1])


def reml_effect(data):
    """Maximize the restricted likelihood of a random intercept over the ratio of the variances."""
    clusters = data.groupby("cluster").agg(y=("y", "mean"), n=("y", "size"), t=("treat", "first"))
    within = np.sum((data["y"] - data["cluster"].map(clusters["y"])) ** 2)

    def gls(ratio):
        weights = 1 / (ratio + 1 / clusters["n"])
        fit = sm.WLS(clusters["y"], sm.add_constant(clusters["t"]), weights).fit()
        deviance = (len(data) - 2) * np.log(within + fit.ssr) - np.log(weights).sum()
        return deviance - np.linalg.slogdet(fit.normalized_cov_params)[1], fit.params["t"]

    best = optimize.minimize_scalar(lambda r: gls(r)[0], bounds=(0, 10), options={"xatol": 1e-10})
    return gls(best.x)[1]


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_mixedlm_reaches_its_maximum_in_any_row_order(villages, seed):
    # On these rows the default optimizers stop at 1.7806, and may or may not say so.
    data = villages.assign(y=villages["y"].round(-1)).sample(frac=1, random_state=seed)
    found = ate(data).fit().compare(mixedlm=True).loc["mixedlm", "estimate"]
    close(found, reml_effect(data), 1e-5)


def test_balance_is_table_3(clinics):
    table = calibrated(clinics, "y ~ treat + age + region").fit().balance()
    control, treated = (clinics.query(f"pair == 2 and treat == {arm}") for arm in (0, 1))
    t = stats.ttest_ind(treated["age"], control["age"]).statistic
    close(table.loc["age", 2], [t * np.sqrt(1 / len(treated) + 1 / len(control)), t])
    odds = [
        ((a["region"] == "city").sum() + 0.5) / ((a["region"] != "city").sum() + 0.5)
        for a in (treated, control)
    ]
    close(table.loc[("region[city]", "odds ratio"), 2], odds[0] / odds[1])


def test_a_shifted_null_is_approximate_under_a_logit_link(clinics):
    result = calibrated(clinics, "event ~ treat + age", family=families.Binomial()).fit()
    assert result.randomization_test().exact
    with pytest.warns(pc.InferenceWarning, match="only for null=0"):
        result.randomization_test(0.1)


def test_family_errors(clinics):
    with pytest.raises(TypeError, match="Binomial\\(\\)"):
        calibrated(clinics, family="binomial")
    with pytest.raises(pc.DesignError, match="between 0 and 1"):
        calibrated(clinics, family=families.Binomial()).fit()


@pytest.mark.parametrize("weights", ["equal", "size"])
@pytest.mark.parametrize(
    ("formula", "family", "scale"),
    [
        ("y ~ treat + age", None, "difference"),
        ("event ~ treat + age", sm.families.Binomial(), "ratio"),
    ],
)
def test_covariates_of_the_cluster_are_a_second_stage_in_the_jackknife(
    formula, family, scale, weights
):
    def by_hand(data):
        pairs = calibrated(data, formula, family=family).fit(weights).pair_effects
        gap = data.groupby(["pair", "treat"])["wealth"].mean().unstack().diff(axis=1)[1]
        arms = np.polyfit(
            gap, pairs[["mean_control", "mean_treated"]], 1, w=pairs["weight"] ** 0.5
        )[1]
        return np.diff(arms if scale == "difference" else np.log(arms))[0]

    data = with_triples()
    result = calibrated(data, formula, family=family, cluster_covariates=["wealth"]).fit(
        weights, scale
    )
    refits = np.array([by_hand(data[data["pair"] != k]) for k in range(1, 8)])
    close(
        [result.params.iloc[0], result.bse.iloc[0]],
        [by_hand(data), np.sqrt(6) * refits.std()],
        1e-7,
    )


def test_with_covariates_of_the_cluster_alone_it_is_the_ate(villages):
    result = calibrated(villages, "y ~ treat", cluster_covariates="wealth").fit()
    plain = ate(villages, "y ~ treat + wealth").fit(
        "cluster", cov_type="jackknife", method="arithmetic"
    )
    same(result, plain)
    close(result.randomization_test().conf_int(), plain.randomization_test().conf_int())
    same(result.subgroups("female"), plain.subgroups("female"))
    same(result.moderators("pair"), plain.moderators("pair"))
    with pytest.warns(pc.DesignWarning, match="cluster_covariates="):
        calibrated(villages, "y ~ treat + wealth").fit()


@pytest.mark.parametrize(("n_pairs", "size", "most"), [(150, 200, 40), (60, 15, 60)])
@pytest.mark.parametrize(
    ("outcome", "family"), [("binary", sm.families.Binomial()), ("count", sm.families.Poisson())]
)
def test_expanded_refits_are_within_1e_6_of_exact_ones(
    monkeypatch, outcome, family, n_pairs, size, most
):
    data = pc.datasets.simulate_trial(n_pairs, size, outcome=outcome, effect=0.1, cv=0.5, rng=0)
    exact, without = [], calibration_glm._Solution.reweighted
    monkeypatch.setattr(
        calibration_glm._Solution, "reweighted", lambda *a: exact.append(1) or without(*a)
    )

    def errors():
        model = calibrated(
            data, "y ~ treat + x + female", family=family, cluster_covariates="wealth"
        )
        return [
            model.fit(w, scale).bse for w in ("equal", "size") for scale in ("difference", "ratio")
        ]

    expanded = errors()
    assert len(exact) <= most
    monkeypatch.setattr(calibration_glm, "TOLERANCE", 0)
    close(expanded, errors(), 1e-6)


def test_standardizing_leaks_no_numpy_warning(villages):
    data = villages.assign(y=villages["y"].mask(villages.index % 3 == 0), w=villages["age"])
    data["y"] = data["y"].mask(data["cluster"] == 3)
    for options in ({}, {"weights": "w"}, {"population": "population"}):
        result = warned(
            "pair 2", lambda o=options: calibrated(data, missing="standardize", **o).fit()
        )
        assert result.pair_effects.notna().all(axis=None)
    assert tmle(data, weights="w").fit().n_pairs == 16


def test_predictions_outside_the_familys_range():
    data = pc.datasets.simulate_trial(10, 30, effect=0.3, outcome="skewed", rng=1)
    with pytest.raises(pc.DesignError, match=r"Gamma\(sm.families.links.Log\(\)\)"):
        calibrated(data, "y ~ treat + x", family=sm.families.Gamma()).fit()
