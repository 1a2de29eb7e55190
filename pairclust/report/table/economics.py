"""The outcomes table as economics journals print it: one line for an effect, with its tests."""

from dataclasses import replace

import numpy as np

from pairclust.records import Effect
from pairclust.report.digits import apart_from, decimals, fixed, interval, p_value
from pairclust.report.formats.grid import Row, at_bracket
from pairclust.report.table.effect_cells import Display, Layout, Tests, entries_in, in_groups
from pairclust.report.table.entries import Entry, Section, analysis_name
from pairclust.report.text import captions, words
from pairclust.scales import DIFFERENCE


def control_cells(effect: Effect, places: int | None) -> tuple[str, str]:
    """Write the control arm's mean and its SD."""
    arm = effect.control or effect.controls
    if arm is None or not effect.of_control:
        return "", ""
    if places is None:
        places = decimals(arm.sd if np.isfinite(arm.sd) else abs(arm.mean), 3)
    # A standardized outcome has a mean of zero, but for rounding.
    mean = 0.0 if abs(arm.mean) < 1e-5 * arm.sd and np.isnan(arm.events) else arm.mean
    return apart_from(mean, places, 0), fixed(arm.sd, places)


def places_of(effect: Effect, section: Section) -> int:
    """Return the decimals of an effect: those of the least standard error in its unit."""
    alike = [other.effect.se for other in section.entries if other.effect.unit == effect.unit]
    places = decimals(np.fmin.reduce(alike))
    if section.places is None:
        return places
    return max(section.places, places - 1) if effect.slope_on else section.places


def estimate_cells(effect: Effect, section: Section, display: Display) -> tuple[str, str]:
    """Write an estimate, and in brackets its standard error."""
    places = places_of(effect, section)
    if not effect.estimable or effect.bounds is not None:
        centre, *limits = at_bracket(interval(effect, places))
        return centre, "".join(limits)
    estimate = fixed(effect.figures[0], places) + display.stars_of(effect)
    return estimate, "" if np.isnan(effect.se) else f"({apart_from(effect.se, places, 0)})"


def slope_cells(slope: Effect, display: Display) -> tuple[str, str]:
    """Write a covariate's coefficient, and in brackets its standard error."""
    places = decimals(slope.se)
    return fixed(slope.estimate, places) + display.stars_of(slope), f"({fixed(slope.se, places)})"


def _effect_rows(
    name: str, entry: Entry, section: Section, display: Display, tests: Tests
) -> list[Row]:
    """Return the row of an effect, and those of its first stage."""
    effect = entry.effect
    level = "{} ({})".format(*control_cells(effect, section.places)).removesuffix(" ()")
    # The controls' mean belongs beside the treatment's own term.
    level *= len(effect.factors) < 2 or bool(effect.constant)
    cells = [
        level and level + section.unit_of(effect),
        " ".join(estimate_cells(effect, section, display)).strip(),
        fixed(entry.effect_size, 2),
        *(p_value(test(entry)) for test in tests.values()),
        f"{effect.nobs:,}" if effect.nobs else "",
    ]
    stage = display.first_stage(effect, places_of(effect, section), interval=False)
    rows = [Row([name, *cells], under=bool(entry.group))]
    return rows + [Row([label, "", text], under=True) for label, text in stage.items()]


def _rows(section: Section, display: Display, tests: Tests, shared: bool) -> list[Row]:
    """Lay out one outcome: on one line if it has one effect, named unless all share that name."""
    if len(section.entries) == 1 and not (section.failures or section.slopes):
        (entry,) = section.entries
        name = section.name if shared else f"{section.name}: {entry.title}"
        if entry.effect.cautioned:
            name += "†"
        return _effect_rows(name, entry, section, display, tests)
    rows = [Row([section.name], heading=True)]
    for j, entry in enumerate(section.entries):
        if (block := section.block_row(j)) is not None:
            rows.append(Row([block[0], "", block[1], "", block[2]]))
        rows += _effect_rows(entry.name, entry, section, display, tests)
        for slope in section.slopes_after(j):
            cell = " ".join(slope_cells(slope, display))
            rows.append(Row([slope.name, "", cell, "", p_value(slope.pvalue)], under=True))
    return rows


def as_an_economist(entry: Entry) -> Entry:
    """Call a difference in risks a difference, unless the name has the user's own text."""
    effect = entry.effect
    if entry.named or entry.detail or effect.unit[:2] != ("risk", DIFFERENCE) or effect.endpoint:
        return entry
    effect = replace(effect, quantity="mean")
    return replace(entry, analysis=analysis_name(effect), effect=effect)


def _kind(entry: Entry) -> str:
    """Name an analysis inside a sentence."""
    title = as_an_economist(replace(entry, role="")).title
    return title if entry.named else title[0].lower() + title[1:]


def notes(entries: list[Entry], display: Display, errors: str = "Standard errors") -> list[str]:
    """Explain what both layouts print."""
    effects = [entry.effect for entry in entries]
    sentences = [words.allowing_for_design(errors, effects)]
    if any(effect.scale.is_ratio for effect in effects):
        sentences.append("For a ratio, the standard error is that of its log.")
    sentences += words.levels_note(effects)
    if any(effect.quantity in ("rate", "hazard") for effect in effects):
        sentences.append("For a rate or a hazard, the mean is events over time at risk.")
    return sentences + display.notes(entries)


def layout(sections: list[Section], display: Display) -> Layout:
    """Give each effect a row."""
    entries = entries_in(sections)
    effects = [entry.effect for entry in entries]
    kinds = set(map(_kind, entries))
    tests = display.tests(entries)
    _, control = captions.arm_headings(effects)
    levels = dict.fromkeys(words.level(effect.quantity) for effect in effects)
    shown = " or ".join("mean (SD)" if level == "mean" else level for level in levels)
    unit = next((f" {section.unit}" for section in sections if section.unit), "")
    header = [
        "",
        f"{control} {shown or 'mean (SD)'}{unit}",
        "Effect (SE)",
        "Effect in SDs",
        *tests,
        "N",
    ]
    sentences = [f"Effect: {kind}." for kind in kinds if len(kinds) == 1]
    sentences.append("The effect in SDs is the difference divided by the control arm's SD.")
    sentences.append("N is the number of observations.")
    rows = in_groups(sections, lambda section: _rows(section, display, tests, len(kinds) == 1))
    return Layout(header, rows, [" ".join([*sentences, *notes(entries, display)])], breaks=(4,))
