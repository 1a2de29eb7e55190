"""The comparison of Thompson, Pyke and Hardy, as a table and a figure for readers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from pairclust._options import check_alpha
from pairclust._typing import Seed
from pairclust.exceptions import counted, noting, plural, silenced
from pairclust.report.labels import ColumnLabels, DisplayLabels
from pairclust.report.plots.forest import draw
from pairclust.report.table import ReportTable, comparison
from pairclust.report.table.comparison import MethodComparison
from pairclust.report.text import words
from pairclust.report.text.facts import where_it_fails
from pairclust.results.comparison import methods
from pairclust.results.wrapper import unwrapped

if TYPE_CHECKING:
    from pairclust.models.meta import MetaResults
    from pairclust.records import Effect
    from pairclust.results.effect import RowResults
    from pairclust.trial import Trial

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
    (effect,) = labels.effects(result._records(alpha)[:1])
    trial = result.model.trial
    if words.is_stratified(effect) and not (mixedlm or regression):
        # These are all that a stratified fit can be set beside.
        mixedlm, regression = not (effect.scale.is_ratio or trial.names.exposure), True
    with silenced(), noting() as notes:
        if effect.estimator is None:
            rows = result._comparison_rows(mixedlm, regression, alpha, rng, reml=True)
            blocks = {"": {"design": methods.own_row(result, alpha) | {"tau2": result.tau2}} | rows}
        else:
            blocks = methods.blocks_of(result, mixedlm, regression, alpha, rng, reml=True)
    frame = methods.stacked(blocks, effect.scale)
    others = blocks.pop("mixedlm", {}) | blocks.pop("regression", {})
    *crude, last = blocks
    columns = {kind if crude else "": own for kind, own in blocks.items()}
    columns[last if crude else ""] = blocks[last] | others
    if effect.estimator is None:
        own = (result._name(), "pairs, by precision")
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
        " ".join(caveats),
        *dict.fromkeys(remarks),
    ]
    title = f"The effect on {effect.outcome}, by each method" if title is None else title
    return ReportTable(frame, title, *comparison.layout(found), list(filter(None, notes)))


def plot_comparison(
    self: RowResults | MetaResults,
    ax: Any = None,
    alpha: float = 0.05,
    *,
    mixedlm: bool = False,
    regression: bool = False,
    labels: ColumnLabels = None,
) -> Any:
    """Plot the estimates and intervals of `comparison_table` as a forest.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    alpha, mixedlm, regression, labels
        As in `comparison_table`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    found = _comparison(self, mixedlm, regression, alpha, 0, DisplayLabels(labels))[0]
    return draw(comparison.forest(found), ax)
