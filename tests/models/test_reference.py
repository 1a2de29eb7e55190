"""Agreement with R. Each case names the package that gave its values."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pairclust as pc
from tests.helpers import DATA, SHARED, real, text

OURS = json.loads((DATA / "reference.json").read_text())


def check(case, data):
    scope = {"pc": pc, "sm": sm, "data": data}
    scope["res"] = eval(case["call"], scope)
    for expression, expected in case["expect"].items():
        actual = np.ravel(eval(expression, scope))
        np.testing.assert_allclose(
            actual, np.ravel(expected), case["rtol"], case["atol"], err_msg=expression
        )


@pytest.mark.filterwarnings("ignore:Caution", "ignore:The pairs differ in size")
@pytest.mark.parametrize("case", OURS, ids=lambda case: case["name"])
def test_simulated_trials(case):
    check(case, pd.read_csv(DATA / case["data"]))


@pytest.mark.filterwarnings("ignore:The pairs differ in size")
@pytest.mark.parametrize(
    "name",
    [
        "achievement_awards_2001.csv",
        "morocco_microcredit.csv",
        "electric_company.csv",
        "retinopathy.csv",
        "mema_kwa_vijana.csv",
    ],
)
def test_real_trials(name):
    data = real(name)
    cases = [c for c in json.loads((SHARED / "reference.json").read_text()) if c["data"] == name]
    assert cases
    for case in cases:
        check(case, data)


AWARDS = {"pairs": "pair", "clusters": "school_id"}


def test_awards_summary():
    awards = real("achievement_awards_2001.csv")
    result = pc.PairedClusterATE.from_formula("Bagrut_status ~ treated", awards, **AWARDS).fit(
        method="arithmetic"
    )
    for phrase in ("0.037479", "0.050969", "Df: 18", "18 pairs, 1 triple", "treated = 1"):
        assert phrase in text(result)


def test_awards_with_a_logit_link():
    awards = real("achievement_awards_2001.csv")
    formula = "Bagrut_status ~ treated + lagscore + sex + father_ed"
    logit, linear = (
        pc.CalibratedPairedCluster.from_formula(formula, awards, family=family, **AWARDS).fit()
        for family in (sm.families.Binomial(), None)
    )
    assert abs(logit.params.iloc[0] - linear.params.iloc[0]) < linear.bse.iloc[0] / 2
    assert logit.pair_effects["mean_treated"].between(0, 1).all()


@pytest.mark.filterwarnings("ignore:Dropped covariate")
@pytest.mark.parametrize("model", [pc.CalibratedPairedCluster, pc.PairedClusterATE])
def test_morocco_with_all_its_covariates(model):
    data = real("morocco_microcredit.csv")
    covariates = list(data.columns[4:])
    assert len(covariates) == 16
    formula = "loansamt_total ~ treatment + " + " + ".join(covariates)
    result = model.from_formula(formula, data, pairs="vil_pair", clusters="village").fit()
    lower, upper = result.conf_int().iloc[0]
    assert 0 < lower < 1145 < upper < 2500
