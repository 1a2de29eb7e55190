"""The contrast within each pair, with its own standard error."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust._typing import Bools, Floats
from pairclust.estimators.calibration import EffectCovariance
from pairclust.estimators.ratios import of_counts
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, counted, named, note
from pairclust.scales import Scale
from pairclust.trial import Trial

FOR_ERRORS = (
    "a cluster needs two rows, or from_summary needs sd=; for a table of events, use "
    "from_formula('events ~ treat', table, trials='n') or exposure=."
)


@dataclass(frozen=True)
class PairEffects:
    """One kind of pair effects, such as the crude or the calibrated.

    `control` and `treated` are the arms' means in each set. The effects are the differences of the
    cluster `values`. `mean_se` is the standard error of their plain mean, where they share
    fitted slopes and so their spread does not give it. On a ratio scale the values are logs, and
    `corrected` marks the pairs that had 0.5 added for a zero.
    """

    kind: str
    sets: Sets
    values: Floats
    control: Floats
    treated: Floats
    cov: EffectCovariance
    mean_se: float | None = None
    corrected: Bools | None = None

    @classmethod
    def crude(cls, trial: Trial, sets: Sets, scale: Scale) -> "PairEffects":
        """Contrast the cluster means as they are."""
        outcome = trial.outcome
        cov = EffectCovariance.independent(outcome.variance)
        return cls.of("crude", trial, sets, outcome.centred, outcome.offset, cov, scale)

    @classmethod
    def of(
        cls,
        kind: str,
        trial: Trial,
        sets: Sets,
        centred: Floats,
        offset: float,
        cov: EffectCovariance,
        scale: Scale,
    ) -> "PairEffects":
        """Contrast cluster means, measured from `offset`, that have the covariance `cov`."""
        means = np.array(sets.arm_means(centred)) + offset
        if not (complete := trial.roster.complete).all():
            means[np.array(sets.arm_totals(sets.weight)) == 0] = np.nan
            centred = np.where(complete[sets.pair], centred, np.nan)
            cov = replace(cov, diagonal=np.where(complete[sets.pair], cov.diagonal, np.nan))
        if not scale.is_ratio:
            return cls(kind, sets, centred, means[0], means[1], cov.contrast(sets))
        cell = sets.treated.astype(int), sets.pair
        logs, slopes = scale.link(means), scale.slope(means)
        undefined = np.isnan(logs).any(axis=0)
        corrected = np.zeros(sets.m, dtype=bool)
        if trial.counts_events:
            # The usual formulas serve unweighted events, and any pair that has no delta method.
            usual = undefined | (kind == "crude" and trial.names.weights is None)
            rate = trial.names.exposure is not None
            people = trial.size if rate else trial.count
            with np.errstate(divide="ignore"):
                sizes = 1 / np.array(sets.arm_totals(sets.share() ** 2 / people))
            of_events, variances, zero = of_counts(
                np.clip(means, 0, None if rate else 1), sizes, scale, rate
            )
            cov = cov.contrast(sets, np.where(usual, 0, slopes)[cell])
            cov = replace(cov, diagonal=np.where(usual, variances, cov.diagonal))
            logs = np.where(usual, of_events, logs)
            corrected = usual & zero
        else:
            cov = cov.contrast(sets, slopes[cell])
        return cls(kind, sets, logs[cell], means[0], means[1], cov, corrected=corrected)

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

    def check_defined(self, trial: Trial) -> None:
        """Refuse pairs without a log ratio, and say what averaging the others means."""
        if self.corrected is None:
            return
        labels = trial.roster.pair_labels
        undefined = np.isnan(self.effect)
        if undefined.any():
            raise DesignError(
                f"There is no ratio in {named('pair', labels[undefined])}, where an arm's mean is "
                "out of range. For counts of events, pass exposure= or trials=; else fit with "
                "scale='difference'."
            )
        if self.kind != "two-stage":
            note(
                "This averages the pairs' log ratios, where the fit itself is a ratio of averages."
            )
        if self.corrected.any():
            pairs = named("pair", labels[self.corrected])
            note(f"For a zero, 0.5 is added to the cells of {pairs}.")

    def check_few_zeros(self, trial: Trial) -> None:
        """Refuse to average log ratios where over a fifth of the pairs have a zero."""
        if self.corrected is None or self.corrected.mean() <= 0.2:
            return
        raise DesignError(
            f"In {self.corrected.sum()} of {counted(len(self.corrected), 'pair')}, an arm has no "
            f"events of {trial.names.outcome!r}, or nothing but events. With so many zeros an "
            "average of the pairs' log ratios is biased. Report the ratio of PairedClusterATE, "
            "which needs no ratio in each pair, or fit with scale='difference'."
        )

    def with_positive_variances(self, trial: Trial) -> "PairEffects":
        """Refuse pairs without a variance, or correct theirs if the outcome is binary."""
        outcome = trial.outcome
        labels = trial.roster.pair_labels
        self.check_defined(trial)
        unknown = np.isnan(outcome.variance)
        if np.isnan(self.se).any() or (unknown.any() and self.kind != "crude"):
            where = trial.roster.describe(unknown if unknown.any() else ~unknown)
            raise DesignError(
                f"A meta-analysis needs each pair's variance, which is unknown in {where}: "
                f"{FOR_ERRORS}"
            )
        zero = self.se <= outcome.resolution
        if not zero.any():
            return self
        if not trial.counts_events:
            raise DesignError(
                f"The variance of the effect is zero in {named('pair', labels[zero])}: the outcome "
                "does not vary inside their clusters, and they would get infinite weight."
            )
        if trial.names.exposure is None:
            risk = (outcome.mean * trial.count + 0.5) / (trial.count + 1)
            variances = risk * (1 - risk) / trial.count
            rule = "p = (events + 0.5) / (n + 1)"
        else:
            variances = (outcome.mean * trial.size + 0.5) / trial.size**2
            rule = "events + 0.5"
        note(
            f"The outcome does not vary inside the {say('clusters')} of "
            f"{named('pair', labels[zero])}. As a continuity correction, their variances use "
            f"{rule}."
        )
        added = zero * self.sets.difference_variance(variances)
        return replace(self, cov=replace(self.cov, diagonal=self.cov.diagonal + added))


def pair_index(trial: Trial) -> pd.Index:
    """Return the labels of the pairs."""
    return pd.Index(trial.roster.pair_labels, name=trial.names.pairs)
