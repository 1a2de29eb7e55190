"""The regression table of economics: a numbered column for each fit, with its sample beneath."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pairclust._nouns import say
from pairclust.records import Effect
from pairclust.report.digits import p_value
from pairclust.report.formats.grid import Row
from pairclust.report.table import economics
from pairclust.report.table.effect_cells import Display, Layout, Tests, entries_in
from pairclust.report.table.entries import Entry, Section, bounds_name
from pairclust.report.table.units import levels_unit
from pairclust.report.text import captions, words

# More columns than this go on in a further panel, below.
_MOST_COLUMNS = 6
# Controls that take more letters than this are listed in a note, and not in a row's name.
_LETTERS = 40
# A column's cells, by the name of their row.
Cells = dict[str, str]


@dataclass(frozen=True)
class _Column:
    """One fit, or one subgroup of it, with any bounds on its effects."""

    section: Section
    entries: list[Entry]

    @property
    def first(self) -> Entry:
        return self.entries[0]

    @property
    def effects(self) -> list[Effect]:
        """Its own effects, without bounds and contrasts of treated arms."""
        effects = [entry.effect for entry in self.entries]
        return [effect for effect in effects if not (effect.bounds or effect.against)]

    @property
    def measure(self) -> str:
        """What its effects are, with a detail only if the rows of controls do not tell it apart."""
        first = self.first
        twins = [
            entry
            for entry in self.section.entries
            if entry.detail
            and first.fit not in (entry.fit, entry.bounds_for)
            and entry.effect.terms == first.effect.terms
        ]
        return economics.as_an_economist(first if twins else replace(first, detail="")).measure

    @property
    def subtitle(self) -> str:
        """What tells it from the other columns of its outcome."""
        effect = self.first.effect
        parts = [self.first.analysis if self.first.named else ""]
        if self.first.role == "main":
            parts.append("main analysis")
        if effect.key != effect.compared:
            parts.append(effect.key)
        parts += [f"{column}: {level}" for column, level in effect.subgroup]
        return ", ".join(filter(None, parts))


def _columns(section: Section) -> list[_Column]:
    """Divide an outcome into columns. Bounds join the fit that they are bounds for."""
    columns: dict[object, _Column] = {}
    for entry in sorted(section.entries, key=lambda entry: entry.bounds_for is not None):
        fit = entry.fit if entry.bounds_for is None else entry.bounds_for
        key = (fit, entry.effect.key, entry.effect.subgroup)
        columns.setdefault(key, _Column(section, [])).entries.append(entry)
    return list(columns.values())


def _row_name(effect: Effect, several_arms: bool = False) -> str:
    """Name what an effect is the coefficient of."""
    if effect.factors:
        # The treatment has the name of its row in a plain column. A note says where it holds.
        (_, arm), *moderators = effect.factors
        treated = captions.treated_name(replace(effect, arm=arm if several_arms else ""))
        others = captions.term_name(replace(effect, factors=tuple(moderators), held_at=()))
        return captions.TIMES.join(filter(None, [treated, others]))
    if effect.is_contrast or effect.product:
        return captions.term_name(effect)
    if effect.names is None:
        return effect.name
    if effect.among_compliers:
        return f"{effect.names.take_up} (instrumented)"
    return ", ".join(filter(None, [captions.treated_name(effect), effect.term]))


def _coefficients(column: _Column, display: Display, tests: Tests) -> dict[str, Cells]:
    """Return, for each effect, its estimate under its own name and then what stands beneath it."""
    found: dict[str, Cells] = {}
    for entry in column.entries:
        effect = entry.effect
        name = _row_name(effect, len({e.factors[0] for e in column.effects if e.factors}) > 1)
        estimate, error = economics.estimate_cells(effect, column.section, display)
        cells = found.setdefault(name, {})
        if effect.bounds:
            cells |= {bounds_name(effect): estimate, f"{bounds_name(effect)}, interval": error}
            continue
        cells |= {name: estimate + "†" * effect.cautioned, "": error}
        cells |= {heading: p_value(test(entry)) for heading, test in tests.items()}
        cells |= display.first_stage(effect, economics.places_of(effect, column.section), False)
    return found


def _slopes(column: _Column, display: Display) -> dict[str, Cells]:
    """Return the covariates' coefficients, as `_coefficients` does the effects."""
    found = {}
    for slope in column.section.slopes.get(column.first.fit, []):
        estimate, error = economics.slope_cells(slope, display)
        found[slope.name] = {slope.name: estimate, "": error}
    return found


