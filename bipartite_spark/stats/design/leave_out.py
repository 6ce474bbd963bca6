"""Each diversion unit's adjusted total A_j = Σ W c r, with its own outcome units left out of the regression.

With b a row of the orthonormal basis, u its weight and sums over the outcome units of j, that is

    A_j = Σ W c r + (Σ W c b)' (I − Σ u b b')⁺ Σ u b r.

All four sums add up over batches. Where a factor is absorbed, its block of Σ u b b' is diagonal. Each level is then
eliminated by itself, and only the Schur complement is solved: that is as small as it would be without the factor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.engine.sending import Along, Fold
from bipartite_spark.stats.numerics.arrays import Array, Tall, side_by_side
from bipartite_spark.stats.numerics.orthonormal import Orthonormal
from bipartite_spark.stats.numerics.regression import TOLERANCE


@dataclass(frozen=True)
class LeaveOut:
    """What a pass sends to the diversion units for the totals of some targets, and how it is read there."""

    basis: Orthonormal
    targets: int

    @property
    def sent(self) -> int:
        """The number of columns in the parts that `terms` gives."""
        return sum(self._widths)

    @property
    def folds(self) -> tuple[Fold, ...]:
        """What the pass must declare for the absorbed factor, if there is one."""
        fold = Fold(2 + self.basis.size + self.targets, self._eliminated, self.sent + sum(self._widths[2:]))
        return (fold,) if self.basis.factor else ()

    @property
    def _widths(self) -> list[int]:
        size = self.basis.size
        return [size, self.targets, size * (size + 1) // 2, size * self.targets]

    def terms(
        self, columns: Tall, residuals: Array, scale: Array, weights: Array
    ) -> tuple[list[Along], list[tuple[Array, Sequence[Along]]]]:
        """Say what a batch of outcome units adds to the sums.

        Args:
            columns: All the columns of the regression.
            residuals: A column for each target.
            scale: Each row's c.
            weights: Each row's u, under which the basis is orthonormal.

        Returns:
            The `parts` and the `by_level` of a `Gathered`.
        """
        basis, level = self.basis.rows(columns)
        both = side_by_side(basis, residuals)
        parts = [Along(both * scale[:, None]), Along(_products(basis * weights[:, None], basis, residuals), power=0)]
        if level is None:
            return parts, []
        height = self.basis.heights[level]
        with_level = side_by_side(height, both) * (weights * height)[:, None]
        return parts, [(level, [Along((scale * height)[:, None]), Along(with_level, power=0)])]

    def totals(self, sums: Array, folded: Array) -> Array:
        """Turn the complete sums of `terms`, and those of `folds`, into A_j with a column for each target."""
        if self.basis.factor:
            sums, folded = sums + folded[:, : self.sent], folded[:, self.sent :]
        basis, residuals, products = np.hsplit(sums, np.cumsum(self._widths[:2]))
        own, crossed = self._unpacked(products)
        left = np.eye(self.basis.size) - own
        heavy = np.flatnonzero(np.einsum("jkk->j", own) > 0.5)
        values, vectors = np.linalg.eigh(left[heavy])
        left[heavy] = np.eye(self.basis.size)
        solved = np.linalg.solve(left, basis[:, :, None])[..., 0]
        # It is singular where a category is one diversion unit's alone.
        inverse = _spectral(vectors, np.divide(1.0, values, out=np.zeros_like(values), where=values > TOLERANCE))
        solved[heavy] = np.einsum("jkl,jl->jk", inverse, basis[heavy])
        totals = residuals + np.einsum("jk,jkt->jt", solved, crossed)
        if self.basis.factor:
            # The shortest solution is the one that is orthogonal to the null space, which reaches into the levels too.
            null, (gram, reach) = _spectral(vectors, 1.0 * (values <= TOLERANCE)), self._unpacked(folded[heavy])
            excess = null @ (reach + gram @ inverse @ crossed[heavy])
            excess = np.linalg.solve(np.eye(self.basis.size) + null @ gram @ null, excess)
            totals[heavy] -= np.einsum("jk,jkt->jt", basis[heavy], excess)
        return totals

    def _eliminated(self, sums: Array) -> Array:
        """What eliminating one level of one diversion unit adds to its sums, and to the null space's lengths."""
        sums = side_by_side(sums)
        total, share, both = sums[:, 0], sums[:, 1], sums[:, 2:]
        basis, residuals = np.hsplit(both, [self.basis.size])
        inverse = np.divide(1.0, 1 - share, out=np.zeros(len(share)), where=1 - share > TOLERANCE)[:, None]
        products = _products(basis * inverse, basis, residuals)
        return side_by_side(both * (total[:, None] * inverse), products, products * inverse)

    def _unpacked(self, products: Array) -> tuple[Array, Array]:
        """Undo the packing of `_products`."""
        size = self.basis.size
        place, upper = np.empty((size, size), dtype=int), np.triu_indices(size)
        place[upper] = place[upper[::-1]] = np.arange(len(upper[0]))
        return products.take(place, axis=1), products[:, len(upper[0]) :].reshape(len(products), size, self.targets)


def _products(weighted: Array, basis: Array, residuals: Array) -> Array:
    """For each row, the upper triangle of weighted × basis, and then all of weighted × residuals."""
    factors = [*(basis.T[at:] for at in range(basis.shape[1])), *[residuals.T] * basis.shape[1]]
    products, start = np.empty((sum(map(len, factors)), len(basis))), 0
    for column, others in zip([*weighted.T, *weighted.T], factors, strict=True):
        np.multiply(others, column, out=products[start : start + len(others)])
        start += len(others)
    return products.T


def _spectral(vectors: Array, values: Array) -> Array:
    return vectors * values[:, None, :] @ vectors.transpose(0, 2, 1)
