"""Which people each effect has, and the design that it takes from the trial."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd


@dataclass
class Comparison:
    """The people of one arm and the control, and the clusters that were randomized for them.

    `people` has y, the weight v, the chance p of the arm that was got, and the covariates.
    """

    name: str
    arm: int | None
    people: pd.DataFrame
    randomized: pd.DataFrame
    covariates: list
    stratified: bool
    level: object = None
    arms_apart: bool = False


def rows_of(crossing):
    """Return the rows that count, before treatment and after, each as a mean with a weight."""
    keywords = crossing.keywords
    rows = crossing.data[keywords["subset"]] if "subset" in keywords else crossing.data
    rows = rows.assign(v=rows["w"] if "weights" in keywords else 1.0)
    for role in ("trials", "exposure"):
        if role in keywords:
            rows = rows.assign(
                y=rows["y"] / rows[keywords[role]], v=rows["v"] * rows[keywords[role]]
            )
    if "freq_weights" in keywords:
        rows = rows.assign(v=rows["v"] * rows["n"])
    early = (rows["round"] == 0) & ("time" in keywords)
    return rows[early].dropna(subset="y"), rows[~early & (rows["y"].notna() | crossing.weighted)]


def arms_of(crossing):
    """List the treated arms that the model is given."""
    return sorted(set(crossing.data["arm"][crossing.keywords.get("subset", slice(None))]) - {0})


def _has_both_arms(clusters):
    return clusters.groupby("pair")["treated"].transform("nunique") == 2


def _counts(clusters, by):
    """Count the clusters of each set by arm. ``pd.crosstab`` is several times slower."""
    return clusters.groupby(["pair", by]).size().unstack(fill_value=0)


def _with_baseline(people, before, use):
    weighted = before.assign(y=before["y"] * before["v"]).groupby("cluster")[["y", "v"]].sum()
    baseline = people["cluster"].map(weighted["y"] / weighted["v"])
    if use == "change":
        return people.assign(y=people["y"] - baseline)
    return people.assign(baseline=baseline)


def comparison(crossing, arm, level=None):
    """Set one arm against the control, or with `arm` None all arms as one; in any subgroup."""
    before, after = rows_of(crossing)
    trial = crossing.data[["pair", "cluster", "arm"]].drop_duplicates()
    if arm is not None:
        trial = trial[trial["arm"].isin([0, arm])]
    trial = trial.assign(treated=trial["arm"] > 0)
    randomized = fitted = trial[trial["cluster"].isin(after["cluster"])]
    if crossing.keywords["incomplete"] == "drop":
        randomized = fitted = fitted[_has_both_arms(fitted)]
    elif not _has_both_arms(fitted).all():
        randomized = trial[trial["pair"].isin(fitted["pair"])]

    people = after[after["cluster"].isin(fitted["cluster"])]
    name = "arm" if len(arms_of(crossing)) == 1 else f"arm[T.{arm}]"
    if level is not None:
        people, before = (rows[rows[crossing.subgroup] == level] for rows in (people, before))
        name = f"{name}:{crossing.subgroup}[{level}]".removeprefix("arm:")
    # An arm that is not known to have had a cluster counts as one.
    counts = _counts(randomized, "treated").clip(lower=1)
    counts = counts.reindex(columns=[False, True], fill_value=1)
    chance = people["pair"].map(counts[True] / counts.sum(axis=1))
    treated = people["arm"] > 0
    people = people.assign(treated=1.0 * treated, p=np.where(treated, chance, 1 - chance))
    if crossing.allowed is not None:
        allowed = crossing.allowed if arm is not None else crossing.allowed.clip(upper=1)
        got = people["arm"] if arm is not None else people["treated"]
        chances = [(allowed[g] == a).mean() for g, a in zip(people["cluster"], got, strict=True)]
        people = people.assign(p=chances)
    if crossing.options.get("estimand") == "cluster":
        people = people.assign(v=people["v"] / people.groupby("cluster")["v"].transform("sum"))
    covariates = list(crossing.covariates)
    if use := crossing.options.get("baseline"):
        people = _with_baseline(people, before, use)
        covariates += ["baseline"] * (use == "ancova")
        if use == "ancova" and (gaps := people["baseline"].isna()).any():
            filled = people["baseline"].fillna(people["baseline"].mean())
            people = people.assign(baseline=filled, no_baseline=1.0 * gaps)
            covariates += ["no_baseline"]
    stratified = "strata" in crossing.keywords
    return Comparison(name, arm, people, randomized, covariates, stratified, level)


def comparisons(crossing):
    """List every effect of a crossing, but for the terms of an interaction."""
    levels = [0, 1] if crossing.subgroup else [None]
    return [comparison(crossing, arm, level) for arm in arms_of(crossing) for level in levels]


def large_strata(comparison, either_arm=False):
    """List the strata with two clusters in both arms."""
    if not comparison.stratified:
        return []
    if comparison.arms_apart:
        counts = _counts(comparison.randomized, "arm")
        return list(counts.index[((counts >= 2).sum(axis=1) >= 2) & (counts != 1).all(axis=1)])
    counts = _counts(comparison.randomized, "treated")
    counts = counts.reindex(columns=[False, True], fill_value=0)
    return list(counts.index[(counts.max(axis=1) if either_arm else counts.min(axis=1)) >= 2])


def own_levels(comparison):
    """List the large strata from which no cluster is absent, unless the trial is one stratum."""
    people, randomized = comparison.people, comparison.randomized
    absent = randomized["pair"][~randomized["cluster"].isin(people["cluster"])]
    own = set(large_strata(comparison)) - set(absent)
    return sorted(own) if people["pair"].nunique() > 1 else []


def with_units(comparison, either_arm=False):
    """Give each randomized cluster its unit of the jackknife, and that unit's group."""
    clusters, large = comparison.randomized, large_strata(comparison, either_arm)
    if not large:
        clusters = clusters[clusters["pair"].isin(comparison.people["pair"])]
    divided = clusters["pair"].isin(large)
    arm = clusters["arm" if comparison.arms_apart else "treated"]
    sets = "set " + clusters["pair"].astype(str)
    unit = sets.where(~divided, "cluster " + clusters["cluster"].astype(str))
    group = (sets + " " + arm.astype(str)).where(divided, "small")
    clusters = clusters.assign(unit=unit, group=group)
    people = comparison.people.merge(clusters[["cluster", "unit", "group"]], on="cluster")
    return replace(comparison, people=people, randomized=clusters)
