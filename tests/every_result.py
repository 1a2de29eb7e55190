"""One result of every kind. ``python -m tests.every_result`` saves them in today's format."""

import io
import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from sklearn.linear_model import LinearRegression

import pairclust as pc
from tests.helpers import (
    DATA,
    ate,
    calibrated,
    clinics,
    iv,
    quantile,
    stratified,
    survival,
    tmle,
    two_stage,
)


def three_arms(data):
    third = data.query("treat == 0").assign(treat=2, cluster=lambda d: d["cluster"] + 100)
    return pd.concat([data, third.assign(y=third["y"] + third["age"] / 9)])


def two_factors(data):
    second = data.assign(cluster=data["cluster"] + 100, y=data["y"] + data["cluster"] % 5)
    return pd.concat([data.assign(b=0), second.assign(b=1)]).rename(columns={"treat": "a"})


def two_rounds(data):
    return pd.concat([data.assign(round=0, y=data["baseline"]), data.assign(round=1)])


def complier_with_gaps(data):
    gaps = data.assign(age=data["age"].mask(data["visits"] == 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The gaps in 'age' differ")
        return iv(gaps, "y ~ [took_up ~ treat] + age", learner=LinearRegression()).fit()


MAKERS = {
    "ate": lambda d: ate(d, population="population").fit("CATE", method="arithmetic"),
    "adjusted": lambda d: ate(d, "y ~ treat + C(region)").fit(method="arithmetic"),
    "ratio": lambda d: ate(d, "visits ~ treat").fit(scale="ratio", method="arithmetic"),
    "iv": lambda d: iv(d).fit(method="arithmetic"),
    "calibrated": lambda d: calibrated(d).fit(),
    "probit": lambda d: calibrated(
        d, "event ~ treat + age", family=sm.families.Binomial(sm.families.links.Probit())
    ).fit(),
    "tmle": lambda d: tmle(d).fit(select=True, cov_type="influence curve"),
    "meta": lambda d: calibrated(d).fit().meta_analysis(method="ml"),
    "bayes": lambda d: ate(d).fit(method="arithmetic").meta_analysis("bayes"),
    "subgroups": lambda d: ate(d).fit(method="arithmetic").subgroups("female"),
    "moderators": lambda d: ate(d).fit(method="arithmetic").moderators("pair"),
    "joint": lambda d: pc.joint(
        {"score": ate(d).fit(method="arithmetic"), "complier": iv(d).fit(method="arithmetic")}
    ),
    "jackknife": lambda d: iv(d).fit(method="hajek", cov_type="jackknife"),
    "rate": lambda d: ate(d, "visits ~ treat", exposure="age").fit(
        scale="ratio", method="arithmetic"
    ),
    "two-stage": lambda d: two_stage(
        d, "visits ~ treat + baseline + wealth", trials="age", family=sm.families.Binomial()
    ).fit("ratio", method="clan"),
    "arms": lambda d: ate(three_arms(d), control=0).fit(method="arithmetic"),
    "rounds": lambda d: ate(two_rounds(d), time="round", before=0).fit(method="arithmetic"),
    "both covariates": lambda d: calibrated(d, cluster_covariates="wealth").fit(),
    "lost people": lambda d: ate(d.assign(y=d["y"].mask(d["visits"] == 0))).fit(
        method="arithmetic"
    ),
    "pooled": lambda d: pc.pool(
        [ate(d.assign(y=d["y"] + k * d["female"])).fit(method="arithmetic") for k in range(3)]
    ),
    "aipw": lambda d: ate(d, "y ~ treat + baseline + C(region)").fit(method="aipw"),
    "aipw complier": complier_with_gaps,
    "own baseline": lambda d: ate(
        two_rounds(d.assign(id=d.index)), time="round", before=0, person="id"
    ).fit(method="aipw"),
    "hazard": lambda d: survival(d, "age ~ treat + baseline", status="event").fit(),
    "risks of arms": lambda d: survival(
        three_arms(d).assign(cause=lambda t: np.where(t["y"] > t["baseline"], t["event"], 2)),
        "age ~ treat",
        status="cause",
        event=1,
        control=0,
    ).fit("risk", 60),
    "interactions": lambda d: ate(d, "y ~ treat * female + baseline").fit(),
    "interactions of arms": lambda d: ate(three_arms(d), "y ~ treat * female", control=0).fit(),
    "strata": lambda d: stratified(d.assign(stratum=d["pair"].clip(2, 4)), "y ~ treat + age").fit(),
    "no strata": lambda d: stratified(d, strata=False).fit().subgroups("female"),
    "levels": lambda d: stratified(
        d.assign(stratum=d["pair"] // 4), "y ~ treat + C(stratum)"
    ).fit(),
    "regression": lambda d: ate(three_arms(d), "y ~ treat + age", control=0).fit(
        method="regression"
    ),
    "Poisson regression": lambda d: ate(d, "visits ~ treat * female").fit(
        method="regression", scale="ratio"
    ),
    "two stages in strata": lambda d: stratified(
        d.assign(stratum=d["pair"] // 4), "y ~ treat + age", pc.PairedClusterTwoStage
    ).fit(),
    "family": lambda d: ate(d, "event ~ treat + age", family=sm.families.Binomial()).fit(),
    "weighted": lambda d: ate(
        d.assign(y=d["y"].mask(d["visits"] == 0)), "y ~ treat + age", missing="weight"
    ).fit(),
    "contrasts": lambda d: (
        ate(three_arms(d), control=0).fit(method="aipw").contrasts({"Either": [0.5, 0.5]})
    ),
    "quantiles": lambda d: quantile(three_arms(d), "y ~ treat + age", control=0).fit([0.3, 0.6]),
    "learner": lambda d: two_stage(d, learner=LinearRegression()).fit(),
    "default": lambda d: ate(
        d.assign(age=d["age"].mask(d.index % 9 == 0)), "y ~ treat + age"
    ).fit(),
    "stage 2": lambda d: two_stage(d, "y ~ treat + age + wealth").fit(),
    "mixed": lambda d: ate(d, "y ~ treat + age").fit(method="mixed"),
    "factorial": lambda d: ate(two_factors(d), "y ~ a + b + age", treatment=["a", "b"]).fit(),
    "default tmle": lambda d: tmle(d).fit(),
    "default meta": lambda d: ate(d).fit().meta_analysis(),
    "compliers by subgroup": lambda d: iv(d).fit().subgroups("female"),
    "pooled compliers": lambda d: pc.pool(
        [iv(d.assign(y=d["y"] + k * d["female"])).fit() for k in range(3)]
    ),
}


def days(data, **options):
    return pd.date_range("2026-01-01", periods=len(data), **options)


# Frames whose index a saved result has to keep.
INDEXES = {
    "dated": lambda d: d.set_axis(days(d)),
    "zoned": lambda d: d.set_axis(days(d, tz="Africa/Nairobi")),
    "utc": lambda d: d.set_axis(days(d, tz="UTC")),
    "dates": lambda d: d.set_axis(days(d).date),
    "periods": lambda d: d.set_axis(days(d).to_period("D")),
    "durations": lambda d: d.set_axis(pd.to_timedelta(d.index, "h")),
    "intervals": lambda d: d.set_axis(pd.interval_range(0, len(d))),
    "multi": lambda d: d.set_axis(pd.MultiIndex.from_arrays([d["region"], days(d)])),
    "text": lambda d: d.set_axis([f"p{i}" for i in d.index]),
}


def lost(data):
    return data.assign(y=data["y"].mask(data["cluster"].isin([1, 6])))


SPECIAL = {
    "lost clusters": lambda d: tmle(lost(d), "y ~ treat").fit(cov_type="influence curve"),
    "cdf link": lambda d: calibrated(
        d, "event ~ treat + age", family=sm.families.Binomial(sm.families.links.CDFLink(stats.t(5)))
    ).fit(),
    "arrays": lambda d: pc.PairedClusterATE(
        d["y"].to_numpy(),
        d["treat"].to_numpy(),
        pairs=d["pair"].to_numpy(),
        clusters=d["treat"].to_numpy(),
    ).fit(method="arithmetic"),
    "table": lambda d: pc.PairedClusterATE.from_summary(
        d.groupby(["pair", "treat"])["y"].agg(["mean", "size", "std"]).reset_index(),
        pairs="pair",
        treatment="treat",
        mean="mean",
        size="size",
        sd="std",
    ).fit(method="arithmetic"),
    "ratio subgroups": lambda d: (
        ate(d, "visits ~ treat").fit(scale="ratio", method="arithmetic").subgroups("female")
    ),
    "first stage": lambda d: iv(d).fit(method="arithmetic").first_stage,
}


def saved(result, remove_data=False):
    file = io.BytesIO()
    result.save(file, remove_data=remove_data)
    return file.getvalue()


def saved_path(version, suffix="pickle"):
    return DATA / f"results_format_{version}.{suffix}"


def files(data):
    """Yield the name and content of files as ``save`` writes them."""
    for name, make in MAKERS.items():
        yield f"without rows/{name}", saved(make(data), remove_data=True)
    for name, index in INDEXES.items():
        yield f"index/{name}", saved(ate(index(data), subset=index(data)["age"] > 45).fit())
    for name, make in SPECIAL.items():
        yield f"special/{name}", saved(make(data))


if __name__ == "__main__":
    from pairclust.saving.files import FORMAT_VERSION, PROTOCOL

    warnings.simplefilter("ignore")
    with zipfile.ZipFile(saved_path(FORMAT_VERSION, "zip"), "x", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files(clinics()):
            archive.writestr(name, content)
    with saved_path(FORMAT_VERSION).open("xb") as file:
        pickle.dump({name: make(clinics()) for name, make in MAKERS.items()}, file, PROTOCOL)
