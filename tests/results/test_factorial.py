"""Factorial trials at the margins, and the degrees of freedom of contrasts."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pairclust as pc
from tests.helpers import ate, cells, close, quantile, same, stratified, survival, text, two_stage

FACTORS = {"treatment": ["a", "b"]}


def trial(n_sets=6, size=10, n_arms=4, **settings):
    data = pc.datasets.simulate_trial(n_sets, size, n_arms=n_arms, **{"rng": 2} | settings)
    arm = data.pop("treat")
    return data.assign(a=arm % 2, b=arm // 2 % 2, c=arm // 4, stratum=data["pair"] % 2)


DATA = trial(cv=0.3).assign(ill=lambda d: 1 * (d["x"] > -0.5), t=lambda d: np.exp(d["y"]))
MODELS = {
    "default": (ate, "y", {}, {}),
    "strata": (stratified, "y", {}, {}),
    "ratio": (ate, "t", {}, {"scale": "ratio"}),
    "family": (ate, "female", {"family": sm.families.Binomial()}, {}),
    "weights": (ate, "y", {"weights": "t"}, {"estimand": "cluster"}),
    "regression": (ate, "y", {}, {"method": "regression"}),
    "mixed": (ate, "y", {}, {"method": "mixed"}),
    "two stages": (two_stage, "y", {}, {}),
    "quantile": (quantile, "y", {}, {}),
    "survival": (survival, "t", {}, {}),
}


@pytest.mark.filterwarnings("ignore:.*Caution")
@pytest.mark.parametrize("name", MODELS)
def test_a_factor_is_its_own_two_arm_fit(name):
    model, y, keywords, options = MODELS[name]
    result = model(DATA, f"{y} ~ a + b + x", **FACTORS, **keywords).fit(**options)
    for j, (factor, other) in enumerate(("ab", "ba")):
        alone = model(DATA, f"{y} ~ {factor} + {other} + x", treatment=factor, **keywords)
        same(result.factors[factor], alone.fit(**options))
        close(result.bse.iloc[j], result.factors[factor].bse)
    result.save(file := io.BytesIO())
    file.seek(0)
    assert text(pc.load(file)) == text(result) and "at the margins" in result.describe()


def test_three_factors_and_an_add_on():
    data = trial(5, 6, 8)
    result = ate(data, "y ~ a + b + c", treatment=["a", "b", "c"]).fit()
    close(result.params, smf.ols("y ~ a + b + c", data).fit().params.iloc[1:])
    add_on = DATA.query("a >= b")
    found = ate(add_on, "y ~ a + b", **FACTORS).fit(method="regression")
    close(found.params, smf.ols("y ~ a + b + C(pair)", add_on).fit().params[["a", "b"]])


def test_the_randomization_test_holds_the_other_factor():
    data = trial(3)
    test = ate(data, "y ~ a + b", **FACTORS).fit().factors["a"].randomization_test()
    gaps = data.groupby(["pair", "b", "a"])["y"].mean().unstack().diff(axis=1)[1].to_numpy()
    flipped = np.array(list(product((1, -1), repeat=6))) @ gaps
    assert test.n_assignments == 64
    close(test.pvalue, np.mean(np.abs(flipped) >= abs(gaps.sum()) - 1e-12))


def test_a_main_effect_of_four_arms_of_six_has_twenty_df():
    data = trial().assign(arm=lambda d: d["a"] + 2 * d["b"])
    arms = stratified(data, "y ~ arm", strata=False, control=0).fit()
    main = arms.contrasts({"a": [0.5, -0.5, 0.5]})
    close([main.df_resid, arms.t_test([0.5, -0.5, 0.5]).df_denom], [20, 20])


def test_a_factor_has_the_follow_ups_of_a_fit():
    data = DATA.assign(y=DATA["y"].mask(DATA.index % 11 == 0))
    own = ate(data, "y ~ a + b", **FACTORS).fit().factors["b"]
    alone = ate(data, "y ~ b + a", treatment="b").fit()
    pd.testing.assert_frame_equal(own.attrition(), alone.attrition())
    close(own.bounds("lee").lower, alone.bounds("lee").lower)
    assert not own.notes or "Caution" not in " ".join(own.notes)


def test_subgroups_and_imputations():
    result = ate(DATA, "y ~ a + b", **FACTORS).fit()
    groups = result.subgroups("female")
    own = ate(DATA, "y ~ b + a", treatment="b").fit().subgroups("female")
    close(groups.bse[["b:female[0]", "b:female[1]"]], own.bse)
    assert "subgroups" in groups.describe()
    shifted = ate(DATA.assign(y=DATA["y"] + DATA["a"]), "y ~ a + b", **FACTORS).fit()
    close(pc.pool([result, shifted]).params - result.params, [0.5, 0], atol=1e-12)


@pytest.mark.parametrize("member", ["attrition", "bounds", "icc", "tipping_point"])
def test_a_lacking_member_names_the_call_that_has_it(member):
    with pytest.raises(AttributeError, match=rf"factors\['a'\]\.{member}"):
        getattr(ate(DATA, "y ~ a + b", **FACTORS).fit(), member)


def plan_of(treatment, **keywords):
    return pc.AnalysisPlan(
        treatment=treatment, pairs="pair", clusters="cluster", outcomes=["ill"], **keywords
    )


def test_the_report_counts_each_factor_and_each_combination():
    data = DATA.rename(columns={"b": "b c"})
    report = plan_of(["a", "b c"], baseline_table=["x"]).run(data, progress=False)

    def counted(rows):
        return f"{rows['ill'].sum()}/{len(rows)} ({rows['ill'].mean():.1%})"

    of_factors = [row[1:4] for row in cells(report.outcomes) if "averaged over" in row[0]]
    assert of_factors == [
        [counted(data[data[name] == 1]), counted(data[data[name] == 0]), "12 + 12"]
        for name in ("a", "b c")
    ]
    (table,) = (table for name, table in report.tables.items() if "combination" in name)
    shown = [row[1] for row in cells(table)[1:] if row[1]]
    assert shown == [counted(rows) for _, rows in data.groupby(["b c", "a"])]
    product_ = ate(DATA, "ill ~ a * b", **FACTORS).fit().params["a:b"]
    assert f"{100 * product_:.1f} (" in str(table)
    people = next(row for row in cells(report.baseline) if row[0] == "People")
    assert people[1:3] == [str(data["a"].sum()), str(len(data) - data["a"].sum())]
    assert "Caution" not in str(report)


def test_a_factorial_plan_is_rehearsed_blind():
    plan = plan_of(["a", "b"])
    first = plan.run(DATA, blind=1, progress=False)
    swapped = plan.run(DATA.assign(a=DATA["b"], b=1 - DATA["a"]), blind=1, progress=False)
    close(first.fits["ill"]["crude"].params, swapped.fits["ill"]["crude"].params)


def test_a_plan_takes_dummies_that_never_overlap_as_arms():
    data = DATA.query("a + b < 2")
    fit = plan_of(["a", "b"]).run(data, progress=False).fits["ill"]["crude"]
    same(fit, ate(data.assign(arm=data["a"] + 2 * data["b"]), "ill ~ arm", control=0).fit())


def test_only_a_stray_cluster_of_a_combination_is_taken_for_a_typo():
    small = DATA[(DATA["cluster"] != 3) | (DATA.groupby("cluster").cumcount() == 0)]
    assert ate(small, "y ~ a + b", **FACTORS).fit().n_clusters == 24
    with pytest.raises(pc.DesignError, match="mistyped"):
        ate(DATA.assign(cluster=DATA["cluster"].mask(DATA.index == 0, 99)), "y ~ a + b", **FACTORS)
