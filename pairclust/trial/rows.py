"""The rows that enter an analysis, and their reduction to cluster means."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pairclust._tags import tagged
from pairclust._typing import Array, Bools, Floats, Ints
from pairclust.columns.covariates import Column, Variable
from pairclust.columns.source import Source
from pairclust.trial.reading.layout import renumber


def ratio(totals: Floats, sizes: Floats) -> Floats:
    """Divide, with NaN where the size is zero."""
    return totals / np.where(sizes > 0, sizes, np.nan)


def _taken(record: object, keep: Array) -> dict[str, Any]:
    """Pick the same entries from each array among a record's fields."""
    return {name: v[keep] for name, v in vars(record).items() if isinstance(v, np.ndarray)}


@tagged("Moments")
@dataclass(frozen=True)
class Moments:
    """Cluster means of one column, and the sampling variance of each mean.

    The means are held as `offset + centred`, so that differences keep their digits where the
    column is large and its spread is small. `resolution` is the rounding error of a mean.
    `spread` is the mean squared distance of a cluster's people from their mean. `events` counts the
    ones of a binary column, unweighted. With weights, `effective` is each cluster's effective size.
    """

    centred: Floats
    offset: float
    variance: Floats
    resolution: float
    proportion: bool
    binary: bool
    spread: Floats | None = None
    events: Floats | None = None
    effective: Floats | None = None

    @classmethod
    def unknown(cls, n_clusters: int) -> "Moments":
        """Return the moments of a column that no cluster has."""
        nothing = np.full(n_clusters, np.nan)
        return cls(nothing, 0.0, nothing, 0.0, False, False)

    def take(self, keep: Bools) -> "Moments":
        """Keep some clusters."""
        return replace(self, **_taken(self, keep))

    @property
    def mean(self) -> Floats:
        """The cluster means; NaN for a cluster with no outcome."""
        return self.centred + self.offset


