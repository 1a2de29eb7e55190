"""The comparison of methods, as a table and as a forest."""

import numpy as np
import pytest
from scipy import stats

import pairclust as pc
from tests.helpers import AIPW, AWKWARD, ate, calibrated, cells, close, iv, two_stage

pytestmark = pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")


def by_name(table):
    return {row[0].strip(): row[1:] for row in cells(table)}


def test_an_adjusted_fit_says_which_rows_are_crude(clinics):
    result = ate(clinics, "y ~ treat + baseline").fit(**AIPW)
    table = pc.comparison_table(result, mixedlm=True, regression=True)
    rows = by_name(table)
    assert rows["Paired test"][:2] == ["pairs, equally", "nothing (crude)"]
    assert rows["MixedLM, random clusters"][1] == rows["Pair dummies, SE by pair"][1] == "baseline"
    lower, upper = result.conf_int().iloc[0]
    own = f"{result.params.iloc[0]:.1f} ({lower:.1f} to {upper:.1f})"
    assert cells(table)[2][1:4] == ["people", "baseline", own]
    assert "nan" not in str(table).lower()
    assert "report this fit" in " ".join(str(table).split())
    old = result.compare(mixedlm=True, regression=True)
    close(table.frame.loc[old.index, "pvalue"], old["pvalue"])
    assert "crude" in str(old.columns.name) + str(old.index.name)
    reml = result.meta_analysis("reml", knapp_hartung=True)
    close(
        table.frame.loc["reml", ["lower", "upper", "tau2"]].astype(float),
        [*reml.conf_int().iloc[0], reml.tau2],
    )


def test_crude_stands_beside_calibrated(clinics):
    result = calibrated(clinics).fit()
    header, *_ = cells(pc.comparison_table(result))
    assert header[3::4] == ["Crude effect (95% CI)", "Calibrated effect (95% CI)"]
    assert header[2] == "Calibrated for"
    assert cells(pc.comparison_table(two_stage(clinics).fit()))[0][2] == "Adjusted for"
    row = by_name(pc.comparison_table(result))["Paired test"]
    assert row[2].startswith(f"{ate(clinics).fit(estimand='cluster').params.iloc[0]:.1f} (")
    assert row[6].startswith(f"{result.params.iloc[0]:.1f} (")


def test_the_plain_mean_of_a_meta_analysis_has_the_t_test():
    effects = np.array([0.2, 1.1, -0.4, 0.9, 0.6])
    table = pc.comparison_table(pc.PairedClusterMeta(effects, np.full(5, 0.1)).fit())
    close(table.frame.loc["mean", "pvalue"], stats.ttest_1samp(effects, 0).pvalue)


def test_effects_that_were_given_are_not_called_crude(clinics):
    pairs = pc.datasets.guided_care()
    given = pc.PairedClusterMeta(pairs["calibrated_effect"], pairs["calibrated_se"] ** 2).fit()
    assert by_name(pc.comparison_table(given))["Bayes"][1] == "as given"
    assert by_name(pc.comparison_table(ate(clinics).fit().meta_analysis()))["Bayes"][1] == (
        "nothing (crude)"
    )


def test_changes_from_baseline_are_not_called_crude():
    data = pc.datasets.simulate_trial(8, baselines=1, rng=1)
    result = ate(data, time="round", before=0).fit(baseline="change", **AIPW)
    for fit in (result, result.meta_analysis()):
        table = pc.comparison_table(fit, mixedlm=True, regression=True)
        adjusted = {name: row[1] for name, row in by_name(table).items() if row[0]}
        assert adjusted.pop("MixedLM, random clusters") == "nothing (crude)"
        assert set(adjusted.values()) == {"Adjusts for", "the baseline, by subtraction"}


def test_labels_stay_text(clinics):
    table = pc.comparison_table(ate(clinics).fit(method="arithmetic"), labels={"y": AWKWARD[0]})
    assert "a&lt;b &amp; 5%" in table.as_html()
    assert r"\& 5\%" in table.as_latex()
    assert "report the default fit" in " ".join(str(table).split())


def test_the_forest_has_the_methods_of_the_table(clinics):
    figure = ate(clinics, "y ~ treat + baseline").fit(**AIPW).plot_comparison()
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert {"This fit", "Thompson's two-level model (crude)", "Bayes"} <= set(names)


def test_other_results_are_refused(clinics):
    with pytest.raises(TypeError, match="got InteractionResults.*use it on: pc.PairedClusterATE"):
        pc.comparison_table(ate(clinics, "y ~ treat * female").fit())
    with pytest.raises(NotImplementedError, match="reduced_form"):
        pc.comparison_table(iv(clinics).fit())
