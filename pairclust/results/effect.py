"""What the models of individual rows, and their results, have in common."""

import difflib
from collections import Counter
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.estimators.ate import Estimate, Scale
from pairclust.estimators.sets import Sets
from pairclust.exceptions import InferenceWarning, counted, named, warn
from pairclust.report import balance, plots
from pairclust.report.summary import Facts, Report, degrees, number
from pairclust.results.base import PairModel, PairResults
from pairclust.results.inference import critical, no_spread
from pairclust.results.parts import Flips, Part
from pairclust.trial import Trial
from pairclust.trial.read import Keywords
from pairclust.trial.rows import Moments

M = TypeVar("M", bound="RowModel")

_SHARED = ("clusters", "groups", "population", "weights", "treatment", "subset", "missing")
_SET_NAMES = {2: "pair", 3: "triple"}


def shared_keywords(pairs: Any, given: dict[str, Any], **fixed: Any) -> Keywords:
    """Collect the shared keywords, refusing any other."""
    valid = (*_SHARED, "incomplete", "control")
    for name in given:
        if name not in valid:
            close = difflib.get_close_matches(name, [*valid, "pairs"], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Known are {', '.join(valid)}."
            raise TypeError(f"Got an unexpected keyword argument {name!r}. {hint}")
    return Keywords(pairs, **(given | fixed))


def is_labelled(*arrays: Any) -> bool:
    """Tell whether results should carry names, as they do in statsmodels for pandas input."""
    return any(isinstance(a, pd.Series | pd.DataFrame) for a in arrays)


class RowModel(PairModel):
    """A model of a `Trial`."""

    trial: Trial
    formula: str | None = None

    def _take(self, trial: Trial, labelled: bool = True) -> None:
        """Adopt a trial. A model extends this with what it needs of the rows."""
        names = trial.names
        PairModel.__init__(
            self, names.outcome, [names.take_up_parameter or names.parameter], labelled
        )
        self.trial = trial

    @classmethod
    def _of(cls: type[M], trial: Trial, formula: str | None = None, **own: Any) -> M:
        model = cls.__new__(cls)
        model.__dict__.update(own, formula=formula)
        model._take(trial)
        return model

    @property
    def endog(self) -> Floats | None:
        """The outcome of the rows in use; None once they are removed."""
        return None if self.trial.rows is None else self.trial.rows.outcome

    @property
    def exog(self) -> Floats | None:
        """The treatment and the covariates of the rows in use; None once they are removed."""
        rows = self.trial.rows
        if rows is None:
            return None
        treated = self.trial.roster.treated[rows.cluster]
        return np.column_stack([treated, rows.matrix(self.trial.covariates).T])


@tagged("RowResults")
class RowResults(PairResults):
    """The result of a model of individual rows.

    Attributes
    ----------
    n_pairs, n_clusters : int
        Matched sets and clusters analysed.
    control_mean, treated_mean : float
        The arms' mean outcomes, weighted as the estimand is.
    scores : ndarray, shape (n_pairs, 1)
        Each pair's part in the error of the estimate: the covariance is ``scores.T @ scores``.
    effect_scale : str
        ``"difference"``, or the kind of ratio whose log is in `params`.
    """

    def __init__(
        self,
        model: RowModel,
        estimate: Estimate,
        sets: Sets,
        weights: Floats,
        scale: Scale,
        use_t: bool,
        notes: list[str],
    ) -> None:
        trial = model.trial
        scores = estimate.scores
        notes = [*trial.notes, *notes]
        if np.linalg.norm(scores) <= trial.outcome.resolution * estimate.gain / np.sqrt(sets.m):
            scores = np.zeros_like(scores)
            notes.append(
                no_spread(f"The effect on {trial.names.outcome!r} is the same in every pair")
            )
        cov = np.array([[scores @ scores]])
        super().__init__(
            model, np.array([estimate.effect]), cov, estimate.df, trial.nobs, use_t, notes
        )
        self.scores = scores[:, None]
        self.effect_scale = scale
        self.control_mean = float(estimate.control_mean)
        self.treated_mean = float(estimate.treated_mean)
        self.n_pairs = trial.roster.n_pairs
        self.n_clusters = len(trial.roster)
        self._sets = sets
        self._weights = weights

    @property
    def _trial(self) -> Trial:
        return self.model.trial

    @property
    def _scales(self) -> list[str]:
        return [self.effect_scale]

    @property
    def _pair_index(self) -> pd.Index:
        return pd.Index(self._trial.roster.pair_labels, name=self._trial.names.pairs)

    def _flips(self) -> Flips | None:
        """Return what a randomization test needs, if the model has one."""
        return None

    def _parts(self) -> list[Part]:
        trial = self._trial
        return [
            Part(
                name=self.model.exog_names[0],
                outcome=self.model.endog_names,
                estimate=float(self.params[0]),
                scores=self.scores[:, 0],
                # Row numbers of a table of clusters would not line up with other fits.
                roster=trial.roster if trial.names.clusters else replace(trial.roster, label=None),
                df=float(self.df_resid),
                nobs=self.nobs,
                scale=self.effect_scale,
                flips=self._flips(),
            )
        ]

    def _in_brief(self) -> str:
        """Say in a line what was estimated, for the summary of a joint result."""
        report = self._report(0.05)
        facts = dict(report.left + report.wide)
        estimand = facts["Estimand"].partition(",")[0].replace("CATE", "CATE (cluster average)")
        parts = [
            f"{facts['Dep. Variable']}, {facts['Treated']} against {self._trial.names.control}",
            estimand,
            facts["Estimator"],
            f"variance: {facts['Variance']}",
        ]
        if facts["Dropped"] != "nothing":
            parts.append(f"dropped {facts['Dropped']}")
        return "; ".join(parts)

    def _contrasts(self, moments: Moments, sets: Sets | None = None) -> dict[str, Floats]:
        """Return the crude means, difference and standard error of each pair."""
        sets = sets or self._sets
        control, treated = sets.arm_means(moments.centred)
        return {
            "mean_control": control + moments.offset,
            "mean_treated": treated + moments.offset,
            "effect": treated - control,
            "se": np.sqrt(sets.difference_variance(moments.variance)),
        }

    def _pair_columns(self) -> dict[str, Floats]:
        return self._contrasts(self._trial.outcome) | {"weight": self._weights}

    def _pair_table(self) -> pd.DataFrame:
        control, treated = np.rint(self._trial.roster.by_arm(self._trial.count)).astype(int).T
        columns = {"n_control": control, "n_treated": treated} | self._pair_columns()
        return pd.DataFrame(columns, index=self._pair_index)

    @property
    def pair_effects(self) -> pd.DataFrame:
        """The contrast within each pair.

        The columns are ``n_control``, ``n_treated``, ``mean_control``, ``mean_treated``,
        ``effect``, ``se`` (from the spread inside the clusters) and ``weight``.
        """
        table = self._pair_table()
        gaps = table.isna().any(axis=1)
        if gaps.any():
            warn(
                f"pair_effects holds NaN for {named('pair', table.index[gaps])}: a cluster with "
                "one row, or without an sd, has no standard error, and one with no outcome has no "
                "mean. The overall effect does not need them.",
                InferenceWarning,
            )
        return table

    def balance(self, overall: bool = False) -> pd.DataFrame:
        """Compare the covariates of the formula between the arms.

        Parameters
        ----------
        overall : bool
            Compare the whole arms, and not each pair.

        Returns
        -------
        DataFrame
            By default one column for each pair: the standardised difference and t statistic of
            a number, and the odds ratio of a category with 0.5 added to each cell. With
            `overall`, both means, the standardised difference and a t test on the pairs.
        """
        table = balance.overall if overall else balance.by_pair
        return table(*balance.arrangement(self._trial))

    def plot_balance(self, ax: Any = None) -> Any:
        """Plot each pair's difference in each covariate, in standard deviations of the trial.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        layout = balance.arrangement(self._trial)
        gaps = balance.standardised_gaps(*layout)
        return plots.balance(gaps, balance.overall(*layout)["std_diff"], ax)

    def _forest_series(self) -> dict[str, str]:
        """Name the series of the forest plot, each with the prefix of its columns."""
        return {"pair effect": ""}

    def plot_forest(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Plot the pair effects with normal intervals and, for a difference, the pooled one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table, series = self._pair_table(), []
        for label, prefix in self._forest_series().items():
            effect = table[f"{prefix}effect"].to_numpy()
            half = critical(alpha, np.inf, False) * table[f"{prefix}se"].to_numpy()
            series.append(plots.Points(label, effect, effect - half, effect + half))
        pooled = None
        if self.effect_scale == "difference":
            pooled = plots.Points("pooled", self.params, *self.conf_int(alpha).T)
        xlabel = f"{self.model.endog_names}: treated minus control, {100 * (1 - alpha):g}% interval"
        return plots.forest(list(table.index), series, pooled, xlabel, str(table.index.name), ax)

    def _trial_report(
        self, title: str, estimand: str, method: Facts, alpha: float, wide: Facts | None = None
    ) -> Report:
        """Start a summary with what every row-level result says."""
        trial, names, flow = self._trial, self._trial.names, self._trial.flow
        wide = [("Estimand", estimand), *(wide or [])]
        sizes = Counter(np.bincount(trial.roster.pair).tolist())
        if set(sizes) != {2}:
            kinds = [
                counted(n, _SET_NAMES[size]) if size in _SET_NAMES else f"{n} of {size} clusters"
                for size, n in sorted(sizes.items())
            ]
            wide.append(("Matched sets", ", ".join(kinds)))
        if names.weights:
            wide.append(("Weights", names.weights))
        dropped = [f"{counted(n, 'row')} with {reason}" for reason, n in flow.reasons.items()]
        if flow.pairs_dropped:
            rows = counted(flow.rows_excluded.sum(), "further row")
            dropped.append(f"{counted(flow.pairs_dropped, 'incomplete pair')} ({rows})")
        wide.append(("Dropped", "; ".join(dropped) or "nothing"))
        difference = self.effect_scale == "difference" and names.take_up is None
        spread = float(self.bse[0]) if difference and self.bse[0] else None
        return Report(
            title,
            left=[
                ("Dep. Variable", self.model.endog_names),
                ("Treated", f"{names.treatment} = {names.treated}"),
                ("Control", f"{names.treatment} = {names.control}"),
                *method,
            ],
            right=[
                ("No. Pairs", f"{self.n_pairs:,}"),
                ("No. Clusters", f"{self.n_clusters:,}"),
                ("No. Observations", f"{self.nobs:,}"),
                ("Treated mean", number(self.treated_mean, spread)),
                ("Control mean", number(self.control_mean, spread)),
                ("Df", degrees(self.df_resid) if self.use_t else "normal"),
            ],
            wide=wide,
            tables=self._effect_tables(alpha),
        )
