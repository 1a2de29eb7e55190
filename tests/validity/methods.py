"""What is measured on each simulated trial.

Each suite yields (method, call). A call returns (estimate, lower, upper, p-value, truth,
cautioned), with NaN for what the method does not give.
"""

from functools import cache, partial
from itertools import islice

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import pairclust as pc

NAN = np.nan
ARITHMETIC = {"method": "arithmetic"}
DESIGN = {"pairs": "pair", "clusters": "cluster"}


def measured(result, truth, **interval):
    raw = result._results
    cautioned = any(note.kind == "caution" for note in raw.notes)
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


def ratio_truth(truth, cell):
    return np.log1p(truth / cell.settings()["control_mean"])


def people(data, truth, cell, rng):
    """The average over people: the default, and the estimator of Imai, King and Nall."""
    plain, unit = model(pc.PairedClusterATE, "y ~ treat", data), truth["UATE"]
    yield "Default", lambda: measured(plain().fit(), unit)
    yield "Arithmetic", lambda: measured(plain().fit(**ARITHMETIC), unit)
    adjusted = model(pc.PairedClusterATE, "y ~ treat + x", data)
    yield "Default + x", lambda: measured(adjusted().fit(), unit)
    if cell.outcome != "continuous":
        ratio = ratio_truth(unit, cell)
        yield "Default, ratio", lambda: measured(plain().fit(scale="ratio"), ratio)
        yield "Default + x, ratio", lambda: measured(adjusted().fit(scale="ratio"), ratio)


def exact(data, truth, cell, rng):
    """The exact test of the default fit, and the interval that inverts it."""
    sides = {"Exact": "y ~ treat", "Exact + x + wealth": "y ~ treat + x + wealth"}
    for name, formula in sides.items():
        made = model(pc.PairedClusterATE, formula, data)
        yield name, lambda made=made: inverted(made().fit(), truth["SATE"], rng)


def adjusted(data, truth, cell, rng):
    """The default fit with covariates of the person, of the cluster and of pure noise."""
    noise = {f"z{j}": rng.normal(size=len(data)) for j in range(10)}
    data, unit = data.assign(**noise), truth["UATE"]
    options, kind, start = {}, pc.PairedClusterATE, "y ~ treat"
    if cell.outcome == "binary":
        options, unit = {"scale": "ratio"}, ratio_truth(unit, cell)
    if cell.case == "strong":
        kind, start, unit = pc.PairedClusterIV, "y ~ [took_up ~ treat]", truth["CACE"]
    sides = {"crude": "", "x": " + x", "x, wealth": " + x + wealth"}
    sides["x, wealth, 10 of noise"] = " + ".join(["", "x", "wealth", *noise])
    if cell.case == "learner":
        tree = DecisionTreeRegressor(max_depth=3, min_samples_leaf=20, random_state=0)
        learning = model(kind, f"{start} + x + z0", data, learner=tree)
        yield "x, noise, a tree", lambda: measured(learning().fit(**options), unit)
        sides = {"crude": ""}
    for name, side in sides.items():
        made = model(kind, start + side, data)
        yield name, lambda made=made: measured(made().fit(**options), unit)
        if name == "x, wealth":
            hajek = options | {"method": "hajek"}
            yield "Hajek: x, wealth", lambda m=made, o=hajek: measured(m().fit(**o), unit)


def survival(data, truth, cell, rng):
    """The three measures, crude and adjusted; and in one cell, what is run in their place."""
    for name, side in (("crude", ""), ("x, wealth", " + x + wealth")):
        made = model(pc.PairedClusterSurvival, f"y ~ treat{side}", data, status="status")
        for measure in ("hazard", "risk", "rmst"):
            yield f"{measure}, {name}", lambda m=made, k=measure: measured(m().fit(k, 1), truth[k])
    if cell.effect != "null":
        return

    def stratified():
        fit = sm.PHReg(data["y"], data[["treat"]], data["status"], strata=data["pair"]).fit()
        return fit.params[0], *fit.conf_int()[0], fit.pvalues[0], 0.0, False

    yield "Cox stratified by pair", stratified
    crude = model(pc.PairedClusterSurvival, "y ~ treat", data, status="status")
    yield "Log-rank randomization", lambda: only_p(crude().fit().randomization_test().pvalue)


