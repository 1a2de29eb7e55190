"""Time pairclust beside its peers in one run: ``python -m tests.benchmarks``.

Every time runs from the frame to the fitted result. After a warm-up, pairclust and its peer are
timed in turn, so that a slow spell of the machine falls on both. Memory is the peak that
tracemalloc sees in a separate call, beyond the frame itself.
"""

import argparse
import os
import platform
import re
import time
import tracemalloc
import warnings
from importlib.metadata import version

import lifelines
import networkx as nx
import numpy as np
import pandas as pd
import pyfixest as pf
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import spatial, stats

import pairclust as pc

COVARIATES = " + ".join(f"x{j}" for j in range(10))
DESIGN = {"pairs": "pair", "clusters": "cluster"}


def trial(n_rows, n_pairs, n_covariates=0):
    """Rows in random order, which is the slow case."""
    rng = np.random.default_rng(0)
    cluster = rng.permutation(np.arange(n_rows) % (2 * n_pairs))
    treat = cluster % 2
    x = {f"x{j}": rng.normal(size=n_rows) for j in range(n_covariates)}
    score = 0.2 * treat + 0.3 * rng.normal(size=2 * n_pairs)[cluster] + 0.2 * sum(x.values())
    columns = {"pair": cluster // 2, "cluster": cluster, "treat": treat}
    columns["y"] = score + rng.normal(size=n_rows)
    if x:
        columns["event"] = 1.0 * (score + rng.logistic(size=n_rows) > 1)
    return pd.DataFrame(columns | x)


def one_turn(work):
    """Return the seconds of a call. A quick one is repeated, since its peer empties the caches."""
    times = []
    while sum(times) < 0.05:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return np.median(times)


def in_turn(*works, budget=4.0):
    """Return the seconds that each call takes, with a row for each of at least five rounds."""
    for work in works:
        work()
    rounds, start = [], time.perf_counter()
    while len(rounds) < 5 or time.perf_counter() < start + budget:
        rounds.append([one_turn(work) for work in works])
    return np.array(rounds)


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def ate(data, formula="y ~ treat", **options):
    return lambda: pc.PairedClusterATE.from_formula(formula, data, **DESIGN).fit(**options)


def calibrated(data, formula, **options):
    return lambda: pc.CalibratedPairedCluster.from_formula(formula, data, **DESIGN, **options).fit()


def mixedlm(data, formula="y ~ treat"):
    return lambda: smf.mixedlm(formula, data, groups="cluster").fit()


def floor(data):
    def work():
        pd.factorize(data["pair"])
        codes = pd.factorize(data["cluster"])[0]
        y, n = data["y"].to_numpy(), np.bincount(codes)
        mean = np.bincount(codes, y) / n
        return np.bincount(codes, (y - mean[codes]) ** 2) / (n - 1)

    return work


def large_trial():
    """The models that refit, on 300 pairs of 500 people a cluster and four covariates."""
    data, tenth, x = trial(300_000, 300, 4), trial(30_000, 30, 4), "x0 + x1 + x2 + x3"
    formula, logit = f"event ~ treat + {x}", sm.families.Binomial()
    feglm = ("one pyfixest.feglm fit", lambda: pf.feglm(f"event ~ {x} | cluster", data, "logit"), 1)
    fepois = ("one pyfixest.fepois fit", lambda: pf.fepois(f"event ~ {x} | cluster", data), 1)
    for name, family, peer in (("logit", logit, feglm), ("Poisson", sm.families.Poisson(), fepois)):
        yield (
            f"Calibrated, {name}, 300,000 rows, 300 pairs, whole jackknife",
            calibrated(data, formula, family=family),
            [peer, ("ours on 30 pairs", calibrated(tenth, formula, family=family), 1 / 15)],
        )
    yield (
        "Two-stage, logit, 300,000 rows, 300 pairs",
        lambda: pc.PairedClusterTwoStage.from_formula(formula, data, **DESIGN, family=logit).fit(),
        [feglm],
    )

    yield (
        "TMLE, `select=True`, influence curve, 300,000 rows, 300 pairs",
        lambda: pc.PairedClusterTMLE.from_formula(formula, data, **DESIGN).fit(
            select=True, cov_type="influence curve"
        ),
        [feglm],
    )
    third = trial(10_000, 100, 4)

    def targeted(**options):
        model = pc.PairedClusterTMLE
        return lambda: model.from_formula(formula, third, **DESIGN).fit(select=True, **options)

    peer = ("our fit without the jackknife", targeted(cov_type="influence curve"), 1 / 25)
    yield "TMLE, `select=True`, 10,000 rows, 100 pairs, whole jackknife", targeted(), [peer]


def adjusted(data):
    formula = f"y ~ treat + {COVARIATES}"
    fixest = lambda: pf.feols(f"{formula} | pair", data, vcov={"CRV1": "cluster"})  # noqa: E731
    yield (
        f"AIPW, {len(data):,} rows, 10 covariates, whole jackknife",
        ate(data, formula),
        [("one pyfixest fit", fixest, 3), ("our calibrated fit", calibrated(data, formula), None)],
    )


def protocols():
    """The regression with set intercepts, and the default fit with a family or weights."""
    data = trial(300_000, 300, 10)
    linear, binary = (f"{y} ~ treat + {COVARIATES}" for y in ("y", "event"))
    size, errors = "300,000 rows, 10 covariates, whole jackknife", {"CRV1": "cluster"}
    feols = ("one pyfixest fit", lambda: pf.feols(f"{linear} | pair", data, vcov=errors), 3)
    fepois = (
        "one pyfixest.fepois fit",
        lambda: pf.fepois(f"{binary} | pair", data, vcov=errors),
        1,
    )
    yield f"Regression, least squares, {size}", ate(data, linear, method="regression"), [feols]
    poisson = {"method": "regression", "scale": "ratio"}
    yield f"Regression, Poisson, {size}", ate(data, binary, **poisson), [fepois]
    design = {"strata": data["pair"] % 10, "clusters": "cluster"}
    yield (
        "The same in 10 strata",
        lambda: pc.PairedClusterATE.from_formula(binary, data, **design).fit(**poisson),
        [fepois],
    )

    def logit(data, **keywords):
        keywords |= DESIGN | {"family": sm.families.Binomial()}
        return lambda: pc.PairedClusterATE.from_formula(binary, data, **keywords).fit()

    feglm = ("one pyfixest logit", lambda: pf.feglm(binary, data, "logit", vcov=errors))
    with_pairs = lambda: pf.feglm(f"{binary} | pair", data, "logit", vcov=errors)  # noqa: E731
    yield (
        f"`family=`, logit, {size}",
        logit(data),
        [(*feglm, 1), ("with pair effects", with_pairs, 1)],
    )
    lost = np.random.default_rng(3).logistic(size=len(data)) + 0.5 * data["x0"] > 1.4
    weighted = logit(data.assign(event=data["event"].mask(lost)), missing="weight")
    yield 'The same with `missing="weight"`, a fifth lost', weighted, [(*feglm, 1 / 3)]


def quantiles():
    data, formula = trial(300_000, 300, 10), f"y ~ treat + {COVARIATES}"
    model, deciles = pc.PairedClusterQuantile, np.arange(1, 10) / 10
    yield (
        "Nine adjusted deciles with their covariance, 300,000 rows, 10 covariates",
        lambda: model.from_formula(formula, data, **DESIGN).fit(deciles),
        [("one statsmodels QuantReg fit", lambda: smf.quantreg(formula, data).fit(0.5), 2)],
    )


def interactions():
    data, tenth = trial(300_000, 300, 10), trial(30_000, 300, 10)
    formula = f"y ~ treat * {COVARIATES}"
    fixest = lambda: pf.feols(f"{formula} | pair", data, vcov={"CRV1": "cluster"})  # noqa: E731
    yield (
        "`treat * x`, 300,000 rows, 10 covariates, whole jackknife",
        ate(data, formula),
        [("one pyfixest fit", fixest, 2), ("ours on 30,000 rows", ate(tenth, formula), 1 / 12)],
    )


def strata():
    def fit(data, strata):
        keywords = {"strata": strata, "clusters": "cluster"}
        return lambda: pc.PairedClusterATE.from_formula(formula, data, **keywords).fit()

    formula = f"y ~ treat + {COVARIATES}"
    data = trial(300_000, 300, 10).assign(pair=lambda rows: rows["pair"] % 10)
    fixest = lambda: pf.feols(f"{formula} | pair", data, vcov={"CRV1": "cluster"})  # noqa: E731
    name = "10 strata, 600 clusters, 300,000 rows, 10 covariates, whole jackknife"
    yield name, fit(data, "pair"), [("one pyfixest fit", fixest, 3)]
    yield (
        "No strata, 50,000 clusters, 500,000 rows, 10 covariates",
        fit(trial(500_000, 25_000, 10), False),
        [("ours on a tenth", fit(trial(50_000, 2_500, 10), False), 1 / 12)],
    )


def many_dummies():
    """Five times the strata or the arms, in trials of five times the rows."""

    def levels(n_strata, lost, **keywords):
        data = trial(300 * n_strata, 3 * n_strata, 2).eval("district = pair // 3")
        data["event"] = data["event"].mask(lost & (np.arange(len(data)) % 7 == 0))
        keywords |= {"strata": "district", "clusters": "cluster"}
        formula = "event ~ treat + x0 + x1 + C(district)"
        return lambda: pc.PairedClusterATE.from_formula(formula, data, **keywords).fit()

    for name, lost, keywords in (
        ("`family=`", False, {"family": sm.families.Binomial()}),
        ('`missing="weight"`', True, {"missing": "weight"}),
    ):
        peer = ("ours on 20 strata", levels(20, lost, **keywords), 1 / 6)
        yield f"`C(district)` with {name}, 100 strata", levels(100, lost, **keywords), [peer]

    def arms(n_arms):
        data = trial(3000 * n_arms, 10 * n_arms, 2)
        data = data.assign(pair=data["cluster"] // n_arms, treat=data["cluster"] % n_arms)
        model, formula = pc.PairedClusterATE, "event ~ treat + x0 + x1"
        options = {"method": "regression", "scale": "odds_ratio"}
        return lambda: model.from_formula(formula, data, **DESIGN, control=0).fit(**options)

    yield "Logistic regression, 10 arms", arms(10), [("ours on 2 arms", arms(2), 1 / 6)]


def cohort(n_rows, n_pairs, decimals=0):
    """Three years of follow-up, in days."""
    data, rng = trial(n_rows, n_pairs), np.random.default_rng(1)
    days = np.round(2000 * np.exp(data["y"]), decimals)
    end = np.minimum(np.round(rng.exponential(3000, n_rows), decimals), 1095)
    return data.assign(y=np.minimum(days, end), status=1 * (days <= end))


def hazard(data):
    model = pc.PairedClusterSurvival
    return lambda: model.from_formula("y ~ treat", data, status="status", **DESIGN).fit()


def survival():
    data = cohort(300_000, 300)
    cox = lambda: lifelines.CoxPHFitter().fit(data[["y", "status", "treat"]], "y", "status")  # noqa: E731
    name = "Hazard ratio, 300,000 people, 300 pairs, whole jackknife"
    yield name, hazard(data), [("one lifelines Cox fit", cox, 10)]


def ten_outcomes():
    data, rng = trial(300_000, 300, 10), np.random.default_rng(2)
    names = [f"y{j}" for j in range(10)]
    data = data.assign(**{name: data["y"] + rng.normal(size=len(data)) for name in names})
    formulas = {name: [f"{name} ~ treat", f"{name} ~ treat + {COVARIATES}"] for name in names}

    def table():
        fits = {n: [ate(data, f)() for f in own] for n, own in formulas.items()}
        return pc.outcomes_table(fits, adjust="holm").as_html()

    def fixest():
        for formula in (formula for own in formulas.values() for formula in own):
            pf.feols(f"{formula} | pair", data, vcov={"CRV1": "cluster"})

    plan = pc.AnalysisPlan(treatment="treat", **DESIGN, outcomes=names, covariates=COVARIATES)
    peer = "the same 20 pyfixest fits"
    yield "Outcomes table, 10 outcomes crude and adjusted, 300,000 rows", table, [(peer, fixest, 5)]
    report = lambda: plan.run(data, progress=False).as_html()  # noqa: E731
    yield "Their whole report, from a plan", report, [(peer, fixest, None)]


def contests():
    """Yield the work, our call, and each peer with the speed-up aimed for."""
    small, large = trial(32_000, 50), trial(1_000_000, 500)
    fixest = lambda: pf.feols("y ~ treat | pair", small, vcov={"CRV1": "cluster"})  # noqa: E731
    yield (
        "The default fit, 32,000 rows, 50 pairs",
        ate(small),
        [
            ("MixedLM", mixedlm(small), 100),
            ("pyfixest, pair effects", fixest, 5),
        ],
    )
    one, formula = trial(32_000, 50, 1), "y ~ treat + x0"
    peer = "MixedLM", mixedlm(one, formula)
    yield "The default fit, 32,000 rows, a covariate", ate(one, formula), [(*peer, 60)]
    name = '`method="mixed"`, 32,000 rows, a covariate, whole jackknife'
    yield name, ate(one, formula, method="mixed"), [(*peer, 20)]
    yield (
        "The default fit, 1,000,000 rows, 500 pairs",
        ate(large),
        [
            ("floor: factorize and bincount", floor(large), 1 / 1.5),
        ],
    )

    yield (
        "Hajek jackknife, 32,000 rows, 50 pairs",
        ate(small, method="hajek"),
        [("our arithmetic fit", ate(small, method="arithmetic"), 1 / 1.2)],
    )
    arms = large.assign(pair=large["cluster"] // 7, treat=large["cluster"] % 7).query("pair < 142")
    yield (
        "Seven arms, 994,000 rows, 142 sets",
        lambda: pc.PairedClusterATE.from_formula("y ~ treat", arms, **DESIGN, control=0).fit(),
        [("our fit of two arms, 1,000,000 rows", ate(large), None)],
    )
    yield from large_trial()

    wide = trial(1_000_000, 500, 10)
    yield (
        "Calibrated, linear, 1,000,000 rows, 10 covariates, whole jackknife",
        calibrated(wide, f"y ~ treat + {COVARIATES}"),
        [("one pyfixest fit", lambda: pf.feols(f"y ~ {COVARIATES} | cluster", wide), 2)],
    )
    yield from adjusted(trial(300_000, 300, 10))
    yield from adjusted(wide)
    yield from protocols()
    yield from quantiles()
    yield from interactions()
    yield from strata()
    yield from many_dummies()
    yield from survival()
    yield from ten_outcomes()
    binary, family = trial(32_000, 50, 10), sm.families.Binomial()
    glm = lambda: smf.glm(f"event ~ C(cluster) + {COVARIATES}", binary, family=family).fit()  # noqa: E731
    yield (
        "Calibrated, logit, 32,000 rows, 10 covariates, 50 refits",
        calibrated(binary, f"event ~ treat + {COVARIATES}", family=family),
        [("one statsmodels GLM fit", glm, 4)],
    )
    seven, formula = trial(490, 7, 4), "y ~ treat + x0 + x1 + x2 + x3"
    yield (
        "Calibrated fit and compare(), 7 pairs",
        lambda: calibrated(seven, formula)().compare(),
        [("one MixedLM fit", mixedlm(seven, formula), 1 / 2)],
    )

    fits = {m: ate(trial(40 * m, m))() for m in (18, 40)}
    effects = fits[18].pair_effects["effect"].to_numpy()
    options = {"permutation_type": "samples", "n_resamples": np.inf, "vectorized": True}
    scipy_test = lambda: stats.permutation_test((effects,), np.mean, **options)  # noqa: E731
    for m, aim in ((18, 500), (40, 1)):
        peers = [("scipy permutation_test, 18 pairs", scipy_test, aim)]
        yield f"Exact p-value from a fit, {m} pairs", fits[m].randomization_test, peers
    yield (
        "Exact interval from a fit, 40 pairs",
        lambda: fits[40].randomization_test().conf_int(),
        [("our exact p-value", fits[40].randomization_test, 1 / 12)],
    )
    uneven = trial(4800, 24).assign(pair=lambda t: t["cluster"] // 12)
    uneven["treat"] = 1 * (uneven["cluster"] % 4 == 0)
    keywords = {"strata": "pair", "clusters": "cluster"}
    test = (
        pc.PairedClusterATE.from_formula("y ~ treat", uneven, **keywords).fit().randomization_test
    )
    name = "Studentized interval from a fit, 4 strata of (3, 9)"
    yield name, lambda: test().conf_int(), [("our studentized p-value", test, 1 / 12)]

    sites = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 4)), columns=list("abcd"))

    def networkx_pairs():
        distance = spatial.distance.squareform(spatial.distance.pdist(sites, "mahalanobis"))
        return nx.min_weight_matching(nx.from_numpy_array(distance))

    ours = lambda: pc.design.match_pairs(sites, list("abcd"))  # noqa: E731
    yield "Optimal pairing, 200 clusters", ours, [("networkx", networkx_pairs, 100)]


def run_contests(only):
    print("| Work | Time | Memory | Peer | Its memory | Speed-up | Quartiles | Aim |")
    print("| --- | ---: | ---: | --- | ---: | ---: | ---: | ---: |")
    for name, ours, peers in contests():
        if not re.search(only, name):
            continue
        memory = megabytes(ours)
        for j, (peer, work, aim) in enumerate(peers):
            own, theirs = in_turn(ours, work).T
            quartiles = np.percentile(theirs / own, [25, 50, 75])
            low, ratio, high = (f"{float(f'{value:.3g}'):,g}" for value in quartiles)
            verdict = "" if aim is None else f"{aim:.3g}" + " (missed)" * int(quartiles[1] < aim)
            first = f"{name} | {1000 * np.median(own):,.1f} ms | {memory:,.0f} MB"
            print(
                f"| {' | | ' if j else first} | {peer} | {megabytes(work):,.0f} MB | {ratio} | "
                f"{low}\u2013{high} | {verdict} |",
                flush=True,
            )


def growth():
    """Yield a description, the columns used, and the call."""
    for n_rows, n_pairs in (
        (10**6, 500),
        (10**7, 500),
        (10**6, 5_000),
        (10**6, 50_000),
        (10**7, 50_000),
    ):
        data = trial(n_rows, n_pairs)
        yield f"ATE, {n_pairs:,} pairs", data, ate(data)
    data = trial(10**6, 50_000, 2).drop(columns="event")
    yield (
        "ATE, 50,000 pairs, 2 covariates, CR2",
        data,
        ate(data, "y ~ treat + x0 + x1", method="arithmetic"),
    )
    yield "Calibrated, 50,000 pairs, 2 covariates", data, calibrated(data, "y ~ treat + x0 + x1")
    for n_rows, n_pairs in ((300_000, 500), (3 * 10**6, 500), (10**6, 5_000), (10**6, 50_000)):
        data = trial(n_rows, n_pairs, 10).drop(columns="event")
        work = ate(data, f"y ~ treat + {COVARIATES}")
        yield f"AIPW, {n_pairs:,} pairs, 10 covariates", data, work
    for n_pairs, decimals in ((300, 0), (3000, 0), (300, 6), (3000, 6)):
        data = cohort(300_000, n_pairs, decimals)
        times = data["y"][data["status"] == 1].nunique()
        yield f"Hazard ratio, {n_pairs:,} pairs, {times:,} event times", data, hazard(data)
    data = trial(5 * 10**6, 500)
    data["g"] = np.random.default_rng(1).integers(10, size=len(data))
    yield "ATE, 500 pairs, `C(g)` with 10 levels", data, ate(data, "y ~ treat + C(g)")
    data["treat"] = np.array(["control", "treated"], dtype=object)[data["treat"]]
    for name in data.columns.drop(["y", "treat"]):
        labels = np.array([f"{name} {i}" for i in range(data[name].max() + 1)], dtype=object)
        data[name] = labels[data[name]]
    yield "The same, with every label as text", data, ate(data, "y ~ treat + C(g)")


def run_growth(only):
    print("\n| Work | Rows | Time | Extra memory | Over the columns used |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name, data, work in growth():
        if re.search(only, name):
            own, memory = np.median(in_turn(work, budget=2.0)), megabytes(work)
            columns = data.memory_usage(index=False).sum() / 1e6
            print(
                f"| {name} | {len(data):,} | {own:.3f} s | "
                f"{memory:,.0f} MB | {memory / columns:.2f} |",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="?", default="", help="run the rows whose name has this pattern"
    )
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    names = (
        "numpy",
        "pandas",
        "scipy",
        "statsmodels",
        "pyfixest",
        "lifelines",
        "networkx",
        "rustworkx",
    )
    versions = ", ".join(f"{name} {version(name)}" for name in names)
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(f"{versions}\n")
    run_contests(only)
    run_growth(only)


if __name__ == "__main__":
    main()
