"""A scale's link, derivative and contrast, against scipy and finite differences."""

import numpy as np
import pytest
from scipy import special

import pairclust as pc
from pairclust.scales import ODDS_RATIO, RATIO, scale_of
from tests.helpers import ate, calibrated, close, stratified, survival

LINKS = {"difference": np.positive, "ratio": np.log, "odds_ratio": special.logit}


@pytest.mark.parametrize("key", LINKS)
def test_link_slope_and_contrast_agree(key):
    scale, link = scale_of(key), LINKS[key]
    levels = np.array([0.2, 0.7])
    close(scale.link(levels), link(levels))
    close(scale.slope(levels), (link(levels + 1e-6) - link(levels - 1e-6)) / 2e-6, 1e-8)
    close(scale.contrast(levels - 0.1, offset=0.1), np.diff(link(levels)))
    assert scale.inverse(0.0) == scale.null


def test_a_level_out_of_range_has_no_ratio():
    arms = np.array([[0.0, 0.5], [0.5, 1.0], [0.2, 0.4]])
    assert np.isnan(RATIO.contrast(arms)).tolist() == [True, False, False]
    assert np.isnan(ODDS_RATIO.contrast(arms)).tolist() == [True, True, False]


ADJUSTED = {
    "aipw": lambda d, s: ate(d, "y ~ treat + x").fit(method="aipw", scale=s),
    "hajek": lambda d, s: ate(d, "y ~ treat + x").fit(method="hajek", scale=s),
    "strata": lambda d, s: stratified(d, "y ~ treat + x", strata=False).fit(scale=s),
    "interaction": lambda d, s: ate(d, "y ~ treat * female + x").fit(scale=s),
    "calibrated": lambda d, s: calibrated(d, "y ~ treat + x").fit(scale=s),
    "survival": lambda d, s: survival(d.assign(t=1), "t ~ treat + x", status="y").fit(
        "risk", 1, scale=s
    ),
}


@pytest.mark.parametrize("kind", ADJUSTED)
@pytest.mark.parametrize(("scale", "level"), [("ratio", 0), ("odds_ratio", 1)])
def test_an_adjustment_gives_no_ratio_to_an_arm_that_has_none(kind, scale, level):
    data = pc.datasets.simulate_trial(10, outcome="binary", effect=0, rng=1)
    # The adjustment moves the level one way in one arm, and the other way in the other.
    for arm in (0, 1):
        for sign in (1, -1):
            shifted = data["x"] + 0.1 * sign * data["treat"]
            edge = data.assign(y=data["y"].mask(data["treat"] == arm, level), x=shifted)
            with pytest.raises(pc.DesignError, match="no (finite )?ratio"):
                ADJUSTED[kind](edge, scale)
