"""The facts of an effect. Summaries, tables, plots and paragraphs are functions of these."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairclust._tags import tagged
from pairclust.estimators.intervals import anderson_rubin
from pairclust.exceptions import Note
from pairclust.methods import Estimator
from pairclust.scales import DIFFERENCE, Scale
from pairclust.trial.ledger import Flow
from pairclust.trial.randomization import Draw
from pairclust.trial.trial import Endpoint, Names

# The terms that the library adds for a baseline round, which are its own words.
BASELINE_TERMS = ("the cluster's mean at baseline", "the person's own baseline")


@tagged("ArmCounts")
@dataclass(frozen=True)
class ArmCounts:
    """One arm of an analysis. The mean and the SD use any sampling weights; the counts do not.

    `n` counts the observations. `events` is NaN unless the outcome is events, `time` unless it is
    a rate, and `people` unless the model has ``person=``. The `mean` is that of its rows, or
    a quantile or a curve's level where the effect is of those. For a time to an event, `censored`
    counts those censored before the end.
    """

    clusters: int
    n: float
    events: float
    time: float
    mean: float
    sd: float
    people: float = np.nan
    censored: float = np.nan


def pooled(arms: list[ArmCounts]) -> ArmCounts:
    """Describe several arms as one."""
    if len(arms) == 1:
        return arms[0]
    totals: dict[str, Any] = {
        name: sum(getattr(arm, name) for arm in arms) for name in vars(arms[0])
    }
    sizes = np.array([arm.n if np.isnan(arm.time) else arm.time for arm in arms])
    means = np.array([arm.mean for arm in arms])
    mean = float(np.average(means, weights=sizes))
    squares = sum((arm.n - 1) * arm.sd**2 + arm.n * (arm.mean - mean) ** 2 for arm in arms)
    return replace(ArmCounts(**totals), mean=mean, sd=(squares / (totals["n"] - 1)) ** 0.5)


@tagged("TakeUpEffect")
@dataclass(frozen=True)
class TakeUpEffect:
    """The first stage of a complier effect, with what its Anderson-Rubin set needs.

    `variance` is that of the complier effect's linearized scores, and `covariance` is theirs with
    the first stage's scores over the first stage. `anderson_rubin` says that the effect's interval
    and p-value are of that set, which they were not up to 0.5.
    """

    estimate: float
    f: float
    variance: float
    covariance: float
    anderson_rubin: bool = False

    def accepted(self, effect: float, threshold: float) -> list[tuple[float, float]]:
        """Return the Anderson-Rubin set around the complier effect, at a critical value."""
        moments = (self.variance, self.covariance, 1 / self.f)
        return anderson_rubin(float(effect), *moments, float(threshold))

    def limits(self, effect: float, threshold: float) -> tuple[float, float]:
        """Return the ends of that set."""
        parts = self.accepted(effect, threshold)
        return parts[0][0], parts[-1][1]

    def error_at_zero(self, effect: float) -> float:
        """Return the standard error by which that set tests no effect."""
        terms = np.array([self.variance, 2 * effect * self.covariance, effect**2 / self.f])
        variance = terms.sum()
        return float(np.sqrt(variance)) if variance > 1e-14 * np.abs(terms).sum() else 0.0


@tagged("Effect")
@dataclass(frozen=True)
class Effect:
    """One effect: what it is, how it was estimated, from whom, and what was found.

    Attributes
    ----------
    name, outcome, scale
        The parameter, the outcome, and the difference or the ratio whose log is estimated.
    quantity, at
        What is contrasted, and for a time to an event the time up to which it is taken.
    estimate, se, df, lower, upper, pvalue : float
        On the scale of ``params``. The df are infinite for the normal distribution.
    estimator : Estimator or None
        None where it does not apply.
    estimand, variance : str
        Keys, for which ``report/words.py`` has the words. Empty where they do not apply.
    design_df, se_lower : float
        The df before they were lowered for skewness, and a lower bound on the standard error.
    covariates, terms, regression, selected
        The columns that it is adjusted for and their terms, the family or learner that did so, and
        whether the data chose.
    baseline : {"ancova", "change", "none"} or None
        How a baseline round is used.
    names, flow, set_sizes
        The trial's columns, what became of its people, and how many sets have each size.
    unequal_arms : bool
        Whether some set was randomized with more clusters in one arm than in another.
    repeated : bool
        Whether some people have several rows, and so count several times.
    half_added : bool
        Whether 0.5 was added to every cluster's events, as some had none.
    control, treated : ArmCounts or None
        The two arms as analysed. For a contrast, the arms that it subtracts and that it adds.
    of_control : bool
        Whether `control` is the trial's control arm alone.
    controls : ArmCounts or None
        For a term of an interaction, which has no arms of its own, the controls of the whole fit.
    levels : (float, float) or None
        The control and the treated level that the effect compares, if those are not the arms'
        means.
    reweighted : bool
        In a record of 0.5 or earlier, that such levels stand in place of the means.
    components : (float, float) or None
        In a mixed model, the variance between clusters and that within them.
    counts_the_lost : bool
        Whether those without an outcome stay in the average, through their covariates.
    shifts : (float, float) or None
        How missing outcomes were filled in, as in `Trial`.
    key, arm, against, subgroup
        Among several effects: its name in a joint result, its arm among several, any other arm
        that takes the control's place, and each column and level of its subgroup.
    factors, held_at, constant
        For a term of an interaction: each column and any level of its product, the treatment first;
        the values of the other moderators at which it holds; and its coefficient if the effect
        were 1 everywhere.
    term, product, is_contrast
        Its name among the quantiles or the contrasts of its fit; in a factorial trial, the factors
        whose product it is, with the others in `held_at`; and whether it combines other effects.
    first_stage : TakeUpEffect or None
        Of a complier effect.
    bounds, bounds_method
        For bounds in place of an estimate: both of them, and whose they are.
    per : float
        What a table has multiplied the levels and a difference by; 100 for percentages.
    largest_weight : float
        With weights for the lost, the most people that one respondent stands for; else NaN.
    sample : (int, int) or None
        Where its fit has several effects, the observations and the clusters of them all.
    draw : Draw or None
        How the clusters were assigned, where the model was given the assignment.
    family, place, interaction
        The effects that it is compared with, its place among them, and the p-value that they are
        all equal.
    """

    name: str
    outcome: str
    scale: Scale = DIFFERENCE
    quantity: str = "mean"
    at: float = np.nan
    estimate: float = np.nan
    se: float = np.nan
    df: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    pvalue: float = np.nan
    estimand: str = ""
    estimator: Estimator | None = None
    variance: str = ""
    design_df: float = np.nan
    se_lower: float = np.nan
    covariates: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()
    regression: str = ""
    selected: bool = False
    baseline: str | None = None
    names: Names | None = None
    flow: Flow | None = None
    set_sizes: tuple[tuple[int, int], ...] = ()
    # What the jackknife leaves out: "sets", "clusters", or "both".
    units: str = "sets"
    nobs: int = 0
    control: ArmCounts | None = None
    treated: ArmCounts | None = None
    reweighted: bool = False
    icc: float = np.nan
    counts_the_lost: bool = False
    shifts: tuple[float, float] | None = None
    notes: tuple[Note, ...] = ()
    key: str = ""
    arm: str = ""
    against: str = ""
    subgroup: tuple[tuple[str, str], ...] = ()
    factors: tuple[tuple[str, str], ...] = ()
    held_at: tuple[tuple[str, str], ...] = ()
    constant: float = 0.0
    family: str = ""
    place: int = 0
    interaction: float = np.nan
    first_stage: TakeUpEffect | None = None
    bounds: tuple[float, float] | None = None
    bounds_method: str = ""
    per: float = 1.0
    draw: Draw | None = None
    largest_weight: float = np.nan
    sample: tuple[int, int] | None = None
    term: str = ""
    product: tuple[str, ...] = ()
    is_contrast: bool = False
    unequal_arms: bool = False
    repeated: bool = False
    half_added: bool = False
    of_control: bool = True
    components: tuple[float, float] | None = None
    controls: ArmCounts | None = None
    levels: tuple[float, float] | None = None

    @property
    def weights_for_loss(self) -> bool:
        """Whether those who have the outcome are weighted for those who lack it."""
        return not np.isnan(self.largest_weight)

    @property
    def figures(self) -> tuple[float, float, float]:
        """The estimate and its limits, a ratio as a ratio."""
        values = np.array([self.estimate, self.lower, self.upper])
        estimate, lower, upper = self.scale.inverse(values)
        return float(estimate), float(lower), float(upper)

    @property
    def estimable(self) -> bool:
        """False where there are only the counts: no events, or for a ratio none in one arm."""
        if self.names is None or self.bounds is not None:
            return True
        arms = [arm for arm in (self.treated, self.control) if arm]
        none = all(arm.events == 0 for arm in arms)
        only = self.quantity == "risk" and all(arm.events == arm.n for arm in arms)
        # A change from baseline can vary though the later round does not.
        invariable = bool(arms) and (none or only) and not self.se > 0
        return not (np.isnan(self.estimate) or invariable)

    @property
    def bounded(self) -> bool:
        """Whether the standard error is only an upper bound."""
        return self.estimand in ("SATE", "CATE")

    @property
    def cautioned(self) -> bool:
        """Whether a note warns that the interval may cover too seldom."""
        return any(note.kind == "caution" for note in self.notes)

    @property
    def among_compliers(self) -> bool:
        """Whether it is the effect of taking up, and not of assignment."""
        return self.names is not None and self.names.take_up is not None

    @property
    def tested_stage(self) -> TakeUpEffect | None:
        """The first stage, if the interval and the p-value are Anderson and Rubin's."""
        return self.first_stage if self.first_stage and self.first_stage.anderson_rubin else None

    @property
    def compared(self) -> str:
        """What it is one of, for comparison: the column of its subgroup, "arms", or nothing."""
        if self.subgroup:
            return ", ".join(column for column, _ in self.subgroup)
        return "arms" if self.arm else ""

    @property
    def moderated(self) -> bool:
        """Whether it is compared with the other terms of its interaction."""
        return bool(self.factors) and not self.subgroup

    @property
    def block(self) -> tuple[str, str]:
        """What it shares with the effects that it is compared with."""
        return self.key, self.family

    @property
    def slope_on(self) -> tuple[str, ...]:
        """The numeric moderators per unit of which it is taken, if it is a slope."""
        return tuple(name for name, level in self.factors[1:] if not level)

    @property
    def unit(self) -> tuple[str, Scale, tuple[str, ...]]:
        """What its figures measure. Effects in one unit share their decimals."""
        return self.quantity, self.scale, self.slope_on

    def require_names(self) -> Names:
        """Return the names of a trial, which every fit of rows has."""
        if self.names is None:
            raise TypeError(f"{self.name!r} was not estimated from a trial's data.")
        return self.names

    def require_estimator(self) -> Estimator:
        """Return the estimator, which every fit of rows has."""
        if self.estimator is None:
            raise TypeError(f"{self.name!r} was not estimated from a trial's data.")
        return self.estimator

    def estimated_by(self, *keys: str) -> bool:
        """Tell whether the estimator is one of some."""
        return self.estimator is not None and self.estimator.key in keys

    @property
    def of_pair_ratios(self) -> bool:
        """Whether it is the geometric mean of the pairs' ratios, and no ratio of the arms."""
        return self.estimated_by("two-stage", "clan") and self.scale.is_ratio

    @property
    def endpoint(self) -> Endpoint | None:
        """The event, if the outcome is the time to one."""
        return None if self.names is None else self.names.endpoint

    def require_endpoint(self) -> Endpoint:
        """Return the event, which every survival fit has."""
        if self.endpoint is None:
            raise TypeError(f"{self.name!r} is not an effect on the time to an event.")
        return self.endpoint
