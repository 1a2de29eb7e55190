from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pairclust as pc
from pairclust.estimators.randomization import distribution as randomization
from pairclust.estimators.randomization import tails
from pairclust.estimators.randomization.terms import Terms
from tests.helpers import (
    assignments,
    ate,
    calibrated,
    close,
    iv,
    of_differences,
    weighted_difference,
    with_triples,
)


def share(values, observed, alternative):
    if alternative == "two-sided":
        values, observed = np.abs(values), abs(observed)
    sign = -1 if alternative == "less" else 1
    return np.mean(sign * np.asarray(values) >= sign * observed - 1e-9)


@pytest.mark.parametrize("method", ["arithmetic", "harmonic"])
@pytest.mark.parametrize(("outcome", "null"), [("y", 0), ("y", 1.5), ("event", 0), ("event", -0.5)])
def test_count_equals_brute_force_with_triples_and_ties(method, outcome, null):
    data = with_triples()
    if outcome == "event":
        data = data.groupby("cluster").head(2)
    pair, arm = data["pair"].to_numpy(), data["treat"].to_numpy() == 1
    y, harmonic = data[outcome].to_numpy() - null * arm, method == "harmonic"
    values = [weighted_difference(pair, z, y, harmonic) for z in assignments(data)]
    result = ate(data, f"{outcome} ~ treat").fit(method=method)
    for alternative in ("two-sided", "greater", "less"):
        test = result.randomization_test(null, alternative, statistic="estimate")
        assert (test.exact, test.n_assignments) == (True, 288)
        close(test.pvalue, share(values, weighted_difference(pair, arm, y, harmonic), alternative))


def test_ties_count():
    guided = pc.datasets.guided_care()["crude_effect"]
    assert ate(of_differences(guided)).fit().randomization_test().pvalue == 78 / 128
    assert ate(of_differences(np.arange(1, 5) / 7)).fit().randomization_test().pvalue == 2 / 16
    lifted = of_differences(guided).assign(y=lambda d: d["y"] + 1e9 + d["pair"] / 3)
    assert ate(lifted).fit().randomization_test().pvalue == 78 / 128


def test_forty_pairs_are_exact_and_match_the_sign_test():
    test = (
        ate(of_differences([1.0] * 27 + [-1.0] * 13), missing_codes=[]).fit().randomization_test()
    )
    assert test.exact
    close(test.pvalue, stats.binomtest(27, 40).pvalue)


def test_monte_carlo(villages):
    result = ate(villages).fit()
    test = result.randomization_test(exact=False, n_draws=20_000, rng=1)
    assert abs(test.pvalue - result.randomization_test().pvalue) < 3 * test.mc_error
    close(test.pvalue * 20_001, round(test.pvalue * 20_001))
    relabelled = ate(villages.assign(pair=-villages["pair"])).fit()
    assert relabelled.randomization_test(exact=False, n_draws=20_000, rng=1).pvalue == test.pvalue
    many = ate(of_differences(np.arange(1.0, 48))).fit()
    assert many.randomization_test(n_draws=99, rng=0).pvalue == 1 / 100
    with pytest.raises(pc.DesignError, match="2\\^46"):
        many.randomization_test(exact=True)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("formula", ["y ~ treat", "y ~ treat + baseline"])
@pytest.mark.parametrize("model", [ate, calibrated])
def test_a_shifted_null_is_a_shifted_outcome(villages, model, formula, exact):
    shifted = villages.assign(y=villages["y"] + 5 * villages["treat"])
    options = {"exact": exact, "n_draws": 5000, "rng": 2}
    moved = model(shifted, formula).fit().randomization_test(5, **options)
    assert moved.pvalue == model(villages, formula).fit().randomization_test(0, **options).pvalue


@pytest.mark.parametrize("model", [ate, calibrated])
def test_with_covariates_and_triples_the_test_is_exact(model):
    """Under the null, the p-values of all assignments are 1/n, 2/n, ..., 1."""
    data = with_triples().query("pair <= 4").groupby("cluster").head(5)
    pvalues = [
        model(data.assign(treat=arm), "y ~ treat + baseline")
        .fit()
        .randomization_test(0, "less")
        .pvalue
        for arm in assignments(data)
    ]
    close(np.sort(pvalues), np.arange(1, 37) / 36)


def test_adjusted_statistic_is_the_residual_without_an_intercept(clinics):
    gaps = clinics.groupby(["pair", "treat"])[["y", "age"]].mean().groupby("pair").diff().dropna()
    a = clinics.groupby("pair").size().to_numpy()
    y, x = gaps["y"].to_numpy() - 1, gaps["age"].to_numpy()
    terms = a * (y - x * (a * x @ y) / (a * x @ x))
    signs = 1 - 2 * (np.arange(128)[:, None] >> np.arange(7) & 1)
    expected = share(signs @ terms, terms.sum(), "two-sided")
    assert (
        ate(clinics, "y ~ treat + age").fit(method="arithmetic").randomization_test(1).pvalue
        == expected
    )


def weak(seed):
    data = pc.datasets.simulate_trial(9, 20, effect=3, compliers=0.08, always_takers=0.3, rng=seed)
    return iv(data).fit()


