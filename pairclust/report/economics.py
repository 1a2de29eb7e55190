"""The outcomes table as economics journals print it: one line for an effect, with its tests."""

from dataclasses import replace

import numpy as np

from pairclust.records import Effect
from pairclust.report import words
from pairclust.report.digits import apart_from, decimals, fixed, p_value
from pairclust.report.entries import Entry, Section, analysis_name
from pairclust.report.grid import Row
from pairclust.scales import DIFFERENCE


def _control(effect: Effect, places: int | None) -> str:
    arm = effect.control
    if arm is None:
        return ""
    if places is None:
        places = decimals(arm.sd if np.isfinite(arm.sd) else abs(arm.mean), 3)
    # A standardized outcome has a mean of zero, but for rounding.
    mean = 0.0 if abs(arm.mean) < 1e-5 * arm.sd and np.isnan(arm.events) else arm.mean
    return f"{apart_from(mean, places, 0)} ({fixed(arm.sd, places)})".removesuffix(" ()")


def _cells(entry: Entry, section: Section, adjusted: bool) -> list[str]:
    effect = entry.effect
    places = section.places
    if places is None:
        alike = [other.effect.se for other in section.entries if other.effect.unit == effect.unit]
        places = decimals(np.fmin.reduce(alike))
    estimate = f"{fixed(effect.figures[0], places)} ({apart_from(effect.se, places, 0)})"
    tests = [effect.pvalue, entry.pvalue_randomization]
    if adjusted:
        tests.append(entry.pvalue_adjusted)
    return [
        _control(effect, section.places),
        estimate if effect.estimable else "not estimable",
        fixed(entry.effect_size, 2),
        *map(p_value, tests),
        f"{effect.nobs:,}" if effect.nobs else "",
    ]


def _rows(section: Section, adjusted: bool, shared: bool) -> list[Row]:
    """Lay out one outcome: on one line if it has one effect, named unless all share that name."""
    if len(section.entries) == 1 and not section.failures:
        (entry,) = section.entries
        name = section.name if shared else f"{section.name}: {entry.title}"
        if entry.effect.cautioned:
            name += "†"
        return [Row([name, *_cells(entry, section, adjusted)])]
    rows = [Row([section.name], heading=True)]
    for j, entry in enumerate(section.entries):
        if (block := section.block_row(j)) is not None:
            rows.append(Row([block[0], "", block[1], "", block[2]]))
        rows.append(Row([entry.name, *_cells(entry, section, adjusted)], under=bool(entry.group)))
    return rows


def _kind(entry: Entry) -> str:
    """Name an analysis inside a sentence. A name that has the user's own text stays as it is."""
    effect = entry.effect
    if entry.named or entry.analysis != analysis_name(effect):
        return entry.title
    if effect.unit == ("risk", DIFFERENCE) and not effect.endpoint:
        # To an economist, a difference in risks is one in means.
        effect = replace(effect, quantity="mean")
    return replace(entry, analysis=analysis_name(effect)).title.lower()


def layout(
    sections: list[Section], alpha: float, adjusted: bool
) -> tuple[list[str], list[list[Row]], str]:
    """Return the header, the rows of each outcome, and a note."""
    entries = [entry for section in sections for entry in section.entries]
    effects = [entry.effect for entry in entries]
    kinds = set(map(_kind, entries))
    _, control = words.arm_headings(effects)
    levels = dict.fromkeys(words.level(effect.quantity) for effect in effects)
    shown = " or ".join("mean (SD)" if level == "mean" else level for level in levels)
    header = [
        "",
        f"{control} {shown or 'mean (SD)'}",
        "Effect (SE)",
        "Effect in SDs",
        "p",
        "Randomization p",
    ]
    of_times = [effect.endpoint is not None for effect in effects]
    if of_times and all(of_times):
        header[-1] = "Log-rank p"
    header += ["Adjusted p", "N"] if adjusted else ["N"]
    sentences = [f"Effect: {kind}." for kind in kinds if len(kinds) == 1]
    sentences.append(words.allowing_for_design("Standard errors", effects))
    if any(effect.scale.is_ratio for effect in effects):
        sentences.append("For a ratio, the standard error is that of its log.")
    sentences.append("The effect in SDs is the difference divided by the control arm's SD.")
    sentences.append("N is the number of observations.")
    sentences += words.levels_note(effects)
    if any(of_times):
        sentences.append(
            "For a time to an event, the randomization test is the log-rank test. It is of any "
            "difference between the arms' curves, and not of the effect shown."
        )
    if any(effect.quantity in ("rate", "hazard") for effect in effects):
        sentences.append("For a rate or a hazard, the mean is events over time at risk.")
    if any(np.isnan(entry.pvalue_randomization) for entry in entries):
        sentences.append("Where there is no randomization test, its cell is blank.")
    return header, [_rows(s, adjusted, len(kinds) == 1) for s in sections], " ".join(sentences)
