"""A fit beside the other ways to pool its pair effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pairclust._options import check_flag
from pairclust._typing import Floats, Seed
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.exceptions import DesignError, InferenceWarning, silenced, warn
from pairclust.fitting.adjustments.base import Crude
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.design_method import design_based_method
from pairclust.fitting.inference import critical, limits_of, log_label, no_spread, tail
from pairclust.fitting.pair_effects import PairEffects
from pairclust.fitting.reassignment import Reassignment
from pairclust.fitting.variances import effect_of
from pairclust.methods import Setup
from pairclust.report.text.facts import where_it_fails
from pairclust.results.cautions.coverage import two_level_bias
from pairclust.results.comparison.usual_models import mixed_row, regression_rows
from pairclust.results.meta_analysis import poolable, two_level_model
from pairclust.results.randomization import run_test
from pairclust.results.wrapper import unwrapped
from pairclust.scales import Scale
from pairclust.trial.roster import Roster

if TYPE_CHECKING:
    from pairclust.models.meta import MetaResults, PairedClusterMeta
    from pairclust.results.effect import RowResults

MethodRows = dict[str, dict[str, Any]]

_TWO_LEVEL = "too narrow with few pairs, and biased where effects and variances are related"
_VERDICTS = {
    "arithmetic": "biased where partners differ in size and the effect changes with size",
    "mean": "valid for the average pair",
    "mean permutation": "valid",
    "ml": _TWO_LEVEL,
    "profile": _TWO_LEVEL,
    "reml": "biased where effects and variances are related",
    "bayes": "biased where effects and variances are related",
    "ml permutation": "valid",
    "mixedlm": "can be too narrow with few clusters",
}
_COLUMNS = ["estimate", "se", "lower", "upper", "tau2", "pvalue"]


def own_row(result: RowResults | MetaResults, alpha: float) -> dict[str, Any]:
    """Return a fit's own figures."""
    lower, upper = result.conf_int(alpha)[0]
    return {
        "estimate": result.params[0],
        "se": result.bse[0],
        "lower": lower,
        "upper": upper,
        "pvalue": result.pvalues[0],
    }


def mean_rows(
    effects: Floats,
    se: float | None,
    statistic: Statistic,
    roster: Roster,
    use_t: bool,
    alpha: float,
    rng: Seed,
) -> MethodRows:
    """Return the plain mean of the pair effects, and its permutation test."""
    m = len(effects)
    mean = float(effects.mean())
    se = float(effects.std(ddof=1) / np.sqrt(m)) if se is None else se
    if se <= statistic.resolution / np.sqrt(m):
        se = 0.0
        no_spread("The pair effects are identical")
    lower, upper = limits_of(mean, se, critical(alpha, m - 1, use_t))
    pvalue = tail(np.array(mean / (se or np.nan)), m - 1, use_t)
    test = run_test(Reassignment(statistic), roster, rng=rng, statistic="estimate")
    limits = {"lower": lower, "upper": upper}
    return {
        "mean": {"estimate": mean, "se": se, **limits, "pvalue": float(pvalue)},
        "mean permutation": {"pvalue": test.pvalue},
    }


def two_level_rows(
    model: PairedClusterMeta, alpha: float, rng: Seed, reml: bool = False
) -> MethodRows:
    """Return the two-level model by maximum likelihood, profile, REML, Bayes and permutation."""
    ml, bayes = unwrapped(model.fit("ml")), unwrapped(model.fit("bayes"))
    if why := two_level_bias(model.endog, model.variances, model.trial):
        warn(
            f"Among the {model.kind} pair effects, {why}, which biases the two-level "
            "estimates. The plain mean, which is for the average pair, is free of that bias.",
            InferenceWarning,
        )
    lower, upper = ml.conf_int(alpha, method="profile")[0]
    wald = own_row(ml, alpha) | {"tau2": ml.tau2}
    profile = {"se": np.nan, "lower": lower, "upper": upper, "pvalue": ml.profile_pvalues[0]}
    rows = {"ml": wald, "profile": wald | profile}
    if reml:
        with silenced():
            adjusted = unwrapped(model.fit("reml", knapp_hartung=True))
        rows["reml"] = own_row(adjusted, alpha) | {"tau2": adjusted.tau2}
    return rows | {
        "bayes": own_row(bayes, alpha) | {"tau2": bayes.tau2},
        "ml permutation": {"pvalue": ml.permutation_test(rng=rng).pvalue},
    }