@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    "fit",
    [
        lambda: ate(with_triples()).fit(),
        lambda: ate(with_triples(), "y ~ treat + wealth + age").fit(),
        *(lambda seed=seed: weak(seed) for seed in range(4)),
    ],
)
def test_the_set_is_every_effect_that_is_not_rejected(fit, exact, alternative):
    result = fit()
    distribution = result.randomization_test(0, alternative, exact, 499, 1)
    found = distribution.conf_set(0.1)
    ends = np.array([end for piece in found.intervals for end in piece if np.isfinite(end)])
    spread = result.params.iloc[0] + result.bse.iloc[0] * np.tan(np.linspace(-1.56, 1.56, 60))
    for value in (*spread, *(ends - 1e-6), *(ends + 1e-6)):
        assert (value in found) == (distribution._distribution.pvalue(value) > 0.1)


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
@pytest.mark.parametrize("formula", ["y ~ treat", "y ~ treat + baseline"])
def test_searching_finds_the_limits_that_listing_does(villages, monkeypatch, formula, alternative):
    test = ate(villages, formula).fit().randomization_test(alternative=alternative)
    listed = test.conf_int()
    monkeypatch.setattr(randomization.Distribution, "sums", lambda self: None)
    close(test.conf_int(), listed, 1e-7)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
@pytest.mark.parametrize("kind", ["pairs", "triples", "compliers", "lattice"])
def test_limits_with_many_sets_are_where_the_exact_pvalue_crosses(monkeypatch, kind, alternative):
    rng = np.random.default_rng(5)
    m, size = (18, 3) if kind == "triples" else (28, 2)
    a = rng.integers(-2, 4, (m, size)) if kind == "lattice" else rng.normal(0.3, 1, (m, size))
    b = np.eye(size)[0] + (kind == "compliers") * rng.normal(0, 0.6, (m, size))
    values = np.stack([a, b], axis=2)
    values = (values - values.mean(axis=1, keepdims=True)).reshape(-1, 2)
    terms = Terms(values, np.full(m, size))
    distribution = randomization.Distribution(terms, 0.0, alternative)

    windows, listing = [], tails.Window.of
    monkeypatch.setattr(tails.Window, "of", lambda *a: windows.append(listing(*a)) or windows[-1])
    (quick,) = distribution.accepted(0.05)
    assert any(windows) or kind == "lattice"
    for end, outward in zip(quick, (-1e-9, 1e-9), strict=True):
        if np.isfinite(end):
            assert distribution.pvalue(end + outward) <= 0.05 < distribution.pvalue(end - outward)
    monkeypatch.setattr(randomization, "smooth_tail", lambda *_: np.full(2, np.nan))
    close(quick, distribution.accepted(0.05)[0], 1e-8)


def test_five_pairs_give_the_whole_line_and_say_why():
    test = ate(of_differences([1, 2, 3, 4, 6])).fit().randomization_test()
    with pytest.warns(pc.InferenceWarning, match="smallest p-value is 0.0625"):
        assert test.conf_int().tolist() == [-np.inf, np.inf]
    close(test.conf_int(0.1), [1, 6])


def test_identical_effects_give_a_point():
    with pytest.warns(pc.InferenceWarning, match="standard error is 0"):
        result = ate(of_differences([0.3] * 7)).fit()
    close(result.randomization_test().conf_int(), [0.3, 0.3])
    assert result.randomization_test(0.3).pvalue == 1


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
def test_the_interval_of_a_ratio_inverts_the_test(villages, scale):
    model = ate(villages.query("pair <= 9"), "event ~ treat")
    result, signs = (
        model.fit(scale=scale, method="arithmetic"),
        np.array(list(product((1, -1), repeat=9))),
    )
    treated, control, weight = result.pair_effects[
        ["mean_treated", "mean_control", "weight"]
    ].T.to_numpy()
    if scale == "odds_ratio":
        treated, control = treated * (1 - control), control * (1 - treated)

    def pvalue(ratio):
        sums = np.abs(signs @ (weight * (treated - ratio * control)))
        return np.mean(sums >= sums[0] - 1e-12)

    test = result.randomization_test()
    assert test.pvalue == model.fit(method="arithmetic").randomization_test().pvalue == pvalue(1)
    assert result.randomization_test(np.log(1.4)).pvalue == pvalue(1.4)
    lower, upper = test.conf_int(exponentiate=True)
    close(test.conf_int(), np.log([lower, upper]))
    assert min(pvalue(lower * 1.0001), pvalue(upper / 1.0001)) > 0.05
    assert max(pvalue(lower / 1.0001), pvalue(upper * 1.0001)) <= 0.05
    assert "log" in repr(test.conf_set())


def test_large_sets():
    rows = np.arange(24)
    y = np.random.default_rng(0).normal(size=24)
    data = pd.DataFrame({"pair": rows // 12, "cluster": rows, "treat": 1 * (rows % 12 < 6), "y": y})
    result = ate(data).fit()
    exact, drawn = result.randomization_test(), result.randomization_test(exact=False, rng=0)
    assert exact.n_assignments == 924**2
    assert abs(exact.pvalue - drawn.pvalue) < 3 * drawn.mc_error
