"""The table of outcomes and effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from pairclust._options import check_alpha, check_flag, check_option
from pairclust._typing import Seed
from pairclust.columns.labels import arm_text
from pairclust.columns.names import plainly_treatment
from pairclust.columns.source import as_names
from pairclust.exceptions import NoRatioError, counted, listing
from pairclust.fitting.multiplicity import adjustment_heading, adjustment_name, usual_name
from pairclust.fitting.reassignment import StatisticName
from pairclust.records import Effect
from pairclust.report.digits import for_each
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels, bare
from pairclust.report.table import (
    ReportTable,
    economics,
    economics_columns,
    medical,
    medical_columns,
)
from pairclust.report.table.effect_cells import Display
from pairclust.report.table.entries import Entry, Role, Section, analysis_name, entries_of, frame_of
from pairclust.report.table.units import in_units, per_of_outcomes, shared_unit
from pairclust.report.text import captions, words
from pairclust.results.base import PairResults
from pairclust.results.bounds import Bounds
from pairclust.results.fit import Fit
from pairclust.results.tables import figures
from pairclust.results.wrapper import unwrapped

Style = Literal["medical", "economics"]
RandomizationOption = bool | StatisticName | None
LayoutName = Literal["rows", "columns"]
_LAYOUTS = {
    ("medical", "rows"): medical.layout,
    ("medical", "columns"): medical_columns.layout,
    ("economics", "rows"): economics.layout,
    ("economics", "columns"): economics_columns.layout,
}


@dataclass(frozen=True)
class TableOptions:
    """The keywords of `outcomes_table`, and what only a plan decides.

    `mains` has the places of each outcome's main analysis among the results given: its main fit,
    and then any further scales and bounds. `equal_effects` is whether
    to print the test that the arms' effects are equal, and `cautions_in` says where those are.
    """

    alpha: float = 0.05
    labels: ColumnLabels = None
    value_labels: ValueLabels = None
    digits: Any = None
    title: str = ""
    style: Style = "medical"
    adjust: str | None = None
    groups: Mapping[str, Sequence[str]] | None = None
    contrasts: Any = None
    rng: Seed = 0
    layout: LayoutName = "rows"
    stars: bool = False
    randomization: RandomizationOption = None
    per: Any = None
    slopes: bool = False
    mains: Mapping[Any, Sequence[int]] = field(default_factory=dict)
    equal_effects: bool = True
    cautions_in: str = "the summary of its fit"

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_option("style", self.style, Style)
        check_option("layout", self.layout, LayoutName)
        check_flag("stars", self.stars)
        if check_flag("slopes", self.slopes) and (self.style, self.layout) == (
            "medical",
            "columns",
        ):
            raise ValueError("slopes=True needs layout='rows', or style='economics'.")
        if isinstance(self.randomization, str):
            check_option("randomization", self.randomization, StatisticName)
        elif self.randomization is not None:
            check_flag("randomization", self.randomization)

    @property
    def has_randomization(self) -> bool:
        """Whether the table has randomization p-values."""
        return self.style == "economics" if self.randomization is None else bool(self.randomization)

    @property
    def statistic(self) -> StatisticName | None:
        """The statistic of the randomization tests, unless it is the default."""
        return self.randomization if isinstance(self.randomization, str) else None


@dataclass
class _Outcome:
    """An outcome's results and their rows. `main` is the place of the one that is adjusted for."""

    # By the place of the fit. One in which an arm has no events has rows, but no result.
    results: dict[int, PairResults]
    entries: list[Entry]
    failures: list[str]
    main: int | None
    # Whether its main fit has the only test of its family, which then needs no correction.
    alone: bool = False
    slopes: dict[int, list[Effect]] = field(default_factory=dict)

    def add(self, figure: str, fit: int, values: Any) -> None:
        """Give the rows of a fit one more figure each, in the order of its ``params``."""
        by_name = dict(zip(self.results[fit].model.exog_names, values, strict=True))
        for j, entry in enumerate(self.entries):
            if entry.fit == fit and not entry.effect.against:
                self.entries[j] = replace(entry, **{figure: by_name[entry.effect.name]})


