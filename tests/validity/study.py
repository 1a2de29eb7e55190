"""The cells of the study, and the figures of each."""

import warnings
import zlib
from collections import defaultdict
from dataclasses import asdict, dataclass
from itertools import product

import numpy as np

import pairclust as pc
from tests.validity.methods import SUITES

PAIRS = (5, 10, 25, 50)
# The SD of the log sizes is 0, 0.6 and 1.1.
CV = {"equal": 0.0, "unequal": 0.66, "very unequal": 1.53}
# The control mean, the constant effect, and its growth with log size.
OUTCOMES = {"continuous": (0.0, 0.3, 0.3), "binary": (0.05, 0.03, 0.02), "skewed": (1.0, 0.3, 0.2)}
TAKE_UP = {"full": (1.0, 0.0), "strong": (0.6, 0.1), "weak": (0.05, 0.1)}


@dataclass(frozen=True)
class Cell:
    suite: str
    pairs: int
    sizes: str
    effect: str
    outcome: str
    take_up: str = "full"

    def settings(self):
        control, effect, growth = OUTCOMES[self.outcome]
        compliers, always_takers = TAKE_UP[self.take_up]
        return {
            "n_pairs": self.pairs,
            "cluster_size": 40,
            "cv": CV[self.sizes],
            "size_correlation": 0.8,
            "outcome": self.outcome,
            "control_mean": control,
            "effect": {"null": 0.0, "large": 1.0}.get(self.effect, effect),
            "size_effect": growth if self.effect == "growing" else 0.0,
            "compliers": compliers,
            "always_takers": always_takers,
            "lost_clusters": 0.25 * (self.suite == "censored"),
            "informative": True,
        }


def cells():
    effects = ("null", "constant", "growing")
    for pairs, sizes, effect, outcome in product(PAIRS, CV, effects, OUTCOMES):
        if (sizes, effect) != ("equal", "growing"):
            yield Cell("defaults", pairs, sizes, effect, outcome)
    for pairs in PAIRS:
        yield Cell("large", pairs, "unequal", "large", "continuous")
    scenarios = [
        ("equal", "null", "continuous"),
        ("unequal", "constant", "continuous"),
        ("very unequal", "growing", "continuous"),
        ("unequal", "null", "binary"),
        ("unequal", "constant", "skewed"),
    ]
    for pairs, scenario in product(PAIRS, scenarios):
        yield Cell("options", pairs, *scenario)
    for pairs, scenario, take_up in product(PAIRS, scenarios, ("strong", "weak")):
        yield Cell("compliers", pairs, *scenario, take_up)
    for pairs in PAIRS[1:]:
        yield Cell("censored", pairs, "equal", "constant", "continuous")
    for pairs, sizes in ((7, "equal"), (7, "unequal"), (25, "unequal")):
        yield Cell("peers", pairs, sizes, "null", "continuous")


def replicate(cell, n_reps, seed):
    """Return, for each method, one row for each trial that it could analyse."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, zlib.crc32(repr(cell).encode())])
    rows = defaultdict(list)
    for _ in range(n_reps):
        data = pc.datasets.simulate_trial(**cell.settings(), rng=rng)
        truth, data.attrs = data.attrs["true_effects"], {}
        for method, call in SUITES[cell.suite](data, truth, cell, rng):
            try:
                rows[method].append(call())
            except (pc.DesignError, np.linalg.LinAlgError):
                rows.setdefault(method, [])
    return rows


def figures(cell, n_reps, seed):
    """Return one record for each method of a cell."""
    records = []
    if cell.suite == "peers":
        n_reps //= 2  # They take a hundred times as long.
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
                "coverage_error": np.sqrt(coverage * (1 - coverage) / n),
                "rejection": rejection,
                "rejection_error": np.sqrt(rejection * (1 - rejection) / n),
                "median_width": np.median(upper - lower),
                "cautioned": cautioned.mean(),
            }
        )
    return records
