"""Covariate balance, within each pair and overall."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.covariates import Variable
from pairclust.exceptions import DesignError, InferenceWarning, listing, warn
from pairclust.report.labels import DisplayLabels
from pairclust.trial import Trial
from pairclust.trial.trial import constant_within


@dataclass(frozen=True)
class Arrangement:
    """Each row's cluster and weight, and each cluster's arm and, if there is one, its pair."""

    cluster: Ints
    treated: Bools
    weight: Floats | None = None
    pair: Ints | None = None
    pair_labels: pd.Index | None = None
    people: Floats | None = None

    @property
    def arm(self) -> Ints:
        """Each row's arm: 0 for control and 1 for treated."""
        return self.treated[self.cluster].astype(np.intp)

    def cells(self) -> tuple[Ints, int]:
        """Number the arms of the pairs; return each row's, and how many there are."""
        if self.pair is None:
            raise DesignError("Balance by pair needs pairs=.")
        return 2 * self.pair[self.cluster] + self.arm, 2 * (int(self.pair.max()) + 1)


def arrangement(trial: Trial) -> tuple[list[Variable], Arrangement]:
    """Take the covariates and the layout of a trial."""
    trial = trial.take(trial.roster.complete[trial.roster.pair])
    rows = trial.require_rows("A balance table")
    roster = trial.roster
    if not rows.variables:
        raise DesignError("A balance table needs covariates: add them to the formula.")
    labels = pd.Index(roster.pair_labels, name=trial.names.pairs)
    layout = Arrangement(rows.cluster, roster.treated, rows.weight, roster.pair, labels, rows.count)
    return list(rows.variables.values()), layout


def _shown_levels(variable: Variable) -> list[tuple[int, Any]]:
    """List the code and the label of each category, but of two only the second."""
    levels = list(enumerate(np.asarray(variable.levels).tolist()))
    return levels[1:] if len(levels) == 2 else levels


def _measures(variables: list[Variable]) -> Iterator[tuple[str, Floats, bool]]:
    """Yield each number and each category, with whether it is an indicator."""
    for variable in variables:
        if variable.levels is not None:
            for code, level in _shown_levels(variable):
                yield f"{variable.name}[{level}]", (variable.values == code).astype(float), True
            continue
        for j, values in enumerate(variable.values.reshape(len(variable.values), -1).T):
            name = variable.name if variable.width == 1 else f"{variable.name}[{j}]"
            yield name, values, bool(np.isin(values, (0, 1)).all())


def row_labels(variables: list[Variable], labels: DisplayLabels) -> list[str]:
    """Return what to print for each row of a balance table."""
    rows = []
    for variable in variables:
        name = labels.column(variable.name)
        if variable.levels is not None:
            levels = (labels.value(variable.name, level) for _, level in _shown_levels(variable))
            rows += [f"{name}: {level}" for level in levels]
        elif variable.width > 1:
            rows += [f"{name}[{j}]" for j in range(variable.width)]
        else:
            rows.append(name)
    return rows


def _describe(
    values: Floats, cell: Ints, n_cells: int, layout: Arrangement | None
) -> tuple[Floats, Floats, Floats]:
    """Return the rows, mean and sum of squares of cells, as (control, treated) columns."""
    weight, people = (None, None) if layout is None else (layout.weight, layout.people)
    count = np.bincount(cell, people, n_cells).astype(float)
    weight = np.ones(len(cell)) if weight is None else weight
    weight = weight * (count / np.bincount(cell, weight, n_cells))[cell]
    mean = np.bincount(cell, weight * values, n_cells) / count
    squares = np.bincount(cell, weight * (values - mean[cell]) ** 2, n_cells)
    squares[squares <= count * (1e-12 * mean) ** 2] = 0
    return count.reshape(-1, 2), mean.reshape(-1, 2), squares.reshape(-1, 2)


