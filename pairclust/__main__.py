"""A short worked analysis: ``python -m pairclust``."""

import io
import sys

import pairclust as pc


def main() -> None:
    """Analyse a simulated trial, and then the published Guided Care pairs."""
    data = pc.datasets.simulate_trial(n_pairs=12, cluster_size=40, effect=0.3, cv=0.3, rng=1)
    print(f"A simulated trial, whose true effect is {data.attrs['true_effects']['UATE']:.2f}.\n")
    model = pc.PairedClusterATE.from_formula(
        "y ~ treat + x", data, pairs="pair", clusters="cluster"
    )
    result = model.fit()
    print(result.summary())
    test = result.randomization_test()
    lower, upper = test.conf_int()
    print(f"\n{test}\n95% interval: {lower:.4f} to {upper:.4f}")

    pairs = pc.datasets.guided_care()
    meta = pc.PairedClusterMeta(pairs["calibrated_effect"], pairs["calibrated_se"] ** 2).fit("ml")
    print("\nThe Thompson comparison of the Guided Care trial, from the calibrated pair effects")
    print("that Wu, Frangakis, Louis and Scharfstein (2014) published.\n")
    print(pc.comparison_table(meta, title="The effect on physical health, treated minus control"))


if __name__ == "__main__":
    # The table has a Greek letter, which a redirected output on Windows cannot encode.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    main()
