"""The cells of the study, and the figures of each."""

import warnings
import zlib
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from itertools import product

import numpy as np
import pandas as pd

import pairclust as pc
from tests.validity.methods import SUITES

PAIRS = (10, 25, 50, 150)
# The SD of the log sizes is 0, 0.6 and 1.1.
CV = {"equal": 0.0, "unequal": 0.66, "very unequal": 1.53}
# The control mean, the constant effect, and its growth with log size.
OUTCOMES = {
    "continuous": (0.0, 0.3, 0.3),
    "binary": (0.05, 0.03, 0.02),
    "common binary": (0.3, 0.08, 0.0),
    "skewed": (1.0, 0.3, 0.2),
    "common events": (1.0, -0.3, 0.0),
    "rare events": (0.05, -0.02, 0.0),
    "survival": (0.3, -0.3, -0.3),
}
FOLLOW_UP = {
    "common": {"censoring": 0.2},
    "rare": {"censoring": 0.2, "control_mean": 0.05},
    "heavy censoring": {"censoring": 0.8},
    "crossing hazards": {"censoring": 0.2, "hazard_shape": 2, "effect": 0.1},
}
TAKE_UP = {"strong": (0.6, 0.1), "weak": (0.05, 0.1)}
# So many strata, with these clusters of the control and the treated arm.
STRATA = {
    "1 of (8, 8)": [(1, (8, 8))],
    "3 of (3, 3)": [(3, (3, 3))],
    "3 of (10, 10)": [(3, (10, 10))],
    "25 of (2, 2)": [(25, (2, 2))],
    "4 of (3, 9)": [(4, (9, 3))],
    "5 pairs, (1, 2), (2, 3), (6, 6)": [(5, (1, 1)), (1, (2, 1)), (1, (3, 2)), (1, (6, 6))],
}
# Designs in which subgroups and arms see other clusters than the whole trial, and unequal arms.
SUBGROUPS = {
    "10 of (1, 3), 10 of (3, 1)": [(10, (3, 1)), (10, (1, 3))],
    "2 of (4, 12), 2 of (12, 4)": [(2, (12, 4)), (2, (4, 12))],
    "8 of (2, 2)": [(8, (2, 2))],
}
ARMS = {
    "8 of 2:2:1": [(8, (2, 2, 1))],
    "30 of 2:2:1": [(30, (2, 2, 1))],
    "10 of 3:2:1": [(10, (3, 2, 1))],
    "5 of 2:2:1, 5 of 2:1:2": [(5, (2, 2, 1)), (5, (2, 1, 2))],
}
UNEQUAL_ARMS = {
    "4 of (3, 9)": [(4, (9, 3))],
    "1 of (8, 24)": [(1, (24, 8))],
    "12 of (1, 2)": [(12, (2, 1))],
    "4 of (6, 6)": [(4, (6, 6))],
}
WITHIN = {
    "3 of (10, 10)": [(3, (10, 10))],
    "4 of (5, 5)": [(4, (5, 5))],
    "10 of (3, 3)": [(10, (3, 3))],
    "25 of (2, 2)": [(25, (2, 2))],
    "40 of (3, 3)": [(40, (3, 3))],
    "20 pairs": [(20, (1, 1))],
}
LEVELS = ("4 of (5, 5)", "10 of (3, 3)")
FACTORIAL = {
    "strata of 8, 8, 4, 4": [(2, (2, 2, 2, 2)), (2, (1, 1, 1, 1))],
    "6 sets of four": [(6, (1, 1, 1, 1))],
    "3 strata of 3:2:2:1": [(3, (3, 2, 2, 1))],
}
STANDARDIZED = {f"{m} pairs": [(m, (1, 1))] for m in (6, 12, 30)} | {"3 of (4, 4)": [(3, (4, 4))]}
QUANTILES = {f"{m} pairs": [(m, (1, 1))] for m in (6, 15, 40)} | {"4 of (4, 4)": [(4, (4, 4))]}
DESIGNS = STRATA | SUBGROUPS | ARMS | UNEQUAL_ARMS | WITHIN | STANDARDIZED | QUANTILES
DESIGNS |= FACTORIAL
# These are quick, or lie close to their aim.
DOUBLED = ("adjusted", "events", "groups", "large", "steep", "studentized")