def _held(columns: list[_Column]) -> list[str]:
    """Say at which values of the moderators the terms of each column hold."""
    each: dict[str, list[str]] = {}
    for number, column in enumerate(columns, 1):
        several = len({e.factors[0] for e in column.effects if e.factors}) > 1
        held = [
            f"{_row_name(e, several)} is at {captions.held_at(e)}"
            for e in column.effects
            if e.factors and e.held_at
        ]
        if held:
            each.setdefault("; ".join(held), []).append(f"({number})")
    return [f"In {words.and_list(numbers)}, {held}." for held, numbers in each.items()]


def _sample(column: _Column) -> tuple[Cells, Cells]:
    """Describe the control arm and count the sample; by arm, if the arms have other controls."""
    effects = column.effects
    if not effects:
        return {}, {}
    level = f"Control {words.level(effects[0].quantity)} {levels_unit(effects[0])}".strip()
    arms = [
        effect for effect in effects if effect.control and effect.treated and not effect.factors
    ]
    if len(arms) < len(effects) or any(effect.term or effect.is_contrast for effect in effects):
        own_sample = effects[0].nobs, sum(size * n for size, n in effects[0].set_sizes)
        sample = max(effect.sample or own_sample for effect in effects)
        totals = dict(zip(("Observations", say("Clusters")), sample, strict=True))
        levels = {
            f"Control {effect.term}" if effect.term and not effect.is_contrast else level: cell
            for effect in effects
            if (cell := economics.control_cells(effect, column.section.places)[0])
        }
        return levels, {name: f"{n:,}" for name, n in totals.items() if n}
    shared = (
        len({(e.control.n, e.control.clusters, e.control.mean) for e in arms if e.control}) == 1
    )
    if arms[0].product:
        # Every factor has the same sample, and its own controls.
        levels = {
            f"{level}, without {e.product[0]}": economics.control_cells(e, column.section.places)[0]
            for e in arms
        }
        n, clusters = arms[0].nobs, sum(size * n for size, n in arms[0].set_sizes)
        return levels, {"Observations": f"{n:,}", say("Clusters"): f"{clusters:,}"}
    levels, counts = {}, {}
    for own in [arms] if shared else [[effect] for effect in arms]:
        counted = [arm for arm in (own[0].control, *(effect.treated for effect in own)) if arm]
        suffix = "" if shared else f", {_row_name(own[0])}"
        levels[level + suffix] = economics.control_cells(own[0], column.section.places)[0]
        counts[f"Observations{suffix}"] = f"{sum(arm.n for arm in counted):,.0f}"
        counts[say("Clusters") + suffix] = f"{sum(arm.clusters for arm in counted):,}"
    return levels, counts


def _interaction(column: _Column) -> Cells:
    """Return the test that the effects of subgroups or of a moderator differ."""
    tested = {
        effect.block: effect
        for effect in column.effects
        if (effect.subgroup or effect.factors) and np.isfinite(effect.interaction)
    }
    return {
        captions.interaction_name(e, len(tested) > 1): p_value(e.interaction)
        for e in tested.values()
    }


def _controls(columns: list[_Column]) -> tuple[dict[str, list[str]], list[str]]:
    """Return each set of controls that the columns use together, by its name; and notes on them."""
    uses = [column.first.effect.terms for column in columns]
    together: dict[tuple[bool, ...], list[str]] = {}
    for term in dict.fromkeys(term for own in uses for term in own):
        together.setdefault(tuple(term in own for own in uses), []).append(term)
    n_long = sum(len(", ".join(terms)) > _LETTERS for terms in together.values())
    sets: dict[str, list[str]] = {}
    notes: list[str] = []
    for terms in together.values():
        name = f"Controls: {', '.join(terms)}"
        if len(", ".join(terms)) > _LETTERS:
            name = "Controls" if n_long == len(together) == 1 else f"Controls, set {len(notes) + 1}"
            notes.append(f"{name}: {'; '.join(terms)}.")
        sets[name] = terms
    return sets or {"Controls": []}, notes


