"""What every adjustment does, the strata's levels, and the paths for many columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pairclust as pc
from pairclust.fitting.adjustments import downdating
from pairclust.fitting.adjustments.refitting import RefitAdjustment
from tests.helpers import AIPW, DATA, DESIGN, assignments, ate, close, same, stratified, text
from tests.models.each_arm import EachArmATE


@pytest.fixture
def strata():
    return pd.read_csv(DATA / "sim_strata.csv")


def test_an_adjustment_from_outside_has_its_own_estimate_words_and_exact_test(clinics):
    result = EachArmATE.from_formula("y ~ treat + baseline", clinics, **DESIGN).fit()
    lin = smf.ols("y ~ treat * center(baseline)", clinics).fit()
    close(result.params, lin.params["treat"])
    assert "a linear regression in each arm" in result.describe()
    residuals = smf.ols("y ~ baseline", clinics).fit().resid
    sums = np.abs([residuals[treated].sum() for treated in assignments(clinics)])
    observed = abs(residuals[clinics["treat"] == 1].sum())
    assert result.randomization_test().pvalue == np.mean(sums >= observed * (1 - 1e-9))
    assert len(result.subgroups("female").params) == 2


def test_an_adjustment_without_residuals_gets_no_other_test(clinics):
    class Unfinished(RefitAdjustment):
        through = ""

    class Model(pc.PairedClusterATE):
        @classmethod
        def _resolve(cls, setup, options):
            return super()._resolve(setup, options).adjusted_by(Unfinished)

    with pytest.raises(NotImplementedError, match="no residuals"):
        Model.from_formula("y ~ treat + baseline", clinics, **DESIGN).fit(**AIPW)


class Slowly(RefitAdjustment):
    """The recommended adjustment, by the general way."""

    through = ""

    @classmethod
    def arm_levels(cls, people):
        sets = people.pair == np.unique(people.pair)[:, None]
        root = np.sqrt(people.weight)
        design = np.vstack([people.x, people.treated, sets]) * root
        slopes = np.linalg.lstsq(design.T, people.y * root, rcond=None)[0][: len(people.x)]
        fitted = slopes @ people.x
        lowered = people.y - fitted + np.average(fitted, weights=people.weight)
        weights = (people.weight / people.chance * (people.treated == arm) for arm in (0, 1))
        return [np.average(lowered, weights=weight) for weight in weights]

    @classmethod
    def predicted(cls, x, y, weight, pair):
        return y


class SlowATE(pc.PairedClusterATE):
    @classmethod
    def _resolve(cls, setup, options):
        return super()._resolve(setup, options).adjusted_by(Slowly)


@pytest.mark.parametrize("estimand", ["UATE", "cluster"])
def test_downdating_gives_what_refitting_does(strata, estimand):
    formula = "y ~ treat + age + wealth + female"
    fast, slow = (
        stratified(strata, formula, model, weights="age").fit(estimand)
        for model in (pc.PairedClusterATE, SlowATE)
    )
    same(fast, slow)
    close(fast.scores, slow.scores, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Dropped covariate")
@pytest.mark.parametrize("method", ["aipw", "regression"])
def test_many_columns_give_the_same_by_rows(monkeypatch, method):
    data = pc.datasets.simulate_trial(6, 6, clusters_per_arm=3, cv=0, rng=1)
    data["year"] = data.groupby("cluster").cumcount()
    model = stratified(data, "y ~ treat + x + C(pair):C(year)", strata="pair")
    monkeypatch.setattr(downdating, "_MANY_COLUMNS", 10**6)
    by_products = model.fit(method=method)
    monkeypatch.setattr(downdating, "_MANY_COLUMNS", 2)
    calls = []
    by_rows = downdating._by_rows
    monkeypatch.setattr(downdating, "_by_rows", lambda *a: calls.append(1) or by_rows(*a))
    same(model.fit(method=method), by_products, 1e-7)
    assert calls


def unequal_strata():
    """No stratum shows a difference, and the arms draw unequally on them."""
    sizes = {(0, 0): 75, (0, 1): 27, (1, 0): 27, (1, 1): 75}
    parts = [
        pd.DataFrame(
            {"stratum": s, "treat": t, "cluster": f"{s}{t}{k}", "y": np.sin(np.arange(n + 5 * k))}
        )
        for (s, t), n in sizes.items()
        for k in range(4)
    ]
    data = pd.concat(parts, ignore_index=True)
    return data.assign(
        y=data["y"] + data["stratum"] - data.groupby(["stratum", "treat"])["y"].transform("mean")
    )


@pytest.mark.parametrize("term", ["C(stratum)", "I(stratum == 1)", "C(stratum, Sum)", "stratum"])
def test_any_spelling_of_the_dummies_removes_the_levels(term):
    data = unequal_strata()
    assert stratified(data).fit().params.iloc[0] > 0.3
    result = stratified(data, f"y ~ treat + {term}").fit()
    assert abs(result.params.iloc[0]) < 1e-9
    assert "the strata's levels" in result.describe()


def test_the_sizes_alone_decide_whether_the_dummies_are_named(strata):
    data = unequal_strata()
    for y in (data["y"], np.cos(data.index)):
        assert "C(stratum)" in text(stratified(data.assign(y=y)).fit())
    even = pc.datasets.simulate_trial(3, 10, clusters_per_arm=4, cv=0, rng=1)
    assert "C(pair)" not in text(stratified(even, strata="pair").fit())


def test_pair_dummies_change_nothing_and_say_so(villages):
    result = ate(villages, "y ~ treat + age + C(pair)").fit(**AIPW)
    same(result, ate(villages, "y ~ treat + age").fit(**AIPW))
    assert "changed nothing" in text(result)
    assert "method='regression'" in text(result)


def test_levels_of_the_strata_reach_compliers_and_survival(strata):
    large = strata.query("stratum > 3")
    moved = large.assign(y=large["y"] + 100 * large["stratum"])
    formula = "y ~ [took_up ~ treat] + C(stratum)"
    same(*(stratified(d, formula, pc.PairedClusterIV).fit() for d in (large, moved)), 1e-7)
    # With nobody censored, the risk is the mean of a column of 0 and 1.
    data = large.assign(status=1, early=1 * (large["age"] <= 40))
    model = stratified(data, "age ~ treat + C(stratum)", pc.PairedClusterSurvival, status="status")
    plain = stratified(data, "early ~ treat + C(stratum)").fit()
    close(model.fit("risk", 40, "difference").params, plain.params)
