"""Each pair of calls in docs/moving.md and docs/moving_r_stata.md.

R's own numbers are in the tests of the reference values. For Stata, statsmodels stands in.
"""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.stats.meta_analysis import combine_effects

import pairclust as pc
from tests.helpers import ate, close, iv, quantile, stata, survival, two_stage

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
DATA = pc.datasets.simulate_trial(12, 25, effect=0.3, cv=0.4, compliers=0.7, icc=0.2, rng=4)
DATA = DATA.assign(ill=1 * (DATA["y"] > 0), years=np.exp(DATA["x"] / 3), t=np.exp(DATA["y"]))
LOGIT = {"family": sm.families.Binomial()}
REGRESSION = {"method": "regression"}


def clustered(column):
    return {"cov_type": "cluster", "cov_kwds": {"groups": DATA[column]}}


@pytest.mark.parametrize("formula", ["y ~ treat + x", "y ~ treat * female", "y ~ treat + C(pair)"])
def test_mixedlm(formula):
    theirs = smf.mixedlm(formula, DATA, groups="cluster").fit(method="powell", xtol=1e-9)
    ours = ate(DATA, formula).fit(method="mixed")
    close(ours.params, theirs.params[ours.params.index], 1e-3)
    close([np.ravel(ours.cov_re)[0], ours.scale], [theirs.cov_re.iloc[0, 0], theirs.scale], 1e-2)


def test_gee_without_covariates_is_the_same_odds_ratio():
    theirs = smf.gee("ill ~ treat", "cluster", DATA, **LOGIT).fit()
    close(ate(DATA, "ill ~ treat", **LOGIT).fit().params, theirs.params["treat"], 1e-6)


def test_ols_with_pair_dummies():
    theirs = smf.ols("y ~ treat + C(pair)", DATA).fit(**clustered("cluster"))
    ours = ate(DATA).fit(**REGRESSION)
    close(ours.params, theirs.params["treat"])
    assert 1.3 < ours.bse.iloc[0] / theirs.bse["treat"] < 1.6


def test_ols_without_dummies():
    close(ate(DATA).fit().params, smf.ols("y ~ treat", DATA).fit().params["treat"])


def test_the_paired_t_test():
    means = DATA.groupby(["pair", "treat"])["y"].mean().unstack()
    close(ate(DATA).fit(estimand="cluster").pvalues, stats.ttest_rel(means[1], means[0]).pvalue)


def test_a_poisson_regression():
    theirs = smf.glm("ill ~ treat", DATA, family=sm.families.Poisson(), exposure=DATA["years"])
    ours = ate(DATA, "ill ~ treat", exposure="years").fit(scale="ratio")
    close(ours.params, theirs.fit().params["treat"], 1e-6)


def test_a_cox_model_without_strata():
    theirs = smf.phreg("t ~ treat", DATA, status=DATA["female"].to_numpy()).fit()
    close(survival(DATA, "t ~ treat", status="female").fit().params, theirs.params, 1e-6)


def test_a_quantile_regression_without_covariates():
    theirs = smf.quantreg("y ~ treat", DATA).fit(0.25).params["treat"]
    close(quantile(DATA).fit(0.25).params, theirs, atol=0.01)


def test_mantel_and_haenszel():
    table = sm.stats.StratifiedTable.from_data(
        "a", "b", "pair", DATA.eval("a = 1 - treat\nb = 1 - ill")
    )
    options = {"method": "harmonic", "cov_type": "jackknife", "scale": "ratio"}
    close(np.exp(ate(DATA, "ill ~ treat").fit(**options).params), table.riskratio_pooled)


def test_combine_effects_by_dersimonian_and_laird_and_not_by_default():
    pairs = ate(DATA).fit().pair_effects
    given = pairs["effect"].to_numpy(), pairs["se"].to_numpy() ** 2
    ours, theirs = pc.PairedClusterMeta(*given).fit("dl"), combine_effects(*given, method_re="dl")
    close([ours.params[0], ours.tau2], [theirs.mean_effect_re, theirs.tau2])
    assert combine_effects(*given).tau2 == combine_effects(*given, method_re="pm").tau2 != ours.tau2


