"""Combine the fits of several imputations, by Rubin's rules."""

from collections.abc import Iterable
from dataclasses import astuple, replace
from typing import Any, NoReturn

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.exceptions import DesignError, Note, warn
from pairclust.records import ArmCounts, Effect, TakeUpEffect
from pairclust.report.text.summary import Report
from pairclust.report.text.words import count_of_sets
from pairclust.results.base import PairResults
from pairclust.results.fit import Fit
from pairclust.results.model import PairModel
from pairclust.results.several import SeveralEffects
from pairclust.results.wrapper import finished, unwrapped


def _kind(fit: PairResults) -> dict[str, Any]:
    """Return what the fits of one analysis have in common, by what it would be called if not."""
    effects = Fit(fit).records()
    trial = fit.model.trial
    # A default variance may rightly differ between imputations.
    options = {k: v for k, v in Fit(fit).options.items() if v is not None and k != "cov_type"}
    terms = None
    if trial is not None:
        terms = {role: {c.term for c in columns} for role, columns in trial.columns.items()}
    if members := Fit(fit).scored_effects():
        pairs = [list(member.roster.pair_labels.astype(str)) for member in members]
    else:
        pairs = [list(map(str, fit.model.labels))]
    return {
        "models": (type(fit), type(fit.model), options.get("method")),
        "scales": [effect.scale for effect in effects],
        "outcomes": fit.model.endog_names,
        "effects": [(e.name, e.names and (e.names.control, e.names.treated)) for e in effects],
        "estimators": [(e.estimand, e.estimator, e.regression) for e in effects],
        "covariates": terms,
        "options": (options, fit.use_t),
        "pairs": pairs,
    }


def _pooled_stage(same: tuple[Effect, ...]) -> TakeUpEffect | None:
    """Pool by Rubin's rules the moments of a complier effect and its first stage."""
    stages = [effect.tested_stage for effect in same if effect.tested_stage]
    if len(stages) < len(same):
        return None
    first = np.array([stage.estimate for stage in stages])
    estimates = [[effect.estimate for effect in same], first / first.mean()]
    within = np.mean([[[s.variance, s.covariance], [s.covariance, 1 / s.f]] for s in stages], 0)
    total = within + (1 + 1 / len(same)) * np.cov(np.array(estimates))
    f = 1 / total[1, 1] if total[1, 1] > 1e-28 else np.inf
    return TakeUpEffect(float(first.mean()), float(f), float(total[0, 0]), float(total[0, 1]), True)


def _averaged(same: tuple[Effect, ...]) -> Effect:
    """Return an effect's record, with each arm's figures averaged over the imputations."""
    notes = tuple(dict.fromkeys(note for effect in same for note in effect.notes))
    arms = [[astuple(e.control), astuple(e.treated)] for e in same if e.control and e.treated]
    if not arms:
        return replace(same[0], notes=notes, first_stage=_pooled_stage(same))
    control, treated = (ArmCounts(int(arm[0]), *arm[1:]) for arm in np.mean(arms, axis=0).tolist())
    icc = float(np.mean([effect.icc for effect in same]))
    return replace(
        same[0],
        control=control,
        treated=treated,
        icc=icc,
        notes=notes,
        first_stage=_pooled_stage(same),
    )


def _sizes(fit: PairResults) -> list[float]:
    """Count a fit's observations. Those of a subgroup may rightly vary with the imputation."""
    if fit.model.trial is not None:
        return list(fit.model.trial.count)
    return [fit.nobs, *(effect.nobs for effect in Fit(fit).records() if not effect.subgroup)]


def _notes(fits: list[PairResults]) -> list[Note]:
    """Keep the notes that all fits have and one caution, and refuse fits of different rows."""
    first = fits[0]
    notes = list(dict.fromkeys(n for n in first.notes if all(n in fit.notes for fit in fits)))
    each = [[n for n in fit.notes if n.kind == "caution" and n not in notes] for fit in fits]
    if cautions := [own[0] for own in each if own]:
        text = f"Caution: {len(cautions)} of the fits have a caution about coverage. One is this"
        notes.append(cautions[0].about(text))
    if others := [j for j, fit in enumerate(fits) if _sizes(fit) != _sizes(first)]:
        raise DesignError(
            f"Fits 1 and {others[0] + 1} are of different rows ({first.nobs:,} and "
            f"{fits[others[0]].nobs:,} observations). Leave out the fit of the unimputed frame, or "
            "of any that has missing values left."
        )
    if all(np.array_equal(fit.params, first.params) for fit in fits):
        notes.append(warn("The fits are identical. Check that each is of its own imputed frame."))
    return notes


@tagged("PooledResults")
class PooledResults(SeveralEffects):
    """Effects pooled over imputations, with the degrees of freedom of Barnard and Rubin.

    Attributes
    ----------
    n_imputations : int
        The fits pooled.
    frac_miss_info : Series
        The fraction of missing information on each effect, as R's mice gives it; also ``fmi``.
    """

    def __init__(self, fits: list[PairResults]) -> None:
        first = fits[0]
        self.n_imputations = len(fits)
        draws = np.array([fit.params for fit in fits])
        self._between = (1 + 1 / len(fits)) * np.atleast_2d(np.cov(draws, rowvar=False))
        self._complete = np.mean([fit._dfs for fit in fits], axis=0)
        self._each = Fit(first).headline()
        self.n_pairs = first.n_pairs
        each = zip(*(Fit(fit).records() for fit in fits), strict=True)
        self._effects = [_averaged(same) for same in each]
        model = PairModel(
            first.model.endog_names, list(first.model.exog_names), first.model.data.labelled
        )
        cov = np.mean([fit.normalized_cov_params for fit in fits], axis=0) + self._between
        super().__init__(model, draws.mean(axis=0), cov, 1, first.nobs, first.use_t, _notes(fits))
        self.df_resid = float(self._dfs.min())

    def _missing_share(self, contrasts: Floats) -> float:
        """Return lambda, the share of the contrasts' variance that is between imputations."""
        total = contrasts @ self.normalized_cov_params @ contrasts.T
        return float(
            np.trace(np.linalg.pinv(total) @ contrasts @ self._between @ contrasts.T)
        ) / len(total)

    def _contrast_df(self, contrasts: Floats) -> float:
        share = self._missing_share(contrasts)
        nu = self._complete[contrasts.any(axis=0)].min()
        observed = nu * (nu + 1) / (nu + 3) * max(1 - share, 1e-12)
        return float(1 / (share**2 / (len(contrasts) * (self.n_imputations - 1)) + 1 / observed))

    @property
    def _dfs(self) -> Floats:
        """The degrees of freedom of each effect."""
        return np.array([self._contrast_df(row[None]) for row in np.eye(len(self.params))])

    def _bare_records(self) -> list[Effect]:
        return self._effects

    def contrasts(self, definitions: Any) -> NoReturn:
        """Refuse: the contrasts of each imputation are what is pooled."""
        raise NotImplementedError(
            "Take the contrasts first, and then pool: "
            f"pc.pool([fit.contrasts({definitions!r}) for fit in fits])."
        )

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
            right=[
                count_of_sets(self._effects, self.n_pairs),
                ("No. Observations", f"{self.nobs:,}"),
            ],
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

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    *Biometrika* 86, 948-955.
    """
    fits = [unwrapped(result) for result in results]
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
    return finished(PooledResults(fits))
