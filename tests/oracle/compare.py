"""Fit a crossing with the library and with the oracle, and hold one against the other."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pairclust as pc
from tests.oracle import exact
from tests.oracle.design import arms_of, comparison, comparisons, large_strata, with_units
from tests.oracle.effects import covariance_of, effects_of, estimator_of
from tests.oracle.factorial import contrast_df, margin

# The refusals that so small a trial can rightly meet.
REFUSALS = {
    "too few sets": "At least two usable pairs|needs at least two usable clusters",
    "too many covariates": "more covariates than",
    "no ratio": "needs both arm means strictly",
    "out of range": "which no (risk|rate) can be",
    "no baseline": "no baseline rows with an outcome",
    "thin cell": "has no rows with|in only one matched set|moderator is constant",
    "no coefficient": "no finite coefficient of the treatment|too few of them have both arms",
    "few events": "only the sets whose outcome varies",
    "a logit in small sets": "logistic regression exaggerates",
    "no chance": "No allowed assignment gives",
    "nobody seen": "missing in the whole|missing in every usable row",
    "separation": "is separated by",
    "one level": "subgroups need two|must have two levels",
}


def fitted(crossing):
    result = crossing.fit()
    return result.subgroups(crossing.subgroup) if crossing.subgroup else result


def _error(crossing):
    """The maximum of a likelihood is found less precisely than a regression is solved."""
    return 1e-5 if crossing.options.get("method") == "mixed" else 1e-7


def _too_few_sets(crossing):
    """Tell whether some effect lacks two sets with both arms, and two clusters in each arm."""
    for own in comparisons(crossing):
        clusters = own.people.drop_duplicates("cluster")
        complete = np.sum(clusters.groupby("pair")["treated"].nunique() == 2)
        by_arm = np.bincount(clusters["treated"].astype(int), minlength=2)
        if complete < 2 and not (large_strata(own) and by_arm.min() >= 2):
            return True
    return False


def _too_many_covariates(crossing):
    """Tell whether the covariates could leave an effect, or the whole fit, under one df."""
    fits = comparisons(crossing) + comparisons(replace(crossing, subgroup=None))
    if crossing.options.get("method") in ("regression", "mixed") and len(arms_of(crossing)) > 1:
        # All arms stand in one regression, which has its own units.
        fits += [replace(comparison(crossing, None, own.level), arms_apart=True) for own in fits]
    for own in fits:
        sizes = with_units(own).randomized.groupby("group")["unit"].nunique()
        if crossing.options.get("method") == "mixed":
            intercepts = own.people["pair"].nunique() if crossing.dummies else 1
            if own.people["cluster"].nunique() <= intercepts + 1 + len(own.covariates):
                return True
        if np.maximum(sizes - 1, 1).sum() < 1 + len(own.covariates) + bool(crossing.moderator):
            return True
    return False


GROUNDS = {"too few sets": _too_few_sets, "too many covariates": _too_many_covariates}


def refusal(crossing, message):
    for reason, pattern in REFUSALS.items():
        if re.search(pattern, message):
            assert reason not in GROUNDS or GROUNDS[reason](crossing), message
            return reason
    raise AssertionError(f"An unknown refusal: {message}")


def _check_single_test(result, estimator, null, held=None):
    clusters = exact.reassigned([estimator], several=False)
    if held is not None:
        # A factor is reassigned within the parts of a set that agree in the other factor.
        clusters = clusters[clusters["cluster"] >= 0]
        clusters = clusters.assign(pair=2 * clusters["pair"] + clusters["cluster"].map(held))
    if exact.count(clusters) > exact.MOST:
        return 0
    total, _, variance = exact.sums(clusters, estimator, 1, null)
    studentized = total / np.sqrt(np.maximum(variance, 1e-300))
    for statistic, values in (("estimate", total), ("studentized", studentized)):
        test = result.randomization_test(null, statistic=statistic)
        assert (test.exact, test.n_assignments) == (True, len(values))
        assert_allclose(test.pvalue, exact.share(values), 1e-12, err_msg=f"{statistic} test")
    return 1


def _check_joint_test(crossing, result, effects):
    """With several arms, the values are those of all treated arms fitted as one."""
    several = len(arms_of(crossing)) > 1
    estimators = [effect.estimator for effect in effects]
    if several:
        levels = [
            e.people[crossing.subgroup].iloc[0] if crossing.subgroup else None for e in estimators
        ]
        pooled = [with_units(comparison(crossing, None, level)) for level in levels]
        estimators = [estimator_of(crossing, own) for own in pooled]
    clusters = exact.reassigned(estimators, several)
    if exact.count(clusters) > exact.MOST:
        return 0
    null = 0 if several else crossing.null
    large = any(large_strata(estimator.comparison) for estimator in estimators)
    found = [
        exact.sums(clusters, estimator, effect.estimator.comparison.arm if several else 1, null)
        for effect, estimator in zip(effects, estimators, strict=True)
    ]
    sets = [effect.estimator.people["pair"].nunique() for effect in effects]
    for statistic in ("estimate", "studentized"):
        try:
            test = result.randomization_test(null, statistic=statistic)
        except pc.DesignError as error:
            assert several and "cannot be fitted as one" in str(error)
            return 0
        each = [
            exact.standardized(own, statistic, large, m) for own, m in zip(found, sets, strict=True)
        ]
        assert (test.exact, test.n_assignments) == (True, len(each[0]))
        assert_allclose(test.pvalue_unadjusted, list(map(exact.share, each)), 1e-12)
        assert_allclose(test.pvalue, exact.step_down(np.array(each)), 1e-12)
    return 1


def _check_other_forms(crossing, result, effects, covariance):
    """Hold a contrast, the arms as dummies and a factorial trial against the arms' effects."""
    arms = arms_of(crossing)
    n_levels = 2 if crossing.subgroup else 1
    if len(arms) < 2 or len(effects) < len(arms) * n_levels:
        return []
    mix = np.array([[0.7, -0.2, 0.4][: len(arms)]])
    dummies = [f"T{arm}" for arm in arms]
    forms = {
        "a contrast": (mix, lambda: crossing.fit().contrasts({"mix": mix[0]})),
        "dummies": (
            np.eye(len(arms)),
            lambda: crossing.fit(" + ".join(dummies), treatment=dummies, control=None),
        ),
    }
    if len(arms) == 3:
        forms["a factorial trial"] = (
            np.array([[1, 0, 0], [0, 1, 0], [-1, -1, 1]]),
            lambda: crossing.fit("a * b", treatment=["a", "b"], control=None),
        )
    for name, (weights, make) in forms.items():
        found = make().subgroups(crossing.subgroup) if crossing.subgroup else make()
        weights = np.kron(weights, np.eye(n_levels))
        error = _error(crossing)
        estimates = weights @ [e.estimate for e in effects]
        assert_allclose(found.params, estimates, error, error / 100, err_msg=name)
        expected = weights @ covariance @ weights.T
        assert_allclose(found.cov_params(), expected, 0, 10 * error * expected.max(), err_msg=name)
        dfs = [result.t_test(row).df_denom for row in weights]
        assert_allclose(found.summary_frame()["df"], dfs, 1e-6, err_msg=name)
    agreed = [f"agreed: {name}" for name in forms]
    same_sets = len({frozenset(e.estimator.people["pair"]) for e in effects}) == 1
    if same_sets and not crossing.subgroup and not {"method", "q"} & set(crossing.options):
        for row in [*mix, *[np.array([-1, -1, 1])] * (len(arms) == 3)]:
            assert_allclose(result.t_test(row).df_denom, contrast_df(row, effects), 1e-6)
        agreed.append("agreed: the df of a contrast")
    return agreed + _check_margins(crossing) if len(arms) == 3 else agreed