def steep(data, truth, cell, rng):
    """Beyond the grid: very unequal sizes, and an effect that grows twice as fast."""
    return people(data, truth, cell, rng)


def large(data, truth, cell, rng):
    """Where the effect is large, the variance of Imai, King and Nall grows with it."""
    return islice(people(data, truth, cell, rng), 2)


def clusters(data, truth, cell, rng):
    """The defaults of the models that average over clusters or pairs."""
    plain, cluster = model(pc.PairedClusterATE, "y ~ treat", data), truth["cluster"]
    yield "ATE, cluster", lambda: measured(plain().fit("cluster"), cluster)
    yield "Meta", lambda: measured(plain().fit("cluster").meta_analysis(), cluster)
    yield "Meta, ml", lambda: measured(plain().fit("cluster").meta_analysis("ml"), cluster)
    calibrated = model(pc.CalibratedPairedCluster, "y ~ treat + x", data)
    yield "Calibrated + x", lambda: measured(calibrated().fit(), cluster)
    both = model(pc.CalibratedPairedCluster, "y ~ treat + x", data, cluster_covariates="wealth")
    yield "Calibrated + x + wealth", lambda: measured(both().fit(), cluster)
    stages = model(pc.PairedClusterTwoStage, "y ~ treat + x", data)
    yield "Two-stage + x", lambda: measured(stages().fit(), cluster)
    targeted = model(pc.PairedClusterTMLE, "y ~ treat + wealth", data)
    yield "TMLE + wealth", lambda: measured(targeted().fit(), cluster)
    curve = {"cov_type": "influence curve"}
    yield (
        "TMLE + wealth, influence curve",
        lambda: measured(targeted().fit(**curve), truth["sample_cluster"]),
    )


def events(data, truth, cell, rng):
    """Rates with one ratio in every cluster; `wealth` may be noise that leans to the treated."""
    data = data.assign(time=1.0)
    if cell.case == "imbalanced":
        data["wealth"] = with_noise(data, rng, ["wealth"])["wealth"] + data["treat"]
    ratio, rate = ratio_truth(truth["UATE"], cell), {"exposure": "time"}
    poisson = rate | {"family": sm.families.Poisson()}
    stages = model(pc.PairedClusterTwoStage, "y ~ treat + x + wealth", data, **poisson)
    yield "Two-stage + x + wealth, ratio", lambda: measured(stages().fit("ratio"), ratio)
    yield "Two-stage + x + wealth", lambda: measured(stages().fit(), truth["cluster"])
    clan = {"method": "clan"}
    yield "clan + x + wealth, ratio", lambda: measured(stages().fit("ratio", **clan), ratio)
    if cell.case:
        return
    crude = model(pc.PairedClusterTwoStage, "y ~ treat", data, **rate)
    yield "Two-stage, ratio", lambda: measured(crude().fit("ratio"), ratio)
    plain = model(pc.PairedClusterATE, "y ~ treat", data, **rate)
    fit = cache(lambda: plain().fit(scale="ratio"))
    yield "Default, ratio", lambda: measured(fit(), ratio)
    mantel = {"method": "harmonic", "cov_type": "jackknife", "scale": "ratio"}
    yield "Mantel-Haenszel, jackknife", lambda: measured(plain().fit(**mantel), ratio)
    yield "Randomization, ratio", lambda: inverted(fit(), ratio, rng)


def missing(data, truth, cell, rng):
    """Losses that put the truth at the very end of the bounds; or that depend on x and the arm."""
    y, treated, effect = data["y"], data["treat"] == 1, truth["UATE"]
    if cell.case == "imputed":
        fits = [model(pc.PairedClusterATE, "y ~ treat", d)().fit() for d in imputations(data, rng)]
        yield "Pooled over 10 imputations", lambda: measured(pc.pool(fits), effect)
        return
    if cell.case == "manski":
        lost = (y != treated) & (rng.random(len(y)) < 0.3)
    else:
        share = np.where(treated, 0.28 if "near" in cell.case else 0.15, 0.3)
        lost = y - effect * treated < special.ndtri(share)

    def bounds():
        fit = model(pc.PairedClusterATE, "y ~ treat", data.assign(y=y.mask(lost)))().fit()
        return NAN, *fit.bounds(cell.case.partition(",")[0]).conf_int(), NAN, effect, False

    yield f"Bounds, {cell.case}", bounds


