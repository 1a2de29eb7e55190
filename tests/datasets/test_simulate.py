"""The simulator meets its settings."""

import numpy as np
import pytest

import pairclust as pc
from tests.helpers import ate, close


@pytest.mark.parametrize("outcome", ["continuous", "binary", "count", "skewed"])
def test_the_simulators_true_effects_are_true(outcome):
    settings = {
        "effect": 0.15,
        "size_effect": 0.1,
        "cv": 0.7,
        "compliers": 0.6,
        "always_takers": 0.1,
    }
    data = pc.datasets.simulate_trial(8000, 20, outcome=outcome, **settings, rng=0)
    truth = data.attrs["true_effects"]
    for estimand, row in ate(data, population="population").fit().estimands().iterrows():
        assert abs(row["estimate"] - truth[estimand]) < 3 * row["se"]
    assert truth["UATE"] > 1.2 * truth["cluster"]
    close([truth["SATE"], truth["CATE"], 0.6 * truth["CACE"]], [truth["UATE"]] * 3, 0.05)
    close(truth["sample_cluster"], truth["cluster"], 0.05)


def test_the_simulator_is_seeded_and_meets_its_settings():
    settings = {"icc": 0.2, "sd": 3, "effect": 0, "missing": 0.1, "lost_clusters": 0.05}
    data = pc.datasets.simulate_trial(2000, 20, **settings, rng=1)
    assert data.equals(pc.datasets.simulate_trial(2000, 20, **settings, rng=1))
    close(data["y"].isna().mean(), 1 - 0.9 * 0.95, 0.1)
    close(pc.design.icc(data.dropna(), "y", "cluster")[["icc", "sd"]], [0.2, 3], 0.06)
    shares = [
        np.var(pc.datasets.simulate_trial(300, imbalance=i, rng=0).groupby("cluster")["x"].mean())
        for i in (0, 1)
    ]
    assert shares[1] > 5 * shares[0]
