"""Idioms of scripts for other libraries: each error shows a call, which is run here."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pairclust as pc
from pairclust.results import lacking
from tests.helpers import AIPW, DESIGN, ate, calibrated, close, iv, survival, text, tmle, two_stage


def rewritten(call, data):
    with pytest.raises((TypeError, ValueError), match="Write: ") as caught:
        call(data)
    return eval(str(caught.value).split("Write: ")[1], {"pc": pc, "np": np, "sm": sm, "data": data})


def recommended(data):
    return ate(data, "y ~ treat + age").fit(**AIPW)


def of_rates(data):
    return ate(data, "visits ~ treat", exposure="age").fit(scale="ratio", **AIPW)


def by_sex(data):
    return ate(data, "y ~ treat * female").fit()


CASES = {
    "family": (
        lambda d: tmle(d, "event ~ treat", family=sm.families.Binomial()),
        lambda d: tmle(d, "event ~ treat").fit(scale="odds_ratio"),
    ),
    "offset": (lambda d: ate(d, "visits ~ treat", offset=np.log(d["age"])), of_rates),
    "offset by name": (
        lambda d: ate(d, "visits ~ treat", offset="log_age", family=sm.families.Poisson()),
        of_rates,
    ),
    "var_weights": (
        lambda d: ate(d, var_weights=d["age"]),
        lambda d: ate(d, weights="age").fit(**AIPW),
    ),
    "re_formula": (lambda d: ate(d, "y ~ treat + age", re_formula="~age"), recommended),
    "cov_struct": (
        lambda d: ate(d, "y ~ treat + age", cov_struct=sm.cov_struct.Exchangeable()),
        recommended,
    ),
    "groups second": (
        lambda d: pc.PairedClusterATE.from_formula("y ~ treat + age", "cluster", d, pairs="pair"),
        recommended,
    ),
    "reml": (lambda d: ate(d, "y ~ treat + age").fit(reml=False), recommended),
    "optimizer": (lambda d: ate(d, "y ~ treat + age").fit(method=["lbfgs", "cg"]), recommended),
    "cov_kwds": (
        lambda d: ate(d, "y ~ treat + age").fit(cov_type="cluster", cov_kwds={"groups": d["pair"]}),
        recommended,
    ),
    "method first": (lambda d: ate(d, "y ~ treat + age").fit("aipw"), recommended),
    "method elsewhere": (lambda d: tmle(d, "y ~ treat + age").fit(**AIPW), recommended),
    "constructor": (lambda d: pc.PairedClusterATE("y ~ treat + age", d, **DESIGN), recommended),
    "random intercept": (lambda d: ate(d, "y ~ treat + age + (1 | pair/cluster)"), recommended),
    "absorbed": (
        lambda d: ate(d, "y ~ treat + age | female"),
        lambda d: ate(d, "y ~ treat + age + female").fit(**AIPW),
    ),
    "vcov": (
        lambda d: pc.PairedClusterATE.from_formula(
            "y ~ treat + age", d, pairs="pair", vcov={"CRV1": "cluster"}
        ),
        recommended,
    ),
    "vcov in fit": (lambda d: ate(d, "y ~ treat + age").fit(vcov="hetero"), recommended),
    "ssc": (lambda d: ate(d, "y ~ treat + age", ssc={"adj": False}), recommended),
    "split": (
        lambda d: ate(d, "y ~ treat + age", split="female"),
        lambda d: recommended(d).subgroups("female"),
    ),
    "fsplit with absorbed pairs": (
        lambda d: ate(d, "y ~ treat + age | pair", fsplit="female", vcov={"CRV1": "pair"}),
        lambda d: ate(d, "y ~ treat + age").fit(method="regression").subgroups("female"),
    ),
    "i alone": (lambda d: ate(d, "y ~ i(treat) + age"), recommended),
    "product by hand": (lambda d: ate(d, "y ~ product + female"), by_sex),
    "no main effect": (lambda d: ate(d, "y ~ treat + treat:female"), by_sex),
    "published method": (lambda d: ate(d, "y ~ treat * female").fit(method="harmonic"), by_sex),
    "ratio of a number": (
        lambda d: ate(d, "y ~ treat * age").fit(scale="ratio"),
        lambda d: ate(d, "y ~ treat * age").fit(),
    ),
    "many covariates": (
        lambda d: ate(d, "y ~ treat + bs(age, df=7)").fit(method="arithmetic"),
        lambda d: ate(d, "y ~ treat + bs(age, df=7)").fit(**AIPW),
    ),
    "ordered": (
        lambda d: ate(d, "grade ~ treat"),
        lambda d: ate(d.assign(y=d["grade"] != "low")).fit(**AIPW),
    ),
    "calibrated": (lambda d: calibrated(d, "y ~ treat * baseline"), lambda d: calibrated(d).fit()),
    "tmle": (lambda d: tmle(d, "y ~ treat * baseline"), lambda d: tmle(d).fit()),
    "two-stage": (lambda d: two_stage(d, "y ~ treat * baseline"), lambda d: two_stage(d).fit()),
    "iv": (
        lambda d: iv(d, "y ~ [took_up ~ treat] + treat:age"),
        lambda d: iv(d, "y ~ [took_up ~ treat] + age").fit(**AIPW),
    ),
    "survival": (
        lambda d: survival(d, "y ~ treat * age", status="event"),
        lambda d: survival(d, "y ~ treat + age", status="event").fit(),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_call_that_an_error_shows_gives_the_fit_that_was_meant(clinics, name):
    data = clinics.assign(
        log_age=np.log(clinics["age"]),
        product=clinics["treat"] * clinics["female"],
        grade=pd.cut(clinics["y"], 3, labels=["low", "fair", "high"]),
    )
    written, meant = CASES[name]
    close(rewritten(written, data).summary_frame(), meant(data).summary_frame())


def test_an_empty_model_is_sent_to_the_icc(clinics):
    found = rewritten(lambda d: ate(d, "y ~ 1"), clinics)
    assert str(found) == str(pc.design.icc(clinics, "y", "cluster"))


@pytest.mark.parametrize("name", lacking.MEMBERS)
def test_a_missing_member_says_what_to_use(clinics, name):
    result = ate(clinics).fit()
    assert not hasattr(result, name)
    with pytest.raises(AttributeError) as caught:
        getattr(result, name)
    assert lacking.MEMBERS[name] in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "wrong"),
    [
        ("y ~ treat + (1 | region/cluster)", "pairs='region'"),
        ("y ~ treat | female", "pairs='female'"),
    ],
)
def test_no_hint_names_a_column_that_is_not_the_pair(clinics, formula, wrong):
    with pytest.raises(pc.DesignError) as caught:
        pc.PairedClusterATE.from_formula(formula, clinics, pairs="pair")
    assert wrong not in str(caught.value)


def test_a_summary_names_its_coefficient(clinics):
    logit = calibrated(clinics, "event ~ treat + age", family=sm.families.Binomial()).fit()
    assert "Coefficient: risk difference, treated minus control; not a coefficient" in text(logit)
    assert "Imai, King and Nall" in text(ate(clinics).fit(method="arithmetic"))
    assert "Imai" not in text(recommended(clinics))


@pytest.mark.parametrize(
    ("steps", "sides"),
    [
        ("csw(age, female)", ["+ age", "+ age + female"]),
        ("csw0(age, np.log(age))", ["", "+ age", "+ age + np.log(age)"]),
        ("sw(age, female)", ["+ age", "+ female"]),
        ("sw0(age)", ["", "+ age"]),
    ],
)
@pytest.mark.parametrize(("absorbed", "method"), [("", "aipw"), (" | pair", "regression")])
def test_a_stepwise_formula_becomes_its_fits(villages, steps, sides, absorbed, method):
    fits = rewritten(lambda d: ate(d, f"y ~ treat + {steps}{absorbed}"), villages)
    for fit, side in zip(fits, sides, strict=True):
        close(fit.params, ate(villages, f"y ~ treat {side}").fit(method=method).params)


@pytest.mark.parametrize("name", [n for n, said in lacking.MEMBERS.items() if "Write: " in said])
def test_the_members_of_pyfixest_get_ours(villages, name):
    for result in (recommended(villages), recommended(villages).subgroups("female")):
        with pytest.raises(AttributeError, match="Write: ") as caught:
            getattr(result, name)
        assert eval(str(caught.value).split("Write: ")[1], {"result": result}) is not None


def message(call):
    with pytest.raises((TypeError, ValueError)) as caught:
        call()
    return str(caught.value)


@pytest.mark.parametrize(
    "line",
    [
        lambda d: ate(d, "y ~ treat + age + (1 | cluster)"),
        lambda d: ate(d, "y ~ treat + age", re_formula="~1"),
        lambda d: ate(d, "y ~ treat + age").fit(reml=True, method="lbfgs"),
        lambda d: pc.PairedClusterATE.from_formula("y ~ treat + age", d, groups="cluster"),
    ],
)
def test_a_line_of_mixedlm_is_shown_its_own_call_and_the_default(villages, line):
    said = message(lambda: line(villages)).replace("pairs=...", "pairs='pair'")
    own, default = said.split("coefficient, use ")[1].split(". A bare")[0], said.split("Write: ")[1]
    theirs = sm.MixedLM.from_formula("y ~ treat + age", villages, groups="cluster").fit()
    close(eval(own, {"pc": pc, "data": villages}).params, theirs.params["treat"], 1e-4)
    close(eval(default, {"pc": pc, "data": villages}).params, recommended(villages).params)


@pytest.mark.parametrize(
    "line",
    [
        lambda d: ate(d, "y ~ treat + age + C(pair)").fit(cov_type="cluster"),
        lambda d: ate(d, "y ~ treat + age | pair", vcov={"CRV1": "cluster"}),
        lambda d: ate(d, "y ~ treat + age | pair", pairs=None, vcov={"CRV1": "pair"}),
    ],
)
def test_a_regression_with_the_sets_dummies_keeps_its_coefficient(villages, line):
    theirs = sm.OLS.from_formula("y ~ treat + age + C(pair)", villages).fit()
    close(rewritten(line, villages).params, theirs.params["treat"])


@pytest.mark.parametrize(
    "name", ["re_formula", "cov_struct", "reml", "cov_kwds", "random intercept", "absorbed", "vcov"]
)
def test_a_call_that_gives_another_number_says_so(clinics, name):
    assert "not the script's own coefficient" in message(lambda: CASES[name][0](clinics))


def test_errors_by_pair_are_not_taken_for_the_clusters(villages):
    line = partial(pc.PairedClusterATE.from_formula, "y ~ treat", villages, vcov={"CRV1": "pair"})
    assert "pairs='pair', clusters=..." in message(line)


def test_a_product_inside_i_is_not_rewritten(villages):
    said = message(lambda: ate(villages, "y ~ i(female, treat)"))
    assert "Moving" in said and "Write: " not in said
