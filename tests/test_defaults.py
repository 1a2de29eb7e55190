"""A call that names no method is the one to publish, wherever it meets another feature."""

import io

import numpy as np
import pytest
from scipy import stats

import pairclust as pc
from pairclust.results.fit import Fit
from pairclust.trial.reading.differences import pvalue_of_arms
from tests.helpers import (
    DESIGN,
    ate,
    cells,
    close,
    iv,
    rewritten,
    same,
    stratified,
    survival,
    text,
    tmle,
    warned,
    with_triples,
)


@pytest.fixture
def data():
    settings = {"effect": 0.4, "cv": 0.6, "size_correlation": 0, "compliers": 0.6}
    return pc.datasets.simulate_trial(12, 30, **settings, rng=1)


@pytest.fixture
def weak(data):
    return data.assign(took_up=np.random.default_rng(5).integers(0, 2, len(data)))


def run(data, *outcomes, **keywords):
    plan = pc.AnalysisPlan(treatment="treat", **DESIGN, outcomes=list(outcomes), **keywords)
    return plan, plan.run(data, progress=False)


def test_every_way_in_has_the_same_default(data):
    expected = ate(data).fit(method="aipw")
    table = pc.summarize_clusters(data, "y", "treat", **DESIGN)
    columns = {"treatment": "treat", "mean": "mean", "size": "size"}
    arrays = {key: data[name] for key, name in DESIGN.items()}
    for result in (
        ate(data).fit(),
        ate(data).fit(method="hajek"),
        pc.PairedClusterATE(data["y"], data["treat"], **arrays).fit(),
        pc.PairedClusterATE.from_summary(table, **columns, **DESIGN).fit(),
        iv(data).fit().reduced_form,
        run(data, "y")[1].fits["y"]["crude"],
    ):
        same(result, expected)
    same(*(tmle(data, "y ~ treat + wealth").fit(cov_type=c) for c in (None, "jackknife")))
    same(expected.meta_analysis(), expected.meta_analysis("reml", knapp_hartung=True))
    assert not expected.meta_analysis("reml").use_t


@pytest.mark.parametrize("cov_type", ["design", "CR2", "donner-klar"])
@pytest.mark.parametrize(
    ("make", "method"),
    [
        (ate, "arithmetic"),
        (iv, "arithmetic"),
        (lambda d: ate(d, "y ~ treat + x"), "arithmetic"),
        (lambda d: ate(d, "y ~ treat * x"), "aipw"),
        (lambda d: stratified(d, strata="pair"), "aipw"),
        (lambda d: ate(d, "took_up ~ treat", missing="weight"), "aipw"),
    ],
)
def test_a_variance_never_chooses_the_estimator(data, make, method, cov_type):
    with pytest.raises(pc.DesignError, match="always uses the jackknife") as error:
        make(data).fit(cov_type=cov_type)
    assert rewritten(error, data).method == method


@pytest.mark.parametrize("options", [{}, {"estimand": "cluster"}, {"scale": "ratio"}])
def test_the_published_estimator_stands_in_the_comparison(data, options):
    data = data.assign(y=data["y"] + 5)
    table = pc.comparison_table(ate(data, "y ~ treat + x").fit(**options))
    expected = ate(data).fit(method="arithmetic", **options).summary_frame()
    figures = ["estimate", "se", "lower", "upper", "pvalue"]
    close(table.frame.loc["arithmetic", figures].astype(float), expected[figures])
    assert ["The estimator of Imai, King and Nall"] in [row[:1] for row in cells(table)]


def test_the_efficiency_of_equal_pairs_is_that_of_their_means(data):
    result = ate(data).fit("cluster")
    means = result.pair_effects
    expected = (means["mean_control"].var() + means["mean_treated"].var()) / means["effect"].var()
    close(result.relative_efficiency, expected)
    close(*(ate(data.assign(y=data["y"] + c)).fit().relative_efficiency for c in (0, 50)))


def test_the_limits_of_a_complier_effect_are_where_its_test_rejects(data):
    result = iv(data, "y ~ [took_up ~ treat] + x").fit()
    threshold = stats.t.isf(0.025, result.df_resid)
    for limit in result.conf_int().iloc[0]:
        shifted = ate(data.assign(y=data["y"] - limit * data["took_up"]), "y ~ treat + x").fit()
        close(abs(shifted.tvalues), threshold)
    close(result.tvalues, result.reduced_form.tvalues)


