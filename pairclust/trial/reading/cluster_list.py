"""Read a list of clusters that are yet to be paired or assigned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Array, Floats, Ints
from pairclust.columns.codes import MissingCodes
from pairclust.columns.covariates import Variable, read_variable
from pairclust.columns.factor import Factor
from pairclust.columns.labels import as_text, identifiers, read_labels
from pairclust.columns.source import Source
from pairclust.exceptions import DesignError, listing, warn


def named_variable(source: Source, name: str) -> Variable:
    """Read a column as a covariate."""
    return read_variable(Factor(str(name), source.column(name, "covariate", True)), source.codes)


def _warn_of_codes(variable: Variable) -> None:
    """Warn only: a code among the variables of a draw costs balance, and biases nothing."""
    try:
        MissingCodes().check(variable.name, variable.values)
    except DesignError:
        warn(
            f"{variable.name!r} holds a number far from all the others, which may be a code for a "
            "missing value. If it is, fill in the true value."
        )


@dataclass(frozen=True)
class ClusterList:
    """Clusters with one row each. `rank` is each row's place when sorted by `labels`."""

    source: Source
    labels: Array
    rank: Ints

    @classmethod
    def of(cls, clusters: Any, id: Any) -> "ClusterList":
        """Read the clusters; without `id`, the index labels them."""
        source = Source.of(clusters)
        if source.length < 2:
            raise DesignError("At least two clusters are needed.")
        if id is None:
            return cls(source, source.row_index.to_numpy(), np.arange(source.length))
        ids = identifiers(source, id, "id")
        if ids.codes.min() < 0:
            rows = listing(source.row_names(ids.codes < 0))
            raise DesignError(f"{ids.name!r} is missing in rows {rows}. Label every cluster.")
        if len(ids.levels) < source.length:
            raise DesignError(
                f"{ids.name!r} repeats {listing(ids.levels[ids.counts() > 1])}. Give one row for "
                "each cluster; average rows of people first, with groupby."
            )
        return cls(source, ids.levels[ids.codes], ids.codes)

    def frame(self, new: list[str]) -> pd.DataFrame:
        """Return a pandas copy of the clusters, to which the `new` columns can be added."""
        frame = self.source.frame
        if taken := [name for name in new if name in frame.columns]:
            raise DesignError(f"The clusters already have {listing(taken)}. Drop or rename it.")
        return self.source.as_pandas().copy()

    def places(self, labels: Any) -> Ints:
        """Find clusters by their labels, in any dtype; -1 for one that is not there."""
        own = pd.Index([as_text(label) for label in self.labels])
        if not own.is_unique:
            raise DesignError("Naming a cluster needs distinct labels of the clusters: pass id=.")
        return own.get_indexer([as_text(label) for label in labels])

    def _require(self, name: str, missing: Any) -> None:
        if missing.any():
            raise DesignError(
                f"{name!r} is missing for the clusters {listing(self.labels[missing])}. Fill it "
                "in, or leave those clusters or the variable out."
            )

    def matrix(
        self, names: list[str], every_level: bool = False, height: float = 1.0
    ) -> tuple[Floats, list[str]]:
        """Return variables as columns, categories as indicators, and each column's variable.

        With `every_level`, three or more categories each get an indicator of that `height`.
        """
        columns, owners = [], []
        for name in names:
            variable = named_variable(self.source.with_codes([]), name)
            self._require(name, variable.missing)
            if variable.levels is None:
                _warn_of_codes(variable)
            block = variable.values[:, None]
            if np.ptp(block) == 0:
                warn(f"{name!r} is the same for every cluster, and is left out.")
                continue
            if variable.levels is not None and every_level and variable.width > 2:
                block = np.where(block == np.arange(variable.width), height, 0.0)
            elif variable.levels is not None:
                block = (block == np.arange(1, variable.width)).astype(float)
            columns.append(block)
            owners += [name] * block.shape[1]
        if not columns:
            raise DesignError("on must name at least one variable that differs between clusters.")
        return np.hstack(columns), owners

    def strata(self, names: list[str]) -> tuple[Ints, list[str]]:
        """Number the combinations of some columns in sorted order, and describe each."""
        if not names:
            return np.zeros(len(self.rank), dtype=np.intp), ["the list"]
        columns = [read_labels(self.source.column(n, "strata"), "identifier") for n in names]
        for column in columns:
            self._require(column.name, column.codes < 0)
        codes = np.column_stack([column.codes for column in columns])
        kinds, stratum = np.unique(codes, axis=0, return_inverse=True)
        described = [
            ", ".join(f"{c.name}={c.levels[code]}" for c, code in zip(columns, kind, strict=True))
            for kind in kinds
        ]
        return stratum.ravel(), described
