"""The comparison of Thompson, Pyke and Hardy: a fit beside the other analyses of its pairs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust._options import check_alpha, check_flag
from pairclust._typing import Floats, Seed
from pairclust.estimators.randomization.statistics import Statistic
from pairclust.exceptions import (
    DesignError,
    InferenceWarning,
    counted,
    noting,
    plural,
    silenced,
    warn,
)
from pairclust.fitting.adjustments.base import Crude
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.design_method import design_based_method
from pairclust.fitting.inference import critical, limits_of, log_label, no_spread, tail
from pairclust.fitting.pair_effects import PairEffects
from pairclust.fitting.reassignment import Reassignment
from pairclust.fitting.variances import effect_of
from pairclust.methods import Setup
from pairclust.records import Effect
from pairclust.report.labels import ColumnLabels, DisplayLabels
from pairclust.report.plots.forest import draw
from pairclust.report.table import ReportTable, comparison
from pairclust.report.table.comparison import MethodComparison
from pairclust.report.text import words
from pairclust.report.text.facts import where_it_fails
from pairclust.results.cautions.coverage import two_level_bias
from pairclust.results.comparison.usual_models import mixed_row, regression_rows
from pairclust.results.fit import Fit
from pairclust.results.meta_analysis import (
    META_METHODS,
    poolable,
    require_mean_only,
    two_level_model,
)
from pairclust.results.randomization import run_test
from pairclust.results.wrapper import unwrapped
from pairclust.scales import SCALES, Scale
from pairclust.trial import Trial
from pairclust.trial.roster import Roster

if TYPE_CHECKING:
    from pairclust.models.meta import PairedClusterMeta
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


def _own_row(fit: Fit, alpha: float) -> dict[str, Any]:
    """Return a fit's own figures."""
    lower, upper = fit.result.conf_int(alpha)[0]
    return {
        "estimate": fit.result.params[0],
        "se": fit.result.bse[0],
        "lower": lower,
        "upper": upper,
        "pvalue": fit.result.pvalues[0],
    }


