from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist, squareform

import pairclust as pc
from pairclust.design import balance, compare_designs, consort, match_pairs, randomize
from tests.helpers import DESIGN, ate, calibrated, close, stata, tmle

ON = ["size", "score"]


def sites(n, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"size": rng.lognormal(4, 1, n), "score": rng.normal(size=n)}
    return pd.DataFrame({"site": np.arange(1, n + 1), "zone": np.arange(n) % 3 == 0} | columns)


def least(cost, left, k):
    """The least total cost of k pairs, by trying everything."""
    if k == 0:
        return 0
    if len(left) < 2 * k:
        return np.inf
    first, *rest = left
    options = [cost[first, j] + least(cost, [i for i in rest if i != j], k - 1) for j in rest]
    return min([*options, least(cost, rest, k)])


@pytest.mark.filterwarnings("ignore:Left unmatched")
@pytest.mark.parametrize("seed", range(40))
def test_matching_equals_brute_force(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(6, 10))
    frame, options = sites(n, seed), {}
    cost = squareform(pdist(frame[ON], "mahalanobis"))
    k = n // 2
    if seed % 2:
        options["caliper"] = rng.uniform(1, 3)
        cost[cost > options["caliper"]] = np.inf
    if seed % 3 == 0:
        options["forbidden"] = rng.permutation(list(combinations(range(1, n + 1), 2)))[:8]
        for a, b in options["forbidden"] - 1:
            cost[a, b] = cost[b, a] = np.inf
    if seed % 5 < 2:
        options["strata"] = "zone"
        cost[frame[["zone"]].to_numpy() != frame["zone"].to_numpy()] = np.inf
        k = sum(frame["zone"].value_counts() // 2)
    if seed % 7 < 3:
        k = options["n_pairs"] = int(rng.integers(1, n // 2 + 1))
    expected = least(cost, list(range(n)), k)
    if np.isinf(expected):
        with pytest.raises(pc.DesignError, match="No feasible matching"):
            match_pairs(frame, ON, id="site", **options)
        return
    matched = match_pairs(frame, ON, id="site", **options)
    members = [np.flatnonzero(matched["pair"].eq(j).fillna(False)) for j in range(1, k + 1)]
    close([sum(cost[a, b] for a, b in members), matched["pair_distance"].sum() / 2], [expected] * 2)
    pd.testing.assert_frame_equal(matched[frame.columns], frame)


def test_distances():
    frame = sites(12)

    def pairs(*args, **options):
        return set(match_pairs(*args, **options).groupby("pair")["site"].agg(frozenset))

    in_order = {
        frozenset(pair) for pair in frame.sort_values("score")["site"].to_numpy().reshape(-1, 2)
    }
    assert pairs(frame, ON, weights={"size": 0}) == in_order
    assert pairs(frame, ON, distance=lambda a, b: abs(a[1] - b[1])) == in_order
    matrix = pd.DataFrame(squareform(pdist(frame[["score"]])), frame["site"], frame["site"])
    assert pairs(frame, id="site", distance=matrix.iloc[::-1]) == in_order
    by_rank = match_pairs(frame, ON, distance="rank")["pair_distance"]
    close(by_rank, match_pairs(frame[ON].rank(), ON)["pair_distance"])
    assert pairs(frame.assign(twice=2 * frame["size"]), [*ON, "twice"]) == pairs(frame, ON)


def test_ties_do_not_depend_on_row_order():
    frame = sites(20).assign(size=lambda d: d["site"] % 3, score=lambda d: d["zone"].astype(str))
    shuffled = match_pairs(frame.sample(frac=1, random_state=1), ON, id="site").sort_index()
    pd.testing.assert_frame_equal(shuffled, match_pairs(frame, ON, id="site"))


def test_an_odd_cluster():
    frame = pd.DataFrame({"site": list("abcde"), "x": [0, 0.1, 5, 5.1, 6]})
    with pytest.warns(pc.DesignWarning, match="cluster 'e'"):
        dropped = match_pairs(frame, "x", id="site")
    with pytest.warns(pc.DesignWarning, match="cluster 'e'"):
        assert randomize(dropped, id="site", seed=1).data["treat"].isna().tolist() == [
            False
        ] * 4 + [True]
    assert match_pairs(frame, "x", odd="triple")["pair"].tolist() == [1, 1, 2, 2, 2]
    barred = match_pairs(frame, "x", id="site", odd="triple", forbidden=[("e", "c")])
    assert barred["pair"].tolist() == [1, 1, 2, 2, 1]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (sites(2001), {}, "limit is 2,000.*strata="),
        (sites(6).assign(size=[1, 2, None, 4, 5, 6]), {}, "'size' is missing for the clusters 3"),
        (sites(6).assign(site=1), {}, "'site' repeats 1"),
        (sites(6).assign(pair=1), {}, "already have 'pair'"),
        (sites(6), {"forbidden": [(1, 9)]}, "'9', which are not clusters"),
        (sites(6), {"caliper": 1e-3}, "No partner is allowed"),
        (sites(6), {"distance": np.arange(36).reshape(6, 6)}, "symmetric"),
    ],
)
def test_matching_errors(frame, options, message):
    with pytest.raises(pc.DesignError, match=message):
        match_pairs(frame, ON, id="site", **options)


def roll(n=22):
    site = np.arange(1, n + 1)
    columns = {"zone": site % 3, "size": site * 37 % 23, "score": site**2 % 19}
    return pd.DataFrame({"site": site, "pair": (site + 1) // 2} | columns)


METHODS = {
    "single": {},
    "strata": {"strata": "zone"},
    "pairs": {},
    "redraw": {"on": ON, "alpha": 0.6},
    "minmax": {"on": ON},
}
# Users' registered assignments rest on these. They must never change.
PINNED = {
    "single": "1011100101000000111101",
    "strata": "1011100101010010011100",
    "pairs": "1001100101011010010101",
    "redraw": "0011101010110101100010",
    "minmax": "1010011010000111100110",
}


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_fixes_the_assignment(method):
    for frame in (
        roll(),
        roll().sample(frac=1, random_state=0).astype({"site": str, "pair": "category"}),
    ):
        drawn = randomize(
            frame.reset_index(drop=True), method, id="site", seed=2026, **METHODS[method]
        )
        arms = drawn.data.astype({"site": int}).sort_values("site")["treat"]
        assert "".join(map(str, arms)) == PINNED[method]
        assert "seed 2026" in drawn.report


def test_odd_strata_keep_every_chance_at_one_half():
    frame = roll(11).assign(zone=[0, 0, 0, 1, 1, 1, 1, 1, 2, 3, 3])
    arms = np.array(
        [
            randomize(frame, "strata", id="site", strata="zone", seed=s).data["treat"]
            for s in range(400)
        ]
    )
    assert set(arms.sum(axis=1)) == {5, 6}
    assert set(arms[:, :3].sum(axis=1)) == {1, 2}
    assert np.abs(arms.mean(axis=0) - 0.5).max() < 3.3 * 0.025


def test_rerandomization_meets_its_rule_and_reports_it():
    def tests(drawn):
        return stats.ttest_ind(*(drawn.data.loc[drawn.data["treat"] == arm, ON] for arm in (0, 1)))

    redrawn = randomize(roll(), "redraw", id="site", on=ON, alpha=0.7, strata="zone", seed=3)
    assert tests(redrawn).pvalue.min() > 0.7
    for phrase in ("size and score", "0.7", "3 strata of zone"):
        assert phrase in redrawn.report
    best = randomize(roll(), "minmax", id="site", on=ON, seed=3)
    assert f"({np.abs(tests(best).statistic).max():.2f} in absolute" in best.report
    with pytest.raises(pc.DesignError, match="None of 5 draws"):
        randomize(roll(), "redraw", id="site", on=ON, alpha=0.99, n_draws=5, seed=3)
    unseeded = randomize(roll(), id="site")
    assert unseeded.data.equals(randomize(roll(), id="site", seed=unseeded.seed).data)


def test_from_list_to_model():
    drawn = randomize(match_pairs(sites(21), ON, odd="triple"), id="site", seed=1)
    result = pc.PairedClusterATE.from_formula(
        "score ~ treat", drawn.data, pairs="pair", clusters="site"
    ).fit()
    assert (result.n_pairs, result.n_clusters) == (10, 21)
    assert balance(drawn, ON).by_pair.shape == (2, 10)


def test_balance(clinics):
    on = ["age", "region", "wealth"]
    tables = balance(clinics.drop(columns="y"), on, pairs="pair", clusters="cluster")
    pd.testing.assert_frame_equal(
        tables.by_pair, tmle(clinics, "y ~ treat + age + region + wealth").fit().balance()
    )
    means = clinics.groupby(["pair", "treat"])["age"].mean().unstack()
    close(tables.overall.loc["age", ["t", "pvalue"]], stats.ttest_rel(means[1], means[0]))
    unpaired = balance(clinics, on, clusters="cluster")
    close(unpaired.overall.loc["age", ["t", "pvalue"]], stats.ttest_ind(means[1], means[0]))
    assert unpaired.by_pair is None


def test_compare_designs():
    frame = sites(40)
    table = compare_designs(
        frame,
        ["score", "size"],
        outcome="score",
        autocorrelation=0.9,
        effect=0.4,
        n_sims=600,
        n_draws=50,
        rng=0,
    )
    assert (np.abs(table["size"] - 0.05) < 0.03).all()
    assert table["mean_imbalance"].idxmax() == table["power"].idxmin() == "single"
    expected = pc.design.power_from_se(0.4, frame["score"].std() / np.sqrt(10), df=38)
    assert abs(table.loc["single", "power"] - expected) < 3 * table.loc["single", "mc_error"]


def test_consort_counts(clinics):
    gone = (clinics["cluster"] == 1) | (clinics.index % 40 == 39)
    with pytest.warns(pc.DesignWarning):
        result = calibrated(clinics.assign(y=clinics["y"].mask(gone))).fit()
    people = clinics.groupby("treat").size()
    table = consort(
        result, assessed_people=900, reasons={"declined": 3}, enrolled=tuple(people + 5)
    ).table
    assert table["control", "clusters"].tolist()[2:] == [7, 1, 0, 6]
    assert table["treated", "clusters"].tolist()[2:] == [7, 0, 1, 6]
    assert table.loc["assessed", "total"].tolist() == [17, 900]
    assert table.loc["lost to follow-up", ("total", "people")] == gone.sum() + 10
    assert table.loc["analysed", ("total", "people")] == result.nobs
    with pytest.warns(pc.DesignWarning):
        unplaced = ate(clinics.assign(pair=clinics["pair"].mask(clinics.index == 0))).fit()
    with pytest.warns(pc.DesignWarning, match="leaves out 1 row"):
        consort(unplaced)
    with pytest.raises(pc.DesignError, match="fewer than the rows"):
        consort(ate(clinics).fit(), enrolled=(1, 1))


def partners(table, *args, **keywords):
    matched = pc.design.match_pairs(table, *args, **keywords)
    return {frozenset(members) for members in matched.groupby("pair").groups.values()}


def test_planning_reads_columns_as_the_models_do(villages):
    people = villages.assign(outcome=villages["y"], side=villages["treat"])
    table = pc.design.balance(people, "outcome", **DESIGN).overall
    close(table[["mean_control", "mean_treated"]], villages.groupby("treat")["y"].mean())
    close(pc.design.icc(people, "y", ["pair", "side"]), pc.design.icc(people, "y", "cluster"))
    with pytest.raises(pc.DesignError, match="varies within clusters 1, 2"):
        pc.design.balance(people, "age", clusters="pair")


def test_pairing_reads_values_as_meant():
    rng = np.random.default_rng(1)
    sizes = pd.DataFrame({"size": rng.integers(50, 900, 12), "id": np.arange(12.0)})
    assert partners(stata(sizes, {"size": {-99: "Unknown"}}), "size") == partners(sizes, "size")
    first = min(partners(sizes, "size"), key=min)
    assert first not in partners(sizes, "size", id="id", forbidden=[tuple(map(float, first))])
    with pytest.warns(pc.DesignWarning, match="11 columns for 12 clusters"):
        partners(
            pd.DataFrame(rng.normal(size=(12, 11))).add_prefix("v"), [f"v{j}" for j in range(11)]
        )
    for distance in ("euclidean", "rank", "mahalanobis"):
        for _ in range(10):
            places = pd.DataFrame({"x": 2 * rng.normal(size=12), "region": list("ABCD") * 3})
            found = [
                partners(t, ["x", "region"], distance=distance)
                for t in (places, places.replace({"A": "Z"}))
            ]
            assert found[0] == found[1]


def test_one_huge_distance_does_not_swamp_the_others():
    spots = np.random.default_rng(1).normal(size=(8, 2))
    distance = np.linalg.norm(spots[:, None] - spots, axis=2)
    barred = np.add.outer(range(8), range(8)) == 1
    found = [
        partners(pd.DataFrame(spots), distance=np.where(barred, far, distance))
        for far in (1e18, np.inf)
    ]
    assert found[0] == found[1]
