import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pairclust as pc
from tests.helpers import DESIGN, ate, calibrated, close, same, with_triples

ENGINES = {
    "pandas": lambda d: d,
    "polars": lambda d: pl.from_pandas(d, nan_to_null=False).lazy(),
    "duckdb": lambda d: duckdb.from_arrow(pl.from_pandas(d).to_arrow()),
    "pyarrow": lambda d: pa.Table.from_pandas(d),
    "dask": lambda d: dd.from_pandas(d, npartitions=3),
}
COLUMNS = {"treatment": "treat", "mean": "mean", "size": "size"} | DESIGN


@pytest.fixture(params=ENGINES)
def engine(request):
    return ENGINES[request.param]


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


def test_the_order_of_levels_survives(engine, request, clinics):
    levels = ["Routine", "Bundle"]
    data = clinics.assign(treat=pd.Categorical.from_codes(clinics["treat"], levels))
    frame = {
        "polars": lambda: engine(data).cast({"treat": pl.Enum(levels)}),
        "duckdb": lambda: duckdb.from_df(data),
    }.get(request.node.callspec.id, lambda: engine(data))()
    table = pc.summarize_clusters(frame, "y", "treat", **DESIGN)
    same(pc.PairedClusterATE.from_summary(table, **COLUMNS).fit(), ate(clinics).fit())
    coded = engine(clinics.assign(treat=2 - clinics["treat"]))
    table = pc.summarize_clusters(coded, "y", "treat", control=2, **DESIGN)
    same(pc.PairedClusterATE.from_summary(table, **COLUMNS).fit(), ate(clinics).fit())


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


def test_errors(engine, clinics):
    def summarize(data, outcome="y"):
        return pc.summarize_clusters(engine(data), outcome, "treat", **DESIGN)

    with pytest.raises(pc.DesignError, match="varies within the cluster"):
        summarize(clinics.assign(treat=clinics["took_up"]))
    with pytest.raises(pc.DesignError, match="Did you mean 'visits'"):
        summarize(clinics, "visit")
    with pytest.raises(pc.DesignError, match="cast the column"):
        summarize(clinics, "region")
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
