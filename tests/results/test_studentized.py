"""The studentized randomization test. The oracle has its p-values; these are its other parts."""

import numpy as np
import pytest

import pairclust as pc
from tests.helpers import ate, close, iv, stratified, survival, two_stage, with_triples

OWN = {"statistic": "studentized"}


@pytest.fixture(scope="module")
def unequal():
    data = pc.datasets.simulate_trial(2, 10, clusters_per_arm=(5, 3), cv=0.4, compliers=0.8, rng=2)
    return data.assign(stratum=data["pair"], positive=np.exp(data["y"]))


def test_with_pairs_it_is_the_usual_test(clinics):
    result = ate(clinics).fit(method="aipw")
    usual, own = result.randomization_test(), result.randomization_test(**OWN)
    assert own.pvalue == usual.pvalue
    close(own.conf_int(), usual.conf_int())
    assert repr(own).startswith("Studentized randomization test")
    assert abs(own.statistic) <= result.n_pairs**0.5


@pytest.mark.parametrize("kind", ["difference", "ratio", "complier", "triples", "two-stage"])
def test_the_interval_inverts_the_test(unequal, kind):
    result = {
        "difference": lambda: stratified(unequal, "y ~ treat + x").fit(),
        "ratio": lambda: stratified(unequal, "positive ~ treat").fit(scale="ratio"),
        "complier": lambda: iv(unequal, pairs=None, strata="pair").fit(),
        "triples": lambda: ate(with_triples()).fit(),
        "two-stage": lambda: two_stage(with_triples(), "y ~ treat").fit(),
    }[kind]()
    lower, upper = result.randomization_test(**OWN).conf_int()
    step = 1e-6 * (upper - lower)
    nulls = (lower - step, lower + step, upper - step, upper + step)
    accepted = [result.randomization_test(null, **OWN).pvalue > 0.05 for null in nulls]
    assert accepted == [False, True, True, False]


def test_draws_agree_with_the_count_and_ignore_labels_and_units(unequal):
    result = stratified(unequal).fit()
    counted = result.randomization_test(**OWN)
    drawn = result.randomization_test(exact=False, n_draws=20_000, rng=1, **OWN)
    assert abs(drawn.pvalue - counted.pvalue) < 4 * drawn.mc_error
    moved = unequal.assign(y=1e6 - 50 * unequal["y"], cluster=-unequal["cluster"])[::-1]
    assert stratified(moved).fit().randomization_test(**OWN).pvalue == counted.pvalue
    sides = [
        result.randomization_test(alternative=side, **OWN).pvalue for side in ("less", "greater")
    ]
    close(sum(sides), 1 + 1 / counted.n_assignments)
    assert counted.plot().axes


def test_an_outcome_that_does_not_vary_is_not_significant(unequal):
    with pytest.warns(pc.InferenceWarning):
        result = stratified(unequal.assign(y=0.1)).fit()
    assert result.randomization_test(**OWN).pvalue == 1


def test_a_table_has_it_for_each_effect_and_for_max_t(unequal):
    fits = {name: stratified(unequal, f"{name} ~ treat").fit() for name in ("y", "positive")}
    table = pc.outcomes_table(fits, randomization="studentized", adjust="max-t")
    each = [fit.randomization_test(**OWN).pvalue for fit in fits.values()]
    close(table.frame["pvalue_randomization"], each)
    together = pc.joint(fits).randomization_test(**OWN)
    close(together.pvalue_unadjusted, each)
    close(table.frame["pvalue_adjusted"], together.pvalue)
    assert "studentized" in " ".join(table.notes)
    with pytest.raises(ValueError, match="studentized"):
        pc.outcomes_table(fits, randomization="robust")


def test_the_log_rank_scores_can_be_studentized():
    data = pc.datasets.simulate_trial(2, 20, clusters_per_arm=(4, 2), outcome="survival", rng=1)
    result = survival(data, "y ~ treat", status="status", pairs=None, strata="pair").fit()
    test = result.randomization_test(**OWN)
    assert test.n_assignments == 15**2
    assert np.sign(test.statistic) == np.sign(result.randomization_test().statistic)
