"""What the ATE, IV and survival models share: their set-up, their estimands and their advice."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from pairclust.exceptions import Note
from pairclust.fitting.adjustments.set_levels import LEVELS, unequal_draw
from pairclust.fitting.degrees_of_freedom import degrees_of
from pairclust.fitting.design_based import DesignBasedFit
from pairclust.fitting.design_method import ON_THE_ROWS
from pairclust.fitting.inference import few_large_sets
from pairclust.fitting.weights import estimands_of
from pairclust.methods import Estimand, Options
from pairclust.report.digits import degrees
from pairclust.results.calls import written_options
from pairclust.results.cautions.coverage import arms_change_with_size, too_few_for_t, very_unequal
from pairclust.results.cautions.quoting import QuotedFit, alternative
from pairclust.results.effect import RowResults

if TYPE_CHECKING:
    from pairclust.models.base import RowModel

R = TypeVar("R", bound=RowResults)


def design_of(model: RowModel, options: Options) -> DesignBasedFit:
    """Set up a design-based fit."""
    # The variance of a published estimator depends on whether any covariate can be used.
    on_pairs = options["method"] not in (None, *ON_THE_ROWS)
    method = model._method(options, adjusted=False) if on_pairs else model._method(options)
    design = DesignBasedFit.of(model.trial, method, model.learner, model.family, model._all_arms)
    if not design.regresses_pairs:
        return design
    return replace(design, method=model._method(options, adjusted=True))


def by_estimand(result: R) -> dict[Estimand, R]:
    """Fit again under every estimand that the data allow."""
    names = estimands_of(result.model.trial)
    return {name: result.model.fit(**result._options | {"estimand": name}) for name in names}


def with_advice(result: R) -> R:
    """Finish a result."""
    return result._wrapped(
        too_few_for_t(result)
        + _better_as_strata(result)
        + _skewed(result)
        + _few_clusters_decide(result)
        + _strata_matter(result)
    )


def estimand_table(fits: Mapping[Estimand, RowResults], alpha: float) -> pd.DataFrame:
    """Tabulate fits by estimand."""
    table = pd.concat([fit.summary_frame(alpha) for fit in fits.values()])
    table.index = pd.Index(list(fits), name="estimand")
    table = table[["estimate", "se", "lower", "upper", "pvalue"]]
    return table.assign(se_is_bound=[fit._record.bounded for fit in fits.values()])


def _better_as_strata(result: RowResults) -> list[Note]:
    """Caution where a few large sets look like strata, and quote the stratified fit."""
    trial = result.model.trial
    problems = few_large_sets(trial.roster)
    if not problems:
        return []
    options = {k: v for k, v in result._options.items() if k not in ("method", "cov_type")}
    if result.method == "regression":
        options["method"] = "regression"
    stratified = trial.as_strata()
    if stratified.roster.strata is not None:
        other = alternative(result.model._of_trial(stratified), options)
        if np.isfinite(other.estimate):
            text = (
                f"Caution: {problems[0][0].lower()}{problems[0][1:]} If the sets are strata, pass "
                f"strata= in place of pairs=. Then {other.call} gives "
                f"{other.found(scale=result._method.scale)}."
            )
            return [Note(text, "caution")]
    return [Note(f"{problems[0]} The exact interval of randomization_test() can be narrower.")]


def _strata_matter(result: RowResults) -> list[Note]:
    """Name the strata's dummies where the arms draw unequally on strata whose levels stay in."""
    if result.method != "aipw" or LEVELS in result._adjusted_for():
        return []
    return unequal_draw(result.model.trial, result._sets)


def _skewed(result: RowResults) -> list[Note]:
    """Say where the df were lowered for skewness, and where coverage may still be low."""
    sets = result._sets
    notes: list[Note] = []
    if result.method == "regression":
        return notes
    if sets.strata is not None:
        # Large strata keep their df, so nothing has yet looked for such a trend.
        means = result.model.trial.outcome.centred
        skewed = very_unequal(sets) and arms_change_with_size(sets, means)
    else:
        design = degrees_of(result._design).design
        skewed = result.use_t and design - result.df_resid > 0.01
        if skewed:
            text = (
                "The effect changes with the size of the pairs, which skews the estimate. To allow "
                f"for that, the degrees of freedom are {degrees(result.df_resid)} in place of "
                f"{degrees(design)}."
            )
            notes.append(Note(text))
    if skewed and very_unequal(sets):
        text = (
            "Caution: the effect changes with size and a few large clusters decide it. A 95% "
            "interval for the average person can then cover as little as "
            f"{90 if sets.strata is None else 86}%."
        )
        notes.append(Note(text, "caution"))
    return notes


def _few_clusters_decide(result: RowResults) -> list[Note]:
    """Name the average cluster where sizes are very unequal. No outcome has a say in that."""
    if not very_unequal(result._sets):
        return []
    options = written_options(
        result.model, result._options | {"estimand": "cluster", "use_t": True}
    )
    text = (
        "A few large clusters hold much of the weight. The effect on the average cluster, "
        f"{QuotedFit(options).call}, does not rest on them. It answers another question, so "
        "choose between the two before the outcomes are seen."
    )
    return [Note(text, alternative=options)]
