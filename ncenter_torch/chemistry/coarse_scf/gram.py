"""A sum of products Xᵀ X whose factors are often zero in most columns."""

import numpy as np
from scipy.linalg.blas import dsyrk

NEGLIGIBLE = 1e-10


class GramSum:
    """The sum is in float64. Löwdin's orthogonalisation magnifies its rounding errors far more than those of X."""

    def __init__(self, size: int) -> None:
        self.upper = np.zeros((size, size), order="F")

    def add(self, rows: np.ndarray) -> None:
        used = np.flatnonzero(np.abs(rows).max(axis=0) > NEGLIGIBLE)
        if len(used) > len(self.upper) / 2:
            self.upper = dsyrk(1.0, rows.T, 1.0, self.upper, overwrite_c=True)
        elif len(used):
            self.upper.T[np.ix_(used, used)] += dsyrk(1.0, rows.T[used]).T

    def matrix(self) -> np.ndarray:
        return self.upper + np.triu(self.upper, 1).T