def _facts(column: _Column, controls: dict[str, list[str]]) -> list[Cells]:
    """Return what stands beneath a column's effects: its test, its sample and its controls."""
    effect = column.first.effect
    used = {name: "Yes" if set(own) & set(effect.terms) else "No" for name, own in controls.items()}
    return [_interaction(column), *_sample(column), used if effect.names else {}]


def _rows(columns: list[Cells], first: Sequence[str] = ()) -> list[Row]:
    """Return a row for each name that has a cell in any column, with some of them `first`."""
    names = dict.fromkeys([*first, *(name for cells in columns for name in cells)])
    rows = [Row([name, *(cells.get(name, "") for cells in columns)]) for name in names]
    return [row for row in rows if any(row.cells[1:])]


def _body(columns: list[_Column], controls: dict[str, list[str]], display: Display) -> list[Row]:
    """Lay out the effects of some columns, and under a rule their facts."""
    tests = display.tests([entry for column in columns for entry in column.entries])
    if display.stars:
        del tests["p"]
    effects = [_coefficients(column, display, tests) for column in columns]
    rows = []
    names = [name for own in effects for name in own]
    effects = [own | _slopes(column, display) for own, column in zip(effects, columns, strict=True)]
    for name in dict.fromkeys([*names, *(name for own in effects for name in own)]):
        own = _rows([found.get(name, {}) for found in effects], [name, "", *tests])
        rows.append(own.pop(0) if own and own[0].cells[0] == name else Row([name]))
        rows += [replace(row, under=True) for row in own]
    facts = zip(*(_facts(column, controls) for column in columns), strict=True)
    beneath = [row for cells in facts for row in _rows(list(cells))]
    return rows + [replace(row, ruled=j == 0) for j, row in enumerate(beneath)]


def _in_panels(sections: list[Section]) -> list[tuple[str, list[_Column]]]:
    """Divide the columns into panels: one for each group, and more where it is too wide."""
    panels: list[tuple[str, list[_Column]]] = []
    heading = ""
    for section in sections:
        heading = section.heading or heading
        columns = _columns(section)
        for start in range(0, len(columns), _MOST_COLUMNS):
            own = columns[start : start + _MOST_COLUMNS]
            if panels and panels[-1][0] == heading and len(panels[-1][1] + own) <= _MOST_COLUMNS:
                panels[-1][1].extend(own)
            else:
                panels.append((heading, own))
    return panels


def layout(sections: list[Section], display: Display) -> Layout:
    """Give each fit a numbered column."""
    panels = _in_panels(sections)
    every = [column for _, columns in panels for column in columns]
    measures = {column.measure for column in every}
    controls, on_controls = _controls(every)
    if all(_slopes(own, display) or not own.first.effect.terms for own in every) and any(
        section.slopes for section in sections
    ):
        controls, on_controls = {}, []
    rows: list[Row] = []
    start = 1
    for heading, columns in panels:
        numbers = [f"({j})" for j in range(start, start + len(columns))]
        rows.append(Row([heading, *numbers], heading=True, header=True))
        for names in (
            [column.section.name for column in columns],
            [column.subtitle for column in columns],
            [column.measure for column in columns if len(measures) > 1],
        ):
            if any(names):
                rows.append(Row(["", *names], header=True))
        rows += _body(columns, controls, display)
        start += len(columns)
    header, *rows = rows or [Row([""])]
    width = 1 + max((len(columns) for _, columns in panels), default=0)
    rows += [Row([f"{s.name}: {reason}"]) for s in sections for reason in s.failures]
    sentences = [f"Effect: {measure}." for measure in measures if len(measures) == 1]
    errors = "Standard errors, in parentheses,"
    note = " ".join(
        [*sentences, *_held(every), *economics.notes(entries_in(sections), display, errors)]
    )
    padded = header.cells + [""] * (width - len(header.cells))
    return Layout(padded, rows, [note, *on_controls], align="c")
