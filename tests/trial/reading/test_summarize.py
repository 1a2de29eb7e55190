import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pairclust as pc
from tests.helpers import DESIGN, ate, calibrated, close, iv, same, slow, with_triples

ENGINES = {
    "pandas": lambda d: d,
    "polars": lambda d: pl.from_pandas(d, nan_to_null=False).lazy(),
    "duckdb": lambda d: duckdb.from_arrow(pl.from_pandas(d).to_arrow()),
    "pyarrow": lambda d: pa.Table.from_pandas(d),
    "dask": lambda d: dd.from_pandas(d, npartitions=3),
}
COLUMNS = {"treatment": "treat", "mean": "mean", "size": "size"} | DESIGN


@pytest.fixture(scope="module")
def spark():
    from pyspark.sql import SparkSession

    settings = {
        "driver.host": "127.0.0.1",
        "driver.bindAddress": "127.0.0.1",
        "ui.enabled": "false",
    }
    builder = SparkSession.builder.master("local[2]").config("spark.sql.shuffle.partitions", "2")
    for name, value in settings.items():
        builder = builder.config(f"spark.{name}", value)
    session = builder.getOrCreate()
    yield lambda d: session.createDataFrame(pa.Table.from_pandas(d, preserve_index=False))
    session.stop()


@pytest.fixture(
    params=[
        *(slow(name) if name == "dask" else name for name in ENGINES),
        pytest.param("spark", marks=pytest.mark.spark),
    ]
)
def engine(request):
    return ENGINES.get(request.param) or request.getfixturevalue("spark")


def test_equals_the_fit_in_memory(engine):
    data = with_triples().reset_index(drop=True)
    data["y"] = (data["y"] + 1e7).mask((data.index % 9 == 0) | (data["cluster"] == 7))
    data["treat"] = np.array(["usual care", "Aid", "Usual care ", "aid"])[
        data["treat"] + data.index % 2 * 2
    ]
    data["cluster"] = data["cluster"].astype(str) + np.where(data.index % 3, "", " ")
    table = pc.summarize_clusters(engine(data), "y", "treat", population="population", **DESIGN)
    assert table["missing"].sum() == data["y"].isna().sum()
    with pytest.warns(pc.DesignWarning, match="In pair 4"):
        pushed = pc.PairedClusterATE.from_summary(
            table, sd="sd", population="population", **COLUMNS
        ).fit()
    with pytest.warns(pc.DesignWarning, match="In pair 4"):
        rows = ate(data, population="population").fit()
    same(pushed, rows, 1e-7)
    close(pushed.pair_effects, rows.pair_effects, 1e-7)


def test_weights_and_missing_labels(engine, clinics):
    data = clinics.assign(w=clinics["visits"].mask(clinics.index == 2), event=clinics["event"] == 1)
    data["pair"] = data["pair"].mask(data.index == 0)
    with pytest.warns(pc.DesignWarning, match="Dropped 1 row"):
        table = pc.summarize_clusters(engine(data), "event", "treat", weights="w", **DESIGN)
    pushed = pc.PairedClusterATE.from_summary(table, weights="weight", **COLUMNS).fit()
    rows = ate(data[1:], "event ~ treat", weights="w").fit()
    same(pushed, rows)
    assert pushed.nobs == rows.nobs


def test_the_order_of_levels_does_not_name_the_control(engine, request, clinics):
    levels = ["Routine", "Bundle"]
    data = clinics.assign(treat=pd.Categorical.from_codes(clinics["treat"], levels))
    frame = {
        "polars": lambda: engine(data).cast({"treat": pl.Enum(levels)}),
        "duckdb": lambda: duckdb.from_df(data),
        "spark": lambda: engine(data.astype({"treat": str})),
    }.get(request.node.callspec.id, lambda: engine(data))()
    with pytest.raises(pc.DesignError, match="Say which is the control"):
        pc.summarize_clusters(frame, "y", "treat", **DESIGN)
    table = pc.summarize_clusters(frame, "y", "treat", control="Routine", **DESIGN)
    same(
        pc.PairedClusterATE.from_summary(table, control="Routine", **COLUMNS).fit(),
        ate(clinics).fit(),
    )
    coded = engine(clinics.assign(treat=2 - clinics["treat"]))
    table = pc.summarize_clusters(coded, "y", "treat", control=2, **DESIGN)
    same(pc.PairedClusterATE.from_summary(table, control=2, **COLUMNS).fit(), ate(clinics).fit())


def test_long_labels_beside_a_gap(engine, clinics):
    data = clinics.assign(pair=(clinics["pair"].astype("Int64") + 10**18).mask(clinics.index == 5))
    with pytest.warns(pc.DesignWarning, match="Dropped 1 row"):
        table = pc.summarize_clusters(engine(data), "y", "treat", **DESIGN)
    same(pc.PairedClusterATE.from_summary(table, **COLUMNS).fit(), ate(clinics.drop(5)).fit())


