import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from statsmodels.stats.power import TTestIndPower

import pairclust as pc
from pairclust import design
from pairclust.design import PairedClusterPower
from tests.helpers import ate, close, iv

PLAN = {"sd": 2.0, "icc": 0.1, "cluster_size": 30, "match_correlation": 0.5}


def test_published_figures():
    close(PairedClusterPower().power(0.5, 30), 0.75396, 0, 5e-6)
    close([design.break_even_correlation(m) for m in (3, 5)], [0.557, 0.276], 0, 5e-4)
    close([design.power_from_se(1), design.power_from_se(3)], [0.17, 0.85], 0, 5e-3)
    close(
        [design.sign_test_power(m, 0.75) for m in (20, 30, 40, 4)],
        [0.617, 0.803, 0.897, 0],
        0,
        5e-4,
    )


@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
def test_equations_17_and_18_are_one_sample_power(alternative):
    # By quadrature, since statsmodels' power has only six digits on SciPy 1.13.
    def reference(effect, n, alpha):
        signs = {"two-sided": [1, -1], "larger": [1], "smaller": [-1]}[alternative]
        bar = optimize.brentq(lambda t: stats.t.sf(t, n - 1) - alpha / len(signs), 0, 9, xtol=1e-14)

        def rejects(s):
            tails = special.ndtr(np.multiply(signs, effect * n**0.5) - bar * s / (n - 1) ** 0.5)
            return tails.sum() * stats.chi.pdf(s, n - 1)

        return integrate.quad(rejects, 0, 20, epsabs=0, epsrel=1e-11)[0]

    plan = PairedClusterPower(alternative=alternative)
    close(plan.power([-0.3, 0.6], 12.5, 0.1), [reference(d, 12.5, 0.1) for d in (-0.3, 0.6)])
    close(plan.power(0.5, 20, variance_ratio=30, cluster_size=10), reference(0.25, 20, 0.05))


@pytest.mark.parametrize(("cv", "method"), [(0, "aipw"), (0.6, "arithmetic"), (0.6, "aipw")])
@pytest.mark.parametrize(
    "unknown",
    [
        "effect_size",
        "n_pairs",
        "alpha",
        "cluster_size",
        "icc",
        "match_correlation",
        "take_up",
        "attrition",
        "sd",
    ],
)
def test_any_unknown_is_recovered(unknown, cv, method):
    given = PLAN | {
        "effect_size": 0.7,
        "n_pairs": 17,
        "alpha": 0.04,
        "take_up": 0.8,
        "attrition": 0.1,
    }
    plan = PairedClusterPower(cv=cv, size_correlation=1, method=method)
    close(
        plan.solve_power(power=plan.power(**given), **given | {unknown: None}), given[unknown], 1e-6
    )


@pytest.mark.parametrize("n_pairs", [2, 3, 50, 1000, 100_000])
def test_no_nan_and_no_false_root(n_pairs):
    plan = PairedClusterPower()
    powers = plan.power(np.append(0, np.geomspace(1e-6, 1e4, 60)), n_pairs)
    close(powers[[0, -1]], [0.05, 1])
    assert (np.diff(powers) > -1e-10).all()
    for goal in (0.06, 0.8, 0.9999):
        close(plan.power(plan.solve_power(None, n_pairs, 1e-3, goal), n_pairs, 1e-3), goal, 1e-7)
    for method in ("arithmetic", "aipw"):
        unequal = PairedClusterPower(**PLAN, cv=1, size_correlation=1, method=method)
        assert 0.05 < unequal.power(2 / np.sqrt(n_pairs), n_pairs) < 1


def test_requests_that_cannot_be_met():
    plan = PairedClusterPower(**PLAN)
    with pytest.raises(pc.DesignError, match="No cluster_size gives.*Add pairs"):
        plan.solve_power(0.3, 5, power=0.8, cluster_size=None)
    with pytest.raises(pc.DesignError, match="effect is zero"):
        plan.solve_power(0, power=0.8)
    with pytest.raises(pc.DesignError, match="huge effect"):
        plan.solve_power(None, 3, power=0.9, cv=1, size_correlation=1, method="arithmetic")
    with pytest.raises(pc.DesignError, match="no more than alpha"):
        plan.solve_power(0.3, power=0.01)
    with pytest.warns(pc.DesignWarning, match="already"):
        assert plan.solve_power(50, power=0.8) == 2
    with pytest.raises(ValueError, match="Exactly one"):
        plan.solve_power(power=0.8)
    with pytest.raises(ValueError, match="need icc or variance_ratio"):
        PairedClusterPower().power(0.3, 10, cluster_size=40)
    with pytest.raises(TypeError, match="'ICC'"):
        plan.power(0.3, 10, ICC=0.1)


def test_proportions():
    common = {"icc": 0.02, "cluster_size": 50}
    power = PairedClusterPower(**common).power(n_pairs=20, proportions=(0.3, 0.2))
    close(power, PairedClusterPower(**common, sd=np.sqrt(0.185)).power(0.1, 20))
    plan = PairedClusterPower(**common, proportions=(0.2, None))
    close(plan.solve_power(n_pairs=20, power=power), 0.1, 1e-7)


