"""Set planned power beside simulation: ``python -m tests.validity.power``.

Each trial is a table of clusters, which the library's own model fits.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import pairclust as pc

# The assumptions of each kind of outcome. Its effect is the one that is planned to have the power.
OUTCOMES = {
    "continuous": {"icc": 0.05, "match_correlation": 0.5, "cluster_size": 40},
    "well matched": {"icc": 0.2, "match_correlation": 0.9, "cluster_size": 100},
    "binary": {
        "proportions": (0.3, None),
        "icc": 0.03,
        "match_correlation": 0.5,
        "cluster_size": 60,
    },
    "rate": {"rates": (0.2, None), "k": 0.15, "person_time": 300},
}


def generate(plan, m, effect, rng):
    """Draw the clusters of a trial, as its plan describes them."""

    def correlated(correlation):
        shared, own = rng.normal(size=(m, 1)), rng.normal(size=(m, 2))
        return (np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * own).ravel()

    s = np.sqrt(np.log1p(plan.cv**2))
    size = np.exp(s * correlated(plan.size_correlation) - s**2 / 2)
    n = np.maximum(np.rint(size * (plan.cluster_size or plan.person_time)), 2).astype(int)
    treat, level = np.tile([0, 1], m), correlated(plan.match_correlation)
    if plan.rates:
        rate = (plan.rates[0] + effect * treat) * (1 + plan.k * level)
        y = rng.poisson(n * rate.clip(0)) / n
    elif plan.proportions:
        p = plan.proportions[0] + effect * treat
        y = rng.binomial(n, (p + np.sqrt(plan.icc * p * (1 - p)) * level).clip(0, 1)) / n
    else:
        noise = np.sqrt((1 - plan.icc) / n) * rng.normal(size=2 * m)
        y = effect * treat + np.sqrt(plan.icc) * level + noise
    return pd.DataFrame({"pair": np.arange(2 * m) // 2, "treat": treat, "n": n, "y": y})


def fit(table, **options):
    keywords = {"pairs": "pair", "treatment": "treat", "mean": "y", "size": "n"}
    return pc.PairedClusterATE.from_summary(table, **keywords).fit(**options)


def simulated(plan, m, effect, reps, analyse=fit, **options):
    draw = partial(generate, plan, m, effect)
    return pc.design.simulate_power(draw, analyse, reps, rng=m, progress=False, **options).power


def gap(reps, cell):
    """Return the planned power less the simulated, in points."""
    outcome, m, cv, correlation, goal = cell
    sizes = {"cv": cv, "size_correlation": correlation}
    plan = pc.design.PairedClusterPower(**sizes, **OUTCOMES[outcome])
    return 100 * (goal - simulated(plan, m, plan.solve_power(n_pairs=m, power=goal), reps))


def remedies(reps, cell):
    """Return the power of each analysis in a trial that would have 80% with equal clusters."""
    m, cv, correlation = cell
    equal = pc.design.PairedClusterPower(**OUTCOMES["continuous"])
    effect = equal.solve_power(n_pairs=m, power=0.8)
    sizes = {"cv": cv, "size_correlation": correlation}
    plan = pc.design.PairedClusterPower(**sizes, **OUTCOMES["continuous"])
    return {
        "t test": 100 * simulated(plan, m, effect, reps),
        "exact test": 100 * simulated(plan, m, effect, reps, test="exact"),
        "average cluster": 100 * simulated(plan, m, effect, reps, partial(fit, estimand="cluster")),
        "pairs for 80%": plan.solve_power(effect, power=0.8),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=4000)
    reps = parser.parse_args().reps
    pairs, sizes = (6, 10, 20, 50), [(0.4, 1), (0.7, 1), (0.7, 0)]
    cells = [(outcome, m, *own, 0.8) for outcome, m, own in product(OUTCOMES, pairs, sizes)]
    cells += [("continuous", m, 0.7, 1, goal) for m, goal in product(pairs, (0.5, 0.9))]
    costs = [(m, *own) for m, own in product(pairs[:3], sizes)]
    with ProcessPoolExecutor() as pool:
        gaps = pd.Series(pool.map(partial(gap, reps), cells), pd.MultiIndex.from_tuples(cells))
        print(
            gaps.unstack(1).round(1).to_string(), f"Largest gap: {gaps.abs().max():.1f}", sep="\n"
        )
        rows = list(pool.map(partial(remedies, reps), costs))
    print(pd.DataFrame(rows, pd.MultiIndex.from_tuples(costs)).round(1).to_string())


if __name__ == "__main__":
    main()
