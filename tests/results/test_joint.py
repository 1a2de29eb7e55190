import numpy as np
import pytest
from scipy import stats

import pairclust as pc
from tests.helpers import (
    assignments,
    ate,
    calibrated,
    close,
    iv,
    of_differences,
    same,
    text,
    tmle,
    with_triples,
)


@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
@pytest.mark.parametrize("by", ["female", "region", "half"])
@pytest.mark.parametrize(
    "model", [ate, iv, calibrated, lambda d, **k: ate(d, "y ~ treat + age", **k)]
)
def test_subgroups_equal_separate_fits(villages, model, by):
    data = villages.query("pair != 5").assign(half=lambda d: d["pair"] % 2)
    result = model(data).fit().subgroups(by)
    for level in data[by].unique():
        alone = model(data, subset=data[by] == level).fit()
        close(result.summary_frame().loc[f"{by}[{level}]"], alone.summary_frame())


def test_a_subgroup_absent_from_one_cluster_loses_that_pair(clinics):
    data = clinics.assign(female=clinics["female"] * (clinics["cluster"] != 5))
    with pytest.warns(pc.DesignWarning, match=r"Subgroup female\[1\]: In pair 3"):
        result = ate(data).fit(method="arithmetic").subgroups("female")
    assert result.summary_frame()["df"].tolist() == [6, 5]
    assert "Subgroup female[1]: In pair 3" in text(result)
    assert result.scores[2, 1] == 0


def test_a_subgroup_variable_that_is_also_the_covariate(villages):
    with pytest.warns(pc.DesignWarning, match="Subgroup female.*Dropped covariate 'female'"):
        result = ate(villages, "y ~ treat + female").fit(method="arithmetic").subgroups("female")
    close(result.bse.iloc[1], ate(villages.query("female == 1")).fit(method="arithmetic").bse)


def test_population_estimands_need_the_subgroups_sizes(clinics):
    result = ate(clinics, population="population").fit()
    with pytest.raises(pc.DesignError, match="population size of each subgroup"):
        result.subgroups("female")
    sizes = clinics["population"] * (0.4 + 0.02 * clinics["cluster"]) + 20 * clinics["female"]
    alone = ate(clinics, population=sizes, subset=clinics["female"] == 1).fit()
    close(result.subgroups("female", population=sizes).bse.iloc[1], alone.bse)


def test_covariances_are_those_of_a_combined_outcome(villages):
    both = pc.joint(
        {
            name: ate(villages, f"{name} ~ treat").fit(method="arithmetic")
            for name in ("y", "visits")
        }
    )
    combined = ate(villages, "I(y - 2 * visits) ~ treat").fit(method="arithmetic")
    test = both.t_test("y = 2 * visits")
    close(
        [test.effect[0], test.sd[0], test.pvalue],
        combined.summary_frame()[["estimate", "se", "pvalue"]],
    )


def test_wald_is_hotellings_t_squared(villages):
    names = ["y", "visits", "event"]
    both = pc.joint({name: ate(villages, f"{name} ~ treat").fit("cluster") for name in names})
    gaps = villages.groupby(["pair", "treat"])[names].mean().groupby("pair").diff().dropna()
    t2 = 16 * gaps.mean() @ np.linalg.solve(gaps.cov(), gaps.mean())
    test = both.wald_test("y = 0, visits = 0, event = 0, y + event = 0")
    close([test.fvalue, test.pvalue], [t2 * 13 / 45, stats.f.sf(t2 * 13 / 45, 3, 13)])
    close(both.wald_test(np.eye(3), use_f=False).statistic, t2)


def test_more_constraints_than_pairs(clinics):
    data = clinics.query("pair <= 3")
    both = pc.joint({name: ate(data, f"{name} ~ treat").fit() for name in ("y", "visits", "age")})
    with pytest.raises(pc.DesignError, match="more than these pairs can test"):
        both.wald_test(np.eye(3))


@pytest.mark.parametrize("spread", [0.01, 100])
def test_groups_of_whole_pairs_get_the_lesser_of_welchs_and_the_htz_df(spread):
    differences = np.random.default_rng(0).normal(size=16) * np.repeat([spread, 1], [3, 13])
    data = of_differences(differences).assign(few=lambda d: d["pair"] < 3)
    result = ate(data).fit()
    test = result.subgroups("few").test_homogeneity()
    welch = stats.ttest_ind(differences[:3], differences[3:], equal_var=False)
    close(test.fvalue, welch.statistic**2)
    close(test.df_denom, min(welch.df, result.moderators("few").test_homogeneity().df_denom))