@tagged("Rows")
@dataclass(frozen=True)
class Rows:
    """Columns with one entry for each row. The outcome is NaN in rows kept without it.

    A row stands for `count` people, whose weights or times add up to its `weight`. It is a whole
    cluster, or a round of one, where the `variance` of its mean is given.
    `inputs` are the columns behind an outcome that is an expression, by which a frame is known.
    `kept_clusters` marks the clusters to keep, where that is put off until the rows are `selected`.
    `person` numbers the people, and `own_baseline` is their mean before treatment, or NaN.
    `round` is the place of the row's round among those before treatment and then those after.
    An `absent` row is none of the data, but stands for a person who has only baseline rows.
    For a time to an event, the outcome is whether the `exit` is by that event.
    """

    source: Source
    cluster: Ints
    outcome: Floats
    variables: dict[str, Variable]
    weight: Floats | None = None
    population: Floats | None = None
    take_up: Floats | None = None
    count: Floats | None = None
    variance: Floats | None = None
    inputs: dict[str, Floats] = field(default_factory=dict)
    kept_clusters: Bools | None = None
    person: Ints | None = None
    own_baseline: Floats | None = None
    entry: Floats | None = None
    exit: Floats | None = None
    competing: Bools | None = None
    round: Ints | None = None
    absent: Bools | None = None

    @classmethod
    def bare(
        cls, cluster: Ints, weight: Floats | None = None, count: Floats | None = None
    ) -> "Rows":
        """Make rows that have only their clusters and what they stand for."""
        source = Source(None, len(cluster), None)
        return cls(source, cluster, np.zeros(len(cluster)), {}, weight=weight, count=count)

    def __len__(self) -> int:
        return len(self.cluster)

    def take(self, keep: Array) -> "Rows":
        """Keep some rows, by a mask or by their places."""
        if keep.dtype == bool and keep.all():
            return self
        arrays = _taken(self, keep)
        variables = {name: v.take(keep) for name, v in self.variables.items()}
        arrays["inputs"] = {name: values[keep] for name, values in self.inputs.items()}
        return replace(self, source=self.source.select(keep), variables=variables, **arrays)

    def of_clusters(self, keep: Bools) -> "Rows":
        """Keep the rows of some clusters, and number those from 0."""
        if keep.all():
            return self
        rows = self.take(keep[self.cluster])
        return replace(rows, cluster=renumber(rows.cluster, keep))

    def lazily_of_clusters(self, keep: Bools) -> "Rows":
        """Keep the rows of some clusters, but pick them out only once they are `selected`."""
        return self if keep.all() else replace(self.selected(), kept_clusters=keep)

    def present(self) -> "Rows":
        """Keep the rows that the data have."""
        return self if self.absent is None else self.take(~self.absent)

    def with_outcome(self) -> "Rows":
        """Keep the rows that have an outcome."""
        return self.take(~np.isnan(self.outcome))

    def size(self, count: Floats) -> Floats:
        """Return each cluster's total weight, which without weights is its `count` of people."""
        return count if self.weight is None else np.bincount(self.cluster, self.weight, len(count))

    def selected(self) -> "Rows":
        """Drop the rows of the clusters that are not to be kept."""
        return (
            self
            if self.kept_clusters is None
            else replace(self, kept_clusters=None).of_clusters(self.kept_clusters)
        )

    def _to_saved(self) -> dict[str, Any]:
        return vars(self.selected())

    def observations(self, n_clusters: int) -> Floats:
        """Count the observations of each cluster: its rows, or all that they stand for."""
        return np.bincount(self.cluster, self.count, n_clusters)

    def people(self, n_clusters: int) -> Floats:
        """Count the people of each cluster, or its observations if people are not told apart."""
        if self.person is None:
            return self.observations(n_clusters)
        firsts = np.unique(self.person, return_index=True)[1]
        return np.bincount(self.cluster[firsts], minlength=n_clusters).astype(float)

    def effective(self, n_clusters: int) -> Floats:
        """Return the number of unweighted observations that would give each mean its precision."""
        weight = np.ones(len(self)) if self.weight is None else self.weight
        squares = weight**2 if self.count is None else weight**2 / self.count
        total = np.bincount(self.cluster, squares, n_clusters)
        return np.bincount(self.cluster, weight, n_clusters) ** 2 / np.where(total > 0, total, 1)

    def order(self, n_clusters: int) -> Ints:
        """Return the places of the rows, sorted by cluster."""
        # Narrow integers get NumPy's radix sort.
        return np.argsort(self.cluster.astype(np.min_scalar_type(n_clusters)), kind="stable")

    def matrix(self, columns: tuple[Column, ...]) -> Floats:
        """Build a design matrix with one row for each column, the layout that is fast to scan."""
        matrix = np.empty((len(columns), len(self)))
        for j, column in enumerate(columns):
            matrix[j] = column.values(self.variables, len(self))
        return matrix

    def _means(self, values: Floats, size: Floats) -> Floats:
        """Average by cluster: by plain sums, unless their rounding could pass for variation."""
        weighted = values if self.weight is None else values * self.weight
        means = ratio(np.bincount(self.cluster, weighted, len(size)), size)
        if np.abs(values[:99] - means[self.cluster[:99]]).mean() > 1e-3 * np.abs(means).max():
            return means
        pivot, shift, _ = _about_pivot(values, self.cluster, self.weight, size)
        return pivot + shift

    def column_means(self, columns: tuple[Column, ...], n_clusters: int) -> Floats:
        """Average each column of a design matrix by cluster, one column at a time."""
        means = np.empty((n_clusters, len(columns)))
        size = np.bincount(self.cluster, self.weight, n_clusters) if columns else np.empty(0)
        shares: dict[str, Floats] = {}
        for j, column in enumerate(columns):
            name, pick = column.parts[0] if len(column.parts) == 1 else ("", 0)
            if isinstance(pick, int):
                values = column.values(self.variables, len(self))
                means[:, j] = self._means(values, size)
                continue
            # One cross-tabulation serves all the columns of a category.
            if name not in shares:
                cell = self.cluster * len(pick) + self.variables[name].values
                table = np.bincount(cell, self.weight, n_clusters * len(pick))
                shares[name] = table.reshape(n_clusters, -1) / size[:, None]
            means[:, j] = shares[name] @ pick
        return means


