import warnings

import numpy as np
import pytest
from scipy import stats

import pairclust as pc
from tests.helpers import ate, close, iv, same, text, with_triples


@pytest.mark.parametrize("covariates", ["", " + baseline"])
@pytest.mark.parametrize("estimand", ["UATE", "PATE", "cluster"])
def test_perfect_compliance_is_the_ate(covariates, estimand):
    data = with_triples().assign(took_up=lambda d: d["treat"])
    result = iv(data, "y ~ [took_up ~ treat]" + covariates, population="population").fit(
        estimand, method="arithmetic"
    )
    plain = ate(data, "y ~ treat" + covariates, population="population").fit(
        estimand, method="arithmetic"
    )
    same(result, plain)
    close(result.anderson_rubin().intervals, plain.conf_int())
    close(result.randomization_test(1).pvalue, plain.randomization_test(1).pvalue)
    close(result.compliance, [1, 0, 0], atol=1e-12)
    assert "same in every pair" in text(result)


@pytest.mark.parametrize("covariates", ["", " + baseline"])
def test_stages_are_full_results(villages, covariates):
    result = iv(villages, "y ~ [took_up ~ treat]" + covariates).fit(method="arithmetic")
    for stage, outcome in ((result.first_stage, "took_up"), (result.reduced_form, "y")):
        alone = ate(villages, f"{outcome} ~ treat{covariates}").fit(method="arithmetic")
        assert text(stage) == text(alone)
        same(stage.subgroups("female"), alone.subgroups("female"))
    close(result.params, result.reduced_form.params / result.first_stage.params)
    close(result.compliance.sum(), 1)


@pytest.mark.parametrize("covariates", ["", " + baseline"])
def test_tests_of_an_effect_are_tests_on_the_outcome_less_it(villages, covariates):
    result = iv(villages, "y ~ [took_up ~ treat]" + covariates).fit(method="arithmetic")

    def less(effect):
        data = villages.assign(y=villages["y"] - effect * villages["took_up"])
        return ate(data, "y ~ treat" + covariates).fit(method="arithmetic")

    for limit in result.anderson_rubin(0.1).intervals[0]:
        close(less(limit).pvalues, 0.1)
    assert result.randomization_test(2).pvalue == less(2).randomization_test().pvalue


def test_summary_and_estimands(villages):
    result = iv(villages, population="population").fit(method="arithmetic")
    for phrase in ("first stage", "ITT", "complier effect", "always-takers", "Anderson-Rubin"):
        assert phrase in text(result)
    table = result.estimands()
    close(table.loc["UATE", ("CACE", "estimate")], iv(villages).fit(method="arithmetic").params)
    close(
        table.loc["cluster", ("ITT", "se")], ate(villages).fit("cluster", method="arithmetic").bse
    )
    shares = iv(villages).fit("cluster", method="arithmetic").compliance
    means = villages.groupby(["treat", "cluster"])["took_up"].mean().groupby("treat").mean()
    close(shares, [means[1] - means[0], means[0], 1 - means[1]])


def test_weak_first_stages_give_unbounded_sets():
    shapes = set()
    for seed in range(12):
        settings = {"cv": 0.2, "size_correlation": 0, "compliers": 0.01, "always_takers": 0.4}
        data = pc.datasets.simulate_trial(8, 20, **settings, rng=seed)
        data["y"] += seed % 2 * 2 * data["treat"]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The first stage is negative")
            result = iv(data).fit(method="arithmetic")
        assert "The first stage is weak" in text(result)
        found = result.anderson_rubin()
        close(result.conf_int(), [found.intervals[0][0], found.intervals[-1][1]])
        close(result.pvalues, ate(data).fit(method="arithmetic").pvalues)
        assert found.bounded == (result.first_stage_f > stats.t.isf(0.025, 7) ** 2)
        for effect in (-300, -8, 0, 3, 20, 1000):
            shifted = ate(data.assign(y=data["y"] - effect * data["took_up"])).fit(
                method="arithmetic"
            )
            assert (effect in found) == (shifted.pvalues.iloc[0] >= 0.05)
        shapes.add((found.bounded, len(found.intervals)))
    assert {(False, 1), (False, 2)} <= shapes


@pytest.mark.parametrize("take_up", [0, 1, "no"])
def test_no_first_stage(clinics, take_up):
    with pytest.raises(pc.DesignError, match="exactly zero"):
        iv(clinics.assign(took_up=take_up)).fit(method="arithmetic")


def test_a_negative_first_stage_warns(clinics):
    base = iv(clinics).fit(method="arithmetic")
    with pytest.warns(pc.InferenceWarning, match="negative"):
        result = iv(clinics.assign(took_up=1 - clinics["took_up"])).fit(method="arithmetic")
    close(result.params, -base.params)
    close(result.randomization_test(0, "less").pvalue, base.randomization_test(0, "greater").pvalue)


def test_a_dose(clinics):
    result = iv(clinics.assign(took_up=4 * clinics["took_up"])).fit(method="arithmetic")
    close(4 * result.params, iv(clinics).fit(method="arithmetic").params)
    assert result.compliance.empty
    assert "a dose" in text(result)


@pytest.mark.parametrize("labels", [(False, True), ("No", "yes"), ("control", "attended")])
def test_take_up_labels(clinics, labels):
    same(
        iv(clinics.assign(took_up=np.array(labels)[clinics["took_up"]])).fit(method="arithmetic"),
        iv(clinics).fit(method="arithmetic"),
    )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ took_up + treat",
        "y ~ [took_up]",
        "y ~ [took_up + age ~ treat]",
        "y ~ [took_up ~ treat + age]",
    ],
)
def test_the_formula_needs_brackets(clinics, formula):
    with pytest.raises(pc.DesignError, match=r"y ~ \[took_up ~ assigned\] \+ covariates"):
        iv(clinics, formula)


def test_brackets_may_stand_anywhere(villages):
    data = villages.rename(columns={"took_up": "took [up] ~"})
    moved = iv(data, 'y ~ 1 + age + [Q("took [up] ~") ~ C(treat, levels=[0, 1])] + baseline')
    same(
        moved.fit(method="arithmetic"),
        iv(villages, "y ~ [took_up ~ treat] + age + baseline").fit(method="arithmetic"),
    )
