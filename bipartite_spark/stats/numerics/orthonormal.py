"""The intercept and the inputs of a regression, in a basis that is orthonormal under its weights.

`erl` and the shocks' variance add up such rows for each diversion unit. A factor with many levels is *absorbed*: each
level gets a column of its own, which is constant on its rows and 0 elsewhere, and the other inputs are centred within
the levels. A row then has only one entry for the factor, however many levels there are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array, Tall, product, side_by_side
from bipartite_spark.stats.numerics.regression import Regression

MANY_LEVELS = 12
"""From this many indicators on, a factor is absorbed, and periods are held as `WithIndicators`."""


@dataclass(frozen=True)
class Orthonormal:
    """Make one with `of`.

    Attributes:
        factor: The positions of the absorbed indicators. Level 0 is that of the rows where all are 0.
        others: The positions of the other inputs.
        means: Their means in each level.
        whitening: The map that makes them orthonormal once they are centred.
        heights: The value of each level's column on its rows.
    """

    factor: list[int]
    others: list[int]
    means: Array
    whitening: Array
    heights: Array

    @classmethod
    def of(cls, fit: Regression, factors: Sequence[Sequence[int]] = ()) -> Orthonormal:
        """The basis of a fit. Of the `factors`, each its indicators' positions, the widest may be absorbed."""
        moments, inputs = fit.moments, set(fit.inputs)
        factor = max(([column for column in own if column in inputs] for own in factors), key=len, default=[])
        factor = factor if len(factor) >= MANY_LEVELS else []
        others = [column for column in fit.inputs if column not in set(factor)]
        weights, sums = moments.weight * moments.mean[factor], moments.scatter[np.ix_(factor, others)]
        weights, sums = np.append(moments.weight - weights.sum(), weights), np.vstack([-sums.sum(axis=0), sums])
        gaps = sums / weights[:, None]
        within = moments.scatter[np.ix_(others, others)] - gaps.T @ sums
        scale = np.sqrt(np.diag(within))
        whitening = np.linalg.inv(np.linalg.cholesky(within / np.outer(scale, scale))).T / scale[:, None]
        return cls(factor, others, moments.mean[others] + gaps, whitening, weights**-0.5)

    @property
    def size(self) -> int:
        """The number of columns that `rows` gives."""
        return len(self.others) + (not self.factor)

    def rows(self, columns: Tall) -> tuple[Array, Array | None]:
        """Take a batch of all the regression's columns to the basis.

        Returns:
            The columns that are not absorbed, and each row's level. With nothing absorbed, the intercept is the first
            of those columns, and there are no levels.
        """
        others = np.asarray(columns[:, self.others])
        if not self.factor:
            intercept = np.full(len(columns), self.heights[0])
            return side_by_side(intercept, product(others - self.means[0], self.whitening)), None
        level = np.rint(columns[:, self.factor] @ np.arange(1.0, len(self.heights))).astype(np.int64)
        return product(others - self.means.T.take(level, axis=1).T, self.whitening), level
