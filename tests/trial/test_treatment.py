"""Which column is the treatment, which label the control, and what is a further arm."""

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import ate, calibrated, close, iv, same, warned
from tests.kinds import labelled


@pytest.mark.parametrize("labels", [(1, 2), ("B", "C"), (-1, 1), ("9", "10"), (1.5, 2.5)])
def test_a_guessed_control_warns_and_a_named_one_does_not(fit, villages, labels):
    base = fit(villages)
    same(warned("control=", lambda: fit(labelled(villages, *labels))), base)
    same(fit(labelled(villages, *labels[::-1]), control=labels[1]), base)


@pytest.mark.parametrize("labels", [(1, 2), ("1", "2")])
def test_take_up_coded_1_and_2_is_a_guess(villages, labels):
    data = villages.assign(took_up=np.array(labels)[villages["took_up"]])
    same(warned(r"I\(took_up == ", lambda: iv(data).fit()), iv(villages).fit())


def test_control_overrides_and_is_checked(villages):
    close(ate(villages, control=1).fit().params, -ate(villages).fit().params)
    data = labelled(villages, "b", "a")
    same(ate(data, control="B ").fit(), ate(villages).fit())
    same(
        pc.PairedClusterATE(data["y"], data["treat"], pairs=data["pair"], control="b").fit(),
        ate(villages).fit(),
    )
    for pairs in ("pair", None):
        table = pc.design.balance(data, "age", pairs=pairs, clusters="cluster", control="b")
        close(table.overall["mean_control"], villages.query("treat == 0")["age"].mean())
    with pytest.raises(pc.DesignError, match="names 'c' as the control"):
        ate(data, control="c")
    with pytest.raises(pc.DesignError, match="contradicts"):
        ate(data, "y ~ C(treat, Treatment('a'))", control="b")


def test_a_binary_covariate_first_without_clusters(villages):
    shuffled = villages.sample(frac=1, random_state=0)
    calibrated(shuffled, "y ~ treat + female", clusters=None)
    warned("treatment=", lambda: calibrated(villages, "y ~ female + treat", clusters=None).fit())
    names = {"treat": "bednet"}
    calibrated(villages.rename(columns=names), "y ~ bednet + female", clusters=None)
    for data in (villages, shuffled):
        with pytest.warns(pc.DesignWarning, match="treatment="):
            calibrated(data.rename(columns=names), "y ~ female + bednet", clusters=None)


@pytest.fixture
def dummies(villages):
    third = villages.query("treat == 0").assign(cluster=lambda d: d["cluster"] + 100, t2=1)
    return pd.concat([villages.assign(t2=0), third])


@pytest.mark.parametrize(
    ("formula", "clusters"),
    [("y ~ treat + t2", "cluster"), ("y ~ treat + C(t2)", None), ("y ~ treat", "cluster")],
)
@pytest.mark.filterwarnings("ignore:Dropped covariate")
def test_a_second_arm_as_a_dummy(dummies, formula, clusters):
    warned("t2.*another arm", lambda: calibrated(dummies, formula, clusters=clusters).fit())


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
