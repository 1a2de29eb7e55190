"""Covariate balance, within each pair and overall. The baseline table uses the same figures."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pairclust._typing import Floats, Ints
from pairclust.columns.covariates import Variable
from pairclust.estimators.ate import inverse_probability_levels
from pairclust.exceptions import DesignError, InferenceWarning, listing, warn
from pairclust.report.labels import DisplayLabels
from pairclust.trial import Trial
from pairclust.trial.roster import Roster
from pairclust.trial.rows import Rows, ratio
from pairclust.trial.trial import constant_within


def rows_and_roster(trial: Trial) -> tuple[Rows, Roster]:
    """Return the rows of a trial's complete sets, and their clusters."""
    trial = trial.take(trial.roster.complete[trial.roster.pair])
    rows = trial.require_rows("A balance table")
    if not rows.variables:
        raise DesignError("A balance table needs covariates: add them to the formula.")
    return rows, trial.roster


def _shown_levels(variable: Variable) -> list[tuple[int, Any]]:
    """List the code and the label of each category, but of two only the second."""
    levels = list(enumerate(np.asarray(variable.levels).tolist()))
    return levels[1:] if len(levels) == 2 else levels


def _measures(rows: Rows) -> Iterator[tuple[str, Floats, bool]]:
    """Yield each number and each category, with whether it is an indicator."""
    for variable in rows.variables.values():
        if variable.levels is not None:
            for code, level in _shown_levels(variable):
                yield f"{variable.name}[{level}]", (variable.values == code).astype(float), True
            continue
        for j, values in enumerate(variable.values.reshape(len(variable.values), -1).T):
            name = variable.name if variable.width == 1 else f"{variable.name}[{j}]"
            yield name, values, bool(np.isin(values, (0, 1)).all())


def line_labels(variables: Iterable[Variable], labels: DisplayLabels) -> list[str]:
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
    values: Floats, rows: Rows, cell: Ints, n_cells: int
) -> tuple[Floats, Floats, Floats]:
    """Return each cell's observations, mean and sum of squares, over the rows that have a value."""
    known = ~np.isnan(values)
    values = np.where(known, values, 0)
    count = np.bincount(cell, known if rows.count is None else known * rows.count, n_cells)
    weight = known * (1.0 if rows.weight is None else rows.weight)
    mass = np.bincount(cell, weight, n_cells)
    mean = ratio(np.bincount(cell, weight * values, n_cells), mass)
    squares = ratio(np.bincount(cell, weight * (values - mean[cell]) ** 2, n_cells), mass) * count
    squares[squares <= count * (1e-12 * mean) ** 2] = 0
    return count, mean, squares


def of_arms(
    values: Floats, rows: Rows, roster: Roster, n_arms: int, indicator: bool
) -> tuple[Floats, Floats, Floats]:
    """Return each arm's observations, mean and variance; that of an indicator is p (1 - p)."""
    count, mean, squares = _describe(values, rows, roster.arms[rows.cluster], n_arms)
    return count, mean, ratio(squares, count if indicator else count - 1)


def _of_sets(values: Floats, rows: Rows, roster: Roster, arm: int = 1) -> list[Floats]:
    """Describe the control and one arm of each set, as two columns."""
    n_arms = max(arm, roster.arms.max()) + 1
    cell = (n_arms * roster.pair + roster.arms)[rows.cluster]
    described = _describe(values, rows, cell, n_arms * roster.n_pairs)
    return [figure.reshape(-1, n_arms)[:, [0, arm]] for figure in described]


def _ratio(difference: Floats, spread: Floats) -> Floats:
    """Divide, taking no difference over no spread as perfect balance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0.0, difference / spread)


def _difference(mean: Floats) -> Floats:
    gap = mean[..., 1] - mean[..., 0]
    return np.where(np.abs(gap) <= 1e-12 * np.abs(mean).max(axis=-1), 0, gap)


def _pooled_sd(count: Floats, squares: Floats) -> Floats:
    return np.sqrt(squares.sum(axis=-1) / np.maximum(count.sum(axis=-1) - 2, 1))


def standardized(means: Floats, variances: Floats) -> Floats:
    """Divide differences of (control, treated) means by the root mean of two variances."""
    return _ratio(_difference(means), np.sqrt(variances.mean(axis=-1)))


def difference(
    values: Floats, rows: Rows, roster: Roster, arm: int, by_people: bool = True
) -> tuple[float, float, float]:
    """Return an arm's difference from the control as a crude fit has it, its error and its df."""
    count, means, _ = _describe(values, rows, rows.cluster, len(roster))
    weight = np.bincount(
        rows.cluster, ~np.isnan(values) * (1.0 if rows.weight is None else rows.weight), len(roster)
    )
    keep = (count > 0) & np.isin(roster.arms, (0, arm))
    keep &= (roster.by_arm(keep).min(axis=1) > 0)[roster.pair]
    if not roster.take(keep).has_variance:
        return np.nan, np.nan, np.nan
    sets = roster.take(keep).weighted(weight[keep] if by_people else np.ones(keep.sum()))
    nothing = np.empty((len(sets.pair), 0)), np.empty((1 + sets.units.n, 0))
    gaps = _difference(inverse_probability_levels(sets, means[keep], True, *nothing))
    se = float(np.linalg.norm(sets.units.scores(gaps[1:], gaps[0])))
    se *= se > 1e-12 * np.nanmax(np.abs(values))
    return float(gaps[0]), se, sets.units.df(sets.share_of_arm())


