"""Ordinary trials that must be analysed, or told plainly what to do."""

import io
import tracemalloc

import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import pairclust as pc
from tests.helpers import ate, calibrated, same, text, two_stage
from tests.results import three_arms

AIPW = {"method": "aipw"}


@pytest.fixture
def even():
    return pc.datasets.simulate_trial(12, 15, rng=5)


def test_a_few_large_strata_point_to_the_randomization_test(even):
    strata = even.assign(pair=(even["pair"] - 1) // 4)
    result = ate(strata).fit(**AIPW)
    assert "24 clusters lie in only 3 matched sets" in result.notes[0]
    assert result.randomization_test().exact
    assert len(result.subgroups("female").notes) == 1
    assert "Hayes" not in two_stage(strata, "y ~ treat").fit().describe()
    assert not ate(even).fit(**AIPW).notes


def test_a_flag_that_splits_the_controls_is_no_arm():
    data = pc.datasets.simulate_trial(8, 6, n_arms=3, rng=0)
    data = data.assign(surveyed=1 * (data["treat"] > 0), treat=1 * (data["treat"] == 2))
    assert not ate(data).fit().notes
    with pytest.warns(pc.DesignWarning, match="of two kinds by 'treat_b'"):
        ate(data.rename(columns={"surveyed": "treat_b"}))


def test_two_binary_outcomes_are_not_events_and_failures(clinics):
    with pytest.raises(pc.DesignError, match="two outcomes.*joint"):
        ate(clinics, "event + female ~ treat")
    same(ate(clinics, "event + I(1 - event) ~ treat").fit(), ate(clinics, "event ~ treat").fit())


@pytest.mark.parametrize("options", [{}, AIPW])
def test_a_subgroup_too_small_to_fit_is_left_out(even, options):
    data = even.assign(sex=even["female"].map({0: "M", 1: "F"}).mask(even.index == 3, "X"))
    with pytest.warns(pc.DesignWarning, match=r"Subgroup sex\[X\]: At least two.*is left out"):
        groups = ate(data).fit(**options).subgroups("sex")
    same(groups, ate(data.drop(3)).fit(**options).subgroups("sex"))
    assert "is left out" in text(groups)
    with pytest.raises(pc.DesignError, match="Subgroup"):
        ate(data, incomplete="raise").fit(**options).subgroups("sex")


def test_a_triple_that_lost_an_arm_is_incomplete(even):
    triples = pc.datasets.simulate_trial(6, 5, n_arms=3, rng=0)
    triples = triples.assign(treat=1 * (triples["treat"] > 0)).query("pair > 1 or treat == 1")
    with pytest.warns(pc.DesignWarning, match="In pair 1 .* Dropped 1 pair"):
        same(ate(triples).fit(), ate(triples.query("pair > 1")).fit())
    both_treated = even.assign(treat=even["treat"].mask(even["pair"] == 1, 1))
    with pytest.raises(pc.DesignError, match="in one arm.*incomplete='keep'"):
        ate(both_treated)
    assert ate(both_treated, incomplete="keep").fit(**AIPW).n_clusters == 24


def test_one_stratum_of_leftovers_is_named_with_a_remedy_that_works(even):
    data = even.assign(pair=even["pair"].where(even["pair"] > 7, 0))
    with pytest.raises(pc.DesignError, match="14 clusters .* matched set 0.*subset="):
        ate(data)
    assert ate(data, subset=data["pair"] > 0).fit().n_pairs == 5


@pytest.mark.parametrize("content", [b"Nr\0\0\0\1", b"rank,name\n1,a\n", b"", b"PK\3\4"])
def test_a_foreign_file_is_refused_by_its_first_bytes(content):
    tracemalloc.start()
    with pytest.raises(ValueError, match="does not start as a saved result"):
        pc.load(io.BytesIO(content))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


LEARNING = {
    "two-stage": lambda data, formula, **keywords: two_stage(data, formula, **keywords).fit(),
    "aipw": lambda data, formula, **keywords: ate(data, formula, **keywords).fit(**AIPW),
}


@pytest.mark.parametrize("name", LEARNING)
def test_what_a_learner_is_given(clinics, name):
    fit, formula = LEARNING[name], "event ~ treat + old + female"
    data = clinics.assign(old=1 * (clinics["age"] > 55), w=1e-4)
    groups = data.groupby(["pair", "cluster", "treat", "old", "female"])["event"]
    counts = pd.DataFrame({"event": groups.sum(), "n": groups.size()})
    tree = DecisionTreeClassifier(min_samples_leaf=70, random_state=0)
    same(fit(counts, formula, trials="n", learner=tree), fit(data, formula, learner=tree))
    logistic = {"learner": LogisticRegression()}
    same(fit(data, formula, weights="w", **logistic), fit(data, formula, **logistic))


def test_a_pipeline_may_name_its_columns(clinics):
    by_name = make_column_transformer((StandardScaler(), ["age", "baseline"]))
    named, plain = (
        two_stage(clinics, "y ~ treat + age + baseline", learner=make_pipeline(first, Ridge(50)))
        for first in (by_name, StandardScaler())
    )
    same(named.fit(), plain.fit())


@pytest.mark.parametrize("arms", [False, True])
def test_a_changed_learner_or_family_is_fitted_again(clinics, arms):
    data, keywords = (three_arms(clinics), {"control": 0}) if arms else (clinics, {})
    model = two_stage(data, learner=Ridge(), **keywords)
    first = model.fit()
    model.learner.set_params(alpha=1e5)
    same(model.fit(), two_stage(data, learner=Ridge(1e5), **keywords).fit())
    model.learner = make_pipeline(Ridge(7e3))
    same(model.fit(), two_stage(data, learner=Ridge(7e3), **keywords).fit())
    assert "(Ridge)" in first.describe()

    data = data.assign(event=data["event"].mask(data["treat"] == 2, data["female"]))
    model = calibrated(data, "event ~ treat + age", **keywords)
    first, model.family = model.fit(), sm.families.Binomial()
    same(
        model.fit(), calibrated(data, "event ~ treat + age", family=model.family, **keywords).fit()
    )
    assert "(linear)" in first.describe()