def imputations(data, rng):
    """Draw from the posterior of a regression on x with an intercept for each cluster."""
    cluster, x, y = (data[name].to_numpy() for name in ("cluster", "x", "y"))
    cluster, seen = cluster - 1, ~np.isnan(y)
    n = np.bincount(cluster, seen)
    # The rare cluster with no outcome borrows the trial's mean, as if from one person.
    mean_x, mean_y = (
        np.where(
            n > 0, np.bincount(cluster, np.where(seen, v, 0)) / np.maximum(n, 1), v[seen].mean()
        )
        for v in (x, y)
    )
    dx, dy = x - mean_x[cluster], (y - mean_y[cluster])[seen]
    information = dx[seen] @ dx[seen]
    slope = dx[seen] @ dy / information
    for _ in range(10):
        sd = np.sqrt(np.sum((dy - slope * dx[seen]) ** 2) / rng.chisquare(seen.sum() - len(n) - 1))
        levels = rng.normal(mean_y, sd / np.sqrt(np.maximum(n, 1)))
        draw = rng.normal(levels[cluster] + rng.normal(slope, sd / information**0.5) * dx, sd)
        yield data.assign(y=np.where(seen, y, draw))


def groups(data, truth, cell, rng):
    sizes = list(map(int, cell.case.split()))
    group = np.repeat(np.arange(len(sizes)), sizes)[data["pair"] - 1]
    fit = cache(model(pc.PairedClusterATE, "y ~ treat", data)().fit)
    yield "Homogeneity", lambda: only_p(fit().subgroups(group).test_homogeneity().pvalue)
    if cell.case in ("3 3", "5 25"):
        yield "Within clusters", lambda: only_p(fit().subgroups("female").test_homogeneity().pvalue)


def arms(data, truth, cell, rng):
    """Four arms with no effect, from two trials whose pairs are laid side by side."""
    other = pc.datasets.simulate_trial(**cell.settings(), rng=rng)
    both = pd.concat([data, other.assign(cluster=other["cluster"] + 2 * cell.pairs)])
    labels = rng.permuted(np.tile(np.arange(4), (cell.pairs, 1)), axis=1)
    place = (both["cluster"] - 1) % 2 + 2 * (both["cluster"] > 2 * cell.pairs)
    both["treat"] = labels[both["pair"] - 1, place]
    fit = cache(lambda: model(pc.PairedClusterATE, "y ~ treat", both, control=0)().fit())

    def together():
        # All intervals cover zero exactly where no adjusted p-value rejects.
        missed = fit().pvalues_simultaneous.min() <= 0.05
        return NAN, float(missed), 1.0, NAN, 0.0, False

    yield "Simultaneous intervals", together
    yield "Max-t", lambda: only_p(fit().randomization_test(n_draws=999, rng=rng).pvalue.min())


