"""The medical table with the analyses side by side: a row for an outcome, or for each arm."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import chain, count, groupby

import numpy as np

from pairclust.records import Effect
from pairclust.report import medical, words
from pairclust.report.digits import fixed, interval, p_value
from pairclust.report.effect_cells import Display, Layout, Tests, entries_in, in_groups
from pairclust.report.entries import Entry, Section, bounds_name, crude_or_adjusted
from pairclust.report.grid import Row

# The user's name for a fit, or else crude or adjusted; and "ratio", "difference" or neither.
Place = tuple[str, str]
# The effects that stand on one row.
Line = dict[Place, Entry]


def _family(effect: Effect) -> str:
    return "ratio" if effect.scale.is_ratio else "difference"


def _place(entry: Entry, by_family: bool) -> Place:
    if entry.named:
        return entry.analysis, ""
    return crude_or_adjusted(entry.effect), _family(entry.effect) if by_family else ""


def _subject(entry: Entry) -> tuple[object, ...]:
    """Return what two effects must share to stand beside the same description of the arms."""
    effect = entry.effect
    weights = effect.names and effect.names.weights
    of_arms = (effect.outcome, effect.quantity, str(effect.at), weights)
    average = effect.estimand in words.OVER_CLUSTERS
    take_up = effect.names and effect.names.take_up
    kind = () if entry.named else (take_up, effect.baseline == "change")
    moderators = tuple(column for column, _ in effect.subgroup), bool(effect.factors)
    return *of_arms, average, *kind, effect.bounds_method, effect.key, moderators


def _panels(section: Section, by_family: bool) -> list[list[Line]]:
    """Sort an outcome's effects into blocks of rows. A fit whose place is taken starts another."""
    panels: dict[tuple[object, int], dict[str, Line]] = {}
    for (_, subject), own in groupby(section.entries, lambda entry: (entry.fit, _subject(entry))):
        entries = list(own)
        place = _place(entries[0], by_family)
        for n in count():
            lines = panels.setdefault((subject, n), {})
            if not any(place in line for line in lines.values()):
                break
        for entry in entries:
            lines.setdefault(entry.group, {})[place] = entry
    return [list(lines.values()) for lines in panels.values()]


def _first(line: Line) -> Entry:
    """Return the effect whose arms a row describes."""
    return next(iter(line.values()))


def _sample(effect: Effect) -> list[tuple[float, int]]:
    return [(arm.n, arm.clusters) for arm in (effect.treated, effect.control) if arm]


def _capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


@dataclass(frozen=True)
class _Analysis:
    """The columns of one analysis. `measure` is what all its effects are, if they are alike."""

    place: Place
    measure: str
    named: bool
    counts: bool
    tests: Tests

    @classmethod
    def of(cls, place: Place, lines: list[Line], display: Display) -> "_Analysis":
        own = [line for line in lines if place in line]
        entries = [line[place] for line in own]
        measures = {entry.measure for entry in entries}
        counts = any(_sample(line[place].effect) != _sample(_first(line).effect) for line in own)
        measure = measures.pop() if len(measures) == 1 else ""
        return cls(place, measure, entries[0].named, counts, display.tests(entries))

    def header(self, display: Display) -> list[str]:
        name, family = self.place
        heading = _capitalized(f"{name} {self.measure or family or 'effect'}".strip())
        if self.named:
            heading = f"{name}: {self.measure}" if self.measure else name
        return [f"{heading} ({display.level} CI)", *self.tests, *["N"] * self.counts]

    def padded(self, *cells: str) -> list[str]:
        return [*cells, *[""] * (1 + len(self.tests) + self.counts - len(cells))]

    def cells(self, line: Line, section: Section, display: Display) -> list[str]:
        if (entry := line.get(self.place)) is None:
            return self.padded()
        effect = entry.effect
        text = interval(effect, section.places_of(effect)) + display.stars_of(effect)
        cells = [text + "†" * effect.cautioned]
        cells += [p_value(test(entry)) for test in self.tests.values()]
        if self.counts:
            cells.append(f"{effect.nobs:,}" if effect.nobs else "")
        return cells


