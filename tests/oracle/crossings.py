"""Small seeded trials in which the features cross at random."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pairclust as pc

# The clusters of each arm in a set, the control first.
SHAPES = {
    "pairs": [(1, 1)],
    "triples": [(1, 1), (1, 2), (2, 1)],
    "small strata": [(1, 3), (3, 1), (1, 1), (1, 2)],
    "large strata": [(2, 2), (2, 3), (4, 2), (3, 3)],
    "mixed strata": [(1, 1), (1, 2), (2, 2), (3, 1), (2, 3)],
    "no strata": [(5, 5), (4, 7), (6, 4)],
    "three arms": [(1, 1, 1), (1, 1, 1), (2, 1, 1), (1, 1, 0), (1, 0, 1)],
    "arms in strata": [(2, 2, 1), (2, 1, 2), (1, 1, 1), (2, 2, 2), (3, 1, 1)],
    "four arms in strata": [(1, 1, 1, 1), (2, 1, 1, 1), (2, 2, 2, 2)],
}
FAMILIES = {"odds_ratio": sm.families.Binomial(), "ratio": sm.families.Poisson()}
N_SETS = {
    "pairs": 7,
    "triples": 5,
    "large strata": 2,
    "arms in strata": 3,
    "four arms in strata": 3,
}


@dataclass
class Crossing:
    """A trial, and the call that analyses it."""

    design: str
    data: pd.DataFrame
    covariates: list
    keywords: dict
    options: dict
    subgroup: str | None = None
    moderator: str | None = None
    null: float = 0.0
    dummies: bool = False

    link: str = "difference"
    # Any list of the assignments that were allowed, with a column for each cluster.
    allowed: pd.DataFrame | None = None

    @property
    def weighted(self):
        return self.keywords.get("missing") == "weight"

    def fit(self, terms="arm", **keywords):
        """Fit it, with the treatment written in any other way."""
        kind = pc.PairedClusterQuantile if "q" in self.options else pc.PairedClusterATE
        formula = self.formula.replace("arm", terms)
        return kind.from_formula(formula, self.data, **self.keywords | keywords).fit(**self.options)

    @property
    def formula(self):
        treatment = "arm" if self.moderator is None else f"arm * {self.moderator}"
        return " + ".join([f"y ~ {treatment}", *self.covariates, *["C(pair)"] * self.dummies])

    def __str__(self):
        keywords = {
            k: "..." if k in ("subset", "assignment") else v for k, v in self.keywords.items()
        }
        return f"{self.design}: {self.formula}, {keywords}, {self.options}, by {self.subgroup}"


def _clusters(rng, design):
    rows = []
    # The small trials have few enough assignments to list, and the others are seldom refused.
    n_sets = 1 if design == "no strata" else N_SETS.get(design, 4) + rng.choice([0, 0, 1, 4])
    for pair in range(n_sets):
        shape = SHAPES[design][rng.integers(len(SHAPES[design]))]
        level = rng.normal()
        rows += [(pair, arm, level) for arm in rng.permutation(np.repeat(range(len(shape)), shape))]
    clusters = pd.DataFrame(rows, columns=["pair", "arm", "level"])
    n = len(clusters)
    return clusters.assign(
        **{f"T{arm}": 1 * (clusters["arm"] == arm) for arm in (1, 2, 3)},
        a=clusters["arm"] % 2,
        b=clusters["arm"] // 2,
        cluster=rng.permutation(n) + 101,
        level=clusters["level"] + rng.normal(0, 0.5, n),
        z=rng.normal(size=n),
        urban=rng.permutation(np.arange(n) % 2),
        inside=rng.random(n) < 0.8,
        size=rng.integers(4, 9, n) * rng.choice([1, 1, 4], n),
    )


def _people(rng, clusters, n_rounds):
    people = clusters.loc[clusters.index.repeat(clusters["size"])]
    people = pd.concat([people.assign(round=r) for r in range(n_rounds)], ignore_index=True)
    n = len(people)
    people = people.assign(
        x=rng.normal(size=n),
        female=rng.integers(2, size=n),
        w=rng.uniform(0.5, 2, n),
        n=rng.integers(1, 5, n),
        t=rng.uniform(0.5, 3, n),
    )
    effect = 0.4 * people["arm"] * (people["round"] == n_rounds - 1) * (1 + people["female"])
    return people.assign(mean=0.5 * people["level"] + 0.4 * people["x"] + effect)


def _outcome(rng, people, kind):
    """Return the outcome, the keywords that say what it is, and the scales that it has."""
    mean = people["mean"].to_numpy()
    risk = 1 / (1 + np.exp(0.3 - 0.6 * mean))
    if kind == "binary":
        return rng.binomial(1, risk), {}, ["difference", "ratio", "odds_ratio"]
    if kind == "trials":
        return rng.binomial(people["n"], risk), {"trials": "n"}, ["difference", "odds_ratio"]
    if kind == "rate":
        events = rng.poisson(2 * np.exp(0.3 * mean) * people["t"])
        return events, {"exposure": "t"}, ["difference", "ratio"]
    keywords = {"freq_weights": "n"} if kind == "frequencies" else {}
    return 10 + mean + rng.normal(size=len(mean)), keywords, ["difference", "difference", "ratio"]


def _allowed(rng, clusters):
    """List the trial's own assignment, and others that favour the clusters of high z."""
    pair, arm, z = clusters[["pair", "arm", "z"]].to_numpy().T
    others = np.empty((200, len(arm)), dtype=int)
    for row in others:
        row[np.lexsort((0.4 * z + rng.normal(size=len(z)), pair))] = arm[np.lexsort((arm, pair))]
    return pd.DataFrame(np.vstack([arm.astype(int), others]), columns=clusters["cluster"])


