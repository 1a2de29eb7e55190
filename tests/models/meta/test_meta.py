from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import pairclust as pc
from tests.helpers import ate, close

N = np.nan
# Table 2 of Wu, Frangakis, Louis and Scharfstein, as control minus treated.
TABLE_2 = {
    "crude": [
        [0.5, 1.0, -1.4, 2.5, N, 0.59],
        [N, N, N, N, N, 0.61],
        [0.6, 0.9, -1.2, 2.5, 0.7, 0.50],
        [0.6, N, -1.5, 2.7, 0.7, N],
        [0.6, 1.2, -1.7, 3.0, 4.3, 0.60],
        [N, N, N, N, N, 0.60],
    ],
    "calibrated": [
        [1.4, 0.4, 0.5, 2.2, N, 0.005],
        [N, N, N, N, N, 0.02],
        [1.2, 0.7, -0.2, 2.6, 0.0, 0.08],
        [1.2, N, -0.2, 2.6, 0.0, N],
        [1.3, 0.9, -0.4, 2.9, 1.5, 0.13],
        [N, N, N, N, N, 0.02],
    ],
}


@pytest.mark.parametrize("kind", TABLE_2)
def test_published_table(kind):
    pairs = pc.datasets.guided_care()
    table = (
        pc.PairedClusterMeta(-pairs[f"{kind}_effect"], pairs[f"{kind}_se"] ** 2)
        .fit(method="ml")
        .compare()
    )
    assert list(table.index) == [
        "mean",
        "mean permutation",
        "ml",
        "profile",
        "bayes",
        "ml permutation",
    ]
    published = np.array(TABLE_2[kind])
    within = np.abs(table.to_numpy() - published) <= [0.1, 0.1, 0.1, 0.1, 0.15, 0.02]
    assert (within | np.isnan(published)).all()


def problem(m, seed):
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(m, 2)) / 2
    return rng.normal(1, 2, m), np.diag(rng.lognormal(size=m)) + shared @ shared.T


def loglike(effects, cov, mu, tau2):
    return stats.multivariate_normal.logpdf(effects - mu, cov=cov + tau2 * np.eye(len(cov)))


def gls(effects, cov, tau2):
    weights = np.linalg.solve(cov + tau2 * np.eye(len(cov)), np.ones(len(cov)))
    return weights @ effects / weights.sum(), 1 / weights.sum()


def highest(function):
    """Maximise over tau2 >= 0 by a scan and a local search."""
    grid = np.append(0, np.geomspace(1e-3, 1e3, 25))
    best = int(np.argmax([function(t) for t in grid]))
    bounds = grid[max(best - 1, 0)], grid[best + 1]
    found = optimize.minimize_scalar(lambda t: -function(t), bounds=bounds, options={"xatol": 1e-9})
    return max((function(0.0), 0.0), (-found.fun, found.x))


def test_profile_limits_are_where_the_deviance_crosses():
    effects, cov = problem(6, 0)
    result = pc.PairedClusterMeta(effects, cov).fit(method="ml")
    close(result.llf, loglike(effects, cov, result.params[0], result.tau2))
    for limit in result.conf_int(0.1, method="profile")[0]:
        best = highest(lambda t, mu=limit: loglike(effects, cov, mu, t))[0]
        close(2 * (result.llf - best), stats.chi2.ppf(0.9, 1), 1e-7)
    assert np.abs(result.conf_int(result.profile_pvalues[0], method="profile")).min() < 1e-6


def test_the_optimum_is_global():
    """One precise pair makes the boundary a local maximum, and a worse one."""
    effects, variances = np.array([0.0, 0.0, 6, -6, 7, -7]), np.array([1e-3, 1e-3, 1, 1, 1, 1])
    result = pc.PairedClusterMeta(effects, variances).fit(method="ml")
    at = [loglike(effects, np.diag(variances), 0, t) for t in (0, 1e-4)]
    assert at[0] > at[1]
    close(result.tau2, highest(lambda t: loglike(effects, np.diag(variances), 0, t))[1], 1e-5)


@pytest.mark.parametrize("m", [2, 3, 8])
def test_bayes_equals_direct_integration(m):
    effects, cov = problem(m, 1)
    result = pc.PairedClusterMeta(effects, cov).fit("bayes")
    s0, lower = stats.hmean(np.diag(cov)), result.conf_int()[0, 0]

    def integrand(log_tau2):
        tau2 = np.exp(log_tau2)
        mean, variance = gls(effects, cov, tau2)
        density = (
            np.exp(loglike(effects, cov, mean, tau2)) * np.sqrt(variance) * tau2 / (s0 + tau2) ** 2
        )
        below = stats.norm.cdf(lower, mean, np.sqrt(variance))
        return density * np.array([1, mean, variance + mean**2, tau2, below])

    total = integrate.quad_vec(integrand, -30, 50, epsrel=1e-10, points=[-5, 0, 5])[0]
    _, mean, square, tau2, below = total / total[0]
    close(
        [result.params[0], result.bse[0] ** 2, result.tau2, below],
        [mean, square - mean**2, tau2, 0.025],
        1e-6,
    )


