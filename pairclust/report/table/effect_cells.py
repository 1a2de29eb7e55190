"""What every layout of the outcomes table prints of an effect: its tests, marks and first stage."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from pairclust._nouns import say
from pairclust.estimators.intervals import WEAK_F, critical_value
from pairclust.records import Effect
from pairclust.report.digits import apart_from, decimals, fixed, span
from pairclust.report.formats.grid import Row
from pairclust.report.table.entries import Entry, Section
from pairclust.report.text.facts import COMPLIERS_TEST
from pairclust.report.text.words import how_reassigned, studentized

_STARS = (0.1, 0.05, 0.01)
# How to get each of an entry's p-values, by its heading.
Tests = dict[str, Callable[[Entry], float]]


@dataclass(frozen=True)
class Layout:
    """The cells of a table and its notes. A wide one may be divided before any of its `breaks`.

    One that is `abridged` had no room for all the figures.
    """

    header: list[str]
    rows: list[Row]
    notes: list[str]
    align: str = "r"
    breaks: tuple[int, ...] = ()
    abridged: bool = False


@dataclass(frozen=True)
class Display:
    """What a table shows. `correction` heads the p-values that allow for several tests."""

    alpha: float
    stars: bool
    randomization: bool
    correction: str
    # Whether columns are so many that their headings must be short.
    crowded: bool = False
    statistic: str | None = None

    @property
    def level(self) -> str:
        """The level of the intervals."""
        return f"{100 * (1 - self.alpha):g}%"

    def tests(self, entries: list[Entry]) -> Tests:
        """Return the p-values that some entries have, by their headings."""
        tests: Tests = {"p": attrgetter("effect.pvalue")}
        if self.randomization:
            of_times = entries and all(entry.effect.endpoint for entry in entries)
            heading = "Rand. p" if self.crowded else "Randomization p"
            if of_times:
                heading = "Log-rank p"
            tests[heading] = attrgetter("pvalue_randomization")
        if any(np.isfinite(entry.pvalue_adjusted) for entry in entries):
            tests[self.correction] = attrgetter("pvalue_adjusted")
        return tests

    def stars_of(self, effect: Effect) -> str:
        """Return an effect's stars, if they are asked for."""
        return "*" * sum(effect.pvalue < level for level in _STARS) if self.stars else ""

    def first_stage(self, effect: Effect, places: int, interval: bool = True) -> dict[str, str]:
        """Return a complier effect's first stage, and its set, unless an `interval` shows that."""
        stage = effect.first_stage
        if stage is None:
            return {}
        text = fixed(stage.estimate, max(2, decimals(abs(stage.estimate))))
        if np.isfinite(stage.f):
            # Rounding must not lift a weak first stage to the threshold.
            text += f" (F = {apart_from(stage.f, int(stage.f < 100), WEAK_F)})"
        cells = {"First stage": text}
        parts = stage.accepted(effect.estimate, critical_value(self.alpha, effect.df, True))
        shown = interval and len(parts) == 1 if stage.anderson_rubin else stage.f >= WEAK_F
        if not shown and effect.se > 0:
            name = f"Anderson-Rubin {self.level} set"
            cells[name] = " and ".join(span(effect, ends, places) for ends in parts)
        return cells

    def notes(self, entries: list[Entry]) -> list[str]:
        """Explain those of these cells that the table has."""
        effects = [entry.effect for entry in entries]
        stages = [effect.first_stage for effect in effects if effect.first_stage]
        sentences = []
        if self.stars:
            marks = [f"{'*' * n}p<{level:.2f}" for n, level in enumerate(_STARS, 1)]
            sentences.append(f"{', '.join(marks)}.")
        if self.randomization:
            short = " (Rand. p)" if self.crowded else ""
            sentences.append(
                f"A randomization test{short} reassigns the {say('clusters')} "
                f"{how_reassigned(effects)}."
            )
            if how := studentized(effects, self.statistic):
                sentences.append(how)
            if any(effect.endpoint for effect in effects):
                sentences.append(
                    "For a time to an event, the randomization test is the log-rank test. It is of "
                    "any difference between the arms' curves, and not of the effect shown."
                )
            if any(np.isnan(entry.pvalue_randomization) for entry in entries):
                sentences.append("Where there is no randomization test, its cell is blank.")
        if stages:
            sentences.append("The first stage is the effect of assignment on take-up.")
        if any(stage.anderson_rubin for stage in stages):
            sentences.append(COMPLIERS_TEST)
        if any(stage.f < WEAK_F and not stage.anderson_rubin for stage in stages):
            sentences.append(f"Where its F is under {WEAK_F}, rely on the Anderson-Rubin set.")
        if any(effect.bounds for effect in effects):
            sentences.append(
                "Bounds are the lowest and highest effect that the missing outcomes allow, with "
                f"the {self.level} interval of Imbens and Manski in brackets."
            )
        return sentences


def entries_in(sections: list[Section]) -> list[Entry]:
    """Return the entries of all outcomes."""
    return [entry for section in sections for entry in section.entries]


def in_groups(sections: list[Section], rows_of: Callable[[Section], list[Row]]) -> list[Row]:
    """Return the rows of each outcome, under the heading of its group and above its failures."""
    rows = []
    for section in sections:
        if section.heading:
            rows.append(Row([section.heading], heading=True, panel=True))
        rows += [*rows_of(section), *section.failure_rows()]
    return rows
