"""Times to an event, against statsmodels, refits by hand and enumeration."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pairclust as pc
from pairclust.estimators.refits.jackknife import JackknifeUnits
from pairclust.models.survival import risk_sets as core
from tests.helpers import assignments, ate, close, same, survival, text

FITS = {
    "hazard": {},
    "risk": {"measure": "risk", "at": 24},
    "odds": {"measure": "risk", "at": 24, "scale": "odds_ratio"},
    "rmst": {"measure": "rmst", "at": 30, "scale": "ratio"},
}
EVERYTHING = {"status": "cause", "event": 1, "entry": "entry"}


@pytest.fixture
def pairs(cohort):
    """Only pairs, so that every row has the same weight."""
    return cohort[cohort.groupby("pair")["cluster"].transform("nunique") == 2]


def jackknife(data, estimate):
    refits = np.array([estimate(data[data["pair"] != pair]) for pair in data["pair"].unique()])
    return estimate(data), np.sqrt((len(refits) - 1) * refits.var(axis=0))


@pytest.mark.parametrize("late", [False, True])
def test_the_hazard_ratio_is_that_of_phreg(pairs, late):
    def cox(d):
        # PHReg has a row at risk at its entry, where we have it at risk only after.
        entry = d["entry"] + 0.01 if late else None
        return sm.PHReg(d["months"], d[["treat"]], d["ill"], entry).fit().params[0]

    result = survival(pairs, entry="entry" if late else None).fit()
    close([result.params, result.bse], jackknife(pairs, cox), 1e-7)


def test_the_curves_are_those_of_survfuncright(cohort):
    data = cohort.assign(w=1 + cohort["age"] / 20)
    clusters = data.groupby(["pair", "cluster"])["treat"].first()
    share = data["pair"].map(clusters.groupby("pair").mean())
    data["weight"] = data["w"] / share.where(data["treat"] == 1, 1 - share)
    result = survival(data, weights="w").fit("risk", 24)
    for arm, own in data.groupby("treat"):
        curve = result.curves.query(f"arm == {arm}").set_index("time")

        def free(d, times=curve.index):
            found = sm.SurvfuncRight(d["months"], d["ill"], freq_weights=d["weight"])
            return pd.Series(found.surv_prob, found.surv_times).reindex(times).ffill().fillna(1)

        close(curve[["survival", "se"]].T, jackknife(own, free), atol=1e-12)
        close(curve["at_risk"], [(own["months"] >= t).sum() for t in curve.index])
        assert curve["events"].sum() == own["ill"].sum()
        assert (curve[["lower", "risk", "upper"]].diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
        close([result.control_mean, result.treated_mean][arm], curve.loc[:24, "risk"].iloc[-1])


@pytest.mark.parametrize("formula", ["{} ~ treat", "{} ~ treat + age + female"])
@pytest.mark.parametrize("estimand", ["UATE", "cluster"])
def test_without_censoring_it_is_the_recommended_fit(cohort, formula, estimand):
    data = cohort.assign(ill=1, by=1 * (cohort["months"] <= 20), spent=cohort["months"].clip(0, 20))
    model = survival(data, formula.format("months"))
    for measure, outcome in (("risk", "by"), ("rmst", "spent")):
        plain = ate(data, formula.format(outcome)).fit(estimand, "aipw")
        same(model.fit(measure, 20, estimand=estimand), plain)


@pytest.mark.parametrize("measure", ["hazard", "risk", "rmst"])
def test_influence_values_are_derivatives(cohort, measure):
    d, weight = cohort[:150], np.random.default_rng(0).uniform(1, 2, 150)
    event, other = ((d["cause"] == cause) & (d["months"] <= 30) for cause in (1, 2))
    columns = [d["entry"], d["months"], event, other, d["treat"] == 1, d["pair"] - 1]

    def spells(w):
        return core.Spells.of(
            *(column.to_numpy() for column in columns),
            w,
            JackknifeUnits.of_sets(np.arange(d["pair"].max())),
        )

    def level(w):
        if measure == "hazard":
            return core.log_hazard_ratio(spells(w).table)
        return core.levels(spells(w).table, spells(w).times, measure, 30).sum()

    if measure == "hazard":
        found = core.hazard_derivatives(spells(weight), float(level(weight)))
    else:
        found = core.level_derivatives(spells(weight), measure, 30)
    steps = 1e-5 * np.eye(150)[::5]
    close(found[::5], [(level(weight + h) - level(weight - h)) / 2e-5 for h in steps], 1e-5, 1e-9)


def test_the_log_rank_test_by_enumeration(cohort):
    triple = cohort.groupby("pair")["cluster"].nunique().idxmax()
    data = cohort[cohort["pair"].isin([triple, 4, 5, 6, 7])]
    times = np.unique(data["months"][data["ill"] == 1])
    at_risk = (data["entry"].to_numpy()[:, None] < times) & (
        times <= data["months"].to_numpy()[:, None]
    )
    events = [((data["months"] == t) * data["ill"]).sum() for t in times]
    scores = data["ill"] - at_risk @ (events / at_risk.sum(axis=0))

    def statistic(treated):
        means = scores.groupby([data["pair"], treated]).mean().unstack()
        return (means[True] - means[False]) @ data.groupby("pair").size()

    every = np.array([statistic(treated) for treated in assignments(data)])
    observed, model = statistic(data["treat"] == 1), survival(data, entry="entry")
    test = model.fit().randomization_test(statistic="estimate")
    close(test.pvalue, np.mean(np.abs(every) >= abs(observed) - 1e-9))
    fewer = model.fit(at=40).randomization_test(alternative="less").pvalue
    close(model.fit("rmst", 40).randomization_test(alternative="greater").pvalue, fewer)
    for call in (test.conf_int, lambda: model.fit().randomization_test(0.1)):
        with pytest.raises(ValueError, match="no other null and no interval"):
            call()


def test_the_adjusted_test_does_not_depend_on_the_assignment(cohort):
    data = cohort.query("pair <= 4")
    pvalues = [
        survival(data.assign(treat=arm), "months ~ treat + age").fit().randomization_test().pvalue
        for arm in assignments(data)
    ]
    close([np.mean(np.array(pvalues) <= p + 1e-12) for p in pvalues], pvalues)


@pytest.mark.parametrize("name", FITS)
def test_properties(cohort, name):
    def fit(data, times=1, **keywords):
        options = FITS[name] | ({"at": FITS[name]["at"] * times} if FITS[name] else {})
        return survival(data, "months ~ treat + age", **EVERYTHING | keywords).fit(**options)

    result, copies = fit(cohort), 1 + cohort.index % 3
    same(fit(cohort.sample(frac=1, random_state=0).assign(pair=lambda d: -d["pair"])), result)
    same(fit(cohort.assign(months=7 * cohort["months"], entry=7 * cohort["entry"]), 7), result)
    same(fit(cohort, weights=np.full(len(cohort), 1e-6)), result, 1e-7)
    same(fit(cohort, freq_weights=copies), fit(cohort.loc[cohort.index.repeat(copies)]))
    swapped = fit(cohort.assign(treat=1 - cohort["treat"]))
    close([-swapped.params, swapped.bse], [result.params, result.bse])
    women = fit(cohort.query("female == 1"), incomplete="keep")
    close(result.subgroups("female").summary_frame().iloc[1], women.summary_frame())


def test_blocks_of_sets_change_nothing(cohort, monkeypatch):
    whole = survival(cohort, **EVERYTHING).fit()
    monkeypatch.setattr(core, "_BLOCK", 400)
    same(survival(cohort, **EVERYTHING).fit(), whole)


def test_times_and_status_as_people_have_them(cohort):
    expected = survival(cohort, entry="entry").fit("risk", 24)
    days = cohort.assign(**{n: pd.to_timedelta(cohort[n], "D") for n in ("months", "entry")})
    for at in (24, pd.Timedelta(days=24), np.timedelta64(24, "D")):
        same(result := survival(days, entry="entry").fit("risk", at), expected)
    same(survival(days.astype({"months": str}), entry="entry").fit("risk", 24), expected)
    assert "risk difference by 24 days" in result.describe()
    for values in ([False, True], ["No", "yes"], ["0", "1"], [0.0, 1.0]):
        data = cohort.assign(ill=np.array(values)[cohort["ill"]])
        same(survival(data, entry="entry").fit("risk", 24), expected)
    in_r = cohort.assign(ill=cohort["ill"] + 1)
    same(survival(in_r, entry="entry", event=2, censored=1).fit("risk", 24), expected)
    arrays = cohort[["months", "treat", "ill", "entry"]].to_numpy().T
    model = pc.PairedClusterSurvival(*arrays, pairs=cohort["pair"], clusters=cohort["cluster"])
    same(model.fit("risk", 24), expected)


def test_censoring_is_never_guessed_in_silence(cohort):
    def fit(values, event, **keywords):
        data = cohort.assign(cause=np.array(values)[cohort["cause"]])
        return survival(data, status="cause", event=event, **keywords).fit("risk", 24)

    expected = fit([0, 1, 2], 1)
    assert "Censored: cause = 0 Competing: cause = 2" in text(expected)
    same(fit(["Censored", "ill", "dead"], "ill"), expected)
    same(fit([9, 1, 2], 1, censored=9), expected)
    for values in ([1, 2, 3], ["alive", "ill", "dead"]):
        with pytest.raises(pc.DesignError, match="Say which of them mean censoring"):
            fit(values, values[1])
        same(fit(values, values[1], censored=values[0]), expected)
    with pytest.raises(pc.DesignError, match="censored="):
        fit(["a", "b", "c"], "b")
    same(fit([0, 1, 2], 1, censored=[0, 2]), survival(cohort).fit("risk", 24))


def one_row(name, value):
    return lambda d: d.assign(**{name: d[name].mask(d.index == 5, value)})


BROKEN = {
    "negative in rows 5": (one_row("months", -1), {}, {}),
    "after the time of exit in rows 5": (one_row("entry", 900), {"entry": "entry"}, {}),
    "holds 1, 2, .*event=2": (lambda d: d.assign(ill=d["ill"] + 1), {}, {}),
    "holds 0, 1, 2, .*event=": (None, {"status": "cause"}, {}),
    "event names 3": (None, {"status": "cause", "event": 3}, {}),
    "latest usable time is 48.0": (None, {}, {"measure": "risk", "at": 99}),
    "needs at=": (None, {}, {"measure": "rmst"}),
    "scale must be 'ratio'": (None, {}, {"scale": "difference"}),
    "at must be a number": (None, {}, {"at": pd.Timedelta(days=3)}),
    "holds dates": (lambda d: d.assign(months=pd.Timestamp("2026-01-01")), {}, {}),
    "both be durations": (lambda d: d.assign(entry=pd.Timedelta(0)), {"entry": "entry"}, {}),
    "takes no exposure=": (None, {"exposure": "age"}, {}),
    "is no covariate": (None, {"formula": "months ~ treat + C(ill)"}, {}),
    "status is required": (None, {"status": None}, {}),
    "one row for each person": (None, {"person": "age"}, {}),
    "'months ~ treat', data, status='cause', event=1, entry='entry'": (
        None,
        {"formula": "Surv(entry, months, cause == 1) ~ treat", "status": None},
        {},
    ),
}


@pytest.mark.parametrize("message", BROKEN)
def test_errors_name_the_cause(cohort, message):
    change, keywords, options = BROKEN[message]
    with pytest.raises((ValueError, TypeError), match=message):
        survival(cohort if change is None else change(cohort), **keywords).fit(**options)


def test_an_arm_without_events(cohort):
    model = survival(cohort.assign(ill=cohort["ill"] * (1 - cohort["treat"])))
    for options in ({}, FITS["odds"]):
        with pytest.raises(pc.DesignError, match="no events in the treated arm.*risk difference"):
            model.fit(**options)
    result = model.fit("risk", 24)
    close(result.params, -result.control_mean)
    assert "no ratio" in text(result)
    with pytest.warns(pc.InferenceWarning, match="standard error is 0"):
        assert survival(cohort.assign(ill=0)).fit("risk", 24).params.iloc[0] == 0


def test_events_in_one_pair_leave_the_jackknife_a_warning(cohort):
    data = cohort.assign(ill=cohort["ill"] * ((cohort["treat"] == 0) | (cohort["pair"] == 2)))
    with pytest.warns(pc.InferenceWarning, match="Without pair 2 there is no estimate"):
        assert np.isfinite(survival(data).fit().bse).all()


def test_events_at_time_zero_count(pairs):
    data = pairs.assign(months=pairs["months"].mask(pairs.index % 5 == 0, 0), entry=0)
    shares = ((data["months"] == 0) & (data["ill"] == 1)).groupby(data["treat"]).mean()
    for entry in (None, "entry"):
        close(survival(data, entry=entry).fit("risk", 0.1).params, shares.diff().iloc[1])
    with pytest.warns(pc.DesignWarning, match="event is at its entry"):
        survival(data.assign(entry=data["months"].where(data["age"] > 70, 0)), entry="entry")


def test_it_is_reported_like_the_others(cohort):
    data = cohort.assign(ill=cohort["ill"].mask(cohort.index % 50 == 0))
    result, seen = survival(data, entry="entry").fit("risk", 24), data.dropna()
    row = pc.outcomes_table({"Illness": result}).frame.iloc[0]
    assert row.name == ("Illness", "Crude risk difference by 24", "")
    treated = seen.query("treat == 1")
    time = (treated["months"].clip(0, 24) - treated["entry"]).clip(0).sum()
    events = treated.query("months <= 24")["ill"].sum()
    assert [row[f"{n}_treated"] for n in ("events", "n", "time")] == [events, len(treated), time]
    assert pc.design.consort(result).table.loc["lost to follow-up", ("total", "people")] == 16
    both = pc.joint({"risk": result, "women": ate(seen, "female ~ treat").fit(method="aipw")})
    close(both.bse.iloc[0], result.bse)
    assert "time to the event (ill)" in result.describe()


def test_what_does_not_apply_refuses(cohort):
    result = survival(cohort).fit()
    calls = [result.compare, result.meta_analysis, result.plot_forest, result.plot_dependence]
    calls += [result.icc, lambda: result.pair_effects, lambda: result.moderators("pair")]
    for call in [*calls, lambda: pc.design.PairedClusterPower.from_results(result)]:
        with pytest.raises((NotImplementedError, pc.DesignError), match="Survival|survival|censor"):
            call()
    result.save(file := io.BytesIO(), remove_data=True)
    loaded = pc.load(io.BytesIO(file.getvalue()))
    assert loaded.randomization_test().pvalue == result.randomization_test().pvalue
    with pytest.raises(pc.DesignError, match="needs the individual rows"):
        loaded.plot_survival()


def test_several_arms_and_their_plot():
    data = pc.datasets.simulate_trial(6, 30, outcome="survival", n_arms=3, censoring=0.3, rng=0)
    result = survival(data, "y ~ treat + x", status="status", control=0).fit()
    same(
        result.arms[2],
        survival(data.query("treat != 1"), "y ~ treat + x", status="status", control=0).fit(),
    )
    assert result.randomization_test().exact
    figure = result.plot_survival(kind="risk", value_labels={"treat": {1: "_a $", 2: "b"}})
    figure.canvas.draw()
    ax = figure.axes[0]
    for line, (_, curve) in zip(ax.lines, result.curves.groupby("arm"), strict=True):
        close(line.get_ydata(), curve["risk"])
    counts = [str((data.query("treat == 2")["y"] >= tick).sum()) for tick in ax.get_xticks()]
    assert [note.get_text() for note in ax.texts][-len(counts) - 1 :] == ["b", *counts]
    assert len(ax.get_legend().get_texts()) == 3
    assert ax.get_ylabel() == "Cumulative risk"
    assert ax.texts[-1].get_window_extent().y0 > 0


@pytest.mark.parametrize("settings", [{}, {"hazard_shape": 2, "cv": 0.7, "size_effect": -0.4}])
def test_the_simulators_true_effects_are_true(settings):
    data = pc.datasets.simulate_trial(
        1500, 20, outcome="survival", effect=-0.3, censoring=0.5, **settings, rng=0
    )
    truth = data.attrs["true_effects"]
    model = survival(data.assign(y=data["y"].round(3)), "y ~ treat", status="status")
    for measure in ("hazard", "risk", "rmst"):
        by_cluster = truth["cluster" if measure == "hazard" else f"cluster_{measure}"]
        for estimand, true in (("UATE", truth[measure]), ("cluster", by_cluster)):
            result = model.fit(measure, 1, estimand=estimand)
            assert abs(result.params.iloc[0] - true) < 3 * result.bse.iloc[0]
    close(model.fit("risk", 1).control_mean, 0.3, 0.05)


def test_simulate_power_serves():
    found = pc.design.simulate_power(
        lambda rng: pc.datasets.simulate_trial(10, outcome="survival", effect=-1.5, rng=rng),
        lambda data: survival(data, "y ~ treat", status="status"),
        n_sims=10,
        rng=0,
        progress=False,
    )
    assert stats.binomtest(round(10 * found.power), 10, 0.05).pvalue < 1e-6
