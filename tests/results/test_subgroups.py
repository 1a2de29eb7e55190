"""How subgroups are read, and what becomes of one that cannot be fitted."""

import numpy as np
import pytest

import pairclust as pc
from tests.helpers import AIPW, ate, close, same, text


def test_subgroups_of_several_columns(villages):
    data = villages.assign(old=villages.index % 2 == 0)
    groups = ate(data).fit().subgroups(["female", "old"])
    alone = ate(data.query("female == 1 and not old")).fit()
    close(groups.bse["female, old[1, False]"], alone.bse)


@pytest.mark.parametrize("left", ["y", "np.log(y)"])
def test_data_must_hold_the_same_rows(villages, left):
    data = villages.sample(frac=1, random_state=0)
    result = ate(data, f"{left} ~ treat", eval_env={"np": np}).fit()
    expected = result.subgroups("female")
    for other in (
        data.reset_index(drop=True),
        villages,
        data.astype({"y": "float32", "pair": str}),
    ):
        same(result.subgroups("female", data=other), expected)
    within_clusters = villages.sort_values(["cluster", "age"], ignore_index=True)
    for call in (result.subgroups, result.moderators):
        with pytest.raises(pc.DesignError, match="same order"):
            call("female", data=within_clusters)


@pytest.mark.parametrize("options", [{}, AIPW])
def test_a_subgroup_too_small_to_fit_is_left_out(even, options):
    data = even.assign(sex=even["female"].map({0: "M", 1: "F"}).mask(even.index == 3, "X"))
    with pytest.warns(pc.DesignWarning, match=r"Subgroup sex\[X\]: At least two.*is left out"):
        groups = ate(data).fit(**options).subgroups("sex")
    same(groups, ate(data.drop(3)).fit(**options).subgroups("sex"))
    assert "is left out" in text(groups)
    with pytest.raises(pc.DesignError, match="Subgroup"):
        ate(data, incomplete="raise").fit(**options).subgroups("sex")
