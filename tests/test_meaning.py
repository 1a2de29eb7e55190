"""Which column is the treatment, which label the control, and what odd values mean."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pairclust as pc
from tests.helpers import DESIGN, ate, calibrated, close, iv, same, text, tmle
from tests.test_input import KINDS, labelled


@pytest.fixture(params=KINDS)
def fit(request):
    return KINDS[request.param]


def stata(data, labels):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def warned(message, call):
    """Return the result of a call that warns, and keeps the warning in its notes."""
    with pytest.warns(pc.DesignWarning, match=message) as caught:
        result = call()
    assert {str(warning.message) for warning in caught} <= set(result.notes)
    return result


@pytest.mark.parametrize("labels", [(1, 2), ("B", "C"), (-1, 1), ("9", "10"), (1.5, 2.5)])
def test_a_guessed_control_warns_and_a_named_one_does_not(fit, villages, labels):
    base = fit(villages)
    same(warned("control=", lambda: fit(labelled(villages, *labels))), base)
    same(fit(labelled(villages, *labels[::-1]), control=labels[1]), base)


@pytest.mark.parametrize("labels", [(1, 2), ("1", "2")])
def test_take_up_coded_1_and_2_is_a_guess(villages, labels):
    data = villages.assign(took_up=np.array(labels)[villages["took_up"]])
    same(warned(r"I\(took_up == ", lambda: iv(data).fit()), iv(villages).fit())


def test_control_overrides_and_is_checked(villages):
    close(ate(villages, control=1).fit().params, -ate(villages).fit().params)
    data = labelled(villages, "b", "a")
    same(ate(data, control="B ").fit(), ate(villages).fit())
    same(
        pc.PairedClusterATE(data["y"], data["treat"], pairs=data["pair"], control="b").fit(),
        ate(villages).fit(),
    )
    for pairs in ("pair", None):
        table = pc.design.balance(data, "age", pairs=pairs, clusters="cluster", control="b")
        close(table.overall["mean_control"], villages.query("treat == 0")["age"].mean())
    with pytest.raises(pc.DesignError, match="names 'c' as the control"):
        ate(data, control="c")
    with pytest.raises(pc.DesignError, match="contradicts"):
        ate(data, "y ~ C(treat, Treatment('a'))", control="b")


def test_a_binary_covariate_first_without_clusters(villages):
    shuffled = villages.sample(frac=1, random_state=0)
    calibrated(shuffled, "y ~ treat + female", clusters=None)
    warned("treatment=", lambda: calibrated(villages, "y ~ female + treat", clusters=None).fit())
    names = {"treat": "bednet"}
    calibrated(villages.rename(columns=names), "y ~ bednet + female", clusters=None)
    for data in (villages, shuffled):
        with pytest.warns(pc.DesignWarning, match="treatment="):
            calibrated(data.rename(columns=names), "y ~ female + bednet", clusters=None)


@pytest.fixture
def dummies(villages):
    third = villages.query("treat == 0").assign(cluster=lambda d: d["cluster"] + 100, t2=1)
    return pd.concat([villages.assign(t2=0), third])


@pytest.mark.parametrize(
    ("formula", "clusters"),
    [("y ~ treat + t2", "cluster"), ("y ~ treat + C(t2)", None), ("y ~ treat", "cluster")],
)
@pytest.mark.filterwarnings("ignore:Dropped covariate")
def test_a_second_arm_as_a_dummy(dummies, formula, clusters):
    warned("t2.*another arm", lambda: calibrated(dummies, formula, clusters=clusters).fit())


def test_two_controls_of_one_kind_are_no_matter(dummies):
    assert ate(dummies.drop(columns="t2")).fit().n_clusters == 48


def test_an_interaction_made_by_hand(villages):
    data = villages.assign(did=villages["treat"] * villages["female"])
    warned("'did'.*interaction", lambda: calibrated(data, "y ~ did + treat + female").fit())


def test_a_number_with_a_value_label(villages):
    labels, formula = {"age": {-99: "Unknown"}}, "y ~ treat + age"
    same(calibrated(stata(villages, labels), formula).fit(), calibrated(villages, formula).fit())
    with pytest.raises(pc.DesignError, match="'Unknown'"):
        calibrated(stata(villages.replace({"age": {50: -99}}), labels), formula)
    few = villages.assign(age=pd.Categorical(villages["age"] // 20, ordered=True))
    result = calibrated(few, formula).fit()
    same(result, calibrated(villages, "y ~ treat + C(age // 20)").fit())
    assert "taken as categories" in text(result)


@pytest.mark.parametrize("code", [-99, -9, 9, 98, 999])
@pytest.mark.parametrize("column", ["event", "female", "took_up"])
@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
def test_a_code_in_a_binary_column(villages, column, code):
    data = villages.assign(**{column: villages[column].mask(villages.index % 50 == 0, code)})
    with pytest.warns(pc.DesignWarning, match=f"'{column}' holds {code} in 32 rows"):
        iv(data, "event ~ [took_up ~ treat] + female")


def test_codes_in_other_numbers_only_where_they_stand_out(villages):
    for code in (-99, 999):
        data = villages.assign(age=villages["age"].mask(villages.index == 3, code))
        warned(f"holds {code} in 1 row", lambda d=data: ate(d, "age ~ treat").fit())
    ate(villages.assign(y=villages["age"].clip(upper=98).mask(villages.index == 3, 99)))
    ate(villages.assign(y=villages["visits"].clip(upper=9)))


def test_yes_no_and_refused(villages):
    answers = np.array(["No", "Yes", "Refused"])[villages["event"].mask(villages.index == 4, 2)]
    with pytest.raises(pc.DesignError, match="what 'Refused' means: to mark it as missing"):
        ate(villages.assign(y=answers))


DATES = {
    "dates": lambda day: day,
    "zoned": lambda day: day.dt.tz_localize("UTC"),
    "objects": lambda day: day.dt.date,
    "periods": lambda day: day.dt.to_period("D"),
    "durations": lambda day: day - day.min(),
    "text": lambda day: day.dt.strftime("%Y-%m-%d"),
    "pyarrow": lambda day: day.dt.date.astype("date32[pyarrow]"),
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_are_days_and_read_well_as_subgroups(villages, kind):
    def dated(days):
        return DATES[kind](pd.Timestamp("2026-01-01") + pd.to_timedelta(days, "D"))

    data = villages.assign(day=dated(villages["age"]), wave=dated(9 + villages["female"]))
    result, base = (calibrated(data, f"y ~ treat + {name}").fit() for name in ("day", "age"))
    close(result.slopes, base.slopes)
    names = ["wave[2026-01-10]", "wave[2026-01-11]"]
    groups = result.subgroups("wave")
    same(groups, base.subgroups("female"))
    assert kind in ("zoned", "durations") or list(groups.params.index) == names


def test_dates_whose_order_is_unknown(villages):
    with pytest.raises(pc.DesignError, match="dates as text.*to_datetime"):
        calibrated(
            villages.assign(baseline=np.where(villages["female"], "01/02/2026", "03/02/2026"))
        )


def test_long_labels_held_as_floats_warn(villages):
    warned("too long", lambda: ate(villages.assign(pair=villages["pair"] * 1e17)).fit())


def test_labels_of_several_columns(fit, villages):
    data = villages.assign(zone=villages["pair"] // 4, number=villages["pair"] % 4)
    same(fit(data, pairs=["zone", "number"], clusters=["pair", "treat"]), fit(villages))


def test_subgroups_of_several_columns(villages):
    data = villages.assign(old=villages.index % 2 == 0)
    groups = ate(data).fit().subgroups(["female", "old"])
    alone = ate(data.query("female == 1 and not old")).fit()
    close(groups.bse["female, old[1, False]"], alone.bse)


@pytest.mark.parametrize("left", ["y", "np.log(y)"])
def test_data_must_hold_the_same_rows(villages, left):
    data = villages.sample(frac=1, random_state=0)
    result = ate(data, f"{left} ~ treat", eval_env={"np": np}).fit()
    expected = result.subgroups("female")
    for other in (
        data.reset_index(drop=True),
        villages,
        data.astype({"y": "float32", "pair": str}),
    ):
        same(result.subgroups("female", data=other), expected)
    within_clusters = villages.sort_values(["cluster", "age"], ignore_index=True)
    for call in (result.subgroups, result.moderators):
        with pytest.raises(pc.DesignError, match="same order"):
            call("female", data=within_clusters)


def test_standardizing_leaks_no_numpy_warning(villages):
    data = villages.assign(y=villages["y"].mask(villages.index % 3 == 0), w=villages["age"])
    data["y"] = data["y"].mask(data["cluster"] == 3)
    for options in ({}, {"weights": "w"}, {"population": "population"}):
        result = warned(
            "pair 2", lambda o=options: calibrated(data, missing="standardize", **o).fit()
        )
        assert result.pair_effects.notna().all(axis=None)
    assert tmle(data, weights="w").fit().n_pairs == 16


def test_predictions_outside_the_familys_range():
    data = pc.datasets.simulate_trial(10, 30, effect=0.3, outcome="skewed", rng=1)
    with pytest.raises(pc.DesignError, match=r"Gamma\(sm.families.links.Log\(\)\)"):
        calibrated(data, "y ~ treat + x", family=sm.families.Gamma()).fit()


def test_nested_censoring_terms():
    data = pc.datasets.simulate_trial(20, 8, lost_clusters=0.25, informative=True, rng=2)
    data = labelled(data, "control", "program")
    same(*(tmle(data, "y ~ treat", censoring=f"treat{op}wealth").fit() for op in "/*"))


def test_take_up_in_the_treated_arm_only(villages):
    with pytest.raises(pc.DesignError, match=r"took_up.fillna\(0\)"):
        iv(villages.assign(took_up=villages["took_up"].where(villages["treat"] == 1)))


DTYPES = [str, object, float, "category", "Int64", "int64[pyarrow]", "string[pyarrow]", "int32"]


@pytest.mark.parametrize("seed", range(8))
def test_names_labels_and_dtypes_change_nothing(fit, villages, seed):
    rng = np.random.default_rng(seed)
    names = ["outcome", "mean", "size", "np", "row", "weights", "Intercept", "isna", "effect"]
    old = ["pair", "cluster", "treat", "baseline", "region", fit.y]
    new = dict(zip(old, rng.permutation(names).tolist(), strict=False))
    data = villages.assign(
        pair=rng.permutation(99)[villages["pair"]],
        cluster=rng.permutation(99)[villages["cluster"]],
        region=villages["region"].map(
            dict(zip(villages["region"].unique(), rng.permutation(names), strict=False))
        ),
    )
    for column in ("pair", "cluster", "treat", "took_up", "event"):
        data[column] = data[column].astype(DTYPES[rng.integers(len(DTYPES))])
    result = fit(
        data.rename(columns=new),
        new["treat"],
        f" + {new['baseline']} + {new['region']}",
        new[fit.y],
        pairs=new["pair"],
        clusters=new["cluster"],
    )
    same(result, fit(villages, more=" + baseline + region"), 1e-7)


def test_planning_reads_columns_as_the_models_do(villages):
    people = villages.assign(outcome=villages["y"], side=villages["treat"])
    table = pc.design.balance(people, "outcome", **DESIGN).overall
    close(table[["mean_control", "mean_treated"]], villages.groupby("treat")["y"].mean())
    close(pc.design.icc(people, "y", ["pair", "side"]), pc.design.icc(people, "y", "cluster"))
    with pytest.raises(pc.DesignError, match="varies within clusters 1, 2"):
        pc.design.balance(people, "age", clusters="pair")


def partners(table, *args, **keywords):
    matched = pc.design.match_pairs(table, *args, **keywords)
    return {frozenset(members) for members in matched.groupby("pair").groups.values()}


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


def test_solve_power_takes_arrays():
    plan = pc.design.PairedClusterPower(icc=0.05)
    expected = [
        [plan.solve_power(d, power=0.8, cluster_size=n) for d in (0.2, 0.3)] for n in (20, 50)
    ]
    close(plan.solve_power([0.2, 0.3], power=0.8, cluster_size=[[20], [50]]), expected)
