"""Cross-products, and rank checks that name the columns at fault."""

import numpy as np

from pairclust._typing import Bools, Floats

# On cross-products, so about 3e-6 of a column's length.
COLLINEAR = 1e-11


def cross_product(x: Floats, weight: Floats) -> Floats:
    """Return X W X' for an X with one row for each covariate, a cache-sized block at a time.

    Entry (j, k) = the sum over the rows i of w_i x_ji x_ki.
    """
    gram = np.zeros((len(x), len(x)))
    step = max(1024, 2**15 // max(len(x), 1))
    for at in range(0, x.shape[1], step):
        block = x[:, at : at + step]
        gram += (block * weight[at : at + step]) @ block.T
    return gram


def independent_columns(gram: Floats, floor: Floats | float = 0.0) -> Bools:
    """Mark the columns that earlier ones do not explain, from their cross-products.

    A column is also dropped where its unexplained sum of squares is at most `floor`.

    That sum = G_jj - G_jS G_SS^-1 G_Sj, for the columns S that were kept before column j.
    """
    p = len(gram)
    least = np.maximum(COLLINEAR * np.diag(gram), floor)
    try:
        if (np.diag(np.linalg.cholesky(gram)) ** 2 > least).all():
            return np.ones(p, dtype=bool)
    except np.linalg.LinAlgError:
        pass
    keep = np.zeros(p, dtype=bool)
    factor = np.zeros((p, p))
    for j in range(p):
        left = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if left[0] > max(least[j], 0.0):
            keep[j] = True
            factor[j:, j] = left / np.sqrt(left[0])
    return keep


def solve_dropping(gram: Floats, right: Floats, floor: Floats | float = 0.0) -> Floats:
    """Solve normal equations, with a coefficient of zero for each dependent column.

    b_S = G_SS^-1 r_S, for the independent columns S.
    """
    keep = independent_columns(gram, floor)
    solution = np.zeros(right.shape)
    scale = np.sqrt(np.diag(gram)[keep])
    scaled = gram[keep][:, keep] / np.outer(scale, scale)
    solution[keep] = (np.linalg.solve(scaled, (right[keep].T / scale).T).T / scale).T
    return solution
