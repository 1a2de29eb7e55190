"""Targeted estimation, which keeps the clusters whose outcome is missing."""

from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust._options import check_flag, check_option
from pairclust._tags import tagged
from pairclust._typing import Bools, Floats
from pairclust.columns.formula import capture
from pairclust.estimators.ate import Estimate
from pairclust.estimators.linalg import independent_columns
from pairclust.estimators.sets import Sets
from pairclust.exceptions import (
    DesignError,
    InferenceWarning,
    Note,
    RewritableError,
    counted,
    listing,
    named,
    warn,
)
from pairclust.methods import (
    ESTIMATORS,
    BaselineAsCovariate,
    FollowUpName,
    Method,
    Options,
    Setup,
    without_baseline,
)
from pairclust.models.base import RowModel, for_each_arm, is_labelled
from pairclust.models.tmle import targeting
from pairclust.models.tmle.targeting import Target
from pairclust.porting.idioms import explaining_arrays, explaining_fit, explaining_formula
from pairclust.records import Effect
from pairclust.results.cautions import coverage
from pairclust.results.describing.summary import Wording
from pairclust.results.effect import RowResults
from pairclust.results.fit import Fit
from pairclust.results.wrapper import finished
from pairclust.scales import Scale, ScaleName, scale_of
from pairclust.trial.reading import inputs
from pairclust.trial.reading.covariate_gaps import INDICATORS
from pairclust.trial.reading.keywords import Keywords, with_shared_keywords
from pairclust.trial.rounds import with_baseline
from pairclust.trial.trial import Trial

TMLECovType = Literal["influence curve", "jackknife"]

_NONE = "(none)"
_LACKS: dict[FollowUpName, str] = {
    "randomization_test": "TMLE has no randomization test, since its fitted models depend on the "
    "assignment. Use that of PairedClusterATE with estimand='cluster'.",
    "meta_analysis": "It works on pair effects, and a targeted estimate is no average of them. Use "
    "it on PairedClusterATE.",
}


@tagged("Regressors")
@dataclass(frozen=True)
class Regressors:
    """Cluster means of the columns of a right-hand side, with their names and terms."""

    values: Floats
    names: list[str]
    terms: list[str]

    def take(self, keep: Any) -> "Regressors":
        """Keep some columns."""
        where = np.flatnonzero(keep)
        names, terms = ([labels[j] for j in where] for labels in (self.names, self.terms))
        return Regressors(self.values[:, where], names, terms)

    def singles(self) -> dict[str, "Regressors"]:
        """Return no adjustment, and then each term alone."""
        terms = [_NONE, *dict.fromkeys(self.terms)]
        return {term: self.take([own == term for own in self.terms]) for term in terms}

    def independent(self, groups: Bools, use: Bools) -> Bools:
        """Mark the columns not explained by earlier ones and an intercept for each group."""
        values = self.values[use]
        groups = groups[use]
        floor = len(values) * (1e-12 * np.abs(values).max(axis=0)) ** 2
        for member in (groups, ~groups):
            if member.any():
                values[member] -= values[member].mean(axis=0)
        return independent_columns(values.T @ values, floor)


def _refusal(problem: str, columns: Regressors) -> DesignError:
    """Word the error of some columns. Where they mark gaps, show the call without those."""
    if INDICATORS not in columns.terms:
        return DesignError(problem)
    return RewritableError(
        f"{problem} Or do without the rows that lack a covariate.",
        change=methodcaller("given", missing_covariates="'drop'"),
    )


def _side(trial: Trial, role: str) -> Regressors:
    columns = trial.columns.get(role, ())
    means = trial.means.get(role, np.empty((len(trial.roster), 0)))
    return Regressors(means, [c.name for c in columns], [c.term for c in columns])


def _candidates(trial: Trial) -> dict[str, dict[str, Regressors]]:
    """Return what ``select=True`` chooses among, for the outcome and for the propensity."""
    given = "propensity" if "propensity" in trial.columns else "covariates"
    return {
        "outcome": _side(trial, "covariates").singles(),
        "propensity": _side(trial, given).singles(),
    }


def _select(
    trial: Trial,
    clusters: targeting.Clusters,
    target: Target,
    scale: Scale,
    offset: float,
) -> tuple[Regressors, Regressors, list[tuple[str, str, float, bool]]]:
    """Choose by cross-validation; return the two choices and the risks."""
    candidates = _candidates(trial)
    outcomes, propensities = ([r.values for r in side.values()] for side in candidates.values())
    choices = targeting.select(clusters, outcomes, propensities, target, scale, offset)
    chosen, record = [], []
    for (role, side), choice in zip(candidates.items(), choices, strict=True):
        chosen.append(list(side.values())[choice.best])
        record += [(role, n, float(choice.risks[j]), j == choice.best) for j, n in enumerate(side)]
    return chosen[0], chosen[1], record