def unavailable(error: DesignError, names: tuple[str, ...]) -> MethodRows:
    """Return empty rows that say why they are empty."""
    warn(f"Some rows of the comparison are not estimable. {error}", InferenceWarning)
    return {name: {"note": f"not estimable. {error}"} for name in names}


def table(rows: dict[Any, dict[str, Any]], scale: Scale) -> pd.DataFrame:
    """Stack rows, with a column of notes if any has one."""
    if scale.is_ratio:
        for key, row in rows.items():
            if np.ravel(key)[-1] in ("mean", "ml", "reml", "bayes") and "pvalue" in row:
                parts = ["averages the pairs' log ratios", row.get("note")]
                row["note"] = "; ".join(filter(None, parts))
    values = [[row.get(column, np.nan) for column in _COLUMNS] for row in rows.values()]
    frame = pd.DataFrame(values, index=pd.Index(list(rows)), columns=_COLUMNS, dtype=float)
    if any("note" in row for row in rows.values()):
        frame["note"] = [row.get("note", "") for row in rows.values()]
    frame.columns.name = log_label([scale])
    return frame


def with_verdicts(rows: MethodRows) -> MethodRows:
    """Add to each row's note whether its test and its interval can be trusted."""
    judged = {}
    for name, row in rows.items():
        parts = [row.get("note"), _VERDICTS.get(name) if "pvalue" in row else None]
        judged[name] = row | {"note": "; ".join(filter(None, parts))}
    return judged


def _verdict(result: RowResults) -> str:
    if any(note.kind == "caution" for note in result.notes):
        return "can mislead: see the summary's caution"
    if where_it_fails(result._record):
        return "can mislead: see the summary's note"
    return "valid" if result.use_t else "valid only with many pairs"


def _block(
    result: RowResults, effects: PairEffects, alpha: float, rng: Seed, reml: bool
) -> MethodRows:
    """Compare the ways of pooling one kind of pair effects."""
    sets = effects.sets
    resolution = result.model.trial.outcome.resolution
    roster = result.model.trial.roster
    both = np.column_stack([effects.values, sets.treated])
    equal = Statistic(sets, both, "equal", resolution)
    rows = mean_rows(effects.effect, effects.mean_se, equal, roster, result.use_t, alpha, rng)
    two_level = ("ml", "profile", *["reml"] * reml, "bayes", "ml permutation")
    try:
        effects.check_few_zeros(result.model.trial)
    except DesignError as error:
        # The permutation test stays valid.
        return rows | unavailable(error, ("mean", *two_level))
    try:
        return rows | two_level_rows(two_level_model(result, effects), alpha, rng, reml)
    except DesignError as error:
        return rows | unavailable(error, two_level)


def _published_row(result: RowResults, alpha: float) -> MethodRows:
    """Return the estimator of Imai, King and Nall, which is crude, for the fit's estimand."""
    own, sets = result._method, result._sets
    if own.weighting in ("", "arithmetic"):
        return {}
    options = {"method": "arithmetic", "estimand": own.estimand, "scale": own.scale.key}
    options["baseline"] = "change" if own.baseline == "change" else "none"
    method = design_based_method(Setup(population=True, baseline=True), options)
    found = effect_of(DesignBasedFit(method, sets, Crude.of(sets)), result.model.trial)
    exact = found.is_exact(result.model.trial.outcome.resolution)
    se = 0.0 if exact else float(np.linalg.norm(found.scores))
    lower, upper = limits_of(found.effect, se, critical(alpha, found.df, result.use_t))
    pvalue = float(tail(np.array(found.effect / (se or np.nan)), found.df, result.use_t))
    figures = {"estimate": found.effect, "se": se, "lower": lower, "upper": upper, "pvalue": pvalue}
    return {"arithmetic": figures}


def _beside_peers(
    result: RowResults, mixedlm: bool, regression: bool, alpha: float
) -> dict[str, MethodRows]:
    """Set a stratified fit, which has no pair effects to pool, beside the models it replaces."""
    trial, method = result.model.trial, result._method
    if not (mixedlm or check_flag("regression", regression)):
        method.require("meta_analysis", "compare() without mixedlm= or regression=")
    blocks = {"crude": {"design": own_row(result, alpha) | {"note": _verdict(result)}}}
    if mixedlm:
        blocks["mixedlm"] = with_verdicts({"mixedlm": mixed_row(trial, alpha)})
    if regression:
        blocks["regression"] = regression_rows(trial, method.scale, method.baseline, alpha)
    return blocks


