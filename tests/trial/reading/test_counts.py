"""Counts give what the expanded rows give, and ratios run through every follow-up."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.meta_analysis import effectsize_2proportions

import pairclust as pc
from tests.helpers import (
    DESIGN,
    ate,
    calibrated,
    cells,
    close,
    iv,
    same,
    slow,
    text,
    tmle,
    two_stage,
    with_triples,
)

pytestmark = pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")

BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()
RIGHT = "treat + region + female"
MODELS = {
    "ate": lambda d, y, **k: ate(d, f"{y} ~ treat + female", **k).fit(),
    "ratio": lambda d, y, **k: ate(d, f"{y} ~ treat", **k).fit(scale="ratio"),
    "population": lambda d, y, **k: ate(d, f"{y} ~ treat", population="population", **k).fit(),
    "iv": lambda d, y, **k: iv(d, f"{y} ~ [took_up ~ treat]", **k).fit(),
    "linear": lambda d, y, **k: calibrated(d, f"{y} ~ {RIGHT}", **k).fit(),
    "logit": lambda d, y, **k: calibrated(d, f"{y} ~ {RIGHT}", family=BINOMIAL, **k).fit(
        scale="odds_ratio"
    ),
    "tmle": lambda d, y, **k: tmle(d, f"{y} ~ treat + female", **k).fit(),
    "two-stage": lambda d, y, **k: two_stage(d, f"{y} ~ {RIGHT}", family=BINOMIAL, **k).fit(
        "ratio"
    ),
    "learner": lambda d, y, **k: two_stage(d, f"{y} ~ {RIGHT}", learner=Ridge(), **k).fit(),
    "pipeline": lambda d, y, **k: two_stage(
        d,
        f"{y} ~ {RIGHT}",
        learner=make_pipeline(StandardScaler(), LogisticRegression(tol=1e-10)),
        **k,
    ).fit(),
}
KEYS = ["pair", "cluster", "treat", "population", "region", "female", "took_up", "half"]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("form", ["trials", "failures", "freq_weights"])
@pytest.mark.parametrize("name", [slow(n) if n == "pipeline" else n for n in MODELS])
def test_counts_equal_the_expanded_rows(name, form, weights):
    people = with_triples().assign(half=lambda d: d.index % 2)
    keys = KEYS + ["event"] * (form == "freq_weights")
    table = people.groupby(keys).agg(d=("event", "sum"), n=("event", "size")).reset_index()
    for data in (people, table):
        data["w"] = 1 + data["female"] + data["cluster"] / 10
    left, keywords = {
        "trials": ("d", {"trials": "n"}),
        "failures": ("d + I(n - d)", {}),
        "freq_weights": ("event", {"freq_weights": "n"}),
    }[form]
    if form == "failures" and name not in ("logit", "two-stage"):
        with pytest.raises(pc.DesignError, match="two columns on the left"):
            MODELS[name](table, left, weights=weights)
        return
    counted = MODELS[name](table, left, weights=weights, **keywords)
    expanded = MODELS[name](people, "event", weights=weights)
    same(counted, expanded, 1e-7)
    assert counted.nobs == expanded.nobs == len(people)
    close(counted.pair_effects, expanded.pair_effects, 1e-7)
    assert pc.design.consort(counted).table.equals(pc.design.consort(expanded).table)
    if name != "population":
        same(counted.subgroups("half", data=table), expanded.subgroups("half"), 1e-6)
    if name != "tmle":
        close(counted.randomization_test().pvalue, expanded.randomization_test().pvalue)
    if name in ("ate", "linear"):
        close(counted.balance(), expanded.balance())
        close(counted.compare(), expanded.compare(), 1e-6, 1e-12)


@pytest.mark.slow
def test_mixedlm_gets_the_people(villages):
    people = villages.assign(y=villages["y"].round(-1))
    table = people.groupby(["pair", "cluster", "treat", "y"]).size().reset_index(name="n")
    fits = ate(table, freq_weights="n").fit(), ate(people).fit()
    close(*(fit.compare(mixedlm=True).loc["mixedlm", "se"] for fit in fits), 1e-5)


def test_lost_people_count_as_they_would_in_rows(villages):
    people = villages.assign(event=villages["event"].mask(villages.index % 4 == 0))
    table = people.groupby(["pair", "cluster", "treat", "female", "event"], dropna=False).size()
    options = {"formula": "event ~ treat + female", "family": BINOMIAL, "missing": "standardize"}
    counted = calibrated(table.reset_index(name="n"), freq_weights="n", **options).fit()
    same(counted, calibrated(people, **options).fit())


def test_two_columns_of_endog():
    data = pc.datasets.mwanza()
    endog = np.column_stack([data["events"], data["n"] - data["events"]])
    with pytest.raises(pc.DesignError, match="two columns on the left.*trials="):
        pc.PairedClusterATE(endog, data["arm"], pairs=data["pair"])
    result = pc.CalibratedPairedCluster(
        endog, data["arm"], pairs=data["pair"], family=BINOMIAL
    ).fit()
    same(result, calibrated(data, "events ~ arm", clusters=None, trials="n", family=BINOMIAL).fit())


@pytest.mark.parametrize(
    ("left", "keywords", "column", "value", "message"),
    [
        ("events", {"trials": "n"}, "events", 900, "'events' exceeds 'n' in rows 3"),
        ("events", {"trials": "n"}, "events", 0.5, "negative or fractional in rows 3"),
        ("events", {"exposure": "n"}, "events", -1, "negative or fractional in rows 3"),
        ("events", {"trials": "n"}, "n", 700.5, "in rows 3.*exposure="),
        ("events", {"exposure": "n"}, "n", 0, "events where 'n' is zero in rows 3"),
        ("events", {"exposure": "n"}, "n", -2, "negative in rows 3"),
        ("events", {"freq_weights": "n"}, "n", 1.5, "in rows 3.*weights="),
    ],
)
def test_impossible_counts_name_their_rows(left, keywords, column, value, message):
    data = pc.datasets.mwanza().astype({column: float})
    data.loc[3, column] = value
    with pytest.raises(pc.DesignError, match=message):
        ate(data, f"{left} ~ arm", clusters=None, **keywords)


@pytest.fixture
def visits(villages):
    return villages.assign(years=np.random.default_rng(0).uniform(0.5, 2, len(villages)))


def test_a_denominator_given_as_weights_warns(visits):
    with pytest.warns(pc.DesignWarning, match="exposure='years'"):
        ate(visits, "visits ~ treat", weights="years")
    with pytest.warns(pc.DesignWarning, match="trials='n'"):
        ate(pc.datasets.mwanza(), "events ~ arm", clusters=None, weights="n")


@pytest.mark.parametrize("model", [ate, calibrated, tmle, two_stage])
def test_a_rate_is_the_same_by_person_by_cluster_and_in_any_unit(visits, model):
    table = visits.groupby(["pair", "cluster", "treat"])[["visits", "years"]].sum().reset_index()
    fits = [
        model(data, "visits ~ treat", exposure=data["years"] * unit).fit(scale="ratio")
        for data, unit in ((visits, 1), (table, 365))
    ]
    same(*fits)
    close(*(fit.pair_effects[["effect", "se"]] for fit in fits))


def test_calibration_takes_time_as_an_offset(visits):
    glm = smf.glm(
        "visits ~ C(cluster) + age", visits, family=POISSON, exposure=visits["years"]
    ).fit()
    result = calibrated(visits, "visits ~ treat + age", family=POISSON, exposure="years").fit(
        scale="ratio"
    )
    rates = {}
    for (pair, arm), cluster in visits.groupby(["pair", "treat"])["cluster"].first().items():
        rows = visits[visits["pair"] == pair].assign(cluster=cluster)
        rates[pair, arm] = glm.predict(rows, exposure=rows["years"]).sum() / rows["years"].sum()
    rates = pd.Series(rates).unstack()
    close(result.params, np.log(rates[1].mean() / rates[0].mean()), 1e-7)
    close(result.pair_effects["effect"], np.log(rates[1] / rates[0]), 1e-7)


def test_calibrated_log_ratios_have_the_delta_methods_covariance(clinics):
    glm = smf.glm("event ~ 0 + C(cluster) + age", clinics, family=BINOMIAL).fit(cov_type="HC0")
    treated = clinics.groupby("cluster")["treat"].first().to_numpy()

    def effects(params):
        logs = [
            np.log(
                np.mean(
                    1
                    / (
                        1
                        + np.exp(
                            -params[g] - params[-1] * clinics["age"][clinics["pair"] == g // 2 + 1]
                        )
                    )
                )
            )
            for g in range(14)
        ]
        return (logs * (2 * treated - 1)).reshape(7, 2).sum(axis=1)

    params = glm.params.to_numpy()
    slopes = np.array(
        [(effects(params + e) - effects(params - e)) / 2e-6 for e in 1e-6 * np.eye(15)]
    )
    result = calibrated(clinics, "event ~ treat + age", family=BINOMIAL).fit(scale="ratio")
    close(result.cov_pair_effects(), slopes.T @ glm.cov_params().to_numpy() @ slopes, 1e-5, 1e-9)


@pytest.mark.parametrize(("scale", "name"), [("ratio", "rr"), ("odds_ratio", "or")])
def test_pair_ratios_are_the_usual_ones_with_half_added_for_a_zero(scale, name):
    data = pc.datasets.mwanza()
    data.loc[data["events"].eq(4).idxmax(), "events"] = 0
    result = ate(data, "events ~ arm", clusters=None, trials="n").fit(
        scale=scale, method="arithmetic"
    )
    (a, n1), (c, n0) = (
        data[["events", "n"]].to_numpy(float)[rows].T for rows in (slice(6), slice(6, 12))
    )
    half = (a == 0) / 2
    effect, variance = effectsize_2proportions(
        a + half, n1 + 2 * half, c + half, n0 + 2 * half, name
    )
    close(result.pair_effects[["effect", "se"]].T, [effect, np.sqrt(variance)])
    close(result.compare().loc["mean", "estimate"], effect.mean())
    close(result.moderators("1").params, result.pair_effects["weight"] @ effect)
    assert "0.5 is added to the cells of pair" in text(result.meta_analysis())
    zeros = ate(data.replace({"events": {4: 0}}), "events ~ arm", clusters=None, trials="n")
    zeros = zeros.fit(scale=scale)
    for call in (zeros.meta_analysis, lambda: zeros.moderators("1")):
        with pytest.raises(pc.DesignError, match="of 6 pairs, an arm has no events"):
            call()
    with pytest.warns(pc.InferenceWarning, match="not estimable"):
        assert zeros.compare()["estimate"].notna().tolist() == [True] + [False] * 6
    assert sum("not estimable" in row for row in cells(pc.comparison_table(zeros))) == 6


def test_mantel_haenszel():
    data = pc.datasets.mwanza()
    cells = data.assign(rest=data["n"] - data["events"])[["events", "rest"]].to_numpy()
    pooled = sm.stats.StratifiedTable([cells[[k, k + 6]] for k in range(6)]).riskratio_pooled
    result = ate(data, "events ~ arm", clusters=None, trials="n").fit(
        method="harmonic", scale="ratio"
    )
    close(result.summary_frame(exponentiate=True)["estimate"], pooled)


def test_whatever_shows_a_log_says_so(villages):
    result = calibrated(villages, "event ~ treat + age", family=BINOMIAL).fit(scale="ratio")
    for fit in (
        result,
        result.meta_analysis(),
        result.subgroups("female"),
        result.moderators("pair"),
    ):
        shown, logs = text(fit), fit.summary_frame()
        assert shown.index(" ratio P>") < shown.index("log ratio coef")
        ratios = fit.summary_frame(exponentiate=True)
        close(ratios[["estimate", "lower", "upper"]], np.exp(logs[["estimate", "lower", "upper"]]))
        close(fit.summary2().tables[1]["Coef."], fit.params)
        assert "log ratio" in repr(logs)
    assert all("log ratio" in repr(table) for table in (result.pair_effects, result.compare()))
    with pytest.raises(ValueError, match="applies to ratios"):
        ate(villages).fit().summary_frame(exponentiate=True)


def test_a_table_without_sd_says_how_to_get_the_errors(villages):
    table = villages.groupby(["pair", "cluster", "treat"])["event"].agg(["mean", "size", "std"])
    columns = {"treatment": "treat", "mean": "mean", "size": "size"} | DESIGN
    with pytest.raises(pc.DesignError, match="sd=.*trials="):
        pc.PairedClusterATE.from_summary(table, **columns).fit().meta_analysis()
    fits = (
        pc.PairedClusterATE.from_summary(table, sd="std", **columns),
        ate(villages, "event ~ treat"),
    )
    close(*(model.fit(scale="ratio").pair_effects for model in fits))


def simulate_rates(rng, n_pairs, rates, time, k):
    true = np.tile(rates, n_pairs) * rng.gamma(1 / k**2, k**2, 2 * n_pairs)
    rows = np.arange(2 * n_pairs)
    columns = {"pair": rows // 2, "cluster": rows, "treat": rows % 2, "time": time}
    return pd.DataFrame(columns | {"events": rng.poisson(true * time)})


@pytest.mark.slow
def test_power_for_rates_by_simulation():
    plan = pc.design.PairedClusterPower(rates=(0.02, 0.013), person_time=1500, k=0.25)
    simulated = pc.design.simulate_power(
        lambda rng: simulate_rates(rng, 10, plan.rates, 1500, 0.25),
        lambda data: ate(data, "events ~ treat", exposure="time"),
        n_sims=1000,
        rng=0,
        progress=False,
    )
    assert abs(plan.power(n_pairs=10) - simulated.power) < 3 * simulated.mc_error
    for unknown in ("person_time", "k"):
        found = plan.solve_power(n_pairs=10, power=plan.power(n_pairs=10), **{unknown: None})
        close(found, getattr(plan, unknown), 1e-7)


def test_power_from_k_is_near_hayes_and_bennetts_count():
    plan = pc.design.PairedClusterPower(proportions=(0.02, 0.01), cluster_size=1000, k=0.25)
    assert np.ceil(plan.solve_power(power=0.8)) == np.ceil(6.77)
    with pytest.raises(ValueError, match="k replaces icc"):
        plan.power(n_pairs=7, icc=0.1)


def test_k_from_baseline_pairs():
    data = simulate_rates(np.random.default_rng(0), 20_000, (0.05, 0.05), 1000, 0.25)
    k = pc.design.estimate_k(data, "events", exposure="time", **DESIGN)
    rates = (data["events"] / 1000).to_numpy().reshape(-1, 2)
    excess = np.mean(np.diff(rates) ** 2) / 2 - rates.mean() / 1000
    close(k, np.sqrt(excess / np.mean(rates.mean(axis=1) ** 2)))
    close(k, 0.25, 0.06)


def test_two_binary_outcomes_are_not_events_and_failures(clinics):
    with pytest.raises(pc.DesignError, match="two outcomes.*joint"):
        calibrated(clinics, "event + female ~ treat", family=BINOMIAL)
    same(
        calibrated(clinics, "event + I(1 - event) ~ treat", family=BINOMIAL).fit(),
        calibrated(clinics, "event ~ treat", family=BINOMIAL).fit(),
    )
