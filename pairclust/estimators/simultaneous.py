"""The largest of several correlated t statistics."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pairclust._typing import Floats

_LOG2_DIRECTIONS = 15


@dataclass(frozen=True)
class LargestT:
    """The distribution of the largest absolute coordinate of a multivariate t.

    Such a vector is a radius times a direction, and the squared radius over the rank is F. So the
    chance of passing a threshold is an average, over a fixed even set of directions, of an exact
    tail. It is the same in every run, and also holds where the correlations are singular.

    See "Several effects" in docs/methods.md.
    """

    largest_coordinate: Floats
    rank: int
    df: float

    @classmethod
    def of(cls, correlation: Floats, df: float) -> "LargestT":
        """Work out the largest coordinate in each direction."""
        from scipy.stats import qmc

        values, vectors = np.linalg.eigh(correlation)
        real = values > 1e-10 * values[-1]
        root = (vectors[:, real] * np.sqrt(values[real]))[:, ::-1]
        points = qmc.Sobol(root.shape[1], scramble=False).random_base2(_LOG2_DIRECTIONS)
        # Half a step off the grid, so that no point is at an edge or at the centre.
        directions = special.ndtri(points + 0.5 ** (_LOG2_DIRECTIONS + 1))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return cls(np.abs(directions @ root.T).max(axis=1), root.shape[1], df)

    def tail(self, threshold: float) -> float:
        """Return the chance that some coordinate passes `threshold`."""
        squared = (threshold / self.largest_coordinate) ** 2
        if np.isinf(self.df):
            return float(special.chdtrc(self.rank, squared).mean())
        return float(special.fdtrc(self.rank, self.df, squared / self.rank).mean())

    def quantile(self, alpha: float) -> float:
        """Return the threshold that is passed with chance `alpha`."""
        high = 4.0
        while self.tail(high) > alpha:
            high *= 2
        return float(
            optimize.brentq(lambda threshold: self.tail(threshold) - alpha, 0, high, xtol=1e-10)
        )
