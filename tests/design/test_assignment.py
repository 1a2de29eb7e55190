"""A trial's own draw, in models and plans."""

import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pairclust as pc
from pairclust.design import Assignment, randomize
from tests.every_result import saved
from tests.helpers import ate, close, same
from tests.kinds import KINDS


def villages(n=12):
    rng = np.random.default_rng(n)
    columns = {"village": [f"v{i}" for i in range(n)], "size": rng.normal(size=n)}
    return pd.DataFrame(columns).assign(district=np.arange(n) % 2, level=rng.normal(size=n))


def people(table, effect=0.5):
    rows = table.loc[table.index.repeat(4)].reset_index(drop=True)
    treated = ~rows["treat"].isin([0, "usual"])
    noise = np.sin(np.arange(len(rows)))
    return rows.assign(y=rows["level"] + effect * treated + noise, female=rows.index % 2)


def fit(rows, assignment, formula="y ~ treat", **keywords):
    model = pc.PairedClusterATE.from_formula(formula, rows, assignment=assignment, **keywords)
    return model.fit(method="aipw")


def halves(n):
    return np.array([np.isin(range(n), chosen) for chosen in combinations(range(n), n // 2)]) * 1


def pvalue_over(allowed, table, rows):
    means = rows.groupby("village")["y"].mean()[table["village"]].to_numpy()
    sums = np.abs((2 * allowed - 1) @ means)
    return np.mean(sums >= abs((2 * table["treat"] - 1) @ means) - 1e-9)


def of_clinics(clinics):
    table = clinics.drop_duplicates("cluster")
    return Assignment.from_table(table, id="cluster", treatment="treat", pairs="pair")


@pytest.mark.parametrize("kind", KINDS)
def test_every_model_takes_its_sets_and_clusters_from_it(clinics, kind):
    own = {"assignment": of_clinics(clinics), "pairs": None, "clusters": None}
    result = KINDS[kind](clinics.drop(columns="pair"), **own)
    same(result, KINDS[kind](clinics))
    assert "clusters were randomized within" in result.describe()


def test_rows_that_contradict_the_draw_are_named(clinics):
    drawn = of_clinics(clinics)
    swapped = clinics["treat"] ^ clinics["cluster"].isin([3, 4])
    wrong = {
        "clusters 3, 4 in another arm than was drawn": clinics.assign(treat=swapped),
        "in another arm than was drawn": clinics.assign(treat=1 - clinics["treat"]),
        "does not have cluster 99": clinics.replace({"cluster": {5: 99}}),
        "puts cluster 5 in other sets": clinics.assign(
            pair=clinics["pair"].mask(clinics["cluster"] == 5, 1)
        ),
    }
    for message, rows in wrong.items():
        with pytest.raises(pc.DesignError, match=message):
            ate(rows, assignment=drawn)
    with pytest.raises(TypeError, match="Assignment.from_table"):
        ate(clinics, assignment=clinics)


def test_arms_may_be_recoded_but_not_turned_round(clinics):
    drawn = of_clinics(clinics)
    rows = clinics.assign(arm=clinics["treat"].map({0: "control", 1: "coaching"}))
    same(fit(rows, drawn, "y ~ arm"), fit(clinics, drawn))
    with pytest.raises(pc.DesignError, match="Pass control='?1"):
        fit(clinics.assign(other=clinics["treat"].map({0: "1", 1: "control"})), drawn, "y ~ other")


def test_clusters_without_rows_are_in_the_flow_and_give_the_chances():
    drawn = randomize(villages(), "strata", id="village", strata="district", seed=1)
    rows = people(drawn.data)
    gone = drawn.data.query("district == 0 and treat == 1")["village"]
    seen = rows[~rows["village"].isin(gone)]
    result = fit(seen, drawn, incomplete="keep")
    flow = pc.design.consort(result).table["total"]
    assert flow.loc["allocated"].tolist() == [12, 36]
    assert flow.loc["lost to follow-up"].tolist() == [3, 0]
    blank = rows.assign(y=rows["y"].mask(rows["village"].isin(gone)))
    same(result, fit(blank, None, strata="district", clusters="village", incomplete="keep"))


def test_the_test_ranges_over_the_allowed(tmp_path):
    table = villages(10).assign(treat=[0, 1] * 5)
    every = halves(10)
    gap = np.abs((2 * every - 1) @ table["size"])
    allowed = every[
        gap <= max(np.median(gap), abs((2 * table["treat"] - 1) @ table["size"])) + 1e-9
    ]
    frame = pd.DataFrame(allowed, columns=table["village"]).iloc[::-1, ::-1]
    design = {"id": "village", "treatment": "treat", "strata": False}
    rows = people(table)
    for given in (frame, allowed):
        result = fit(rows, Assignment.from_table(table, **design, allowed=given))
        test = result.randomization_test()
        assert (test.n_assignments, test.exact) == (len(allowed), True)
        close(test.pvalue, pvalue_over(allowed, table, rows))
    assert "allowed assignments" in repr(test)
    same(result, fit(rows, Assignment.from_table(table, **design)))
    loaded = pc.load(io.BytesIO(saved(result, remove_data=True)))
    assert loaded.randomization_test().pvalue == test.pvalue
    joint = pc.joint({"a": result, "b": loaded}).randomization_test()
    close(joint.pvalue_unadjusted, [test.pvalue] * 2)
    assert result.subgroups("female").randomization_test().n_assignments == len(allowed)
    lower, upper = test.conf_int()
    assert result.randomization_test(lower - 1e-6).pvalue <= 0.05
    assert result.randomization_test(upper - 1e-6).pvalue > 0.05
    free = fit(rows, None, strata=False, clusters="village")
    with pytest.raises(pc.DesignError, match="same assignment= to each"):
        pc.joint({"a": result, "b": free}).randomization_test()


def test_a_list_of_allowed_assignments_is_checked():
    table = villages(6).assign(treat=[0, 1] * 3)
    design = {"id": "village", "treatment": "treat", "strata": False}
    every = pd.DataFrame(halves(6), columns=table["village"])
    wrong = {
        "not among the 19 assignments.*differs in 2": every[
            (every != table["treat"].array).any(axis=1)
        ],
        "There is none for cluster 'v5'": every.iloc[:, :5],
        "allowed holds 2": every + 1,
        "got the shape": halves(4),
    }
    for message, allowed in wrong.items():
        with pytest.raises(pc.DesignError, match=message):
            Assignment.from_table(table, **design, allowed=allowed)
    with pytest.warns(pc.InferenceWarning, match="cannot be under 0.1"):
        drawn = Assignment.from_table(table, **design, allowed=every)
    with pytest.warns(pc.InferenceWarning, match="too few for a test at 5%"):
        fit(people(table), drawn).randomization_test()


def test_one_arm_is_tested_with_the_others_where_they_are():
    table = villages(9).assign(treat=[0, 1, 2] * 3)
    rng = np.random.default_rng(0)
    allowed = np.vstack([table["treat"], rng.permuted(np.tile(table["treat"], (5000, 1)), axis=1)])
    drawn = Assignment.from_table(
        table, id="village", treatment="treat", strata=False, allowed=allowed
    )
    result = fit(people(table), drawn)
    assert result.randomization_test().n_assignments == 5001
    with pytest.warns(pc.InferenceWarning, match="too few"):
        test = result.arms[1].randomization_test()
    assert test.n_assignments == ((allowed == 2) == (allowed[0] == 2)).all(axis=1).sum()


def test_after_redraw_the_test_keeps_to_the_rule():
    drawn = randomize(villages(), "redraw", id="village", on="size", alpha=0.5, seed=1)
    table, rows = drawn.data, people(drawn.data)
    size = table["size"].to_numpy()
    every = halves(12)
    pvalues = stats.ttest_ind(
        *(np.tile(size, (924, 1))[every == a].reshape(-1, 6) for a in (0, 1)), axis=1
    ).pvalue
    allowed = every[pvalues > 0.5]
    result = fit(rows, drawn)
    test = result.randomization_test()
    assert test.n_assignments == len(allowed)
    close(test.pvalue, pvalue_over(allowed, table, rows))
    sampled = result.randomization_test(exact=False, n_draws=20_000, rng=1)
    assert abs(sampled.pvalue - test.pvalue) < 4 * sampled.mc_error


def test_redraw_in_odd_strata_lists_what_it_draws():
    table = villages(10).assign(district=[0, 1, 2, 0, 1, 2, 0, 1, 2, 2])
    drawn = randomize(
        table, "redraw", id="village", on="size", strata="district", alpha=0.3, seed=2
    )
    record = drawn._clusters.record
    listed = record.restriction.every(record.arm)
    sampled = record.restriction.drawn(record.arm, 20_000, np.random.default_rng(0))
    assert set(map(tuple, listed)) == set(map(tuple, sampled))
    assert listed[0].tolist() == record.arm.tolist()


def test_after_minmax_each_draw_repeats_the_rule():
    drawn = randomize(villages(20), "minmax", id="village", on="size", n_draws=50, seed=1)
    rows = people(drawn.data).assign(y=lambda d: d["size"] + 0.2 * d["treat"] + 0.01 * d["y"])
    test = fit(rows, drawn).randomization_test(rng=1)
    assert "over 1,000 draws, each restricted" in repr(test)
    # The arms are balanced on what explains the outcome, which a free test takes no credit for.
    free = fit(rows, None, strata=False, clusters="village").randomization_test()
    assert test.pvalue < 0.02 < 0.3 < free.pvalue
    with pytest.raises(pc.DesignError, match="unequal chances"):
        fit(rows, drawn).randomization_test(exact=True)


def test_arms_in_strata_and_in_a_single_draw():
    arms = ["usual", "usual", "cash", "food"]
    drawn = randomize(villages(16), "strata", id="village", strata="district", arms=arms, seed=1)
    assert (
        pd.crosstab(drawn.data["district"], drawn.data["treat"]).to_numpy().tolist()
        == [[4, 2, 2]] * 2
    )
    assert list(fit(people(drawn.data), drawn).arms) == ["cash", "food"]
    each = [
        randomize(villages(5), "single", id="village", arms=["a", "b", "c"], seed=s)
        for s in range(150)
    ]
    shares = np.mean([own.data["treat"].value_counts(sort=False) for own in each], axis=0)
    close(shares, [5 / 3] * 3, atol=0.15)
    assert "left over went to arms drawn at random" in each[0].report


def planned(**keywords):
    design = {"treatment": "treat", "pairs": "pair", "clusters": "village", "outcomes": ["y"]}
    return pc.AnalysisPlan(**design, labels={"size": "Village {size}"}, **keywords)


def words(report):
    return " ".join(str(report).split())


@pytest.fixture
def matched():
    pairs = pc.design.match_pairs(villages(16), ["size"], id="village")
    return randomize(pairs, id="village", on="size", seed=3)


def test_a_plan_says_how_the_trial_drew(matched):
    rows = people(matched.data).query("pair != 1").drop(columns="pair")
    with pytest.warns(pc.DesignWarning, match="an arm has no cluster"):
        report = planned(randomization="studentized").run(rows, assignment=matched, progress=False)
    assert report.flow.table.loc["allocated", "total"].tolist() == [16, 56]
    for phrase in ("8 matched pairs, formed on Village {size}", "the seed 3", "is studentized"):
        assert phrase in words(report)
    with pytest.raises(pc.DesignError, match="in another arm than was drawn"):
        planned().run(rows.assign(treat=1 - rows["treat"]), assignment=matched)
    with pytest.raises(TypeError, match="goes to its run"):
        planned(assignment=matched)


def test_without_it_nothing_claims_to_know_the_draw(matched):
    said = words(planned(randomization=True).run(people(matched.data), progress=False))
    assert "within their matched sets" in said
    assert "as the trial did" not in said
    assert "formed on" not in said


def test_a_rehearsal_does_not_depend_on_the_true_draw(matched):
    other = randomize(matched.data.drop(columns="treat"), id="village", seed=4)
    rows = people(matched.data, effect=0)
    first, second = (
        planned().run(own, assignment=drawn, blind=1, progress=False).fits["y"]["crude"]
        for own, drawn in ((rows, matched), (people(other.data, effect=0), other))
    )
    same(first, second)
    same(first, planned().run(rows, blind=1, progress=False).fits["y"]["crude"])
    assert "seed 3" not in first.describe()
