"""What a result knows of its model: the names of the effects, and the trial."""

import copy
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from pairclust._tags import tagged
from pairclust._typing import Array
from pairclust.trial import Trial

M = TypeVar("M", bound="PairModel")


@tagged("ParameterNames")
@dataclass
class ParameterNames:
    """The part of statsmodels' ``model.data`` that other tools read. It holds no data."""

    ynames: str
    xnames: list[str]
    labelled: bool = True

    @property
    def param_names(self) -> list[str]:
        """The names of the effects."""
        return self.xnames

    cov_names = param_names

    def wrap_output(self, values: Any, how: str = "columns") -> Any:
        """Attach the names, unless the model was made from plain arrays."""
        if not self.labelled or values is None:
            return values
        if np.ndim(values) == 1:
            return pd.Series(values, index=self.xnames, copy=True)
        return pd.DataFrame(values, self.xnames, self.xnames if how == "cov" else None, copy=True)


@tagged("PairModel")
class PairModel(Model):
    """A model that reports only effects."""

    trial: Trial | None = None
    # The pairs, where it takes their effects in place of a trial.
    labels: Array
    k_constant = 0

    def __init__(self, outcome: str, parameters: list[str], labelled: bool = True) -> None:
        # Model.__init__ would copy the rows and keep the user's frame.
        self.data = ParameterNames(outcome, parameters, labelled)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: these models estimate effects, and predict no outcomes."""
        raise NotImplementedError(
            "pairclust estimates average effects and has no model that predicts outcomes. The "
            "effects are in params, and summary() describes the arms."
        )

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: this model only names the effects of several fits."""
        raise NotImplementedError("A joint result has no model to refit. Fit its parts again.")

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> Any:
        """Refuse: this model takes effects, not rows."""
        raise NotImplementedError(
            "This model takes effects, not rows. Call PairedClusterMeta(effects, cov, exog), or "
            "meta_analysis() on a fitted result."
        )

    def _without_rows(self: M) -> M:
        """Return a copy that holds only what is known of whole clusters."""
        model = copy.copy(self)
        if self.trial is not None:
            model.trial = self.trial.without_rows()
        return model