def _check_margins(crossing):
    """Hold each factor of ``y ~ a + b`` against its own two-arm trial."""
    try:
        result = crossing.fit("a + b", treatment=["a", "b"], control=None)
    except pc.DesignError as error:
        return [f"margins refused: {refusal(margin(crossing, 'a', 'b'), str(error))}"]
    effects, tests = [], 0
    for factor, other in ("ab", "ba"):
        own = replace(margin(crossing, factor, other), subgroup=None)
        effects += effects_of(own, comparison(own, 1))
        if "q" not in own.options and not own.weighted:
            held = own.data.groupby("cluster")[other].first()
            tests += _check_single_test(result.factors[factor], effects[-1].estimator, 0, held)
    expected = [[e.estimate, np.linalg.norm(e.scores), e.df] for e in effects]
    assert_allclose(result.summary_frame()[["estimate", "se", "df"]], expected, 1e-5, 1e-8)
    assert_allclose(result.cov_params(), covariance_of(effects), 1e-4, 1e-8)
    return ["agreed: the margins", *["agreed: exact test with a factor held"] * tests]


def compare(crossing):
    """Return what was found to agree, or the reason for a refusal. Raise if anything differs."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = fitted(crossing)
        except pc.DesignError as error:
            return [f"refused: {refusal(crossing, str(error))}"]
        said = [str(warning.message) for warning in caught]
        if any("linear approximation" in text or "standard error is 0" in text for text in said):
            return ["warned: a refit has no estimate, or nothing varies"]
        if any("has no interval" in text for text in said):
            return ["warned: a quantile has no interval"]
        if any("was raised to" in text or "limit of the predictions" in text for text in said):
            return ["warned: separation, where the fit is no one limit"]
        if any("taken to be of another arm" in note for note in result.notes):
            return ["warned: the subset looks like a choice of arms"]
        outcome = [
            f"left out: {refusal(crossing, text)}"
            for text in said
            if "subgroup is left out" in text
        ]
        names = list(result.params.index)
        every = comparisons(crossing)
        wanted = [own for own in every if own.name in names]
        # Only a subgroup that is refused, or an arm that has no rows, may be lacking.
        assert outcome or all(own.name in names or not own.people["treated"].any() for own in every)
        effects = {effect.name: effect for own in wanted for effect in effects_of(crossing, own)}
        effects = [effects[name] for name in names]
        table = result.summary_frame()
        error = _error(crossing)
        assert_allclose(
            table["estimate"],
            [e.estimate for e in effects],
            error,
            error / 100,
            err_msg="estimates",
        )
        assert_allclose(
            table["se"], [np.linalg.norm(e.scores) for e in effects], error, err_msg="errors"
        )
        assert_allclose(table["df"], [e.df for e in effects], 10 * error, err_msg="df")
        covariance = None
        if not any("takes too little" in note for note in result.notes):
            covariance, unit = covariance_of(effects), np.outer(table["se"], table["se"])
            found, expected = result.cov_params() / unit, covariance / unit
            if crossing.options["scale"] != "difference" and np.isnan(expected).any():
                # The library takes the linear approximation there, which the oracle lacks.
                assert np.isfinite(found).all(axis=None)
                return [*outcome, "no covariance to compare: a finer refit has no ratio"]
            assert_allclose(found, expected, atol=10 * error, err_msg="correlations")
        outcome.append("agreed: estimates, covariances and df")
        outcome += ["agreed: the strata's levels"] * any(e.estimator.own.any() for e in effects)
        outcome += ["agreed: the mixed model"] * (crossing.options.get("method") == "mixed")
        if crossing.allowed is not None:
            return [*outcome, "agreed: the chances of a list"]
        if crossing.moderator:
            return outcome
        outcome += ["agreed: ties"] * any(getattr(e.estimator, "tied", 0) for e in effects)
        outcome += ["agreed: a quantile"] * ("q" in crossing.options)
        if covariance is not None:
            outcome += _check_other_forms(crossing, result, effects, covariance)
        if any(effect.estimator.people["y"].isna().any() for effect in effects):
            with pytest.raises((NotImplementedError, pc.DesignError), match="who is lost"):
                result.randomization_test()
            return [*outcome, "agreed: no exact test with weights"]
        singles = 0
        if not crossing.subgroup and "q" not in crossing.options:
            each = list(result.arms.values()) if hasattr(result, "arms") else [result]
            for own, effect in zip(each, effects, strict=True):
                singles += _check_single_test(own, effect.estimator, crossing.null)
        joint = hasattr(result, "adjusted_pvalues") and _check_joint_test(crossing, result, effects)
        return outcome + ["agreed: exact test"] * singles + ["agreed: joint exact test"] * joint
