"""Which column is the treatment, which label the control, and what is a further arm."""

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import ate, calibrated, close, iv, same, stratified, warned
from tests.kinds import labelled


@pytest.mark.parametrize("labels", [(1, 2), ("B", "C"), (-1, 1), ("9", "10"), (1.5, 2.5)])
def test_a_control_that_is_not_plain_must_be_named(fit, villages, labels):
    base = fit(villages)
    with pytest.raises(pc.DesignError, match="control="):
        fit(labelled(villages, *labels))
    same(fit(labelled(villages, *labels[::-1]), control=labels[1]), base)


@pytest.mark.parametrize("labels", [(1, 2), ("1", "2")])
def test_take_up_coded_1_and_2_is_refused(villages, labels):
    data = villages.assign(took_up=np.array(labels)[villages["took_up"]])
    with pytest.raises(pc.DesignError, match=r"I\(took_up == "):
        iv(data)
    same(iv(data, f"y ~ [I(took_up == {labels[1]!r}) ~ treat]").fit(), iv(villages).fit())


def test_control_overrides_and_is_checked(villages):
    close(ate(villages, control=1).fit().params, -ate(villages).fit().params)
    data = labelled(villages, "b", "a")
    same(ate(data, control="B ").fit(), ate(villages).fit())
    same(
        pc.PairedClusterATE(
            data["y"], data["treat"], pairs=data["pair"], clusters=data["cluster"], control="b"
        ).fit(),
        ate(villages).fit(),
    )
    for pairs in ("pair", None):
        table = pc.design.balance(data, "age", pairs=pairs, clusters="cluster", control="b")
        close(table.overall["mean_control"], villages.query("treat == 0")["age"].mean())
    with pytest.raises(pc.DesignError, match="names 'c' as the control"):
        ate(data, control="c")
    with pytest.raises(pc.DesignError, match="contradicts"):
        ate(data, "y ~ C(treat, Treatment('a'))", control="b")


@pytest.fixture
def dummies(villages):
    third = villages.query("treat == 0").assign(cluster=lambda d: d["cluster"] + 100, t2=1)
    return pd.concat([villages.assign(t2=0), third])


@pytest.mark.parametrize("formula", ["y ~ treat + t2", "y ~ treat + C(t2)"])
@pytest.mark.filterwarnings("ignore:Dropped covariate")
def test_a_second_arm_as_a_dummy(dummies, formula):
    with pytest.raises(pc.DesignError, match="t2.*another arm"):
        calibrated(dummies, formula)
    warned("t2.*another arm", lambda: calibrated(dummies, "y ~ treat").fit())


def test_two_controls_of_one_kind_are_no_matter(dummies):
    assert ate(dummies.drop(columns="t2")).fit().n_clusters == 48


def test_an_interaction_made_by_hand(villages):
    data = villages.assign(did=villages["treat"] * villages["female"])
    warned("'did'.*interaction", lambda: calibrated(data, "y ~ did + treat + female").fit())


def test_take_up_in_the_treated_arm_only(villages):
    with pytest.raises(pc.DesignError, match=r"took_up.fillna\(0\)"):
        iv(villages.assign(took_up=villages["took_up"].where(villages["treat"] == 1)))


def test_a_flag_that_splits_the_controls_is_no_arm():
    data = pc.datasets.simulate_trial(8, 6, n_arms=3, rng=0)
    data = data.assign(surveyed=1 * (data["treat"] > 0), treat=1 * (data["treat"] == 2))
    assert not ate(data).fit().notes
    with pytest.warns(pc.DesignWarning, match="of two kinds by 'treat_b'"):
        ate(data.rename(columns={"surveyed": "treat_b"}))


@pytest.fixture(scope="module")
def towns():
    data = pc.datasets.simulate_trial(3, clusters_per_arm=6, effect=0.5, cv=0.3, rng=1)
    return data.assign(stratum=data["pair"], urban=data["cluster"] % 2)


@pytest.mark.parametrize("name", ["treat", "Treatment", "arm", "study_arm", "trt"])
@pytest.mark.parametrize("first", ["urban", "income_group"])
@pytest.mark.parametrize("sign", ["+", "*"])
def test_a_plainly_named_term_is_the_treatment_wherever_it_stands(towns, name, first, sign):
    data = towns.rename(columns={"treat": name, "urban": first})
    result = stratified(data, f"y ~ {first} {sign} {name}").fit(method="aipw")
    close(result.params, stratified(towns, f"y ~ treat {sign} urban").fit(method="aipw").params)
    assert result.params.index[0] == name


def test_a_covariate_before_three_arms_is_not_the_treatment():
    data = pc.datasets.simulate_trial(12, n_arms=3, rng=1)
    data["urban"] = 1 * (data["cluster"] % 5 < 2)
    with pytest.raises(pc.DesignError, match="control="):
        stratified(data, "y ~ urban + C(treat)", strata=False)
    result = stratified(data, "y ~ urban + C(treat)", strata=False, control=0).fit()
    assert list(result.params.index) == ["C(treat)[T.1]", "C(treat)[T.2]"]


def test_an_assignment_stays_first_before_who_was_treated(towns):
    data = towns.assign(assigned=towns["treat"], treated=towns["female"])
    assert stratified(data, "y ~ assigned + treated").fit().params.index[0] == "assigned"
    data = towns.assign(cash=towns["treat"], treatment=towns["female"])
    with pytest.raises(pc.DesignError, match="'treatment' varies within"):
        stratified(data, "y ~ cash + treatment")
    assert stratified(data, "y ~ cash + treatment", treatment="cash").exog_names == ["cash"]


def test_the_plainest_name_is_the_treatment(towns):
    result = stratified(towns.assign(program=towns["urban"]), "y ~ program + treat").fit()
    assert result.params.index[0] == "treat"


def test_each_kind_of_cluster_has_its_effect(towns):
    result = stratified(towns, "y ~ C(urban) + treat:C(urban)").fit()
    assert list(result.params.index) == ["treat:C(urban)[0]", "treat:C(urban)[1]"]
    close(result.params, stratified(towns, "y ~ treat * urban").fit().params.cumsum())


@pytest.mark.parametrize("ordered", [False, True])
def test_the_order_of_categories_names_no_control(villages, ordered):
    arms = pd.Categorical.from_codes(villages["treat"], ["Regular classes", "Coaching"], ordered)
    with pytest.raises(pc.DesignError, match="Say which is the control"):
        ate(villages.assign(treat=arms))


def test_the_zero_of_a_sas_transport_file_is_zero(villages):
    zero = 5.397605346934028e-79
    data = villages.assign(**{c: np.where(villages[c], 1.0, zero) for c in ("event", "treat")})
    tables = [
        pc.outcomes_table({"Ill": ate(d, "event ~ treat").fit()}).rows for d in (data, villages)
    ]
    assert tables[0][1:] == tables[1][1:]


def test_labels_restart_where_each_stratum_lost_another(towns):
    data = towns.assign(school=towns.groupby("stratum")["cluster"].rank(method="dense"))
    data = data[data["school"] != data["stratum"]]
    same(stratified(data, clusters="school").fit(), stratified(data).fit())


def test_too_many_arms_name_the_limit():
    data = pc.datasets.simulate_trial(3, 2, n_arms=60, rng=1)
    with pytest.raises(pc.DesignError, match="at most 50 arms"):
        stratified(data, strata="pair", control=0)
