"""A short worked analysis: ``python -m pairclust``."""

import pandas as pd

import pairclust as pc


def main() -> None:
    """Analyse a simulated trial, and then the published Guided Care pairs."""
    data = pc.datasets.simulate_trial(n_pairs=12, cluster_size=40, effect=0.3, cv=0.3, rng=1)
    print(f"A simulated trial, whose true effect is {data.attrs['true_effects']['UATE']:.2f}.\n")
    model = pc.PairedClusterATE.from_formula(
        "y ~ treat + x", data, pairs="pair", clusters="cluster"
    )
    result = model.fit(method="aipw")
    print(result.summary())
    test = result.randomization_test()
    lower, upper = test.conf_int()
    print(f"\n{test}\n95% interval: {lower:.4f} to {upper:.4f}")

    pairs = pc.datasets.guided_care()
    blocks = {
        kind: pc.PairedClusterMeta(pairs[f"{kind}_effect"], pairs[f"{kind}_se"] ** 2)
        .fit()
        .compare()
        for kind in ("crude", "calibrated")
    }
    print("\nGuided Care (Wu, Frangakis, Louis and Scharfstein 2014), treated minus control,")
    print("computed from the published pair effects.\n")
    print(pd.concat(blocks).to_string(float_format="{:.3f}".format, na_rep=""))


if __name__ == "__main__":
    main()
