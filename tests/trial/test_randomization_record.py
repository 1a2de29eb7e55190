"""Subgroups, arms and joint results take their design from the trial."""

from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import close, stratified, text

DESIGN = {"strata": "pair"}


def clusters(*sets, seed=0):
    """One row for each cluster, with no effect, in sets that differ in level."""
    pair = np.repeat(np.arange(len(sets)), list(map(len, sets)))
    data = pd.DataFrame({"pair": pair, "treat": np.concatenate(sets), "cluster": range(len(pair))})
    noise = np.random.default_rng(seed).normal(size=len(pair))
    return data.assign(y=3 * pair + noise, place=data.groupby("pair").cumcount())


def every_assignment(data):
    orders = [set(permutations(own)) for _, own in data.groupby("pair")["treat"]]
    for chosen in product(*orders):
        yield data.assign(treat=np.concatenate(chosen))


def fit(data, **keywords):
    return stratified(data, **DESIGN, **keywords).fit()


def with_sexes(data):
    women = data.assign(female=1, y=data["y"] + np.sin(data["cluster"]))
    return pd.concat([data.assign(female=0), women], ignore_index=True)


def holds_its_level(pvalues):
    pvalues = np.array(pvalues)
    return all(np.mean(pvalues <= level) <= level + 1e-12 for level in np.unique(pvalues))


def test_over_every_assignment_the_mean_is_zero_and_the_tests_hold_their_level():
    data = clusters([0, 0, 0, 1], [0, 1, 1, 1], [0, 1], [0, 1])
    data = with_sexes(data).assign(first=lambda d: d["pair"] % 2)
    estimates, pvalues = [], []
    for drawn in every_assignment(data.query("female == 0")):
        whole = fit(data.assign(treat=np.tile(drawn["treat"], 2)))
        people, sets = whole.subgroups("female"), whole.subgroups("first")
        estimates.append([*whole.params, *people.params, *sets.params])
        pvalues.append(
            [
                whole.randomization_test().pvalue,
                whole.randomization_test(statistic="studentized").pvalue,
                people.randomization_test().pvalue.min(),
                sets.randomization_test(statistic="studentized").pvalue.min(),
            ]
        )
    assert len(estimates) == 64
    close(np.mean(estimates, axis=0), np.zeros(5), atol=1e-12)
    assert all(map(holds_its_level, np.transpose(pvalues)))


def test_a_subgroup_of_clusters_over_every_assignment():
    data = clusters([0, 0, 0, 1, 1, 1], [0, 1], [0, 1]).assign(
        urban=lambda d: 1 * (d["place"] != 5)
    )
    estimates, pvalues = [], []
    for drawn in every_assignment(data):
        with pytest.warns(pc.DesignWarning, match=r"urban\[0\].*left out"):
            urban = fit(drawn).subgroups("urban")
        estimates.append(urban.params["urban[1]"])
        pvalues.append(urban.randomization_test().pvalue.min())
    close(np.mean(estimates), 0, atol=1e-12)
    assert holds_its_level(pvalues)
    assert urban.randomization_test().n_assignments == 80


@pytest.mark.parametrize("role", ["pairs", "strata"])
def test_a_subgroup_of_clusters_has_the_chances_of_the_trial(role):
    data = clusters(*[[0, 1, 0, 0], [1, 0, 1, 1], [0, 0, 1, 0], [1, 1, 1, 0]] * 2)
    data["urban"] = 1 * (data["place"] < 2)
    own = data.query("urban == 1")
    chance = np.where(own["pair"] % 2 == own["treat"], 0.75, 0.25)
    means = [np.average(own["y"], weights=(own["treat"] == arm) / chance) for arm in (0, 1)]
    design = {role: "pair", "clusters": "cluster"}
    whole, alone = (
        pc.PairedClusterATE.from_formula("y ~ treat", data, **design, **more).fit(method="aipw")
        for more in ({}, {"subset": data["urban"] == 1, "incomplete": "keep"})
    )
    close(whole.subgroups("urban").params["urban[1]"], means[1] - means[0])
    close(alone.params, means[1] - means[0])


def test_fits_of_different_clusters_are_reassigned_cluster_by_cluster():
    data = clusters(*[[0, 1, 0, 1]] * 3).assign(urban=lambda d: 1 * (d["place"] < 2))
    together = fit(data).subgroups("urban")
    apart = pc.joint({f"u{u}": fit(data[data["urban"] == u]) for u in (0, 1)})
    paired = {"pairs": "pair", "clusters": "cluster"}
    subsets = {
        f"u{u}": pc.PairedClusterATE.from_formula("y ~ treat", data, data["urban"] == u, **paired)
        for u in (0, 1)
    }
    subsets = pc.joint({name: model.fit() for name, model in subsets.items()})
    for result in (together, apart, subsets):
        assert result.randomization_test().n_assignments == 6**3


