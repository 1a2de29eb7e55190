"""The strata's levels, taken from the other clusters of each stratum."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pairclust as pc
from tests.helpers import close, same, stratified, text

DUMMIES = "y ~ treat + C(pair)"
TRIAL = pc.datasets.simulate_trial(4, 15, clusters_per_arm=3, cv=0.6, size_correlation=0, rng=1)


def fit(data, formula=DUMMIES, **keywords):
    return stratified(data, formula, strata="pair", **keywords).fit()


def test_over_every_assignment_it_finds_the_average_persons_effect():
    sizes = np.array([10, 20, 40, 130] * 3)
    table = pd.DataFrame({"pair": np.arange(12) // 4, "cluster": range(12), "n": sizes})
    gain = np.log(sizes / 40)
    halves = [np.isin(range(4), chosen) for chosen in combinations(range(4), 2)]
    estimates = {DUMMIES: [], "y ~ treat": []}
    for parts in product(halves, repeat=3):
        treat = 1 * np.concatenate(parts)
        data = table.assign(treat=treat, y=table["pair"] + treat * gain + np.sin(sizes) / 9)
        for formula, found in estimates.items():
            found.append(fit(data, formula, weights="n").params.iloc[0])
    # What is left is the bias of a ratio of totals, which the plain fit has too.
    errors = [abs(np.mean(own) - np.average(gain, weights=sizes)) for own in estimates.values()]
    assert errors[0] < 0.15 and errors[0] < errors[1] + 0.02


def test_with_equal_sizes_it_is_neymans_blocked_estimate_and_variance():
    data = pc.datasets.simulate_trial(4, 10, clusters_per_arm=(2, 3), rng=1)
    cells = data.groupby(["pair", "treat", "cluster"])["y"].mean().groupby(["pair", "treat"])
    effect = cells.mean().unstack().diff(axis=1)[1].mean()
    result = fit(data)
    close([result.params, result.bse], [effect, np.sqrt((cells.sem() ** 2).sum()) / 4])


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ treat + x", {}),
        ("y ~ treat * female", {}),
        ("y ~ [took_up ~ treat]", {"model": pc.PairedClusterIV}),
    ],
)
def test_a_strata_level_moves_no_difference(formula, keywords):
    shifted = TRIAL.assign(y=TRIAL["y"] + 5 * TRIAL["pair"])
    first, second = (fit(data, f"{formula} + C(pair)", **keywords) for data in (TRIAL, shifted))
    if "female" not in formula:
        return same(first, second, 1e-7)
    # Influence values take out the levels only as far as the moderator is alike in all clusters.
    assert second.bse["treat"] < fit(shifted, formula).bse["treat"] / 2


def test_the_gaussian_family_and_weights_without_losses_change_nothing():
    formula = "y ~ treat + C(pair)"
    same(fit(TRIAL, formula, family=sm.families.Gaussian()), fit(TRIAL, formula))
    close(fit(TRIAL, formula, missing="weight").params, fit(TRIAL, formula).params)


def test_a_subgroup_that_lacks_clusters_keeps_the_levels_in():
    data = TRIAL.assign(urban=TRIAL["cluster"] % 3 > 0)
    groups = fit(data).subgroups("urban")
    close(groups.bse, fit(data, "y ~ treat").subgroups("urban").bse)
    assert "levels are left in" in text(groups)
