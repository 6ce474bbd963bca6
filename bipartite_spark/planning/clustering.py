"""Correlation clustering of diversion units (Pouget-Abadie et al. 2019; Harshaw et al. 2023).

It maximises Σ_C [(1 + φ) Σ_i s_iC² − φ (Σ_i s_iC)²], where s_iC is outcome unit i's share of weight in cluster C. With
φ = 1/(n − 1) that is proportional to Δ. Nodes are moved and then merged, level by level as in the Louvain method, on
the bipartite graph itself: the graph between diversion units can be far larger.

`designs` calls `cluster` for the design of that name. The inner loop is in `moves`.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix

from bipartite_spark.planning.graph import Graph, merge_columns, seeded, totals
from bipartite_spark.stats.numerics.arrays import Array

_ORDER = 101
_PAIRS_PER_EDGE, _PAIRS_ANYWAY = 20, 100_000_000
"""A sweep visits every pair of edges of an outcome unit. These bound how many there may be."""


def cluster(graph: Graph, max_share: float, seed: int) -> Array:
    """Group the diversion units that share outcome units.

    Args:
        graph: The whole graph.
        max_share: No cluster has more than this share of the edges, unless it is one unit.
        seed: Sets the order in which units are visited.

    Returns:
        Each diversion unit's cluster, numbered from 0, in the order of `graph.keys`.
    """
    order = np.argsort(seeded(graph.keys, seed, _ORDER), kind="stable")
    position = np.argsort(order)
    shares = merge_columns(graph.shares, position)
    size = np.bincount(shares.indices, minlength=len(order)).astype(float)
    cap, penalty = max_share * shares.nnz, 1 / max(shares.shape[0], 1)
    return _levels(_thinned(shares), totals(shares, axis=0), size, cap, penalty)[position]


def _levels(shares: csr_matrix, volume: Array, size: Array, cap: float, penalty: float) -> Array:
    """Move the nodes; cluster the groups that they form; then move the nodes again, from those clusters."""
    from bipartite_spark.planning.moves import move_nodes

    shares = shares[np.diff(shares.indptr) > 1]  # a unit with one node pulls it nowhere
    by_node, by_unit = _parts(shares.T.tocsr()), _parts(shares)

    def moved(start: Array) -> Array:
        move_nodes(by_node, by_unit, volume, size, cap, penalty, start)
        return np.unique(start, return_inverse=True)[1]

    groups = moved(np.arange(len(volume)))
    if groups.max(initial=-1) + 1 == len(volume):
        return groups
    merged = merge_columns(shares, groups), np.bincount(groups, volume), np.bincount(groups, size)
    return moved(_levels(*merged, cap, penalty)[groups])


def _parts(matrix: csr_matrix) -> tuple[Array, Array, Array]:
    """Always of the same types, so that the loop is compiled once."""
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data


def _thinned(shares: csr_matrix) -> csr_matrix:
    """The shares without the lightest edges of the outcome units that have most, if their pairs are too many.

    Little is lost: a unit that is spread over thousands of diversion units adds next to nothing to Δ in any clustering.
    """
    degrees = np.diff(shares.indptr).astype(np.int64)
    allowed = max(_PAIRS_PER_EDGE * shares.nnz, _PAIRS_ANYWAY)
    most = int(degrees.max(initial=0))
    while (np.minimum(degrees, most) ** 2).sum() > allowed:
        most = most * 3 // 4
    thinned = shares.copy()
    for unit in np.flatnonzero(degrees > most):
        links = slice(shares.indptr[unit], shares.indptr[unit + 1])
        # Equal weights are drawn from afresh for each unit, or the same diversion units would lose every edge.
        lightest = np.lexsort((seeded(shares.indices[links], int(unit), _ORDER), shares.data[links]))[:-most]
        thinned.data[links][lightest] = 0
    thinned.eliminate_zeros()
    return thinned