def _mean_rows(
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


def _two_level_rows(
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
    wald = _own_row(Fit(ml), alpha) | {"tau2": ml.tau2}
    profile = {"se": np.nan, "lower": lower, "upper": upper, "pvalue": ml.profile_pvalues[0]}
    rows = {"ml": wald, "profile": wald | profile}
    if reml:
        with silenced():
            adjusted = unwrapped(model.fit("reml", knapp_hartung=True))
        rows["reml"] = _own_row(Fit(adjusted), alpha) | {"tau2": adjusted.tau2}
    return rows | {
        "bayes": _own_row(Fit(bayes), alpha) | {"tau2": bayes.tau2},
        "ml permutation": {"pvalue": ml.permutation_test(rng=rng).pvalue},
    }


def _unavailable(error: DesignError, names: tuple[str, ...]) -> MethodRows:
    """Return empty rows that say why they are empty."""
    warn(f"Some rows of the comparison are not estimable. {error}", InferenceWarning)
    return {name: {"note": f"not estimable. {error}"} for name in names}


def comparison_frame(rows: dict[Any, dict[str, Any]], scale: Scale) -> pd.DataFrame:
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


def _with_verdicts(rows: MethodRows) -> MethodRows:
    """Add to each row's note whether its test and its interval can be trusted."""
    judged = {}
    for name, row in rows.items():
        parts = [row.get("note"), _VERDICTS.get(name) if "pvalue" in row else None]
        judged[name] = row | {"note": "; ".join(filter(None, parts))}
    return judged


def rows_of_meta(
    model: PairedClusterMeta,
    mixedlm: bool,
    regression: bool,
    alpha: float,
    rng: Seed,
    reml: bool = False,
) -> MethodRows:
    """Return the plain mean and the two-level answers for some given effects."""
    require_mean_only(model, "compare()")
    effects = model.endog
    m = len(effects)
    treated = np.arange(2 * m) % 2 == 1
    roster = Roster.of(np.arange(2 * m) // 2, treated, None, np.arange(m))
    sets = roster.weighted(np.ones(2 * m))
    values = np.column_stack([np.repeat(effects, 2) * treated, treated])
    statistic = Statistic(sets, values, "equal", 1e-14 * np.abs(effects).max())
    # Beside Knapp and Hartung's t test, the plain mean gets its own.
    rows = _mean_rows(effects, None, statistic, roster, reml, alpha, rng)
    rows |= _two_level_rows(model, alpha, rng, reml)
    if mixedlm:
        if model.trial is None or SCALES[model.effect_scale].is_ratio:
            raise DesignError("compare(mixedlm=True) needs individual rows, and differences.")
        rows["mixedlm"] = mixed_row(model.trial, alpha)
    if check_flag("regression", regression):
        if model.trial is None:
            raise DesignError("compare(regression=True) needs individual rows.")
        baseline = None if model.trial.baseline is None else "ancova"
        if model.kind == "change":
            baseline = "change"
        rows = _with_verdicts(rows)
        rows["mean"]["note"] = "valid only with many pairs"
        rows |= regression_rows(model.trial, SCALES[model.effect_scale], baseline, alpha)
    return rows


def _verdict(fit: Fit) -> str:
    if any(note.kind == "caution" for note in fit.result.notes):
        return "can mislead: see the summary's caution"
    if where_it_fails(fit.record):
        return "can mislead: see the summary's note"
    return "valid" if fit.result.use_t else "valid only with many pairs"


def _block(fit: Fit, effects: PairEffects, alpha: float, rng: Seed, reml: bool) -> MethodRows:
    """Compare the ways of pooling one kind of pair effects."""
    sets = effects.sets
    resolution = fit.trial.outcome.resolution
    roster = fit.trial.roster
    both = np.column_stack([effects.values, sets.treated])
    equal = Statistic(sets, both, "equal", resolution)
    rows = _mean_rows(effects.effect, effects.mean_se, equal, roster, fit.result.use_t, alpha, rng)
    two_level = ("ml", "profile", *["reml"] * reml, "bayes", "ml permutation")
    try:
        effects.check_few_zeros(fit.trial)
    except DesignError as error:
        # The permutation test stays valid.
        return rows | _unavailable(error, ("mean", *two_level))
    try:
        return rows | _two_level_rows(two_level_model(fit, effects), alpha, rng, reml)
    except DesignError as error:
        return rows | _unavailable(error, two_level)


def _published_row(fit: Fit, alpha: float) -> MethodRows:
    """Return the estimator of Imai, King and Nall, which is crude, for the fit's estimand."""
    own, sets = fit.method, fit.sets
    if own.weighting in ("", "arithmetic"):
        return {}
    options = {"method": "arithmetic", "estimand": own.estimand, "scale": own.scale.key}
    options["baseline"] = "change" if own.baseline == "change" else "none"
    method = design_based_method(Setup(population=True, baseline=True), options)
    found = effect_of(DesignBasedFit(method, sets, Crude.of(sets)), fit.trial)
    exact = found.is_exact(fit.trial.outcome.resolution)
    se = 0.0 if exact else float(np.linalg.norm(found.scores))
    lower, upper = limits_of(found.effect, se, critical(alpha, found.df, fit.result.use_t))
    pvalue = float(tail(np.array(found.effect / (se or np.nan)), found.df, fit.result.use_t))
    figures = {"estimate": found.effect, "se": se, "lower": lower, "upper": upper, "pvalue": pvalue}
    return {"arithmetic": figures}


def _beside_peers(fit: Fit, mixedlm: bool, regression: bool, alpha: float) -> dict[str, MethodRows]:
    """Set a stratified fit, which has no pair effects to pool, beside the models it replaces."""
    trial, method = fit.trial, fit.method
    if not (mixedlm or check_flag("regression", regression)):
        method.require("meta_analysis", "compare() without mixedlm= or regression=")
    blocks = {"crude": {"design": _own_row(fit, alpha) | {"note": _verdict(fit)}}}
    if mixedlm:
        blocks["mixedlm"] = _with_verdicts({"mixedlm": mixed_row(trial, alpha)})
    if regression:
        blocks["regression"] = regression_rows(trial, method.scale, method.baseline, alpha)
    return blocks


def _blocks_of(
    fit: Fit, mixedlm: bool, regression: bool, alpha: float, rng: Seed, reml: bool = False
) -> dict[str, MethodRows]:
    """Return the rows of each kind of pair effects, and then those of any other models.

    With `reml` there are rows for REML and for Imai, King and Nall, and the fit's own row is never
    left out.
    """
    trial, scale = fit.trial, fit.method.scale
    if mixedlm and scale.is_ratio:
        raise ValueError("MixedLM estimates a difference. Fit with scale='difference' for mixedlm.")
    if trial.roster.stratified and trial.take_up is None and trial.names.endpoint is None:
        return _beside_peers(fit, mixedlm, regression, alpha)
    kinds = poolable(fit, "compare()")
    with silenced():
        for effects in kinds:
            effects.check_defined(trial)
    blocks = {effects.kind: _block(fit, effects, alpha, rng, reml) for effects in kinds}
    own = kinds[-1].kind
    design = _own_row(fit, alpha)
    mean = blocks[own]["mean"]
    # Where there are two blocks, the fit is often the mean row of the second already.
    repeats = np.allclose(
        [design["estimate"], design["se"]],
        [mean.get("estimate", np.nan), mean.get("se", np.nan)],
        rtol=1e-9,
        atol=0,
    )
    if reml or len(kinds) == 1 or fit.options.get("pair_weights") == "size" or not repeats:
        published = _published_row(fit, alpha) if reml else {}
        blocks[own] = {"design": design} | published | blocks[own]
    if mixedlm:
        blocks["mixedlm"] = {"mixedlm": mixed_row(trial, alpha)}
    if check_flag("regression", regression):
        design["note"] = _verdict(fit)
        blocks = {kind: _with_verdicts(rows) for kind, rows in blocks.items()}
        blocks["regression"] = regression_rows(trial, scale, fit.method.baseline, alpha)
    return blocks


def _stacked(blocks: dict[str, MethodRows], scale: Scale) -> pd.DataFrame:
    """Stack blocks. Where there are two kinds of pair effects, the index names the block too."""
    two = len(blocks.keys() - {"mixedlm", "regression"}) > 1
    rows = {
        (kind, name) if two else name: row
        for kind, own in blocks.items()
        for name, row in own.items()
    }
    return comparison_frame(rows, scale)


def compared_methods(
    fit: Fit, mixedlm: bool, alpha: float, rng: Seed, regression: bool
) -> pd.DataFrame:
    """Set this fit beside the plain mean of the pair effects and the two-level answers."""
    blocks = _blocks_of(fit, mixedlm, regression, alpha, rng)
    frame = _stacked(blocks, fit.method.scale)
    if fit.record.covariates and frame.index.nlevels == 1 and "mean" in frame.index:
        crude = "the mean, ml, profile and bayes rows are crude"
        frame.columns.name = "; ".join(filter(None, [frame.columns.name, crude]))
    return frame


_WHICH = (
    "Report the method that was planned, and not the one that looks best. Without a plan, report "
    "{best}, whose interval follows from the design and allows for the matching."
)
_WITH_STRATA = (
    "The regression's errors are clustered by cluster. The other models' intervals can be too "
    "narrow where clusters are few or unequal, and they weight the clusters in their own ways."
)
_CAVEATS = {
    "arithmetic": "The estimator of Imai, King and Nall is biased where partners differ in size "
    "and the effect changes with size.",
    "mean": "The plain mean is of the average pair, and is valid for that.",
    "ml": "The two-level model weights pairs by their precision. Its normal intervals are too "
    "narrow with few pairs, and REML with Knapp-Hartung allows for that. τ² is the variance of the "
    "true effects between pairs{of_logs}.",
    "mixedlm": "MixedLM ignores the matching.",
    "regression, errors by cluster": "With pair dummies, errors by cluster are too small, and "
    "errors by pair need many pairs.",
}


def _adjusted_for(
    effect: Effect, trial: Trial | None, kind: str, labels: DisplayLabels
) -> dict[str, str]:
    """Say what the fit, its `kind` of pair effects and each of the other models adjust for."""
    if trial is None:
        given = "as given" if kind == "given" else ""
        return {"own": given, "pairs": given}
    of_formula, of_clusters = (
        list(dict.fromkeys(labels.column(c.term) for c in trial.columns.get(role, ())))
        for role in ("covariates", "cluster_covariates")
    )
    change = ["the baseline, by subtraction"] if "change" in (kind, effect.baseline) else []
    of_regression = of_formula + of_clusters + change
    if not change and (effect.baseline == "ancova" or (not effect.estimator and trial.baseline)):
        of_regression.append("the baseline")
    of_pairs = change
    if kind == "calibrated" or (kind == "two-stage" and effect.estimator is None):
        of_pairs = of_formula
    elif kind == "two-stage":
        of_pairs = list(effect.terms)
    adjusted_for = {
        "own": of_pairs if effect.estimator is None else [*effect.terms, *change],
        "pairs": of_pairs,
        "mixedlm": of_formula,
        "regression, errors by cluster": of_regression,
        "regression, errors by pair": of_regression,
    }
    return {
        key: ", ".join(names) if len(names) < 4 else counted(len(names), "covariate")
        for key, names in adjusted_for.items()
    }


def _comparison(
    result: Any, mixedlm: bool, regression: bool, alpha: float, rng: Seed, labels: DisplayLabels
) -> tuple[MethodComparison, pd.DataFrame, list[str]]:
    """Run every method; return their rows, their frame, and what went wrong with any."""
    result, alpha = unwrapped(result), check_alpha(alpha)
    try:
        result.compare  # noqa: B018
    except AttributeError as error:
        # A result of several effects says in its error which call has a comparison.
        raise TypeError(
            "The comparison takes the result of one effect from PairedClusterATE, the calibrated "
            f"or the two-stage model, or a meta-analysis; got {type(result).__name__}. {error}"
        ) from None
    (effect,) = labels.effects(Fit(result).records(alpha)[:1])
    trial = result.model.trial
    if words.is_stratified(effect) and not (mixedlm or regression):
        # These are all that a stratified fit can be set beside.
        mixedlm, regression = not (effect.scale.is_ratio or trial.names.exposure), True
    with silenced(), noting() as notes:
        if effect.estimator is None:
            rows = rows_of_meta(result.model, mixedlm, regression, alpha, rng, reml=True)
            blocks = {"": {"design": _own_row(Fit(result), alpha) | {"tau2": result.tau2}} | rows}
        else:
            blocks = _blocks_of(Fit(result), mixedlm, regression, alpha, rng, reml=True)
    frame = _stacked(blocks, effect.scale)
    others = blocks.pop("mixedlm", {}) | blocks.pop("regression", {})
    *crude, last = blocks
    columns = {kind if crude else "": own for kind, own in blocks.items()}
    columns[last if crude else ""] = blocks[last] | others
    if effect.estimator is None:
        name = META_METHODS[result.method] + " with Knapp-Hartung" * result.knapp_hartung
        own = (name[0].upper() + name[1:], "pairs, by precision")
    else:
        over = "clusters" if effect.estimand in words.OVER_CLUSTERS else "people"
        if effect.estimand == "pair average":
            over = "pairs, equally"
        elif words.set_weights(effect):
            over = f"{plural(words.set_noun([effect]))}, harmonically"
        name = words.estimator(effect)
        own = (name[0].upper() + name[1:], over)
    kind = result.model.kind if effect.estimator is None else last
    shown = _adjusted_for(effect, trial, kind, labels)
    remarks = [str(note) for note in notes if note.kind != "remark"]
    return MethodComparison(effect, own, columns, shown, alpha), frame, remarks


def comparison_table(
    result: Any,
    *,
    mixedlm: bool = False,
    regression: bool = False,
    alpha: float = 0.05,
    rng: Seed = 0,
    labels: ColumnLabels = None,
    title: str | None = None,
) -> ReportTable:
    """Set a fit beside the other analyses of its pairs, as Thompson, Pyke and Hardy do.

    A calibrated fit has its crude and its calibrated effects side by side.

    Parameters
    ----------
    result : results
        Of `PairedClusterATE`, `CalibratedPairedCluster`, `PairedClusterTwoStage` or a
        meta-analysis.
    mixedlm, regression, alpha, rng
        As in ``compare``. A fit with strata shows both models, unless one is asked for.
    labels : dict, optional
        What to print for columns.
    title : str, optional
        The title.

    Returns
    -------
    ReportTable
        Its ``frame`` is that of ``compare``, with the fit's own row, a row ``reml``, and for
        `PairedClusterATE` a row ``arithmetic``: the crude estimator of Imai, King and Nall.

    References
    ----------
    Thompson, S. G., Pyke, S. D. M. and Hardy, R. J. (1997). The design and analysis of paired
    cluster randomized trials: an application of meta-analysis techniques. *Statistics in Medicine*
    16, 2063-2079.

    Wu, Z., Frangakis, C. E., Louis, T. A. and Scharfstein, D. O. (2014). Estimation of treatment
    effects in matched-pair cluster randomized trials by calibrating covariate imbalance between
    clusters. *Biometrics* 70, 1014-1022.
    """
    found, frame, remarks = _comparison(
        result, mixedlm, regression, alpha, rng, DisplayLabels(labels)
    )
    effect = found.effect
    best = "this fit"
    if effect.estimator is None:
        best = "the plain mean"
    elif not effect.estimated_by("aipw") and (effect.cautioned or where_it_fails(effect)):
        best = "the default fit of PairedClusterATE"
    keys = [key for key, *_ in found.methods()]
    of_logs = ", on the log scale" if effect.scale.is_ratio else ""
    caveats = [text.format(of_logs=of_logs) for key, text in _CAVEATS.items() if key in keys]
    if words.is_stratified(effect):
        caveats = [_WITH_STRATA]
    if effect.scale.is_ratio and "mean" in keys:
        caveats.append("The plain mean and the two-level model average the pairs' log ratios.")
    if len(found.columns) > 1 and {"mixedlm", "regression, errors by cluster"} & set(keys):
        caveats.append(
            "The models that it replaces share the last column, but adjust by regression."
        )
    notes = [
        words.in_design(_WHICH.format(best=best), effect.names),
        say(" ".join(caveats)),
        *dict.fromkeys(remarks),
    ]
    title = f"The effect on {effect.outcome}, by each method" if title is None else title
    return ReportTable(frame, title, *comparison.layout(found), list(filter(None, notes)))


def plot_comparison(
    result: Any, ax: Any, alpha: float, mixedlm: bool, regression: bool, labels: ColumnLabels
) -> Any:
    """Plot the estimates and intervals of `comparison_table` as a forest."""
    found = _comparison(result, mixedlm, regression, alpha, 0, DisplayLabels(labels))[0]
    return draw(comparison.forest(found), ax)
