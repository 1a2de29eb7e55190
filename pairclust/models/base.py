"""The base of the models that are fitted to a trial's data."""

from __future__ import annotations

import copy
import functools
import hashlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.columns.formula import capture
from pairclust.exceptions import NoRatioError, RewritableError, about, show
from pairclust.fitting.adjustments.base import AllArms
from pairclust.fitting.adjustments.set_glm import SetGLM, sharing
from pairclust.fitting.design_method import setup_of
from pairclust.fitting.families import Unsaved, pack_family, unpack_family
from pairclust.fitting.learners import check_learner, learner_name
from pairclust.fitting.record import not_estimable
from pairclust.methods import Method, Options, Setup
from pairclust.porting.idioms import explaining_formula
from pairclust.results.arms import ArmsResults
from pairclust.results.calls import as_average_effect
from pairclust.results.factorial import FactorialResults, factorial_terms
from pairclust.results.model import PairModel
from pairclust.results.one_fit import FitResults, stacked_arms
from pairclust.results.wrapper import finished, unwrapped
from pairclust.trial import Trial
from pairclust.trial.assemble import against_control
from pairclust.trial.reading import inputs
from pairclust.trial.reading.keywords import Keywords, with_shared_keywords
from pairclust.trial.reading.products import parameter_names
from pairclust.trial.rounds import with_baseline

R = TypeVar("R", bound="RowModel")
T = TypeVar("T")


def is_labelled(*arrays: Any) -> bool:
    """Tell whether results should carry names, as they do in statsmodels for pandas input."""
    return any(isinstance(a, pd.Series | pd.DataFrame) for a in arrays)


@dataclass(frozen=True)
class Traits:
    """What a class of model can take, and what it needs.

    Attributes
    ----------
    averages_covariates : bool
        Whether it works on cluster means of the covariates, and so can be refitted without rows.
    keeps_lone_clusters, takes_strata, instrumented, compares : bool
        Whether it takes ``incomplete="keep"``, ``strata=`` and take-up in brackets, and whether its
        results have a comparison table.
    required_keywords, refused_keywords : tuple of str
        Those that a plan must give it, and must hold back.
    missing : str
        The value of ``missing=`` by which it keeps the rows without an outcome, if it can.
    arms_results : type or None
        The class of its result of several arms, if that offers more than the usual one.
    """

    averages_covariates: bool = True
    keeps_lone_clusters: bool = False
    takes_strata: bool = False
    instrumented: bool = False
    compares: bool = False
    required_keywords: tuple[str, ...] = ()
    refused_keywords: tuple[str, ...] = ()
    missing: str = ""
    arms_results: Any = None


