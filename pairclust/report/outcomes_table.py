"""The table of outcomes and effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_alpha
from pairclust.records import ArmCounts, Effect, HasRecords
from pairclust.report import words
from pairclust.report.digits import decimals, fixed, for_each, interval, p_value, places_for
from pairclust.report.grid import Row
from pairclust.report.labels import Labels
from pairclust.report.table import ReportTable


@dataclass(frozen=True)
class Entry:
    """One row of effects: its outcome as the user named it, its analysis and its group."""

    outcome: Any
    analysis: str
    group: str
    effect: Effect


def _analysis(effect: Effect, with_estimator: bool = False) -> str:
    """Name a fit by its adjustment and its scale."""
    kind = words.scale_name(effect.scale)
    if effect.control is None:
        return kind.capitalize()
    if effect.quantity != "mean" and effect.scale != "odds_ratio":
        kind = f"{effect.quantity} {kind}"
    if effect.among_compliers:
        kind += " in compliers"
    name = f"{'Adjusted' if effect.covariates else 'Crude'} {kind}"
    return f"{name} ({words.estimator(effect)})" if with_estimator else name


def entries_of(outcome: Any, given: Any, alpha: float) -> list[list[Entry]]:
    """Return the rows of each of an outcome's results."""
    listed = given if isinstance(given, list | tuple) else [given]
    named = given.items() if isinstance(given, Mapping) else [(None, result) for result in listed]
    fits = []
    for name, result in named:
        if not isinstance(getattr(result, "_results", result), HasRecords):
            raise TypeError(
                f"{outcome!r} holds a {type(result).__name__}, and not a fitted result."
            )
        fits.append((name, words.in_reading_order(result.records(alpha))))
    plain = [(_analysis(effects[0]), effects[0].compared) for _, effects in fits]
    entries = []
    for (name, effects), key in zip(fits, plain, strict=True):
        own = []
        for effect in effects:
            group = words.caption(effect) or (effect.name if len(effects) > 1 else "")
            analysis = str(name or _analysis(effect, plain.count(key) > 1))
            own.append(Entry(outcome, analysis, group, effect))
        entries.append(own)
    return entries


def frame_of(entries: list[Entry]) -> pd.DataFrame:
    """Return the numbers of a table."""
    records = []
    for effect in (entry.effect for entry in entries):
        record: dict[str, Any] = {"scale": effect.scale}
        for name, arm in (("treated", effect.treated), ("control", effect.control)):
            for key, value in vars(arm).items() if arm else ():
                record[f"{key.replace('people', 'n')}_{name}"] = value
        record |= dict(zip(("estimate", "lower", "upper"), effect.figures, strict=True))
        records.append(record | {n: getattr(effect, n) for n in ("pvalue", "icc", "interaction")})
    index = [(entry.outcome, entry.analysis, entry.group) for entry in entries]
    frame = pd.DataFrame(
        records, pd.MultiIndex.from_tuples(index, names=["outcome", "analysis", "group"])
    )
    return frame if frame["interaction"].notna().any() else frame.drop(columns="interaction")


def _arm_cell(arm: ArmCounts, spread: float, places: int | None) -> str:
    if np.isfinite(arm.time):
        places = decimals(arm.mean, 3) if places is None else places
        return f"{words.fraction(arm)} ({fixed(arm.mean, places)})"
    if np.isfinite(arm.events):
        return f"{words.fraction(arm)} ({fixed(100 * arm.mean, 1)}%)"
    places = decimals(spread, 3) if places is None else places
    mean = f"{fixed(arm.mean, places)} ({fixed(arm.sd, places)})".removesuffix(" ()")
    return f"{mean}, n={words.fraction(arm)}"


def _arm_cells(effect: Effect, places: int | None) -> list[str]:
    """Return both arms, their clusters, and the ICC."""
    treated, control = effect.treated, effect.control
    if treated is None or control is None:
        return [""] * 4
    arms = [_arm_cell(arm, np.fmax(treated.sd, control.sd), places) for arm in (treated, control)]
    return [*arms, f"{treated.clusters} + {control.clusters}", fixed(effect.icc, 3)]


