"""A tall matrix with hundreds of indicator columns, held as one number for each row.

`Units.period_indicators` is one where there are many periods. It goes through `arrays.side_by_side`, `arrays.product`,
`Moments.of` and `Regression` like the matrix that it stands for, in time that does not grow with the periods.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class WithIndicators:
    """Ordinary columns, and among them indicators of which at most one is 1 in any row.

    It supports `m[:, columns]`, `m - row`, `m @ matrix`, `vector @ m` and `np.asarray(m)`. Any other arithmetic raises.

    Attributes:
        dense: The ordinary columns.
        places: Their positions among all the columns, rising or not.
        one_at: The position of each row's 1, or the number of columns if it has none.
        origin: What has been subtracted from each column. It is 0 at `places`.
    """

    dense: NDArray[Any]
    places: NDArray[Any]
    one_at: NDArray[Any]
    origin: NDArray[Any]

    __array_ufunc__ = None

    @classmethod
    def of_levels(cls, level: NDArray[Any], levels: int) -> WithIndicators:
        """An indicator for each level but the first, given each row's level from 0."""
        one_at = np.where(level > 0, level - 1, levels - 1)
        return cls(np.empty((len(level), 0)), np.empty(0, dtype=int), one_at, np.zeros(levels - 1))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.one_at), len(self.origin)

    def __len__(self) -> int:
        return len(self.one_at)

    def __getitem__(self, index: tuple[slice, int | slice | Sequence[int]]) -> Any:
        """Some different columns of all rows. Without an indicator among them, they are an ordinary array."""
        rows, columns = index
        assert rows == slice(None)
        width = len(self.origin)
        chosen, in_dense = np.arange(width)[columns], np.full(width, -1)
        in_dense[self.places] = np.arange(len(self.places))
        if (in_dense[chosen] >= 0).all():
            return self.dense[:, in_dense[chosen]]
        if not np.ndim(chosen):
            return (self.one_at == chosen) - self.origin[chosen]
        moved, places = np.full(width + 1, len(chosen)), np.flatnonzero(in_dense[chosen] >= 0)
        moved[chosen] = np.arange(len(chosen))
        return WithIndicators(self.dense[:, in_dense[chosen[places]]], places, moved[self.one_at], self.origin[chosen])

    def __sub__(self, row: NDArray[Any] | Sequence[float]) -> WithIndicators:
        row, origin = np.asarray(row), self.origin + row
        origin[self.places] = 0
        return replace(self, dense=self.dense - row[self.places], origin=origin)

    def __matmul__(self, small: NDArray[Any]) -> NDArray[Any]:
        by_level = np.concatenate([small, np.zeros((1, *small.shape[1:]))]) - self.origin @ small
        return (small[self.places].T @ self.dense.T + by_level.T.take(self.one_at, axis=-1)).T

    def __rmatmul__(self, weights: NDArray[Any]) -> NDArray[Any]:
        sums = np.bincount(self.one_at, weights, len(self.origin) + 1)[:-1] - weights.sum() * self.origin
        sums[self.places] = weights @ self.dense
        return sums

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        whole = (self.one_at == np.arange(len(self.origin))[:, None]).T - self.origin
        whole[:, self.places] = self.dense
        return whole

    def quadratic_forms(self, square: NDArray[Any]) -> NDArray[Any]:
        """Return x'Ax for each row x, given a symmetric A."""
        pulled = square @ self.origin
        of_level = np.append(np.diag(square) - 2 * pulled, 0.0) + self.origin @ pulled
        # This counts the products of an ordinary column and an indicator twice, as they come on both sides.
        mixed = 2 * square[:, self.places]
        mixed[self.places] /= 2
        return np.einsum("ij,ij->i", self @ mixed, self.dense) + of_level[self.one_at]
