"""Random graphs, with a row for each outcome unit and a column for each diversion unit."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix, diags

from bipartite_spark.stats.numerics.arrays import Array


def zipf(columns: int, exponent: float = 1.0) -> Array:
    """Shares that fall as a power of the rank."""
    popularity = np.arange(1.0, columns + 1) ** -exponent
    return popularity / popularity.sum()


def distinct_choices(random: np.random.Generator, degrees: Array, popularity: Array) -> csr_matrix:
    """Each row picks its columns without replacement, and all of them if its degree is more than there are."""
    rows, columns = len(degrees), len(popularity)
    # The first arrivals of an exponential race are a weighted sample without replacement.
    order = np.argsort(random.exponential(size=(rows, columns)) / popularity, axis=1)
    chosen = np.zeros((rows, columns))
    np.put_along_axis(chosen, order, np.arange(columns) < degrees[:, None], axis=1)
    return csr_matrix(chosen)


def from_pairs(rows: Array, columns: Array, shape: tuple[int, int]) -> csr_matrix:
    """A pair weighs as often as it is listed."""
    return csr_matrix((np.ones(len(rows)), (rows, columns)), shape=shape)


def strength(graph: csr_matrix) -> Array:
    return graph @ np.ones(graph.shape[1])


def normalised(graph: csr_matrix) -> csr_matrix:
    """The weights of each row sum to 1. Every row must have an edge."""
    return csr_matrix(diags(1 / strength(graph)) @ graph)
