"""Risks, restricted means and the hazard ratio, from the weights at risk at each event time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.estimators.refits.jackknife import JackknifeUnits

Measure = Literal["hazard", "risk", "rmst"]

# So many cells of the sets' own tables are held at a time.
_BLOCK = 2**16


def _rows_by(codes: Ints, n: int) -> Callable[[int, int], Ints]:
    """Make a function that finds the rows whose codes lie from one value up to another."""
    order = np.argsort(codes, kind="stable")
    ends = np.append(0, np.cumsum(np.bincount(codes, minlength=n)))
    return lambda start, stop: order[ends[start] : ends[stop]]


@dataclass(frozen=True)
class RiskTable:
    """Weights at risk, and those of events and of competing events.

    Each has the shape (..., 2, times), with the control arm first.

    See "Time to an event" in docs/methods.md.
    """

    at_risk: Floats
    events: Floats
    competing: Floats

    @property
    def hazards(self) -> tuple[Floats, Floats]:
        """The chance of the event at each time, and that of any event."""
        ending = self.events + self.competing
        at_risk = np.where(ending > 0, np.maximum(self.at_risk, ending), 1)
        return self.events / at_risk, ending / at_risk

    @property
    def event_free(self) -> Floats:
        """The chance of no event of any kind just before each time."""
        after = np.cumprod(1 - self.hazards[1], axis=-1)
        return np.concatenate([np.ones_like(after[..., :1]), after[..., :-1]], axis=-1)

    @property
    def steps(self) -> Floats:
        """The rise of the Aalen-Johansen risk at each time."""
        return self.event_free * self.hazards[0]


@dataclass(frozen=True)
class Spells:
    """Rows on the grid of distinct event `times`.

    A row is at risk at the times from `first` up to, and without, `last`. Any event of its own is
    at the last of those. `cluster` places it among the jackknife's `units`.

    See "Time to an event" in docs/methods.md.
    """

    times: Floats
    first: Ints
    last: Ints
    event: Bools
    competing: Bools
    treated: Bools
    cluster: Ints
    weight: Floats
    units: JackknifeUnits

    @classmethod
    def of(
        cls,
        entry: Floats | None,
        exit: Floats,
        event: Bools,
        competing: Bools,
        treated: Bools,
        cluster: Ints,
        weight: Floats,
        units: JackknifeUnits,
    ) -> "Spells":
        """Place rows that are at risk after `entry`, up to and at `exit`."""
        times = np.unique(exit[event | competing])
        last = np.searchsorted(times, exit, side="right")
        first = np.zeros_like(last) if entry is None else np.searchsorted(times, entry, "right")
        return cls(times, first, last, event, competing, treated, cluster, weight, units)

    def _tabulate(self, rows: Ints | slice, cell: Ints, n_cells: int) -> list[Floats]:
        width = len(self.times) + 1
        weight = self.weight[rows]

        def total(place: Ints, weights: Floats) -> Floats:
            return np.bincount(cell * width + place, weights, n_cells * width).reshape(-1, 2, width)

        last = self.last[rows]
        # Summed from the end, so that the few who are left keep their digits.
        leaving = total(last, weight) - total(self.first[rows], weight)
        at_risk = np.cumsum(leaving[..., ::-1], axis=-1)[..., -2::-1]
        ends = [total(last, weight * own[rows])[..., 1:] for own in (self.event, self.competing)]
        return [at_risk[..., : width - 1], *ends]

    def _cleaned(self, parts: list[Floats]) -> RiskTable:
        """Set to zero what is below half the least weight of a row, which is rounding error."""
        return RiskTable(*(np.where(part > self.weight.min() / 2, part, 0) for part in parts))

    @cached_property
    def table(self) -> RiskTable:
        """The table of the whole trial."""
        parts = self._tabulate(slice(None), self.treated.astype(np.intp), 2)
        return self._cleaned([part[0] for part in parts])

    def without_each_unit(self) -> Iterator[RiskTable]:
        """Yield the tables of the trial without each unit, a few units at a time."""
        units = self.units
        unit = units.of_cluster[self.cluster]
        rows_of_units = _rows_by(unit, units.n)
        if units.grouped:
            rows_of_groups = _rows_by(units.group[unit], len(units.sizes))

        # The units of a stratum come together, so few groups are needed at a time.
        @lru_cache(8)
        def of_group(h: int) -> Floats:
            rows = rows_of_groups(h, h + 1)
            return np.concatenate(self._tabulate(rows, self.treated[rows].astype(np.intp), 2))

        whole = vars(self.table).values()
        step = max(1, _BLOCK // (len(self.times) + 1))
        for start in range(0, units.n, step):
            run = slice(start, min(start + step, units.n))
            rows = rows_of_units(start, run.stop)
            cell = 2 * (unit[rows] - start) + self.treated[rows]
            own = self._tabulate(rows, cell, 2 * (run.stop - start))
            if units.grouped:
                groups = np.stack([of_group(h) for h in units.group[run].tolist()], axis=1)
                own = [units.removed(*parts, run) for parts in zip(own, groups, strict=True)]
            yield self._cleaned([total - part for total, part in zip(whole, own, strict=True)])

    def at_end(self, by_time: Floats) -> Floats:
        """Look up, for each row, its arm's value at the last time that it is at risk."""
        return np.pad(by_time, ((0, 0), (1, 0)))[self.treated.astype(np.intp), self.last]

    def while_at_risk(self, by_time: Floats) -> Floats:
        """Sum, for each row, its arm's values over the times that it is at risk."""
        sums = np.pad(by_time, ((0, 0), (1, 0))).cumsum(axis=1)
        arm = self.treated.astype(np.intp)
        return sums[arm, self.last] - sums[arm, self.first]