def _as_mixed(found):
    """Name the mixed model, and leave out what it does not take."""
    for name in ("weights", "family", "missing"):
        found.keywords.pop(name, None)
    for name in ("q", "estimand"):
        found.options.pop(name, None)
    found.options |= {"method": "mixed", "scale": "difference"}
    found.null, found.dummies = 0.0, found.dummies or found.design not in ("pairs", "no strata")


def crossing(seed):
    """Draw a trial and its analysis."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    design = one_of(*SHAPES)
    baseline = one_of(None, None, None, "ancova", "change")
    clusters = _clusters(rng, design)
    data = _people(rng, clusters, 2 if baseline else 1)
    y, keywords, scales = _outcome(
        rng, data, one_of("normal", "normal", "binary", "trials", "rate", "frequencies")
    )
    data["y"] = y.astype(float)
    options = {"scale": "difference" if baseline == "change" else one_of(*scales)}
    if baseline:
        keywords |= {"time": "round", "before": 0}
        options["baseline"] = baseline
    if rng.random() < 0.3:
        keywords["weights"] = "w"
    if rng.random() < 0.3:
        options["estimand"] = "cluster"

    after = data["round"] == data["round"].max()
    if rng.random() < 0.3:
        data.loc[after & (rng.random(len(data)) < 0.15), "y"] = np.nan
    lost = rng.choice(clusters["cluster"], one_of(0, 0, 1, 2), replace=False)
    data.loc[after & data["cluster"].isin(lost), "y"] = np.nan
    if rng.random() < 0.15:
        keywords["subset"] = data["inside"]
    keywords["incomplete"] = one_of("drop", "keep")

    keywords |= {"clusters": "cluster", "control": 0}
    if design == "no strata":
        keywords["strata"] = False
    elif "strata" in design or rng.random() < 0.2:
        keywords["strata"] = "pair"
    else:
        keywords["pairs"] = "pair"
    found = Crossing(design, data, one_of([], [], ["x"], ["x"], ["x", "z"]), keywords, options)
    split = one_of(None, None, "female", "urban", "urban", "interaction")
    if split == "interaction":
        found.moderator = "female" if options["scale"] != "difference" else one_of("female", "w")
    else:
        found.subgroup = split
    if options["scale"] == "difference":
        found.null = one_of(0.0, 0.3)
    analysis = one_of("recommended", "recommended", "regression", "family", "weights", "both")
    found.dummies = keywords.get("strata") is not False and rng.random() < 0.25
    of_people = "odds_ratio" not in scales and "exposure" not in keywords
    if analysis == "regression":
        options["method"] = "regression"
    elif not found.moderator and analysis != "recommended":
        if analysis != "weights" and baseline != "change":
            found.link = "odds_ratio" if "odds_ratio" in scales else "ratio"
            keywords["family"] = FAMILIES[found.link]
        if analysis != "family":
            keywords["missing"] = "weight"
        found.null = 0.0
    elif of_people and not found.moderator and baseline != "change" and rng.random() < 0.6:
        options.pop("method", None)
        options["q"], found.null = one_of(0.25, 0.5, 0.8), 0.0
        if rng.random() < 0.4:
            data["y"] = data["y"].round()
    if "subset" not in keywords and rng.random() < 0.12:
        found.allowed = _allowed(rng, clusters)
        sets = {role: keywords[role] for role in ("pairs", "strata") if role in keywords}
        keywords["assignment"] = pc.design.Assignment.from_table(
            clusters, id="cluster", treatment="arm", allowed=found.allowed, **sets
        )
    elif of_people and "freq_weights" not in keywords and rng.random() < 0.3:
        _as_mixed(found)
    return found
