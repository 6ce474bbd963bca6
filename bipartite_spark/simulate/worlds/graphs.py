"""Random graphs, with a row for each outcome unit and a column for each diversion unit.

The other worlds and the demos are built from these sparse matrices.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix, diags

from bipartite_spark.stats.numerics.arrays import Array


def zipf(columns: int, exponent: float = 1.0) -> Array:
    """Shares of `columns` units that sum to 1, and fall as rank ** -exponent."""
    popularity = np.arange(1.0, columns + 1) ** -exponent
    return popularity / popularity.sum()


def distinct_choices(random: np.random.Generator, degrees: Array, popularity: Array) -> csr_matrix:
    """Draw a graph in which each row picks its columns without replacement.

    Args:
        random: The source of randomness.
        degrees: How many columns each row picks. It gets all of them if there are fewer.
        popularity: Each column's relative chance of being picked.

    Returns:
        The graph, with weights of 1.
    """
    rows, columns = len(degrees), len(popularity)
    # The first arrivals of an exponential race are a weighted sample without replacement.
    order = np.argsort(random.exponential(size=(rows, columns)) / popularity, axis=1)
    chosen = np.zeros((rows, columns))
    np.put_along_axis(chosen, order, np.arange(columns) < degrees[:, None], axis=1)
    return csr_matrix(chosen)


def from_pairs(rows: Array, columns: Array, shape: tuple[int, int]) -> csr_matrix:
    """Build a graph from the row and column of each edge. A pair weighs as often as it is listed."""
    return csr_matrix((np.ones(len(rows)), (rows, columns)), shape=shape)


def strength(graph: csr_matrix) -> Array:
    """Each row's total weight."""
    return graph @ np.ones(graph.shape[1])


def normalised(graph: csr_matrix) -> csr_matrix:
    """Scale the weights of each row to sum to 1. Every row must have an edge."""
    return csr_matrix(diags(1 / strength(graph)) @ graph)
