"""The exact test of a Hajek or AIPW fit is of its own estimate."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pairclust as pc
from pairclust.scales import SCALES
from tests.helpers import AIPW, assignments, ate, close, iv, numbers, two_stage, with_triples
from tests.saving.test_saving import old_file, rewritten


@pytest.fixture
def uneven():
    data = pc.datasets.simulate_trial(8, 30, cv=1, size_correlation=0.3, compliers=0.7, rng=3)
    return data.assign(ill=1 * (data["y"] > 0.3), older=data["x"] > 0)


def by_enumeration(data, y, covariates=()):
    """The statistic from the rows, under every assignment."""
    if covariates:
        dummies = pd.get_dummies(data["pair"], dtype=float)
        slopes = sm.OLS(y, data[list(covariates)].join(dummies)).fit().params[list(covariates)]
        y = y - data[list(covariates)] @ slopes
    chance = data["pair"].map(
        data.groupby(["pair", "cluster"])["treat"].first().groupby("pair").mean()
    )

    def statistic(treated):
        return abs(np.sum((y - y.mean()) * np.where(treated, 1 / chance, -1 / (1 - chance))))

    observed = statistic(data["treat"] == 1)
    return np.mean([statistic(own) >= observed * (1 - 1e-9) for own in assignments(data)])


@pytest.mark.parametrize("covariates", [(), ("baseline", "wealth")])
def test_triples_and_covariates_by_enumeration(covariates):
    data = with_triples()
    result = ate(data, " + ".join(["y ~ treat", *covariates])).fit(**AIPW)
    expected = by_enumeration(data, data["y"] - 1.5 * data["treat"], covariates)
    close(result.randomization_test(null=1.5, statistic="estimate").pvalue, expected)


FITS = {
    "aipw": lambda d: ate(d).fit(**AIPW),
    "hajek": lambda d: ate(d).fit(method="hajek"),
    "ratio": lambda d: ate(d, "ill ~ treat").fit(**AIPW, scale="ratio"),
    "odds ratio": lambda d: ate(d, "ill ~ treat").fit(**AIPW, scale="odds_ratio"),
    "complier": lambda d: iv(d).fit(**AIPW),
}


@pytest.mark.filterwarnings("ignore:The first stage is weak")
@pytest.mark.parametrize("name", FITS)
def test_the_statistic_is_zero_at_the_estimate(uneven, name):
    result = FITS[name](uneven)
    test = result.randomization_test(null=result.params.iloc[0])
    close(test.statistic, 0, atol=1e-12)
    assert test.pvalue == 1


def test_every_scale_has_one_test_of_no_effect(uneven):
    model = ate(uneven, "ill ~ treat + x")
    found = [model.fit(**AIPW, scale=scale).randomization_test().pvalue for scale in SCALES]
    close(found, [by_enumeration(uneven, uneven["ill"], ["x"])] * 3)


def test_each_estimator_has_its_own_statistic(uneven):
    result, published = ate(uneven).fit(), ate(uneven).fit(method="arithmetic")
    tests = [fit.randomization_test(statistic="estimate") for fit in (result, published)]
    assert tests[0].pvalue != tests[1].pvalue
    table = pc.outcomes_table({"y": result}, style="economics", randomization="estimate")
    close(table.frame["pvalue_randomization"], by_enumeration(uneven, uneven["y"]))
    with pytest.raises(ValueError, match="statistic must be one of"):
        result.randomization_test(statistic="pairs")


def test_a_cluster_without_its_partner_is_reassigned_too(uneven):
    kept = uneven[uneven["cluster"] != uneven["cluster"].iloc[0]]
    result = ate(kept, incomplete="keep").fit(**AIPW)
    terms = ((kept["y"] - kept["y"].mean()) * (2 * kept["treat"] - 1)).groupby(kept["pair"]).sum()
    sums = np.abs(np.array(list(product([1, -1], repeat=8))) @ terms.to_numpy())
    close(result.randomization_test().pvalue, np.mean(sums >= sums[0] * (1 - 1e-9)))
    joined = pc.joint({"a": result}).randomization_test()
    close(joined.pvalue, result.randomization_test().pvalue)


def test_an_old_joint_result_without_the_test_of_its_estimate_refuses():
    old = rewritten(
        old_file(3, "without rows/subgroups"), lambda text: text.replace('"arithmetic"', '"hajek"')
    )
    with pytest.raises(pc.DesignError, match="saved with only the test"):
        pc.load(old).randomization_test()


@pytest.mark.filterwarnings("ignore:Caution")
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (ate, AIPW),
        (ate, AIPW | {"estimand": "cluster"}),
        (ate, {"method": "harmonic"}),
        (two_stage, {}),
    ],
)
def test_attrition_follows_the_fit_and_a_tables_means_are_plain(uneven, model, options):
    data = uneven.assign(lost=1 * (uneven.index % 7 < 1 + (uneven["pair"] % 3 == 0)))
    result = model(data.assign(y=data["y"].mask(data["lost"] == 1)), "y ~ treat").fit(**options)
    expected = model(data, "lost ~ treat").fit(**options)
    close(
        result.attrition().loc["difference", ["share", "se"]].astype(float), numbers(expected)[:2]
    )
    table = pc.outcomes_table({"y": result})
    plain = data.query("lost == 0").groupby("treat")["y"].mean()
    close(table.frame[["mean_control", "mean_treated"]], plain)
    levels = re.search(r"control arm have: (\S+) and (\S+)\.( |$)", table.notes[0])
    assert (levels is None) == (options == AIPW)
    if levels:
        close(float(levels[1]) - float(levels[2]), result.params, atol=0.01)
