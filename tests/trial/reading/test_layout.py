"""Matched sets that have lost an arm, or are too large."""

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import AIPW, ate, same


def test_a_triple_that_lost_an_arm_is_incomplete(even):
    triples = pc.datasets.simulate_trial(6, 5, n_arms=3, rng=0)
    triples = triples.assign(treat=1 * (triples["treat"] > 0)).query("pair > 1 or treat == 1")
    with pytest.warns(pc.DesignWarning, match="In pair 1 .* Dropped 1 pair"):
        same(ate(triples).fit(), ate(triples.query("pair > 1")).fit())
    both_treated = even.assign(treat=even["treat"].mask(even["pair"] == 1, 1))
    with pytest.raises(pc.DesignError, match="in one arm.*incomplete='keep'"):
        ate(both_treated)
    assert ate(both_treated, incomplete="keep").fit(**AIPW).n_clusters == 24


def test_one_stratum_of_leftovers_is_named_with_a_remedy_that_works(even):
    data = even.assign(pair=even["pair"].where(even["pair"] > 7, 0))
    with pytest.raises(pc.DesignError, match="14 clusters .* matched set 0.*strata="):
        ate(data)
    assert ate(data, subset=data["pair"] > 0).fit().n_pairs == 5
    assert ate(data, pairs=None, strata="pair").fit().n_clusters == 24


def test_rows_that_look_like_clusters_ask_for_their_column(even):
    villages = pd.DataFrame({"pair": np.repeat(range(10), 4), "treat": [1, 0, 0, 0] * 10})
    villages = villages.assign(y=np.sin(villages.index), cluster=villages.index)
    with pytest.raises(pc.DesignError, match="up to 3 rows.*Pass clusters="):
        ate(villages, clusters=None)
    for data, clusters in (
        (villages, "cluster"),
        (villages[villages.index % 4 < 2], None),
        (even, "treat"),
    ):
        assert not ate(data, clusters=clusters).trial.notes
