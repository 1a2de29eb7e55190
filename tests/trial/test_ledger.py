"""Whatever rows are lost for, every account of a fit agrees with the others and with pandas."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import (
    ate,
    calibrated,
    close,
    iv,
    slow,
    stratified,
    survival,
    text,
    tmle,
    two_stage,
)

NOTHING = "No rows or clusters were left out"
MODELS = {
    "default": lambda d, **k: ate(d, "y ~ treat + x", **k).fit(),
    "aipw": lambda d, **k: ate(d, "y ~ treat + x", **k).fit(method="aipw"),
    "iv": lambda d, **k: iv(d, "y ~ [took_up ~ treat] + x", **k).fit(method="aipw"),
    "calibrated": lambda d, **k: calibrated(d, "y ~ treat + x", **k).fit(),
    "two-stage": lambda d, **k: two_stage(d, "y ~ treat + x", **k).fit(),
    "survival": lambda d, **k: survival(d, "stay ~ treat + x", status="y", **k).fit(),
    "tmle": lambda d, **k: tmle(d, "y ~ treat + x", **k).fit(),
    "strata": lambda d, **k: stratified(d, "y ~ treat + x", strata="pair", **k).fit(),
}


def damaged(rng, name):
    """Return a trial with random keywords, and rows lost for every reason."""
    data = pc.datasets.simulate_trial(10, 14, outcome="binary", cv=0.3, compliers=0.8, rng=rng)
    keywords = {}

    def coin(chance=0.4):
        return rng.random() < chance

    def some(share=0.07):
        return rng.random(len(data)) < share

    data = data.assign(id=data.groupby("cluster").cumcount(), w=1.0, n=1, kept=True)
    data["stay"] = 1 + data["id"]
    if name == "strata":
        data["pair"] = data["pair"].clip(upper=6)
    if name != "survival" and coin():
        keywords["person"], data["id"] = "id", data["id"] // 2
    elif coin():
        keywords["freq_weights"], data["n"] = "n", rng.integers(1, 4, len(data))
    if coin():
        keywords["weights"] = "w"
        data["w"] = pd.Series(rng.uniform(1, 3, len(data))).mask(some(), 0).mask(some(0.03))
    if coin():
        data["kept"] = ~some()
        keywords["subset"] = data["kept"]
    if coin():
        keywords["missing_covariates"] = "drop"
    if name in ("aipw", "iv", "survival", "strata") and coin():
        keywords["incomplete"] = "keep"
    if name == "iv":
        data["took_up"] = data["took_up"].mask(some())
    whole_cluster = (data["cluster"] == 3) & (name != "tmle") & coin(0.6)
    data["y"] = data["y"].mask(some(0.15) | whole_cluster)
    data["x"] = data["x"].mask(some() | ((data["cluster"] == 8) & (name != "tmle") & coin()))
    data["cluster"] = data["cluster"].mask(some(0.02) & coin())
    return data, keywords


def by_pandas(data, keywords):
    """Count each arm's people who were allocated, lost and analysed, and the analysed rows."""
    rows = data[data["kept"]].dropna(subset="cluster")
    usable = rows[["y", "took_up"]].notna().all(axis=1) & (rows["w"] > 0)
    if "missing_covariates" in keywords:
        usable &= rows["x"].notna()
    if "incomplete" not in keywords:
        usable &= rows["pair"].map(rows[usable].groupby("pair")["treat"].nunique()) == 2
    rows = rows.assign(seen=rows["y"].notna(), usable=usable)
    people = rows.groupby(["treat", "cluster", "id"])[["n", "seen", "usable"]].max()
    marks = {"allocated": 1, "lost": ~people["seen"], "analysed": people["usable"]}
    counts = {stage: (people["n"] * mark).groupby("treat").sum() for stage, mark in marks.items()}
    return pd.DataFrame(counts), rows[usable]


