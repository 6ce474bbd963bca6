"""Weighted least squares from moments.

One pass adds up the `Moments` of a matrix. Any regression among its columns is then solved on the driver, and the next
pass may carry the fit to each batch for residuals. Columns are always named by their position in that matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bipartite_spark.stats.numerics.arrays import Array, Tall, product
from bipartite_spark.stats.numerics.sufficient_statistics import Moments

TOLERANCE = 1e-10
"""A column is redundant when the earlier ones leave less than this share of its variance."""


def independent(moments: Moments, columns: Sequence[int]) -> list[int]:
    """Those of the columns that are neither constant nor explained by the ones before them."""
    varies = moments.varies
    candidates = [column for column in columns if varies[column]]
    scale = np.sqrt(np.diag(moments.scatter)[candidates])
    left = moments.scatter[np.ix_(candidates, candidates)] / scale / scale[:, None]
    retained: list[int] = []
    root = np.empty_like(left)  # Cholesky's factor, with a row for each retained column.
    for position, column in enumerate(candidates):
        earlier = root[: len(retained), position:]
        rest = left[position, position:] - earlier[:, 0] @ earlier
        if rest[0] > TOLERANCE:
            root[len(retained), position:] = rest / np.sqrt(rest[0])
            retained.append(column)
    return retained


@dataclass(frozen=True)
class Regression:
    """A weighted fit of some columns on others, with an intercept. Make one with `solve`.

    Attributes:
        moments: The moments of all the columns.
        inputs: The regressors, without those that were redundant.
        targets: The columns that are explained.
        inverse: The inverse of the inputs' centred cross-products plus any penalty.
        slopes: The coefficients, with a row for each input and a column for each target.
    """

    moments: Moments
    inputs: list[int]
    targets: list[int]
    inverse: Array
    slopes: Array

    @classmethod
    def solve(
        cls, moments: Moments, inputs: Sequence[int], targets: Sequence[int], penalty: Array | None = None
    ) -> Regression:
        """Fit every target on the inputs.

        Args:
            moments: The moments of all the columns.
            inputs: The regressors. One that is constant, or explained by those before it, is left out.
            targets: The columns to explain.
            penalty: A quadratic penalty that spans all the columns of `moments`. A penalised column is never redundant.

        Returns:
            The fit.
        """
        penalty = np.zeros_like(moments.scatter) if penalty is None else penalty
        penalised = np.diag(penalty) > 0
        retained = independent(moments, [column for column in inputs if not penalised[column]])
        retained += [column for column in inputs if penalised[column]]
        system = (moments.scatter + penalty)[np.ix_(retained, retained)]
        scale = np.sqrt(np.diag(system))
        scale = np.outer(scale, scale)
        inverse = np.linalg.inv(system / scale) / scale
        return cls(moments, retained, list(targets), inverse, inverse @ moments.scatter[np.ix_(retained, targets)])

    def centred_inputs(self, columns: Tall) -> Tall:
        """Take the inputs from a batch of all the columns, less their means."""
        centred = columns[:, self.inputs]
        centred -= self.moments.mean[self.inputs]
        return centred

    def residuals(self, columns: Tall) -> Array:
        """Return the residual of each target, for a batch of all the columns."""
        centred = columns[:, self.targets] - self.moments.mean[self.targets]
        return centred - product(self.centred_inputs(columns), self.slopes)

    @property
    def residual_map(self) -> Array:
        """The matrix that takes a centred row of all the columns to its residuals."""
        mapping = np.zeros((len(self.moments.mean), len(self.targets)))
        mapping[self.inputs] = -self.slopes
        mapping[self.targets, np.arange(len(self.targets))] += 1
        return mapping

    @property
    def residual_scatter(self) -> Array:
        """The weighted cross-products of the residuals, target by target."""
        mapping = self.residual_map
        return mapping.T @ self.moments.scatter @ mapping

    @property
    def explained_entirely(self) -> Array:
        """For each target, whether nothing of it is left."""
        total = np.diag(self.moments.scatter)[self.targets]
        return ~self.moments.varies[self.targets] | (np.diag(self.residual_scatter) <= TOLERANCE * total)

    @property
    def input_scatter(self) -> Array:
        """The weighted, centred cross-products of the inputs."""
        return self.moments.scatter[np.ix_(self.inputs, self.inputs)]

    @property
    def parameters(self) -> float:
        """The effective number of parameters, with the intercept."""
        return 1 + float((self.inverse * self.input_scatter).sum())
