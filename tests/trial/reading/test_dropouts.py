"""People with only baseline rows are lost, rows are not people, and recruitment is checked."""

import io

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import DESIGN, ate, calibrated, close, same, text, warned

COHORT = {"time": "wave", "before": 0, "person": "child"}


def cohort(rounds=1, arms=2):
    """Return a cohort whose dropouts have no later rows, and the same with blank ones."""
    base = pc.datasets.simulate_trial(10, 20, n_arms=arms, cv=0.3, rng=2)
    base = base.assign(child=base.groupby("cluster").cumcount(), wave=0, w=1 + base.index % 3)
    gone = (base["x"] < 0.5 * base["treat"]) & (base.index % 2 == 0)
    later = [
        base.assign(wave=k, y=base["y"] + base["treat"] * base["x"] + np.sin(k * base.index))
        for k in range(1, rounds + 1)
    ]
    absent = pd.concat([base, *(rows[~gone] for rows in later)], ignore_index=True)
    blank = pd.concat([base, *(r.assign(y=r["y"].mask(gone)) for r in later)], ignore_index=True)
    return absent, blank


@pytest.mark.parametrize("missing", ["drop", "weight"])
@pytest.mark.parametrize(
    ("rounds", "side", "keywords"),
    [
        (1, "x", {}),
        (1, "x", {"weights": "w"}),
        (1, "x", {"population": "population"}),
        (1, "x", {"pairs": None, "strata": False}),
        (2, "x + C(wave)", {}),
    ],
)
def test_an_absent_row_is_a_blank_one(rounds, side, keywords, missing):
    fits = [
        ate(rows, f"y ~ treat + {side}", missing=missing, **COHORT, **keywords).fit()
        for rows in cohort(rounds)
    ]
    same(*fits)
    close(*(fit.attrition().astype(float) for fit in fits))
    assert pc.design.consort(fits[0]).table.equals(pc.design.consort(fits[1]).table)
    same(*(fit.sensitivity(treated=-1) for fit in fits))
    close(*(fit.bounds("manski", (-9, 9)).conf_int() for fit in fits))
    if "population" not in keywords:
        same(*(fit.subgroups("female") for fit in fits))


def test_arms_saving_plans_and_standardization_count_them_too():
    same(
        *(
            ate(rows, "y ~ treat + x", control=0, missing="weight", **COHORT).fit()
            for rows in cohort(arms=3)
        )
    )
    absent, blank = cohort()
    same(*(calibrated(d, "y ~ treat + x", missing="standardize", **COHORT).fit() for d in cohort()))
    result = ate(absent, "y ~ treat + x", missing="weight", **COHORT).fit()
    result.save(file := io.BytesIO(), remove_data=False)
    same(
        pc.load(io.BytesIO(file.getvalue())).subgroups("female", data=absent),
        result.subgroups("female"),
    )
    outcomes = ["y", pc.Outcome.index(["y", "x"])]
    plan = pc.AnalysisPlan(
        treatment="treat", **DESIGN, **COHORT, outcomes=outcomes, missing="weight"
    )
    reports = [
        plan.run(rows, progress=False)
        for rows in (absent, blank.assign(x=blank["x"].where(blank["y"].notna())))
    ]
    close(*(report.outcomes.frame["upper"] for report in reports))
    assert reports[0].flow.table.equals(reports[1].flow.table)


def test_the_summary_counts_each_dropout_once():
    absent, blank = cohort(rounds=2)
    lost = blank["y"].isna().sum() // 2
    assert f"Dropped: {lost} rows with a baseline and no later round" in text(
        ate(absent, **COHORT).fit()
    )
    assert "Dropped: nothing" in text(ate(absent, missing="weight", **COHORT).fit())
    with pytest.raises(pc.DesignError, match="only baseline rows"):
        ate(absent, missing="raise", **COHORT)


def test_a_later_row_outside_the_subset_is_no_loss():
    _, blank = cohort()
    rows = blank.fillna({"y": 0})
    result = ate(rows, subset=(rows["wave"] == 0) | (rows["female"] == 1), **COHORT).fit()
    assert not result.model.trial.flow.lost.any()


@pytest.mark.parametrize(
    "x", [lambda d: d["x"].where(d["wave"] > 0), lambda d: d["x"] + d["wave"] * d["female"]]
)
def test_the_lost_who_cannot_be_weighted_for_are_an_error(x):
    absent, blank = cohort()
    for rows in (absent.assign(x=x), blank.assign(x=blank["x"].where(blank["y"].notna()))):
        with pytest.raises(pc.DesignError, match="cannot allow for .* lost people.*'x'"):
            ate(rows, "y ~ treat + x", missing="weight", **COHORT)
        assert ate(rows, "y ~ treat + x", **COHORT).fit().nobs == (absent["wave"] > 0).sum()


def test_the_estimand_says_where_rows_are_counted():
    once, twice = (ate(cohort(rounds)[0], **COHORT).fit() for rounds in (1, 2))
    assert "the average person" in text(once)
    unnamed = ate(cohort(2)[0], time="wave", before=0).fit()
    for words in (text(twice), twice.describe(), text(unnamed), text(twice.subgroups("female"))):
        assert "the average person" not in words
        assert "the average observation" in words
    assert "counts once for each of their rows" in text(twice)
    assert "the average cluster" in text(twice.model.fit("cluster"))


@pytest.mark.filterwarnings("ignore:.*The flow counts rows")
def test_a_report_does_not_call_rows_of_time_people():
    rows = pc.datasets.simulate_trial(8, 10, outcome="count", rng=1).assign(years=2.0)
    outcome = pc.Outcome("y", exposure="years")
    report = pc.AnalysisPlan(treatment="treat", **DESIGN, outcomes=[outcome], covariates="x").run(
        rows, progress=False
    )
    assert "Observations per cluster" in str(report.baseline)
    assert "People" not in str(report.baseline)
    assert "Flow of clusters and observations" in str(report)


def test_the_drawn_clusters_show_unequal_recruitment():
    rows = pc.datasets.simulate_trial(10, 20, cv=0.2, rng=1)
    table = rows.groupby("cluster", as_index=False)[["pair", "treat"]].first()
    drawn = pc.design.Assignment.from_table(table, id="cluster", treatment="treat", pairs="pair")

    def fit(data):
        return pc.PairedClusterATE.from_formula("y ~ treat", data, assignment=drawn).fit()

    assert not fit(rows).notes
    fewer = rows[(rows["treat"] == 1) | (rows.index % 3 == 0)]
    assert warned("arms recruited differently", lambda: fit(fewer))._records()[0].cautioned
    empty = table["cluster"][table["treat"] == 1].iloc[0]
    result = warned("no cluster with usable rows", lambda: fit(rows[rows["cluster"] != empty]))
    assert f"have no rows. treat = 0: none; treat = 1: {empty}." in text(result)
