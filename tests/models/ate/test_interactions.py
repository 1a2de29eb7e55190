"""Interactions with the treatment, and the covariates' slopes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pairclust as pc
from tests.every_result import three_arms, two_rounds
from tests.helpers import AIPW, ate, cells, close, text, with_triples


@pytest.fixture
def people(clinics):
    return clinics.assign(sex=np.where(clinics["female"] == 1, "f", "m"), rank=clinics["pair"])


@pytest.mark.parametrize(
    "terms",
    [
        "treat * sex",
        "treat * age",
        "treat * wealth",
        "treat * rank",
        "sex + treat:sex",
        "C(treat) * sex",
        "treat * sex * age",
        "treat * bs(age, df=3)",
        "treat * C(sex, Sum)",
    ],
)
@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
def test_without_other_covariates_they_are_those_of_least_squares(people, terms):
    result = ate(people, f"y ~ {terms}").fit()
    ols = smf.ols(f"y ~ {terms}", people).fit().params
    assert list(result.params.index) == [name for name in ols.index if "treat" in name]
    close(result.params, ols[result.params.index], 1e-7)


def by_hand(data):
    """The three steps, for ``treat * female + baseline``."""
    slope = smf.ols("y ~ treat * female + baseline + C(pair)", data).fit().params["baseline"]
    lowered = data["y"] - slope * smf.ols("baseline ~ female", data).fit().resid
    share = data.groupby(["pair", "cluster"])["treat"].first().groupby("pair").mean()
    chance = data["pair"].map(share)
    weight = 1 / np.where(data["treat"] == 1, chance, 1 - chance)
    fit = smf.wls("lowered ~ treat * female", data.assign(lowered=lowered), weights=weight).fit()
    return [*fit.params[["treat", "treat:female"]], slope]


def test_triples_agree_with_refits_of_the_rows():
    data = with_triples()
    data = data.assign(female=np.arange(len(data)) % 3 // 2)
    result = ate(data, "y ~ treat * female + baseline").fit()
    refits = np.array([by_hand(data[data["pair"] != k]) for k in data["pair"].unique()])
    covariance = np.cov(refits.T, bias=True) * (len(refits) - 1)
    close([*result.params, result.slopes["baseline"]], by_hand(data))
    close(result.cov_params(), covariance[:2, :2])
    close(result.slopes_frame().loc["baseline", "se"], covariance[2, 2] ** 0.5)


def test_slopes_are_those_of_the_regression_with_pair_dummies(people):
    result = ate(people, "y ~ treat + age + sex").fit(**AIPW)
    ols = smf.ols("y ~ treat + age + sex + C(pair)", people).fit().params
    close(result.slopes, ols[result.slopes.index])
    assert ate(people).fit(**AIPW).slopes_frame().empty
    with pytest.raises(pc.DesignError, match="default fit"):
        ate(people, "y ~ treat + age").fit(method="arithmetic").slopes_frame()


def test_effects_by_category_are_those_of_subgroups(people):
    result = ate(people, "y ~ sex + treat:sex").fit()
    groups = ate(people).fit(**AIPW).subgroups("sex")
    close(result.params, groups.params)
    close(result.cov_params(), groups.cov_params())
    product = ate(people, "y ~ treat * sex").fit()
    close(product.t_test("treat + treat:sex[T.m]").sd, result.bse.iloc[1])
    close(product.test_homogeneity().statistic, result.test_homogeneity().statistic)
    close(product.wald_test("treat:sex[T.m]", scalar=True).pvalue, product.pvalues.iloc[1])


def test_before_and_after_is_the_difference_in_differences(clinics):
    long = two_rounds(clinics)
    means = long.groupby(["treat", "round"])["y"].mean().to_numpy()
    close(ate(long, "y ~ treat * round").fit().params.iloc[1], means @ [1, -1, -1, 1])


def test_a_ratio_is_that_of_a_saturated_glm(people):
    result = ate(people, "visits ~ treat * sex", exposure="age").fit(scale="ratio")
    glm = smf.glm(
        "visits ~ treat * sex", people, family=sm.families.Poisson(), exposure=people["age"]
    )
    close(result.params, glm.fit().params[result.params.index], 1e-7)


def test_order_shift_scale_and_swapped_arms(people):
    formula = "y ~ treat * age + baseline"
    result = ate(people, formula).fit()
    changed = people.sample(frac=1, random_state=1).assign(
        y=lambda d: 7 + 3 * d["y"], treat=lambda d: 1 - d["treat"], pair=lambda d: -d["pair"]
    )
    other = ate(changed, formula).fit()
    close(other.params, -3 * result.params)
    close(other.pvalues, result.pvalues)
    shifted = ate(people.assign(age=people["age"] + 1e6), formula).fit()
    close(shifted.pvalues.iloc[1], result.pvalues.iloc[1], 1e-6)


def test_counts_and_weights(people):
    rows = ate(people, "event ~ treat * sex").fit()
    table = people.groupby(["pair", "cluster", "treat", "sex"], as_index=False).agg(
        event=("event", "sum"), n=("event", "size")
    )
    close(ate(table, "event ~ treat * sex", trials="n").fit().summary_frame(), rows.summary_frame())
    size = people.groupby("cluster")["age"].transform("mean")
    weighted = ate(people.assign(w=people["age"] / size), "y ~ treat * sex", weights="w").fit()
    wls = smf.wls("y ~ treat * sex", people, weights=people["age"] / size).fit()
    close(weighted.params, wls.params[weighted.params.index])


def test_each_arm_is_its_own_comparison(people):
    data = three_arms(people)
    result = ate(data, "y ~ C(treat) * sex + age", control=0).fit()
    alone = ate(data.query("treat != 1"), "y ~ C(treat) * sex + age", control=0).fit()
    close(result.params[alone.params.index], alone.params)
    close(result.bse[alone.params.index], alone.bse)
    close(result.arms[2].slopes, alone.slopes)


def test_rounds_and_pooling(people):
    long = ate(two_rounds(people), "y ~ treat * sex", time="round", before=0).fit()
    mean = people.groupby("cluster")["baseline"].transform("mean")
    close(long.params, ate(people.assign(mean=mean), "y ~ treat * sex + mean").fit().params)
    fits = [
        ate(people.assign(y=people["y"] + k * people["age"] / 50), "y ~ treat * sex").fit()
        for k in range(3)
    ]
    close(pc.pool(fits).params, np.mean([fit.params for fit in fits], axis=0))


def test_the_words_say_where_the_effect_holds(people):
    result = ate(people, "y ~ treat * sex + treat * I(age - 60) + baseline").fit()
    assert "treat is the effect at sex = f, age = 60" in text(result)
    assert "Adjusted for: baseline Estimator" in text(result)
    assert "extrapolation" not in text(result)
    assert "extrapolation" in text(ate(people, "y ~ treat * age").fit())
    assert "allowed to vary with sex" in result.describe()
    rows = cells(pc.outcomes_table({"y": ate(people, "y ~ treat * sex").fit()}))
    assert {"treat, at sex = f", "treat \N{MULTIPLICATION SIGN} sex (m)"} <= {
        row[0].strip() for row in rows
    }


@pytest.mark.filterwarnings("ignore:The covariate 'kind' is the same")
def test_a_thin_cell_is_named(people):
    rare = (people["age"] > 60) & ((people["treat"] == 0) | (people["pair"] == 1))
    with pytest.raises(pc.DesignError, match="treated arm has rows with .*old.* in only one"):
        ate(people.assign(kind=np.where(rare, "old", "any")), "y ~ treat * kind").fit()
    rare &= people["treat"] == 0
    with pytest.raises(pc.DesignError, match="treated arm has no rows with .*old"):
        ate(people.assign(kind=np.where(rare, "old", "any")), "y ~ treat * kind").fit()


@pytest.mark.parametrize("name", ["randomization_test", "pair_effects", "compare", "bounds"])
def test_what_is_of_one_effect_shows_the_call(people, name):
    with pytest.raises(
        (AttributeError, NotImplementedError, ValueError), match="time= and before=.*use it on: "
    ) as caught:
        getattr(ate(people, "y ~ treat * sex").fit(), name)()
    shown = eval(str(caught.value).split("use it on: ")[1], {"pc": pc, "data": people})
    pd.testing.assert_series_equal(shown.params, ate(people, "y ~ treat + sex").fit(**AIPW).params)
