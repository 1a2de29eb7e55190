"""The outcomes table as medical journals print it: both arms, and the effect with its interval."""

import numpy as np

from pairclust._nouns import say
from pairclust.records import ArmCounts, Effect
from pairclust.report.digits import apart_from, decimals, fixed, interval, p_value, places_for
from pairclust.report.formats.grid import Row
from pairclust.report.table.effect_cells import Display, Layout, entries_in, in_groups
from pairclust.report.table.entries import Section
from pairclust.report.table.units import is_percentage
from pairclust.report.text import captions, words


def _level(arm: ArmCounts, effect: Effect, section: Section) -> str:
    """Write an arm's risk or rate."""
    places = section.places_of_events(effect)
    if is_percentage(effect):
        return f"{apart_from(arm.mean, places, 0, 100)}%"
    return apart_from(arm.mean, places, 0) + section.unit_of(effect)


def arm_cell(arm: ArmCounts, effect: Effect, section: Section) -> str:
    """Describe one arm."""
    places = section.places
    if effect.endpoint:
        cell = f"{arm.events:,.0f}/{arm.n:,.0f} ({words.amount(arm.time)})"
        if effect.quantity == "restricted mean":
            return (
                f"{cell}, {fixed(arm.mean, decimals(effect.at, 3) if places is None else places)}"
            )
        if effect.quantity == "risk" or effect.per != 1:
            return f"{cell}, {_level(arm, effect, section)}"
        return cell
    if np.isfinite(arm.events):
        return f"{words.fraction(arm)} ({_level(arm, effect, section)})"
    if is_percentage(effect):
        return f"{_level(arm, effect, section)}, n={words.fraction(arm)}"
    if places is None:
        spread = section.spread_of(effect)
        places = decimals(spread if np.isfinite(spread) else abs(arm.mean), 3)
    mean = f"{fixed(arm.mean, places)} ({fixed(arm.sd, places)})".removesuffix(" ()")
    return f"{mean}{section.unit_of(effect)}, n={words.fraction(arm)}"


def both_arms(effect: Effect, section: Section) -> list[str]:
    """Return both arms and their clusters."""
    treated, control = effect.treated, effect.control
    if effect.is_contrast and effect.sample and treated is None:
        return [f"n={effect.sample[0]:,} in all", "", str(effect.sample[1])]
    if treated is None or control is None:
        return [""] * 3
    arms = [arm_cell(arm, effect, section) for arm in (treated, control)]
    return [*arms, f"{treated.clusters} + {control.clusters}"]


def with_unit(heading: str, sections: list[Section]) -> str:
    """Head a column of the arms, with the unit of its rates if they all have the same."""
    unit = next((section.unit for section in sections), "")
    return f"{heading} ({unit})" if unit else heading


def _what_arms_show(effect: Effect, arm: ArmCounts) -> str:
    people = effect.require_names().unit == "person" and not arm.people < arm.n
    among = say("events/people") if people else "events/observations"
    if effect.endpoint:
        return f"{among} (time at risk)"
    if np.isfinite(arm.time):
        return "events/time at risk (rate)"
    if np.isfinite(arm.events):
        return f"{among} ({'%' if is_percentage(effect) else 'risk'})"
    if is_percentage(effect):
        return "the percentage, with the number of observations"
    if words.level(effect.quantity) != "mean":
        return f"the {effect.quantity}, with the number of observations"
    return "mean (SD), with the number of observations"


def note_on_arms(effects: list[Effect]) -> list[str]:
    """Explain the arms' cells that the table has, and no others."""
    kinds = [_what_arms_show(e, e.control) for e in effects if e.control and e.names]
    sentences = []
    if kinds:
        sentences.append(f"Arms show {'; or '.join(dict.fromkeys(kinds))}.")
    timed = [e for e in effects if e.endpoint and (e.quantity != "hazard" or e.per != 1)]
    if levels := sorted({"rate" if e.quantity == "hazard" else e.quantity for e in timed}):
        sentences.append(f"The figure after the time at risk is the {' or the '.join(levels)}.")
    if any(effect.names and effect.names.weights for effect in effects):
        sentences.append(
            "In a weighted row, means and percentages are weighted, but counts are not."
        )
    if any(effect.is_contrast and effect.treated and not effect.product for effect in effects):
        sentences.append(
            "A contrast has the arms that it adds first, and those that it subtracts next."
        )
    if any(effect.names and effect.names.other_factors for effect in effects):
        sentences.append("Treated and Control are all who were and were not given a row's factor.")
    return sentences + words.levels_note(effects)


def note_on_times(sections: list[Section]) -> list[str]:
    """Say in what the time at risk is counted, by the name of its column."""
    units: dict[str, list[str]] = {}
    for section in sections:
        for effect in (entry.effect for entry in section.entries):
            unit = effect.names and effect.names.exposure
            if effect.endpoint:
                unit = "days" if effect.endpoint.in_days else effect.outcome
            if unit and section.name not in units.setdefault(unit, []):
                units[unit].append(section.name)
    each = [
        f"{unit} ({', '.join(names)})" if len(units) > 1 else unit for unit, names in units.items()
    ]
    return [f"Time at risk: {'; '.join(each)}."] if units else []


def note_on_effects(effects: list[Effect], icc: bool) -> list[str]:
    """Say what the effects allow for, and spell out the abbreviations."""
    short = "CI: confidence interval."
    if icc:
        short += " ICC: intracluster correlation within arms."
    return [words.allowing_for_design("Effects", effects), short]


def layout(sections: list[Section], display: Display) -> Layout:
    """Give each effect a row. Arms that repeat the row above are left blank."""
    entries = entries_in(sections)
    effects = [entry.effect for entry in entries]
    tests = display.tests(entries)

    def rows_of(section: Section) -> list[Row]:
        rows = [Row([section.name], heading=True)]
        above = None
        for j, entry in enumerate(section.entries):
            effect = entry.effect
            places = section.places_of(effect)
            cells = [*both_arms(effect, section), fixed(effect.icc, 3)]
            if (block := section.block_row(j)) is not None:
                rows.append(Row([block[0], "", "", "", *block[1:]]))
            *arms, icc = [""] * 4 if cells == above and not entry.group else cells
            figures = [interval(effect, places) + display.stars_of(effect)]
            figures += [p_value(test(entry)) for test in tests.values()]
            rows.append(Row([entry.name, *arms, *figures, icc], under=bool(entry.group)))
            for name, text in display.first_stage(effect, places).items():
                rows.append(Row([name, "", "", "", text], under=True))
            for slope in section.slopes_after(j):
                figures = [interval(slope, places_for([slope])), p_value(slope.pvalue)]
                rows.append(Row([slope.name, "", "", "", *figures], under=True))
            above = cells
        return rows

    treated, control = captions.arm_headings(effects)
    arms = [with_unit(arm, sections) for arm in (treated, control)]
    header = ["", *arms, say("Clusters"), f"Effect ({display.level} CI)", *tests]
    if has_icc := any(np.isfinite(effect.icc) for effect in effects):
        header.append("ICC")
    sentences = note_on_arms(effects) + note_on_times(sections)
    if sentences:
        sentences.append(f"{say('Clusters')} are counted as {treated} + {control}.")
    sentences += [*note_on_effects(effects, has_icc), *display.notes(entries)]
    return Layout(header, in_groups(sections, rows_of), [" ".join(sentences)], breaks=(4,))
