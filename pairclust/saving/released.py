"""Where releases kept their classes. Programs import them there, and format 1 names them so."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec

from pairclust._tags import TAGGED

# A class's released name is its tag, so this table stays as it is when the class moves.
PATHS = {
    "pairclust.estimators.assignments": "Statistic",
    "pairclust.estimators.calibration": "Calibration EffectCovariance",
    "pairclust.estimators.intervals": "ConfidenceSet",
    "pairclust.estimators.meta": "Posterior TwoLevel",
    "pairclust.estimators.regression": "PairRegression",
    "pairclust.estimators.sets": "Sets",
    "pairclust.models.ate": "ATEResults PairedClusterATE",
    "pairclust.models.base": "PairModel PairResults ParameterNames",
    "pairclust.models.calibrated": "CalibratedPairedCluster CalibratedResults",
    "pairclust.models.calibrating": "Calibrated",
    "pairclust.models.contrasts": "Weighting",
    "pairclust.models.followups": "PairEffectResults RandomizedResults",
    "pairclust.models.iv": "IVResults PairedClusterIV",
    "pairclust.models.joint": "JointResults",
    "pairclust.models.meta": "MetaResults PairedClusterMeta",
    "pairclust.models.moderators": "ModeratorResults",
    "pairclust.models.parts": "Flips Part",
    "pairclust.models.randomization": "MaxTTest PermutationTest RandomizationTest",
    "pairclust.models.rowlevel": "RowResults",
    "pairclust.models.saving": "restore",
    "pairclust.models.tmle": "PairedClusterTMLE Regressors TMLEResults",
    "pairclust.report.consort": "Consort",
    "pairclust.results.model": "RowModel",
    "pairclust.trial.covariates": "Column Variable",
    "pairclust.trial.layout": "Roster",
    "pairclust.trial.rows": "Moments Rows",
    "pairclust.trial.source": "Source",
    "pairclust.trial.trial": "Flow Names Trial",
}


def keep_importable() -> None:
    """Make every released path lead to its class, wherever that now is."""
    for path, names in PATHS.items():
        if path not in sys.modules:
            sys.modules[path] = module_from_spec(ModuleSpec(path, None))
            package, _, name = path.rpartition(".")
            setattr(sys.modules[package], name, sys.modules[path])
        # A class that only files knew may be gone.
        vars(sys.modules[path]).update({n: TAGGED[n] for n in names.split() if n in TAGGED})
