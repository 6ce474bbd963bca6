"""Δ and the two bounds on variance (Doudchenko et al., section 3.3).

Exposure is here the treated share of a unit's weight, and the n units are those with edges. So Δ is at most p(1 − p),
and both bounds are in the metric's own units, squared.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import gammaln, logsumexp

from bipartite_spark.planning.designs import Design
from bipartite_spark.planning.graph import Graph, merge_columns, totals
from bipartite_spark.stats.arrays import Array


def delta(graph: Graph, design: Design) -> float:
    """The expected empirical variance of exposure, E[Σ_i (e_i − ē)² / n]."""
    shares = merge_columns(graph.shares, design.cluster)
    variance, spread = design.probability * (1 - design.probability), _column_variances(shares)
    if design.block is None:
        return float(variance * spread.sum())
    sizes, one_more = design.block_sizes, design.quotas[1]
    covariance = (one_more * (1 - one_more) - sizes * variance) / np.maximum(sizes * (sizes - 1), 1)
    between = _column_variances(merge_columns(shares, design.block)) - np.bincount(design.block, spread)
    return float(variance * spread.sum() + covariance @ between)


def variance_floor(noise: Array, units: int, delta: float) -> Array:
    """σ²/(nΔ): the least variance of an unbiased estimate of the effect of full exposure, if noise has variance σ²."""
    return noise / (units * delta) if delta > 0 else np.full(len(noise), np.nan)


def variance_ceiling(largest: Array, graph: Graph, design: Design) -> Array:
    """M² Pr(E = e)/(n δ²) at full exposure: the most variance of the weighting estimate of μ(e), where |Y| ≤ M.

    δ is the smallest chance of full exposure. The bound is NaN where δ is 0, or so small that the bound overflows.
    """
    scores = log_chance_of_full_exposure(graph, design)
    with np.errstate(all="ignore"):
        bound = largest**2 * np.exp(logsumexp(scores) - 2 * np.log(len(scores)) - 2 * scores.min())
    return np.where(np.isfinite(bound), bound, np.nan)


def log_chance_of_full_exposure(graph: Graph, design: Design) -> Array:
    links = merge_columns(graph.shares, design.cluster)
    if design.block is None:
        return np.diff(links.indptr) * np.log(design.probability)
    links.data[:] = 1
    needed = merge_columns(links, design.block)
    sizes, least, one_more = (values[needed.indices] for values in (design.block_sizes, *design.quotas))

    def all_among(treated: Array) -> Array:
        """The hypergeometric chance that the needed units of a block are all among those treated."""
        ways = gammaln(treated + 1) - gammaln(np.maximum(treated - needed.data + 1, 0))
        return np.exp(ways - gammaln(sizes + 1) + gammaln(sizes - needed.data + 1))

    with np.errstate(divide="ignore"):
        needed.data = np.log((1 - one_more) * all_among(least) + one_more * all_among(least + 1))
    return totals(needed, axis=1)


def _column_variances(shares: csr_matrix) -> Array:
    units = shares.shape[0]
    return totals(shares.power(2), axis=0) / units - (totals(shares, axis=0) / units) ** 2