def test_everything_that_shows_a_complier_effect_has_that_interval(data):
    result = iv(data).fit()
    expected = [*result.anderson_rubin().intervals[0], result.pvalues.iloc[0]]
    figures = ["lower", "upper", "pvalue"]
    result.save(file := io.BytesIO())
    joined = pc.joint({"a": result, "b": ate(data).fit()})
    plan, report = run(data, pc.Outcome("y", take_up="took_up"))
    for frame in (
        result.summary_frame(),
        result.estimands()["CACE"].loc[["UATE"]],
        pc.load(io.BytesIO(file.getvalue())).summary_frame(),
        joined.summary_frame(),
        joined.contrasts({"Itself": "a"}).summary_frame(),
        pc.outcomes_table({"y": result}).frame,
        report.outcomes.frame,
    ):
        close(frame[figures].iloc[0].astype(float), expected)
    groups = result.subgroups("female")
    close(groups.conf_int().iloc[1], iv(data.query("female == 1")).fit().conf_int())
    close(Fit(groups).overall(0.05)[0].figures[1:], expected[:2])
    together = joined.conf_int(simultaneous=True).iloc[0]
    assert together[0] < expected[0] < expected[1] < together[1]
    for words in (text(result), result.describe(), str(plan), str(report), str(report.outcomes)):
        assert "Anderson and Rubin" in " ".join(words.split())


def test_pooled_compliers_invert_the_pooled_test(data):
    frames = [data.assign(y=data["y"] + k * data["female"] / 3) for k in range(4)]
    pooled = pc.pool([iv(frame).fit() for frame in frames])
    close(pooled.tvalues, pc.pool([ate(frame).fit() for frame in frames]).tvalues, 0.01)
    assert "Anderson and Rubin" in text(pooled)


@pytest.mark.filterwarnings("ignore:.*first stage is negative")
def test_an_unbounded_interval_prints_and_plots_as_such(weak):
    result = iv(weak).fit()
    assert result.conf_int().iloc[0].tolist() == [-np.inf, np.inf]
    assert "-inf inf" in text(result)
    for style in ("medical", "economics"):
        for layout in ("rows", "columns"):
            table = pc.outcomes_table({"y": result}, style=style, layout=layout)
            assert "-∞ to" in str(table)
            assert r"\infty" in table.as_latex()
    (ax,) = result.subgroups("female").plot_forest().axes
    assert np.isfinite(ax.get_xlim()).all()
    assert sum(line.get_marker() in ("<", ">") for line in ax.lines) == 6
    assert "no end" in ax.get_xlabel()


def test_only_unequal_arms_are_studentized(data):
    for rows, statistic in ((data, "estimate"), (with_triples(), "studentized")):
        result = ate(rows).fit()
        for own in (result, result.subgroups("female")):
            assert repr(own.randomization_test()) == repr(
                own.randomization_test(statistic=statistic)
            )
        plan, report = run(rows, "y", randomization=True)
        close(report.outcomes.frame["pvalue_randomization"], result.randomization_test().pvalue)
        assert ("studentized" in str(report.outcomes)) == (statistic == "studentized")
        assert "studentized, unless" in " ".join(str(plan).split())


def test_tests_that_draw_repeat_their_p_values():
    result = ate(pc.datasets.simulate_trial(45, 4, effect=0.1, rng=1)).fit()
    for test in (
        result.randomization_test,
        result.subgroups("female").randomization_test,
        result.meta_analysis().permutation_test,
    ):
        assert repr(test(n_draws=999)) == repr(test(n_draws=999)) != repr(test(n_draws=999, rng=1))


def test_no_standard_error_gives_no_interval(data):
    with pytest.warns(pc.InferenceWarning, match="standard error is 0"):
        result = ate(data.assign(y=2.0 * data["treat"])).fit()
    for own in (result, pc.joint({"a": result})):
        assert own.conf_int().isna().all().all()
    assert "(no interval)" in str(pc.outcomes_table({"y": result}))


