"""What follow-ups need of the two-level model, which lives above them in ``models/meta.py``."""

from collections.abc import Callable
from typing import Literal, Protocol

import pandas as pd

from pairclust._typing import Floats, Seed
from pairclust.exceptions import Note
from pairclust.results.advice import Alternative
from pairclust.results.model import ParameterNames
from pairclust.trial import Trial

MetaMethod = Literal["fixed", "dl", "ml", "reml", "bayes"]


class HasPvalue(Protocol):
    """A test."""

    @property
    def pvalue(self) -> float:
        """Its p-value."""


class TwoLevelFit(Protocol):
    """The part of `MetaResults` that a comparison shows."""

    params: Floats
    tau2: float

    @property
    def bse(self) -> Floats:
        """Standard errors."""

    @property
    def pvalues(self) -> Floats:
        """Wald's p-values."""

    def conf_int(self, alpha: float, method: Literal["default", "profile"] = "default") -> Floats:
        """Return the usual or the profile intervals."""

    @property
    def profile_pvalues(self) -> Floats:
        """The p-values that agree with the profile intervals."""

    def permutation_test(self, *, rng: Seed) -> HasPvalue:
        """Test no effect by sign flips."""


class TwoLevelModel(Protocol):
    """The part of `PairedClusterMeta` that a fit fills in when it hands over its pair effects."""

    data: ParameterNames
    endog: Floats
    trial: Trial | None
    notes: list[Note]
    kind: str
    effect_scale: str
    mean_se: float | None
    marginal: Alternative | None

    @property
    def variances(self) -> Floats:
        """The effects' own variances."""

    def fit(self, method: MetaMethod = "ml", knapp_hartung: bool = False) -> TwoLevelFit:
        """Fit the model."""


# It takes the effects, their covariance and any regressors.
TwoLevelMaker = Callable[[pd.Series, Floats, pd.DataFrame | None], TwoLevelModel]
