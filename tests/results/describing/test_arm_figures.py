"""The figures of the arms, and subgroups of rounds."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pairclust as pc
from tests.helpers import AIPW, ate, close, cohort, survival, with_triples

TRIPLES = with_triples().assign(w=lambda d: 1 + d.index % 3, visit=1)
LONG = pc.datasets.simulate_trial(10, 8, baselines=1, follow_ups=3, n_arms=3, cv=0.5, rng=1)
ROUNDS = {"time": "round", "before": 0, "control": 0}
FITS = [AIPW, {}, {"method": "regression"}, {"method": "harmonic"}, AIPW | {"estimand": "cluster"}]


@pytest.mark.parametrize("options", FITS)
def test_the_figures_have_the_weights_of_the_fit(options):
    result = ate(TRIPLES, weights="w", time="visit", before=[]).fit(**options)
    means = [line.get_ydata()[0] for line in result.plot_rounds().axes[0].lines]
    close(means, [result.control_mean, result.treated_mean])
    lines = result.plot_distribution().axes[0].lines
    value = lines[0].get_xdata()[100]
    share = ate(TRIPLES.assign(y=TRIPLES.y <= value), weights="w").fit(**options)
    close([line.get_ydata()[100] for line in lines], [share.control_mean, share.treated_mean])


def test_a_rounds_interval_is_the_t_interval_of_equal_clusters():
    data = pc.datasets.simulate_trial(9, 6, cv=0, baselines=1, follow_ups=2, rng=2)
    ax = ate(data, **ROUNDS).fit(**AIPW).plot_rounds(alpha=0.1).axes[0]
    means = data.query("treat == 1").groupby(["round", "cluster"]).y.mean().unstack()
    expected = [stats.t.interval(0.9, 8, own.mean(), stats.sem(own)) for own in means.to_numpy()]
    close([segment[:, 1] for segment in ax.collections[1].get_segments()], expected)


def test_a_density_is_close_to_scipys():
    data = LONG.query("treat < 2")
    line = ate(data).fit().plot_distribution(kind="density").axes[0].lines[0]
    x, density = line.get_data()
    assert abs(integrate.trapezoid(density, x) - 1) < 0.02
    assert np.abs(density - stats.gaussian_kde(data.query("treat == 0").y)(x)).max() < 0.05


def test_arms_rounds_and_labels():
    names = ["Start", "Early", "Middle", "Late"]
    data = LONG.assign(round=pd.Categorical.from_codes(LONG["round"], names))
    result = ate(data, **ROUNDS | {"before": "Start"}).fit(**AIPW)
    ax = result.plot_rounds(labels={"y": "Cost in $"}, value_labels={"treat": {2: "_Food"}}).axes[0]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == names
    assert [t.get_text().strip() for t in ax.get_legend().get_texts()] == [
        "Control",
        "Arm 1",
        "_Food",
    ]
    assert ax.get_ylabel() == r"Cost in \$ (mean)"
    close(ax.lines[2].get_ydata(), LONG.query("treat == 2").groupby("round").y.mean())


def test_figures_that_do_not_apply_are_refused():
    with pytest.raises(pc.DesignError, match="time= and before="):
        ate(TRIPLES).fit().plot_rounds()
    with pytest.raises(pc.DesignError, match="plot_survival"):
        survival(cohort()).fit().plot_distribution()
    with pytest.raises(pc.DesignError, match="each person's own value"):
        ate(TRIPLES.assign(y=1 + TRIPLES.index % 4), exposure="w").fit().plot_distribution()


@pytest.mark.parametrize("at_baseline", [0, 1, np.nan])
def test_a_subgroup_of_rounds_keeps_the_baseline(at_baseline):
    data = LONG.assign(late=np.where(LONG["round"] == 0, at_baseline, LONG["round"] >= 2))
    groups = ate(data, **ROUNDS).fit(**AIPW).subgroups("late")
    late = ate(data.query("round != 1"), **ROUNDS).fit(**AIPW)
    close([groups.params.iloc[1::2], groups.bse.iloc[1::2]], [late.params, late.bse])
