"""Power for the default fit, and for its exact test."""

import numpy as np
import pytest
from scipy import stats

import pairclust as pc
from pairclust.design import PairedClusterPower, simulate_power
from pairclust.estimators.regression import PairRegression
from tests.helpers import ate, close, iv
from tests.validity import power as study

UNEQUAL = {
    "icc": 0.05,
    "match_correlation": 0.5,
    "cluster_size": 40,
    "cv": 0.7,
    "size_correlation": 1,
}


@pytest.mark.parametrize("outcome", study.OUTCOMES)
@pytest.mark.parametrize("alternative", ["two-sided", "larger"])
def test_equal_clusters_give_the_published_power(outcome, alternative):
    plan = PairedClusterPower(alternative=alternative, **study.OUTCOMES[outcome])
    effect = plan.solve_power(n_pairs=12, power=0.8, method="arithmetic")
    close(plan.power(effect, 12, method="aipw"), 0.8)
    # The integration over sizes must also arrive there.
    close(plan.power(effect, 12, method="aipw", cv=1e-4, size_correlation=1), 0.8, 0, 2e-3)


@pytest.mark.parametrize(
    ("outcome", "unknown"),
    [("continuous", "cv"), ("binary", "cluster_size"), ("rate", "k"), ("rate", "person_time")],
)
def test_unknowns_of_each_kind_of_outcome_are_recovered(outcome, unknown):
    plan = PairedClusterPower(cv=0.5, size_correlation=1, **study.OUTCOMES[outcome])
    effect = plan.solve_power(n_pairs=14, power=0.8)
    close(plan.solve_power(effect, 14, power=0.8, **{unknown: None}), getattr(plan, unknown), 1e-6)


def test_power_has_the_symmetries_of_the_test():
    plan = PairedClusterPower(**UNEQUAL | {"size_correlation": 0.3})
    close(plan.power(3, 10, sd=10), plan.power(0.3, 10))
    close(plan.power(-0.3, 10), plan.power(0.3, 10))
    close(plan.power(-0.3, 10, alternative="smaller"), plan.power(0.3, 10, alternative="larger"))
    close(plan.power(0.6, 10, take_up=0.5), plan.power(0.3, 10))
    assert (np.diff(plan.power(0.15, np.arange(3, 80))) > 0).all()


@pytest.mark.slow
def test_power_agrees_with_a_jackknife_by_hand():
    plan = PairedClusterPower(**UNEQUAL | {"size_correlation": 0})
    effect, rng = plan.solve_power(n_pairs=8, power=0.8), np.random.default_rng(0)
    rejected = []
    for _ in range(3000):
        table = study.generate(plan, 8, effect, rng)
        n, y = (table[name].to_numpy().reshape(8, 2) for name in ("n", "y"))
        estimate = np.diff((n * y).sum(axis=0) / n.sum(axis=0))[0]
        refits = np.diff(((n * y).sum(axis=0) - n * y) / (n.sum(axis=0) - n))
        weights = n.sum(axis=1) / n.sum()
        df = PairRegression.of(np.ones((8, 1)), weights).df(np.ones((1, 1)))
        rejected.append(abs(estimate) > stats.t.ppf(0.975, df) * np.sqrt(7 * refits.var()))
    assert abs(np.mean(rejected) - 0.8) < 0.025


@pytest.mark.slow
@pytest.mark.parametrize("cell", [("continuous", 6, 0.7, 1, 0.8), ("binary", 20, 0.7, 0, 0.8)])
def test_power_agrees_with_simulated_fits(cell):
    assert abs(study.gap(4000, cell)) < 2.5


def test_the_plan_is_for_the_default_fit():
    plan = PairedClusterPower(**UNEQUAL)
    needed = plan.solve_power(0.35, power=0.8)
    assert needed == plan.solve_power(0.35, power=0.8, method="aipw")
    assert needed > plan.solve_power(0.35, power=0.8, method="arithmetic")


@pytest.mark.parametrize(
    "call",
    [
        lambda plan: plan.power([0.3, 0.35, 0.4], [[8], [12]]),
        lambda plan: plan.solve_power([0.3, 0.4], power=0.8),
        lambda plan: plan.plot_power(n_pairs=range(6, 15), effect_size=[0.3, 0.4]),
        lambda plan: plan.plot_power("contour", n_pairs=[8, 12], cluster_size=[20, 40]),
    ],
)
def test_unequal_sizes_need_their_correlation(call):
    with pytest.raises(ValueError, match="size_correlation=0"):
        call(PairedClusterPower(**UNEQUAL | {"size_correlation": None}))


@pytest.mark.parametrize("call", [pc.design.sample_size, pc.design.minimum_detectable_effect])
def test_clusters_need_an_icc(call):
    with pytest.raises(ValueError, match="icc="):
        call(900, cluster_size=50)
    close(call(900, cluster_size=50, icc=0, use_t=False), call(900, use_t=False))


@pytest.mark.parametrize(("spread", "asked"), [(1, "example match_c"), (0, "example icc=")])
def test_a_pilot_with_a_perfect_match_asks_for_the_correlation(even, spread, asked):
    noise = even["y"] - even.groupby("cluster")["y"].transform("mean")
    pilot = ate(even.assign(y=noise + spread * even["pair"] + np.sin(even["cluster"]) / 99)).fit()
    plan = PairedClusterPower.from_results(pilot)
    with pytest.raises(pc.DesignError, match=asked) as error:
        plan.power(0.3, 12)
    given = eval(f"dict({str(error.value).rpartition('example ')[2][:-1]})")
    assert 0.05 < plan.power(0.3, 12, **given) < 1
    assert PairedClusterPower.from_results(pilot, **given) == plan._assuming(given)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="method.*'aipw'"):
        PairedClusterPower(method="tmle").power(0.3, 10)


@pytest.mark.parametrize(
    ("model", "options", "method"),
    [
        (ate, {"method": "arithmetic"}, "arithmetic"),
        (ate, {}, "aipw"),
        (ate, {"method": "hajek"}, "aipw"),
        (iv, {"method": "aipw"}, "aipw"),
        (ate, {"estimand": "cluster"}, "aipw"),
    ],
)
def test_a_pilot_gives_its_method(villages, model, options, method):
    assert PairedClusterPower.from_results(model(villages).fit(**options)).method == method


def test_simulated_power_of_the_exact_test():
    def generate(rng):
        return pc.datasets.simulate_trial(7, effect=0.4, cv=0.7, rng=rng)

    def fit(data):
        return ate(data).fit(method="aipw")

    rng = np.random.default_rng(3)
    rejected = [fit(generate(rng)).randomization_test().pvalue <= 0.05 for _ in range(30)]
    simulated = simulate_power(generate, fit, 30, rng=3, progress=False, test="exact")
    assert 0 < simulated.power < 1
    close(simulated.power, np.mean(rejected))
    with pytest.raises(TypeError, match="needs fit to return a model or a fitted result"):
        simulate_power(generate, lambda data: 0.01, 2, progress=False, test="exact")
