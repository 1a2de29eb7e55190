"""The contrast within each pair, with its own standard error."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Floats
from pairclust.estimators.calibration import EffectCovariance
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, InferenceWarning, named, warn
from pairclust.trial import Trial
from pairclust.trial.rows import Moments


@dataclass(frozen=True)
class PairEffects:
    """One kind of pair effects, such as the crude or the calibrated.

    `control` and `treated` are the arms' means in each set. The effects are the differences of the
    cluster `values`. `mean_se` is the standard error of their plain mean, where they share
    fitted slopes and so their spread does not give it.
    """

    kind: str
    sets: Sets
    values: Floats
    control: Floats
    treated: Floats
    cov: EffectCovariance
    mean_se: float | None = None

    @classmethod
    def crude(cls, sets: Sets, moments: Moments) -> "PairEffects":
        """Contrast the cluster means as they are."""
        control, treated = (arm + moments.offset for arm in sets.arm_means(moments.centred))
        cov = EffectCovariance.independent(sets.difference_variance(moments.variance))
        return cls("crude", sets, moments.centred, control, treated, cov)

    @property
    def effect(self) -> Floats:
        """Treated less control in each set."""
        return self.sets.difference(self.values)

    @property
    def se(self) -> Floats:
        """The standard error of each effect, from the spread inside the clusters."""
        return np.sqrt(self.cov.variances())

    def columns(self, prefix: str = "") -> dict[str, Floats]:
        """Return the columns that ``pair_effects`` has of this kind."""
        names = (f"{prefix}{name}" for name in ("mean_control", "mean_treated", "effect", "se"))
        return dict(zip(names, (self.control, self.treated, self.effect, self.se), strict=True))

    def weighable(self, trial: Trial) -> "PairEffects":
        """Refuse pairs without a variance, or correct theirs if the outcome is binary."""
        outcome, labels = trial.outcome, trial.roster.pair_labels
        unknown = np.isnan(outcome.variance)
        if unknown.any():
            raise DesignError(
                f"A meta-analysis needs each pair's variance, which is unknown in "
                f"{trial.roster.describe(unknown)}: a cluster needs two rows, or an sd."
            )
        zero = self.se <= outcome.resolution
        if not zero.any():
            return self
        if not outcome.binary:
            raise DesignError(
                f"The variance of the effect is zero in {named('pair', labels[zero])}: the outcome "
                "does not vary inside their clusters, and they would get infinite weight."
            )
        warn(
            f"The outcome does not vary inside the clusters of {named('pair', labels[zero])}. As "
            "a continuity correction, their variances use p = (events + 0.5) / (n + 1)."
        )
        risk = (outcome.mean * trial.count + 0.5) / (trial.count + 1)
        added = zero * self.sets.difference_variance(risk * (1 - risk) / trial.count)
        return replace(self, cov=replace(self.cov, diagonal=self.cov.diagonal + added))


def pair_index(trial: Trial) -> pd.Index:
    """Return the labels of the pairs."""
    return pd.Index(trial.roster.pair_labels, name=trial.names.pairs)


def pair_effects(self: Any) -> pd.DataFrame:
    """The contrast within each pair.

    The columns are ``n_control``, ``n_treated``, ``mean_control``, ``mean_treated``, ``effect``,
    ``se`` (from the spread inside the clusters) and ``weight``.
    """
    trial = self.model.trial
    *others, own = self._pair_effects()
    control, treated = np.rint(trial.roster.by_arm(trial.count)).astype(int).T
    columns = {"n_control": control, "n_treated": treated} | own.columns()
    columns["weight"] = self._weights
    for other in others:
        columns |= other.columns(f"{other.kind}_")
    if trial.take_up is not None:
        columns["take_up_effect"] = own.sets.difference(trial.take_up.centred)
    table = pd.DataFrame(columns, index=pair_index(trial))
    gaps = table.isna().any(axis=1)
    if gaps.any():
        warn(
            f"pair_effects holds NaN for {named('pair', table.index[gaps])}: a cluster with one "
            "row, or without an sd, has no standard error, and one with no outcome has no mean. "
            "The overall effect does not need them.",
            InferenceWarning,
        )
    return table
