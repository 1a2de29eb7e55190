"""Plan and analyse matched-pair cluster-randomized trials, in the style of statsmodels."""

from pairclust import datasets, design
from pairclust._version import __version__
from pairclust.design.baseline_table import baseline_table
from pairclust.exceptions import DesignError, DesignWarning, InferenceWarning
from pairclust.models.ate import PairedClusterATE
from pairclust.models.calibrated import CalibratedPairedCluster
from pairclust.models.iv import PairedClusterIV
from pairclust.models.meta import PairedClusterMeta
from pairclust.models.quantile import PairedClusterQuantile
from pairclust.models.survival import PairedClusterSurvival
from pairclust.models.tmle import PairedClusterTMLE
from pairclust.models.two_stage import PairedClusterTwoStage
from pairclust.plan.outcome import Outcome
from pairclust.plan.plan import AnalysisPlan
from pairclust.results.comparison.methods import comparison_table
from pairclust.results.joint import joint
from pairclust.results.pool import pool
from pairclust.results.tables.outcomes import outcomes_table
from pairclust.saving.files import load
from pairclust.trial.outcome_index import outcome_index
from pairclust.trial.reading.summarize import summarize_clusters

__all__ = [
    "AnalysisPlan",
    "CalibratedPairedCluster",
    "DesignError",
    "DesignWarning",
    "InferenceWarning",
    "Outcome",
    "PairedClusterATE",
    "PairedClusterIV",
    "PairedClusterMeta",
    "PairedClusterQuantile",
    "PairedClusterSurvival",
    "PairedClusterTMLE",
    "PairedClusterTwoStage",
    "__version__",
    "baseline_table",
    "comparison_table",
    "datasets",
    "design",
    "joint",
    "load",
    "outcome_index",
    "outcomes_table",
    "pool",
    "summarize_clusters",
]
