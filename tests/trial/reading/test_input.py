"""One table of untidy input, run over every row-level model."""

import inspect
import io
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest

import pairclust as pc
from tests import helpers
from tests.helpers import DESIGN, ate, close, same, slow, text, with_triples
from tests.kinds import KINDS, Kind, labelled


def spaced(column):
    return column.astype(str).mask(
        np.arange(len(column)) % 3 == 0, " " + column.astype(str) + "\xa0"
    )


def with_blank_rows(data):
    return data.set_axis(2 * data.index).reindex(range(2 * len(data) + 1))


def categorical(column):
    return pd.Categorical(column, [99, *sorted(column.unique(), reverse=True)])


LABELS = ["pair", "cluster", "treat"]
SAME = {
    "shuffled text labels": lambda d: d.sample(frac=1, random_state=0).astype(
        dict.fromkeys(LABELS, str)
    ),
    "duplicated index": lambda d: d.set_axis(d.index % 5),
    "multi-index": lambda d: d.set_index(["region", "age"], drop=False),
    "blank rows": with_blank_rows,
    "blank text rows": lambda d: with_blank_rows(d.astype(str)).fillna(""),
    "unused column with gaps": lambda d: d.assign(notes=None, age=d["age"].where(d["age"] > 60)),
    "floats": lambda d: d.astype(dict.fromkeys(LABELS, float)),
    "fractional labels": lambda d: d.assign(pair=d["pair"] / 10, cluster=d["cluster"] + 0.5),
    "huge labels": lambda d: d.assign(cluster=d["cluster"] * 3 + 2**60),
    "small integers": lambda d: d.astype(dict.fromkeys(LABELS, "int8")),
    "dates as labels": lambda d: d.assign(pair=pd.to_datetime(d["pair"], unit="D")),
    "unused levels": lambda d: d.assign(**{name: categorical(d[name]) for name in LABELS[:2]}),
    "nullable": lambda d: d.convert_dtypes(),
    "pyarrow": lambda d: labelled(d, "no", "yes").convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "numbers as text": lambda d: d.astype(str),
    "stray spaces": lambda d: d.apply(spaced).rename(columns={"y": " y", "pair": "pair "}),
    "mixed types": lambda d: d.assign(
        pair=d["pair"].astype(object).mask(d.index % 2 == 0, d["pair"].astype(str))
    ),
    "no-break spaces": lambda d: d.assign(
        cluster=np.where(d.index % 2, "a b", "a\xa0b") + d["cluster"].astype(str)
    ),
    "restarting labels": lambda d: d.assign(cluster=d["cluster"].mod(2).map({0: "A", 1: "B"})),
    "restarting numbers": lambda d: d.assign(cluster=d["cluster"] % 2 + 1),
    "pairs told apart by case": lambda d: d.assign(
        pair=d["pair"].map(dict(enumerate("_aAbBcCdDeEfFgGhH")))
    ),
    "booleans": lambda d: d.astype({"treat": bool, "event": bool, "took_up": bool}),
    "booleans with blanks": lambda d: with_blank_rows(d.astype({"treat": bool, "event": bool})),
    "yes and no": lambda d: d.assign(event=d["event"].map({0: "No", 1: "yes "})),
    "usual care": lambda d: labelled(d, "Usual care", "active"),
    "placebo": lambda d: labelled(d, "placebo", "drug"),
    "labels in the index": lambda d: d.set_index(["pair", "cluster", "treat"]),
    "zero declared second": lambda d: d.assign(treat=pd.Categorical(d["treat"], [1, 0])),
    "long labels in a list": lambda d: (
        with_blank_rows(d.convert_dtypes())
        .assign(cluster=lambda t: t["cluster"] + 10**18)
        .to_dict("list")
    ),
    "long labels in polars": lambda d: pl.from_pandas(
        with_blank_rows(d.convert_dtypes()).assign(pair=lambda t: t["pair"] + 10**18)
    ),
    "mixed case": lambda d: d.assign(
        treat=np.array(["control", "Aid", "CONTROL", "aid"])[d["treat"] + d.index % 2 * 2]
    ),
    "declared order": lambda d: d.assign(
        treat=pd.Categorical.from_codes(d["treat"], ["no", "a", "unused"])
    ),
    "polars": lambda d: pl.from_pandas(labelled(d, "no", "yes")).with_columns(
        pl.col("treat").cast(pl.Categorical)
    ),
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "dict of lists": lambda d: d.to_dict("list"),
}