@tagged("RowModel")
class RowModel(PairModel):
    """A model of a `Trial`."""

    trial: Trial
    formula: str | None = None
    # The keywords of ``from_formula`` as code, for errors that show the call.
    _call: dict[str, str] | None = None
    _traits = Traits()
    # With several arms, the model of each against the control; at the margins, of each factor.
    arms: dict[Any, RowModel] | None = None
    # In the model of one of those, the trial of them all. A refit of other rows lacks that.
    _all_arms: AllArms | None = None
    family: Any = None
    learner: Any = None
    # The regression that all fits share, with the family, learner and baseline of its fitting.
    _stage: Any = None
    _fitted_with: str | None = None
    _stage_has_baseline = False
    # The method that it serves, where a model's methods differ in it.
    _stage_variant: str | None = None

    @classmethod
    @explaining_formula
    @with_shared_keywords
    def from_formula(
        cls: type[R],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        pairs: Any = None,
        eval_env: Any = None,
        **keywords: Any,
    ) -> R:
        """Make the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            ``"y ~ treat + covariates"``, in patsy's language. It is run as code.
        **keywords
        """
        keys = Keywords.of(keywords, pairs=pairs, subset=subset)
        return cls._of(inputs.from_formula(formula, data, keys, capture(eval_env, 1)), formula)

    @classmethod
    def _resolve(cls, setup: Setup, options: Options) -> Method:
        """Check all the arguments of ``fit``, and describe their method. Each model writes this."""
        raise NotImplementedError

    def _method(self, options: Options) -> Method:
        """Describe a fit of this trial."""
        return self._resolve(setup_of(self), options)

    def _to_saved(self) -> dict[str, Any]:
        code = {"family": pack_family(self.family), "learner": learner_name(self.learner)}
        return vars(self) | code | {"_all_arms": self._arm_alone}

    def _from_saved(self, state: dict[str, Any]) -> None:
        learner = Unsaved(state["learner"]) if state.get("learner") else None
        self.__dict__.update(state, family=unpack_family(state.get("family")), learner=learner)
        self._link_arms()

    @property
    def _arm_alone(self) -> AllArms | None:
        """Its place among several arms, without their rows."""
        return self._all_arms and (None, self._all_arms[1])

    def _link_arms(self) -> None:
        """Give the model of each arm the trial of them all, for a regression that has them all."""
        if self.trial.names.at_margins:
            return
        codes = {label: code for code, (label, _) in enumerate(self.trial.names.arms, 1)}
        for label, arm in (self.arms or {}).items():
            arm._all_arms = (self.trial, codes[label])

    @classmethod
    def _check_design(cls, stratified: bool) -> None:
        """Refuse strata, if the model needs pairs."""
        if stratified and not cls._traits.takes_strata:
            raise RewritableError(
                f"{cls.__name__} rests on the differences within pairs, and takes no strata=. Use "
                "PairedClusterATE, which adjusts for the same covariates.",
                change=as_average_effect,
            )

    @classmethod
    def _check_family(cls, family: Any) -> None:
        """Refuse a family that the model cannot take."""

    def _take(self, trial: Trial, labelled: bool = True) -> None:
        """Adopt a trial."""
        self._check_design(trial.roster.stratified)
        self._check_family(self.family)
        if trial.incomplete == "keep" and not self._traits.keeps_lone_clusters:
            raise RewritableError(
                f"{type(self).__name__} needs both arms of a set, so it cannot take "
                "incomplete='keep'. PairedClusterATE can.",
                change=as_average_effect,
            )
        if self.learner is not None and not isinstance(self.learner, Unsaved):
            check_learner(self.learner)
        if self._traits.averages_covariates:
            trial = trial.with_means()
        self.trial = replace(trial, margins=())
        self.arms = None
        self._stage = None
        names = trial.names
        arms = {own.names.treatment: self._of_trial(own) for own in trial.margins}
        for code, (label, _) in enumerate(() if arms else names.arms, 1):
            # A subgroup may lack an arm altogether.
            if (trial.require_ledger("Several arms").roster.arms == code).any():
                with about(f"Arm {show(label)}"):
                    arms[label] = self._of_trial(against_control(self.trial, code))
        # As in statsmodels, the arms vary fastest.
        by_term = zip(*(arm.exog_names for arm in arms.values()), strict=True)
        parameters = [name for term in by_term for name in term]
        if not arms:
            parameters = parameter_names(trial.moderators, names.parameter) or [
                names.take_up_parameter or names.parameter
            ]
        PairModel.__init__(self, names.outcome, parameters, labelled)
        self.arms = arms or None
        self._link_arms()

    def _first_stage(self, method: Method, role: str, fit: Callable[[Trial], T]) -> T:
        """Fit the regression that all fits share, unless it has been fitted in this very way.

        `role` is the right-hand side that takes the baseline.
        """
        has_baseline = method.baseline == "ancova"
        variant = method.options.get("method")
        same = (has_baseline, variant) == (self._stage_has_baseline, self._stage_variant)
        if self._stage is None or self._has_changed() or not same:
            self._stage = fit(with_baseline(self.trial, method.baseline, role))
            self._fitted_with, self._stage_has_baseline = self._settings(), has_baseline
            self._stage_variant = variant
        return self._stage

    def _has_changed(self) -> bool:
        """Tell whether the family or the learner is another than a stage was last fitted with."""
        if isinstance(self.family, Unsaved) or isinstance(self.learner, Unsaved):
            return False
        if self._fitted_with is None:
            # An older file does not say, and without its rows nothing else can be fitted.
            return self.trial.rows is not None
        return self._fitted_with != self._settings()

    def _settings(self) -> str:
        learner = None if self.learner is None else self.learner.get_params(deep=True)
        settings = repr((pack_family(self.family), type(self.learner).__name__, learner))
        return hashlib.sha256(settings.encode()).hexdigest()

    def _without_rows(self: R) -> R:
        """Return a copy that holds only what is known of whole clusters."""
        model = super()._without_rows()
        model._all_arms = self._arm_alone
        if self.arms:
            model.arms = {label: arm._without_rows() for label, arm in self.arms.items()}
            model._link_arms()
        return model

    @classmethod
    def _of(cls: type[R], trial: Trial, formula: str | None = None, **own: Any) -> R:
        model = cls.__new__(cls)
        model.__dict__.update(own, formula=formula)
        model._take(trial)
        return model

    def _of_trial(self: R, trial: Trial) -> R:
        """Return the same model of another trial."""
        model = copy.copy(self)
        model._all_arms = self._arm_alone
        model._take(trial)
        return model

    @property
    def endog(self) -> Floats | None:
        """The outcome of the rows in use; None once they are removed."""
        return None if self.trial.rows is None else self.trial.require_rows("endog").outcome

    @property
    def exog(self) -> Floats | None:
        """The treatment and the covariates of the rows in use; None once they are removed."""
        if self.trial.rows is None:
            return None
        rows = self.trial.require_rows("exog")
        treated = self.trial.roster.arms[rows.cluster, None] == 1 + np.arange(
            len(self.trial.names.arms) or 1
        )
        return np.column_stack([treated, rows.matrix(self.trial.covariates).T])