def _about_pivot(
    values: Floats, cluster: Ints, weight: Floats | None, size: Floats
) -> tuple[Floats, Floats, Floats]:
    """Centre on one value of each cluster, so that a constant has a variance of exactly 0."""
    pivot = np.full(len(size), np.nan)
    pivot[cluster] = values
    gap = pivot[cluster]
    np.subtract(values, gap, out=gap)
    total = np.bincount(cluster, gap if weight is None else gap * weight, len(size))
    return pivot, ratio(total, size), gap


def _offset(low: float, high: float) -> float:
    """Return the offset of the cluster means: near the data, and as near zero as can be."""
    offset = min(max(0.0, low), high)
    if high == low:
        return offset
    # Rounded towards zero, so that no person's own value outlives remove_data.
    step = 2.0 ** math.ceil(math.log2(high - low))
    return math.trunc(offset / step) * step


def _spread(
    rows: Rows, gap: Floats, shift: Floats, count: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """Return the within-cluster variances, and those of the means. `gap` is overwritten."""
    n = len(size)
    df = np.where(count > 1, count - 1, np.nan)
    if rows.weight is None:
        squares: Floats = np.bincount(rows.cluster, np.square(gap, out=gap), n)
        spread = np.maximum(ratio(squares, count) - shift**2, 0)
        return spread, spread / df
    gap -= shift[rows.cluster]
    squares = np.square(gap, out=gap)
    if rows.variance is not None:
        people = np.asarray(rows.count)
        squares += np.where(people > 1, rows.variance * (people - 1), 0)
        spread = ratio(np.bincount(rows.cluster, squares * rows.weight, n), size)
        return spread, spread / df
    squares *= rows.weight
    spread = ratio(np.bincount(rows.cluster, squares, n), size)
    squares *= rows.weight if rows.count is None else rows.weight / rows.count
    return spread, np.bincount(rows.cluster, squares, n) * count / (df * size**2)


def _is_binary(rows: Rows, shares: Floats, mean: Floats, spread: Floats) -> bool:
    """Tell whether values between 0 and 1 are of people who each have 0 or 1."""
    if rows.variance is None:
        return bool(((shares == 0) | (shares == 1)).all())
    # Only such people give a mean exactly this spread.
    return bool(np.allclose(spread, mean * (1 - mean), 1e-9, 1e-12) and spread.any())


def moments(rows: Rows, values: Floats, count: Floats, size: Floats) -> Moments:
    """Reduce a column without gaps to cluster means and their variances."""
    low, high = float(values.min()), float(values.max())
    offset = _offset(low, high)
    pivot, shift, gap = _about_pivot(values, rows.cluster, rows.weight, size)
    spread, variance = _spread(rows, gap, shift, count, size)
    proportion = low >= 0 and high <= 1
    binary = proportion and _is_binary(rows, values, pivot + shift, spread)
    events = None
    if binary and rows.weight is None:
        events = (pivot + shift) * count
    elif binary:
        people = values if rows.count is None else values * rows.count
        events = np.bincount(rows.cluster, people, len(size))
    return Moments(
        centred=pivot - offset + shift,
        offset=offset,
        variance=variance,
        resolution=float(2 * np.finfo(float).eps * abs(offset) + 1e-14 * (high - low)),
        proportion=proportion,
        binary=binary,
        spread=spread,
        events=events,
        effective=None if rows.weight is None else rows.effective(len(size)),
    )


@tagged("Baseline")
@dataclass(frozen=True)
class Baseline:
    """The rounds before treatment: their rows, and each cluster's observations and mean.

    With `indicator`, a cluster that has none stays in, and a further covariate marks it.
    """

    rows: Rows | None
    count: Floats
    outcome: Moments
    indicator: bool = False

    @classmethod
    def of(cls, rows: Rows, n_clusters: int, indicator: bool) -> "Baseline":
        """Reduce rows that all have an outcome."""
        count = rows.observations(n_clusters).astype(float)
        if not len(rows):
            return cls(rows, count, Moments.unknown(n_clusters), indicator)
        return cls(rows, count, moments(rows, rows.outcome, count, rows.size(count)), indicator)

    def take(self, keep: Bools) -> "Baseline":
        """Keep some clusters."""
        rows = None if self.rows is None else self.rows.lazily_of_clusters(keep)
        return Baseline(rows, self.count[keep], self.outcome.take(keep), self.indicator)
