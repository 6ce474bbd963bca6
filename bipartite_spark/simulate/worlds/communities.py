"""A graph with planted communities, on which clustering has a known answer. For the planner's tests and benchmarks."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.stats.numerics.arrays import Array


def planted_communities(
    random: np.random.Generator, buyers: int, sellers: int, communities: int, loyalty: float, degree: int = 5
) -> tuple[csr_matrix, Array]:
    """Draw a graph in which buyers mostly visit the sellers of their own community.

    Args:
        random: The source of randomness.
        buyers: How many rows the graph has.
        sellers: How many columns it has.
        communities: How many there are, all of one size.
        loyalty: The chance that a visit is made at home, and not in a community chosen at random.
        degree: A buyer's mean number of visits.

    Returns:
        The graph, and each seller's community.
    """
    rows = np.repeat(np.arange(buyers), 1 + random.poisson(degree - 1, buyers))
    at_home = random.random(len(rows)) < loyalty
    community = np.where(at_home, rows % communities, random.integers(communities, size=len(rows)))
    # Squaring makes a community's first sellers the popular ones.
    rank = (random.random(len(rows)) ** 2 * (sellers // communities)).astype(int)
    graph = csr_matrix((np.ones(len(rows)), (rows, rank * communities + community)), shape=(buyers, sellers))
    return graph, np.arange(sellers) % communities
