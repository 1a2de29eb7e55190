"""One outcome of a plan."""

import difflib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, get_args

import numpy as np

from pairclust._options import check_count, check_flag, check_option
from pairclust.columns.formula import parse_right_side
from pairclust.fitting.families import regression_name
from pairclust.methods import Method, Setup
from pairclust.models.ate import PairedClusterATE
from pairclust.models.base import RowModel, planned_method, traits_of
from pairclust.models.iv import PairedClusterIV
from pairclust.models.quantile import PairedClusterQuantile
from pairclust.models.survival import PairedClusterSurvival
from pairclust.plan.values import Value, call, thawed, without_defaults
from pairclust.report.table.units import check_per
from pairclust.report.text.words import and_list
from pairclust.results.bounds import BoundsMethod
from pairclust.trial.outcome_index import IndexMethod, check_index
from pairclust.trial.reading.keywords import SHARED

# These are the same for every outcome, or are no part of a plan.
_OF_THE_PLAN = ("pairs", "strata", "clusters", "groups", "treatment", "control")
Main = Literal["crude", "adjusted"]
_OF_THE_OUTCOME = (
    *("column", "label", "group", "data", "subgroups", "main", "per", "digits", "bounds"),
    *("compare", "sensitivity", "tipping_point"),
)
_NEVER = ("self", "formula", "data", "eval_env", "assignment")


def check_text(name: str, value: Any, optional: bool = True) -> None:
    """Refuse anything but some text."""
    if not (isinstance(value, str) and value.strip()) and not (optional and value is None):
        raise TypeError(f"{name} must be a name or a text; got {value!r}.")


def right_side(covariates: Any) -> str:
    """Return covariates, given as a formula's terms or as names, as terms."""
    if not covariates:
        return ""
    terms = parse_right_side(covariates, "covariates")[0]
    return " + ".join(":".join(term) for term in terms)