@pytest.mark.parametrize("gaps", [[3], [3, 400, 900], slice(0, None, 4)])
@pytest.mark.parametrize("covariate", ["baseline", "C(female)"])
def test_a_gap_keeps_its_row_in_every_model(fit, villages, covariate, gaps):
    column = covariate.strip("C()")
    data = villages.astype({column: float})
    data.loc[data.index[gaps], column] = np.nan
    result = fit(data, more=f" + {covariate}")
    assert result.nobs == len(data)
    assert f"stay in, with an indicator: {covariate} ({data[column].isna().sum()} row" in text(
        result
    )
    with pytest.raises(pc.DesignError, match="is missing in"):
        fit(data, more=f" + {covariate}", missing="raise")


def test_the_indicator_is_the_one_made_by_hand(cohort):
    gap = cohort.index % 5 == 0
    data = cohort.assign(x=np.sin(cohort.index), gap=1.0 * gap)
    by_hand = survival(data.assign(x=data["x"].mask(gap, 9)), "months ~ treat + x + gap").fit()
    same(survival(data.assign(x=data["x"].mask(gap)), "months ~ treat + x").fit(), by_hand)


def test_a_gap_in_a_moderator_drops_its_row(data):
    data = data.assign(x=data["x"].mask(data.index % 4 == 0), z=data["y"].shift())
    same(*(ate(rows, "y ~ treat * x + z").fit() for rows in (data, data.dropna(subset="x"))))


def test_gaps_that_differ_by_arm_warn(data):
    later = data.assign(x=data["x"].mask((data["treat"] == 1) & (data.index % 2 == 0)))
    for rule in ("indicator", "drop"):
        warned(
            "gaps in 'x' differ",
            lambda r=rule: ate(later, "y ~ treat + x", missing_covariates=r).fit(),
        )
    with pytest.warns(pc.DesignWarning, match="gaps in 'x' differ"):
        pc.summarize_clusters(later, "y", "treat", covariates="x", **DESIGN)
    with pytest.raises(pc.DesignError, match="missing in every usable row of an arm"):
        ate(data.assign(x=data["x"].mask(data["treat"] == 1)), "y ~ treat + x")


def test_the_test_of_gaps_is_the_paired_t_test(data):
    roster, shares = ate(data).trial.roster, np.random.default_rng(0).random(24)
    close(
        pvalue_of_arms(roster, shares),
        stats.ttest_rel(shares[roster.treated], shares[~roster.treated]).pvalue,
    )


def test_the_loss_itself_is_never_a_covariate(data):
    lost = (data["treat"] == 1) & (data.index % 3 == 0)
    blank = data.assign(y=data["y"].mask(lost), x=data["x"].mask(lost))
    fits = [
        ate(blank, "y ~ treat + x", missing_covariates=rule).fit() for rule in ("indicator", "drop")
    ]
    same(*(fit.sensitivity(treated=-1) for fit in fits))
    close(*([fit.bounds("lee").lower, fit.bounds("lee").upper] for fit in fits))


def test_a_plan_says_what_became_of_the_gaps(data):
    gaps = data.assign(x=data["x"].mask(data.index % 4 == 0))
    for rows in (data, gaps):
        plan, report = run(rows, "y", covariates="x")
        assert "marked by an indicator" in " ".join(str(plan).split())
        assert ("was marked by an indicator" in " ".join(str(report).split())) == (rows is gaps)
        assert report.fits["y"]["adjusted"].nobs == len(data)


@pytest.mark.parametrize(
    "formula", ["I(y > 1.5) ~ treat + female", "y ~ treat + x + wealth + female"]
)
def test_indicators_that_tmle_cannot_carry_show_the_call_without_them(formula):
    data = pc.datasets.simulate_trial(6, 20, compliers=0.6, rng=1)
    gaps = data.assign(
        **{
            c: data[c].mask(data.index == 5 + 40 * j)
            for j, c in enumerate(["female", "x", "wealth"])
        }
    )
    with pytest.raises(pc.DesignError, match="missing_covariates='drop'") as error:
        tmle(gaps, formula).fit()
    assert rewritten(error, gaps).nobs < len(data)
