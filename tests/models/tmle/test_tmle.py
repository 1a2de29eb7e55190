import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import pairclust as pc
from tests.helpers import ate, close, same, slow, text, tmle, with_triples
from tests.kinds import labelled

BINOMIAL = sm.families.Binomial()


@pytest.mark.parametrize("target", ["sample", "population"])
@pytest.mark.parametrize(
    ("outcome", "scale"),
    [("y", "difference"), ("event", "difference"), ("visits", "ratio"), ("event", "odds_ratio")],
)
def test_without_covariates_it_is_the_cluster_level_ate(outcome, scale, target):
    data, formula = with_triples(), f"{outcome} ~ treat"
    same(
        tmle(data, formula).fit(target, scale, cov_type="influence curve"),
        ate(data, formula).fit("cluster", scale=scale, method="arithmetic"),
    )


def by_hand(clusters, outcome, propensity, censoring, train=None):
    """Return each cluster's S and targeted effect, with statsmodels' regressions."""
    clusters = clusters.assign(seen=1.0 * clusters["event"].notna())
    fit_on = clusters if train is None else clusters[train]
    arms = [clusters.assign(treat=arm) for arm in (0, 1)]

    def predict(formula):
        fit = smf.glm(formula, fit_on, family=BINOMIAL).fit(tol=1e-13)
        return np.array([fit.predict(arm) for arm in arms])

    q = special.logit(predict(f"event ~ treat + {outcome}"))
    g = predict(f"treat ~ {propensity}")[0].clip(0.025, 0.975)
    h = np.array([-1 / (1 - g), 1 / g]) / (predict(f"seen ~ {censoring}") if censoring else 1)
    own = clusters["treat"].to_numpy(), np.arange(len(clusters))
    use = (clusters["seen"] == 1) & (True if train is None else train)
    step = sm.GLM(clusters["event"][use], h[own][use], BINOMIAL, offset=q[own][use]).fit(tol=1e-13)
    q = special.expit(q + step.params.iloc[0] * h)
    return (h[own] * (clusters["event"] - q[own])).fillna(0), q[1] - q[0]


def cluster_means(data):
    columns = ["pair", "treat", "event", "baseline", "wealth", "age"]
    return data.groupby("cluster")[columns].mean().astype({"treat": int})


def test_censoring_and_propensity_equal_a_fit_by_hand(villages):
    data = villages.assign(
        event=villages["event"].mask(villages["cluster"].isin([1, 2, 7, 12, 17, 22, 30]))
    )
    clusters = cluster_means(data)
    s, effects = by_hand(clusters, "baseline", "age", "treat * wealth")
    model = tmle(data, "event ~ treat + baseline", propensity="age", censoring="treat * wealth")
    for target, influence in (("sample", s), ("population", s + effects)):
        result = model.fit(target, cov_type="influence curve")
        close(result.params, effects.mean(), 1e-7)
        close(result.bse, influence.groupby(clusters["pair"]).mean().sem(), 1e-7)
    assert (result.n_pairs, result.n_clusters) == (16, 32)
    assert "7 clusters kept without an outcome" in text(result)


