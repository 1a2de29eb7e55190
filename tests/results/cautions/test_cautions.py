"""A caution gives the call that holds and its figures, and is rare where nothing is wrong."""

import re

import numpy as np
import pytest
from scipy import stats

import pairclust as pc
from tests.helpers import AIPW, ate, calibrated, close, iv, text, tmle, two_stage

MISMATCHED = {"effect": 0.3, "cv": 0.8, "size_correlation": 0, "size_effect": 0.6}
FIGURES = r"(-?[\d.]+) \(95% interval (-?[\d.]+) to (-?[\d.]+)\)"


def cautions(result):
    return [note for note in result.notes if note.startswith("Caution")]


def simulate(*args, **settings):
    return pc.datasets.simulate_trial(*args, **{"rng": 1} | settings)


def test_the_call_gives_the_figures():
    data = simulate(4, clusters_per_arm=3)
    (note,) = cautions(ate(data, "y ~ treat + x").fit())
    call, *figures = re.search(rf"Then (fit\(.*\)) gives {FIGURES}", note).groups()
    other = eval(f"model.{call}", {"model": ate(data, "y ~ treat + x", pairs=None, strata="pair")})
    expected = [*other.params, *other.conf_int().iloc[0]]
    close([float(figure) for figure in figures], expected, 0, 0.005 * np.ptp(expected))


def test_the_two_level_model_points_to_the_plain_mean():
    result = ate(simulate(12, outcome="binary")).fit()
    (note,) = cautions(result.meta_analysis())
    effects = result.pair_effects["effect"]
    expected = [effects.mean(), *stats.ttest_1samp(effects, 0).confidence_interval()]
    close([float(figure) for figure in re.search(FIGURES, note).groups()], expected, 0, 1e-3)


def test_errors_that_rise_on_both_sides_of_zero():
    effects = np.linspace(-1, 1, 40)
    model = pc.PairedClusterMeta(effects, (0.1 + np.abs(effects)) ** 2)
    assert "related" in cautions(model.fit())[0]
    with pytest.warns(pc.InferenceWarning, match="related, which biases the two-level"):
        model.fit().compare()


def test_no_caution_promises_the_level_with_covariates_and_very_unequal_sizes():
    model = ate(simulate(50, 40, **MISMATCHED | {"cv": 1.5}), "y ~ treat + x")
    assert "as little as 90%" in text(model.fit(method="aipw"))


NAMED = {
    "Weighting pairs by size is biased": lambda d: ate(d).fit(method="arithmetic"),
    "Weighting pairs by size": lambda d: calibrated(d, "y ~ treat + x").fit("size"),
    "Harmonic weights bias": lambda d: iv(d).fit(method="harmonic"),
    "Hajek's design variance": lambda d: ate(d).fit(method="hajek", cov_type="design"),
    "The regression misses": lambda d: ate(d).fit(method="regression"),
    "The influence curve ignores": lambda d: tmle(d, "y ~ treat").fit(cov_type="influence curve"),
    "The normal interval is too narrow": lambda d: ate(d).fit().meta_analysis("ml"),
    "The fixed-effect interval ignores": lambda d: ate(d).fit().meta_analysis("fixed"),
}


@pytest.mark.parametrize("sentence", NAMED)
def test_a_named_method_has_one_fixed_sentence(sentence):
    for data in (simulate(6), simulate(50, 40, **MISMATCHED, compliers=0.6)):
        shown = text(NAMED[sentence](data))
        assert shown.count(sentence) == 1
        assert "Recommended" not in shown
    for default in (
        ate(data).fit(),
        tmle(data, "y ~ treat").fit(),
        ate(data).fit().meta_analysis(),
    ):
        assert sentence not in text(default)


def test_a_few_large_sets_point_to_strata(even):
    strata = even.assign(pair=(even["pair"] - 1) // 4)
    result = ate(strata).fit(**AIPW)
    assert "24 clusters lie in only 3 matched sets" in result.notes[0]
    assert result.randomization_test().exact
    assert all("pass strata=" in note for note in result.subgroups("female").notes)
    assert "pass strata= in place" in two_stage(strata, "y ~ treat").fit().notes[0]
    assert "Hayes" not in two_stage(strata, "y ~ treat").fit().describe()
    assert not ate(even).fit(**AIPW).notes
