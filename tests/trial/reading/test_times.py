"""Times that differ by rounding, and what a status may be taken to mean."""

import numpy as np
import pytest

import pairclust as pc
from pairclust.columns.times import tied
from tests.helpers import close, same, survival, text

BY_ONE = {"measure": "risk", "at": 1}


@pytest.fixture
def visits():
    data = pc.datasets.simulate_trial(12, 30, rng=3)
    random = np.random.default_rng(3)
    due = random.exponential(np.where(data["treat"], 1.2, 0.8))
    month = np.minimum(np.ceil(due * 12), 12)
    start = np.minimum(random.integers(0, 4, len(data)), month - 1)
    cause = random.choice(["relapse", "death"], len(data))
    age = random.uniform(20, 60, len(data))
    return data.assign(due=due, month=month, start=start, ill=1 * (due <= 1), cause=cause, age=age)


YEARS = {
    "single": lambda d, c: (d[c] / 12).astype("float32"),
    "single, widened": lambda d, c: (d[c] / 12).astype("float32").astype(float),
    "single, as text": lambda d, c: (d[c] / 12).astype("float32").astype(str).astype(float),
    "ages": lambda d, c: (d["age"] + d[c] / 12) - d["age"],
    "single ages": lambda d, c: (d["age"] + d[c] / 12).astype("f4") - d["age"].astype("f4"),
}


@pytest.mark.parametrize("entry", [None, "start"])
@pytest.mark.parametrize("name", YEARS)
def test_years_give_what_whole_months_give(visits, name, entry):
    years = visits.assign(month=YEARS[name](visits, "month"), start=YEARS[name](visits, "start"))
    rounded, whole = (survival(d, "month ~ treat", entry=entry) for d in (years, visits))
    same(rounded.fit(), whole.fit())
    for month in (7, 8, 12):
        same(rounded.fit("risk", month / 12), whole.fit("risk", month))
    assert rounded.fit().curves["at_risk"].equals(whole.fit().curves["at_risk"])
    same(
        rounded.fit().subgroups(years["x"] > 0, data=years), whole.fit().subgroups(visits["x"] > 0)
    )


def test_distinct_times_stay_distinct():
    dense = np.random.default_rng(0).random(200_000).astype("float32").astype(float)
    seconds = 1e9 + np.arange(5.0)
    days = (np.arange(3650) / 365).astype("float32").astype(float)
    assert np.abs(tied(dense)[0] - dense).max() < 1e-6
    for times in (seconds, days):
        assert np.array_equal(tied(times)[0], times)


def control_risk(data):
    return ((data["cause"] == "relapse") & (data["due"] <= 1))[data["treat"] == 0].mean()


def causes(data, **keywords):
    return survival(data, "due ~ treat", **({"status": "cause", "event": "relapse"} | keywords))


def test_a_second_cause_is_not_censoring(visits):
    coded = visits.assign(cause=np.where(visits["cause"] == "relapse", 1, 2))
    for call in (lambda: causes(visits), lambda: causes(coded, event=1)):
        with pytest.raises(pc.DesignError, match=r"censored=\[\] if nobody is censored"):
            call()
    for nobody in ([], "censored"):
        close(causes(visits, censored=nobody).fit(**BY_ONE).control_mean, control_risk(visits))
    with pytest.raises(pc.DesignError, match=r"censored=\[1\]"):
        causes(coded, event=2)


@pytest.mark.parametrize("blank", ["", None])
def test_the_living_may_have_no_cause(visits, blank):
    data = visits.assign(
        cause=visits["cause"].where(visits["due"] < 1.2, blank), due=visits["due"].clip(upper=1.2)
    )
    close(causes(data, censored="").fit(**BY_ONE).control_mean, control_risk(visits))
    with pytest.raises(pc.DesignError, match="is blank in.*censored="):
        causes(data.replace({"cause": {"death": "relapse"}}))
    assert causes(data, censored=[]).fit(**BY_ONE).nobs == (data["due"] < 1.2).sum()


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_cens"])
def test_a_status_named_for_censoring(visits, name):
    data = visits.assign(**{name: 1 - visits["ill"]})
    with pytest.raises(pc.DesignError, match="event=0"):
        survival(data, "month ~ treat", status=name)
    same(
        survival(data, "month ~ treat", status=name, event=0).fit(),
        survival(data, "month ~ treat").fit(),
    )


def test_censoring_is_counted_by_arm(visits):
    left = (visits["treat"] == 1) & (visits.index % 5 < 2)
    data = visits.assign(month=visits["month"].mask(left, 0.01), ill=visits["ill"].mask(left, 0))
    result = survival(data, "month ~ treat").fit("risk", 12)
    assert f"{left.sum()} censored before the end" in text(result)
    assert f"{left.sum()} of {data['treat'].sum()} treated and 0 of" in result.notes[0]
    alike = visits.assign(month=visits["month"].mask(visits.index % 5 < 2, 0.01))
    alike["ill"] *= alike["month"] >= 1
    assert not survival(alike, "month ~ treat").fit("risk", 12).notes
