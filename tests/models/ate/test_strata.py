"""Strata of any size."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import pairclust as pc
from tests.every_result import three_arms
from tests.helpers import (
    AIPW,
    DATA,
    assignments,
    ate,
    cells,
    close,
    same,
    stratified,
    survival,
    text,
    with_triples,
)

SURVIVAL = {"model": pc.PairedClusterSurvival, "status": "ill"}


@pytest.fixture
def mixed():
    """Two pairs, a triple, and strata of 4, 8 and 15 clusters."""
    return pd.read_csv(DATA / "sim_strata.csv")


def by_hand(data, estimate):
    """Return an estimate of weighted rows and its error, by the stratified jackknife."""
    clusters = data.groupby("cluster")[["stratum", "treat"]].first()
    arms = clusters.groupby("stratum")["treat"].agg(["sum", "size"])
    large = data["stratum"].map(np.minimum(arms["sum"], arms["size"] - arms["sum"]) >= 2)
    chance = data["stratum"].map(arms["sum"] / arms["size"])
    data = data.assign(
        inverse=1 / np.where(data["treat"] == 1, chance, 1 - chance),
        unit=np.where(large, data["cluster"], -data["stratum"]),
        group=np.where(large, 2 * data["stratum"] + data["treat"], -1),
    )
    whole, variance = estimate(data.assign(w=1.0)), 0
    for h, units in data.groupby("group")["unit"].unique().items():
        n = len(units)
        weighted = data.assign(w=np.where(data["group"] == h, n / max(n - 1, 1), 1))
        refits = np.array([estimate(weighted[data["unit"] != unit]) for unit in units])
        variance += (n - 1) * refits.var() if n > 1 else (refits[0] - whole) ** 2
    return whole, variance**0.5


def aipw(rows):
    slope = smf.wls("y ~ treat + age + C(stratum)", rows, weights=rows["w"]).fit().params["age"]
    weights = rows["w"] * rows["inverse"]
    return (
        smf.wls("I(y - slope * age) ~ treat", rows.assign(slope=slope), weights=weights)
        .fit()
        .params["treat"]
    )


def test_an_adjusted_fit_and_a_subgroup_agree_with_refits_of_the_rows(mixed):
    # The subgroup lacks whole clusters, and all the controls of one stratum.
    inside = (mixed["cluster"] % 4 > 0) & ~((mixed["stratum"] == 4) & (mixed["treat"] == 0))
    result = stratified(mixed.assign(inside=inside), "y ~ treat + age").fit()
    close([*result.params, *result.bse], by_hand(mixed, aipw))
    groups = result.subgroups("inside")
    expected = by_hand(mixed, lambda rows: aipw(rows[inside[rows.index]]))
    close([groups.params.iloc[1], groups.bse.iloc[1]], expected)


def test_an_interaction_agrees_with_refits_of_the_rows(mixed):
    def product(rows):
        weights = rows["w"] * rows["inverse"]
        return smf.wls("y ~ treat * female", rows, weights=weights).fit().params["treat:female"]

    data = mixed.query("stratum > 2")
    result = stratified(data, "y ~ treat * female").fit()
    close([result.params.iloc[1], result.bse.iloc[1]], by_hand(data, product))


def test_without_censoring_a_risk_is_a_share(mixed):
    assert (mixed.query("months < 18")["ill"] == 1).all()
    share = stratified(mixed.assign(y=(mixed["months"] <= 18) & (mixed["ill"] == 1))).fit()
    risk = stratified(mixed, "months ~ treat", **SURVIVAL).fit("risk", 18)
    same(risk, share)


def test_the_hazard_ratio_agrees_with_refits_of_the_rows(mixed):
    def cox(rows):
        weights, treated = (rows["w"] * rows["inverse"]).to_numpy(), rows["treat"].to_numpy()
        ill = rows["ill"].to_numpy() == 1
        at_risk = (rows["months"].to_numpy() >= rows["months"].to_numpy()[ill, None]) * weights
        ones, zeros = at_risk @ treated, at_risk @ (1 - treated)
        return optimize.brentq(
            lambda b: weights[ill] @ (treated[ill] - ones / (ones + zeros / np.exp(b))), -3, 3
        )

    result = stratified(mixed, "months ~ treat", **SURVIVAL).fit()
    close([*result.params, *result.bse], by_hand(mixed, cox), 1e-7)


def test_the_bands_of_the_curves_use_the_same_jackknife(mixed):
    result = stratified(mixed, "months ~ treat", **SURVIVAL).fit()
    ill = (mixed["months"] <= 17) & (mixed["ill"] == 1)

    def risk(rows):
        return np.average(ill[rows.index], weights=rows["w"] * rows["inverse"] * rows["treat"])

    curve = result.curves.reset_index().query("time <= 17")
    last = curve[curve["arm"] == curve["arm"].iloc[-1]].iloc[-1]
    close([last["risk"], last["se"]], by_hand(mixed, risk))


def test_without_strata_equal_clusters_give_welchs_test():
    data = pc.datasets.simulate_trial(1, 5, clusters_per_arm=(7, 4), rng=1)
    means = data.groupby(["treat", "cluster"])["y"].mean()
    welch = stats.ttest_ind(means[1], means[0], equal_var=False)
    close(stratified(data, strata=False).fit().tvalues, welch.statistic)
    table = pc.baseline_table(
        data, "y", treatment="treat", strata=False, clusters="cluster", tests=True
    )
    close(table.frame["pvalue"].dropna().iloc[0], stratified(data, strata=False).fit().pvalues)


def test_pairs_and_triples_are_analysed_as_with_pairs(cohort):
    data = with_triples()
    own = stratified(data, "y ~ treat + baseline", strata="pair").fit()
    paired = ate(data, "y ~ treat + baseline").fit(**AIPW)
    same(own, paired)
    assert own.randomization_test().pvalue == paired.randomization_test().pvalue
    same(
        stratified(cohort, "months ~ treat", strata="pair", **SURVIVAL).fit(),
        survival(cohort).fit(),
    )
    assert "No. Sets: 7" in text(paired)
    assert "jackknife over sets" in text(paired)
    assert "jackknife over strata" in text(own)


def test_order_labels_scale_and_swapped_arms(mixed):
    result = stratified(mixed, "y ~ treat + age", strata=False).fit()
    changed = mixed.sample(frac=1, random_state=1).assign(
        y=lambda d: 5 + 2 * d["y"], cluster=lambda d: -d["cluster"]
    )
    other = stratified(changed, "y ~ treat + age", strata=False).fit()
    tests = [fit.randomization_test(n_draws=999, rng=1).pvalue for fit in (result, other)]
    assert tests[0] == tests[1]
    swapped = stratified(changed.assign(treat=1 - changed["treat"]), "y ~ treat + age").fit()
    close(swapped.tvalues, -stratified(mixed, "y ~ treat + age").fit().tvalues)


def test_the_exact_test_counts_every_assignment_and_draws_agree():
    data = pc.datasets.simulate_trial(1, 4, cv=0.5, clusters_per_arm=(10, 3), effect=0.6, rng=2)
    gaps = (data["y"] - data["y"].mean()).to_numpy()
    every = np.abs([gaps @ arms for arms in assignments(data)])
    expected = np.mean(every >= abs(gaps @ data["treat"]) - 1e-9)
    result = stratified(data, strata=False).fit()
    test = result.randomization_test(statistic="estimate")
    assert (test.exact, test.n_assignments) == (True, 286)
    close(test.pvalue, expected)
    drawn = result.randomization_test(exact=False, n_draws=20_000, rng=0, statistic="estimate")
    assert abs(drawn.pvalue - expected) < 4 * drawn.mc_error
    both = pc.joint({"a": result, "b": result})
    close(both.randomization_test(statistic="estimate").pvalue, [expected] * 2)
    close(
        both.randomization_test(exact=False, statistic="estimate").pvalue,
        [expected] * 2,
        atol=3 * drawn.mc_error,
    )


def test_a_huge_stratum_is_never_listed():
    result = stratified(
        pc.datasets.simulate_trial(1, 2, clusters_per_arm=500, rng=1), strata=False
    ).fit()
    assert not result.randomization_test(n_draws=99, rng=0).exact
    with pytest.raises(pc.DesignError, match="too many to list"):
        result.randomization_test(exact=True)


def test_each_arm_and_its_subgroups_are_their_own_comparison(mixed):
    data = three_arms(mixed)
    result = stratified(data, control=0).fit()
    alone = stratified(data.query("treat != 2")).fit()
    same(result.arms[1], alone)
    close(result.subgroups("female").bse.iloc[:2], alone.subgroups("female").bse)
    assert result.cov_params().iloc[0, 1] > 0


def test_a_joint_result_keeps_each_error_where_the_units_differ(mixed):
    fits = {"all": stratified(mixed).fit(), "fewer": stratified(mixed.query("cluster != 8")).fit()}
    both = pc.joint(fits)
    close(both.bse, [fit.bse.iloc[0] for fit in fits.values()])
    assert "the jackknife leaves out clusters for some" not in text(both)
    close(both.scores.T @ both.scores, both.cov_params())


def test_tables_of_clusters_and_attrition(mixed):
    table = pc.summarize_clusters(mixed, "y", "treat", strata="stratum", clusters="cluster")
    summary = pc.PairedClusterATE.from_summary(
        table, strata="stratum", treatment="treat", mean="mean", size="size"
    )
    same(summary.fit(), stratified(mixed).fit())
    lost = mixed["age"] > 55
    found = stratified(mixed.assign(y=mixed["y"].mask(lost))).fit()
    expected = stratified(mixed.assign(y=lost)).fit()
    close(found.attrition().loc["difference", "pvalue"], expected.pvalues)
    bounds = found.bounds("manski", (0, 20))
    worst = stratified(mixed.assign(y=mixed["y"].mask(lost, 20 * (1 - mixed["treat"])))).fit()
    close([bounds.lower, bounds.bse[0]], [*worst.params, *worst.bse])


def test_the_words_are_of_strata(mixed):
    result = stratified(mixed).fit()
    for phrase in ("Stratified Average", "No. Strata: 6", "6 strata of 2 to 15 clusters"):
        assert phrase in text(result)
    assert "and elsewhere one stratum at a time" in result.describe()
    single = stratified(mixed, strata=False).fit()
    assert "one cluster at a time, within each arm." in single.describe()
    for strata in ("stratum", False):
        plan = pc.AnalysisPlan(
            treatment="treat", strata=strata, clusters="cluster", outcomes=["y"], covariates="age"
        )
        report = plan.run(mixed)
        same(report.fits["y"]["crude"], result if strata else single)
        for shown in (
            str(plan),
            str(report),
            str(report.flow),
            text(report.fits["y"]["crude"]),
        ):
            assert not re.search(r"(?i)\bpairs?\b|match|partner", shown)
    assert plan.run(mixed, blind=1).fits["y"]["crude"].n_clusters == 34
    names = [row[0].strip() for row in cells(pc.comparison_table(result))]
    assert {"MixedLM, random clusters", "Stratum dummies"} <= set(names)
    dummies = smf.ols("y ~ treat + C(stratum)", mixed).fit()
    close(result.compare(regression=True)["estimate"].iloc[1], dummies.params["treat"])


def test_a_few_large_sets_quote_the_stratified_fit(mixed):
    data = mixed.query("stratum in (4, 5)")
    lower, upper = stratified(data).fit().conf_int().iloc[0]
    caution = f"pass strata= in place of pairs=. Then fit() gives .* {lower:.2f} to {upper:.2f}"
    assert re.search(caution.replace("()", r"\(\)"), text(ate(data, pairs="stratum").fit(**AIPW)))
    with pytest.raises(pc.DesignError, match="pass strata= in place of pairs="):
        ate(mixed, pairs="stratum")


def test_a_stratum_with_one_arm_follows_incomplete(mixed):
    data = mixed.query("stratum != 5 or treat == 0")
    with pytest.warns(pc.DesignWarning, match="In stratum 5 .* Dropped 1 stratum"):
        dropped = stratified(data).fit()
    same(dropped, stratified(data.query("stratum != 5")).fit())
    assert stratified(data, incomplete="keep").fit().n_clusters == data["cluster"].nunique()
    with pytest.raises(pc.DesignError, match="stratum 5"):
        stratified(data, incomplete="raise")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: stratified(d, pairs="stratum"), "and not both"),
        (lambda d: stratified(d, strata=None), "pass strata=False"),
        (lambda d: stratified(d, strata=True), "or False"),
        (lambda d: stratified(d, clusters=None), "needs clusters="),
        (lambda d: stratified(d.query("treat == 0 or cluster == 1"), strata=False), "1 treated"),
        (lambda d: stratified(d).fit(method="harmonic"), r"Write: .*fit\(\)"),
        (lambda d: stratified(d, model=pc.PairedClusterTMLE), "Use PairedClusterATE"),
        (lambda d: stratified(d, "y ~ treat + age", pc.CalibratedPairedCluster), "Use Paired"),
        (lambda d: stratified(d).fit().meta_analysis(method="ml"), r"compare\(regression=True\)"),
        (lambda d: stratified(d).fit().pair_effects, r"subgroups\(\)"),
        (lambda d: stratified(d).fit().relative_efficiency, "has strata="),
        (
            lambda d: pc.design.PairedClusterPower.from_results(stratified(d).fit()),
            "simulate_power",
        ),
    ],
)
def test_what_is_refused_says_what_to_do(mixed, call, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        call(mixed)


def test_a_few_large_clusters_that_decide_the_effect_draw_a_caution():
    def cautions(growth):
        data = pc.datasets.simulate_trial(4, clusters_per_arm=(9, 3), cv=1.5, rng=2)
        size = data.groupby("cluster")["y"].transform("size")
        data["y"] += growth * data["treat"] * np.log(size)
        fit = stratified(data, strata="pair").fit()
        # The sizes alone decide that another estimand is named, and its figures are not shown.
        (advice,) = (note for note in fit.notes if "estimand='cluster'" in note)
        assert "gives" not in advice
        return [note for note in fit.notes if "a few large clusters decide it" in note]

    assert not cautions(0)
    (note,) = cautions(1)
    assert note.kind == "caution"