def options(data, truth, cell, rng):
    unit, cluster, seed = truth["UATE"], truth["cluster"], int(rng.integers(2**31))
    plain = model(pc.PairedClusterATE, "y ~ treat", data)
    published = partial(plain().fit, **ARITHMETIC)
    fit = cache(published)
    yield "Arithmetic, SATE", lambda: measured(published(estimand="SATE"), truth["SATE"])
    for name in ("CR2", "jackknife"):
        yield f"Arithmetic, {name}", lambda n=name: measured(published(cov_type=n), unit)
    for name in ("hajek", "horvitz-thompson"):
        options = {"method": name, "cov_type": "design"}
        yield f"{name}, design", lambda o=options: measured(plain().fit(**o), unit)
    yield "Arithmetic, randomization", lambda: inverted(fit(), truth["SATE"], seed)
    adjusted = model(pc.PairedClusterATE, "y ~ treat + x", data)
    yield "Arithmetic + x", lambda: measured(adjusted().fit(**ARITHMETIC), unit)
    calibrated = model(pc.CalibratedPairedCluster, "y ~ treat + x", data)
    yield "Calibrated + x, by size", lambda: measured(calibrated().fit("size"), unit)
    if cell.outcome == "binary":
        odds = {"scale": "odds_ratio"}
        yield "Arithmetic, odds ratio", lambda: measured(published(**odds), 0.0)
        yield (
            "Arithmetic, odds ratio, randomization",
            lambda: inverted(published(**odds), 0.0, seed),
        )
        logit = model(
            pc.CalibratedPairedCluster, "y ~ treat + x", data, family=sm.families.Binomial()
        )
        yield "Calibrated + x, logit, ratio", lambda: measured(logit().fit(scale="ratio"), 0.0)
    if cell.pairs == 10:
        targeted = model(pc.PairedClusterTMLE, "y ~ treat + wealth", data)
        chosen = {"select": True}
        yield "TMLE, select, jackknife", lambda: measured(targeted().fit(**chosen), cluster)
        learning = model(
            pc.PairedClusterTwoStage, "y ~ treat + x + wealth", data, learner=LinearRegression()
        )
        yield "Two-stage, learner", lambda: measured(learning().fit(), cluster)


def compliers(data, truth, cell, rng):
    """Anderson and Rubin's interval, and with weak take-up Wald's beside it."""
    iv, effect = model(pc.PairedClusterIV, "y ~ [took_up ~ treat]", data), truth["CACE"]
    fit = cache(lambda: iv().fit())
    yield "Default IV", lambda: measured(fit(), effect)
    adjusted = model(pc.PairedClusterIV, "y ~ [took_up ~ treat] + x", data)
    yield "Default IV + x", lambda: measured(adjusted().fit(), effect)
    yield "Arithmetic IV", lambda: measured(iv().fit(**ARITHMETIC), effect)
    if cell.case == "weak":
        yield "Wald", lambda: of_contrast(fit(), [1], effect)


def gaps(data, truth, cell, rng):
    """Three in ten lack x. They may gain more, or have lost it to their arm and their outcome."""
    chance = 0.3
    if cell.case == "after treatment":
        chance = special.expit(-1.6 + data["treat"] * (1 + data["y"]))
    gap = rng.random(len(data)) < chance
    gain = 0.6 * (cell.case == "they gain more") * (gap - 0.3) * data["treat"]
    data = data.assign(x=data["x"].mask(gap), y=data["y"] + gain)

    def with_warning(**keywords):
        fit = model(pc.PairedClusterATE, "y ~ treat + x", data, **keywords)().fit()
        return *measured(fit, truth["UATE"])[:-1], any("gaps in" in note for note in fit.notes)

    yield "Default", with_warning
    yield "Dropped", partial(with_warning, missing_covariates="drop")


def censored(data, truth, cell, rng):
    complete, effect = model(pc.PairedClusterATE, "y ~ treat", data), truth["cluster"]
    yield "Complete pairs", lambda: measured(complete().fit("cluster"), effect)
    targeted = model(pc.PairedClusterTMLE, "y ~ treat + wealth", data, censoring="treat * wealth")
    yield "TMLE, lost clusters", lambda: measured(targeted().fit("population"), effect)


def peers(data, truth, cell, rng):
    def peer(fit):
        limits = fit.conf_int().loc["treat"]
        return fit.params["treat"], *limits, fit.pvalues["treat"], truth["UATE"], False

    plain = model(pc.PairedClusterATE, "y ~ treat", data)
    yield "Default", lambda: measured(plain().fit(), truth["UATE"])
    yield "Arithmetic", lambda: measured(plain().fit(**ARITHMETIC), truth["UATE"])
    yield "MixedLM", lambda: peer(smf.mixedlm("y ~ treat", data, groups="cluster").fit())
    dummies = "y ~ treat + C(pair)"
    yield "MixedLM, pair dummies", lambda: peer(smf.mixedlm(dummies, data, groups="cluster").fit())
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data["cluster"]}}
    yield "OLS, pair dummies, cluster errors", lambda: peer(smf.ols(dummies, data).fit(**errors))
    by_pair = errors | {"cov_kwds": {"groups": data["pair"]}}
    yield "OLS, pair dummies, pair errors", lambda: peer(smf.ols(dummies, data).fit(**by_pair))