# All models read their rows alike, so most of them only repeat these three.
READERS = [name if name in ("ate", "iv", "calibrated") else slow(name) for name in KINDS]


@pytest.mark.parametrize("case", SAME)
@pytest.mark.parametrize("fit", READERS, indirect=True)
def test_same_numbers(fit, villages, case):
    data = SAME[case](villages)
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    result = fit(data, more=" + baseline + C(female)", missing="raise")
    same(result, fit(villages, more=" + baseline + C(female)"))
    assert result.nobs == len(villages)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)


def edit(data, column, value, rows=(0,)):
    data = data.astype({column: object})
    data.loc[list(rows), column] = value
    return data


def recased(data, column):
    labels = "s" + data[column].astype(str)
    return data.assign(**{column: labels.mask(data.index == 0, labels.str.upper())})


BROKEN = {
    "treatment varies": (
        lambda d: edit(d, "treat", 0),
        {},
        "'treat' varies within.*cluster 1 of pair 1",
    ),
    "cluster repeats pair": (
        lambda d: d.assign(cluster=d["pair"]),
        {},
        "varies within the cluster.*clusters='treat'",
    ),
    "pair varies": (lambda d: edit(d, "pair", 9), {}, "'pair' varies within cluster 1.*pairs 1, 9"),
    "population varies": (
        lambda d: edit(d, "population", 5000),
        {"population": "population"},
        "varies within cluster 1 of",
    ),
    "small population": (
        lambda d: d.assign(population=20),
        {"population": "population"},
        "smaller than the sample in cluster",
    ),
    "one arm": (
        lambda d: d.assign(treat=d["treat"].mask(d["pair"] == 4, 1)),
        {},
        "pair 4 of 'pair' are in one arm",
    ),
    "one level": (lambda d: d.assign(treat=1), {}, "'treat' has only one"),
    "three levels": (lambda d: edit(d, "treat", 2), {}, "'treat' has 3: 0, 1, 2"),
    "one pair": (lambda d: d.query("pair == 1"), {}, "two usable pairs"),
    "no outcomes": (lambda d: d.assign(y=np.nan, event=np.nan), {}, "missing"),
    "no clusters": (
        lambda d: d.assign(cluster=None),
        {},
        "'cluster' .clusters. is missing in every",
    ),
    "no rows": (lambda d: d[:0], {}, "no rows"),
    "text in outcome": (
        lambda d: edit(edit(d, "y", "n/a"), "event", "n/a"),
        {},
        "mostly reads as numbers.*'n/a'",
    ),
    "text in covariate": (
        lambda d: edit(d, "baseline", "12,5"),
        {},
        "'baseline'.*'12,5'.*decimal=','",
    ),
    "words as outcome": (
        lambda d: d.assign(y=d["region"], event=d["region"]),
        {},
        "must be numbers",
    ),
    "infinite outcome": (lambda d: edit(edit(d, "y", np.inf), "event", np.inf), {}, "infinite"),
    "infinite covariate": (
        lambda d: d,
        {"more": " + np.log(visits)"},
        "'np.log.visits.' is infinite",
    ),
    "negative weight": (
        lambda d: d.assign(w=d.index - 1),
        {"weights": "w"},
        "'w' .weights. is negative in rows 0",
    ),
    "cluster case": (lambda d: recased(d, "cluster"), {}, "letter case.*'S1'"),
    "pair case": (lambda d: recased(d, "pair"), {}, "letter case.*'S1'"),
    "pair case, no clusters": (
        lambda d: recased(d, "pair"),
        {"clusters": None},
        "letter case.*'S1'",
    ),
    "interaction": (lambda d: d, {"more": " + treat:age"}, r"subgroups\('age'\)|treat \* age"),
    "hidden interaction": (lambda d: d, {"more": " + I(age * treat)"}, r"treat \* x.*subgroups"),
    "large set": (lambda d: d.assign(pair=d["pair"] // 8), {}, "at most 12.*not a paired design"),
    "many columns": (
        lambda d: d.assign(id=d.index),
        {"more": " + C(id)"},
        "1,000 covariate columns",
    ),
    "misspelt term": (lambda d: d, {"more": " + np.log(basline)"}, "Did you mean 'baseline'"),
    "misspelt keyword column": (lambda d: d, {"pairs": "Pairs"}, "Did you mean 'pair'"),
    "repeated column": (lambda d: pd.concat([d, d["pair"]], axis=1), {}, "2 columns named 'pair'"),
    "short array": (lambda d: d, {"weights": np.ones(3)}, "3 values for"),
    "unaligned series": (lambda d: d, {"weights": pd.Series([1.0, 2.0])}, "aligned by index"),
    "integer mask": (lambda d: d, {"subset": [1, 0, 1, 1]}, "mask of True and False"),
    "missing raises": (
        lambda d: edit(edit(d, "y", None), "event", None),
        {"missing": "raise"},
        "missing in 1 row .0.",
    ),
    "incomplete raises": (lambda d: d.query("cluster != 6"), {"incomplete": "raise"}, "In pair 3"),
    "unknown control": (
        lambda d: labelled(d, "a", "b"),
        {"treat": "C(treat, Treatment('c'))"},
        "names 'c' as the control",
    ),
}


@pytest.mark.parametrize("case", BROKEN)
@pytest.mark.parametrize("fit", READERS, indirect=True)
def test_clear_errors(fit, villages, case):
    change, keywords, message = BROKEN[case]
    with pytest.raises(pc.DesignError, match=message):
        fit(change(villages), **keywords)


def test_a_mistyped_cluster_label_is_refused(fit, villages):
    with pytest.raises(pc.DesignError, match="cluster '1x' of pair 1.*mistyped"):
        fit(edit(villages, "cluster", "1x"))


def test_unknown_keywords_and_options(fit, villages):
    with pytest.raises(TypeError, match="unexpected keyword argument 'cluster'"):
        fit(villages, cluster="cluster")
    with pytest.raises(ValueError, match="'drop', 'raise'"):
        fit(villages, missing="none")
    with pytest.raises(TypeError, match="only one"):
        fit(villages, groups="cluster")


def test_ways_to_give_the_design(fit, villages):
    base = fit(villages)
    same(fit(villages, clusters="treat"), base)
    same(fit(villages, clusters=None, groups="cluster"), base)
    same(fit(villages, pairs=villages["pair"][::-1], clusters=villages["cluster"].to_numpy()), base)
    same(fit(villages, treatment="treat"), base)
    renamed = villages.rename(columns={"treat": "the arm", "baseline": "pré-test"})
    same(fit(renamed, 'Q("the arm")', ' + Q("pre\u0301-test")'), base)


def test_subset_applies_to_every_column(fit, villages):
    keep, weights = villages["age"] > 45, 1.0 + villages["female"]
    if fit.options.get("method") == "mixed":
        same(fit(villages, subset=keep), fit(villages[keep]))
        return
    base = fit(villages[keep], weights=weights[keep].to_numpy())
    for subset in (keep, keep[::-1], keep.to_numpy(), villages.index[keep], keep.astype("boolean")):
        same(fit(villages, subset=subset, weights=weights.to_numpy()), base)


def test_three_arms_filtered_to_two(fit, villages):
    third = villages.assign(cluster=villages["pair"] + 100, treat="cash")
    data = pd.concat([labelled(villages, "control", "aid"), third]).astype(
        dict.fromkeys(LABELS, "category")
    )
    keep = (data["treat"] != "cash") & (data["pair"] != 3)
    base = fit(villages.query("pair != 3"))
    same(fit(data[keep]), base)
    same(fit(data, subset=keep), base)


def test_which_label_is_the_control(fit, villages):
    data, base = labelled(villages, "usual", "program"), fit(villages)
    result = fit(data, 'C(treat, Treatment("usual"))')
    same(result, base)
    assert "= program" in text(result).partition("Control:")[0]
    with pytest.raises(pc.DesignError, match="control='program' or control='usual'"):
        fit(data)


@pytest.mark.parametrize(
    ("labels", "term", "name"),
    [
        ((0, 1), "treat", "treat"),
        ((0, 1), "C(treat)", "C(treat)[T.1]"),
        ((False, True), "treat", "treat[T.True]"),
        (("control", "program"), "treat", "treat[T.program]"),
        (("placebo", "drug"), "treat", "treat[T.drug]"),
    ],
)
def test_parameter_names(clinics, labels, term, name):
    assert list(ate(labelled(clinics, *labels), f"y ~ {term}").fit().params.index) == [name]


def test_finding_the_treatment(clinics):
    base = ate(clinics, "y ~ treat + female + age").fit()
    same(ate(clinics, "y ~ female + age + treat").fit(), base)
    same(ate(clinics, "y ~ 0 + female + age", treatment="treat").fit(), base)
    same(ate(clinics, "y ~ female + age", treatment=clinics["treat"].to_numpy()).fit(), base)
    with pytest.raises(pc.DesignError, match="treatment='cash' or treatment='other'"):
        ate(clinics.eval("cash = treat\nother = cluster % 2"), "y ~ age + cash + other")
    with pytest.raises(pc.DesignError, match="'treat' varies within"):
        ate(edit(clinics, "treat", 1), "y ~ age + female + treat")
    with pytest.raises(pc.DesignError, match="'treat'"):
        ate(edit(clinics, "treat", 2), "y ~ treat + female", clusters=None)


def test_one_missing_outcome_by_formula_and_by_arrays(fit, villages):
    data = villages.assign(**{fit.y: villages[fit.y].mask(villages.index == 7)})
    result = fit(data)
    same(result, fit(villages.drop(7)))
    assert f"1 row with missing {fit.y}" in text(result)
    same(fit.arrays(data), result)
    same(fit.arrays(data, lambda a: a), result)
    assert isinstance(fit.arrays(data).params, np.ndarray)
    assert fit.arrays(data, lambda a: a).params.index.equals(result.params.index)


def test_a_cluster_without_outcomes(fit, villages):
    data = villages.assign(**{fit.y: villages[fit.y].mask(villages["cluster"] == 5)})
    if fit.cls is pc.PairedClusterTMLE:
        assert fit(data).df_resid == 15
        data = data.query("cluster != 5")
    with pytest.warns(pc.DesignWarning, match="In pair 3 .* Dropped 1 pair"):
        result = fit(data, more="")
    same(result, fit(villages.query("pair != 3"), more=""))
    assert (result.n_pairs, result.n_clusters) == (15, 30)
    assert result.df_resid == 14 or result.method in ("aipw", "regression", "mixed")
    assert "1 incomplete pair" in text(result)


@pytest.mark.parametrize("how", ["outcome", "subset", "treatment"])
def test_a_triple_that_loses_its_only_control_is_incomplete(how):
    data = with_triples()
    gone = (data["pair"] == 1) & (data["treat"] == 0)
    changed = {
        "outcome": data.assign(y=data["y"].mask(gone)),
        "treatment": data.assign(treat=data["treat"].mask(gone)),
    }
    with pytest.warns(pc.DesignWarning):
        result = ate(changed.get(how, data), subset=~gone if how == "subset" else None).fit()
    same(result, ate(data.query("pair != 1")).fit())


@pytest.mark.parametrize("column", LABELS)
@pytest.mark.parametrize("nothing", [None, np.nan, pd.NA, "", "  "])
@pytest.mark.parametrize("fit", READERS, indirect=True)
def test_a_missing_label_is_never_a_group(fit, villages, column, nothing):
    with pytest.warns(
        pc.DesignWarning, match=f"Dropped 2 rows whose .* '{column}' is missing"
    ) as caught:
        result = fit(edit(villages, column, nothing, (0, 500)))
    same(result, fit(villages.drop([0, 500])))
    assert caught[0].filename == inspect.getfile(Kind)


@pytest.mark.parametrize("name", ["ate", "iv", "calibrated"])
def test_label_types_give_the_same_monte_carlo_result(name, villages):
    pvalues = {
        KINDS[name](villages.astype(dict.fromkeys(LABELS[:2], dtype)))
        .randomization_test(1, exact=False, n_draws=2000, rng=5)
        .pvalue
        for dtype in (int, str, "category", "Int64")
    }
    assert len(pvalues) == 1


def test_text_labels_sort_as_numbers(villages):
    pairs = ate(villages.astype({"pair": str})).fit().pair_effects
    assert list(pairs.index[:3]) == ["1", "2", "3"]


@pytest.mark.parametrize("name", ["ate", "iv", "calibrated", "tmle"])
def test_a_large_level_costs_no_precision(name, villages):
    small = villages.assign(
        y=np.round(villages["y"] * 8 - 400) / 2**15, baseline=np.round(villages["baseline"])
    )
    high, low = (
        KINDS[name](small.assign(y=small["y"] + 1e9, baseline=small["baseline"] + 1e6)),
        KINDS[name](small),
    )
    same(high, low, 1e-8)
    close(high.pair_effects["se"], low.pair_effects["se"], 1e-8)


@pytest.mark.parametrize(
    "term", ["center(age)", "I(age > 60)", "np.log(age)", "bs(age, df=3)", "age:C(female)"]
)
def test_a_gap_in_a_transformed_column_drops_its_row(fit, villages, term):
    data = villages.assign(age=villages["age"].astype("Int64").mask(villages.index == 3))
    dropped = fit(data, more=f" + {term}", missing_covariates="drop")
    same(dropped, fit(villages.drop(3), more=f" + {term}"))
    assert fit(data, more=f" + {term}").nobs == len(data)


def test_expressions_may_fill_gaps_and_use_local_names(villages):
    data = villages.assign(age=villages["age"].mask(villages.index == 3))
    extra, cut = villages["baseline"].to_numpy(), 60  # noqa: F841
    formula = "y ~ treat + I(age.fillna(0) > cut) + extra"
    result = pc.PairedClusterATE.from_formula(formula, data, **DESIGN).fit()
    same(result, ate(data.assign(old=data["age"] > 60), "y ~ treat + old + baseline").fit())


def test_series_from_outside_the_frame_are_aligned(villages):
    data = villages.sample(frac=1, random_state=0)

    def own_mean(column):
        return column.groupby(villages["cluster"]).transform("mean")

    def unlabelled(column):
        return pd.Series(column.to_numpy())

    def fit(right):
        env = {"own_mean": own_mean, "unlabelled": unlabelled, "outside": villages}
        return ate(data, f"y ~ treat + {right}", eval_env=patsy.EvalEnvironment([env])).fit(
            method="arithmetic"
        )

    same(fit("own_mean(age)"), fit("age"))
    same(fit("outside[['age', 'baseline']]"), fit("age + baseline"))
    same(fit("I(age * outside.age)"), fit("I(age ** 2)"))
    with pytest.raises(pc.DesignError, match="does not line up"):
        fit("unlabelled(age)")


def test_covariates_are_coded_as_patsy_codes_them(villages):
    right = "region * C(female, Sum) + bs(age, df=3):region + I(baseline ** 2)"
    model = ate(villages, "y ~ treat + " + right)
    expected = patsy.dmatrix(right, villages, return_type="dataframe")
    names = [column.name for column in model.trial.covariates]
    assert set(names) == set(expected.columns[1:])
    close(model.exog[:, 1:], expected[names], atol=1e-12)


def test_small_integers_do_not_overflow(villages):
    same(
        ate(villages.astype({"age": "int8"}), "y ~ treat + I(age ** 2)").fit(),
        ate(villages, "y ~ treat + I(age ** 2)").fit(),
    )


def test_changing_the_frame_afterwards_changes_nothing(fit, villages):
    expected, model = fit(villages.copy()), fit.model(villages)
    villages.loc[:, ["y", "event", "baseline", "cluster"]] = 0
    same(model.fit(**fit.options), expected)


@pytest.fixture(scope="module")
def from_excel():
    file = io.BytesIO()
    untidy = with_blank_rows(labelled(helpers.villages(), "Control ", " Treated"))
    untidy.to_excel(file, index=False)
    return pd.read_excel(file)


def test_files_as_people_save_them(fit, villages, from_excel, tmp_path):
    base = fit(villages)
    untidy = with_blank_rows(labelled(villages, "Control ", " Treated"))
    same(fit(from_excel), base)
    labels = {
        "treat": {0: "Usual care", 1: "Programme"},
        "event": {0: "No", 1: "Yes"},
        "took_up": {0: "No", 1: "Yes"},
    }
    villages.to_stata(tmp_path / "trial.dta", write_index=False, value_labels=labels)
    same(fit(pd.read_stata(tmp_path / "trial.dta")), base)
    european = untidy.to_csv(index=False, sep=";", decimal=",")
    same(fit(pd.read_csv(io.StringIO(european), sep=";", decimal=",")), base)
    with pytest.raises(pc.DesignError, match="decimal=','"):
        fit(pd.read_csv(io.StringIO(european), sep=";"))
    with pytest.raises(pc.DesignError, match="sep="):
        fit(pd.read_csv(io.StringIO(villages.to_csv(index=False, sep=";"))))


@pytest.mark.parametrize(
    "keywords", [{"more": " + C(person)"}, {"more": " + C(a):C(b)"}, {"clusters": "person"}]
)
def test_limits_refuse_in_little_memory(keywords):
    person = np.arange(1_000_000)
    columns = {
        "pair": person % 100 // 2,
        "cluster": person % 100,
        "treat": person % 2,
        "y": 1.0 * person,
    }
    data = pd.DataFrame(columns | {"person": person, "a": person % 997, "b": person % 991})
    tracemalloc.start()
    with pytest.raises(pc.DesignError, match="1,000 covariate columns|at most 12"):
        KINDS["calibrated"](data, **{"more": ""} | keywords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * data.memory_usage().sum()