@pytest.mark.parametrize("seed", [*range(4), *map(slow, range(4, 12))])
@pytest.mark.parametrize("name", MODELS)
def test_every_account_agrees(name, seed):
    data, keywords = damaged(np.random.default_rng([seed, len(name)]), name)
    people, rows = by_pandas(data, keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.DesignWarning)
        result = MODELS[name](data, **keywords)
        flow, attrition = pc.design.consort(result).table, result.attrition()
    summary, paragraph = text(result), result.describe()
    table = pc.outcomes_table({"y": result}).frame.iloc[0]

    for code, arm in enumerate(("control", "treated")):
        own, counted = rows[rows["treat"] == code], people.loc[code]
        n, events, clusters = own["n"].sum(), (own["n"] * own["y"]).sum(), own["cluster"].nunique()
        stages = flow[arm, "people"]
        assert stages[["allocated", "lost to follow-up", "analysed"]].tolist() == counted.tolist()
        assert stages.iloc[0] == stages.iloc[1:].sum()
        assert flow.loc["analysed", (arm, "clusters")] == clusters
        assert attrition.loc[arm, ["people", "people_lost"]].tolist() == counted.tolist()[:2]
        close(attrition.loc[arm, "share"], counted["lost"] / counted["allocated"])
        assert [table[f"{c}_{arm}"] for c in ("n", "events", "clusters")] == [n, events, clusters]
        assert table.get(f"people_{arm}", n) == counted["analysed"]
        assert re.search(rf"{arm}: {events:.0f} events in {n} [^;]*, {clusters} clusters", summary)

    unit = "people" if {"person", "freq_weights"} & set(keywords) else "observations"
    total = people["analysed"].sum()
    assert f"{total} {unit} in {rows['cluster'].nunique()} clusters" in paragraph
    reasons = dict(re.findall(r"(\d+) rows? ((?:with|outside) \w+ \w+)", paragraph)[::-1])
    assert all(re.search(rf"{n} rows? {reason}", summary) for n, reason in reasons.items())
    left_out = sum(map(int, re.findall(r"(\d+) rows? (?:with|outside)", paragraph)))
    further = sum(map(int, re.findall(r"(\d+) further", paragraph)))
    if unit == "observations":
        assert left_out + further + len(rows) == len(data)
    assert further == flow.loc["excluded with their pair", ("total", "people")]


@pytest.fixture
def lost(villages):
    """The lost have a weight of 0, as in a panel's file."""
    gone = villages.index % np.where(villages["treat"], 10, 3) == 0
    return villages.assign(
        y=villages["y"].mask(gone), visits=villages["visits"].mask(gone), w=1 - gone
    )


def test_the_lost_count_whatever_their_weight_or_time(lost):
    expected = lost["y"].isna().groupby(lost["treat"]).sum()
    weighted = ate(lost, weights="w").fit("cluster")
    close(weighted.attrition()["people_lost"].iloc[:2], expected)
    with pytest.raises(pc.DesignError, match="weight or time that they would have had"):
        weighted.bounds("lee")
    with pytest.warns(pc.DesignWarning, match="time at risk.*person="):
        table = ate(lost, "visits ~ treat", exposure="w").fit("cluster").attrition()
    close(table["people_lost"].iloc[:2], expected)


def test_a_respondent_without_a_covariate_responded():
    data = pc.datasets.simulate_trial(8, 20, rng=2)
    lacking = (data["treat"] == 1) & (data.index % 4 == 1)
    data = data.assign(y=data["y"].mask(data.index % 4 == 0), x=data["x"].mask(lacking))
    with pytest.warns(pc.DesignWarning, match="gaps in 'x' differ"):
        bounds = ate(data, "y ~ treat + x", missing_covariates="drop").fit().bounds("lee")
    close(bounds.lower, bounds.upper)


def test_nothing_left_out_is_said_only_where_it_is_known(lost, villages):
    assert NOTHING in ate(villages).fit("cluster").describe()
    assert (
        "outside the subset" in ate(villages, subset=villages["age"] > 50).fit("cluster").describe()
    )
    rounds = pd.concat([lost.assign(wave=0), villages.assign(wave=1)])
    assert "of the baseline" in ate(rounds, time="wave", before=0).fit("cluster").describe()
    table = pc.summarize_clusters(lost, "y", "treat", pairs="pair", clusters="cluster")
    result = pc.PairedClusterATE.from_summary(
        table, pairs="pair", treatment="treat", mean="mean", size="size"
    ).fit("cluster")
    assert NOTHING not in result.describe()
    with pytest.warns(pc.DesignWarning, match="not known.*enrolled="):
        pc.design.consort(result)
    flow = pc.design.consort(result, enrolled=tuple(lost.groupby("treat").size()))
    assert flow.table.loc["lost to follow-up", ("total", "people")] == lost["y"].isna().sum()


def test_pool_notices_fits_of_other_rows(lost):
    fits = [ate(lost.assign(y=lost["y"].fillna(fill))).fit("cluster") for fill in (40, 50, np.nan)]
    assert not pc.pool(fits[:2]).notes
    with pytest.raises(pc.DesignError, match="Fits 1 and 3 are of different rows"):
        pc.pool(fits)