def test_bayes_with_many_pairs_is_near_reml():
    rng = np.random.default_rng(0)
    model = pc.PairedClusterMeta(rng.normal(1, 2, 5000), rng.uniform(0.5, 2, 5000))
    close(model.fit("bayes").conf_int(), model.fit("reml").conf_int(), 1e-4)


def test_permutation_refits_under_every_flip():
    effects, cov = problem(7, 2)
    test = pc.PairedClusterMeta(effects, cov).fit(method="ml").permutation_test()
    refits = [
        pc.PairedClusterMeta(effects * s, cov * np.outer(s, s)).fit(method="ml").params[0]
        for s in map(np.array, product((1, -1), repeat=7))
    ]
    close(np.sort(test._values), np.sort(refits), 1e-9, 1e-10)
    assert test.pvalue == np.mean(np.abs(refits) >= abs(refits[0]) - 1e-9)


def test_permutation_is_monte_carlo_past_fourteen_pairs():
    result = pc.PairedClusterMeta(*problem(15, 3)).fit(method="ml")
    drawn = result.permutation_test(rng=0)
    assert not drawn.exact
    assert abs(drawn.pvalue - result.permutation_test(exact=True).pvalue) < 3 * drawn.mc_error


def test_result_1_related_effects_and_variances_bias_the_model():
    rng = np.random.default_rng(0)
    kind = np.arange(2000) % 2
    variances = np.where(kind, 4.0, 0.2)
    effects = rng.normal(2 * kind - 1, np.sqrt(variances))
    result = pc.PairedClusterMeta(effects, variances).fit(method="ml")
    assert abs(effects.mean()) < 2 * stats.sem(effects)
    assert result.params[0] < -10 * result.bse[0]
    close(result.dependence_r2, stats.linregress(effects, np.sqrt(variances)).rvalue ** 2)
    assert any("related" in note for note in result.notes)
    with pytest.warns(pc.InferenceWarning, match="biases the two-level estimates"):
        pc.PairedClusterMeta(effects[:60], variances[:60]).fit(method="ml").compare()


@pytest.mark.parametrize("method", ["fixed", "dl", "ml", "reml"])
def test_identical_effects_have_no_negative_variance(method):
    result = pc.PairedClusterMeta([2.0] * 4, [1.0, 2, 1, 2]).fit(method)
    close([result.params[0], result.bse[0] ** 2, result.tau2, result.i2], [2, 1 / 3, 0, 0])
    with pytest.warns(pc.InferenceWarning, match="standard error is 0"):
        result.model.fit(method, knapp_hartung=True)


def test_pandas_inputs_are_aligned():
    pairs = pc.datasets.guided_care()
    effects, variances = pairs["crude_effect"], pairs["crude_se"] ** 2
    base = pc.PairedClusterMeta(effects, variances).fit(method="ml")
    matrix = pd.DataFrame(np.diag(variances), pairs.index, pairs.index)
    for cov in (variances[::-1], matrix.iloc[::-1, ::-1]):
        close(pc.PairedClusterMeta(effects, cov).fit(method="ml").params, base.params)


@pytest.mark.parametrize(
    ("effects", "cov", "message"),
    [
        ([1, 2, 3], [1, 0, 1], "zero or negative for pair 1"),
        ([1, 2, 3], [1, N, 1], "unknown for pair 1"),
        ([1, N, 3], [1, 1, 1], "effect is missing"),
        ([1, 2, 3], [1, 1], "2 values for 3"),
        ([1], [1], "two pairs"),
        ([1, 2], [[1, 1], [1, 1]], "positive definite"),
        ([1, 2], [[1, 0.5], [0, 1]], "symmetric"),
    ],
)
def test_bad_input(effects, cov, message):
    with pytest.raises(pc.DesignError, match=message):
        pc.PairedClusterMeta(effects, cov)


def test_a_continuous_pair_without_variance_is_refused(clinics):
    data = clinics.assign(y=clinics["y"].mask(clinics["pair"] == 4, 0.1 + clinics["treat"]))
    with pytest.raises(pc.DesignError, match="zero in pair 4"):
        ate(data).fit(method="arithmetic").meta_analysis(method="ml")


def test_the_default_refuses_risks_that_are_mostly_zero():
    data = pc.datasets.simulate_trial(8, 10, outcome="binary", control_mean=0.05, rng=1)
    fit = ate(data).fit()
    with pytest.raises(pc.DesignError, match=r"no events.*\('reml', knapp_hartung=True\)"):
        fit.meta_analysis()
    assert fit.meta_analysis("reml", knapp_hartung=True).knapp_hartung
