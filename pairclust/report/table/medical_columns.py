"""The medical table with the analyses side by side: a row for an outcome, or for each arm."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count, groupby

import numpy as np

from pairclust._nouns import say
from pairclust.records import Effect
from pairclust.report.digits import fixed, interval, p_value
from pairclust.report.formats.grid import Row
from pairclust.report.table import medical
from pairclust.report.table.effect_cells import Display, Layout, Tests, entries_in, in_groups
from pairclust.report.table.entries import Entry, Section, bounds_name, crude_or_adjusted
from pairclust.report.text import captions, words

# A column of effects: the user's name for a fit; in a plan "main" or "other"; or else "Crude" or
# "Adjusted".
Place = str
# The effects that stand on one row.
Line = dict[Place, Entry]

# A plan's table has no more columns than fit an upright page.
_MOST_COLUMNS = 9


def _place(entry: Entry) -> Place:
    if entry.role:
        return "other" if entry.role == "other" else "main"
    return _kind(entry)


def _kind(entry: Entry) -> str:
    return entry.analysis if entry.named else crude_or_adjusted(entry.effect)


def _subject(entry: Entry) -> tuple[object, ...]:
    """Return what two effects must share to stand beside the same description of the arms."""
    effect = entry.effect
    weights = effect.names and effect.names.weights
    of_arms = (effect.outcome, effect.quantity, str(effect.at), weights)
    average = effect.estimand in words.OVER_CLUSTERS
    take_up = effect.names and effect.names.take_up
    kind = () if entry.named else (take_up, effect.baseline == "change", effect.scale)
    moderators = tuple(column for column, _ in effect.subgroup), bool(effect.factors)
    return *of_arms, average, *kind, effect.bounds_method, effect.key, moderators


def _panels(section: Section) -> list[list[Line]]:
    """Sort an outcome's effects into blocks of rows. A fit whose place is taken starts another."""
    panels: dict[tuple[object, int], dict[str, Line]] = {}
    for (_, subject), own in groupby(section.entries, lambda entry: (entry.fit, _subject(entry))):
        entries = list(own)
        place = _place(entries[0])
        for n in count():
            lines = panels.setdefault((subject, n), {})
            if not any(place in line for line in lines.values()):
                break
        for entry in entries:
            lines.setdefault(entry.group, {})[place] = entry
    return [list(lines.values()) for lines in panels.values()]


def _first(line: Line) -> Entry:
    """Return the effect whose arms a row describes."""
    return min(line.values(), key=lambda entry: entry.role == "other")


def _sample(effect: Effect) -> list[tuple[float, int]]:
    return [(arm.n, arm.clusters) for arm in (effect.treated, effect.control) if arm]


def _capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


@dataclass(frozen=True)
class _Analysis:
    """The columns of one analysis. It has a `name` and a `measure` if its effects share them."""

    place: Place
    name: str
    measure: str
    named: bool
    role: str
    counts: bool
    tests: Tests

    @classmethod
    def of(cls, place: Place, lines: list[Line], display: Display) -> "_Analysis":
        own = [line for line in lines if place in line]
        entries = [line[place] for line in own]
        measures = {entry.measure for entry in entries}
        counts = any(_sample(line[place].effect) != _sample(_first(line).effect) for line in own)
        measure = measures.pop() if len(measures) == 1 else ""
        names = {_kind(entry) for entry in entries}
        name = names.pop() if len(names) == 1 else ""
        role = place if entries[0].role else ""
        return cls(place, name, measure, entries[0].named, role, counts, display.tests(entries))

    def header(self, display: Display) -> list[str]:
        heading = _capitalized(f"{self.name} {self.measure or 'effect'}".strip())
        if self.named:
            heading = f"{self.name}: {self.measure}" if self.measure else self.name
        elif self.role == "main" or (self.role and not self.name):
            heading += f", {self.role} analysis"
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
    icc: bool
    display: Display
    # What the control was, for each arm that is compared with other controls than those shown.
    other_controls: list[str]
    # The descriptions of arms that the outcome at hand has had, which no further scale repeats.
    shown: set[tuple[object, ...]] = field(default_factory=set)

    @property
    def no_arms(self) -> list[str]:
        return [""] * (2 if self.several_arms else 3)

    def _once(self, effect: Effect, arms: Sequence[str], of: str) -> list[str]:
        """Return the cells of some arms, or blanks if the same have stood above."""
        key = (of, effect.key, effect.subgroup, effect.term, *arms)
        repeated = key in self.shown
        self.shown.add(key)
        return self.no_arms if repeated else list(arms)

    def _line_rows(
        self, name: str, arms: list[str], line: Line, section: Section, under: bool
    ) -> list[Row]:
        """Return the row of some effects, and those of their first stages."""
        cells = [cell for own in self.analyses for cell in own.cells(line, section, self.display)]
        effect = _first(line).effect
        arms = self._once(effect, arms, captions.own_caption(effect))
        if self.icc:
            cells.append(fixed(effect.icc, 3) * any(arms))
        rows = [Row([name, *arms, *cells], under=under)]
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
            name = captions.arm_headings([effects[j] for j in controls])[1]
            reference = [a.padded("reference" * (a.place in lines[0])) for a in self.analyses]
            rows.append(
                Row([name, *self._once(effects[0], shown, name), *chain(*reference)], under=True)
            )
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
                    self.other_controls.append(
                        say("{}: {} in {} clusters").format(where, *controls[j])
                    )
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
            name = captions.interaction_name(_first(line).effect, len(blocks) > 1)
            texts = [
                a.padded("", p_value(line[a.place].effect.interaction) if a.place in line else "")
                for a in self.analyses
            ]
            rows.append(Row([name, *self.no_arms, *chain(*texts)], under=True))
        return rows

    def _panel_rows(self, title: str, lines: list[Line], section: Section, top: bool) -> list[Row]:
        """Lay out a block of rows. The `top` one has the outcome's name as its title."""
        first = _first(lines[0]).effect
        if not self.several_arms and len(lines) == 1 and not captions.own_caption(first):
            return self._line_rows(
                title, medical.both_arms(first, section), lines[0], section, not top
            )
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
                name = captions.own_caption(effect) or effect.name
                arms = medical.both_arms(effect, section)
                rows += self._line_rows(name, arms, line, section, under=True)
        return rows + self._interaction_rows(lines)

    def _untold(self, lines: list[Line], always: bool) -> str:
        """Say what a block's effects are, if any column's heading does not, or `always`."""
        own = [(a, line[a.place]) for line in lines for a in self.analyses if a.place in line]
        measures = list(dict.fromkeys(entry.measure for _, entry in own))
        unnamed = any(not analysis.name for analysis, _ in own)
        if not (always or unnamed or any(not analysis.measure for analysis, _ in own)):
            return ""
        if len(measures) > 1:
            each = [
                f"{e.analysis}: {e.measure}"
                if e.named
                else f"{_kind(e).lower()} {e.measure}".strip()
                for _, e in own
            ]
            return "; ".join(dict.fromkeys(each))
        if unnamed:
            first, *other = dict.fromkeys(_kind(entry).lower() for _, entry in own)
            return "; other: ".join([f"{first} {measures[0]}", *other])
        return measures[0]

    def rows_of(self, section: Section) -> list[Row]:
        """Lay out one outcome. A title has the measures that no column's heading gives."""
        rows: list[Row] = []
        above = ""
        self.shown.clear()
        for lines in _panels(section):
            title = _title(_first(lines[0]).effect)
            top = not rows and not title
            if not rows and title:
                rows.append(Row([section.name], heading=True))
            if top:
                title = section.name
            untold = self._untold(lines, always=not title)
            if not title:
                title = _capitalized(untold)
            elif untold and untold != above:
                title += f" ({untold})"
            rows += self._panel_rows(title, lines, section, top)
            above = untold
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
        return captions.term_name(effect)
    return captions.treated_name(effect) if effect.names else effect.name


