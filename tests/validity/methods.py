"""What is measured on each simulated trial.

Each suite yields (method, call). A call returns (estimate, lower, upper, p-value, truth,
cautioned), with NaN for what the method does not give.
"""

from functools import cache
from itertools import islice

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pairclust as pc
from pairclust.results.cautions import MARK

NAN = np.nan
DESIGN = {"pairs": "pair", "clusters": "cluster"}


def measured(result, truth, **interval):
    raw = result._results
    cautioned = any(note.startswith(MARK) for note in raw.notes)
    pvalue = raw.profile_pvalues[0] if interval else raw.pvalues[0]
    return raw.params[0], *raw.conf_int(**interval)[0], pvalue, truth, cautioned


def of_set(found, pvalue, truth):
    """A set in pieces has infinite width, and covers only if one piece does."""
    (lower, _), (_, upper) = found.intervals[0], found.intervals[-1]
    if lower <= truth <= upper and truth not in found:
        lower, upper = -np.inf, truth - 1
    return NAN, lower, upper, pvalue, truth, False


def inverted(result, truth, rng):
    test = result.randomization_test(exact=result.n_pairs <= 10, n_draws=999, rng=rng)
    return of_set(test.conf_set(), test.pvalue, truth)


def only_p(pvalue):
    return NAN, NAN, NAN, float(pvalue), NAN, False


def model(kind, formula, data, **options):
    return cache(lambda: kind.from_formula(formula, data, **DESIGN, **options))


def defaults(data, truth, cell, rng):
    plain = model(pc.PairedClusterATE, "y ~ treat", data)
    yield "ATE", lambda: measured(plain().fit(), truth["UATE"])
    yield "ATE, CR2", lambda: measured(plain().fit(cov_type="CR2"), truth["UATE"])
    yield "ATE, cluster", lambda: measured(plain().fit("cluster"), truth["cluster"])
    yield "Meta", lambda: measured(plain().fit().meta_analysis(), truth["cluster"])
    adjusted = model(pc.PairedClusterATE, "y ~ treat + x", data)
    yield "ATE + x", lambda: measured(adjusted().fit(), truth["UATE"])
    calibrated = model(pc.CalibratedPairedCluster, "y ~ treat + x", data)
    yield "Calibrated + x", lambda: measured(calibrated().fit(), truth["cluster"])
    targeted = model(pc.PairedClusterTMLE, "y ~ treat + wealth", data)
    yield "TMLE + wealth", lambda: measured(targeted().fit(), truth["sample_cluster"])


def large(data, truth, cell, rng):
    """The default variance beside CR2, where the effect is large."""
    return islice(defaults(data, truth, cell, rng), 2)


