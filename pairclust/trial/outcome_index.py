"""One index of a family of outcomes."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._options import check_option
from pairclust._typing import Floats, Ints
from pairclust.columns.numbers import read_measured
from pairclust.columns.source import Source, as_names
from pairclust.exceptions import DesignError, counted, listing, warn
from pairclust.trial.reading.dummies import arms_in
from pairclust.trial.rows import ratio

IndexMethod = Literal["mean", "inverse-covariance"]


def check_index(columns: Any, reverse: Any, method: Any) -> tuple[list[str], list[str]]:
    """Return the columns of an index, and those to be reversed."""
    check_option("method", method, IndexMethod)
    names, reverse = as_names(columns), as_names(reverse)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"An index needs the names of its columns; got {columns!r}.")
    if len(set(names)) < len(names):
        raise ValueError(f"An index takes each column once; got {listing(names, 20)}.")
    if stray := [name for name in reverse if name not in names]:
        raise ValueError(f"reverse names {listing(stray)}, which the index does not have.")
    return names, reverse


def _standardized(values: Floats, control: Ints, name: str) -> Floats:
    known = values[control][~np.isnan(values[control])]
    if len(known) < 2 or np.ptp(known) <= 1e-12 * np.abs(known).max():
        raise DesignError(
            f"{name} does not vary in the control arm, so it cannot be standardized. Leave it out."
        )
    return (values - known.mean()) / known.std(ddof=1)


def _inverse_covariance_weights(scores: pd.DataFrame) -> Floats:
    cov = scores.cov().to_numpy()
    if np.isnan(cov).any() or np.linalg.eigvalsh(cov)[0] <= 1e-10 * np.trace(cov):
        raise DesignError(
            f"The covariance of {listing(scores.columns)} has no usable inverse: a column repeats "
            "others, or two are seldom known together. Leave one out, or use method='mean'."
        )
    weights = np.linalg.solve(cov, np.ones(len(cov)))
    if (weights < 0).any():
        warn(
            f"The weight of {listing(scores.columns[weights < 0])} is negative, so a gain there "
            "lowers the index. method='mean' has no such weights."
        )
    return weights


def read_parts(source: Source, names: list[str], reverse: list[str]) -> pd.DataFrame:
    """Read the columns of an index, each turned so that more is better."""
    parts = {}
    for name in names:
        values, _ = read_measured(source, name, "in the index")
        parts[name] = -values if name in reverse else values
    return pd.DataFrame(parts)


def combined(parts: pd.DataFrame, people: Ints, control: Ints, method: IndexMethod) -> Floats:
    """Return every row's index, on the scale of some `people` and of their `control` arm.

    Both are places of rows, repeated where a row stands for several.
    """
    scores = pd.DataFrame(
        {name: _standardized(parts[name].to_numpy(), control, repr(name)) for name in parts}
    )
    weights = np.ones(parts.shape[1])
    if method != "mean":
        weights = _inverse_covariance_weights(scores.iloc[people])
    known = scores.notna().to_numpy()
    totals = known @ weights
    if n := int(np.sum((totals <= 0) & known.any(axis=1))):
        warn(f"The index is missing in {counted(n, 'row')} whose columns have no positive weight.")
    return _standardized(ratio(scores.fillna(0).to_numpy() @ weights, totals), control, "The index")


def outcome_index(
    data: Any,
    columns: list[str],
    *,
    treatment: Any,
    control: Any = None,
    reverse: Any = (),
    method: IndexMethod = "mean",
    missing_codes: Any = None,
) -> pd.Series:
    """Combine several outcomes into one index, in standard deviations of the control arm.

    Each column is standardized by the control arm's mean and SD. A row's index is the average of
    the columns that it has, and is standardized in the same way.

    Parameters
    ----------
    data : DataFrame
        One row for each person. It is never changed.
    columns : list of str
        The outcomes: numbers, booleans or yes/no.
    treatment, control
        As in `PairedClusterATE.from_formula`; there may be several arms.
    reverse : list of str, optional
        The columns in which less is better.
    method : {"mean", "inverse-covariance"}
        Weight the columns equally, as Kling, Liebman and Katz do; or as Anderson does, by the row
        sums of the inverse of their covariance, so that columns that are alike count for less.
    missing_codes : list or dict, optional
        As in `PairedClusterATE.from_formula`.

    Returns
    -------
    Series
        With the index of `data`. It is missing in a row that has none of the columns.

    References
    ----------
    Kling, J. R., Liebman, J. B. and Katz, L. F. (2007). Experimental analysis of neighborhood
    effects. *Econometrica* 75, 83-119.

    Anderson, M. L. (2008). Multiple inference and gender differences in the effects of early
    intervention. *Journal of the American Statistical Association* 103, 1481-1495.

    Examples
    --------
    >>> import pairclust as pc
    >>> data = pc.datasets.simulate_trial(rng=1)
    >>> index = pc.outcome_index(data, ["y", "x"], treatment="treat", reverse=["x"])
    >>> round(float(index[data["treat"] == 0].std()), 6)
    1.0
    """
    names, reverse = check_index(columns, reverse, method)
    source = Source.of(data).with_codes(missing_codes)
    arms = arms_in(source, treatment, control, find_control=True)
    parts = read_parts(source, names, reverse)
    index = combined(parts, np.arange(len(source)), np.flatnonzero(arms.codes == 0), method)
    return pd.Series(index, source.row_index, name="index")
