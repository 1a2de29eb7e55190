"""Attrition, shifts, bounds and pooling, against fits of data filled in by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.imputation import mice

import pairclust as pc
from tests.every_result import saved, two_rounds
from tests.helpers import (
    DESIGN,
    ate,
    calibrated,
    close,
    iv,
    real,
    same,
    text,
    tmle,
    two_stage,
    with_triples,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*Caution")

HOLDS = {"method": "hajek", "cov_type": "jackknife"}
FITS = {
    "plain": lambda d, y="y": ate(d, f"{y} ~ treat").fit(method="arithmetic"),
    "weighted": lambda d, y="y": ate(d, f"{y} ~ treat", weights="age").fit(method="arithmetic"),
    "adjusted": lambda d, y="y": ate(
        d, f"{y} ~ treat + baseline + wealth", population="population"
    ).fit(method="arithmetic"),
    "hajek": lambda d, y="y": ate(d, f"{y} ~ treat + baseline").fit(**HOLDS),
    "aipw": lambda d, y="y": ate(d, f"{y} ~ treat + baseline + wealth").fit(method="aipw"),
    "rounds": lambda d, y="y": ate(two_rounds(d.assign(y=d[y])), time="round", before=0).fit(
        method="arithmetic"
    ),
}


@pytest.fixture
def data():
    data = with_triples()
    lost = np.random.default_rng(0).random(len(data)) < 0.3 - 0.15 * data["treat"]
    return data.assign(y=data["y"].mask(lost), event=data["event"].mask(lost))


def observed_mean(data, weights):
    w = data[weights].where(data["y"].notna()) if weights else 1.0 * data["y"].notna()
    return (w * data["y"]).groupby(data["cluster"]).transform("sum") / w.groupby(
        data["cluster"]
    ).transform("sum")


@pytest.mark.parametrize("name", FITS)
def test_shifts_and_worst_cases_are_filled_fits(data, name):
    result = pickle.loads(saved(FITS[name](data), remove_data=name != "aipw"))
    shift = np.where(data["treat"] == 1, -4, 1.5)
    filled = data["y"].fillna(observed_mean(data, "age" * (name == "weighted")) + shift)
    same(result.sensitivity(-4, 1.5), FITS[name](data.assign(y=filled)))
    bounds = result.bounds("manski", (-50, 150))
    ends = [
        FITS[name](data.assign(y=data["y"].fillna(50 + s * (200 * data["treat"] - 100))))
        for s in (-1, 1)
    ]
    close(
        [bounds.lower, bounds.upper, *bounds.bse],
        np.r_[ends[0].params, ends[1].params, ends[0].bse, ends[1].bse],
    )
    assert "assume only that each missing outcome lies between -50 and 150" in " ".join(
        repr(bounds).split()
    )


@pytest.mark.parametrize("name", FITS)
def test_at_a_tipping_point_p_is_alpha(data, name):
    result = FITS[name](data)
    found = result.tipping_point(0.1)
    for arm, (tips, sign) in found.frame.iterrows():
        close(result.sensitivity(**{arm: tips}).pvalues, 0.1, 1e-8)
        close(result.sensitivity(**{arm: sign}).params, 0, 0, 1e-9)
        nearer = [
            found.pvalue(**{arm: tips * share}) > 0.1 for share in np.linspace(-0.99, 0.99, 50)
        ]
        assert len(set(nearer)) == 1
    close(found.pvalue(1, -2), result.sensitivity(1, -2).pvalues)
    drawn = {line.get_label(): line.get_xydata() for line in found.plot().axes[0].lines}
    close(drawn["tipping point"], [found.treated, 0, 0, found.control])


@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
def test_any_shift_tips_an_outcome_that_is_constant(data):
    result = ate(data.assign(y=0 * data["y"])).fit()
    assert result.sensitivity(treated=1e-3).pvalues.iloc[0] < 0.05
    assert (result.tipping_point().frame == 0).all(axis=None)


@pytest.mark.parametrize("name", FITS)
def test_with_nothing_missing_everything_is_the_fit(name):
    result = FITS[name](with_triples(), "event")
    with pytest.warns(pc.DesignWarning, match="No outcome is missing") as caught:
        same(result.sensitivity(3, -1), result)
        for method in ("manski", "lee"):
            bounds = result.bounds(method)
            close(
                [bounds.lower, bounds.upper, *bounds.conf_int()],
                result.summary_frame()[["estimate", "estimate", "lower", "upper"]],
            )
        assert result.tipping_point().frame.isna().all(axis=None)
        assert result.attrition()["people_lost"].sum() == 0
    assert len(caught) == 5


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("outcome", ["y", "event"])
def test_lee_bounds_equal_trimming_by_hand(data, outcome, flip):
    data = data.query("pair > 2")
    copies = data.loc[data.index.repeat(1 + data["visits"])]
    more, fewer = (copies.loc[copies["treat"] == arm, outcome] for arm in (1, 0))
    n = len(more) * fewer.notna().mean()
    weight = np.clip(n - np.arange(more.count()), 0, 1)
    expected = [
        np.average(np.sort(more.dropna())[::step], weights=weight) - fewer.mean()
        for step in (1, -1)
    ]
    result = ate(data, f"{outcome} ~ treat", weights=1 + data["visits"], control=int(flip)).fit()
    bounds = result.bounds("lee")
    close([bounds.lower, bounds.upper], -np.flip(expected) if flip else expected)
    assert "one way" in bounds.notes[0]


def test_a_cluster_with_no_outcome(data):
    data = data.assign(event=data["event"].mask(data["cluster"] == 7))
    with pytest.warns(pc.DesignWarning, match="In pair 4"):
        result = FITS["plain"](data, "event")
    worst = FITS["plain"](data.assign(event=data["event"].fillna(1 - data["treat"])), "event")
    close(result.bounds("manski").lower, worst.params)
    assert np.isfinite(result.bounds("lee").conf_int()).all()
    with pytest.warns(pc.DesignWarning, match="no outcome to shift in cluster 7 of pair 4"):
        same(
            result.sensitivity(0.05),
            FITS["plain"](data.query("pair != 4"), "event").sensitivity(0.05),
        )
    assert result.attrition()["clusters_lost"].sum() == 1


def test_what_is_refused_or_doubted(data):
    result = FITS["plain"](data)
    with pytest.raises(ValueError, match="limits="):
        result.bounds("manski")
    with pytest.raises(pc.DesignError, match="must hold every value"):
        result.bounds("manski", (0, 50))
    with pytest.warns(pc.DesignWarning, match=r"out of \[0, 1\]"):
        FITS["plain"](data, "event").sensitivity(0.9)
    with pytest.raises(pc.DesignError, match=f"{data['y'].isna().sum()} rows have a weight"):
        ate(data, weights=data["age"].where(data["y"].notna())).fit().sensitivity(1)
    with pytest.raises(ValueError, match="scale='difference'"):
        ate(data).fit(scale="ratio").tipping_point()
    result.remove_data()
    with pytest.raises(pc.DesignError, match="needs the individual rows"):
        result.bounds("lee")


def test_lost_people_who_also_lack_the_covariates_still_count(data):
    gone = data.assign(baseline=data["baseline"].where(data["y"].notna()))
    filled = gone.assign(
        baseline=gone["baseline"].fillna(gone.groupby("cluster")["baseline"].transform("mean"))
    )
    same(*(FITS["adjusted"](d).sensitivity(2) for d in (gone, filled)))


def test_counts_and_arms_have_their_own_losses(data, districts):
    table = (
        data.groupby(["pair", "cluster", "treat", "event"], dropna=False)
        .size()
        .reset_index(name="n")
    )
    fits = ate(table, "event ~ treat", freq_weights="n").fit(), ate(data, "event ~ treat").fit()
    later = districts.query("round == 1").assign(event=lambda d: d["event"].where(d["seen"] == 1))
    arms = [
        ate(d, "event ~ arm", control="usual").fit() for d in (later, later.query("arm != 'food'"))
    ]
    for first, second in (fits, (arms[0].arms["cash"], arms[1])):
        pd.testing.assert_frame_equal(first.attrition(), second.attrition())
        for method in ("manski", "lee"):
            close(first.bounds(method).conf_int(), second.bounds(method).conf_int())


@pytest.mark.parametrize("model", [ate, iv, calibrated, tmle, two_stage])
def test_attrition_is_the_effect_on_being_lost(data, model):
    result = model(data, weights="age").fit()
    table, lost = result.attrition(), data["y"].isna()
    estimand = "UATE" if model in (ate, iv) else "cluster"
    method = "aipw" if model in (ate, iv) else "arithmetic"
    expected = ate(data.assign(y=lost), weights="age").fit(estimand, method).summary_frame()
    close(
        table.loc["difference", ["share", "se", "lower", "pvalue"]].astype(float),
        expected[["estimate", "se", "lower", "pvalue"]],
    )
    close(
        table[["people", "people_lost", "share"]][:2].astype(float),
        lost.groupby(data["treat"]).agg(["size", "sum", "mean"]),
    )
    assert "losses differ" in text(result)
    assert "losses differ" not in text(
        model(with_triples().assign(y=lambda d: d["y"].mask(d.index % 4 == 0))).fit()
    )


def test_keeping_a_cluster_whose_partner_is_lost(villages):
    data = villages.assign(y=villages["y"].mask(villages["cluster"].isin([1, 6, 9])))

    def fit(data, formula="y ~ treat"):
        return ate(data, formula, incomplete="keep").fit(**HOLDS)

    result = fit(data)
    close(result.params, data.groupby("treat")["y"].mean().diff()[1])
    same(fit(data.dropna()), result)
    assert (result.n_pairs, result.n_clusters, result.nobs) == (16, 29, data["y"].count())
    assert "3 lone clusters" in text(result)
    for formula in ("y ~ treat", "y ~ treat + baseline"):
        refits = np.array(
            [fit(data[data["pair"] != k], formula).params.iloc[0] for k in range(1, 17)]
        )
        close(fit(data, formula).bse, np.sqrt(15) * refits.std())
    close(result.subgroups("female").bse.iloc[1], fit(data.query("female == 1")).bse)
    complier = iv(data.assign(took_up=data["treat"]), incomplete="keep").fit(**HOLDS)
    same(complier, result)
    with pytest.warns(pc.InferenceWarning, match="NaN for pairs 1, 3, 5"):
        assert result.pair_effects["effect"].count() == 13
    with pytest.raises(pc.DesignError, match="without a partner"):
        result.model.fit(method="arithmetic")
    with pytest.raises(pc.DesignError, match="incomplete='drop'"):
        result.compare()
    with pytest.raises(ValueError, match="cannot take incomplete='keep'"):
        calibrated(data, incomplete="keep")


def test_the_girls_of_the_awards_trial_keep_their_rows():
    girls = real("achievement_awards_2001.csv").query("sex == 'Girl'")
    model = ate(girls, "Bagrut_status ~ treated", clusters="school_id", incomplete="keep")
    assert model.fit(**HOLDS).nobs == len(girls)


def test_bogota():
    vendors = real("bogota_vendors.csv").query("b_pair != 33")
    result = ate(
        vendors, "dayscorab ~ b_treat + b_dayscorab", pairs="b_pair", clusters="b_block"
    ).fit()
    assert result.attrition()["people_lost"].sum() == vendors["dayscorab"].isna().sum()
    wide, narrow = result.bounds("manski", (0, 7)), result.bounds("lee")
    assert wide.lower < narrow.lower < result.params.iloc[0] < narrow.upper < wide.upper
    assert "significance at 0.05 is gained" in " ".join(repr(result.tipping_point()).split())


def imputed(data, n=4):
    rng = np.random.default_rng(0)
    return [
        data.assign(y=data["y"].fillna(pd.Series(rng.normal(50, 9, len(data)), data.index)))
        for _ in range(n)
    ]


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: ate(d).fit(scale="ratio", method="arithmetic"),
        lambda d: iv(d).fit(method="arithmetic"),
        lambda d: tmle(d).fit(cov_type="influence curve"),
        lambda d: two_stage(d).fit(),
        lambda d: calibrated(d).fit().subgroups("female"),
        lambda d: ate(d).fit(method="arithmetic").meta_analysis("reml", True),
    ],
)
def test_rubins_rules(data, fit):
    fits = [fit(d) for d in imputed(data)]
    draws, pooled, nu = pd.concat([f.params for f in fits], axis=1), pc.pool(fits), 6
    between = 1.25 * draws.var(axis=1)
    total = sum(f.bse**2 for f in fits) / 4 + between
    share = between / total
    df = 1 / (share**2 / 3 + (nu + 3) / (nu * (nu + 1) * (1 - share)))
    close(pooled.summary_frame()[["estimate", "se", "df"]].T, [draws.mean(axis=1), total**0.5, df])
    close(pooled.pvalues, 2 * stats.t.sf(np.abs(pooled.tvalues), df))
    odds = share / (1 - share)
    close(pooled.frac_miss_info, (odds + 2 / (df + 3)) / (odds + 1))


def test_a_pooled_contrast_is_the_pool_of_that_contrast(data):
    frames = imputed(data)
    both = pc.pool(
        [pc.joint({n: ate(d, f"{n} ~ treat").fit() for n in ("y", "age")}) for d in frames]
    )
    close(
        both.test_homogeneity().pvalue,
        pc.pool([ate(d, "I(y - age) ~ treat").fit() for d in frames]).pvalues,
    )


@pytest.mark.parametrize(
    ("other", "what"),
    [
        (lambda d: calibrated(d, "y ~ treat").fit(), "models"),
        (lambda d: ate(d).fit(scale="ratio"), "scales"),
        (lambda d: ate(d.query("pair > 1")).fit(), "pairs"),
        (lambda d: ate(d, "y ~ treat + age").fit(), "covariates"),
        (lambda d: ate(d).fit("cluster"), "estimators"),
        (lambda d: ate(d, control=1).fit(), "effects"),
    ],
)
def test_pool_refuses_different_analyses(villages, other, what):
    with pytest.raises(pc.DesignError, match=f"different {what}"):
        pc.pool([ate(villages).fit(), other(villages)])


def test_mice_points_to_pool(data):
    imputer = mice.MICEData(data[["y", "treat", "pair", "cluster"]])
    with pytest.raises(NotImplementedError, match="pairclust.pool"):
        sm.MICE("y ~ treat", pc.PairedClusterATE, imputer, init_kwds=DESIGN).fit(1, 2)


def test_a_filled_fit_says_truly_why_it_has_no_rows(clinics):
    result = ate(clinics.assign(y=clinics["y"].mask(clinics.index < 5))).fit()
    with pytest.raises(pc.DesignError, match="missing outcomes are filled in"):
        result.sensitivity().subgroups("female")
