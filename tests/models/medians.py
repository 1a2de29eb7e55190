"""The difference of medians, added outside the package by the recipe of docs/contributing.md."""

import numpy as np

from pairclust._tags import tagged
from pairclust.estimators.ate import jackknife_of_arms
from pairclust.fitting.weights import weighted_sets
from pairclust.methods import Estimator, Method
from pairclust.models.base import RowModel, for_each_arm
from pairclust.results.effect import RowResults
from pairclust.results.wrapper import finished

MEDIANS = Estimator("medians", "weighted medians", "each arm's inverse-probability-weighted median")
NO_PAIRS = "A median is of a whole arm, and no pair has a share of it."
NO_TEST = "A median is not linear in the assignment."


def median(values, weight):
    order = np.argsort(values)
    reached = np.cumsum(weight[order]) / weight.sum()
    return values[order][np.searchsorted(reached, [0.5 - 1e-9, 0.5 + 1e-9])].mean()


@tagged("PairedClusterMedians")
class PairedClusterMedians(RowModel):
    @classmethod
    def _resolve(cls, setup, options):
        if setup.adjusted:
            raise ValueError("A difference of medians takes no covariates.")
        return Method(
            options=options,
            estimator=MEDIANS,
            variance="jackknife",
            estimand="UATE",
            quantity="median",
            lacks={
                "randomization_test": NO_TEST,
                "pair_effects": NO_PAIRS,
                "meta_analysis": NO_PAIRS,
            },
        )

    @for_each_arm
    def fit(self, use_t=True):
        method = self._method({"use_t": use_t})
        rows = self.trial.require_rows("A median")
        sets = weighted_sets(self.trial, method.estimand)
        weight = (sets.inverse_weight() / self.trial.size)[rows.cluster]
        if rows.weight is not None:
            weight = weight * rows.weight
        arms = [~sets.treated[rows.cluster], sets.treated[rows.cluster]]

        def medians(factor):
            return [median(rows.outcome, weight * factor * arm) for arm in arms]

        refits = np.array([medians(f[rows.cluster]) for f in sets.units.replicate_weights()])
        whole = np.array(medians(1))
        estimate = jackknife_of_arms(sets.units, whole, refits, 0.0, method.scale, sets.m - 1)
        return finished(RowResults(self, method, estimate, sets))
