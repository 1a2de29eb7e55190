"""What a learner is given, and when it is fitted again."""

import re
from functools import partial

import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.compose import make_column_transformer
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from tests.every_result import three_arms
from tests.helpers import AIPW, ate, calibrated, same, two_stage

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


class Strict(Ridge):
    """Refuses the names that XGBoost and LightGBM refuse."""

    __module__ = "xgboost.sklearn"

    def fit(self, x, y, sample_weight=None):
        assert not re.search(r'[\[\]<{}":,]', "".join(x.columns))
        return super().fit(x, y, sample_weight)


def test_boosting_libraries_get_names_without_brackets(clinics):
    fit = partial(LEARNING["aipw"], clinics, "y ~ treat + age + C(region)")
    same(fit(learner=Strict()), fit(learner=Ridge()))
    same(fit(learner=make_pipeline(Strict())), fit(learner=Ridge()))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda own: GridSearchCV(own, {}, cv=2),
        lambda own: VotingRegressor([("a", own), ("b", "drop")]),
        lambda own: GridSearchCV(make_pipeline(own), {}, cv=2),
    ],
)
def test_a_search_an_ensemble_and_a_pipeline_get_the_weights(clinics, wrap):
    fit = partial(two_stage, clinics, "y ~ treat + baseline", weights="age")
    same(fit(learner=wrap(Ridge())).fit(), fit(learner=Ridge()).fit())
