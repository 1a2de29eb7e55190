"""The within-cluster cross-products of each of the jackknife's units, a few units at a time."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement, pairwise

import numpy as np

from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.covariates import Column
from pairclust.estimators.sets import Sets
from pairclust.trial import Trial
from pairclust.trial.rows import Rows

# So many values of the design matrix, and so many of cross-products, are held at a time.
_ROWS, _PRODUCTS = 2**23, 2**20


def _each_column(
    rows: Rows, columns: tuple[Column, ...], responses: list[Floats], keep: Bools
) -> Iterator[Floats]:
    """Yield each covariate and each response of some rows, in the rows' own order."""
    variables = rows.variables
    n = int(keep.sum())
    if n < len(rows):
        places = np.flatnonzero(keep)
        variables = {name: variable.take(places) for name, variable in variables.items()}
        responses = [response[places] for response in responses]
    for column in columns:
        yield column.values(variables, n)
    yield from responses


def batches(first: int, last: int, width: int) -> Iterator[slice]:
    """Split some units into runs whose cross-products of `width` columns are small enough."""
    step = max(1, _PRODUCTS // width**2)
    return (slice(start, min(start + step, last)) for start in range(first, last, step))


class WithinClusters:
    """The cross-products of a trial's covariates, outcome and any take-up, about cluster means.

    Iterating yields runs of units, each with its units' cross-products and with the sum of those
    of its treated clusters with the responses. They are kept if they are few, and else worked out
    again, so that memory does not grow as the units times the square of the columns.
    """

    def __init__(self, trial: Trial, sets: Sets, responses: tuple[Floats, Floats] | None) -> None:
        """Take any `responses` in place of the trial's: their rows, and their cluster means."""
        self.trial, self.sets = trial, sets
        self.rows = trial.require_rows("A regression on covariates of the person")
        self.responses = [self.rows.outcome]
        means = [trial.means["covariates"], trial.outcome.mean]
        if responses is not None:
            self.responses, means[1] = list(responses[0]), responses[1]
        elif trial.take_up is not None and self.rows.take_up is not None:
            self.responses.append(self.rows.take_up)
            means.append(trial.take_up.mean)
        self.centres = np.column_stack(means).T

    def __iter__(self) -> Iterator[tuple[slice, Floats, Floats]]:
        if self.sets.units.n * len(self.centres) ** 2 <= 8 * _PRODUCTS:
            return iter(self._kept)
        return self._worked_out()

    @cached_property
    def _kept(self) -> list[tuple[slice, Floats, Floats]]:
        return [self._of_few_columns()] if len(self.centres) <= 2 else list(self._worked_out())

    def _of_few_columns(self) -> tuple[slice, Floats, Floats]:
        """Sum each product by cluster, which for so few is quicker than sorting the rows."""
        rows, sets, width = self.rows, self.sets, len(self.centres)
        columns = [own.values(rows.variables, len(rows)) for own in self.trial.covariates]
        columns += self.responses
        gaps = [own - mean[rows.cluster] for own, mean in zip(columns, self.centres, strict=True)]
        products = np.empty((len(sets.pair), width, width))
        for j, k in combinations_with_replacement(range(width), 2):
            each = gaps[j] * gaps[k] if rows.weight is None else gaps[j] * gaps[k] * rows.weight
            products[:, j, k] = products[:, k, j] = np.bincount(rows.cluster, each, len(products))
        products *= (sets.weight / self.trial.size)[:, None, None]
        of_treated = products[sets.treated, :, len(self.trial.covariates) :].sum(axis=0)
        of_units = sets.units.total(products.reshape(len(products), -1))
        return slice(0, sets.units.n), of_units.reshape(-1, width, width), of_treated

    @cached_property
    def _layout(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The rows' order by cluster and their ranks, the clusters' sizes, and the units' ends."""
        units = self.sets.units
        order = self.rows.order(len(self.sets.pair))
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))
        sizes = np.bincount(self.rows.cluster)
        ends = np.append(0, np.cumsum(np.bincount(units.of_cluster, sizes, units.n))).astype(int)
        return order, rank, sizes, ends

    def _clusters(self, first: int, last: int) -> slice:
        return slice(*np.searchsorted(self.sets.units.of_cluster, np.array([first, last])))

    def block(self, first: int, last: int) -> Floats:
        """Return the weighted columns of some units' rows, by cluster and about its means."""
        rows, own = self.rows, self._clusters(first, last)
        order, rank, sizes, ends = self._layout
        weight = np.repeat((self.sets.weight / self.trial.size)[own], sizes[own])
        if rows.weight is not None:
            weight *= rows.weight[order[ends[first] : ends[last]]]
        root = np.sqrt(weight, out=weight)
        keep = (rank >= ends[first]) & (rank < ends[last])
        places = rank[keep] - ends[first]
        block = np.empty((len(self.centres), len(places)))
        # Reading in order and writing to the sorted place is far faster than the reverse.
        for j, values in enumerate(_each_column(rows, self.trial.covariates, self.responses, keep)):
            block[j][places] = values
            block[j] -= np.repeat(self.centres[j, own], sizes[own])
            block[j] *= root
        return block

    def _worked_out(self) -> Iterator[tuple[slice, Floats, Floats]]:
        _, _, sizes, ends = self._layout
        width, n_covariates = len(self.centres), len(self.trial.covariates)
        firsts = np.flatnonzero(np.diff(ends[:-1] * width // _ROWS, prepend=-1)).tolist()
        for first, last in pairwise([*firsts, self.sets.units.n]):
            block, own = self.block(first, last), self._clusters(first, last)
            treated = np.repeat(self.sets.treated[own], sizes[own])
            for run in batches(first, last, width):
                edges = ends[run.start : run.stop + 1] - ends[first]
                span = slice(edges[0], edges[-1])
                of_treated = block[:, span] @ (block[n_covariates:, span] * treated[span]).T
                products = np.empty((len(edges) - 1, width, width))
                for k, (start, stop) in enumerate(pairwise(edges.tolist())):
                    part = block[:, start:stop]
                    products[k] = part @ part.T
                yield run, products, of_treated
            del block, part