def options(data, truth, cell, rng):
    unit, cluster, seed = truth["UATE"], truth["cluster"], int(rng.integers(2**31))
    plain = model(pc.PairedClusterATE, "y ~ treat", data)
    fit = cache(lambda: plain().fit())
    sized = model(pc.PairedClusterATE, "y ~ treat", data, population="population")
    yield "ATE, SATE", lambda: measured(plain().fit("SATE"), truth["SATE"])
    for name in ("CATE", "PATE"):
        yield f"ATE, {name}", lambda n=name: measured(sized().fit(n), truth[n])
    for name in ("hajek", "horvitz-thompson"):
        yield f"ATE, {name}", lambda n=name: measured(plain().fit(method=n), unit)
    older = {"method": "harmonic", "cov_type": "donner-klar"}
    yield "ATE, harmonic, Donner-Klar", lambda: measured(plain().fit(**older), unit)
    yield "ATE, randomization", lambda: inverted(fit(), truth["SATE"], seed)
    adjusted = model(pc.PairedClusterATE, "y ~ treat + x", data)
    yield "ATE + x, randomization", lambda: inverted(adjusted().fit(), truth["SATE"], seed)

    calibrated = model(pc.CalibratedPairedCluster, "y ~ treat + x", data)
    yield "Calibrated + x, by size", lambda: measured(calibrated().fit("size"), unit)
    yield "Calibrated + x, randomization", lambda: inverted(calibrated().fit(), cluster, seed)
    if cell.outcome != "continuous":
        base = cell.settings()["control_mean"]
        family = sm.families.Binomial() if cell.outcome == "binary" else sm.families.Poisson()
        glm = model(pc.CalibratedPairedCluster, "y ~ treat + x", data, family=family)
        yield "Calibrated + x, logit or log link", lambda: measured(glm().fit(), cluster)
        by_unit, by_cluster = np.log1p(unit / base), np.log1p(cluster / base)
        yield "ATE, ratio", lambda: measured(plain().fit(scale="ratio"), by_unit)
        cr2 = {"scale": "ratio", "cov_type": "CR2"}
        yield "ATE, ratio, CR2", lambda: measured(plain().fit(**cr2), by_unit)
        yield "Calibrated + x, ratio", lambda: measured(glm().fit(scale="ratio"), by_cluster)
    if cell.outcome == "binary":
        odds = by_unit - np.log1p(-unit / (1 - base))
        yield "ATE, odds ratio", lambda: measured(plain().fit(scale="odds_ratio"), odds)

    meta = cache(lambda: fit().meta_analysis())
    for name in ("fixed", "dl", "reml", "bayes"):
        yield f"Meta, {name}", lambda n=name: measured(meta().model.fit(n), cluster)
    yield "Meta, reml, Knapp-Hartung", lambda: measured(meta().model.fit("reml", True), cluster)
    yield "Meta, profile", lambda: measured(meta(), cluster, method="profile")
    flips = {"exact": cell.pairs <= 5, "n_draws": 199, "rng": seed}
    yield "Meta, permutation", lambda: only_p(meta().permutation_test(**flips).pvalue)
    yield "Meta of calibrated", lambda: measured(calibrated().fit().meta_analysis(), cluster)

    targeted = model(pc.PairedClusterTMLE, "y ~ treat + wealth", data)
    yield "TMLE + wealth, population", lambda: measured(targeted().fit("population"), cluster)
    if cell.outcome != "continuous":
        ratio = ("population", "ratio")
        yield "TMLE + wealth, ratio", lambda: measured(targeted().fit(*ratio), by_cluster)
    wealth = model(pc.PairedClusterATE, "y ~ treat + wealth", data)
    yield "ATE + wealth, cluster", lambda: measured(wealth().fit("cluster"), cluster)
    if cell.pairs <= 25:
        own = truth["sample_cluster"]
        yield "TMLE, select", lambda: measured(targeted().fit(select=True), own)

    # Neither variable changes the effect, so the next two hypotheses are true in every cell.
    groups = cache(lambda: fit().subgroups("female"))
    yield "Homogeneity of subgroups", lambda: only_p(groups().test_homogeneity().pvalue)
    noise = data.assign(z=rng.normal(size=cell.pairs)[data["pair"] - 1])
    yield "Moderator", lambda: only_p(fit().moderators("z", data=noise).pvalues["z"])
    draws = {"exact": cell.pairs <= 10, "n_draws": 999, "rng": seed}
    yield "Max-t of subgroups", lambda: only_p(groups().randomization_test(**draws).pvalue.min())


def compliers(data, truth, cell, rng):
    iv = model(pc.PairedClusterIV, "y ~ [took_up ~ treat]", data)
    fit, effect = cache(lambda: iv().fit()), truth["CACE"]
    share = cell.settings()["compliers"]
    yield "IV", lambda: measured(fit(), effect)
    yield "IV, cluster", lambda: measured(iv().fit("cluster"), truth["cluster"] / share)
    yield "IV, CR2", lambda: measured(iv().fit(cov_type="CR2"), effect)
    yield (
        "IV, Anderson-Rubin",
        lambda: of_set(fit().anderson_rubin(), fit().reduced_form.pvalues.iloc[0], effect),
    )
    yield "IV, randomization", lambda: inverted(fit(), effect, rng)


def censored(data, truth, cell, rng):
    complete = model(pc.PairedClusterATE, "y ~ treat", data)
    yield "Complete pairs", lambda: measured(complete().fit("cluster"), truth["cluster"])
    targeted = model(pc.PairedClusterTMLE, "y ~ treat + wealth", data, censoring="treat * wealth")
    yield "TMLE, censoring", lambda: measured(targeted().fit("population"), truth["cluster"])


def peers(data, truth, cell, rng):
    def peer(fit):
        limits = fit.conf_int().loc["treat"]
        return fit.params["treat"], *limits, fit.pvalues["treat"], truth["UATE"], False

    plain = model(pc.PairedClusterATE, "y ~ treat", data)
    yield "ATE", lambda: measured(plain().fit(), truth["UATE"])
    yield "MixedLM", lambda: peer(smf.mixedlm("y ~ treat", data, groups="cluster").fit())
    dummies = "y ~ treat + C(pair)"
    yield "MixedLM, pair dummies", lambda: peer(smf.mixedlm(dummies, data, groups="cluster").fit())
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data["cluster"]}}
    yield "OLS, pair dummies, cluster errors", lambda: peer(smf.ols(dummies, data).fit(**errors))


SUITES = {suite.__name__: suite for suite in (defaults, large, options, compliers, censored, peers)}
