"""Simulate a matched-pair cluster-randomized trial whose true effects are known."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pairclust._options import check_count, check_number, check_option
from pairclust._typing import Floats, Ints, Seed
from pairclust.datasets import survival

Outcome = Literal["continuous", "binary", "count", "skewed", "survival"]

_CONTROL_MEAN = {"continuous": 0.0, "binary": 0.3, "count": 2.0, "skewed": 1.0, "survival": 0.3}
# The SD of the log of a person's expected count, and of the log of a skewed outcome.
_LOG_SD = {"count": 0.5, "skewed": 1.0}


@dataclass(frozen=True)
class _Response:
    """Turn a standard normal score into an outcome with a given mean, or log hazard."""

    outcome: Outcome
    control: float
    sd: float

    @classmethod
    def of(
        cls, outcome: Outcome, control: float | None, effects: list[float], sd: float
    ) -> "_Response":
        """Check that every arm's mean is one that the outcome can have."""
        control = _CONTROL_MEAN[outcome] if control is None else control
        if outcome == "survival":
            risk = check_number("control_mean", control, 0, 1)
            return cls(outcome, float(np.log(-np.log1p(-risk))), sd)
        limits = {"continuous": (-np.inf, np.inf), "binary": (0, 1)}.get(outcome, (0, np.inf))
        check_number("control_mean", control, *limits)
        for gain in effects:
            check_number("control_mean + effect", control + gain, *limits)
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


def _arms(n_sets: int, n_arms: int, random: np.random.Generator) -> Ints:
    """Give each set one cluster of every arm. Pairs flip a coin, as released seeds need."""
    ordered = np.tile(np.arange(n_arms), (n_sets, 1))
    if n_arms == 2:
        return ((ordered + random.integers(2, size=n_sets)[:, None]) % 2).ravel()
    return random.permuted(ordered, axis=1).ravel()


def _counts(untreated: Floats, treated: Floats, random: np.random.Generator) -> tuple[Any, Any]:
    """Draw counts with these means that share events, so that no effect means none on anyone."""
    first, *others = treated
    shared = random.poisson(np.minimum(untreated, first))
    extra = random.poisson(np.abs(first - untreated))
    control, arms = shared + extra * (untreated > first), [shared + extra * (first > untreated)]
    for mean in others:
        kept = random.binomial(control, np.minimum(mean / untreated, 1))
        arms.append(kept + random.poisson(np.maximum(mean - untreated, 0)))
    return control, np.array(arms)


