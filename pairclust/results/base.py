"""The statsmodels subclasses that every model and result builds on."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from pairclust._options import check_alpha, check_flag
from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust._version import __version__
from pairclust.estimators.linalg import independent_columns
from pairclust.exceptions import DesignError, Note, counted, listing
from pairclust.fitting.inference import critical, limits_of, log_label, no_spread, studentize, tail
from pairclust.methods import Options
from pairclust.records import Effect, TakeUpEffect
from pairclust.report.text.facts import COMPLIERS_TEST
from pairclust.report.text.summary import Report, Summary, Summary2
from pairclust.results.lacking import no_such_member
from pairclust.results.model import PairModel, ParameterNames
from pairclust.results.stacking import ScoredEffect
from pairclust.results.wrapper import finished
from pairclust.saving import files
from pairclust.saving.encoding import attributes
from pairclust.scales import DIFFERENCE, ODDS_RATIO, RATIO, Scale


@tagged("PairResults")
class PairResults(LikelihoodModelResults):
    """What every result offers.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The effects, treated minus control, with their tests. Ratios are on the log scale. They
        are arrays if the model was made from plain arrays.
    df_resid : float
        Degrees of freedom of the t distribution.
    nobs : int
        Rows analysed, or effects in a meta-analysis.
    notes : tuple of str
        What the fit warned of or left out; the summary prints them.
    version : str
        The version of pairclust that made the fit.
    """

    model: PairModel
    n_pairs: int
    converged = True
    _overall: tuple[Effect, ...] = ()

    def __init__(
        self,
        model: PairModel,
        params: Floats,
        cov: Floats,
        df: float,
        nobs: int,
        use_t: bool,
        notes: list[Note],
    ) -> None:
        super().__init__(model, params, cov, use_t=check_flag("use_t", use_t))
        # Scripts would take it for the residual variance.
        del self.scale
        self.df_resid = round(df) if abs(df - round(df)) < 1e-9 else df
        self.nobs, self.version = nobs, __version__
        self.notes = tuple(notes)

    def _to_saved(self) -> dict[str, Any]:
        inherited = vars(LikelihoodModelResults(self.model, self.params))
        own = {name: value for name, value in attributes(self).items() if name not in inherited}
        shared = {"model": self.model, "params": self.params, "cov": self.normalized_cov_params}
        return own | shared | {"use_t": self.use_t}

    def _from_saved(self, state: dict[str, Any]) -> None:
        model, params, cov, use_t = (state.pop(key) for key in ("model", "params", "cov", "use_t"))
        super().__init__(model, params, cov, use_t=use_t)
        del self.scale
        self.__dict__.update(state)

    def _loaded(self) -> Any:
        """Finish a result that was read from a file."""
        return finished(self)

    def __getattr__(self, name: str) -> Any:
        if isinstance(getattr(type(self), name, None), property | cached_property):
            # It is there, and has itself failed: let its own error be seen.
            return object.__getattribute__(self, name)
        raise no_such_member(self, name)

    @property
    def cov_params_default(self) -> Floats:
        """The covariance of the effects, under statsmodels' name."""
        return self.normalized_cov_params

    @property
    def _options(self) -> Options:
        """The arguments of ``fit``, where there was one such call."""
        return {}

    @property
    def _dfs(self) -> Floats:
        """The degrees of freedom of each effect."""
        return np.full(len(self.params), float(self.df_resid))

    @property
    def _scales(self) -> list[Scale]:
        """The scale of each effect."""
        return [DIFFERENCE] * len(self.params)

    def _bare_records(self) -> list[Effect]:
        """Return what is known of each effect besides its figures."""
        named = zip(self.model.exog_names, self._scales, strict=True)
        return [
            Effect(name, self.model.endog_names, scale, notes=self.notes) for name, scale in named
        ]

    def _first_stages(self) -> dict[int, TakeUpEffect]:
        """Return, by place, those of the complier effects that have Anderson and Rubin's test."""
        return {}

    def _limits(self, thresholds: Floats) -> Floats:
        """Return each effect's interval at a critical value. Without an error there is none."""
        limits = limits_of(self.params, self.bse, thresholds)
        for j, stage in self._first_stages().items():
            if self.bse[j] > 0:
                limits[j] = stage.limits(
                    self.params[j], np.broadcast_to(thresholds, len(limits))[j]
                )
        return limits

    def _records(self, alpha: float = 0.05) -> list[Effect]:
        """Return the facts of each effect, with its figures."""
        dfs = self._dfs if self.use_t else np.full(len(self.params), np.inf)
        columns = np.column_stack([self.params, self.bse, dfs, self.conf_int(alpha), self.pvalues])
        fields = ("estimate", "se", "df", "lower", "upper", "pvalue")
        return [
            replace(effect, **dict(zip(fields, row, strict=True)))
            for effect, row in zip(self._bare_records(), columns.tolist(), strict=True)
        ]

    def _overall_records(self, alpha: float) -> list[Effect]:
        """Return the effects in the whole trial, of which these are subgroups."""
        overall = []
        for effect in self._overall:
            threshold = critical(alpha, effect.df, self.use_t)
            lower, upper = limits_of(effect.estimate, effect.se, threshold)
            if effect.tested_stage and effect.se > 0:
                lower, upper = effect.tested_stage.limits(effect.estimate, threshold)
            overall.append(replace(effect, lower=lower, upper=upper))
        return overall

    def _headline(self) -> str:
        """Say in a line what was estimated."""
        return "a two-level model"

    def _remarks(self) -> list[str]:
        """Return all that the summary notes of this fit in particular."""
        return list(self.notes)

    def _scored_effects(self) -> list[ScoredEffect]:
        """Return the effects with their scores, for a joint result; none if it has no scores."""
        return []

    def _contrast_df(self, contrasts: Floats) -> float:
        """Return the degrees of freedom of the covariance of some contrasts."""
        return float(self.df_resid)

    def _f_scaling(self, contrasts: Floats) -> tuple[float, float]:
        """Return Hotelling's factor from a Wald statistic to F, and the df of its denominator."""
        q = len(contrasts)
        df = self._contrast_df(contrasts)
        if df - q + 1 <= 0:
            raise DesignError(
                f"{counted(q, 'constraint')} are more than these pairs can test: their covariance "
                f"has {df:.3g} degrees of freedom. Test fewer at once, or merge some groups."
            )
        return (df - q + 1) / (q * df), df - q + 1

    @property
    def bse(self) -> Floats:
        """Standard errors."""
        return np.sqrt(np.diag(self.normalized_cov_params))

    @property
    def tvalues(self) -> Floats:
        """Effects over their standard errors; of a complier effect, Anderson and Rubin's t."""
        errors = self.bse
        for j, stage in self._first_stages().items():
            if errors[j] > 0:
                errors[j] = stage.error_at_zero(self.params[j])
        return studentize(self.params, errors)

    @property
    def pvalues(self) -> Floats:
        """Two-sided p-values for no effect."""
        return tail(self.tvalues, self._dfs, self.use_t)

    @property
    def fe_params(self) -> Floats:
        """MixedLM's name for `params`."""
        return self.params

    @property
    def bse_fe(self) -> Floats:
        """MixedLM's name for `bse`."""
        return self.bse

    @property
    def llf(self) -> float:
        """Not defined: the inference rests on the design."""
        raise NotImplementedError(
            "This result has no likelihood, and so no llf, AIC or BIC. Use t_test or wald_test."
        )

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: these models estimate effects, and predict no outcomes."""
        return self.model.predict()

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return confidence intervals.

        That of a complier effect spans its Anderson-Rubin set, and may be unbounded.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            The lower and upper limit of each effect, in columns 0 and 1.
        """
        return self._limits(critical(alpha, self._dfs, self.use_t))

    def _aliases(self) -> list[str]:
        """Return shorter names by which a constraint may call the effects."""
        return []

    def _constraints(self, r_matrix: Any) -> tuple[Floats, Floats]:
        names = self.model.exog_names
        # A name that starts with a digit would be read as a number.
        aliases = {alias: j for j, alias in enumerate(self._aliases()) if alias[:1].isalpha()}
        given = aliases if isinstance(r_matrix, str) else {}
        try:
            parsed = patsy.DesignInfo([*names, *given]).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError) as error:
            raise ValueError(
                f"The constraint cannot be read; the parameters are {listing(names, 20)}. {error}"
            ) from None
        meant = np.eye(len(names))[[*range(len(names)), *given.values()]]
        weights = parsed.coefs @ meant
        if not weights.any(axis=1).all():
            raise ValueError("A constraint is all zeros, and so tests none of the effects.")
        return weights, parsed.constants[:, 0]

    def _rounding(self, contrasts: Floats, cov_p: Any) -> Floats:
        """Return the standard errors that are only rounding. A user's `cov_p` is taken as exact."""
        if cov_p is not None:
            return np.zeros(len(contrasts))
        return 1e-7 * (np.abs(contrasts) @ np.nan_to_num(self.bse))

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear constraints one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints as statsmodels takes them, such as ``"treat = 2"``.
        cov_p : array_like, optional
            Another covariance of the effects.
        use_t : bool, optional
            Use the t distribution; by default, as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        r, q = self._constraints(r_matrix)
        effect = r @ self.params
        sd = np.sqrt(np.maximum(np.diag(self.cov_params(r_matrix=r, cov_p=cov_p)), 0))
        sd[sd <= self._rounding(r, cov_p)] = 0
        if not sd.all():
            no_spread("A tested contrast is the same in every pair")
        t = studentize(effect - q, sd)
        if not (self.use_t if use_t is None else use_t):
            return ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")
        df = np.array([self._contrast_df(row[None]) for row in r])
        return ContrastResults(effect=effect, t=t, sd=sd, df_denom=df if np.ptp(df) else df[0])

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear constraints jointly.

        The F form has Hotelling's scaling: for q constraints on m pairs, W (m - q) / (q (m - 1))
        is compared with F(q, m - q). Effects on different pairs get fewer degrees of freedom.
        Constraints that follow from earlier ones are not counted.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints as statsmodels takes them, such as ``"a = b, b = c"``.
        cov_p : array_like, optional
            Another covariance of the effects.
        invcov, df_constraints : None
            Not supported: they would bypass the scaling.
        use_f : bool, optional
            Use F and not chi-squared; by default, where the fit uses t.
        scalar : bool
            Return the statistic as a number and not as a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        if invcov is not None or df_constraints is not None:
            raise NotImplementedError("invcov and df_constraints are not supported; pass cov_p.")
        r, q = self._constraints(r_matrix)
        keep = independent_columns(r @ r.T)
        if np.linalg.matrix_rank(np.column_stack([r, q])) > keep.sum():
            raise ValueError("The constraints contradict each other.")
        r, q = r[keep], q[keep]
        gap = r @ self.params - q
        factor, df = self._f_scaling(r)
        cov = self.cov_params(r_matrix=r, cov_p=cov_p)
        if not independent_columns(cov, self._rounding(r, cov_p) ** 2).all():
            raise DesignError(
                "The constraints cannot be tested: some combination of them has a standard error "
                "of 0. An effect may repeat another, or rest on too few pairs."
            )
        sd = np.sqrt(np.diag(cov))
        wald: Any = float((gap / sd) @ np.linalg.solve(cov / np.outer(sd, sd), gap / sd))
        wald = wald if scalar else np.full((1, 1), wald)
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=wald * factor, df_denom=df, df_num=len(r))
        return ContrastResults(statistic=wald, df_denom=len(r), distribution="chi2")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: the parameters are effects, and no levels of a term."""
        raise NotImplementedError(
            "t_test_pairwise does not apply: params holds effects, not the terms of a formula. "
            "Compare two effects with t_test('a - b = 0')."
        )

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: the parameters are effects, and no terms."""
        raise NotImplementedError(
            "wald_test_terms does not apply: params holds effects, not the terms of a formula. "
            "Use wald_test, or test_homogeneity() on several effects."
        )

    def summary_frame(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Return the table of effects as numbers.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        exponentiate : bool
            Give ratios and their limits in place of logs. ``se`` stays that of the log.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``statistic``, ``df``, ``pvalue``, ``lower`` and ``upper``.
        """
        lower, upper = self.conf_int(alpha).T
        columns = {
            "estimate": self.params,
            "se": self.bse,
            "statistic": self.tvalues,
            "df": self._dfs if self.use_t else np.inf,
            "pvalue": self.pvalues,
            "lower": lower,
            "upper": upper,
        }
        table = pd.DataFrame(columns, index=self.model.exog_names)
        if not check_flag("exponentiate", exponentiate):
            return table.rename_axis(columns=log_label(self._scales))
        ratios = np.array([scale.is_ratio for scale in self._scales])
        shown = ["estimate", "lower", "upper"]
        if not ratios.any():
            raise ValueError(
                "exponentiate applies to ratios. Fit with scale='ratio' or 'odds_ratio'."
            )
        table.loc[ratios, shown] = np.exp(table.loc[ratios, shown])
        return table.rename_axis(columns="ratio; se of its log")

    def _effect_tables(self, alpha: float, df: bool = False) -> list[pd.DataFrame]:
        """Return the effects as statsmodels heads them, and then any ratios."""
        letter = "t" if self.use_t else "z"
        tests = [f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = self.summary_frame(alpha).set_axis(
            ["coef", "std err", letter, "df", *tests], axis=1
        )
        table = table.rename_axis(index=log_label(self._scales))
        tables = [table if df and self.use_t else table.drop(columns="df")]
        for scale in (RATIO, ODDS_RATIO):
            chosen = np.array([own == scale for own in self._scales])
            if chosen.any():
                ratios = table.loc[chosen, ["coef", *tests]].rename_axis(index=None)
                ratios.iloc[:, [0, 2, 3]] = scale.inverse(ratios.iloc[:, [0, 2, 3]])
                tables.append(ratios.rename(columns={"coef": scale.name}))
        return tables

    def _report(self, alpha: float) -> Report:
        raise NotImplementedError

    def _named_report(self, yname: Any, xname: Any, title: Any, alpha: float) -> Report:
        result = self
        if yname is not None or xname is not None:
            names = self.model.exog_names if xname is None else [str(x) for x in xname]
            if len(names) != len(self.params):
                raise ValueError(f"xname needs {counted(len(self.params), 'name')}.")
            result = copy.copy(self)
            result.model = copy.copy(self.model)
            result.model.data = ParameterNames(str(yname or self.model.endog_names), names)
        report = result._report(check_alpha(alpha))
        if any(scale.is_ratio for scale in self._scales):
            report.notes.append("For a ratio, coef and its standard error are on the log scale.")
        if self._first_stages():
            report.notes.append(COMPLIERS_TEST)
        report.notes += self.notes
        return report if title is None else replace(report, title=str(title))

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarize the result.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the outcome, the effects and the table.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Summary
            It prints in 80 columns, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return Summary(self._named_report(yname, xname, title, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary2:
        """Summarize as `summary` does, with data frames of numbers in ``tables``."""
        return Summary2(self._named_report(yname, xname, title, alpha))

    def remove_data(self) -> None:
        """Drop the individual rows from this result, and keep the table of clusters.

        The model that it was fitted from, and other results of that model, keep theirs.
        """
        self.model = self.model._without_rows()

    def save(self, fname: Any, remove_data: bool = True) -> None:
        """Save the result. If that fails, a file already there is left as it was.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        remove_data : bool
            Leave the rows of people, and their labels, out of the file. This result keeps them.
            Pass False if the loaded result is to give subgroups or other refits.
        """
        result = copy.copy(self)
        if check_flag("remove_data", remove_data):
            result.remove_data()
        files.write(finished(result), fname)

    load = staticmethod(files.load)