def _with_arm(bounds: list[Effect], fits: list[list[Effect]]) -> list[Effect]:
    """Give bounds their arm, if the outcome's fits have several."""
    arms = {effect.arm for effects in fits for effect in effects}
    return [
        replace(effect, arm=arm)
        if effect.names and (arm := str(effect.names.treated)) in arms
        else effect
        for effect in bounds
    ]


def _place_of(bounded: Effect | None, fits: list[list[Effect]]) -> int | None:
    """Find among some fits the one whose effect is `bounded`."""

    def marks(effect: Effect) -> tuple[object, ...]:
        how = effect.estimator, effect.variance, effect.estimand, effect.subgroup, effect.key
        return effect.outcome, effect.scale, effect.estimate, effect.nobs, *how

    if bounded is None:
        return None
    return next((j for j, own in enumerate(fits) if marks(bounded) in map(marks, own)), None)


def _role(place: int, mains: Sequence[int] | None) -> Role:
    if mains is None:
        return ""
    if place == mains[0]:
        return "main"
    return "further" if place in mains else "other"


def _read(name: Any, given: Any, contrasts: list[Any], options: TableOptions) -> _Outcome:
    alpha = options.alpha
    listed = [given]
    keys = []
    if isinstance(given, list | tuple):
        listed = list(given)
    elif isinstance(given, Mapping) and given:
        listed, keys = list(given.values()), list(map(str, given))
    results: dict[int, PairResults] = {}
    fits: list[list[Effect]] = []
    bounded: dict[int, Effect | None] = {}
    names, roles, failures, main = [], [], [], None
    for j, item in enumerate(listed):
        result = unwrapped(item)
        role = _role(j, options.mains.get(name))
        can_be_main = role in ("", "main")
        if isinstance(result, Exception) and can_be_main:
            main = None
        if isinstance(result, NoRatioError) and result.parts:
            effects = figures.records_of(result, alpha)
        elif isinstance(result, Exception):
            failures.append(str(result))
            continue
        elif isinstance(result, Bounds):
            effects = _with_arm(Fit(result).records(alpha), fits)
            # The bounds of each arm in turn make one block.
            last = fits[-1] if fits and not keys else []
            alike = last and analysis_name(last[0]) == analysis_name(effects[0])
            if alike and captions.own_caption(effects[0]) not in {
                "",
                *map(captions.own_caption, last),
            }:
                same = _place_of(Fit(result).record, fits) == _place_of(
                    bounded[len(fits) - 1], fits
                )
                if same:
                    last += effects
                    continue
            bounded[len(fits)] = Fit(result).record
        elif isinstance(result, PairResults):
            effects = Fit(result).records(alpha)
            for first, second in contrasts:
                effects += figures.between_arms(result, first, second, alpha)
            # The terms of one formula are no family of outcomes, unless the user says so.
            of_terms = any(effect.factors or len(effect.product) > 1 for effect in effects)
            if (
                can_be_main
                and not effects[0].subgroup
                and not (of_terms and options.adjust is None)
            ):
                main = len(fits)
            results[len(fits)] = result
        else:
            raise TypeError(f"{name!r} holds a {type(result).__name__}, and not a fitted result.")
        fits.append(effects)
        roles.append(role)
        if keys:
            names.append(keys[j])
    places = {j: k for j, own in bounded.items() if (k := _place_of(own, fits)) is not None}
    entries = [
        replace(
            entry,
            role=roles[entry.fit],
            effect_size=figures.effect_size(entry.effect, fits[entry.fit]),
        )
        for entry in entries_of(name, fits, names, places)
    ]
    return _Outcome(results, entries, failures, main)


def check_contrasts(contrasts: Any) -> list[tuple[Any, Any]]:
    """Refuse anything but a list of pairs of arms."""
    pairs = list(contrasts or ())
    if not all(isinstance(pair, list | tuple) and len({*pair}) == len(pair) == 2 for pair in pairs):
        raise ValueError(
            f"contrasts takes pairs of arms, such as [('cash', 'food')]; got {pairs!r}."
        )
    return [(first, second) for first, second in pairs]