class Outcome(Value):
    """One outcome of an `AnalysisPlan`, and how it is analysed.

    Parameters
    ----------
    column : str
        A column, or an expression as on the left of a formula. With ``status=``, it is the time.
    label : str, optional
        What to call it. It is the key in ``report.fits``; without it, the column is.
    group : str, optional
        A heading such as "Primary". P-values are adjusted within a group.
    data : str, optional
        The name of its frame, if that is not the first.
    covariates : str or list of str, optional
        In place of the plan's; an empty list for none.
    take_up : str, optional
        The column of take-up. The effect is then that among compliers.
    model : class, optional
        By default `PairedClusterATE`; with `take_up`, `PairedClusterIV`;
        with ``status=``, `PairedClusterSurvival`; and with ``q=``, `PairedClusterQuantile`.
    subgroups : list of str, optional
        In place of the plan's; an empty list for none.
    main : {"crude", "adjusted"}, optional
        The main analysis, which has the subgroups, the bounds and the correction for multiple
        tests. By default it is the adjusted one, if there is one.
    per : float, optional
        Print rates or risks per so many, such as 1000.
    digits : int, optional
        The decimals of its means and effects, in place of the plan's.
    bounds : str, list or dict, optional
        ``"lee"``, ``"manski"`` or both, as in `ATEResults.bounds`. For the limits of an outcome
        that is not 0 or 1, write ``{"manski": (0, 100)}``.
    compare : bool
        Add the `comparison_table` of the main analysis to the report.
    sensitivity : dict, optional
        By name, the keywords that a sensitivity analysis changes in the main one, as in
        ``{"Weighted for loss": {"missing": "weight"}}``. They may be `covariates`, `model`,
        `take_up`, ``subset`` or any other of `keywords`, and None takes one away. They have no
        subgroups, and do not count in the adjusted p-values.
    tipping_point : bool
        Say how far the missing outcomes would have to lie from the others to change the conclusion.
    **keywords
        Those of the model's ``from_formula`` and of its ``fit``, such as ``scale="ratio"``. They
        take the place of the plan's, except that ``subset`` narrows the plan's own. ``scale`` may
        be a list, whose first entry is the main one.
    """

    column: str
    label: str | None
    group: str | None
    data: str | None
    covariates: str | tuple[str, ...] | None
    take_up: str | None
    model: Any
    subgroups: tuple[str, ...] | None
    keywords: Mapping[str, Any]
    main: Main | None = None
    per: float | None = None
    digits: int | None = None
    bounds: Any = None
    compare: bool = False
    sensitivity: Mapping[str, Mapping[str, Any]] | None = None
    tipping_point: bool = False
    # The arguments of `outcome_index`, if it is an index.
    parts: Mapping[str, Any] | None = None

    def __init__(
        self,
        column: str,
        *,
        label: str | None = None,
        group: str | None = None,
        data: str | None = None,
        covariates: str | list[str] | None = None,
        take_up: str | None = None,
        model: Any = None,
        subgroups: list[str] | None = None,
        main: Main | None = None,
        per: float | None = None,
        digits: int | None = None,
        bounds: Any = None,
        compare: bool = False,
        sensitivity: Mapping[str, Mapping[str, Any]] | None = None,
        tipping_point: bool = False,
        **keywords: Any,
    ) -> None:
        texts = {"label": label, "group": group, "data": data, "take_up": take_up}
        subgroups = [subgroups] if isinstance(subgroups, str) else subgroups
        self._set(column=column, **texts, covariates=covariates, model=model, subgroups=subgroups)
        self._set(
            main=main, per=per, digits=digits, bounds=bounds, compare=check_flag("compare", compare)
        )
        self._set(sensitivity=sensitivity, tipping_point=check_flag("tipping_point", tipping_point))
        self._set_keywords(keywords)
        for name in (column, *(subgroups or ())):
            check_text("A column", name, optional=False)
        for name, text in texts.items():
            check_text(name, text)
        right_side(covariates)
        if main is not None:
            check_option("main", main, Main)
        if digits is not None:
            check_count("digits", digits, 0)
        check_per(per)
        self._check_model()
        self._check_keywords()
        self._check_bounds()
        self._check_tipping_point()
        variations_of(self)

    @classmethod
    def index(
        cls, columns: list[str], *, reverse: Any = (), method: IndexMethod = "mean", **keywords: Any
    ) -> "Outcome":
        """Make an outcome that is an index of several columns.

        Parameters
        ----------
        columns, reverse, method
            As in `outcome_index`.
        **keywords
            Those of `Outcome`.

        Returns
        -------
        Outcome
        """
        columns, reverse = check_index(columns, reverse, method)
        outcome = cls(f"Index of {and_list(columns)}", **keywords)
        outcome._set(parts={"columns": columns, "reverse": reverse, "method": method})
        return outcome

    @property
    def key(self) -> str:
        """Its name in ``report.fits``."""
        return self.label or self.column

    @property
    def model_class(self) -> Any:
        """The model that is fitted."""
        if self.model is not None:
            return self.model
        if "status" in self.keywords:
            return PairedClusterSurvival
        if "q" in self.keywords:
            return PairedClusterQuantile
        return PairedClusterATE if self.take_up is None else PairedClusterIV

    @property
    def fit_options(self) -> dict[str, Any]:
        """The arguments of ``fit`` that it names."""
        names = inspect.signature(self.model_class.fit).parameters
        given = {name: value for name, value in self.keywords.items() if name in names}
        if "scale" in given:
            given["scale"] = self.scales[0]
        return given

    @property
    def scales(self) -> tuple[Any, ...]:
        """Its scales, with the main one first. None stands for the model's default."""
        scale = self.keywords.get("scale")
        if not isinstance(scale, tuple):
            return (scale,)
        if not scale or len(set(scale)) < len(scale) or None in scale:
            raise ValueError(f"{self.key!r}: scale must list each scale once; got {list(scale)!r}.")
        return scale

    @property
    def limits_of_bounds(self) -> dict[str, Any]:
        """The methods of its bounds, each with the limits that it is given."""
        if isinstance(self.bounds, Mapping):
            return dict(self.bounds)
        if self.bounds is None or isinstance(self.bounds, tuple):
            return dict.fromkeys(self.bounds or ())
        return {self.bounds: None}

    def _check_model(self) -> None:
        model = self.model_class
        if not (isinstance(model, type) and issubclass(model, RowModel)):
            raise TypeError(
                f"model must be a model class, such as PairedClusterATE; got {model!r}."
            )
        if traits_of(model).instrumented != (self.take_up is not None):
            raise ValueError(f"{self.key!r}: take_up= and PairedClusterIV go together.")
        if self.compare and not traits_of(model).compares:
            raise ValueError(
                f"{self.key!r}: compare=True needs PairedClusterATE, the calibrated or the "
                f"two-stage model, and this outcome has {model.__name__}."
            )
        for name in traits_of(model).required_keywords:
            check_text(name, self.keywords.get(name), optional=False)

    def _check_keywords(self) -> None:
        model, options = self.model_class, self.fit_options
        known = [
            n for f in (model.from_formula, model.fit) for n in inspect.signature(f).parameters
        ]
        for name in self.keywords:
            if name in _OF_THE_PLAN:
                raise TypeError(
                    f"{self.key!r}: {name}= is the same for all, so give it to the plan."
                )
            if name not in known or name in _NEVER:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise TypeError(f"{self.key!r}: {model.__name__} takes no {name}=.{hint}")
        # The plan may yet give the population sizes or the rounds that these options need.
        learner = self.keywords.get("learner") is not None
        setup = Setup(
            population="estimand" in options,
            baseline="baseline" in options,
            learner=learner,
            family=regression_name(self.keywords.get("family")),
        )
        method_of(self, setup)
        for scale in self.scales[1:]:
            method_of(self, setup, scale=scale)

    def _check_bounds(self) -> None:
        for method, limits in self.limits_of_bounds.items():
            takes_limits = method == "manski" and np.shape(limits) == (2,)
            if method not in get_args(BoundsMethod) or not (limits is None or takes_limits):
                raise ValueError(
                    f"{self.key!r}: bounds takes 'lee', 'manski', a list of both, or Manski's with "
                    "the outcome's range, as in {'manski': (0, 100)}; "
                    f"got {thawed(self.bounds)!r}."
                )
            if not issubclass(self.model_class, PairedClusterATE):
                raise ValueError(f"{self.key!r}: only PairedClusterATE has bounds.")
            scales = scale_keys(self)
            if method == "lee" and "difference" not in scales:
                raise ValueError(
                    f"{self.key!r}: Lee's bounds are for a difference. Add that scale, as in "
                    f"scale={[*scales, 'difference']!r}."
                )
            if method == "lee" and "exposure" in self.keywords:
                raise ValueError(f"{self.key!r}: Lee's bounds are not for rates.")

    def _check_tipping_point(self) -> None:
        if (self.tipping_point or self.bounds) and self.keywords.get("method") == "mixed":
            raise ValueError(
                f"{self.key!r}: a mixed model has no bounds and no tipping point. Make the default "
                "fit the main one, with sensitivity={'Mixed model': {'method': 'mixed'}}."
            )
        if self.tipping_point and not issubclass(self.model_class, PairedClusterATE):
            raise ValueError(f"{self.key!r}: only PairedClusterATE has a tipping point.")
        if self.tipping_point and "difference" not in (scales := scale_keys(self)):
            raise ValueError(
                f"{self.key!r}: a tipping point is for a difference. Add that scale, as in "
                f"scale={[*scales, 'difference']!r}."
            )

    def __repr__(self) -> str:
        given = {k: v for k, v in vars(self).items() if k not in ("column", "keywords", "parts")}
        keywords = without_defaults(Outcome, given) | dict(self.keywords)
        if self.parts is None:
            return call("Outcome", [self.column], keywords)
        parts = without_defaults(Outcome.index, self.parts)
        return call("Outcome.index", [parts.pop("columns")], parts | keywords)


