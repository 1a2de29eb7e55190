"""The rows of an outcomes table, each named for its own fit, and the frame of their numbers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._nouns import say
from pairclust.records import Effect
from pairclust.report.digits import p_value, places_apart, places_for
from pairclust.report.formats.grid import Row
from pairclust.report.table.units import levels_unit, unit_name
from pairclust.report.text import captions, words
from pairclust.scales import ODDS_RATIO

Role = Literal["", "main", "further", "other"]

# What tells two fits apart that would have the same name, in the order that it is tried.
_DETAILS: list[Callable[[Effect], str]] = [
    words.estimator,
    lambda effect: effect.estimand,
    lambda effect: f"for {words.and_list(effect.terms or effect.covariates)}",
    lambda effect: effect.regression,
    words.variance,
]


@dataclass(frozen=True)
class Entry:
    """One row of effects: its outcome as the user named it, its analysis and its group.

    `fit` numbers the results of the outcome, and `named` says whether the user named this one.
    `detail` tells it from another fit that would have the same name. Bounds have the fit that they
    are `bounds_for`. Where a plan has several analyses, `role` says whether this is its main fit,
    "further" figures of the main analysis, or the "other" analysis.
    """

    outcome: Any
    analysis: str
    group: str
    effect: Effect
    fit: int
    named: bool
    detail: str = ""
    bounds_for: int | None = None
    role: Role = ""
    effect_size: float = np.nan
    pvalue_randomization: float = np.nan
    pvalue_adjusted: float = np.nan

    @property
    def qualifiers(self) -> list[str]:
        """What its name leaves unsaid: an average that is not over people, and the unit."""
        effect = self.effect
        average = ""
        if not self.named and effect.estimated_by("regression"):
            each = say(", each cluster counting once") * (effect.estimand in words.OVER_CLUSTERS)
            average = ("" if self.detail else "by regression") + each
        elif not (self.named or self.detail) and effect.estimated_by("mixed"):
            average = "by a mixed model"
        elif not self.named and effect.estimand in words.OVER_CLUSTERS:
            average = say("average cluster")
        elif not self.named and not self.detail and effect.estimated_by("harmonic"):
            average = "Mantel-Haenszel weights"
        return list(filter(None, [average.strip(", "), unit_name(effect)]))

    @property
    def title(self) -> str:
        """The analysis as it is printed."""
        title = ", ".join([self.analysis, *self.qualifiers])
        return f"{title} (main)" if self.role == "main" else title

    @property
    def measure(self) -> str:
        """What the effect is, whether it is crude or adjusted."""
        name = measure_name(self.effect)
        return ", ".join([f"{name} ({self.detail})" if self.detail else name, *self.qualifiers])

    @property
    def heading(self) -> str:
        """What stands above it and the others of its block."""
        effect, title = self.effect, self.title
        if not (effect.compared or effect.factors):
            return title
        if effect.key and effect.key != effect.compared:
            title = f"{effect.key}: {title}"
        # Each block has a test of its own, so its heading says of which effects.
        title = ", ".join(filter(None, [title, captions.block_name(effect)]))
        if effect.moderated:
            return f"{title}, with interactions"
        return f"{title}, by {effect.compared if effect.subgroup else 'arm'}"

    @property
    def name(self) -> str:
        """The first cell of its row, with a dagger for a caution."""
        name = self.title
        if self.effect.compared:
            name = captions.row_name(self.effect)
        elif self.group:
            name = captions.caption(self.effect) or self.group
        return f"{name}†" if self.effect.cautioned else name


@dataclass(frozen=True)
class Section:
    """One outcome: what it is called, its rows, and why any analysis is lacking.

    The first outcome of a group has the group's `heading`. `unit` is that of the arms' levels,
    where the columns' headings give it. `slopes` has any covariates' coefficients, by the place of
    their fit.
    """

    name: str
    entries: list[Entry]
    failures: list[str]
    places: int | None
    heading: str = ""
    unit: str = ""
    slopes: dict[int, list[Effect]] = field(default_factory=dict)

    def unit_of(self, effect: Effect) -> str:
        """Return the unit of an effect's levels after a space, unless a heading gives it."""
        return "" if self.unit or not levels_unit(effect) else f" {levels_unit(effect)}"

    def slopes_after(self, j: int) -> list[Effect]:
        """Return the covariates' coefficients, if an entry is the last of its fit."""
        fit = self.entries[j].fit
        last = all(entry.fit != fit for entry in self.entries[j + 1 :])
        return self.slopes.get(fit, []) if last else []

    def places_of(self, effect: Effect) -> int:
        """Return the decimals of an effect, which those in its unit share."""
        alike = [entry.effect for entry in self.entries if entry.effect.unit == effect.unit]
        return places_for(alike, self.places)

    def failure_rows(self) -> list[Row]:
        """Return the rows that say why an analysis is lacking."""
        return [Row([reason], under=True) for reason in self.failures]

    def spread_of(self, effect: Effect) -> float:
        """Return the typical SD of an effect's outcome, so that its means share their decimals."""
        alike = [entry.effect for entry in self.entries if entry.effect.outcome == effect.outcome]
        spreads = [np.fmax(e.treated.sd, e.control.sd) for e in alike if e.treated and e.control]
        known = [spread for spread in spreads if np.isfinite(spread)]
        if effect.estimated_by("quantile") and not known:
            known = [
                max(abs(e.treated.mean), abs(e.control.mean))
                for e in alike
                if e.treated and e.control
            ]
        return float(np.median(known)) if known else np.nan

    def places_of_events(self, effect: Effect) -> int:
        """Return the decimals of the percentages or rates of an effect's outcome."""
        pairs = [
            (e.treated.mean, e.control.mean)
            for e in (entry.effect for entry in self.entries)
            if e.treated
            and e.control
            and (e.outcome, e.quantity) == (effect.outcome, effect.quantity)
        ]
        if effect.quantity == "risk":
            return places_apart(pairs, figures=2, least=1)
        return places_apart(pairs, figures=3, least=0) if self.places is None else self.places

    def block_row(self, j: int) -> tuple[str, str, str] | None:
        """Return the heading, test and p-value above an entry, if a block of rows starts there."""
        blocks = [
            (e.fit, e.heading, (e.effect.compared or e.effect.factors) and e.effect.block)
            for e in self.entries
        ]
        entry = self.entries[j]
        pvalue = entry.effect.interaction
        if not entry.group or (j and blocks[j] == blocks[j - 1]):
            return None
        test = captions.test_name(entry.effect) if np.isfinite(pvalue) else ""
        return entry.heading, test, p_value(pvalue)


