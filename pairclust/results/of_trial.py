"""What every fit of one model to a trial offers, whether it has one effect or several."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from pairclust._options import check_alpha
from pairclust.fitting.icc import intracluster
from pairclust.methods import Method, Options
from pairclust.records import Effect
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.text.paragraph import sentences_of
from pairclust.results.base import PairResults
from pairclust.results.describing.arm_figures import (
    DistributionKind,
    plot_distribution,
    plot_rounds,
)
from pairclust.results.describing.summary import Wording
from pairclust.results.fit import Fit
from pairclust.results.joint import JointResults
from pairclust.results.lacking import no_such_member
from pairclust.results.subgroups import subgroups
from pairclust.results.wrapper import finished

if TYPE_CHECKING:
    from pairclust.models.base import RowModel


class TrialResults(PairResults):
    """The members of every fit to a trial's rows."""

    model: RowModel
    _method: Method

    @property
    def _record(self) -> Effect:
        """The facts of the whole fit, without an interval."""
        raise NotImplementedError

    @property
    def estimand(self) -> str:
        """Whose effect is estimated."""
        return self._method.estimand

    @property
    def method(self) -> str:
        """The estimator, as ``fit`` names it where there is a choice."""
        return self._method.weighting or self._method.estimator.key

    @property
    def _options(self) -> Options:
        return self._method.options

    @property
    def cov_re(self) -> pd.DataFrame:
        """With ``method="mixed"``, the variance between clusters. ``scale`` is that within them."""
        if (components := self._bare_records()[0].components) is None:
            raise no_such_member(self, "cov_re")
        name = [self.model.trial.names.clusters or "Group"]
        return pd.DataFrame([[components[0]]], name, name)

    def __getattr__(self, name: str) -> Any:
        # statsmodels sets a scale of its own, so this cannot be a property.
        if name == "scale" and "_method" in vars(self) and self._method.weighting == "mixed":
            return cast(Any, self._bare_records()[0].components)[1]
        return super().__getattr__(name)

    def _wording(self, alpha: float) -> Wording:
        """Return what the model adds to the summary."""
        return Wording()

    def subgroups(self, by: Any, *, population: Any = None, data: Any = None) -> JointResults:
        """Refit in each subgroup, and stack the fits so that they can be compared.

        Parameters
        ----------
        by : str, list of str, Series or array_like
            A baseline variable of the row, the cluster or the pair, with at most 50 levels.
        population : str, Series or array_like, optional
            For each row, the population of its subgroup in its cluster. Needed where the fit is
            weighted by population and `by` varies within clusters.
        data : DataFrame, optional
            The frame that the model was made from, if names cannot be looked up otherwise: after
            loading, or for a column added since.

        Returns
        -------
        JointResults
            One effect for each level, named ``by[level]``, and ``test_homogeneity()``. A level that
            cannot be fitted is left out, with a warning. A subgroup of rounds, such as the late
            ones, is set against the whole baseline.
        """
        return finished(subgroups(Fit(self), by, population, data))

    def describe(self, *, labels: ColumnLabels = None, value_labels: ValueLabels = None) -> str:
        """Write a paragraph for a methods section.

        Parameters
        ----------
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        str
            The design, the estimand, the adjustment, the variance and its degrees of freedom, what
            was left out, the version that made the fit, and the source to cite.
        """
        shown = DisplayLabels(labels, value_labels)
        whole, *effects = shown.effects([self._record, *self._records()])
        return " ".join(sentences_of(whole, effects, self.version))

    def icc(self, alpha: float = 0.05) -> pd.Series:
        """Estimate the outcome's intracluster correlation, by analysis of variance within arms.

        It is not adjusted for covariates, and can be negative.

        Parameters
        ----------
        alpha : float
            0.05 gives a 95% interval, from the F distribution. It is exact for normal outcomes in
            equal, unmatched clusters, and otherwise approximate.

        Returns
        -------
        Series
            ``icc``, which includes the variation between pairs, with ``lower`` and ``upper``; and
            ``within_pairs``, the same after the pairs' levels are taken out.
        """
        found = intracluster(self.model.trial, check_alpha(alpha))
        return pd.Series(found, name=self.model.endog_names)

    def plot_distribution(
        self,
        ax: Any = None,
        kind: DistributionKind = "cumulative",
        alpha: float = 0.05,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot the outcome's distribution in each arm, with the fit's weights and no adjustment.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        kind : {"cumulative", "density"}
            The distribution function, or a kernel density with Silverman's bandwidth.
        alpha : float
            0.05 gives pointwise 95% bands, from the jackknife. Each is for one arm, so bands that
            overlap do not show that there is no effect.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_distribution(Fit(self), ax, kind, alpha, DisplayLabels(labels, value_labels))

    def plot_rounds(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot each arm's mean in each round, with the fit's weights and no adjustment.

        Rounds that are words stand in the order of their categories, or else of the alphabet.

        Parameters
        ----------
        ax, alpha, labels, value_labels
            As in `plot_distribution`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_rounds(Fit(self), ax, alpha, DisplayLabels(labels, value_labels))