def simulate_trial(
    n_pairs: int = 20,
    cluster_size: float = 50,
    *,
    effect: float | Sequence[float] = 0.2,
    outcome: Outcome = "continuous",
    control_mean: float | None = None,
    sd: float = 1.0,
    icc: float = 0.1,
    match_correlation: float = 0.5,
    cv: float = 0.0,
    size_correlation: float = 1.0,
    size_effect: float = 0.0,
    covariate_r2: float = 0.3,
    imbalance: float = 0.5,
    compliers: float = 1.0,
    always_takers: float = 0.0,
    missing: float = 0.0,
    lost_clusters: float = 0.0,
    informative: bool = False,
    rng: Seed = None,
    n_arms: int = 2,
    baselines: int = 0,
    follow_ups: int = 1,
    autocorrelation: float = 0.5,
    censoring: float = 0.0,
    hazard_shape: float = 1.0,
) -> pd.DataFrame:
    """Simulate a trial, with one row for each person.

    Each person has a standard normal score, made of parts for the pair, the cluster and the
    person. A continuous outcome is linear in it, a binary one is a threshold of it, and a count
    or a skewed outcome is exponential in it. Shares of variance refer to that score.

    Parameters
    ----------
    n_pairs : int
        The number of pairs.
    cluster_size : float
        The mean number of people sampled in a cluster; each has at least two.
    effect : float or list of float
        What taking up the treatment adds to the mean outcome, in a cluster of mean size. A list
        has one for each arm but the control. For survival it is the log hazard ratio.
    outcome : {"continuous", "binary", "count", "skewed", "survival"}
        The kind of outcome; a skewed one is log-normal. For survival, ``y`` is a time and
        ``status`` says whether it ended in the event. Follow-up ends at time 1.
    control_mean : float, optional
        The mean without treatment: by default 0, 0.3, 2 and 1 for the first four kinds. For
        survival it is the risk by time 1, by default 0.3.
    sd : float
        The standard deviation of a continuous outcome.
    icc : float
        The share of variance between clusters, before matching.
    match_correlation : float
        The correlation of the true means of the two clusters of a pair.
    cv : float
        The coefficient of variation of the cluster sizes, which are log-normal.
    size_correlation : float
        The correlation of the log sizes within a pair; at 1 they are equal.
    size_effect : float
        What the effect gains for each unit of log(size / `cluster_size`).
    covariate_r2 : float
        The share of the variance inside clusters that the covariate ``x`` explains.
    imbalance : float
        The share of the variance between a pair's clusters that comes from their mix of ``x``.
    compliers, always_takers : float
        The shares who take up if and only if assigned, and who always do. The rest never do.
        Always-takers score higher and never-takers lower, so take-up is confounded.
    missing, lost_clusters : float
        The chance that a person's outcome is missing, and that a whole cluster's is.
    informative : bool
        Lose treated people with low ``x`` and treated clusters with low ``wealth`` more often,
        and the reverse among controls. The two chances then hold at average values.
    rng : int or numpy.random.Generator, optional
        The seed.
    n_arms : int
        The arms, coded 0 for the control, 1, 2 and so on. Each set has one cluster of each.
    baselines, follow_ups : int
        The rounds before and after treatment, each with a new sample of people. Several rounds
        give a column ``round``, which is 0 or less before treatment. No one is lost in those.
    autocorrelation : float
        The correlation of a cluster's true means in two rounds.
    censoring : float
        For survival, the chance of dropping out before time 1.
    hazard_shape : float
        For survival, the treated cumulative hazard grows as this power of time. Other than at 1,
        the hazards are not proportional, and they cross where the effect is small.

    Returns
    -------
    DataFrame
        ``pair``, ``cluster``, ``treat``, ``population``, ``wealth`` (a covariate of the
        cluster), ``x``, ``female`` (unrelated to the outcome), ``took_up`` and ``y``. Its
        ``attrs["true_effects"]`` holds the effect of assignment under each estimand (``SATE``;
        ``CATE``, the cluster average effect; ``UATE``; ``PATE``; ``cluster``; and
        ``sample_cluster``, the sample target of TMLE), and the complier effect ``CACE``,
        weighted as the UATE is. For survival it holds, for the average person, the
        ``hazard`` ratio's log (also as ``UATE``) and the differences in ``risk`` and ``rmst`` at
        time 1; and those of the average cluster as ``cluster``, ``cluster_risk`` and
        ``cluster_rmst``. With several arms, each is a dict by arm.
    """
    n_pairs = check_count("n_pairs", n_pairs, 2)
    check_option("outcome", outcome, Outcome)
    check_number("cluster_size", cluster_size, 2, ends="[)")
    check_number("cv", cv, 0, ends="[)")
    check_number("sd", sd, 0)
    check_number("size_effect", size_effect)
    n_arms = check_count("n_arms", n_arms, 2)
    rounds = np.arange(
        1 - check_count("baselines", baselines, 0), 1 + check_count("follow_ups", follow_ups)
    )
    if np.shape(effect) not in ((), (n_arms - 1,)):
        raise ValueError(f"With n_arms={n_arms}, effect is a number or a list of {n_arms - 1}.")
    if always_takers and n_arms > 2:
        raise ValueError(
            "always_takers needs two arms: with more, whose treatment would they take?"
        )
    effects = [check_number("effect", e) for e in np.broadcast_to(effect, n_arms - 1).tolist()]
    shares = {
        "autocorrelation": autocorrelation,
        "icc": icc,
        "match_correlation": match_correlation,
        "size_correlation": size_correlation,
        "covariate_r2": covariate_r2,
        "imbalance": imbalance,
        "compliers": compliers,
        "always_takers": always_takers,
        "compliers + always_takers": compliers + always_takers,
        "missing": missing,
        "lost_clusters": lost_clusters,
    }
    for name, share in shares.items():
        check_number(name, share, 0, 1, "[]")
    check_number("censoring", censoring, 0, 1, "[)")
    check_number("hazard_shape", hazard_shape, 0)
    if outcome == "survival" and (compliers < 1 or len(rounds) > 1):
        raise ValueError("outcome='survival' has full compliance and no rounds.")
    if outcome != "survival" and (censoring or hazard_shape != 1):
        raise ValueError("censoring and hazard_shape apply to outcome='survival'.")
    response = _Response.of(outcome, control_mean, effects, sd)
    control = response.control
    random = np.random.default_rng(rng)
    normal, n_clusters = random.standard_normal, n_arms * n_pairs

    def within_pairs(correlation: float, own: Floats) -> Floats:
        shared = np.repeat(normal(n_pairs), n_arms)
        return np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own

    def sizes_and_means(z: Floats) -> tuple[Any, Floats]:
        s = np.sqrt(np.log1p(cv**2))
        size = np.maximum(np.rint(cluster_size * np.exp(s * z - s**2 / 2)), 2).astype(int)
        growth = size_effect * np.log(size / cluster_size)
        return size, response.treated(np.add.outer(effects, growth))

    size, treated_means = sizes_and_means(within_pairs(size_correlation, normal(n_clusters)))
    population = size * np.repeat(random.integers(2, 9, n_pairs), n_arms)
    treat = _arms(n_pairs, n_arms, random)
    slope = np.sqrt(covariate_r2 * (1 - icc))
    mix = np.sqrt(imbalance if slope else 0) * normal(n_clusters)
    own = mix + np.sqrt(1 - imbalance if slope else 1) * normal(n_clusters)
    lasting = within_pairs(match_correlation, own)
    wealth = 0.8 * lasting + 0.6 * normal(n_clusters)
    level = lasting[None]
    if len(rounds) > 1:
        passing = np.array([within_pairs(match_correlation, normal(n_clusters)) for _ in rounds])
        level = np.sqrt(autocorrelation) * lasting + np.sqrt(1 - autocorrelation) * passing
        mix *= np.sqrt(autocorrelation)
    level = np.sqrt(icc) * level

    cluster = np.tile(np.repeat(np.arange(n_clusters), size), len(rounds))
    when = np.repeat(np.arange(len(rounds)), size.sum())
    n, arm, after = len(cluster), treat[cluster], rounds[when] > 0
    x = normal(n)
    score = level[when, cluster] + slope * x + np.sqrt((1 - covariate_r2) * (1 - icc)) * normal(n)
    x += (mix * np.sqrt(icc * (1 - match_correlation)) / (slope or 1))[cluster]
    kind = random.random(n)
    complier, always = kind < compliers, kind >= 1 - always_takers
    score += np.where(complier, 0, np.where(always, 0.3, -0.3))
    untreated, treated = (response.expected(m, score) for m in (control, treated_means[:, cluster]))
    if outcome == "count":
        untreated, treated = _counts(untreated, treated, random)
    if outcome == "survival":
        treated **= 1 / hazard_shape
    took_up = (always | (complier & (arm > 0))) & after
    y = np.where(took_up, treated[np.maximum(arm - 1, 0), np.arange(n)], untreated).astype(float)

    def gone(chance: float, covariate: Floats, arms: Any) -> Any:
        tilt = informative * covariate * (1 - 2 * (arms > 0))
        return random.random(len(arms)) < special.expit(special.logit(chance) + tilt)

    y[(gone(missing, x, arm) | gone(lost_clusters, wealth, treat)[cluster]) & after] = np.nan
    data = pd.DataFrame(
        {
            "pair": cluster // n_arms + 1,
            "cluster": cluster + 1,
            "treat": arm,
            **({"round": rounds[when]} if len(rounds) > 1 else {}),
            "population": population[cluster],
            "wealth": wealth[cluster],
            "x": x,
            "female": random.integers(2, size=n),
            "took_up": took_up.astype(int),
            "y": y,
        }
    )

    if outcome == "survival":
        end = survival.censoring_times(n, censoring, random)
        data["y"], data["status"] = np.minimum(y, end), np.where(np.isnan(y), np.nan, y <= end)

    z = np.linspace(-8, 8, 4001)
    every_size, every_mean = sizes_and_means(z)
    chance = np.exp(-(z**2) / 2)

    def survival_truths(j: int) -> dict[str, float]:
        person, cluster = (
            survival.true_effects(control, every_mean[j], shares, hazard_shape, censoring)
            for shares in (chance * every_size, chance)
        )
        logs = {
            "UATE": person["hazard"],
            "PATE": person["hazard"],
            "cluster": cluster.pop("hazard"),
        }
        return person | logs | {f"cluster_{name}": value for name, value in cluster.items()}

    def truths(j: int) -> dict[str, float]:
        if outcome == "survival":
            return survival_truths(j)
        own_effect = (complier * (treated[j] - untreated))[after]
        means = (treated_means[j], control)
        high, low = (response.expected(m, level[rounds > 0], 1 - icc).mean(axis=0) for m in means)
        by_person = float(np.average(every_mean[j] - control, weights=chance * every_size))
        by_cluster = np.bincount(cluster[after], own_effect) / (size * follow_ups)
        return {
            "SATE": float(own_effect.mean()),
            "CATE": compliers * float(np.average(high - low, weights=population)),
            "UATE": compliers * by_person,
            "PATE": compliers * by_person,
            "cluster": compliers * float(np.average(every_mean[j] - control, weights=chance)),
            "sample_cluster": float(by_cluster.mean()),
            "CACE": by_person,
        }

    by_arm = {j + 1: truths(j) for j in range(n_arms - 1)}
    data.attrs["true_effects"] = by_arm[1] if n_arms == 2 else pd.DataFrame(by_arm).T.to_dict()
    return data