F = TypeVar("F", bound=Callable[..., Any])


def _lacks_events(model: RowModel) -> bool:
    """Tell whether an arm has no events, or nothing but events."""
    trial = model.trial
    if not trial.counts_events:
        return False
    arms = [trial.outcome.mean[(trial.roster.treated == arm) & (trial.count > 0)] for arm in (0, 1)]
    return any((arm == 0).all() or (trial.outcome.binary and (arm == 1).all()) for arm in arms)


def for_each_arm(fit: F) -> F:
    """Make a model's ``fit`` give a joint result where the treatment has several arms.

    Where an arm has no events, the error keeps the counts.
    """

    def of_two_arms(model: RowModel, *args: Any, **options: Any) -> Any:
        try:
            return fit(model, *args, **options)
        except NoRatioError as error:
            error.trial = model.trial
            if not error.parts and not model.trial.moderators and _lacks_events(model):
                call = inspect.signature(fit).bind(model, *args, **options)
                call.apply_defaults()
                _, *given = call.arguments.items()
                error.parts = (not_estimable(model.trial, model._method(dict(given))),)
            raise

    @functools.wraps(fit)
    def each(model: RowModel, *args: Any, **options: Any) -> Any:
        if not model.arms:
            return of_two_arms(model, *args, **options)
        arms = {}
        refusal, names = None, model.trial.names
        part = "Factor" if names.at_margins else "Arm"
        regressions: dict[int, SetGLM] = {}
        for label, own in model.arms.items():
            own.family, own.learner = model.family, model.learner
            with about(f"{part} {show(label)}"), sharing(regressions):
                try:
                    arms[label] = unwrapped(of_two_arms(own, *args, **options))
                except NoRatioError as error:
                    if not error.parts:
                        raise
                    (arms[label],) = error.parts
                    refusal = refusal or NoRatioError(f"{part} {show(label)}: {error}")
        if refusal is not None:
            refusal.trial, refusal.parts = model.trial, tuple(arms.values())
            raise refusal
        if names.at_margins:
            return finished(FactorialResults(model, arms))
        kind = type(next(iter(arms.values())))
        if not issubclass(kind, FitResults):
            kind = model._traits.arms_results or ArmsResults
        if not names.factorial:
            return finished(stacked_arms(kind, model, arms))
        # A refit of the arms, as for a subgroup, must give arms again.
        of_arms = copy.copy(model)
        of_arms.trial = replace(model.trial, names=replace(names, factorial=()))
        return finished(factorial_terms(stacked_arms(kind, of_arms, arms), names))

    return cast(F, each)


def traits_of(model: type[RowModel]) -> Traits:
    """Return what a class of model can take."""
    return model._traits


def planned_method(model: type[RowModel], setup: Setup, options: Options) -> Method:
    """Describe a fit without any data."""
    method = model._resolve(setup, options)
    return method.with_pair_slopes() if setup.adjusted else method


def check_keywords(model: type[RowModel], keywords: Mapping[str, Any]) -> None:
    """Refuse, without any data, a design or a family that a class of model cannot take."""
    model._check_design("strata" in keywords)
    model._check_family(keywords.get("family"))
