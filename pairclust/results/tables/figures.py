"""The figures that an outcomes table adds to those of its fits."""

from dataclasses import replace
from typing import Any

import numpy as np

from pairclust._typing import Floats, Seed
from pairclust.columns.labels import arm_text
from pairclust.exceptions import DesignError, NoRatioError
from pairclust.fitting.multiplicity import adjusted
from pairclust.fitting.reassignment import StatisticName
from pairclust.records import Effect
from pairclust.report.labels import DisplayLabels
from pairclust.results.base import PairResults
from pairclust.results.effect import RowResults
from pairclust.results.fit import Fit
from pairclust.results.joint import joint
from pairclust.results.randomization import too_few_allowed
from pairclust.results.stacked import StackedResults
from pairclust.trial.same_clusters import SameClusters


def records_of(error: NoRatioError, alpha: float) -> list[Effect]:
    """Return the record of each treated arm of a fit in which an arm has no events."""
    effects = [
        part if isinstance(part, Effect) else Fit(part).records(alpha)[0] for part in error.parts
    ]
    if not error.trial.names.arms or error.trial.names.at_margins:
        return effects
    return [replace(effect, arm=str(effect.require_names().treated)) for effect in effects]


def between_arms(result: PairResults, first: Any, second: Any, alpha: float) -> list[Effect]:
    """Contrast two treated arms, in each part of a result that has both."""
    effects = Fit(result).records(alpha)
    found = []
    places = {(e.key, e.subgroup, e.term, arm_text(e.arm)): j for j, e in enumerate(effects)}
    for (key, subgroup, term, arm), j in places.items():
        k = places.get((key, subgroup, term, arm_text(second)))
        if arm != arm_text(first) or k is None:
            continue
        own = effects[j]
        other = effects[k]
        unit = np.eye(len(effects))
        test = result.t_test(unit[[j]] - unit[[k]])
        figures = np.column_stack([test.effect, test.sd, test.conf_int(alpha), test.pvalue])[0]
        fields = dict(
            zip(("estimate", "se", "lower", "upper", "pvalue"), figures.tolist(), strict=True)
        )
        # The arms' own rows have their counts, and here neither of them is the control.
        contrast = replace(own, against=other.arm, treated=None, control=None, icc=np.nan, **fields)
        nobs = sum(effect.treated.n for effect in (own, other) if effect.treated)
        contrast = replace(
            contrast, nobs=round(nobs), first_stage=None, notes=own.notes + other.notes
        )
        if subgroup:
            contrast = replace(contrast, family=f"{arm} vs {other.arm}{term}", interaction=np.nan)
        else:
            contrast = replace(contrast, place=len(effects))
        found.append(contrast)
    return found


def effect_size(effect: Effect, others: list[Effect]) -> float:
    """Divide a difference by the control's SD, which a contrast of arms finds among `others`."""
    arm = next(e for e in others if e.name == effect.name and not e.against).control
    if effect.scale.is_ratio or not effect.of_control or arm is None or not arm.sd > 0:
        return np.nan
    return effect.estimate / arm.sd


def cannot_reach(result: PairResults) -> bool:
    """Tell whether a restricted draw leaves any of a result's tests too few assignments."""
    if parts := Fit(result).parts:
        return any(cannot_reach(own.result) for own in parts.values())
    if not any(effect.draw and effect.draw.restriction for effect in Fit(result).records()):
        return False
    rosters = [own.among or own.roster for own in Fit(result).scored_effects()]
    return any(too_few_allowed(SameClusters.of([r]).assignments()[0]) for r in rosters[:1])


def randomization_pvalues(
    result: PairResults, rng: Seed, statistic: StatisticName | None
) -> Floats:
    """Return each effect's own randomization p-value; NaN where it has none."""
    if parts := Fit(result).parts:
        each = [randomization_pvalues(own.result, rng, statistic) for own in parts.values()]
        return np.column_stack(each).ravel()
    if cannot_reach(result):
        return np.full(len(result.params), np.nan)
    if isinstance(result, RowResults) and "randomization_test" not in Fit(result).method.lacks:
        return np.array([result.randomization_test(rng=rng, statistic=statistic).pvalue])
    if isinstance(result, StackedResults):
        try:
            test = result.randomization_test(rng=rng, statistic=statistic)
            return test.pvalue_unadjusted.to_numpy()
        except DesignError:
            pass
    return np.full(len(result.params), np.nan)


def adjusted_pvalues(
    family: list[PairResults], method: str, alpha: float, rng: Seed, statistic: StatisticName | None
) -> list[Floats]:
    """Adjust for all the effects of some results; return the p-values of each result."""
    if method == "max-t":
        stacked = joint({f"outcome {j + 1}": result for j, result in enumerate(family)})
        pvalues = stacked.adjusted_pvalues(method, rng=rng, statistic=statistic).to_numpy()
    else:
        pvalues = adjusted(np.concatenate([result.pvalues for result in family]), method, alpha)
    return np.split(pvalues, np.cumsum([len(result.params) for result in family])[:-1])


def slopes_of(result: PairResults, alpha: float, labels: DisplayLabels) -> list[Effect] | None:
    """Return a fit's covariates as bare effects, or None if they have no coefficients to show."""
    fit = Fit(result)
    if fit.parts and fit.method.in_one_regression and not fit.trial.names.at_margins:
        result = fit.comparisons()[0].result
    if not any(effect.covariates or effect.factors for effect in fit.records()):
        return []
    try:
        frame = result.slopes_frame(alpha)
    except (AttributeError, DesignError):
        return None
    return [
        Effect(labels.coefficient(name), "", **row.drop("statistic").to_dict())
        for name, row in frame.iterrows()
    ]