def _varied(outcome: Outcome, changes: dict[str, Any]) -> Outcome:
    """Return an outcome's main analysis alone, with some keywords changed."""
    if fixed := [name for name in changes if name in _OF_THE_OUTCOME]:
        raise TypeError(f"{fixed[0]}= is the same for all analyses of an outcome.")
    given = {
        name: vars(outcome)[name] for name in ("label", "data", "covariates", "take_up", "model")
    }
    given = thawed(given | dict(outcome.keywords) | outcome.fit_options) | changes
    if outcome.main == "crude" and "covariates" not in changes:
        given["main"] = "crude"
    if changes.get("covariates", "") is None:
        given["covariates"] = []
    # None takes away one of the plan's keywords, and else one of the outcome's own.
    given = {name: value for name, value in given.items() if value is not None or name in SHARED}
    varied = Outcome(outcome.column, subgroups=[], **given)
    if len(varied.scales) > 1:
        raise ValueError("A sensitivity analysis has one scale.")
    varied._set(parts=outcome.parts)
    return varied


def variations_of(outcome: Outcome) -> dict[str, Outcome]:
    """Return an outcome's sensitivity analyses, each as an outcome of its own."""
    entries = {} if outcome.sensitivity is None else outcome.sensitivity
    if not isinstance(entries, Mapping) or not all(
        isinstance(name, str) and name.strip() and isinstance(own, Mapping) and own
        for name, own in entries.items()
    ):
        raise TypeError(
            f"{outcome.key!r}: sensitivity takes the changed keywords of each analysis by its "
            "name, "
            "as in {'Weighted for loss': {'missing': 'weight'}}."
        )
    found = {}
    for name, changes in entries.items():
        with in_sensitivity_analysis(name):
            found[name] = _varied(outcome, thawed(changes))
    return found


@contextmanager
def in_sensitivity_analysis(name: str) -> Iterator[None]:
    """Start a block's refusals with the analysis that they are of."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"The sensitivity analysis {name!r}: {error}") from None


def method_of(outcome: Outcome, setup: Setup, **changed: Any) -> Method:
    """Describe a fit with its options, or with some of them changed, as its model would."""
    model = outcome.model_class
    _, *parameters = inspect.signature(model.fit).parameters.values()
    options = {parameter.name: parameter.default for parameter in parameters}
    options |= outcome.fit_options | changed
    try:
        check_flag("use_t", options.get("use_t", True))
        return planned_method(model, setup, options)
    except ValueError as error:
        raise type(error)(f"{outcome.key!r}: {error}") from None


def scale_keys(outcome: Outcome) -> list[str]:
    """Return the scales of `PairedClusterATE`, with its default written out."""
    link = {"logistic": "odds_ratio", "Poisson": "ratio"}
    default = link.get(regression_name(outcome.keywords.get("family")), "difference")
    return [scale or default for scale in outcome.scales]
