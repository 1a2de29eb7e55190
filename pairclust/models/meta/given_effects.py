"""Read pair effects that were computed elsewhere, for a meta-analysis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairclust._typing import Array, Floats
from pairclust.columns.numbers import read_numbers
from pairclust.columns.source import Source, as_series
from pairclust.exceptions import DesignError, named


@dataclass(frozen=True)
class Effects:
    """Checked effects, their variances or covariance matrix, and any regressors."""

    name: str
    labels: Array
    values: Floats
    cov: Floats
    regressors: dict[str, Floats]


def _matrix(cov: Any, index: pd.Index | None, m: int) -> Floats:
    if np.shape(cov) != (m, m):
        raise DesignError(
            f"cov must hold {m} variances or be a {m} by {m} matrix; got shape {np.shape(cov)}."
        )
    if isinstance(cov, pd.DataFrame) and index is not None and not cov.index.equals(index):
        if not (index.is_unique and set(cov.index) == set(index) == set(cov.columns)):
            raise DesignError("The labels of cov differ from those of the effects. Pass an array.")
        cov = cov.loc[index, index]
    return np.array(cov, dtype=float)


def _check_matrix(cov: Floats) -> None:
    sd = np.sqrt(np.diag(cov))
    correlation = cov / np.outer(sd, sd)
    if not np.isfinite(cov).all() or not np.allclose(correlation, correlation.T, atol=1e-8):
        raise DesignError("cov must be a symmetric matrix of finite numbers.")
    if np.linalg.eigvalsh(correlation)[0] <= 1e-10:
        raise DesignError(
            "cov is not positive definite: some combination of the effects has no variance. Pass "
            "the variances alone, or covariance='diagonal'."
        )


def _regressors(exog: Any, complete: Callable[[Any, str], Floats]) -> dict[str, Floats]:
    """Read the columns of `exog`, and name those that have no name as statsmodels does."""
    labelled = isinstance(exog, pd.Series | pd.DataFrame)
    regressors = {}
    n_varying = 0
    for key, column in pd.DataFrame(exog).items():
        numbers = complete(column if labelled else column.to_numpy(), "regressor")
        default = "const"
        if np.ptp(numbers):
            n_varying += 1
            default = f"x{n_varying}"
        name = key if isinstance(key, str) else default
        if name in regressors:
            raise DesignError(f"exog has two columns named {name!r}.")
        regressors[name] = numbers
    return regressors


def read_effects(effects: Any, cov: Any, exog: Any) -> Effects:
    """Check effects, variances and regressors; pandas inputs are aligned by index."""
    series = as_series(effects, "effects")
    m = len(series)
    index = series.index if isinstance(effects, pd.Series | pd.DataFrame) else None
    if m < 2:
        raise DesignError(f"At least two pairs are needed; got {m}.")
    source = Source(None, m, index)
    labels = series.index.to_numpy()

    def complete(values: Any, role: str) -> Floats:
        numbers = read_numbers(source.column(values, role), role)
        if np.isnan(numbers).any():
            raise DesignError(
                f"The {role} is missing or unknown for {named('pair', labels[np.isnan(numbers)])}. "
                "Fill it in, or leave the pair out."
            )
        return numbers

    values = complete(series, "effect")
    matrix = None if np.ndim(cov) < 2 or np.shape(cov)[1] == 1 else _matrix(cov, index, m)
    variances = complete(cov if matrix is None else np.diag(matrix), "variance")
    if (variances <= 0).any():
        raise DesignError(
            f"The variance is zero or negative for {named('pair', labels[variances <= 0])}. cov "
            "takes squared standard errors, which must be positive."
        )
    if matrix is not None:
        _check_matrix(matrix)

    regressors = {} if exog is None else _regressors(exog, complete)
    name = "effect" if series.name is None else str(series.name)
    return Effects(name, labels, values, variances if matrix is None else matrix, regressors)