def test_clusters_with_other_labels_in_each_fit_are_not_taken_as_different():
    data = clusters(*[[0, 1, 0, 1]] * 3).assign(name=lambda d: "c" + d["cluster"].astype(str))
    both = pc.joint({"a": fit(data), "b": fit(data, clusters="name")})
    with pytest.raises(pc.DesignError, match="with the same labels"):
        both.randomization_test()


def test_arms_have_the_covariance_of_the_controls_that_they_share(tmp_path):
    data = clusters(*[[0, 0, 1, 1, 2]] * 12)
    data["y"] -= 3 * data["pair"]
    result = fit(data, control=0)
    variance_of_controls = data.query("treat == 0").groupby("pair")["y"].var().sum() / 2 / 12**2
    close(result.cov_params().iloc[0, 1], variance_of_controls)
    close(result.bse, [arm.bse.iloc[0] for arm in result.arms.values()])
    close(result.scores.T @ result.scores, result.cov_params())
    result.save(tmp_path / "fit", remove_data=True)
    arms = pc.load(tmp_path / "fit").arms
    close(pc.joint({"a": arms[1], "b": arms[2]}).cov_params(), result.cov_params())


def test_a_fit_with_pairs_has_no_scores_of_clusters_to_share():
    data = clusters(*[[0, 1, 0, 1]] * 12)
    paired = pc.PairedClusterATE.from_formula("y ~ treat", data, pairs="pair", clusters="cluster")
    assert "takes too little from there" in text(pc.joint({"a": fit(data), "b": paired.fit()}))


def test_a_subset_that_picks_two_arms_from_one_dummy_says_so():
    data = clusters(*[[0, 1, 2]] * 5).assign(cash=lambda d: 1 * (d["treat"] == 1)).drop(index=0)
    with pytest.warns(pc.DesignWarning, match="taken to be of another arm"):
        model = stratified(data, "y ~ cash", subset=data["treat"] != 2, incomplete="keep", **DESIGN)
    alone = stratified(data.query("treat != 2"), "y ~ cash", incomplete="keep", **DESIGN)
    close(model.fit().summary_frame(), alone.fit().summary_frame())


def test_a_count_of_assignments_is_exact():
    data = clusters([0, 0, 0, 1, 1, 1], [0, 1]).assign(y=lambda d: 9 * d["treat"] + d["y"] % 1)
    for statistic in (None, "studentized"):
        test = fit(data).randomization_test(statistic=statistic)
        assert (test.pvalue, test.n_assignments) == (0.05, 40)
        assert test.conf_int()[0] > 0


def listed(data, allowed, **keywords):
    drawn = pc.design.Assignment.from_table(
        data, id="cluster", treatment="treat", strata="pair", allowed=allowed
    )
    return pc.PairedClusterATE.from_formula("y ~ treat", data, assignment=drawn, **keywords)


@pytest.mark.filterwarnings("ignore:With 1")
def test_a_list_gives_each_cluster_its_own_chance():
    data = clusters([1, 1, 1, 0, 0, 0, 0, 0]).assign(y=np.arange(8.0) ** 2)
    every = np.array(sorted(set(permutations(data["treat"])), reverse=True))
    allowed = every[(every[:, 6:].sum(axis=1) == 0) | (np.arange(len(every)) % 4 == 0)]
    chance = allowed.mean(axis=0)
    assert np.ptp(chance) > 0.25
    weights = data["treat"] / chance, (1 - data["treat"]) / (1 - chance)
    treated, control = (np.average(data["y"], weights=own) for own in weights)
    close(listed(data, allowed).fit().params, treated - control)
    with pytest.warns(pc.InferenceWarning, match="chances of treatment from"):
        listed(data, allowed).fit(method="regression")
    with pytest.raises(pc.DesignError, match="gives cluster 7 the arm 1") as error:
        listed(data, never := every[every[:, 7] == 0])
    subset = eval(str(error.value).partition("subset=")[2][:-1], {"data": data})
    assert listed(data, never, subset=subset).fit().n_clusters == 7


def test_a_table_has_no_p_value_from_too_few_assignments():
    data = clusters(*[[0, 1, 2]] * 8)
    others = np.random.default_rng(0).permuted(np.tile([0, 1, 2], (200, 8, 1)), axis=2)
    fit = listed(data, np.vstack([data["treat"], *others.reshape(200, -1)]), control=0).fit()
    table = pc.outcomes_table({"y": fit}, style="economics")
    assert table.frame["pvalue_randomization"].isna().all()
    assert "too few assignments" in " ".join(table.notes)
