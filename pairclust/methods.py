"""The description of a method, into which a model resolves its options without data.

The fit, the printed plan and every follow-up read it, so that they cannot disagree.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pairclust._options import check_option
from pairclust._tags import tagged
from pairclust.exceptions import DesignError
from pairclust.scales import DIFFERENCE, Scale

BaselineUse = Literal["ancova", "change", "none"]
# For the models that cannot take a change from baseline.
BaselineAsCovariate = Literal["ancova", "none"]
Estimand = Literal["SATE", "CATE", "UATE", "PATE", "cluster"]
# "pair_effects" stands also for their plots, and "meta_analysis" for compare() and moderators().
FollowUpName = Literal["randomization_test", "pair_effects", "meta_analysis"]
Options = dict[str, Any]


@tagged("Estimator")
@dataclass(frozen=True)
class Estimator:
    """An estimator's short name, what the effect is estimated `by`, and any source to cite.

    `adjusts_by` is what any covariates enter through. `by_precision` says that it weights the sets
    by their precision, and not by whom they hold.
    """

    key: str
    short: str
    by: str
    source: str = ""
    adjusts_by: str = ""
    by_precision: bool = False


_IMAI = "Imai, King and Nall (Statistical Science, 2009)"
_ON_PAIRS = "a regression of the differences within matched sets on those in the covariates' means"
_ON_INFLUENCE = (
    "a linear regression of each person's influence value with an intercept for each matched set, "
    "whose slopes correct the estimate for chance imbalance"
)
_ESTIMATORS = [
    Estimator(
        "arithmetic",
        "pairs weighted by size",
        "comparing the arms within matched sets, each weighted by its size",
        _IMAI,
        _ON_PAIRS,
    ),
    Estimator(
        "pair mean",
        "mean of pair differences",
        "the mean of the differences within sets",
        _IMAI,
        _ON_PAIRS,
    ),
    Estimator(
        "harmonic",
        "harmonic pair weights",
        "comparing the arms within matched sets, with harmonic (Mantel-Haenszel) weights",
        _IMAI,
        _ON_PAIRS,
    ),
    Estimator(
        "horvitz-thompson", "Horvitz-Thompson", "the Horvitz-Thompson estimator", _IMAI, _ON_PAIRS
    ),
    Estimator(
        "hajek",
        "Hajek",
        "Hajek's estimator, which weights each cluster by the inverse of its probability of "
        "assignment",
        adjusts_by=_ON_PAIRS,
    ),
    Estimator(
        "aipw",
        "AIPW",
        "augmented inverse probability weighting, which weights each cluster by the inverse of "
        "its probability of assignment",
        adjusts_by="a linear regression of the outcome with an intercept for each matched set, "
        "whose slopes correct each arm's mean for chance imbalance",
    ),
    Estimator(
        "regression",
        "{} regression",
        "a {} regression of the outcome on the treatment with an intercept for each matched set",
        by_precision=True,
    ),
    Estimator(
        "mixed",
        "mixed model",
        "a linear mixed model with a random intercept for each cluster, fitted by REML",
        by_precision=True,
    ),
    Estimator(
        "cox",
        "Cox, unstratified",
        "an unstratified Cox model of the treatment alone, with Breslow's method for ties and each "
        "cluster weighted by the inverse of its probability of assignment",
        adjusts_by=_ON_INFLUENCE,
    ),
    Estimator(
        "aalen-johansen",
        "weighted survival curves",
        "each arm's Aalen-Johansen curve (without competing events, that of Kaplan and Meier), "
        "with each cluster weighted by the inverse of its probability of assignment",
        adjusts_by=_ON_INFLUENCE,
    ),
    Estimator(
        "quantile",
        "weighted quantiles",
        "each arm's distribution function, with each cluster weighted by the inverse of its "
        "probability of assignment",
        adjusts_by="a linear regression of whether the outcome is at most its arm's quantile with "
        "an intercept for each matched set, whose slopes correct each arm's distribution for "
        "chance imbalance",
    ),
    Estimator(
        "calibrated",
        "calibrated pair differences",
        "calibrating each cluster's mean to the people of its whole set",
        "Wu, Frangakis, Louis and Scharfstein (Biometrics, 2014)",
        "a regression with an intercept for each cluster, whose predictions are averaged over the "
        "set",
    ),
    Estimator(
        "two-stage",
        "two-stage, on clusters",
        "comparing cluster summaries within matched sets",
        "the cluster-level analysis of Hayes and Moulton",
        "a first-stage model without the treatment, whose residuals are the cluster summaries; "
        "those of the cluster are in the second stage instead",
    ),
    Estimator(
        "clan",
        "two-stage, as in clan",
        "comparing cluster summaries within matched sets, as Stata's clan does",
        "the cluster-level analysis of Hayes and Moulton",
        "a first-stage model without the treatment, whose residuals are the cluster summaries",
    ),
    Estimator(
        "tmle",
        "TMLE on cluster means",
        "targeted minimum loss estimation on cluster means",
        "Balzer and colleagues' Berkeley working paper on pair matching",
        "working models of the clusters' means",
    ),
]
ESTIMATORS = {estimator.key: estimator for estimator in _ESTIMATORS}


@dataclass(frozen=True)
class Setup:
    """What a method may depend on besides its options. A trial knows it, and so does a plan.

    Attributes
    ----------
    quantity : {"mean", "risk", "rate"}
        What the average of the outcome is.
    population, baseline, learner : bool
        Whether there are population sizes, a round before treatment, and a learner.
    adjusted, interactions : bool
        Whether there is anything to adjust for, and whether the treatment interacts with any of it.
    strata, one_set : bool
        Whether the trial is read with ``strata=``, and whether that is False.
    family : {"", "logistic", "Poisson"}
        The regression of a canonical family other than the Gaussian.
    weighted : bool
        Whether those who have the outcome are weighted for those who lack it.
    has_weights : bool
        Whether the rows have sampling weights.
    lone_clusters : bool
        Whether a cluster may stay in without its partner.
    lost_rows : bool or None
        Whether any row is to be weighted for. A plan cannot know.
    """

    quantity: str = "mean"
    population: bool = False
    baseline: bool = False
    learner: bool = False
    adjusted: bool = False
    interactions: bool = False
    strata: bool = False
    one_set: bool = False
    family: str = ""
    weighted: bool = False
    has_weights: bool = False
    lone_clusters: bool = False
    lost_rows: bool | None = None

    def estimand(self, asked: Estimand | None) -> Estimand:
        """Return the estimand, which by default is that of all the people known of."""
        if asked is None:
            return "PATE" if self.population else "UATE"
        check_option("estimand", asked, Estimand)
        if asked in ("CATE", "PATE") and not self.population:
            raise DesignError(
                f"estimand={asked!r} averages over whole populations, and needs each "
                "cluster's population size. Pass population=, or use 'UATE' or 'SATE'."
            )
        return asked

    def baseline_use(self, asked: BaselineUse | None, choices: Any = BaselineUse) -> str | None:
        """Return how a baseline round is used, which by default is as a covariate."""
        if asked is None:
            return "ancova" if self.baseline else None
        check_option("baseline", asked, choices)
        if asked != "none" and not self.baseline:
            raise DesignError("There is no baseline round: baseline= needs time= and before=.")
        return asked


@tagged("Method")
@dataclass(frozen=True, kw_only=True)
class Method:
    """What a fit estimates and how, and what can be done with it afterwards.

    A result saves it, so that a later default cannot change what the result says of itself.

    Attributes
    ----------
    options : dict
        The arguments of ``fit`` that repeat it.
    estimator : Estimator
        Its names.
    variance, estimand : str
        Keys, for which ``report/words.py`` has the words.
    quantity, at, scale
        What of the arms is contrasted, such as "median"; up to what time; and how.
    lacks : dict
        For each follow-up that it does not have, the reason.
    baseline : {"ancova", "change", "none"} or None
        How a baseline round is used.
    crude : dict
        The options that differ in its crude form.
    adjusting : tuple of str
        The keywords of the model that the crude form leaves out, with the covariates.
    weighting : str
        The method of `PairedClusterATE.fit` whose weights and slopes it uses, if any.
    adjustment : type
        With that, the kind of `Adjustment` by which covariates enter.
    by_population : bool
        Whether clusters count by their population sizes.
    keeps_partners : bool
        Whether a cluster stays in a subgroup that has nobody of its partner.
    anderson_rubin : bool
        Whether the interval and the p-value are those of Anderson and Rubin.
    """

    options: Options
    estimator: Estimator
    variance: str
    estimand: str
    quantity: str
    at: Any = None
    scale: Scale = DIFFERENCE
    lacks: Mapping[FollowUpName, str]
    baseline: str | None = None
    crude: Options = field(default_factory=dict)
    adjusting: tuple[str, ...] = ()
    weighting: str = ""
    adjustment: Any = None
    by_population: bool = False
    keeps_partners: bool = False
    anderson_rubin: bool = False

    @property
    def harmonic(self) -> bool:
        """Whether a set counts by the harmonic mean of its arms' weights."""
        return self.weighting in ("harmonic", "regression")

    @property
    def in_one_regression(self) -> bool:
        """Whether the effects are coefficients, of one regression that has all arms and terms."""
        return self.weighting in ("regression", "mixed")

    def adjusted_by(self, adjustment: Any, regression: str = "") -> "Method":
        """Return the same method with a kind of adjustment, whose words may name a `regression`."""
        estimator = replace(self.estimator, adjusts_by=adjustment.through.format(regression))
        return replace(self, adjustment=adjustment, estimator=estimator)

    def with_pair_slopes(self) -> "Method":
        """Return the same method with the variance that slopes fitted to the pairs call for."""
        if self.adjustment is None or self.adjustment.of_rows:
            return self
        asked = self.options.get("cov_type")
        if asked not in (None, "CR2", "jackknife"):
            raise ValueError(
                f"cov_type={asked!r} does not allow for the fitted slopes of covariates. Use "
                "cov_type='jackknife' or 'CR2', or leave the covariates out."
            )
        usual = "jackknife" if self.weighting in ("hajek", "horvitz-thompson") else "CR2"
        return replace(self, variance=asked or usual)

    def require(self, follow_up: FollowUpName, call: str) -> None:
        """Refuse a call that needs a follow-up which this method lacks."""
        if follow_up in self.lacks:
            raise NotImplementedError(f"{call} is not available. {self.lacks[follow_up]}")


def without_baseline(use: str | None) -> Options:
    """Return the option by which a crude fit does not adjust for the baseline."""
    return {"baseline": "none"} if use == "ancova" else {}
