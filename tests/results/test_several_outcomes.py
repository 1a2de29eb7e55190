"""An index, adjusted p-values, the test of all covariates, and the economics table."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import fdrcorrection_twostage, multipletests

import pairclust as pc
from pairclust.fitting import multiplicity
from tests.helpers import DESIGN, assignments, ate, cells, close, survival, tmle, with_triples

COLUMNS = ["y", "visits", "event"]
AIPW = {"method": "aipw"}


@pytest.fixture
def gaps(villages):
    lacking = {name: villages.index % (5 + j) == 0 for j, name in enumerate(COLUMNS)}
    data = villages.assign(**{name: villages[name].mask(lacking[name]) for name in COLUMNS})
    return data.set_axis(data.index[::-1])


def standardized(values, data):
    control = values[data["treat"] == 0]
    return (values - control.mean()) / control.std()


@pytest.mark.parametrize("method", ["mean", "inverse-covariance"])
def test_the_index_by_hand(gaps, method):
    scores = standardized(gaps[COLUMNS], gaps) * [1, 1, -1]
    weights = np.ones(3) if method == "mean" else np.linalg.inv(scores.cov()).sum(axis=1)
    expected = (scores * weights).sum(axis=1) / (scores.notna() * weights).sum(axis=1)
    options = {"treatment": "treat", "reverse": ["event"], "method": method}
    index = pc.outcome_index(gaps, COLUMNS, **options)
    close(index, standardized(expected, gaps), atol=1e-12)
    assert index.index.equals(gaps.index)
    assert index.isna().equals(gaps[COLUMNS].isna().all(axis=1))
    rescaled = gaps.assign(y=5 + 1e6 * gaps["y"], treat=gaps["treat"].map({0: "control", 1: "aid"}))
    close(pc.outcome_index(rescaled, COLUMNS[::-1], **options), index, atol=1e-9)


def test_what_an_index_warns_of_and_refuses(villages):
    data = villages.assign(flat=villages["treat"], copy=villages["y"])
    z = standardized(villages[["y", "age"]], villages)
    data["both"] = z.sum(axis=1) + 0.3 * np.random.default_rng(0).normal(size=len(data))
    by_covariance = {"treatment": "treat", "method": "inverse-covariance"}
    with pytest.warns(pc.DesignWarning, match="weight of 'both' is negative"):
        pc.outcome_index(data, ["y", "age", "both"], **by_covariance)
    with pytest.raises(pc.DesignError, match="no usable inverse"):
        pc.outcome_index(data, ["y", "copy"], **by_covariance)
    with pytest.raises(pc.DesignError, match="'flat' does not vary in the control"):
        pc.outcome_index(data, ["y", "flat"], treatment="treat")
    with pytest.raises(ValueError, match="reverse names 'age'"):
        pc.outcome_index(data, ["y"], treatment="treat", reverse="age")


@pytest.fixture
def fits(villages):
    return {name: ate(villages, f"{name} ~ treat + age").fit(**AIPW) for name in COLUMNS}


def test_adjusted_pvalues(fits):
    both = pc.joint(fits)
    for method in ("holm", "fdr_bh", "b"):
        close(both.adjusted_pvalues(method), multipletests(both.pvalues, method=method)[1])
    close(both.adjusted_pvalues("max-t"), both.randomization_test().pvalue)
    assert list(both.adjusted_pvalues().index) == COLUMNS
    with pytest.raises(ValueError, match="one of 'max-t', 'bonferroni'"):
        both.adjusted_pvalues("romano")


def test_holm_equals_statsmodels_with_ties_and_large_pvalues():
    pvalues = np.array([0.04, 0.001, 0.6, 0.04, 0.011, 0.01, 0.9, 0.0])
    close(multiplicity.adjusted(pvalues, "holm"), multipletests(pvalues, method="holm")[1])
    close(multiplicity.adjusted(np.array([0.01, np.nan]), "holm")[0], 0.02)


@pytest.mark.parametrize("triples", [False, True])
def test_all_covariates_at_once_by_enumeration(clinics, triples):
    data = with_triples() if triples else clinics
    x = pd.get_dummies(data[["age", "wealth", "female"]]).astype(float)
    shares = data.groupby("pair").size().to_numpy()[:, None] / len(data)

    def statistic(treated):
        means = x.groupby([treated, data["pair"]]).mean()
        d = shares * (means.loc[True] - means.loc[False]).to_numpy()
        return d.sum(axis=0) @ np.linalg.pinv(d.T @ d) @ d.sum(axis=0)

    every = np.array([statistic(treated) for treated in assignments(data)])
    expected = np.mean(every >= statistic(data["treat"] == 1) - 1e-9)
    table = pc.baseline_table(data, list(x), treatment="treat", tests=True, **DESIGN)
    close(table.frame.loc[("All", "All variables at once", "", 1), "pvalue"], expected)
    assert cells(table)[-1] == [
        "All variables at once",
        "",
        "",
        "",
        f"{expected:.{2 + (expected < 0.1)}f}",
    ]
    assert f"all {len(every)} assignments" in table.notes[1]


def test_all_covariates_at_once_with_many_sets_or_too_few(clinics):
    data = pc.datasets.simulate_trial(40, 5, rng=0)
    data["leaning"] = data["wealth"] + 2 * data["treat"]

    def pvalue(data, names):
        table = pc.baseline_table(data, names, treatment="treat", tests=True, **DESIGN)
        return table.frame["pvalue"].iloc[-1], table.notes[1]

    assert pvalue(data, ["x", "leaning"])[0] == 1 / 20_001
    assert pvalue(data, ["x", "female"]) == pvalue(data[::-1], ["female", "x"])
    found, note = pvalue(clinics.query("pair <= 3"), ["age", "y", "wealth"])
    assert np.isnan(found)
    assert "too few" in note


def test_every_cell_of_the_economics_table(fits, villages):
    table = pc.outcomes_table(fits, style="economics", digits=3)
    holm = multipletests([fit.pvalues.iloc[0] for fit in fits.values()], method="holm")[1]
    expected = []
    for (name, fit), adjusted in zip(fits.items(), holm, strict=True):
        control, effect = villages.query("treat == 0")[name], fit.params.iloc[0]
        tests = [fit.pvalues.iloc[0], fit.randomization_test().pvalue, adjusted]
        expected.append(
            [
                name,
                f"{control.mean():.3f} ({control.std():.3f})",
                f"{effect:.3f} ({fit.bse.iloc[0]:.3f})",
                f"{effect / control.std():.2f}",
                *("<0.001" if p < 0.001 else f"{p:.{2 + (p < 0.1)}f}" for p in tests),
                f"{len(villages):,}",
            ]
        )
    assert cells(table)[1:] == expected
    assert table.notes[0].startswith("Effect: adjusted difference.")
    close(table.frame["pvalue_adjusted"], holm)


def test_the_family_is_each_outcomes_main_result_in_its_group(fits, villages):
    results = {
        name: [ate(villages, f"{name} ~ treat").fit(**AIPW), fit, fit.subgroups("female")]
        for name, fit in fits.items()
    }
    table = pc.outcomes_table(results, adjust="bonferroni", groups={"Primary": ["event", "y"]})
    found = table.frame["pvalue_adjusted"].dropna()
    assert list(found.index) == [
        (n, found.index[j][1], "") for j, n in enumerate(["event", "y", "visits"])
    ]
    pvalues = [fits[name].pvalues.iloc[0] for name in ("event", "y", "visits")]
    close(found, np.minimum(np.multiply(pvalues, [2, 2, 1]), 1))
    assert "2 tests under Primary. A group with one test needs no correction." in table.notes[1]
    column = cells(table)[0].index("Bonferroni p")
    assert sum(bool(row[column]) for row in cells(table)[1:]) == 2
    untested = pc.outcomes_table({"y": tmle(villages).fit()}, style="economics", adjust="none")
    assert untested.frame["pvalue_randomization"].isna().all()
    assert "Holm p" not in untested.header


@pytest.mark.parametrize("style", ["medical", "economics"])
def test_two_treated_arms_are_contrasted(districts, style):
    result = ate(districts.query("round == 1"), "event ~ arm", control="usual").fit(
        scale="ratio", **AIPW
    )
    options = {"style": style, "contrasts": [("food", "cash")]}
    table = pc.outcomes_table({"y": result}, value_labels={"arm": {"food": "Meals"}}, **options)
    row, test = table.frame.iloc[-1], result.t_test("food - cash")
    assert row.name[2] == "food vs cash"
    close(
        np.log([row["estimate"], row["lower"], row["upper"]]), [*test.effect, *test.conf_int()[0]]
    )
    close(row["pvalue"], test.pvalue)
    assert cells(table)[-1][:2] == ["Meals vs cash", ""]
    with pytest.raises(ValueError, match="No result has both treated arms"):
        pc.outcomes_table({"y": result}, contrasts=[("food", "usual")])


def test_two_stage_false_discovery_rates(villages):
    columns = ["y", "event", "baseline", "took_up", "wealth"]
    fits = {name: ate(villages, f"{name} ~ treat").fit(**AIPW) for name in columns}
    pvalues = pc.joint(fits).pvalues.to_numpy()
    for alpha in (0.001, 0.3):
        table = pc.outcomes_table(fits, adjust="fdr_tsbky", alpha=alpha)
        close(table.frame["pvalue_adjusted"], multipletests(pvalues, alpha, "fdr_tsbky")[1])
    levels = np.arange(1, 1001) / 1000
    rejected = np.array([fdrcorrection_twostage(pvalues, q, "bky")[0] for q in levels])
    expected = np.where(rejected, levels[:, None], 1).min(axis=0)
    close(pc.outcomes_table(fits, adjust="sharpened").frame["pvalue_adjusted"], expected)


def test_a_log_rank_p_is_called_one(cohort):
    fit = survival(cohort).fit("risk", 12)
    assert "Log-rank p" in cells(pc.outcomes_table({"ill": fit}, style="economics"))[0]
    both = {"ill": fit, "early": survival(cohort).fit("risk", 6)}
    assert "log-rank test that is adjusted" in pc.outcomes_table(both, adjust="max-t").notes[1]
    assert "is the log-rank test" in repr(pc.joint({"ill": fit}).randomization_test())


def test_a_standardized_outcome_has_a_control_mean_of_zero(clinics):
    control = clinics.query("treat == 0")["y"]
    data = clinics.assign(y=((clinics["y"] - control.mean()) / control.std()).astype("float32"))
    table = pc.outcomes_table({"z": ate(data).fit(**AIPW)}, style="economics", digits=2)
    assert cells(table)[1][1] == "0.00 (1.00)"
