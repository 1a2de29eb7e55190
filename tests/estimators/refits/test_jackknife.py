"""The jackknife against fits of the data without each set."""

import numpy as np
import pytest

import pairclust as pc
from pairclust.estimators.regression import df_of_mean
from tests.helpers import AIPW, ate, calibrated, close, iv, same, slow, text, tmle, with_triples

HOLDS = {"method": "hajek", "cov_type": "jackknife"}


def by_refitting(data, fit):
    refits = np.array(
        [fit(data[data["pair"] != k]).params.iloc[0] for k in sorted(set(data["pair"]))]
    )
    return np.sqrt(1 - 1 / len(refits)) * (refits.mean() - refits)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
@pytest.mark.parametrize("method", ["arithmetic", "harmonic", "hajek", "horvitz-thompson"])
@pytest.mark.parametrize("formula", ["event ~ treat", "event ~ treat + age + wealth"])
def test_average_effects(formula, method, scale):
    def fit(data):
        return ate(data, formula, weights="age").fit(None, method, "jackknife", scale)

    result = fit(with_triples())
    close(result.scores, by_refitting(with_triples(), fit), 1e-8)
    if method in ("arithmetic", "harmonic"):
        cr2 = ate(with_triples(), formula, weights="age").fit(None, method, "CR2", scale)
        close([result.params.iloc[0], result.df_resid], [cr2.params.iloc[0], cr2.df_resid])


@pytest.mark.filterwarnings("ignore:Dropped covariate")
@pytest.mark.parametrize("method", ["arithmetic", "hajek"])
def test_a_slope_that_one_pair_identifies_is_dropped_from_its_refit(villages, method):
    data = villages.assign(flag=1.0 * (villages["cluster"] == 1) + (villages["pair"] == 2))

    def fit(data):
        return ate(data, "y ~ treat + age + flag").fit(method=method, cov_type="jackknife")

    close(fit(data).scores, by_refitting(data, fit), 1e-7)


def test_hajek_with_a_covariate_by_hand(villages):
    means = villages.groupby(["pair", "treat"])[["y", "age"]].mean().groupby("pair").diff().dropna()
    slope = np.polyfit(means["age"], means["y"], 1, w=np.sqrt(villages.groupby("pair").size()))[0]
    arms = villages.groupby("treat")[["y", "age"]].mean()
    adjusted = arms["y"] - slope * (arms["age"] - villages["age"].mean())
    model = ate(villages, "y ~ treat + age")
    close(model.fit(method="hajek").params, adjusted[1] - adjusted[0])
    close(model.fit(method="hajek", scale="ratio").params, np.log(adjusted[1] / adjusted[0]))
    moved = villages.assign(
        y=1e6 - 7 * villages["y"], age=villages["age"] + 1e6, treat=1 - villages["treat"]
    )
    close(ate(moved, "y ~ treat + age").fit(**HOLDS).bse, 7 * model.fit(**HOLDS).bse, 1e-7)


@pytest.mark.parametrize("method", ["arithmetic", "hajek"])
@pytest.mark.parametrize("more", ["", " + age"])
def test_complier_effects(villages, method, more):
    def fit(data):
        return iv(data, "y ~ [took_up ~ treat]" + more).fit(cov_type="jackknife", method=method)

    result = fit(villages)
    close(result.scores, by_refitting(villages, fit), 1e-8)
    for end in result.anderson_rubin().intervals[0]:
        shifted = ate(
            villages.assign(y=villages["y"] - end * villages["took_up"]), "y ~ treat" + more
        )
        close(shifted.fit(method=method, cov_type="jackknife").pvalues, 0.05, 1e-7)
    same(
        fit(villages.assign(took_up=villages["treat"])),
        ate(villages, "y ~ treat" + more).fit(None, method, "jackknife"),
    )


@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
@pytest.mark.parametrize("outcome", ["y", "event"])
@pytest.mark.parametrize("options", [{}, {"scale": "ratio"}, slow({"select": True})])
def test_tmle_refits_every_model_and_is_the_default_with_lost_clusters(villages, outcome, options):
    lost = villages["cluster"].isin([1, 2, 7, 12, 17, 22, 25, 30])
    data = villages.assign(**{outcome: villages[outcome].mask(lost)})

    def model(data):
        return tmle(
            data,
            f"{outcome} ~ treat + baseline + age",
            propensity="wealth",
            censoring="treat * wealth",
        )

    def published(data):
        return model(data).fit(cov_type="influence curve", **options)

    result = model(data).fit(**options)
    assert (result.cov_type, result.df_resid) == ("jackknife", 15)
    close(result.params, published(data).params)
    close(result.scores, by_refitting(data, published), 1e-6, 1e-10)


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: ate(d, "event ~ treat").fit(scale="ratio", **HOLDS),
        lambda d: calibrated(d, "event ~ treat").fit(scale="ratio"),
        lambda d: tmle(d, "event ~ treat").fit(scale="ratio", cov_type="jackknife"),
        lambda d: iv(d.assign(took_up=d["event"] * d["treat"])).fit(
            cov_type="jackknife", method="arithmetic"
        ),
    ],
)
def test_a_refit_that_fails_is_stated(clinics, fit):
    data = clinics.assign(
        event=clinics["event"] * ((clinics["treat"] == 0) | (clinics["pair"] == 3))
    )
    with pytest.warns(pc.InferenceWarning):
        result = fit(data)
    assert np.isfinite(result.bse).all()
    assert "Without pair 3 there is no estimate" in text(result)


def test_subgroups_and_joint_tests_follow(villages):
    for fit in (lambda d: ate(d).fit(**HOLDS), lambda d: tmle(d).fit(cov_type="jackknife")):
        groups, alone = fit(villages).subgroups("female"), fit(villages.query("female == 1"))
        close(groups.summary_frame().iloc[1], alone.summary_frame())
    both = pc.joint(
        {name: ate(villages, f"{name} ~ treat").fit(**HOLDS) for name in ("y", "visits")}
    )
    close(both.t_test("y - visits = 0").sd, ate(villages, "I(y - visits) ~ treat").fit(**HOLDS).bse)


@pytest.mark.parametrize("largest", [1, 30, 150, 1e4])
def test_the_df_of_a_weighted_mean_are_those_of_the_dense_formula(largest):
    weights = np.append(np.random.default_rng(0).lognormal(size=11), largest)
    weights /= weights.sum()
    residual_maker = np.eye(12) - weights
    cov = residual_maker @ residual_maker.T
    form = np.diag(weights**2 / np.diag(cov)) @ cov
    close(df_of_mean(weights), np.trace(form) ** 2 / np.trace(form @ form), 1e-9)


@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
@pytest.mark.parametrize("code", [99_999_999, 1e10])
@pytest.mark.parametrize(
    ("model", "options"),
    [(ate, AIPW), (ate, {"cov_type": "jackknife"}), (ate, {"method": "hajek"}), (calibrated, {})],
)
def test_a_refit_keeps_a_slope_that_one_huge_value_hides(even, model, options, code):
    data = even.assign(x=even["x"].mask(even.index == 5, code))

    def fit(rows):
        return model(rows, "y ~ treat + x").fit(**options)

    refits = [fit(data[data["pair"] != k]).params.iloc[0] for k in data["pair"].unique()]
    close(fit(data).bse, np.sqrt(11 * np.var(refits)), 1e-5)
