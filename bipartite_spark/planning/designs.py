"""The designs: which diversion units are drawn together, which against each other, and the draw itself.

One `Design` serves both the A/A draws of `power` and the real draw of `bipartite assign`, so the design that is planned
is the one that is run.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import ceil
from typing import get_args

import numpy as np

from bipartite_spark.planning.clustering import cluster
from bipartite_spark.planning.graph import Graph, coarsened, seeded
from bipartite_spark.settings.analysis import DesignName, PlanSettings
from bipartite_spark.stats.numerics.arrays import Array
from bipartite_spark.stats.numerics.hashing import uniform

DESIGNS: tuple[str, ...] = get_args(DesignName)
"""From the simplest on."""

_DRAW, _ROUNDING = 102, 103
_SMALLEST_BLOCK = 4
"""Pairs would balance a little better, but leave only half of the degrees of freedom for the interval."""


@dataclass(frozen=True)
class Design:
    """A way to assign treatment. What is drawn is a cluster, which in most designs is a single diversion unit."""

    probability: float
    cluster: Array
    """The cluster of each diversion unit, numbered from 0."""
    keys: Array
    """For each cluster, the smallest key of its units."""
    block: Array | None = None
    """For each cluster, its block, numbered from 0. A block treats a fixed share of its clusters."""

    @classmethod
    def bernoulli(cls, keys: Array, probability: float) -> Design:
        """Toss a coin for each diversion unit, given their keys."""
        return cls(probability, np.arange(len(keys)), keys)

    @classmethod
    def blocked(cls, keys: Array, sizes: Array, probability: float) -> Design:
        """Randomise within blocks of units of like size. Those left over, the smallest, join the last block."""
        denominator = Fraction(probability).limit_denominator(20).denominator
        width = denominator * ceil(_SMALLEST_BLOCK / denominator)
        rank = np.argsort(np.lexsort((keys, -coarsened(sizes))))
        return cls(probability, np.arange(len(keys)), keys, np.minimum(rank // width, max(len(keys) // width - 1, 0)))

    @classmethod
    def clustered(cls, keys: Array, cluster: Array, probability: float) -> Design:
        """Toss a coin for each cluster, given each diversion unit's key and the number of its cluster."""
        return cls(probability, cluster, _smallest(keys, cluster))

    @cached_property
    def block_sizes(self) -> Array:
        """The number of clusters in each block. Only a design with blocks has it."""
        assert self.block is not None
        return np.bincount(self.block)

    @cached_property
    def quotas(self) -> tuple[Array, Array]:
        """For each block, how many it treats at least, and the chance that it treats one more."""
        expected = np.round(self.block_sizes * self.probability, 9)
        return np.floor(expected), expected % 1

    def draw(self, seed: int) -> Array:
        """Whether each cluster is treated. Each has exactly the design's chance, and only keys and seed decide."""
        lots = uniform(seeded(self.keys, seed, _DRAW))
        if self.block is None:
            return lots < self.probability
        least, one_more = self.quotas
        quota = least + (uniform(seeded(self._block_keys, seed, _ROUNDING)) < one_more)
        first = np.cumsum(self.block_sizes) - self.block_sizes
        rank = np.empty(len(lots), dtype=np.int64)
        rank[np.lexsort((lots, self.block))] = np.arange(len(lots))
        return rank - first[self.block] < quota[self.block]

    @cached_property
    def _block_keys(self) -> Array:
        assert self.block is not None
        return _smallest(self.keys, self.block)


def design_of(name: str, graph: Graph, plan: PlanSettings, seed: int) -> Design:
    """Build a design by name.

    Args:
        name: `bernoulli`, `block` or `cluster`.
        graph: The graph before the test.
        plan: The settings block `plan`, for the chance of treatment and the largest cluster.
        seed: The seed of the clustering.

    Returns:
        The design, with diversion units in the order of `graph.keys`.
    """
    if name == "cluster":
        return Design.clustered(graph.keys, cluster(graph, plan.max_cluster_share, seed), plan.probability)
    if name == "block":
        return Design.blocked(graph.keys, graph.sizes, plan.probability)
    return Design.bernoulli(graph.keys, plan.probability)


def _smallest(keys: Array, groups: Array) -> Array:
    smallest = np.full(groups.max(initial=-1) + 1, np.iinfo(np.int64).max)
    np.minimum.at(smallest, groups, keys)
    return smallest
