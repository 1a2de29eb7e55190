"""Combine the fits of several imputations, by Rubin's rules."""

from collections.abc import Iterable
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.exceptions import DesignError, warn
from pairclust.report.arm_counts import ArmCounts
from pairclust.report.summary import Report
from pairclust.results import simultaneous
from pairclust.results.base import PairResults
from pairclust.results.joint import JointResults
from pairclust.results.model import PairModel
from pairclust.results.stacking import Part


def _kind(fit: Any) -> dict[str, Any]:
    """Return what the fits of one analysis have in common, by what it would be called if not."""
    trial, parts = fit.model.trial, fit._parts() if hasattr(fit, "_parts") else []
    options = {
        k: v for k, v in getattr(fit, "_options", {}).items() if v is not None and k != "cov_type"
    }
    pairs = [list(part.pair_keys) for part in parts] or [list(map(str, fit.model.labels))]
    return {
        "models": (type(fit), type(fit.model), getattr(fit, "method", None)),
        "scales": fit._scales,
        "outcomes": fit.model.endog_names,
        "effects": (fit.model.exog_names, [part.labels for part in parts]),
        "estimators": [part.method for part in parts],
        "covariates": trial
        and {role: {c.term for c in columns} for role, columns in trial.columns.items()},
        "options": (options, fit.use_t),
        "pairs": pairs,
    }


def _averaged(each: list[list[Part]]) -> list[Part]:
    """Return the parts for a table, with each arm's figures averaged over the imputations."""
    parts = []
    for same in zip(*each, strict=True):
        shown = [part.shown for part in same if part.shown]
        if shown:
            arms = np.mean([[astuple(s.control), astuple(s.treated)] for s in shown], axis=0)
            control, treated = (ArmCounts(int(arm[0]), *arm[1:].tolist()) for arm in arms)
            icc = float(np.mean([s.icc for s in shown]))
            shown = [replace(shown[0], control=control, treated=treated, icc=icc)]
        parts.append(replace(same[0], flips=None, shown=next(iter(shown), None)))
    return parts


@tagged("PooledResults")
class PooledResults(PairResults):
    """Effects pooled over imputations, with the degrees of freedom of Barnard and Rubin.

    Attributes
    ----------
    n_imputations : int
        The fits pooled.
    frac_miss_info : Series
        The fraction of missing information on each effect, as R's mice gives it; also ``fmi``.
    """

    conf_int = simultaneous.conf_int
    pvalues_simultaneous = property(simultaneous.pvalues_simultaneous)
    test_homogeneity = JointResults.test_homogeneity
    plot_forest = JointResults.plot_forest

    def __init__(self, fits: list[Any]) -> None:
        first, self.n_imputations = fits[0], len(fits)
        draws = np.array([fit.params for fit in fits])
        self._between = (1 + 1 / len(fits)) * np.atleast_2d(np.cov(draws, rowvar=False))
        self._complete = np.mean([fit._dfs for fit in fits], axis=0)
        self._own_scales, self._families = (
            first._scales,
            getattr(first, "_families", [""] * draws.shape[1]),
        )
        self._each = first._headline() if hasattr(first, "_headline") else "a two-level model"
        self.n_pairs, self._compared, self._overall = (
            first.n_pairs,
            getattr(first, "_compared", ""),
            (),
        )
        self._members = (
            _averaged([fit._parts() for fit in fits]) if hasattr(first, "_parts") else []
        )
        notes = list(dict.fromkeys(n for n in first.notes if all(n in fit.notes for fit in fits)))
        cautions = [
            [n for n in fit.notes if n.kind == "caution" and n not in notes] for fit in fits
        ]
        if cautioned := sum(map(bool, cautions)):
            text = f"Caution: {cautioned} of the fits have a caution about coverage. One is this"
            notes.append(next(filter(None, cautions))[0].about(text))
        if not np.ptp(draws, axis=0).any():
            notes.append(
                warn("The fits are identical. Check that each is of its own imputed frame.")
            )
        model = PairModel(
            first.model.endog_names, list(first.model.exog_names), first.model.data.labelled
        )
        cov = np.mean([fit.normalized_cov_params for fit in fits], axis=0) + self._between
        super().__init__(model, draws.mean(axis=0), cov, 1, first.nobs, first.use_t, notes)
        self.df_resid = float(self._dfs.min())

    def _missing_share(self, contrasts: Floats) -> float:
        """Return lambda, the share of the contrasts' variance that is between imputations."""
        total = contrasts @ self.normalized_cov_params @ contrasts.T
        return float(
            np.trace(np.linalg.pinv(total) @ contrasts @ self._between @ contrasts.T)
        ) / len(total)

    def _contrast_df(self, contrasts: Floats) -> float:
        share, nu = self._missing_share(contrasts), self._complete[contrasts.any(axis=0)].min()
        observed = nu * (nu + 1) / (nu + 3) * max(1 - share, 1e-12)
        return float(1 / (share**2 / (len(contrasts) * (self.n_imputations - 1)) + 1 / observed))

    @property
    def _dfs(self) -> Floats:
        return np.array([self._contrast_df(row[None]) for row in np.eye(len(self.params))])

    @property
    def _scales(self) -> list[str]:
        return list(self._own_scales)

    @property
    def frac_miss_info(self) -> Floats:
        """The fraction of missing information on each effect."""
        share = np.array([self._missing_share(row[None]) for row in np.eye(len(self.params))])
        return share + (1 - share) * 2 / (self._dfs + 3)

    fmi = frac_miss_info

    def _report(self, alpha: float) -> Report:
        shares = ", ".join(f"{share:.1%}" for share in self.frac_miss_info)
        return Report(
            "Effects Pooled over Imputations",
            left=[
                ("Dep. Variable", self.model.endog_names),
                ("Imputations", str(self.n_imputations)),
            ],
            right=[("No. Pairs", f"{self.n_pairs:,}"), ("No. Observations", f"{self.nobs:,}")],
            wide=[
                ("Each fit", self._each),
                ("Variance", "Rubin's rules, Barnard-Rubin df"),
                ("Missing info", shares),
            ],
            tables=self._effect_tables(alpha, df=True),
        )


def pool(results: Iterable[Any]) -> PooledResults:
    """Combine the same analysis of several imputed data sets.

    The imputation must know each person's arm and cluster. Otherwise it pulls the arms together,
    and makes the clusters look alike.

    Parameters
    ----------
    results : list
        Two or more fits of one model, scale and set of pairs. They may be joint results.

    Returns
    -------
    PooledResults
        A ratio is pooled as its log.
    """
    fits = [getattr(result, "_results", result) for result in results]
    if any(not isinstance(fit, PairResults) or isinstance(fit, PooledResults) for fit in fits):
        raise TypeError("pool takes a list of fitted pairclust results, one for each imputation.")
    if len(fits) < 2:
        raise ValueError(f"pool needs at least two fits; got {len(fits)}.")
    first = _kind(fits[0])
    for number, fit in enumerate(fits[1:], 2):
        for what, value in _kind(fit).items():
            if value != first[what]:
                raise DesignError(
                    f"Fits 1 and {number} are of different {what}. pool combines one analysis of "
                    "several imputed data sets; pairclust.joint stacks different ones."
                )
    return PooledResults(fits)._wrapped()
