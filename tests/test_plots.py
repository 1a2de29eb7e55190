import matplotlib.pyplot as plt
import numpy as np
import pytest

import pairclust as pc
from tests.helpers import ate, calibrated, close, iv

PLOTS = {
    "forest": lambda r: r.plot_forest,
    "balance": lambda r: r.plot_balance,
    "dependence": lambda r: r.plot_dependence,
    "randomization": lambda r: r.randomization_test(rng=0).plot,
    "meta forest": lambda r: r.meta_analysis().plot_forest,
    "meta dependence": lambda r: r.meta_analysis().plot_dependence,
    "permutation": lambda r: r.meta_analysis().permutation_test(n_draws=99, rng=0).plot,
    "subgroups": lambda r: r.subgroups("female").plot_forest,
    "consort": lambda r: pc.design.consort(r, reasons={"too small": 2}).plot,
}


@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_on_the_given_axes(clinics, name):
    data = clinics.assign(pair="$\\frac{" + clinics["pair"].astype(str) + "$")
    plot = PLOTS[name](calibrated(data, "y ~ treat + age + region").fit())
    figure, ax = plt.subplots()
    assert plot(ax=ax) is figure
    assert ax.lines or ax.texts
    figure.canvas.draw()
    assert plot() is not figure


def test_the_forest_shows_the_effects(clinics):
    result = calibrated(clinics).fit()
    lines = {line.get_label(): line.get_xdata() for line in result.plot_forest().axes[0].lines}
    close(lines["crude"], result.pair_effects["crude_effect"])
    close(lines["calibrated"], result.pair_effects["effect"])
    close(iv(clinics).fit().plot_forest().axes[0].lines[1].get_xdata(), lines["crude"])


@pytest.mark.parametrize("size", [None, (6, 4)])
def test_labels_of_100_pairs_do_not_overlap(size):
    result = ate(pc.datasets.simulate_trial(100, 5, rng=0)).fit()
    figure = result.plot_forest(ax=size and plt.subplots(figsize=size)[1])
    figure.canvas.draw()
    labels = figure.axes[0].get_yticklabels()
    centres = np.sort([label.get_window_extent().y0 for label in labels])
    assert np.diff(centres).min() * 72 / figure.dpi >= 0.95 * labels[0].get_fontsize()
