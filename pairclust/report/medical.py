"""The outcomes table as medical journals print it: both arms, and the effect with its interval."""

import numpy as np

from pairclust.records import ArmCounts, Effect
from pairclust.report import words
from pairclust.report.digits import (
    apart_from,
    decimals,
    fixed,
    interval,
    p_value,
    percent,
)
from pairclust.report.entries import Section
from pairclust.report.grid import Row
from pairclust.scales import DIFFERENCE


def _arm_cell(arm: ArmCounts, spread: float, places: int | None) -> str:
    if np.isfinite(arm.time):
        places = decimals(arm.mean, 3) if places is None else places
        return f"{words.fraction(arm)} ({apart_from(arm.mean, places, 0)})"
    if np.isfinite(arm.events):
        return f"{words.fraction(arm)} ({percent(arm.mean)})"
    if places is None:
        places = decimals(spread if np.isfinite(spread) else abs(arm.mean), 3)
    mean = f"{fixed(arm.mean, places)} ({fixed(arm.sd, places)})".removesuffix(" ()")
    return f"{mean}, n={words.fraction(arm)}"


def _survival_cell(arm: ArmCounts, effect: Effect, places: int | None) -> str:
    cell = f"{arm.events:,.0f}/{arm.n:,.0f} ({words.amount(arm.time)})"
    if effect.quantity == "risk":
        return f"{cell}, {percent(arm.mean)}"
    if effect.quantity == "restricted mean":
        return f"{cell}, {fixed(arm.mean, decimals(effect.at, 3) if places is None else places)}"
    return cell


def _arm_cells(effect: Effect, section: Section) -> list[str]:
    """Return both arms, their clusters, and the ICC."""
    treated, control = effect.treated, effect.control
    if treated is None or control is None:
        return [""] * 4
    if effect.endpoint:
        arms = [_survival_cell(arm, effect, section.places) for arm in (treated, control)]
    else:
        spread = section.spread_of(effect)
        arms = [_arm_cell(arm, spread, section.places) for arm in (treated, control)]
    return [*arms, f"{treated.clusters} + {control.clusters}", fixed(effect.icc, 3)]


def _rows(section: Section, adjusted: bool) -> list[Row]:
    """Lay out one outcome. Arms that repeat the row above are left blank."""
    rows = [Row([section.name], heading=True)]
    above = None
    for j, entry in enumerate(section.entries):
        effect = entry.effect
        cells = _arm_cells(effect, section)
        if (block := section.block_row(j)) is not None:
            rows.append(Row([block[0], "", "", "", *block[1:]]))
        *arms, icc = [""] * 4 if cells == above and not entry.group else cells
        figures = [interval(effect, section.places_of(effect)), p_value(effect.pvalue)]
        if adjusted:
            figures.append(p_value(entry.pvalue_adjusted))
        rows.append(Row([entry.name, *arms, *figures, icc], under=bool(entry.group)))
        above = cells
    return rows


def _what_arms_show(effect: Effect, arm: ArmCounts) -> str:
    people = effect.require_names().unit == "person" and not arm.people < arm.n
    among = "events/people" if people else "events/observations"
    if effect.endpoint:
        return f"{among} (time at risk)"
    if np.isfinite(arm.time):
        return "events/time (rate)"
    if np.isfinite(arm.events):
        return f"{among} (%)"
    if words.level(effect.quantity) != "mean":
        return f"the {effect.quantity}, with the number of observations"
    return "mean (SD), with the number of observations"


def _note(effects: list[Effect], treated: str, control: str) -> str:
    """Explain the cells that the table has, and no others."""
    kinds = [_what_arms_show(e, e.control) for e in effects if e.control and e.names]
    sentences = []
    if kinds:
        sentences.append(f"Arms show {'; or '.join(dict.fromkeys(kinds))}.")
        if levels := {e.quantity for e in effects if e.endpoint} - {"hazard"}:
            sentences.append(
                f"The figure after the time at risk is the {' or the '.join(sorted(levels))}."
            )
        sentences.append(f"Clusters are counted as {treated} + {control}.")
    if any(effect.names and effect.names.weights for effect in effects):
        sentences.append(
            "In a weighted row, means and percentages are weighted, but counts are not."
        )
    sentences += words.levels_note(effects)
    sentences.append(words.allowing_for_design("Effects", effects))
    if any(effect.unit == ("risk", DIFFERENCE) for effect in effects):
        sentences.append("A risk difference is a proportion.")
    if any(np.isfinite(effect.icc) for effect in effects):
        sentences.append("ICC: intracluster correlation within arms.")
    return " ".join(sentences)


def layout(
    sections: list[Section], alpha: float, adjusted: bool
) -> tuple[list[str], list[list[Row]], str]:
    """Return the header, the rows of each outcome, and a note."""
    effects = [entry.effect for section in sections for entry in section.entries]
    treated, control = words.arm_headings(effects)
    header = ["", treated, control, "Clusters", f"Effect ({100 * (1 - alpha):g}% CI)", "p"]
    if adjusted:
        header.append("Adjusted p")
    if any(np.isfinite(effect.icc) for effect in effects):
        header.append("ICC")
    return header, [_rows(s, adjusted) for s in sections], _note(effects, treated, control)
