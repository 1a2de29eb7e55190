"""What a forest plot shows: its rows, and the text beside them."""

from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from pairclust._typing import Bools
from pairclust.records import Effect
from pairclust.report.digits import interval, p_value, places_for
from pairclust.report.formats.markup import wrap
from pairclust.report.table.units import unit_name
from pairclust.report.text import captions, words
from pairclust.scales import DIFFERENCE

# Beyond this many pairs there is no room for text, so they are sorted by their effect.
MOST_LISTED = 40
PAIRS_REMARK = "A pair's interval reflects only sampling inside its clusters."


@dataclass(frozen=True)
class Forest:
    """Lines, each named by its `key`, above any `overall` ones.

    Markers are sized by `weights`. `rough` marks the lines whose interval rests on a correction
    for zeros. `behind` is a second series on the same rows, such as the crude effects. The lines
    at the places in `headings` have no effect, and stand above a block with its test.
    """

    lines: list[Effect]
    weights: Any
    rows_are: str
    xlabel: str
    alpha: float
    series: str = "effect"
    overall: list[Effect] = field(default_factory=list)
    behind: list[Effect] = field(default_factory=list)
    rough: Any = False
    remarks: list[str] = field(default_factory=list)
    headings: dict[int, str] = field(default_factory=dict)
    places: int | None = None

    @property
    def listed(self) -> bool:
        """Whether the rows keep their order, and have text beside them."""
        return len(self.lines) <= MOST_LISTED or bool(self.headings)

    @property
    def ratio(self) -> bool:
        """Whether the axis is one of ratios."""
        return all(line.scale.is_ratio for line in self.lines)

    @property
    def hollow(self) -> Bools:
        """Which effects have a rough interval, or none."""
        lacking = [np.isnan(e.lower) and j not in self.headings for j, e in enumerate(self.lines)]
        return np.array(lacking) | self.rough


def axis_label(effects: list[Effect]) -> str:
    """Say what the horizontal axis shows."""
    outcome = ", ".join(dict.fromkeys(effect.outcome for effect in effects))
    outcome = outcome if len(outcome) < 30 else "Effect"
    scales = list(dict.fromkeys(words.contrast(effect) for effect in effects))
    if all(not effect.scale.is_ratio for effect in effects):
        measure = f"{scales[0]}, " if effects[0].endpoint and len(scales) == 1 else ""
        units = {unit_name(effect) for effect in effects} - {""}
        return f"{outcome}: {measure}treated minus control" + "".join(f" ({u})" for u in units)
    label = f"{outcome}: {' or '.join(scales)}, treated to control"
    return label if any(not e.scale.is_ratio for e in effects) else f"{label} (log scale)"


def _test(effect: Effect) -> str:
    if np.isnan(effect.interaction):
        return ""
    return f"p for {captions.test_name(effect)}: {p_value(effect.interaction)}"


def _line(effect: Effect, name: str, linear: bool) -> Effect:
    """Name a line. On the linear axis that differences need, a ratio can stand only as its log."""
    if linear and effect.scale.is_ratio:
        return replace(effect, key=f"{name} (log {words.contrast(effect)})", scale=DIFFERENCE)
    return replace(effect, key=name)


def _overall_name(effect: Effect, every: list[Effect]) -> str:
    parts = [captions.treated_name(effect)] if effect.arm else []
    parts += filter(None, [captions.term_name(effect)])
    if len({other.outcome for other in every}) > 1:
        parts.insert(0, effect.outcome)
    return ", ".join([*parts, "overall"]) if parts else "Overall"


def forest_of_effects(effects: list[Effect], overall: list[Effect], alpha: float) -> Forest:
    """Set out subgroups, arms or outcomes. Several blocks of them each get a heading."""
    linear = any(not effect.scale.is_ratio for effect in effects)
    blocks = [
        list(own) for _, own in groupby(captions.in_reading_order(effects), lambda e: e.block)
    ]
    lines: list[Effect] = []
    weights, headings = [], {}
    for block in blocks:
        first = block[0]
        names = [captions.caption(effect) or effect.name for effect in block]
        if first.compared and len(blocks) > 1:
            heading = first.key or first.compared
            which = [first.arm and captions.treated_name(first), captions.term_name(first)]
            if first.subgroup and any(which):
                heading = f"{', '.join(filter(None, which))}, by {heading}"
            elif first.term:
                heading = ": ".join(filter(None, [first.key, first.term]))
            headings[len(lines)] = _test(first)
            lines.append(Effect("", "", DIFFERENCE if linear else first.scale, key=heading))
            weights.append(np.nan)
            names = [", ".join(level for _, level in e.subgroup) or e.arm for e in block]
        elif first.subgroup and first.key == first.compared:
            # The column's name already stands above the rows.
            names = [captions.own_caption(effect) for effect in block]
        lines += [_line(effect, name, linear) for effect, name in zip(block, names, strict=True)]
        # Effects on different outcomes have no common precision to be sized by.
        alike = all(e.compared and e.se and e.outcome == first.outcome for e in effects)
        weights += [effect.se**-2 if alike else 1.0 for effect in block]
    single = len(blocks) == 1
    return Forest(
        lines,
        np.array(weights),
        effects[0].compared if single else "",
        axis_label(effects),
        alpha,
        overall=[_line(e, _overall_name(e, effects), linear) for e in overall],
        remarks=[_test(effects[0])] if single and _test(effects[0]) else [],
        headings=headings,
    )


def _count_columns(lines: list[Effect]) -> dict[str, list[str]]:
    """Return each arm's counts, by their headings."""
    arms = [line.treated for line in lines if line.treated and line.treated.n]
    if not arms:
        return {}
    unit = "N"
    if any(np.isfinite(arm.time) for arm in arms):
        unit = "events/time"
    elif all(np.isfinite(arm.events) for arm in arms):
        unit = "n/N"
    columns = {}
    both = [line.treated for line in lines], [line.control for line in lines]
    for name, counts in zip(captions.arm_headings(lines), both, strict=True):
        heading = "\n".join([*wrap(name, 14)[:3], unit])
        columns[heading] = [words.fraction(arm) if arm else "" for arm in counts]
    return columns


def text_columns(forest: Forest) -> dict[str, list[str]]:
    """Return the columns beside the plot, by their headings."""
    lines = forest.lines + forest.overall
    cells = []
    for j, line in enumerate(lines):
        alike = [e for e in lines if (e.outcome, e.unit) == (line.outcome, line.unit)]
        cells.append(
            forest.headings.get(j, interval(line, places_for(alike or [line], forest.places)))
        )
    heading = f"{'Ratio' if forest.ratio else 'Effect'}\n({100 * (1 - forest.alpha):g}% CI)"
    return _count_columns(lines) | {heading: cells}