@pytest.mark.parametrize("rows", [1, 70])
def test_an_outlier_spoils_no_other_cluster(engine, clinics, rows):
    data = clinics.assign(y=clinics["y"].mask(clinics.index < rows, 1e13))
    table = pc.summarize_clusters(
        engine(data), "y", "treat", pairs="pair", clusters=["pair", "cluster"]
    )
    expected = data.groupby("cluster")["y"].agg(["mean", "std"])
    close(table.set_index("cluster").sort_index()[["mean", "sd"]][4:], expected[4:])


@pytest.mark.parametrize(
    ("outcome", "keywords", "passed"),
    [
        ("visits", {"trials": "age"}, {"sd": "sd"}),
        ("y", {"freq_weights": "visits"}, {"sd": "sd"}),
        ("visits", {"exposure": "baseline"}, {"exposure": "weight"}),
        ("visits", {"trials": "age", "freq_weights": "female"}, {"sd": "sd"}),
    ],
)
def test_counts(engine, clinics, outcome, keywords, passed):
    table = pc.summarize_clusters(engine(clinics), outcome, "treat", **keywords, **DESIGN)
    pushed = pc.PairedClusterATE.from_summary(table, **passed, **COLUMNS).fit(scale="ratio")
    rows = ate(clinics, f"{outcome} ~ treat", **keywords).fit(scale="ratio")
    same(pushed, rows)
    close(pushed.pair_effects, rows.pair_effects)


@pytest.mark.parametrize("gaps", ["indicator", "drop"])
def test_covariates_take_up_and_rounds(engine, villages, gaps):
    first = villages.assign(round=0, y=villages["baseline"], age=np.nan, took_up=np.nan)
    later = villages.assign(
        round=1 + villages.index % 2, age=villages["age"].mask(villages.index % 9 == 0)
    )
    data, rounds = pd.concat([first, later], ignore_index=True), {"time": "round", "before": 0}
    columns = {"covariates": ["age", "wealth"], "take_up": "took_up"}
    table = pc.summarize_clusters(
        engine(data), "y", "treat", **columns, **rounds, **DESIGN, missing_covariates=gaps
    )
    pushed = pc.PairedClusterIV.from_summary(table, sd="sd", **columns, **rounds, **COLUMNS)
    rows = iv(data, "y ~ [took_up ~ treat] + age + wealth", **rounds, missing_covariates=gaps)
    # A table has no rows to fit slopes to, so it equals a method that fits them to the pairs.
    pushed, rows = (model.fit(method="hajek") for model in (pushed, rows))
    same(pushed, rows)
    close(pushed.pair_effects, rows.pair_effects)
    close(pushed.compliance, rows.compliance)
    model = pc.PairedClusterATE.from_summary(
        table, covariates=["age", "wealth"], **rounds, **COLUMNS
    )
    same(model.fit(method="hajek").subgroups("round"), rows.reduced_form.subgroups("round"))


def test_several_arms(engine, districts):
    table = pc.summarize_clusters(engine(districts), "y", "arm", control="usual", **DESIGN)
    pushed = pc.PairedClusterATE.from_summary(
        table, control="usual", **COLUMNS | {"treatment": "arm"}
    )
    same(pushed.fit(), ate(districts, "y ~ arm", control="usual").fit())


def test_errors(engine, clinics):
    def summarize(data, outcome="y"):
        return pc.summarize_clusters(engine(data), outcome, "treat", **DESIGN)

    with pytest.raises(pc.DesignError, match="varies within the cluster"):
        summarize(clinics.assign(treat=clinics["took_up"]))
    with pytest.raises(pc.DesignError, match="Did you mean 'visits'"):
        summarize(clinics, "visit")
    with pytest.raises(pc.DesignError, match="cast the column"):
        summarize(clinics, "region")
    with pytest.raises(pc.DesignError, match="'age' exceeds 'visits' in 487 rows"):
        pc.summarize_clusters(engine(clinics), "age", "treat", trials="visits", **DESIGN)
    with pytest.raises(pc.DesignError, match="infinite"):
        summarize(clinics.assign(y=clinics["y"].mask(clinics.index == 5, np.inf)))


def test_50_000_pairs_need_no_square_matrix():
    rng, rows = np.random.default_rng(0), np.arange(100_000)
    data = pd.DataFrame({"pair": rows // 2, "cluster": rows, "treat": rows % 2})
    data[["y", "x"]] = rng.normal(size=(100_000, 2))
    assert 49_990 < ate(data, "y ~ treat + x").fit().df_resid < 50_000
    result = calibrated(pd.concat([data, data.assign(x=0, y=1)]), "y ~ treat + x").fit()
    with pytest.raises(pc.DesignError, match="at most 5,000 pairs"):
        result.cov_pair_effects()