def measure_name(effect: Effect) -> str:
    """Name a fit by its scale, its use of the baseline and its weights."""
    kind = effect.scale.name
    if effect.names is None:
        return kind
    if effect.endpoint:
        kind = words.contrast(effect)
    elif effect.baseline == "change":
        kind += " in change from baseline"
    elif words.conditional(effect):
        kind = words.contrast(effect)
    elif effect.quantity != "mean" and effect.scale != ODDS_RATIO:
        kind = f"{effect.quantity} {kind}"
    if effect.among_compliers:
        kind += " in compliers"
    if effect.weights_for_loss:
        kind += (
            ", weighted for sampling and loss" if effect.names.weights else ", weighted for loss"
        )
    elif effect.names.weights:
        kind += ", weighted"
    return kind


def crude_or_adjusted(effect: Effect) -> str:
    """Say whether a fit is crude or adjusted; nothing if it is no fit of rows."""
    if effect.names is None:
        return ""
    return "Adjusted" if effect.covariates else "Crude"


def bounds_name(effect: Effect) -> str:
    """Name the bounds that stand in place of an estimate, if they do."""
    return f"{effect.bounds_method.title()} bounds" if effect.bounds else ""


def analysis_name(effect: Effect) -> str:
    """Name a fit by its adjustment and its measure."""
    name = f"{crude_or_adjusted(effect)} {measure_name(effect)}".strip()
    name = name[0].upper() + name[1:]
    return f"{name}, {bounds_name(effect)}" if effect.bounds else name