def _families(names: list[Any], groups: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Return the outcomes of each group; those of none come last."""
    families = {str(group): as_names(own) for group, own in (groups or {}).items()}
    placed = [name for own in families.values() for name in own]
    if wrong := [name for name in placed if name not in names or placed.count(name) > 1]:
        raise ValueError(f"groups names {listing(wrong)} twice, or the table does not have it.")
    if rest := [name for name in names if name not in placed]:
        families.setdefault("Other outcomes" if families else "", []).extend(rest)
    return families


def _adjust(
    outcomes: dict[Any, _Outcome],
    families: dict[str, list[Any]],
    method: str,
    options: TableOptions,
) -> str:
    """Add the adjusted p-values, and return a note on them if any family has several tests."""
    alpha = options.alpha
    sizes = []
    for group, names in families.items():
        members = [outcomes[name] for name in names]
        mains = [(own, own.main) for own in members if own.main is not None]
        if not mains:
            continue
        found = figures.adjusted_pvalues(
            [own.results[j] for own, j in mains], method, alpha, options.rng, options.statistic
        )
        for (own, main), pvalues in zip(mains, found, strict=True):
            own.add("pvalue_adjusted", main, pvalues)
        if sum(map(len, found)) == 1:
            mains[0][0].alone = True
            continue
        size = counted(sum(map(len, found)), "test")
        sizes.append(f"{size} under {group}" if group else size)
    if not sizes:
        return ""
    note = (
        f"{adjustment_heading(method)}: corrected for multiple testing by "
        f"{adjustment_name(method)}, for {words.and_list(sizes)}."
    )
    if any(own.alone for own in outcomes.values()):
        note += " A group with one test needs no correction."
    if method.startswith("fdr_ts"):
        note += f" They hold for a false discovery rate of {alpha:g}."
    if method == "max-t" and any(e.effect.product for o in outcomes.values() for e in o.entries):
        note += " That test is within each factor, and Bonferroni's method allows for the factors."
    if method == "max-t" and any(e.effect.endpoint for o in outcomes.values() for e in o.entries):
        note += " For a time to an event, it is the log-rank test that is adjusted."
    return note


def _add_slopes(outcomes: dict[Any, _Outcome], options: TableOptions) -> str:
    """Give each fit its covariates' coefficients, and return a note on them."""
    labels, lacking = DisplayLabels(options.labels, options.value_labels), False
    for own in outcomes.values():
        for j, result in own.results.items():
            slopes = figures.slopes_of(result, options.alpha, labels)
            lacking |= slopes is None
            if slopes:
                own.slopes[j] = slopes
    return "The covariates' coefficients are associations, and not effects." + lacking * (
        " They are shown only where one least-squares regression gives them."
    )


def _treatments(effects: list[Effect], labels: DisplayLabels) -> list[str]:
    """Name the treatment's column, where its name does not plainly say that it is one."""
    named = [effect.names for effect in effects if effect.names and not effect.product]
    every = dict.fromkeys(names.treatment for names in named)
    if all(plainly_treatment(bare(name)) for name in every):
        return []
    return [f"The arms are those of {words.and_list([labels.column(name) for name in every])}."]


def _sections(
    outcomes: dict[Any, _Outcome], families: dict[str, list[Any]], options: TableOptions
) -> list[Section]:
    """Return the outcomes in the order of their groups, with their names and units as printed."""
    labels = DisplayLabels(options.labels, options.value_labels)
    places = for_each(options.digits, list(outcomes), "digits")
    effects = {name: [entry.effect for entry in own.entries] for name, own in outcomes.items()}
    per = per_of_outcomes(options.per, effects)
    # All arms take their labels before any subgroup does.
    labels.effects([effect for own in effects.values() for effect in own])
    # The main analysis needs a mark only where there is another.
    marked = any(entry.role == "other" for own in outcomes.values() for entry in own.entries)
    sections = []
    for group, names in families.items():
        for j, name in enumerate(names):
            own = outcomes[name]
            shown = []
            for entry, effect in zip(own.entries, labels.effects(effects[name]), strict=True):
                effect = in_units(
                    effect, per[name].get(effect.quantity), options.style == "medical"
                )
                if not (options.equal_effects or effect.subgroup):
                    effect = replace(effect, interaction=np.nan)
                corrected = np.nan if own.alone else entry.pvalue_adjusted
                role = entry.role if marked else ""
                shown.append(replace(entry, effect=effect, pvalue_adjusted=corrected, role=role))
            heading = "" if j else group
            # A coefficient has the unit of its fit's differences.
            times = {entry.fit: entry.effect.per for entry in shown}
            slopes = {
                fit: [in_units(slope, times[fit], False) for slope in each]
                for fit, each in own.slopes.items()
            }
            sections.append(
                Section(
                    labels.as_typed(name), shown, own.failures, places[name], heading, "", slopes
                )
            )
    unit = shared_unit([entry.effect for section in sections for entry in section.entries])
    return [replace(section, unit=unit) for section in sections]


def outcomes_table(
    results: Mapping[str, Any],
    *,
    alpha: float = 0.05,
    labels: ColumnLabels = None,
    value_labels: ValueLabels = None,
    digits: int | Mapping[str, int] | None = None,
    title: str = "Outcomes and effects",
    style: Style = "medical",
    adjust: str | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    contrasts: Sequence[tuple[Any, Any]] | None = None,
    rng: Seed = 0,
    layout: LayoutName = "rows",
    stars: bool = False,
    randomization: RandomizationOption = None,
    per: float | Mapping[str, float] | None = None,
    slopes: bool = False,
) -> ReportTable:
    """Set out each outcome by arm, with its effects and their tests.

    The arms' figures are those of their rows, with any sampling weights. An effect that is
    adjusted, or weights the clusters otherwise, need not equal their contrast.

    Parameters
    ----------
    results : dict
        For each outcome's name, a result, a list of results (crude and adjusted, difference and
        ratio), or a dict of results by the name to print. Subgroups and several arms get a row
        for each effect, and the test that they differ. An exception in place of a result is
        printed as the reason why there is none; if that is an arm without events, the counts are
        printed. The `Bounds` of a fit get a row too.
    alpha : float
        0.05 gives 95% intervals.
    labels : dict, optional
        What to print for columns.
    value_labels : dict, optional
        By column, what to print for its values, as in ``{"female": {0: "Men", 1: "Women"}}``.
    digits : int or dict, optional
        Decimals of means and effects, for all outcomes or for some.
    title : str
        The title.
    style : {"medical", "economics"}
        Both arms, the effect with its interval, and the ICC; or the control's mean and SD, the
        effect with its standard error and in control SDs, the randomization p-value, and N.
    adjust : str, optional
        A method of `JointResults.adjusted_pvalues`, or ``"none"``. The default is ``"holm"`` in
        the economics style, and none in the medical. The tests adjusted for are those of each
        outcome's last result that is not one of subgroups, nor by default one of interactions.
    groups : dict, optional
        Under each heading, the names of its outcomes. P-values are adjusted within a group.
    contrasts : list of (label, label), optional
        Pairs of treated arms. Each gets a row, of the first against the second.
    rng : int or numpy.random.Generator
        The seed of randomization tests that have too many assignments to count.
    layout : {"rows", "columns"}
        A row for each effect; or the analyses side by side. In the medical style an outcome then
        has one row, or one for each of several arms. In the economics style each fit has a
        numbered column, with its sample and its controls beneath.
    stars : bool
        Mark p-values under 0.10, 0.05 and 0.01.
    randomization : bool or {"estimate", "studentized"}, optional
        Whether to give each effect's randomization p-value. By default only the economics style
        does. A name is the ``statistic`` of ``randomization_test``, also for ``adjust="max-t"``.
    per : float or dict, optional
        Print the rates per so much time, or if there are none the risks per so many people. A dict
        gives that for some outcomes, of any kind.
    slopes : bool
        Add a row for each covariate's coefficient, as in ``slopes_frame``.

    Returns
    -------
    ReportTable
        Its ``frame`` has a row for each outcome, analysis and group. Ratios are ratios there too,
        and a risk or a rate is not multiplied by anything.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError(
            "outcomes_table takes a dict of fitted results, such as {'HIV': [crude, adjusted]}."
        )
    options = TableOptions(
        alpha=check_alpha(alpha),
        labels=labels,
        value_labels=value_labels,
        digits=digits,
        title=title,
        style=style,
        adjust=adjust,
        groups=groups,
        contrasts=contrasts,
        rng=rng,
        layout=layout,
        stars=stars,
        randomization=randomization,
        per=per,
        slopes=slopes,
    )
    return tables_of(results, options)[0]


def tables_of(results: Mapping[str, Any], options: TableOptions) -> list[ReportTable]:
    """Make an outcomes table. If it has no room for some figures, a second one has them all."""
    pairs = check_contrasts(options.contrasts)
    outcomes = {name: _read(name, given, pairs, options) for name, given in results.items()}
    effects = [entry.effect for own in outcomes.values() for entry in own.entries]
    found = {(arm_text(effect.arm), arm_text(effect.against)) for effect in effects}
    if lacking := [pair for pair in pairs if tuple(map(arm_text, pair)) not in found]:
        raise ValueError(
            f"No result has both treated arms of the contrast {lacking[0]!r}. Fit all arms at "
            "once, with control=. For the terms of an interaction, use the result's contrasts()."
        )

    families = _families(list(results), options.groups)
    further = ["se", "effect_size", "nobs"] if options.style == "economics" else []
    notes = []
    if options.has_randomization:
        further.append("pvalue_randomization")
        for own in outcomes.values():
            for j, result in own.results.items():
                pvalues = figures.randomization_pvalues(result, options.rng, options.statistic)
                own.add("pvalue_randomization", j, pvalues)
        if any(figures.cannot_reach(r) for own in outcomes.values() for r in own.results.values()):
            notes.append(
                "The restricted draw leaves too few assignments of some arms for a randomization "
                "test at 5%, so there is none."
            )
    if (method := adjustment_of(options.style, options.adjust)) is not None:
        further.append("pvalue_adjusted")
        notes.append(_adjust(outcomes, families, method, options))
    if options.slopes:
        notes.append(_add_slopes(outcomes, options))
    if not all(effect.estimable for effect in effects):
        notes.append("Not estimable: an arm has no events, or nothing but events.")
    if any(effect.cautioned for effect in effects):
        notes.append(f"† This interval may mislead: see the caution in {options.cautions_in}.")

    notes += _treatments(effects, DisplayLabels(options.labels, options.value_labels))
    correction = adjustment_heading(method) if method else ""
    display = Display(
        options.alpha,
        options.stars,
        options.has_randomization,
        correction,
        statistic=options.statistic,
    )
    sections = _sections(outcomes, families, options)
    layouts = [_LAYOUTS[options.style, options.layout](sections, display)]
    if layouts[0].abridged:
        layouts.append(_LAYOUTS[options.style, "rows"](sections, display))
    entries = [e for names in families.values() for name in names for e in outcomes[name].entries]
    frame = frame_of(entries, further)
    return [
        ReportTable(
            frame,
            options.title,
            laid.header,
            laid.rows,
            [*laid.notes, *filter(None, notes)],
            laid.align,
            list(laid.breaks),
        )
        for laid in layouts
    ]


def adjustment_of(style: Style, adjust: str | None) -> str | None:
    """Return the method by which p-values are adjusted, if they are."""
    if adjust is None:
        return "holm" if style == "economics" else None
    if adjust == "none":
        return None
    adjustment_name(usual_name(adjust))
    return usual_name(adjust)
