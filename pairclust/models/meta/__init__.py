"""The two-level meta-analysis of pair effects."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from pairclust._options import check_alpha, check_count, check_flag, check_option
from pairclust._tags import tagged
from pairclust._typing import Floats, Seed
from pairclust.estimators.intervals import critical_value
from pairclust.estimators.randomization.assignments import AssignmentCount
from pairclust.exceptions import DesignError, Note, counted, warn
from pairclust.fitting.adjustments.on_pairs import full_rank
from pairclust.fitting.inference import critical, log_label, no_spread, tail
from pairclust.methods import Options
from pairclust.models.base import is_labelled
from pairclust.models.meta.given_effects import read_effects
from pairclust.models.meta.two_level import Posterior, TwoLevel, every_flip, random_flips
from pairclust.report.digits import number
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.plots import diagnostics
from pairclust.report.plots.forest import draw
from pairclust.report.plots.forest_rows import PAIRS_REMARK, Forest, axis_label
from pairclust.report.text.summary import Report
from pairclust.results.base import PairResults
from pairclust.results.cautions import coverage
from pairclust.results.cautions.quoting import figures
from pairclust.results.comparison.methods import (
    comparison_frame,
    plot_comparison,
    rows_of_meta,
)
from pairclust.results.describing.forest import pair_lines
from pairclust.results.meta_analysis import META_METHODS, MetaMethod, require_mean_only
from pairclust.results.model import PairModel
from pairclust.results.randomization import PermutationTest, choose_exact
from pairclust.results.wrapper import finished
from pairclust.scales import SCALES, Scale
from pairclust.trial import Trial

Interval = Literal["default", "wald", "profile"]


_NORMAL = "The normal interval is too narrow with fewer than about 30 pairs."
_IGNORES_CLUSTERS = (
    "The fixed-effect interval ignores variation between clusters, and is too narrow."
)


@tagged("PairedClusterMeta")
class PairedClusterMeta(PairModel):
    """The two-level model of pair effects: effects ~ Normal(mu, S + tau2 I).

    Parameters
    ----------
    effects : array_like, shape (m,)
        Treated minus control in each pair.
    cov : array_like, shape (m,) or (m, m)
        S: the variances of the effects (not their standard errors), or their covariance.
    exog : array_like, shape (m, p), optional
        Pair-level regressors. As in statsmodels, no constant is added.

    Notes
    -----
    The model weights pairs by their precision, and is biased where effects and variances are
    related (Wu, Frangakis, Louis and Scharfstein, Result 1).

    References
    ----------
    Thompson, S. G., Pyke, S. D. M. and Hardy, R. J. (1997). The design and analysis of paired
    cluster randomized trials: an application of meta-analysis techniques. *Statistics in Medicine*
    16, 2063-2079.

    Wu, Z., Frangakis, C. E., Louis, T. A. and Scharfstein, D. O. (2014). Estimation of treatment
    effects in matched-pair cluster randomized trials by calibrating covariate imbalance between
    clusters. *Biometrics* 70, 1014-1022.

    Examples
    --------
    >>> import pairclust as pc
    >>> pairs = pc.datasets.guided_care()
    >>> res = pc.PairedClusterMeta(pairs["crude_effect"], pairs["crude_se"] ** 2).fit("ml")
    >>> round(float(res.params.iloc[0]), 2)
    -0.66
    """

    # A fit that hands over its pair effects says what they are, and how precise their mean is.
    kind, effect_scale = "given", "difference"
    mean_se: float | None = None
    # For ratios, what that fit gives: a caution points to it.
    of_the_fit = ""

    def __init__(self, effects: Any, cov: Any, exog: Any = None) -> None:
        read = read_effects(effects, cov, exog)
        self.endog, self.cov, self.labels = read.values, read.cov, read.labels
        self.exog: Floats = np.ones((len(read.values), 1))
        self.notes: list[Note] = []
        names = ["effect"]
        if read.regressors:
            design = np.column_stack(list(read.regressors.values()))
            names, self.exog, self.notes = full_rank(list(read.regressors), design, "regressor")
            ones = np.ones(len(design))
            if not np.allclose(self.exog @ np.linalg.lstsq(self.exog, ones, rcond=None)[0], 1):
                text = "exog has no constant, so the fit passes through zero; see sm.add_constant."
                self.notes.append(warn(text))
        super().__init__(read.name, names, is_labelled(effects, cov, exog))

    @cached_property
    def _two_level(self) -> TwoLevel:
        """The model in the units that the mathematics works in."""
        return TwoLevel.of(self.endog, self.cov, self.exog)

    @property
    def variances(self) -> Floats:
        """The diagonal of S."""
        return self.cov if self.cov.ndim == 1 else np.diag(self.cov)

    def fit(
        self, method: MetaMethod | None = None, knapp_hartung: bool | None = None
    ) -> "MetaResults":
        """Fit the model.

        Parameters
        ----------
        method : {"reml", "ml", "dl", "fixed", "bayes"}, optional
            Estimate tau2 by restricted maximum likelihood (the default), maximum likelihood or as
            DerSimonian and Laird do; fix it at 0; or integrate over it, with a flat prior on
            the effects and the uniform shrinkage prior on tau2.
        knapp_hartung : bool, optional
            Rescale the standard errors by the residuals, and use t and not the normal. That is the
            default, unless a `method` is named.

        Returns
        -------
        MetaResults
        """
        if method is None and self.trial is not None:
            _check_events(self.trial)
        knapp_hartung = method is None if knapp_hartung is None else knapp_hartung
        method = "reml" if method is None else method
        check_option("method", method, MetaMethod)
        if check_flag("knapp_hartung", knapp_hartung) and method == "bayes":
            raise ValueError("knapp_hartung does not apply to method='bayes'.")
        result = MetaResults(self, method, knapp_hartung)
        return finished(result, _cautions(self))


@tagged("MetaResults")
class MetaResults(PairResults):
    """A fitted two-level model. With ``"bayes"``, estimates are posterior means and SDs.

    Attributes
    ----------
    tau2 : float
        The variance of the true effects between pairs.
    q, q_pvalue : float
        Cochran's statistic of heterogeneity, and its chi-squared p-value.
    i2 : float
        max(0, 1 - df / Q), as a share between 0 and 1.
    dependence_r2 : float
        The R-squared of the standard errors on the effects, which the model takes to be 0.
    """

    model: PairedClusterMeta

    def __init__(self, model: PairedClusterMeta, method: MetaMethod, knapp_hartung: bool) -> None:
        core = model._two_level
        notes = list(model.notes)
        m, p = model.exog.shape
        if method == "bayes":
            posterior = self._posterior = core.posterior()
            params, cov, tau2 = posterior.mean, posterior.cov, posterior.tau2
        else:
            if method in ("ml", "reml"):
                tau2 = float(core.maxima(restricted=method == "reml")[0])
            else:
                tau2 = core.moment_tau2() if method == "dl" else 0.0
            fit = core.curve(tau2)
            params = fit.params[0]
            cov = fit.cov[0]
            if knapp_hartung:
                exact = fit.squares[0] <= 1e-26 * np.sum(core.y**2 / core.s)
                cov = cov * (0.0 if exact else fit.squares[0] / (m - p))
                if exact:
                    notes.append(no_spread("The model fits the pair effects exactly"))
        self.method, self.knapp_hartung = method, knapp_hartung
        self.tau2 = tau2 * core.unit**2
        self.q = float(core.curve(0.0).squares[0])
        self.q_pvalue = float(special.chdtrc(m - p, self.q))
        self.i2 = max(0.0, 1 - (m - p) / self.q) if self.q > 0 else 0.0
        self.dependence_r2 = coverage.dependence_r2(model.endog, model.variances)
        self.n_pairs = m
        super().__init__(
            model, params * core.unit, cov * core.unit**2, m - p, m, knapp_hartung, notes
        )

    @property
    def _options(self) -> Options:
        """The arguments of ``fit``."""
        return {"method": self.method, "knapp_hartung": self.knapp_hartung}

    @cached_property
    def _posterior(self) -> Posterior:
        return self.model._two_level.posterior()

    @property
    def _scales(self) -> list[Scale]:
        """The scale of each coefficient."""
        return [SCALES[self.model.effect_scale]] * len(self.params)

    def _f_scaling(self, contrasts: Floats) -> tuple[float, float]:
        # The covariance comes from the model and not from pair scores, so there is no scaling.
        return 1 / len(contrasts), float(self.df_resid)

    @property
    def llf(self) -> float:
        """The unrestricted log-likelihood at the estimates."""
        if self.method == "bayes":
            raise NotImplementedError("A Bayes fit maximises no likelihood; use method='ml'.")
        core = self.model._two_level
        constant = self.nobs * (np.log(2 * np.pi) / 2 + np.log(core.unit))
        return float(core.curve(self.tau2 / core.unit**2).loglike[0] - constant)

    @property
    def pair_effects(self) -> pd.DataFrame:
        """Each pair's ``effect`` and ``se``."""
        columns = {"effect": self.model.endog, "se": np.sqrt(self.model.variances)}
        table = pd.DataFrame(columns, index=pd.Index(self.model.labels, name="pair"))
        return table.rename_axis(columns=log_label(self._scales))

    @property
    def profile_pvalues(self) -> Floats:
        """Likelihood-ratio p-values for no effect, which agree with the profile intervals."""
        if self.method == "fixed":
            sd = np.sqrt(np.diag(self.model._two_level.curve(0.0).cov[0]))
            return tail(self.params / (sd * self.model._two_level.unit), np.inf, False)
        deviances = [self.model._two_level.deviance_at_zero(j) for j in range(len(self.params))]
        return special.chdtrc(1, deviances)

    def conf_int(self, alpha: float = 0.05, method: Interval = "default") -> Floats:
        """Return confidence or posterior intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        method : {"default", "wald", "profile"}
            The default is posterior quantiles for a Bayes fit, and else Wald's. ``"profile"``
            inverts the likelihood-ratio test, with tau2 at its maximum for each value.

        Returns
        -------
        DataFrame
            The lower and upper limit of each effect, in columns 0 and 1.
        """
        check_option("method", method, Interval)
        core = self.model._two_level
        columns = range(len(self.params))
        if method == "profile":
            z = critical(alpha, np.inf, False)
            if self.method == "fixed":
                half = z * np.sqrt(np.diag(core.curve(0.0).cov[0])) * core.unit
                return np.column_stack([self.params - half, self.params + half])
            return np.array([core.profile_limits(j, z**2) for j in columns]) * core.unit
        if method == "default" and self.method == "bayes":
            levels = (check_alpha(alpha) / 2, 1 - alpha / 2)
            limits = [[self._posterior.quantile(j, level) for level in levels] for j in columns]
            return np.array(limits) * core.unit
        return super().conf_int(alpha)

    def permutation_test(
        self, exact: bool | None = None, n_draws: int = 10_000, rng: Seed = 0
    ) -> PermutationTest:
        """Test no effect by refitting the maximum-likelihood estimate under sign flips.

        The test is valid even where effects and variances are related.

        Parameters
        ----------
        exact : bool, optional
            By default, all flips of up to 14 pairs are refitted; at most 20 pairs can be.
        n_draws : int
            Draws of a Monte Carlo test.
        rng : int or numpy.random.Generator
            The seed of a Monte Carlo test.

        Returns
        -------
        PermutationTest
        """
        require_mean_only(self.model, "permutation_test()")
        core = self.model._two_level
        m = self.nobs
        exact = choose_exact(exact, AssignmentCount(m), 14, 20)
        if exact:
            count = 2**m
            flips = every_flip(m)
        else:
            count = check_count("n_draws", n_draws)
            flips = random_flips(self.model.endog, count, np.random.default_rng(rng))
        values = np.concatenate([core.flipped_estimates(signs) for signs in flips]) * core.unit
        bar = abs(values[0]) - 1e-8 * np.abs(values).max()
        pvalue = float(np.mean(np.abs(values) >= bar))
        shown = np.concatenate([values, -values])
        return PermutationTest(float(values[0]), pvalue, exact, count, 0.0, "two-sided", shown)

    def compare(
        self, mixedlm: bool = False, alpha: float = 0.05, rng: Seed = 0, regression: bool = False
    ) -> pd.DataFrame:
        """Set the plain mean of the effects beside the two-level answers.

        Parameters
        ----------
        mixedlm : bool
            Add MixedLM, if the effects came from ``meta_analysis()`` on individual rows.
        alpha : float
            0.05 gives 95% intervals. That of the mean is normal.
        rng : int or numpy.random.Generator
            The seed of the permutation tests, where there are too many pairs to be exact.
        regression : bool
            Add the regression with pair dummies, which needs those rows too.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower``, ``upper``, ``tau2`` and ``pvalue`` by method; NaN
            where a method has no such figure.
        """
        rows = rows_of_meta(self.model, mixedlm, regression, alpha, rng)
        return comparison_frame(rows, self._scales[0])

    def plot_comparison(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        mixedlm: bool = False,
        regression: bool = False,
        labels: ColumnLabels = None,
    ) -> Any:
        """Plot the estimates and intervals of `comparison_table` as a forest.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha, mixedlm, regression, labels
            As in `comparison_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_comparison(self, ax, alpha, mixedlm, regression, labels)

    def plot_forest(
        self,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        labels: ColumnLabels = None,
        value_labels: ValueLabels = None,
    ) -> Any:
        """Plot the pair effects and, without regressors, the pooled one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha : float
            0.05 gives 95% intervals.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        model = self.model
        names = DisplayLabels(labels, value_labels)
        whole = names.effects(self._records(alpha))[0]
        pairs = "pair" if model.trial is None else model.trial.names.pairs
        keys = [names.declared(pairs, label) or label for label in model.labels]
        lines = pair_lines(whole, keys, model.endog, np.sqrt(model.variances), alpha)
        pooled = [replace(whole, key=f"Pooled ({self.method})")]
        forest = Forest(
            lines,
            1 / (model.variances + self.tau2),
            names.column(pairs),
            axis_label([whole]),
            alpha,
            series="pair effect",
            overall=pooled if (model.exog == 1).all() else [],
            remarks=[PAIRS_REMARK],
        )
        return draw(forest, ax)

    def plot_dependence(
        self, ax: Any = None, *, labels: ColumnLabels = None, value_labels: ValueLabels = None
    ) -> Any:
        """Plot each pair's standard error against its effect.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels, value_labels : dict, optional
            What to print for columns and for their values, as in `outcomes_table`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        points = (self.model.endog, np.sqrt(self.model.variances), self.dependence_r2)
        outcome = DisplayLabels(labels, value_labels).column(self.model.endog_names)
        return diagnostics.dependence({"pairs": points}, outcome, log_label(self._scales), ax)

    def _report(self, alpha: float) -> Report:
        model = self.model
        interval = "posterior quantiles" if self.method == "bayes" else "normal"
        left = [
            ("Dep. Variable", model.endog_names),
            ("Method", META_METHODS[self.method]),
            ("Interval", f"Knapp-Hartung, {self.df_resid} df" if self.use_t else interval),
            (
                "Pair effects",
                f"{model.kind}, {'full covariance' if model.cov.ndim == 2 else 'independent'}",
            ),
        ]
        if model.trial is not None:
            names = model.trial.names
            left.append(("Treated", f"{names.treatment} = {names.treated}"))
            left.append(("Control", f"{names.treatment} = {names.control}"))
        right = [
            ("No. Pairs", f"{self.nobs:,}"),
            ("tau2", number(self.tau2)),
            (f"Q ({self.df_resid} df)", number(self.q)),
            ("Prob (Q)", f"{self.q_pvalue:.3g}"),
            ("I-squared", f"{self.i2:.1%}"),
            ("R2, se on effect", f"{self.dependence_r2:.3f}"),
        ]
        wide = [("Estimand", "mean of the true pair effects, with pairs weighted by precision")]
        notes = []
        if self.method == "fixed" and not self.knapp_hartung:
            notes.append(_IGNORES_CLUSTERS)
        elif self.method != "bayes" and not self.knapp_hartung:
            notes.append(_NORMAL)
        title = "Two-Level Meta-Analysis of Pair Effects"
        return Report(title, left, right, wide, self._effect_tables(alpha), notes)


def _check_events(trial: Trial) -> None:
    """Refuse risks or rates whose pairs' variances are too uncertain to weight them by."""
    if not trial.counts_events:
        return
    mean = trial.outcome.mean
    none = np.isclose(mean, 0) | (np.isclose(mean, 1) & (trial.names.exposure is None))
    pairs = np.bincount(trial.roster.pair, none) > 0
    if pairs.mean() > 0.2:
        raise DesignError(
            f"In {pairs.sum()} of {counted(len(pairs), 'pair')}, a cluster has no events of "
            f"{trial.names.outcome!r}, or nothing but events. The two-level model then gives "
            "small clusters too much weight, and rejects a true null too often. Report the fit's "
            "own estimate, or name the method: meta_analysis('reml', knapp_hartung=True)."
        )


def _cautions(model: PairedClusterMeta) -> list[Note]:
    """Caution where the two-level model is biased."""
    if not (why := coverage.two_level_bias(model.endog, model.variances, model.trial)):
        return []
    problem = f"Caution: {why}, which biases the two-level estimate."
    scale = SCALES[model.effect_scale]
    if model.of_the_fit:
        return [Note(f"{problem} {model.of_the_fit}, and is free of that problem.", "caution")]

    m, mean = len(model.endog), model.endog.mean()
    se = model.mean_se or model.endog.std(ddof=1) / m**0.5
    half = critical_value(0.05, m - 1, True) * se
    call = "the mean row of the fit's compare()"
    if model.trial is None:
        call = "scipy.stats.ttest_1samp on them"
    found = figures(mean, [mean - half, mean + half], scale)
    plain = f"The plain mean of the pair effects is free of that problem: {call} gives {found}."
    return [Note(f"{problem} {plain}", "caution")]