@tagged("PairedClusterTMLE")
class PairedClusterTMLE(RowModel):
    """The average effect over clusters, by targeted minimum loss estimation.

    The model works on cluster means and counts each cluster once. A cluster with no outcome
    stays in, through its covariates. Most users call `from_formula`.

    Parameters
    ----------
    endog : array_like, shape (n,)
        The outcome; NaN in the rows of clusters that were not observed.
    exog : array_like, shape (n,) or (n, k)
        The first column that is not constant is the treatment; the rest are covariates.
    pairs : array_like, shape (n,)
        The matched set of each row.
    propensity, censoring : array_like or str, optional
        Covariates, or a right-hand side in the names of the columns of `exog`.
    **keywords
        Those of `PairedClusterATE.from_formula`.

    References
    ----------
    Balzer, L. B., van der Laan, M. J. and Petersen, M. L. (2016). Adaptive pre-specification in
    randomized trials with and without pair-matching. *Statistics in Medicine* 35, 4528-4545. It has
    the selection of ``select=True``.

    Balzer, L. B. and colleagues. A Berkeley working paper on the efficiency of pair matching,
    equation 7 and section 7.

    van der Laan, M. J. and Rubin, D. (2006). Targeted maximum likelihood learning. *International
    Journal of Biostatistics* 2, article 11.
    """

    @explaining_arrays
    @with_shared_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        pairs: Any = None,
        propensity: Any = None,
        censoring: Any = None,
        **keywords: Any,
    ) -> None:
        keys = Keywords.of(keywords, pairs=pairs, unobserved="clusters")
        extra = {"propensity": propensity, "censoring": censoring}
        self._take(inputs.from_arrays(endog, exog, keys, extra=extra), is_labelled(endog, exog))

    @classmethod
    @explaining_formula
    @with_shared_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        pairs: Any = None,
        propensity: str | None = None,
        censoring: str | None = None,
        eval_env: Any = None,
        **keywords: Any,
    ) -> "PairedClusterTMLE":
        """Make the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"y ~ treat + covariates"``. The regression is logistic for an outcome between 0
            and 1, and else linear.
        propensity : str, optional
            Covariates on which to refit the chance of treatment, which the design fixes.
        censoring : str, optional
            What a cluster's chance of having an outcome depends on, besides its arm, which is
            always in the model. It may interact with the treatment: ``"treat * distance"``.
        data : DataFrame or dict
            One row for each person. Keep a row, with covariates and no outcome, for each cluster
            that was not observed.
        **keywords

        Returns
        -------
        PairedClusterTMLE
        """
        keys = Keywords.of(keywords, pairs=pairs, subset=subset, unobserved="clusters")
        extra = {"propensity": propensity, "censoring": censoring}
        env = capture(eval_env, 1)
        return cls._of(inputs.from_formula(formula, data, keys, env, extra=extra), formula)

    def _clusters(self, sets: Sets) -> tuple[targeting.Clusters, float]:
        """Return the clusters, and the offset that their outcomes are measured from."""
        trial = self.trial
        outcome = trial.outcome
        pairs_seen = (trial.roster.by_arm(trial.count) > 0).sum(axis=0)
        if pairs_seen.min() < 2:
            raise DesignError(
                f"At least two usable pairs are needed in each arm, but {trial.names.outcome!r} is "
                f"observed in {pairs_seen[0]} control and {pairs_seen[1]} treated."
            )
        by_arm = np.array([c.by_arm for c in trial.columns.get("censoring", ())], dtype=bool)
        values = _side(trial, "censoring").values
        censoring = np.stack([values * ~by_arm, values])
        offset = 0.0 if outcome.proportion else outcome.offset
        y = np.clip(outcome.mean, 0, 1) if outcome.proportion else outcome.centred
        clusters = targeting.Clusters(
            sets.pair, sets.treated, sets.chance(), y, outcome.proportion, censoring
        )
        return clusters, offset

    def _usable(
        self, side: Regressors, role: str, groups: Bools, use: Bools, notes: list[Note]
    ) -> Regressors:
        """Drop collinear columns with a warning, and refuse more than the pairs can support."""
        keep = side.independent(groups, use)
        most = min(self.trial.roster.n_pairs - 2, use.sum() - 3)
        if keep.sum() > most:
            raise _refusal(
                f"There are more covariates than the pairs can support: the {role} model has "
                f"{len(keep)} ({listing(side.names)}), and room for {most}. Use fewer, or "
                "select=True to choose one.",
                side,
            )
        if not keep.all():
            dropped = named("covariate", side.take(~keep).names)
            notes.append(warn(f"Dropped {dropped} from the {role} model: constant or collinear."))
        return side.take(keep)

    def _refits(
        self,
        trial: Trial,
        clusters: targeting.Clusters,
        fixed: tuple[Regressors, Regressors] | None,
        target: Target,
        scale: Scale,
        offset: float,
    ) -> Floats:
        """Refit without each set; unless the covariates are `fixed`, choose them afresh too."""
        m = self.trial.roster.n_pairs
        if fixed is None:
            sides = _candidates(trial).values()
            outcomes, propensities = ([r.values for r in side.values()] for side in sides)
            setting = target, scale, offset
            chosen = targeting.select_without_each(clusters, outcomes, propensities, *setting)
        else:
            outcomes, propensities = [fixed[0].values], [fixed[1].values]
            chosen = np.zeros((m, 2), dtype=int)
        found = np.full(m, np.nan)
        for i, j in np.unique(chosen[chosen[:, 0] >= 0], axis=0):
            sets = np.flatnonzero((chosen == [i, j]).all(axis=1))
            for batch, use in clusters.folds(sets[:, None]):
                models = outcomes[i], propensities[j]
                found[sets[batch]] = targeting.refits(clusters, *models, scale, offset, use)
        return found

    @classmethod
    def _resolve(cls, setup: Setup, options: Options) -> Method:
        check_option("target", options["target"], Target)

        check_flag("select", options["select"])
        variance = options["cov_type"] or "jackknife"
        check_option("cov_type", variance, TMLECovType)
        baseline = setup.baseline_use(options.get("baseline"), BaselineAsCovariate)
        return Method(
            options=options | {"cov_type": variance},
            estimator=ESTIMATORS["tmle"],
            variance=variance,
            estimand=f"{options['target']} effect",
            quantity=setup.quantity,
            scale=scale_of(options["scale"]),
            lacks=_LACKS,
            baseline=baseline,
            crude={"select": False} | without_baseline(baseline),
            adjusting=("propensity",),
        )

    @explaining_fit
    @for_each_arm
    def fit(
        self,
        target: Target = "sample",
        scale: ScaleName = "difference",
        select: bool = False,
        use_t: bool = True,
        cov_type: TMLECovType | None = None,
        baseline: BaselineAsCovariate | None = None,
    ) -> "TMLEResults":
        """Estimate the effect.

        Parameters
        ----------
        target : {"sample", "population"}
            The effect in the trial's clusters, or in the population that they stand for. The
            estimate is the same, and so is the jackknife; the influence curve differs.
        scale : {"difference", "ratio", "odds_ratio"}
            How the two arm means are contrasted. A ratio is held as its log.
        select : bool
            Take the formula's terms as candidates, and choose at most one for the outcome and
            then one for the propensity, by leaving out one pair at a time. If ``propensity``
            was given, its terms are the candidates for the second choice.
        use_t : bool
            Use the t distribution and not the normal.
        cov_type : {"influence curve", "jackknife"}, optional
            The default is the jackknife, which refits every model, and repeats the choice of
            `select`, without each pair. For the sample target it is conservative. The influence
            curve is the paper's variance, and ignores that the models were fitted.
        baseline : {"ancova", "none"}, optional
            With ``time=``: adjust for each cluster's baseline mean (the default), or leave it
            aside.

        Returns
        -------
        TMLEResults
        """
        options = {
            "target": target,
            "scale": scale,
            "select": select,
            "use_t": use_t,
            "cov_type": cov_type,
            "baseline": baseline,
        }
        method = self._method(options)
        trial = with_baseline(self.trial, method.baseline, "covariates")
        roster = trial.roster
        sets = Sets(roster.pair, roster.treated, np.ones(len(roster)))
        clusters, offset = self._clusters(sets)
        outcome = _side(trial, "covariates")
        propensity = _side(trial, "propensity")
        record = None
        notes: list[Note] = []
        every_cluster = np.ones(len(roster), dtype=bool)
        if select:
            outcome, propensity, record = _select(trial, clusters, target, method.scale, offset)
        outcome = self._usable(outcome, "outcome", sets.treated, clusters.observed, notes)
        propensity = self._usable(propensity, "propensity", every_cluster, every_cluster, notes)
        fits = (
            targeting.outcome_model(clusters, outcome.values, every_cluster[None]),
            targeting.treatment_model(clusters, propensity.values, every_cluster[None]),
            targeting.observation_model(clusters, every_cluster[None]),
        )
        notes += self._check_fits(fits, outcome, propensity)
        chance = fits[1].values * fits[2].values
        estimate = targeting.estimate(
            clusters, fits[0].values, chance, target, method.scale, offset
        )
        if method.variance == "jackknife":
            fixed = None if select else (outcome, propensity)
            refits = self._refits(trial, clusters, fixed, target, method.scale, offset)
            linear = estimate.effect - estimate.scores * np.sqrt(sets.m / (sets.m - 1))
            estimate = estimate.jackknifed(sets.units, refits, linear)
        used = {"outcome": outcome.names, "propensity": propensity.names}
        result = TMLEResults(self, method, estimate, sets, notes, used, record)
        return finished(result, coverage.too_few_for_t(Fit(result)))

    def _check_fits(
        self, fits: tuple[targeting.Nuisance, ...], outcome: Regressors, propensity: Regressors
    ) -> list[Note]:
        """Refuse a separated outcome or propensity model, and warn of chances at their bound."""
        if any(np.isnan(nuisance.values).any() for nuisance in fits):
            raise DesignError(
                "A logistic regression did not converge: the covariates nearly separate the "
                "outcome, the arms or the observed clusters. Use fewer covariates."
            )
        whats = (f"outcome {self.trial.names.outcome!r}", "treatment")
        for nuisance, side, what in zip(fits, (outcome, propensity), whats, strict=False):
            if nuisance.fit is not None and nuisance.fit.separating.any():
                separating = named("covariate", side.take(nuisance.fit.separating[0]).names)
                raise _refusal(
                    f"The {what} is separated by {separating}: it is predicted perfectly in some "
                    "clusters, so the slope is infinite. Leave the covariate out of that model.",
                    side.take(nuisance.fit.separating[0]),
                )
        notes = []
        for nuisance, what in zip(fits[1:], ("its arm", "an outcome"), strict=True):
            bounded = (nuisance.values <= targeting.BOUND * (1 + 1e-9))[0].any(axis=0)
            if bounded.any():
                text = (
                    f"For {counted(bounded.sum(), 'cluster')} the fitted chance of {what} is held "
                    f"at {targeting.BOUND}, so the estimate extrapolates. Use fewer covariates in "
                    "that model."
                )
                notes.append(warn(text, InferenceWarning))
        return notes