def _stratified_t(
    values: Floats, rows: Rows, roster: Roster, arm: int
) -> tuple[float, float, bool]:
    """Test the effect on the average cluster, with the jackknife of a stratified trial."""
    gap, se, df = difference(values, rows, roster, arm, by_people=False)
    t = float(_ratio(np.array(gap), np.array(se)))
    return t, float(2 * special.stdtr(df, -abs(t))), se > 0


def paired_t(values: Floats, rows: Rows, roster: Roster, arm: int = 1) -> tuple[float, float, bool]:
    """Test an arm against the control, in the sets that have both.

    Return t, its p-value, and whether the sets' differences vary.
    """
    if roster.strata is not None:
        return _stratified_t(values, rows, roster, arm)
    differences = _difference(_of_sets(values, rows, roster, arm)[1])
    differences = differences[~np.isnan(differences)]
    m = len(differences)
    if m < 2:
        return np.nan, np.nan, False
    varies = bool(np.ptp(differences) > 1e-12 * np.nanmax(np.abs(values)))
    t = float(_ratio(differences.mean(), varies * differences.std(ddof=1) / np.sqrt(m)))
    return t, float(2 * special.stdtr(m - 1, -abs(t))), varies


def _unpaired_t(values: Floats, rows: Rows, roster: Roster) -> tuple[float, float]:
    """Test the arms' cluster means; return t and its p-value."""
    means = _describe(values, rows, rows.cluster, len(roster))[1]
    count, centre, squares = _describe(means, Rows.bare(np.arange(len(roster))), roster.arms, 2)
    t = float(_ratio(_difference(centre), _pooled_sd(count, squares) * np.sqrt((1 / count).sum())))
    return t, float(2 * special.stdtr(len(roster) - 2, -abs(t)))


def by_pair(rows: Rows, roster: Roster, pairs: str) -> pd.DataFrame:
    """Tabulate standardised differences, t statistics and odds ratios within each pair."""
    lines, flat = {}, []
    for name, values, indicator in _measures(rows):
        count, mean, squares = _of_sets(values, rows, roster)
        if indicator:
            odds = (count * mean + 0.5) / (count * (1 - mean) + 0.5)
            lines[name, "odds ratio"] = odds[:, 1] / odds[:, 0]
            continue
        # A covariate of the cluster has no spread inside a pair: use that across the trial.
        if not constant_within(values, rows.cluster, len(roster))[1].any():
            lines[name, "std diff"] = standardized(mean, of_arms(values, rows, roster, 2, False)[2])
            continue
        # Inside a pair the SD is pooled, as in Table 3 of Wu and colleagues.
        lines[name, "std diff"] = _ratio(_difference(mean), _pooled_sd(count, squares))
        lines[name, "t"] = lines[name, "std diff"] / np.sqrt((1 / count).sum(axis=1))
        if np.isinf(lines[name, "t"]).any():
            flat.append(name)
    if flat:
        warn(
            f"{listing(flat)} has no spread inside some pairs, whose standardised difference is "
            "therefore infinite.",
            InferenceWarning,
        )
    index = pd.MultiIndex.from_tuples(list(lines), names=["covariate", "statistic"])
    columns = pd.Index(roster.pair_labels, name=pairs)
    return pd.DataFrame(np.array(list(lines.values())), index, columns)


def overall(rows: Rows, roster: Roster) -> pd.DataFrame:
    """Tabulate the arm means, with a t test on the pairs or, in one set, on the clusters."""
    lines = {}
    for name, values, indicator in _measures(rows):
        means, variances = of_arms(values, rows, roster, 2, indicator)[1:]
        if roster.n_pairs > 1:
            t, pvalue, _ = paired_t(values, rows, roster)
        else:
            t, pvalue = _unpaired_t(values, rows, roster)
        lines[name] = [*means, float(standardized(means, variances)), t, pvalue]
    columns = ["mean_control", "mean_treated", "std_diff", "t", "pvalue"]
    return pd.DataFrame.from_dict(lines, orient="index", columns=columns).rename_axis("covariate")


def standardized_differences(rows: Rows, roster: Roster) -> pd.DataFrame:
    """Return each pair's difference in means over the trial's SD, one scale for every row."""
    lines = {}
    for name, values, indicator in _measures(rows):
        variances = of_arms(values, rows, roster, 2, indicator)[2]
        lines[name] = standardized(_of_sets(values, rows, roster)[1], variances)
    return pd.DataFrame.from_dict(lines, orient="index", columns=roster.pair_labels)
