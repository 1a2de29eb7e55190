"""The df of Hajek's jackknife where the effect changes with the size of unequal pairs."""

import io

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import pairclust as pc
from tests.every_result import saved
from tests.helpers import ate, close, iv, same, text

pytestmark = pytest.mark.filterwarnings("ignore:.*Caution")

HOLDS = {"method": "hajek", "cov_type": "jackknife"}


def growing(pairs=30, **changes):
    settings = {"effect": 0.3, "cv": 1.5, "size_correlation": 0.8, "size_effect": 0.5, "rng": 1}
    return pc.datasets.simulate_trial(pairs, 40, **settings | changes)


def by_hand(scores, sizes, design):
    """Fit the trend with statsmodels, and add the cumulants of scipy's normal variables."""
    a, size = sizes / sizes.sum(), np.log(sizes)
    trend = sm.WLS(scores / a, sm.add_constant(size), np.sqrt(a)).fit()
    half = np.ptp(trend.conf_int()[1]) / 2
    slope = np.sqrt(max(trend.params[1] ** 2 - half**2, 0))
    sd = np.sqrt(np.average(trend.resid**2, weights=a))
    terms = [
        stats.norm(w * slope * (s - np.average(size, weights=a)), w * sd)
        for w, s in zip(a, size, strict=True)
    ]
    second, third = (sum(term.moment(k) for term in terms) for k in (2, 3))
    return 1 + 1 / (1 / (design - 1) + third**2 / second**3)


def in_triples(data):
    moved = data["pair"].mask(data["pair"] <= 2, 3 + data["cluster"] % 4)
    return data.assign(pair=moved)


def design_df(model):
    return model.fit(cov_type="CR2", method="arithmetic").df_resid


CASES = {
    "plain": (lambda d: ate(d), {}, None),
    "adjusted": (lambda d: ate(d, "y ~ treat + x"), {}, None),
    "ratio": (lambda d: ate(d.assign(y=d["y"] + 5)), {"scale": "ratio"}, None),
    "triples": (lambda d: ate(d), {}, in_triples),
    "complier": (lambda d: iv(d), {}, None),
}


@pytest.mark.parametrize("name", CASES)
def test_the_formula(name):
    make, options, change = CASES[name]
    data = growing(compliers=0.8)
    data = change(data) if change else data
    model = make(data)
    result, sizes = model.fit(**HOLDS, **options), data.groupby("pair").size().to_numpy()
    close(result.df_resid, by_hand(result.scores[:, 0], sizes, design_df(model)))
    assert 1 < result.df_resid < design_df(model) - 1
    wald = result.t_test([1])
    close(wald.conf_int(), stats.t.interval(0.95, result.df_resid, result.params, result.bse))
    close(result.pvalues, 2 * stats.t.sf(abs(result.tvalues), result.df_resid))
    assert f"are {result.df_resid:.2f} in place of {design_df(model):.2f}" in text(result)
    assert "lowered for skewness" in result.describe()


def test_order_labels_shift_scale_and_arms_do_not_matter():
    data = growing()
    other = data.sample(frac=1, random_state=0).assign(
        y=lambda d: 1e-80 * (50 - d["y"]), treat=lambda d: 1 - d["treat"], pair=lambda d: -d["pair"]
    )
    close(*(ate(d).fit(**HOLDS).df_resid for d in (data, other)), 1e-8)


def test_weights_count_as_rows_do():
    data = growing().eval("copies = 1 + cluster % 3")
    repeated = ate(data.loc[data.index.repeat(data["copies"])]).fit(**HOLDS)
    same(ate(data, weights="copies").fit(**HOLDS), repeated)
    assert "in place of" in text(repeated)


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"cv": 0}, HOLDS),
        ({"cv": 0.3, "size_effect": 3}, HOLDS),
        ({"size_effect": 0}, HOLDS),
        ({}, {"cov_type": "jackknife"}),
    ],
)
def test_otherwise_the_df_are_those_of_cr2(settings, options):
    model = ate(growing(**settings))
    result = model.fit(**{"method": "arithmetic"} | options)
    assert result.df_resid == design_df(model)
    assert "skew" not in text(result) + result.describe()


def test_rounding_is_no_trend():
    data = growing()
    result = iv(data).fit(**HOLDS)
    same(result, ate(data).fit(**HOLDS))
    with pytest.warns(pc.InferenceWarning, match="the same in every pair"):
        assert result.first_stage.df_resid == design_df(ate(data))


@pytest.mark.filterwarnings("ignore:.*no cluster with usable rows")
def test_subgroups_arms_and_files_keep_them():
    data = growing(n_arms=3)
    arms, two = ate(data, control=0).fit(**HOLDS), data.query("treat < 2")
    result = ate(two).fit(**HOLDS)
    close(arms.summary_frame().iloc[0], result.summary_frame())
    assert "lowered for skewness" in arms.describe()
    alone = ate(two.query("female == 1")).fit(**HOLDS)
    assert "in place of" in text(alone)
    close(result.subgroups("female").summary_frame().iloc[1], alone.summary_frame())
    assert text(pc.load(io.BytesIO(saved(result)))) == text(result)


def test_the_tipping_point_follows_the_df_of_each_shift():
    result = ate(growing(missing=0.3), "y ~ treat + x").fit(**HOLDS)
    found = result.tipping_point()
    for arm in ("treated", "control"):
        shifted = result.sensitivity(**{arm: getattr(found, arm)})
        close(shifted.pvalues, 0.05, 1e-8)
        assert shifted.df_resid != result.sensitivity().df_resid
    shifts = np.linspace(-3, 3, 4000).reshape(2, -1)
    close(found.pvalue(shifts, 1)[1, -1], result.sensitivity(3, 1).pvalues)


@pytest.mark.slow
def test_it_covers_where_a_few_large_clusters_decide_the_effect():
    covered = []
    for seed in range(2000):
        data = growing(50, size_effect=0.3, rng=seed)
        lower, upper = ate(data, "y ~ treat + x").fit(**HOLDS).conf_int().iloc[0]
        covered.append(lower <= data.attrs["true_effects"]["UATE"] <= upper)
    assert 0.92 <= np.mean(covered) <= 0.96