def _abridged(analyses: list[_Analysis], icc: bool, room: int) -> tuple[list[_Analysis], bool]:
    """Leave figures out of a plan's table until it has room: the other analysis's, then the ICC."""
    *first, other = analyses
    only_p = {"p": other.tests["p"]}
    choices = [
        (other, icc),
        (replace(other, tests=only_p), icc),
        (replace(other, tests=only_p, counts=False), icc),
        (replace(other, tests={}, counts=False), icc),
        (replace(other, tests={}, counts=False), False),
    ]
    for other, icc in choices:
        if sum(len(analysis.padded()) for analysis in (*first, other)) + icc <= room:
            break
    return [*first, other], icc


def layout(sections: list[Section], display: Display) -> Layout:
    """Set the analyses side by side, with each further scale on a row of its own."""
    entries = entries_in(sections)
    effects = [entry.effect for entry in entries]
    lines = [line for section in sections for panel in _panels(section) for line in panel]
    places = list(dict.fromkeys(map(_place, entries)))
    if not any(entry.named for entry in entries):
        places.sort(key=lambda place: place not in ("main", "Crude"))
    planned = any(entry.role for entry in entries)
    display = replace(display, crowded=len(places) > 2 or planned)
    analyses = whole = [_Analysis.of(place, lines, display) for place in places]
    several_arms = any(effect.arm for effect in effects)
    treated, control = captions.arm_headings(effects)
    arms = ["Observed"] if several_arms else [treated, control]
    header = ["", *(medical.with_unit(arm, sections) for arm in arms), say("Clusters")]
    icc = any(np.isfinite(effect.icc) for effect in effects)
    if planned:
        analyses, icc = _abridged(whole, icc, _MOST_COLUMNS - len(header))
    table = _Table(analyses, several_arms, icc, display, [])
    rows = in_groups(sections, table.rows_of)

    breaks: list[int] = []
    for analysis in analyses:
        # A crude and an adjusted effect stay together.
        if not breaks or analysis.named:
            breaks.append(len(header))
        header += analysis.header(display)
    if icc:
        header.append("ICC")

    sentences = medical.note_on_arms([_first(line).effect for line in lines])
    sentences += medical.note_on_times(sections)
    if sentences and not several_arms:
        sentences.append(f"{say('Clusters')} are counted as {treated} + {control}.")
    if any(_describes_arms_otherwise(line) for line in lines):
        which = "main analysis" if planned else "first analysis of their row"
        sentences.append(f"The arms are described as in the {which}.")
    if any(analysis.counts for analysis in analyses):
        sentences.append("N: the observations that an analysis has, in the two arms compared.")
    sentences += [*medical.note_on_effects(effects, icc)]
    sentences += display.notes(entries)
    if abridged := analyses != whole:
        sentences.append("The appendix has all figures of the other analysis.")
    notes = [" ".join(sentences)]
    if table.other_controls:
        notes.append(
            "‡ This arm is compared with the controls of its own sets. "
            f"{'; '.join(table.other_controls)}."
        )
    return Layout(header, rows, notes, breaks=tuple(breaks), abridged=abridged)


def _describes_arms_otherwise(line: Line) -> bool:
    """Tell whether the analyses of a row differ in their observations, or in the arms' levels."""
    first, others = _first(line).effect, [entry.effect for entry in line.values()]
    return any(
        _sample(other) != _sample(first)
        or (
            other.control
            and first.control
            and not np.isclose(other.control.mean, first.control.mean)
        )
        for other in others
    )