def blocks_of(
    result: RowResults, mixedlm: bool, regression: bool, alpha: float, rng: Seed, reml: bool = False
) -> dict[str, MethodRows]:
    """Return the rows of each kind of pair effects, and then those of any other models.

    With `reml` there are rows for REML and for Imai, King and Nall, and the fit's own row is never
    left out.
    """
    trial, scale = result.model.trial, result._method.scale
    if mixedlm and scale.is_ratio:
        raise ValueError("MixedLM estimates a difference. Fit with scale='difference' for mixedlm.")
    if trial.roster.stratified and trial.take_up is None and trial.names.endpoint is None:
        return _beside_peers(result, mixedlm, regression, alpha)
    kinds = poolable(result, "compare()")
    with silenced():
        for effects in kinds:
            effects.check_defined(trial)
    blocks = {effects.kind: _block(result, effects, alpha, rng, reml) for effects in kinds}
    own = kinds[-1].kind
    design = own_row(result, alpha)
    mean = blocks[own]["mean"]
    # Where there are two blocks, the fit is often the mean row of the second already.
    repeats = np.allclose(
        [design["estimate"], design["se"]],
        [mean.get("estimate", np.nan), mean.get("se", np.nan)],
        rtol=1e-9,
        atol=0,
    )
    if reml or len(kinds) == 1 or result._options.get("pair_weights") == "size" or not repeats:
        published = _published_row(result, alpha) if reml else {}
        blocks[own] = {"design": design} | published | blocks[own]
    if mixedlm:
        blocks["mixedlm"] = {"mixedlm": mixed_row(trial, alpha)}
    if check_flag("regression", regression):
        design["note"] = _verdict(result)
        blocks = {kind: with_verdicts(rows) for kind, rows in blocks.items()}
        blocks["regression"] = regression_rows(trial, scale, result._method.baseline, alpha)
    return blocks


def stacked(blocks: dict[str, MethodRows], scale: Scale) -> pd.DataFrame:
    """Stack blocks. Where there are two kinds of pair effects, the index names the block too."""
    two = len(blocks.keys() - {"mixedlm", "regression"}) > 1
    rows = {
        (kind, name) if two else name: row
        for kind, own in blocks.items()
        for name, row in own.items()
    }
    return table(rows, scale)


def compare(
    self: RowResults,
    mixedlm: bool = False,
    alpha: float = 0.05,
    rng: Seed = 0,
    regression: bool = False,
) -> pd.DataFrame:
    """Set this fit beside the plain mean of the pair effects and the two-level answers.

    `comparison_table` sets the same figures out for readers.

    Parameters
    ----------
    mixedlm : bool
        Add statsmodels' MixedLM with a random intercept for each cluster. Powell's method
        replaces its default optimizers where they fail or stop at a lower likelihood.
    alpha : float
        0.05 gives 95% intervals.
    rng : int or numpy.random.Generator
        The seed of the permutation tests, where there are too many pairs to be exact.
    regression : bool
        Add the regression on the treatment, the same covariates and a dummy for each pair, with
        statsmodels' errors clustered by cluster and by pair. It is Poisson for a ratio, and
        logistic for an odds ratio. Each row's note then says whether its test is valid.

    Returns
    -------
    DataFrame
        ``estimate``, ``se``, ``lower``, ``upper``, ``tau2`` and ``pvalue`` by method; NaN
        where a method has no such figure. A calibrated fit has a ``crude`` and a
        ``calibrated`` block. With `mixedlm`, or where a method cannot be used, a ``note``
        column says what happened. Ratios are shown as logs.
    """
    blocks = blocks_of(self, mixedlm, regression, alpha, rng)
    frame = stacked(blocks, self._method.scale)
    if self._adjusted_for() and frame.index.nlevels == 1 and "mean" in frame.index:
        crude = "the mean, ml, profile and bayes rows are crude"
        frame.columns.name = "; ".join(filter(None, [frame.columns.name, crude]))
    return frame
