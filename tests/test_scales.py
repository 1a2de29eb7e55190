"""A scale's link, derivative and contrast, against scipy and finite differences."""

import numpy as np
import pytest
from scipy import special

from pairclust.scales import ODDS_RATIO, RATIO, scale_of
from tests.helpers import close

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
