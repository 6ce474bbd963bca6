"""The rows of the weight matrix W that belong to a batch of outcome units.

A pass finds them in `Units.links`, and sends values along them to the diversion units with a `Gathered`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix

from bipartite_spark.stats.numerics.arrays import Array, sum_by


@dataclass(frozen=True)
class Links:
    """The edges of a batch, in compressed sparse rows.

    Attributes:
        starts: Row i's edges are at `starts[i]:starts[i + 1]` in the other arrays.
        keys: The hash of each edge's diversion unit, or of its cluster.
        weights: Each edge's weight.
        probabilities: The chance that each edge's diversion unit is treated, if it was read.
    """

    starts: Array
    keys: Array
    weights: Array
    probabilities: Array | None = None

    @classmethod
    def none(cls, rows: int = 0) -> Links:
        """Return this many rows without any edge."""
        return cls(np.zeros(rows + 1, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))

    @classmethod
    def join(cls, parts: Sequence[Links]) -> Links:
        """Stack the rows of several batches."""
        degrees = np.concatenate([part.degrees for part in parts])
        chances = [part.probabilities for part in parts if part.probabilities is not None]
        return cls(
            np.concatenate([[0], np.cumsum(degrees)]),
            np.concatenate([part.keys for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate(chances) if len(chances) == len(parts) else None,
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, rows: Array) -> Links:
        degrees = self.degrees[rows]
        starts = np.concatenate([[0], np.cumsum(degrees)])
        taken = np.repeat(self.starts[rows] - starts[:-1], degrees) + np.arange(starts[-1])
        chances = None if self.probabilities is None else self.probabilities[taken]
        return Links(starts, self.keys[taken], self.weights[taken], chances)

    @cached_property
    def degrees(self) -> Array:
        """The number of edges of each row."""
        return np.diff(self.starts)

    @cached_property
    def _numbered(self) -> tuple[Array, Array]:
        return np.unique(self.keys, return_inverse=True)

    @property
    def distinct(self) -> Array:
        """The sorted keys that the columns of `matrix` stand for."""
        return self._numbered[0]

    def matrix(self, power: int = 1) -> csr_matrix:
        """W, with each weight raised to a power. Power 0 marks the links."""
        shape = (len(self), len(self.distinct))
        return csr_matrix((self.weights**power, self._numbered[1], self.starts), shape=shape)

    def gather(self, values: Array, power: int | None = 1) -> Array:
        """Compute Σ_i W_ij^power · values_i for each diversion unit j.

        Args:
            values: A vector or a matrix, with a row for each row of the batch.
            power: The power of the weights. 0 counts every edge as 1. With None, `values` has a row for each edge.

        Returns:
            A row for each key in `distinct`.
        """
        if power is None:
            return sum_by(self._numbered[1], values, len(self.distinct))
        return self.matrix(power).T @ values

    def by_pair(self, unit_of_row: Array) -> csc_matrix:
        """The matrix that takes values of rows to Σ W · value for each pair of an outcome unit and a diversion unit.

        It has a row for each edge. One of a pair's edges holds its sum over periods or markets, and the others zero.
        """
        pair_keys = np.repeat(unit_of_row, self.degrees) * len(self.distinct) + self._numbered[1]
        pairs, pair = np.unique(pair_keys, return_inverse=True)
        last_edge = np.zeros(len(pairs), dtype=np.int64)
        last_edge[pair] = np.arange(len(pair))
        return csc_matrix((self.weights, last_edge[pair], self.starts), shape=(len(self.keys), len(self)))

    def spread(self, of_keys: Callable[[Array], Array]) -> Array:
        """Compute Σ_j W_ij · values_j for each row i, given the function that takes keys to their rows of values."""
        edges = len(self.keys)
        return csr_matrix((self.weights, np.arange(edges), self.starts), shape=(len(self), edges)) @ of_keys(self.keys)
