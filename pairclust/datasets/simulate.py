"""Simulate a matched-pair cluster-randomized trial whose true effects are known."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pairclust._typing import Floats, Seed
from pairclust.datasets import survival
from pairclust.datasets.draws import SimulatedClusters, draw_clusters, draw_people
from pairclust.datasets.settings import OutcomeKind, Settings


def _population(settings: Settings, arm: int) -> tuple[Floats, Floats, Floats]:
    """Return an arm's treated mean over a grid of sizes, and each size's people and clusters."""
    z = np.linspace(-8, 8, 4001)
    size, means = settings.sizes_and_means(z)
    chance = np.exp(-(z**2) / 2)
    return means[arm], chance * size, chance


def _survival_truths(settings: Settings, arm: int) -> dict[str, float]:
    means, *shares = _population(settings, arm)
    control = settings.response.control
    shape = settings.hazard_shape
    person, cluster = (
        survival.true_effects(control, means, s, shape, settings.censoring) for s in shares
    )
    logs = {"UATE": person["hazard"], "PATE": person["hazard"], "cluster": cluster.pop("hazard")}
    return person | logs | {f"cluster_{name}": value for name, value in cluster.items()}


def _truths(
    settings: Settings, clusters: SimulatedClusters, individual_effects: Floats, arm: int
) -> dict[str, float]:
    """Return an arm's true effects; `individual_effects` are those of the rows after treatment."""
    if settings.outcome == "survival":
        return _survival_truths(settings, arm)
    response, compliers = settings.response, settings.compliers
    means, people, chance = _population(settings, arm)
    high, low = (
        response.expected(mean, clusters.level[settings.rounds > 0], 1 - settings.icc).mean(axis=0)
        for mean in (clusters.treated_means[arm], response.control)
    )
    by_person = float(np.average(means - response.control, weights=people))
    cluster = np.tile(np.repeat(np.arange(len(clusters.size)), clusters.size), settings.follow_ups)
    by_cluster = np.bincount(cluster, individual_effects) / (clusters.size * settings.follow_ups)
    return {
        "SATE": float(individual_effects.mean()),
        "CATE": compliers * float(np.average(high - low, weights=clusters.population)),
        "UATE": compliers * by_person,
        "PATE": compliers * by_person,
        "cluster": compliers * float(np.average(means - response.control, weights=chance)),
        "sample_cluster": float(by_cluster.mean()),
        "CACE": by_person,
    }


def simulate_trial(
    n_pairs: int = 20,
    cluster_size: float = 50,
    *,
    effect: float | Sequence[float] = 0.2,
    outcome: OutcomeKind = "continuous",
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
    clusters_per_arm: int | Sequence[int] = 1,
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
        The arms, coded 0 for the control, 1, 2 and so on.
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
    clusters_per_arm : int or list of int
        The clusters of each arm in a set; a list has the control's first. The sets are then
        strata, `n_pairs` of them, and the column ``pair`` goes in ``strata=``.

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
    settings = Settings(**{name: value for name, value in locals().items() if name != "rng"})
    random = np.random.default_rng(rng)
    clusters = draw_clusters(settings, random)
    data, individual_effects = draw_people(settings, clusters, random)
    by_arm = {
        j + 1: _truths(settings, clusters, own, j) for j, own in enumerate(individual_effects)
    }
    data.attrs["true_effects"] = by_arm[1] if n_arms == 2 else pd.DataFrame(by_arm).T.to_dict()
    return data