@pytest.mark.parametrize(
    "sizes", [{}, {"cv": 0.5}, {"cv": 1.0}, {"cv": 0.8, "size_correlation": 0.0}], ids=str
)
@pytest.mark.slow
def test_analytic_power_is_within_monte_carlo_error_of_simulation(sizes):
    sizes = {"size_correlation": 1.0} | sizes
    simulated = design.simulate_power(
        lambda rng: pc.datasets.simulate_trial(
            12, effect=0.8, missing=0.1, **PLAN, **sizes, rng=rng
        ),
        lambda data: ate(data).fit(method="arithmetic"),
        1200,
        rng=0,
        progress=False,
    )
    analytic = PairedClusterPower(**PLAN, **sizes, attrition=0.1, method="arithmetic").power(
        0.8, 12
    )
    assert abs(simulated.power - analytic) < 2.58 * simulated.mc_error


def test_simulate_power_counts_failures(capsys):
    def fit(value):
        if value < 0.3:
            raise pc.DesignError("no events")
        return 0.01

    with pytest.warns(pc.DesignWarning, match="count as not rejecting.*no events"):
        simulated = design.simulate_power(lambda rng: rng.random(), fit, 50, rng=0)
    close(simulated.power, 1 - simulated.n_failed / 50)
    assert "Simulating" in capsys.readouterr().err


def test_a_pilot_recovers_its_assumptions():
    pilot = pc.datasets.simulate_trial(3000, effect=0, cv=0.4, compliers=0.7, **PLAN, rng=0)
    plan = PairedClusterPower.from_results(iv(pilot).fit())
    close(
        [getattr(plan, name) for name in (*PLAN, "cv", "take_up")], [*PLAN.values(), 0.4, 0.7], 0.1
    )


def test_plot_power():
    plan = PairedClusterPower(**PLAN)
    line = plan.plot_power(n_pairs=range(5, 30), effect_size=[0.3, 0.6]).axes[0].lines[1]
    close(line.get_ydata(), plan.power(0.6, np.arange(5, 30)))
    contour = plan.plot_power("contour", n_pairs=[5, 10, 20, 40], cluster_size=[10, 30, 90]).axes[0]
    assert contour.texts


def test_unmatched_designs():
    z = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)
    close(design.minimum_detectable_effect(400, 2, use_t=False), z * 0.2)
    options = {"cluster_size": 20, "icc": 0.05, "take_up": 0.5, "treated_share": 0.2}
    close(
        design.minimum_detectable_effect(400, 2, use_t=False, **options),
        z * 0.25 * np.sqrt(1.95) * 2,
    )
    for use_t in (True, False):
        mde = design.minimum_detectable_effect(400, 2, use_t=use_t, **options)
        close(design.sample_size(mde, 2, use_t=use_t, **options), 400)
    close(design.sample_size(0.5), 2 * TTestIndPower().solve_power(0.5, None, 0.05, 0.8), 1e-3)
    sizes = np.array([10, 20, 60])
    close(
        design.design_effect(30, 0.1, sizes.std() / 30),
        np.average(1 + (sizes - 1) * 0.1, weights=sizes),
    )


def test_repeated_measures_equal_the_covariance_algebra():
    cov = 0.6 * np.eye(5) + 0.4
    before, after = np.array([1, 1, 0, 0, 0]) / 2, np.array([0, 0, 1, 1, 1]) / 3
    alone, change = after @ cov @ after, (after - before) @ cov @ (after - before)
    ancova = alone - (after @ cov @ before) ** 2 / (before @ cov @ before)
    close(design.repeated_measures(0.4, 2, 3)["variance"], [alone, ancova, change])


def test_icc_is_from_the_anova_and_its_interval_covers(villages):
    groups = [rows["y"] for _, rows in villages.groupby("cluster")]
    f, n = stats.f_oneway(*groups).statistic, np.array([len(g) for g in groups])
    typical = (n.sum() - n @ n / n.sum()) / 31
    close(design.icc(villages, "y", "cluster")["icc"], (f - 1) / (f + typical - 1))
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(12), 8)
    covered = 0
    for _ in range(500):
        data = pd.DataFrame(
            {"c": cluster, "y": rng.normal(size=12)[cluster] + 2 * rng.normal(size=96)}
        )
        found = design.icc(data, "y", "c")
        covered += found["lower"] < 0.2 < found["upper"]
    assert abs(covered / 500 - 0.95) < 0.025


def test_solve_power_takes_arrays():
    plan = pc.design.PairedClusterPower(icc=0.05)
    expected = [
        [plan.solve_power(d, power=0.8, cluster_size=n) for d in (0.2, 0.3)] for n in (20, 50)
    ]
    close(plan.solve_power([0.2, 0.3], power=0.8, cluster_size=[[20], [50]]), expected)
