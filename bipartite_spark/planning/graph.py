"""A whole graph in memory, numbered so that the order in which its edges arrived leaves no trace.

`tasks` builds it. Designs are made from it, and their bounds computed on it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.hashing import scramble


@dataclass(frozen=True)
class Graph:
    """The graph as shares of each outcome unit's weight, with a column for each diversion unit in key order."""

    keys: Array
    """The hash of each diversion unit's id, sorted."""
    shares: csr_matrix
    """For each outcome unit with edges, the share of its weight that is on each diversion unit."""
    sizes: Array
    """Each diversion unit's total weight."""

    @classmethod
    def from_edges(cls, outcome_keys: Array, diversion_keys: Array, weights: Array, keys: Array | None = None) -> Graph:
        """Build the graph from a list of edges in any order.

        Args:
            outcome_keys: The hash of each edge's outcome unit.
            diversion_keys: The hash of each edge's diversion unit.
            weights: Each edge's weight. Those of a repeated pair are added.
            keys: The hashes of further diversion units, which may have no edges.

        Returns:
            The graph.
        """
        keys = np.unique(diversion_keys if keys is None else np.concatenate([np.unique(diversion_keys), keys]))
        units, rows = np.unique(outcome_keys, return_inverse=True)
        columns = np.searchsorted(keys, diversion_keys)
        shares = csr_matrix((coarsened(weights), (rows, columns)), shape=(len(units), len(keys)))
        sizes = totals(shares, axis=0)
        shares.data /= np.repeat(totals(shares, axis=1), np.diff(shares.indptr))
        return cls(keys, shares, sizes)


def coarsened(values: Array) -> Array:
    """Round to 24 bits. Sums differ in their last bits between partitionings, and that must not break a tie."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.astype(np.float32).astype(float), exponents)


def totals(matrix: csr_matrix, axis: int) -> Array:
    """Return the sums of a sparse matrix as a vector: of each column for axis 0, of each row for axis 1."""
    return np.asarray(matrix.sum(axis=axis)).ravel()


def merge_columns(matrix: csr_matrix, groups: Array) -> csr_matrix:
    """The matrix with the columns of each group added up. Groups are numbered from 0."""
    shape = (matrix.shape[0], int(groups.max(initial=-1)) + 1)
    merged = csr_matrix((matrix.data.copy(), groups[matrix.indices], matrix.indptr.copy()), shape=shape)
    merged.sum_duplicates()
    return merged


def seeded(keys: Array, seed: int, purpose: int) -> Array:
    """A hash of each key that is unrelated from one seed, or purpose, to another."""
    return scramble(scramble(keys, purpose), seed)
