"""Baseline and follow-up rounds, against a merge by hand."""

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import (
    AIPW,
    ate,
    calibrated,
    close,
    iv,
    same,
    text,
    tmle,
    two_stage,
    with_triples,
)

ROUNDS = {"time": "round", "before": "pre"}


@pytest.fixture
def long():
    """Other people at baseline, who lack the covariates; two follow-up rounds."""
    data = with_triples()
    first = data[::2].assign(round="pre", y=data["baseline"], age=np.nan, took_up=np.nan)
    second = data[::3].assign(round="12m", y=data["y"] + data["visits"])
    return pd.concat([data.assign(round="6m"), first, second], ignore_index=True)


def merged(long):
    before = long.query("round == 'pre'")
    means = (before["y"] * before["w"]).groupby(before["cluster"]).sum() / before.groupby(
        "cluster"
    )["w"].sum()
    return long.query("round != 'pre'").assign(y0=lambda d: d["cluster"].map(means))


CASES = {
    "ancova": (
        lambda d, **k: ate(d, "y ~ treat + age", **k).fit(),
        lambda d, **k: ate(d, "y ~ treat + age + y0", **k).fit(),
    ),
    "ratio": (
        lambda d, **k: ate(d, **k).fit(method="hajek", scale="ratio"),
        lambda d, **k: ate(d, "y ~ treat + y0", **k).fit(method="hajek", scale="ratio"),
    ),
    "change": (
        lambda d, **k: ate(d, **k).fit(baseline="change"),
        lambda d, **k: ate(d, "I(y - y0) ~ treat", **k).fit(),
    ),
    "none": (lambda d, **k: ate(d, **k).fit(baseline="none"), lambda d, **k: ate(d, **k).fit()),
    "iv": (
        lambda d, **k: iv(d, **k).fit(),
        lambda d, **k: iv(d, "y ~ [took_up ~ treat] + y0", **k).fit(),
    ),
    "iv change": (
        lambda d, **k: iv(d, **k).fit(baseline="change"),
        lambda d, **k: iv(d, "I(y - y0) ~ [took_up ~ treat]", **k).fit(),
    ),
    "calibrated": (
        lambda d, **k: calibrated(d, "y ~ treat + age", **k).fit(),
        lambda d, **k: calibrated(d, "y ~ treat + age", cluster_covariates="y0", **k).fit(),
    ),
    "tmle": (
        lambda d, **k: tmle(d, "y ~ treat", **k).fit(),
        lambda d, **k: tmle(d, "y ~ treat + y0", **k).fit(),
    ),
    "two-stage": (
        lambda d, **k: two_stage(d, "y ~ treat + age", **k).fit(),
        lambda d, **k: two_stage(d, "y ~ treat + age + y0", **k).fit(),
    ),
}


@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
@pytest.mark.parametrize("name", CASES)
def test_equals_a_merge_by_hand(long, name):
    long["w"] = 1 + long["visits"]
    ours, by_hand = CASES[name]
    result, expected = ours(long, weights="w", **ROUNDS), by_hand(merged(long), weights="w")
    same(result, expected)
    assert result.nobs == expected.nobs
    same(result.subgroups("round"), expected.subgroups("round"))
    women = by_hand(merged(long.query("female == 1")), weights="w")
    close(result.subgroups("female", data=long).summary_frame().iloc[1], women.summary_frame())
    if name != "tmle":
        close(*(fit.randomization_test().conf_int() for fit in (result, expected)), 1e-7)
    if "iv" in name:
        same(result.first_stage, expected.first_stage)
        same(result.reduced_form.subgroups("round"), expected.reduced_form.subgroups("round"))
    elif name != "tmle":
        same(result.moderators("pair"), expected.moderators("pair"))


def test_the_summary_states_the_rounds(long):
    shown = text(ate(long, population="population", **ROUNDS).fit())
    counts = long["round"].value_counts()
    assert f"round = 6m, 12m ({counts['6m'] + counts['12m']:,} observations) after" in shown
    assert f"pre ({counts['pre']} observations) before" in shown
    assert "baseline mean of y" in shown


def test_what_is_refused(long):
    lacking = long.query("round != 'pre' or cluster != 5")
    assert ate(lacking, **ROUNDS).fit(baseline="none").n_pairs == 7
    assert ate(lacking, **ROUNDS).fit().n_pairs == 7
    for model in (ate, tmle):
        with pytest.raises(pc.DesignError, match="no baseline rows.*cluster 5 of pair 3"):
            model(lacking, **ROUNDS, missing_covariates="drop").fit()
    with pytest.raises(pc.DesignError, match="the rounds of 'round' are '6m', '12m', 'pre'"):
        ate(long, time="round", before=0)
    with pytest.raises(TypeError, match="go together"):
        ate(long, time="round")
    with pytest.raises(pc.DesignError, match="time= and before="):
        tmle(long.assign(post=long["round"] != "pre"), "y ~ treat * post")
    with pytest.raises(pc.DesignError, match="no baseline round"):
        ate(long, time="round", before=[]).fit(baseline="change")
    with pytest.raises(ValueError, match="no ratio"):
        ate(long, **ROUNDS).fit(scale="ratio", baseline="change")
    with pytest.raises(pc.DesignError, match="Round 0 of 'round' comes before"):
        ate(
            long.assign(round=long["round"].map({"pre": 0, "6m": 1, "12m": 2})),
            time="round",
            before=1,
        )


def test_simulated_variances_are_those_of_the_plan():
    rng, m, rho, (b, r) = np.random.default_rng(0), 40_000, 0.4, (2, 3)
    cluster = np.repeat(np.arange(2 * m), b + r)
    y = rho**0.5 * rng.normal(size=2 * m)[cluster] + (1 - rho) ** 0.5 * rng.normal(
        size=len(cluster)
    )
    columns = {"pair": cluster // 2, "cluster": cluster, "treat": cluster % 2, "y": y}
    model = ate(columns | {"round": np.tile(np.arange(b + r), 2 * m)}, time="round", before=[0, 1])
    variances = [
        m / 2 * model.fit(baseline=use).bse.iloc[0] ** 2 for use in ("none", "ancova", "change")
    ]
    plan = pc.design.repeated_measures(rho, baselines=b, follow_ups=r)
    close(variances, plan["variance"], 3 * (2 / m) ** 0.5)


@pytest.mark.parametrize("model", [ate, calibrated, tmle, two_stage])
def test_every_model_can_leave_the_baseline_aside(long, model):
    with_rounds = model(long, "y ~ treat", **ROUNDS)
    adjusted = with_rounds.fit()
    same(with_rounds.fit(baseline="none"), model(long.query("round != 'pre'"), "y ~ treat").fit())
    same(with_rounds.fit(), adjusted)
    assert "baseline mean of y" in adjusted.balance(overall=True).index


@pytest.mark.parametrize(("model", "options"), [(ate, AIPW), (tmle, {}), (two_stage, {})])
def test_an_indicator_covers_a_cluster_without_a_baseline(long, model, options):
    lacking = long.query("round != 'pre' or cluster != 5")
    before = lacking.query("round == 'pre'").groupby("cluster")["y"].mean()
    merged = lacking.query("round != 'pre'").assign(before=lambda d: d["cluster"].map(before))
    keywords = {"missing_covariates": "indicator"}
    result = model(lacking, "y ~ treat", **ROUNDS, **keywords).fit(**options)
    same(result, model(merged, "y ~ treat + before", **keywords).fit(**options), 1e-7)
    assert "an indicator of having no baseline" in result.describe()