def test_names_parse(clinics):
    data = clinics.assign(group=clinics["female"].map({0: "a<b & 5%", 1: "65+ (old), x=1"}))
    result = ate(data).fit().subgroups("group")
    first, second = result.params.index
    close(result.t_test(f"{first} = {second}").pvalue, result.test_homogeneity().pvalue)
    stacked = pc.joint({"0": ate(data).fit(), "by sex": result})
    close(stacked.t_test("effect[0] = 0").pvalue, stacked.pvalues.iloc[0])
    close(stacked.t_test(f"by sex:{first}").pvalue, result.pvalues.iloc[0])


def test_joint_aligns_pairs_across_models_and_dtypes(clinics):
    fewer = clinics.query("pair > 1").astype({"pair": str})
    fits = {"a": ate(clinics).fit(), "b": tmle(fewer).fit(), "c": calibrated(clinics).fit()}
    both = pc.joint(fits)
    close(both.pvalues, [fit.pvalues for fit in fits.values()])
    close(both.cov_params().loc["a", "b"], fits["a"].scores[1:, 0] @ fits["b"].scores[:, 0])
    alike = [
        ate(clinics).fit("cluster"),
        calibrated(clinics, "y ~ treat").fit(),
        tmle(clinics, "y ~ treat").fit(),
    ]
    close(pc.joint(dict(zip("abc", alike, strict=True))).cov_params(), [alike[0].bse ** 2] * 9)
    with pytest.raises(pc.DesignError, match="TMLE"):
        both.randomization_test()
    with pytest.raises(pc.DesignError, match="disagree"):
        pc.joint({"a": fits["a"], "b": ate(clinics.assign(treat=1 - clinics["treat"])).fit()})
    with pytest.raises(TypeError, match="meta-analyses"):
        pc.joint({"a": fits["a"].meta_analysis()})


def test_step_down_equals_brute_force():
    data, names = (
        with_triples().query("pair <= 5").groupby("cluster").head(6),
        ["y", "visits", "age"],
    )
    data["y"] += 8 * data["treat"]

    def t(rows):
        return np.abs(
            [
                ate(rows, f"{name} ~ treat").fit(method="arithmetic").tvalues.iloc[0]
                for name in names
            ]
        )

    observed, every = t(data), np.array([t(data.assign(treat=arm)) for arm in assignments(data)])
    expected, running = {}, 0
    order = list(np.argsort(-observed))
    for i, j in enumerate(order):
        running = max(running, np.mean(every[:, order[i:]].max(axis=1) >= observed[j] - 1e-9))
        expected[names[j]] = running
    both = pc.joint({name: ate(data, f"{name} ~ treat").fit(method="arithmetic") for name in names})
    test = both.randomization_test()
    close(test.pvalue, [expected[name] for name in names])
    close(test.pvalue_unadjusted, np.mean(every >= observed - 1e-9, axis=0))
    close(both.randomization_test(exact=False, rng=0).pvalue, test.pvalue, 0, 0.006)


@pytest.mark.slow
def test_homogeneity_and_max_t_hold_their_level_with_ten_pairs():
    rng, n = np.random.default_rng(0), 1000
    rejections = np.zeros(2)
    for _ in range(n):
        data = pc.datasets.simulate_trial(10, 60, effect=0, cv=0.3, rng=rng)
        groups = ate(data).fit().subgroups(np.arange(len(data)) % 3)
        pvalues = groups.test_homogeneity().pvalue, groups.randomization_test().pvalue.min()
        rejections += np.array(pvalues) <= 0.05
    assert (np.abs(rejections / n - 0.05) < 2.58 * np.sqrt(0.05 * 0.95 / n)).all()


@pytest.mark.parametrize("formula", ["y ~ treat", "y ~ treat + age"])
def test_moderators_reduce_to_the_fit(villages, formula):
    result = ate(villages, formula).fit(cov_type="CR2", method="arithmetic")
    close(result.moderators("1").summary_frame(), result.summary_frame())


def test_moderators_of_calibrated_effects(villages):
    result = calibrated(villages).fit()
    line = np.polyfit(result.pair_effects.index, result.pair_effects["effect"], 1)
    close(result.moderators("~ pair").params, line[::-1])
    with pytest.raises(pc.DesignError, match="'wealth' varies within pairs 1, 2"):
        result.moderators("wealth")
    with pytest.raises(pc.DesignError, match="pair 3 alone"):
        result.moderators("I(pair == 3)")


def test_bad_subgroups(clinics):
    result = ate(clinics).fit()
    with pytest.raises(pc.DesignError, match="Did you mean 'female'"):
        result.subgroups("femael")
    with pytest.raises(pc.DesignError, match="at most 50 levels"):
        result.subgroups("baseline")
    with pytest.raises(pc.DesignError, match=r"Subgroup pair\[1\]: At least two usable pairs"):
        result.subgroups("pair")
    later = clinics.assign(woman=clinics["female"])
    same(result.subgroups("woman", data=later), result.subgroups(clinics["female"][::-1]))
    with pytest.raises(pc.DesignError, match="1 level"):
        ate(of_differences([1, 2, 4])).fit().subgroups(np.ones(6))
