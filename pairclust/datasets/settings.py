"""The simulator's settings, and how an outcome depends on a person's score."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import special

from pairclust._options import check_count, check_number, check_option
from pairclust._typing import Floats, Ints
from pairclust.datasets import survival

OutcomeKind = Literal["continuous", "binary", "count", "skewed", "survival"]

_CONTROL_MEAN = {"continuous": 0.0, "binary": 0.3, "count": 2.0, "skewed": 1.0, "survival": 0.3}
# The SD of the log of a person's expected count, and of the log of a skewed outcome.
_LOG_SD = {"count": 0.5, "skewed": 1.0}
_SHARES = (
    "autocorrelation icc match_correlation size_correlation covariate_r2 imbalance compliers "
    "always_takers missing lost_clusters"
)


@dataclass(frozen=True)
class Response:
    """Turn a standard normal score into an outcome with a given mean, or log hazard."""

    outcome: OutcomeKind
    control: float
    sd: float

    @classmethod
    def of(
        cls, outcome: OutcomeKind, control: float | None, effects: list[float], sd: float
    ) -> "Response":
        """Check that every arm's mean is one that the outcome can have."""
        control = _CONTROL_MEAN[outcome] if control is None else control
        if outcome == "survival":
            risk = check_number("control_mean", control, 0, 1)
            return cls(outcome, float(np.log(-np.log1p(-risk))), sd)
        limits = {"continuous": (-np.inf, np.inf), "binary": (0, 1)}.get(outcome, (0, np.inf))
        check_number("control_mean", control, *limits)
        for shift in effects:
            check_number("control_mean + effect", control + shift, *limits)
        return cls(outcome, control, sd)

    def treated(self, effect: Floats) -> Floats:
        """Return the treated mean, held inside the range of the outcome."""
        if self.outcome in ("continuous", "survival"):
            return self.control + effect
        top = 1 - 1e-3 * (1 - self.control) if self.outcome == "binary" else np.inf
        return np.clip(self.control + effect, 1e-3 * self.control, top)

    def expected(self, mean: Any, score: Floats, spread: float = 0.0) -> Floats:
        """Return the mean outcome of people whose scores have this mean and variance."""
        if self.outcome == "continuous":
            return mean + self.sd * score
        if self.outcome == "survival":
            return survival.event_times(score, mean)
        if self.outcome == "binary":
            edge = special.ndtri(mean) + score
            return special.ndtr(edge / np.sqrt(spread)) if spread else 1.0 * (edge > 0)
        s = _LOG_SD[self.outcome]
        return mean * np.exp(s * score + s**2 * (spread - 1) / 2)


@dataclass
class Settings:
    """The arguments of `simulate_trial`, checked."""

    n_pairs: int
    cluster_size: float
    effect: float | Sequence[float]
    outcome: OutcomeKind
    control_mean: float | None
    sd: float
    icc: float
    match_correlation: float
    cv: float
    size_correlation: float
    size_effect: float
    covariate_r2: float
    imbalance: float
    compliers: float
    always_takers: float
    missing: float
    lost_clusters: float
    informative: bool
    n_arms: int
    baselines: int
    follow_ups: int
    autocorrelation: float
    censoring: float
    hazard_shape: float
    clusters_per_arm: int | Sequence[int]

    def __post_init__(self) -> None:
        self.n_arms = check_count("n_arms", self.n_arms, 2)
        if np.shape(self.clusters_per_arm) not in ((), (self.n_arms,)):
            raise ValueError(
                f"clusters_per_arm is a number, or a list of {self.n_arms} with the control first."
            )
        fewest = np.bincount(self.arms_of_a_set).min()
        self.n_pairs = check_count("n_pairs", self.n_pairs, 2 if fewest == 1 else 1)
        self.follow_ups = check_count("follow_ups", self.follow_ups)
        check_option("outcome", self.outcome, OutcomeKind)
        check_number("cluster_size", self.cluster_size, 2, ends="[)")
        check_number("cv", self.cv, 0, ends="[)")
        check_number("sd", self.sd, 0)
        check_number("size_effect", self.size_effect)
        check_number("censoring", self.censoring, 0, 1, "[)")
        check_number("hazard_shape", self.hazard_shape, 0)
        if np.shape(self.effect) not in ((), (self.n_arms - 1,)):
            raise ValueError(
                f"With n_arms={self.n_arms}, effect is a number or a list of {self.n_arms - 1}."
            )
        if self.always_takers and self.n_arms > 2:
            raise ValueError(
                "always_takers needs two arms: with more, whose treatment would they take?"
            )
        for name in _SHARES.split():
            check_number(name, vars(self)[name], 0, 1, "[]")
        check_number("compliers + always_takers", self.compliers + self.always_takers, 0, 1, "[]")
        if self.outcome == "survival" and (self.compliers < 1 or len(self.rounds) > 1):
            raise ValueError("outcome='survival' has full compliance and no rounds.")
        if self.outcome != "survival" and (self.censoring or self.hazard_shape != 1):
            raise ValueError("censoring and hazard_shape apply to outcome='survival'.")

    @cached_property
    def arms_of_a_set(self) -> Ints:
        """The arms of one set's clusters, in order."""
        each = np.broadcast_to(self.clusters_per_arm, self.n_arms).tolist()
        return np.repeat(range(self.n_arms), [check_count("clusters_per_arm", n) for n in each])

    @cached_property
    def rounds(self) -> Ints:
        """The numbers of the rounds; those before treatment are 0 or less."""
        first = 1 - check_count("baselines", self.baselines, 0)
        return np.arange(first, 1 + self.follow_ups)

    @cached_property
    def effects(self) -> list[float]:
        """The effect of each arm but the control."""
        each = np.broadcast_to(self.effect, self.n_arms - 1).tolist()
        return [check_number("effect", effect) for effect in each]

    @cached_property
    def response(self) -> Response:
        """How the outcome depends on the score."""
        return Response.of(self.outcome, self.control_mean, self.effects, self.sd)

    @property
    def slope(self) -> float:
        """The slope of the score on ``x``."""
        return float(np.sqrt(self.covariate_r2 * (1 - self.icc)))

    def sizes_and_means(self, z: Floats) -> tuple[Ints, Floats]:
        """Return the sizes that normal draws give, and each arm's treated mean at those sizes."""
        s = np.sqrt(np.log1p(self.cv**2))
        size = np.maximum(np.rint(self.cluster_size * np.exp(s * z - s**2 / 2)), 2).astype(int)
        growth = self.size_effect * np.log(size / self.cluster_size)
        return size, self.response.treated(np.add.outer(self.effects, growth))
