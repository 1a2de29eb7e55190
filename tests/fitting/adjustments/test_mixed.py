"""The mixed model, against MixedLM."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pairclust as pc
from tests.helpers import ate, close, rewritten, stratified, text, with_triples

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning", "ignore:.*singular"
)
DATA = pc.datasets.simulate_trial(6, 12, cv=0.6, size_correlation=0, icc=0.2, rng=3)


def mixedlm(formula, data):
    return smf.mixedlm(formula, data, groups="cluster").fit(method="powell", xtol=1e-10, ftol=1e-13)


@pytest.mark.parametrize(
    ("formula", "n_arms", "seed"),
    [
        ("y ~ treat", 2, 1),
        ("y ~ treat + x + wealth", 2, 2),
        ("y ~ treat + x + C(pair)", 2, 3),
        ("y ~ treat * female + x", 2, 4),
        ("y ~ C(treat) + x", 3, 5),
        ("y ~ C(treat) * female + C(pair)", 3, 6),
    ],
)
def test_it_equals_mixedlm(formula, n_arms, seed):
    data = pc.datasets.simulate_trial(7, 10, n_arms=n_arms, cv=0.6, icc=0.4, rng=seed)
    ours, theirs = ate(data, formula, control=0).fit(method="mixed"), mixedlm(formula, data)
    close(ours.params, theirs.params.filter(like="treat"), atol=1e-5)
    close([np.ravel(ours.cov_re)[0], ours.scale], [theirs.cov_re.iloc[0, 0], theirs.scale], 1e-3)


def test_a_variance_of_zero_gives_least_squares():
    noise = DATA["y"] - DATA.groupby("cluster")["y"].transform("mean")
    data = DATA.assign(y=noise + 0.3 * DATA["treat"] + 0.01 * DATA["wealth"])
    result, plain = ate(data).fit(method="mixed"), smf.ols("y ~ treat", data).fit()
    assert np.ravel(result.cov_re)[0] == 0
    close([result.params.iloc[0], result.scale], [plain.params["treat"], plain.scale])
    close(result.params, mixedlm("y ~ treat", data).params["treat"], atol=1e-6)


def test_a_subgroup_is_the_model_of_its_rows():
    groups = ate(DATA, "y ~ treat + x").fit(method="mixed").subgroups("female")
    women = mixedlm("y ~ treat + x", DATA.query("female == 1"))
    close(groups.params.iloc[1], women.params["treat"], atol=1e-5)


def test_a_table_of_clusters_gives_the_same():
    table = DATA.groupby(["pair", "treat"])["y"].agg(["mean", "size", "std"]).reset_index()
    columns = {"pairs": "pair", "treatment": "treat", "mean": "mean", "size": "size"}
    found = pc.PairedClusterATE.from_summary(table, **columns, sd="std").fit(method="mixed")
    expected = ate(DATA).fit(method="mixed")
    close([found.params, found.bse], [expected.params, expected.bse], 1e-6)
    with pytest.raises(pc.DesignError, match="sd="):
        pc.PairedClusterATE.from_summary(table, **columns).fit(method="mixed")


def test_unequal_shares_need_the_dummies():
    data = with_triples()
    with pytest.raises(pc.DesignError, match="unequal shares") as error:
        ate(data).fit(method="mixed")
    expected = mixedlm("y ~ treat + C(pair)", data).params["treat"]
    close(rewritten(error, data).params, expected, 1e-5)


@pytest.mark.parametrize(
    ("keywords", "options"),
    [
        ({"weights": "w"}, {}),
        ({"family": sm.families.Binomial()}, {}),
        ({"missing": "weight"}, {}),
        ({}, {"scale": "ratio"}),
        ({}, {"estimand": "cluster"}),
    ],
)
def test_what_it_does_not_take_names_the_default_fit(keywords, options):
    data = DATA.assign(w=1.0 + DATA["female"], y=1 * (DATA["y"] > 0))
    with pytest.raises(ValueError, match="Write: ") as error:
        ate(data, "y ~ treat + x", **keywords).fit(method="mixed", **options)
    assert rewritten(error, data).method == "aipw"


def test_terms_that_fit_every_cluster_are_refused():
    data = DATA.query("pair <= 2").assign(z=lambda d: d["cluster"] ** 2)
    with pytest.raises(pc.DesignError, match="more covariates than"):
        stratified(data, "y ~ treat + wealth + z", strata=False).fit(method="mixed")


def test_it_says_what_it_is():
    result = ate(DATA).fit(method="mixed")
    assert "by its precision" in text(result) and "REML" in result.describe()
    with pytest.raises((ValueError, NotImplementedError)):
        result.randomization_test(0.3)