def test_selection_risks_equal_cross_validation_by_hand(clinics):
    result = tmle(clinics, "event ~ treat + age + baseline").fit(
        select=True, cov_type="influence curve"
    )
    clusters, table = cluster_means(clinics), result.selection

    def risk(outcome, propensity):
        terms = [name.replace("(none)", "1") for name in (outcome, propensity)]
        folds = [clusters["pair"] != k for k in range(1, 8)]
        return np.mean([by_hand(clusters, *terms, None, t)[0][~t].mean() ** 2 for t in folds])

    outcome = table.loc["outcome", "risk"].idxmin()
    close(
        table.loc["outcome", "risk"], [risk(name, "1") for name in table.loc["outcome"].index], 1e-6
    )
    close(
        table.loc["propensity", "risk"],
        [risk(outcome, name) for name in table.loc["propensity"].index],
        1e-6,
    )
    chosen = [name.replace("(none)", "1") for _, name in table.index[table["chosen"]]]
    same(
        result,
        tmle(clinics, f"event ~ treat + {chosen[0]}", propensity=chosen[1]).fit(
            cov_type="influence curve"
        ),
    )
    assert "(chosen)" in text(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
def test_tmle_removes_the_bias_of_complete_pairs():
    """The effect grows with wealth, and poor treated clusters are the ones that go missing."""
    rng, estimates = np.random.default_rng(0), []
    for _ in range(200):
        wealth = np.repeat(rng.normal(size=60), 2) + rng.normal(size=120) / 2
        treat = np.arange(120) % 2
        y = wealth + treat * (1 + wealth) + rng.normal(size=120) / 2
        y[rng.random(120) > special.expit(1.2 + wealth * treat)] = np.nan
        data = pd.DataFrame({"pair": np.arange(120) // 2, "treat": treat, "wealth": wealth, "y": y})
        targeted = tmle(data, "y ~ treat + wealth", clusters=None, censoring="treat * wealth")
        estimates.append([m.fit().params.iloc[0] for m in (ate(data, clusters=None), targeted)])
    bias, error = np.mean(estimates, axis=0) - 1, np.std(estimates, axis=0) / np.sqrt(200)
    assert bias[0] > 10 * error[0]
    assert abs(bias[1]) < 3 * error[1]


def test_an_arm_with_no_events(clinics):
    data = clinics.assign(event=clinics["event"] * (1 - clinics["treat"]))
    same(
        tmle(data, "event ~ treat").fit(cov_type="influence curve"),
        ate(data, "event ~ treat").fit("cluster", method="arithmetic"),
    )
    assert tmle(data, "event ~ treat + age").fit(cov_type="influence curve").treated_mean == 0
    with pytest.raises(pc.DesignError, match="no events"):
        tmle(data, "event ~ treat + age").fit(scale="ratio", cov_type="influence curve")


def test_separation_is_named(clinics):
    data = clinics.assign(
        event=clinics["wealth"] > 0, copy=clinics["treat"] + clinics["wealth"] / 100
    )
    with pytest.raises(pc.DesignError, match="'event' is separated by covariate 'wealth'"):
        tmle(data, "event ~ treat + wealth").fit(cov_type="influence curve")
    with pytest.raises(pc.DesignError, match="treatment is separated by covariate 'copy'"):
        tmle(data, propensity="copy").fit(cov_type="influence curve")


@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
@pytest.mark.parametrize("options", [{}, {"scale": "ratio"}, slow({"select": True})])
def test_rare_outcomes_give_an_answer_or_a_reason(options):
    answered = 0
    for seed in range(30):
        data = pc.datasets.simulate_trial(
            6, 15, outcome="binary", control_mean=0.02, effect=0, rng=seed
        )
        try:
            result = tmle(data, "y ~ treat + wealth", propensity="x").fit(
                **options, cov_type="influence curve"
            )
        except pc.DesignError as error:
            assert "separate" in str(error) or "no events" in str(error)
            continue
        answered += 1
        assert np.isfinite([result.params, result.bse]).all()
        assert result.bse.iloc[0] > 0 or "standard error is 0" in text(result)
    assert answered > 15


@pytest.mark.parametrize("censoring", ["I(1 - treat):wealth", "I(treat * wealth)"])
def test_censoring_must_name_the_treatment_plainly(clinics, censoring):
    with pytest.raises(pc.DesignError, match="write an interaction as 'treat:x'"):
        tmle(clinics, censoring=censoring)


def test_too_many_covariates_and_too_few_outcomes(clinics):
    with pytest.raises(pc.DesignError, match="more covariates than the pairs can support"):
        tmle(clinics, "y ~ treat + age + baseline + wealth + female + region").fit(
            cov_type="influence curve"
        )
    data = clinics.assign(y=clinics["y"].where((clinics["treat"] == 0) | (clinics["pair"] == 1)))
    with pytest.raises(pc.DesignError, match="7 control and 1 treated"):
        tmle(data).fit()


def test_nested_censoring_terms():
    data = pc.datasets.simulate_trial(20, 8, lost_clusters=0.25, informative=True, rng=2)
    data = labelled(data, "control", "program")
    same(*(tmle(data, "y ~ treat", censoring=f"treat{op}wealth").fit() for op in "/*"))


@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
@pytest.mark.parametrize(("estimand", "scale"), [("sample", "ratio"), ("population", "difference")])
def test_the_jackknife_chooses_as_a_fit_without_each_pair_does(estimand, scale):
    data = pc.datasets.simulate_trial(8, 15, outcome="binary", control_mean=0.3, rng=4)

    def fit(rows, **options):
        model = tmle(rows, "y ~ treat + x + wealth")
        return model.fit(estimand, select=True, scale=scale, **options)

    others = [data[data["pair"] != pair] for pair in data["pair"].unique()]
    refits = [fit(rows, cov_type="influence curve").params.iloc[0] for rows in others]
    close(fit(data).bse, np.sqrt(7) * np.std(refits), 1e-7)