@dataclass
class _Table:
    """Lays out rows. With `several_arms`, each arm has a row, and the control has one."""

    analyses: list[_Analysis]
    several_arms: bool
    by_family: bool
    display: Display
    # What the control was, for each arm that is compared with other controls than those shown.
    other_controls: list[str]

    @property
    def no_arms(self) -> list[str]:
        return [""] * (2 if self.several_arms else 3)

    def _line_rows(
        self, name: str, arms: list[str], line: Line, section: Section, under: bool
    ) -> list[Row]:
        """Return the row of some effects, and those of their first stages."""
        cells = [cell for own in self.analyses for cell in own.cells(line, section, self.display)]
        rows = [Row([name, *arms, *cells, fixed(_first(line).effect.icc, 3)], under=under)]
        stages = {
            place: self.display.first_stage(entry.effect, section.places_of(entry.effect))
            for place, entry in line.items()
        }
        for label in dict.fromkeys(label for own in stages.values() for label in own):
            texts = [a.padded(stages.get(a.place, {}).get(label, "")) for a in self.analyses]
            rows.append(Row([label, *self.no_arms, *chain(*texts)], under=True))
        return rows

    def _arm_rows(self, lines: list[Line], section: Section) -> list[Row]:
        """Return the control once, and then each arm."""
        effects = [_first(line).effect for line in lines]
        controls = {
            j: (medical.arm_cell(effect.control, effect, section), str(effect.control.clusters))
            for j, effect in enumerate(effects)
            if effect.control and not effect.factors
        }
        rows = []
        if controls:
            ((shown, _),) = Counter(controls.values()).most_common(1)
            name = words.arm_headings([effects[j] for j in controls])[1]
            reference = [a.padded("reference" * (a.place in lines[0])) for a in self.analyses]
            rows.append(Row([name, *shown, *chain(*reference)], under=True))
        for j, (line, effect) in enumerate(zip(lines, effects, strict=True)):
            name, arms = _arm_name(_first(line)), self.no_arms
            if j in controls and effect.treated:
                arms = [
                    medical.arm_cell(effect.treated, effect, section),
                    str(effect.treated.clusters),
                ]
                if controls[j] != shown:
                    where = ", ".join(
                        [section.name, *(level for _, level in effect.subgroup), name]
                    )
                    self.other_controls.append("{}: {} in {} clusters".format(where, *controls[j]))
                    name += "‡"
            rows += self._line_rows(name, arms, line, section, under=True)
        return rows

    def _interaction_rows(self, lines: list[Line]) -> list[Row]:
        """Return the test that the effects of subgroups or of a moderator differ, for each arm."""
        blocks: dict[tuple[str, str], Line] = {}
        for line in lines:
            for place, entry in line.items():
                effect = entry.effect
                if (effect.subgroup or effect.factors) and np.isfinite(effect.interaction):
                    blocks.setdefault(effect.block, {}).setdefault(place, entry)
        rows = []
        for line in blocks.values():
            name = words.interaction_name(_first(line).effect, len(blocks) > 1)
            texts = [
                a.padded("", p_value(line[a.place].effect.interaction) if a.place in line else "")
                for a in self.analyses
            ]
            rows.append(Row([name, *self.no_arms, *chain(*texts)], under=True))
        return rows

    def _panel_rows(self, title: str, lines: list[Line], section: Section, top: bool) -> list[Row]:
        """Lay out a block of rows. The `top` one has the outcome's name as its title."""
        first = _first(lines[0]).effect
        if not self.several_arms and len(lines) == 1 and not words.own_caption(first):
            arms = medical.both_arms(first, section)
            return self._line_rows(title, arms, lines[0], section, under=not top)
        rows = [Row([title], heading=top)]
        if self.several_arms:
            levels: dict[str, list[Line]] = {}
            for line in lines:
                effect = _first(line).effect
                parts = [level for _, level in effect.subgroup]
                level = ", ".join(filter(None, [*parts, "" if effect.is_contrast else effect.term]))
                levels.setdefault(level, []).append(line)
            if all(levels):
                rows = []
            for level, own in levels.items():
                if level:
                    rows.append(Row([f"{title}: {level}"]))
                rows += self._arm_rows(own, section)
        else:
            for line in lines:
                effect = _first(line).effect
                name = words.own_caption(effect) or effect.name
                arms = medical.both_arms(effect, section)
                rows += self._line_rows(name, arms, line, section, under=True)
        return rows + self._interaction_rows(lines)

    def rows_of(self, section: Section) -> list[Row]:
        """Lay out one outcome. A title has the measures that no column's heading gives."""
        told = {analysis.place for analysis in self.analyses if analysis.measure}
        rows: list[Row] = []
        above: list[str] = []
        for lines in _panels(section, self.by_family):
            effect = _first(lines[0]).effect
            own = [
                (a.place, line[a.place]) for line in lines for a in self.analyses if a.place in line
            ]
            untold = [e.measure for place, e in own if place not in told and e.measure != place[1]]
            measures = list(dict.fromkeys(untold))
            title = _title(effect)
            top = not rows and not title
            if not rows and title:
                rows.append(Row([section.name], heading=True))
            if top:
                title = section.name
            if not title:
                title = _capitalized("; ".join(dict.fromkeys(entry.measure for _, entry in own)))
            elif measures and measures != above:
                title += f" ({'; '.join(measures)})"
            rows += self._panel_rows(title, lines, section, top)
            above = measures
        return rows or [Row([section.name], heading=True)]


