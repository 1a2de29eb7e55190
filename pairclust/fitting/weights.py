"""The weight by which each cluster counts under an estimand."""

import numpy as np

from pairclust._typing import Floats
from pairclust.estimators.sets import Sets
from pairclust.methods import Estimand
from pairclust.trial import Trial


def estimands_of(trial: Trial) -> list[Estimand]:
    """List the estimands that the data allow."""
    if trial.population is None:
        return ["SATE", "UATE", "cluster"]
    return ["SATE", "CATE", "UATE", "PATE", "cluster"]


def cluster_weights(trial: Trial, estimand: str) -> Floats:
    """Return u_g: a cluster's people, its population, or 1."""
    if estimand in ("SATE", "UATE"):
        return trial.size if trial.enrolled is None else trial.enrolled
    if estimand in ("CATE", "PATE") and trial.population is not None:
        return trial.population
    return np.ones(len(trial.size))


def row_weights(trial: Trial, of_clusters: Floats) -> Floats:
    """Share each cluster's weight among its rows, by any sampling weights."""
    rows = trial.require_rows("Weighting the rows")
    weight = (of_clusters / trial.size)[rows.cluster]
    return weight if rows.weight is None else weight * rows.weight


def weighted_sets(trial: Trial, estimand: str) -> Sets:
    """Return the sets, with each cluster weighted for an estimand."""
    return trial.roster.weighted(cluster_weights(trial, estimand))