def _told_apart(effects: list[Effect]) -> list[str]:
    """Return, for one effect of each fit, what differs where two would read alike."""
    found = [""] * len(effects)
    kinds = [(analysis_name(e), e.compared, bool(e.factors)) for e in effects]
    for kind in set(kinds):
        same = [j for j, own in enumerate(kinds) if own == kind]
        if len(same) == 1:
            continue
        details: dict[int, list[str]] = {j: [] for j in same}
        # Moderators and two-level fits have no such details.
        known = _DETAILS if all(effects[j].estimator for j in same) else []
        for detail in known:
            texts = {j: detail(effects[j]) for j in same}
            tried = {(*details[j], texts[j]) for j in same}
            if len(tried) > len(set(map(tuple, details.values()))):
                details = {j: [*details[j], texts[j]] for j in same}
        times = Counter(map(tuple, details.values()))
        for j in same:
            if times[tuple(details[j])] > 1:
                details[j].append(f"fit {j + 1}")
            found[j] = ", ".join(filter(None, details[j]))
    return found


def entries_of(
    outcome: Any, fits: list[list[Effect]], names: list[str], bounded: dict[int, int]
) -> list[Entry]:
    """Return the rows of an outcome's fits, under any `names` that the user gave those.

    `bounded` has, by the place of some bounds, the place of the fit that they are for.
    """
    details = _told_apart([effects[0] for effects in fits])
    for j, own in bounded.items():
        details[j] = details[own] or details[j]
    entries = []
    for j, effects in enumerate(fits):
        for effect in captions.in_reading_order(effects):
            analysis, detail = analysis_name(effect), ""
            if names:
                analysis = names[j]
            elif details[j] and analysis == analysis_name(effects[0]):
                analysis, detail = f"{analysis} ({details[j]})", details[j]
            group = captions.caption(effect) or (effect.name if len(effects) > 1 else "")
            entries.append(
                Entry(outcome, analysis, group, effect, j, bool(names), detail, bounded.get(j))
            )
    return entries


def frame_of(entries: list[Entry], further: list[str]) -> pd.DataFrame:
    """Return the numbers of a table, with some `further` figures of its entries."""
    records = []
    for entry in entries:
        effect = entry.effect
        record: dict[str, Any] = {"scale": effect.scale.key}
        for name, arm in (("treated", effect.treated), ("control", effect.control)):
            if arm is None:
                continue
            for key, value in vars(arm).items():
                if key != "censored" and (key != "people" or np.isfinite(value)):
                    record[f"{key}_{name}"] = value
        if effect.levels is not None:
            record |= {"level_treated": effect.levels[1], "level_control": effect.levels[0]}
        record |= dict(zip(("estimate", "lower", "upper"), effect.figures, strict=True))
        if effect.bounds is not None:
            ends = effect.scale.inverse(np.array(effect.bounds))
            record |= {"lower_bound": ends[0], "upper_bound": ends[1]}
        record |= {"pvalue": effect.pvalue, "icc": effect.icc, "interaction": effect.interaction}
        figures = vars(entry) | {"se": effect.se, "nobs": effect.nobs}
        records.append(record | {name: figures[name] for name in further})
    keys = [(entry.outcome, entry.analysis, entry.group) for entry in entries]
    index = pd.MultiIndex.from_tuples(keys, names=["outcome", "analysis", "group"])
    frame = pd.DataFrame(records, index)
    if entries and frame["interaction"].isna().all():
        return frame.drop(columns="interaction")
    return frame
