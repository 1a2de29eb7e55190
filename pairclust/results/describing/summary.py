"""The summary of one effect, from its record and the words that its model adds."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from pairclust.report.digits import degrees, number
from pairclust.report.text import words
from pairclust.report.text.facts import (
    Facts,
    arm_counts,
    design_facts,
    dropped_facts,
    method_facts,
    method_notes,
)
from pairclust.report.text.summary import Report
from pairclust.results.describing.attrition import attrition_notes
from pairclust.results.fit import Fit

SAME_WEIGHTS = "with the same weights as the effect"


@dataclass(frozen=True)
class Wording:
    """What a model adds to its summary.

    `levels` says what the two arms' figures are, and `heading` stands above the effect's name.
    """

    title: str = "Matched-Pair Effect"
    levels: str = SAME_WEIGHTS
    facts: Facts = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: list[pd.DataFrame] = field(default_factory=list)
    heading: str = ""


def report_of(fit: Fit, own: Wording, tables: list[pd.DataFrame]) -> Report:
    """Gather what the summary says."""
    effect = fit.record
    trial = fit.trial
    names = trial.names
    spread = None if effect.scale.is_ratio or effect.among_compliers else effect.se
    left = {
        "Dep. Variable": fit.model.endog_names,
        "Treated": f"{names.treatment} = {names.treated}",
        "Control": f"{names.treatment} = {names.control}",
        "Estimator": words.estimator(effect),
        "Model": effect.regression,
        "Variance": words.variance(effect),
    }
    level = words.level(effect.quantity)
    notes = method_notes(effect) + own.notes
    if effect.covariates and not effect.estimated_by("calibrated", "tmle"):
        notes.append(f"The effect is adjusted for the covariates; the two {level}s are not.")
    treated, control = (arm_counts(effect, arm) for arm in (effect.treated, effect.control))
    if own.heading:
        tables[0] = tables[0].rename_axis(own.heading)
    return Report(
        words.in_design(own.title, names),
        left=[(label, text) for label, text in left.items() if text],
        right=[
            words.count_of_sets([effect], fit.result.n_pairs),
            ("No. Clusters", f"{fit.result.n_clusters:,}"),
            ("No. Observations", f"{fit.result.nobs:,}"),
            (f"Treated {level}", number(fit.result.treated_mean, spread)),
            (f"Control {level}", number(fit.result.control_mean, spread)),
            ("Df", degrees(fit.result.df_resid) if fit.result.use_t else "normal"),
        ],
        wide=[
            *method_facts(effect),
            *own.facts,
            ("By arm", f"treated: {treated}; control: {control}"),
            (f"Arm {level}s", own.levels),
            *design_facts(effect, trial.nobs_before),
            *dropped_facts(effect),
        ],
        tables=tables + own.tables,
        notes=[*notes, *attrition_notes(trial, fit.method)],
    )
