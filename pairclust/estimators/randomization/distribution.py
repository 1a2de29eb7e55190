"""Randomization p-values, and the confidence sets that invert them."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import optimize

from pairclust._typing import Floats
from pairclust.estimators.randomization.tails import Window, exact_tail, smooth_tail
from pairclust.estimators.randomization.terms import Terms, all_sums

Alternative = Literal["two-sided", "greater", "less"]

Tail = Callable[[Terms, Floats, Floats], Floats]

_TIE = 1e-12
# Up to here every assignment's crossing points are listed; beyond, the p-value is searched.
_LISTED = 18


def extreme(values: Floats, alternative: Alternative) -> Floats:
    """Turn statistics so that larger is more extreme.

    The result e = |s| for two sides, s for "greater", and -s for "less".
    """
    return {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative](values)


@dataclass(frozen=True)
class Distribution:
    """The randomization distribution of A - t B; `draws` is None where it is enumerated.

    With pairs alone it serves the `studentized` statistic too, whose variance is then fixed.

    See "Randomization test" in docs/methods.md.
    """

    terms: Terms
    resolution: float
    alternative: Alternative
    draws: Floats | None = None
    studentized: bool = False

    @cached_property
    def symmetric(self) -> bool:
        """Whether every assignment has a mirror image, as it has with pairs alone."""
        if self.terms.drawn or (self.terms.options != 2).any():
            return False
        gaps = np.abs(self.terms.values[0::2] + self.terms.values[1::2])
        return bool((gaps <= 1e-13 * self.terms.magnitude).all())

    def _tolerance(self, a: float, b: float) -> float:
        return float(_TIE * (self.terms.magnitude @ np.abs([a, b])) + abs(a) * self.resolution)

    def _bars(self, mix: Floats) -> tuple[Floats, Floats]:
        """Turn the mix so that larger is more extreme, and give the bars that bound the tails."""
        bar = float(extreme(self.terms.observed @ mix, self.alternative)) - self._tolerance(*mix)
        if self.alternative == "two-sided" and not self.symmetric:
            return mix, np.array([bar, np.nextafter(-bar, np.inf)])
        return -mix if self.alternative == "less" else mix, np.array([bar])

    def _share(self, mix: Floats, tail: Tail = exact_tail) -> float:
        """Return the p-value of the statistic that mixes A and B."""
        turned, bars = self._bars(mix)
        if self.draws is not None:
            hits = np.count_nonzero(extreme(self.draws @ mix, self.alternative) >= bars[0])
            return (1 + int(hits)) / (1 + len(self.draws))
        if self.alternative == "two-sided" and bars[0] <= 0:
            return 1.0
        shares = tail(self.terms, turned, bars)
        if self.alternative != "two-sided":
            return float(shares[0])
        if self.symmetric:
            return float(2 * shares[0])
        # The tails are added as counts, so that 2 in 40 is 0.05 to the last digit.
        counts = shares * self.terms.size
        if tail is not smooth_tail:
            counts = np.rint(counts)
        return float(counts[0] + self.terms.size - counts[1]) / self.terms.size

    def pvalue(self, null: float) -> float:
        """Return the share of assignments at least as extreme as the observed one."""
        return self._share(np.array([1.0, -null]))

    def sums(self, limit: int = _LISTED) -> Floats | None:
        """Return A and B under the draws, or under all assignments if they are few enough."""
        if self.draws is not None:
            return self.draws
        if self.terms.log2_size <= limit or len(self.terms.options) == 1:
            return all_sums(self.terms.by_set())
        return None

    def _standard_error(self, mix: Floats) -> float:
        if not self.studentized:
            return 1.0
        return float(np.linalg.norm(self.terms.values[self.terms.starts] @ mix)) or 1.0

    def observed(self, mix: Floats) -> float:
        """Return the statistic that mixes A and B, under the assignment that happened."""
        return float(self.terms.observed @ mix) / self._standard_error(mix)

    def statistics(self, mix: Floats) -> Floats:
        """Return the statistic that mixes A and B, under each assignment."""
        sums = self.sums()
        if sums is None:
            # Too many to list: a fixed sample draws the same picture.
            sums = self.terms.sample(100_000, np.random.default_rng(0), self.terms.values)
        return sums @ mix / self._standard_error(mix)

    def accepted(self, alpha: float) -> list[tuple[float, float]]:
        """Return every effect whose p-value is above `alpha`."""
        a0, b0 = self.terms.observed
        centre = float(a0 / b0)
        # Measured from the estimate, the observed statistic is -t B.
        shift = np.array([[1.0, 0.0], [-centre, 1.0]])
        spread = float(np.sqrt(np.sum((self.terms.values @ shift)[:, 0] ** 2)) / abs(b0))
        sums = self.sums()
        if sums is None:
            found = self._search(alpha, centre, spread)
        else:
            found = [(centre + a, centre + b) for a, b in self._sweep(alpha, sums @ shift, centre)]
        if not any(a < centre < b for a, b in found) and self.pvalue(centre) > alpha:
            found.append((centre, centre))
        return _merged(found, 1e-9 * spread, centre)

    def _sweep(self, alpha: float, sums: Floats, centre: float) -> list[tuple[float, float]]:
        """Return the accepted distances u from the estimate, by counting hits from left to right.

        `sums` holds each assignment's A and B, with A measured from the estimate. Its statistic
        is A - u B, and the observed one is -u B0. It is a hit, at least as extreme, where

            greater:    A - u (B - B0) >= 0
            less:       A - u (B - B0) <= 0
            two-sided:  (A - u B)^2 - (u B0)^2 = (A - u (B - B0)) (A - u (B + B0)) >= 0

        Each factor is a line in u. Far to the left it has the sign of its slope B -+ B0, or of A
        if that is zero, and it changes sign once, at A over the slope. So the hits far to the
        left, and a step of one at each root, give the p-value everywhere.
        """
        b0 = self.terms.observed[1]
        level = np.where(np.abs(sums[:, 0]) <= self._tolerance(1, centre), 0, sums[:, 0])
        slopes = [sums[:, 1] - b0]
        if self.alternative == "two-sided":
            slopes.append(sums[:, 1] + b0)
        far_left = np.full(len(sums), -1.0 if self.alternative == "less" else 1.0)
        roots = np.full((len(sums), 2), np.inf)
        for j, slope in enumerate(slopes):
            moves = np.abs(slope) > self._tolerance(0, 1)
            far_left *= np.sign(np.where(moves, slope, level))
            roots[moves, j] = level[moves] / slope[moves]
        roots.sort(axis=1)

        # A hit is lost at its first root and regained at its second; a miss does the reverse.
        # A product that is zero throughout is a tie, and so always a hit.
        steps = far_left[:, None] * [-1, 1]
        crossed = np.isfinite(roots) & (steps != 0)
        points, where = np.unique(roots[crossed], return_inverse=True)
        change = np.bincount(where, steps[crossed], len(points))
        hits = np.count_nonzero(far_left >= 0) + np.concatenate([[0], np.cumsum(change)])
        observed = self.draws is not None  # A Monte Carlo test counts it as one more draw.
        accepted = (hits + observed) / (len(sums) + observed) > alpha
        changes = np.flatnonzero(np.diff(np.concatenate([[False], accepted, [False]])))
        ends = np.concatenate([[-np.inf], points, [np.inf]])[changes]
        return list(zip(ends[0::2].tolist(), ends[1::2].tolist(), strict=True))

    def _search(self, alpha: float, centre: float, spread: float) -> list[tuple[float, float]]:
        """Find where the p-value crosses alpha, along an angle that reaches both infinities."""
        spread = spread or 1e-300

        def mix(angle: float) -> Floats:
            return np.array([1 - abs(angle), -(centre * (1 - abs(angle)) + spread * angle)])

        def excess(angle: float, tail: Tail = exact_tail) -> float:
            return self._share(mix(angle), tail) - alpha or -1e-300

        def accepts(angle: float) -> bool:
            rough = excess(angle, smooth_tail)
            return (rough if abs(rough) > 0.01 else excess(angle)) > 0

        def crossing(left: float, right: float, tail: Tail) -> float:
            return optimize.brentq(excess, left, right, (tail,), xtol=1e-11, maxiter=200)

        def limit(left: float, right: float) -> float:
            # A smooth guess is so close that the assignments which could decide the limit can be
            # listed once. Where it fails, as with many ties, every step counts them all.
            with suppress(ValueError):
                guess = crossing(left, right, smooth_tail)
                width = 0.05 * 2 ** (-self.terms.log2_size / 2)
                turned, bars = self._bars(mix(guess))
                # Neither a sum nor the bar moves further than this within the window.
                slope = np.abs(self.terms.values @ [1, -centre]) + spread * np.abs(
                    self.terms.values[:, 1]
                )
                margin = 2 * width * np.maximum.reduceat(slope, self.terms.starts).sum()
                margin += 2 * self._tolerance(*turned)
                if window := Window.of(self.terms, turned, bars, margin):
                    return crossing(guess - width, guess + width, window.tail)
            return crossing(left, right, exact_tail)

        # If no assignment has a larger B than the observed one, p falls away from the estimate.
        falls = self.terms.magnitude[1] <= abs(self.terms.observed[1]) * (1 + 1e-12)
        grid = [-1, -0.7, -0.5, 0, 0.5, 0.7, 1] if falls else np.linspace(-1, 1, 41).tolist()
        inside = [accepts(angle) for angle in grid]
        ends = [-math.inf] if inside[0] else []
        for (left, was), (right, now) in pairwise(zip(grid, inside, strict=True)):
            if was != now:
                angle = limit(left, right)
                ends.append(centre + spread * angle / max(1 - abs(angle), 1e-300))
        if inside[-1]:
            ends.append(math.inf)
        return list(zip(ends[0::2], ends[1::2], strict=True))


def _merged(
    intervals: list[tuple[float, float]], slack: float, centre: float
) -> list[tuple[float, float]]:
    """Close the gaps, and drop the slivers, that only rounding made."""
    merged: list[tuple[float, float]] = []
    for lower, upper in sorted(intervals):
        if merged and lower - merged[-1][1] <= slack:
            merged[-1] = (merged[-1][0], max(upper, merged[-1][1]))
        else:
            merged.append((lower, upper))
    return [(a, b) for a, b in merged if b - a > slack or a <= centre <= b]


def paired_t(sums: Floats, n_sets: Floats) -> Floats:
    """Return eq. 11's t statistics from columns of sums, then of sums of squares.

    See "Several effects" in docs/methods.md.
    """
    total, squares = np.split(sums, 2, axis=-1)
    # The floor gives identical terms a large finite t, the same in every such assignment.
    spread = np.maximum(squares - total**2 / n_sets, 1e-6 * squares) * n_sets / (n_sets - 1)
    return total / np.sqrt(np.where(spread > 0, spread, 1))


def over_standard_error(sums: Floats) -> Floats:
    """Divide the columns of sums by the roots of their variances, which follow them.

    See "Randomization test" in docs/methods.md.
    """
    total, variance = np.split(sums, 2, axis=-1)
    variance = np.maximum(variance, 1e-12 * total**2)
    return total / np.sqrt(np.where(variance > 0, variance, 1))


def over_spread(sums: Floats, spread: Floats) -> Floats:
    """Divide the columns of sums, which precede those of squares, by their fixed spread.

    See "Several effects" in docs/methods.md.
    """
    return np.split(sums / np.where(spread > 0, spread, 1), 2, axis=-1)[0]


def step_down(observed: Floats, batches: Iterable[Floats], sampled: bool) -> tuple[Floats, Floats]:
    """Return unadjusted and Westfall-Young step-down p-values; larger is more extreme.

    See "Several effects" in docs/methods.md.
    """
    order = np.argsort(observed, kind="stable")
    bar = observed[order] - 1e-8 * (1 + np.abs(observed[order]))
    single, maximum = np.full((2, len(bar)), float(sampled))
    total = int(sampled)
    for batch in batches:
        ranked = batch[:, order]
        single += (ranked >= bar).sum(axis=0)
        maximum += (np.maximum.accumulate(ranked, axis=1) >= bar).sum(axis=0)
        total += len(batch)
    back = np.argsort(order)
    return single[back] / total, np.maximum.accumulate(maximum[::-1])[::-1][back] / total