@tagged("TMLEResults")
class TMLEResults(RowResults):
    """The fitted targeted effect.

    `control_mean` and `treated_mean` are the targeted means over all clusters, observed or
    not; `pair_effects` holds the crude contrasts.

    Attributes
    ----------
    target : str
        The option of the fit.
    adjustment : dict
        The columns in the ``"outcome"`` and the ``"propensity"`` model.
    """

    def __init__(
        self,
        model: PairedClusterTMLE,
        method: Method,
        estimate: Estimate,
        sets: Sets,
        notes: list[Note],
        adjustment: dict[str, list[str]],
        record: list[tuple[str, str, float, bool]] | None,
    ) -> None:
        super().__init__(model, method, estimate, sets, notes)

        self.target = method.options["target"]
        self.adjustment = adjustment
        self._risks = record

    @property
    def selection(self) -> pd.DataFrame | None:
        """Each candidate's cross-validated ``risk``, and whether it was ``chosen``.

        None unless the fit had ``select=True``.
        """
        if self._risks is None:
            return None
        table = pd.DataFrame(self._risks, columns=["model", "candidate", "risk", "chosen"])
        return table.set_index(["model", "candidate"])

    def _adjusted_for(self) -> list[str]:
        return list(dict.fromkeys(self.adjustment["outcome"] + self.adjustment["propensity"]))

    def _with_own_facts(self, effect: Effect) -> Effect:
        regression = "logistic" if self.model.trial.outcome.proportion else "linear"
        return replace(effect, regression=regression, selected=self._options["select"])

    def _wording(self, alpha: float) -> Wording:
        """Describe the models of the arm and of being observed."""
        trial = self.model.trial
        facts = [
            ("Propensity", ", ".join(self.adjustment["propensity"]) or "known from the design")
        ]
        if lost := int((trial.count == 0).sum()):
            terms = [trial.names.treatment, *(c.term for c in trial.columns.get("censoring", ()))]
            kept = f"{counted(lost, 'cluster')} kept without an outcome"
            facts.append(("Censoring", f"{kept}; modelled on {', '.join(dict.fromkeys(terms))}"))
        notes, tables = [], []
        if trial.population is not None:
            notes.append(say("Population sizes are not used: each cluster counts once."))
        if self._risks is not None:
            names = [
                f"{role}: {name}{' (chosen)' if best else ''}"
                for role, name, _, best in self._risks
            ]
            risks = pd.DataFrame({"risk": [row[2] for row in self._risks]}, index=names)
            tables.append(risks.rename_axis("cross-validated choice"))
        levels = say("targeted, with each cluster weighted equally")
        return Wording("Matched-Pair Targeted Effect", levels, facts, notes, tables)
