"""A sum of products Xᵀ X whose factors are often zero in most columns."""

import numpy as np
from scipy.linalg import get_blas_funcs

NEGLIGIBLE = 1e-11


class GramSum:
    def __init__(self, size: int, dtype: type = np.float64) -> None:
        self.upper = np.zeros((size, size), dtype, order="F")
        self.syrk = get_blas_funcs("syrk", dtype=dtype)

    def add(self, rows: np.ndarray) -> None:
        used = np.flatnonzero(np.abs(rows).max(axis=0) > NEGLIGIBLE)
        if len(used) > len(self.upper) / 2:
            self.upper = self.syrk(1.0, rows.T, 1.0, self.upper, overwrite_c=True)
        elif len(used):
            self.upper[np.ix_(used, used)] += self.syrk(1.0, rows.T[used])

    def matrix(self) -> np.ndarray:
        return np.add(self.upper, np.triu(self.upper, 1).T, dtype=np.float64)
