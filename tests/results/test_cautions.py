"""A caution gives the call that holds and its figures, and is rare where nothing is wrong."""

import re
import warnings
from functools import wraps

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


@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
@pytest.mark.parametrize(
    "fit",
    [
        lambda: ate(simulate(50, 40, **MISMATCHED)).fit(),
        lambda: ate(simulate(50, 40, **MISMATCHED), "y ~ treat + x", population="population").fit(),
        lambda: tmle(simulate(10), "y ~ treat + wealth").fit(select=True),
        lambda: tmle(simulate(20, lost_clusters=0.2), "y ~ treat").fit(cov_type="influence curve"),
    ],
)
def test_the_call_gives_the_figures(fit):
    result = fit()
    (note,) = cautions(result)
    call, *figures = re.search(
        rf"(fit\(.*\)) (?:is more reliable here|has a caution of its own), and gives .*?{FIGURES}",
        note,
    ).groups()
    other = eval(f"model.{call}", {"model": result.model})
    expected = other.summary_frame().iloc[0][["estimate", "lower", "upper"]].to_numpy()
    expected = expected if result.effect_scale == "difference" else np.exp(expected)
    close([float(figure) for figure in figures], expected, 0, 0.005 * np.ptp(expected))
    assert ("has a caution of its own" in note) == bool(cautions(other))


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


@pytest.mark.parametrize(("growth", "low", "high"), [(0.6, 0.85, 1), (0, 0, 0.1)])
def test_how_often_the_default_warns(growth, low, high):
    warned = 0
    for seed in range(60):
        model = ate(simulate(50, 40, **MISMATCHED | {"size_effect": growth}, rng=seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit()
        warned += any(
            w.category is pc.InferenceWarning and "Hajek" in str(w.message) for w in caught
        )
    assert low <= warned / 60 <= high


def test_no_caution_promises_the_level_with_covariates_and_very_unequal_sizes():
    model = ate(simulate(50, 40, **MISMATCHED | {"cv": 1.5}), "y ~ treat + x")
    with pytest.warns(pc.InferenceWarning, match="has a caution of its own"):
        model.fit()
    assert "as little as 90%" in text(model.fit(method="aipw"))


PUBLISHED = {
    "default": lambda: ate(simulate(12, cv=0.3), "y ~ treat + x").fit(),
    "ratio": lambda: ate(simulate(12, outcome="count", cv=0.7)).fit(scale="ratio", use_t=False),
    "hajek": lambda: ate(simulate(12, cv=0.7)).fit("SATE", "hajek"),
    "change": lambda: ate(simulate(12, cv=0.7, baselines=1), time="round", before=0).fit(
        baseline="change", cov_type="CR2"
    ),
    "iv": lambda: iv(simulate(12, cv=0.7, compliers=0.6)).fit(),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_estimator_shows_the_recommended_interval(name):
    result = PUBLISHED[name]()
    pattern = rf"Recommended: (fit\(method='aipw'.*?\)) gives .*?{FIGURES}".replace("95", "90")
    shown = " ".join(str(result.summary(alpha=0.1)).split())
    call, *figures = re.search(pattern, shown).groups()
    assert "use_t" not in call
    other = eval(f"model.{call}", {"model": result.model})
    expected = other.summary_frame(0.1, name == "ratio").iloc[0][["estimate", "lower", "upper"]]
    close([float(figure) for figure in figures], expected, 0, 0.005 * np.ptp(expected))
    assert "Recommended" not in text(other)


def test_the_recommended_line_is_computed_when_printed_and_only_where_sizes_differ(monkeypatch):
    assert "Recommended" not in text(ate(simulate(12)).fit())
    assert "Recommended" not in text(ate(simulate(12, cv=0.5)).fit("cluster"))
    model, fitted = ate(simulate(12, cv=0.5)), []
    result, fit = model.fit(), model.fit
    monkeypatch.setattr(model, "fit", wraps(fit)(lambda **k: fitted.append(k) or fit(**k)))
    assert not fitted
    assert "Recommended" in text(result)
    assert fitted == [{"method": "aipw"}]


def test_calibration_by_size_shows_the_recommended_interval():
    data = simulate(20, 40, **MISMATCHED)
    data["y"] = data["y"].mask(data.index % 7 == 0)
    model = calibrated(data, "y ~ treat + x", cluster_covariates="wealth", missing="standardize")
    figures = re.search(rf"Recommended: PairedClusterATE.*?{FIGURES}", text(model.fit("size")))
    other = ate(data, "y ~ treat + x + wealth").fit(method="aipw")
    close(np.float64(figures.groups()), [*other.params, *other.conf_int().iloc[0]], 0, 0.005)
    assert "Recommended" not in text(model.fit())


def test_tmle_is_cautioned_only_where_its_jackknife_is_wider():
    wider = []
    for seed in range(20):
        model = tmle(simulate(10, rng=seed), "y ~ treat + wealth")
        result = model.fit()
        wider.append(model.fit(cov_type="jackknife").bse.iloc[0] > 1.1 * result.bse.iloc[0])
        assert bool(cautions(result)) == wider[-1]
    assert 0 < np.mean(wider) < 0.5


def test_a_few_large_sets_point_to_strata(even):
    strata = even.assign(pair=(even["pair"] - 1) // 4)
    result = ate(strata).fit(**AIPW)
    assert "24 clusters lie in only 3 matched sets" in result.notes[0]
    assert result.randomization_test().exact
    assert all("pass strata=" in note for note in result.subgroups("female").notes)
    assert "pass strata= in place" in two_stage(strata, "y ~ treat").fit().notes[0]
    assert "Hayes" not in two_stage(strata, "y ~ treat").fit().describe()
    assert not ate(even).fit(**AIPW).notes
