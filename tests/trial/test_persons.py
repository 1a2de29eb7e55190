"""Rows are not people: person=, the ICC with weights, and events that are no counts."""

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import DESIGN, ate, calibrated, close, iv, same, text, tmle, two_stage

ROUNDS = {"time": "wave", "before": 0}


@pytest.fixture
def panel(villages):
    """Three waves of the same people, whose labels restart in every cluster."""
    people = villages.assign(id=villages.groupby("cluster").cumcount())
    waves = [people["baseline"], people["y"], people["y"] + people["age"] / 50]
    return pd.concat([people.assign(wave=k, y=y) for k, y in enumerate(waves)], ignore_index=True)


@pytest.mark.filterwarnings("ignore:.*Caution")
@pytest.mark.parametrize("model", [ate, iv, calibrated, tmle, two_stage])
def test_person_changes_the_counts_and_not_the_estimate(panel, villages, model):
    later = panel.query("wave > 0")
    result, plain = model(later, person="id").fit(), model(later).fit()
    same(result, plain)
    assert f"{len(later):,} observations of {len(villages):,} people" in result.describe()
    assert f"{len(later):,} people" not in plain.describe() + text(plain)
    frame = pc.outcomes_table({"y": result.subgroups("female")}).frame
    close(frame["people_treated"], villages.query("treat == 1").groupby("female").size())
    close(frame["n_treated"], 2 * frame["people_treated"])
    assert "people_treated" not in pc.outcomes_table({"y": plain}).frame


def test_a_person_is_lost_only_without_any_outcome(panel):
    gone = (panel["id"] == 0) | ((panel["id"] == 1) & (panel["wave"] == 2))
    data = panel.assign(y=panel["y"].mask(gone & (panel["wave"] > 0)))
    result = ate(data, person="id", **ROUNDS).fit(method="aipw")
    assert result.attrition()["people_lost"].iloc[:2].tolist() == [16, 16]
    assert result.sensitivity().describe().count(f"{len(panel) // 3:,} people") == 1
    with pytest.warns(pc.DesignWarning, match="attrition.* adds up 2 rounds.*person="):
        assert ate(data, **ROUNDS).fit("cluster").attrition()["people_lost"].iloc[0] == 48


@pytest.mark.parametrize("model", [ate, iv])
def test_ancova_takes_each_persons_own_baseline(panel, model):
    data = panel.assign(y=panel["y"].mask((panel["wave"] == 0) & (panel["id"] % 4 == 0)))
    result = model(data, person="id", **ROUNDS).fit(method="aipw")
    early = data["y"].where(data["wave"] == 0)
    own = early.groupby([data["cluster"], data["id"]]).transform("mean")
    by_hand = data.assign(
        own=own.fillna(7),
        none=1 * own.isna(),
        mean=early.groupby(data["cluster"]).transform("mean"),
    ).query("wave > 0")
    formula = f"{result.model.formula} + own + none + mean"
    same(result, model(by_hand, formula).fit(method="aipw"))
    shuffled = data.sample(frac=1, random_state=0).assign(id=lambda d: "p" + d["id"].astype(str))
    same(model(shuffled, person="id", **ROUNDS).fit(method="aipw"), result)
    result.remove_data()
    with pytest.raises(pc.DesignError, match="needs the individual rows"):
        result.estimands()


def test_people_who_cannot_be_told(panel):
    with pytest.warns(pc.DesignWarning, match="counts as a person of its own"):
        result = ate(panel.assign(id=panel["id"].mask(panel.index < 2)), person="id").fit("cluster")
    assert f"of {len(panel) // 3 + 2:,} people" in result.describe()
    with pytest.raises(TypeError, match="one person each"):
        ate(panel, "event ~ treat", person="id", freq_weights="age")
    left = panel.query("wave == 0 or id > 0")
    assert (
        ate(left, person="id", **ROUNDS).fit("cluster").attrition()["people_lost"].iloc[:2].sum()
        == 32
    )


@pytest.mark.parametrize("true", [0, 0.1])
def test_the_icc_with_weights(true):
    rng = np.random.default_rng(3)
    cluster = np.repeat(np.arange(1000), 20)
    y = true**0.5 * rng.normal(size=1000)[cluster] + (1 - true) ** 0.5 * rng.normal(size=20_000)
    data = pd.DataFrame({"cluster": cluster, "pair": cluster // 2, "treat": cluster % 2, "y": y})
    weighted = ate(data, weights=np.exp(rng.normal(size=20_000))).fit("cluster")
    assert abs(weighted.icc()["icc"] - true) < 0.015
    close(ate(data, weights=np.full(20_000, 3.0)).fit().icc(), ate(data).fit().icc())


def test_no_icc_where_a_row_is_a_whole_cluster(panel):
    means = panel.groupby(["pair", "cluster", "treat", "wave"], as_index=False)["y"].mean()
    for model in (
        ate(means, **ROUNDS),
        ate(means.query("wave == 1").assign(n=9), freq_weights="n"),
    ):
        with pytest.raises(pc.DesignError, match="varies inside clusters"):
            model.fit().icc()
        assert "ICC" not in str(pc.outcomes_table({"y": model.fit()}))


@pytest.mark.parametrize("weights", [None, "big"])
def test_weighted_events_are_no_counts(villages, weights):
    rows = villages.assign(big=100.0)
    table = pc.summarize_clusters(
        rows, "visits", "treat", weights=weights, exposure="age", **DESIGN
    )
    result = pc.PairedClusterATE.from_summary(
        table, treatment="treat", mean="mean", size="size", exposure="weight", **DESIGN
    ).fit("cluster")
    events = pc.outcomes_table({"y": result}).frame["events_treated"]
    close(events, np.nan if weights else rows.query("treat == 1")["visits"].sum())
