from itertools import combinations, pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import pairclust as pc
from tests.helpers import ate, calibrated, close, iv, survival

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


def drawn(figure):
    """Return a forest's intervals, marker sizes and fills, row labels and written cells."""
    figure.canvas.draw()
    ax = figure.axes[0]
    *_, bars, markers = ax.collections
    limits = [segment[:, 0] if len(segment) else [np.nan] * 2 for segment in bars.get_segments()]
    labels = [label.get_text() for label in ax.get_yticklabels()]
    return np.array(limits), markers, labels, [note.get_text() for note in ax.texts]


def test_the_forest_shows_the_effects(clinics):
    result = calibrated(clinics).fit()
    lines = {line.get_label(): line.get_xdata() for line in result.plot_forest().axes[0].lines}
    close(lines["crude"], result.pair_effects["crude_effect"])
    close(lines["calibrated"], result.pair_effects["effect"])
    close(iv(clinics).fit().plot_forest().axes[0].lines[1].get_xdata(), lines["crude"])


def test_a_forest_of_ratios():
    result = ate(pc.datasets.mwanza(), "events ~ arm", clusters=None, trials="n").fit(
        scale="ratio", method="arithmetic"
    )
    figure, pairs = result.plot_forest(), result.pair_effects
    limits, markers, labels, written = drawn(figure)
    ax, half = figure.axes[0], stats.norm.ppf(0.975) * pairs["se"]
    close(limits.T, np.exp([pairs["effect"] - half, pairs["effect"] + half]))
    close(markers.get_sizes() / markers.get_sizes().sum(), pairs["weight"])
    close(
        np.unique(ax.patches[0].get_xy()[:, 0]),
        result.summary_frame(exponentiate=True)[["lower", "estimate", "upper"]],
    )
    assert labels == [*"123456", "Overall"]
    assert {"5/568", "10/702", "48/4,149", "0.62 (0.21 to 1.80)", "0.61 (0.44 to 0.83)"} <= set(
        written
    )
    assert ax.get_xscale() == "log"
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.1", "0.2", "0.5", "1", "2"]


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_pair_with_no_events_does_not_look_exact(scale):
    data = pc.datasets.mwanza()
    data.loc[data["pair"] == 2, "events"] = 0
    limits, markers, _, _ = drawn(
        ate(data, "events ~ arm", clusters=None, trials="n").fit(scale=scale).plot_forest()
    )
    assert np.ptp(limits[1]) > 0.004
    assert [tuple(fill) == (1, 1, 1, 1) for fill in markers.get_facecolors()] == [
        k == 1 for k in range(6)
    ]


def test_a_forest_of_subgroups(villages):
    bands = np.array(["<50", "50-64", "65+"])[villages.index % 3]
    result = ate(villages.assign(ag=bands), "event ~ treat").fit(scale="ratio")
    groups = result.subgroups("ag")
    limits, _, labels, _ = drawn(figure := groups.plot_forest())
    assert labels == ["<50", "50-64", "65+", "Overall"]
    close(limits, np.exp(groups.conf_int().loc[["ag[<50]", "ag[50-64]", "ag[65+]"]]))
    assert (
        f"p for interaction: {groups.test_homogeneity().pvalue:.3f}" in figure.axes[0].get_xlabel()
    )


@pytest.mark.parametrize("n_pairs", [6, 80, 300])
def test_figures_fit_a_page_and_ticks_do_not_collide(n_pairs):
    result = ate(pc.datasets.simulate_trial(n_pairs, 5, sd=1e-3, effect=1e-4, rng=0)).fit()
    forest = result.plot_forest()
    for figure in (forest, result.randomization_test(rng=0).plot()):
        figure.canvas.draw()
        assert (figure.get_size_inches() <= (8.3, 9)).all()
        ticks = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
        assert all(left.x1 < right.x0 for left, right in pairwise(ticks))
    effects, rows = np.transpose(drawn(forest)[1].get_offsets())
    assert (np.diff(effects[np.argsort(rows)]) >= 0).all() == (n_pairs > 40)


def test_the_consort_diagram(districts):
    data = districts.query("round == 1").assign(y=lambda d: d["y"].where(d["seen"] == 1))
    result = ate(data, "y ~ arm", control="usual").fit()
    flow = pc.design.consort(result, lost={"moved": (9, 8, 7)})
    figure = flow.plot()
    figure.canvas.draw()
    boxes = [note for note in figure.axes[0].texts if note.get_text()]
    words = [" ".join(box.get_text().split()) for box in boxes]
    for j, (arm, moved) in enumerate((("usual", 9), ("cash", 8), ("food", 7))):
        sizes = data[data["arm"] == arm].groupby("cluster")["y"].agg(["size", "count"])
        for box, column in ((words[1 + j], sizes["size"]), (words[7 + j], sizes["count"])):
            assert (
                f"{column.sum()} people Cluster size: mean {column.mean():.1f}, SD "
                f"{column.std():.1f}" in box
            )
        lost = sizes["size"].sum() - sizes["count"].sum()
        assert words[4 + j].endswith(f"{lost} people moved: {moved} other: {lost - moved}")
    extents = [box.get_bbox_patch().get_window_extent() for box in boxes]
    assert not any(a.overlaps(b) for a, b in combinations(extents, 2))
    assert list(pc.design.consort(result).losses.index) == ["missing y"]


@pytest.mark.parametrize("size", [None, (6, 4)])
def test_labels_of_100_pairs_do_not_overlap(size):
    result = ate(pc.datasets.simulate_trial(100, 5, rng=0)).fit()
    figure = result.plot_forest(ax=size and plt.subplots(figsize=size)[1])
    figure.canvas.draw()
    labels = figure.axes[0].get_yticklabels()
    centres = np.sort([label.get_window_extent().y0 for label in labels])
    assert np.diff(centres).min() * 72 / figure.dpi >= 0.95 * labels[0].get_fontsize()


def at_risk_shown(ax):
    ax.figure.canvas.draw()
    return [(t.xy[0], int(t.get_text())) for t in ax.texts if t.get_text().isdigit()]


@pytest.mark.parametrize("before", [True, False])
def test_numbers_at_risk_stand_under_the_users_ticks(cohort, before):
    ax, ticks = plt.subplots()[1], [0, 7, 31]
    if before:
        ax.set_xticks(ticks)
    survival(cohort).fit().plot_survival(ax)
    if not before:
        ax.set_xticks(ticks)
    arms = [cohort.loc[cohort["treat"] == arm, "months"] for arm in (0, 1)]
    assert at_risk_shown(ax) == [(t, (arm >= t).sum()) for arm in arms for t in ticks]


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_survival_curves_in_a_subfigure_and_on_shared_axes(cohort, layout):
    figure = plt.figure(layout=layout, figsize=(12, 8))
    left, right = figure.subfigures(2)[0].subplots(1, 2, sharex=True, sharey=True)
    early = cohort.assign(
        ill=cohort["ill"] * (cohort["months"] < 10), months=cohort["months"].clip(0, 10)
    )
    whole = survival(cohort).fit()
    assert whole.plot_survival(left, "risk") is figure
    survival(early).fit().plot_survival(right, "risk")
    assert [t for t, _ in at_risk_shown(left)] == [t for t, _ in at_risk_shown(right)]
    assert left.get_xlim() == (0, cohort["months"].max())
    assert left.get_ylim()[0] == 0 < whole.curves["upper"].max() <= left.get_ylim()[1]