def interactions(data, truth, cell, rng):
    """Moderators whose own slope varies between clusters, and which leave the effect alone."""
    clusters = data["cluster"].factorize()[0]
    pairs = data["pair"].factorize()[0]
    slope = 0.3 * rng.normal(size=clusters.max() + 1)[clusters]
    z = rng.normal(size=len(data))
    data = data.assign(y=data["y"] + slope * z, z=z, site=rng.normal(size=cell.pairs)[pairs])
    terms = {"person": "z", "category": "female", "cluster": "wealth", "pair": "site"}
    formulas = {kind: f"y ~ treat * {term} + x" for kind, term in terms.items()}
    truths = [truth["UATE"], 0.0]
    if cell.case == "rounds":
        formulas, truths = {"before and after": "y ~ treat * round"}, truths[::-1]

    def coefficient(fit, j):
        row = fit().summary_frame().iloc[j]
        return *row[["estimate", "lower", "upper", "pvalue"]], truths[j], False

    for kind, formula in formulas.items():
        fit = cache(pc.PairedClusterATE.from_formula(formula, data, **DESIGN).fit)
        for j, term in enumerate(("treat", "interaction")):
            yield f"{kind}, {term}", partial(coefficient, fit, j)
    # MixedLM is slow, so it sees a quarter of the trials.
    if cell.case != "rounds" and rng.random() < 0.25:
        mixed = smf.mixedlm(formulas["person"], data, groups="cluster")
        yield "MixedLM", lambda: only_p(mixed.fit().pvalues["treat:z"])


def strata(data, truth, cell, rng):
    """The stratified jackknife, beside the regression with dummies and MixedLM."""
    design = {"strata": "pair", "clusters": "cluster"}

    def fitted(formula, kind=pc.PairedClusterATE, **keywords):
        return kind.from_formula(formula, data, **design, **keywords)

    def peer(row):
        return *row[["estimate", "lower", "upper", "pvalue"]], truth["UATE"], False

    if cell.outcome == "survival":
        made = fitted("y ~ treat + x", pc.PairedClusterSurvival, status="status")
        for measure in ("hazard", "risk"):
            yield f"{measure} + x", lambda k=measure: measured(made.fit(k, 1), truth[k])
    elif cell.outcome != "continuous":
        ratio = ratio_truth(truth["UATE"], cell)
        yield "ratio + x", lambda: measured(fitted("y ~ treat + x").fit(scale="ratio"), ratio)
    elif cell.case:
        complier = fitted("y ~ [took_up ~ treat] + x", pc.PairedClusterIV)
        yield "IV + x", lambda: measured(complier.fit(), truth["CACE"])
    else:
        crude = fitted("y ~ treat").fit()
        yield "crude", lambda: measured(crude, truth["UATE"])
        yield "x, wealth", lambda: measured(fitted("y ~ treat + x + wealth").fit(), truth["UATE"])
        yield "Stratum dummies", lambda: peer(crude.compare(regression=True).iloc[1])
        # MixedLM is slow, so it sees a tenth of the trials.
        if rng.random() < 0.1:
            mixed = smf.mixedlm("y ~ treat", data, groups="cluster").fit()
            limits = mixed.conf_int().loc["treat"]
            yield "MixedLM", lambda: (mixed.params["treat"], *limits, NAN, truth["UATE"], False)


def in_strata(formula, data, **keywords):
    design = {"strata": "pair", "clusters": "cluster"}
    return pc.PairedClusterATE.from_formula(formula, data, **design, **keywords)


def of_contrast(result, weights, truth):
    if len(result.params) < len(weights):
        raise pc.DesignError("A subgroup was left out.")
    test = result.t_test(np.array(weights))
    return test.effect.item(), *test.conf_int()[0], float(test.pvalue), truth, False


