"""Effects on quantiles. The oracle crosses them with the other features."""

import io

import numpy as np
import pytest

import pairclust as pc
from tests.helpers import DESIGN, ate, close, iv, quantile, rewritten, same, text, villages

DATA = villages()
THREE = pc.datasets.simulate_trial(10, 20, n_arms=3, effect=[0.2, 0.6], rng=3)
Q = [0.25, 0.5, 0.75]


def test_crude_quantiles_of_pairs_are_numpys():
    result = quantile(DATA).fit(Q)
    control, treated = (
        np.quantile(y, Q, method="inverted_cdf") for _, y in DATA.groupby("treat").y
    )
    close(result.params, treated - control)
    close(result.quantiles[["control", "treated"]], np.column_stack([control, treated]))
    assert list(result.params.index) == ["treat:q[0.25]", "treat:q[0.5]", "treat:q[0.75]"]


def test_several_quantiles_are_the_joint_result_of_each():
    model = quantile(DATA, "y ~ treat + baseline")
    each = pc.joint({f"q{j}": model.fit(q) for j, q in enumerate(Q)})
    together = model.fit(Q)
    close(together.params, each.params)
    close(together.cov_params(), each.cov_params())
    close(together.test_homogeneity().pvalue, each.test_homogeneity().pvalue)
    assert (np.diff(together.conf_int(simultaneous=True)) > np.diff(together.conf_int())).all()


def test_a_shift_a_scale_and_swapped_arms():
    formula = "y ~ treat + baseline"
    result = quantile(DATA, formula).fit(Q)
    moved = quantile(DATA.assign(y=3 * DATA.y + 100), formula).fit(Q)
    close([moved.params, moved.bse], [3 * result.params, 3 * result.bse])
    swapped = quantile(DATA.sample(frac=1, random_state=0), formula, control=1).fit(Q)
    close([swapped.params, swapped.bse], [-result.params, result.bse])


def test_a_ratio_is_the_difference_of_the_logs():
    ratio = quantile(THREE, "np.exp(y) ~ treat + x", control=0).fit(Q, scale="ratio")
    close(ratio.params, quantile(THREE, "y ~ treat + x", control=0).fit(Q).params)
    with pytest.raises(pc.DesignError, match="positive quantiles, and the 25th percentile"):
        quantile(THREE, control=0).fit(Q, scale="ratio")


def test_frequencies_are_repeated_rows():
    data = DATA.assign(n=1 + DATA.index % 2)
    same(
        quantile(data, freq_weights="n").fit(Q),
        quantile(data.loc[data.index.repeat(data.n)]).fit(Q),
    )


def test_ties_widen_the_interval_to_the_next_value():
    data = THREE.assign(y=THREE.y.round()).query("treat < 2")
    result = quantile(data).fit([0.3, 0.5])
    assert (np.diff(result.conf_int(), axis=1) / 2 >= 1 - 1e-9).all()
    assert np.linalg.eigvalsh(result.cov_params()).min() > -1e-12
    assert "†" not in str(pc.outcomes_table({"y": result}))


@pytest.mark.parametrize("style", ["medical", "economics"])
@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
def test_a_quantile_among_zeros_has_no_interval(style):
    result = quantile(THREE.assign(y=THREE.y.clip(0)).query("treat < 2")).fit([0.1, 0.9])
    for own in (result, pc.joint({"y": result})):
        assert own.params.iloc[0] == 0
        assert own.summary_frame().iloc[0][["se", "lower", "upper", "pvalue"]].isna().all()
        assert own.summary_frame().iloc[1].notna().all()
    table = pc.outcomes_table({"y": result}, style=style)
    (row,) = (row for row in table.rows if "10th" in row.cells[0])
    assert "(0" not in " ".join(row.cells) and "()" not in " ".join(row.cells)
    assert "Neither arm's 10th percentile is in doubt" in text(result) and "I(y > 0)" in text(
        result
    )


def test_the_words_say_that_it_compares_distributions():
    result = quantile(DATA).fit([0.01, 0.5, 0.975])
    for said in (text(result), result.describe()):
        assert "compares the two arms' distributions" in said
    names = [row.cells[0] for row in pc.outcomes_table({"y": result}).rows]
    assert names[-3:] == ["1st percentile", "median", "97.5th percentile"]


def test_arms_subgroups_contrasts_and_saving():
    result = quantile(THREE, "y ~ treat + x", control=0).fit([0.25, 0.75])
    close(
        result.params.iloc[1::2],
        quantile(THREE.query("treat != 1"), "y ~ treat + x").fit([0.25, 0.75]).params,
    )
    women = quantile(THREE, "y ~ treat + x", control=0, subset=THREE.female == 1).fit([0.25, 0.75])
    close(result.subgroups("female").params.iloc[1::2], women.params)
    spread = result.contrasts({"Spread": "treat[T.2]:q[0.75] - treat[T.2]:q[0.25]"})
    close(spread.params, result.params.iloc[3] - result.params.iloc[1])
    result.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    loaded = pc.load(file)
    assert text(loaded) == text(result) and text(loaded.arms[2]) == text(result.arms[2])
    frame = pc.outcomes_table({"y": result}, randomization=True).frame
    own = result.arms[2].randomization_test().pvalue_unadjusted
    close(frame["pvalue_randomization"].iloc[1::2], own)


def test_the_plot_has_each_arms_effects():
    result = quantile(THREE, control=0).fit(Q)
    ax = result.plot_effects(simultaneous=True, value_labels={"treat": {2: "Food"}}).axes[0]
    close(ax.lines[-1].get_ydata(), result.params.iloc[1::2])
    limits = [segment[:, 1] for segment in ax.collections[-1].get_segments()]
    close(limits, result.conf_int(simultaneous=True).iloc[1::2])
    assert ax.get_legend().get_texts()[1].get_text().strip() == "Food vs Control"


def test_a_plan_takes_the_quantile_model():
    outcome = pc.Outcome("y", q=Q)
    plan = pc.AnalysisPlan(treatment="treat", **DESIGN, outcomes=[outcome], covariates="baseline")
    report = plan.run(DATA, progress=False)
    same(report.fits["y"]["adjusted"], quantile(DATA, "y ~ treat + baseline").fit(Q))
    assert "y by quantile" in report.figures


@pytest.mark.parametrize("model", [ate, iv])
def test_q_on_another_model_names_this_one(model):
    with pytest.raises(TypeError, match="PairedClusterQuantile") as error:
        model(DATA).fit(q=Q)
    same(rewritten(error, DATA), quantile(DATA).fit(Q))


@pytest.mark.parametrize("q", [0, 1, 50, [], [0.5, 0.5], "half", np.nan, [[0.5]]])
def test_a_wrong_q_is_refused(q):
    with pytest.raises(ValueError, match="q must"):
        quantile(DATA).fit(q)


@pytest.mark.parametrize("keywords", [{"exposure": "years"}, {"missing": "weight"}])
def test_what_it_cannot_take_has_a_call_that_runs(keywords):
    data = DATA.assign(y=np.random.default_rng(0).poisson(1e5, len(DATA)), years=2)
    with pytest.raises(ValueError, match="Write: ") as error:
        quantile(data, **keywords)
    assert rewritten(error, data).nobs == len(data)
