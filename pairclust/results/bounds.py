"""Bounds on the effect that assume little about the missing outcomes."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pairclust._options import check_alpha, check_number, check_option
from pairclust._typing import Floats
from pairclust.estimators.bounds import imbens_manski, trimmed_contrast
from pairclust.estimators.sets import Sets
from pairclust.exceptions import DesignError, Note, note, noting, silenced
from pairclust.fitting.imputation import everyone_of, with_means
from pairclust.fitting.weighting import cluster_weights
from pairclust.report.markup import to_html, wrap
from pairclust.trial import Trial

BoundsMethod = Literal["manski", "lee"]


@dataclass(frozen=True, repr=False)
class Bounds:
    """The lowest and the highest effect that the missing outcomes allow.

    Attributes
    ----------
    lower, upper : float
        The bounds, on the scale of ``params``.
    bse : tuple of float
        Their standard errors.
    df : float
        The smaller of their degrees of freedom; infinite for a fit with ``use_t=False``.
    notes : tuple of str
        The assumption, and anything that was left out.
    """

    method: str
    lower: float
    upper: float
    bse: tuple[float, float]
    df: float
    effect_scale: str
    outcome: str
    notes: tuple[Note, ...]

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return Imbens and Manski's interval for the effect.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% interval.

        Returns
        -------
        ndarray, shape (2,)
        """
        return imbens_manski(self.lower, self.upper, self.bse, self.df, check_alpha(alpha))

    def _sentences(self) -> list[str]:
        values, what = np.array([self.lower, self.upper, *self.conf_int()]), "effect"
        if self.effect_scale != "difference":
            values, what = np.exp(values), self.effect_scale.replace("_", " ")
        shown = "{:.4g} to {:.4g} (95% interval {:.4g} to {:.4g}).".format(*values)
        return [
            f"{self.method.title()} bounds on the {what} for {self.outcome}: {shown}",
            *self.notes,
        ]

    def __repr__(self) -> str:
        return "\n".join(line for text in self._sentences() for line in wrap(text, 80, "  "))

    def _repr_html_(self) -> str:
        return "\n".join(f"<p>{to_html(text)}</p>" for text in self._sentences())


def _manski(whole: Trial, limits: Any) -> list[Floats]:
    """Return the cluster means with the worst and the best values filled in."""
    outcome, name = whole.outcome, whole.names.outcome
    if limits is None and not outcome.binary:
        raise ValueError(
            f"bounds('manski') needs the range of {name!r}, as limits=(lowest, highest)."
        )
    if limits is not None and np.shape(limits) != (2,):
        raise ValueError(f"limits must be (lowest, highest); got {limits!r}.")
    low, high = (0, 1) if limits is None else (check_number("limits", end) for end in limits)
    seen = outcome.mean if whole.rows is None else whole.require_rows("Bounds").outcome
    if (
        not low <= np.nanmin(seen) + outcome.resolution
        or not np.nanmax(seen) - outcome.resolution <= high
    ):
        raise DesignError(
            f"limits=({low:g}, {high:g}) must hold every value of {name!r}, which runs from "
            f"{np.nanmin(seen):g} to {np.nanmax(seen):g}."
        )
    note(
        f"They assume only that each missing outcome lies between {low:g} and {high:g}, and hold "
        "for everyone who has a row."
    )
    unseen = np.asarray(whole.unseen)
    observed = np.nan_to_num(outcome.centred) * (1 - unseen)
    fills = (np.where(whole.roster.treated, *ends) for ends in ((low, high), (high, low)))
    return [observed + unseen * (fill - outcome.offset) for fill in fills]


def _lee(result: Any, whole: Trial) -> list[Floats]:
    """Return cluster values whose contrast is each of the trimming bounds."""
    if result.effect_scale != "difference" or whole.names.exposure:
        raise ValueError("bounds('lee') is for a difference in means, and not for ratios or rates.")
    rows, treated = whole.require_rows("bounds('lee')"), whole.roster.treated
    if rows.variance is not None:
        raise DesignError("bounds('lee') needs the individual rows, not a table of clusters.")
    weight = Sets(
        whole.roster.pair, treated, cluster_weights(whole, result.estimand)
    ).inverse_weight()
    in_arm = weight / np.bincount(treated, weight)[treated.astype(int)]
    share = (1.0 if rows.weight is None else rows.weight) / whole.size[rows.cluster]
    control, others = np.bincount(treated, in_arm * (1 - np.asarray(whole.unseen)))
    note(
        "They assume that treatment moves response only one way, and hold for those who would "
        f"respond in either arm. {others:.1%} of the treated and {control:.1%} of the controls "
        f"responded, so {1 - min(control, others) / max(control, others):.1%} of the "
        f"{'treated' if others >= control else 'control'} outcomes are trimmed."
    )
    y = rows.outcome - whole.outcome.offset
    return [trimmed_contrast(y, share, rows.cluster, treated, in_arm, top) for top in (False, True)]


def bounds(self: Any, method: BoundsMethod, limits: tuple[float, float] | None = None) -> Bounds:
    """Bound the effect, whatever the missing outcomes are.

    Everyone who has a row counts, also in a cluster with no outcome at all. The fit's estimand
    and covariates are kept. Lee's bounds compare whole arms, as ``method="hajek"`` does, with the
    jackknife.

    Parameters
    ----------
    method : {"manski", "lee"}
        Fill in the worst and the best value; or trim the arm that responded more, which assumes
        that treatment moves response only one way.
    limits : (float, float), optional
        For ``"manski"``, the range of the outcome; 0 and 1 if it is binary.

    Returns
    -------
    Bounds
        With ``lower``, ``upper`` and ``conf_int()``. It prints its assumption.
    """
    check_option("method", method, BoundsMethod)
    if method == "lee" and limits is not None:
        raise ValueError("limits applies only to method='manski'.")
    with noting() as notes:
        whole = everyone_of(self, "bounds()")
        means = _manski(whole, limits) if method == "manski" else _lee(self, whole)
    # Trimming is of whole arms, which is how Hajek weights them. With no one lost there is none.
    options = self._options
    if method == "lee" and np.any(whole.unseen) and self.method != "aipw":
        options = options | {"method": "hajek", "cov_type": "jackknife"}
    with silenced():
        fits = [self.model._like(with_means(whole, m)).fit(**options)._results for m in means]
    low, high = sorted(fits, key=lambda fit: fit.params[0])
    return Bounds(
        method=method,
        lower=float(low.params[0]),
        upper=float(high.params[0]),
        bse=(float(low.bse[0]), float(high.bse[0])),
        df=float(min(low.df_resid, high.df_resid)) if self.use_t else np.inf,
        effect_scale=self.effect_scale,
        outcome=whole.names.outcome,
        notes=tuple(notes),
    )