def _over(numerator: Floats, denominator: Floats) -> Floats:
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _treated_share(table: RiskTable, beta: Floats) -> Floats:
    """Return the chance, under a log hazard ratio, that an event at each time is a treated one."""
    treated = table.at_risk[..., 1, :] * np.exp(beta)[..., None]
    return _over(treated, table.at_risk[..., 0, :] + treated)


def _newton_step(table: RiskTable, beta: Floats) -> tuple[Floats, Floats]:
    """Return the step of Cox's score equation with Breslow's ties, and its information."""
    share = _treated_share(table, beta)
    events = table.events.sum(axis=-2)
    score = (table.events[..., 1, :] - events * share).sum(axis=-1)
    information = (events * share * (1 - share)).sum(axis=-1)
    return _over(score, information), information


def has_hazard_ratio(table: RiskTable) -> Bools:
    """Tell whether each arm has an event while the other has someone at risk.

    See "Time to an event" in docs/methods.md.
    """
    compared = (table.events > 0) & (table.at_risk[..., ::-1, :] > 0)
    return np.asarray(compared.any(axis=-1).all(axis=-1))


def log_hazard_ratio(table: RiskTable, start: float = 0.0) -> Floats:
    """Solve Cox's equation. Where it has no root, one step from `start` stands in.

    See "Time to an event" in docs/methods.md.
    """
    finite = has_hazard_ratio(table)
    beta = np.full(finite.shape, start)
    for turn in range(200):
        step = _newton_step(table, beta)[0]
        # Far from the root the score is flat, and a whole step would overshoot.
        step = np.where(finite, np.clip(step, -1, 1), step if turn == 0 else 0)
        beta = beta + step
        if np.abs(step).max() < 1e-8:
            break
    return beta


def _step_coefficients(times: Floats, measure: Measure, at: float) -> Floats:
    """Return the derivative of an arm's risk or restricted mean by each step of its curve."""
    return np.ones(len(times)) if measure == "risk" else times - at


def levels(table: RiskTable, times: Floats, measure: Measure, at: float) -> Floats:
    """Return each arm's risk by `at`, or its restricted mean.

    See "Time to an event" in docs/methods.md.
    """
    total = table.steps @ _step_coefficients(times, measure, at)
    return total if measure == "risk" else at + total


def level_derivatives(spells: Spells, measure: Measure, at: float) -> Floats:
    """Return the derivative of its arm's risk or restricted mean by each row's weight.

    See "Time to an event" in docs/methods.md.
    """
    table = spells.table
    coefficients = _step_coefficients(spells.times, measure, at)
    of_event, of_any = table.hazards
    added = table.steps * coefficients
    later = added.sum(axis=1, keepdims=True) - added.cumsum(axis=1)
    by_event = _over(coefficients * table.event_free, table.at_risk)
    by_any = -_over(later, np.where(of_any < 1 - 1e-12, 1 - of_any, 0) * table.at_risk)
    own = spells.event * spells.at_end(by_event)
    own += (spells.event | spells.competing) * spells.at_end(by_any)
    return own - spells.while_at_risk(by_event * of_event + by_any * of_any)


def hazard_derivatives(spells: Spells, beta: float) -> Floats:
    """Return the derivative of the log hazard ratio by each row's weight.

    See "Time to an event" in docs/methods.md.
    """
    table = spells.table
    coefficient = np.array(beta)
    gaps = np.array([[0], [1]]) - _treated_share(table, coefficient)
    risks = np.array([[1], [np.exp(beta)]])
    hazards = risks * _over(table.events.sum(axis=0), (risks * table.at_risk).sum(axis=0))
    residuals: Floats = spells.event * spells.at_end(gaps) - spells.while_at_risk(gaps * hazards)
    return residuals / _newton_step(table, coefficient)[1]


def log_rank_scores(spells: Spells) -> Floats:
    """Return each row's event less the pooled Nelson-Aalen hazard over its time at risk.

    score = event - (H(exit) - H(entry)), for the pooled cumulative hazard H. See "Time to an event"
    in docs/methods.md.
    """
    pooled = _over(spells.table.events.sum(axis=0), spells.table.at_risk.sum(axis=0))
    return spells.event - spells.while_at_risk(np.tile(pooled, (2, 1)))


def risk_curves(spells: Spells) -> tuple[Floats, Floats]:
    """Return each arm's risk at each time, with its jackknife standard error.

    See "Time to an event" in docs/methods.md.
    """
    risk = spells.table.steps.cumsum(axis=-1)
    refits = (table.steps.cumsum(axis=-1) for table in spells.without_each_unit())
    return risk, np.sqrt(spells.units.variance(refits, risk))
