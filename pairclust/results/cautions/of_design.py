"""What the ATE, IV and survival models say of a fit whose design makes it fragile."""

from __future__ import annotations

import numpy as np

from pairclust._nouns import say
from pairclust.exceptions import Note
from pairclust.fitting.adjustments.set_levels import LEVELS, unequal_draw
from pairclust.fitting.degrees_of_freedom import degrees_of
from pairclust.fitting.inference import few_large_sets
from pairclust.report.digits import degrees
from pairclust.results.calls import written_options
from pairclust.results.cautions.coverage import arms_change_with_size, too_few_for_t, very_unequal
from pairclust.results.cautions.quoting import QuotedFit, alternative
from pairclust.results.fit import Fit


def design_cautions(fit: Fit) -> list[Note]:
    """Return the cautions and the advice of a design-based fit."""
    checks = (too_few_for_t, _better_as_strata, _skewed, _few_clusters_decide, _strata_matter)
    return [note for check in checks for note in check(fit)]


def _better_as_strata(fit: Fit) -> list[Note]:
    """Caution where a few large sets look like strata, and quote the stratified fit."""
    trial = fit.trial
    problems = few_large_sets(trial.roster)
    if not problems:
        return []
    options = {k: v for k, v in fit.options.items() if k not in ("method", "cov_type")}
    if fit.method.in_one_regression:
        options["method"] = fit.result.method
    stratified = trial.as_strata()
    if stratified.roster.strata is not None:
        other = alternative(fit.model._of_trial(stratified), options)
        if np.isfinite(other.estimate):
            text = (
                f"Caution: {problems[0][0].lower()}{problems[0][1:]} If the sets are strata, pass "
                f"strata= in place of pairs=. Then {other.call} gives "
                f"{other.found(scale=fit.method.scale)}."
            )
            return [Note(text, "caution")]
    return [Note(f"{problems[0]} The exact interval of randomization_test() can be narrower.")]


def _strata_matter(fit: Fit) -> list[Note]:
    """Name the strata's dummies where the arms draw unequally on strata whose levels stay in."""
    notes = unequal_draw(fit.trial, fit.sets) if fit.result.method == "aipw" else []
    return [] if notes and LEVELS in fit.record.covariates else notes


def _skewed(fit: Fit) -> list[Note]:
    """Say where the df were lowered for skewness, and where coverage may still be low."""
    sets = fit.sets
    notes: list[Note] = []
    if fit.method.in_one_regression:
        return notes
    if sets.strata is not None:
        # Large strata keep their df, so nothing has yet looked for such a trend.
        means = fit.trial.outcome.centred
        skewed = very_unequal(sets) and arms_change_with_size(sets, means)
    else:
        design = degrees_of(fit.design).design
        skewed = fit.result.use_t and design - fit.result.df_resid > 0.01
        if skewed:
            text = (
                "The effect changes with the size of the pairs, which skews the estimate. To allow "
                f"for that, the degrees of freedom are {degrees(fit.result.df_resid)} in place of "
                f"{degrees(design)}."
            )
            notes.append(Note(text))
    if skewed and very_unequal(sets):
        text = (
            f"Caution: the effect changes with size and a few large {say('clusters')} decide it. A "
            f"95% interval for the average {say('person')} can then cover as little as "
            f"{90 if sets.strata is None else 86}%."
        )
        notes.append(Note(text, "caution"))
    return notes


def _few_clusters_decide(fit: Fit) -> list[Note]:
    """Name the average cluster where sizes are very unequal. No outcome has a say in that."""
    if not very_unequal(fit.sets) or fit.method.weighting == "mixed":
        return []
    options = written_options(fit.model, fit.options | {"estimand": "cluster", "use_t": True})
    text = (
        f"A few large {say('clusters')} hold much of the weight. The effect on the average "
        f"{say('cluster')}, {QuotedFit(options).call}, does not rest on them. It answers another "
        "question, so choose between the two before the outcomes are seen."
    )
    return [Note(text, alternative=options)]
