"""Several arms against one control."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pairclust as pc
from tests.helpers import ate, calibrated, close, districts, iv, text, tmle, two_stage

pytestmark = pytest.mark.filterwarnings("ignore:.*Caution")

ARMS = {"cash": "Nutrition + WSH", "food": "2 (meals), a-b", "usual": "usual"}
FITS = {
    "ate": lambda d, **k: ate(d, "y ~ arm", **k).fit(method="arithmetic"),
    "adjusted": lambda d, **k: ate(d, "y ~ age + arm", weights="years", **k).fit(method="hajek"),
    "aipw": lambda d, **k: ate(d, "y ~ arm + age + wealth", **k).fit(method="aipw"),
    "rate": lambda d, **k: ate(d, "cases ~ arm", exposure="years", **k).fit(scale="ratio"),
    "logit": lambda d, **k: calibrated(
        d, "event ~ arm + age", family=sm.families.Binomial(), **k
    ).fit(),
    "two-stage": lambda d, **k: two_stage(d, "y ~ arm + age + wealth", **k).fit(),
    "tmle": lambda d, **k: tmle(d, "y ~ arm + wealth", **k).fit(),
}


@pytest.fixture
def later():
    return districts().query("round == 1")


@pytest.fixture
def uneven(later):
    """Set 1 lacks an arm, and set 2 has a second control."""
    second = later.query("pair == 1 and arm == 'food'").index
    data = later.copy()
    data.loc[second, ["pair", "arm"]] = [2, "usual"]
    return data.replace({"arm": ARMS})


@pytest.mark.parametrize("rounds", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_each_arm_is_its_own_fit(uneven, name, rounds):
    keywords = {"control": "usual"}
    if rounds:
        first = uneven.assign(
            round=0,
            y=uneven["years"],
            cases=uneven["age"],
            event=uneven["seen"],
        )
        uneven = pd.concat([first, uneven], ignore_index=True)
        keywords |= {"time": "round", "before": 0}
    result = FITS[name](uneven, **keywords)
    groups = result.subgroups("female")
    for arm, own in result.arms.items():
        keep = uneven["arm"].isin([arm, "usual"]) & uneven["pair"].isin(
            uneven.query("arm == @arm")["pair"]
        )
        alone, parameter = FITS[name](uneven[keep], **keywords), f"arm[T.{arm}]"
        close(result.summary_frame().loc[parameter], alone.summary_frame(), 1e-7)
        assert text(own) == text(alone)
        close(groups.bse.filter(like=parameter), alone.subgroups("female").bse, 1e-7)
    assert groups.test_homogeneity().df_num == 2
    assert result.nobs == (uneven["round"] == 1).sum()


def test_arms_are_compared_by_name(uneven):
    result = FITS["ate"](uneven, control="usual")
    test = result.t_test("arm[T.Nutrition + WSH] - arm[T.2 (meals), a-b] = 0")
    close(test.effect, -np.diff(result.params.sort_index(ascending=False)))
    close(result.t_test("Nutrition + WSH = arm[T.2 (meals), a-b]").pvalue, test.pvalue)
    assert result.arms["Nutrition + WSH"].plot_forest().axes
    with pytest.raises(AttributeError, match=r"result.arms\[.*\].compare"):
        result.compare()


def test_what_is_refused(later):
    with pytest.raises(pc.DesignError, match="has 3.*control="):
        ate(later, "y ~ arm")
    with pytest.raises(pc.DesignError, match="IV takes two arms"):
        iv(later, "y ~ [seen ~ arm]", control="usual")
    with pytest.raises(pc.DesignError, match="Arm 'cahs': At least two usable pairs"):
        ate(
            later.assign(arm=later["arm"].mask(later["cluster"] == 2, "cahs")),
            "y ~ arm",
            control="usual",
        )
    apart = {
        arm: FITS["ate"](later.query("arm != @arm"), control="usual") for arm in ("cash", "food")
    }
    with pytest.raises(pc.DesignError, match="no possible assignment"):
        pc.joint(apart).randomization_test()


def test_a_lost_cluster_costs_only_its_own_arm_a_pair(later):
    data = later.assign(y=later["y"].mask((later["pair"] == 3) & (later["arm"] == "cash")))
    for clusters in ("cluster", "arm"):
        with pytest.warns(pc.DesignWarning, match="Arm 'cash': In pair 3") as caught:
            result = FITS["ate"](data, control="usual", clusters=clusters)
        assert (len(caught), result.summary_frame()["df"].tolist()) == (1, [8, 9])
    assert "Arm 'cash': In pair 3" in text(result)


@pytest.mark.parametrize("options", [{}, {"estimand": "cluster"}, {"method": "harmonic"}])
def test_max_t_is_exact_by_enumeration(uneven, options):
    data = uneven.query("pair <= 4").assign(y=lambda d: d["y"] + (d["arm"] != "usual"))
    table = data.groupby(["pair", "cluster", "arm"])["y"].agg(["mean", "size"]).reset_index()
    sets = [
        (g["arm"].to_numpy(), g["mean"].to_numpy(), g["size"].to_numpy())
        for _, g in table.groupby("pair")
    ]
    result = ate(data, "y ~ arm", control="usual").fit(**{"method": "arithmetic"} | options)

    def t(orders, arm):
        terms = []
        for labels, (_, means, sizes) in zip(map(np.array, orders), sets, strict=True):
            u = sizes if "estimand" not in options else np.ones(len(sizes))
            if arm in labels:
                (u1, y1), (u0, y0) = (
                    (u[m].sum(), np.average(means[m], weights=u[m]))
                    for m in (labels == arm, labels == "usual")
                )
                terms.append((u1 * u0 / (u1 + u0) if "method" in options else u1 + u0) * (y1 - y0))
        return abs(np.mean(terms)) / np.std(terms, ddof=1) * len(terms) ** 0.5

    observed = np.array([t([s[0] for s in sets], arm) for arm in result.arms])
    every = np.array(
        [
            [t(o, arm) for arm in result.arms]
            for o in product(*(set(permutations(s[0])) for s in sets))
        ]
    )
    test, top = result.randomization_test(statistic="estimate"), observed.argmax()
    close(observed, result.tvalues.abs())
    assert (test.exact, test.n_assignments) == (True, 2 * 12 * 6 * 6)
    close(test.pvalue_unadjusted, np.mean(every >= observed - 1e-9, axis=0))
    close(test.pvalue.iloc[top], np.mean(every.max(axis=1) >= observed[top] - 1e-9))
    close(
        result.randomization_test(exact=False, statistic="estimate").pvalue, test.pvalue, 0, 0.006
    )


@pytest.mark.parametrize("name", ["adjusted", "rate", "logit", "two-stage"])
def test_adjusted_fits_permute_values_that_no_relabelling_changes(later, name):
    rotated = later.replace({"arm": {"usual": "cash", "cash": "food", "food": "usual"}})
    flips = [
        FITS[name](data, control="usual")._scored_effects()[0].reassignment
        for data in (later, rotated)
    ]
    close(*(f.statistic.values @ f.mix(0) for f in flips), 1e-7, 1e-10)
    assert (
        FITS[name](later, control="usual")
        .randomization_test(n_draws=999, rng=0)
        .pvalue.between(0, 1)
        .all()
    )


def test_max_t_with_sets_too_large_to_list():
    rng, rows = np.random.default_rng(0), np.arange(9 * 8)
    data = pd.DataFrame({"pair": rows // 9, "cluster": rows, "treat": np.maximum(rows % 9 - 1, 0)})
    result = ate(data.assign(y=rng.normal(size=72) + 4 * (data["treat"] == 3)), control=0).fit()
    test = result.randomization_test(n_draws=5000, rng=1)
    assert list(test.pvalue.index[test.pvalue < 0.01]) == ["treat[T.3]"]
    close(test.pvalue_unadjusted, result.pvalues, 0, 0.05)


@pytest.mark.parametrize("use_t", [True, False])
def test_simultaneous_intervals_use_the_multivariate_t(later, use_t):
    names = ("y", "event", "cases")
    both = pc.joint(
        {
            name: ate(later, f"{name} ~ arm", control="usual").fit(use_t=use_t, method="arithmetic")
            for name in names
        }
    )
    limits = both.conf_int(0.1, simultaneous=True)
    bar = ((limits[1] - both.params) / both.bse).to_numpy()
    correlation = both.cov_params().to_numpy() / np.outer(both.bse, both.bse)
    t = stats.multivariate_t(shape=correlation, df=9 if use_t else 1e6, seed=0)
    close(t.cdf(bar, lower_limit=-bar, maxpts=200_000), 0.9, 0, 1e-3)
    assert limits.equals(both.conf_int(0.1, simultaneous=True))
    alpha = both.pvalues_simultaneous.iloc[1]
    close(both.conf_int(alpha, simultaneous=True).iloc[1].abs().min(), 0, 0, 1e-8)
    assert both.randomization_test(n_draws=99, rng=0).pvalue.size == 6


def test_one_effect_twice_needs_no_adjustment(clinics):
    both = pc.joint(dict.fromkeys("ab", ate(clinics).fit()))
    close(both.conf_int(simultaneous=True), both.conf_int())
    close(both.pvalues_simultaneous, both.pvalues)


def test_randomize_shares_each_set_among_the_arms():
    sites = pd.DataFrame({"site": range(12), "pair": np.repeat(["a", "b", "c"], 4)})
    labels = ["usual", "usual", "food", "cash"]

    def drawn(seed, frame=sites):
        return pc.design.randomize(frame, id="site", seed=seed, arms=labels)

    first = drawn(2026)
    assert first.data["treat"].cat.codes.tolist() == [0, 2, 1, 0, 0, 1, 2, 0, 0, 0, 2, 1]
    assert "6 to usual, 3 to food and 3 to cash, within 3 matched sets." in first.report
    assert drawn(2026, sites[::-1]).data.sort_index().equals(first.data)
    codes = np.array([drawn(seed).data["treat"].cat.codes for seed in range(200)]).reshape(-1, 4)
    assert (np.sort(codes) == [0, 0, 1, 2]).all()
    counts = np.unique(codes, axis=0, return_counts=True)[1]
    assert len(counts) == 12
    assert stats.chisquare(counts).pvalue > 0.01

    with pytest.raises(pc.DesignError, match="sets of 4 clusters.*set 'a'"):
        drawn(1, sites[1:])
    for wrong in ("usual", 3, ["usual", "usual"], {"a", "b"}):
        with pytest.raises(ValueError, match="list of two labels"):
            pc.design.randomize(sites, id="site", arms=wrong)


@pytest.mark.parametrize("outcome", ["continuous", "binary", "count", "skewed"])
def test_the_simulator_makes_arms_and_rounds(outcome):
    effects = [0.1, -0.15, 0.2]
    data = pc.datasets.simulate_trial(
        600, 20, outcome=outcome, effect=effects, n_arms=4, baselines=1, follow_ups=2, rng=0
    )
    truth = data.attrs["true_effects"]
    close(list(truth["UATE"].values()), effects)
    close(list(truth["SATE"].values()), effects, 0.1)
    later = ate(data, control=0, time="round", before=0).fit()
    assert (np.abs(later.params - effects) < 3 * later.bse).all()
    earlier = ate(data.query("round == 0"), control=0).fit()
    assert (np.abs(earlier.tvalues) < 3).all()


def test_the_simulators_rounds_have_their_autocorrelation():
    settings = {"effect": 0, "icc": 0.99, "autocorrelation": 0.7, "missing": 0.1}
    data = pc.datasets.simulate_trial(2000, 5, baselines=2, **settings, rng=0)
    means = data.pivot_table("y", "cluster", "round")
    assert list(means) == [-1, 0, 1]
    close(means.corr().to_numpy()[np.triu_indices(3, 1)], [0.7] * 3, 0.04)
    assert set(data.loc[data["y"].isna(), "round"]) == {1}


@pytest.mark.parametrize("pairs", ["pair", None])
def test_the_balance_of_two_arms_never_pools_a_third(later, pairs):
    with pytest.raises(pc.DesignError, match="'arm' has more.*baseline_table"):
        pc.design.balance(
            later, "y", treatment="arm", control="usual", pairs=pairs, clusters="cluster"
        )


def test_a_plan_takes_one_arm_and_a_flow_one_round():
    data = pc.datasets.simulate_trial(12, 30, n_arms=3, baselines=1, follow_ups=2, rng=1)
    result = ate(data, control=0, time="round", before=0).fit()
    with pytest.raises(pc.DesignError, match="one arm's result"):
        pc.design.PairedClusterPower.from_results(result)
    with pytest.warns(pc.DesignWarning, match="adds up 2 rounds of 'round'"):
        pc.design.consort(result)
    last = ate(data, control=0, time="round", before=0, subset=data["round"] != 1).fit()
    assert pc.design.consort(last).table.loc["analysed", ("total", "people")] == 12 * 3 * 30
