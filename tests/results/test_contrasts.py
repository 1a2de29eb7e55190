"""Contrasts as results, arms as dummies, and factorial trials."""

import io

import numpy as np
import pytest
import statsmodels.formula.api as smf

import pairclust as pc
from tests.helpers import AIPW, ate, close, quantile, rewritten, same, text

FOUR = pc.datasets.simulate_trial(8, 12, n_arms=4, effect=[0.2, 0.4, 0.9], control_mean=5, rng=1)
FOUR = FOUR.assign(a=FOUR.treat % 2, b=FOUR.treat // 2)
THREE = FOUR.query("treat < 3").rename(columns={"a": "T1", "b": "T2"})
THREE = THREE.assign(arm=THREE.treat.map({0: "usual", 1: "cash", 2: "food"}))
ARMS = ate(THREE, "y ~ arm + x", control="usual").fit(**AIPW)
BOTH = {"Either": "0.5 * arm[T.cash] + 0.5 * arm[T.food]", "Cash less food": "cash - food"}
DUMMIES, FACTORS = {"treatment": ["T1", "T2"]}, {"treatment": ["a", "b"]}


def test_a_contrast_has_the_figures_of_t_test():
    result = ARMS.contrasts(BOTH)
    for name, definition in BOTH.items():
        test = ARMS.t_test(definition)
        figures = result.summary_frame().loc[name, ["estimate", "se", "df", "pvalue"]]
        close(figures, [test.effect.item(), test.sd.item(), test.df_denom, test.pvalue])
    close(result.wald_test(np.eye(2)).pvalue, ARMS.wald_test(np.eye(2)).pvalue)


def test_only_its_own_counts_stand_beside_a_contrast():
    frame = pc.outcomes_table({"y": ARMS.contrasts(BOTH)}, style="economics").frame
    assert frame["nobs"].tolist() == [288, 192]
    assert frame[["n_treated", "n_control"]].to_numpy().tolist() == [[192, 96], [96, 96]]


def test_a_contrast_joins_splits_pools_and_saves():
    result = ARMS.contrasts(BOTH)
    joined = pc.joint({"c": result, "arms": ARMS})
    weights = np.array([[0.5, 0.5], [1, -1], [1, 0], [0, 1]])
    close(joined.cov_params(), weights @ ARMS.cov_params().to_numpy() @ weights.T, atol=1e-15)
    assert "Either" in text(joined)
    women = ate(THREE, "y ~ arm + x", control="usual", subset=THREE.female == 1).fit(**AIPW)
    groups = result.subgroups("female")
    close(groups.bse[["Either:female[1]", "Cash less food:female[1]"]], women.contrasts(BOTH).bse)
    assert groups.test_homogeneity().df_num == 2 and groups.plot_forest()
    other = ate(THREE.assign(y=THREE.y + THREE.T1), "y ~ arm + x", control="usual").fit(**AIPW)
    close(pc.pool([result, other.contrasts(BOTH)]).params - result.params, [0.25, 0.5])
    result.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    loaded = pc.load(file)
    assert text(loaded) == text(result) and loaded.describe() == result.describe()
    with pytest.raises(pc.DesignError, match="remove_data"):
        loaded.subgroups("female")
    assert (
        "Either is 0.5 \u00d7 the effect (cash) + 0.5 \u00d7 the effect (food)" in result.describe()
    )


def test_a_contrast_of_contrasts_and_of_subgroups():
    again = ARMS.contrasts(BOTH).contrasts({"Cash": [1, 0.5]})
    close([again.params, again.bse], [ARMS.params.iloc[0], ARMS.bse.iloc[0]])
    groups = ARMS.arms["cash"].subgroups("female")
    gap = groups.contrasts({"Gap": "female[1] - female[0]"})
    close(gap.pvalues, groups.test_homogeneity().pvalue)


@pytest.mark.parametrize(
    ("definitions", "message"),
    [
        ({"a": "cash = 1"}, "no constant"),
        ({"a": "cash, food"}, "no comma"),
        ({"a": [0, 0]}, "all zeros"),
        ({"a": "csah"}, "cannot be read"),
        (["cash - food"], "takes a dict"),
    ],
)
def test_what_is_no_contrast_is_refused(definitions, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ARMS.contrasts(definitions)


def test_scales_are_not_mixed():
    model = ate(THREE.query("treat < 2"))
    both = pc.joint({"a": model.fit(), "b": model.fit(scale="ratio")})
    with pytest.raises(pc.DesignError, match="mixes scales"):
        both.contrasts({"c": "a - b"})
    with pytest.raises(pc.DesignError, match="A contrast has no hypothesis"):
        ARMS.contrasts(BOTH).randomization_test()


@pytest.mark.parametrize(
    ("dummies", "column"),
    [("T1 + T2 + x", "arm + x"), ("x", "arm + x"), ("(T1 + T2) * female", "arm * female")],
)
def test_dummies_equal_one_column_of_arms(dummies, column):
    result = ate(THREE, f"y ~ {dummies}", **DUMMIES).fit(**AIPW)
    same(result, ate(THREE, f"y ~ {column}", control="usual").fit(**AIPW))
    assert list(result.params.index[:2]) == ["T1", "T2"]
    assert "Cash" in str(pc.outcomes_table({"y": result}, labels={"T1": "Cash"}))


def test_dummies_without_treatment_show_the_call():
    with pytest.raises(pc.DesignError, match=r"treatment=\['T1', 'T2'\]"):
        ate(THREE, "y ~ T1 + T2")


@pytest.mark.parametrize("formula", ["y ~ a * b", "y ~ a + b"])
def test_a_balanced_factorial_trial_has_the_terms_of_least_squares(formula):
    result = ate(FOUR, formula, **FACTORS).fit(**AIPW)
    expected = smf.ols(formula, FOUR).fit().params.drop("Intercept")
    assert list(result.params.index) == list(expected.index)
    close(result.params, expected)


def test_the_regression_of_a_factorial_trial():
    data = FOUR.sample(frac=0.8, random_state=0)
    result = ate(data, "y ~ a * b + x", **FACTORS).fit(method="regression")
    close(result.params, smf.ols("y ~ a * b + x + C(pair)", data).fit().params[["a", "b", "a:b"]])
    additive = ate(data, "y ~ a + b", **FACTORS).fit(method="regression")
    close(additive.params, smf.ols("y ~ a + b + C(pair)", data).fit().params[["a", "b"]])


def test_each_term_is_labelled_for_what_it_compares():
    def names(model, **options):
        table = pc.outcomes_table({"y": model.fit(**options)}, labels={"a": "Cash", "b": "Food"})
        return [row.cells[0].rstrip("†") for row in table.rows if row.under]

    assert names(ate(FOUR, "y ~ a * b", **FACTORS)) == [
        "Cash, without Food",
        "Food, without Cash",
        "Cash \u00d7 Food",
    ]
    assert names(ate(FOUR, "y ~ a + b", **FACTORS))[0] == "Cash, averaged over Food"
    assert (
        names(quantile(FOUR, "y ~ a * b", **FACTORS), q=[0.3, 0.5])[3]
        == "Cash, without Food, median"
    )


@pytest.mark.parametrize(
    ("data", "formula", "keywords"),
    [
        (FOUR, "y ~ a * b * female", FACTORS),
        (FOUR, "y ~ a + a:b", FACTORS),
        (THREE, "y ~ T1 * female + T2", DUMMIES),
    ],
)
def test_a_formula_that_does_not_suit_the_dummies_is_rewritten(data, formula, keywords):
    with pytest.raises(pc.DesignError, match="Write: ") as error:
        ate(data, formula, **keywords)
    assert len(rewritten(error, data).params) >= 3


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ T1 * T2", DUMMIES, "product is 0"),
        ("y ~ T1 + treat", {"treatment": ["T1", "treat"]}, "must be 0 or 1"),
        ("y ~ T1 + T2", DUMMIES | {"control": 0}, "Leave control= out"),
        ("y ~ T1 + T2", DUMMIES | {"subset": THREE.treat > 0}, "no control"),
    ],
)
def test_wrong_dummies_are_refused(formula, keywords, message):
    with pytest.raises(pc.DesignError, match=message):
        ate(THREE, formula, **keywords)


def test_an_interaction_splits_into_subgroups():
    result = ate(THREE, "y ~ arm * x", control="usual").fit().subgroups("female")
    women = ate(THREE, "y ~ arm * x", control="usual", subset=THREE.female == 1).fit()
    close([result.params.iloc[1::2], result.bse.iloc[1::2]], [women.params, women.bse])
    assert result.test_homogeneity().df_num == 4


def test_the_arms_of_a_logistic_regression_share_one_fit():
    data = FOUR.assign(high=1 * (FOUR.y > 5.3))
    model = ate(data, "high ~ treat + x", control=0)
    options = {"method": "regression", "scale": "odds_ratio"}
    together = model.fit(**options)
    for label, arm in model.arms.items():
        same(together.arms[label], arm.fit(**options), 1e-7)