def _subheading(entry: Entry, labels: Labels) -> tuple[str, str, str]:
    """Return what stands above a group of rows: its name, and any test with its p-value."""
    effect, name, test = entry.effect, entry.analysis, "interaction"
    if effect.compared == "arms":
        name, test = f"{name}, by arm", "equal effects"
    elif effect.compared:
        name += f", by {labels.column(effect.compared)}"
    return name, test if np.isfinite(effect.interaction) else "", p_value(effect.interaction)


def _rows(fits: list[list[Entry]], places: int | None, labels: Labels) -> list[Row]:
    """Lay out one outcome. Arms that repeat the row above are left blank."""
    every, rows, above = [entry.effect for fit in fits for entry in fit], [], None
    for fit in fits:
        heading = ("", "", "")
        for entry in fit:
            effect, cells = entry.effect, _arm_cells(entry.effect, places)
            if entry.group and heading != (heading := _subheading(entry, labels)):
                rows.append(Row([heading[0], "", "", "", *heading[1:]]))
            *arms, icc = [""] * 4 if cells == above and not entry.group else cells
            name = labels.column(entry.group) or entry.analysis
            if effect.cautioned:
                name += "†"
            shared = places_for([other for other in every if other.scale == effect.scale], places)
            figures = [interval(*effect.figures, shared), p_value(effect.pvalue)]
            rows.append(Row([name, *arms, *figures, icc], under=bool(entry.group)))
            above = cells
    return rows


def _arm_heading(effects: list[Effect], role: str, labels: Labels) -> str:
    """Name an arm by its label, if all effects share one that is a word or has been given one."""
    found = {str(getattr(effect.names, role)) for effect in effects if effect.names}
    label = found.pop() if len(found) == 1 else ""
    is_word = any(map(str.isalpha, label)) and label not in ("True", "False")
    return labels.column(label) if is_word or labels.column(label) != label else role.title()


def outcomes_table(
    results: Mapping[str, Any],
    *,
    alpha: float = 0.05,
    labels: Mapping[Any, str] | None = None,
    digits: int | Mapping[str, int] | None = None,
    title: str = "Outcomes and effects",
) -> ReportTable:
    """Set out each outcome by arm, with its effects, their intervals and the ICC.

    The arms' figures describe the rows of each fit as they are. An effect compares clusters within
    pairs, so it need not equal their contrast.

    Parameters
    ----------
    results : dict
        For each outcome's name, a result, a list of results (crude and adjusted, difference and
        ratio), or a dict of results by the name to print. Subgroups and several arms get a row
        for each effect, and the test that they differ.
    alpha : float
        0.05 gives 95% intervals.
    labels : dict, optional
        What to print for outcomes, arms and subgroups.
    digits : int or dict, optional
        Decimals of means and effects, for all outcomes or for some.
    title : str
        The title.

    Returns
    -------
    ReportTable
        Its ``frame`` has a row for each outcome, analysis and group. Ratios are ratios there too.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError(
            "outcomes_table takes a dict of fitted results, such as {'HIV': [crude, adjusted]}."
        )
    places, alpha = for_each(digits, list(results), "digits"), check_alpha(alpha)
    names, rows, entries = Labels(labels), [], []
    for outcome, given in results.items():
        fits = entries_of(outcome, given, alpha)
        rows += [Row([names.column(outcome)], heading=True), *_rows(fits, places[outcome], names)]
        entries += [entry for fit in fits for entry in fit]
    effects = [entry.effect for entry in entries]
    treated, control = (_arm_heading(effects, role, names) for role in ("treated", "control"))
    header = ["", treated, control, "Clusters", f"Effect ({100 * (1 - alpha):g}% CI)", "p", "ICC"]
    notes = [
        f"Arms show events/people (%), events/time (rate), or mean (SD). Clusters: {treated} + "
        f"{control}. Effects allow for clustering and matching; a risk difference is a "
        "proportion. ICC: intracluster correlation within arms."
    ]
    if any(effect.cautioned for effect in effects):
        notes.append("† The summary of this fit has a caution about its interval.")
    return ReportTable(frame_of(entries), title, header, rows, notes)
