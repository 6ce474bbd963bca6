"""The inner loop of `clustering`, compiled by numba. It stands apart so that numba is imported only to cluster."""

from __future__ import annotations

import numpy as np
from numba import njit

from bipartite_spark.stats.numerics.arrays import Array

_SWEEPS = 30
_SETTLED = 0.002
"""Sweeps end with one that gains less than this share of Σ s²."""
_SMALLEST_GAIN = 1e-12


@njit
def move_nodes(
    by_node: tuple[Array, Array, Array],
    by_unit: tuple[Array, Array, Array],
    volume: Array,
    size: Array,
    cap: float,
    penalty: float,
    cluster: Array,
) -> None:
    """Move each node in turn to the cluster that gains most, until little is gained. Updates `cluster` in place.

    A node is a diversion unit or a group of them; `by_node` and `by_unit` are the sparse matrix of shares by column and
    by row. Node j gains Σ_i s_ij s_iC − penalty · volume_j · volume_C in cluster C, which may not outgrow the cap.
    """
    node_starts, node_units, node_shares = by_node
    unit_starts, unit_nodes, unit_shares = by_unit
    nodes = len(volume)
    cluster_volume, cluster_size, affinity = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes)
    for node in range(nodes):
        cluster_volume[cluster[node]] += volume[node]
        cluster_size[cluster[node]] += size[node]
    met = np.empty(nodes + 1, np.int64)
    enough = _SETTLED * np.sum(unit_shares * unit_shares)

    for _ in range(_SWEEPS):
        gained = 0.0
        for node in range(nodes):
            count = 0
            for link in range(node_starts[node], node_starts[node + 1]):
                unit = node_units[link]
                for other in range(unit_starts[unit], unit_starts[unit + 1]):
                    shared = node_shares[link] * unit_shares[other]
                    if unit_nodes[other] != node and shared > 0:
                        neighbour = cluster[unit_nodes[other]]
                        if affinity[neighbour] == 0:
                            met[count] = neighbour
                            count += 1
                        affinity[neighbour] += shared

            home = cluster[node]
            cluster_volume[home] -= volume[node]
            cluster_size[home] -= size[node]
            cost = penalty * volume[node]
            at_home = affinity[home] - cost * cluster_volume[home] + _SMALLEST_GAIN
            best, best_gain = home, at_home
            for candidate in met[:count]:
                gain = affinity[candidate] - cost * cluster_volume[candidate]
                if gain > best_gain and cluster_size[candidate] + size[node] <= cap:
                    best, best_gain = candidate, gain
                affinity[candidate] = 0
            cluster[node] = best
            cluster_volume[best] += volume[node]
            cluster_size[best] += size[node]
            gained += best_gain - at_home
        if gained <= enough:
            break
