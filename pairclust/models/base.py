"""The base of the models that are fitted to a trial's data."""

import copy
import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pairclust._tags import tagged
from pairclust._typing import Floats
from pairclust.columns.formula import capture
from pairclust.exceptions import RewritableError, about, show
from pairclust.fitting.adjustments.base import AllArms
from pairclust.fitting.families import Unsaved, pack_family, regression_name, unpack_family
from pairclust.fitting.learners import check_learner, learner_name
from pairclust.fitting.record import quantity_of
from pairclust.methods import Method, Options, Setup
from pairclust.porting.idioms import explaining_formula
from pairclust.results.calls import as_average_effect
from pairclust.results.model import PairModel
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


@tagged("RowModel")
class RowModel(PairModel):
    """A model of a `Trial`."""

    trial: Trial
    formula: str | None = None
    # The keywords of ``from_formula`` as code, for errors that show the call.
    _call: dict[str, str] | None = None
    # Whether it works on cluster means of the covariates, and so can be refitted without rows.
    _averages_covariates = True
    _keeps_lone_clusters = False
    _takes_strata = False
    # For a plan: the keywords that it must give and must hold back, and whether the formula has
    # take-up in brackets.
    _required_keywords: tuple[str, ...] = ()
    _refused_keywords: tuple[str, ...] = ()
    _instrumented = False
    # Whether its results have a comparison table.
    _compares = False
    # The value of missing= by which it keeps the rows without an outcome, if it can.
    _missing = ""
    # With several arms, the model of each against the control.
    arms: dict[Any, "RowModel"] | None = None
    # In the model of one of those, the trial of them all. A refit of other rows lacks that.
    _all_arms: AllArms | None = None
    # The class of their joint result, if it offers more than the usual one.
    _arms_results: Any = None
    family: Any = None
    learner: Any = None
    # The regression that all fits share, with the family, learner and baseline of its fitting.
    _stage: Any = None
    _fitted_with: str | None = None
    _stage_has_baseline = False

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

    def _setup(self) -> Setup:
        trial = self.trial
        return Setup(
            quantity=quantity_of(trial),
            population=trial.population is not None,
            baseline=trial.baseline is not None,
            learner=self.learner is not None,
            adjusted=bool(trial.covariates),
            interactions=bool(trial.moderators),
            strata=trial.roster.stratified,
            one_set=trial.names.design == "no strata",
            family=regression_name(self.family),
            weighted=trial.unobserved == "all",
            lone_clusters=trial.incomplete == "keep" and not trial.roster.complete.all(),
            lost_rows=trial.has_lost,
        )

    def _method(self, options: Options, **setup: Any) -> Method:
        """Describe a fit of this trial, with any changes to what the trial says of its `setup`."""
        return self._resolve(replace(self._setup(), **setup), options)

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
        codes = {label: code for code, (label, _) in enumerate(self.trial.names.arms, 1)}
        for label, arm in (self.arms or {}).items():
            arm._all_arms = (self.trial, codes[label])

    @classmethod
    def _check_design(cls, stratified: bool) -> None:
        """Refuse strata, if the model needs pairs."""
        if stratified and not cls._takes_strata:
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
        if trial.incomplete == "keep" and not self._keeps_lone_clusters:
            raise RewritableError(
                f"{type(self).__name__} needs both arms of a set, so it cannot take "
                "incomplete='keep'. PairedClusterATE can.",
                change=as_average_effect,
            )
        if self.learner is not None and not isinstance(self.learner, Unsaved):
            check_learner(self.learner)
        if self._averages_covariates:
            trial = trial.with_means()
        self.trial = trial
        self.arms = None
        self._stage = None
        names = trial.names
        arms = {}
        for code, (label, _) in enumerate(names.arms, 1):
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
        if self._stage is None or self._has_changed() or has_baseline != self._stage_has_baseline:
            self._stage = fit(with_baseline(self.trial, method.baseline, role))
            self._fitted_with, self._stage_has_baseline = self._settings(), has_baseline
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

    def _design_based(self) -> "RowModel":
        """Return `PairedClusterATE` of the same rows."""
        raise NotImplementedError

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