@dataclass(frozen=True)
class Cell:
    suite: str
    pairs: int
    sizes: str = "unequal"
    matched: float = 0.8
    effect: str = "constant"
    outcome: str = "continuous"
    case: str = ""
    strata: str = field(default="", repr=False)

    def simulate(self, rng):
        """Return a trial, and its true effects."""
        if not self.strata:
            data = pc.datasets.simulate_trial(**self.settings(), rng=rng)
            truth, data.attrs = data.attrs["true_effects"], {}
            return data, truth
        parts = []
        for j, (n, per_arm) in enumerate(DESIGNS[self.strata]):
            own = self.settings() | {"n_pairs": max(n, 2), "clusters_per_arm": per_arm}
            own["n_arms"] = len(per_arm)
            # Strata are taken as fixed, so the truth must not depend on which are drawn.
            if self.outcome == "survival" or (self.suite == "quantiles" and per_arm != (1, 1)):
                own["match_correlation"] = 0
            data = pc.datasets.simulate_trial(**own, rng=rng)
            truth, data.attrs = data.attrs["true_effects"], {}
            data[["pair", "cluster"]] += 1000 * j
            parts.append(data[data["pair"] % 1000 <= n])
        return pd.concat(parts, ignore_index=True), truth

    def settings(self):
        control, effect, growth = OUTCOMES[self.outcome]
        compliers, always_takers = TAKE_UP.get(self.case, (1.0, 0.0))
        return {
            "n_pairs": self.pairs,
            "cluster_size": 40,
            "cv": CV[self.sizes],
            "size_correlation": self.matched,
            "outcome": "count" if "events" in self.outcome else self.outcome.split()[-1],
            "control_mean": control,
            "effect": {"null": 0.0, "large": 1.0}.get(self.effect, effect),
            "size_effect": growth * {"growing": 1, "steep": 2}.get(self.effect, 0),
            "compliers": compliers,
            "always_takers": always_takers,
            "lost_clusters": 0.25 * (self.suite == "censored"),
            "missing": 0.3 * (self.case == "imputed"),
            "informative": True,
            "baselines": int(self.case == "rounds"),
        } | FOLLOW_UP.get(self.case, {})