def subgroups(data, truth, cell, rng):
    """Half of the clusters, in strata whose levels go with their shares treated; no effect."""
    urban = rng.permutation(np.arange(data["cluster"].nunique()) % 2)
    data = data.assign(
        y=data["y"] + data["pair"] // 1000, urban=urban[data["cluster"].factorize()[0]]
    )
    fit = cache(lambda: in_strata("y ~ treat", data).fit().subgroups("urban"))
    yield "A subgroup", lambda: of_contrast(fit(), [0, 1], 0.0)
    yield "Their difference", lambda: of_contrast(fit(), [-1, 1], 0.0)
    yield "Max-t", lambda: only_p(fit().randomization_test(n_draws=499, rng=rng).pvalue.min())


def contrasts(data, truth, cell, rng):
    """Two arms that share their controls, in strata that are large for only one of them."""
    fit = cache(lambda: in_strata("y ~ treat", data, control=0).fit())
    first, second = (truth["UATE"][arm] for arm in (1, 2))
    yield "Difference of the arms", lambda: of_contrast(fit(), [1, -1], first - second)
    yield "Mean of the arms", lambda: of_contrast(fit(), [0.5, 0.5], (first + second) / 2)


def factorial(data, truth, cell, rng):
    """A 2 by 2 trial. A has an effect of 0.3 SD, and B's is 0 on average over A as allocated."""
    data = data.assign(a=data["treat"] % 2, b=data["treat"] // 2)
    share = data.drop_duplicates("cluster")["a"].mean()
    product = 0.4 * (cell.case == "interaction") * (data["a"] - share)
    data["y"] += 0.3 * data["a"] + product * data["b"]
    of_a = 0.3 + 0.4 * (cell.case == "interaction") * data.drop_duplicates("cluster")["b"].mean()
    for name, method in (("Margins", None), ("Regression", "regression")):
        fit = cache(partial(in_strata("y ~ a + b", data, treatment=["a", "b"]).fit, method=method))
        yield f"{name}, power", partial(term, fit, 0, of_a)
        yield f"{name}, null", partial(term, fit, 1, 0.0)
    if cell.case != "interaction":
        fit = cache(in_strata("y ~ a * b", data, treatment=["a", "b"]).fit)
        yield "Product, null", partial(term, fit, 2, 0.0)


def mixed(data, truth, cell, rng):
    """The mixed model, against the effect on the average person."""
    keywords = DESIGN if "pairs" in cell.strata else {"strata": "pair", "clusters": "cluster"}
    for name, formula in (("Mixed", "y ~ treat + x"), ("With dummies", "y ~ treat + x + C(pair)")):
        made = pc.PairedClusterATE.from_formula(formula, data, **keywords)
        yield name, lambda made=made: measured(made.fit(method="mixed"), truth["UATE"])


def studentized(data, truth, cell, rng):
    """An effect that is 0 on average, and has an SD of 1 between clusters."""
    clusters = data["cluster"].factorize()[0]
    data = data.assign(y=data["y"] + data["treat"] * rng.normal(size=clusters.max() + 1)[clusters])
    test = partial(in_strata("y ~ treat", data).fit().randomization_test, exact=False, n_draws=499)
    yield "Default", lambda: only_p(test(rng=rng).pvalue)
    yield "Not studentized", lambda: only_p(test(rng=rng, statistic="estimate").pvalue)


def within(data, truth, cell, rng):
    """The three ways to use sets whose levels have an SD of 0.5."""
    sets = data["pair"].factorize()[0]
    data = data.assign(y=data["y"] + rng.normal(0, 0.5, sets.max() + 1)[sets])
    plain, effect = in_strata("y ~ treat", data), truth["UATE"]
    yield "Default", lambda: measured(plain.fit(), effect)
    if "pairs" not in cell.strata:
        yield (
            "Levels removed",
            lambda: measured(in_strata("y ~ treat + C(pair)", data).fit(), effect),
        )
    yield "Regression", lambda: measured(plain.fit(method="regression"), effect)


def term(fit, j, truth):
    """Measure one of several effects. An interval that is lacking holds only the estimate."""
    row = fit().summary_frame().iloc[j]
    limits = row[["lower", "upper"]].fillna(row["estimate"])
    return (
        row["estimate"],
        limits.iloc[0] - 1e-9,
        limits.iloc[1] + 1e-9,
        row["pvalue"],
        truth,
        False,
    )


def levels(data, truth, cell, rng):
    """The strata's levels in the other models. A hazard has levels only where it has no effect."""
    sets, design = data["pair"].factorize()[0], {"strata": "pair", "clusters": "cluster"}
    level, formula = rng.normal(0, 0.5, sets.max() + 1)[sets], "y ~ treat + x + C(pair)"
    if cell.outcome == "survival":
        data = data.assign(y=data["y"] * np.exp(level * (cell.effect == "null")))
        made = pc.PairedClusterSurvival.from_formula(formula, data, status="status", **design)
        for measure, at in (("hazard", 1), ("risk", 0.7 if cell.effect == "null" else 1)):
            yield "Survival, " + measure, lambda k=measure, t=at: measured(made.fit(k, t), truth[k])
        return
    if cell.outcome == "binary":
        logit = partial(in_strata, formula, data, family=sm.families.Binomial())
        yield "family=", lambda: measured(logit().fit(scale="difference"), truth["UATE"])
        return
    data, effect = data.assign(y=data["y"] + level), truth["UATE"]
    lost = data.assign(y=data["y"].mask(rng.random(len(data)) < special.expit(data["x"] - 1.6)))
    yield "Weights", lambda: measured(in_strata(formula, lost, missing="weight").fit(), effect)
    both = cache(in_strata("y ~ treat * female + x + C(pair)", data).fit)
    yield "Interaction, treat", partial(term, both, 0, effect)
    yield "Interaction, product", partial(term, both, 1, 0.0)
    if cell.effect == "constant":
        median = pc.PairedClusterQuantile.from_formula(formula, data, **design).fit
        yield "Median", partial(term, median, 0, effect)


def with_noise(data, rng, names):
    """Add useless covariates of the cluster."""
    clusters = data["cluster"].factorize()[0]
    return data.assign(**{name: rng.normal(size=clusters.max() + 1)[clusters] for name in names})


def nulls(data, truth, cell, rng):
    """Every model's default with no effect, few clusters, and many covariates of the cluster."""
    paired, binary = "pairs" in cell.strata, cell.outcome == "binary"
    noise = ["z1", "z2", "z3", "z4"][: 2 if cell.strata == "6 pairs" else 4]
    data = with_noise(data, rng, noise)
    design, of_clusters = DESIGN, " + ".join(noise)
    side = f"treat + x + {of_clusters}"
    if not paired:
        design, side = {"strata": "pair", "clusters": "cluster"}, f"{side} + C(pair)"

    def fit(kind, formula=f"y ~ {side}", rows=data, **keywords):
        return kind.from_formula(formula, rows, **design, **keywords).fit()

    ate, lost = pc.PairedClusterATE, data.assign(y=data["y"].mask(rng.random(len(data)) < 0.15))
    took_up = data.assign(took_up=data["treat"] * (rng.random(len(data)) < 0.6))
    times = data.assign(status=data["y"] if binary else 1 * (data["y"] > 0.5))
    times["t"] = np.where(times["status"], rng.random(len(data)), 1)
    logit = {"family": sm.families.Binomial()} if binary else {}
    calls = {
        "ATE": partial(fit, ate),
        "ATE, crude": partial(fit, ate, "y ~ treat"),
        "Weights": partial(fit, ate, rows=lost, missing="weight"),
        "IV": partial(
            fit, pc.PairedClusterIV, "y ~ " + side.replace("treat", "[took_up ~ treat]"), took_up
        ),
        "Survival": partial(fit, pc.PairedClusterSurvival, f"t ~ {side}", times, status="status"),
        "Two-stage": partial(fit, pc.PairedClusterTwoStage, **logit),
    }
    if binary:
        calls["family="] = partial(fit, ate, **logit)
    else:
        calls["Median"] = partial(fit, pc.PairedClusterQuantile)
    if paired:
        calibrated = pc.CalibratedPairedCluster
        calls["Calibrated"] = partial(fit, calibrated, "y ~ treat + x", cluster_covariates=noise)
        calls["TMLE"] = partial(fit, pc.PairedClusterTMLE, f"y ~ treat + {of_clusters}")
        calls["Meta"] = lambda: calls["ATE, crude"]().meta_analysis()
    for name, call in calls.items():
        yield name, lambda call=call: only_p(call().pvalues.iloc[0])


def families(data, truth, cell, rng):
    """A logistic adjustment, beside the linear one."""
    control = cell.settings()["control_mean"]
    odds_ratio = special.logit(control + truth["UATE"]) - special.logit(control)
    formula = "y ~ treat + x + wealth"
    logit = cache(lambda: in_strata(formula, data, family=sm.families.Binomial()))
    yield "Logit, odds ratio", lambda: measured(logit().fit(), odds_ratio)
    yield "Logit, difference", lambda: measured(logit().fit(scale="difference"), truth["UATE"])
    yield "Linear, difference", lambda: measured(in_strata(formula, data).fit(), truth["UATE"])


def weights(data, truth, cell, rng):
    """About a fifth are lost according to x, and more of the treated.

    A regression on x is wrong for an outcome whose effect follows x or its square, and for a loss
    that follows the square.
    """
    x, treated = data["x"], data["treat"]
    curved = {"response wrong": "loss", "both wrong": "both"}.get(cell.case)
    y, keywords = data["y"], {}
    if cell.outcome != "continuous":
        keywords["family"] = sm.families.Binomial()
    elif cell.case != "response wrong":
        y = y + 0.4 * treated * (x**2 - 1 if curved == "both" else x)
    drift = 0.6 * (x**2 - 1) + 0.5 * x if curved else x
    lost = rng.random(len(y)) < special.expit(-1.8 + 0.4 * treated + drift)
    if cell.case == "clusters lost":
        clusters = data["cluster"].factorize()[0]
        lost |= (rng.random(clusters.max() + 1) < 0.08)[clusters]
    data = data.assign(y=y.mask(lost))
    for name, missing in (("Dropped", "drop"), ("Weighted", "weight")):
        made = partial(in_strata, "y ~ treat + x", data, missing=missing, **keywords)
        yield name, lambda made=made: measured(made().fit(scale="difference"), truth["UATE"])


def quantiles(data, truth, cell, rng):
    """A normal outcome that the treatment shifts, its exponential, and the same in steps."""
    y, effect = data["y"], truth["UATE"]
    q = np.array([0.1, 0.5, 0.9])
    true = np.full(3, effect)
    if cell.case == "log-normal":
        y, true = np.exp(y), np.exp(special.ndtri(q)) * np.expm1(effect)
    if cell.case == "rounded":
        control = special.ndtri(q)
        y, true = (
            np.round(3 * y) / 3,
            (np.round(3 * (control + effect)) - np.round(3 * control)) / 3,
        )
    design = DESIGN if "pairs" in cell.strata else {"strata": "pair", "clusters": "cluster"}

    formulas = {"crude": "y ~ treat", "adjusted": "y ~ treat + x + wealth"}
    if cell.case == "covariates of the cluster":
        data, formulas = with_noise(data, rng, "abce"), {"noise": "y ~ treat + a + b + c + e"}
    for name, formula in formulas.items():
        made = pc.PairedClusterQuantile.from_formula(formula, data.assign(y=y), **design)
        fit = cache(partial(made.fit, q))
        for j in range(3):
            yield f"{q[j]}, {name}", partial(term, fit, j, true[j])


SUITES = {
    suite.__name__: suite
    for suite in (
        people,
        exact,
        interactions,
        strata,
        subgroups,
        contrasts,
        factorial,
        mixed,
        studentized,
        within,
        levels,
        nulls,
        families,
        weights,
        quantiles,
        adjusted,
        survival,
        steep,
        large,
        clusters,
        events,
        missing,
        groups,
        arms,
        options,
        compliers,
        gaps,
        censored,
        peers,
    )
}