def _ratio(difference: Floats, spread: Floats) -> Floats:
    """Divide, taking no difference over no spread as perfect balance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0.0, difference / spread)


def _gap(mean: Floats) -> Floats:
    gap = mean[:, 1] - mean[:, 0]
    return np.where(np.abs(gap) <= 1e-12 * np.abs(mean).max(axis=1), 0, gap)


def _pooled_sd(count: Floats, squares: Floats) -> Floats:
    return np.sqrt(squares.sum(axis=1) / np.maximum(count.sum(axis=1) - 2, 1))


def standardized(gap: Floats, variances: Floats) -> Floats:
    """Divide differences by the root mean of two variances, which lie along the last axis."""
    return _ratio(gap, np.sqrt(variances.mean(axis=-1)))


def _variances(count: Floats, squares: Floats, indicator: bool) -> Floats:
    """Return each arm's variance; that of an indicator is p (1 - p)."""
    return squares / (count if indicator else np.maximum(count - 1, 1))


def by_pair(variables: list[Variable], layout: Arrangement) -> pd.DataFrame:
    """Tabulate standardised differences, t statistics and odds ratios within each pair."""
    arm = layout.arm
    cells = layout.cells()
    rows, flat = {}, []
    for name, values, indicator in _measures(variables):
        count, mean, squares = _describe(values, *cells, layout)
        if indicator:
            odds = (count * mean + 0.5) / (count * (1 - mean) + 0.5)
            rows[name, "odds ratio"] = odds[:, 1] / odds[:, 0]
            continue
        # A covariate of the cluster has no spread inside a pair: use that across the trial.
        if not constant_within(values, layout.cluster, len(layout.treated))[1].any():
            whole = _describe(values, arm, 2, layout)
            rows[name, "std diff"] = standardized(_gap(mean), _variances(whole[0], whole[2], False))
            continue
        # Inside a pair the SD is pooled, as in Table 3 of Wu and colleagues.
        rows[name, "std diff"] = _ratio(_gap(mean), _pooled_sd(count, squares))
        rows[name, "t"] = rows[name, "std diff"] / np.sqrt((1 / count).sum(axis=1))
        if np.isinf(rows[name, "t"]).any():
            flat.append(name)
    if flat:
        warn(
            f"{listing(flat)} has no spread inside some pairs, whose standardised difference is "
            "therefore infinite.",
            InferenceWarning,
        )
    index = pd.MultiIndex.from_tuples(list(rows), names=["covariate", "statistic"])
    return pd.DataFrame(np.array(list(rows.values())), index=index, columns=layout.pair_labels)


def overall(variables: list[Variable], layout: Arrangement) -> pd.DataFrame:
    """Tabulate the arm means, with a t test on the pairs or, without pairs, on the clusters."""
    arm = layout.arm
    n_clusters = len(layout.treated)
    size = np.bincount(layout.cluster, layout.weight, n_clusters)
    rows = {}
    for name, values, indicator in _measures(variables):
        count, mean, squares = _describe(values, arm, 2, layout)
        if layout.pair is None:
            weighted = values if layout.weight is None else values * layout.weight
            means = np.bincount(layout.cluster, weighted) / size
            n, centre, spread = _describe(means, layout.treated.astype(np.intp), 2, None)
            gap = _gap(centre)
            df = n_clusters - 2
            se = _pooled_sd(n, spread) * np.sqrt((1 / n).sum())
        else:
            gaps = _gap(_describe(values, *layout.cells(), layout)[1])
            gap = gaps.mean(keepdims=True)
            df = len(gaps) - 1
            se = gaps.std(ddof=1, keepdims=True) / np.sqrt(len(gaps))
        t = float(_ratio(gap, se)[0])
        difference = standardized(_gap(mean), _variances(count, squares, indicator))[0]
        rows[name] = [*mean[0], difference, t, 2 * special.stdtr(df, -abs(t))]
    columns = ["mean_control", "mean_treated", "std_diff", "t", "pvalue"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("covariate")


def standardised_gaps(variables: list[Variable], layout: Arrangement) -> pd.DataFrame:
    """Return each pair's difference in means over the trial's SD, one scale for every row."""
    arm = layout.arm
    cells = layout.cells()
    rows = {}
    for name, values, indicator in _measures(variables):
        count, _, squares = _describe(values, arm, 2, layout)
        mean = _describe(values, *cells, layout)[1]
        rows[name] = standardized(_gap(mean), _variances(count, squares, indicator))
    return pd.DataFrame.from_dict(rows, orient="index", columns=layout.pair_labels)