def _title(effect: Effect) -> str:
    """Name a block of rows that is more than an outcome's plain effects."""
    parts = [effect.key if effect.key != effect.compared else ""]
    if effect.subgroup:
        parts.append(effect.compared)
    if effect.factors:
        parts.append("With interactions")
    return ", ".join(filter(None, [*parts, bounds_name(effect)]))


def _arm_name(entry: Entry) -> str:
    """Name a row among those of the arms."""
    effect = entry.effect
    if effect.factors:
        return words.term_name(effect)
    return words.treated_name(effect) if effect.names else effect.name


def layout(sections: list[Section], display: Display) -> Layout:
    """Set crude beside adjusted, and ratios beside differences."""
    entries = entries_in(sections)
    effects = [entry.effect for entry in entries]
    families = [{_family(e.effect) for e in s.entries if not e.named} for s in sections]
    by_family = any(len(own) > 1 for own in families)
    lines = [line for s in sections for panel in _panels(s, by_family) for line in panel]
    places = list(dict.fromkeys(_place(entry, by_family) for entry in entries))
    # Within each family, the crude effect comes first.
    order = list(dict.fromkeys(family for _, family in places))
    if not any(entry.named for entry in entries):
        places.sort(key=lambda place: (order.index(place[1]), place[0] != "Crude"))
    display = replace(display, crowded=len(places) > 2)
    analyses = [_Analysis.of(place, lines, display) for place in places]
    several_arms = any(effect.arm for effect in effects)
    table = _Table(analyses, several_arms, by_family, display, [])
    rows = in_groups(sections, table.rows_of)

    treated, control = words.arm_headings(effects)
    header = ["", "Observed", "Clusters"] if several_arms else ["", treated, control, "Clusters"]
    breaks = []
    for j, analysis in enumerate(analyses):
        # A crude and an adjusted effect on one scale stay together.
        if j == 0 or analysis.named or analysis.place[1] != analyses[j - 1].place[1]:
            breaks.append(len(header))
        header += analysis.header(display)
    if any(np.isfinite(effect.icc) for effect in effects):
        header.append("ICC")

    sentences = medical.note_on_arms([_first(line).effect for line in lines])
    sentences += medical.note_on_times(sections)
    if sentences and not several_arms:
        sentences.append(f"Clusters are counted as {treated} + {control}.")
    if any(_describes_arms_otherwise(line) for line in lines):
        sentences.append("The arms are described as in the first analysis of their row.")
    if any(analysis.counts for analysis in analyses):
        sentences.append("N: the observations that an analysis has, in the two arms compared.")
    sentences += [*medical.note_on_effects(effects), *display.notes(entries)]
    notes = [" ".join(sentences)]
    if table.other_controls:
        notes.append(
            "‡ This arm is compared with the controls of its own sets. "
            f"{'; '.join(table.other_controls)}."
        )
    return Layout(header, rows, notes, breaks=tuple(breaks))


def _describes_arms_otherwise(line: Line) -> bool:
    """Tell whether the analyses of a row differ in their observations, or in the arms' levels."""
    first, *others = (entry.effect for entry in line.values())
    return any(
        _sample(other) != _sample(first)
        or (
            other.control
            and first.control
            and not np.isclose(other.control.mean, first.control.mean)
        )
        for other in others
    )
