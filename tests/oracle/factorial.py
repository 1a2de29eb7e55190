"""The df of a contrast of arms, and a factor at the margins."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tests.oracle.design import large_strata
from tests.oracle.estimates import df_of_loadings


def contrast_df(weights, effects):
    """Return the df of the clusters' absolute weights in a contrast of default fits."""
    terms = [(w, effect.estimator) for w, effect in zip(weights, effects, strict=True) if w]
    signed = pd.concat(
        own.people.assign(
            c=w * own.loadings()[0] * (2 * own.treated - 1),
            small=~own.people["pair"].isin(large_strata(own.comparison)),
        )
        for w, own in terms
    )
    clusters = signed.groupby(["pair", "cluster", "arm"], as_index=False)["c"].sum()
    clusters = clusters[clusters["c"].abs() > 1e-12]
    small = clusters["pair"].isin(signed["pair"][signed["small"]])
    sets = "set " + clusters["pair"].astype(str)
    clusters = clusters.assign(
        unit=sets.where(small, clusters["cluster"].astype(str)),
        group=(sets + " " + clusters["arm"].astype(str)).where(~small, "small"),
    )
    whole = replace(terms[0][1].comparison, people=clusters, randomized=clusters)
    left = []
    for _, own in terms:
        sizes = own.comparison.randomized.groupby("group")["unit"].nunique()
        left.append(1 - own.cost() / np.maximum(sizes - 1, 1).sum())
    return df_of_loadings(whole, clusters["c"].abs(), 0) * min(left)


def margin(crossing, factor, other):
    """Return the two-arm trial of one factor, with the other as a covariate."""
    data = crossing.data.assign(arm=crossing.data[factor])
    return replace(crossing, data=data, covariates=[other, *crossing.covariates])