def test_ivregress_with_the_pairs_dummies_and_without():
    for columns, options in (("C(pair)", REGRESSION), ("1", {})):
        x, z = (smf.ols(f"y ~ {columns} + {name}", DATA).exog for name in ("took_up", "treat"))
        close(iv(DATA).fit(**options).params, IV2SLS(DATA["y"], x, z).fit().params.iloc[-1])


def test_margins_after_a_logit():
    theirs = smf.logit("ill ~ treat + x", DATA).fit(disp=0).get_margeff(dummy=True).margeff[0]
    close(ate(DATA, "ill ~ treat + x", **LOGIT).fit(scale="difference").params, theirs, 1e-6)


def test_clan():
    fitted = smf.glm("ill ~ x + wealth + C(pair)", DATA, **LOGIT).fit().fittedvalues
    sums = DATA.assign(fitted=fitted).groupby(["treat", "pair"])[["ill", "fitted"]].sum()
    logs = np.log((sums["ill"] + 0.5 * (sums["ill"] == 0).any()) / sums["fitted"])
    ours = two_stage(DATA, "ill ~ treat + x + wealth", **LOGIT).fit("ratio", method="clan")
    close(ours.params, (logs[1] - logs[0]).mean(), 1e-6)


def test_an_outcome_with_value_labels_must_say_which_is_the_event():
    columns = DATA[["pair", "cluster", "treat", "ill"]]
    expected = ate(DATA, "ill ~ treat").fit().params
    close(ate(stata(columns, {"ill": {0: "No", 1: "Yes"}}), "ill ~ treat").fit().params, expected)
    labelled = stata(columns, {"ill": {0: "Well", 1: "Sick"}})
    with pytest.raises(pc.DesignError, match="ill >= "):
        ate(labelled, "ill ~ treat")
    close(ate(labelled, "I(ill == 'Sick') ~ treat").fit().params, expected)


def test_the_index_is_standardized_a_second_time():
    controls = DATA.query("treat == 0")[["y", "x"]]
    theirs = ((DATA[["y", "x"]] - controls.mean()) / controls.std()).mean(axis=1)
    ours = pc.outcome_index(DATA, ["y", "x"], treatment="treat")
    close(ours * theirs[controls.index].std(), theirs, atol=1e-12)


@pytest.mark.slow
def test_pyfixest():
    pf = pytest.importorskip("pyfixest")
    by_sex = ate(DATA, "y ~ C(female) + treat:C(female)").fit(**REGRESSION)
    pairs = [
        (pf.feols("y ~ treat + x | pair", DATA), ate(DATA, "y ~ treat + x").fit(**REGRESSION)),
        (pf.feols("y ~ 1 | pair | took_up ~ treat", DATA), iv(DATA).fit(**REGRESSION)),
        (pf.feols("y ~ i(female, treat) + female | pair", DATA), by_sex),
    ]
    for theirs, scale in (
        (pf.fepois("ill ~ treat | pair", DATA), "ratio"),
        (pf.feglm("ill ~ treat | pair", DATA, "logit"), "odds_ratio"),
    ):
        pairs.append((theirs, ate(DATA, "ill ~ treat").fit(scale=scale, **REGRESSION)))
    for theirs, ours in pairs:
        close(ours.params, theirs.coef().filter(regex="treat|took_up"), 1e-5)
    halves = pf.feols("y ~ treat | pair", DATA, split="female").to_list()
    groups = ate(DATA).fit(**REGRESSION).subgroups("female")
    close(groups.params, [half.coef()["treat"] for half in halves])


@pytest.mark.slow
def test_maketables_takes_our_results_and_etable_does_not():
    maketables, pf = map(pytest.importorskip, ("maketables", "pyfixest"))
    fit = ate(DATA).fit()
    assert f"{fit.params.iloc[0]:.3f}" in maketables.ETable([fit]).make(type="tex")
    with pytest.raises((TypeError, ValueError, AssertionError)):
        pf.etable([fit])


def test_whether_the_two_estimands_differ():
    model = ate(DATA)
    both = pc.joint({"person": model.fit(), "cluster": model.fit(estimand="cluster")})
    gaps = []
    for pair in DATA["pair"].unique():
        rest = ate(DATA[DATA["pair"] != pair])
        gaps.append(rest.fit().params.iloc[0] - rest.fit(estimand="cluster").params.iloc[0])
    close(both.t_test("person - cluster").sd, np.sqrt(11) * np.std(gaps))