def cells():
    hard = ("very unequal", 0.0, "growing")
    layouts = [
        ("equal", 0.8, "constant"),
        *product(list(CV)[1:], (0.8, 0.0), ("constant", "growing")),
    ]
    for pairs, outcome in product((10, 50), ("common events", "rare events")):
        for sizes, case in (("equal", ""), ("unequal", ""), ("unequal", "imbalanced")):
            yield Cell("events", pairs, sizes, outcome=outcome, case=case)
    for pairs, case in product((10, 50), ("manski", "lee", "lee, near", "imputed")):
        yield Cell(
            "missing", pairs, outcome="binary" if case == "manski" else "continuous", case=case
        )
    for pairs, layout, outcome in product(PAIRS, (layouts[0], hard), ("continuous", "binary")):
        yield Cell("censored", pairs, *layout, outcome)
    for case, sizes in product(
        ("3 3", "2 8", "4 6", "3 13", "5 25", "3 3 4", "4 4 4 4"), list(CV)[:2]
    ):
        yield Cell("groups", sum(map(int, case.split())), sizes, effect="null", case=case)
    for sizes in CV:
        yield Cell("arms", 10, sizes, effect="null")
    for pairs, layout, outcome in product(PAIRS, layouts, ("continuous", "binary", "skewed")):
        if outcome == "continuous" or pairs in (10, 50) or (pairs, layout[1:]) == (150, hard[1:]):
            yield Cell("people", pairs, *layout, outcome)
    adjusting = [
        ("equal", 0.8, "constant"),
        ("unequal", 0.8, "growing"),
        ("very unequal", 0.8, "growing"),
        ("unequal", 0.0, "steep"),
    ]
    for pairs, layout in product((5, 10, 25, 50), adjusting):
        yield Cell("adjusted", pairs, *layout)
    for pairs, layout in product((5, 10, 50), adjusting[:2]):
        yield Cell("adjusted", pairs, *layout, "binary")
        yield Cell("adjusted", pairs, *layout, case="strong")
    for pairs in (5, 10, 25):
        yield Cell("adjusted", pairs, *adjusting[1], case="learner")
    for pairs in (5, 10, 25, 50):
        for case in FOLLOW_UP:
            yield Cell("survival", pairs, outcome="survival", case=case)
        yield Cell("survival", pairs, effect="growing", outcome="survival", case="common")
    yield Cell("survival", 15, effect="null", outcome="survival", case="common")
    for pairs, sizes, effect in product((6, 10, 25), CV, ("null", "constant", "growing")):
        if (sizes, effect) != ("equal", "growing"):
            yield Cell("exact", pairs, sizes, effect=effect)
    for pairs, sizes, case in product((6, 10, 25), list(CV)[:2], ("", "rounds")):
        yield Cell("interactions", pairs, sizes, case=case)
    for name in STRATA:
        for sizes, effect in [
            ("equal", "constant"),
            ("unequal", "constant"),
            ("unequal", "steep"),
            ("very unequal", "growing"),
        ]:
            yield Cell("strata", 0, sizes, 0.0, effect, strata=name)
        for outcome, case in (
            ("common events", ""),
            ("continuous", "strong"),
            ("survival", "common"),
        ):
            yield Cell("strata", 0, "unequal", 0.0, "constant", outcome, case, name)
    for sizes in list(CV)[:2]:
        for name in SUBGROUPS:
            yield Cell("subgroups", 0, sizes, 0.0, "null", strata=name)
        for name in ARMS:
            yield Cell("contrasts", 0, sizes, 0.0, strata=name)
    for name in WITHIN:
        for effect in ("constant", "growing", "steep"):
            yield Cell("within", 0, "unequal", 0.0, effect, strata=name)
        yield Cell("within", 0, "very unequal", 0.0, "growing", strata=name)
    for name in LEVELS:
        for sizes, effect in (("unequal", "constant"), ("unequal", "steep"), hard[::2]):
            yield Cell("levels", 0, sizes, 0.0, effect, strata=name)
        for sizes, effect in (("unequal", "null"), ("unequal", "growing")):
            yield Cell("levels", 0, sizes, 0.0, effect, "binary", strata=name)
            yield Cell("levels", 0, sizes, 0.0, effect, "survival", "common", name)
    for name, sizes, outcome in product(
        ("6 pairs", "12 pairs", "3 of (3, 3)"), ("equal", "very unequal"), ("continuous", "binary")
    ):
        yield Cell("nulls", 0, sizes, 0.0, "null", outcome, strata=name)
    for name, sizes, case in product(FACTORIAL, list(CV)[:2], ("", "interaction")):
        yield Cell("factorial", 0, sizes, 0.0, "null", case=case, strata=name)
    for name, sizes in product(("6 pairs", "12 pairs", "30 pairs", "3 of (4, 4)"), CV):
        for effect in ("constant", "growing")[: 1 + (sizes != "equal")]:
            yield Cell("mixed", 0, sizes, 0.0, effect, strata=name)
    for name in STANDARDIZED:
        for outcome in ("common binary", "binary"):
            yield Cell("families", 0, outcome=outcome, strata=name)
            yield Cell("weights", 0, outcome=outcome, case="logit", strata=name)
        for case in ("outcome wrong", "response wrong", "both wrong", "clusters lost"):
            yield Cell("weights", 0, case=case, strata=name)
    for name, case in product(QUANTILES, ("normal", "log-normal", "rounded")):
        yield Cell("quantiles", 0, case=case, strata=name)
    for name in ("12 pairs", "4 of (4, 4)"):
        yield Cell("quantiles", 0, case="covariates of the cluster", strata=name)
    for name in UNEQUAL_ARMS:
        yield Cell("studentized", 0, "equal", 0.0, "null", strata=name)
    for pairs in PAIRS:
        yield Cell("steep", pairs, "very unequal", effect="steep")
    for pairs, layout in product((10, 50, 150), layouts):
        yield Cell("compliers", pairs, *layout, case="strong")
    for pairs in (10, 50):
        yield Cell("large", pairs, effect="large")
    for pairs, layout in product((6, 10, 50), layouts[:2]):
        yield Cell("compliers", pairs, *layout, case="weak")
    for pairs, case in product((6, 15, 50), ("at random", "they gain more", "after treatment")):
        yield Cell("gaps", pairs, case=case)
    scenarios = [
        ("equal", 0.8, "null", "continuous"),
        ("unequal", 0.8, "constant", "continuous"),
        (*hard, "continuous"),
        ("unequal", 0.8, "null", "binary"),
        ("unequal", 0.8, "constant", "skewed"),
    ]
    for pairs, scenario in product((5, 10, 50), scenarios):
        yield Cell("clusters", pairs, *scenario)
    for pairs, scenario in product((10, 50), scenarios[1:]):
        yield Cell("options", pairs, *scenario)
    yield Cell("peers", 7, effect="null")


def replicate(cell, n_reps, seed):
    """Return, for each method, one row for each trial that it could analyse."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, zlib.crc32(f"{cell!r}{cell.strata}".encode())])
    rows = defaultdict(list)
    for _ in range(n_reps):
        data, truth = cell.simulate(rng)
        for method, call in SUITES[cell.suite](data, truth, cell, rng):
            try:
                rows[method].append(call())
            except (pc.DesignError, np.linalg.LinAlgError):
                rows.setdefault(method, [])
    return rows


def figures(cell, n_reps, seed):
    """Return one record for each method of a cell."""
    records = []
    n_reps *= 1 + (cell.suite in DOUBLED)
    for method, rows in replicate(cell, n_reps, seed).items():
        estimate, lower, upper, pvalue, truth, cautioned = np.reshape(rows, (-1, 6)).T
        n, error = len(rows), estimate - truth
        covered = np.where(np.isnan(truth), np.nan, (lower <= truth) & (truth <= upper))
        coverage, rejection = covered.mean(), np.mean(pvalue <= 0.05)
        records.append(
            asdict(cell)
            | {
                "method": method,
                "reps": n,
                "refused": n_reps - n,
                "bias": error.mean(),
                "bias_error": error.std() / np.sqrt(n),
                "sd": error.std(),
                "coverage": coverage,
                "rejection": rejection,
                "median_width": np.median(upper - lower),
                "cautioned": cautioned.mean(),
            }
        )
    return records
